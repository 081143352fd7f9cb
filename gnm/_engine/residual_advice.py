"""What the residuals of the best fit say, in words. Each remark names the option to try."""

from __future__ import annotations

import numpy as np

from .._data.observations import observation_name
from .._density.target import Target
from .._messages import listing
from .._search.goodness import Residuals, goodness_of
from .._search.symptoms import Symptoms, symptoms_of
from . import checks
from .engine import BestFit, Job
from .wording import better_start, poor_start, say

_NAMED_OUTLIERS = 6


def figure(fit: BestFit) -> str:
    """The figure of fit."""
    if (symptoms := fit.symptoms) is None:
        return ""
    name, value, dof = symptoms.statistic, symptoms.value, symptoms.freedom
    if name == "rms residual":
        explained = f", R^2 {symptoms.explained:.6g}" if symptoms.explained > -1 else ""
        return f"{name} {value:.3g}{explained}"
    if name == "log likelihood" or dof < 1:
        return f"{name} {value:.6g}"
    freedom = f"{dof:,} degree{'s' * (dof != 1)} of freedom"
    return (
        f"{name} {value:,.{1 if value >= 10 else 3}f} with {freedom} ({value / dof:.3g} for each)"
    )


def warnings(job: Job, fit: BestFit) -> list[str]:
    """What the user should hear of even when the run has converged."""
    if not job.problem.is_fit:
        return []
    messages, goodness = [], fit.goodness
    start = f" Or a better fit was missed. {better_start(job)}" if poor_start(job, fit) else ""
    if goodness.constant:
        messages.append(
            "The fit is hardly better than a constant: the data may hold no signal of this form "
            f"within the bounds and prior.{start}"
        )
    elif goodness.poor:
        messages.append(_structure(job, goodness.correlation) + start)
    return messages + ([] if fit.symptoms is None else _size(job, fit.symptoms))


def of_parts(job: Job, fit: BestFit) -> tuple[str, list[str], list[str]]:
    """The figures, warnings and notes of a joint fit. Each part is judged as a fit of its own."""
    figures, messages, remarks = [], [], []
    uses = np.bincount(np.concatenate([part.columns for part in job.problem.parts.values()]))
    for name, (problem, columns, noise) in job.problem.parts.items():
        prior, likelihood = problem.prior, problem.term.likelihood
        target = Target(problem.model.uncounted(), prior.gaussian, prior.transform, likelihood)
        x = fit.x[np.append(columns, noise[: likelihood.parameters])]
        f = target.model.evaluate(x[None], False).f
        residuals = Residuals(likelihood.normal_scores(f, x[None]), f, x[None], np.zeros(0))
        fitted = max(1, round(float((1 / uses[columns]).sum())))
        goodness = goodness_of(target, residuals, problem.overview, fitted)
        own = fit._replace(
            goodness=goodness,
            symptoms=symptoms_of(target, None, residuals, problem.overview, fitted),
        )
        part = job._replace(problem=problem, target=target)
        bends = map(say, checks.bends(problem, problem.term, x))
        figures.append(f"in {name}, {figure(own)}")
        messages += [f"In the part {name!r}: {text}" for text in [*warnings(part, own), *bends]]
        remarks += [f"In the part {name!r}: {text}" for text in notes(part, own)]
    return "; ".join(figures), messages, remarks


def _size(job: Job, symptoms: Symptoms) -> list[str]:
    """On noise of a stated size that the residuals contradict."""
    from scipy.special import chdtr

    if symptoms.overdispersion:
        noise = job.target.likelihood.noise
        return [
            f"The counts are overdispersed: their variance is {symptoms.overdispersion:.3g} times "
            f"that of {noise}, or the model does not fit. The error bars are then "
            f"too small. {noise.overdispersed}"
        ]
    if symptoms.statistic != "chi-square" or (dof := symptoms.freedom) < 3:
        return []
    ratio, below = symptoms.value / dof, chdtr(dof, symptoms.value)
    if not ((ratio > 1.5 and below > 0.999) or (ratio < 1 / 4 and below < 0.002)):
        return []
    size = "small, or the model does not fit" if ratio > 1 else "large"
    return [
        f"Chi-square per degree of freedom is {ratio:.3g}, with {dof:,} degrees of freedom: the "
        f"given noise (sigma) is probably too {size}. The error bars take it at its word; "
        'noise="infer" estimates its scale from the residuals'
        + (', and noise="jitter" adds a term to it.' if ratio > 1 else ".")
    ]


def _structure(job: Job, correlation: float) -> str:
    gaussian = job.target.likelihood.noise.integrable
    return (
        f"The residuals have structure (neighbours correlate by {correlation:.2f}), so the error "
        "bars may be too small. The model may lack a term, or the noise may be correlated"
        + (
            ": try noise=gnm.noise.GaussianProcess(times), or gnm.noise.Correlated(times)."
            if gaussian
            else "."
        )
    )


def notes(job: Job, fit: BestFit) -> list[str]:
    """On a fit that follows the data, but whose noise is not as stated."""
    goodness, symptoms, remarks = fit.goodness, fit.symptoms, []
    if not job.problem.is_fit:
        return []
    if goodness.poor:  # only outliers can then be told from the model's own failure
        return [_outliers(job, symptoms)] if symptoms and len(symptoms.outliers) else []
    if goodness.correlation:
        remarks.append(_structure(job, goodness.correlation))
    if symptoms is None:
        return remarks
    if symptoms.counts:
        remarks.append(
            "The data look like counts. A Gaussian fit weighs them wrongly, most of all where "
            'they are few: try noise="poisson", with no sigma.'
        )
    elif symptoms.growing:
        remarks.append(
            "The spread of the residuals grows with the signal, so the error bars are off: try "
            'noise="proportional", or for data that are always positive "lognormal". For counts, '
            "try gnm.noise.NegativeBinomial()."
        )
    if len(symptoms.outliers):
        remarks.append(_outliers(job, symptoms))
    return remarks


def _outliers(job: Job, symptoms: Symptoms) -> str:
    data = job.problem.term.data
    entries = list(dict.fromkeys(observation_name(data, i) for i in symptoms.outliers))
    remedy = 'noise="student" gives such points little weight'
    if not job.target.likelihood.noise.even:
        remedy = "check the model there, or leave such points out as NaN"
    subject = "is an outlier, and pulls" if len(entries) == 1 else "are outliers, and pull"
    return f"{listing(entries, _NAMED_OUTLIERS)} {subject} on the fit: {remedy}."

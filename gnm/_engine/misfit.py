"""What the residuals of the best fit say, in words. Each remark names the option to try."""

from __future__ import annotations

from .._messages import listing
from .._search.findings import Findings
from .._search.set_search import SetFindings
from .._search.symptoms import Symptoms
from .advice import better_start, poor_start
from .job import Job

_NAMED_OUTLIERS = 6


def figure(job: Job, found: Findings | SetFindings) -> str:
    """The figure of fit."""
    if (symptoms := found.symptoms) is None:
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


def warnings(job: Job, found: Findings | SetFindings) -> list[str]:
    """What the user should hear of even when the run has converged."""
    if not job.is_fit:
        return []
    messages, goodness = [], found.goodness
    start = f" Or a better fit was missed. {better_start(job)}" if poor_start(job, found) else ""
    if goodness.constant:
        messages.append(
            "The fit is hardly better than a constant: the data may hold no signal of this form "
            f"within the bounds and prior.{start}"
        )
    elif goodness.poor:
        messages.append(_structure(job, goodness.correlation) + start)
    return messages + ([] if found.symptoms is None else _size(found.symptoms))


def _size(symptoms: Symptoms) -> list[str]:
    """On noise of a stated size that the residuals contradict."""
    from scipy.special import chdtr

    if symptoms.overdispersion:
        remedy = "Try noise=gnm.noise.NegativeBinomial()."
        if symptoms.kind == "binomial":
            remedy = (
                'Try a beta-binomial as a noise function, or fit the shares with noise="infer".'
            )
        return [
            f"The counts are overdispersed: their variance is {symptoms.overdispersion:.3g} times "
            f"that of {symptoms.kind} noise, or the model does not fit. The error bars are then "
            f"too small. {remedy}"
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
    gaussian = job.target.likelihood.least_squares
    return (
        f"The residuals have structure (neighbours correlate by {correlation:.2f}), so the error "
        "bars may be too small. The model may lack a term, or the noise may be correlated"
        + (": try noise=gnm.noise.Correlated(times)." if gaussian else ".")
    )


def notes(job: Job, found: Findings | SetFindings) -> list[str]:
    """On a fit that follows the data, but whose noise is not as stated."""
    goodness, symptoms, remarks = found.goodness, found.symptoms, []
    if not job.is_fit:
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
    entries = [f"residual {i}" for i in symptoms.outliers]
    if job.data is not None:
        data = job.data.observations
        entries = [data.name(data.kept[i % len(data.kept)]) for i in symptoms.outliers]
    entries = list(dict.fromkeys(entries))
    remedy = 'noise="student" gives such points little weight'
    if symptoms.kind in ("poisson", "binomial", "negative binomial", "lognormal", "correlated"):
        remedy = "check the model there, or leave such points out as NaN"
    subject = "is an outlier, and pulls" if len(entries) == 1 else "are outliers, and pull"
    return f"{listing(entries, _NAMED_OUTLIERS)} {subject} on the fit: {remedy}."

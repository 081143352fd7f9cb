"""From a plan of the noise and the data to a likelihood, or to why they do not go together."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ._data import marks
from ._data.observations import Observations
from ._density import distributions
from ._density.likelihood import InferredNoise, KnownNoise, Likelihood
from ._density.noise import KINDS, Noise
from ._density.priors import Prior
from ._density.scoring import Scored
from ._density.serial import Serial, series
from ._density.user_likelihood import UserLikelihood
from ._model.model import UndefinedStart
from ._noise_plan import NoisePlan, Scales
from ._types import Array

_COUNTS = ("poisson", "negative binomial", "binomial")
_WITHOUT_PREDICTION = ("known", "infer", "jitter", "student", "correlated")
_DISTRIBUTIONS: dict[str, Any] = {
    "lognormal": distributions.LogNormal,
    "student": distributions.StudentT,
    "poisson": distributions.Poisson,
    "negative binomial": distributions.GammaPoisson,
}


class Stated(NamedTuple):
    """The noise of one fit."""

    likelihood: Likelihood
    text: str  # for the summary
    labels: list[str] | None = None  # of the groups, where the noise has parameters
    prior: Prior | None = None  # of the parameters that the chains carry
    start: dict[int, float] | None = None  # of those, where the user gave it
    fixed: dict[str, float] | None = None
    raw: bool = False  # whether it takes the predictions themselves, not whitened residuals


def number_groups(groups: Any, m: int) -> tuple[Array, list[str]]:
    """The number of each residual's group, and the labels in order of first appearance."""
    if groups is None:
        return np.zeros(m, int), ["all"]
    labels = np.ravel(groups)
    if len(labels) != m:
        raise ValueError(f"groups must have one label for each of {m} residuals, got {len(labels)}")
    found, first, index = np.unique(labels.astype(str), return_index=True, return_inverse=True)
    order = np.argsort(first)
    return np.argsort(order)[index], found[order].tolist()


def _groups(plan: NoisePlan, groups: Any, m: int, n: int) -> tuple[Array, list[str]]:
    if groups is not None and not plan.parameters:
        raise ValueError(
            f"groups each have their own noise parameters, but {plan.kind} noise has none: leave "
            'out groups, or choose a kind such as noise="infer"'
        )
    unknown = "noise" in plan.parameters and not any(plan.given[o] for o in ("prior", "fixed"))
    if unknown and m <= n:
        raise ValueError(
            f"the noise cannot be inferred from {m} observations with {n} free parameters: it "
            'takes more observations than parameters. Give sigma, or use noise="known"'
        )
    group, labels = number_groups(groups, m)
    plan.check_names(labels)
    return group, labels


def _integrated(plan: NoisePlan, group: Array, labels: list[str]) -> Stated:
    if plan.kind == "known":
        return Stated(KnownNoise(), KINDS["known"])
    return Stated(InferredNoise(group), KINDS["infer"], labels)


def check_for_residuals(plan: NoisePlan) -> None:
    if plan.kind not in _WITHOUT_PREDICTION:
        raise ValueError(
            f"{plan.kind} noise needs the data and the predictions apart, and residuals hold only "
            'their difference: use gnm.fit, or "known", "infer", "jitter", "student" or Correlated'
        )


def of_residuals(plan: NoisePlan, groups: Any, m: int, n: int, carried: bool = False) -> Stated:
    """For residuals that are already divided by any sigma.

    With `carried`, the chains carry even a scale that could be integrated out.
    """
    group, labels = _groups(plan, groups, m, n)
    if plan.integrable and not carried:
        return _integrated(plan, group, labels)
    times = None
    if plan.kind == "correlated":
        times = marks.read_times(plan.setting.times, (m,), np.arange(m))
    stated = _scored(plan, np.zeros(m), 1.0, group, labels, Scales(1, 1, 1, False), times=times)
    # The evidence of residuals leaves out the factor that normalises a Gaussian.
    constant = stated.likelihood.log_constant() + m / 2 * math.log(2 * math.pi)
    assert isinstance(stated.likelihood, Scored)
    return stated._replace(likelihood=replace(stated.likelihood, constant=constant))


def of_curve(
    plan: NoisePlan,
    data: Observations,
    n: int,
    censored: Any,
    sigma_x: bool,
    carried: bool,
    sets: Array | None,
) -> Stated:
    """`sets` has the data set of each residual. Correlated noise does not join two sets."""
    limits = None if censored is None else marks.read_limits(censored, data.shape, data.kept)
    _check_combination(plan.kind, data, limits is not None, sigma_x)
    group, labels = _groups(plan, data.residual_labels, data.residuals, n)
    if plan.integrable and limits is None and not sigma_x and not carried:
        return _integrated(plan, group, labels)
    if data.has_covariance:
        return of_residuals(plan, data.residual_labels, data.residuals, n, True)

    y, more = data.as_parts(data.y[None, data.kept])[0], dict[str, Any]()
    if plan.kind in _COUNTS:
        marks.check_counts(data, plan.kind)
    if plan.kind == "binomial":
        more["trials"] = marks.read_trials(plan.setting.trials, data)
    elif plan.kind == "lognormal":
        marks.check_positive(data)
    elif plan.kind == "correlated":
        more["times"] = marks.read_times(plan.setting.times, data.shape, data.kept)
        more["sets"] = sets
    sd = np.tile(data.sd[data.kept], data.parts)
    relative = data.has_sigma or plan.kind == "lognormal"
    size = float(np.abs(y).max()) or 1.0
    scales = Scales(
        unit=1.0 if relative else size,
        sigma=float(np.median(sd)),
        spread=1.0 if relative else float(np.std(y)) or size,
        may_vanish=sigma_x or plan.kind == "proportional",
    )
    sigma = sd[0] if (sd == sd[0]).all() else sd
    stated = _scored(plan, y, sigma, group, labels, scales, limits, data, **more)
    text = stated.text + ", with errors on x" * sigma_x
    for side, word in ((-1, "upper"), (1, "lower")):
        if limits is not None and (count := int((limits == side).sum())):
            text += f"; {count:,} {word} limit{'s' * (count > 1)}"
    return stated._replace(text=text, raw=True)


def _scored(
    plan: NoisePlan,
    y: Array,
    sigma: Any,
    group: Array,
    labels: list[str],
    scales: Scales,
    limits: Array | None = None,
    data: Observations | None = None,
    trials: Array | None = None,
    times: Array | None = None,
    sets: Array | None = None,
) -> Stated:
    kind: type[Scored] = Scored
    more: dict[str, Any] = {}
    if times is not None:
        before, gaps = series(times, group if sets is None else sets * len(labels) + group)
        marks.check_gaps(gaps, before, data)
        kind, more = Serial, {"before": before, "gaps": gaps}
        scales = scales._replace(times=(np.median(gaps[np.isfinite(gaps)]), np.ptp(times)))
    elif data is not None and plan.kind == "function":
        kind = UserLikelihood
        more = {"whole_y": data.y.reshape(data.shape), "kept": data.kept}
        more["suggested"] = plan.suggested
    own, text = plan.layout(labels, scales), KINDS[plan.kind]
    distribution = _DISTRIBUTIONS.get(plan.kind, distributions.Normal)()
    noise = Noise(
        plan.kind,
        distribution if trials is None else distributions.Successes(trials),
        own.places,
        own.held,
        plan.setting if plan.kind == "function" else None,
    )
    if getattr(plan.setting, "dof", None) is not None:
        text = text.replace(";", f" with {plan.setting.dof:g} degrees of freedom;")
    likelihood = kind(noise, y, sigma, group, limits, own.constant, **more)
    return Stated(likelihood, text, labels if own.places else None, own.prior, own.start, own.fixed)


def _check_combination(kind: str, data: Observations, censored: bool, sigma_x: bool) -> None:
    name = "a noise function" if kind == "function" else f"{kind} noise"
    special = censored or sigma_x
    option = "censored" if censored else "sigma_x"
    refusals = [
        (
            kind == "jitter" and not data.has_sigma,
            'jitter adds to sigma, which was not given. To infer all the noise, use noise="infer"',
        ),
        (
            kind in _COUNTS and data.has_sigma,
            f"{name} takes no sigma: the spread of a count follows from its mean",
        ),
        (
            kind == "lognormal" and data.has_sigma,
            f"{name} takes no sigma, which is in units of y: it infers the sd of log y. To set "
            'that, use fixed={"noise": sd}',
        ),
        (
            kind == "function" and data.has_sigma,
            f"{name} takes no sigma: use the array inside the function",
        ),
        (
            data.has_covariance and (special or kind not in ("known", "infer")),
            f"{option if special else name} describes each observation by itself, so sigma cannot "
            "be a covariance matrix",
        ),
        (
            data.parts == 2 and (special or kind not in ("known", "infer", "jitter", "student")),
            f"{option if special else name} needs real ydata: fit the real and imaginary parts as "
            "two outputs",
        ),
        (
            censored and kind in ("function", "correlated"),
            f"censored needs the probability of passing each limit, which {name} does not give",
        ),
        (
            sigma_x and kind in ("function", "correlated", *_COUNTS),
            f"sigma_x widens the noise of each observation by itself, which {name} does not allow",
        ),
    ]
    for refused, reason in refusals:
        if refused:
            raise ValueError(reason)


def start(stated: Stated, f: Array, data: Observations | None) -> Array:
    """The noise parameters (p,) at the start, where the model gives f (1, outputs).

    It raises if the data are impossible there.
    """
    likelihood, prior, theta = stated.likelihood, stated.prior, np.zeros(0)
    if not isinstance(likelihood, Scored):
        return theta
    if prior is not None:
        theta = prior.inside(likelihood.start(f))
        for j, value in (stated.start or {}).items():
            theta[j] = value
        prior.check_start(theta)
    if isinstance(likelihood, UserLikelihood):
        terms = likelihood.log_terms(likelihood.channels(f, theta[None]), tolerant=False)[0]
    else:
        terms = likelihood.log_terms(likelihood.channels(f, theta[None]))[0]
    if len(bad := np.flatnonzero(~np.isfinite(terms))):
        i = int(bad[0])
        entry = f"residual {i}" if data is None else data.name(data.kept[i % len(data.kept)])
        pairs = zip(prior.names if prior else [], theta, strict=True)
        raise UndefinedStart(
            f"at the start the model predicts {f[0, i]:.6g} for {entry}, whose value of "
            f"{likelihood.y[i]:.6g} is then impossible under the noise ({stated.text}"
            f"{''.join(f', {name} = {value:.6g}' for name, value in pairs)}): give a p0 at which "
            "it is possible"
        )
    return theta

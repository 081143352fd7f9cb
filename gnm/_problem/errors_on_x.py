"""`sigma_x`: where the model is evaluated beside x, and the likelihood that takes those values."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from .._arrays.batch import rows_of_each
from .._data import predictors
from .._data.columns import Predictors
from .._density.marginal import Marginal
from .._density.quantiles import Quantile
from .._density.tabulated import Tabulated
from .._messages import unused, warn
from .._model.link import Link
from .._noise.errors_on_x import NODES, MeasuredX, MeasuredXOnNodes
from .._noise.gaussian import Normal
from .._noise.scoring import SLOPE_STEP, Scored
from .._noise.true_x import fit_population, given_x
from .._types import Array
from .curve import Curve
from .noise import NoiseTerm
from .parameters import Parameter, Parameters

X_ERRORS = ("measured", "set")
# Below this share of the variance of x, its errors shrink a slope too little for the doubt about
# its population to matter.
_NEGLIGIBLE = 1e-3
_MOST_SAMPLED = 10  # populations; more are held at their estimates


class _Plan(NamedTuple):
    shifts: list[Array]
    steps: Array  # (d, called) of the differences, as a share of each error
    valid: Array | None = None  # (nodes, called), if the shifts are to the nodes


def with_errors_on_x(
    curve: Curve,
    term: NoiseTerm,
    given: Predictors,
    kind: str,
    points: Iterable[Array],
    sets: Array | None,
    labels: list[str],
    taken: list[str],
) -> tuple[list[Array], NoiseTerm]:
    """The shifts of x, and the term. The model is tried at `points`, of which the first works."""
    data, likelihood = curve.data, term.likelihood
    assert isinstance(likelihood, Scored)

    def of_residuals(array: Array) -> Array:
        return np.tile(data.of_kept(array, 1), data.parts)

    plan = _slopes(given)
    if kind == "measured":
        plan = _measured(curve, given, plan, list(points), likelihood)
    own: dict[str, Any] = {name: getattr(likelihood, name) for name in Scored.__dataclass_fields__}
    own["steps"] = of_residuals(plan.steps)
    if kind == "set":
        return plan.shifts, term._replace(likelihood=Scored(**own))

    x, errors = _unexplained(given, data, sets), of_residuals(given.errors[given.uncertain])
    sizes, members = np.abs(errors[:, : x.shape[1]]), _spread_apart(x, sets)
    _check_relative(data.of_kept(given.x[given.uncertain], 1), sizes)
    bases = ["x" if len(given.x) == 1 else f"x[{j}]" for j in given.uncertain]
    parts = [(f"{base}.{{}}", x[j], sizes[j]) for j, base in enumerate(bases)]
    if members is not None:
        each = zip(labels, rows_of_each(members), strict=True)
        parts = [(f"{bases[0]}.{{}}[{k}]", x[0, own], sizes[0, own]) for k, own in each]
    rows, names, populations, doubts = [], [], [], []
    for name, values, error in parts:
        found = fit_population(values, error, plan.valid is None or members is not None)
        names.append([unused(name.replace("{}", what, 1), taken) for what in ("mean", "sd")])
        populations.append(found)
        matters = np.mean(error**2) > _NEGLIGIBLE * found.sd**2
        doubts.append([1.0, np.median(error**2) + 1e-300])
        if matters and len(values) > 2 and len(parts) <= _MOST_SAMPLED:
            rows += _rows(names[-1], found, values, error)
            doubts[-1][0] = 1 / rows[-2].prior.root  # type: ignore[union-attr]
    own["doubts"] = np.transpose(doubts)
    own["members"] = None if members is None else np.tile(members, data.parts)
    sds = np.array([found.sd for found in populations[: len(x)]])
    correlation = np.clip(np.atleast_2d(np.cov(x, bias=True)) / sds / sds[:, None], -1, 1)
    np.fill_diagonal(correlation, 1)
    while np.linalg.eigvalsh(correlation)[0] < 1e-3:
        correlation = 0.98 * correlation + 0.02 * np.eye(len(sds))
    parameters = term.parameters + Parameters(rows)
    held = {
        name: float(own[i])
        for pair, own in zip(names, populations, strict=True)
        for i, name in enumerate(pair)
    }
    table = [[pair[i] for pair in names] for i in (0, 1)]
    own |= {"x": np.tile(x, data.parts), "errors": errors, "populations": populations}
    own |= {"correlation": correlation, "of_x": Link.of(table[0], table, parameters.names, held)}
    if plan.valid is None:
        likelihood = MeasuredX(**own)
    else:
        likelihood = MeasuredXOnNodes(**own, valid=of_residuals(plan.valid))
    return plan.shifts, term._replace(parameters=parameters, likelihood=likelihood)


def errors_on_x(curve: Curve, likelihood: Any) -> Array:
    """(1, kept), for a curve of one predictor."""
    kept = len(curve.data.kept)
    if isinstance(likelihood, MeasuredX):
        return np.abs(likelihood.errors[:, :kept])
    steps = np.broadcast_to(likelihood.steps, (1, len(likelihood.y)))[:, :kept]
    return np.abs(curve.data.of_kept(curve.shifts[0].reshape(1, -1), 1)) / steps


def _spread_apart(x: Array, sets: Array | None) -> Array | None:
    """The set of each point, if Bartlett's test says that the sets' x differ in spread."""
    from scipy.stats import bartlett

    if sets is None or len(x) > 1 or not sets.any():
        return None
    sets = sets[: x.shape[1]]
    each = [x[0, rows] for rows in rows_of_each(sets)]
    return sets if min(map(len, each)) > 3 and bartlett(*each).pvalue < 0.01 else None


def _check_relative(x: Array, errors: Array) -> None:
    for values, own in zip(np.abs(x), errors, strict=True):
        shares = own[values > 0] / values[values > 0]
        if np.ptp(own) > 0 and shares.mean() > 0.03 and shares.std() < 0.01 * shares.mean():
            warn(
                f"sigma_x is {shares.mean():.0%} of each measured x, so a value that came out low "
                "also gets too much weight. That can bias a slope by about "
                f"{2 * shares.mean() ** 2:.1%}. To avoid it, give log(x) as xdata, with that share "
                "as sigma_x"
            )


def _rows(names: list[str], found: Any, x: Array, errors: Array) -> list[Parameter]:
    mean_sd, log_density, quartiles = given_x(found, x, errors)
    sd = Quantile(Tabulated(log_density, 0.0, np.inf, quartiles), 0.0, np.inf)
    priors = Marginal(mean=found.mean, root=1 / mean_sd), Marginal(0.0, np.inf, 0.0, 1.0, sd)
    chosen = "what the measured x say of it, under a flat prior"
    return [
        Parameter(name, np.nan, False, prior, chosen=chosen)
        for name, prior in zip(names, priors, strict=True)
    ]


def _slopes(given: Predictors) -> _Plan:
    """One short step for each predictor. It must stand well above the rounding of x."""
    x, errors = given.x[given.uncertain], given.errors[given.uncertain]
    least = np.nan_to_num(1e6 * np.spacing(np.abs(x)) / np.abs(errors), posinf=0)
    steps = np.clip(least, SLOPE_STEP, 1)
    taken = np.nan_to_num(((x + steps * errors) - x) / errors)
    steps = np.where((steps > SLOPE_STEP) & (taken > 0), taken, steps)
    return _Plan(
        [given.shift(j, s) for j, s in zip(given.uncertain, steps * errors, strict=True)], steps
    )


def _measured(
    curve: Curve, given: Predictors, slopes: _Plan, points: list[Array], likelihood: Scored
) -> _Plan:
    """Nodes, unless the slope is exact or the model cannot take them."""
    j, data = given.uncertain[0], curve.data
    x, errors = given.x[j], np.abs(given.errors[j])

    def at(point: Array, shift: Array) -> Array:
        moved = predictors.shifted(curve.x, shift)
        return curve.values(point[None], moved, data.called_shape)[1][0]

    working = [p for p in points if _works(at, p, 0 * slopes.shifts[0])][:3]
    if not working:
        return slopes
    odd = np.arange(len(x)) % 2 == 1
    for point, (k, shift) in itertools.product(
        working, zip(given.uncertain, slopes.shifts, strict=True)
    ):
        here, some = at(point, 0 * shift), given.shift(k, odd * given.by_rows(shift)[k])
        every, half = (np.nan_to_num(at(point, own) - here) for own in (shift, some))
        tolerance = 0.02 * np.linalg.norm(every) + 1e-7 * np.linalg.norm(here)
        if np.linalg.norm(half - odd * every) > tolerance:
            raise ValueError(
                "sigma_x needs a model whose value at each x does not depend on the other x, but "
                "moving some of them changed the rest, as a convolution, a sum along x or a "
                "normalisation by x.mean() does. Take such constants out of the model, make each "
                'true x a parameter in fit_residuals, or if all x shift together use x_errors="set"'
            )
    point = working[0]
    if len(given.uncertain) > 1:
        return slopes

    def straight(point: Array) -> bool:
        ahead, middle, behind = (at(point, given.shift(j, t * errors)) for t in (2, 0, -2))
        bend, size = (np.abs(part).max() for part in (ahead + behind - 2 * middle, middle))
        return not bend > 1e-11 * size

    with contextlib.suppress(Exception):
        exact = isinstance(likelihood.noise, Normal) and likelihood.noise.even
        if exact and _works(at, point, given.shift(j, -2 * errors)) and all(map(straight, points)):
            return slopes
    offsets = np.outer(NODES, errors)
    within = (x + offsets >= np.nanmin(x)) & (x + offsets <= np.nanmax(x))
    for valid in (np.ones(offsets.shape, bool), within):  # some models refuse to extrapolate
        with contextlib.suppress(Exception):
            found = np.array([at(point, given.shift(j, own)) for own in offsets * valid])
            valid = valid & np.isfinite(found)
            shifts = [given.shift(j, own) for own in (offsets * valid)[NODES != 0]]
            return _Plan(shifts, np.full((1, len(x)), NODES[0]), valid | (NODES == 0)[:, None])
    return slopes


def _works(at: Any, point: Array, shift: Array) -> bool:
    try:
        values = at(point, shift)
    except Exception:
        return False
    return bool(np.isfinite(values).all())


def _unexplained(given: Predictors, data: Any, sets: Array | None) -> Array:
    """The uncertain predictors (d, kept), less any clear trend with the others or with the set."""
    from scipy.special import fdtrc

    rows = data.of_kept(given.x, 1)
    x, exact = rows[given.uncertain].T, np.delete(rows, given.uncertain, axis=0).T
    m, groups = len(x), np.zeros(len(x), int) if sets is None else sets[: len(x)]

    exact = (exact - exact.mean(axis=0)) / (exact.std(axis=0) + 1e-300)
    if m > 60 * exact.shape[1]:
        exact = np.hstack([exact, exact**2, exact**3])

    def within(values: Array) -> Array:
        sums = np.zeros((groups.max() + 1, values.shape[1]))
        np.add.at(sums, groups, values)
        return values - (sums / np.bincount(groups)[:, None])[groups]

    rest, others = within(x), within(exact)
    rest -= others @ np.linalg.lstsq(others, rest, rcond=None)[0]
    used = groups.max() + exact.shape[1]
    if not 0 < used < m - 2:
        return x.T
    total, left = m * x.var(axis=0), (rest**2).sum(axis=0)
    clear = fdtrc(used, m - 1 - used, (total - left) / used / (left / (m - 1 - used))) < 0.01
    return np.where(clear, x.mean(axis=0) + rest * np.sqrt((m - 1) / (m - 1 - used)), x).T

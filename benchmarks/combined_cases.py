"""Small problems that combine gnm's options at random. Problem i depends on i alone.

A case states its posterior in full, as data and a law for each parameter. Where a law is one of
gnm's defaults it is written out here from docs/noise.md and docs/many-sets.md.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from benchmarks.models.model import Array

TURN = 2 * np.pi
COUNTS = ("poisson", "negative binomial")
# Each kind of noise, its share of the problems, and the parameter that sets its size.
NOISES = {
    "known": (0.10, None),
    "infer": (0.20, "noise"),
    "jitter": (0.15, "jitter"),
    "proportional": (0.08, "fraction"),
    "lognormal": (0.08, "noise"),
    "student": (0.17, "noise"),
    "poisson": (0.06, None),
    "negative binomial": (0.08, "dispersion"),
    "correlated": (0.08, "noise"),
}


def level(x: Array, height: Array) -> Array:
    return height + 0 * x


def slope(x: Array, gain: Array) -> Array:
    return gain * x


def line(x: Array, height: Array, gain: Array) -> Array:
    return height + gain * x


def decay(x: Array, height: Array, rate: Array) -> Array:
    return height * np.exp(-rate * x)


def floored_decay(x: Array, height: Array, rate: Array, floor: Array) -> Array:
    return height * np.exp(-rate * x) + floor


def saturation(x: Array, height: Array, half: Array) -> Array:
    return height * x / (half + x)


def sine(x: Array, height: Array, phase: Array, frequency: Array) -> Array:
    return height * (1 + 0.7 * np.sin(frequency * x + phase))


# Each is linear in its first parameter, which is the one that differs between sets.
MODELS = (level, slope, line, decay, floored_decay, saturation, sine)
MODEL_SHARES = (0.14, 0.1, 0.26, 0.15, 0.08, 0.12, 0.15)


class Range(NamedTuple):
    """A parameter's bounds, the range of its true values, and the powers of y and x in its unit."""

    bounds: tuple[float, float]
    truths: tuple[float, float]
    y: int
    x: int


RANGES = {
    "height": Range((0.05, 15), (2, 6), 1, 0),
    "gain": Range((0.01, 8), (0.5, 2.5), 1, -1),
    "rate": Range((0.01, 3), (0.2, 0.7), 0, -1),
    "floor": Range((0, 4), (0.3, 1.5), 1, 0),
    "half": Range((0.05, 8), (0.4, 2), 0, 1),
    "phase": Range((0, TURN), (0, TURN), 0, 0),
    "frequency": Range((0.5, 4), (1.2, 3), 0, -1),
}


@dataclass(eq=False)
class Case:
    """The rows are in order of set, or of group if there are no sets, and then of x."""

    index: int
    f: Callable[..., Array]
    noise: str
    awkward: str  # "" for well-behaved data
    sharing: str  # of the first parameter: "", "local" or "pooled"
    x_errors: str  # "", "set" or "measured"
    emulate: bool
    quantities: bool
    x: Array
    sets: Array
    groups: Array
    y: Array = field(init=False)
    limits: Array = field(init=False)  # -1 for an upper limit and 1 for a lower one
    sigma: Array | None = None
    sigma_x: Array | None = None
    odd: int = 0  # the set or the group that is unlike the rest, if one is
    proper: bool = True
    restated: bool = False  # whether it is posed as in `combined_restated`
    # By name: frozen distributions, and what gnm is told of them. One in neither is a default.
    laws: dict[str, Any] = field(default_factory=dict)
    bounds: dict[str, tuple[float, float]] = field(default_factory=dict)
    prior: dict[str, Any] = field(default_factory=dict)
    fixed: dict[str, float] = field(default_factory=dict)

    @property
    def names(self) -> tuple[str, ...]:
        return self.f.__code__.co_varnames[1 : self.f.__code__.co_argcount]

    @property
    def size_name(self) -> str | None:
        return NOISES[self.noise][1]

    @property
    def size_names(self) -> list[str]:
        """The name of the noise's size in each group."""
        if not self.groups.any():
            return [self.size_name] if self.size_name else []
        return [f"{self.size_name}[{k}]" for k in range(self.groups.max() + 1)]

    @property
    def engine(self) -> str:
        if self.emulate:
            return "emulated"
        return "blocks" if self.sharing == "pooled" or self.sets.max() >= 24 else "dense"

    def __str__(self) -> str:
        parts = [
            self.f.__name__,
            self.noise,
            f"{len(self.x)} points",
            self.groups.any() and f"{self.groups.max() + 1} groups",
            self.sharing and f"{self.sets.max() + 1} sets {self.sharing}",
            self.limits.any() and f"{np.count_nonzero(self.limits)} limits",
            self.x_errors and f"x {self.x_errors}",
            self.quantities and "quantities",
            self.awkward and f"awkward: {self.awkward}",
        ]
        return ", ".join(part for part in parts if part)

    def arguments(self) -> dict[str, Any]:
        """Those of `gnm.fit`, with the rows shuffled."""
        from gnm import noise

        rows = np.random.default_rng(self.index).permutation(len(self.x))
        fixed, kind = dict(self.fixed), self.noise
        if kind == "correlated":
            kind = noise.Correlated(self.x[rows])
        elif kind == "negative binomial":
            kind = noise.NegativeBinomial()
        elif "dof" in fixed:
            kind = noise.Student(dof=fixed.pop("dof"))
        columns = {"xdata": self.x, "ydata": self.y, "sigma": self.sigma, "sigma_x": self.sigma_x}
        columns["groups"] = self.groups if self.groups.any() else None
        columns["censored"] = self.limits if self.limits.any() else None
        columns["by"] = self.sets if self.sharing else None
        given = {name: own[rows] for name, own in columns.items() if own is not None}
        if self.quantities:
            from astropy import units

            given["xdata"], given["ydata"] = given["xdata"] * units.s, given["ydata"] * units.m
            if "sigma" in given:
                given["sigma"] = (given["sigma"] * units.m).to(units.cm)
            if "sigma_x" in given:
                given["sigma_x"] = (given["sigma_x"] * units.s).to(units.ms)
        options = {
            "bounds": dict(self.bounds),
            "prior": dict(self.prior),
            "fixed": fixed,
            "periodic": "phase" in self.names and {"phase": TURN},
            "x_errors": self.x_errors == "set" and "set",
            "emulate": self.emulate,
            self.sharing or "local": self.sharing and [self.names[0]],
        }
        given |= {name: value for name, value in options.items() if value}
        return {"f": self.f, "noise": kind, "vectorized": True, "ess": 1000} | given


def is_aside(index: int) -> bool:
    return index % 3 == 2


def make_case(index: int) -> Case:
    rng = np.random.default_rng([7_301, index])
    case = _layout(index, rng)
    x_unit, y_unit = 10.0 ** rng.integers(-6, 7, 2) if rng.random() < 0.6 else (1.0, 1.0)
    if case.noise in COUNTS:
        y_unit = float(rng.choice([1, 10]))
    units = {name: y_unit ** RANGES[name].y * x_unit ** RANGES[name].x for name in case.names}
    truth = {name: rng.uniform(*RANGES[name].truths) * units[name] for name in case.names}
    case.x = case.x * x_unit
    _model_priors(case, rng, units, truth)
    size = _observe(case, rng, units, truth, x_unit, y_unit)
    _censor(case, rng)
    _noise_priors(case, rng, size, x_unit)
    return case


def _layout(index: int, rng: np.random.Generator) -> Case:
    """The options, less those that gnm refuses together, and where the observations are."""
    f = MODELS[rng.choice(len(MODELS), p=MODEL_SHARES)]
    noise = str(rng.choice(list(NOISES), p=[share for share, _ in NOISES.values()]))
    sharing = str(rng.choice(["", "local", "pooled"], p=[0.6, 0.2, 0.2]))
    x_errors = ""
    if noise not in (*COUNTS, "correlated") and f is not level and rng.random() < 0.15:
        x_errors = "set"
    if f is line and noise in ("known", "infer", "jitter") and not sharing and rng.random() < 0.6:
        x_errors = "measured"
    count = 1
    if NOISES[noise][1] and rng.random() < (0.25 if sharing else 0.6):
        count = 2 if sharing else int(rng.choice([2, 3, 10], p=[0.5, 0.3, 0.2]))

    kinds = ["outliers"] + ["odd set", "odd set", "tiny sets"] * bool(sharing)
    if count > 1:
        kinds += ["groups disagree"] * 3 + ["group of limits"] * (noise != "correlated")
    awkward = str(rng.choice(kinds)) if rng.random() < 0.5 else ""

    if sharing:
        many = rng.random() < (0.45 if sharing == "local" else 0.15)
        number = rng.integers(25, 28) if many else rng.integers(3, 9)
        least, most = (2, 3) if awkward == "tiny sets" else (3, 4) if many else (4, 7)
        sizes = rng.integers(least, most + 1, number)
    else:
        least, most = {1: (8, 30), 2: (5, 14), 3: (4, 10), 10: (3, 5)}[count]
        sizes = rng.integers(least, most + 1, count)
        if x_errors == "measured":
            sizes = np.maximum(sizes, -(-24 // count))
    unit = np.repeat(np.arange(len(sizes)), sizes)
    m = len(unit)
    x = rng.normal(2, 1, m) if x_errors == "measured" else rng.uniform(0.2, 4, m)
    if awkward == "outliers" and x_errors != "measured":
        x[rng.choice(m, rng.integers(1, max(2, min(m // 5, 4)) + 1), replace=False)] = np.nan
        x = np.where(np.isnan(x), rng.uniform(5, 7, m), x)
    x = x[np.lexsort((x, unit))]
    sets, groups = (unit, np.arange(m) % count) if sharing else (0 * unit, unit)
    emulate = not sharing and rng.random() < 0.15
    quantities = noise not in COUNTS and rng.random() < 0.12
    case = Case(index, f, noise, awkward, sharing, x_errors, emulate, quantities, x, sets, groups)
    case.odd = int(rng.integers(1, len(sizes))) if len(sizes) > 1 else 0
    return case


def _flat(low: float, high: float) -> Any:
    return stats.uniform(low, high - low)


def _model_priors(
    case: Case, rng: np.random.Generator, units: dict[str, float], truth: dict[str, float]
) -> None:
    for name, unit in units.items():
        low, high = (unit * end for end in RANGES[name].bounds)
        case.laws[name] = _flat(low, high)
        pooled = case.sharing == "pooled" and name == case.names[0]
        if name == "frequency" and (case.sharing or rng.random() < 0.5):
            case.fixed[name] = truth[name]
            del case.laws[name]
        elif name not in ("phase", "frequency") and not pooled and rng.random() < 0.25:
            middle = unit * np.mean(RANGES[name].truths)
            case.laws[name] = case.prior[name] = stats.lognorm(0.7, scale=middle)
        elif name != "phase":
            case.bounds[name] = low, high
        if pooled:
            sd = f"{name}.sd"
            case.laws[f"{name}.mean"], case.laws[sd] = _flat(low, high), _flat(0, high - low)
            if rng.random() < 0.7:
                case.laws[sd] = case.prior[sd] = stats.halfnorm(scale=high / 8)


def _observe(
    case: Case,
    rng: np.random.Generator,
    units: dict[str, float],
    truth: dict[str, float],
    x_unit: float,
    y_unit: float,
) -> float:
    """Draw the data. Returns the typical value of the parameter that sets the noise's size."""
    m, first, kind = len(case.x), case.names[0], case.noise
    values = {name: np.full(m, value) for name, value in truth.items()}
    if case.sharing:
        factors = np.exp(rng.choice([0.02, 0.1, 0.25]) * rng.normal(size=case.sets.max() + 1))
        if case.awkward == "odd set":
            factors[case.odd] = rng.choice([0.15, 2.2])
        values[first] = values[first] * factors[case.sets]
    share = 10 ** rng.uniform(-1.5, -0.7)  # of the signal, that the noise is
    sizes = np.exp(0.4 * rng.normal(size=case.groups.max() + 1))
    if case.awkward == "groups disagree":
        sizes *= 10 ** rng.uniform(-1, 0, len(sizes))
        other = case.groups % 2 == 1
        for name in case.names:
            if name not in case.fixed:
                values[name][other] = rng.uniform(*RANGES[name].truths) * units[name]
        values[first][other] = truth[first] * rng.choice([0.5, 1.7])
    shares, true_x = share * sizes[case.groups], case.x
    if case.x_errors:
        most = 0.5 if case.x_errors == "measured" else 0.1
        case.sigma_x = x_unit * most * rng.uniform(0.3, 1) * rng.uniform(0.7, 1.3, m)
        moved = case.x + case.sigma_x * rng.normal(size=m)
        if case.x_errors == "measured":
            case.x = moved
        else:
            true_x = np.maximum(moved, 0.02 * x_unit)
    mu, signal = case.f(true_x, **values), 3 * y_unit
    if case.awkward == "outliers":
        far = (
            case.x > 4.5 * x_unit if case.x_errors != "measured" else case.x >= np.sort(case.x)[-3]
        )
        mu = np.where(far, mu * 0.2 if rng.random() < 0.4 else mu + rng.uniform(1, 3) * signal, mu)

    uneven, draws, size = rng.uniform(0.7, 1.4, m), rng.normal(size=m), share * signal
    sd = shares * signal
    if kind in COUNTS:
        size = 2 * share
        if kind == "negative binomial":
            mu = mu * rng.gamma(0.5 / shares, 2 * shares)
        case.y = rng.poisson(mu).astype(float)
        return size
    if kind == "lognormal":
        case.y = mu * np.exp(shares * draws)
        return share
    if kind == "known":
        case.sigma = sd = sd * uneven
    elif kind == "jitter":
        case.sigma = sd * uneven
        sd = np.hypot(case.sigma, sd * rng.choice([0, 0.5, 2]))
    elif kind == "proportional":
        case.sigma = 0.5 * sd * uneven
        sd, size = np.hypot(case.sigma, shares * mu), share
    elif rng.random() < 0.4:
        case.sigma, sd, size = size * uneven, sd * uneven, 1.0
    if kind == "student":
        draws = rng.standard_t(4, m)
    if kind == "correlated":
        series = case.sets * 10 + case.groups
        kernel = np.exp(-np.abs(case.x - case.x[:, None]) / (0.4 * x_unit))
        draws = np.linalg.cholesky(kernel * (series == series[:, None])) @ draws
    case.y = mu + sd * draws
    return size


def _censor(case: Case, rng: np.random.Generator) -> None:
    case.limits = np.zeros(len(case.y), int)
    side = -1 if rng.random() < 0.7 else 1
    if case.awkward == "group of limits":
        rows, share = case.groups == 1, 0.85
    elif case.noise != "correlated" and rng.random() < 0.2:
        rows, share = np.ones(len(case.y), bool), rng.uniform(0.1, 0.3)
    else:
        return
    edge = np.quantile(case.y[rows], share if side < 0 else 1 - share, method="nearest")
    beyond = rows & (side * (case.y - edge) > 0)
    case.y, case.limits = np.where(beyond, edge, case.y), side * beyond


def _noise_priors(case: Case, rng: np.random.Generator, size: float, x_unit: float) -> None:
    name, kind, choice = case.size_name, case.noise, rng.random()
    if case.x_errors == "measured":  # Flat, and wide enough to stand for no bounds.
        case.laws["x.mean"] = _flat(case.x.mean() - 3 * x_unit, case.x.mean() + 3 * x_unit)
        case.laws["x.sd"], case.proper = _flat(0, 5 * x_unit), False
    if name is None:
        return
    # Under 1 / noise, a group that the curve can pass through has no posterior.
    spare = np.bincount(case.groups).min() - len(case.names) - case.sets.max()
    plain = name == "noise" and not case.x_errors
    if choice < 0.35 and name != "noise":
        law = stats.halfcauchy()
    elif choice < 0.35 and plain and kind != "student" and spare >= 3 and not case.limits.any():
        law, case.proper = stats.loguniform(1e-5 * size, 1e5 * size), False
    elif choice < 0.6 and plain:
        case.bounds[name] = size / 100, size * 100
        law = stats.loguniform(*case.bounds[name])
    elif choice < 0.8:
        law = case.prior[name] = stats.loguniform(size / 100, size * 100)
    else:
        law = case.prior[name] = stats.lognorm(1.5, scale=size)
    for k, own in enumerate(case.size_names):
        if name == "jitter" and name not in case.prior:
            law = stats.halfcauchy(scale=np.median(case.sigma[case.groups == k]))
        case.laws[own] = law

    # With groups the noise's second parameter is held, so that each group has just one.
    held = case.groups.any() or rng.random() < 0.3
    if kind == "student" and held:
        case.fixed["dof"] = float(rng.choice([2, 4]))
    elif kind == "student":
        case.laws["dof"] = stats.loguniform(1, 100)
    elif kind == "correlated" and held:
        case.fixed["timescale"] = 0.4 * x_unit
    elif kind == "correlated":
        case.bounds["timescale"] = 0.02 * x_unit, 4 * x_unit
        case.laws["timescale"] = stats.loguniform(*case.bounds["timescale"])

"""One run of the calibration benchmark: the call that a user makes, and its scores."""

from __future__ import annotations

import contextlib
import time
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import stats
from scipy.optimize import curve_fit, least_squares

import gnm
from benchmarks import common
from benchmarks.calibration_cases import BOUNDED, Case, generator, make_case, real_parts
from benchmarks.calibration_references import load_reference
from benchmarks.calibration_verdict import MISSED_MODE, Reference, z_limit, z_scores
from benchmarks.models import SET_ASIDE
from benchmarks.models.model import Array, unchanged

Record = dict[str, Any]

SMALL = 6  # The most parameters that a small model has.
CHI_SQUARE_SLACK = 1.0
# Words of the notes that are false of a correct fit to these data.
NOTES = {
    "structure": "have structure",
    "outlier": "outlier",
    "growing": "grows with the signal",
    "counts": "look like counts",
    "constant": "better than a constant",
    "rounding": "double precision",
    "cut off": "cut off",
}


@dataclass(frozen=True, eq=False)
class Run:
    """A fit of one case, with all that is needed to judge it."""

    post: gnm.Posterior
    case: Case
    setting: str
    p0: Array | None
    reference: Reference | None
    seconds: float
    warnings: list[str]

    @property
    def draws(self) -> Array:
        """The draws (k, n), with copies folded as they are in the reference."""
        return self.case.model.canonical(self.post.draws.reshape(-1, self.case.model.size))

    def z_scores(self) -> Array | None:
        """The errors (n, 5) at the reference's quantiles, in standard errors."""
        if self.reference is None:
            return None
        ess, tail_ess = self.post.ess, self.post.tail_ess
        if self.case.model.canonical is not unchanged:  # Folding mixes the parameters.
            ess, tail_ess = np.full_like(ess, ess.min()), np.full_like(ess, tail_ess.min())
        return z_scores(self.draws, ess, tail_ess, self.reference)

    def scores(self) -> Record:
        """What the tables need to know of this run."""
        result = {
            "converged": bool(self.post.converged),
            "calls": int(self.post.call_count),
            "seconds": round(self.seconds, 4),
            "warnings": self.warnings,
        }
        if self.setting not in BOUNDED:
            return result | self._usefulness()
        return result | (self._accuracy() if self.post.draws.size else {})

    def _usefulness(self) -> Record:
        post, case = self.post, self.case
        result: Record = {"chi_square_excess": chi_square_excess(case, post.mode)}
        if not post.converged:
            return result
        low, high = post.summary().to_pandas().loc[post.names, ["2.5%", "97.5%"]].to_numpy().T
        text, size = " ".join(str(post).split()), case.model.size
        notes = {kind for kind, words in NOTES.items() if words in text}
        truth = case.model.f(case.model.x, *case.truth)
        if (
            np.sum(real_parts(truth - truth.mean()) ** 2)
            < 3 * (10 + 4 * size) * case.model.noise**2
        ):
            notes.discard("constant")  # so weak a signal is hardly better than one
        with np.errstate(all="ignore"):
            best, mean = (np.sum(case.residuals(x) ** 2) for x in (post.mode, post.mean))
        poor_mean = not mean - best < (size + 20) * best / (len(real_parts(truth)) - size)
        return result | {
            "covered": covered(case, post.mode, low, high),
            "open_ends": post.open_ends,
            "notes": sorted(notes),
            "silent_mean": bool(poor_mean and not (self.warnings and "Converged, but" in text)),
        }

    def _accuracy(self) -> Record:
        draws, model, z = self.draws, self.case.model, self.z_scores()
        excess = self.case.truth_excess(draws)
        result = {
            "ess": float(self.post.ess.min()),
            "ranks": (draws < model.canonical(self.case.truth)).mean(axis=0).round(4).tolist(),
            "truth_excess": round(excess, 2),
        }
        wrong = excess > MISSED_MODE
        if z is not None:
            worst = np.abs(z).max(axis=1)
            result |= {"z": round(worst.max(), 2), "worst": self.post.names[worst.argmax()]}
            wrong |= not worst.max() <= z_limit(model.size)
        return result | {"wrong": bool(wrong and self.post.converged)}


def run(name: str, dataset: int = 0, setting: str = "guess", seed: int = 0, **options: Any) -> Run:
    """Fit one case as the benchmark does. Further options go to `gnm.fit`."""
    case = make_case(name, dataset)
    arguments = case.arguments(setting) | options
    arguments["seed"] = int(generator(name, dataset, f"{setting} {seed}").integers(2**32))
    # NumPy's warnings of overflow in the model say nothing of the fit, so they are not kept.
    with warnings.catch_warnings(record=True) as caught, np.errstate(all="ignore"):
        warnings.simplefilter("always")
        start = time.perf_counter()
        post = gnm.fit(case.model.f, case.model.x, case.y, **({"progress": False} | arguments))
        seconds = time.perf_counter() - start
    raised = sorted({f"{w.category.__name__}: {str(w.message)[:120]}" for w in caught})
    return Run(post, case, setting, arguments.get("p0"), load_reference(case.key), seconds, raised)


def covered(case: Case, point: Array, low: Array, high: Array) -> list[bool]:
    """Which intervals hold the truth, or else the copy of it that a descent from `point` finds."""
    model, truths = case.model, [case.truth]
    exact = replace(case, y=model.f(model.x, *case.truth))
    with np.errstate(all="ignore"), contextlib.suppress(ValueError):
        copy = least_squares(exact.residuals, point, x_scale="jac", max_nfev=300)
        truths += [copy.x] * bool(copy.cost < 1e-8)
    return max((((low <= x) & (x <= high)).tolist() for x in truths), key=sum)


def chi_square_excess(case: Case, point: Array) -> float:
    """How far chi-square at a point lies above that of a descent from the truth."""
    with np.errstate(all="ignore"):
        best = least_squares(case.residuals, case.truth, x_scale="jac")
        excess = np.sum(case.residuals(point) ** 2) - 2 * best.cost
    return round(float(excess), 3) if np.isfinite(excess) else np.inf


def curve_fit_scores(case: Case, setting: str) -> Record:
    """The scores of SciPy's `curve_fit` from the same start. Error bars count as converging."""
    model, p0, y = case.model, case.p0(setting), real_parts(case.y)
    meter = common.Meter(lambda point: real_parts(model.f(model.x, *point)))
    start = np.ones(model.size) if p0 is None else p0
    with warnings.catch_warnings(record=True) as caught, np.errstate(all="ignore"):
        warnings.simplefilter("always")
        try:
            point, covariance = curve_fit(lambda _, *p: meter(np.array(p)), model.x, y, start)
        except (RuntimeError, ValueError) as error:
            return {"error": _describe(error), "calls": meter.points}
        reach = stats.t.isf(0.025, len(y) - model.size) * np.sqrt(covariance.diagonal())
    return {
        "converged": bool(np.isfinite(reach).all()),
        "covered": covered(case, point, point - reach, point + reach),
        "calls": meter.points,
        "warnings": sorted({w.category.__name__ for w in caught}),
        "chi_square_excess": chi_square_excess(case, point),
    }


def record(name: str, dataset: int, setting: str, seed: int = 0, **options: Any) -> Record:
    """Run one case and score it. An exception from the fit is a result like any other."""
    case = make_case(name, dataset)
    result = {
        "model": name,
        "dataset": dataset,
        "setting": setting,
        "seed": seed,
        "part": "aside" if name in SET_ASIDE else "tuning",
        "parameters": case.model.size,
        "has_reference": load_reference(case.key) is not None,
    }
    if setting not in BOUNDED:
        result["curve_fit"] = curve_fit_scores(case, setting)
    try:
        fitted = run(name, dataset, setting, seed, **options)
    except Exception as error:
        return result | {"error": _describe(error)}
    return result | fitted.scores()


def _describe(error: Exception) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split())[:160]}"

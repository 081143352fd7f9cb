"""The engine's state as plain trees for a checkpoint, and back.

The names here belong to the format, and docs/format.md lists them. Each record's keys stand for
the fields of its type, in order, so a type or a field can be renamed without a change to files.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .._approximation.approximation import Approximation, Component
from .._approximation.maps import TriangularMap
from .._approximation.moments import around
from .._approximation.sample import WeightedSample
from .._approximation.set_mixture import SetMixture
from .._approximation.student import StudentMixture
from .._density.block_curvature import Quadratic
from .._density.curvature import Curvature
from .._density.flat_top import FlatTop
from .._density.mixed_curvature import MixedQuadratic
from .._density.set_target import SetState
from .._density.target import State
from .._engine.dense.exploration import Move
from .._engine.dense.importance import Evaluations, Points
from .._engine.dense.run import Stage
from .._engine.dense.sampling import Cycle, Sampling
from .._engine.dense.warmup import Warmup
from .._engine.set_findings import SetFindings
from .._engine.sweeping import SetSampling, SetStage, SetWarmup
from .._engine.tuning import Tally
from .._kernels.collapsed import Collapsed
from .._kernels.crank_nicolson import CrankNicolson
from .._kernels.curved import Curved
from .._kernels.hamiltonian import Hamiltonian
from .._kernels.independence import Independence
from .._kernels.kernel import Trials
from .._kernels.mixed_sweep import MixedSweep
from .._kernels.random_walk import RandomWalk
from .._kernels.sweep import Rivals, Sweep
from .._search.copies import Modes
from .._search.findings import Findings, Geometry
from .._search.goodness import Goodness
from .._search.optimiser import Optima, Scales
from .._search.ordering import Ordering
from .._search.symptoms import Symptoms

# The file's key for each field of an engine's stage.
KEYS: dict[type, list[str]] = {
    Stage: [f"engine.{name}" for name in ("search", "warm_up", "cycle", "sampling", "kept")],
    SetStage: [f"sets.{name}" for name in ("search", "warm_up", "sampling", "kept")],
}
RECORDS: dict[str, tuple[type, str]] = {
    "search": (
        Findings,
        "geometry scales start modes tails improper locations best goodness rounding periods "
        "symptoms extent ordering",
    ),
    "ordering": (Ordering, "images key"),
    "geometry": (Geometry, "centre bound_scale steps model_error wrong top"),
    "flat_top": (FlatTop, "edges scales centre open"),
    "scales": (Scales, "size width linear"),
    "modes": (Modes, "optima parents copies"),
    "optima": (Optima, "u log_p curvature gain"),
    "curvature": (Curvature, "root"),
    "goodness": (Goodness, "chi_square correlation constant poor plausible"),
    "symptoms": (
        Symptoms,
        "statistic value explained outliers growing counts freedom overdispersion",
    ),
    "warm_up": (
        Warmup,
        "approximation moves gaussians evaluations sample log_w chains size first_call remaining "
        "scouts",
    ),
    "evaluations": (Evaluations, "points approximations counts"),
    "points": (Points, "u log_p log_q repeats visits worth"),
    "sample": (WeightedSample, "u log_p weights worth"),
    "chains": (State, "u log_p squares"),
    "approximation": (Approximation, "components weights points"),
    "component": (Component, "centre axes inverse log_det maps base"),
    "student_mixture": (StudentMixture, "weights means roots inverses dof"),
    "triangular_map": (TriangularMap, "parents starts coefficients skew clip inner_side"),
    "cycle": (Cycle, "kernels shares thinning calls ess weighted"),
    "sampling": (Sampling, "chains trials goal ess first_call taken accepted"),
    "trials": (Trials, "u log_p log_q repeats drawn"),
    "move": (Move, "kernel ess calls"),
    "mixture_move": (Independence, "approximation"),
    "crank_nicolson": (CrankNicolson, "approximation size"),
    "random_walk": (RandomWalk, "metric size"),
    "hamiltonian": (Hamiltonian, "centre axes inverse step_size fitted"),
    "curved": (Curved, "t tolerance"),
    "set_search": (
        SetFindings,
        "centre bound_scale u stand_in steps sizes others rival improper best goodness symptoms "
        "sds copy rounding top rivals log_masses shared_searched periods wrong",
    ),
    "stand_in": (Quadratic, "centre own border corner pull prior scaling"),
    "set_warm_up": (SetWarmup, "kernel chains rounds first_call remaining"),
    "sweep": (
        Sweep,
        "stand_in mixture short sizes approximation shared_short shared_size repeats "
        "collapsed rivals",
    ),
    "mixed_sweep": (
        MixedSweep,
        "stand_in mixture short sizes approximation shared_short shared_size repeats",
    ),
    "mixed_stand_in": (
        MixedQuadratic,
        "centre values slopes own border corner pull prior scaling output probes",
    ),
    "rivals": (Rivals, "stand_ins regions parts expected"),
    "collapsed": (Collapsed, "linear knots steps"),
    "set_mixture": (SetMixture, "weights means roots inverses"),
    "set_chains": (SetState, "u terms"),
    "set_sampling": (SetSampling, "chains tally thinning goal ess first_call"),
    "tally": (Tally, "counts stays longest"),
}
# What an older file means by a key that it lacks.
_ADDED: dict[str, dict[str, Any]] = {
    "search": {"symptoms": None, "extent": None, "ordering": None},
    "set_search": {"sds": None, "copy": None, "rounding": 0.0, "top": None}
    | {"rivals": [], "log_masses": None, "shared_searched": True, "periods": None, "wrong": None},
    "geometry": {"top": None},
    "warm_up": {"scouts": None},
    "sweep": {"collapsed": None, "rivals": None},
}
_NAMES = {kind: name for name, (kind, _) in RECORDS.items()}


def flatten(item: Any) -> Any:
    if isinstance(item, np.generic):  # it divides by zero and inverts unlike Python's numbers
        return {"scalar": np.asarray(item)}
    if isinstance(item, str | int | float | np.ndarray | None):
        return item
    if type(item) is list:
        return [flatten(part) for part in item]
    if type(item) not in _NAMES:
        raise TypeError(
            f"a checkpoint cannot hold {type(item).__name__}: the format has no such record"
        )
    name, parts = _NAMES[type(item)], item if isinstance(item, tuple) else vars(item).values()
    return {"record": name, **dict(zip(RECORDS[name][1].split(), map(flatten, parts), strict=True))}


def rebuild(item: Any) -> Any:
    if isinstance(item, list):
        return [rebuild(part) for part in item]
    if not isinstance(item, dict):
        return item
    if "scalar" in item:
        return item["scalar"][()]
    if item["record"] == "differential_evolution":  # a move of releases 0.1 and 0.2
        centre, sd = item["points"].mean(axis=0), item["points"].std(axis=0)
        return RandomWalk(around(centre, np.diag(np.where(sd > 0, sd, 1))).components[0])
    kind, keys = RECORDS[item["record"]]
    item = _ADDED.get(item["record"], {}) | item
    return kind(*(rebuild(item[key]) for key in keys.split()))

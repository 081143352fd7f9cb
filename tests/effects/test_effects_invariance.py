"""Each step of the mixed sweep leaves exact draws exact, however poor its quadratic."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from linear_designs import Study

from exact import assert_invariant, largest_z, z_limit
from gnm._approximation.set_mixture import SetMixture
from gnm._density.mixed_curvature import MixedGaussian
from gnm._density.mixed_target import MixedTarget
from gnm._density.set_target import SetState
from gnm._engine.mixed.slopes import shifts_of
from gnm._kernels.mixed_sweep import MixedChains, MixedSweep
from gnm._settings import SETTINGS

pytest.importorskip("formulae")
SHOWN = ["top.sd[a]", "top.mean", "top.dose", "top[a=0]", "top[a=1]", "top[b=0]", "top[b=3]"]


@cache
def prepared(design):
    """A poor sweep, and exact draws."""
    study, rng = Study(design, bent=design == "crossed"), np.random.default_rng(0)
    with pytest.warns(UserWarning):
        estimator = study.fit(max_calls=1500)._evidence.estimator
    target, kernel, draws = estimator.target, estimator.kernel, study.draws(5000, rng)
    u = target.from_x(np.column_stack([draws[name] for name in target.prior.names]))
    u[:, target.n :] = rng.standard_normal((len(u), target.size - target.n))
    old = kernel.quadratic
    poor = old._replace(
        own=1.3 * old.own,
        corner=1.5 * old.corner,
        gradient=old.gradient + 0.2,
        probes=old.probes[:0],
    )
    columns = [target.prior.names.index(name) for name in [study.names[1], *SHOWN]]
    return target, replace(kernel, quadratic=poor, short=0 * kernel.short + 0.5), u, columns


def steps(name, design, monkeypatch):
    target, kernel, u, columns = prepared(design)
    monkeypatch.setitem(vars(SETTINGS), "surrogate_share", float(name == "surrogate"))
    if name == "bent":
        kernel = replace(
            kernel, quadratic=kernel.quadratic._replace(probes=1e-4 * shifts_of(target)[:1])
        )
    move = getattr(kernel, f"move_{name}", kernel.move_shared)
    with np.errstate(all="ignore"):
        rng, now = (
            np.random.default_rng(1),
            MixedChains.of(target, kernel.quadratic, SetState(u, target.terms(u))),
        )
        for _ in range(3):
            now = move(rng, target, now)[0]
    return u[:, columns], now.state(target).u[:, columns]


CASES = [("blocks", "nested"), ("clusters", "sites"), ("clusters", "crossed"), ("bent", "crossed")]


@pytest.mark.parametrize(
    ("name", "design"), [*CASES, ("shared", "sites"), ("surrogate", "crossed")]
)
def test_law_is_unchanged(name, design, monkeypatch):
    assert_invariant(*steps(name, design, monkeypatch))


def without_crossing(self, values, inverses, log_effects=MixedTarget.log_effects):
    blocks, crossing = log_effects(self, values, inverses)
    return blocks, 0 * crossing


def uncorrected(self, *given, steps=MixedSweep._surrogate_steps):
    z, log_ratio = steps(self, *given)
    return z, 0 * log_ratio


NO_JACOBIAN = MixedGaussian, "log_det", property(lambda self: 0 * self.weight)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "design", "broken"),
    [
        ("blocks", "nested", (SetMixture, "log_density", lambda self, z: np.zeros(z.shape[:2]))),
        ("clusters", "crossed", (MixedTarget, "log_effects", without_crossing)),
        ("shared", "sites", NO_JACOBIAN),
        ("bent", "crossed", NO_JACOBIAN),
        ("surrogate", "crossed", (MixedSweep, "_surrogate_steps", uncorrected)),
    ],
)
def test_a_broken_step_fails(name, design, broken, monkeypatch):
    prepared(design)
    monkeypatch.setattr(*broken)
    assert largest_z(*steps(name, design, monkeypatch)) > 1.5 * z_limit(1 + len(SHOWN))

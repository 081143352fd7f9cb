"""Started on exact draws of a hierarchy, each step of the sweep leaves the law unchanged."""

from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

import gnm
from exact import assert_invariant, largest_z, z_limit
from gnm._approximation.moments import around
from gnm._approximation.set_mixture import SetMixture, fit_sets
from gnm._density.block_curvature import Conditional
from gnm._density.set_target import SetState, SetTarget
from gnm._kernels.collapsed import Collapsed
from gnm._kernels.sweep import Rivals, move_populations

T, BY = np.array([0.3, 1.5, 0.8, 0.2, 1.0]), np.array([0, 0, 1, 2, 2])
Y = np.array([1.4, 0.3, 0.9, 0.6, 0.8])
LOW = 0.2


def decay(t, height, rate, floor):
    return height * np.exp(-rate * t) + floor


@pytest.fixture(autouse=True)
def _quiet():
    with np.errstate(all="ignore"):
        yield


@cache
def hierarchy():
    """A pooled rate cut by a bound, a local height that one set lacks, a shared floor and noise."""
    prior = {
        "height": stats.norm(1, 0.4),
        "floor": stats.norm(0, 0.3),
        "rate.mean": stats.norm(0.8, 0.4),
        "noise": stats.lognorm(0.3, scale=0.4),
    }
    options = {"bounds": {"rate": (LOW, None), "rate.sd": (0, 1)}, "fixed": {"height[1]": 1.2}}
    post = gnm.fit(
        *(decay, T, Y), by=BY, local="height", pooled="rate", prior=prior, **options,
        vectorized=True, ess=50, seed=1,
    )  # fmt: skip
    rng, k = np.random.default_rng(0), 600_000
    x = {name: law.rvs(k, random_state=rng) for name, law in prior.items()}
    x["rate.sd"] = sd = rng.random(k)
    mean, x["height[1]"] = x["rate.mean"], np.full(k, 1.2)
    x |= {f"height[{i}]": prior["height"].rvs(k, random_state=rng) for i in (0, 2)}
    for i in range(3):
        x[f"rate[{i}]"] = stats.truncnorm.rvs((LOW - mean) / sd, np.inf, mean, sd, random_state=rng)
    mu = [
        decay(t, x[f"height[{i}]"], x[f"rate[{i}]"], x["floor"]) for t, i in zip(T, BY, strict=True)
    ]
    log_p = stats.norm.logpdf(Y[:, None], mu, x["noise"]).sum(axis=0)
    kept = log_p.max() - log_p < rng.standard_exponential(k)
    target, kernel = post._evidence.estimator.target, post._evidence.estimator.kernel
    u = target.from_x(np.column_stack([x[name][kept] for name in target.prior.names]))
    u[:, target.n :] = rng.standard_normal((len(u), target.size - target.n))
    assert len(target.transform.soft) and target.size > target.n
    collapsed = Collapsed.of(
        target, np.median(u, axis=0), u.std(axis=0), np.full(target.size, 1e-4)
    )
    collapsed = replace(
        collapsed.fitted(u[:200, target.blocks.slots]), linear=np.array([False, True])
    )
    return target, replace(kernel, collapsed=collapsed), u


def step(name, kernel, target, u, repeats=3):
    rng, now = np.random.default_rng(1), SetState(u, target.terms(u))
    for _ in range(repeats):
        if name == "populations":
            now = move_populations(rng, target, now)
        elif name == "collapsed":
            now = kernel.collapsed.move(rng, target, now)[0]
        else:
            now = getattr(kernel, f"move_{name}")(rng, target, now)[0]
    return np.tanh(u / 3), np.tanh(now.u / 3)  # moments of the far tails would be too noisy


def poor(kernel, target):
    """With stand-ins and proposals that are wrong on purpose."""
    rng, (S, L), old = np.random.default_rng(2), target.blocks.slots.shape, kernel.quadratic
    quadratic = old._replace(own=2 * old.own, border=-old.border, scaling=2 * old.scaling)
    mixture = fit_sets(
        0.4 + rng.exponential(1, (400, S, L)) - 1,
        np.full(S, 400.0),
        np.ones((2, S, L)).cumsum(axis=0),
    )
    q = around(old.centre[target.h] + 0.1, 0.4 * np.eye(len(target.h)))
    kernel = replace(kernel, collapsed=replace(kernel.collapsed, linear=np.array([True, False])))
    # Two modes, one of them with another quadratic again.
    parts = [q, around(old.centre[target.h] - 0.3, 0.3 * np.eye(len(target.h)))]
    rivals = Rivals(
        [old._replace(own=old.own / 2, gradient=old.gradient + 1)], parts, parts, np.ones(2)
    )
    kernel, q = replace(kernel, rivals=rivals), rivals.mixed(np.ones(2))
    return replace(
        kernel, quadratic=quadratic, mixture=mixture, q=q, short=np.full(S, 0.5), shared_short=0.5
    )


@pytest.mark.parametrize("tuned", [True, False], ids=["tuned", "poor"])
@pytest.mark.parametrize("name", ["sets", "shared", "populations", "collapsed"])
def test_law_is_unchanged(name, tuned):
    target, kernel, u = hierarchy()
    assert_invariant(*step(name, kernel if tuned else poor(kernel, target), target, u))


def shifted(self, target, u, gaussian=Collapsed._gaussian):
    """A Gaussian whose draws do not follow its density."""
    found = gaussian(self, target, u)
    return SimpleNamespace(to_v=lambda z: found.to_v(z + 1), to_z=found.to_z, log_det=found.log_det)


@pytest.mark.parametrize(
    ("name", "owner", "attribute", "broken"),
    [
        ("sets", SetMixture, "log_density", lambda self, z: np.zeros(z.shape[:2])),
        ("shared", Conditional, "log_det", property(lambda self: np.zeros(self.mean.shape[:2]))),
        ("collapsed", Collapsed, "_gaussian", shifted),
        ("shared", SetTarget, "log_mass", lambda self, mean, sd: 0 * mean[:, None]),
        ("populations", SetTarget, "log_mass", lambda self, mean, sd: 0 * mean[:, None]),
    ],
)
def test_a_broken_step_fails(name, owner, attribute, broken, monkeypatch):
    target, kernel, u = hierarchy()
    monkeypatch.setattr(owner, attribute, broken)
    assert largest_z(*step(name, kernel, target, u)) > 1.5 * z_limit(u.shape[1])

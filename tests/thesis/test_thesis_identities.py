"""What holds to rounding: the recursion, detailed balance, and the two code paths' agreement."""

from functools import cache

import numpy as np
import pytest

import gnm
from exact import CASES, normal_limit
from gnm._thesis import backoff
from gnm._thesis.acceptance import Path, after_rejection, flows, reverse_path
from gnm._thesis.backoff import BackOff, cubic_minimum
from gnm._thesis.gauss_newton import GaussNewton


class Recursion:
    """The formulas of docs/algorithm.md as they stand, for points[0] and its trials points[1:].

    Points go by their index. Nothing here is shared with the package but three constants.
    """

    def __init__(self, case, step_size, points):
        self.step_size, self.x = step_size, points
        chi, f, J = case.model(points, None)
        H, offset = np.array(case.precision), points - case.mean
        self.phi = (f * f).sum(axis=1) + (offset @ H * offset).sum(axis=1)
        self.inside = chi & np.ones(len(points), bool)
        self.half_gradient = np.einsum("kmn,km->kn", J, f) + offset @ H
        self.P = J.transpose(0, 2, 1) @ J + H
        self.t, self.W = cache(self.t), cache(self.W)

    def K(self, t, o, z):
        mu = self.x[o] - np.linalg.solve(self.P[o], self.half_gradient[o])
        P, d = self.P[o] / (2 * t - t * t), self.x[z] - self.x[o] - t * (mu - self.x[o])
        return np.sqrt(np.linalg.det(P)) * np.exp(-0.5 * d @ P @ d)

    def s(self, o, z):
        if self.step_size or not self.inside[z]:
            return self.step_size or backoff.FALLBACK
        first, last = 2 * self.half_gradient[[o, z]] @ (self.x[z] - self.x[o])
        conditions = [[0, 0, 0, 1], [0, 0, 1, 0], [1, 1, 1, 1], [3, 2, 1, 0]]
        cubic = np.poly1d(np.linalg.solve(conditions, [self.phi[o], first, self.phi[z], last]))
        minima = [s.real for s in cubic.deriv().roots if not s.imag and cubic.deriv(2)(s.real) > 0]
        return np.clip(minima[0], backoff.FLOOR, backoff.CEILING) if minima else backoff.FALLBACK

    def t(self, o, j):
        return self.t(o, j - 1) * self.s(o, j) if j else 1.0

    def W(self, o, j):
        if not j:
            return self.inside[o] * np.exp(-0.5 * self.phi[o])
        return self.W(o, j - 1) * self.K(self.t(o, j - 1), o, j) * (1 - self.A(o, j, j - 1))

    def flow(self, o, z, j):
        return self.W(o, j) * self.K(self.t(o, j), o, z)

    def A(self, o, z, j):
        forward, back = self.flow(o, z, j), self.flow(z, o, j)
        return back / forward if back < forward else 1.0


def walk(points, rule):
    """The package's (forward, back) at each stage, from points[0] through the others."""
    k = len(points[0].log_p)
    origin, rejected, result = Path(points[0], points[0].log_p, np.ones(k)), [], []
    for point in points[1:]:
        rejected.append(reverse_path(Path(point, point.log_p, np.ones(k)), rejected, rule))
        result.append(flows(origin, rejected[-1]))
        origin = after_rejection(origin, rejected[-1], result[-1], rule)
    return np.array(result)


@pytest.mark.parametrize("step_size", [0.5, None], ids=["static", "dynamic"])
@pytest.mark.parametrize("name", CASES)
def test_detailed_balance_stage_by_stage(name, step_size):
    case, rng, rule, k = CASES[name], np.random.default_rng(0), BackOff(4, step_size), 3000
    move, target = GaussNewton(rule), case.target()
    with np.errstate(all="ignore"):
        points = [move.init(target, case.draw(rng, k))]
        for stage in range(5):
            z = points[0].draw(np.full(k, 0.4**stage), rng.standard_normal((k, case.n)))
            points.append(move.init(target, z))
        ours = walk(points, rule)
        for j in range(5):
            # The probability of going x -> z_j+1 is that of z_j+1 -> x, past the same trials.
            swapped = walk([points[j + 1], *points[1 : j + 1], points[0]], rule)[j]
            np.testing.assert_allclose(swapped.min(axis=0), ours[j].min(axis=0), rtol=1e-9)

            # Most paths end early, so pick some that reach this stage, in either direction.
            usable = ours[j] > -200
            both, one = np.flatnonzero(usable.all(axis=0)), np.flatnonzero(usable.sum(axis=0) == 1)
            assert len(both) >= 5
            for i in [*both[:8], *one[:4]]:
                direct = Recursion(case, step_size, np.array([p.state.u[i] for p in points]))
                expected = direct.flow(0, j + 1, j), direct.flow(j + 1, 0, j)
                np.testing.assert_allclose(np.exp(ours[j, :, i]), expected, rtol=1e-6, atol=1e-250)


def test_the_cubic_finds_the_minimum_or_falls_back():
    best = np.linspace(backoff.FLOOR, backoff.CEILING, 7)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(cubic_minimum(1 - 2 * best, -2 * best, 2 - 2 * best), best)
        square = best**2  # phi = s^3 - 3 best^2 s
        np.testing.assert_allclose(cubic_minimum(1 - 3 * square, -3 * square, 3 - 3 * square), best)
        rise, first, last = np.array(
            [(3, 2, 4), (-1, -2, 0), (2, 1, 4), (1, 1, 1), (np.inf, -1, 0), (np.nan, 0, 0)]
        ).T
        expected = [backoff.FLOOR, backoff.CEILING, *[backoff.FALLBACK] * 4]
        assert cubic_minimum(rise, first, last).tolist() == expected


@pytest.mark.parametrize("chains", [1, 40])
@pytest.mark.parametrize("with_prior", [False, True])
def test_a_linear_model_always_accepts_and_draws_independently(chains, with_prior):
    rng = np.random.default_rng(1)
    A, y = rng.standard_normal((7, 3)), rng.standard_normal(7)
    m, H = np.array([1.0, -2, 0]), with_prior * (np.eye(3) + 0.5)
    model = lambda x, args: (True, x @ A.T - y, A)  # noqa: E731
    jagger = gnm.sampler([30, -30, 5], model, chains=chains, vectorized=chains > 1, seed=2)
    jagger.prior(m, H)
    jagger.dynamic(2)
    jagger.sample(4000 // chains)
    assert jagger.step_count.tolist() == [0, 4000, 0, 0]

    P = A.T @ A + H
    white = (jagger.chain - np.linalg.solve(P, A.T @ y + H @ m)) @ np.linalg.cholesky(P)
    terms = np.hstack([white[1:], (white[1:] ** 2 - 1) / np.sqrt(2), white[1:] * white[:-1]])
    assert np.abs(terms.mean(axis=0)).max() * np.sqrt(len(terms)) < normal_limit(9)


@pytest.mark.parametrize("t", [1.0, 0.5, 0.01])
def test_every_dilation_is_reversible_for_a_linear_model(t):
    rng = np.random.default_rng(3)
    A, case = rng.standard_normal((4, 2)), CASES["fold"]
    target = type(case)(lambda x, args: (True, x @ A.T, A), case.mean, case.precision).target()
    move, dilation = GaussNewton(BackOff(0, 0.1)), np.full(50, t)
    x, z = (move.init(target, rng.standard_normal((50, 2))) for _ in range(2))
    np.testing.assert_allclose(*flows(Path(x, x.log_p, dilation), Path(z, z.log_p, dilation)))


def _nan_residual(x, args):
    return True, np.log(x) / 0.8, (1 / (0.8 * x))[:, :, None]


def _nan_jacobian(x, args):
    return True, 2 * x, np.where(x > -0.2, 2.0, np.nan)[:, :, None]


def _overflow(x, args):
    return True, np.exp(x**9) - 1, (9 * x**8 * np.exp(x**9))[:, :, None]


def _ill_conditioned(x, args):
    A = np.array([[1.0, 1.0], [1.0, 1.0 + 1e-5]])
    u = x @ A.T
    return True, u + u**3, (1 + 3 * u**2)[:, :, None] * A


def _singular_inside(x, args):
    return True, 2 * (x - np.clip(x, -0.4, 0.4)), 2.0 * (np.abs(x) > 0.4)[:, :, None]


PATHS = {
    **{
        name: (case.model, case.draw(np.random.default_rng(0), 1)[0], (case.mean, case.precision))
        for name, case in CASES.items()
    },
    "NaN residual": (_nan_residual, [1.0], None),
    "NaN Jacobian": (_nan_jacobian, [0.5], ([0], [[1]])),
    "overflow": (_overflow, [0.1], ([0], [[0.3]])),
    "ill-conditioned": (_ill_conditioned, [0.1, 0.1], None),
    "singular": (_singular_inside, [0.5], None),
    "singular prior": (CASES["banana"].model, [0.1, 0.1], ([0, 0], [[1, 0], [0, 0]])),
}


@pytest.mark.parametrize("rule", [("static", 3, 0.3), ("dynamic", 3)], ids=lambda rule: rule[0])
@pytest.mark.parametrize("name", PATHS)
def test_the_single_chain_path_equals_the_batched_one(name, rule):
    model, x_0, prior = PATHS[name]

    def one_point(x, args):
        chi, f, J = model(x[None], args)
        return np.all(chi), f[0], J[0]

    single = gnm.sampler(x_0, one_point, seed=4)
    batched = gnm.sampler(x_0, model, vectorized=True, seed=4)
    for jagger in (single, batched):
        if prior:
            jagger.prior(*prior)
        getattr(jagger, rule[0])(*rule[1:])
        jagger.sample(120)
    assert single.step_count.tolist() == batched.step_count.tolist()
    assert single.step_count[2:].any()
    assert single.call_count == batched.call_count
    not_finite = [jagger._chains.target.model.not_finite for jagger in (single, batched)]
    assert not_finite[0] == not_finite[1]
    assert bool(not_finite[0]) == (name in ("NaN residual", "NaN Jacobian", "overflow"))
    np.testing.assert_allclose(single.chain, batched.chain, atol=1e-6 * batched.chain.std())

"""Started on exact draws, the thesis move leaves their law unchanged. Broken moves do not."""

import numpy as np
import pytest

import gnm
from exact import CASES, Case, assert_invariant, largest_z, z_limit
from gnm._thesis import acceptance, gauss_newton
from gnm._thesis.backoff import BackOff
from gnm._thesis.gaussian import Gaussian

RULES = [("static", 0, 0.1)] + [
    rule for depth in range(1, 5) for rule in (("static", depth, 0.4), ("dynamic", depth))
]
SLOW = pytest.mark.slow


def advance(case, rule, chains, steps):
    before = case.draw(np.random.default_rng(1), chains)
    jagger = case.sampler(before, seed=2)
    getattr(jagger, rule[0])(*rule[1:])
    jagger.sample(steps)
    return before, jagger.draws[:, -1], jagger


@pytest.mark.parametrize("chains", [10_000, pytest.param(100_000, marks=SLOW)])
@pytest.mark.parametrize("rule", RULES, ids=lambda rule: f"{rule[0]}{rule[1]}")
@pytest.mark.parametrize("name", CASES)
def test_the_law_is_unchanged(name, rule, chains):
    before, after, jagger = advance(CASES[name], rule, chains, steps=3)
    assert_invariant(before, after)
    assert jagger.step_count.all(), "some stage was never exercised"


@pytest.mark.parametrize("name", ["well", "edge", "hole"])
def test_the_exact_draws_match_quadrature(name):
    case, grid = CASES[name], np.linspace(-6, 6, 240_001)[:, None]
    chi, f, _ = case.model(grid, None)
    density = chi * np.exp(-0.5 * (f[:, 0] ** 2 + grid[:, 0] ** 2))
    cdf = np.cumsum(density) / density.sum()
    levels = np.sort(np.interp(case.draw(np.random.default_rng(0), 10**5)[:, 0], grid[:, 0], cdf))
    # Kolmogorov's statistic passes 2.23 once in 10,000 times.
    assert np.abs(levels - np.linspace(0, 1, 10**5)).max() * 10**2.5 < 2.23


def largest_z_by_stage(case, rule, chains):
    """Very detailed balance holds for each stage alone, so the others need not dilute a bias.

    The log density is compared too, as one more parameter.
    """
    rng, move, target = np.random.default_rng(4), gauss_newton.GaussNewton(rule), case.target()
    with np.errstate(all="ignore"):
        start = move.init(target, case.draw(rng, chains))
        end, outcome = move.step(rng, target, start)
    before, after = (np.column_stack([point.state.u, point.log_p]) for point in (start, end))
    assert np.array_equal(outcome > 0, (before != after).any(axis=1))
    stages = [outcome == stage + 1 for stage in range(rule.max_steps + 1)]
    assert min(rows.sum() for rows in stages) >= 100
    return [largest_z(before[rows], after[rows]) for rows in stages]


@pytest.mark.parametrize("chains", [30_000, pytest.param(800_000, marks=SLOW)])
@pytest.mark.parametrize("step_size", [0.4, None], ids=["static", "dynamic"])
@pytest.mark.parametrize("name", CASES)
def test_each_stage_keeps_the_law(name, step_size, chains):
    case = CASES[name]
    assert max(largest_z_by_stage(case, BackOff(4, step_size), chains)) < z_limit(case.n + 1)


@pytest.mark.slow
def test_trap_reusing_the_forward_dilations_is_caught(monkeypatch):
    origins = []

    def recording(*arguments):
        origins.append(acceptance.after_rejection(*arguments))
        return origins[-1]

    def with_forward_dilation(start, rejected, rule):
        path = acceptance.reverse_path(start, rejected, rule)
        return path._replace(t=origins[-1].t) if rejected else path

    arguments = CASES["well"], BackOff(1, None), 800_000
    assert largest_z_by_stage(*arguments)[1] < z_limit(2)
    monkeypatch.setattr(gauss_newton, "after_rejection", recording)
    monkeypatch.setattr(gauss_newton, "reverse_path", with_forward_dilation)
    assert largest_z_by_stage(*arguments)[1] > z_limit(2)


@pytest.mark.parametrize("name", ["edge", "hole", "edge_and_hole"])
def test_trap_drawing_again_until_inside_is_caught(name, monkeypatch):
    case, draw, rng = CASES[name], Gaussian.draw, np.random.default_rng(3)

    def until_inside(self, t, noise):
        z = draw(self, t, noise)
        for _ in range(20):
            inside = case.model(z, None)[0]
            z = np.where(inside[:, None], z, draw(self, t, rng.standard_normal(z.shape)))
        return z

    monkeypatch.setattr(Gaussian, "draw", until_inside)
    assert largest_z(*advance(case, ("static", 1, 0.4), 10_000, 3)[:2]) > z_limit(case.n)


@pytest.mark.parametrize("where", ["f", "J"])
def test_nan_is_an_edge_like_any_other(where):
    def model(x, args):
        chi, f, J = CASES["edge"].model(x, args)
        (f if where == "f" else J)[~chi] = np.nan
        return True, f, J

    before = CASES["edge"].draw(np.random.default_rng(5), 20_000)
    jagger = Case(model, (0.0,), ((1.0,),)).sampler(before, seed=6)
    jagger.dynamic(2)
    jagger.sample(3)
    assert_invariant(before, jagger.draws[:, -1])


def plateau(x, args):
    """Flat on [-1, 1] in the first parameter, with no prior: J'J is singular on that strip."""
    f, J = x.copy(), np.tile(np.eye(2), (len(x), 1, 1))
    f[:, 0] -= np.clip(x[:, 0], -1, 1)
    J[:, 0, 0] = np.abs(x[:, 0]) > 1
    return True, f, J


@pytest.mark.slow
@pytest.mark.parametrize("angle", [0.0, 0.6], ids=["zero column", "dependent columns"])
def test_a_singular_region_is_not_cut_out(angle):
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])

    def model(x, args):
        chi, f, J = plateau(x @ turn.T, args)
        return chi, f, J @ turn

    # No chain starts on the strip, so all that it holds in the end has entered it.
    k, share = 2000, 2 / (2 + np.sqrt(2 * np.pi))
    jagger = gnm.sampler([1.5, 0] @ turn, model, chains=k, vectorized=True, seed=7)
    jagger.static(2, 0.1)
    jagger.sample(100)
    on_strip = np.abs(jagger.draws[:, -1] @ turn[0]) < 1
    assert abs(on_strip.mean() - share) < 4 * np.sqrt(share * (1 - share) / k)


@pytest.mark.slow
@pytest.mark.parametrize("condition", [1.0, 1e4, 1e8, 1e12])
@pytest.mark.parametrize("mixed", [False, True], ids=["units", "rotated"])
@pytest.mark.parametrize("rule", [("static", 2, 0.3), ("dynamic", 2)], ids=lambda rule: rule[0])
def test_affine_invariance(rule, mixed, condition):
    """In y, where x = A y, the law is kept and each stage accepts as often as it does in x."""
    case, rng, k = CASES["edge_and_hole"], np.random.default_rng(8), 6000
    left, right = (np.linalg.qr(rng.standard_normal((3, 3)))[0] for _ in range(2))
    A = left * condition ** np.array([-0.5, 0, 0.5]) @ (right if mixed else np.eye(3))
    root = np.linalg.cholesky(case.precision).T

    def model(y, args):
        # The prior joins the residuals: its precision in y would have condition number 1e24.
        x = y @ A.T
        chi, f, J = case.model(x, args)
        G = np.concatenate([J, np.broadcast_to(root, J.shape)], axis=1)
        return chi, np.concatenate([f, (x - case.mean) @ root.T], axis=1), G @ A

    y = np.linalg.solve(A, case.draw(rng, k).T).T
    y = y[model(y, None)[0]]  # rounding can carry a point over the edge
    mapped = gnm.sampler(y, model, chains=len(y), vectorized=True, seed=9)
    plain = case.sampler(y @ A.T, seed=10)
    for jagger in (mapped, plain):
        getattr(jagger, rule[0])(*rule[1:])
        jagger.sample(1)
    ours, theirs = mapped.step_count / len(y), plain.step_count / len(y)
    assert (np.abs(ours - theirs) < 4.2 * np.sqrt(2 * theirs * (1 - theirs) / k)).all()
    mapped.sample(2)
    assert_invariant(y @ A.T, mapped.draws[:, -1] @ A.T)

"""Global and hierarchical fits against closed forms, the dense engine and NumPyro."""

import warnings

import numpy as np
import pytest
from scipy import sparse, stats

import gnm
from benchmarks import set_peers
from benchmarks.set_problems import subjects, wave_residuals, waves
from exact import normal_limit
from gnm._arrays import diagnostics
from gnm.noise import Binomial, Correlated, NegativeBinomial
from monte_carlo import assert_matches, cells, of_distributions, on_grid, z_of_mean, z_scores

pytestmark = pytest.mark.filterwarnings("error::gnm.ConvergenceWarning", "ignore:The fit is hardly")


def chains(post, name):
    return post[name].reshape(post.draws.shape[:2])


def by_blocks(post):
    return "each set (" in str(post)


@pytest.mark.slow
@pytest.mark.parametrize("sd", [30.0, 1.0, 0.0])
def test_a_linear_hierarchy_matches_its_closed_form(sd):
    rng, sizes = np.random.default_rng(0), np.arange(1, 11)
    by = np.repeat(np.arange(10), sizes)
    y = rng.normal(rng.normal(5, sd, 10)[by], 1)
    means, top = np.bincount(by, y) / sizes, 3 * sd + 3
    bounds = {"level.mean": (5 - top, 5 + top), "level.sd": (0, top)}
    post = gnm.fit(
        lambda x, level: level + x, 0 * y, y, sigma=1, by=by, pooled=["level"], bounds=bounds,
        vectorized=True, seed=1,
    )  # fmt: skip

    def log_p(mean, sd):
        own = stats.norm.logpdf(means, mean[..., None], np.sqrt(sd[..., None] ** 2 + 1 / sizes))
        return own.sum(axis=-1)

    axes = [cells(*limits, 400) for limits in bounds.values()]
    known = on_grid(log_p, *axes)
    z = z_scores(np.stack([chains(post, name) for name in bounds], axis=-1), known).ravel()
    mean, spread = np.meshgrid(*axes, indexing="ij")
    weights, precision = np.exp(log_p(mean, spread)), spread**-2 + 1
    first = (mean / spread**2 + means[0]) / precision
    for power, moment in ((1, first), (2, first**2 + 1 / precision)):
        z = np.append(
            z, z_of_mean(chains(post, "level[0]") ** power, np.average(moment, weights=weights))
        )
    within = stats.norm.logpdf(y, means[by]).sum() + np.log(2 * np.pi / sizes).sum() / 2
    value, error = post.log_evidence()
    z = np.append(z, (value - known["log_integral"] - within + np.log(2 * top**2)) / error)
    assert np.abs(z).max() < normal_limit(3 * z.size), z.round(1)


def lines(sets=30):
    """A shared slope and an offset for each set, of unequal sizes, with the exact posterior."""
    rng = np.random.default_rng(0)
    by = rng.permutation(np.repeat(np.arange(sets), 1 + np.arange(sets) % 5))
    x = rng.uniform(1, 3, len(by))
    A = np.column_stack([x, by[:, None] == list(dict.fromkeys(by))])
    y = A @ rng.normal(size=sets + 1) + rng.normal(size=len(x))
    covariance = np.linalg.inv(A.T @ A + np.eye(sets + 1) / 4)
    known = of_distributions(*map(stats.norm, covariance @ A.T @ y, covariance.diagonal() ** 0.5))
    evidence = stats.multivariate_normal(cov=np.eye(len(y)) + 4 * A @ A.T).logpdf(y)
    return x, y, by, A, known, evidence


@pytest.mark.parametrize("sets", [4, 30])
@pytest.mark.slow
def test_a_global_fit_matches_its_closed_form(sets):
    x, y, by, _, known, evidence = lines(sets)
    post = gnm.fit(
        lambda x, slope, offset: slope * x + offset, x, y, sigma=1, by=by, local=["offset"],
        prior=dict.fromkeys(["slope", "offset"], stats.norm(0, 2)), vectorized=True, seed=1,
        jac=lambda x, slope, offset: np.stack([x + 0 * slope, 1 + 0 * x * offset], axis=-1),
    )  # fmt: skip
    assert_matches(post, known, 2)
    value, error = post.log_evidence()
    assert abs(value - evidence) < normal_limit(2) * error and by_blocks(post) == (sets == 30)


@pytest.mark.slow
@pytest.mark.parametrize("given", ["nothing", "pattern", "sparse jac"])
def test_residuals_find_their_blocks(given, monkeypatch):
    _, y, _, A, known, _ = lines()
    options = {
        "pattern": {"jac_sparsity": A != 0},
        "sparse jac": {"jac": lambda p: sparse.csr_matrix(A)},
    }
    monkeypatch.delattr(sparse._compressed._cs_matrix, "toarray")
    prior = np.zeros(31), np.eye(31) / 4
    post = gnm.fit_residuals(
        lambda p: A @ p - y, np.zeros(31), prior=prior, seed=1, **options.get(given, {})
    )
    assert_matches(post, known, 3)
    assert by_blocks(post)


@pytest.mark.parametrize("saved", [False, True])
@pytest.mark.slow
def test_a_wrong_pattern_costs_speed_and_not_the_answer(saved, tmp_path):
    _, y, _, A, *_ = lines()
    pattern, A = A != 0, A + np.outer(np.arange(len(y)) == 5, np.arange(31) == 20)
    covariance = np.linalg.inv(A.T @ A + np.eye(31) / 4)
    call = {"jac_sparsity": pattern, "prior": (np.zeros(31), np.eye(31) / 4), "seed": 1}
    call["checkpoint"] = tmp_path / "a" if saved else None
    with pytest.warns(UserWarning, match="pattern of sparsity proved wrong"):
        post = gnm.fit_residuals(lambda p: A @ p - y, np.zeros(31), **call)
    marginals = map(stats.norm, covariance @ A.T @ y, covariance.diagonal() ** 0.5)
    assert_matches(post, of_distributions(*marginals), 2)
    if saved:
        again = gnm.fit_residuals(lambda p: A @ p - y, np.zeros(31), **call)
        np.testing.assert_array_equal(again.draws, post.draws)


T = np.linspace(0, 4, 12)
X, BY = np.tile(T, 5), np.repeat(list("abcde"), len(T))


def decay(t, height, rate):
    return height * np.exp(-rate * t)


def noisy(name):
    rng = np.random.default_rng(0)
    mu, e = decay(T, rng.uniform(20, 50, (5, 1)), 0.6).ravel(), rng.normal(size=len(X))
    return {
        "infer": (mu + e, {}),
        "groups": (mu + e, {"groups": BY}),
        "jitter": (mu + e, {"sigma": 0.6, "noise": "jitter", "groups": X < 2}),
        "proportional": (mu * (1 + 0.1 * e), {"sigma": 0.3, "noise": "proportional"}),
        "lognormal": (mu * np.exp(0.1 * e), {"noise": "lognormal"}),
        "student": (mu + rng.standard_t(3, len(X)), {"noise": "student"}),
        "poisson": (rng.poisson(mu), {"noise": "poisson"}),
        "negative binomial": (rng.poisson(mu * np.exp(0.3 * e)), {"noise": NegativeBinomial()}),
        "binomial": (rng.binomial(60, mu / 60), {"noise": Binomial(60)}),
        "correlated": (mu + e, {"noise": Correlated(X)}),
        "function": (mu + e, {"noise": lambda y, mu, s: -0.5 * ((y - mu) / s) ** 2 - np.log(s)}),
        "limits": (np.maximum(mu + e, 4), {"censored": {"upper": mu + e < 4}, "sigma_x": 0.01}),
        "covariance": (mu + e, {"sigma": np.kron(np.eye(5), np.exp(-np.abs(T - T[:, None])))}),
        "complex": (mu + e + 1j * e[::-1], {}),
    }[name]


QUICK = ["groups", "poisson"]
OTHERS = [
    *["infer", "jitter", "proportional", "lognormal", "student", "negative binomial"],
    *["binomial", "correlated", "function", "limits", "covariance", "complex"],
]


@pytest.mark.parametrize("name", QUICK + [pytest.param(n, marks=pytest.mark.slow) for n in OTHERS])
@pytest.mark.slow
def test_blocks_agree_with_the_dense_engine_under_every_noise(name, monkeypatch):
    (y, options), unit = noisy(name), 60 if name == "binomial" else 1
    options |= {"by": BY, "local": "height", "vectorized": True, "seed": 1}
    options["bounds"] = {"height": (1, 59), "rate": (0, 3)} | (
        {"s": (0, 5)} if name == "function" else {}
    )

    def fit():
        return gnm.fit(lambda t, height, rate: decay(t, height, rate) / unit, X, y, **options)

    dense = fit()
    monkeypatch.setattr("gnm._problem.structure.SETTINGS", type("Few", (), {"most_dense": 0}))
    post = fit()
    assert by_blocks(post) and not by_blocks(dense)
    z = [z_between(chains(post, key), chains(dense, key)) for key in dense.to_pandas()]
    (a, first), (b, second) = post.log_evidence(), dense.log_evidence()
    z = np.append(z, (a - b) / np.hypot(first, second))
    assert np.abs(z).max() < normal_limit(14 * z.size), z.round(1)
    post.plot_fit()


def z_between(ours, theirs):
    """The shares of our draws below three of their quantiles."""
    sizes = [
        diagnostics.ess(diagnostics.split(theirs < np.quantile(theirs, p))) for p in (0.1, 0.5, 0.9)
    ]
    return [
        z_of_mean(ours < np.quantile(theirs, p), p, size)
        for p, size in zip((0.1, 0.5, 0.9), sizes, strict=True)
    ]


@pytest.mark.slow
@pytest.mark.parametrize(("make", "count", "most"), [(subjects, 12, 25_000), (waves, 10, 40_000)])
def test_nonlinear_fits_agree_with_numpyro(make, count, most):
    pytest.importorskip("numpyro")
    call = make(count)[0]
    post = gnm.fit(**call, vectorized=True, seed=1)
    start = {name: post[name].mean(axis=0) for name in {n.partition("[")[0] for n in post.names}}
    z = []
    for name, theirs in set_peers.nuts(call, start, 2000).draws.items():
        ours, theirs = (
            v.reshape(len(w), w.shape[1], -1)
            for v, w in ((post[name], post.draws), (theirs, theirs))
        )
        z += [z_between(ours[:, :, j], theirs[:, :, j]) for j in range(ours.shape[2])]
    assert np.abs(z).max() < normal_limit(2 * np.size(z)) and post.call_count <= most


@pytest.mark.slow
def test_a_hundred_curves_take_at_most_40_000_calls():
    for post in (
        gnm.fit(**waves(100)[0], vectorized=True, seed=1),
        gnm.fit_residuals(**wave_residuals(100), seed=1),
    ):
        assert post.call_count <= 40_000 and abs(post.mean[1] - 1.8) < normal_limit(2) * post.std[1]


@pytest.mark.slow
def test_each_set_is_searched_by_itself():
    rng, x = np.random.default_rng(0), np.linspace(0, 20, 60)
    centres = rng.uniform(2, 18, 14)

    def peak(x, height, centre, width):
        return height * np.exp(-0.5 * ((x - centre) / width) ** 2)

    y = rng.normal(peak(x, 5, centres[:, None], 0.5), 0.3).ravel()
    post = gnm.fit(
        peak, np.tile(x, 14), y, [1, 10, 1], by=np.repeat(np.arange(14), 60),
        local=["height", "centre"], vectorized=True, ess=200, seed=1,
    )  # fmt: skip
    z = (post["centre"].mean(axis=0) - centres) / post["centre"].std(axis=0)
    assert np.abs(z).max() < normal_limit(14) and post["centre"].std(axis=0).max() < 0.05


@pytest.mark.slow
def test_a_rough_shared_frequency_is_found():
    rng, x = np.random.default_rng(0), np.linspace(0, 20, 60)
    y = rng.normal(np.sin(3.1 * x + rng.uniform(-3, 3, (14, 1))), 0.3).ravel()
    post = gnm.fit(
        lambda t, a, w, phase: a * np.sin(w * t + phase), np.tile(x, 14), y, [1, 2, 0],
        by=np.repeat(np.arange(14), 60), local=["a", "phase"], periodic={"phase": 2 * np.pi},
        bounds={"a": (0, 5)}, vectorized=True, ess=200, seed=1,
    )  # fmt: skip
    assert abs(post["w"].mean() - 3.1) < normal_limit(1) * post["w"].std() < 0.02


@pytest.mark.slow
def test_both_modes_of_a_set_are_sampled():
    """Each x solves x^2 = 1, and a second residual prefers one sign a little."""
    post = gnm.fit_residuals(
        lambda x: np.hstack([8 * (x**2 - 1), 0.6 * (x - 1)]), np.ones(30), bounds=(-3, 3),
        vectorized=True, seed=1,
    )  # fmt: skip
    known = on_grid(lambda x: -32 * (x**2 - 1) ** 2 - 0.18 * (x - 1) ** 2, cells(-3, 3, 6000))
    assert_matches(post, {key: np.repeat(value, 30) for key, value in known.items()})
    assert by_blocks(post)


@pytest.mark.slow
def test_three_modes_of_a_set_are_sampled():
    with pytest.warns(UserWarning, match="mix several modes"):
        post = gnm.fit_residuals(
            lambda x: np.hstack([20 * x * (x**2 - 1), 1.2 * x - 0.3]), np.ones(30), bounds=(-2, 2),
            vectorized=True, ess=400, seed=1,
        )  # fmt: skip
    x = cells(-2, 2, 8000)
    weights = np.exp(-200 * (x * (x**2 - 1)) ** 2 - (1.2 * x - 0.3) ** 2 / 2)
    for mode in -1, 0, 1:
        exact = np.average(np.round(x) == mode, weights=weights)
        assert abs(z_of_mean((np.round(post.draws) == mode).mean(axis=2), exact)) < 4


@pytest.mark.slow
def test_a_set_that_cannot_fix_its_own_parameters_is_named():
    keep = (BY != "c") | (X == 0)
    x, y, by = (np.tile(v[keep], 3) for v in (X, noisy("infer")[0], BY))
    labels = np.char.add(by, np.repeat(["1", "2", "3"], keep.sum()))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        options = {"by": labels, "local": ["height", "rate"], "seed": 1}
        post = gnm.fit(decay, x, y, [20, 1], 1, prior="flat", **options)
        plain = gnm.fit(decay, x, y, [20, 1], 1, **options)
    assert not post.converged and "improper" in str(post) and "rate[c1]" in str(post)
    assert plain.converged and list(plain.open_ends) == ["rate[c1]", "rate[c2]", "rate[c3]"]

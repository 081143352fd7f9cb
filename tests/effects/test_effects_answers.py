"""Mixed models against closed forms, NumPyro and ranks."""

import numpy as np
import pandas as pd
import pytest
from linear_designs import Study, decay
from scipy import stats

import gnm
from exact import normal_limit
from monte_carlo import cells, of_distributions, of_draws, on_grid, z_scores

pytest.importorskip("formulae")
slow = pytest.mark.slow


def assert_agrees(post, names, reference, runs=12):
    assert post.converged, str(post)
    draws = np.stack([post[name].reshape(post.draws.shape[:2]) for name in names], axis=2)
    z = z_scores(draws, reference)
    assert np.abs(z).max() < normal_limit(runs * z.size), z.round(1)


@pytest.mark.parametrize(
    ("design", "options"),
    [
        ("nested", {}),
        pytest.param("sites", {}, marks=slow),
        pytest.param("crossed", {}, marks=slow),
        pytest.param("crossed", {"bent": True}, marks=slow),
        pytest.param("crossed", {"sigma": 1e-3}, marks=slow),
        pytest.param("nested", {"sigma": 1e-3}, marks=slow),
        pytest.param("crossed", {"sds": (1e-3, 1e-3), "sigma": 1.5}, marks=slow),
        pytest.param("sites", {"sds": (1.0, 1e-3), "sigma": 1.5}, marks=slow),
    ],
    ids=str,
)
def test_closed_form(design, options):
    study = Study(design, **options)
    post, known = study.fit(ess=1000), study.reference()
    assert_agrees(post, study.names, known)
    exact, names = study.draws(4000, np.random.default_rng(0)), study.linear[:4] + study.linear[-1:]
    assert_agrees(post, names, of_draws(np.column_stack([exact[name] for name in names])))
    value, error = post.log_evidence(6000)
    assert abs(value - known["log_integral"]) < normal_limit(8) * error < 0.5


def line(x, a, b):
    return a + b * x


@slow
@pytest.mark.parametrize("spelling", ["effects", "pooled", "slope"])
def test_correlation_against_quadrature(spelling):
    rng, x = np.random.default_rng(0), np.array([-1.0, 0, 1, 2])
    own = rng.multivariate_normal([0, 0], [[1, 0.35], [0.35, 0.25]], 12)
    y = line(x, *own.T[:, :, None]) + 0.4 * rng.standard_normal((12, 4))
    frame = pd.DataFrame({"x": np.tile(x, 12), "g": np.repeat(range(12), 4)})

    def log_p(sd, r):
        G, one = np.column_stack([np.ones(4), x]), np.ones_like(sd)
        S = np.stack([one, r * sd, r * sd, sd * sd], axis=-1).reshape(*sd.shape, 2, 2)
        K = G @ S @ G.T + 0.16 * np.eye(4)
        squares = np.einsum("...ij,ij->...", np.linalg.inv(K), y.T @ y)
        return -(squares + 12 * np.linalg.slogdet(2 * np.pi * K)[1]) / 2 + np.log(1 / 2 / 3)

    f, options = line, {"effects": {"a": "0 + (1 | g)", "b": "0 + (1 | g)"}, "data": frame}
    names, fixed = ["b.sd[g]", "a,b.corr[g]"], {"a.sd[g]": 1}
    if spelling == "pooled":
        options, names = {"by": frame.g, "pooled": ["a", "b"]}, ["b.sd", "a,b.corr"]
        fixed = {"a.sd": 1, "a.mean": 0, "b.mean": 0}
    elif spelling == "slope":
        f, names = (lambda x, a: a + 0 * x), ["a.x.sd[g]", "a,a.x.corr[g]"]
        options["effects"] = {"a": "0 + (1 + x | g)"}
    options |= {"fixed": fixed, "bounds": {names[0]: (0, 3)}, "vectorized": True}
    post = gnm.fit(f, frame.x, y.ravel(), sigma=0.4, correlated=True, ess=1000, seed=1, **options)
    assert_agrees(post, names, known := on_grid(log_p, cells(0, 3, 200), cells(-1, 1, 200)))
    value, error = post.log_evidence(6000)
    assert abs(value - known["log_integral"]) < normal_limit(8) * error < 0.5


@slow
def test_with_no_information_the_correlations_are_uniform_over_matrices():
    frame, names = {"g": np.arange(4)}, "abcd"
    pairs = [f"{a},{b}.corr[g]" for i, b in enumerate(names) for a in names[:i]]
    post = gnm.fit(
        lambda x, a, b, c, d: a + b + c + d + x,
        *(np.zeros(4), np.zeros(4), None, 1e3),
        effects=dict.fromkeys(names, "0 + (1 | g)"),
        fixed={f"{k}.sd[g]": 1 for k in names},
        **{"data": frame, "correlated": True, "vectorized": True, "seed": 1},
    )
    assert_agrees(post, pairs, of_distributions(*[stats.beta(2, 2, -1, 2)] * 6))


@pytest.mark.parametrize("formula", ["dose", pytest.param("dose + (1 | g)", marks=slow)])
def test_bounds_hold_for_every_curve_and_the_evidence_allows_for_them(formula):
    frame, seen = pd.DataFrame({"dose": [-1.0, 0, 1], "g": [0, 1, 2]}), []
    y, prior = np.array([0.1, 0.8, 2.0]), {"a.mean": stats.norm(1, 1), "a.dose": stats.norm(0, 1)}
    sd, rng = 0.3 * ("|" in formula), np.random.default_rng(0)

    def level(x, a):
        seen.append(a.min())
        return a + 0 * x

    options = {
        "prior": prior,
        "bounds": {"a": (0, np.inf)},
        "fixed": {"a.sd[g]": sd} if sd else None,
    }
    post = gnm.fit(
        level,
        np.zeros(3),
        y,
        sigma=0.5,
        effects={"a": formula},
        data=frame,
        vectorized=True,
        seed=1,
        **options,
    )
    x = rng.standard_normal((400_000, 2)) + np.array([1, 0])
    a = x[:, :1] + x[:, 1:] * frame.dose.values + sd * rng.standard_normal((len(x), 3))
    x, likelihood = (
        x[(a > 0).all(axis=1)],
        stats.norm.pdf(y, a[(a > 0).all(axis=1)], 0.5).prod(axis=1),
    )
    assert_agrees(
        post, list(prior), of_draws(x[rng.random(len(x)) * likelihood.max() < likelihood])
    )
    value, error = post.log_evidence(8000)
    assert min(seen) >= 0 and abs(value - np.log(likelihood.mean())) < normal_limit(8) * error


@slow
def test_nonlinear_model_against_numpyro():
    pytest.importorskip("numpyro")
    from benchmarks import effects
    from benchmarks.effect_problems import growth

    post = gnm.fit(**(study := growth(plots=24)).options(), vectorized=True, ess=600, seed=1)
    assert post.converged and effects.disagreement(
        post, effects.nuts(study, post, False, 400)
    ) < normal_limit(60)


@slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_ranks_of_truths_from_the_prior_are_uniform():
    """With Student-t noise, upper limits, and an effect on the rate."""
    frame = pd.MultiIndex.from_product([range(6), [0.2, 1, 2, 3]], names=["g", "x"]).to_frame()
    prior = {
        "top.mean": stats.norm(5, 1),
        "rate.mean": stats.norm(0.6, 0.1),
        "top.sd[g]": stats.halfnorm(0, 1),
    }
    prior |= {
        "rate.sd[g]": stats.halfnorm(0, 0.15),
        "top,rate.corr[g]": stats.uniform(-1, 2),
        "noise": stats.lognorm(0.4, scale=0.2),
    }
    options = {"prior": prior, "data": frame, "effects": dict.fromkeys(["top", "rate"], "(1 | g)")}
    options |= {"correlated": True, "noise": gnm.noise.Student(4), "vectorized": True, "starts": 0}
    ranks = []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        truth = {name: law.rvs(random_state=rng) for name, law in prior.items()}
        top, rate, a, b, r, noise = truth.values()
        own = rng.multivariate_normal([0, 0], [[a * a, r * a * b], [r * a * b, b * b]], 6)
        y = decay(
            frame.x.values, *(own + np.array([top, rate]))[frame.g].T
        ) + noise * rng.standard_t(4, 24)
        post = gnm.fit(
            decay,
            frame.x,
            np.maximum(y, 0.7),
            censored={"upper": y < 0.7},
            ess=100,
            max_calls=4000,
            seed=seed,
            **options,
        )
        ranks.append(
            [
                np.mean(post[name] < value)
                for name, value in (truth | {"rate[g=0]": own[0, 1]}).items()
            ]
        )
    assert min(stats.kstest(own, "uniform").pvalue for own in np.transpose(ranks)) > 0.001 / 7


@slow
def test_each_level_finds_its_own_peak():
    def peak(x, height, centre):
        return height * np.exp(-((x - centre) ** 2) / 0.08)

    rng = np.random.default_rng(0)
    frame = pd.MultiIndex.from_product(
        [range(10), np.linspace(0, 10, 60)], names=["g", "x"]
    ).to_frame()
    centres = rng.normal(5, 1.5, 10)
    y = peak(frame.x.values, 3, centres[frame.g]) + 0.2 * rng.standard_normal(600)
    post = gnm.fit(
        peak,
        frame.x,
        y,
        [2, 5],
        effects={"centre": "(1 | g)"},
        data=frame,
        vectorized=True,
        ess=300,
        seed=1,
    )
    found = post["centre.mean"][:, None] + post["centre[g]"]
    assert (
        post.converged
        and (np.abs(found.mean(axis=0) - centres) < 5 * found.std(axis=0)).all()
        and found.std(axis=0).max() < 0.05
    )

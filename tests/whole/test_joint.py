"""Joint fits against quadrature and coverage, and what their results offer."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import special, stats

import gnm
from exact import normal_limit
from monte_carlo import cells, on_grid, z_scores

X = {"light": np.linspace(0, 4, 20), "speed": np.linspace(0, 3, 12)}
F = {
    "light": lambda t, a, k: a * np.exp(-k * t),
    "speed": lambda t, k, b=2.0: b * np.sin(2 * k * t),
}
BOUNDS = {"a": (0, 100), "k": (0.2, 1.5)}


def simulate(seed=0, a=40, k=0.7, jitter=0.3):
    rng = np.random.default_rng(seed)
    return {
        "light": rng.poisson(F["light"](X["light"], a, k)),
        "speed": rng.normal(F["speed"](X["speed"], k), np.hypot(0.2, jitter)),
    }


Y = simulate()
MIXED = {"noise": {"light": "poisson", "speed": "jitter"}, "sigma": {"speed": 0.2}}


def fit(y=Y, f=F, x=X, **options):
    return gnm.fit(
        f, x, y, **{"p0": {"a": 30, "k": 1}, "seed": 1, "ess": 1000, "vectorized": True} | options
    )


def means(a, k):
    return F["light"](X["light"], a[..., None], k[..., None]), F["speed"](X["speed"], k[..., None])


def counts_and_jitter(a, k, jitter):
    light, speed = means(a, k)
    own = stats.norm.logpdf(Y["speed"], speed, np.hypot(0.2, jitter[..., None])).sum(-1)
    return stats.poisson.logpmf(Y["light"], light).sum(-1) + own - np.log(2)


def known(a, k):
    return sum(
        stats.norm.logpdf(Y[part], mu, sd).sum(-1)
        for part, mu, sd in zip(Y, means(a, k), (4, 0.4), strict=True)
    )


def inferred(part, mu):
    """With the scale integrated out under 1 / scale."""
    m = len(Y[part])
    return (
        special.gammaln(m / 2) - np.log(2) - m / 2 * np.log(np.pi * np.square(Y[part] - mu).sum(-1))
    )


CASES = {
    "counts and jitter": (
        counts_and_jitter,
        MIXED | {"prior": {"jitter[speed]": stats.uniform(0, 2)}},
    ),
    "known": (known, {"sigma": {"light": 4, "speed": 0.4}}),
    "inferred": (lambda a, k: sum(map(inferred, Y, means(a, k))), {}),
    "one of each": (
        lambda a, k: (
            inferred("light", means(a, k)[0])
            + stats.norm.logpdf(Y["speed"], means(a, k)[1], 0.4).sum(-1)
        ),
        {"sigma": {"speed": 0.4}},
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_against_quadrature(case):
    log_p, options = CASES[case]
    post, names = fit(bounds=BOUNDS, **options), ["a", "k", *options.get("prior", ())]
    exact = on_grid(
        log_p, *[cells(22, 60, 60), cells(0.55, 0.85, 60), cells(0, 2, 100)][: len(names)]
    )
    draws = np.stack([post[name].reshape(post.draws.shape[:2]) for name in names], axis=2)
    assert post.converged and np.abs(z_scores(draws, exact)).max() < normal_limit(40)
    value, error = post.log_evidence(4000)
    assert abs(value - exact["log_integral"] + np.log(130)) < normal_limit(4) * error


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_ranks_of_truths_from_the_prior_are_uniform():
    prior = {
        "a": stats.uniform(10, 50),
        "k": stats.uniform(0.3, 1),
        "jitter[speed]": stats.halfnorm(0, 0.4),
    }
    ranks = []
    for seed in range(60):
        truth = {
            name: law.rvs(random_state=3 * seed + i) for i, (name, law) in enumerate(prior.items())
        }
        post = fit(simulate(seed, *truth.values()), prior=prior, ess=100, seed=seed, **MIXED)
        ranks.append([np.mean(post[name] < value) for name, value in truth.items()])
    assert min(stats.kstest(own, "uniform").pvalue for own in np.transpose(ranks)) > 0.001 / 3


@pytest.fixture(scope="module")
def post():
    return fit(**MIXED, ess=300)


def test_predictions_plots_and_exports(post):
    assert (
        post.names == ["a", "k"] and "jitter[speed]" in post and "in light, deviance" in str(post)
    )
    light = post.predict([0.0], part="light")
    assert (
        abs(light.median[0] / np.median(post["a"]) - 1) < 0.01
        and not (light.observation_band % 1).any()
    )
    assert pickle.loads(pickle.dumps(post)).predict(part="speed").median.shape == (12,)
    assert 0.2 < np.median(post.invert(1.0, (0, 1), part="speed")) < 0.6
    with pytest.raises(ValueError, match="part must be one of 'light' and 'speed'"):
        post.predict()
    assert [axes.get_title() for axes in post.plot_fit().axes] == list(F)
    assert len(post.plot_fit(part="speed").axes) == 2
    plt.close("all")
    pytest.importorskip("arviz")
    terms = post.to_arviz(log_likelihood=True).log_likelihood["y"].values.sum(axis=2).ravel()
    np.testing.assert_allclose(
        terms - np.log(2), counts_and_jitter(post["a"], post["k"], post["jitter[speed]"])
    )


def test_each_part_is_judged_by_itself():
    with pytest.warns(UserWarning, match="In the part 'speed': Chi-square per degree of freedom"):
        fit(sigma={"light": 4, "speed": 0.1}, ess=100)


def test_an_argument_with_a_default_is_shared_if_another_part_fits_it():
    f = {"light": lambda t, b, k: 20 * b * np.exp(-k * t), "speed": F["speed"]}
    post = fit(f=f, p0={"k": 1}, ess=100, **MIXED)
    assert (
        np.corrcoef(post["b"], post["k"])[0, 1] < 0.9
        and "b" in post._term.function.parts["speed"].problem.own.names
    )


@pytest.mark.slow
def test_checkpoint_workers_groups_and_jacobians(tmp_path):
    jac = {
        "light": lambda t, a, k: np.column_stack([np.exp(-k * t), -a * t * np.exp(-k * t)]),
        "speed": lambda t, k: 4 * t[:, None] * np.cos(2 * k * t[:, None]),
    }
    options = MIXED | {"groups": {"speed": np.arange(12) % 2}, "fixed": {"jitter[speed:1]": 0.3}}
    options |= {"jac": jac, "vectorized": False, "ess": 200, "p0": [30, 1]}
    post = fit(checkpoint=tmp_path / "run.gnm", **options)
    assert post.converged and "wrong" not in str(post) and "jitter[speed:0]" in post
    for same in fit(workers=2, **options), gnm.load(tmp_path / "run.gnm"):
        np.testing.assert_array_equal(same.draws, post.draws)
    with pytest.raises(ValueError, match="checkpoint of another fit"):
        fit(simulate(1), checkpoint=tmp_path / "run.gnm", **options)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"y": {"light": Y["light"]}}, "keys of ydata must be the parts"),
        ({"x": X["light"]}, "xdata must be a dict by part"),
        ({"sigma": {"sped": 1}}, "keys of sigma must be among the parts"),
        ({"censored": {"upper": Y["light"] < 3}}, "keys of censored"),
        ({"fixed": {"jitter[light]": 1}}, r"fixed names 'jitter\[light\]'"),
        ({"p0": [1]}, "p0 has length 1"),
        ({"f": F | {"speed": lambda t, *p: t}}, "names its parameters"),
        ({"f": F["light"]}, "f must be one with the same keys"),
        ({"by": Y["light"]}, "does not take by"),
        ({"emulate": True}, "does not take emulate"),
    ],
)
def test_mistakes_are_named(options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        fit(**options)

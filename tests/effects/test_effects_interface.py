"""Formulas, their mistakes, and what a result with effects offers."""

import pickle
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from linear_designs import decay
from scipy import stats

import gnm
from exact import normal_limit

pytest.importorskip("formulae")
FRAME = pd.MultiIndex.from_product([range(9), [0.0, 0.5, 1, 2, 3]], names=["plot", "x"]).to_frame(
    index=False
)
FRAME["year"], FRAME["dose"] = (
    np.array(["late", "early", "mid"])[FRAME["plot"] % 3],
    FRAME["plot"] // 3 * 0.5,
)
_rng = np.random.default_rng(0)
Y = decay(
    FRAME.x,
    5 + FRAME.dose + _rng.normal(0, 0.5, 9)[FRAME["plot"]],
    0.6 + _rng.normal(0, 0.1, 9)[FRAME["plot"]],
)
Y += 0.05 * _rng.standard_normal(45)
EFFECTS = {"top": "year + dose + (1 | plot)", "rate": "(1 | plot)"}


def fit(effects=EFFECTS, data=FRAME, y=Y, **options):
    given = {"effects": effects, "data": data, "ess": 200, "seed": 1, "vectorized": True}
    return gnm.fit(options.pop("f", decay), FRAME.x, y, **{"p0": [4, 0.5]} | given | options)


@pytest.fixture(scope="module")
def post():
    return fit(correlated=True, bounds={"rate": (0.3, 5)})


def test_names_and_summary(post):
    first, second = str(post).split("\n\n")[1:3]
    assert [line.split()[0] for line in first.splitlines()[1:]] == [
        *("top.mean", "top.year[late]", "top.year[mid]", "top.dose", "rate.mean"),
        *("top.sd[plot]", "rate.sd[plot]", "top,rate.corr[plot]", "noise"),
    ]
    assert post.converged and "top[plot] " in second and post.levels == {"plot": list("012345678")}
    np.testing.assert_array_equal(post["top[plot]"][:, 3], post["top[plot=3]"])
    ratio = post.derive(lambda top_sd_plot, top_plot: top_plot[3] / top_sd_plot)
    np.testing.assert_allclose(ratio, post["top[plot=3]"] / post["top.sd[plot]"])


def test_predictions_at_known_and_new_levels(post):
    at_data = post.predict()
    np.testing.assert_allclose(post.predict(FRAME.x, data=FRAME).median, at_data.median)
    known = post.predict(FRAME.x[:5], data={"plot": 4.0, "year": "early", "dose": 0.5})
    np.testing.assert_allclose(known.observation_band, at_data.observation_band[:, 20:25])
    new = post.predict([0, 0, 0], data={"plot": ["x", "x", "y"], "year": "mid", "dose": 2})
    mean = post["top.mean"] + post["top.year[mid]"] + 2 * post["top.dose"]
    shares = stats.norm.cdf(new.curve_band[:, :1], mean, post["top.sd[plot]"]).mean(axis=1)
    assert np.abs(shares - [0.025, 0.975]).max() < normal_limit(2) * np.sqrt(
        0.025 / min(len(mean), 2000)
    )
    assert new.median[0] == new.median[1] != new.median[2]
    # A new level keeps within the bounds, and is what a factor that is left out means.
    late = post.predict([0, 20], 0.999, data={"year": "mid", "dose": 2})
    assert late.curve_band[1, 1] < 2 * late.curve_band[1, 0] * np.exp(-0.3 * 20)
    for data, words in (
        ({"year": "mid"}, "need 'dose'"),
        ({"year": "mid", "dose": 1, "Plot": 3}, "did you mean 'Plot'"),
        ({"year": "never", "dose": 1}, "never"),
        (None, "as data"),
    ):
        with pytest.raises(ValueError, match=words):
            post.predict([1], data=data)


def test_files_pickles_and_arviz(post, tmp_path):
    post.save(tmp_path / "fit.gnm")
    assert str(gnm.load(tmp_path / "fit.gnm")) == str(post)
    rows = {"data": {"year": "mid", "dose": 1}}
    assert (
        pickle.loads(pickle.dumps(post)).predict([1], **rows).median
        == post.predict([1], **rows).median
    )
    pytest.importorskip("arviz")
    assert post.to_arviz().posterior["top[plot]"].dims == ("chain", "draw", "plot")


def test_plots(post):
    assert [axes.get_xlabel() for axes in post.plot_effects().axes] == [
        f"{k}[plot], with 95% interval" for k in ("top", "rate")
    ]
    assert len(post.plot_fit().axes) == 9
    plt.close("all")


def test_covariates_alone_are_the_model_written_by_hand():
    def one_curve(x, top, rate):
        assert np.ndim(top) == np.ndim(rate) == 0
        return decay(x, top, rate)

    def jac(x, top, rate):
        return np.column_stack([decay(x, 1, rate), -x * decay(x, top, rate)])

    table = {name: FRAME[name].tolist() for name in FRAME}
    post = fit({"top": "dose"}, table, f=one_curve, jac=jac, vectorized=False)
    hand = gnm.fit(
        lambda x, rate, a, b: decay(x, a + b * FRAME.dose.values, rate), FRAME.x, Y, seed=1, ess=200
    )
    assert post.names == ["rate", "top.mean", "top.dose"] and "wrong" not in str(post)
    np.testing.assert_allclose(post.mode, hand.mode, rtol=1e-3)


@pytest.mark.slow
def test_pooled_is_the_short_form():
    long = fit(dict.fromkeys(EFFECTS, "(1 | plot)"), ess=1000)
    short = fit(None, None, by=FRAME["plot"], pooled=list(EFFECTS), ess=1000)
    pairs = [
        (long["top.sd[plot]"], short["top.sd"]),
        (long["rate.mean"] + long["rate[plot=2]"], short["rate[2]"]),
    ]
    for a, b in pairs:
        assert abs(a.mean() - b.mean()) < normal_limit(2) * a.std() * np.sqrt(2 / 1000)
    both = fit(None, None, by=FRAME["plot"], pooled=list(EFFECTS), correlated=True)
    assert both["top"].shape[1] == 9 and "top,rate.corr" in both
    assert np.ptp(both.predict([0], by="new").curve_band) > 5 * np.ptp(
        both.predict([0], by=2).curve_band
    )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (
            {"effects": {"top": "doze"}},
            "'doze', which is not a column of data: did you mean 'dose'",
        ),
        ({"effects": {"top": "(1 | plots)"}}, "did you mean 'plot'"),
        ({"effects": {"tip": "dose"}}, "effects names 'tip'"),
        ({"effects": {"top": "dose +"}}, "is not a formula"),
        ({"effects": {"top": "y ~ dose"}}, "only what stands after"),
        ({"effects": {"top": "log(dose)"}}, r"log\(dose\) is -inf"),
        (
            {"data": FRAME.assign(dose=FRAME.dose.where(FRAME.index != 7))},
            "'dose' .* missing value in row 7",
        ),
        (
            {"data": FRAME.assign(plot=FRAME["plot"].astype(str).replace("2", " "))},
            "'plot' .* missing value in row 10",
        ),
        (
            {"data": FRAME.assign(dose=FRAME.dose.astype(object).where(FRAME.index != 3, "n/a"))},
            "entry 3 is the text 'n/a'",
        ),
        ({"data": FRAME[:-1]}, "a row for each of 45 observations"),
        ({"data": None}, "effects needs data"),
        ({"effects": None}, "effects names, but that is not given"),
        ({"effects": {"top": "dose + I(2 * dose)"}}, "redundant: top.I.* is a combination"),
        ({"effects": {"top": "C(plot) + (1 | plot)"}}, r"redundant: top.sd\[plot\] has nothing"),
        ({"effects": {"top": "(1 | plot) + (1 | year:plot)"}}, "has the same levels as plot"),
        (
            {"data": FRAME.assign(g=FRAME["plot"] % 2), "effects": {"top": "(1 | g)"}},
            "2 levels are too few",
        ),
        ({"effects": {"top": "(1 | plot)"}, "correlated": True}, "two random effects"),
        ({"effects": None, "data": None, "correlated": True}, "needs effects, or pooled"),
        ({"by": FRAME["plot"], "pooled": ["rate"]}, "write them as formulas"),
        ({"fixed": {"top": 5}}, "fix 'top.mean'"),
        ({"prior": {"top": stats.norm(5, 1)}}, "prior on 'top.mean'"),
        (
            {"prior": {"top.sd": stats.halfnorm()}},
            r"takes no option. Those that do are .*top.sd\[plot\]",
        ),
        (
            {"data": FRAME.assign(t=2020 + FRAME.x), "effects": {"top": "t + (t | plot)"}},
            "far from zero",
        ),
        ({"starts": 3}, "starts must be None or 0"),
        ({"emulate": True}, "does not take effects"),
        (
            {"effects": {"top": "x + (1 | plot)"}, "noise": gnm.noise.Correlated(FRAME.x)},
            "same parameters throughout a series",
        ),
    ],
)
def test_mistakes_are_named(options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        fit(**options)


def test_too_many_crossed_levels_are_refused_at_once():
    index, calls = np.arange(1200), []
    with pytest.raises(ValueError, match="past the limit of 300"):
        gnm.fit(
            lambda x, a: calls.append(1) or a + x,
            *(np.zeros(1200), np.cos(index)),
            effects={"a": "(1 | row) + (1 | column)"},
            data={"row": index // 3, "column": index % 397},
        )
    assert len(calls) < 30 * 1200


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"noise": "lognormal"},
        {"noise": "proportional"},
        {"noise": "jitter", "sigma": 0.03},
        {"noise": gnm.noise.Student(4), "groups": FRAME.year},
        pytest.param(
            {"noise": "student", "groups": FRAME.year, "max_calls": 15_000},
            marks=pytest.mark.xfail(reason="free tails on five points a curve make a deep funnel"),
        ),
        {
            "noise": "poisson",
            "y": np.random.default_rng(0).poisson(100 * Y),
            "f": lambda x, top, rate: 100 * decay(x, top, rate),
        },
        {"noise": gnm.noise.Correlated(FRAME.x)},
        {
            "noise": lambda y, mu, s=0.1: -(((y - mu) / s) ** 2) / 2 - np.log(s),
            "bounds": {"s": (1e-3, 1)},
            "ess": 50,
        },
        {"groups": FRAME["plot"], "bounds": {"noise": (0.01, 0.3)}},
        {"y": Y.where(FRAME["plot"] != 8), "data": FRAME.where(FRAME["plot"] != 8)},
    ],
    ids=lambda options: "-".join(options),
)
def test_with_other_options(options, post):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        other = fit(**options)
    assert other.converged, str(other)
    assert abs(other["rate.mean"].mean() - post["rate.mean"].mean()) < post["rate.mean"].std()

"""The options, results, files and workers of a fit of many sets."""

import pickle
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gnm
from exact import normal_limit

X, BY = np.tile(np.linspace(0, 2, 6), 20), np.repeat(np.arange(20), 6)
SLOPES = np.random.default_rng(0).normal(2, 0.5, 20)
Y = np.random.default_rng(1).normal(1 + SLOPES[BY] * X, 0.1)


def line(x, offset, slope):
    return offset + slope * x


def fit(f=line, **options):
    call = {"by": BY, "pooled": ["slope"], "ess": 300, "seed": 1, "vectorized": True}
    return gnm.fit(f, X, Y, **call | options)


fitted = cache(fit)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": None}, "need by"),
        ({"by": BY[1:]}, "a label for each observation"),
        ({"by": np.where(X == 2, np.nan, BY)}, r"no label for ydata\[5\]"),
        ({"local": ["slope"]}, "both local and pooled"),
        ({"local": ["ofset"]}, "local names 'ofset'"),
        ({"by": BY % 3, "prior": "flat"}, "3 data sets are too few to infer slope.sd"),
        ({"by": 0 * BY, "bounds": {"slope.sd": (0, 1)}}, "1 data set is too few"),
        ({"p0": {"slope[20]": 1}}, "not a parameter. The labels are '0'"),
        ({"prior": {"slope": stats.norm()}}, "Give a prior on 'slope.mean'"),
        ({"fixed": {"slope[3]": 1}}, "is pooled"),
        ({"fixed": {"slope.sd": 0}}, "must be positive"),
        ({"starts": 5, "bounds": (-9, 9)}, "starts must be None or 0"),
        ({"sigma": 0.5 + np.eye(120)}, "must not join different sets"),
    ],
)
def test_bad_input_names_its_cause(options, message):
    with pytest.raises(ValueError, match=message):
        fit(**options)


def test_the_model_gets_one_set_and_plain_numbers_and_a_pass_is_one_call():
    seen = []

    def watched(x, offset, slope):
        seen.append((x.shape, np.ndim(offset), np.ndim(slope)))
        return line(x, offset, slope)

    post = fit(watched, vectorized=False, ess=20, bounds={"slope": (0, None)})
    assert set(seen) == {((6,), 0, 0)} and len(seen) == 20 * post.call_count


@pytest.mark.slow
def test_labels_may_be_text_numbers_or_a_column():
    for labels in (BY.astype(float), BY.astype(str), pd.Series(BY, BY[::-1], "category")):
        post = fit(by=labels)
        assert post.labels == [str(i) for i in range(20)]
        np.testing.assert_array_equal(post.draws, fitted().draws)


@pytest.mark.slow
def test_an_entry_addresses_one_set_or_the_population():
    post = fit(
        local=["offset"],
        bounds={"offset": (0, 5), "offset[2]": (1.5, 2)},
        prior={"offset[4]": stats.norm(0.5, 1e-3), "slope.mean": stats.norm(3, 1e-3)},
        fixed={"offset[0]": 1, "slope.sd": 2},
    )
    assert post["offset[2]"].min() >= 1.5 and abs(post["offset[4]"].mean() - 0.5) < 0.01
    assert abs(post["slope.mean"].mean() - 3) < 0.01 and "slope.sd" not in post.names
    assert (post["offset"][:, 0] == 1).all() and post["offset"].shape[1] == 20
    assert post.predict([0.0], by=0).median == 1


@pytest.mark.slow
def test_missing_observations_and_a_missing_set_are_left_out():
    y = np.where((BY == 3) | (X == 2), np.nan, Y)
    with pytest.warns(UserWarning, match="left out 25"):
        post = gnm.fit(line, X, y, by=BY, pooled="slope", ess=100, vectorized=True, seed=1)
    assert "3" not in post.labels and np.isnan(post.predict().median[BY == 3]).all()


def test_the_summary_leads_with_what_is_shared():
    rows = [row.split()[0] for row in str(fitted()).splitlines()[3:] if row][:6]
    assert rows == ["offset", "slope.mean", "slope.sd", "noise", "over", "slope[...]"]


@pytest.mark.slow
def test_predictions_of_a_known_set_and_of_a_new_one():
    post = fitted()
    np.testing.assert_allclose(post.predict(by=7).curve_band, post.predict().curve_band[:, BY == 7])
    low, high = post.predict([1.0], by="new").curve_band[:, 0]
    law = stats.norm(post["offset"] + post["slope.mean"], post["slope.sd"])
    error = normal_limit(2) * np.sqrt(0.025 * 0.975 / len(post["offset"]))
    assert abs(law.cdf(low).mean() - 0.025) < error and abs(law.sf(high).mean() - 0.025) < error
    assert post.predict([1.0]).observation_band[0, 0] < high
    with pytest.raises(ValueError, match="or 'new'"):
        post.predict([1.0], by=77)
    with pytest.raises(ValueError, match="nothing is known of the local offset"):
        fit(local=["offset"]).predict([1.0])


def test_plots_exports_and_files(tmp_path):
    post = fitted()
    assert [axes.get_title() for axes in post.plot_fit().axes] == post.labels
    assert len(post.plot_fit(by=[3, 5]).axes) == 2 and len(post.plot_corner().axes) == 16
    np.testing.assert_allclose(
        post.derive(lambda slope, slope_sd: slope[7] / slope_sd),
        post["slope[7]"] / post["slope.sd"],
    )
    post.save(tmp_path / "a")
    loaded = gnm.load(tmp_path / "a")
    assert str(loaded) == str(post) and loaded.labels == post.labels
    assert pickle.loads(pickle.dumps(post)).predict(by=1).median.shape == (6,)
    pytest.importorskip("arviz")
    data = post.to_arviz(log_likelihood=True)
    np.testing.assert_array_equal(
        data.posterior["slope"].sel(set="7").values.ravel(), post["slope[7]"]
    )
    terms = stats.norm.logpdf(Y[0], post["offset"], post["noise"])
    np.testing.assert_allclose(data.log_likelihood["y"].values[:, :, 0].ravel(), terms)


@pytest.mark.slow
@pytest.mark.parametrize("share", [0.02, 0.2, 0.7])
def test_a_checkpoint_resumes_to_the_same_draws(share, tmp_path):
    left = int(share * 20 * fitted().call_count)

    def stopping(x, offset, slope):
        nonlocal left
        if (left := left - len(slope)) < 0:
            raise KeyboardInterrupt
        return line(x, offset, slope)

    with pytest.raises(KeyboardInterrupt):
        fit(stopping, checkpoint=tmp_path / "a")
    np.testing.assert_array_equal(fit(checkpoint=tmp_path / "a").draws, fitted().draws)
    longer = fit(checkpoint=tmp_path / "a", ess=900)
    np.testing.assert_array_equal(longer.draws[:, : fitted().draws.shape[1]], fitted().draws)
    with pytest.raises(ValueError, match="another fit"):
        fit(checkpoint=tmp_path / "a", pooled=["offset"])


@pytest.mark.parametrize("calls", [1, 30, 400, 1000])
def test_a_run_keeps_to_its_budget(calls):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        post = fit(max_calls=calls)
    assert post.call_count <= calls and not post.converged and "max_calls" in str(post)


@pytest.mark.slow
def test_a_set_that_raises_does_not_stop_the_others():
    def fragile(x, offset, slope):
        if slope > SLOPES.max() - 0.01:
            raise ValueError("too steep")
        return line(x, offset, slope)

    post = fit(fragile, vectorized=False, ess=100)
    assert post.converged and "too steep" in str(post) and post["slope"].max() < SLOPES.max()


@pytest.mark.slow
def test_workers_give_the_same_draws():
    np.testing.assert_array_equal(fit(workers=2).draws, fitted().draws)


def test_sets_with_the_same_x_share_the_calls_of_a_vectorised_model():
    t, rows = np.linspace(0, 2, 8), []

    def line(t, slope, offset):
        rows.append(len(slope))
        return slope * t + offset

    y, by = np.random.default_rng(0).normal(np.tile(t, 30), 0.1), np.repeat(np.arange(30), 8)
    post = gnm.fit(
        line, np.tile(t, 30), y, by=by, local=["offset"], vectorized=True, ess=200, seed=1
    )
    assert post.converged and np.median(rows) >= 30
    assert abs(post["slope"].mean() - 1) < 4 * post["slope"].std()

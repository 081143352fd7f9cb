"""Tables and plots that can go into a paper."""

import numpy as np
import pytest
from built_results import curve_result, line, result

import gnm


def test_the_summary_as_a_data_frame():
    post = result(scales={"all": 2.0})
    table = post.summary().to_pandas()
    assert list(table.index) == ["a", "b", "noise"]
    np.testing.assert_array_equal(
        table.loc[["a", "b"], ["mean", "sd", "ESS"]].T, [post.mean, post.std, post.ess]
    )


def test_the_summary_as_latex_escapes_its_names():
    post = result((1.0, 2e-7), (0.1, 1e-8), names=[r"[a_1]&$\x^%#{~", "b"], reasons=["No."])
    text = post.summary().to_latex({"b": r"$\beta$"})
    assert (
        r"{[}a\_1{]}\&\$\textbackslash{}x\textasciicircum{}\%\#\{\textasciitilde{} & $1.00 " in text
    )
    assert r"$\beta$ & $2.00 \times 10^{-7} \pm" in text and "Not converged" in text
    with pytest.raises(ValueError, match="labels names 'c'"):
        post.summary().to_latex({"c": "c"})


@pytest.mark.parametrize("axis", [0, 1])
def test_each_output_has_a_curve_over_x(axis):
    x = np.linspace(0, 1, 21)

    def both(x, a, b):
        return np.stack([a * x, b * x], axis)

    top = curve_result(both, x, both(x, 1, 2), [1, 2], sigma=0.1).plot_fit().axes[0]
    curves = [own.get_xydata() for own in top.lines if own.get_label().startswith("output")]
    np.testing.assert_allclose(curves, [np.c_[x, x], np.c_[x, 2 * x]], atol=0.02)


def test_a_bound_that_sets_an_interval_is_named_and_ends_the_bins():
    def fit(low):
        return gnm.fit_residuals(lambda p: p, {"a": 1, "b": 0}, bounds={"a": (low, 9)}, seed=1)

    assert "sets an end of the interval of a (0)" in str(post := fit(0))
    assert post.plot_corner().axes[0].get_xlim()[0] == 0 and "A bound" not in str(fit(-3))


def test_the_noise_has_diagnostics_and_a_panel():
    post = gnm.fit(line, np.arange(9), np.arange(9) % 4, seed=1, ess=100)
    assert post.summary().to_pandas().loc["noise", "ESS"] > 100
    assert (
        post.plot_corner().axes[-1].get_xlabel() == "noise"
        and len(post.plot_corner(truths=[1, 2]).axes) == 4
    )


def test_a_reversed_corner_plot_keeps_each_name_with_its_draws():
    figure = result((1.0, 50.0)).plot_corner(reverse=True)
    shown = {
        own.get_xlabel(): round(np.mean(own.get_xlim())) for own in figure.axes if own.get_xlabel()
    }
    titles = {
        own.get_title()[:2]: round(np.mean(own.get_xlim()))
        for own in figure.axes
        if own.get_title()
    }
    assert shown == {"a": 1, "b": 50} and titles == {"1.": 1, "50": 50}


def test_a_name_stays_text_in_the_titles_of_corner():
    figure = result(names=["$a_$", "b"]).plot_corner(show_titles=True)
    figure.canvas.draw()
    assert figure.axes[0].get_title().startswith(r"\$a_\$ = $")


def test_the_work_of_a_prediction_is_linear_and_a_plot_thins_its_points(monkeypatch):
    monkeypatch.setattr("gnm._results.prediction._HELD", 2**18)
    sizes = []
    x = np.linspace(0, 1, 30_000)
    post = curve_result(
        lambda x, a, b: sizes.append(len(x)) or line(x, a, b), x, line(x, 1, 2), [1, 2], sigma=0.1
    )
    np.testing.assert_allclose(post.predict().median, line(x, 1, 2), atol=0.03)
    assert sum(sizes) < 2 * 200 * len(x)
    assert max(len(own.get_xdata()) for own in post.plot_fit().axes[0].lines) == 20_000
    running = curve_result(lambda x, a, b: a + b * np.cumsum(x), x, x, [1, 2], 1e-9, sigma=0.1)
    np.testing.assert_allclose(running.predict(draws=20).median, 1 + 2 * np.cumsum(x))

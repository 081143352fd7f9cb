"""Slips in the use of a result."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pytest
from built_results import curve_result, line, result

pytestmark = pytest.mark.filterwarnings("error")
X = np.arange(6.0)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_derive_queries_a_misspelt_parameter():
    post = result(size=(1, 4), names=["height", "rate"])
    with pytest.warns(UserWarning, match="'rat' is none of 'height' and 'rate'"):
        post.derive(lambda rat: 1 / rat)
    assert post.derive(lambda p: 1 / p).shape == post.derive(np.log).shape == (4, 2)
    assert post.derive(lambda rate: [rate, 1 / rate]).shape == (4, 2)
    assert post.derive(lambda both: both[0] / both[1]).shape == (4,)


def test_a_new_sigma_is_in_units_of_y_if_the_fit_had_none():
    inferred = curve_result(line, X, X, [1, 2], groups=[0, 1] * 3, scales={"0": 0.01, "1": 9.0})
    known = curve_result(line, X, X, [1, 2], sigma=0.5)
    band = inferred.predict([7, 8], sigma=0.5).observation_band
    assert np.array_equal(band, known.predict([7, 8]).observation_band)


@pytest.mark.parametrize("truths", [{"b": 2.05}, [1, 2.05, 3], [2.05], 2.05])
def test_truths_reach_their_parameter(truths):
    (axes,) = result([1, 2, 3], size=(2, 50)).plot_corner("b", truths=truths).axes
    assert [2.05, 2.05] in [list(drawn.get_xdata()) for drawn in axes.lines]


def test_labels_by_name_leave_the_other_names_as_text():
    # Matplotlib 3.8 parses formulas by names that pyparsing has since deprecated.
    warnings.filterwarnings("ignore", r"'\w+'.* deprecated.* use '")
    post = result(size=(2, 50), names=["$a^$", "b"])
    figure = post.plot_corner(labels={"b": r"$\beta$"}, truths={"b": 2})
    figure.canvas.draw()
    labels = [axes.xaxis.label for axes in figure.axes[2:]]
    shown = [(label.get_text(), label.get_parse_math()) for label in labels]
    assert shown == [("$a^$", False), (r"$\beta$", True)]


@pytest.mark.parametrize(
    ("options", "message"),
    [({"truths": [1]}, "each of a and b"), ({"labels": {"c": "C"}}, "labels names 'c'")],
)
def test_bad_truths_and_labels_leave_no_figure(options, message):
    before = plt.get_fignums()
    with pytest.raises(ValueError, match=message):
        result(size=(2, 50)).plot_corner(**options)
    assert plt.get_fignums() == before


def test_the_legend_is_backed_against_a_curve_that_fills_the_plot():
    post = curve_result(line, X, 1 + 2 * X, [1, 2], sigma=1, size=(2, 50))
    assert post.plot_fit().axes[0].get_legend().get_frame_on()


def test_an_array_in_place_of_the_level_is_not_printed_whole():
    with pytest.raises(TypeError, match=r"(?s)^level must be a number, got .{80}$"):
        curve_result(line, X, X, [1, 2], sigma=1).plot_fit(np.linspace(0, 1, 200))

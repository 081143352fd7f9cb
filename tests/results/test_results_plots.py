"""Each plot shows what it should, on awkward results too."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from built_results import curve_result, line, result

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")
X = np.linspace(0, 5, 12)
Y = line(X, 1, 2) + 0.1 * np.cos(9 * X)
SMALL = {"size": (2, 50)}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def drawn(axes, label):
    return next(item for item in axes.lines if item.get_label() == label).get_xydata()


def test_fit_shows_data_bands_and_residuals():
    top, bottom = curve_result(line, X[::-1], Y[::-1], [1, 2], 1e-6, **SMALL).plot_fit(0.9).axes
    labels = [text.get_text() for text in top.get_legend().get_texts()]
    assert labels == ["fit", "90% band of the curve", "90% band of new data", "data"]
    x, y = drawn(top, "fit").T
    assert len(x) > 100 and (np.diff(x) > 0).all()
    np.testing.assert_allclose(y, line(x, 1, 2), atol=1e-4)
    np.testing.assert_allclose(bottom.lines[0].get_ydata()[::-1], 0.1 * np.cos(9 * X), atol=1e-4)


@pytest.mark.parametrize(
    "f", [lambda x, a, b: a + b * np.cumsum(x), lambda x, a, b: a + b * X + 0 * x]
)
def test_a_model_that_holds_only_at_the_data_is_drawn_there(f):
    top = curve_result(f, X, Y, [1, 2], 1e-9, **SMALL).plot_fit().axes[0]
    np.testing.assert_allclose(drawn(top, "fit"), np.c_[X, f(X, 1, 2)], atol=1e-6)


def test_uneven_noise_gives_error_bars_and_scaled_residuals():
    scales = {"a$^$": 1.0, "<b>": 2.0}
    post = curve_result(line, X, Y, [1, 2], 1e-9, 0.1, [*scales] * 6, scales=scales, **SMALL)
    figure = post.plot_fit(x=[0, 9])
    figure.canvas.draw()
    top, bottom = figure.axes
    assert len(top.containers) == 2 and drawn(top, "fit")[-1, 0] == 9
    np.testing.assert_allclose(bottom.lines[1].get_ydata(), np.cos(9 * X[1::2]) / 2, atol=1e-6)


def test_complex_data_get_a_column_for_each_part():
    post = curve_result(lambda x, a, b: a + 1j * b * x, X, 1 + 1j * Y, [1, 2], **SMALL)
    real, imaginary = post.plot_fit().axes[:2]
    assert (drawn(real, "data")[:, 1] == 1).all() and (drawn(imaginary, "data")[:, 1] == Y).all()


def test_several_predictors_are_plotted_by_index():
    post = curve_result(lambda x, a, b: a * x[0] + b * x[1], (X, X**2), Y, [1, 2], **SMALL)
    assert np.array_equal(drawn(post.plot_fit().axes[0], "data"), np.c_[np.arange(12), Y])
    with pytest.raises(ValueError, match="single vector"):
        post.plot_fit(x=X)


@pytest.mark.parametrize("form", [np.asarray, np.ravel])
def test_images(form):
    grids = np.meshgrid(X, X[:6])
    image = grids[0] + 2 * grids[1]
    post = curve_result(
        lambda g, a, b: form(a * g[0] + b * g[1]), grids, form(image + 1), [1, 2], 1e-9, **SMALL
    )
    shown = [axes.images[0].get_array() for axes in post.plot_fit().axes[:3]]
    np.testing.assert_allclose(shown, [image + 1, image, np.ones((6, 12))], atol=1e-6)


@pytest.mark.parametrize("method", ["plot_corner", "plot_trace"])
def test_names_stay_text_and_offsets_move_into_labels(method):
    post = result([2459000.01234, 1e-12], [1e-4, 1e-14], names=["<b>", r"a$\no$"], size=(2, 200))
    figure = getattr(post, method)()
    figure.canvas.draw()  # raises if a name is read as a formula
    labels = {text for axes in figure.axes for text in (axes.get_xlabel(), axes.get_ylabel())}
    assert {"(<b> - 2459000.012) / 1e-4", r"a$\no$ / 1e-12"} <= labels
    axis = figure.axes[2].xaxis if method == "plot_corner" else figure.axes[0].yaxis
    shown = [
        float(text.get_text().replace("\N{MINUS SIGN}", "-")) for text in axis.get_ticklabels()
    ]
    np.testing.assert_allclose(shown, (axis.get_ticklocs() - 2459000.012) / 1e-4, atol=1e-3)


@pytest.mark.parametrize(
    "changes", [{"mean": [1.0]}, {"mean": [0, 1], "sd": 0}, {"size": (1, 1)}, {"size": (1, 3)}]
)
def test_one_parameter_stuck_chains_and_few_draws(changes):
    post = result(**SMALL | changes, reasons=["Too short."])
    n = len(post.names)
    for figure, panels in ((post.plot_corner(), n * n), (post.plot_trace(), 2 * n)):
        assert len(figure.axes) == panels and figure.get_suptitle() == "not converged"


def test_many_parameters_and_chains():
    post = result(range(12), size=(12, 10), scales={"": 1.0})
    with pytest.warns(UserWarning, match="first 10 of 12"):
        figure = post.plot_trace()
    assert len(figure.axes) == 20 and len(figure.axes[0].lines) == 12
    figure = post.plot_corner(["l", "noise"], labels=["$l$", "s"], truths=[11, 1])
    assert figure.axes[2].get_xlabel() == "$l$"
    with pytest.raises(ValueError, match="names must be some of"):
        post.plot_corner(["z"])


@pytest.mark.parametrize("method", ["plot_fit", "plot_corner", "plot_trace"])
def test_no_draws(method):
    with pytest.raises(ValueError, match="needs draws"):
        getattr(curve_result(line, X, Y, [1, 2], size=(2, 0)), method)()

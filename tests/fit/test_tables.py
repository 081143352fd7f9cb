"""Labels, masks, quantities and tables as people save them: the clean result, or an error."""

import datetime
import io
import warnings

import astropy.units as u
import numpy as np
import pandas as pd
import pint
import pytest
from astropy.nddata import InverseVariance, StdDevUncertainty, VarianceUncertainty
from astropy.table import MaskedColumn, Table
from astropy.time import Time

import gnm

Q = pint.UnitRegistry().Quantity
X = np.tile(np.linspace(1, 4, 6), 2)
Y = np.round(2 * X + np.repeat([0, 1], 6) + np.random.default_rng(0).normal(0, 0.1, 12), 3)
HIDDEN = Y < 3.05


def line(x, a, b):
    return a + b * x


def fit(*arguments, f=line, **options):
    """The best fit and its error bars, from a short run."""
    return gnm.fit(f, *arguments, **{"seed": 1, "ess": 10, "chains": 2, "starts": 0} | options)


def same(post, other):
    np.testing.assert_allclose(post.mode, other.mode, rtol=1e-6)
    np.testing.assert_allclose(post.std, other.std, rtol=1e-3)


# A table

ROWS = [["AB"[i // 6], X[i], Y[i], 0.1, "upper" * int(HIDDEN[i])] for i in range(12)]
READERS = {
    "pandas": lambda text: pd.read_csv(io.StringIO(text), skip_blank_lines=False),
    "nullable": lambda text: pd.read_csv(io.StringIO(text), dtype_backend="numpy_nullable"),
    "text": lambda text: pd.read_csv(io.StringIO(text), dtype=str, keep_default_na=False),
    "numpy": lambda text: np.genfromtxt(
        io.StringIO(text), delimiter=",", names=True, dtype=None, encoding=None, usemask=True
    ),
    "astropy": lambda text: Table.read(text, format="ascii.csv"),
}


def table(reader, change=lambda rows: rows):
    rows = change([list(row) for row in ROWS])
    return READERS[reader]("\n".join(["set,x,y,dy,limit", *(",".join(map(str, r)) for r in rows)]))


def from_table(t, censored=None):
    limits = t["limit"] if censored is None else {censored: t["limit"]}
    return fit(t["x"], t["y"], [1, 1], t["dy"], by=t["set"], local=["a"], censored=limits)


def with_limits(yes, no):
    return lambda rows: [[*row[:4], yes if row[4] else no] for row in rows] + [[""] * 5]


def with_cell(column, text):
    def change(rows):
        rows[4][column] = text
        return rows

    return change


@pytest.fixture(scope="module")
def clean():
    by = np.repeat(["A", "B"], 6)
    return fit(X, Y, [1, 1], 0.1, by=by, local=["a"], censored={"upper": HIDDEN})


@pytest.mark.filterwarnings("ignore:left out 1 of 13")
@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize(
    ("yes", "no", "key"),
    [
        *[(yes, no, None) for yes, no in [("upper", ""), (" Upper", "none"), ("<", ""), (-1, 0)]],
        *[(yes, no, "upper") for yes, no in [(True, False), ("TRUE", ""), (1, 0), ("yes", "no")]],
    ],
)
def test_a_table_with_an_empty_row(clean, reader, yes, no, key):
    post = from_table(table(reader, with_limits(yes, no)), key)
    assert post.names == clean.names
    same(post, clean)


@pytest.mark.parametrize("reader", READERS)
def test_true_and_false_alone_are_refused_and_ones_get_a_warning(reader):
    with (
        pytest.raises(ValueError, match="does not say which kind of limit"),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore")
        from_table(table(reader, with_limits(True, False)))
    with pytest.warns(UserWarning) as caught:
        post = from_table(table(reader, with_limits(1, 0)))
    assert any("each 1 is read as a lower limit" in str(w.message) for w in caught)
    assert "lower limit" in post._record.description.noise_text


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize(("column", "name"), [(1, "xdata"), (2, "ydata"), (3, "sigma")])
def test_a_cell_of_text_is_named_and_a_blank_one_left_out(reader, column, name):
    for text in "n.d.", "<0.5":
        with pytest.raises(TypeError, match=f"{name}.* entry 4 is the text '{text}'") as error:
            from_table(table(reader, with_cell(column, text)))
        assert reader == "numpy" or "the column" in str(error.value)
    with pytest.warns(UserWarning, match=f"left out 1 of 12 .* in {name}"):
        from_table(table(reader, with_cell(column, "")))


@pytest.mark.parametrize("reader", READERS)
def test_a_blank_label_or_an_unknown_limit_is_named(reader):
    with pytest.raises(ValueError, match=r"has no label for ydata\[4\]"):
        from_table(table(reader, with_cell(0, "")))
    with pytest.raises(ValueError, match=r"entry 4 of censored.* is 'maybe'"):
        from_table(table(reader, with_cell(4, "maybe")))


@pytest.mark.parametrize("form", [pd.DataFrame, Table, dict, lambda c: Table(c).as_array()])
def test_only_the_columns_that_the_model_reads_drop_rows(form):
    gaps = np.where(np.arange(12) % 2, np.nan, 1.0)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "left out")
        post = fit(form({"x": X, "note": gaps}), Y, f=lambda t, a, b: line(t["x"], a, b))
    same(post, fit(X, Y))
    with pytest.warns(UserWarning, match="left out 6 of 12"):
        post = fit(form({"x": X, "z": gaps}), Y, f=lambda t, a, b: line(t["x"], a, b) * t["z"])
    same(post, fit(X[::2], Y[::2]))


def test_text_in_a_column_of_a_frame_is_named():
    frame = pd.DataFrame({"x": [*X[:11], "n.d."]})
    with pytest.raises(TypeError, match=r"xdata\['x'\] .* entry 11 is the text 'n\.d\.'"):
        fit(frame, Y, f=lambda t, a, b: line(t.x, a, b))


@pytest.mark.slow
def test_errors_on_the_columns_of_a_frame():
    frame = pd.DataFrame({"name": "a", "x": X, "z": X**2})

    def f(t, a, b):
        return a * t["x"] + b * t["z"]

    options = {"p0": [1, 1], "sigma": 0.5}
    rows = fit(
        [X, X**2], Y, f=lambda x, a, b: f({"x": x[0], "z": x[1]}, a, b), sigma_x=[0.1, 0], **options
    )
    for errors in pd.DataFrame({"z": 0 * X, "x": 0.1}), {"x": 0.1}:
        same(fit(frame, Y, f=f, sigma_x=errors, **options), rows)


def test_a_sigma_for_each_column():
    y, sigma = np.column_stack([Y, Y[::-1]]), [0.1, 3.0]
    f = lambda x, a, b: np.column_stack([line(x, a, b)] * 2)  # noqa: E731
    same(fit(X, y, None, sigma, f=f), fit(X, y, None, np.tile(sigma, (12, 1)), f=f))
    with pytest.raises(ValueError, match="rows or the columns"):
        fit(X[:2], y[:2], None, sigma, f=f)


def test_the_times_of_correlated_noise_may_be_dates():
    days = [datetime.date(2020, 1, 1 + 2 * i) for i in range(12)]
    moments = pd.to_datetime(days)
    known = fit(X, Y, noise=gnm.noise.Correlated(172_800.0 * np.arange(12)))
    for times in days, list(moments), moments.tz_localize("UTC"), Time(moments.to_pydatetime()):
        same(fit(X, Y, noise=gnm.noise.Correlated(times)), known)


def test_advice_for_lists_of_sets_and_for_constraints():
    with pytest.raises(TypeError, match="set of each observation as by"):
        fit([X[:5], X[5:]], [Y[:5], Y[5:]])
    with pytest.raises(TypeError, match=r"expression .* NaN"):
        fit(X, Y, constraints=[])


# Labels


@pytest.mark.parametrize("option", ["by", "groups"])
@pytest.mark.parametrize(
    ("labels", "names"),
    [
        (np.float32([0.1, 2]), ["0.1", "2"]),
        (pd.Series([0.1, 2], dtype="float32"), ["0.1", "2"]),
        (
            np.array([b"a", "\N{GREEK SMALL LETTER MU}".encode()]),
            ["a", "\N{GREEK SMALL LETTER MU}"],
        ),
        (pd.Series(pd.to_datetime(["2020-01-02", "2020-01-03"])), ["2020-01-02", "2020-01-03"]),
        (pd.Series([1, 2], dtype="category"), ["1", "2"]),
    ],
)
def test_names_are_as_a_person_writes_them(option, labels, names):
    each = labels.repeat(6)
    post = fit(X, Y, **{option: each}, local=["a"] * (option == "by"))
    assert (post.labels or post.groups) == names
    for label in np.asarray(labels)[1], names[1]:
        assert np.isfinite(post.predict([1.0], **{option: label}, draws=5).observation_band).all()


def test_the_released_spelling_of_a_label_still_works():
    post = fit(X, Y, groups=np.repeat([1.0, 2.0], 6), fixed={"noise[1.0]": 0.1})
    assert post.fixed == {"noise[1]": 0.1} and (post["noise[2.0]"] == post["noise[2]"]).all()


@pytest.mark.parametrize("option", ["by", "groups"])
@pytest.mark.parametrize(
    "labels",
    [
        ["a"] * 11 + [np.nan],
        ["a"] * 11 + [" "],
        np.array(["2020-01-01"] * 11 + ["NaT"], "M8[D]"),
        MaskedColumn([1] * 12, mask=[False] * 11 + [True]),
        pd.Series([1] * 11 + [None], dtype="Int64"),
    ],
)
def test_a_missing_label_is_refused(option, labels):
    with pytest.raises(ValueError, match=rf"{option} has no label for ydata\[11\]"):
        fit(X, Y, **{option: labels})


@pytest.mark.parametrize("option", ["by", "groups"])
@pytest.mark.parametrize("twin", ["caf\xe9 ", "cafe\u0301", "Caf\xe9", "\ufeffcaf\xe9"])
def test_labels_that_look_alike_get_a_warning(option, twin):
    with pytest.warns(UserWarning, match="look alike"):
        fit(X, Y, **{option: ["caf\xe9"] * 6 + [twin] * 6})


def test_a_set_with_no_values_is_named():
    by = np.repeat(["a", "b", "c"], 4)
    with pytest.warns(UserWarning) as caught:
        fit(X, np.where(by == "b", np.nan, Y), by=by, local=["a"])
    assert any("no usable observation of 'b'" in str(w.message) for w in caught)


# Quantities


@pytest.mark.parametrize(
    ("y", "sigma"),
    [
        (Y * u.ABmag, 100 * u.mmag),
        (Y * u.ABmag, 0.1 * u.ABmag),
        (Y * u.dex(u.cm), 0.1 * u.dex),
        (Y * u.deg_C, 0.1 * u.K),
        (Y * u.K, 0.1 * u.deg_C),
        (Y * u.ct, np.sqrt(0.01 * u.ct)),
        (Y * u.percent, 0.001 * u.one),
        (Y * u.ABmag, 0.01 * np.eye(12) * u.mag**2),
        (Y * u.Jy, StdDevUncertainty(np.full(12, 100.0), unit="mJy")),
        (Y * u.Jy, VarianceUncertainty(np.full(12, 1e4), unit="mJy2")),
        (Y, InverseVariance(np.full(12, 100.0))),
        (Q(Y, "degC"), Q(0.1, "kelvin")),
        (Q(Y, "degC"), Q(0.18, "degF")),
    ],
)
def test_sigma_is_a_difference(y, sigma):
    same(fit(X, y, None, sigma), fit(X, Y, None, 0.1))


@pytest.mark.parametrize(
    ("y", "sigma"),
    [(Y * u.ABmag, 0.1 * u.Jy), (Y * u.Jy, 0.1 * u.mag), (Y, 5 * u.percent), (Y, Q(5, "percent"))],
)
def test_a_sigma_that_is_no_such_difference_is_refused(y, sigma):
    with pytest.raises(TypeError, match="sigma is in"):
        fit(X, y, None, sigma)


def test_a_size_of_the_noise_is_a_difference_too():
    assert fit(X, Y * u.deg_C, fixed={"noise": 0.1 * u.K}).fixed == {"noise": 0.1}


@pytest.mark.parametrize("x", [10 * X * u.deg, Q(10 * X, "degree")])
def test_degrees_never_go_in_as_radians(x):
    for f in lambda x, a: a * np.sin(x), lambda x, a, phase: a * np.sin(x + phase):
        with pytest.raises(TypeError, match="takes radians"):
            fit(x, Y, f=f)
    right = lambda x, a: a * np.sin(np.radians(x))  # noqa: E731
    same(fit(x, Y, f=right), fit(10 * X, Y, f=right))
    same(fit(x, Y), fit(10 * X, Y))

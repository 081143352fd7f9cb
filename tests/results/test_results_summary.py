"""The summary as text and HTML, and its rounding."""

import math
import warnings
from html.parser import HTMLParser

import numpy as np
import pytest
from built_results import result
from hypothesis import given, settings
from hypothesis import strategies as st

import gnm
from gnm._engine.record import Mode
from gnm._results.rounding import rounded, with_error

pytestmark = pytest.mark.filterwarnings("error")


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.text = set(), ""
        self.feed(source)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.text += data


def words(post):
    return " ".join(str(post).split())


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (2459000.012341, 0.000123, "2459000.01234 +- 0.00012"),
        (1.2343e-12, 2.1e-14, "1.234e-12 +- 0.021e-12"),
        (-3.14159e9, 2e7, "-3.142e9 +- 0.020e9"),
        (1.0, 0.0996, "1.00 +- 0.10"),
        (-0.0001, 0.5, "0.00 +- 0.50"),
        (12345.6, 234.0, "12350 +- 230"),
        (1.5, math.nan, "1.5 +- -"),
    ],
)
def test_rounding(value, error, text):
    assert with_error(value, error) == text


@settings(deadline=None, derandomize=True)
@given(st.floats(-1e12, 1e12), st.floats(1, 10), st.integers(-280, 280))
def test_rounding_loses_a_twentieth_of_the_error_at_most(ratio, mantissa, power):
    error = mantissa * 10.0**power
    value, shown = map(float, rounded([ratio * error, error], error))
    assert abs(value - ratio * error) <= 0.052 * error and abs(shown - error) <= 0.052 * error


def test_the_summary_says_all_that_the_record_holds():
    post = result(
        [2459000.01234, 1e-12],
        [1.2e-4, 1e-14],
        fixed={"c": 2.5},
        dropped=3,
        scales={"left": 0.125, "right": 2.0},
        notes=["The Jacobian is wrong in a."],
    )
    expected = ["2459000.0123", "0.00012", "e-12", "c = 2.5", "3 observations left out"]
    expected += [
        "noise[left]",
        "0.125",
        "of inferred size (in units of sigma, if that was given); 2 groups",
        "curved (75% of steps, 90% accepted)",
    ]
    expected += ["Jacobian is wrong", "only the start's neighbourhood", "Converged", "12,345"]
    page = Page(post._repr_html_())
    for part in expected:
        assert part in words(post) and part in page.text
    assert str(post) == repr(post) == post.summary() == repr(post.summary())
    assert "known size" in words(result())


def test_modes_are_listed_with_a_caution():
    modes = [Mode(np.array([1.0, 2.0]), 0.7, 0.012), Mode(np.array([9.0, 2.0]), 0.3, 0.012)]
    text = words(result(modes=modes, starts=20))
    assert "weight 0.700 +- 0.012 at a = 1.0" in text and "weight 0.300 +- 0.012 at a = 9" in text
    assert "may lie in none" in text and "neighbourhood" not in text
    assert "may lie in none" not in words(result(starts=20))


@pytest.mark.parametrize("size", [(0, 0), (4, 0), (1, 1), (1, 3)])
def test_too_few_draws(size):
    modes = [Mode(np.array([1.0, 2.0]), 0.5, np.nan)] * 2
    post = result(size=size, reasons=["The run was cut short."], scales={"": 1.0}, modes=modes)
    for text in (words(post), Page(post._repr_html_()).text):
        assert "NOT CONVERGED" in text and "cut short" in text and "nan" not in text.lower()


def test_no_line_passes_100_columns_and_no_digit_is_cut():
    names = ["n" * 140, "line\nbreak"]
    post = result([-1.23456789e-120, 5], [1e-134, 1], names=names, notes=["word " * 90])
    assert max(map(len, str(post).splitlines())) <= 100
    assert all(cell in str(post) for cell in rounded(post.interval()[:, 0], post.std[0]))
    assert "R-hat" in str(post)


def test_names_stay_text_in_html():
    names = ["<b>", "a$b$", "=1+1"]
    post = result([1, 2, 3], names=names, fixed={"<i>": 1.0}, notes=["<script> & co"])
    page = Page(post._repr_html_())
    assert not page.tags & {"b", "i", "script"}
    assert all(text in page.text for text in [*names, "<i>", "<script> & co"])
    assert "$b$" not in post._repr_html_()


def test_no_line_ends_between_a_name_and_its_value():
    text = result(fixed={f"held_{j}": 1.5**j for j in range(20)}).summary()
    assert all(f"held_{j} = {1.5**j:.15g}" in text for j in range(20))


@pytest.mark.parametrize(
    ("f", "bounds", "words"),
    [
        (lambda x, a, b: a / b * x, (0.1, 10), "a / b = 2.0"),
        (lambda x, a, b: (a + 2 * b) * x, (-5, 5), "a + 2 b = 2.0"),
        (lambda x, a, b: a * x + b, (-5, 5), ""),
    ],
)
def test_the_combinations_that_the_data_determine(f, bounds, words):
    x = np.arange(5.0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        text = str(
            gnm.fit(
                f, x, 2.004 * x + 0.004 * np.cos(3 * x), sigma=0.005, bounds=bounds, ess=300, seed=1
            )
        )
    assert (f"Determined together: {words}" in text) == bool(words)

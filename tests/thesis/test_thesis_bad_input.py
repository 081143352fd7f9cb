"""Bad input names its cause and changes nothing; bad trials are rejections; bad runs warn."""

import math

import numpy as np
import pytest

import gnm
from exact import CASES

CASE = CASES["edge_and_hole"]
ZERO, ONE, EYE = np.zeros(3), np.ones(3), np.eye(3)
START = np.array([[1.0, 1.0, 1.0]])

BAD_CALLS = [
    ("prior", ([0, 0], EYE), ValueError, r"mean m must have shape \(3,\)"),
    ("prior", ([0, np.nan, 0], EYE), ValueError, "mean m must be finite"),
    ("prior", (ZERO, np.eye(2)), ValueError, r"H must have shape \(3, 3\)"),
    ("prior", (ZERO, ONE), ValueError, r"H must have shape \(3, 3\)"),
    ("prior", (ZERO, np.tri(3)), ValueError, "symmetric"),
    ("prior", (ZERO, 1e-30 * np.tri(3)), ValueError, "symmetric"),
    ("prior", (ZERO, np.diag([1e20, -1e-20, 1])), ValueError, "positive semi-definite"),
    ("prior", (ZERO, 2 - EYE), ValueError, "positive semi-definite"),
    ("prior", (ZERO, 1 - EYE), ValueError, "positive semi-definite"),
    ("prior", (ZERO, "wide"), TypeError, "H must be an array of real numbers"),
    ("static", (-1, 0.5), ValueError, "max_steps"),
    ("static", (1.5, 0.5), ValueError, "max_steps"),
    ("static", (3, 0), ValueError, "step_size"),
    ("static", (3, 1.5), ValueError, "step_size"),
    ("static", (3, np.nan), ValueError, "step_size"),
    ("dynamic", (-2,), ValueError, "max_steps"),
    ("dynamic", (10**6,), ValueError, "max_steps"),
    ("dynamic", ("2",), TypeError, "max_steps"),
    ("sample", (-1,), ValueError, "n_samples"),
    ("sample", (2.5,), ValueError, "n_samples"),
    ("sample", (np.inf,), ValueError, "n_samples"),
    ("sample", (1e13,), ValueError, "past the limit"),
    ("sample", (5, 0), ValueError, "divs"),
    ("sample", (5, 1, False, 0.5), TypeError, "safe"),
    ("sample", (5, 1, False, "no/such/folder/chain.dat"), OSError, "folder"),
    ("burn", (-1,), ValueError, "n_burned"),
    ("burn", (6,), ValueError, "holds only 5"),
    ("error_bars", (0, ZERO, ONE), ValueError, "n_bins"),
    ("error_bars", (None, ZERO, ONE), TypeError, "n_bins"),
    ("error_bars", (5, [0], [1]), ValueError, "d_min must have shape"),
    ("error_bars", (5, ONE, ZERO), ValueError, "empty"),
    ("acor", (0,), ValueError, "k must be positive"),
    ("posterior", ([1, 2],), ValueError, "x must have shape"),
    ("Jtest", ([0], [1]), ValueError, "x_min must have shape"),
    ("Jtest", (ZERO, [1, 0, 1]), ValueError, r"empty: x_min\[1\]"),
    ("Jtest", (-2 * ONE, -ONE), ValueError, "outside the model's domain"),
    ("Jtest", (ZERO, ONE, 0), ValueError, "dx"),
    ("Jtest", (ZERO, ONE, 1e-4, 0), ValueError, "N must"),
    ("Jtest", (ZERO, ONE, 1e-4, 5, -1), ValueError, "eps_max"),
    ("Jtest", (ZERO, ONE, 1e-4, 5, 1e-4, 0.5), ValueError, "p must"),
    ("Jtest", (ZERO, ONE, 1e-4, 5, 1e-4, 2, -1), ValueError, "l_max"),
    ("Jtest", (ZERO, ONE, 1e-4, 5, 1e-4, 2, 50, 1), ValueError, "r below 1"),
    ("load", ("missing.dat",), FileNotFoundError, "missing.dat"),
]


@pytest.mark.parametrize(
    ("method", "arguments", "error", "cause"), BAD_CALLS, ids=[call[0] for call in BAD_CALLS]
)
def test_a_bad_call_leaves_the_sampler_as_it_was(
    method, arguments, error, cause, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    jagger, untouched = (CASE.sampler(START, 0, vectorized=False) for _ in range(2))
    jagger.sample(5)
    with pytest.raises(error, match=cause):
        getattr(jagger, method)(*arguments)
    jagger.sample(10)
    untouched.sample(15)
    np.testing.assert_array_equal(jagger.chain, untouched.chain)
    assert jagger.step_count.tolist() == untouched.step_count.tolist()
    assert jagger.call_count == untouched.call_count


def returning(*output):
    return {"model": lambda x, args: output}


@pytest.mark.parametrize(
    ("change", "error", "cause"),
    [
        ({"x_0": -ONE}, ValueError, "outside the model's domain"),
        ({"x_0": [ONE, -ONE], "chains": 2}, ValueError, r"\[-1.0, -1.0, -1.0\] is outside"),
        ({"x_0": []}, ValueError, "x_0 must have shape"),
        ({"x_0": [ONE, ONE], "chains": 3}, ValueError, "x_0 must have shape"),
        ({"x_0": [1, np.inf, 1]}, ValueError, r"x_0\[1\] is inf"),
        ({"x_0": ONE + 1j}, TypeError, "real numbers"),
        ({"chains": 0}, ValueError, "chains"),
        ({"seed": -1}, ValueError, "seed"),
        ({"seed": 0.5}, TypeError, "seed"),
        ({"model": None}, TypeError, "model must be callable"),
        (returning(ONE, EYE), TypeError, "three values"),
        (returning(ONE, ONE, EYE), ValueError, "chi must be one truth value"),
        (returning(True, None, EYE), TypeError, "residuals must be an array"),
        (returning(True, [], EYE), ValueError, "residuals must have shape"),
        (returning(True, ONE, None), TypeError, "Jacobian must be an array"),
        (returning(True, [1, 2], np.ones((3, 2))), ValueError, r"must have shape \(2, 3\)"),
        (returning(True, [1, np.nan, 1], EYE), ValueError, "residual 1 of the model is nan"),
        (returning(True, ONE, EYE + np.inf), ValueError, "Jacobian is not finite"),
        ({**returning(True, ONE, EYE), "vectorized": True}, ValueError, "one row per point"),
        ({**returning(ONE, [ONE], EYE), "vectorized": True}, ValueError, "chi must be a scalar"),
    ],
)
def test_a_bad_start_or_model_names_the_cause(change, error, cause):
    with pytest.raises(error, match=cause):
        gnm.sampler(**{"x_0": ONE, "model": CASE.one_point, **change})


@pytest.mark.parametrize(("name", "x_0"), [("well", [0.0]), ("banana", [0.3, 0.1])])
def test_a_singular_start_raises_and_a_prior_mends_it(name, x_0):
    case = CASES[name]
    jagger, untouched = gnm.sampler(x_0, case.one_point, seed=0), case.sampler([x_0], 0, False)
    with pytest.raises(ValueError, match=r"singular at x_0.*prior"):
        jagger.sample(10)
    jagger.prior(case.mean, case.precision)
    jagger.sample(10)
    untouched.sample(10)
    np.testing.assert_array_equal(jagger.chain, untouched.chain)
    assert jagger.call_count == untouched.call_count


def test_outputs_need_draws():
    jagger = CASE.sampler(START, 0)
    for method, arguments in (("acor", ()), ("error_bars", (5, ZERO, ONE))):
        with pytest.raises(ValueError, match="call sample first"):
            getattr(jagger, method)(*arguments)


@pytest.mark.parametrize("chains", [1, 2])
def test_a_change_in_the_number_of_residuals_raises(chains):
    def model(x, args):
        m = 1 if x[0] == 1 else 2
        return True, np.full(m, x[0]), np.ones((m, 1))

    with pytest.raises(ValueError, match=r"shape \(1,\), got \(2,\)"):
        gnm.sampler([1], model, chains=chains).sample(1)


@pytest.mark.parametrize("chains", [1, 3])
def test_a_bug_in_the_model_propagates_and_the_run_can_go_on(chains):
    calls = iter(range(1000))

    def model(x, args):
        if next(calls) == 20:
            raise KeyError("a bug")
        return CASE.one_point(x, args)

    jagger, unbroken = (gnm.sampler(ONE, f, chains=chains, seed=0) for f in (model, CASE.one_point))
    with pytest.raises(KeyError, match="a bug") as caught:
        jagger.sample(30)
    assert "parameters [" in caught.value.__notes__[0]
    jagger.sample(30 - jagger.draws.shape[1])
    unbroken.sample(30)
    np.testing.assert_array_equal(jagger.chain, unbroken.chain)


BAD_TRIALS = {
    "NaN": lambda x: (np.sqrt(-x), [[1.0]]),
    "overflow in f": lambda x: (np.exp(1e4 * x), [[1.0]]),
    "overflow in its square": lambda x: (1e200 * x, [[1.0]]),
    "overflow in J": lambda x: (x, [[np.inf]]),
    "OverflowError": lambda x: (math.exp(1e4 * x[0]), [[1.0]]),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("chains", [1, 3])
@pytest.mark.parametrize("kind", BAD_TRIALS)
def test_a_bad_trial_is_a_counted_rejection(kind, chains):
    bad = []

    def model(x, args):
        bad.append(x[0] > 0.5)
        return True, *(BAD_TRIALS[kind](x) if bad[-1] else (x, [[1.0]]))

    jagger = gnm.sampler([0], model, chains=chains, seed=0)
    jagger.static(0, 0.1)
    jagger.sample(50)
    assert jagger.step_count[0] == sum(bad) > 0 and jagger.chain.max() <= 0.5
    assert jagger.call_count == len(bad)


def test_a_chain_that_hardly_moves_says_what_to_try_at_the_callers_line():
    jagger = gnm.sampler([1], lambda x, args: (True, 100 * x, [[-100.0]]), seed=0)
    with pytest.warns(gnm.ConvergenceWarning, match=r"hardly moves.*Jtest") as caught:
        jagger.sample(200)
    assert [warning.filename for warning in caught] == [__file__]


def test_the_warning_counts_the_trials_that_gave_nan():
    jagger = gnm.sampler([0], lambda x, args: (True, np.sqrt(-x * x), [[1.0]]), seed=0)
    with pytest.warns(gnm.ConvergenceWarning, match="NaN or overflow at 200 trials"):
        jagger.sample(100)


def test_one_stranded_chain_among_others_warns():
    def trapped(x, args):
        return (True, [0.0], [[1.0]]) if x[0] == 50 else (abs(x[0]) < 5, x, [[1.0]])

    with pytest.warns(gnm.ConvergenceWarning, match="1 of 2 chains did not move"):
        gnm.sampler([[0], [50]], trapped, chains=2, seed=0).sample(1000)


def test_acor_warns_of_a_short_chain():
    jagger = CASE.sampler(START, 0)
    jagger.sample(30)
    with pytest.warns(gnm.ConvergenceWarning, match="too short"):
        assert jagger.acor().shape == (3,)


@pytest.mark.parametrize(
    ("option", "advice"),
    [("bounds", "false chi"), ("safe", "use checkpoint"), ("n_samples", "ess effective draws")],
)
def test_run_says_what_replaces_an_option_from_elsewhere(option, advice):
    jagger = gnm.sampler([0.0], lambda x, args: (True, x, [[1.0]]))
    with pytest.raises(TypeError, match=advice):
        jagger.run(**{option: 1})

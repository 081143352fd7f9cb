"""The decisions of the thesis interface, one by one."""

import inspect
import math
import sys
import tracemalloc

import numpy as np
import pytest

import gnm
from exact import CASES
from gnm._thesis import chains as thesis


def well(x, args):
    return True, (x**2 - 1) / 0.5, 4 * x[..., None]


def run(steps, model=well, x_0=0.5, seed=1, **options):
    jagger = gnm.sampler(x_0, model, seed=seed, **options)
    jagger.prior([0], [[1]])
    jagger.sample(steps)
    return jagger


def test_defaults():
    jagger = gnm.sampler([0.5], well)
    assert (jagger.max_steps, jagger.step_size) == (1, 0.1)
    assert jagger.chain.shape == (0, 1) and jagger.step_count.tolist() == [0, 0, 0]
    assert (jagger.n_samples, jagger.accept_rate, jagger.call_count) == (0, 0, 1)
    for Jtest in (jagger.Jtest, gnm.function(well).Jtest):
        options = list(inspect.signature(Jtest).parameters.values())[2:]
        expected = {"dx": 2e-4, "N": 1000, "eps_max": 1e-4, "p": 2, "l_max": 50, "r": 0.5}
        assert [(option.name, option.default) for option in options] == list(expected.items())


def test_the_model_gets_a_float_vector_and_its_args():
    seen, args = [], {"y": 1}

    def model(x, given):
        seen.append((type(x), x.dtype.name, x.shape, given is args))
        return well(x, given)

    gnm.sampler([1], model, args).sample(3)
    assert set(seen) == {(np.ndarray, "float64", (1,), True)}


FORMS = {
    "lists": lambda f, J: (1, f.tolist(), J.tolist()),
    "column": lambda f, J: (np.True_, f[:, None], J),
    "nested arrays": lambda f, J: ([True], [f], [[J[0]]]),
    "scalars": lambda f, J: (1.0, f.item(), J.item()),
    "list of three": lambda f, J: [np.array([1]), tuple(f), J[0]],
}


@pytest.mark.parametrize("chains", [1, 2])
@pytest.mark.parametrize("form", FORMS)
def test_anything_that_converts_will_do(form, chains):
    jagger = run(20, lambda x, args: FORMS[form](*well(x, args)[1:]), chains=chains)
    np.testing.assert_array_equal(jagger.chain, run(20, chains=chains).chain)


def test_a_jacobian_may_mix_numbers_and_arrays():
    def model(x, args):
        return 1, [x[:1] * x[1], x[1]], [[x[1:], x[0]], [0, 1.0]]

    assert gnm.function(model, seed=0).Jtest([0, 0], [1, 1], N=5) == 0


@pytest.mark.parametrize("chains", [1, 3])
@pytest.mark.parametrize("outside", [(0, None, None), (False, "no", []), (np.False_, [1, 2], 3)])
def test_f_and_J_are_not_read_outside_the_domain(outside, chains):
    jagger = run(60, lambda x, args: well(x, args) if x[0] > 0.8 else outside, 1, chains=chains)
    assert jagger.chain.min() > 0.8 and jagger.n_accepted


@pytest.mark.parametrize(("chains", "vectorized"), [(1, False), (4, False), (4, True)])
def test_the_model_may_reuse_its_buffers_and_write_into_x(chains, vectorized):
    f, J = np.empty((4, 1)), np.empty((4, 1, 1))

    def untidy(x, args):
        rows = slice(len(x)) if vectorized else 0
        _, f[rows], J[rows] = well(x, args)
        x[...] = np.nan
        return True, f[rows], J[rows]

    options = {"chains": chains, "vectorized": vectorized}
    np.testing.assert_array_equal(run(40, untidy, **options).chain, run(40, **options).chain)


@pytest.mark.parametrize("name", ["banana", "edge_and_hole"], ids=["scalar chi", "array chi"])
def test_vectorized_gives_the_same_chains(name):
    x_0 = CASES[name].draw(np.random.default_rng(0), 5)
    one, other = (CASES[name].sampler(x_0, 1, vectorized) for vectorized in (True, False))
    one.sample(15)
    other.sample(15)
    np.testing.assert_allclose(one.draws, other.draws, atol=1e-9)


def test_chains_are_pooled_and_counted_together():
    x_0 = np.array([[-1.0], [0.5], [1.0]])
    jagger = run(30, x_0=x_0, chains=3)
    jagger.burn(10)
    assert jagger.draws.shape == (3, 20, 1) and jagger.n_samples == 90
    np.testing.assert_array_equal(jagger.chain, np.concatenate(list(jagger.draws)))
    assert x_0.ravel().tolist() == [-1, 0.5, 1]
    assert len(set(run(30, chains=3).draws[:, -1, 0])) == 3


def test_seeds():
    chain = run(20, seed=5).chain
    np.testing.assert_array_equal(run(20, seed=np.random.default_rng(5)).chain, chain)
    assert not np.array_equal(run(20, seed=6).chain, chain)
    other_kind = [run(20, seed=np.random.Generator(np.random.MT19937(5))).chain for _ in range(2)]
    np.testing.assert_array_equal(*other_kind)


def test_without_a_seed_numpys_global_state_is_drawn_from_once():
    np.random.seed(3)
    first, second = run(20, seed=None), run(20, seed=None)
    np.random.seed(3)
    again = run(10, seed=None)
    np.random.seed(4)
    again.sample(10)
    np.testing.assert_array_equal(again.chain, first.chain)
    assert not np.array_equal(second.chain, first.chain)


def test_Jtest_and_posterior_touch_neither_the_stream_nor_the_count():
    jagger, unbroken = run(10), run(20)
    assert jagger.Jtest([-2], [2], N=5) == 0 and jagger.posterior([1]) > 0
    jagger.sample(10)
    np.testing.assert_array_equal(jagger.chain, unbroken.chain)
    assert jagger.call_count == unbroken.call_count


def test_whole_floats_are_counts():
    jagger = run(0, chains=2.0)
    jagger.static(2.0, 0.5)
    jagger.sample(1.1e1, divs=2.0)
    jagger.burn(np.float64(1))
    assert jagger.draws.shape == (2, 10, 1) and jagger.max_steps == 2


def test_burn_shortens_the_chain_and_keeps_the_counters():
    jagger, unbroken = run(30), run(40)
    jagger.burn(30)
    assert jagger.chain.shape == (0, 1) and jagger.n_samples == 30
    jagger.sample(10)
    np.testing.assert_array_equal(jagger.chain, unbroken.chain[30:])
    assert jagger.accept_rate == unbroken.accept_rate == unbroken.n_accepted / 40


def test_step_count_survives_a_change_of_back_off():
    jagger = run(200)
    counts = jagger.step_count.tolist()
    jagger.dynamic(3)
    assert jagger.step_count.tolist() == [*counts, 0, 0] and jagger.step_size is None
    jagger.static(0, 0.5)
    jagger.sample(10)
    assert jagger.step_count[2] == counts[2] > 0 and jagger.step_count.sum() == 210


@pytest.mark.parametrize(("chains", "vectorized"), [(1, False), (6, False), (6, True)])
def test_call_count_is_the_points_evaluated_and_only_rejected_chains_back_off(chains, vectorized):
    points = []

    def model(x, args):
        points.append(x.size)
        return well(x, args)

    jagger = run(50, model, chains=chains, vectorized=vectorized)
    backed_off = jagger.n_samples - jagger.step_count[1]
    assert jagger.call_count == sum(points) == chains + jagger.n_samples + backed_off


def test_error_bars_has_a_row_for_each_parameter_and_takes_n_dims():
    jagger = CASES["banana"].sampler(np.zeros((4, 2)), seed=0)
    jagger.sample(50)
    x, p_x, err = jagger.error_bars(6, [-6, -3], [6, 21])
    np.testing.assert_allclose(x[:, 0], [-5, -1])
    np.testing.assert_allclose(p_x.sum(axis=1) * [2, 4], 1)
    np.testing.assert_array_equal(
        jagger.error_bars(n_dims=6, d_min=[-6, -3], d_max=[6, 21]), (x, p_x, err)
    )


def test_posterior_is_the_unnormalised_density():
    jagger = CASES["edge"].sampler([[0.5]], seed=0)
    value = jagger.posterior([0.3])
    assert type(value) is float
    assert value == pytest.approx(math.exp(-0.5 * 0.3**2 - 2 * math.expm1(0.3) ** 2))
    assert jagger.posterior([-0.1]) == jagger.posterior(1e4) == 0


def test_a_prior_set_between_calls_takes_effect():
    jagger = run(10, lambda x, args: (True, x, [[1.0]]))
    jagger.prior([100], [[1e4]])
    jagger.sample(10)
    assert jagger.accept_rate == 1 and np.abs(jagger.chain[10:] - 99.99).max() < 0.05


@pytest.mark.parametrize("divs", [1, 4])
def test_visual_shows_a_bar_and_nothing_else_prints(divs, capsys):
    jagger = run(20)
    assert capsys.readouterr() == ("", "")
    jagger.sample(20, divs, visual=True)
    assert "20/20" in capsys.readouterr().err
    np.testing.assert_array_equal(jagger.chain, run(40).chain)


def test_safe_saves_to_chain_dat_and_a_second_run_keeps_the_first(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runs, reader = [run(0, seed=seed) for seed in (1, 2)], run(0)
    for jagger in runs:
        jagger.sample(12, divs=3, safe=True)
    reader.load()
    np.testing.assert_array_equal(reader.chain, runs[1].chain)
    reader.load("chain.1.dat")
    np.testing.assert_array_equal(reader.chain, runs[0].chain)
    runs[0].save()
    reader.load("chain.dat")
    np.testing.assert_array_equal(reader.chain, runs[0].chain)


def test_safe_takes_a_path_and_saves_after_each_division(tmp_path):
    path, lengths, reader = tmp_path / "well.dat", set(), run(0)

    def model(x, args):
        if path.exists():
            reader.load(path)
            lengths.add(len(reader.chain))
        return well(x, args)

    run(0, model).sample(12, divs=3, safe=path)
    reader.load(path)
    assert lengths == {0, 4, 8} and len(reader.chain) == 12


@pytest.mark.parametrize("chains", [1, 3])
def test_an_interrupt_at_any_line_of_the_loop_leaves_whole_steps(chains):
    unbroken, loop = run(8, chains=chains), thesis.Chains._advance.__code__
    for lines in range(12, 36):
        left = iter(range(lines))

        def interrupt(frame, event, argument, left=left):
            if event == "line" and next(left, None) is None:
                raise KeyboardInterrupt
            return interrupt if frame.f_code is loop else None

        jagger, tracer = run(0, chains=chains), sys.gettrace()
        with pytest.raises(KeyboardInterrupt):
            sys.settrace(interrupt)
            jagger.sample(8)
        sys.settrace(tracer)
        jagger.sample(8 - jagger.draws.shape[1])
        np.testing.assert_array_equal(jagger.draws, unbroken.draws)
        assert jagger.step_count.tolist() == unbroken.step_count.tolist()


def test_memory_is_the_draws_and_one_batch():
    jagger = run(1, chains=1000, vectorized=True)
    tracemalloc.start()
    jagger.sample(300, divs=100)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.3 * jagger.draws.nbytes


def test_many_short_calls_copy_each_draw_a_bounded_number_of_times():
    jagger, copied = run(1), 0
    for _ in range(500):
        before = jagger.draws
        jagger.sample(1)
        copied += 0 if np.shares_memory(before, jagger.draws) else len(before[0])
    assert copied < 6 * 500

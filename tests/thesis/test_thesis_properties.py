"""Seeded property tests: shapes, splitting a run, and saving in the middle of one."""

import tempfile
from pathlib import Path

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

import gnm

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=40)


def model(x, A):
    """Nonlinear and with an edge, for one point or a stack."""
    u = x @ A.T
    return x[..., 0] > -0.5, u + u**3, (1 + 3 * u**2)[..., None] * A


@st.composite
def setups(draw):
    n, seed = draw(st.integers(1, 5)), draw(st.integers(0, 2**32))
    prior = draw(st.booleans())
    static = st.tuples(st.just("static"), st.integers(0, 4), st.floats(0.01, 1))
    return {
        "A": np.random.default_rng(seed).standard_normal(
            (draw(st.integers(1 if prior else n, 7)), n)
        ),
        "prior": prior,
        "rule": draw(static | st.tuples(st.just("dynamic"), st.integers(0, 4))),
        "chains": draw(st.sampled_from([1, 1, 2, 5])),
        "vectorized": draw(st.booleans()),
        "seed": seed,
    }


def build(A, prior, rule, **options):
    n = A.shape[1]
    jagger = gnm.sampler(np.full(n, 0.1), model, A, **options)
    if prior:
        jagger.prior(np.arange(n) / 10, np.eye(n) + 0.2)
    getattr(jagger, rule[0])(*rule[1:])
    return jagger


def assert_same(one, other):
    np.testing.assert_array_equal(one.draws, other.draws, strict=True)
    assert one.step_count.tolist() == other.step_count.tolist()
    for name in ("n_samples", "n_accepted", "call_count", "max_steps", "step_size"):
        assert getattr(one, name) == getattr(other, name)


@seeded
@given(setups(), st.integers(1, 12), st.integers(0, 11), st.integers(1, 6))
def test_shapes_and_counters(setup, steps, burned, bins):
    jagger, k, n = build(**setup), setup["chains"], setup["A"].shape[1]
    jagger.sample(steps)
    path = np.concatenate([np.full((k, 1, n), 0.1), jagger.draws], axis=1)
    jagger.burn(burned % steps)
    kept, counts = steps - burned % steps, jagger.step_count

    assert jagger.draws.shape == (k, kept, n) and jagger.chain.shape == (k * kept, n)
    assert counts.shape == (setup["rule"][1] + 2,) and counts.sum() == jagger.n_samples == k * steps
    assert jagger.n_accepted == np.diff(path, axis=1).any(axis=2).sum()
    assert jagger.call_count == k + counts @ [len(counts) - 1, *range(1, len(counts))]
    assert (path[..., 0] > -0.5).all()
    outputs = np.array(jagger.error_bars(bins, np.full(n, -2), np.full(n, 2)))
    assert outputs.shape == (3, n, bins) and np.isfinite(outputs).all()


@seeded
@given(setups(), st.lists(st.tuples(st.integers(0, 6), st.integers(1, 9)), min_size=1, max_size=4))
def test_splitting_a_run_changes_nothing(setup, parts):
    whole, split = build(**setup), build(**setup)
    whole.sample(sum(steps for steps, _ in parts))
    for steps, divs in parts:
        split.sample(steps, divs)
    assert_same(split, whole)


@seeded
@given(setups(), st.integers(0, 8), st.integers(0, 8), st.integers(0, 8), st.integers(0, 3))
def test_loading_continues_the_unbroken_run(setup, first, burned, second, divs):
    """With `divs` of 0 the file comes from `save`, and otherwise from `safe`."""
    whole, saved, burned = build(**setup), build(**setup), min(burned, first)
    whole.sample(first + second)
    whole.burn(burned)
    # The file brings the prior, the back-off and the random state.
    loaded = build(**{**setup, "prior": False, "rule": ("static", 7, 0.9), "seed": 1})
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "chain.dat")
        saved.sample(first, divs or 1, safe=divs > 0 and path)
        if not divs:
            saved.burn(burned)
            saved.save(path)
        loaded.load(path)
    assert_same(loaded, saved)
    loaded.burn(burned if divs else 0)
    loaded.sample(second)
    assert_same(loaded, whole)

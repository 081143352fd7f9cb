"""Every option and every safeguard, against every engine.

A row is a check, under a line that names the arguments and codes that it covers, and gives its
cells: dense, blocks, emulated, and by name mixed. A cell works, or is refused, noted or handed to
another engine. The tests at the end fail until a new engine, argument or code has its cells.
"""

import inspect
import itertools
import os
import re
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from engine_cells import BOUNDS, ENGINES, ESS, SIGMA, A, Cell, Column, K, Watched, decay
from scipy import special, stats

import gnm
from exact import normal_limit
from gnm._engine.engine import Engine
from gnm._engine.outcomes import Code
from gnm._noise.noise import KINDS, Noise
from gnm._problem.options import Options
from monte_carlo import cells, z_of_mean

TABLE = []
WORKS, SLOW = Cell(), Cell(slow=True)
UNUSED = Cell(note="The Jacobian was not used: random effects, an emulator and very many")
NO_SETS = Cell(refusal="emulate=True does not take by")
BASIN = Cell(note="only the start's basin was explored", slow=True)
LIMIT = normal_limit(100)


def row(covers, *cells, mixed=SLOW):
    """`covers` lists arguments of `fit`, others as ``fit_residuals(name)``, and names of codes."""
    cells = (*cells, Cell(absent="residuals have no effects") if "residuals(" in covers else mixed)
    names = [name if name.isupper() or "(" in name else f"fit({name})" for name in covers.split()]
    return lambda check: TABLE.append((check, names, cells))


def fails(reason):
    return Cell(fault=reason, slow=True)


def of_residuals(names):
    return " ".join(f"fit_residuals({name})" for name in names.split())


def chains(post, values):
    return values.reshape(post.draws.shape[:2])


# The model, the data and the prior


@row("f xdata ydata sigma emulate", WORKS, WORKS, WORKS, mixed=WORKS)
def plain_call_and_its_evidence(on):
    known = on.assert_exact(post := on.fit())
    if on.name == "mixed":  # the bounds leave next to nothing of so wide a population
        with pytest.raises(ValueError, match="too small to measure"):
            post.log_evidence(500)
        return
    value, error = post.log_evidence()
    expected = known["log_integral"] - on.sets * np.log(5) - np.log(3)
    assert abs(value - expected) < LIMIT * error < 0.5
    assert on.has_said(Code.EMULATED) == (on.name == "emulated")


@row(
    "EMULATED",
    Cell(note="search of the whole prior"),
    Cell(note="search of each set"),
    WORKS,
    mixed=Cell(note="search of one common curve", slow=True),
)
def result_says_how_it_was_reached(on):
    on.fit()


@row("vectorized", WORKS, SLOW, SLOW)
def model_of_one_point(on):
    post = on.fit(f := Watched(), vectorized=False)
    on.assert_exact(post)
    assert {len(points) for points in f.seen} == {1}


@row("sigma", SLOW, SLOW, SLOW)
def covariance_of_the_noise(on):
    one = SIGMA**2 * 0.8 ** np.abs(np.subtract.outer(*[np.arange(len(on.t) // on.sets)] * 2))
    covariance, root = np.kron(np.eye(on.sets), one), np.linalg.cholesky(one)
    y = decay(on.t, A, K) + np.linalg.cholesky(covariance) @ on.errors
    on.assert_exact(
        on.fit(y=y, sigma=covariance),
        lambda i, a, k: -(((y[i] - decay(on.t[i], a, k)) @ np.linalg.inv(root).T) ** 2) / 2,
    )


@row("fixed", WORKS, WORKS, SLOW)
def fixed_parameter(on):
    post = on.fit(lambda t, a, k, floor: decay(t, a, k) + floor, on.y + 3, fixed={"floor": 3})
    on.assert_exact(post)
    assert post.fixed["floor"] == 3


@row("bounds", WORKS, SLOW, WORKS)
def bounds_that_cut_the_posterior(on):
    bounds = {"a": (0, A), "k": (K, 3)}
    on.assert_exact(on.fit(f := Watched(), bounds=bounds), bounds=bounds)
    a, k = np.vstack(f.seen).T
    assert a.max() <= A and k.min() >= K


@row("prior", WORKS, SLOW, SLOW, mixed=Cell(refusal="no prior of its own"))
def priors_that_pull(on):
    own, shared = stats.lognorm(0.02, scale=1.9), stats.norm(0.65, 0.01)
    on.assert_exact(
        on.fit(prior={"a": own, "k": shared}),
        log_prior=lambda a, k: own.logpdf(a) + shared.logpdf(k) / on.sets,
    )


def wave(t, a, k):
    return a * np.sin(2 * t + k)


def own_phase(t, a, k):
    return k * np.sin(2 * t + a)


TURN, FREE = 2 * np.pi, (-np.inf, np.inf)


@row("periodic", WORKS, SLOW, SLOW)
def phase_on_a_circle(on):
    y, options = on.data(wave, k=np.pi), {"p0": [1.5, -2.9], "bounds": {"k": FREE}}
    post = on.fit(wave, y, periodic={"k": TURN}, **options)
    known = on.assert_exact(post, on.gaussian(wave, y), bounds={"k": FREE})
    if on.name == "mixed":
        return
    value, error = post.log_evidence()
    assert abs(value - known["log_integral"] + on.sets * np.log(5) + np.log(TURN)) < LIMIT * error


@row("periodic", WORKS, WORKS, WORKS)
def wrong_period(on):
    for f, name, period in (wave, "k", 0.5), (own_phase, "a", 0.5), (own_phase, "a", 360):
        if (on.name, name) == ("mixed", "a"):  # a parameter with a formula has no period
            continue
        with pytest.raises(ValueError, match=rf"periodic gives {name}\S* the period {period},"):
            on.fit(f, on.data(f), periodic={name: period}, bounds={name: FREE})


@row("LOOKS_PERIODIC", WORKS, SLOW, BASIN)
def period_that_was_not_declared(on):
    on.fit(wave, on.data(wave), bounds={"k": (-20, 20)})
    assert "periodic={'k': 6.283" in on.said or on.keeps_to_one_basin


# The Jacobian


def slopes(t, a, k):
    return np.stack([decay(t, 1, k), -t * decay(t, a, k)], axis=-1)


@row("jac", WORKS, WORKS, UNUSED, mixed=UNUSED._replace(slow=True))
def jacobian(on):
    on.assert_exact(on.fit(jac=(jac := Watched(slopes))))
    assert bool(jac.points) != on.has_said(Code.UNUSED_JACOBIAN)


@row("UNUSED_JACOBIAN", Cell(note="Converged"), Cell(note="Converged"), SLOW)
def jacobian_with_no_use(on):
    on.fit(jac=slopes)


@row(
    "jac WRONG_JACOBIAN",
    WORKS,
    SLOW,
    UNUSED._replace(slow=True),
    mixed=UNUSED._replace(slow=True),
)
def wrong_jacobian(on):
    on.assert_exact(on.fit(jac=lambda t, a, k: slopes(t, a, k) * [1, 3], warns=True))
    assert on.has_said(Code.UNUSED_JACOBIAN) or "with respect to k:" in on.warned


# The noise


@row("noise", WORKS, SLOW, SLOW)
def inferred_noise(on):
    on.assert_exact(
        on.fit(sigma=1, noise="infer"),
        lambda i, a, k, noise: stats.norm.logpdf(on.y[i], decay(on.t[i], a, k), noise),
        shared=("k", "noise"),
        log_prior=lambda a, k, noise: -np.log(noise) / on.sets,
    )


@row("groups", SLOW, SLOW, SLOW)
def noise_of_each_group(on):
    loud = np.arange(len(on.t)) % 2 == 1
    y = on.data(sigma=np.where(loud, 3 * SIGMA, SIGMA))

    def terms(i, a, k, noise):
        return stats.norm.logpdf(y[i], decay(on.t[i], a, k), np.where(loud[i], noise, SIGMA))

    options = {"groups": np.where(loud, "loud", "quiet"), "fixed": {"noise[quiet]": SIGMA}}
    post, shared = on.fit(y=y, sigma=None, **options), ("k", "noise[loud]")
    on.assert_exact(post, terms, shared, log_prior=lambda a, k, noise: -np.log(noise) / on.sets)


@row("censored", WORKS, SLOW, SLOW)
def upper_limits(on):
    y, hidden = np.maximum(on.y, 0.9), on.y < 0.9

    def terms(i, a, k):
        z = (y[i] - decay(on.t[i], a, k)) / SIGMA
        return np.where(hidden[i], special.log_ndtr(z), -z * z / 2)

    on.assert_exact(on.fit(y=y, censored={"upper": hidden}), terms)


@row("sigma_x x_errors", SLOW, SLOW, SLOW)
def errors_on_x(on):
    def line(t, a, k):
        return a + k * t

    y = on.data(line, sigma=np.hypot(SIGMA, 0.3 * K))
    on.assert_exact(
        on.fit(line, y, sigma_x=0.3, x_errors="set"),
        lambda i, a, k: stats.norm.logpdf(y[i], line(on.t[i], a, k), np.hypot(SIGMA, 0.3 * k)),
    )


@row("sigma_x BENDS", WORKS, SLOW, WORKS)
def curve_that_bends_over_sigma_x(on):
    on.fit(wave, on.data(wave, sigma=0.3), sigma=0.3, sigma_x=0.4, x_errors="set", warns=True)
    assert "bends too much" in on.warned


@row("noise", SLOW, SLOW, SLOW)
def new_kind_of_noise_is_one_class(on):
    class Laplace(Noise):
        name, text, takes, parameters = "laplace", "Laplace", (), ("noise",)
        has_quantiles = False

        def log_density(self, y, mu, log_scale):
            return -np.abs(y - mu) / np.exp(log_scale) - log_scale - np.log(2)

        def information(self, y, mu, log_scale):
            return [np.exp(-2 * log_scale), 1.0]

    y = decay(on.t, A, K) + stats.laplace.ppf(special.ndtr(on.errors), scale=SIGMA)
    try:
        post = on.fit(y=y, sigma=None, noise="laplace")
    finally:
        del KINDS[Laplace.name]
    on.assert_exact(
        post,
        lambda i, a, k, noise: stats.laplace.logpdf(y[i], decay(on.t[i], a, k), noise),
        shared=("k", "noise"),
        log_prior=lambda a, k, noise: -np.log(noise) / on.sets,
    )
    assert "Noise: Laplace" in on.said


@row("sigma_x", SLOW, SLOW, SLOW)
def errors_on_a_measured_x(on):
    on.with_sets(on.sets, 10 if on.sets > 1 else 200)
    seen = on.t + 0.3 * np.random.default_rng(1).standard_normal(len(on.t))
    post = on.fit(xdata=seen, sigma_x=0.3, warns=True, ess=100)
    assert post.converged and abs(post["k"].mean() - K) < LIMIT * post["k"].std() and "x.sd" in post


@row("noise AT_EDGE", SLOW, SLOW, SLOW)
def gaussian_process_beyond_its_default_range(on):
    pytest.importorskip("celerite2")
    options = {"noise": gnm.noise.GaussianProcess(on.t), "fixed": {"gp_sd": 10}}
    on.fit(y=on.y + on.t, max_calls=4000, warns=True, **options)
    assert "gp_timescale pile up at an end" in on.warned


# Data sets


@row("by local", WORKS, SLOW, NO_SETS, mixed=Cell(absent="a formula takes the place of local"))
def parameter_for_each_set(on):
    on.with_sets(max(on.sets, 3))
    y = on.data(a=np.linspace(1, 3, on.sets)[on.by])
    on.assert_exact(on.fit(y=y), on.gaussian(y=y))


@row("pooled", Cell(instead="blocks"), SLOW, NO_SETS, mixed=Cell(refusal="write them as formulas"))
def population(on):
    on.with_sets(max(on.sets, 3))
    y, fixed = on.data(a=np.linspace(1.9, 2.1, on.sets)[on.by]), {"a.sd": 0.03}
    on.assert_exact(
        on.fit(y=y, local=(), pooled=["a"], fixed=fixed),
        lambda i, a, k, mean: on.gaussian(y=y)(i, a, k),
        shared=("k", "a.mean"),
        log_prior=lambda a, k, mean: stats.norm.logpdf(a, mean, 0.03),
    )


@row("effects data", WORKS, Cell(instead="dense", slow=True), Cell(refusal="emulate=True does not"))
def covariate(on):
    late, y = on.t > 1.5, on.y + 0.2 * (on.t > 1.5) * np.exp(-K * on.t)
    effects = {"a": "0 + late + (1 | set)" if on.name == "mixed" else "late"}
    options = {"effects": effects, "data": {"late": late * 1.0, "set": on.by}, "local": ()}
    post = on.fit(y=y, **options)
    assert post.converged and abs(post["a.late"].mean() - 0.2) < LIMIT * post["a.late"].std()


OF_EFFECTS = Cell(instead="mixed", slow=True)


@row("correlated", OF_EFFECTS, OF_EFFECTS, NO_SETS, mixed=Cell(absent="it is the other cells"))
def correlated_populations(on):
    on.with_sets(max(on.sets, 8))
    own = np.linspace(-1, 1, on.sets)[on.by]
    y = on.data(a=A + 0.8 * own, k=K + 0.4 * own, sigma=SIGMA / 3)
    post = on.fit(y=y, sigma=SIGMA / 3, local=(), pooled=["a", "k"], correlated=True, ess=100)
    assert post.converged and np.median(post["a,k.corr"]) > 0.7


# The run


@row("ess chains seed", WORKS, SLOW, SLOW)
def size_of_the_sample_and_its_seed(on):
    first, again, other = (on.fit(ess=1500, chains=5, seed=seed) for seed in (3, 3, 4))
    assert first.converged and len(first.draws) == 5 and first.ess.min() >= 1500
    np.testing.assert_array_equal(first.draws, again.draws)
    assert not np.isin(first["k"], other["k"]).any()


@row("max_calls", WORKS, WORKS, WORKS)
def budget(on):
    for calls in (1, 7, 25) if on.name == "emulated" else (1, 25, 600):
        post = on.fit(f := Watched(), max_calls=calls, warns=True)
        assert f.points == on.sets * post.call_count and post.call_count <= calls
        assert not post.converged and f"reached max_calls = {calls}" in on.warned


@row("progress", WORKS, WORKS, WORKS)
def progress(on, capsys):
    post = on.fit(progress=True)
    lines = capsys.readouterr().err.splitlines()
    assert lines[0].startswith("gnm: optimising") and len(lines) > 2
    assert re.fullmatch(f"gnm: converged, ESS .* of {ESS}, {post.call_count:,} calls", lines[-1])


@row("executor", WORKS, SLOW, SLOW)
def executor_gives_the_same_draws(on):
    threads = set()

    def f(t, a, k):
        threads.add(threading.current_thread())
        return decay(t, a, k)

    with ThreadPoolExecutor(2) as pool:
        np.testing.assert_array_equal(on.fit(f, executor=pool).draws, on.fit().draws)
    assert threads - {threading.current_thread()}


@row("workers", SLOW, SLOW, SLOW)
def workers_give_the_same_draws(on):
    folder = on.path.parent

    def f(t, a, k):
        (folder / str(os.getpid())).touch()
        return a * np.exp(-k * t)

    np.testing.assert_array_equal(on.fit(f, workers=2).draws, on.fit().draws)
    assert {path.name for path in folder.iterdir()} - {str(os.getpid())}


@row("refused", WORKS, WORKS, WORKS)
def keyword_of_another_library(on):
    with pytest.raises(TypeError, match="does not take maxfev: use max_calls"):
        on.fit(maxfev=100, refused=1)
    assert on.fit(max_calls=1, warns=True).call_count == 1


def interrupted(on, **options):
    """A whole run, and the exception that stops the same run just short of its end."""
    whole = on.fit()
    with pytest.raises(KeyboardInterrupt) as stopped:
        on.fit(Watched(stop=0.8 * whole.call_count * on.sets), **options)
    return whole, stopped.value


@row("", WORKS, SLOW, SLOW)
def exception_holds_the_draws_so_far(on):
    whole, error = interrupted(on)
    assert not error.posterior.converged and "had not finished" in str(error.posterior)
    assert error.posterior.draws.size and (abs(error.posterior.mean - whole.mean) < whole.std).all()


@row("checkpoint", WORKS, SLOW, WORKS)
def resuming(on):
    whole, _ = interrupted(on, checkpoint=on.path)
    assert not gnm.load(on.path).converged
    for most in 0.6 * whole.call_count, 3:  # the second finds the run finished
        post = on.fit(f := Watched(), checkpoint=on.path)
        np.testing.assert_array_equal(post.draws, whole.draws)
        assert f.points <= most * on.sets


@row("checkpoint", WORKS, WORKS, WORKS)
def checkpoint_of_another_fit(on):
    """Each of the other models agrees with the first at the start."""
    others = [
        {"f": lambda t, a, k: a * np.exp(-t / k)},
        {"f": lambda t, a, k: a**2 * np.exp(-k * t)},
        {"y": on.y + 1e-3 * (np.arange(len(on.y)) == 7)},
        {"sigma": 1.01 * SIGMA},
        {"bounds": {"k": (0, 4)}},
    ]
    on.fit(p0=[1, 1], checkpoint=on.path)
    stored = on.path.read_bytes()
    for other in others:
        with pytest.raises(ValueError, match="is the checkpoint of another fit"):
            on.fit(p0=[1, 1], checkpoint=on.path, **other)
    assert on.path.read_bytes() == stored


@row("checkpoint", SLOW, SLOW, SLOW)
def unfinished_checkpoint_of_another_model(on):
    interrupted(on, checkpoint=on.path)
    with pytest.raises(ValueError, match="another fit: it differs in its model or data"):
        on.fit(lambda t, a, k: a * np.exp(-t / k), checkpoint=on.path)


@row("", WORKS, SLOW, SLOW)
def log_likelihood_for_arviz(on):
    pytest.importorskip("arviz")
    post = on.fit()
    terms = post.to_arviz(log_likelihood=True).log_likelihood["y"].values.reshape(-1, len(on.t))
    mu = decay(on.t, np.column_stack([post[name] for name in on.own])[:, on.by], post["k"][:, None])
    tolerance = 0.02 if on.name == "emulated" else 1e-9
    np.testing.assert_allclose(terms, stats.norm.logpdf(on.y, mu, SIGMA), atol=tolerance)


# Models that misbehave


@row("", WORKS, WORKS, WORKS)
def model_that_does_not_repeat(on):
    rng, count = np.random.default_rng(0), itertools.count()
    for f in (
        lambda t, a, k: decay(t, a, k) + rng.normal(0, 0.1),
        lambda t, a, k: decay(t, a, k) + 0.01 * next(count),
    ):
        with pytest.raises(ValueError, match="other values when it was called again"):
            on.fit(f, max_calls=100 if on.name == "emulated" else None, warns=True)


def edge(on):
    """The value of k that halves its posterior, by least squares with each `a` solved for."""
    k = cells(0.5, 0.9, 400)
    shapes = decay(on.t[on.by == 0], 1, k[:, None])
    gains = ((shapes @ on.y.reshape(on.sets, -1).T) ** 2).sum(axis=1) / (shapes**2).sum(axis=1)
    return k[gains.argmax()]


@row("CUT_OFF RAISED", WORKS, SLOW, SLOW)
def exceptions_that_cut_the_posterior(on):
    least = edge(on)

    def fragile(t, a, k):
        if np.any(k < least):
            raise ValueError("the solver gave up")
        return decay(t, a, k)

    on.assert_exact(on.fit(fragile, warns=True), bounds={"k": (least, 3)})
    assert "exceptions cut off about" in on.warned and "the solver gave up" in on.said


@row(
    "NOT_FINITE",
    WORKS,
    Cell(note="The model gave NaN, or a prediction", slow=True),
    SLOW,
    mixed=Cell(note="The model gave NaN, or a prediction", slow=True),
)
def nan_outside_the_domain(on):
    least = edge(on)
    post = on.fit(lambda t, a, k: decay(t, a, k) + 0 * np.sqrt(k - least))
    on.assert_exact(post, bounds={"k": (least, 3)})


@row("IMPOSSIBLE", WORKS, SLOW, SLOW)
def prediction_that_makes_the_counts_impossible(on):
    def counts(t, a, k):
        return 200 * decay(t, a, k) * np.where(k < K, np.nan, 1)

    y = np.random.default_rng(0).poisson(counts(on.t, A, K))
    on.assert_exact(
        on.fit(counts, y, sigma=None, noise="poisson"),
        lambda i, a, k: y[i] * np.log(counts(on.t[i], a, k)) - counts(on.t[i], a, k),
        bounds={"k": (K, 3)},
    )


# Fits that deserve a word


@row("", WORKS, WORKS, WORKS)
def perfect_fit_with_inferred_noise(on):
    with pytest.raises(ValueError, match="noise cannot be inferred: the fit is perfect"):
        on.fit(y=on.data(sigma=0), sigma=None, warns=True)


@row("ROUNDING", WORKS, SLOW, SLOW)
def noise_near_the_rounding_errors(on):
    on.fit(y=on.data(sigma=3e-14), sigma=3e-14, max_calls=3000, warns=True)
    assert "limit of double precision" in on.warned


def refuses_a_fit_in_the_far_tail(on, bounded):
    y, prior = on.data(sigma=1e-4), stats.expon(scale=1e-4)
    for name in "k" if on.name == "mixed" else "ak":
        options = {"p0": {name: 1e-3}, "prior": {name: prior}}
        options |= {"bounds": {} if bounded else {name: (0, np.inf)}}
        options |= {"max_calls": 200 if on.name == "emulated" else 30_000}
        with pytest.raises(ValueError, match=rf"put {name}\S* so far into the tail of its prior"):
            on.fit(y=y, sigma=1e-4, warns=True, **options)


@row("", SLOW, SLOW, SLOW)
def fit_beyond_the_reach_of_the_prior(on):
    refuses_a_fit_in_the_far_tail(on, bounded=False)


@row("", SLOW, SLOW, SLOW)
def fit_beyond_the_reach_of_a_prior_with_a_bound(on):
    refuses_a_fit_in_the_far_tail(on, bounded=True)


@row("HEAVY_TAILS", WORKS, SLOW, SLOW)
def heavy_tails(on):
    options = {"p0": [1.5, 1, 0], "prior": {"idle": stats.t(2)}}
    on.fit(lambda t, a, k, idle: decay(t, a, k) + 0 * idle, **options)
    assert "posterior of idle has heavy tails" in on.said


@row("", WORKS, SLOW, SLOW)
def model_that_lacks_a_term(on):
    on.with_sets(on.sets, 30)
    on.fit(y=on.y + 0.5 * np.sin(3 * on.t), sigma=None, warns=True)
    assert "The residuals have structure" in on.warned


@row("", WORKS, SLOW, SLOW)
def data_with_no_signal(on):
    on.fit(y=on.data(k=0), sigma=None, warns=True)
    assert "hardly better than a constant" in on.warned


@row("", WORKS, SLOW, SLOW)
def sigma_that_the_residuals_contradict(on):
    for factor, size in (1 / 3, "small"), (4, "large"):
        on.fit(sigma=factor * SIGMA, warns=True)
        assert re.search(f"Chi-square per degree of freedom .* probably too {size}", on.warned)


@row("", WORKS, SLOW, SLOW)
def outlier(on):
    on.fit(y=on.y + 1.2 * (np.arange(len(on.y)) == 17), sigma=None, warns=True)
    assert re.search(r"ydata\[17\] is an outlier", on.said)


# Copies and modes


def squared_rate(t, a, k):
    return decay(t, a, k * k)


def squared_height(t, a, k):
    return decay(t, a * a, k)


@row("p0", WORKS, SLOW, SLOW)
def start_chooses_the_copy(on):
    for sign in -1, 1:
        post = on.fit(squared_rate, p0=[1.5, sign], bounds={"k": (-3, 3)})
        assert post.converged and (sign * post["k"] > 0).all()


def copies(on, f, name):
    post = on.fit(f, bounds={name: (-3, 3)})
    on.assert_exact(post, on.gaussian(f))
    if on.keeps_to_one_basin:
        return
    assert re.search(rf"such as .*\b{name}\S* = -", on.said)
    if on.name != "mixed":
        with pytest.warns(UserWarning, match="the evidence counts one copy"):
            post.log_evidence()


@row("COPIES", WORKS, SLOW, BASIN)
def copy_in_a_shared_parameter(on):
    copies(on, squared_rate, "k")


@row(
    "COPIES",
    SLOW,
    WORKS,
    BASIN,
    mixed=fails("copies within one level are sampled together, with a warning"),
)
def copy_in_a_parameter_of_each_set(on):
    copies(on, squared_height, "a")


def three_decays(t, a1, k1, a2, k2, a3, k3):
    return decay(t, a1, k1) + decay(t, a2, k2) + decay(t, a3, k3)


ONE_COPY = Cell(absent="it keeps to the copy that is nearest to the start, as the rows above show")


@row("ORDERED", SLOW, ONE_COPY, ONE_COPY, mixed=ONE_COPY)
def terms_that_merge_and_swap(on):
    post = on._run(
        gnm.fit, True, {"f": three_decays, "xdata": on.t, "ydata": on.y, "bounds": (0, 3)}
    )
    assert (post["k1"] < post["k2"]).all() and (post["k2"] < post["k3"]).all()


def lopsided(t, a, k):
    """The fits at a and -a differ by about the noise."""
    return decay(t, a * a, k) + 0.01 * a * np.cos(5 * t)


def assert_both_signs(on, post):
    """The share of a > 0 in the first set is that of quadrature."""
    y, a, k = on.y, cells(-1.8, 1.8, 360)[:, None, None], cells(0.5, 0.9, 80)[:, None]
    log_p = np.array([on.gaussian(lopsided, y)(on.by == i, a, k).sum(-1) for i in range(on.sets)])
    p = special.softmax(log_p[0] + special.logsumexp(log_p[1:], axis=1).sum(axis=0))
    share = p[a.ravel() > 0].sum()
    assert post.converged and 0.05 < share < 0.95
    assert abs(z_of_mean(chains(post, post[on.own[0]] > 0), share)) < LIMIT


@row("MIXED_SETS", Cell(note="the table mixes 2 modes"), SLOW, BASIN)
def second_mode(on):
    post = on.fit(lopsided, bounds={"a": (-3, 3)}, warns=True)
    if not on.keeps_to_one_basin:
        assert_both_signs(on, post)


@row(
    "starts",
    WORKS,
    Cell(instead="dense", slow=True),
    SLOW,
    mixed=Cell(refusal="starts must be None or 0"),
)
def starts_that_reach_a_copy(on):
    post = on.fit(squared_rate, bounds={"k": (-3, 3)}, starts=[[*[A] * on.sets, -0.8]], warns=True)
    assert post.converged and abs(z_of_mean(chains(post, post["k"] > 0), 0.5)) < LIMIT


@row("starts", WORKS, SLOW, SLOW)
def no_starts_keeps_to_the_neighbourhood(on):
    def twice(t, a, k):
        return a * np.cos(8 * k * t)

    on.with_sets(on.sets, 30)  # with ten points, an alias lies nearer the start
    options = {"f": twice, "y": on.data(twice, k=0.3), "p0": [1.5, 1.2], "warns": True}
    found, kept = on.fit(**options), on.fit(**options, starts=0, max_calls=3000)
    j = found.names.index("k")
    assert abs(found.mode[j] - 0.3) < 0.01 and abs(kept.mode[j] - 0.3) > 0.1


@row("", WORKS, SLOW, SLOW)
def improper_posterior(on):
    def sum_of_two(t, a, k):
        return (a + k) * np.exp(-K * t)

    post = on.fit(sum_of_two, bounds=dict.fromkeys(BOUNDS, FREE), prior="flat", warns=True)
    assert not post.converged and re.search("improper.* Give bounds or a prior", on.warned)


@row("OPEN_ENDS", WORKS, SLOW, SLOW)
def rate_with_only_a_lower_limit(on):
    post = on.fit(y=on.data(k=50), p0=[1.5, 8], bounds={"k": FREE}, warns=True)
    assert post.converged and post.open_ends == {"k": "upper"}
    assert 3 < np.quantile(post["k"], 0.025) < 50


@row("COMBINATION", WORKS, SLOW, SLOW)
def sum_of_two_parameters(on):
    options = {"p0": [1.5, 0.5, 0.5], "bounds": {"k": FREE}, "warns": True}
    post = on.fit(lambda t, a, k, more: decay(t, a, k + more), **options)
    rate = post["k"] + post["more"]
    assert post.converged and abs(rate.mean() - K) < LIMIT * rate.std() < 0.3


@row(
    "MIXED_MODES",
    WORKS,
    SLOW,
    BASIN,
    mixed=Cell(note="another mode of about as much mass", slow=True),
)
def second_mode_of_a_shared_parameter(on):
    def f(t, a, k):
        return decay(t, a, k * k) + 0.03 * k * np.cos(5 * t) / np.sqrt(on.sets)

    post = on.fit(f, on.data(sigma=0) + 0.1 * SIGMA * on.errors, bounds={"k": (-3, 3)}, warns=True)
    if (
        on.name == "mixed"
    ):  # it samples one mode of the coefficients, and says that there is another
        assert not post.converged
        return
    assert post.converged and (0.2 < np.mean(post["k"] > 0) < 0.8 or on.keeps_to_one_basin)


@row(
    "POOR_MEAN",
    WORKS,
    fails("the sweep is slow on a thin, bent ridge of shared values"),
    SLOW,
    mixed=fails("the sweep is slow on a thin, bent ridge of shared values"),
)
def mean_off_a_bent_ridge(on):
    options = {"p0": [1.5, 1, 0], "bounds": {"k": (0, 9)}, "prior": {"b": stats.norm(0, 0.7)}}
    options |= {"max_calls": 8000} if on.sets > 1 else {}
    post = on.fit(lambda t, a, k, b: decay(t, a, k - b * b), warns=True, **options)
    assert post.converged and str(post).startswith("Converged, but")


# fit_residuals


@row(of_residuals("fun x0 names args vectorized bounds prior emulate"), WORKS, SLOW, SLOW)
def residuals_with_bounds_and_a_prior(on):
    y, bounds, prior = on.data(a=2.05), {"k": (K, 3)}, stats.norm(0.65, 0.02)
    on.assert_exact(
        on.fit_residuals(args=(y,), bounds=bounds, prior={"k": prior}),
        on.gaussian(y=y),
        log_prior=lambda a, k: prior.logpdf(k) / on.sets,
        bounds=bounds,
    )


@row(of_residuals("periodic"), SLOW, SLOW, SLOW)
def residuals_with_a_period(on):
    options = {"args": (y := on.data(wave), wave), "bounds": {"k": FREE}}
    post = on.fit_residuals(periodic={"k": TURN}, **options)
    on.assert_exact(post, on.gaussian(wave, y), bounds={"k": FREE})
    with pytest.raises(ValueError, match=r"periodic gives k the period 0\.5,"):
        on.fit_residuals(periodic={"k": 0.5}, **options)


@row(of_residuals("noise groups"), SLOW, SLOW, SLOW)
def residuals_with_noise_in_groups(on):
    loud = np.arange(len(on.t)) % 2
    y = on.data(sigma=SIGMA * 10**loud)
    post = on.fit_residuals(args=(y,), noise="infer", groups=loud)
    logs = np.log(post.noise / [1, 10])
    assert post.converged and (abs(logs.mean(axis=(0, 1))) < LIMIT * logs.std(axis=(0, 1))).all()


@row(of_residuals("jac"), SLOW, SLOW, UNUSED._replace(slow=True))
def residuals_with_a_jacobian(on):
    points = []

    def jac(x):
        points.extend(x)
        own = slopes(on.t, x[:, on.by], x[:, -1:]) / SIGMA
        return np.concatenate([own[..., :1] * np.eye(on.sets)[on.by], own[..., 1:]], axis=2)

    on.assert_exact(on.fit_residuals(jac=jac))
    assert (len(points) > 1) != on.has_said(Code.UNUSED_JACOBIAN)


@row(of_residuals("jac_sparsity"), WORKS, SLOW, WORKS)
def pattern_of_sparsity(on):
    """It saves the calls that finding it would take. A few parameters have no need of it."""
    pattern = np.column_stack([np.eye(on.sets)[on.by], np.ones(len(on.t))])
    for wrong in "nonsense", pattern[1:], pattern.T:
        with pytest.raises(ValueError, match="jac_sparsity must"):
            on.fit_residuals(jac_sparsity=wrong)
    on.assert_exact(post := on.fit_residuals(jac_sparsity=pattern))
    assert on.sets == 1 or post.call_count < on.fit_residuals().call_count


@row(
    of_residuals("options ess max_calls chains starts seed progress checkpoint workers executor"),
    *(SLOW, SLOW, SLOW),
)
def residuals_with_the_options_of_a_run(on, capsys):
    options = {"ess": 600, "chains": 5, "starts": 0, "seed": 2, "max_calls": 50_000}
    with ThreadPoolExecutor(2) as pool:
        post = on.fit_residuals(**options, progress=True, checkpoint=on.path, executor=pool)
    assert post.converged and len(post.draws) == 5 and post.ess.min() >= 600
    assert "gnm: converged" in capsys.readouterr().err and "only the start's" in on.said
    for same in gnm.load(on.path), on.fit_residuals(**options, workers=2):
        np.testing.assert_array_equal(same.draws, post.draws)
    calls = 5 * on.sets + 30  # enough to find the sets
    assert on.fit_residuals(max_calls=calls, warns=True).call_count <= calls
    with pytest.raises(TypeError, match="options is not an option"):
        on.fit_residuals(options=1)


def each_cell():
    for check, covers, own in TABLE:
        for engine, cell in zip(ENGINES, own, strict=False):
            if cell.absent:
                continue
            marks = [pytest.mark.slow] * cell.slow
            marks += [pytest.mark.xfail(strict=True, reason=cell.fault)] * bool(cell.fault)
            yield pytest.param(
                check, covers, engine, cell, id=f"{check.__name__}-{engine}", marks=marks
            )


@pytest.mark.parametrize(("check", "covers", "engine", "cell"), list(each_cell()))
def test_cell(check, covers, engine, cell, driven, tmp_path, request):
    on = Column(engine, tmp_path)
    fixtures = map(request.getfixturevalue, list(inspect.signature(check).parameters)[1:])
    if cell.refusal:
        with pytest.raises(ValueError, match=cell.refusal):
            check(on, *fixtures)
        assert not driven
        return
    check(on, *fixtures)
    assert set(driven) == {ENGINES[cell.instead or engine]}
    assert cell.note in on.said
    for name in covers:
        assert (cell.note or on.has_said(Code[name])) if name.isupper() else name in on.given, name


# The guards

# Why a run has not converged. Each engine has its own reasons, which its own tests cover.
VERDICTS = """NO_DRAWS FEW_DRAWS NOT_JUDGED BULK_ESS TAIL_ESS RHAT LONG_STAY LONG_STAY_OF_SET
    HEAVY_TRIAL FEW_CROSSINGS UNSAMPLED_MODE EMULATOR_FAILED EMULATOR_SPREADS"""


def descendants(base):
    return {kind for child in base.__subclasses__() for kind in {child, *descendants(child)}}


def test_every_engine_has_a_cell_in_every_row():
    engines = {kind for kind in descendants(Engine) if not inspect.isabstract(kind)}
    assert engines == set(ENGINES.values())
    assert [check.__name__ for check, _, own in TABLE if len(own) != len(ENGINES)] == []


def test_every_argument_and_code_has_a_row():
    arguments = {
        f"{function.__name__}({name})"
        for function in (gnm.fit, gnm.fit_residuals)
        for name in [*inspect.signature(function).parameters, *Options._fields]
    }
    codes = set(Code.__members__) - set(VERDICTS.split())
    assert arguments | codes == {name for _, covers, _ in TABLE for name in covers}

"""`gnm.sampler`: the interface of the thesis."""

from __future__ import annotations

import contextlib
import dataclasses
import os
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import _checks
from ._arrays.autocorrelation import integrated_time
from ._arrays.error_bars import error_bars
from ._arrays.trace import Trace
from ._density.gaussian_prior import flat_prior, gaussian_prior
from ._files.thesis_file import ChainFile
from ._function import function
from ._messages import ConvergenceWarning, listing, warn
from ._model.functions import ThesisFunction
from ._model.model import Model
from ._results.posterior import Posterior
from ._thesis.backoff import BackOff
from ._thesis.chains import Chains, thesis_target
from ._types import Array, PathLike

_DEFAULT_PATH = "chain.dat"
_MOST_BACK_OFFS = 100

_RUN_ADVICE = {
    "bounds": "return a false chi outside them, or use gnm.fit_residuals",
    "prior": "call prior(m, H) first, or use gnm.fit_residuals for other priors",
    "visual": "use progress",
    "safe": "use checkpoint, the path of a file",
}


class sampler:
    """Gauss-Newton-Metropolis chains for ``p(x) ~ chi(x) prior(x) exp(-|f(x)|^2 / 2)``.

    Parameters
    ----------
    x_0 : array_like, shape (n,) or (chains, n)
        The start, inside the domain.
    model : callable
        ``model(x, args) -> chi, f, J``: whether ``x`` is in the domain, the residuals ``(m,)``
        and their Jacobian ``(m, n)``. Where ``chi`` is false, ``f`` and ``J`` are not read.
    args : object, optional
        Passed to the model as it is.
    chains : int, optional
        The number of independent chains, which advance together.
    vectorized : bool, optional
        The model gets ``(k, n)`` and returns ``chi`` as ``(k,)`` or a scalar, ``f`` as ``(k, m)``
        and ``J`` as ``(k, m, n)``.
    seed : int or numpy.random.Generator, optional
        By default it is drawn from NumPy's global state, so ``np.random.seed`` repeats a script.

    Examples
    --------
    >>> import gnm
    >>> def well(x, args):
    ...     return True, (x**2 - 1) / 0.5, [2 * x / 0.5]
    >>> jagger = gnm.sampler([0.5], well, seed=1)
    >>> jagger.prior([0], [[1]])
    >>> jagger.sample(1100)
    >>> jagger.burn(100)
    >>> jagger.chain.shape
    (1000, 1)
    """

    __module__ = "gnm"

    def __init__(
        self,
        x_0: ArrayLike,
        model: Callable[..., Any],
        args: Any = None,
        *,
        chains: int = 1,
        vectorized: bool = False,
        seed: int | np.random.Generator | None = None,
    ) -> None:
        _checks.function("model", model)
        x = _starts(x_0, _checks.count("chains", chains, 1))
        self._function = ThesisFunction(model, args, bool(vectorized))
        counted = Model(self._function)
        with np.errstate(all="ignore"):
            output = counted.evaluate(x, True)
        counted.check_start("x_0", x, output)
        target = thesis_target(counted, flat_prior(x.shape[1]))
        self._chains = Chains(target, _checks.generator(seed), x, Trace(*x.shape), output=output)
        self._x_0, self._file, self._seeded = x, ChainFile(), seed is not None

    def prior(self, m: ArrayLike, H: ArrayLike) -> None:
        """Set a Gaussian prior with mean `m` ``(n,)`` and precision matrix `H` ``(n, n)``.

        `H` is the inverse of the covariance. It may be singular: such directions stay flat.
        """
        self._chains.set_prior(gaussian_prior(m, H, self._n))

    def static(self, max_steps: int, step_size: float) -> None:
        """Back off up to `max_steps` times, dilating by `step_size` in (0, 1] each time.

        The default is ``static(1, 0.1)``.
        """
        if _checks.positive("step_size", step_size) > 1:
            raise ValueError(f"step_size must be in (0, 1], got {step_size}")
        self._chains.rule = BackOff(_back_offs(max_steps), float(step_size))

    def dynamic(self, max_steps: int) -> None:
        """Back off up to `max_steps` times, to the minimum of a cubic along the failed step."""
        self._chains.rule = BackOff(_back_offs(max_steps), None)

    def Jtest(
        self,
        x_min: ArrayLike,
        x_max: ArrayLike,
        dx: float = 2e-4,
        N: int = 1000,
        eps_max: float = 1e-4,
        p: float = 2,
        l_max: int = 50,
        r: float = 0.5,
    ) -> float:
        """Test the model's Jacobian in a box: 0 if it is right. See `function.Jtest`.

        It changes neither the chain's random numbers nor `call_count`.
        """
        _checks.vector("x_min", x_min, self._n)
        own = self._function
        tester = function(own.model, own.args, vectorized=own.vectorized, seed=self._side_stream())
        return tester.Jtest(x_min, x_max, dx, N, eps_max, p, l_max, r)

    def sample(
        self,
        n_samples: int,
        divs: int = 1,
        visual: bool = False,
        safe: bool | PathLike = False,
        *,
        workers: int = 1,
        executor: Executor | None = None,
    ) -> None:
        """Add `n_samples` draws to each chain, by the algorithm of the thesis.

        However a run is split into calls and divisions, the chain is the same. After an exception
        or Ctrl-C the draws so far are kept, and a further call goes on from them.

        Parameters
        ----------
        n_samples : int
            Draws per chain.
        divs : int, optional
            The number of divisions, after each of which `safe` saves. Of more than 100
            divisions, those that take under 20 ms together share a save.
        visual : bool, optional
            Show a progress bar.
        safe : bool or path, optional
            Save after each division, to ``chain.dat`` or to the path. A file that this sampler
            did not write or load is kept under a numbered name, such as ``chain.1.dat``.
        workers : int, optional
            Local processes that share the chains' model calls. One chain runs in this process.
        executor : concurrent.futures.Executor, optional
            Evaluate the model there instead.
        """
        chains = self._chains
        steps, divs = _checks.count("n_samples", n_samples), _checks.count("divs", divs, 1)
        from ._model.workers import check_workers, parallel

        workers = check_workers(workers, executor)
        if not isinstance(safe, bool | int | np.bool_ | str | os.PathLike | None):
            raise TypeError(f"safe must be True, False or a path, got {safe!r:.80}")
        total = len(chains.x) * (chains.trace.length + steps)
        _checks.stored_size(total, self._n, "lower n_samples or chains, or burn between calls")
        before = self.n_samples, self.n_accepted

        with contextlib.ExitStack() as stack:
            stack.enter_context(np.errstate(all="ignore"))
            chains.prepare()
            chains.trace.reserve(steps)
            if safe:
                path = safe if isinstance(safe, str | os.PathLike) else _DEFAULT_PATH
                self._file.open(path, chains, keep_other=True)
                stack.callback(self._file.close)
                stack.callback(self._file.append, chains)
            if len(chains.x) > 1:  # one chain has its own loop, which rounds differently
                stack.enter_context(parallel(chains.target.model, workers, executor))
            if safe:
                self._file.sample(chains, steps, divs, bool(visual))
            else:
                chains.sample(steps, divs, bool(visual), None)
        _warn_if_stuck(self.n_samples - before[0], self.n_accepted - before[1], chains)

    def run(self, **options: Any) -> Posterior:
        """Warm up, choose moves, and sample until converged. `chain` is left alone.

        It optimises from `x_0` and uses this sampler's model and prior. Different
        starts of several chains count as `starts`.

        Parameters
        ----------
        ess : int, optional
            Stop when every parameter has a bulk ESS of `ess` (default 2000), a tail ESS of half
            that, and a rank-normalised split R-hat of at most 1.01.
        max_calls : int, optional
            The most points at which to evaluate the model. By default 500 times `ess`, at least
            a million, and ``1 + n // 4`` times that without a Jacobian. On reaching it the result
            has ``converged=False``, with a `ConvergenceWarning`.
        chains : int, optional
            By default ``ess / 125``, from 8 to 256; fewer if the Jacobian is very large.
        starts : int or array_like of shape (k, n), optional
            By default it searches the whole prior and samples every mode; where the prior is
            improper, it searches a wide region around `x_0`. 0 keeps to the neighbourhood of `x_0`.
            Otherwise it looks for modes from these points, or from this many draws of the prior.
        seed : int or numpy.random.Generator, optional
            The same seed gives the same draws. Here the default follows the sampler's own, if it
            has one.
        progress : bool, optional
            By default shown on a terminal and in a notebook. In a log it is a few whole lines.
        checkpoint : path, optional
            Save to it every few seconds. The same call made again resumes the run, or extends it
            to a larger `ess` or `max_calls`.
        workers : int, optional
            Local processes that share the model calls.
        executor : concurrent.futures.Executor, optional
            Evaluate the model there instead.

        Returns
        -------
        Posterior
            If an exception or Ctrl-C stops the run, the exception's ``posterior`` attribute has
            the draws so far.
        """
        _checks.foreign_options("run", options, _RUN_ADVICE)
        if options.get("seed") is None and self._seeded:
            options["seed"] = self._side_stream()
        others = np.unique(self._x_0, axis=0)
        if options.get("starts") is None and len(others) > 1:
            options["starts"] = others
        # `sample` alone has no use for these.
        from ._problem.from_residuals import residual_problem
        from ._problem.options import check_options
        from ._problem.parameters import default_names
        from ._solve import solve

        checked, names = check_options(options), default_names(self._n)
        own = {
            "p0": dict(zip(names, self._x_0[0], strict=True)),
            "prior": self._chains.target.prior,
        }
        model = dataclasses.replace(self._function, tolerant=True)
        with np.errstate(all="ignore"):
            return solve(residual_problem(model, names, own, is_fit=False), checked)

    def burn(self, n_burned: int) -> None:
        """Drop the first `n_burned` draws of each chain. The counters stay as they are."""
        steps, stored = _checks.count("n_burned", n_burned), self._chains.trace.length
        if steps > stored:
            raise ValueError(f"n_burned is {steps}, but each chain holds only {stored} draws")
        self._chains.trace.drop(steps)
        self._file.burn(steps)

    def error_bars(
        self,
        n_bins: int | None = None,
        d_min: ArrayLike | None = None,
        d_max: ArrayLike | None = None,
        *,
        n_dims: int | None = None,
    ) -> tuple[Array, Array, Array]:
        """Histogram each parameter's marginal density, with standard errors.

        Parameters
        ----------
        n_bins : int
            Bins per parameter.
        d_min, d_max : array_like, shape (n,)
            The range of each parameter's histogram.
        n_dims : int, optional
            The thesis's name for `n_bins`.

        Returns
        -------
        x, p_x, err : ndarray, shape (n, n_bins)
            Bin centres, the density, and its standard error with autocorrelation included. The
            density integrates to the share of the draws inside the range.
        """
        if (n_bins is None) == (n_dims is None):
            raise TypeError("give the number of bins once, as n_bins or as n_dims")
        bins = _checks.count("n_bins", n_dims if n_bins is None else n_bins, 1)
        low, high = _checks.box(("d_min", "d_max"), d_min, d_max, self._n)
        draws = self._stored("error_bars")
        rows = [error_bars(draws[:, :, j], bins, low[j], high[j]) for j in range(self._n)]
        x, p_x, err = map(np.array, zip(*rows, strict=True))
        return x, p_x, err

    def acor(self, k: float = 5) -> Array:
        """The integrated autocorrelation time of each parameter, ``(n,)``, in steps.

        The sum of autocorrelations stops at `k` autocorrelation times. Chains that are too short
        for that give a low estimate, and a `ConvergenceWarning`.
        """
        window, draws = _checks.positive("k", k), self._stored("acor")
        results = [integrated_time(draws[:, :, j], window) for j in range(self._n)]
        short = [f"x[{j}]" for j, (_, reliable) in enumerate(results) if not reliable]
        if short:
            warn(
                f"the chain is too short for the autocorrelation time of {listing(short)}, which "
                "may be far longer than estimated: sample at least 50 times the estimate",
                ConvergenceWarning,
            )
        return np.array([time for time, _ in results])

    def posterior(self, x: ArrayLike) -> float:
        """The unnormalised density at `x` ``(n,)``; 0 outside the domain."""
        point = _checks.vector("x", x, self._n)[None]
        target = self._chains.target
        with np.errstate(all="ignore"):
            uncounted = thesis_target(target.model.uncounted(), target.prior)
            return float(np.exp(uncounted.density(point).log_p[0]))

    def save(self, path: PathLike = _DEFAULT_PATH) -> None:
        """Write the draws, prior, back-off, counters and random state, replacing the file."""
        self._file.open(path, self._chains, keep_other=False)
        self._file.close()

    def load(self, path: PathLike = _DEFAULT_PATH) -> None:
        """Take the state that `save` or ``safe=True`` wrote; sampling then goes on unbroken.

        The model must be the one that wrote the file. The JSON files of the thesis author's
        package load too; they hold no prior or back-off, so this sampler's stay.
        """
        with np.errstate(all="ignore"):
            self._chains = self._file.load(path, self._chains)

    @property
    def draws(self) -> Array:
        """The stored draws, ``(chains, draws, n)``."""
        return self._chains.trace.draws

    @property
    def chain(self) -> Array:
        """The stored draws, one chain after another: ``(chains * draws, n)``."""
        return self.draws.reshape(-1, self._n)

    @property
    def n_samples(self) -> int:
        """Steps taken by all chains, burned ones included."""
        return sum(self._chains.counts)

    @property
    def n_accepted(self) -> int:
        """Steps that moved, at any back-off."""
        return sum(self._chains.counts[1:])

    @property
    def accept_rate(self) -> float:
        """``n_accepted / n_samples``; 0 before any step."""
        return self.n_accepted / max(self.n_samples, 1)

    @property
    def call_count(self) -> int:
        """Points at which the model was evaluated to start and advance the chains."""
        return self._chains.target.model.calls

    @property
    def step_count(self) -> Array:
        """Rejections, then acceptances at back-off 0, 1, ...: ``(max_steps + 2,)``.

        It is longer if steps were accepted at a deeper back-off under an earlier setting.
        """
        counts = np.trim_zeros(np.array(self._chains.counts, int), "b")
        return np.pad(counts, (0, max(0, self.max_steps + 2 - len(counts))))

    @property
    def max_steps(self) -> int:
        """The most back-offs in one step."""
        return self._chains.rule.max_steps

    @property
    def step_size(self) -> float | None:
        """The static dilation factor; None with dynamic back-off."""
        return self._chains.rule.step_size

    @property
    def _n(self) -> int:
        return self._chains.target.n

    def _side_stream(self) -> np.random.Generator:
        """Random numbers that follow from the seed, and take none from the chains."""
        return np.random.default_rng(_checks.random_state(self._chains.rng))

    def _stored(self, method: str) -> Array:
        if not self._chains.trace.length:
            raise ValueError(f"{method} needs draws, and there are none: call sample first")
        return self.draws

    def __getstate__(self) -> dict[str, Any]:
        return {"attributes": vars(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "attributes" in state:
            vars(self).update(state["attributes"])
        else:
            from ._results.released import sampler_state

            self._function, self._chains, self._file = sampler_state(state)
            self._x_0, self._seeded = state["_x_0"], state.get("_seeded", True)


def _starts(x_0: ArrayLike, chains: int) -> Array:
    x = _checks.real_array("x_0", x_0)
    if x.ndim == 2 and len(x) == chains and x.size:
        pass
    elif x.ndim < 2 and x.size:
        _checks.stored_size(chains, x.size, "lower chains")
        x = np.tile(x.ravel(), (chains, 1))
    else:
        raise ValueError(f"x_0 must have shape (n,) or (chains, n) = ({chains}, n), got {x.shape}")
    _checks.problem_size(x.shape[1])
    return x


def _back_offs(max_steps: int) -> int:
    steps = _checks.count("max_steps", max_steps)
    if steps > _MOST_BACK_OFFS:
        raise ValueError(f"max_steps must be at most {_MOST_BACK_OFFS}, got {steps}")
    return steps


def _warn_if_stuck(taken: int, accepted: int, chains: Chains) -> None:
    k = len(chains.x)
    steps = taken // k
    if steps < 100:
        return
    recent = chains.trace.draws[:, -min(steps, 5000) :]
    frozen = int((recent[:, 0] == recent[:, -1]).all(axis=1).sum()) if steps >= 1000 else 0
    if accepted >= 0.02 * taken and not frozen:
        return
    what = f"the chain hardly moves: it accepted {accepted:,} of {taken:,} steps"
    if accepted >= 0.02 * taken:
        what = f"{frozen} of {k} chains did not move in the last {recent.shape[1]:,} steps"
    broken = chains.target.model.not_finite
    if broken:
        what += f", and the model gave NaN or overflow at {broken:,} trials"
    warn(
        f"{what}. Start nearer the optimum, check the Jacobian with Jtest, back off further with "
        "static(3, 0.1), or use run(), which optimises first and follows bent ridges",
        ConvergenceWarning,
    )

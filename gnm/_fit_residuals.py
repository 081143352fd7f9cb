"""`gnm.fit_residuals`: the posterior of a problem written for SciPy's `least_squares`."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import _checks
from ._data import foreign
from ._data.signature import by_name
from ._messages import add_note, warn
from ._model.compiled import Compiled
from ._model.functions import Function, Output, ResidualFunction
from ._model.sparsity import as_pattern
from ._problem.from_residuals import residual_problem
from ._problem.options import check_options
from ._problem.parameters import default_names
from ._results.posterior import Posterior
from ._solve import read_prior, solve
from ._types import Array

_ADVICE = {
    "sigma": "divide each residual by its standard deviation in fun",
    "fixed": "leave the parameter out of x0, and put its value into fun or args",
    **dict.fromkeys(["kwargs", "kws"], "use args, or functools.partial(fun, ...)"),
}


class _Residuals(ResidualFunction):
    """Watches the first call for the habits of emcee and lmfit."""

    def __call__(self, x: Array, jacobian: bool, m: int | None) -> Output:
        if m is not None:
            return super().__call__(x, jacobian, m)
        return ResidualFunction.__call__(replace(self, fun=self._first), x, jacobian, m)

    def _first(self, x: Array, *args: Any) -> Any:
        try:
            value = self.fun(x, *args)
        except (TypeError, IndexError, AttributeError) as error:
            add_note(error, f"It is called as fun(x, *args), where x is an array {x.shape}.")
            raise
        if isinstance(value, float) or getattr(value, "shape", None) == x.shape[:-1]:
            warn(
                "fun returned one number, which is taken as a single residual and squared. If it "
                "is a log probability or a sum of squares, the result is wrong: return the "
                "residuals themselves. If one residual is meant, return it in a list"
            )
        return value


def fit_residuals(
    fun: Callable[..., Any],
    x0: ArrayLike | Mapping[str, float],
    *,
    jac: Any = None,
    jac_sparsity: Any = None,
    args: tuple[Any, ...] = (),
    names: Sequence[str] | None = None,
    bounds: Any = None,
    prior: Any = None,
    periodic: Mapping[str, float] | None = None,
    noise: Any = "known",
    groups: ArrayLike | None = None,
    vectorized: bool = False,
    **options: Any,
) -> Posterior:
    """Sample ``p(x) ~ prior(x) exp(-|fun(x)|^2 / 2)`` until it has converged.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args)`` maps parameters ``(n,)`` to residuals ``(m,)``. A residual that is NaN
        or infinite means that ``x`` is outside the domain. So does a `ValueError` or an
        `ArithmeticError`, except at the start.
    x0 : array_like, shape (n,), or dict
        A guess, from which to optimise. The keys of a dict, or the labels of a pandas Series,
        are the names. With lmfit's `Parameters`, `fun` gets those, as an objective of lmfit does.
    jac : callable or "jax", optional
        ``jac(x, *args)`` gives the Jacobian ``(m, n)``. By default, and where it proves wrong,
        differences are used. With "jax", `fun` is written for one point with `jax.numpy`.
    jac_sparsity : array or sparse matrix (m, n), optional
        Where the Jacobian can be nonzero, as in SciPy. gnm finds that by itself, from `jac` or at
        one call for each parameter, and works by blocks if it is the pattern of many data sets.
        A pattern that proves wrong gets a warning, and is dropped.
    args : tuple, optional
        Further arguments of `fun` and `jac`.
    names : sequence of str, optional
        Of the parameters; ``x0``, ``x1``, ... by default.
    bounds : (lower, upper) or dict, optional
        As in SciPy, or ``{name: (low, high)}``. The model is never called outside them.
    prior : (m, H), dict or "flat", optional
        A Gaussian's mean and precision matrix, or ``{name: frozen scipy.stats distribution}``.
        The default prior and "flat" are as for `fit`.
    periodic : dict, optional
        ``{name: period}``, as for `fit`.
    noise : str, gnm.noise.Student or gnm.noise.Correlated, optional
        "known" says that the residuals have unit variance. "infer", "jitter", "student" and the
        classes are as for `fit`, with a `sigma` of 1. `bounds` and `prior` take the noise's
        parameters by name.
    groups : array_like, shape (m,), optional
        A label for each residual. Each label has its own noise parameters.
    vectorized : bool, optional
        `fun` and `jac` get ``(k, n)``, and return ``(k, m)`` and ``(k, m, n)``.
    **options
        ``ess``, ``max_calls``, ``chains``, ``starts``, ``seed``, ``progress``, ``checkpoint``,
        ``workers``, ``executor`` and ``emulate``: as for `fit`.

    Returns
    -------
    Posterior

    Examples
    --------
    >>> import gnm
    >>> def banana(x):
    ...     return [1 - x[0], 10 * (x[1] - x[0] ** 2)]
    >>> post = gnm.fit_residuals(banana, [-1, 1], names=["a", "b"], seed=1)
    >>> post.converged, round(float(post["a"].std()))
    (True, 1)
    """
    _checks.function("fun", fun)
    _checks.foreign_options("fit_residuals", options, _ADVICE)
    checked = check_options(options)
    compiled = isinstance(jac, str) and jac == "jax"
    if jac in ("2-point", "3-point", "cs", "jax") if isinstance(jac, str) else jac is None:
        jac = None
    else:
        _checks.function("jac", jac)
    if not isinstance(args, tuple | list):
        raise TypeError(f"args must be a tuple, such as (data,), got {args!r:.80}")
    other = None
    if foreign.is_lmfit_parameters(x0):
        if vectorized or compiled:
            raise ValueError('an objective of lmfit takes neither vectorized nor jac="jax"')
        jac, fun = jac and foreign.Objective(jac, x0), foreign.Objective(fun, x0)
        other, names = fun.model, None
        x0, _, bounds = other.options(None, None, bounds)
        x0 = {k: x0.get(k, other.p0.get(k, 1.0)) for k in other.bounds}
    named = by_name(x0)
    if named is not None:
        _checks.not_lmfit("x0", named)
        names = list(named) if names is None else names
        if set(names) != set(named):
            raise ValueError(f"the keys of x0, {list(named)}, must be the names, {list(names)}")
        x0 = [named[name] for name in names]
    start = _checks.vector("x0", x0)
    own = _names(names, len(start))
    if jac_sparsity is None and jac is None:
        _checks.problem_size(len(start))
    _checks.sets_size(len(start), 1, 1)
    function: Function = _Residuals(fun, jac, tuple(args), bool(vectorized))
    if compiled:
        function = Compiled(lambda x: fun(x, *args))
    p0 = dict(zip(own, start.tolist(), strict=True))
    prior, default_prior = read_prior(prior)
    by_names = {"p0": p0, "bounds": bounds, "prior": prior, "periodic": periodic}
    with np.errstate(all="ignore"):
        problem = residual_problem(function, own, by_names, noise, groups, other)
        problem = replace(problem, default_prior=default_prior)
        if jac_sparsity is not None:
            jac_sparsity = as_pattern("jac_sparsity", jac_sparsity, problem.residuals, len(own))
        return solve(problem, checked, jac_sparsity)


def _names(names: Sequence[str] | None, n: int) -> list[str]:
    if names is None:
        return default_names(n)
    if isinstance(names, str) or not all(isinstance(name, str) for name in names):
        raise TypeError(f"names must be a sequence of strings, got {names!r:.80}")
    if len(names) != n or len(set(names)) != n:
        raise ValueError(
            f"names must be {n} different names, one for each of x0, got {names!r:.80}"
        )
    return [str(name) for name in names]

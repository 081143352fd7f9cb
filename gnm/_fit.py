"""`gnm.fit`: from the arguments of SciPy's `curve_fit` to a posterior."""

from __future__ import annotations

import difflib
import inspect
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any

import numpy as np

from . import _checks
from ._data import foreign
from ._data.signature import argument_names
from ._files.checkpoint import begun_by_a_release
from ._messages import warn
from ._problem.errors_on_x import X_ERRORS
from ._problem.from_curve import curve_problem
from ._problem.from_parts import joint_problem
from ._problem.options import check_options
from ._solve import read_prior, solve
from ._types import PathLike

if TYPE_CHECKING:
    from ._results.posterior import Posterior

_ADVICE = {
    "absolute_sigma": (
        "absolute_sigma=True is noise='known', the default where sigma is given, and "
        "absolute_sigma=False is noise='infer'"
    ),
    "nan_policy": "observations with NaN are always left out, with a warning",
    "check_finite": "observations with NaN are always left out, with a warning",
    "weights": "lmfit's weights=w is sigma=1 / w, with noise='infer' unless scale_covar=False",
    "names": "the names are those of the arguments of f",
    **dict.fromkeys(["xerr", "sx"], "give the standard deviations of xdata as sigma_x"),
    **dict.fromkeys(["yerr", "errors"], "give the standard deviations of ydata as sigma"),
    **dict.fromkeys(["x0", "params", "guess"], "give the start as p0, a sequence or a dict"),
    **dict.fromkeys(
        ["args", "kwargs"], "give constants as fixed={name: value}, and anything else in a closure"
    ),
}


def fit(
    f: Callable[..., Any] | Mapping[Any, Callable[..., Any]],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    *,
    jac: Any = None,
    fixed: Mapping[str, float] | None = None,
    bounds: Any = None,
    prior: Any = None,
    periodic: Mapping[str, float] | None = None,
    noise: Any = None,
    groups: Any = None,
    censored: Any = None,
    sigma_x: Any = None,
    x_errors: str | None = None,
    by: Any = None,
    local: Sequence[str] = (),
    pooled: Sequence[str] = (),
    effects: Mapping[str, str] | None = None,
    data: Any = None,
    correlated: bool = False,
    vectorized: bool = False,
    ess: float = 2000,
    max_calls: float | None = None,
    chains: int | None = None,
    starts: Any = None,
    seed: int | np.random.Generator | None = None,
    progress: bool | None = None,
    checkpoint: PathLike | None = None,
    workers: int = 1,
    executor: Executor | None = None,
    emulate: bool = False,
    **refused: Any,
) -> Posterior:
    """Sample the posterior of a curve's parameters, given noisy data.

    The first five arguments are those of `scipy.optimize.curve_fit`. The run finds the optimum,
    chooses its moves, and samples until it has converged.

    Parameters
    ----------
    f : callable
        ``f(xdata, *params)``, which returns a value for each observation. Its signature names
        the parameters; those of ``*p`` are ``p[0]``, ``p[1]``, and so on. NaN or infinity in
        its result means that the parameters are outside its domain. So does a `ValueError`, an
        `ArithmeticError` or a result that is cut short, except at the start. Any other exception
        does so only far from the posterior, and otherwise reaches you. It may also be an
        lmfit `Model`, with its `Parameters` as `p0`, or a model of `astropy.modeling`.
        A dict of functions makes a joint fit, whose parts share the parameters of the same name.
        `xdata` and `ydata` are then dicts with the same keys. So may be `sigma`, `noise`,
        `censored`, `groups`, `sigma_x` and `jac`. A part's jitter is ``jitter[part]``.
    xdata : array or object
        Numbers reach `f` as a float array, such as (m,), (2, m) or a stack of grids. Anything
        else reaches it as it is. So do units, a Series and integers, if `f` fails without them.
    ydata : array
        The m observations, real or complex, in any shape. They are matched with `xdata` and
        `sigma` by position, never by a pandas index. An observation that is NaN or masked in
        any of the three is left out, with a warning, and so is one of infinite `sigma`. If it is a
        quantity of astropy or pint, the model's output and `sigma` are converted to its unit.
    p0 : sequence or dict, optional
        The start: a value for each parameter, a value for each free one, or values by name. An
        argument with a default keeps it, unfitted, if `p0` is given and nothing names it. A
        parameter with no start begins at its default, at the middle of its prior or bounds,
        or at 1, and the search takes its scale from the data.
    sigma : float or array, optional
        The standard deviation of the noise, as one number or in the shape of `ydata`, or its
        covariance matrix (m, m). For complex data it describes each part.
    jac : callable or "jax", optional
        ``jac(xdata, *params)``, which returns (m, parameters), with or without the columns of
        fixed parameters. By default, differences take its place. With "jax", `f` is written for
        one point with `jax.numpy`, and is compiled, batched and differentiated in double precision.
    fixed : dict, optional
        Values by name for the parameters that are not to be fitted.
    bounds : pair or dict, optional
        ``(lower, upper)``, each a number or a sequence like `p0`, or ``{name: (low, high)}``.
        The prior is flat between them, and `f` is never called outside them.
    prior : dict, pair or "flat", optional
        ``{name: frozen scipy.stats distribution}``, or the mean (n,) and precision matrix
        (n, n) of a Gaussian on the n free parameters. A parameter with no prior and an infinite
        bound gets the default prior, which is flat where the data place it and falls off far
        beyond: see `Posterior.open_ends`. With "flat" it does not fall off, and a posterior that
        is then improper is refused.
    periodic : dict, optional
        ``{name: period}`` for angles and phases. Such a parameter lives on a circle, under a
        uniform prior unless it has another. Its draws are centred on the mode.
    noise : str, object from gnm.noise, or callable, optional
        "known" is Gaussian noise that takes `sigma` at its word, and is the default where `sigma`
        is given. "infer", the default otherwise, samples a scale that multiplies it. The others
        are "jitter", "proportional", "lognormal", "student" and "poisson", the classes of
        `gnm.noise`, and a function ``log_likelihood(y, mu, a, b, ...)`` that returns a value for
        each observation. `p0`, `bounds`, `prior` and `fixed` take the noise's parameters by name.
    groups : array, optional
        A label for each observation. Each label has its own noise parameters: ``noise[label]``.
    censored : dict or array, optional
        The observations that are only limits: ``{"upper": mask, "lower": mask}``, or for each
        observation "upper", "lower" or "". As numbers these are -1, 1 and 0.
    sigma_x : float or array, optional
        The standard deviation of `xdata`. `f` must work point by point.
    x_errors : {"measured", "set"}, optional
        By default `xdata` is a noisy measurement of true values, whose population is inferred:
        its ``x.mean`` and ``x.sd`` are sampled. With "set", you chose `xdata` and the true values
        scatter around it, as with a dial. That adds to the noise through the curve's slope.
    by : array, optional
        The label of each observation's data set. `f` is then the model of one set, and gets that
        set's rows of `xdata`. One pass over all the sets counts as one call.
    local : list of str, optional
        The parameters that have a value for each set, ``name[label]``. The rest are shared.
    pooled : list of str, optional
        Parameters whose values come from a normal population. Its ``name.mean`` and ``name.sd``
        are sampled too, under flat priors. An entry of `p0`, `bounds` or `prior` under a bare name
        goes to every set, and one under any of these names to that parameter alone.
    effects : dict, optional
        A formula for each of some parameters, in the notation of lme4, such as
        ``{"top": "dose + (1 | subject)"}``. `f` is still the model of one curve. The intercept is
        ``top.mean``, a coefficient ``top.dose``, a factor's sd ``top.sd[subject]``, and `p0`,
        `bounds`, `prior` and `fixed` take these names. Bounds under the bare name hold for every
        curve. It needs the package formulae.
    data : table, optional
        The columns that `effects` names, with a row for each observation: a DataFrame, a dict, a
        structured array or a table of astropy.
    correlated : bool
        Whether the random effects of one factor, or the pooled parameters, are correlated. The
        prior is then uniform over correlation matrices, and the result has ``a,b.corr[subject]``.
    vectorized : bool
        Whether `f` and `jac` take k points at once, which is faster. Each parameter then
        arrives as a column (k, 1), or (k, 1, 1) for an image, and `f` returns (k, m).
    ess : int
        Stop when each parameter has this bulk effective sample size, half of it in the tails,
        and R-hat of at most 1.01.
    max_calls : int, optional
        The budget of model evaluations. It is finite by default.
    chains : int, optional
        By default it follows from `ess`.
    starts : int or array (k, n), optional
        By default gnm searches the whole prior, or a wide region around `p0` where the prior is
        improper, and samples one copy of each fit. 0 keeps to the neighbourhood of `p0`. Points,
        or a number of them to draw from the prior, give every mode that they reach, copies too.
    seed : int or numpy.random.Generator, optional
        The same seed gives the same draws.
    progress : bool, optional
        By default, progress shows on a terminal and in a notebook.
    checkpoint : str or path, optional
        A file to save to on a timer. The same call made again resumes from it.
    workers : int
        The number of local processes that evaluate the model.
    executor : concurrent.futures.Executor, optional
        Evaluates the model in place of `workers`. The draws depend on neither.
    emulate : bool
        For a costly model: sample an emulator of its predictions, which takes a few hundred calls.
        The result is approximate, and has converged only if fresh calls agree with the emulator.
    **refused
        Any other keyword is an error. For those of SciPy, lmfit and emcee, it says what to use.

    Returns
    -------
    Posterior

    Warns
    -----
    ConvergenceWarning
        If the run stops before it has converged.

    See Also
    --------
    fit_residuals : The same for any vector of residuals.

    Examples
    --------
    >>> import numpy as np, gnm
    >>> def decay(t, height, rate):
    ...     return height * np.exp(-rate * t)
    >>> t = np.linspace(0, 4, 50)
    >>> y = decay(t, 3.0, 0.8) + np.random.default_rng(0).normal(0, 0.02, 50)
    >>> post = gnm.fit(decay, t, y, p0=[1, 1], seed=1)
    >>> post.names, post.mean.round(1)
    (['height', 'rate'], array([3. , 0.8]))
    """
    other, parts = None, f if isinstance(f, Mapping) else {}
    if isinstance(f, Mapping):
        uses = {"by": by, "local": local or None, "pooled": pooled or None, "effects": effects}
        uses |= {"data": data, "correlated": correlated or None, "emulate": emulate or None}
        for option in (option for option, value in uses.items() if value is not None):
            raise ValueError(
                f"a joint fit does not take {option}, which is for one model: fit the parts as one "
                "function, with groups for their noise"
            )
    else:
        other, p0 = foreign.adapt(f, p0, xdata, ydata)
        if other is not None:
            if vectorized or (isinstance(jac, str) and jac == "jax"):
                raise ValueError(
                    'a model of lmfit or astropy takes neither vectorized nor jac="jax"'
                )
            f, (p0, fixed, bounds) = other, other.options(p0, fixed, bounds, prior)  # type: ignore[assignment]
        _checks.function("f", f)
        if isinstance(ydata, Mapping):
            raise TypeError("ydata is a dict, so for a joint fit f must be one with the same keys")
    _refuse(refused, [own for own in [f, *parts.values()] if callable(own)])
    if isinstance(jac, str) and jac in ("2-point", "3-point", "cs"):  # SciPy's differences
        jac = None
    if jac is not None and not (isinstance(jac, str) and jac == "jax"):
        for own in jac.values() if parts and isinstance(jac, Mapping) else [jac]:
            _checks.function("jac", own)
    if emulate and by is not None:
        raise ValueError(
            "emulate=True does not take by: give the data sets to f as one, and name each set's "
            "parameters"
        )
    if emulate and effects is not None:
        raise ValueError("emulate=True does not take effects: put the covariates into f")
    if not isinstance(correlated, bool | np.bool_):
        raise TypeError(f"correlated must be True or False, got {correlated!r:.80}")
    options = {"ess": ess, "max_calls": max_calls, "chains": chains, "starts": starts, "seed": seed}
    options |= {"progress": progress, "checkpoint": checkpoint, "emulate": emulate}
    checked = check_options(options | {"workers": workers, "executor": executor})
    prior, default_prior = read_prior(prior)
    as_released = begun_by_a_release(checkpoint)
    if not isinstance(x_errors, str | None) or x_errors not in (None, *X_ERRORS):
        raise ValueError(f'x_errors must be "measured" or "set", got {x_errors!r:.80}')
    if x_errors is not None and sigma_x is None:
        raise ValueError("x_errors says what kind of errors sigma_x holds, but that is not given")
    if as_released and sigma_x is not None and x_errors is None:
        warn(
            'The checkpoint was begun with what is now x_errors="set", and goes on so. If xdata '
            "was measured, that flattens the curve: begin again with another file."
        )
    by_name = {"p0": p0, "fixed": fixed, "bounds": bounds, "prior": prior, "periodic": periodic}
    with np.errstate(all="ignore"):
        if isinstance(f, Mapping):
            given = {"xdata": xdata, "ydata": ydata, "sigma": sigma, "noise": noise, "jac": jac}
            given |= {"groups": groups, "censored": censored, "vectorized": vectorized}
            given |= {"sigma_x": sigma_x, "x_errors": x_errors}
            return solve(joint_problem(f, given, by_name, default_prior), checked)
        problem = curve_problem(
            *(f, xdata, ydata, sigma, by_name),
            jac=jac,
            vectorized=bool(vectorized),
            noise=noise,
            groups=groups,
            censored=censored,
            sigma_x=sigma_x,
            x_errors=x_errors or ("set" if as_released else "measured"),
            by=by,
            local=local,
            pooled=pooled,
            effects=effects,
            table=data,
            correlated=bool(correlated),
            starts=starts,
            foreign=other,
            default_prior=default_prior,
            as_released=as_released,
        )
        return solve(problem, checked)


def _refuse(keywords: Mapping[str, Any], functions: list[Any]) -> None:
    for name in keywords:
        if any(name in argument_names(f) for f in functions):
            raise TypeError(
                f"fit() does not take {name}, which is a parameter of f: give its start as "
                f"p0={{{name!r}: ...}}, or hold it with fixed={{{name!r}: ...}}"
            )
        _checks.foreign_options("fit", [name], _ADVICE)
        near = difflib.get_close_matches(name, list(inspect.signature(fit).parameters)[:-1], 1)
        hint = f"; did you mean {near[0]!r}?" if near else ""
        raise TypeError(f"fit() got an unexpected keyword argument {name!r}{hint}")

"""The result of a run. It holds a record and hands the work to the modules beside it."""

from __future__ import annotations

import copy
import re
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import _checks
from .._data.labels import find_label, respelt
from .._engine.record import Mode, Record
from .._messages import listing, warn
from .._noise.likelihood import Likelihood
from .._problem.curve import Curve, EmulatedCurve, SetCurve
from .._problem.joint import Joint
from .._problem.problem import Term
from .._types import Array, PathLike
from . import (
    derived,
    effects,
    export,
    fit_plot,
    inversion,
    members,
    modes,
    plots,
    prediction,
    statistics,
    summary,
)
from .conditioned import conditioned
from .pickling import DROPPED, pack, unpack
from .pointwise import pointwise
from .set_plot import plot_parts, plot_sets

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Posterior:
    """Draws from a posterior, with their statistics, diagnostics, plots and exports.

    `gnm.fit`, `gnm.fit_residuals`, `sampler.run` and `gnm.load` return one. Its arrays cover
    the n free parameters, in the order of `names`. ``print(post)`` shows the summary, and
    ``post[name]`` gives the draws of one of its rows, a parameter of the model or of the
    noise, as a flat array. The bare name of one that has a value for each data set gives a column
    for each of `labels`. So does ``"top[plot]"`` for the effects of a factor, whose levels are
    in `levels`; one of them is ``"top[plot=3]"``.

    A pickled result keeps its model where cloudpickle can store it. Without the model,
    everything works but `predict`, `plot_fit` and a first call of `log_evidence`.

    Examples
    --------
    >>> import gnm
    >>> post = gnm.fit(lambda x, a, b: a + b * x, [0, 1, 2], [1, 3, 5], sigma=0.1, seed=1)
    >>> post.names, post.mean.round(1), post.converged
    (['a', 'b'], array([1., 2.]), True)
    >>> post["b"].ndim
    1
    """

    __module__ = "gnm"

    def __init__(
        self,
        record: Record,
        term: Term | None = None,
        evidence: Callable[[int | None], tuple[float, float]] | None = None,
    ) -> None:
        self._record, self._term, self._evidence = record, term, evidence

    @property
    def names(self) -> list[str]:
        """The names of the free parameters."""
        return list(self._record.description.names)

    @property
    def fixed(self) -> dict[str, float]:
        """The values of the fixed parameters, by name."""
        return dict(self._record.description.fixed)

    @property
    def draws(self) -> Array:
        """The draws after warm-up, (chains, draws, n). Read-only."""
        return _read_only(self._record.draws)

    @property
    def noise(self) -> Array | None:
        """Draws of the parameter `noise`, (chains, draws, groups), or None if it was not sampled.

        Where `sigma` was given, it is the factor by which to multiply that. The other parameters
        of the noise are read by name: ``post["jitter"]``.
        """
        about, draws = self._record.description, self._record.noise
        if draws is None or about.noise_names is None:
            return None if draws is None else _read_only(draws)
        own = [j for j, name in enumerate(about.of_noise) if re.match(r"noise(_*$|\[)", name)]
        return _read_only(draws[:, :, own]) if own else None

    @property
    def groups(self) -> list[str] | None:
        """The labels of the last axis of `noise`, or None if the noise has no parameters."""
        return copy.copy(self._record.description.groups)

    @property
    def labels(self) -> list[str] | None:
        """The labels of the data sets, in order of first appearance; None without `by`."""
        sets = self._record.description.sets
        return None if sets is None else list(sets.labels)

    @property
    def levels(self) -> dict[str, list[str]]:
        """The labels of each grouping factor of `effects`, in order of first appearance."""
        return {own.factor: list(own.labels) for own in self._record.description.effects}

    @property
    def mean(self) -> Array:
        """Posterior means, (n,)."""
        return statistics.mean(self._record.draws)

    @property
    def std(self) -> Array:
        """Posterior standard deviations, (n,)."""
        return statistics.std(self._record.draws)

    @property
    def cov(self) -> Array:
        """The posterior covariance matrix, (n, n)."""
        return statistics.cov(self._record.draws)

    @property
    def mode(self) -> Array:
        """The best optimum found, (n,)."""
        return self._record.mode.copy()

    @property
    def modes(self) -> list[Mode]:
        """Each mode's `location` (n,), `weight`, and the weight's `error`; heaviest first."""
        return copy.deepcopy(self._record.modes)

    @property
    def open_ends(self) -> dict[str, str]:
        """The parameters that the data do not bound, each with "lower", "upper" or "both".

        Those ends of its 95% interval are set by the default prior, and so are its mean and sd.
        """
        return dict(self._record.open_ends or {})

    @property
    def default_priors(self) -> dict[str, str]:
        """Each proper prior that gnm chose, in words. Those of the noise are among them."""
        return dict(self._record.priors or {})

    @property
    def ess(self) -> Array:
        """Bulk effective sample sizes, (n,)."""
        return self._record.verdict.ess[: len(self.names)].copy()

    @property
    def tail_ess(self) -> Array:
        """Effective sample sizes for the 5% and 95% quantiles, (n,)."""
        return self._record.verdict.tail_ess[: len(self.names)].copy()

    @property
    def rhat(self) -> Array:
        """Rank-normalised split R-hat, (n,)."""
        return self._record.verdict.rhat[: len(self.names)].copy()

    @property
    def converged(self) -> bool:
        """Whether the run met its targets. If it did not, the summary says why."""
        return not self._record.verdict.reasons

    @property
    def call_count(self) -> int:
        """Points at which the model was evaluated, warm-up and differences included."""
        return self._record.calls

    def __getitem__(self, name: str) -> Array:
        chains, draws, _ = self._record.draws.shape
        if not isinstance(name, str):
            raise TypeError(
                f"a Posterior is indexed by parameter name, got {name!r:.80}. What curve_fit "
                "returns as popt and pcov is post.mode (or post.mean) and post.cov"
            )
        sampled = export.variables(self._record)
        if name not in sampled and name not in self.fixed:
            name = respelt(name, {*(self.labels or ()), *(self.groups or ())})
        if name in sampled:
            return sampled[name].flatten()
        if name in self.fixed:
            return np.full(chains * draws, self.fixed[name], float)
        if name in (families := members.by_label(self._record)):
            return statistics.pooled(families[name])
        known = listing(map(repr, [*sampled, *self.fixed]))
        raise KeyError(f"there is no parameter {name!r}, only {known}")

    def __contains__(self, name: object) -> bool:
        return name in [*export.variables(self._record), *self.fixed]

    def interval(self, level: float = 0.95, name: str | None = None) -> Array:
        """Central credible intervals.

        Parameters
        ----------
        level : float
            The probability inside each interval, between 0 and 1.
        name : str, optional
            One name that ``post[name]`` knows. By default, all the parameters of the model.

        Returns
        -------
        ndarray, (2, n), or (2, ...) for a name
            The lower ends, then the upper ends.

        Examples
        --------
        >>> import gnm
        >>> post = gnm.fit(lambda x, a: a * x, [1, 2], [2, 4], sigma=0.1, seed=1)
        >>> low, high = post.interval(0.95)
        >>> low.round(1), high.round(1)
        (array([1.9]), array([2.1]))
        >>> post.interval(0.95, "a").round(1)
        array([1.9, 2.1])
        """
        if name is not None:
            statistics.need_draws(self._record.draws, "interval")
            return np.quantile(self[name], statistics.tails(level), axis=0)
        return statistics.quantiles(self._record.draws, statistics.tails(level))

    def select_mode(self, number: int) -> Posterior:
        """The draws of one mode, as a result of their own.

        Parameters
        ----------
        number : int
            Its place in `modes`: 0 for the heaviest.

        Returns
        -------
        Posterior
            If this result's evidence has been computed, it holds that mode's part of it.

        Examples
        --------
        >>> import gnm
        >>> post = gnm.fit_residuals(lambda x: 10 * (x**2 - 4), [2], prior=([0.1], [[1]]),
        ...                          starts=[[-2]], seed=1)
        >>> post.select_mode(1).mean.round(1)
        array([-2.])
        """
        count = len(self._record.modes)
        if _checks.count("number", number) >= count:
            raise IndexError(f"there is no mode {number}: the last is mode {count - 1}")
        if count == 1:
            return copy.copy(self)
        return Posterior(modes.one_mode(self._record, int(number)), self._term)

    def derive(self, function: Callable[..., Any]) -> Array:
        """Draws of any function of the parameters.

        Parameters
        ----------
        function : callable
            Called once for each draw. Its arguments name the parameters that it needs, free or
            fixed, in any order: ``lambda rate: 1 / rate``. Those of the noise count too, if it
            has one group. With `by`, a bare name gets an array over the sets, and ``name.sd`` is
            ``name_sd``, as ``top.sd[plot]`` is ``top_sd_plot``.
            A function of one argument that is no parameter's name gets the
            free parameters as an array (n,).

        Returns
        -------
        ndarray, (chains * draws, ...)
            In the order of ``post[name]``, followed by the axes of the function's result.

        Examples
        --------
        >>> import gnm
        >>> post = gnm.fit(lambda x, a, b: a + b * x, [0, 1, 2], [1, 3, 5], sigma=0.1, seed=1)
        >>> root = post.derive(lambda a, b: -a / b)
        >>> print(f"{root.mean():.1f}")
        -0.5
        """
        return derived.derive(self._record, function)

    def predict(
        self,
        x: Any = None,
        level: float = 0.95,
        *,
        by: Any = None,
        data: Any = None,
        part: Any = None,
        process: bool = False,
        times: Any = None,
        sigma: Any = None,
        groups: Any = None,
        trials: Any = None,
        draws: int | None = None,
    ) -> prediction.Prediction:
        """The fitted curve, with a band for the curve and a band for new observations.

        The bands hold point by point, and treat new noise as independent of the data's. The
        same call always gives the same numbers.

        Parameters
        ----------
        x : optional
            Where to predict, in the form of `xdata`. By default at the data.
        level : float
            The probability inside each band.
        by : label, optional
            The data set to predict, in a fit of many. With "new", or with an `x` and no label,
            each draw is of a new member of the populations.
        data : table, optional
            After a fit with `effects`, the covariates and levels: one row for all of `x`, or a row
            for each. A level that the fit has not seen, or a factor that is left out, gets new
            effects from its population in each draw.
        part : optional
            The key of the part to predict, after a joint fit.
        process : bool
            Under `gnm.noise.GaussianProcess`, add the process to the curve, conditioned on the
            data. By default the curve is the model alone, and the process counts as noise.
        times : array, optional
            The times of a new `x`, if the process did not run along `xdata`.
        sigma : float or array, optional
            The `sigma` of the new observations. A new `x` needs it for `observation_band`
            if the fit's `sigma` differed between observations. If the fit inferred a factor for
            its `sigma`, that multiplies this one too. If it had no `sigma`, this one replaces
            the inferred noise.
        groups : label or array of labels, optional
            The group of the new observations. A new `x` needs it for `observation_band` if
            the fit had several groups.
        trials : int or array, optional
            The trials of new binomial observations, if those of the data differed. Their band is
            in successes, and that of the curve in probability.
        draws : int, optional
            The most draws at which to evaluate the model, spread evenly over the chains. By
            default 2,000, falling to 200 for very many points. After a fit with `emulate`, a new
            `x` needs it, and the true model is then called.

        Returns
        -------
        Prediction
            With `x`; `median`, in the shape of the model's output; and `curve_band` and
            `observation_band`, which stack a lower and an upper edge as (2, ...). For complex
            data, the real and imaginary parts of each array describe those parts of the curve.

        Examples
        --------
        >>> import gnm
        >>> post = gnm.fit(lambda x, a, b: a + b * x, [0, 1, 2], [1, 3, 5], sigma=0.1, seed=1)
        >>> ahead = post.predict([3, 4])
        >>> ahead.median.round(1)
        array([7., 9.])
        >>> low, high = ahead.observation_band
        """
        whole, unknown = self._member("predict", x, by, data, part, draws is not None)
        if times is not None and not (process and x is not None):
            raise ValueError("predict() takes times only with a new x and process=True")
        whole = conditioned(whole, times) if process else whole
        new = {"sigma": sigma, "groups": groups, "trials": trials}
        return prediction.predict(*whole, x, level, draws, unknown, **new)

    def invert(
        self,
        readings: Any,
        within: Any = None,
        *,
        by: Any = None,
        data: Any = None,
        part: Any = None,
        sigma: Any = None,
        groups: Any = None,
        trials: Any = None,
    ) -> Array:
        """Draws of the x of one new sample, from its reading or its replicates.

        They carry the uncertainty of the curve and the noise of the readings. It warns if the
        readings give only a limit, or if the curve gives them at several x.

        Parameters
        ----------
        readings : float or array (k,)
            The y of one sample. For several samples, call it once for each.
        within : (low, high), optional
            The prior of x is flat between these. By default they are the range of the data.
        by, data, part, sigma, groups, trials : optional
            Which curve is meant, and the noise of the readings, as for `predict`.

        Returns
        -------
        ndarray, (chains * draws,)
            In no order: they are not paired with the draws of the parameters.

        Examples
        --------
        >>> import gnm
        >>> post = gnm.fit(lambda x, a, b: a + b * x, [0, 1, 2], [1, 3, 5], sigma=0.1, seed=1)
        >>> print(f"{post.invert([3.9, 4.1]).mean():.1f}")
        1.5
        """
        if self._term is not None and isinstance(self._term.function, EmulatedCurve):
            raise ValueError(
                "invert needs the model at new x for every draw, and an emulator knows only xdata: "
                "fit without emulate"
            )
        at = partial(self._member, "invert", by=by, data=data, part=part, exact=True)
        new = {"sigma": sigma, "groups": groups, "trials": trials}
        return inversion.invert(lambda x: at(x)[0], readings, within, **new)

    def log_evidence(self, max_calls: float | None = None) -> tuple[float, float]:
        """The natural logarithm of the evidence, and its standard error.

        The first call evaluates the model. The result is kept, and `save` stores it. Every
        parameter needs a proper prior or two bounds. Under the default 1/scale prior of `noise`,
        only differences between such models of the same data mean anything. It counts the modes
        that were sampled, and warns if the fit has copies that were not.

        Parameters
        ----------
        max_calls : int, optional
            The budget of model evaluations: by default 64,000, or the fit's own `max_calls` if
            that is less. Giving it computes the value anew, where the model is at hand.

        Returns
        -------
        value, standard_error : float

        Examples
        --------
        >>> import gnm
        >>> post = gnm.fit(lambda x, a: a * x, [1, 2], [2, 4], sigma=0.1, bounds=(0, 5), seed=1)
        >>> value, error = post.log_evidence()
        >>> round(value)
        -1
        """
        known = self._record.evidence
        budget = None if max_calls is None else _checks.count("max_calls", max_calls, 1)
        if known is None or (budget and self._evidence):
            if self._evidence is None:
                raise ValueError(
                    "the evidence needs the model, which a loaded result does not have, and all "
                    "the modes: call log_evidence() before save() or select_mode()"
                )
            known = [float(number) for number in self._evidence(budget)]
            self._record = self._record._replace(evidence=known)
            if self._record.copies:
                warn(
                    "the evidence counts one copy of the fit, but the prior holds others that make "
                    "the same predictions. With c equal copies it is log(c) higher. To count "
                    "them, give a number as starts"
                )
        return known[0], known[1]

    def summary(self) -> summary.Summary:
        """The table of parameters, the noise, the moves and the verdict.

        Returns
        -------
        str
            Plain text of at most 100 columns, which a notebook shows as HTML. Its methods
            ``to_pandas()`` and ``to_latex(labels=None)`` give the table in those forms.

        Examples
        --------
        >>> import gnm
        >>> post = gnm.fit(lambda x, a: a * x, [1, 2], [2, 4], sigma=0.1, seed=1)
        >>> "Converged" in post.summary()
        True
        """
        return summary.summarise(self._record)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def plot_fit(
        self,
        level: float = 0.95,
        *,
        x: Any = None,
        by: Any = None,
        part: Any = None,
        process: bool = False,
    ) -> Figure:
        """Plot the data, the curve with its two bands, and the residuals.

        An image is shown beside its fit and residuals. Complex data get a column for each part.
        Data with several predictors are plotted against their index.

        Parameters
        ----------
        level : float
            The probability inside each band.
        x : array (k,), optional
            Where to draw a curve of one predictor. By default on a fine grid over the data.
        by : list of labels, optional
            The data sets to show, each in a panel. By default the first 36.
        part : optional
            One part of a joint fit, to show with its residuals. By default each gets a panel.
        process : bool
            Add the Gaussian process to the curve, as for `predict`.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import gnm
        >>> post = gnm.fit(lambda x, a: a * x, [1, 2], [2, 4], sigma=0.1, seed=1)
        >>> post.plot_fit().axes[0].set_ylabel("voltage")  # doctest: +ELLIPSIS
        Text(...)
        """
        function = self._term and self._term.function
        if isinstance(function, Joint) and part is None and by is None:
            return plot_parts(self._record, function, level, x, process)
        if isinstance(function, SetCurve) and part is None:
            return plot_sets(
                self._record, function, self._need_curve("plot_fit")[1], level, x, by, process
            )
        whole = self._member("plot_fit", None, by, None, part, False)[0]
        return fit_plot.plot_fit(*(conditioned(whole) if process else whole), level, x)

    def plot_effects(self, names: Any = None, level: float = 0.95) -> Figure:
        """Plot each level's effect, or each data set's parameter, with its interval.

        Parameters
        ----------
        names : list of str, optional
            Such as ``"top[plot]"``, or a local or pooled parameter. By default all of them.
        level : float
            The probability inside each interval.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import gnm
        >>> post = gnm.fit(lambda x, a: a, None, [1, 2, 4], sigma=1, by=list("xyz"), local=["a"])
        >>> figure = post.plot_effects()
        """
        return effects.plot_effects(self._record, names, level)

    def plot_corner(self, names: Any = None, **options: Any) -> Figure:
        """Plot the distribution of each parameter and of each pair.

        The contours enclose 68% and 95% of the draws. Thin ridges and several modes, which
        contours would blur, are shown as points.

        Parameters
        ----------
        names : list of str, optional
            The parameters to show. By default the first ten.
        **options
            Passed to `corner.corner`, such as `truths`, `labels` or `color`. `truths` and
            `labels` may also be dicts by name.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import gnm
        >>> post = gnm.fit(lambda x, a, b: a + b * x, [0, 1, 2], [1, 3, 5], sigma=0.1, seed=1)
        >>> figure = post.plot_corner(truths=[1, 2])
        """
        return plots.plot_corner(self._record, names, options)

    def plot_trace(self, names: Any = None) -> Figure:
        """Plot the path of each chain, beside the histogram of all draws.

        Parameters
        ----------
        names : list of str, optional
            The parameters to show. By default the first ten.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import gnm
        >>> post = gnm.fit(lambda x, a, b: a + b * x, [0, 1, 2], [1, 3, 5], sigma=0.1, seed=1)
        >>> figure = post.plot_trace(["b"])
        """
        return plots.plot_trace(self._record, names)

    def to_pandas(self) -> Any:
        """The draws as a table. Needs pandas.

        Returns
        -------
        pandas.DataFrame
            Indexed by `chain` and `draw`, with a column for each free parameter, then one for
            each of the noise's, such as `noise` or ``jitter[label]``. Where a parameter has one
            of these names, it keeps it, and the other name gains an underscore.

        Examples
        --------
        >>> import gnm
        >>> post = gnm.fit(lambda x, a, b: a + b * x, [0, 1, 2], [1, 3, 5], sigma=0.1, seed=1)
        >>> list(post.to_pandas().columns)
        ['a', 'b']
        """
        return export.to_pandas(self._record)

    def to_arviz(self, log_likelihood: bool = False) -> Any:
        """The draws for ArviZ. Needs ArviZ.

        Parameters
        ----------
        log_likelihood : bool
            Add the log likelihood of each observation, which `arviz.loo` and `arviz.compare`
            need. It calls the model once for each distinct draw.

        Returns
        -------
        xarray.DataTree, or arviz.InferenceData before ArviZ 1.0
            Its `posterior` group has a variable for each column of `to_pandas`. ArviZ reserves
            `chain` and `draw`, so a parameter of either name gains an underscore. With `by`, the
            labels are the dimension `set`.

        Examples
        --------
        >>> import gnm
        >>> post = gnm.fit(lambda x, a, b: a + b * x, [0, 1, 2], [1, 3, 5], sigma=0.1, seed=1)
        >>> list(post.to_arviz().posterior.data_vars)
        ['a', 'b']
        """
        terms = None
        if log_likelihood and self._term is None:
            raise ValueError("the log likelihood needs the model, which this result does not have")
        if log_likelihood and self._term is not None:
            terms = pointwise(self._record, self._term)
        return export.to_arviz(
            self._record,
            members.families(self._record),
            members.by_label(self._record),
            terms,
        )

    def save(self, path: PathLike) -> None:
        """Write the result to a file that `gnm.load` reads. It holds neither model nor data.

        Parameters
        ----------
        path : str or path

        Examples
        --------
        >>> import gnm, tempfile
        >>> post = gnm.fit(lambda x, a: a * x, [1, 2], [2, 4], sigma=0.1, seed=1)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     post.save(f"{folder}/line.gnm")
        ...     gnm.load(f"{folder}/line.gnm").names
        ['a']
        """
        from .._files.run_file import save_record

        save_record(path, self._record)

    def _member(
        self, method: str, x: Any, by: Any, data: Any, part: Any, exact: bool
    ) -> tuple[members.Member, bool]:
        """The curve that is meant, and whether that is a new member of a population."""
        if self._term is not None and isinstance(self._term.function, Joint):
            if by is not None or data is not None:
                raise ValueError(f"after a joint fit, {method}() takes part, not by or data")
            return members.of_part(self._record, self._term.function, part), False
        curve, likelihood = self._need_curve(method)
        if part is not None:
            raise ValueError(f"{method}() takes part only after a joint fit")
        if isinstance(curve, EmulatedCurve) and x is not None and exact:
            curve = curve.true
        if data is not None:
            if by is not None:
                raise ValueError(f"{method}() takes by or data, not both")
            return effects.at_rows(self._record, curve, likelihood, x, data), True
        if isinstance(curve, SetCurve) and not (by is None and x is None):
            unknown = by is None or find_label(by, curve.about.labels) is None
            return members.member(self._record, curve, likelihood, by, x is not None), unknown
        if by is not None:
            raise ValueError(f"{method}() takes by only after a fit with by")
        return members.Member(self._record, curve, likelihood), False

    def _need_curve(self, method: str) -> tuple[Curve, Likelihood]:
        if self._term is None or self._term.curve is None:
            raise ValueError(
                f"{method} needs the curve and the data, which only a result of gnm.fit has, "
                "and a saved file does not keep. Use derive() for draws of your own curve"
            )
        return self._term.curve, self._term.likelihood

    def __copy__(self) -> Posterior:
        return Posterior(self._record, self._term, self._evidence)

    def __deepcopy__(self, memo: dict[int, Any]) -> Posterior:
        return Posterior(copy.deepcopy(self._record, memo), self._term, self._evidence)

    def __getstate__(self) -> dict[str, Any]:
        return {"record": self._record, "model": pack((self._term, self._evidence))}

    def __setstate__(self, state: Any) -> None:
        if isinstance(state, tuple):
            from .released import posterior_state

            self._record, self._term, self._evidence, dropped = posterior_state(*state)
        else:
            self._record, model = state["record"], unpack(state["model"])
            dropped = model is DROPPED
            self._term, self._evidence = (None, None) if dropped or model is None else model
        if dropped:
            warn(
                "the pickled result has opened without its model, which needs the version of "
                "Python and the modules that it was pickled with. The draws are whole"
            )


def _read_only(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view

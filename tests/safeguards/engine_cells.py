"""The columns of the table of safeguards: one small problem, posed so as to reach each engine.

A model is f(t, a, k). The block engine gets 24 data sets, each with its own `a`, which with the
shared `k` makes 25 parameters. The mixed engine gets six, whose `a` are the effects of a
population so wide that it is flat. The other two get one set.
"""

import string
import warnings
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.special import logsumexp

import gnm
from exact import normal_limit
from gnm._engine import wording
from gnm._engine.blocks.run import BlockEngine
from gnm._engine.dense.run import DenseEngine
from gnm._engine.emulated.run import EmulatedEngine
from gnm._engine.mixed.run import MixedEngine
from monte_carlo import cells, on_grid, z_scores

ENGINES = {"dense": DenseEngine, "blocks": BlockEngine, "emulated": EmulatedEngine}
ENGINES["mixed"] = MixedEngine
A, K, SIGMA, ESS = 2.0, 0.7, 0.1, 400
BOUNDS = {"a": (0, 5), "k": (0, 3)}
WIDE = 300.0  # the sd of the mixed engine's population
COMPARISONS = 100  # with quadrature, in the whole table


def decay(t, a, k):
    return a * np.exp(-k * t)


class Cell(NamedTuple):
    """What an engine does with one row. By default the row's check passes on it."""

    refusal: str = ""  # the check raises a ValueError with these words
    note: str = ""  # the check passes, and the result has these words in place of the row's codes
    instead: str = ""  # the check passes on this other engine
    fault: str = ""  # why the check fails, though it should pass
    absent: str = ""  # why the row cannot be put to this engine
    slow: bool = False


class Column:
    """The problem for one engine. It keeps what its runs were given, and what they said."""

    def __init__(self, name, folder):
        self.name, self.path = name, folder / "run.gnm"
        self.keeps_to_one_basin = name == "emulated"  # unless it is given starts
        self.given, self.said, self.warned = set(), "", ""
        self.with_sets({"blocks": 24, "mixed": 6}.get(name, 1))

    def with_sets(self, sets, points=None):
        points = points or (10 if sets > 1 else 30)
        self.sets, self.by = sets, np.repeat(np.arange(sets), points)
        self.t = np.tile(np.linspace(0, 3, points), sets)
        self.errors = np.random.default_rng(0).standard_normal(len(self.t))
        self.own = [f"a[{i}]" for i in range(sets)] if sets > 1 else ["a"]
        if self.name == "mixed":
            self.own = [f"a[set={i}]" for i in range(sets)]
        self.y = self.data()

    def data(self, f=decay, a=A, k=K, sigma=SIGMA):
        return f(self.t, a, k) + sigma * self.errors

    def fit(self, f=decay, y=None, warns=False, **options):
        """Entries of `bounds` replace those of `BOUNDS`. Only with `warns` may the run warn."""
        shared = {"xdata": self.t, "p0": {"a": 1.5, "k": 1}, "sigma": SIGMA}
        shared |= {"by": self.by, "local": ["a"]} if self.sets > 1 else {}
        if self.name == "mixed":
            del shared["local"]
            shared |= {"effects": {"a": "0 + (1 | set)"}, "data": {"set": self.by}}
            options["fixed"] = {"a.sd[set]": WIDE} | options.get("fixed", {})
        bounds = BOUNDS | options.pop("bounds", {})
        shared |= {"f": f, "ydata": self.y if y is None else y, "bounds": bounds}
        return self._run(gnm.fit, warns, shared | options)

    def fit_residuals(self, warns=False, **options):
        """The same problem, whose sets gnm must find in the pattern of the residuals."""
        bounds = dict.fromkeys(self.own, BOUNDS["a"]) | {"k": BOUNDS["k"]}
        shared = {"fun": self.residuals, "x0": [*[1.5] * self.sets, 1], "names": [*self.own, "k"]}
        shared |= {"bounds": bounds | options.pop("bounds", {})}
        return self._run(gnm.fit_residuals, warns, shared | options)

    def residuals(self, x, y=None, f=decay):
        return (f(self.t, x[..., self.by], x[..., -1:]) - (self.y if y is None else y)) / SIGMA

    def _run(self, function, warns, options):
        shared = {"vectorized": True, "ess": ESS, "seed": 1, "emulate": self.name == "emulated"}
        self.given |= {f"{function.__name__}({name})" for name in shared | options}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            post = function(**shared | options)
        self.warned = " ".join(str(warning.message) for warning in caught)
        self.said += " ".join([self.warned, *str(post).split(), ""])
        assert warns or not self.warned, self.warned
        return post

    def has_said(self, code):
        """Whether some run gave the sentence of this code, whatever its facts."""
        parts = string.Formatter().parse(wording._SENTENCES[code])
        return all(" ".join(words.split()) in self.said for words, *_ in parts)

    def gaussian(self, f=decay, y=None, sigma=SIGMA):
        """The log density of each observation, as `exact` takes it."""
        y, sigma = self.y if y is None else y, np.broadcast_to(sigma, self.t.shape)
        return lambda i, a, k: stats.norm.logpdf(y[i], f(self.t[i], a, k), sigma[i])

    def exact(self, post, terms=None, shared=("k",), log_prior=None, bounds=None):
        """Figures by quadrature of the first set's `a` and of the shared parameters.

        `terms(i, a, *shared)` is the log density of the observations i, which are those of one
        set, and `log_prior(a, *shared)` is one set's part of the log prior. The grid is twice as
        wide as the draws.
        """
        terms, bounds = terms or self.gaussian(), BOUNDS | (bounds or {})

        def axis(name, base):
            x, (low, high) = post[name], bounds.get(base, (0, np.inf))
            low, high = max(low, x.min() - np.ptp(x) / 2), min(high, x.max() + np.ptp(x) / 2)
            return cells(low, high, 80 if len(shared) < 2 else 36)

        def log_p(i, *grid):
            own = terms(self.by == i, *(values[..., None] for values in grid)).sum(axis=-1)
            return own + (log_prior(*grid) if log_prior else 0)

        axes, others = [axis(name, name) for name in shared], 0
        for i in range(1, self.sets):
            a = axis(self.own[i], "a")
            own = log_p(i, *np.meshgrid(a, *axes, indexing="ij", sparse=True))
            others = others + logsumexp(own, axis=0) + np.log(a[1] - a[0])
        return on_grid(lambda *grid: log_p(0, *grid) + others, axis(self.own[0], "a"), *axes)

    def assert_exact(self, post, terms=None, shared=("k",), **options):
        """The run has converged, and agrees with `exact` within its Monte Carlo errors."""
        assert post.converged, str(post)
        known = self.exact(post, terms, shared, **options)
        draws = [post[name].reshape(post.draws.shape[:2]) for name in (self.own[0], *shared)]
        z = z_scores(np.stack(draws, axis=2), known)
        assert np.abs(z).max() < normal_limit(COMPARISONS * z.size), z.round(1)
        return known


class Watched:
    """A model that keeps its arguments, and is interrupted before it has had too many points."""

    def __init__(self, f=decay, stop=np.inf):
        self.f, self.stop, self.points, self.seen = f, stop, 0, []

    def __call__(self, t, a, k):
        if self.points + np.size(a) > self.stop:
            raise KeyboardInterrupt
        self.points += np.size(a)
        self.seen.append(np.column_stack([np.ravel(a), np.ravel(k)]))
        return self.f(t, a, k)

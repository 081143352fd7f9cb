"""The result of `fit_each`."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from .._messages import listing, optional
from .._types import Array, PathLike
from . import file
from .table import LEVELS, PROBABILITIES, WORDS, Columns, Status

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .._results.posterior import Posterior

_MEANINGS = {
    Status.LIMIT: "the data leave a parameter free, on one side at least. Quote no mean or sd",
    Status.MODES: "the mean may lie in none of the modes",
    Status.POOR: "the residuals contradict the model or the noise",
    Status.UNCONVERGED: "these are NaN. Give bounds or a better p0, or more time by max_calls",
}


class Fits:
    """The posteriors of many independent fits, as maps. `gnm.fit_each` and `gnm.load` make one.

    ``fits["rate"]`` is the map of a mean: that of a parameter of the model or of the noise, or of a
    derived quantity. ``fits[i, j]`` gives one curve's `Posterior`, from a run of `gnm.fit`.

    Attributes
    ----------
    names : list of str
        The n free parameters of the model.
    shape : tuple
        That of the grid, which ... stands for below.
    mean, std, median, mode : arrays (..., n)
        NaN where a fit has no data. All but `mode` are NaN where it has not converged.
    noise, derived : dict
        The map of the mean of each, by name.
    status : array of str, over the grid
        "converged", "only a limit", "several modes", "poor fit", "not converged" or "no data".
    converged : array of bool, over the grid
        True for the first three. A poor fit has converged only if a full search has confirmed it.
    ess, figure : arrays, over the grid
        The effective sample size, and the best fit's chi-square, deviance or rms residual.
    """

    __module__ = "gnm"

    def __init__(
        self, stored: file.Stored, refit: Callable[[int], Posterior] | None = None
    ) -> None:
        self._stored, self._refit = stored._replace(identity=None, digests={}), refit
        self._about, self._columns = about, columns = stored.about, Columns(stored.rows)
        self.names, self.shape = about.names, about.shape
        self.mean, self.std, self.mode, self.median = (
            self._on_grid(values[:, : len(about.names)])
            for values in (columns.mean, columns.std, columns.mode, self._quantile(0.5))
        )
        self.ess, self.figure = self._on_grid(columns.ess), self._on_grid(columns.figure)
        self.converged = self._on_grid(columns.confirmed == 1)
        self.status = self._on_grid(np.array(WORDS, object)[columns.status.astype(int)])
        self.noise = {name: self[name] for name in about.noise_names}
        self.derived = {name: self[name] for name in about.derived}

    def __reduce__(self) -> tuple[Any, ...]:
        return Fits, (self._stored,)

    def _on_grid(self, values: Array) -> Array:
        return values.reshape(*self.shape, *values.shape[1:])

    def _column(self, name: str) -> int:
        if name not in self._about.outputs:
            raise KeyError(f"{name!r} is none of {listing(map(repr, self._about.outputs), 20)}")
        return self._about.outputs.index(name)

    def _quantile(self, p: float) -> Array:
        from scipy.special import ndtri

        place = np.interp(ndtri(p), ndtri(PROBABILITIES), np.arange(len(PROBABILITIES)))
        low, share = divmod(round(float(place), 9), 1)
        below = self._columns.quantiles[..., int(low)]
        return (
            below + share * (self._columns.quantiles[..., int(low) + 1] - below) if share else below
        )

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            return self._on_grid(self._columns.mean[:, self._column(key)])
        index = key if isinstance(key, tuple) else (key,)
        if len(index) != len(self.shape) or not all(isinstance(i, int | np.integer) for i in index):
            raise TypeError(f"give a name, or {len(self.shape)} whole numbers for one fit")
        place = np.ravel_multi_index(
            [range(k)[i] for k, i in zip(self.shape, index, strict=True)], self.shape
        )
        if self._refit is None:
            raise ValueError("a saved result has no model or data: fit that curve with gnm.fit")
        return self._refit(int(place))

    def interval(self, level: float = 0.95, name: str | None = None) -> Array:
        """The central credible intervals (2, ..., n), or (2, ...) for one `name`.

        Levels of 50, 68, 80, 90, 95 and 99% are kept, and those between them are interpolated.
        """
        if not 0 < level <= LEVELS[-1]:
            raise ValueError(f"level must be above 0 and at most {LEVELS[-1]}, got {level!r:.80}")
        own = slice(len(self.names)) if name is None else self._column(name)
        ends = (self._quantile(0.5 + side * level / 2)[:, own] for side in (-1, 1))
        return np.array([self._on_grid(end) for end in ends])

    def _maps(self) -> dict[str, Array]:
        maps: dict[str, Array] = {}
        for j, name in enumerate(self._about.outputs):
            low, high = self.interval(0.95, name)
            own = {"sd": self._on_grid(self._columns.std[:, j]), "low": low, "high": high}
            maps |= {f"{name}_{what}": values for what, values in own.items()}
        others = {"status": self.status.astype(str), "converged": self.converged, "ess": self.ess}
        maps |= others | {self._about.figure.replace(" ", "_").replace("-", "_"): self.figure}
        outputs = {name: self[name] for name in self._about.outputs}
        return outputs | {key + "_" * (key in outputs): values for key, values in maps.items()}

    def to_xarray(self) -> Any:
        """A Dataset with each mean under its name, and with the grid's coordinates.

        ``name_sd`` is the sd, and ``name_low`` and ``name_high`` are the ends of the 95% interval.
        """
        variables = {name: (self._about.dims, values) for name, values in self._maps().items()}
        return optional("xarray", "to_xarray()").Dataset(variables, self._about.coords)

    def to_pandas(self) -> Any:
        """A DataFrame with a row for each fit, and the columns of `to_xarray`."""
        pandas, about = optional("pandas", "to_pandas()"), self._about
        axes = [
            about.coords[dim][1] if dim in about.coords else range(size)
            for dim, size in zip(about.dims, self.shape, strict=True)
        ]
        index = pandas.MultiIndex.from_product(axes, names=about.dims)
        index = index.get_level_values(0) if len(axes) == 1 else index
        return pandas.DataFrame({k: values.ravel() for k, values in self._maps().items()}, index)

    def plot_maps(self, names: Any = None) -> Figure:
        """The mean and the sd of each of `names`, by default the model's, and the status."""
        from .plot import plot_maps

        names = self.names if names is None else [names] if isinstance(names, str) else list(names)
        maps = {k: (self[k], self._on_grid(self._columns.std[:, self._column(k)])) for k in names}
        return plot_maps(maps, self._on_grid(self._columns.status), self._about.dims)

    def save(self, path: PathLike) -> None:
        """Write the maps, without the model or the data, to a file that `gnm.load` opens."""
        file.save(path, self._about, self._stored.rows, self._stored.errors)

    def _doubts(self) -> list[str]:
        """A sentence for each status that qualifies the maps."""
        sentences, codes = [], self._columns.status

        def place(flat: Any) -> list[int]:
            return [int(i) for i in np.unravel_index(flat, self.shape)]

        for status, meaning in _MEANINGS.items():
            if len(found := np.flatnonzero(codes == status)):
                sentences.append(
                    f"{WORDS[status].capitalize()}: {len(found):,} of {len(codes):,}, the first at "
                    f"{place(found[0])}; {meaning}."
                )
        for flat, text in sorted(self._stored.errors)[:1]:
            sentences.append(f"The fit at {place(flat)} was refused: {text}.")
        return sentences

    def __repr__(self) -> str:
        import textwrap

        codes, about = self._columns.status.astype(int), self._about
        counts = zip(np.bincount(codes), WORDS, strict=False)
        lines = [
            f"{len(codes):,} fits on a grid of {' x '.join(map(str, self.shape))}: "
            + ", ".join(f"{count:,} {word}" for count, word in counts if count)
            + "."
        ]
        width, good = max(map(len, about.outputs)), codes == Status.CONVERGED
        if good.any():
            head = ("5% of means", "median", "95% of means", "median sd")
            lines += ["", " " * width + "".join(f"{word:>14}" for word in head)]
            for j, name in enumerate(about.outputs):
                means = np.quantile(self._columns.mean[good, j], [0.05, 0.5, 0.95])
                cells = (*means, np.median(self._columns.std[good, j]))
                lines.append(f"{name:{width}}" + "".join(f"{cell:14.4g}" for cell in cells))
            lines.append("")
        notes = [f"Noise: {about.noise_text}.", *self._doubts(), *about.notes]
        return "\n".join(lines + [textwrap.fill(n, 100, subsequent_indent="  ") for n in notes])

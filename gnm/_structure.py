"""Whether a problem is one of many data sets, for which the engine works by blocks."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ._data.observations import Observations
from ._density.priors import Prior
from ._density.scoring import Scored
from ._density.set_target import Blocks, Population
from ._model import sparsity
from ._model.model import Model
from ._set_plan import Expanded
from ._settings import SETTINGS
from ._types import Array


class Structure(NamedTuple):
    """As `Blocks`, before the noise's parameters are known."""

    sets: Array
    owners: Array
    pooled: Array
    population: Population
    trusted: bool

    def blocks(self, likelihood: Scored) -> Blocks:
        """A parameter of the noise belongs to a set if its whole group does."""
        count, owners = likelihood.group.max() + 1, np.full(likelihood.parameters, -1)
        first, last = np.full(count, len(self.sets)), np.zeros(count, int)
        np.minimum.at(first, likelihood.group, self.sets)
        np.maximum.at(last, likelihood.group, self.sets)
        for places in likelihood.noise.places.values():
            owners[places[places >= 0]] = np.where(first == last, first, -1)[places >= 0]
        return Blocks.of(self.sets, np.append(self.owners, owners), *self[2:])


# Given the model, the start and the prior. It may call the model.
Finder = Callable[[Model, Array, Prior], Structure | None]


def _chosen(starts: Any) -> bool:
    """Whether the user has asked for further starts, which only the dense search follows."""
    return starts is not None and not (np.ndim(starts) == 0 and starts == 0)


def of_labels(whole: Expanded, sets: Array, data: Observations, starts: Any) -> Structure | None:
    """None for a few sets without populations: as one dense problem they can have several modes."""
    refusal = "starts must be None or 0" if _chosen(starts) else ""
    if data.joins(sets[: len(data.kept)]):
        refusal = "the covariance matrix sigma must not join different sets"
    if whole.pooled.size and refusal:
        raise ValueError(f"with pooled parameters, {refusal}")
    many = len(whole.x0) > SETTINGS.most_dense and (whole.owners >= 0).any() and not refusal
    if not (many or whole.pooled.size):
        return None
    return Structure(sets, whole.owners, whole.pooled, whole.population, True)


def of_sparsity(jac_sparsity: Any, starts: Any, prior: Prior) -> Finder | None:
    """For residuals. The pattern comes from `jac_sparsity`, the Jacobian or differences."""
    if len(prior.names) <= SETTINGS.most_dense or _chosen(starts) or not prior.gaussian.diagonal:
        return None

    def find(model: Model, x: Array, prior: Prior) -> Structure | None:
        function: Any = model.function
        m, n = model.m or 0, len(x)
        if jac_sparsity is not None:
            pattern = sparsity.as_pattern("jac_sparsity", jac_sparsity, m, n)
        elif model.calls + 4 * (2 if function.has_jacobian else n) > model.limit:
            return None
        elif function.has_jacobian:
            point, model.calls = sparsity.nearby(x, prior.low, prior.high, 1e-4), model.calls + 1
            try:
                if hasattr(function, "jac"):  # its result may be sparse
                    J = function.jac(point[None] if function.vectorized else point, *function.args)
                else:
                    J = function(point[None], True, m).J
                pattern = sparsity.as_pattern("jac", J, m, n)
            except (ValueError, ArithmeticError):  # the dense engine deals with it, or says why not
                return None
        else:
            pattern = sparsity.find_pattern(model, x, prior.low, prior.high)
        if pattern is None or (arrow := sparsity.find_arrow(pattern)) is None:
            return None
        return Structure(*arrow, np.zeros((arrow.sets.max() + 1, 0), int), Population.none(), False)

    return find

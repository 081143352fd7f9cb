"""Whether a problem is one of many data sets, for which the engine works by blocks."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._density.factors import Factor
from .._density.priors import Prior
from .._density.set_target import Blocks
from .._model import sparsity
from .._model.link import Link
from .._model.model import Model
from .._noise.likelihood import Likelihood
from .._settings import SETTINGS
from .._types import Array
from .parameters import Parameters
from .sets import Hierarchy


class Structure(NamedTuple):
    """As `Blocks`, before the noise's parameters are known."""

    sets: Array
    owners: Array
    pooled: Array
    population: Link
    trusted: bool
    factors: Sequence[Factor] = ()  # of a mixed model, whose engine makes its own blocks

    def blocks(self, likelihood: Likelihood) -> Blocks:
        """A parameter of the noise belongs to a set if its whole group does."""
        link, owners = likelihood.link, np.full(likelihood.parameters, -1)
        first, last = np.full(len(link.free), len(self.sets)), np.zeros(len(link.free), int)
        np.minimum.at(first, likelihood.group, self.sets)
        np.maximum.at(last, likelihood.group, self.sets)
        owners[link.columns[link.free]] = np.where(first == last, first, -1)[
            np.nonzero(link.free)[0]
        ]
        return Blocks.of(self.sets, np.append(self.owners, owners), *self[2:5])


def _chosen(starts: Any) -> bool:
    """Whether the user has asked for further starts, which only the dense search follows."""
    return starts is not None and not (np.ndim(starts) == 0 and starts == 0)


def of_labels(whole: Hierarchy, sets: Array, joined: bool, starts: Any) -> Structure | None:
    """None for a few sets without populations. A covariance may have `joined` the sets."""
    refusal = "starts must be None or 0" if _chosen(starts) else ""
    if joined:
        refusal = "the covariance matrix sigma must not join different sets"
    if whole.pooled.size and refusal:
        raise ValueError(f"with pooled parameters, {refusal}")
    owners = whole.parameters.column("block")
    many = len(owners) > SETTINGS.most_dense and (owners >= 0).any() and not refusal
    if not (many or whole.pooled.size):
        return None
    return Structure(sets, owners, whole.pooled, whole.population, True)


def of_factors(
    factors: Sequence[Factor], parameters: Parameters, sets: Array, joined: bool, starts: Any
) -> Structure:
    if _chosen(starts):
        raise ValueError("with random effects, starts must be None or 0")
    if joined:
        raise ValueError(
            "with random effects, the covariance matrix sigma must not join observations whose "
            "parameters differ"
        )
    effects = np.concatenate([factor.columns.ravel() for factor in factors])
    return Structure(sets, parameters.column("block"), effects, Link.none(2), True, factors)


def of_groups(prior: Prior, likelihood: Likelihood, starts: Any) -> Structure | None:
    """The groups as data sets, where they have more parameters than one approximation learns."""
    n, count = len(prior.names), len(likelihood.link.columns)
    many = count > max(SETTINGS.most_dense_groups, n) and likelihood.parameters >= count
    if not many or n > SETTINGS.most_dense or _chosen(starts) or not prior.independent:
        return None
    return Structure(
        likelihood.group, np.full(n, -1), np.zeros((count, 0), int), Link.none(2), True
    )


def may_have_blocks(prior: Prior, likelihood: Likelihood, starts: Any) -> bool:
    """Whether to look for data sets in a vector of residuals."""
    many, independent = len(prior.names) > SETTINGS.most_dense, likelihood.noise.independent
    return many and independent and prior.independent and not _chosen(starts)


def of_sparsity(model: Model, x: Array, prior: Prior, pattern: Any) -> Structure | None:
    """If the user gave no pattern, it comes from the Jacobian or from differences."""
    function: Any = model.function
    m, n = model.m or 0, len(x)
    if pattern is None and model.calls + 4 * (2 if function.has_jacobian else n) > model.limit:
        return None
    if pattern is None and function.has_jacobian:
        point, model.calls = sparsity.nearby(x, prior.low, prior.high, 1e-4), model.calls + 1
        try:
            if hasattr(function, "jac"):  # its result may be sparse
                J = function.jac(point[None] if function.vectorized else point, *function.args)
            else:
                J = function(point[None], True, m).J
            pattern = sparsity.as_pattern("jac", J, m, n)
        except (ValueError, ArithmeticError):  # the dense engine deals with it, or says why not
            return None
    elif pattern is None:
        pattern = sparsity.find_pattern(model, x, prior.low, prior.high)
    if pattern is None or (arrow := sparsity.find_arrow(pattern)) is None:
        return None
    return Structure(*arrow, np.zeros((arrow.sets.max() + 1, 0), int), Link.none(2), False)

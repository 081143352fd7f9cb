"""From a function that returns residuals to a `Problem`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from .._data.foreign import Foreign
from .._model.functions import Function
from .._model.model import Model
from .._noise.kinds import read_noise
from .noise import NoiseNames, noise_term
from .parameters import Entries, Parameter, Parameters, read_parameters
from .problem import Problem, first_output


def residual_problem(
    function: Function,
    names: list[str],
    options: Mapping[str, Any],
    noise: Any = "known",
    groups: Any = None,
    foreign: Foreign | None = None,
    is_fit: bool = True,
) -> Problem:
    """`options` holds those that name parameters, with a start for each in `p0`."""
    kind, entries = read_noise(noise, True), Entries()
    kind.check(["residuals"])
    noise_names = NoiseNames(kind, set(names))
    own = entries.take(options, lambda name: bool(noise_names.base(name)))
    parameters = read_parameters(entries, names, own)
    if foreign is not None:
        parameters += Parameters([Parameter(k, v, True, None) for k, v in foreign.fixed.items()])
    model, x0 = Model(function, len(names)), parameters.column("start")
    parameters.prior.check_start(x0)
    f = first_output(model, x0)
    term = noise_term(noise_names, entries, len(f), len(names), groups)
    return Problem(model, parameters, term, x0, f, None, foreign, is_fit)

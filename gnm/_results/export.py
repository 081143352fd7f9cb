"""The draws in the containers of pandas and ArviZ, which are both optional."""

from __future__ import annotations

import importlib
from collections.abc import Collection
from typing import Any

from .._engine.record import Record
from .._types import Array
from .statistics import need_draws

_AXES = ("chain", "draw")


def _unused(name: str, taken: Collection[str]) -> str:
    while name in taken:
        name += "_"
    return name


def noise_names(record: Record) -> list[str]:
    """A name for each inferred scale, unlike that of any parameter."""
    about = record.description
    labels, taken = about.groups or [], {*about.names, *about.fixed}
    names = []
    for label in labels:
        names.append(_unused("noise" if len(labels) == 1 else f"noise[{label}]", taken))
        taken.add(names[-1])
    return names


def variables(record: Record) -> dict[str, Array]:
    """The draws (chains, draws) of each free parameter and each inferred scale."""
    found = {name: record.draws[:, :, j] for j, name in enumerate(record.description.names)}
    if record.noise is not None:
        found |= {name: record.noise[:, :, j] for j, name in enumerate(noise_names(record))}
    return found


def _optional(package: str) -> Any:
    try:
        return importlib.import_module(package)
    except ModuleNotFoundError as error:
        if error.name != package:
            raise
        raise ImportError(
            f"to_{package}() needs the package {package}: install it with `pip install {package}`"
        ) from None


def to_pandas(record: Record) -> Any:
    pandas = _optional("pandas")
    columns = {name: values.flatten() for name, values in variables(record).items()}
    index = pandas.MultiIndex.from_product(
        [range(size) for size in record.draws.shape[:2]],
        names=[_unused(axis, columns) for axis in _AXES],
    )
    return pandas.DataFrame(columns, index=index)


def to_arviz(record: Record) -> Any:
    arviz = _optional("arviz")
    need_draws(record.draws, "to_arviz")
    import xarray  # comes with ArviZ

    found = variables(record)
    taken = {*found, *_AXES}
    arrays = {}
    for name, values in found.items():
        if name in _AXES or "/" in name:  # a DataTree reads a slash as a path
            name = _unused(name.replace("/", "_"), taken)
            taken.add(name)
        arrays[name] = (_AXES, values.copy())
    # Built directly, since ArviZ's converters warn whenever chains outnumber draws.
    coordinates = {axis: range(size) for axis, size in zip(_AXES, record.draws.shape, strict=False)}
    posterior = xarray.Dataset(arrays, coordinates, {"inference_library": "gnm"})
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(posterior=posterior)
    return xarray.DataTree.from_dict({"posterior": posterior})

"""The draws in the containers of pandas and ArviZ, which are both optional."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from .._engine.record import Record
from .._messages import optional, unused
from .._types import Array
from .statistics import need_draws

_AXES = ("chain", "draw")


def variables(record: Record) -> dict[str, Array]:
    """The draws (chains, draws) of each free parameter of the model and of the noise."""
    found = {name: record.draws[:, :, j] for j, name in enumerate(record.description.names)}
    if record.noise is not None:
        found |= {name: record.noise[:, :, j] for j, name in enumerate(record.description.of_noise)}
    return found | (record.computed or {})


def to_pandas(record: Record) -> Any:
    pandas = optional("pandas", "to_pandas()")
    columns = {name: values.flatten() for name, values in variables(record).items()}
    index = pandas.MultiIndex.from_product(
        [range(size) for size in record.draws.shape[:2]],
        names=[unused(axis, columns) for axis in _AXES],
    )
    return pandas.DataFrame(columns, index=index)


def to_arviz(
    record: Record,
    families: Mapping[str, tuple[str, list[str], list[str]]],
    stacked: dict[str, Array],
    pointwise: Any = None,
) -> Any:
    """`families` has the dimension, labels and members of each of the `stacked` draws.

    `pointwise` is the `Pointwise` log likelihood, if that is wanted.
    """
    arviz = optional("arviz", "to_arviz()")
    need_draws(record.draws, "to_arviz")
    import xarray  # comes with ArviZ

    own = {name for *_, members in families.values() for name in members}
    found = {name: values for name, values in variables(record).items() if name not in own}
    found |= stacked
    axes_of = {base: unused(own[0], {*found, *_AXES}) for base, own in families.items()}
    taken = {*found, *_AXES}
    arrays = {}
    for name, values in found.items():
        axes = (*_AXES, axes_of[name]) if name in axes_of else _AXES
        if name in _AXES or "/" in name:  # a DataTree reads a slash as a path
            name = unused(name.replace("/", "_"), taken)
            taken.add(name)
        arrays[name] = (axes, values.copy())
    # Built directly, since ArviZ's converters warn whenever chains outnumber draws.
    coordinates = {axis: range(size) for axis, size in zip(_AXES, record.draws.shape, strict=False)}
    labels = {axes_of[base]: own[1] for base, own in families.items()}
    posterior = xarray.Dataset(arrays, coordinates | labels, {"inference_library": "gnm"})
    groups = {"posterior": posterior}
    if pointwise is not None:
        axes, places = (*_AXES, "observation"), {"observation": pointwise.places}
        groups["log_likelihood"] = xarray.Dataset(
            {"y": (axes, pointwise.terms)}, coordinates | places
        )
        if pointwise.y is not None:
            groups["observed_data"] = xarray.Dataset({"y": (axes[-1:], pointwise.y)}, places)
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return xarray.DataTree.from_dict(groups)

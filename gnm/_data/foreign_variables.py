"""Which part of `xdata` is which independent variable of another library's model."""

from __future__ import annotations

import inspect
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._messages import listing


def column_names(x: Any) -> list[Any] | None:
    """Of a dict, a table or a structured array."""
    if isinstance(x, Mapping):
        return list(x)
    names = getattr(x, "columns", getattr(getattr(x, "dtype", None), "names", None))
    return None if names is None else list(names)


class Variables(NamedTuple):
    names: Sequence[str]  # those that hold data, in the order of a tuple
    required: Sequence[str]  # those of them that have no default
    ordered: bool = True  # whether that order is beyond doubt
    whole_table: bool = False  # whether the only variable is itself a table

    def split(self, x: Any) -> dict[str, Any]:
        """x by the names of the variables."""
        names, required, columns = self.names, self.required, column_names(x)
        if columns is not None and not self.whole_table and set(required) <= set(columns):
            if isinstance(x, Mapping):
                return dict(x)
            return {name: np.asanyarray(x[name]) for name in names if name in columns}
        if columns is not None and len(names) > 1:
            raise self._refusal(listing(map(repr, columns)))
        axes = 2 if isinstance(x, tuple | list) else getattr(x, "ndim", 0)
        if (
            len(names) > 1
            and axes > (len(required) == 1)
            and len(x) in {len(names), len(required)} - {1}
        ):
            if not self.ordered:
                raise self._refusal("a sequence, whose order the model's parts leave open")
            return dict(zip(names if len(x) == len(names) else required, x, strict=True))
        if len(required) == 1:
            return {required[0]: x}
        raise self._refusal(f"shape {x.shape}" if hasattr(x, "shape") else f"{x!r:.80}")

    def _refusal(self, got: str) -> TypeError:
        example = ", ".join(f"{name!r}: ..." for name in self.names)
        return TypeError(
            f"xdata must hold the model's independent variables, got {got}: give it as a dict, "
            f"{{{example}}}"
        )


def of_lmfit(model: Any) -> Variables:
    own, required = list[list[str]](), set[str]()
    for part in model.components:
        arguments, empty = inspect.signature(part.func).parameters, inspect.Parameter.empty
        settings = {*part.opts, *getattr(part, "independent_vars_defvals", ())}
        defaults = {k: getattr(arguments.get(k), "default", empty) for k in part.independent_vars}
        data = [k for k, v in defaults.items() if not (k in settings or isinstance(v, str | bool))]
        own.append(data)
        required |= {name for name in data if defaults[name] is empty}
    declared = list(dict.fromkeys(name for part in sorted(own, key=len)[::-1] for name in part))
    # A composite model sorts the names, whatever order its parts gave them.
    names = [str(name) for name in model.independent_vars if name in declared]
    names = names or list(model.independent_vars[:1])
    if max(map(len, own)) < len(names):  # no part names them all
        own.append(list(dict.fromkeys(name for part in own for name in part)))
    ordered = all(part == [name for name in names if name in part] for part in own)
    return Variables(names, [name for name in names if name in required] or names[:1], ordered)

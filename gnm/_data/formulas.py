"""`effects` and `data`: formulas in the notation of lme4, read by the library `formulae`."""

from __future__ import annotations

import difflib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._messages import listing, optional
from .._types import Array
from .cells import as_numbers, cells, number_in, text_error
from .labels import MISSING, check_labels, label_text, read_labels
from .observations import Observations
from .predictors import column_names

INTERCEPT = "Intercept"
_FUNCTIONS = {"np": np, "log": np.log, "log10": np.log10, "exp": np.exp, "sqrt": np.sqrt}


class Levels(NamedTuple):
    """What a result knows of a grouping factor."""

    factor: str
    labels: list[str]
    terms: list[str]  # "top" for a random intercept, and "top.time" for a random slope

    def members(self, term: str) -> list[str]:
        return [f"{term}[{self.factor}={label}]" for label in self.labels]


class Design(NamedTuple):
    """The columns that one parameter has in common, or for one factor."""

    parameter: str
    factor: str  # "" for the common ones
    columns: list[str]
    values: Array  # (rows, columns)

    @property
    def terms(self) -> list[str]:
        own = self.parameter if self.factor else f"{self.parameter}.mean"
        return [own if k == INTERCEPT else f"{self.parameter}.{k}" for k in self.columns]


class Formulas:
    """It keeps only text and a table, so that it can be pickled."""

    def __init__(self, effects: Any, data: Any, observations: Observations) -> None:
        """`data` has a row for each observation. Those of the kept ones must be whole."""
        size, kept, name = len(observations.y), observations.kept, observations.name
        if len(observations.shape) > 1:
            raise ValueError(
                f"effects needs ydata with one axis, got shape {observations.shape}: flatten it, "
                "and give data a row for each observation"
            )
        self.texts, self.factors = dict(effects), dict[str, list[str]]()
        self.covariates, known = list[str](), _columns(data)
        for parameter in self.texts:
            for factor, model in self._models(parameter).items():
                used = sorted(model.var_names - {""})
                self.covariates += [k for k in used if k not in self.covariates]
                for column in [*self.factors.get(factor, ()), *used]:
                    if column not in known:
                        raise ValueError(
                            f"effects[{parameter!r}] names {column!r}, {_missing(column, known)}"
                        )
        self.grouping = list(dict.fromkeys(k for own in self.factors.values() for k in own))
        self.labels = {}
        for column in dict.fromkeys([*self.grouping, *self.covariates]):
            if np.shape(data[column]) != (size,):
                raise ValueError(
                    f"data must have a row for each of {size:,} observations, but its column "
                    f"{column!r} has shape {np.shape(data[column])}"
                )
            self.labels[column] = labels = read_labels(data[column])
            for i in kept[labels[kept] == MISSING][:1]:
                raise ValueError(
                    f"the column {column!r} of data has a missing value in row {i}, that of "
                    f"{name(i)}. Fill it in, or leave the observation out by making it NaN in ydata"
                )
            if column in self.grouping or as_numbers(data[column]) is None:
                check_labels(f"the column {column!r} of data", None, labels, kept, name)
        self._frame = self._covariates(data, kept)

    def _models(self, parameter: str) -> dict[str, Any]:
        """The common terms under "", and those of each factor under its name."""
        formulae, text = optional("formulae", "effects"), self.texts[parameter]
        try:
            whole = formulae.model_description(text.strip().removeprefix("~"))
            response, common, grouped = whole.response, whole.common_terms, whole.group_terms
        except Exception as error:
            hint = ". Effects are independent unless correlated=True" * ("||" in text)
            raise ValueError(
                f"effects[{parameter!r}] is not a formula such as 'dose + (1 | subject)': "
                f"{text!r} gave {error!r:.200}{hint}"
            ) from None
        if response is not None:
            raise ValueError(f"effects[{parameter!r}] takes only what stands after the ~")
        terms = {"": list(common)}
        for term in grouped:
            parts = [(str(part.name), *(part.var_names - {""})) for part in term.factor.components]
            if any(len(own) != 2 or own[0] not in (own[1], f"C({own[1]})") for own in parts):
                raise ValueError(
                    f"in effects[{parameter!r}], the factor {term.factor.name} must be a column of "
                    "data: compute it there"
                )
            columns = [own[1] for own in parts]
            same = (k for k, own in self.factors.items() if set(own) == set(columns))
            self.factors.setdefault(factor := next(same, ":".join(columns)), columns)
            terms.setdefault(factor, []).append(term.expr)
        return {factor: formulae.terms.Model(*own) for factor, own in terms.items() if own}

    def _covariates(self, data: Any, rows: Array) -> Any:
        pandas = optional("pandas", "effects")
        columns = {k: _covariate(pandas, k, data[k], rows) for k in self.covariates}
        return pandas.DataFrame(columns, index=range(len(rows)))

    def designs(self, new: Any = None) -> list[Design]:
        """At the kept observations, or at `new` rows, which come from `read_rows`."""
        formulae, found = optional("formulae", "effects"), []
        # Only data and a few functions: a misspelt column must not find a variable of the caller.
        names = formulae.environment.Environment([_FUNCTIONS])
        for parameter in self.texts:
            for factor, model in self._models(parameter).items():
                try:
                    design = formulae.matrices.DesignMatrices(model, self._frame, names).common
                    columns = list(design.as_dataframe().columns)
                    if new is not None:
                        rows = np.arange(len(next(iter(new.values()))))
                        design = design.evaluate_new_data(self._covariates(new, rows))
                    values = np.array(design.design_matrix, float)
                except Exception as error:
                    raise ValueError(
                        f"effects[{parameter!r}] cannot be evaluated on data: {error!r:.300}"
                    ) from error
                for i, j in np.argwhere(~np.isfinite(values))[:1]:
                    raise ValueError(
                        f"in effects[{parameter!r}], {columns[j]} is {values[i, j]} in some rows"
                    )
                found.append(Design(parameter, factor, columns, values))
        return found

    def levels(self, factor: str, labels: Mapping[str, Array]) -> Array:
        """The label of each row's level."""
        parts = zip(*(labels[column] for column in self.factors[factor]), strict=True)
        return np.array([":".join(own) for own in parts])

    def read_rows(self, data: Any, size: int) -> dict[str, Any]:
        """The columns of new rows. One value stands for all, and an absent factor for "new"."""
        known, rows = _columns(data), {"": np.zeros(size)}
        for column in self.labels:
            spare = [k for k in known if k not in self.labels]
            misspelt = any(k.casefold().strip() == column.casefold() for k in spare)
            if column not in known and (column in self.covariates or misspelt):
                raise ValueError(f"the effects need {column!r}, {_missing(column, known)}")
            values = cells(data[column] if column in known else "new").ravel()
            if len(values) not in (1, size):
                raise ValueError(
                    f"data must have one row, or a row for each of {size:,} values of x, but its "
                    f"column {column!r} has {len(values):,}"
                )
            if any(value is None for value in values):
                raise ValueError(f"the column {column!r} of data has a missing value")
            rows[column] = np.resize(values, size)
        return rows


def read_effects(effects: Any, data: Any) -> list[str]:
    """The parameters that have formulas."""
    if effects is None:
        if data is not None:
            raise ValueError("data holds the columns that effects names, but that is not given")
        return []
    texts = isinstance(effects, Mapping) and all(isinstance(v, str) for v in effects.values())
    if not (texts and effects):
        raise TypeError(
            "effects must be a dict of formulas by parameter, such as "
            f"{{'top': 'dose + (1 | subject)'}}, got {effects!r:.80}"
        )
    if data is None:
        raise ValueError("effects needs data, a table with a row for each observation")
    return list(effects)


def _columns(data: Any) -> list[str]:
    names = column_names(data)
    if names is None and not hasattr(data, "keys"):
        raise TypeError(f"data must be a DataFrame, a table or a dict of columns, got {data!r:.80}")
    return [str(name) for name in names or data.keys()]


def _missing(column: str, known: list[str]) -> str:
    near = difflib.get_close_matches(column, known, 1)
    hint = f"did you mean {near[0]!r}?" if near else f"it has {listing(map(repr, known), 20)}"
    return f"which is not a column of data: {hint}"


def _covariate(pandas: Any, name: str, column: Any, rows: Array) -> Any:
    """Numbers, or else categories. Those of pandas keep their order."""
    categories = getattr(getattr(column, "dtype", None), "categories", None)
    if categories is None and (numbers := as_numbers(column)) is not None:
        numbers = numbers[rows]  # whole ones stay so, for the library's spelling of C(year)
        return (
            numbers.astype(int)
            if (np.abs(numbers) < 2**15).all() and not (numbers % 1).any()
            else numbers
        )
    labels = read_labels(column)[rows]
    spelt = np.mean([number_in(label) is not None for label in labels])
    if categories is None and 0.5 < spelt < 1 and (error := text_error(f"data[{name!r}]", column)):
        raise error  # one stray cell would turn a covariate into a factor
    used = set(labels.tolist())
    order = sorted(used) if categories is None else dict.fromkeys(map(label_text, categories))
    return pandas.Categorical(labels, [label for label in order if label in used], ordered=True)

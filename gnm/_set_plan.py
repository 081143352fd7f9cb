"""`by`, `local` and `pooled`, and the entries of the other options that address one set."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from . import _checks
from ._data.sets import Sets, read_names
from ._data.signature import Parameters, by_name, one_number
from ._density.column_prior import ColumnPrior, for_sd
from ._density.priors import Prior, build_prior
from ._density.set_target import Population
from ._messages import listing
from ._types import Array

# Under a flat prior the sd of S sets has a tail of sd^(1 - S). With fewer, it has no variance.
FEWEST_POOLED = 5
_OPTIONS = ("p0", "bounds", "prior", "periodic", "fixed")


class Expanded(NamedTuple):
    """The parameters of the whole fit: those of the model, and then those of the populations."""

    about: Sets
    prior: ColumnPrior
    x0: Array
    guessed: Array
    fixed: dict[str, float]
    of_model: int  # how many the model gets
    table: Array  # as for `SetCurve`
    constants: Array
    owners: Array  # the set of each; -1 for a shared one
    pooled: Array  # (S, P) columns
    population: Population


class SetPlan:
    def __init__(self, by: Any, local: Any, pooled: Any, arguments: Collection[str]) -> None:
        self.local, self.pooled = (
            read_names("local", local, arguments),
            read_names("pooled", pooled, arguments),
        )
        self.own = [*self.local, *self.pooled]
        if by is None and self.own:
            raise ValueError("local and pooled need by, the label of each observation's data set")
        if both := set(self.local) & set(self.pooled):
            raise ValueError(f"{listing(sorted(both))} cannot be both local and pooled")
        self.given: dict[str, dict[str, Any]] = {option: {} for option in _OPTIONS}

    def take(self, option: str, value: Any) -> Any:
        """The value of an option, without the entries for one set or for a population."""
        entries = by_name(value) if option in ("p0", "fixed") else value
        if not isinstance(entries, Mapping):
            return value
        prefixes = tuple(name + sign for name in self.own for sign in "[.")
        own = {k: v for k, v in entries.items() if isinstance(k, str) and k.startswith(prefixes)}
        self.given[option] = own
        return {k: v for k, v in entries.items() if k not in own} if own else value

    def expand(
        self, labels: list[str], own: Parameters, prior: Prior, laws: Any, x0: Array, guessed: Array
    ) -> Expanded:
        """From the prior and the start of one set. `laws` is the option `prior`."""
        about = Sets(
            labels,
            *([n for n in names if n not in own.fixed] for names in (self.local, self.pooled)),
        )
        self._check(about, own, prior, laws)
        one, laws = ColumnPrior.split(prior), laws if isinstance(laws, Mapping) else {}
        columns: dict[str, tuple[Prior, float, bool, int]] = {}  # prior, start, guessed and set
        fixed = {name: one_number("fixed", name, v) for name, v in self.given["fixed"].items()}
        addressed = {name for entries in self.given.values() for name in entries}
        for j, base in enumerate(own.free):
            part = one.parts[one.which[j]]
            if base not in self.own:
                columns[base] = part, x0[j], guessed[j], -1
                continue
            for i, name in enumerate(about.members(base)):
                if name not in addressed:
                    columns[name] = part, x0[j], guessed[j], i
                elif name not in fixed:
                    mine = self._prior(name, part, laws.get(base))
                    columns[name] = mine, *self._start(name, mine, x0[j], guessed[j]), i
        of_model = len(columns)
        for base in about.pooled:
            j, mean, sd = own.free.index(base), f"{base}.mean", f"{base}.sd"
            part, low, high = one.parts[one.which[j]], prior.low[j], prior.high[j]
            if mean not in fixed:
                mine = self._prior(mean, part if mean not in self.given["prior"] else None, None)
                columns[mean] = mine, *self._start(mean, mine, x0[j], guessed[j]), -1
            if (
                not guessed[j]
                and (start := fixed.get(mean, self.given["p0"].get(mean))) is not None
            ):
                for name in set(about.members(base)) - self.given["p0"].keys():
                    columns[name] = (
                        columns[name][0],
                        *self._start(name, columns[name][0], start, True),
                        columns[name][3],
                    )
            if sd in fixed:
                _checks.positive(f"fixed[{sd!r}]", fixed[sd])
            else:
                mine = self._sd_prior(sd, high - low, len(labels))
                columns[sd] = mine, *self._start(sd, mine, 1.0, False), -1

        names, (parts, starts, guesses, owners) = list(columns), zip(*columns.values(), strict=True)
        held = [name for name in fixed if "[" in name]
        place = {name: j for j, name in enumerate(names)}
        place |= {name: of_model + j for j, name in enumerate(held)}

        def places(base: str) -> list[int]:
            return [
                place[name]
                for name in (about.members(base) if base in self.own else [base] * len(labels))
            ]

        population = [[f"{base}.{what}" for base in about.pooled] for what in ("mean", "sd")]
        return Expanded(
            about,
            ColumnPrior.of(names, list(parts)),
            np.array(starts, float),
            np.array(guesses),
            fixed,
            of_model,
            np.array([places(base) for base in own.free]).T,
            np.array([fixed[name] for name in held]),
            np.array(owners),
            np.array([places(base) for base in about.pooled], int).reshape(-1, len(labels)).T,
            Population(
                np.array([[place.get(name, -1) for name in row] for row in population], int),
                np.array([[fixed.get(name, 1.0) for name in row] for row in population]),
            ),
        )

    def _check(self, about: Sets, own: Parameters, prior: Prior, laws: Any) -> None:
        read_names("local", self.local, own.names)
        read_names("pooled", self.pooled, own.names)
        known = {name for base in [*about.local, *about.pooled] for name in about.members(base)}
        known |= {f"{base}.{what}" for base in about.pooled for what in ("mean", "sd")}
        for option, entries in self.given.items():
            for name in sorted(entries.keys() - known):
                raise ValueError(
                    f"{option} names {name!r}, which is not a parameter. The labels are "
                    f"{listing(map(repr, about.labels))}, and only a pooled parameter has a .mean "
                    "and a .sd"
                )
        if not prior.gaussian.diagonal:
            raise ValueError(
                "with by, give the priors by name: (mean, precision) would not say how the sets "
                "are related"
            )
        for base in about.pooled:
            j, members = own.free.index(base), set(about.members(base))
            addressed = any(
                members & self.given[option].keys() for option in ("prior", "fixed", "periodic")
            )
            if addressed or prior.gaussian.root[:, j].any() or j in prior.transform.periods:
                raise ValueError(
                    f"{base} is pooled, so its prior is its normal population: it cannot have "
                    f"another, be periodic or be fixed in one set. Give a prior on '{base}.mean' "
                    f"or '{base}.sd', or make it local"
                )

    def _prior(self, name: str, inherited: Prior | None, law: Any) -> Prior:
        """What an option does not say of this name comes from the bare name."""
        pair = None if inherited is None else (inherited.low[0], inherited.high[0])
        period = None if inherited is None else inherited.transform.periods.get(0)
        if inherited is not None and law is not None and name in self.given["prior"]:
            cut = [
                a != b for a, b in zip(pair or (), law.support(), strict=True)
            ]  # by bounds, not by the law
            pair = (pair[0] if cut[0] else -np.inf, pair[1] if cut[1] else np.inf) if pair else None
        values = [
            self.given[o].get(name, v)
            for o, v in (("bounds", pair), ("prior", law), ("periodic", period))
        ]
        own = [None if value is None else {name: value} for value in values]
        return build_prior([name], own[0], own[1], own[2])

    def _sd_prior(self, name: str, width: float, sets: int) -> Prior:
        """Flat by default, up to the width of the members' bounds."""
        law, pair = self.given["prior"].get(name), self.given["bounds"].get(name)
        box = build_prior([name], None if pair is None else {name: pair}, None)
        high = box.high[0] if law is not None or box.high[0] < np.inf else width
        if sets < 2 or (law is None and high == np.inf and sets < FEWEST_POOLED):
            remedy = (
                f"give '{name}' a prior or an upper bound, fix it" if sets > 1 else f"fix '{name}'"
            )
            raise ValueError(
                f"{sets} data set{'s are' if sets > 1 else ' is'} too few to infer {name}, which "
                f"takes {FEWEST_POOLED} under a flat prior: {remedy}, or make the parameter local"
            )
        bounds = {name: (max(box.low[0], 0), high)}
        return for_sd(
            build_prior([name], bounds, None if law is None else {name: law}, mapped=True)
        )

    def _start(
        self, name: str, prior: Prior, inherited: float, guessed: bool
    ) -> tuple[float, bool]:
        if name in self.given["p0"]:
            return one_number("p0", name, self.given["p0"][name]), True
        if prior.low[0] < inherited < prior.high[0]:
            return inherited, guessed
        return float(prior.default_start()[0]), False

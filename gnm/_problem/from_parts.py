"""From the arguments of a joint fit to a `Problem`. Each part is read as a fit of its own."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from .. import _checks
from .._data.signature import argument_names, by_name, required_names, takes_any_name
from .._data.units import quantities
from .._messages import add_note, listing, unused
from .._model.model import Model
from .._noise.joint import JointLikelihood, numbered_on
from .._noise.kinds import read_noise
from .._noise.likelihood import IntegratedScales, Likelihood
from .from_curve import curve_problem
from .joint import Joint, Part
from .noise import NoiseTerm
from .parameters import Parameter, Parameters, bounds_by_name
from .problem import Problem, first_output

_BY_PART = ("xdata", "ydata", "groups", "censored")  # one value would not suit all parts


def joint_problem(
    f: Mapping[Any, Any], given: Mapping[str, Any], options: Mapping[str, Any], default_prior: bool
) -> Problem:
    """`given` holds what may differ between the parts, and `options` what names parameters."""
    each = _by_part(f, given)
    arguments = {key: argument_names(function) for key, function in f.items()}
    named = _by_names(f, options)
    every = {name for own in arguments.values() for name in own}
    required = {name for function in f.values() for name in required_names(function)}
    kinds = {key: read_noise(own["noise"], own["sigma"] is not None) for key, own in each.items()}
    unread = {(option, name) for option, own in named.items() for name in own or ()}
    used = {name for _, name in unread}
    # Least squares keeps its speed only if every part is of that kind.
    carried = len({type(kind) for kind in kinds.values()}) > 1 or len(f) == 1
    carried |= not used <= every
    carried |= any(own[k] is not None for own in each.values() for k in ("censored", "sigma_x"))
    problems = {}
    for key, own in each.items():
        spelling = _spelling(str(key), arguments[key], kinds[key].parameters, every, used)
        local = {o: v and {spelling[k]: v[k] for k in spelling if k in v} for o, v in named.items()}
        # An argument with a default is shared all the same, if another part fits it.
        local["bounds"] = dict.fromkeys(required & {*arguments[key]}) | (local["bounds"] or {})
        unread -= {(option, name) for option in named for name in spelling}
        try:
            data = own.pop("xdata"), own.pop("ydata"), own.pop("sigma")
            problems[str(key)] = curve_problem(
                f[key], *data, local, default_prior=default_prior, carried=carried, **own
            )
        except Exception as error:
            add_note(error, f"This is in the part {key!r}.")
            raise
    for option, name in sorted(unread):
        known = [
            row.name
            for key, own in problems.items()
            for row in [*own.own.rows, *_noise_rows(key, own)]
        ]
        raise ValueError(
            f"{option} names {name!r}, but the parameters are {listing(dict.fromkeys(known), 20)}"
        )
    return _joined(problems, default_prior)


def _by_part(f: Mapping[Any, Any], given: Mapping[str, Any]) -> dict[Any, dict[str, Any]]:
    keys = listing(map(repr, f))
    if not f or len(set(map(str, f))) < len(f):
        raise ValueError("a joint fit needs parts with different names as the keys of f")
    for key, function in f.items():
        library = type(function).__module__.partition(".")[0] in ("lmfit", "astropy")
        if library or not callable(function) or takes_any_name(function):
            raise TypeError(
                f"f[{key!r}] must be a function that names its parameters, since the parts share "
                "them by name: wrap it as lambda x, a, b: ..."
            )
    each: dict[Any, dict[str, Any]] = {key: {} for key in f}
    for option, value in given.items():
        if not isinstance(value, Mapping):
            if option in _BY_PART and (value is not None or option.endswith("data")):
                raise TypeError(f"in a joint fit {option} must be a dict by part: {keys}")
            value = dict.fromkeys(f, value)
        whole = option in ("xdata", "ydata", "jac")
        if value.keys() - f.keys() or (whole and f.keys() - value.keys()):
            raise ValueError(
                f"the keys of {option} must be {'' if whole else 'among '}the parts {keys}, got "
                f"{listing(map(repr, value))}"
            )
        for key, own in each.items():
            own[option] = value.get(key)
    for own in each.values():
        if own["noise"] is None:
            own["noise"] = "infer" if own["sigma"] is None else "known"
        own["x_errors"], own["vectorized"] = own["x_errors"] or "measured", bool(own["vectorized"])
    return each


def _by_names(f: Mapping[Any, Any], options: Mapping[str, Any]) -> dict[str, Any]:
    """Sequences follow the order in which the parts first name their parameters."""
    named = {
        **options,
        "p0": by_name(options["p0"]),
        "fixed": by_name(options["fixed"]) or options["fixed"],
    }
    for option in ("fixed", "prior", "periodic"):
        if not isinstance(named[option], Mapping | None):
            raise TypeError(f"in a joint fit {option} must be a dict by parameter name")
    every = list(
        dict.fromkeys(name for function in f.values() for name in argument_names(function))
    )
    required = [name for name in every if any(name in required_names(own) for own in f.values())]
    fixed, names = named["fixed"] or {}, every
    if named["p0"] is None and options["p0"] is not None:
        values = quantities(options["p0"]) or _checks.vector("p0", options["p0"]).tolist()
        choices = [
            own
            for whole in (every, required)
            for own in (whole, [k for k in whole if k not in fixed])
        ]
        if (names := next((own for own in choices if len(own) == len(values)), [])) == []:
            raise ValueError(
                f"p0 has length {len(values)}, but the parts have the parameters "
                f"{listing(every, 20)}"
            )
        named["p0"] = dict(zip(names, values, strict=True))
    named["bounds"] = bounds_by_name(options["bounds"], names, [k for k in names if k not in fixed])
    return named


def _spelling(
    key: str, arguments: list[str], noise: tuple[str, ...], every: set[str], used: set[str]
) -> dict[str, str]:
    """The part's own name for each that an option may use. A later one overrides an earlier."""
    names = {name: name for name in arguments}
    for base in noise:
        names |= dict.fromkeys(
            [base] * (base not in every) + [f"{base}[{key}]"], unused(base, arguments)
        )
        prefix = f"{base}[{key}:"
        names |= {
            name: f"{base}[{name.removeprefix(prefix)}" for name in used if name.startswith(prefix)
        }
    return names


def _noise_rows(key: str, problem: Problem) -> list[Parameter]:
    """With the names of the whole fit: jitter[speed], or with groups jitter[speed:north]."""
    rows = []
    for row in problem.noise.parameters.rows:
        base, _, group = row.name.rstrip("_").partition("[")
        rows.append(row._replace(name=f"{base}[{key}:{group}" if group else f"{base}[{key}]"))
    return rows


def _joined(problems: dict[str, Problem], default_prior: bool) -> Problem:
    rows: dict[str, Parameter] = {}
    for problem in problems.values():
        starts = dict(zip(problem.own.names, problem.x0.tolist(), strict=True))
        for row in problem.own.rows:
            if (
                row.name not in rows
                or starts.get(row.name, row.start) != row.start
                or (row.guessed > rows[row.name].guessed)
            ):
                rows[row.name] = row._replace(start=starts.get(row.name, row.start))
    own, parts, noise, labels = Parameters(list(rows.values())), {}, list[Parameter](), list[str]()
    for key, problem in problems.items():
        first = len(own.names) + len(Parameters(noise).names)
        noise += _noise_rows(key, problem)
        columns = np.array([own.names.index(name) for name in problem.own.names])
        parts[key] = Part(problem, columns, first + np.arange(len(problem.noise.parameters.names)))
        groups = problem.noise.labels or []
        labels += [key] if len(groups) == 1 else [f"{key}:{group}" for group in groups]
    each, sizes = (
        [own.noise.likelihood for own in problems.values()],
        [own.residuals for own in problems.values()],
    )
    _checks.problem_size(len(own.names) + len(noise), sum(sizes))
    likelihood: Likelihood
    if not each[0].least_squares:
        likelihood = JointLikelihood(each, [len(own.output) for own in problems.values()])
    else:
        likelihood = IntegratedScales(numbered_on(each, sizes)) if labels else Likelihood()
    model, x0 = Model(Joint(parts, own.names), len(own.names)), own.column("start")
    model.calls = max(problem.model.calls for problem in problems.values())
    term = NoiseTerm(Parameters(noise), likelihood, labels or None, 0.0)
    return Problem(model, own, term, x0, first_output(model, x0), default_prior=default_prior)

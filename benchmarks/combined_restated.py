"""The combined problems, posed through effects, a joint fit or a Gaussian process.

Each keeps its posterior, so its reference holds. The one exception is a population that meets its
bounds, which `effects` does not normalise again: the case then says so to the reference.
"""

from __future__ import annotations

from typing import Any

import numpy as np

import gnm
from benchmarks.combined_cases import Case

_BY_PART = ("xdata", "ydata", "sigma", "sigma_x", "censored")


def form_of(case: Case) -> str:
    """Empty for a case that has no other form."""
    if case.sharing == "pooled":
        return "mixed"
    if case.noise == "correlated" and case.sigma is None and "noise" in case.prior:
        return "process"
    several = case.groups.any() and not (case.sharing or case.emulate)
    return "joint" if several and case.x_errors != "measured" else ""


def name_in(case: Case, name: str) -> str:
    """Of a parameter of the reference."""
    form = form_of(case)
    if form == "process" and name.startswith(("noise", "timescale")):
        return "gp_" + name.replace("noise", "sd")
    return f"{name}[set]" if form == "mixed" and name == f"{case.names[0]}.sd" else name


def arguments(case: Case) -> dict[str, Any]:
    given, form = case.arguments(), form_of(case)
    for option in {"bounds", "prior", "fixed"} & given.keys():
        given[option] = {name_in(case, name): value for name, value in given[option].items()}
    if form == "mixed":
        del given["pooled"]
        return given | {"effects": {case.names[0]: "(1 | set)"}, "data": {"set": given["by"]}}
    if form == "process":  # with white noise too small to matter
        noise = gnm.noise.GaussianProcess(given["noise"].times, "exponential")
        return given | {"noise": noise, "sigma": 1e-7 * np.abs(given["ydata"]).max()}
    groups, noise = given.pop("groups"), given["noise"]
    parts = {int(k): groups == k for k in np.unique(groups)}
    for option in set(_BY_PART) & given.keys():
        given[option] = {k: given[option][rows] for k, rows in parts.items()}
    if case.noise == "correlated":
        given["noise"] = {k: gnm.noise.Correlated(noise.times[rows]) for k, rows in parts.items()}
    return given | {"f": dict.fromkeys(parts, case.f)}


def draws(case: Case, post: gnm.Posterior, name: str) -> tuple[Any, str]:
    """Those of a parameter of the reference, and the row of the summary that has their ESS."""
    first = case.names[0]
    if form_of(case) == "mixed" and name.startswith(f"{first}["):
        own = name.replace("[", "[set=")
        return post[f"{first}.mean"] + post[own], own
    return post[name_in(case, name)], name_in(case, name)

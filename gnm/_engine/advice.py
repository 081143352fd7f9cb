"""What to tell the user beside the verdict: warnings, notes, and what to try next."""

from __future__ import annotations

import numpy as np

from .._messages import listing, point_text
from .._search.findings import Findings
from .._search.set_search import SetFindings
from .._types import Array
from .job import Job


def poor_start(job: Job, found: Findings | SetFindings) -> bool:
    """Whether a fit is so poor that the search has probably missed a better one."""
    searched_all = job.starts is None and not job.prior.improper().any()
    return job.is_fit and found.goodness.poor and not searched_all


def hopeless(job: Job, found: Findings) -> bool:
    """Whether, besides, there is nothing there to sample."""
    return poor_start(job, found) and bool(found.goodness.constant or _loose(job, found, 1).any())


def _loose(job: Job, found: Findings, share: float) -> Array:
    """The parameters with no prior whose sd is more than this share of their value."""
    optima = found.modes.optima
    return job.prior.improper() & (optima.curvature.sd[0] > share * np.abs(optima.u[0]))


def better_start(job: Job) -> str:
    if job.starts is not None:
        return "Give a start nearer the answer, or leave out starts, so that gnm searches widely."
    free = listing(np.array(job.prior.names)[job.prior.improper()])
    return f"Give a start nearer the answer, or bounds on {free}, so that gnm can search them."


def stopped(job: Job, found: Findings | SetFindings) -> str:
    """Why a run has ended early, of its own accord."""
    if poor_start(job, found):
        where = point_text(job.prior.names, found.best)
        return (
            f"No good fit was found, and the start is the likely cause. At the best point, "
            f"{where}, the model does not follow the data. {better_start(job)}"
        )
    return (
        "The posterior is improper: the data do not rule out arbitrarily large values of "
        f"{listing(np.array(job.prior.names)[found.improper])}, and no prior does. Give "
        "bounds or a prior for them, or fix them."
    )


def out_of_calls(job: Job, found: Findings | None) -> str:
    reached = f"The run reached max_calls = {job.max_calls:,}"
    if found is None:
        return f"{reached} while it searched for the fit. Raise max_calls."
    if poor_start(job, found):
        return f"{reached}. {stopped(job, found)}"
    advice = "Raise max_calls or lower ess"
    if (loose := _loose(job, found, 0.1)).any():
        names = listing(np.array(job.prior.names)[loose])
        advice += f"; the data hardly constrain {names}, so bounds or a prior would help"
    return f"{reached}. {advice}."


def warnings_of(job: Job, found: Findings) -> list[str]:
    """What the user should hear of even when the run has converged."""
    messages, wrong = [], found.geometry.wrong
    if wrong.any():
        messages.append(
            "The Jacobian is wrong in the derivatives with respect to "
            f"{listing(np.array(job.prior.names)[wrong])}: differences of the model "
            "disagree. Differences were used instead, so the result is right, but slower."
        )
    if found.rounding > 1e-3:
        messages.append(
            f"The fit is at the limit of double precision: rounding errors are about "
            f"{found.rounding:.1g} of the noise, so the last digits of the result are in doubt."
        )
    return messages


def notes_of(job: Job, found: Findings) -> list[str]:
    """What the summary says of copies and periods."""
    names, notes = job.description.names, []
    if len(copies := found.modes.copies.u):
        other = found.geometry.shape(job.target).to_x(copies[:1])[0, : len(names)]
        notes.append(
            f"The fit has copies that make the same predictions, such as "
            f"{point_text(names, other)}. Of the copies found, only the one nearest the start is "
            "sampled. To exclude the others, give bounds; to include them, give them as starts."
        )
    for j in np.flatnonzero(found.periods):
        notes.append(
            f"{names[j]} looks periodic. To sample it on a circle, pass "
            f"periodic={{{names[j]!r}: {found.periods[j]:.15g}}}."
        )
    return notes


def failed_calls(job: Job) -> list[str]:
    model, notes = job.target.model, []
    outside = f"of {model.calls:,} points, which count as outside its domain"
    if model.not_finite:
        fault = "NaN or overflow"
        if not job.target.likelihood.least_squares:
            fault = "NaN, or a prediction under which the data are impossible,"
        notes.append(f"The model gave {fault} at {model.not_finite:,} {outside}.")
    if model.raised:
        notes.append(
            f"The model raised at {model.raised:,} {outside}. The first: {model.first_error}."
        )
    return notes


def cut_off(share: float) -> list[str]:
    """A warning, where the model raises at this share of the points that border the posterior."""
    warning = (
        f"The model's exceptions cut off about {share:.0%} of the posterior. If they mark where "
        "the parameters cannot be, give that as bounds. If a solver gave up there, the result is "
        "biased."
    )
    return [warning] if share >= 0.01 else []


def heavy_tails(names: list[str], draws: Array, ess: Array) -> list[str]:
    """A note on the parameters whose sd has a standard error of more than a twentieth of it."""
    heavy = []
    for j, name in enumerate(names):
        squares = draws[:, :, j].ravel() - draws[:, :, j].mean()
        squares = np.square(squares / np.abs(squares).max(initial=0))
        kurtosis = squares.size * (squares @ squares) / squares.sum() ** 2
        if kurtosis > 10 and (kurtosis - 1) / (4 * ess[j]) > 0.05**2:
            heavy.append(name)
    note = (
        f"The posterior of {listing(heavy)} has heavy tails: a few far draws set the sd, and "
        "may move the mean. Quote the median and an interval."
    )
    return [note] if heavy else []

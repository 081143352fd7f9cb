"""Whether a run has converged, how far it is from that, and what to tell the user."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._arrays import diagnostics
from .._messages import listing
from .._moves.proposal import Proposal
from .._types import Array
from .._warmup.survey import Survey
from .job import Job
from .record import Mode, Verdict

RHAT = 1.01
_MATTERS = 0.01  # the weight from which chains must cross to a mode
_CROSSINGS = 20


class Judgement(NamedTuple):
    verdict: Verdict
    modes: list[Mode]
    shortfall: float  # the factor by which the run must grow; at most 1 once converged


def judge(job: Job, survey: Survey, proposal: Proposal, rows: Array) -> Judgement:
    """Judge the stored rows (chains, length, columns)."""
    names, n = np.array(job.description.names), job.target.n
    ess, tail, rhat = diagnostics.diagnose(rows[:, :, :n])
    needs = np.array([job.ess / ess, job.ess / 2 / tail, (rhat - 1) / (RHAT - 1)])
    needs = np.nan_to_num(needs, nan=np.inf, posinf=np.inf)
    reasons = []
    if survey.flat.any():  # the run stopped early on that account, so the rest says nothing
        reasons.append(improper(names[survey.flat]))
    elif rows.shape[1] < diagnostics.FEWEST_DRAWS:
        reasons.append(f"There are too few draws to judge {listing(names)}.")
    else:
        if (few := needs[:2].max(axis=0) > 1).any():
            reasons.append(
                f"{listing(names[few])}: too few effective draws (bulk {ess.min():,.0f} of "
                f"{job.ess:,} wanted, tail {tail.min():,.0f} of {job.ess / 2:,.0f})."
            )
        if (apart := needs[2] > 1).any():
            reasons.append(
                f"{listing(names[apart])}: the chains disagree (R-hat up to {rhat.max():.3f}, "
                f"above {RHAT})."
            )
    modes, crossing = [Mode(survey.locations[0], 1.0, 0.0)], 0.0
    if len(survey.peaks) > 1:
        modes, crossing, stuck = _weigh_modes(job, survey, proposal, rows[:, :, -1])
        if crossing > 1:
            reasons.append(
                f"The chains seldom cross to the mode at {_point(names, stuck)}, so the weights "
                "of the modes are not known: bound the parameters to one mode at a time, and "
                "compare log_evidence()."
            )
    shortfall = max(float(needs.max()), crossing)
    return Judgement(Verdict(ess, tail, rhat, reasons), modes, shortfall)


def _weigh_modes(
    job: Job, survey: Survey, proposal: Proposal, labels: Array
) -> tuple[list[Mode], float, Array]:
    """The modes, the shortfall of crossings, and the location of the mode that lacks most."""
    masses = np.array([peak.log_mass for peak in survey.peaks])
    masses = np.exp(masses - masses.max())
    owners = proposal.mode_of(np.array([peak.u for peak in survey.peaks]))
    modes, needs = [], []
    for i, location in enumerate(survey.locations):
        inside = labels == i
        weight, error, need = float(inside.sum() / max(inside.size, 1)), np.nan, 0.0
        if owners[i] != i and weight < _MATTERS:  # a bump on another mode, whose patch covers it
            continue
        expected = masses[i] / masses.sum()
        if labels.shape[1] >= diagnostics.FEWEST_DRAWS and 0 < weight < 1:
            size = diagnostics.ess(diagnostics.split(inside))
            error = float(np.sqrt(weight * (1 - weight) / size))
            need = job.ess / 2 / size if _MATTERS <= weight <= 1 - _MATTERS else 0.0
        # The Laplace mass is rough, but a mode that it finds heavy must at least be reached.
        if 3 * _MATTERS <= expected <= 1 - 3 * _MATTERS:
            need = max(need, _CROSSINGS / max((inside[:, 1:] & ~inside[:, :-1]).sum(), 1))
        modes.append(Mode(location, weight, error if 0 < weight < 1 else 1 / job.ess))
        needs.append(need)
    stuck = modes[int(np.argmax(needs))].location
    return sorted(modes, key=lambda mode: -mode.weight), max(needs), stuck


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


def _point(names: Array, x: Array) -> str:
    return listing((f"{name} = {value:.6g}" for name, value in zip(names, x, strict=True)), 5)


def improper(names: Array) -> str:
    return (
        f"The posterior is improper: the data do not rule out arbitrarily large values of "
        f"{listing(names)}, and no prior does. Give bounds or a prior for them, or fix them."
    )


def out_of_calls(job: Job) -> str:
    advice = "Raise max_calls or lower ess"
    free = np.array(job.description.names)[np.isinf(job.prior.widths())]
    if len(free):
        advice += f"; if the data hardly constrain {listing(free)}, give bounds or a prior"
    return f"The run reached max_calls = {job.max_calls:,}. {advice}."


def warnings_of(job: Job, survey: Survey) -> list[str]:
    """What the user should hear of even when the run has converged."""
    found = []
    if survey.wrong.any():
        names = listing(np.array(job.description.names)[survey.wrong])
        found.append(
            f"The Jacobian is wrong in the derivatives with respect to {names}: differences of "
            "the model disagree. Differences were used instead, so the result is right, but slower."
        )
    if survey.rounding > 1e-3:
        found.append(
            f"The fit is at the limit of double precision: rounding errors are about "
            f"{survey.rounding:.1g} of the noise, so the last digits of the result are in doubt."
        )
    dof = job.target.m - job.target.n
    if job.judge_noise and not job.target.noise.inferred and dof >= 3:
        from scipy.special import chdtr

        ratio, below = survey.chi_square / dof, chdtr(dof, survey.chi_square)
        if not 1 / 4 < ratio < 2.5 and not 0.002 < below < 0.999:
            size = "small, or the model does not fit" if ratio > 1 else "large"
            found.append(
                f"Chi-square per degree of freedom is {ratio:.3g}, with {dof:,} degrees of "
                f"freedom: the given noise (sigma) is probably too {size}. The error bars take it "
                'at its word; noise="infer" estimates its scale from the residuals.'
            )
    return found

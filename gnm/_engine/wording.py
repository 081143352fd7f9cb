"""The sentences for a run's outcomes, and what to try next."""

from __future__ import annotations

import numpy as np

from .._messages import listing, point_text
from .engine import BestFit, Engine, Job
from .outcomes import Code, Remark, Status

_OUTSIDE = "at {count:,} of {calls:,} points, which count as outside its domain."
_ONE_AT_A_TIME = "the parameters to one mode at a time, and compare log_evidence()."
_SENTENCES = {
    Code.NO_DRAWS: "There are no draws of {names} yet.",
    Code.FEW_DRAWS: "There are too few draws to judge {names}.",
    Code.NOT_JUDGED: "The draws have not been judged.",
    Code.BULK_ESS: "{names}: too few effective draws (bulk ESS {found:,.0f} of {wanted:,} wanted).",
    Code.TAIL_ESS: (
        "{names}: too few effective draws in the tails (tail ESS {found:,.0f} of {wanted:,.0f} "
        "wanted)."
    ),
    Code.RHAT: "{names}: the chains disagree (R-hat up to {found:.3f}, above {wanted}).",
    Code.LONG_STAY: (
        "A chain stayed for {count:,} draws at {point}, so the posterior around that point is "
        "poorly explored."
    ),
    Code.LONG_STAY_OF_SET: (
        "A chain rejected {count:,.0f} trials of {names} in a row, so part of their posterior is "
        "poorly explored."
    ),
    Code.HEAVY_TRIAL: (
        "The trials seldom reach the region around {point}, so its share of the posterior is not "
        "known."
    ),
    Code.FEW_CROSSINGS: (
        "The chains seldom cross to the mode at {point}, so the weights of the modes are not "
        f"known: bound {_ONE_AT_A_TIME}"
    ),
    Code.UNSAMPLED_MODE: (
        "There is another mode of about as much mass, at {point}, which is not sampled. "
        f"Bound {_ONE_AT_A_TIME}"
    ),
    Code.EMULATOR_FAILED: "The emulator had not passed its check. An exact run needs none.",
    Code.EMULATOR_SPREADS: (
        "The posterior of {names} reaches past all the calls of the model, and may be improper. "
        "Give bounds or a prior, or raise max_calls."
    ),
    Code.OPEN_ENDS: (
        "The data do not determine {names}: the default prior sets {ends}. Quote no mean or sd, "
        "only a limit where the table has one. To settle it, give bounds or a prior, fix a "
        "parameter, or add data."
    ),
    Code.COMBINATION: "Of {names}, only a combination is determined: derive() gives its draws.",
    Code.MIXED_MODES: (
        "The table mixes {count} modes or copies of the fit, and its means may lie in none of "
        "them. Look at each with select_mode(), or give bounds that keep one."
    ),
    Code.MIXED_SETS: (
        "The draws of {names} mix several modes, and their means may lie in none of them. Look at "
        "the draws, or give bounds that keep one mode."
    ),
    Code.POOR_MEAN: (
        "The means, taken together, fit the data poorly, since the posterior is bent or mixes "
        "copies of the fit. Each interval holds. For a curve use predict(), and for one set of "
        "values post.mode."
    ),
    Code.WRONG_JACOBIAN: (
        "The Jacobian is wrong in the derivatives with respect to {names}: differences of the "
        "model disagree. Differences were used instead, so the result is right, but slower."
    ),
    Code.UNUSED_JACOBIAN: (
        "The Jacobian was not used: random effects, an emulator and very many data sets need only "
        "the model's values."
    ),
    Code.ROUNDING: (
        "The fit is at the limit of double precision: rounding errors are about {share:.1g} of "
        "the noise, so the last digits of the result are in doubt."
    ),
    Code.CUT_OFF: (
        "The model's exceptions cut off about {share:.0%} of the posterior. If they mark where "
        "the parameters cannot be, give that as bounds. If a solver gave up there, the result is "
        "biased."
    ),
    Code.BENDS: (
        "The curve bends too much over sigma_x, most at {worst}, where that shifts it by "
        "{bias:.2g} of the noise. gnm follows it only so far, so the result may be "
        "biased. To avoid that, make each true x a parameter in fit_residuals."
    ),
    Code.COPIES: (
        "The fit has copies that make the same predictions, such as {point}. Of the copies found, "
        "only one is sampled: that which the prior favours, or else the nearest to the start. To "
        "exclude the others, give bounds; to include them, give them as starts."
    ),
    Code.ORDERED: (
        "The model's terms can swap places, which makes copies of the fit. They are sampled in the "
        "order {order}. To sample every order, pass starts=20."
    ),
    Code.LOOKS_PERIODIC: (
        "{name} looks periodic. To sample it on a circle, pass "
        "periodic={{{name!r}: {period:.15g}}}."
    ),
    Code.NOT_FINITE: f"The model gave NaN or overflow {_OUTSIDE}",
    Code.IMPOSSIBLE: (
        f"The model gave NaN, or a prediction under which the data are impossible, {_OUTSIDE}"
    ),
    Code.RAISED: f"The model raised {_OUTSIDE} The first: {{first}}.",
    Code.AT_EDGE: (
        "The draws of {name} pile up at an end of its default prior, {prior}, so the answer may "
        "lie beyond. Give it bounds, which replace that range."
    ),
    Code.HEAVY_TAILS: (
        "The posterior of {names} has heavy tails: a few far draws set the sd, and may move the "
        "mean. Quote the median and an interval."
    ),
    Code.EMULATED: (
        "The result is approximate: the draws and bands come from an emulator. At {count} fresh "
        "calls of the model, its log density was off by {typical:.1g} in the bulk, and by "
        "{worst:.1g} at worst, with less weight on the tails. An error of 0.1 can move a mean by "
        "0.1 sd."
    ),
}


# For the first line of the summary.
CAVEATS = {
    Code.OPEN_ENDS: "the data do not determine {names}",
    Code.MIXED_MODES: "the table mixes {count} modes",
    Code.MIXED_SETS: "the table mixes several modes of {names}",
    Code.POOR_MEAN: "the means together are a poor fit",
}
POOR_FIT = "the model fits the data poorly"


def say(remark: Remark, sentences: dict[Code, str] = _SENTENCES) -> str:
    facts = dict(remark.facts)
    if "names" in facts:
        facts["names"] = listing(facts["names"])
    if "point" in facts:
        facts["point"] = point_text(facts["point"], facts["point"].values())
    return sentences[remark.code].format(**facts)


def reasons(engine: Engine, failures: list[Remark]) -> list[str]:
    """Why a run has not converged; nothing if it has."""
    job, fit, status = engine.job, engine.best_fit(), engine.status
    failing = bool(failures) or (status is not Status.FINISHED and engine.unchecked)
    if fit is not None and (fit.improper.any() or (status is Status.HOPELESS and failing)):
        return [_stopped(job, fit)]  # the failures say nothing more
    sentences = list(map(say, failures))
    if status is Status.RUNNING:
        return [*sentences, unfinished(engine)]
    # The default prior lets chains agree on a model that has missed a plain signal.
    if fit is not None and fit.top is not None and fit.goodness.correlation:
        loose = fit.goodness.constant or fit.top.open.any()
        if loose and poor_start(job, fit):
            return [_stopped(job, fit)]
    if status is Status.OUT_OF_CALLS and failing:
        return [*sentences, _out_of_calls(engine, fit)]
    return sentences


def unfinished(engine: Engine) -> str:
    return f"The run had not finished: it was {engine.phase}."


def poor_start(job: Job, fit: BestFit) -> bool:
    """Whether a fit is so poor that the search has probably missed a better one."""
    searched_all = job.starts is None and not job.improper.any()
    return job.problem.is_fit and fit.goodness.poor and not searched_all


def better_start(job: Job) -> str:
    if job.starts is not None:
        return "Give a start nearer the answer, or leave out starts, so that gnm searches widely."
    free = listing(np.array(job.prior.names)[job.improper])
    return f"Give a start nearer the answer, or bounds on {free}, so that gnm can search them."


def _stopped(job: Job, fit: BestFit) -> str:
    """Why a run has ended early, of its own accord."""
    if poor_start(job, fit):
        return (
            f"No good fit was found, and the start is the likely cause. At the best point, "
            f"{point_text(job.prior.names, fit.x)}, the model does not follow the data. "
            f"{better_start(job)}"
        )
    if not fit.improper.any():
        loose = listing(np.array(job.prior.names)[job.defaulted & (fit.relative_sd > 0.1)])
        return (
            f"The data hardly constrain {loose or 'the parameters'}, and the run gave up. Give "
            "bounds or a prior, or fix a parameter. To go on as it is, set max_calls."
        )
    return (
        "The posterior is improper: the data do not rule out arbitrarily large values of "
        f"{listing(np.array(job.prior.names)[fit.improper])}, and no prior does. Give "
        "bounds or a prior for them, or fix them."
    )


def _out_of_calls(engine: Engine, fit: BestFit | None) -> str:
    job = engine.job
    reached = f"The run reached max_calls = {job.max_calls:,}"
    if fit is None:
        rough = " The draws only surround the best point so far." * bool(engine.trace.length)
        return f"{reached} while it searched for the fit.{rough} Raise max_calls."
    if poor_start(job, fit):
        return f"{reached}. {_stopped(job, fit)}"
    advice = "Raise max_calls or lower ess"
    if (loose := job.improper & (fit.relative_sd > 0.1)).any():
        names = listing(np.array(job.prior.names)[loose])
        advice += f"; the data hardly constrain {names}, so bounds or a prior would help"
    return f"{reached}. {advice}."

"""The tables of the calibration benchmark, from the records of its runs."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import stats

from benchmarks.calibration_cases import BOUNDED, SETTINGS
from benchmarks.calibration_runs import CHI_SQUARE_SLACK, SMALL, Record
from benchmarks.calibration_verdict import FALSE_ALARMS, z_limit
from benchmarks.common import MISSING, number, print_table

Group = tuple[str, list[Record]]


def print_report(records: Sequence[Record], by_model: bool = False) -> None:
    """Print the table of each setting that has records."""
    for setting in (*SETTINGS, "emcee"):
        groups = list(_groups([r for r in records if r["setting"] == setting], by_model))
        if not groups:
            continue
        if setting == "emcee":
            _print_races(groups)
        elif setting in BOUNDED:
            _print_accuracy(setting, groups)
        else:
            _print_searches(setting, groups)


def print_failures(records: Sequence[Record]) -> None:
    """Print a line for each run that was wrong, unconverged or crashed, or found a poor fit."""
    for r in sorted(records, key=lambda r: (r["model"], r["dataset"], r["setting"])):
        if failure := _failure(r):
            calls = f"{r['calls']:,} calls" if "calls" in r else MISSING
            print(f"{r['model']} {r['dataset']} {r['setting']}, {calls}: {failure}")


def _failure(r: Record) -> str | None:
    if "error" in r or r["setting"] == "emcee":
        return r.get("error")
    if r["setting"] not in BOUNDED:
        if r["converged"] and _best_fit(r) and np.mean(r["covered"]) > 0.5:
            return "a poor mean in silence" if r["silent_mean"] else None
        state = "silent" if _silently_poor(r) else "warned" if r["converged"] else "unconverged"
        covered = f", {np.mean(r['covered']):.0%} covered" if r["converged"] else ""
        return f"{state}, chi-square {r['chi_square_excess']:+.4g} beside the best fit{covered}"
    if "truth_excess" not in r:
        return "unconverged, no draws"
    if r["converged"] and not r["wrong"]:
        return None
    size = "no reference"
    if "z" in r:
        size = f"z {r['z']:.1f} in {r['worst']} (limit {z_limit(r['parameters']):.1f})"
    state = "WRONG" if r["converged"] else "unconverged"
    return f"{state}, {size}, ESS {r['ess']:.0f}, truth's log p {r['truth_excess']:+.1f}"


def _groups(records: list[Record], by_model: bool) -> Iterator[Group]:
    for part, label in (("tuning", "Tuning"), ("aside", "Set aside")):
        members = [r for r in records if r["part"] == part]
        if by_model:
            for name in sorted({r["model"] for r in members}):
                yield name, [r for r in members if r["model"] == name]
        if members:
            yield label, members
        if small := [r for r in members if r.get("parameters", np.inf) <= SMALL]:
            yield f"{label}, at most {SMALL} parameters", small


def _percentile(records: list[Record], field: str, percent: float) -> str:
    values = [r[field] for r in records if field in r]
    return number(np.percentile(values, percent)) if values else MISSING


def _rank_test(records: list[Record]) -> str:
    """Kolmogorov-Smirnov on one rank from each converged run, so that they are independent."""
    ranks = [r["ranks"][r["dataset"] % r["parameters"]] for r in records if r.get("converged")]
    return number(stats.kstest(ranks, "uniform").pvalue, 2) if ranks else MISSING


def _print_accuracy(setting: str, groups: list[Group]) -> None:
    header = ["Models", "Runs", "No reference", "Converged but wrong", "By chance", "Unconverged"]
    header += ["Exceptions", "Median calls", "95th percentile", "Median seconds", "Ranks' p"]
    rows = [
        [
            label,
            len(records),
            sum(not r["has_reference"] for r in records),
            sum(r.get("wrong", False) for r in records),
            number(FALSE_ALARMS * sum("z" in r and r["converged"] for r in records), 2),
            sum(not r.get("converged", True) for r in records),
            sum("error" in r for r in records),
            _percentile(records, "calls", 50),
            _percentile(records, "calls", 95),
            _percentile(records, "seconds", 50),
            _rank_test(records),
        ]
        for label, records in groups
    ]
    print_table(setting, header, rows)


def _best_fit(r: Record) -> bool:
    return r.get("chi_square_excess", np.inf) <= CHI_SQUARE_SLACK


def _silently_poor(r: Record) -> bool:
    return r.get("converged", False) and not r["warnings"] and not _best_fit(r)


def _print_searches(setting: str, groups: list[Group]) -> None:
    header = ["Models", "Fitter", "Runs", "Converged", "95% covers", "With open ends", "Best fit"]
    header += ["Poor in silence", "Exceptions", "Median calls", "95th percentile"]
    rows = [
        [
            label,
            fitter,
            len(records),
            f"{np.mean([r.get('converged', False) for r in records]):.1%}",
            f"{coverage(records):.1%}",
            sum(bool(r.get("open_ends")) for r in records),
            f"{np.mean([_best_fit(r) for r in records]):.0%}",
            sum(map(_silently_poor, records)),
            sum("error" in r for r in records),
            _percentile(records, "calls", 50),
            _percentile(records, "calls", 95),
        ]
        for label, ours in groups
        for fitter, records in (("gnm", ours), ("curve_fit", [r["curve_fit"] for r in ours]))
    ]
    print_table(setting, header, rows)
    every = [r for label, records in groups if label in ("Tuning", "Set aside") for r in records]
    correct = [r for r in every if r.get("converged") and _best_fit(r)]
    notes = Counter(kind for r in correct for kind in r["notes"])
    print(f"False notes in {len(correct)} correct fits: {dict(notes) or 'none'}.")
    print(f"Poor means in silence: {sum(r.get('silent_mean', 0) for r in every)}.")


def coverage(records: Sequence[Record]) -> float:
    """The share of the truths in the intervals of the runs that converged."""
    return float(np.mean([flag for r in records if r.get("converged") for flag in r["covered"]]))


def _print_races(groups: list[Group]) -> None:
    rows = []
    for label, records in groups:
        for converged, note in ((True, ""), (False, ", emcee unconverged")):
            if races := [r for r in records if r.get("emcee_converged") is converged]:
                cells = [*_ratios(races, "per_second"), *_ratios(races, "per_call")]
                rows.append([label + note, len(races), *cells])
        if failed := sum("error" in r for r in records):
            rows.append([f"{label}, gnm failed", failed, *[MISSING] * 4])
    header = ["Models", "Runs", "Per second", "Lowest model", "Per call", "Lowest model"]
    print_table("gnm's ESS over emcee's, in geometric mean", header, rows)


def _ratios(races: list[Record], field: str) -> tuple[str, str]:
    """The geometric mean over models, and the lowest model, which is named unless set aside."""
    means = {
        name: stats.gmean([r[field] for r in races if r["model"] == name])
        for name in {r["model"] for r in races}
    }
    lowest = min(means, key=means.__getitem__)
    name = f" ({lowest})" if races[0]["part"] == "tuning" else ""
    return number(stats.gmean(list(means.values()))), number(means[lowest]) + name

"""Is `fit_each` calibrated, and how fast is it beside loops of `curve_fit` and of `gnm.fit`?

    python -m benchmarks.each --part aside
    python -m benchmarks.each --scaling 1000000

It takes the real-valued calibration models with up to seven parameters, and draws each truth from
the prior. gnm gets the bounds and no guess. `curve_fit` starts in the middle of the bounds.
"""

from __future__ import annotations

import argparse
import contextlib
import resource
import warnings
from typing import Any

import numpy as np
from scipy.optimize import curve_fit

import gnm
from benchmarks import common
from benchmarks.calibration_cases import generator
from benchmarks.models import MODELS, SET_ASIDE, TUNING
from benchmarks.models.model import Array, Model, unchanged


def simulate(model: Model, count: int) -> tuple[Array, Array]:
    rng = generator(model.name, 0, "each")
    truths = rng.uniform(model.low, model.high, (count, model.size))
    return truths, rng.normal(model.f(model.x, *truths.T[..., None]), model.noise)


def suits(model: Model) -> bool:
    """A model with copies has no single truth to cover."""
    real = not np.iscomplexobj(model.f(model.x, *model.high))
    return real and model.size <= 7 and model.canonical is unchanged


def arguments(model: Model) -> dict[str, Any]:
    return {"sigma": None if model.infer_noise else model.noise, "bounds": (model.low, model.high)}


def loop(model: Model, data: Array, **options: Any) -> None:
    for y in data:
        with contextlib.suppress(RuntimeError):
            curve_fit(model.f, model.x, y, (model.low + model.high) / 2, **options)


def with_xarray(model: Model, data: Array) -> None:
    import xarray

    names = model.f.__code__.co_varnames[1 : model.size + 1]
    bounds = dict(zip(names, zip(model.low, model.high, strict=True), strict=True))
    cube = xarray.DataArray(data, {"x": model.x}, ("fit", "x"))
    p0 = {name: sum(pair) / 2 for name, pair in bounds.items()}
    cube.curvefit("x", model.f, p0=p0, bounds=bounds, errors="ignore")


def measure(model: Model, count: int, peers: int) -> dict[str, float]:
    (truths, data), options = simulate(model, count), arguments(model)
    fits, seconds = common.timed(gnm.fit_each, model.f, model.x, data, seed=1, **options)
    each, good = seconds / count, fits.converged
    found = {"ms": 1e3 * each, "converged": good.mean()}
    for level in (0.95, 0.68):
        low, high = fits.interval(level)
        found[f"covers {level:.0%}"] = ((low < truths) & (truths < high))[good].mean()
    if not peers:
        return found
    some = data[: 10 * peers]
    found["curve_fit"] = common.timed(loop, model, some, bounds=options["bounds"])[1]
    found["unbounded"] = common.timed(loop, model, some)[1]
    found["xarray"] = common.timed(with_xarray, model, some)[1] if model.x.ndim == 1 else np.nan
    for peer in ("curve_fit", "unbounded", "xarray"):
        found[peer] /= len(some) * each
    posts, seconds = common.timed(
        lambda: [gnm.fit(model.f, model.x, y, ess=400, seed=1, **options) for y in data[:peers]]
    )
    found["gnm.fit"] = seconds / peers / each
    means, sds = np.array([[post.mean, post.std] for post in posts]).transpose(1, 0, 2)
    found["mean off"] = np.nanmedian(np.abs(fits.mean[:peers] - means) / sds)
    found["sd off"] = np.nanmedian(np.abs(fits.std[:peers] / sds - 1))
    return found


def scaling(count: int) -> None:
    model, rows = MODELS["cooling"], []
    data = np.concatenate([simulate(model, 10_000)[1]] * -(-count // 10_000))[:count]
    for size, workers in [(count // 100, 1), (count // 10, 1), (count // 10, 2), (count, 2)]:
        options = arguments(model) | {"seed": 1, "workers": workers}
        seconds = common.timed(gnm.fit_each, model.f, model.x, data[:size], **options)[1]
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        rows.append([f"{size:,}", workers, common.number(size / seconds), f"{peak:.2f}"])
    common.print_table("Scaling", ["Fits", "Workers", "Fits a second", "Peak GB"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--part", choices=["tuning", "aside"], default="tuning")
    parser.add_argument("--models", nargs="+", choices=MODELS, metavar="NAME")
    parser.add_argument("--fits", type=common.count, default=2000, help="for each model")
    parser.add_argument("--peers", type=int, default=6, help="fits of gnm.fit; curve_fit has 10x")
    parser.add_argument("--scaling", type=common.count, help="time so many fits of one model")
    options = parser.parse_args()
    common.one_thread()
    warnings.simplefilter("ignore")
    if options.scaling:
        return scaling(options.scaling)
    part = TUNING if options.part == "tuning" else SET_ASIDE
    names = options.models or [name for name, model in part.items() if suits(model)]
    found = [measure(MODELS[name], options.fits, options.peers) for name in names]
    table = np.array([list(row.values()) for row in found])
    shares = [key.startswith("co") for key in found[0]]
    means = np.where(shares, table.mean(axis=0), np.exp(np.nanmean(np.log(table), axis=0)))
    rows = zip([*names, "mean"], [*table, means], strict=True)
    common.print_table(
        "fit_each. A peer's column is its time over ours. Means of ratios are geometric.",
        ["Model", *found[0]],
        [[name, *map(common.number, row)] for name, row in rows],
    )


if __name__ == "__main__":
    main()

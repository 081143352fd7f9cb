"""An assay: fit a four-parameter logistic curve to standards, and read three unknowns off it."""

from __future__ import annotations

import warnings

import _display
import numpy as np

import gnm

STANDARDS = np.repeat(np.geomspace(0.1, 300, 8), 2)  # ng/mL, in duplicate
UNKNOWNS = {"A": 1.5, "B": 25.0, "C": 2000.0}


def response(c: np.ndarray, low: float, high: float, half: float, slope: float) -> np.ndarray:
    return high + (low - high) / (1 + (c / half) ** slope)


def main() -> None:
    options = _display.parser(__doc__).parse_args()
    rng, truth = np.random.default_rng(0), (0.05, 2.4, 9.0, 1.2)
    absorbance = response(STANDARDS, *truth) * rng.lognormal(0, 0.04, len(STANDARDS))
    post = gnm.fit(
        response, STANDARDS, absorbance, [0.1, 2, 10, 1], noise="lognormal", seed=options.seed
    )
    print(post, end="\n\n")

    figure = post.plot_fit()
    for name, concentration in UNKNOWNS.items():
        readings = response(concentration, *truth) * rng.lognormal(0, 0.04, 2)
        with warnings.catch_warnings(record=True) as limits:
            warnings.simplefilter("always")
            low, middle, high = np.quantile(post.invert(readings), [0.025, 0.5, 0.975])
        print(name, f"> {low:.2g}" if limits else f"{middle:.3g}, from {low:.3g} to {high:.3g}")
        figure.axes[0].plot([low, high], [readings.mean()] * 2, color="#c8501e", lw=2.5)
        figure.axes[0].annotate(name, (low, readings.mean()), (-12, 0), textcoords="offset points")
    figure.axes[0].set_ylabel("absorbance")
    figure.axes[1].set_xlabel("concentration (ng/mL)")
    _display.show_or_save(figure, options.output)


if __name__ == "__main__":
    main()

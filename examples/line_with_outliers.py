"""A line with three outliers: the note that a Gaussian fit gives, and the fit that it advises."""

from __future__ import annotations

import _display
import numpy as np

import gnm


def line(x: np.ndarray, intercept: float, slope: float) -> np.ndarray:
    return intercept + slope * x


def main() -> None:
    options = _display.parser(__doc__).parse_args()
    x = np.linspace(0, 10, 40)
    y = line(x, 1, 2) + np.random.default_rng(0).normal(0, 0.2, x.size)
    y[[25, 31, 37]] -= 8

    robust = gnm.fit(line, x, y, noise="student", seed=options.seed)
    gaussian = gnm.fit(line, x, y, seed=options.seed)
    print(f"{robust}\n\nWith Gaussian noise:\n\n{gaussian}")

    figure = robust.plot_fit()
    figure.axes[0].plot(x, line(x, *gaussian.mean), "--", color="C1", label="Gaussian fit")
    figure.axes[0].legend(frameon=False, fontsize="small")
    _display.show_or_save(figure, options.output)


if __name__ == "__main__":
    main()

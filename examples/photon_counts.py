"""A fluorescence lifetime from photon counts, fitted as Poisson and, wrongly, as Gaussian."""

from __future__ import annotations

import warnings

import _display
import numpy as np

import gnm


def decay(t: np.ndarray, peak: float, lifetime: float, dark: float) -> np.ndarray:
    return peak * np.exp(-t / lifetime) + dark


def main() -> None:
    options = _display.parser(__doc__).parse_args()
    t = np.linspace(0, 12, 120)
    counts = np.random.default_rng(0).poisson(decay(t, 60, 1.5, 0.8))

    post = gnm.fit(decay, t, counts, [50, 1, 1], noise="poisson", seed=options.seed)
    print(post)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        sigma = np.sqrt(np.maximum(counts, 1))
        habit = gnm.fit(decay, t, counts, [50, 1, 1], sigma, seed=options.seed)
    print(f"\nWith sigma = sqrt(counts), dark = {habit.mean[2]:.2f} +- {habit.std[2]:.2f}, not 0.8")

    figure = post.plot_fit()
    figure.axes[0].set_ylabel("photons")
    figure.axes[1].set_xlabel("time (ns)")
    _display.show_or_save(figure, options.output)


if __name__ == "__main__":
    main()

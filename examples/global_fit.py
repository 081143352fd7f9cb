"""A global fit: one reaction, followed at six temperatures by instruments of unknown noise.

The data sets share a rate at 300 K and an activation energy. Each has its own initial amount.
"""

from __future__ import annotations

import _display
import numpy as np

import gnm

GAS_CONSTANT = 8.314e-3  # kJ / (mol K)
KELVIN = np.arange(280.0, 331.0, 10)
NOISE = np.array([0.02, 0.08, 0.04, 0.03, 0.05, 0.02])


def remaining(x: np.ndarray, rate: float, energy: float, amount: float) -> np.ndarray:
    """The model of one data set, with the rate by the law of Arrhenius."""
    time, kelvin = x
    return amount * np.exp(-rate * np.exp(-energy / GAS_CONSTANT * (1 / kelvin - 1 / 300)) * time)


def main() -> None:
    options = _display.parser(__doc__).parse_args()
    rng, run = np.random.default_rng(0), np.repeat(np.arange(6), 20)
    x = np.array([np.tile(np.linspace(0, 12, 20), 6), KELVIN[run]])
    y = rng.normal(remaining(x, 0.2, 50, rng.uniform(0.8, 1.2, 6)[run]), NOISE[run])
    labels = [f"{kelvin:.0f} K" for kelvin in x[1]]

    post = gnm.fit(
        remaining, x, y, [0.1, 30, 1], by=labels, local=["amount"], groups=labels, seed=options.seed
    )
    print(post)
    _display.show_or_save(post.plot_fit(), options.output)


if __name__ == "__main__":
    main()

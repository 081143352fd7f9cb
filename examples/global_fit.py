"""A global fit: one reaction, followed at three temperatures by instruments of unknown noise.

The data sets share a rate at 300 K and an activation energy. Each has its own initial amount.
"""

from __future__ import annotations

import _display
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

import gnm

GAS_CONSTANT = 8.314e-3  # kJ / (mol K)
KELVIN = np.array([285.0, 300.0, 315.0])
LABELS = [f"{kelvin:.0f} K" for kelvin in KELVIN]
TIMES = [np.linspace(0, 20, 25), np.linspace(0, 15, 40), np.linspace(0, 8, 20)]
NAMES = ["rate", "energy", "amount_285", "amount_300", "amount_315"]
TRUTH, NOISE = np.array([0.2, 50.0, 1.0, 0.9, 1.1]), [0.02, 0.08, 0.04]


def curves(x: np.ndarray) -> list[np.ndarray]:
    """The prediction for each data set, with rates by the law of Arrhenius."""
    rates = x[0] * np.exp(-x[1] / GAS_CONSTANT * (1 / KELVIN - 1 / 300))
    return [a * np.exp(-k * t) for a, k, t in zip(x[2:], rates, TIMES, strict=True)]


def residuals(x: np.ndarray, data: list[np.ndarray]) -> np.ndarray:
    return np.concatenate(curves(x)) - np.concatenate(data)


def draw(post: gnm.Posterior, data: list[np.ndarray]) -> Figure:
    figure, (left, right) = plt.subplots(
        1, 2, figsize=(10, 4), width_ratios=[3, 2], layout="constrained"
    )
    band = np.quantile(post.derive(lambda x: np.concatenate(curves(x))), [0.025, 0.975], axis=0)
    bands = np.split(band, np.cumsum([len(t) for t in TIMES])[:-1], axis=1)
    for i, label in enumerate(LABELS):
        left.fill_between(TIMES[i], *bands[i], color=f"C{i}", alpha=0.4, linewidth=0)
        left.plot(TIMES[i], data[i], "o", color=f"C{i}", markersize=3, label=label)
        right.hist(post.noise[:, :, i].ravel(), 30, density=True, color=f"C{i}", alpha=0.6)
        right.axvline(NOISE[i], color=f"C{i}")
    left.set(xlabel="time", ylabel="amount", title="Data, and 95% bands of the curves")
    left.legend(frameon=False)
    right.set(xlabel="noise", yticks=[], title="Inferred noise, and its true value")
    return figure


def main() -> None:
    options = _display.parser(__doc__).parse_args()
    rng = np.random.default_rng(0)
    data = [rng.normal(curve, noise) for curve, noise in zip(curves(TRUTH), NOISE, strict=True)]

    post = gnm.fit_residuals(
        residuals,
        [0.1, 30, 1, 1, 1],
        args=(data,),
        names=NAMES,
        noise="infer",
        groups=np.repeat(LABELS, [len(t) for t in TIMES]),
        seed=options.seed,
    )
    print(post)
    _display.show_or_save(draw(post, data), options.output)


if __name__ == "__main__":
    main()

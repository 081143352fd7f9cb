"""Sample the well, p(x) ~ exp(-x^2 / 2 - (x^2 - y)^2 / (2 sigma^2)), and plot it."""

from __future__ import annotations

import _display
import matplotlib.pyplot as plt
import numpy as np

import gnm


def well(x: np.ndarray, args: dict[str, float]) -> tuple[bool, np.ndarray, list[np.ndarray]]:
    """Whether x is in the domain, the residual, and its Jacobian."""
    return True, (x**2 - args["y"]) / args["sigma"], [2 * x / args["sigma"]]


def exact_curve(jagger: gnm.sampler, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
    """The posterior on a grid that holds all of its mass, normalised by quadrature."""
    grid, spacing = np.linspace(low, high, 2001, retstep=True)
    density = np.array([jagger.posterior(x) for x in grid])
    return grid, density / (density.sum() * spacing)


def main() -> None:
    options = _display.parser(__doc__).parse_args()

    jagger = gnm.sampler([0.5], well, {"y": 1.0, "sigma": 0.5}, seed=options.seed)
    jagger.prior([0], [[1]])
    jagger.sample(151_000)
    jagger.burn(1000)
    x, p_x, err = jagger.error_bars(50, [-2], [2])
    print(f"Accepted {jagger.accept_rate:.0%} of {jagger.n_samples:,} steps")

    figure, axes = plt.subplots(figsize=(7, 4), layout="constrained")
    _display.plot_marginal(axes, (x[0], p_x[0], err[0]), exact_curve(jagger, -2, 2), "x")
    _display.show_or_save(figure, options.output)


if __name__ == "__main__":
    main()

"""Test a wrong and a right Jacobian, sample in two dimensions, and compare the marginal and the
cut along any angle with quadrature. In a window, a slider turns the angle.
"""

from __future__ import annotations

import _display
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.widgets import Slider

import gnm

MEAN, PRECISION = np.array([0.3, 0.0]), np.eye(2)
NOISE = 0.5
CHAINS, BURN = 200, 200
REACH = 4.0  # the posterior has no mass to speak of further from the origin
STRIP = 0.1  # the width of the cut


def model(x: np.ndarray, args: None = None) -> tuple[bool, np.ndarray, np.ndarray]:
    """One residual, small along the parabola b = a^2 - 1, for a stack of points (k, 2)."""
    a, b = x.T
    f = (b - a**2 + 1) / NOISE
    J = np.stack([-2 * a, np.ones_like(b)], axis=1) / NOISE
    return True, f[:, None], J[:, None, :]


def wrong_model(x: np.ndarray, args: None = None) -> tuple[bool, np.ndarray, np.ndarray]:
    """The same, with the factor 2 of the first derivative forgotten."""
    chi, f, J = model(x)
    return chi, f, J * [0.5, 1]


def quadrature(direction: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Positions along the direction, their marginal density, and the density on that line."""
    grid, spacing = np.linspace(-REACH, REACH, 401, retstep=True)
    across = np.array([-direction[1], direction[0]])
    x = (grid[:, None, None] * direction + grid[:, None] * across).reshape(-1, 2)
    squares = model(x)[1][:, 0] ** 2 + ((x - MEAN) @ PRECISION * (x - MEAN)).sum(axis=1)
    density = np.exp(-0.5 * squares).reshape(len(grid), -1)
    density /= density.sum() * spacing**2
    return grid, density.sum(axis=1) * spacing, density[:, abs(grid) < STRIP / 2].mean(axis=1)


def rotate(degrees: float, draws: np.ndarray, plane: Axes, marginal: Axes, cut: Axes) -> None:
    """Draw a line in the plane, the marginal along it, and the cut of the density on it."""
    direction = np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))])
    plane.lines[0].set_data(*np.outer(direction, [-2 * REACH, 2 * REACH]))
    label = f"position along the line at {degrees:.0f}°"
    grid, projected, on_line = quadrature(direction)
    along, across = draws @ direction, draws @ [-direction[1], direction[0]]
    x, p_x, err = _display.histogram(
        np.where(abs(across) < STRIP / 2, along, 2 * REACH), 60, -REACH, REACH
    )
    for axes, title, histogram, curve in (
        (marginal, "Marginal", _display.histogram(along, 60, -REACH, REACH), projected),
        (cut, "Cut", (x, p_x / STRIP, err / STRIP), on_line),
    ):
        axes.clear()
        _display.plot_marginal(axes, histogram, (grid, curve), label)
        axes.set_title(title)


def main() -> None:
    parser = _display.parser(__doc__)
    parser.add_argument("--angle", type=float, default=30.0, help="of the marginal, in degrees")
    parser.add_argument(
        "--samples", type=_display.count, default=400_000, help=f"draws over {CHAINS} chains"
    )
    options = parser.parse_args()
    if options.samples < CHAINS:
        parser.error(f"--samples must be at least {CHAINS}")

    for name, candidate in (("wrong", wrong_model), ("right", model)):
        error = gnm.function(candidate, vectorized=True, seed=options.seed).Jtest([-2, -2], [2, 2])
        print(f"Jtest on the {name} Jacobian: {error:.3g}")

    jagger = gnm.sampler(MEAN, model, chains=CHAINS, vectorized=True, seed=options.seed)
    jagger.prior(MEAN, PRECISION)
    jagger.static(2, 0.3)
    jagger.sample(BURN + options.samples // CHAINS)
    jagger.burn(BURN)
    print(f"Accepted {jagger.accept_rate:.0%} of {jagger.n_samples:,} steps")

    figure, (plane, *panels) = plt.subplots(1, 3, figsize=(11.5, 3.8), layout="constrained")
    plane.plot([], [], color="C1")
    plane.hist2d(*jagger.chain.T, bins=70, range=[[-3, 3], [-3, 3]], cmap="Blues")
    plane.set(xlabel="a", ylabel="b", aspect="equal")
    rotate(options.angle, jagger.draws, plane, *panels)
    if _display.will_show(figure, options.output):
        figure.set_layout_engine("constrained", rect=(0, 0.08, 1, 0.92))
        track = figure.add_axes((0.15, 0.02, 0.7, 0.04))
        slider = Slider(track, "angle", 0, 360, valinit=options.angle % 360, valstep=1)
        slider.on_changed(lambda degrees: rotate(degrees, jagger.draws, plane, *panels))
    _display.show_or_save(figure, options.output)


if __name__ == "__main__":
    main()

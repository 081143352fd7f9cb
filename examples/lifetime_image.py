"""A fluorescence lifetime image from photon counts, with maps of its error and of the status.

A dim cell with a bright nucleus lies on a masked background. The laser's pulse has a known width.
"""

import _display
import numpy as np
from scipy.special import erfc

import gnm

PULSE = 0.15  # ns


def decay(t: np.ndarray, height: float, lifetime: float, background: float) -> np.ndarray:
    """An exponential, convolved with the pulse."""
    rise = erfc((PULSE / lifetime - t / PULSE) / np.sqrt(2)) / 2
    return background + height * np.exp(PULSE**2 / (2 * lifetime**2) - t / lifetime) * rise


def main() -> None:
    parser = _display.parser(__doc__)
    parser.add_argument("--side", type=int, default=40, help="pixels along each side")
    options = parser.parse_args()

    t = np.linspace(-1, 12, 48)
    y, x = np.mgrid[-1 : 1 : options.side * 1j, -1 : 1 : options.side * 1j]
    nucleus, outside = np.hypot(x - 0.2, y) < 0.35, np.hypot(x, 1.2 * y) > 0.95
    height, lifetime = np.where(nucleus, 120, 25), np.where(nucleus, 1.2, 2.5 + 0.6 * x)
    counts = np.random.default_rng(0).poisson(decay(t, height[..., None], lifetime[..., None], 0.5))
    counts = np.ma.array(counts, mask=np.broadcast_to(outside[..., None], counts.shape))

    bounds = {"height": (0, 500), "lifetime": (0.2, 8), "background": (0, 10)}
    fits = gnm.fit_each(decay, t, counts, noise="poisson", bounds=bounds, seed=options.seed)
    print(fits)
    low, high = fits.interval(0.95, "lifetime")
    covered = ((low < lifetime) & (lifetime < high))[fits.converged].mean()
    print(f"The 95% intervals cover {covered:.1%} of the true lifetimes.")
    _display.show_or_save(fits.plot_maps("lifetime"), options.output)


if __name__ == "__main__":
    main()

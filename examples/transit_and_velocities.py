"""A planet from its transits and its star's velocities together, under stellar noise."""

from __future__ import annotations

import _display
import numpy as np

import gnm

TRUTH = {"period": 3.1, "epoch": 1.2, "depth": 4.0, "width": 0.14, "swing": 12.0, "offset": 3.0}


def flux(t: np.ndarray, period: float, epoch: float, depth: float, width: float) -> np.ndarray:
    """In parts per thousand: a box with soft edges."""
    lag = (t - epoch + period / 2) % period - period / 2
    return -depth / 2 * (1 - np.tanh((np.abs(lag) - width / 2) / 0.01))


def speed(t: np.ndarray, period: float, epoch: float, swing: float, offset: float) -> np.ndarray:
    """In m/s, on a circular orbit."""
    return offset - swing * np.sin(2 * np.pi * (t - epoch) / period)


def main() -> None:
    options = _display.parser(__doc__).parse_args()
    rng, (period, epoch, depth, width, swing, offset) = np.random.default_rng(0), TRUTH.values()
    days = {"flux": np.arange(0, 9, 0.02), "speed": np.sort(rng.uniform(0, 9, 25))}
    lags = np.sqrt(3) * np.abs(days["flux"] - days["flux"][:, None]) / 0.8
    spots = np.linalg.cholesky(4 * (1 + lags) * np.exp(-lags)) @ rng.standard_normal(len(lags))
    data = {
        "flux": rng.normal(flux(days["flux"], period, epoch, depth, width) + spots, 0.5),
        "speed": rng.normal(speed(days["speed"], period, epoch, swing, offset), np.hypot(2, 2.5)),
    }

    post = gnm.fit(
        {"flux": flux, "speed": speed},
        days,
        data,
        p0={"period": 3.09, "epoch": 1.22, "depth": 3, "width": 0.1, "swing": 5, "offset": 0},
        sigma={"flux": 0.5, "speed": 2.0},
        noise={"flux": gnm.noise.GaussianProcess(days["flux"]), "speed": "jitter"},
        vectorized=True,
        seed=options.seed,
    )
    print(post)
    figure = post.plot_fit(process=True)
    figure.axes[0].set(xlabel="days", ylabel="flux (parts per thousand)", title="")
    figure.axes[1].set(xlabel="days", ylabel="velocity (m/s)", title="")
    _display.show_or_save(figure, options.output)


if __name__ == "__main__":
    main()

"""A costly model: the heat equation on a plate, fitted to three thermometers with an emulator."""

from __future__ import annotations

import _display
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

import gnm

CELLS, STEP = 40, 0.02
TIMES = np.arange(1, 21) * 0.1
THERMOMETERS = [(20, 20), (12, 26), (31, 9)]


def temperatures(times: np.ndarray, diffusivity: float, loss: float, power: float) -> np.ndarray:
    """Of a plate with cold edges, heated near its middle: a column for each thermometer."""
    line = sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (CELLS, CELLS)) * (CELLS + 1) ** 2
    change = diffusivity * sparse.kronsum(line, line) - loss * sparse.identity(CELLS**2)
    implicit_step = splu((sparse.identity(CELLS**2) - STEP * change).tocsc())
    x, y = np.mgrid[0 : 1 : CELLS * 1j, 0 : 1 : CELLS * 1j]
    source = power * np.exp(-((x - 0.45) ** 2 + (y - 0.55) ** 2) / 0.02).ravel()
    field, readings = np.zeros(CELLS**2), []
    for steps in np.diff(np.round(times / STEP), prepend=0).astype(int):
        for _ in range(steps):
            field = implicit_step.solve(field + STEP * source)
        readings.append([field.reshape(CELLS, CELLS)[place] for place in THERMOMETERS])
    return np.array(readings)


def main() -> None:
    options = _display.parser(__doc__).parse_args()
    readings = np.random.default_rng(1).normal(temperatures(TIMES, 0.05, 0.8, 60), 0.3)

    post = gnm.fit(
        temperatures,
        TIMES,
        readings,
        [0.03, 1, 40],
        bounds=(0, 200),
        emulate=True,
        seed=options.seed,
    )
    print(post)
    figure = post.plot_fit()
    figure.axes[0].set_ylabel("temperature above the edges (K)")
    figure.axes[1].set_xlabel("time (s)")
    _display.show_or_save(figure, options.output)


if __name__ == "__main__":
    main()

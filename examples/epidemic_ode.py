"""Fit an ODE, the SIR model of an epidemic, to the first two weeks of counts, and forecast."""

from __future__ import annotations

import _display
import numpy as np
from scipy import stats
from scipy.integrate import odeint

import gnm

POPULATION = 1000
PRIOR = {
    "contact": stats.lognorm(1, scale=0.5),
    "recovery": stats.lognorm(1, scale=0.2),
    "first": stats.loguniform(0.1, 100),
}


def infected(days: np.ndarray, contact: float, recovery: float, first: float) -> np.ndarray:
    """The number who are ill on each of the days, if `first` are on day 0."""

    def change(state: np.ndarray, day: float) -> tuple[float, float]:
        susceptible, ill = state
        new = contact * susceptible * ill / POPULATION
        return -new, new - recovery * ill

    return odeint(change, [POPULATION - first, first], np.append(0, days), rtol=1e-6)[1:, 1]


def main() -> None:
    parser = _display.parser(__doc__)
    parser.add_argument("--ess", type=_display.count, default=1000, help="effective draws wanted")
    options = parser.parse_args()

    days = np.arange(1.0, 15.0)
    counts = np.random.default_rng(0).poisson(infected(days, 0.7, 0.2, 5))

    post = gnm.fit(
        infected, days, counts, noise="poisson", prior=PRIOR, ess=options.ess, seed=options.seed
    )
    print(post)
    reproduction = post.derive(lambda contact, recovery: contact / recovery)
    print(f"\nReproduction number: {reproduction.mean():.2f} +- {reproduction.std():.2f}")

    figure = post.plot_fit(x=np.linspace(0, 30, 121))
    figure.axes[0].set_ylabel("people ill")
    figure.axes[1].set_xlabel("day")
    _display.show_or_save(figure, options.output)


if __name__ == "__main__":
    main()

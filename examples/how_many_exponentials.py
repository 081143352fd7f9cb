"""Choose between one, two and three exponentials by their evidence. The data hold two."""

from __future__ import annotations

import warnings

import _display
import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import gnm

TIMES = np.geomspace(0.01, 10, 60)
SLOWEST, FASTEST = 0.1, 100.0


def exponentials(t: np.ndarray, *p: float) -> np.ndarray:
    """p holds a height and a rate for each term."""
    return sum(height * np.exp(-rate * t) for height, rate in zip(p[::2], p[1::2], strict=True))


def prior(terms: int) -> dict[str, object]:
    """The terms share out the range of rates, so that no two can swap places."""
    edges, result = np.geomspace(SLOWEST, FASTEST, terms + 1), {}
    for i in range(terms):
        result[f"p[{2 * i}]"] = stats.uniform(0, 2)
        result[f"p[{2 * i + 1}]"] = stats.loguniform(edges[i], edges[i + 1])
    return result


def main() -> None:
    parser = _display.parser(__doc__)
    parser.add_argument("--ess", type=_display.count, default=1000, help="effective draws wanted")
    options = parser.parse_args()
    y = np.random.default_rng(0).normal(exponentials(TIMES, 0.6, 0.4, 1.0, 5.0), 0.03)

    # One term does not fit these data, and gnm would say so.
    warnings.filterwarnings("ignore", "The residuals have structure")
    figure, axes = plt.subplots(1, 3, figsize=(10, 3.4), sharey=True, layout="constrained")
    print("terms  log evidence      model calls")
    for terms, panel in enumerate(axes, 1):
        priors = prior(terms)
        post = gnm.fit(
            exponentials,
            TIMES,
            y,
            p0=[distribution.median() for distribution in priors.values()],
            prior=priors,
            vectorized=True,
            ess=options.ess,
            seed=options.seed,
        )
        value, error = post.log_evidence()
        print(f"{terms:5}  {value:7.3f} +- {error:.3f}  {post.call_count:11,}")

        curve = post.predict()
        panel.fill_between(TIMES, *curve.curve_band, alpha=0.5, linewidth=0)
        panel.plot(TIMES, y, "o", color="0.15", markersize=2.5)
        title = f"{terms} term{'s' * (terms > 1)}: log evidence {value:.1f}"
        panel.set(xscale="log", xlabel="time", title=title)
    axes[0].set_ylabel("signal")
    _display.show_or_save(figure, options.output)


if __name__ == "__main__":
    main()

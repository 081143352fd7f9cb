"""A population fit: a drug's concentration in twelve subjects, whose clearance follows weight."""

from __future__ import annotations

import _display
import numpy as np

import gnm

DOSE = 4.5
HOURS = np.array([0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 18, 24])


def concentration(t: np.ndarray, log_ka: float, log_ke: float, log_v: float) -> np.ndarray:
    """After an oral dose. In logarithms, a normal population keeps each quantity positive."""
    ka, ke = np.exp(log_ka), np.exp(log_ke)
    return DOSE * ka / np.exp(log_v) / (ka - ke) * (np.exp(-ke * t) - np.exp(-ka * t))


def main() -> None:
    options = _display.parser(__doc__).parse_args()
    rng, subject, t = np.random.default_rng(0), np.repeat(np.arange(12), 11), np.tile(HOURS, 12)
    weight = rng.uniform(50, 95, 12)
    own = rng.normal([0.45, -2.45, -0.75], [0.6, 0, 0.15], (12, 3))
    own[:, 1] -= 0.75 * np.log(weight / 70)
    y = rng.normal(concentration(t, *own[subject].T), 0.7)

    table = {"subject": subject, "size": np.log(weight / 70)[subject]}
    effects = {"log_ka": "(1 | subject)", "log_ke": "size", "log_v": "(1 | subject)"}
    post = gnm.fit(
        concentration,
        t,
        y,
        [0, -2, -1],
        effects=effects,
        data=table,
        vectorized=True,
        seed=options.seed,
    )
    print(post)
    low, high = post.predict([2.0], data={"size": 0}).curve_band[:, 0]
    print(f"\nAfter two hours, 95% of new subjects of 70 kg have between {low:.1f} and {high:.1f}")
    figure = post.plot_fit()
    figure.supxlabel("hours after the dose", size="medium")
    figure.supylabel("concentration (mg/L)", size="medium")
    _display.show_or_save(figure, options.output)


if __name__ == "__main__":
    main()

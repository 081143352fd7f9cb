"""Fit g(t) = w1 exp(-lambda1 t) + w2 exp(-lambda2 t) to ten noisy values, and draw Figures 2 to 5
of the thesis. --table adds its Table 4, for which the thesis took --samples 1e7.
"""

from __future__ import annotations

import argparse

import _display
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

import gnm

TRUTH = np.array([1.0, 2.5, 0.5, 3.1])  # w1, w2, lambda1, lambda2
MEAN, PRECISION, NOISE = np.array([4.0, 2.0, 0.5, 1.0]), 0.5, 0.1
TIMES = np.arange(10.0)  # the thesis gives neither its times nor its draw of the noise

# The most back-offs, and the dilation factor or None for the dynamic one.
BackOff = tuple[int, float | None]
TABLE: list[BackOff] = [(0, 1.0), (1, None), (1, 0.1), (1, 0.5), (2, 0.1)]
FIGURES: BackOff = (4, 0.2)


def simulate(seed: int) -> np.ndarray:
    curve = TRUTH[:2] @ np.exp(-np.outer(TRUTH[2:], TIMES))
    return curve + NOISE * np.random.RandomState(seed).randn(len(TIMES))


def model(x: np.ndarray, data: np.ndarray) -> tuple[bool, np.ndarray, np.ndarray]:
    """Residuals (k, 10) and Jacobians (k, 10, 4) for a stack of points (k, 4)."""
    decays = np.exp(-x[:, 2:, None] * TIMES) / NOISE
    terms = x[:, :2, None] * decays
    J = np.concatenate([decays, -TIMES * terms], axis=1).transpose(0, 2, 1)
    return True, terms[:, 0] + terms[:, 1] - data / NOISE, J


def quadrature(data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The marginal density of lambda1.

    Given the rates, the model is linear in the weights, which integrate out in closed form: with
    R from the QR factorisation of [A b], exp(-|A w - b|^2 / 2) has an integral proportional to
    exp(-R_33^2 / 2) / |R_11 R_22|. A grid takes care of the two rates.
    """
    grid, spacing = np.linspace(-2, 8, 401, retstep=True)
    decays = np.exp(-np.outer(grid, TIMES)) / NOISE
    system = np.empty((len(grid), 12, 3))
    system[:, :10, 1], system[:, :10, 2] = decays, data / NOISE
    system[:, 10:] = np.sqrt(PRECISION) * np.column_stack([np.eye(2), MEAN[:2]])
    first_prior, second_prior = np.exp(-0.5 * PRECISION * (grid - MEAN[2:, None]) ** 2)
    density = np.empty(len(grid))
    for i, decay in enumerate(decays):
        system[:, :10, 0] = decay
        r1, r2, r3 = np.linalg.qr(system, mode="r").diagonal(axis1=1, axis2=2).T
        density[i] = first_prior[i] * second_prior @ (np.exp(-0.5 * r3**2) / np.abs(r1 * r2))
    return grid, density / (density.sum() * spacing)


def sample(rule: BackOff, options: argparse.Namespace) -> tuple[gnm.sampler, np.ndarray, int]:
    """The sampler, with its `step_count` and its calls after the burn-in."""
    data = simulate(options.data_seed)
    jagger = gnm.sampler(
        MEAN, model, data, chains=options.chains, vectorized=True, seed=options.seed
    )
    jagger.prior(MEAN, PRECISION * np.eye(4))
    if rule[1] is None:
        jagger.dynamic(rule[0])
    else:
        jagger.static(*rule)
    jagger.sample(options.burn)
    jagger.burn(options.burn)
    counts, calls = jagger.step_count, jagger.call_count
    jagger.sample(options.samples // options.chains)
    return jagger, jagger.step_count - counts, jagger.call_count - calls


def table_row(rule: BackOff, options: argparse.Namespace) -> str:
    """The autocorrelation time is the longest of the four parameters'."""
    jagger, counts, calls = sample(rule, options)
    time, samples = jagger.acor().max(), counts.sum()
    factor = "-" if not rule[0] else rule[1] or "dynamic"
    return (
        f"| {rule[0]} | {factor} | {1 - counts[0] / samples:.3f} | {time:,.0f} "
        f"| {samples / time:,.0f} | {calls:,} |"
    )


def autocovariance(x: np.ndarray, lags: np.ndarray) -> list[float]:
    """Of chains (chains, draws), at some lags."""
    x = x - x.mean()
    return [(x[:, lag:] * x[:, : x.shape[1] - lag]).mean() for lag in lags]


def draw_figures(options: argparse.Namespace) -> Figure:
    jagger, counts, _ = sample(FIGURES, options)
    w1, lambda1 = jagger.draws[:, :, 0], jagger.draws[:, :, 2]
    grid, density = quadrature(simulate(options.data_seed))
    error = lambda1.mean(axis=1).std(ddof=1) / np.sqrt(len(lambda1))
    exact = np.average(grid, weights=density)
    print(f"Mean of lambda1: {lambda1.mean():.4f} +- {error:.4f}; by quadrature {exact:.4f}")

    figure, axes = plt.subplots(2, 2, figsize=(10, 7), layout="constrained")
    joint, marginal, covariance, stages = axes.flat
    joint.hist2d(w1.ravel(), lambda1.ravel(), bins=80, range=[[-1, 5], [0, 5]], cmap="Blues")
    joint.set(title="Figure 2: 2D marginal", xlabel="$w_1$", ylabel=r"$\lambda_1$")

    x, p_x, err = jagger.error_bars(60, np.full(4, -0.5), np.full(4, 5.5))
    _display.plot_marginal(marginal, (x[2], p_x[2], err[2]), (grid, density), r"$\lambda_1$")
    marginal.set(title="Figure 3: 1D marginal", xlim=(-0.5, 5.5))

    lags = np.linspace(0, min(200, w1.shape[1] // 2), 101).astype(int)
    covariance.axhline(0, color="0.7", linewidth=1)
    covariance.plot(lags, autocovariance(w1, lags))
    covariance.set(title="Figure 4: autocovariance of $w_1$", xlabel="lag", ylabel="covariance")

    bars = stages.bar(np.arange(-1, len(counts) - 1), 100 * counts / counts.sum())
    stages.bar_label(bars, fmt="%.1f")
    stages.margins(y=0.1)
    stages.set(
        title=f"Figure 5: outcomes with static{FIGURES}",
        xlabel="back-off that was accepted (-1: rejected)",
        ylabel="% of steps",
    )
    return figure


def main() -> None:
    parser = _display.parser(__doc__)
    add, count = parser.add_argument, _display.count
    add("--samples", type=count, default=10**6, help="draws to keep, over all chains")
    add("--chains", type=count, default=400, help="independent chains, advanced together")
    add("--burn", type=count, default=500, help="draws to drop from each chain before those")
    add("--data-seed", type=count, default=3, help="seed of the noise in the data")
    add("--table", action="store_true", help="also compare five back-offs, as Table 4 does")
    options = parser.parse_args()
    if not 2 <= options.chains <= options.samples:
        parser.error("--chains must be at least 2, and at most --samples")

    if options.table:
        print("| Max steps | Dilation | Acceptance | Acor time | Effective size | Calls |")
        print("|--:|--:|--:|--:|--:|--:|")
        for rule in TABLE:
            print(table_row(rule, options), flush=True)
    _display.show_or_save(draw_figures(options), options.output)


if __name__ == "__main__":
    main()

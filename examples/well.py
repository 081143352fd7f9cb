"""The well, f(x) = (x^2 - depth) / noise, with every setting open. The deeper it is, the more
seldom a chain crosses between its two modes: try --depth 4 --prior-mean 0.3 --compare.
"""

from __future__ import annotations

import argparse
import math

import _display
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from quickstart import exact_curve, well

import gnm


def make_parser() -> argparse.ArgumentParser:
    parser = _display.parser(__doc__)
    add, count = parser.add_argument, _display.count
    add("--depth", type=float, default=1.2, help="the modes are near its two square roots")
    add("--noise", type=float, default=0.5, help="standard deviation of the observation")
    add("--prior-mean", type=float, default=0.0, help="mean of the Gaussian prior")
    add("--prior-precision", type=float, default=1.0, help="its inverse variance; 0 is flat")
    add("--start", type=float, default=0.5, help="where the chain starts")
    add("--max-steps", type=count, default=1, help="most back-offs in one step")
    rule = parser.add_mutually_exclusive_group()
    rule.add_argument("--step-size", type=float, default=0.1, help="static dilation factor")
    rule.add_argument("--dynamic", action="store_true", help="choose the factor at each back-off")
    add("--samples", type=count, default=100_000, help="draws to keep")
    add("--burn", type=count, default=1000, help="draws to drop before those")
    add("--bins", type=count, default=50, help="bins of the histogram")
    add("--compare", action="store_true", help="show run(starts=...) beside the thesis move")
    return parser


def make_sampler(options: argparse.Namespace) -> gnm.sampler:
    args = {"y": options.depth, "sigma": options.noise}
    jagger = gnm.sampler([options.start], well, args, seed=options.seed)
    jagger.prior([options.prior_mean], [[options.prior_precision]])
    if options.dynamic:
        jagger.dynamic(options.max_steps)
    else:
        jagger.static(options.max_steps, options.step_size)
    return jagger


def reach(options: argparse.Namespace) -> float:
    """How far from 0 the posterior has mass: past the roots, or as far as the prior pulls it."""
    pull = options.prior_precision * options.prior_mean**2
    return math.sqrt(max(options.depth, 0) + options.noise * math.sqrt(36 + pull))


def thesis_move(jagger: gnm.sampler, options: argparse.Namespace, axes: Axes) -> None:
    """Sample, print the chain's figures, and draw its histogram."""
    jagger.sample(options.burn + options.samples)
    jagger.burn(options.burn)
    time = jagger.acor()[0]
    print(f"acceptance rate       {jagger.accept_rate:.3f}")
    print(f"autocorrelation time  {time:,.1f}")
    print(f"effective size        {options.samples / time:,.0f}")
    print(f"function calls        {jagger.call_count:,}")
    print(f"share with x > 0      {(jagger.chain > 0).mean():.3f}")

    edge = reach(options)
    x, p_x, err = jagger.error_bars(options.bins, [-edge], [edge])
    _display.plot_marginal(axes, (x[0], p_x[0], err[0]), exact_curve(jagger, -edge, edge), "x")
    axes.set_title(f"Thesis move, depth {options.depth:g}")


def automatic_run(jagger: gnm.sampler, options: argparse.Namespace, axes: Axes) -> None:
    """Look for modes from points all over the well, and sample with jumps between them."""
    edge = reach(options)
    post = jagger.run(starts=np.linspace(-edge, edge, 8)[:, None], ess=10_000, seed=options.seed)
    print(f"\n{post}")

    grid, density = exact_curve(jagger, -edge, edge)
    print(f"\nshare with x > 0      {(post.draws > 0).mean():.3f}")
    print(f"by quadrature         {np.average(grid > 0, weights=density):.3f}")
    histogram = _display.histogram(post.draws[:, :, 0], options.bins, -edge, edge)
    _display.plot_marginal(axes, histogram, (grid, density), "x")
    axes.set_title("run(starts=...)")


def main() -> None:
    parser = make_parser()
    options = parser.parse_args()
    if not options.noise > 0:
        parser.error("--noise must be positive")
    panels = [thesis_move, automatic_run] if options.compare else [thesis_move]
    figure, axes = plt.subplots(
        1, len(panels), figsize=(3 + 4 * len(panels), 4), squeeze=False, layout="constrained"
    )
    try:
        jagger = make_sampler(options)
        for panel, panel_axes in zip(panels, axes[0], strict=True):
            panel(jagger, options, panel_axes)
    except ValueError as error:
        parser.error(str(error))
    _display.show_or_save(figure, options.output)


if __name__ == "__main__":
    main()

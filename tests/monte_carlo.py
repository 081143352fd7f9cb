"""Compare chains with known figures, in Monte Carlo standard errors."""

import numpy as np

from exact import normal_limit
from gnm._arrays import diagnostics


def z_of_mean(values, expected, reference_size=np.inf):
    """`values` is (chains, draws); `expected` may rest on `reference_size` independent draws."""
    sd = np.sqrt(expected * (1 - expected)) if values.dtype == bool else values.std()
    size = diagnostics.ess(diagnostics.split(values))
    return (values.mean() - expected) / (sd * np.sqrt(1 / size + 1 / reference_size))


def z_scores(draws, reference):
    """(4, n): the mean, the variance, and the mass below the 5% and above the 95% quantile."""
    size, rows = np.broadcast_to(reference.get("ess", np.inf), draws.shape[2]), []
    for j, x in enumerate(draws.transpose(2, 0, 1)):
        mean, sd, low, high = (np.ravel(reference[key])[j] for key in ("mean", "sd", "q05", "q95"))
        z = (x - mean) / sd
        pairs = (z, 0), (z * z, 1), (x < low, 0.05), (x > high, 0.05)
        rows.append([z_of_mean(values, expected, size[j]) for values, expected in pairs])
    return np.array(rows).T


def assert_matches(post, reference, runs=1):
    """`runs` is the number of such comparisons that the test makes."""
    assert post.converged, str(post)
    z = z_scores(post.draws, reference)
    assert np.abs(z).max() < normal_limit(runs * z.size), f"standard errors off:\n{z.round(1)}"


def on_grid(log_density, *axes):
    """Reference figures and the log integral, by the midpoint rule on evenly spaced axes."""
    with np.errstate(all="ignore"):
        log_p = np.nan_to_num(log_density(*np.meshgrid(*axes, indexing="ij")), nan=-np.inf)
    p, widths = np.exp(log_p - log_p.max()), [axis[1] - axis[0] for axis in axes]
    rows = []
    for j, (axis, width) in enumerate(zip(axes, widths, strict=True)):
        marginal = np.moveaxis(p, j, 0).reshape(len(axis), -1).sum(axis=1) / p.sum()
        mean, edges = marginal @ axis, np.append(axis, axis[-1] + width) - width / 2
        low, high = np.interp([0.05, 0.95], np.append(0, marginal.cumsum()), edges)
        rows.append((mean, np.sqrt(marginal @ (axis - mean) ** 2), low, high))
    reference = dict(zip(("mean", "sd", "q05", "q95"), np.array(rows).T, strict=True))
    return {**reference, "log_integral": log_p.max() + np.log(p.sum() * np.prod(widths))}


def cells(low, high, count):
    """The midpoints of `count` equal cells."""
    return low + (high - low) * (np.arange(count) + 0.5) / count


def of_distributions(*marginals):
    """Reference figures from frozen SciPy distributions."""
    rows = [(d.mean(), d.std(), d.ppf(0.05), d.ppf(0.95)) for d in marginals]
    return dict(zip(("mean", "sd", "q05", "q95"), np.array(rows).T, strict=True))


def of_draws(x):
    """Reference figures from independent draws (k, n)."""
    low, high = np.quantile(x, [0.05, 0.95], axis=0)
    return {"mean": x.mean(axis=0), "sd": x.std(axis=0), "q05": low, "q95": high, "ess": len(x)}

"""Mixed models that are linear given two parameters, whose posterior a grid and algebra give."""

import numpy as np
import pandas as pd
from scipy import stats

import gnm
from monte_carlo import cells, on_grid

MEAN, WIDTH, SIGMA = 5.0, 4.0, 0.5  # the prior of the coefficients, and the noise


def decay(x, top, rate):
    return top * np.exp(-rate * x)


class Study:
    """top = mean + dose * slope + one effect of each factor. The grid is over the two sds, or
    with `bent` over the first sd and the rate."""

    def __init__(self, design, sds=(1.0, 0.6), sigma=SIGMA, bent=False, seed=0):
        rng, self.bent, self.sigma = np.random.default_rng(seed), bent, sigma
        if design == "crossed":
            a, b = np.divmod(np.arange(30), 5)
        else:  # in "sites" the inner factor is too large to lie in the outer one's blocks
            sizes = {"nested": [2, 3, 3, 2, 3], "sites": [13, 2, 3, 2]}[design]
            a = np.repeat(np.repeat(np.arange(len(sizes)), sizes), 2)
            b = np.arange(len(a)) // 2
        x = 0.5 * b if design == "crossed" else np.resize([0.0, 1.0], len(a))
        self.frame = pd.DataFrame({"a": a, "b": b, "x": x, "dose": rng.uniform(-1, 1, 6)[a]})
        self.Z = [np.eye(own.max() + 1)[own] for own in (a, b)]
        self.X, self.sds = np.column_stack([np.ones(len(a)), self.frame.dose]), sds
        top = self.X @ [MEAN, 1] + sum(
            Z @ rng.normal(0, sd, len(Z.T)) for Z, sd in zip(self.Z, sds, strict=True)
        )
        self.y = decay(x, top, 0.4) + sigma * rng.standard_normal(len(a))
        self.names = ["top.sd[a]", "rate" if bent else "top.sd[b]"]
        self.laws = [
            stats.halfnorm(0, 1.5),
            stats.norm(0.4, 0.2) if bent else stats.halfnorm(0, 1.5),
        ]
        self.linear = ["top.mean", "top.dose"]
        self.linear += [
            f"top[{k}={i}]" for k, Z in zip("ab", self.Z, strict=True) for i in range(len(Z.T))
        ]

    def fit(self, **options):
        prior = {"top.mean": stats.norm(MEAN, WIDTH), "top.dose": stats.norm(0, WIDTH)}
        prior |= dict(zip(self.names, self.laws, strict=True))
        fixed = {"top.sd[b]": self.sds[1]} if self.bent else {"rate": 0.4}
        effects = {"top": "dose + (1 | a) + (1 | b)"}
        given = {"prior": prior, "fixed": fixed, "effects": effects, "data": self.frame, "seed": 1}
        return gnm.fit(
            decay, self.frame.x, self.y, sigma=self.sigma, vectorized=True, **given | options
        )

    def given(self, first, second):
        """The log posterior, and the mean and the precision's root of the linear parameters."""
        rate, sd = (second, self.sds[1] + 0 * first) if self.bent else (0.4 + 0 * first, second)
        sizes = [2, *(len(Z.T) for Z in self.Z)]
        sds = np.repeat(np.stack([WIDTH + 0 * first, first, sd], axis=-1), sizes, axis=-1)
        shape = np.exp(-rate[..., None] * self.frame.x.values)
        G = shape[..., None] * np.hstack([self.X, *self.Z]) * sds[..., None, :] / self.sigma
        r = (self.y - MEAN * shape) / self.sigma
        precision = G.swapaxes(-1, -2) @ G + np.eye(G.shape[-1])
        pull = np.einsum("...mj,...m->...j", G, r)
        step = np.linalg.solve(precision, pull[..., None])[..., 0]
        log_p = ((pull * step).sum(-1) - (r * r).sum(-1) - np.linalg.slogdet(precision)[1]) / 2
        log_p += self.laws[0].logpdf(first) + self.laws[1].logpdf(second)
        log_p -= len(self.y) * np.log(self.sigma * np.sqrt(2 * np.pi))
        return log_p, step * sds + MEAN * (np.arange(G.shape[-1]) == 0), precision, sds

    def axes(self, count=90):
        return cells(0, 5, count), cells(-0.1, 0.9, count) if self.bent else cells(0, 2.5, count)

    def reference(self):
        return on_grid(lambda a, b: self.given(a, b)[0], *self.axes())

    def draws(self, count, rng):
        """Exact draws by name. Rejection removes the grid's error."""
        axes = self.axes()
        grid, widths = np.meshgrid(*axes, indexing="ij"), [own[1] - own[0] for own in axes]
        log_q = self.given(*grid)[0].ravel()
        rows = rng.choice(len(log_q), 3 * count, p=(p := np.exp(log_q - log_q.max())) / p.sum())
        pair = [
            own.ravel()[rows] + w * rng.uniform(-0.5, 0.5, len(rows))
            for own, w in zip(grid, widths, strict=True)
        ]
        log_p, mean, precision, sds = self.given(*pair)
        kept = np.flatnonzero(np.log(2.5 * rng.random(len(rows))) < log_p - log_q[rows])[:count]
        white = rng.standard_normal((len(kept), mean.shape[1], 1))
        steps = np.linalg.solve(np.linalg.cholesky(precision[kept]).swapaxes(1, 2), white)[..., 0]
        found = dict(zip(self.linear, (mean[kept] + steps * sds[kept]).T, strict=True))
        return found | {name: own[kept] for name, own in zip(self.names, pair, strict=True)}

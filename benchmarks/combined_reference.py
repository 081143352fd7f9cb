"""The posterior and the evidence of a combined case. It shares no code with gnm.

Given the shared parameters, each set's own parameter is independent of the others', and so is each
group's noise. These are integrated on a lattice with a random shift, which has no bias at any
spacing. That leaves at most seven parameters, for importance sampling. Its proposal starts from the
optima that fits to parts of the data lead to, because tempering can lose a narrow mode.

All of it is done twice, with other seeds and lattices. If the two disagree there is no reference.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from benchmarks.calibration_verdict import LEVELS, Reference, share_gaps
from benchmarks.combined_cases import COUNTS, TURN, Case
from benchmarks.models.model import Array

NODES = (16, 21)  # of the lattice, in the two resolutions
WORST_ERROR = 0.03  # A reference must be as good as 1 / WORST_ERROR^2 independent draws.
AGREEMENT = 4.0  # standard errors
_TERMS, _DOF = 20, 5  # of the proposal
_LOG_ROOT_TURN = np.log(TURN) / 2
_NOTHING = -1e30


class Density:
    """The posterior of the outer parameters, in coordinates z where their prior is N(0, 1)."""

    def __init__(self, case: Case, nodes: int) -> None:
        self.case, self.first = case, case.names[0]
        self.unit = case.sets if case.sharing else case.groups
        self.edges = np.flatnonzero(np.diff(self.unit, prepend=-1))
        self.inner: list[str] = []
        integrated = []
        if case.sharing:
            self.inner = [f"{self.first}[{k}]" for k in range(len(self.edges))]
            integrated = [self.first]
        elif case.groups.any():
            self.inner = integrated = case.size_names
        # Where the sets share nothing, a parameter with no effect gives the sampler a dimension.
        self.outer = [name for name in case.laws if name not in integrated] or ["idle"]
        self.laws = case.laws | {"idle": stats.uniform()}
        self.nodes = nodes if self.inner else 1
        self.ends = np.array([case.laws[name].ppf([1e-10, 1 - 1e-10]) for name in integrated]).T
        self.sigma = np.ones(len(case.x)) if case.sigma is None else case.sigma
        # The row before each in its own series, and the lag to it.
        self.before, self.lag = np.arange(len(case.x)), np.full(len(case.x), np.inf)
        for i in range(len(case.x)):
            same = (case.sets[:i] == case.sets[i]) & (case.groups[:i] == case.groups[i])
            if same.any():
                self.before[i] = np.flatnonzero(same)[-1]
                self.lag[i] = case.x[i] - case.x[self.before[i]]

    def values(self, z: Array) -> Array:
        shares = special.ndtr(np.clip(z, -7.5, 7.5)).T
        laws = (self.laws[name] for name in self.outer)
        return np.column_stack([law.ppf(own) for law, own in zip(laws, shares, strict=True)])

    def __call__(self, z: Array, rng: np.random.Generator | None = None) -> tuple[Array, Array]:
        """The log density (k,), and all the parameters. Without `rng` the lattice is not random."""
        values, step = self.values(z), max(1, 60_000 // (self.nodes * len(self.unit)))
        parts = [self._integrate(values[i : i + step], rng) for i in range(0, len(z), step)]
        log_l, inner = (np.concatenate(own) for own in zip(*parts, strict=True))
        log_p = log_l - (z**2 / 2 + _LOG_ROOT_TURN).sum(axis=1)
        return np.fmax(log_p, _NOTHING), np.hstack([values, inner])

    def curve(self, given: dict[str, Array], x: Array) -> Array:
        return self.case.f(x, *(given[name] for name in self.case.names))

    def _sums(self, rows: Array) -> Array:
        return np.add.reduceat(rows, self.edges, axis=-1)

    def _integrate(self, values: Array, rng: np.random.Generator | None) -> tuple[Array, Array]:
        """Arrays here have axes for the points, the nodes, and the rows or the units."""
        case, k = self.case, len(values)
        given = case.fixed | {name: values[:, j, None, None] for j, name in enumerate(self.outer)}
        if case.sharing and case.groups.any():
            sizes = np.concatenate([given[name] for name in case.size_names], axis=-1)
            given[case.size_name] = sizes[..., case.groups]
        if not self.inner:
            return self._log_rows(given).sum(axis=(1, 2)), np.empty((k, 0))
        shift = rng.random((k, 1, len(self.edges))) if rng else np.full((k, 1, 1), 0.5)
        nodes, terms = (self._set_nodes if case.sharing else self._group_nodes)(given, shift)
        given[self.first if case.sharing else case.size_name] = nodes[..., self.unit]
        terms = np.fmax(terms + self._sums(self._log_rows(given)), _NOTHING)
        top = terms.max(axis=1, keepdims=True)
        totals = np.cumsum(np.exp(terms - top), axis=1)
        drawn = totals[:, -1:] * (rng.random(top.shape) if rng else 0.5)
        chosen = np.take_along_axis(nodes, (totals < drawn).sum(axis=1, keepdims=True), axis=1)
        return (top[:, 0] + np.log(totals[:, -1])).sum(axis=1), chosen[:, 0]

    def _lattice(
        self, centre: Array, width: Array, ends: Array, shift: Array
    ) -> tuple[Array, Array]:
        """Nodes from end to end that are closest about the centre, and their log weights."""
        centre = np.clip(np.nan_to_num(centre), *ends)
        low, high = (np.arcsinh((end - centre) / width) for end in ends)
        step = (high - low) / self.nodes
        grown = np.exp(low + step * (np.arange(self.nodes)[:, None] + shift))
        nodes = centre + width / 2 * (grown - 1 / grown)
        return nodes, np.log(step * width / 2 * (grown + 1 / grown))

    def _group_nodes(self, given: dict[str, Array], shift: Array) -> tuple[Array, Array]:
        case = self.case
        mu = self.curve(given, case.x)
        gaps = np.log(case.y / mu) if case.noise == "lognormal" else case.y - mu
        gaps = gaps / {"noise": self.sigma, "jitter": 1.0}.get(case.size_name, mu)
        centre = np.log(self._sums(gaps**2) / np.bincount(self.unit))
        centre = centre if case.size_name == "dispersion" else centre / 2
        logs, weights = self._lattice(centre, 0.6, np.log(self.ends), shift)
        nodes = np.exp(logs)
        prior = [case.laws[name].logpdf(nodes[..., j]) for j, name in enumerate(self.inner)]
        return nodes, weights + logs + np.stack(prior, axis=-1)

    def _set_nodes(self, given: dict[str, Array], shift: Array) -> tuple[Array, Array]:
        """Weighted least squares says roughly where each set's parameter lies."""
        case, first = self.case, self.first
        base = self.curve(given | {first: np.zeros((1, 1, 1))}, case.x)
        gain = self.curve(given | {first: 1.0}, case.x) - base
        mean, sd = given.get(f"{first}.mean", 0.0), given.get(f"{first}.sd", np.inf)
        mu, robust = np.maximum(case.y, 1) if case.noise in COUNTS else case.y, 1.0
        for _ in range(4 if case.noise == "student" else 1):
            if case.noise in COUNTS:
                variance = mu + given.get("dispersion", 0) * mu**2
            else:
                variance = self._variance(given, mu) * (mu**2 if case.noise == "lognormal" else 1)
            if case.x_errors:
                slopes = self._slope(given | {first: case.laws[first].kwds.get("scale", 0)})
                variance = variance + (slopes * case.sigma_x) ** 2
            weights = np.where(case.limits, 0.2, 1) * robust / variance
            precision = self._sums(weights * gain**2) + sd**-2 + np.ptp(self.ends) ** -2
            centre = (self._sums(weights * gain * (case.y - base)) + mean / sd**2) / precision
            if case.noise == "student":
                gaps = case.y - base - gain * centre[..., self.unit]
                robust = (given["dof"] + 1) / (given["dof"] + gaps**2 / variance)
        nodes, weights = self._lattice(centre, 1.5 / np.sqrt(precision), self.ends, shift)
        if case.sharing == "local":
            return nodes, weights + case.laws[first].logpdf(nodes)
        low, high = (special.ndtr((end - mean) / sd) for end in case.bounds[first])
        scale = np.log(sd * (1 if case.restated else high - low)) + _LOG_ROOT_TURN
        return nodes, weights - ((nodes - mean) / sd) ** 2 / 2 - scale

    def _slope(self, given: dict[str, Array]) -> Array:
        x, step = self.case.x, 1e-4 * self.case.sigma_x
        return (self.curve(given, x + step) - self.curve(given, x - step)) / (2 * step)

    def _variance(self, given: dict[str, Array], mu: Array) -> Array:
        if self.case.noise == "jitter":
            return self.sigma**2 + given["jitter"] ** 2
        if self.case.noise == "proportional":
            return self.sigma**2 + (given["fraction"] * mu) ** 2
        return (given.get("noise", 1.0) * self.sigma) ** 2

    def _log_rows(self, given: dict[str, Array]) -> Array:
        """The log likelihood of each row."""
        case, y = self.case, self.case.y
        mu = self.curve(given, case.x)
        if case.noise in COUNTS:
            return self._log_counts(mu, given.get("dispersion"))
        variance, constant = self._variance(given, mu), 0.0
        if case.x_errors == "set":
            slopes = self._slope(given) / (mu if case.noise == "lognormal" else 1)
            variance = variance + (slopes * case.sigma_x) ** 2
        elif case.x_errors == "measured":  # p(x) p(y | x), where the true x given x is normal.
            spread, gap = given["x.sd"] ** 2 + case.sigma_x**2, given["x.mean"] - case.x
            pull = case.sigma_x**2 / spread
            mu = mu + given["gain"] * pull * gap
            variance = variance + (given["gain"] * given["x.sd"]) ** 2 * pull
            constant = -(gap**2 / spread + np.log(TURN * spread)) / 2
        sd = np.sqrt(variance)
        scores = (np.log(y) - np.log(mu) if case.noise == "lognormal" else y - mu) / sd
        if case.noise == "correlated":
            kept = np.exp(-self.lag / given["timescale"])
            fresh = np.sqrt(-np.expm1(-2 * self.lag / given["timescale"]))
            scores, sd = (scores - kept * scores[..., self.before]) / fresh, sd * fresh
        if case.noise == "student":
            dof = given["dof"]
            scale = special.betaln(0.5, dof / 2) + np.log(sd * np.sqrt(dof))
            rows = -(dof + 1) / 2 * np.log1p(scores**2 / dof) - scale
        else:
            scale = np.log(sd * y if case.noise == "lognormal" else sd) + _LOG_ROOT_TURN
            rows = -0.5 * scores**2 - scale
        if (cut := case.limits != 0).any():
            inside = -case.limits[cut] * scores[..., cut]
            if case.noise == "student":
                rows[..., cut] = np.log(special.stdtr(given["dof"], inside))
            else:
                rows[..., cut] = special.log_ndtr(inside)
        return rows + constant

    def _log_counts(self, mu: Array, dispersion: Array | None) -> Array:
        y, limits = self.case.y, self.case.limits
        upper, lower = limits < 0, limits > 0
        if dispersion is None:
            rows = y * np.log(mu) - mu - special.gammaln(y + 1)
            rows[..., upper] = np.log(special.gammaincc(y[upper] + 1, mu[..., upper]))
            rows[..., lower] = np.log(special.gammainc(y[lower], mu[..., lower]))
            return rows
        n = 1 / np.maximum(dispersion, 1e-8)  # Any less is Poisson, and would lose digits.
        p = n / (n + mu)
        rows = special.gammaln(y + n) - special.gammaln(n) - special.gammaln(y + 1)
        rows = rows - n * np.log1p(mu / n) + y * np.log(mu / (n + mu))
        n = np.broadcast_to(n, p.shape)
        rows[..., upper] = np.log(special.betainc(n[..., upper], y[upper] + 1, p[..., upper]))
        rows[..., lower] = np.log(special.betainc(y[lower], n[..., lower], 1 - p[..., lower]))
        return rows


class Mixture(NamedTuple):
    """Student-t terms."""

    weights: Array
    centres: Array
    covariances: Array

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        terms = rng.choice(len(self.weights), count, p=self.weights)
        steps = rng.normal(size=(count, self.centres.shape[1], 1))
        steps = (np.linalg.cholesky(self.covariances)[terms] @ steps)[..., 0]
        return self.centres[terms] + steps * np.sqrt(_DOF / rng.chisquare(_DOF, (count, 1)))

    def log_terms(self, z: Array) -> Array:
        d, roots = z.shape[1], np.linalg.cholesky(self.covariances)
        squares = ((np.linalg.inv(roots) @ (z.T - self.centres[..., None])) ** 2).sum(axis=1)
        scale = np.log(self.weights) - np.log(roots.diagonal(axis1=1, axis2=2)).sum(axis=1)
        scale += special.gammaln((_DOF + d) / 2) - special.gammaln(_DOF / 2)
        scale -= d / 2 * np.log(_DOF * np.pi)
        return scale[:, None] - (_DOF + d) / 2 * np.log1p(squares / _DOF)

    def log_density(self, z: Array) -> Array:
        terms = self.log_terms(z)
        top = terms.max(axis=0)
        return top + np.log(np.exp(terms - top).sum(axis=0))


def _blend(*parts: tuple[float, Mixture]) -> Mixture:
    scaled = [own._replace(weights=share * own.weights) for share, own in parts]
    weights, *rest = (np.concatenate(own) for own in zip(*scaled, strict=True))
    return Mixture(weights / weights.sum(), *rest)


def _starts(density: Density, rng: np.random.Generator) -> Array:
    """The best of many draws from the prior, and curves that fit a part of the data each."""
    case, d, m = density.case, len(density.outer), len(density.unit)
    z = rng.normal(size=(6000, d))
    tried = z[: 600 if density.inner else None]
    best = tried[np.argsort(-density(tried)[0])[:5]]
    given = dict(zip(density.outer, density.values(z).T[..., None], strict=True)) | case.fixed
    if case.sharing:
        given[density.first] = given.get(f"{density.first}.mean")
        if case.sharing == "local":
            given[density.first] = case.laws[density.first].ppf(rng.random((len(z), 1)))
    parts = [case.groups == k for k in range(case.groups.max() + 1)]
    parts += [case.sets == k for k in {0, case.odd} if case.sharing]
    parts += [case.x < np.quantile(case.x, 0.7), case.x > np.quantile(case.x, 0.7)]
    parts += [rng.permutation(m) <= len(case.names) for _ in range(2 if case.sharing else 12)]
    squares = np.nan_to_num((density.curve(given, case.x) - case.y) ** 2, nan=1e300)
    fits = z[(squares @ np.transpose(parts)).argmin(axis=0)]
    # Each curve takes the best of a few values of the noise and the population.
    of_curve = [name in (*case.names, f"{density.first}.mean") for name in density.outer]
    trials = np.where(of_curve, fits[:, None], rng.normal(size=(len(fits), 16, d)))
    chosen = density(trials.reshape(-1, d))[0].reshape(len(fits), -1).argmax(axis=1)
    return np.vstack([best, trials[np.arange(len(fits)), chosen], rng.normal(size=(5, d))])


def _optima(density: Density, z: Array) -> Mixture:
    """A term for each distinct point that Newton's method reaches from these."""
    count, d = z.shape
    eye, (first, second) = np.eye(d), np.triu_indices(d, 1)
    stencil = np.vstack([np.zeros(d), eye, -eye, eye[first] + eye[second]])
    lengths = np.array([0, 0.02, 0.1, 0.4, 1, 2.5])
    z, steps, heights = z.copy(), np.full((count, d), 1e-3), np.zeros(count)
    precisions, active = np.tile(eye, (count, 1, 1)), np.arange(count)
    for _ in range(25):
        h, k = steps[active], len(active)
        f = density((z[active, None] + stencil * h[:, None]).reshape(-1, d))[0].reshape(k, -1)
        f = np.clip(f - f[:, :1], -1e6, 1e6)
        ahead, behind, across = f[:, 1 : d + 1], f[:, d + 1 : 2 * d + 1], f[:, 2 * d + 1 :]
        bend = -(ahead + behind)[..., None] * eye
        bend[:, second, first] = ahead[:, first] + ahead[:, second] - across
        sizes, axes = np.linalg.eigh(bend / h[:, None] / h[..., None], UPLO="L")
        sizes = np.clip(np.abs(sizes), 0.5, 1e11)
        precisions[active] = (axes * sizes[:, None]) @ axes.swapaxes(1, 2)
        move = np.linalg.solve(precisions[active], ((ahead - behind) / (2 * h))[..., None])[..., 0]
        move /= np.maximum(1, np.linalg.norm(move, axis=1, keepdims=True))
        trials = z[active, None] + lengths[:, None] * move[:, None]
        f = density(trials.reshape(-1, d))[0].reshape(k, -1)
        z[active], heights[active] = trials[np.arange(k), f.argmax(axis=1)], f.max(axis=1)
        steps[active] = 0.03 / np.sqrt(precisions[active].diagonal(axis1=1, axis2=2))
        active = active[f.max(axis=1) - f[:, 0] > 0.01]
        if not len(active):
            break
    masses, kept = heights - np.linalg.slogdet(precisions)[1] / 2, []
    for i in np.argsort(-heights):
        gaps = z[kept] - z[i]
        apart = np.einsum("ki,kij,kj->k", gaps, precisions[kept] + precisions[i], gaps) > 2
        if apart.all() and masses[i] > masses.max() - 25:
            kept.append(i)
    weights = np.exp(masses[kept] - masses.max()) + 0.03
    return Mixture(weights / weights.sum(), z[kept], 1.3 * np.linalg.inv(precisions[kept]))


def _weights(log_w: Array) -> Array:
    weights = np.exp(log_w - log_w.max())
    return weights / weights.sum()


def _fitted(z: Array, log_w: Array, optima: Mixture, rng: np.random.Generator) -> Mixture:
    """Terms fitted to weighted points by expectation-maximisation. No point may weigh too much."""
    weights = _weights(np.minimum(log_w, np.sort(log_w)[-15]))
    rows, counts = np.unique(rng.choice(len(z), 2500, p=weights), return_counts=True)
    z, weights = z[rows], counts / counts.sum()
    centres = z[rng.choice(len(z), _TERMS, p=weights)]
    guesses = optima.covariances[optima.log_terms(centres).argmax(axis=0)]
    mixture, effective = (
        Mixture(np.full(_TERMS, 1 / _TERMS), centres, guesses),
        1 / (weights @ weights),
    )
    for _ in range(8):
        terms = mixture.log_terms(z)
        shares = np.exp(terms - terms.max(axis=0))
        shares = shares / shares.sum(axis=0) * weights + 1e-300
        totals = shares.sum(axis=1)
        centres = shares @ z / totals[:, None]
        gaps = z - centres[:, None]
        scatter = effective * (gaps * shares[..., None]).swapaxes(1, 2) @ gaps + 3 * guesses
        covariances = scatter / (effective * totals + 3)[:, None, None]
        mixture = Mixture((totals + 0.005) / (totals + 0.005).sum(), centres, covariances)
    return mixture


def _sample(density: Density, rng: np.random.Generator, effort: int) -> tuple[Array, Array]:
    """Draws of all the parameters, and log weights whose mean exponential is the evidence."""
    d, optima = len(density.outer), _optima(density, _starts(density, rng))
    prior = Mixture(np.ones(1), np.zeros((1, d)), np.eye(d)[None])
    wide = optima._replace(covariances=9 * optima.covariances)
    proposal = guard = _blend((0.5, optima), (0.3, wide), (0.2, prior))
    batch = effort * int(np.clip(1.2e6 / (density.nodes * len(density.unit)), 1200, 4000))
    used, z, log_p = [], np.empty((0, d)), np.empty(0)
    for stage in range(8):
        used.append((1.0, proposal))
        z = np.vstack([z, proposal.draw(batch, rng)])
        log_p = np.append(log_p, density(z[-batch:], rng)[0])
        log_w = log_p - _blend(*used).log_density(z)
        # A power of the density below one reaches further along curved ridges.
        fitted = _fitted(z, log_w - 0.3 * log_p, optima, rng)
        wide = fitted._replace(covariances=5 * fitted.covariances)
        # Further terms sit on the points that this proposal would reach too seldom.
        missed = z[np.argsort(fitted.log_density(z) - log_p - log_w)[:_TERMS]]
        shapes = fitted.covariances[fitted.log_terms(missed).argmax(axis=0)]
        patches = Mixture(np.full(_TERMS, 1 / _TERMS), missed, shapes)
        proposal = _blend((0.55, fitted), (0.25, patches), (0.08, wide), (0.12, guard))
        if stage and _weights(log_w).max() < 0.003:
            break
    draws, log_w = [], np.empty(0)
    for _ in range(8):  # Only draws from the last proposal count, so adapting it adds no bias.
        z = proposal.draw(2 * batch, rng)
        log_p, values = density(z, rng)
        draws.append(values)
        log_w = np.append(log_w, log_p - proposal.log_density(z))
        if (_weights(log_w) ** 2).sum() < 1 / (2000 * effort):
            break
    return np.vstack(draws), log_w


@dataclass(frozen=True, eq=False)
class Answer:
    """The reference for the parameters in `names`. The phase is measured from `cut`."""

    names: list[str]
    reference: Reference
    cut: float
    log_evidence: float
    evidence_error: float


def unwrapped(draws: Array, names: list[str], cut: float) -> Array:
    return np.where([name == "phase" for name in names], (draws - cut) % TURN, draws)


def _shares(draws: Array, log_w: Array, quantiles: Array) -> tuple[Array, Array]:
    """The shares (n, 5) below the quantiles, and their errors in the sense of `Reference`."""
    weights, below = _weights(log_w), draws[..., None] < quantiles
    variance = np.tensordot(weights**2, (below - LEVELS) ** 2, 1) / (LEVELS * (1 - LEVELS))
    return np.clip(np.tensordot(weights, below, 1), 0, 1), np.sqrt(variance.max(axis=1))


def _evidence(log_w: Array) -> tuple[float, float]:
    variance = (_weights(log_w) ** 2).sum() - 1 / len(log_w)
    return float(special.logsumexp(log_w) - np.log(len(log_w))), float(np.sqrt(variance))


def _attempt(case: Case, effort: int) -> Answer | None:
    densities = [Density(case, nodes + 10 * (effort - 1)) for nodes in NODES]
    runs = [_sample(own, np.random.default_rng([case.index, effort, k]), effort)
            for k, own in enumerate(densities)]  # fmt: skip
    outer, inner = densities[0].outer, densities[0].inner
    names = [name for name in outer if name not in ("x.mean", "x.sd", "idle")]
    names += [inner[0], inner[case.odd]] if len(inner) > 3 else inner
    columns = [(outer + inner).index(name) for name in names]
    draws, log_w = (np.concatenate(own) for own in zip(*runs, strict=True))
    draws, weights, cut = draws[:, columns], _weights(log_w), 0.0
    if "phase" in names:
        cut = float(np.angle(-weights @ np.exp(1j * draws[:, names.index("phase")])))
    draws = unwrapped(draws, names, cut)
    quantiles = np.quantile(draws, LEVELS, axis=0, weights=weights, method="inverted_cdf").T
    sd = np.sqrt(weights @ (draws - weights @ draws) ** 2)
    error = _shares(draws, log_w, quantiles)[1]

    halves = slice(len(runs[0][1])), slice(len(runs[0][1]), None)
    (a, a_error), (b, b_error) = (_shares(draws[own], log_w[own], quantiles) for own in halves)
    gap = np.abs(share_gaps(a, b) / np.hypot(a_error, b_error)[:, None]).max()
    (a, a_error), (b, b_error) = (_evidence(log_w[own]) for own in halves)
    agree = gap < AGREEMENT and abs(a - b) < AGREEMENT * np.hypot(a_error, b_error)
    if not (agree and error.max() < WORST_ERROR):
        return None
    return Answer(names, Reference(quantiles, sd, error), cut, *_evidence(log_w))


def answer(case: Case) -> Answer | None:
    """None if the two resolutions disagree or are imprecise, even with more effort."""
    with np.errstate(all="ignore"):
        return _attempt(case, 1) or _attempt(case, 2)

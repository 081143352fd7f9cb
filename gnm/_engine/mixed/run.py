"""The engine for mixed models: how its sweep begins, runs and adapts."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ... import _checks
from ..._approximation.moments import around, fit_draws
from ..._approximation.set_mixture import fit_sets
from ..._density.mixed_curvature import MixedQuadratic
from ..._density.mixed_target import MixedBlocks, MixedTarget
from ..._density.set_target import SetState
from ..._kernels.mixed_sweep import MixedChains, MixedSweep
from ..._kernels.sweep import Moved
from ..._model.model import Model
from ..._noise.scoring import Scored
from ..._problem.curve import SetCurve
from ..._problem.options import Options
from ..._problem.problem import Problem
from ..._settings import SETTINGS
from ..._types import Array
from ..engine import Job
from ..set_findings import SetFindings
from ..sweeping import SweepEngine
from ..tuning import Tally, ess_per_draw, tuned
from .evidence import MixedImportance
from .marginal import fit_marginal
from .search import search_effects
from .slopes import assemble, average, linearise, shifts_of

_LARGEST_BENT = 2**17  # observations times parameters, since each chain gets a dense Jacobian
_BENT_CALLS = 15_000  # that must be left, since each round then takes a third of these


class MixedEngine(SweepEngine):
    parts = "effects"

    @classmethod
    def init(cls, problem: Problem, options: Options, rng: np.random.Generator) -> MixedEngine:
        prior, (curve, likelihood), structure = problem.prior, problem.term, problem.structure
        assert structure and isinstance(likelihood, Scored) and isinstance(curve, SetCurve)
        blocks = MixedBlocks.of(
            structure.factors, structure.sets, len(curve.names), len(prior.names)
        )
        _checks.sets_size(len(prior.names), problem.residuals, len(curve.link.names))
        model = problem.model, prior, prior.transform, likelihood
        target = MixedTarget(*model, curve.link, structure.factors, blocks)
        budget, size = 150 * max(options.ess, 2000), 1 + len(blocks.border) ** 2
        return cls(Job.of(problem, options, target, budget, size), rng)

    @property
    def searched(self) -> str:
        return "effects" if self.job.starts is None else "start"

    def bulk(self, count: int) -> tuple[Model, Array]:
        (_, warm, now, _), target = self.stage, self.target
        assert warm and now
        kernel, S = warm.kernel, target.blocks.slots.shape
        z = np.zeros((count, 0)) if kernel.q is None else kernel.q.draw(self.rng, count)
        if kernel.q is not None:
            z = z[(log_q := kernel.q.log_density(z)) > np.quantile(log_q, 0.1)]
        z = z[target.of_scales.within_bounds(z[:, : len(target.scales)])]
        crossing = self.rng.standard_normal((len(z), len(target.blocks.crossing)))
        blocks = np.clip(self.rng.standard_normal((len(z), *S)), -1.6, 1.6)
        h, values, _ = kernel.quadratic.point(target, z, crossing, blocks)
        possible = np.isfinite(target.log_shared(h)) & ~target.outside(values).any(axis=1)
        return target.model, target.reported(values[possible])

    def evidence(self) -> MixedImportance | None:
        uncounted = replace(self.target, model=self.target.model.uncounted())
        return self.stage.warm and MixedImportance(uncounted, self.stage.warm.kernel)

    def _among_modes(self, u: Array, others: Array) -> tuple[Array, Array]:
        """In z, since an effect also follows the coefficients."""
        target, found = self.target, self.stage.found
        assert found is not None
        values, quadratic = target.values(np.vstack([found.u, u])), found.quadratic
        parts = np.array_split(values, 1 + len(values) // 64)
        z = np.concatenate(
            [quadratic.block_z(target, quadratic.gaussian(target, v), v) for v in parts]
        )
        return z[1:], np.concatenate([z[:1], _other_modes(target, found, quadratic)])

    def _find(self, rng: np.random.Generator, wide: bool) -> SetFindings:
        return search_effects(rng, self.job, wide)

    def _begin(self, target: MixedTarget, found: SetFindings) -> tuple[MixedSweep, SetState]:
        (S, L), k, E = target.blocks.slots.shape, self.job.chains, len(target.blocks.crossing)
        assert found.sds is not None
        centre, sds = np.zeros(len(target.h)), np.ones(len(target.h))
        centre[: len(target.scales)], sds[: len(target.scales)] = (
            found.u[target.scales],
            found.sds[target.scales],
        )
        q = around(centre, np.diag(sds)) if len(sds) else None
        mixture = fit_sets(
            np.zeros((1, S, L)), np.zeros(S), _other_modes(target, found, found.quadratic)
        )
        parts = S + (target.blocks.clusters.max() + 1) * bool(E)
        steps = np.full(parts, 0.2), np.ones(parts)
        kernel = MixedSweep(
            found.quadratic, mixture, *steps, q, 0.5, 0.5, np.array([1, q is not None])
        )

        # Each chain starts as far out as the domain lets it.
        points, terms = np.tile(found.u, (k, 1)), np.tile(target.terms(found.u[None]), (k, 1))
        rows, least = np.arange(k), terms[0].sum() - 3 * target.size - 20
        for spread in (1.0, 0.5, 0.1):
            shapes = (len(rows), len(sds)), (len(rows), E), (len(rows), S, L)
            z, *rest = (
                spread * np.clip(self.rng.standard_normal(shape), -2.5, 2.5) for shape in shapes
            )
            z = centre + sds * z
            z[~target.of_scales.within_bounds(z[:, : len(target.scales)])] = centre
            h, trial, _ = found.quadratic.point(target, z, *rest)
            new, trial[:, target.h] = target.terms_at(trial), h
            good = (new.sum(axis=1) > least) & np.isfinite(target.log_shared(h))
            points[rows[good]], terms[rows[good]], rows = trial[good], new[good], rows[~good]
            if not len(rows):
                break
        return kernel, SetState(points, terms)

    def _sweeps(
        self, kernel: MixedSweep, now: SetState, tally: Tally, count: int, thinning: int
    ) -> tuple[SetState, Tally, Array]:
        target, tally, points = self.target, Tally(*(part.copy() for part in tally)), []
        chains = MixedChains.of(target, kernel.quadratic, now)
        for i in range(count * thinning):
            for _ in range(kernel.repeats[0]):
                chains, moved = kernel.move_blocks(self.rng, target, chains)
                if len(target.blocks.crossing):
                    chains, more = kernel.move_clusters(self.rng, target, chains)
                    moved = Moved(*map(np.hstack, zip(moved, more, strict=True)))
                tally.add(moved)
            for _ in range(kernel.repeats[1]):
                chains, moved = kernel.move_shared(self.rng, target, chains)
                tally.add(moved)
            if i % thinning == thinning - 1:
                points.append(chains.state(target).u)
        return chains.state(target), tally, np.stack(points, axis=1)

    def _adapt(self, kernel: MixedSweep, tally: Tally, points: Array) -> MixedSweep:
        target, found, (k, length, _) = self.target, self.stage.found, points.shape
        assert found is not None
        quadratic = _averaged(
            target, found, kernel.quadratic, points[: SETTINGS.linearised_chains, -1]
        )
        affordable = (
            len(kernel.quadratic.probes) or target.model.limit - target.model.calls > _BENT_CALLS
        )
        if affordable and target.m * target.size <= _LARGEST_BENT:
            steps = found.steps[:, None] * shifts_of(target)
            bent = quadratic._replace(probes=steps[list(target.random_designs)])
            if (
                len(kernel.quadratic.probes)
                or _bend(target, quadratic, bent, points[:, -1]) > SETTINGS.bent_effects
            ):
                quadratic = bent
        most = SETTINGS.fitted_sweeps // (1 + len(quadratic.probes))  # each may take calls
        points = points[:, -1 :: -max(1, k * length // most)]
        each = []
        for chain in points:
            given = quadratic.given(target, values := target.values(chain))
            z = (
                quadratic.block_z(target, given, values),
                quadratic.crossing_z(target, given, values),
            )
            each.append((quadratic.shared_z(target, given, chain[:, target.h]), *z))
        shared, blocks, crossing = map(np.array, zip(*each, strict=True))
        count, own = k * points.shape[1], ess_per_draw(blocks).min(axis=1)
        worth, others = np.maximum(own * count, k / 2), _other_modes(target, found, quadratic)
        mixture, q, slowest = fit_sets(np.concatenate(blocks), worth, others), kernel.q, None
        if q is not None:
            rates = ess_per_draw(shared)
            draws, size = np.concatenate(shared), max(np.median(rates) * count, k / 2)
            q = fit_draws(draws, size, q)
            if len(quadratic.probes):
                q = fit_marginal(self.rng, target, quadratic, q, draws, size)
            if length > 30:
                slowest = ess_per_draw(crossing).min(initial=own.min()), rates.min()
        return tuned(replace(kernel, quadratic=quadratic, mixture=mixture, q=q), tally, slowest)


def _bend(target: MixedTarget, plain: MixedQuadratic, bent: MixedQuadratic, points: Array) -> float:
    """The largest variance, over these points, of the miss of an effect's mean in its sds."""
    given = plain.given(target, values := target.values(points))
    means = bent.mean(target, bent.given(target, values), values)
    misses = plain.block_z(target, given, means), plain.crossing_z(target, given, means)
    return float(max(z.var(axis=0).max(initial=0) for z in misses))


def _other_modes(target: MixedTarget, found: SetFindings, quadratic: MixedQuadratic) -> Array:
    """(K, S, L) in z."""
    if not len(found.others):
        return found.others
    values = np.tile(target.values(found.u[None]), (len(found.others), 1))
    given = quadratic.given(target, values)
    values[:, target.blocks.slots] = found.others
    return quadratic.block_z(target, given, values)


def _averaged(
    target: MixedTarget, found: SetFindings, old: MixedQuadratic, points: Array
) -> MixedQuadratic:
    """The mean of the old quadratic and of new ones, with each block in its first mode."""
    slots, values, shifts = target.blocks.slots, target.values(points), shifts_of(target)
    z = old.block_z(target, given := old.gaussian(target, values), values)
    far = (np.square(z).mean(axis=2) > SETTINGS.set_mode_radius**2) & np.isfinite(found.others).any(
        axis=(0, 2)
    )
    values, points = old.with_blocks(target, given, values, z * ~far[:, :, None]), points.copy()
    points[:, slots], sizes = values[:, slots], 1e3 * np.abs(found.steps)
    outputs = target.model.evaluate(target.for_model(values), False).f
    parts = [
        assemble(target, u, f, linearise(target, own, f, shifts, found.steps, sizes), found.sizes)
        for u, own, f in zip(points, values, outputs, strict=True)
    ]
    return average(
        target, [old, *parts], np.append(len(parts) / 2, np.ones(len(parts))), found.sizes
    )

"""The calibration benchmark's models, references and test of wrongness can be trusted."""

import json

import numpy as np
import pytest
from scipy import linalg, stats

from benchmarks import calibration, calibration_report, smc
from benchmarks.calibration_cases import make_case
from benchmarks.calibration_references import summarise
from benchmarks.calibration_verdict import LEVELS, MISSED_MODE, Reference, z_limit, z_scores
from benchmarks.models import MODELS, SET_ASIDE
from benchmarks.models.model import sort_terms


def test_a_third_of_the_models_are_set_aside():
    assert (len(MODELS), len(SET_ASIDE)) == (54, 18)


@pytest.mark.parametrize("name", MODELS)
def test_a_model_broadcasts_and_its_copies_predict_alike(name):
    model = MODELS[name]
    points = np.random.default_rng(0).uniform(model.low, model.high, (20, model.size))
    singly = np.array([model.f(model.x, *point) for point in points])
    assert np.isfinite(singly).all()
    folded = model.canonical(points)
    assert ((folded >= model.low) & (folded <= model.high)).all()
    for stack in (points, folded):
        at_once = model.f(model.x, *stack.T[..., None])
        np.testing.assert_allclose(at_once, singly, atol=1e-3 * model.noise)


@pytest.mark.parametrize("name", MODELS)
def test_a_guess_is_near_the_truth_and_inside_the_bounds(name):
    case = make_case(name, 0)
    p0, (low, high) = case.p0("guess"), case.bounds
    assert ((low < p0) & (p0 < high)).all()
    np.testing.assert_allclose(p0, case.truth, rtol=0.1)


def test_six_rates_solves_its_equations():
    case = make_case("six_rates", 0)
    rates = 10**case.truth
    matrix = np.diag(rates[::2], 1) + np.diag(rates[1::2], -1)
    matrix -= np.diag(matrix.sum(axis=1))
    exact = np.ravel([linalg.expm(matrix * t)[::3] for t in case.model.x[::8]])
    np.testing.assert_allclose(case.model.f(case.model.x, *case.truth), exact, atol=1e-4)


def assert_smc_matches(log_p, distribution_functions, **options):
    box = np.zeros(2), np.ones(2)
    runs = [smc.sample(log_p, *box, np.random.default_rng(seed), **options) for seed in (0, 1)]
    reference = summarise(*runs)
    assert reference.error.max() < 0.03
    shares = [cdf(q) for cdf, q in zip(distribution_functions, reference.quantiles, strict=True)]
    errors = reference.error[:, None] * np.sqrt(LEVELS * (1 - LEVELS))
    assert (np.abs(shares - LEVELS) < 4 * errors).all()


def test_smc_matches_two_unequal_modes_and_an_active_bound():
    narrow, broad = stats.norm(0.2, 0.003), stats.norm(0.7, 0.03)

    def log_p(points):
        x, y = points.T
        return np.logaddexp(np.log(0.3) + narrow.logpdf(x), np.log(0.7) + broad.logpdf(x)) - 100 * y

    assert_smc_matches(
        log_p, [lambda x: 0.3 * narrow.cdf(x) + 0.7 * broad.cdf(x), stats.expon(0, 0.01).cdf]
    )


def test_smc_matches_order_statistics_when_it_folds_copies():
    cdf = stats.norm(0.5, 0.02).cdf
    assert_smc_matches(
        lambda points: -(((points - 0.5) / 0.02) ** 2).sum(axis=1) / 2,
        [lambda x: 1 - (1 - cdf(x)) ** 2, lambda x: cdf(x) ** 2],
        fold=lambda points: np.sort(points, axis=-1),
    )


def test_terms_are_sorted_whole():
    assert sort_terms(2, 2)(np.array([1, 9, 2, 3, 0])).tolist() == [2, 3, 1, 9, 0]


@pytest.mark.parametrize(
    ("shift", "scale", "least", "most"), [(0, 1, 0, 2), (0.25, 1, 295, 300), (0, 0.8, 295, 300)]
)
def test_only_shifted_or_narrow_draws_are_wrong(shift, scale, least, most):
    rng, ess, flagged = np.random.default_rng(0), np.full(3, 2000.0), 0
    for _ in range(300):
        quantiles = np.quantile(rng.normal(size=(4000, 3)), LEVELS, axis=0).T
        reference = Reference(quantiles, np.ones(3), np.full(3, 4000**-0.5))
        draws = rng.normal(shift, scale, (2000, 3))
        flagged += np.abs(z_scores(draws, ess, ess, reference)).max() > z_limit(3)
    assert least <= flagged <= most


def test_the_truth_shows_a_missed_mode():
    case = make_case("sinusoid", 0)
    assert case.truth_excess(case.truth[None] * [1, 0.5, 1, 1]) > MISSED_MODE


def test_runs_are_scored_and_reported(capsys):
    records = [calibration.record("diode", 0, setting) for setting in ("guess", "rough")]
    assert records[0]["has_reference"] and records[0]["converged"] and not records[0]["wrong"]
    calibration_report.print_report(json.loads(json.dumps(records)), by_model=True)
    assert "| diode | curve_fit | 1 | 100.0% |" in capsys.readouterr().out

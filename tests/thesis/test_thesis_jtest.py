"""The Jacobian test and its six options."""

import numpy as np
import pytest

import gnm
from exact import CASES


def Jtest(model, low=(0.0, 0.0), high=(1.0, 1.0), **options):
    return gnm.function(model, seed=0).Jtest(low, high, **{"N": 10, **options})


def off_by(error):
    return lambda x, args: (True, np.sin(x), np.diag(np.cos(x) + error))


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("name", CASES)
def test_right_jacobians_pass_also_in_a_box_partly_outside_the_domain(name, vectorized):
    case = CASES[name]
    tester = gnm.function(
        case.model if vectorized else case.one_point, vectorized=vectorized, seed=0
    )
    assert tester.Jtest([-2] * case.n, [2] * case.n, N=30) == 0


@pytest.mark.parametrize(("p", "norm"), [(1, 0.7), (2, 0.5), (np.inf, 0.4)])
def test_a_wrong_jacobian_gives_the_p_norm_of_its_error(p, norm):
    assert Jtest(off_by([0.3, -0.4]), p=p) == pytest.approx(norm, rel=1e-5)


def test_eps_max_is_the_threshold():
    assert Jtest(off_by([1e-3, 0]), eps_max=2e-3) == 0
    assert Jtest(off_by([1e-3, 0]), eps_max=5e-4) == pytest.approx(1e-3, rel=1e-3)


def test_dx_r_l_max_and_N_set_the_points():
    points = []

    def model(x, args):
        points.append(x[0])
        return True, x, [[args]]

    gnm.function(model, 2.0, seed=0).Jtest([1], [5], dx=0.01, r=0.25, l_max=2)
    steps = [0.04, -0.04, 0.01, -0.01, 0.0025, -0.0025]
    np.testing.assert_allclose(np.array(points[1:]) - points[0], steps)
    points.clear()
    gnm.function(model, 1.0, seed=0).Jtest([1], [5], N=7)
    assert len(points) == 3 * 7 and all(1 <= x <= 5 for x in points[::3])


def test_the_step_shrinks_until_a_fast_wave_is_resolved():
    def wave(x, args):
        return True, np.sin(1000 * x), np.diag(1000 * np.cos(1000 * x))

    assert Jtest(wave) == 0 and Jtest(wave, l_max=1) > 0


def test_an_error_in_part_of_the_box_is_found():
    def model(x, args):
        return True, np.abs(x), np.eye(2)

    assert Jtest(model, low=(-0.1, 0), N=200) == pytest.approx(2)


@pytest.mark.parametrize("offset", [0, 1e3, 1e9])
def test_a_zero_jacobian_does_not_pass_when_the_differences_round_to_zero(offset):
    error = Jtest(lambda x, args: (True, offset + x, [[0.0]]), [0], [1])
    assert error == pytest.approx(1, rel=1e-2)


def test_a_flat_stretch_beside_a_kink_passes():
    def ramp(x, args):
        return True, np.maximum(x, 0), [1.0 * (x > 0)]

    assert Jtest(ramp, [-1], [1], dx=0.3, N=100) == 0


def test_a_jacobian_of_nan_fails():
    assert Jtest(off_by([np.nan, 0])) == np.inf

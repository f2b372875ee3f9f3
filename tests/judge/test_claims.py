"""Problems on which rounding tempts a solver to a false claim. Each answer is worked out by hand."""

import itertools
import math
from fractions import Fraction

import numpy as np
import pytest

from jaxslr import Model, Problem, Status, solve

pytestmark = [pytest.mark.soundness, pytest.mark.usefixtures("either_engine")]


def posed(num=((0, 0, 0),), num0=0, den=((0, 0, 0),), den0=1, A_ub=(), b_ub=(), A_eq=(0, 0, 0), b_eq=0, **others):
    """One ratio of three variables, padded to one shape, so that little is compiled."""
    A_ub = [*A_ub, *[(0, 0, 0)] * (3 - len(A_ub))]
    b_ub = [*b_ub, *[1] * (3 - len(b_ub))]
    return Problem(num, num0, den, den0, A_ub=A_ub, b_ub=b_ub, A_eq=[A_eq], b_eq=[b_eq], **others)


def assert_optimum(problem, value, **options):
    result = solve(problem, **options)
    assert result.status == Status.OPTIMAL, result
    assert result.value == pytest.approx(value, abs=1e-6)
    assert result.value == pytest.approx(problem.objective(result.x), abs=1e-8)
    return result


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize("slope", [1e-4, 1e-5, 1])
def test_a_ratio_that_cancels_leaves_its_integer_whole_and_off_the_pole(slope, exact):
    problem = posed([[2, 0, 0]], 0, [[1, 0, 0]], 0, c=[slope, 0, 0], ub=[5, 0, 0], integrality=1)
    assert assert_optimum(problem, 2 + slope, exact=exact).x[0] == 1


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize("origin", [0, 7, 41, 522, -653, -700])
def test_a_variable_that_the_rows_force_is_exactly_there(origin, exact):
    """3x >= 3 and 5x + y <= 5, about any origin, force x = 1 and y = 0."""
    forcing = dict(A_ub=[[-3, 0, 0], [5, 1, 0]], b_ub=[-3 - 3 * origin, 5 + 5 * origin], lb=[origin, 0, 0])
    forcing["ub"] = [origin + 3, 3, 2]
    assert_optimum(posed([[0, 3, 4]], 0, [[0, -1, 2]], 0, **forcing), 2, exact=exact)
    assert_optimum(posed([[0, -1e30, 1]], 1, [[0, 1, 0]], 2, **forcing), 0.5, exact=exact)
    nowhere_defined = solve(posed([[0, 0, 1]], 1, [[0, 3, 0]], 0, sense="max", **forcing), exact=exact)
    assert nowhere_defined.status == Status.ZERO_DENOMINATOR and "whole region" in str(nowhere_defined.message)


def test_a_point_beside_a_zero_over_zero_has_the_value_that_is_reported():
    """With y = x - 5, the ratio is 1/2 wherever it is defined, and the linear term draws x to 5."""
    problem = posed([[0, 1, 0]], 0, [[1, 1, 0]], -5, c=[1, 0, 0], A_eq=[1, -1, 0], b_eq=5, ub=[7, 3, 0])
    result = solve(problem)
    assert result.status == Status.ZERO_DENOMINATOR and result.value == pytest.approx(5.5, abs=1e-6)
    assert result.value == pytest.approx(problem.objective(result.x), abs=2e-8)


@pytest.mark.parametrize("big_m", [1e9, 1e13, 1e18])
def test_a_closed_switch_lets_nothing_through(big_m):
    problem = posed(c=[2, -30, 0], A_ub=[[1, -big_m, 0]], b_ub=[0], ub=[4, 1, 0], integrality=[0, 1, 0], sense="max")
    assert assert_optimum(problem, 0).x[0] == 0


@pytest.mark.parametrize(("excess", "edge"), [(2.0**-43, 2.0**50), (2.0**-50, 2.0**60), (2.0**-52, 2.0**70)])
@pytest.mark.parametrize("as_row", [False, True])
def test_a_slight_slope_counts_along_all_of_a_finite_edge(excess, edge, as_row):
    rows = dict(A_ub=[[-1, 1, 0], [1, 0, 0]], b_ub=[-2, edge if as_row else math.inf])
    result = solve(posed(c=[1, -1 - excess, 0], **rows, ub=[math.inf if as_row else edge] * 2 + [0]))
    at_far_end = Fraction(edge) - (1 + Fraction(excess)) * (Fraction(edge) - 2)
    assert at_far_end < -100 and result.bound <= at_far_end


def test_a_denominator_that_is_negative_only_in_a_far_corner_gives_no_optimum():
    result = solve(posed(num0=1, den=[[1, -1, 0]], den0=2.0**40 - 1, ub=[2.0**40, 2.0**40, 0]))
    assert result.status in (Status.ZERO_DENOMINATOR, Status.NUMERICAL_ERROR)


def test_a_sign_that_changes_only_far_along_a_ray_is_found():
    result = solve(posed([[1, 0, 0]], 0, [[0, -1, 0]], 900, ub=[1, math.inf, 0]))
    assert result.status == Status.ZERO_DENOMINATOR and "changes sign" in str(result.message)


@pytest.mark.parametrize("seed", range(3))
def test_a_point_is_found_in_front_of_cameras_that_look_almost_one_way(seed):
    """Each depth is a denominator, held at or above zero by a row of its own. The planted point has no error."""
    rng = np.random.default_rng(seed)
    axes = [0.2, 0.1, 1] + 1e-4 * rng.normal(size=(6, 3))
    offsets = rng.normal(size=6) * [1e-4, 1e-4, 1e-4, 1e-4, 0.1, 0.3]
    slopes = 1500 * rng.normal(size=(6, 3))
    misses = np.c_[slopes, -slopes @ [0.1, 0.4, 3]]
    errors = np.r_[misses, -misses]
    depths = np.r_[axes, axes], np.r_[offsets, offsets]
    problem = Problem(errors[:, :3], errors[:, 3], *depths, A_ub=-axes, b_ub=offsets, lb=-math.inf, reduce="max")
    np.testing.assert_allclose(assert_optimum(problem, 0).x, [0.1, 0.4, 3], atol=1e-6)


def test_the_plants_that_are_closed_produce_nothing():
    capacity, fixed, unit = [90, 150], [700, 300], [1, 4]
    answer = Model(
        minimize="(700*u + a + 300*v + 4*b) / (a + b)",
        subject_to=["a <= 1e15*u", "b <= 1e15*v", "a + b >= 60"],
        variables={"a": [0, 90], "b": [0, 150], "u": "binary", "v": "binary"},
    ).solve()
    plans = [amounts for amounts in itertools.product(*([0, most] for most in capacity)) if any(amounts)]
    best = min((np.dot(fixed, np.sign(plan)) + np.dot(unit, plan)) / sum(plan) for plan in plans)
    assert answer["status"][0] == "optimal" and answer["value"][0] == pytest.approx(best)


def test_an_objective_without_any_value_has_no_ray():
    assert solve(posed(den0=0, c=[-1, 0, 0])).status == Status.ZERO_DENOMINATOR


@pytest.mark.parametrize("exact", [True, False])
def test_an_optimum_of_exactly_zero_needs_no_tolerance(exact):
    assert assert_optimum(posed([[1, 2, 0]], 0, [[1, 0, 1]], 1, ub=1), 0, atol=0, exact=exact).gap == 0


def test_a_denominator_that_only_touches_zero_far_from_the_origin_does_not_change_sign():
    """In the equation, y = -513 + 1024 u + 65536 v, where u = -535 - x >= 0 and v = z + 79 >= 0."""
    rows = dict(A_ub=[[-(2.0**-16), 0, 2.0**-9]], b_ub=[-0.1460418701171875], A_eq=[1e5, 97.65625, -6.4e6])
    box = dict(lb=[-537, -np.inf, -79], ub=[-535, 2559, -78.96875])
    ratio = [[0, 9 / 1024, -96]], -7579.4912109375, [[0, 3 / 1024, 0]], 1539 / 1024
    result = solve(posed(*ratio, **rows, b_eq=452049902.34375, **box, sense="max"))
    assert "changes sign" not in str(result.message) and result.value == pytest.approx(3, abs=1e-6)


@pytest.mark.parametrize("kernel", ["simplex", "ipm"])
def test_a_vast_cost_hides_no_ray_of_another_variable(kernel):
    """y may grow for ever, and only the numerator grows with it."""
    rows = dict(A_ub=[[0, -32, 1], [-4, 0, 0], [0, -224, 14]], b_ub=[2, 0, 7], ub=[0.75, np.inf, 1])
    problem = posed([[4e33, 32000, 1000]], -1000, [[8000, 0, 2000]], 2000, **rows, sense="max")
    result = solve(problem, kernel=kernel)
    assert result.status in (Status.UNBOUNDED, Status.NUMERICAL_ERROR) and result.bound == np.inf

"""Constraints on a ratio. The models share one shape, so that they share their compilation."""

import jax
import numpy as np
import pytest

from jaxslr import Model, Status, solve


def model(objective, linear, ratio):
    variables = {"x": [0, 10], "y": [0, 10]}
    return Model(maximize=objective, subject_to=[linear, ratio], variables=variables, parameters={"a": 0})


SHIFTED = model("x + y / 100", "y <= 4", "x / (y + a) <= 1")


def test_each_instance_gets_its_own_sign():
    # The denominator is positive by the bounds; negative by the bounds; negative only by the row; and neither.
    result = solve(SHIFTED.problem(a=[1, -11, -5, -2, np.nan]))
    assert result.status.tolist() == [Status.OPTIMAL] * 3 + [Status.ZERO_DENOMINATOR, Status.INVALID_DATA]
    np.testing.assert_allclose(result.value[:3], [5.04, 10.04, 10.04])


def test_a_denominator_that_changes_sign_gives_no_point():
    assert np.isnan(solve(SHIFTED.problem(a=-2)).x).all()


def test_an_empty_region_is_infeasible_whatever_the_sign():
    assert solve(model("x", "y <= -1", "x / (y - 2) <= 1").problem()).status == Status.INFEASIBLE


def test_a_share_is_solved_unless_the_optimum_is_where_its_total_is_zero():
    result = solve(model("a * (x + 2*y)", "x + y <= 8", "x / (x + y) >= 0.25").problem(a=[1, -1]))
    assert result.status.tolist() == [Status.OPTIMAL, Status.ZERO_DENOMINATOR]
    assert result.value[0] == pytest.approx(14)
    assert result.x[1].tolist() == [0, 0] and result.value[1] == 0 and result.gap[1] <= 1e-6


def test_traced_parameters_get_the_same_rows():
    a = np.array([1.0, -5.0, -2.0])
    traced = jax.jit(jax.vmap(lambda a: SHIFTED.problem(a=a)))(a)
    eager = SHIFTED.problem(a=a)
    for name in ("A_ub", "b_ub", "den0"):
        np.testing.assert_array_equal(getattr(traced, name), getattr(eager, name))
    slopes = jax.grad(lambda a: SHIFTED.problem(a=a).b_ub[:, 1].sum())(a)
    assert slopes.tolist() == [1, -1, 0]


def test_a_ray_counts_only_if_the_constraints_are_defined_somewhere():
    """A share of 2 leaves only x = y = 0."""
    variables = {"x": [0, 1], "y": [0, 1], "z": [0, None]}
    share = Model(maximize="z", subject_to=["x / (x + y) >= a"], variables=variables, parameters={"a": 0})
    result = solve(share.problem(a=[0.5, 2]))
    assert result.status.tolist() == [Status.UNBOUNDED, Status.ZERO_DENOMINATOR]

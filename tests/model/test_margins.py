"""On whole points, a ratio in a constraint holds only where its denominator is not zero."""

import operator
from fractions import Fraction
from itertools import product

import jax
import numpy as np
import pytest

from jaxslr import Model, Status, optimal_value, solve

SIZE = np.array([40, 25, 70, 55])
MEAN = np.array([48, 66, 52, 71])
RELATIONS = {"<=": operator.le, ">=": operator.ge, "==": operator.eq}


def picks(*more):
    return Model(
        minimize="sum(cost[g] * x[g] for g in groups)",
        subject_to={"mean": "low <= sum(size[g] * mean[g] * x[g] for g in groups) / total <= 60", **dict(more)},
        expressions={"total": "sum(size[g] * x[g] for g in groups)"},
        sets={"groups": 4},
        parameters={"cost[groups]": SIZE, "size[groups]": SIZE, "mean[groups]": MEAN, "low": 57},
        variables={"x[groups]": "binary"},
    )


def cheapest_picks(size, low):
    points = [np.array(x) for x in product((0, 1), repeat=4)]
    return min(SIZE @ x for x in points if size @ x and low <= (size * MEAN) @ x / (size @ x) <= 60)


def blend(least, most, objective="2*a + 3*b"):
    """Each amount is 0, or between `least` and `most`."""
    return Model(
        minimize=objective,
        subject_to={
            "share": "b / (a + b) >= share",
            "a_most": "a <= most * use_a",
            "b_most": "b <= most * use_b",
            "a_least": "a >= least * use_a",
            "b_least": "b >= least * use_b",
        },
        variables={"a": [0, None], "b": [0, None], "use_a": "binary", "use_b": "binary"},
        parameters={"least": least, "most": most, "share": 0.3},
    )


def test_an_empty_pick_has_no_mean(either_engine):
    result = solve(picks().problem())
    assert result.status == Status.OPTIMAL and result.value == 165 and result.verified


def test_each_instance_gets_its_own_margin_whatever_its_coefficients():
    sizes = np.array(
        [SIZE, -SIZE, SIZE * np.pi * 1e-9, np.sqrt(SIZE) * 1e9, SIZE * [1, 0, 1, 1], SIZE * [1, 1, 1e-8, 1]]
    )
    lows = np.array([[47], [51], [57]])
    result = solve(picks().problem(size=sizes[:-2], low=lows))
    assert result.value.tolist() == [[cheapest_picks(size, low) for size in sizes[:-2]] for [low] in lows]
    result = solve(picks().problem(size=sizes[-2:], low=51))
    assert result.value.tolist() == [cheapest_picks(size, 51) for size in sizes[-2:]]
    assert (result.status == Status.OPTIMAL).all()


@pytest.mark.slow
def test_traced_parameters_get_the_same_margins():
    model = picks()
    sizes = np.array([SIZE, -SIZE / 8])
    traced = jax.jit(jax.vmap(lambda size: model.problem(size=size)))(sizes)
    np.testing.assert_allclose(traced.b_ub, model.problem(size=sizes).b_ub, rtol=1e-6)
    value, slope = jax.value_and_grad(lambda least: optimal_value(blend(1, 10).problem(least=least)))(2.0)
    assert (value, slope) == pytest.approx((6, 3))


@pytest.mark.parametrize(("least", "most"), [(2, 10), (1e-3, 1), (1, 1e6), (1e6, 1e9)])
def test_an_amount_that_is_zero_or_large_has_a_margin_which_takes_no_dual(least, most):
    answer = blend(least, most).solve(report=["duals", "slacks"])
    assert answer["status"][0] == "optimal" and answer["value"][0] == pytest.approx(3 * least)
    assert answer["dual[b_least]"][0] == pytest.approx(3) and answer["slack[share]"][0] == pytest.approx(0.7)


def test_an_amount_that_can_be_as_small_as_it_likes_has_no_margin():
    answer = blend(0, 10).solve({"least": [0, 2]})
    assert list(answer["status"]) == ["zero_denominator", "optimal"] and list(answer["value"]) == [0, 6]
    assert "is zero at the best point" in answer["message"][0]


@pytest.mark.parametrize(
    ("denominator", "upper", "best"), [("x - y", None, 1), ("0.3*x - 0.1*y", None, 1), ("sqrt(2)*x - y", 9, 1)]
)
def test_a_sign_that_only_a_row_keeps_has_a_margin_too(denominator, upper, best):
    variables = {"x": [0, upper, "integer"], "y": [0, upper, "integer"]}
    model = Model(
        minimize="x + y", subject_to=[f"{denominator} >= 0", f"y / ({denominator}) <= 5"], variables=variables
    )
    result = solve(model.problem())
    assert result.status == Status.OPTIMAL and result.value == best


def test_many_denominators_get_their_margins():
    model = Model(
        minimize="sum(a[t] for t in days)",
        subject_to=["on[t] / a[t] <= 0.5 for t in days", "a[t] <= 10 * on[t] for t in days"],
        sets={"days": 9},
        variables={"a[days]": [0, 10], "on[days]": "binary"},
    )
    result = solve(model.problem())
    assert result.status == Status.OPTIMAL and result.value == pytest.approx(18)


def test_the_message_says_so_if_every_point_has_a_zero_denominator():
    answer = picks(("few", "sum(x[g] for g in groups) <= 1")).solve()
    assert answer["status"][0] == "zero_denominator"
    assert "No point satisfies the constraints without a zero denominator" in answer["message"][0]
    assert "constraint mean" in answer["message"][0]


def test_a_ray_along_which_the_denominator_is_zero_is_not_unbounded():
    variables = {"x": "binary", "y": [0, None]}
    model = Model(maximize="y", subject_to=["x / x >= k"], variables=variables, parameters={"k": 0})
    assert list(model.solve({"k": [0.5, 2]})["status"]) == ["unbounded", "zero_denominator"]


def test_a_conflict_is_that_of_the_constraints_as_written():
    model = picks(("first", "x[0] >= 1"), ("others", "x[1] + x[2] + x[3] <= 0"), ("near", "abs(x[0] - x[1]) <= 1"))
    answer = model.solve()
    assert answer["status"][0] == "infeasible"
    assert "mean (lower limit), first, others" in answer["message"][0] and "near" not in answer["message"][0]


def test_rows_of_hidden_variables_stay_last():
    answer = picks(("near", "abs(x[0] - x[1]) <= 0")).solve({"low": [51, 57]}, report="slacks")
    assert list(answer["value"]) == [65, 190] and list(answer["slack[near]"]) == [0, 0]


def written(coefficients):
    *slopes, constant = coefficients
    return " + ".join([*(f"{float(slope)} * x[{j}]" for j, slope in enumerate(slopes)), str(float(constant))])


@pytest.mark.parametrize("seed", range(60))
def test_small_models_agree_with_enumeration(seed):
    rng = np.random.default_rng(seed)
    lower = rng.integers(-1, 2, 3)
    points = [np.array([*x, 1], object) for x in product(*(range(low, low + 3) for low in lower.tolist()))]
    cost = np.append(rng.integers(-1, 5, 3), 0)
    texts = []
    multiplied_out = points
    dens = []
    for _ in range(rng.integers(1, 3)):
        unit = Fraction(str(rng.choice([1, -1, 0.1, -0.37, 250])))
        slopes = rng.integers(-2 if seed % 2 else 0, 4, 3)
        den = unit * np.append(slopes, -slopes @ lower).astype(object)
        num = unit * np.append(rng.integers(-3, 4, 3), 0).astype(object)
        num[-1] = -num[:-1] @ lower
        relation = str(rng.choice(list(RELATIONS)))
        limit = Fraction(int(rng.integers(-2, 3)), 2)
        sign = 1 if unit > 0 else -1
        texts += [f"({written(num)}) / ({written(den)}) {relation} {float(limit)}", f"{written(den / unit)} >= 0"]
        multiplied_out = [
            x for x in multiplied_out if sign * den @ x >= 0 and RELATIONS[relation](sign * (num - limit * den) @ x, 0)
        ]
        dens.append(den)
    values = [cost @ x for x in multiplied_out if all(den @ x for den in dens)]

    model = Model(
        minimize=written(cost),
        subject_to=texts,
        sets={"items": 3},
        parameters={"lower[items]": lower},
        variables={"x[j in items]": ["lower[j]", "lower[j] + 2", "integer"]},
    )
    result = solve(model.problem())
    assert result.status == (Status.OPTIMAL if values else Status.ZERO_DENOMINATOR)
    if values:
        assert result.value == min(values) and all(den @ [*map(int, result.x), 1] for den in dens)

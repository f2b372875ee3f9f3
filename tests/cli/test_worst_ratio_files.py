"""max, min and abs in model files, and `reduce` in problem files."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest

from jaxslr import Model, Status, solve


def model(objective, *constraints, y=(0, 4)):
    return Model(minimize=objective, subject_to=constraints, variables=dict(x=[0, 4], y=y), parameters=dict(a=2, b=-3))


@pytest.mark.parametrize(
    "text",
    [
        "max(x / (y + 1), a * y / (x + 2) - 1, 0.1) + b * x - 2",
        "y - min(x / (y + 1), b / (x + 1))",
        "b * max(x / (y + 1), y, -max(a, b)) / a",
        "max(abs(x / (y + 1) - a), a * abs(y / (x + 1) - 0.3) / 0.3)",
        "max(abs(x - a * y) / (y + 1), max(1 / (x + 1), y) + a)",
        "min(-abs(x / (y + 1) - 1), b * abs(y - 1))",
        "abs(1 / (x + 1) - 0.5) + x",
        "max(abs(x - 1) / (x + a) - 1, 0)",
    ],
)
def test_the_objective_is_the_expression(text):
    points, a, b = np.random.default_rng(0).uniform(0, 4, (20, 2)), [0.5, 2, 3], [-1, -3, -0.2]
    expected = [[eval(text, dict(x=x, y=y, a=a[k], b=b[k])) for k in range(3)] for x, y in points]
    np.testing.assert_allclose(model(text).problem(a=a, b=b).objective(points[:, None]), expected, rtol=1e-13)
    traced = jax.jit(lambda a, b: model(text).problem(a=a, b=b).objective(points[:, None]))(np.array(a), np.array(b))
    np.testing.assert_allclose(traced, expected, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["max(x / (y + 1), y) + 1 / (x + 1)"], "only a linear term beside it"),
        (["max(x / (y + 1) + y / (x + 1), 1)"], "a sum of ratios inside"),
        (["max(x / (y + 1) + y, 1)"], "a ratio plus a variable"),
        (["min(abs(x / (y + 1) - 1), y)"], "mixes a max with a min"),
        (["x * max(1 / (y + 1), 2)"], "is not linear"),
        (["1 / max(x, 1 / y)"], "is not linear"),
        (["max(x / (y + 1), 1) / (x + 1)"], "is not linear"),
        (["max(x, y) / 0"], "divides by zero"),
        (["x", "max(x / (y + 1), y) >= 1"], "can only be kept below a constant"),
        (["abs(" * 20 + "1 / x" + ")" * 20], "mixes a max with a min"),
    ],
)
def test_other_forms_are_refused(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        model(*arguments)


def test_a_factor_that_would_turn_the_max_into_a_min_fails_its_instance():
    result = solve(model("a * max(1 / (x + 1), x)").problem(a=[1, -1]))
    assert result.status.tolist() == [Status.OPTIMAL, Status.INVALID_DATA]
    assert result.value[0] == pytest.approx((5**0.5 - 1) / 2)


@pytest.mark.parametrize("objective", ["max(x + 1, 2 / (1 - y / 9))", "min(x + 1, 2 / (1 - y / 9))"])
def test_a_constraint_that_is_undefined_at_the_best_point_keeps_the_value(objective):
    result = solve(model(objective + " + x + y", "x / (x + y + a) <= 0.5").problem(a=[0, 1]))
    assert result.status.tolist() == [Status.ZERO_DENOMINATOR, Status.OPTIMAL]
    np.testing.assert_allclose(result.value, eval(objective, dict(x=0, y=0)))


def test_a_sweep_names_a_denominator_under_abs_that_is_negative(run):
    text = 'minimize = "max(abs(x - 5) / (x + a), 0)"\n[variables]\nx = [0, 1]\n[parameters]\na = 1'
    Path("miss.toml").write_text(text)
    good, bad = run("solve miss.toml --sweep a=1,-3 --out -").rows
    assert float(good["value"]) == 2 and bad["status"] == "zero_denominator" and "can be negative" in bad["message"]


@pytest.mark.parametrize("suffix", ["json", "npz"])
def test_problem_files_have_reduce(run, suffix):
    data = dict(num=[[1], [-1]], num0=[0, 3], den=[[0], [0]], den0=[1, 2], reduce="max")
    for reduce, code in (("max", 0), ("mean", 2)):
        Path("problem.json").write_text(json.dumps(data | dict(reduce=reduce)))
        np.savez("problem.npz", **data | dict(reduce=reduce))
        done = run(f"solve problem.{suffix} --out -")
        assert done.code == code and ("reduce must be" in done.err if code else float(done.rows[0]["value"]) == 1)

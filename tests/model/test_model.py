import pickle
import re
from pathlib import Path

import jax
import numpy as np
import pytest

from jaxslr import Model, solve

BOX = {"x": [0, 4], "y": [0, 5]}
TOML = """# coûts à Besançon
maximize = "x / (y + 1) + débit * y"
subject_to = ["x + y <= débit"]
[variables]
x = [0, inf]
y = [0, "2 * débit"]
[parameters]
"débit" = 3
"""


def model(objective="x / (y + 1)", *constraints, variables=BOX, **parameters):
    return Model(
        maximize=objective, subject_to=constraints, variables=variables, parameters={"a": 2, "b": 3} | parameters
    )


@pytest.mark.parametrize(
    ("text", "function"),
    [
        (
            "(4*x + 3) / (y + 5) - a * (x + b*y) / (x + 2) - 0.01*x + 7",
            lambda x, y, a, b: (4 * x + 3) / (y + 5) - a * (x + b * y) / (x + 2) - 0.01 * x + 7,
        ),
        ("-(x / (y + 1) - 1 / (x + a)) / b", lambda x, y, a, b: -(x / (y + 1) - 1 / (x + a)) / b),
        ("x * (2 + a / (y + 1))", lambda x, y, a, b: x * (2 + a / (y + 1))),
        ("1 / (y + 1) * (x - b) / a", lambda x, y, a, b: (x - b) / (y + 1) / a),
        ("a**b * x - -y / (a^2 + 1) + b % a", lambda x, y, a, b: a**b * x + y / (a**2 + 1) + b % a),
        (
            "sqrt(a) * x / (max(a, b, 2.5) + exp(-b) * y)",
            lambda x, y, a, b: a**0.5 * x / (np.maximum(np.maximum(a, b), 2.5) + np.exp(-b) * y),
        ),
        ("x * a * 90% - 1 + 7 % -3 + 7%4 + 12.5 % * y * b", lambda x, y, a, b: 0.9 * a * x + b * y / 8),
        ("-a^2 * x + 2**-b * y - 2**3**a + 1_0 // b", lambda x, y, a, b: -(a**2) * x + 2**-b * y - 2**3**a + 10 // b),
        ("min(a,2,3) * x + max(1,100) * b", lambda x, y, a, b: np.minimum(a, 2) * x + 100 * b),
        ("x  # first\n + y  # second\n", lambda x, y, a, b: x + y + 0 * a * b),
    ],
)
def test_objective_is_the_expression(text, function):
    a = np.array([[1.0], [2.5], [4.0]])
    b = np.array([0.5, 3.0])
    problem = model(text).problem(a=a, b=b)
    assert problem.batch_shape == (3, 2)
    np.testing.assert_allclose(
        problem.objective([1.3, 0.7]), function(1.3, 0.7, *np.broadcast_arrays(a, b)), rtol=1e-14
    )


def test_rows_are_in_the_order_written():
    problem = model("x", "1 <= x + 2*y <= a", "x - b == y", "x ≥ y / 2").problem()
    assert problem.A_ub.tolist() == [[-1, -2], [1, 2], [-1, 0.5]]
    assert problem.b_ub.tolist() == [-1, 2, 0]
    assert (problem.A_eq.tolist(), problem.b_eq.tolist()) == ([[1, -1]], [3])


def test_only_fields_that_vary_are_batched():
    problem = model("x / (y + b)", "x <= a", "x / (y + 1) <= 3").problem(a=np.arange(1e6))
    assert problem.b_ub.shape == (10**6, 2)
    assert (problem.A_ub.shape, problem.num.shape, problem.den0.shape) == ((2, 2), (1, 2), (1,))


def test_infinite_parameter_is_an_absent_bound_but_division_by_zero_is_invalid():
    problem = model("x", "x + y <= a", "x <= 1 / b", variables={"x": [None, "a"], "y": ["-inf", 1]}).problem(
        a=np.inf, b=0
    )
    assert np.isfinite(problem.A_ub).all()
    np.testing.assert_array_equal(problem.b_ub, [np.inf, np.nan])
    assert (problem.lb.tolist(), problem.ub.tolist()) == ([-np.inf, -np.inf], [np.inf, 1])


def test_tracers_give_derivatives():
    plant = model("a * x / (y + a**2)", "x / (y + 1) <= a")
    slope = jax.jit(jax.vmap(jax.grad(lambda a: plant.problem(a=a, b=1).objective(np.ones(2)))))
    a = np.array([0.5, 2.0])
    np.testing.assert_allclose(slope(a), (1 - a**2) / (1 + a**2) ** 2, rtol=1e-6)


def test_python_keywords_and_odd_letters_are_names():
    queue = Model(minimize="lambda / (µ - lambda) + self", variables={"µ": [2, 3]}, parameters={"lambda": 1, "self": 0})
    assert queue.problem(**{"lambda": 1.5, "self": 1}).objective([2.0]) == 4


def test_a_long_sum_is_not_nesting_and_pickles():
    names = [f"x{k}" for k in range(20_000)]
    wide = Model(minimize=f"({' + '.join(names)}) / (x0 + 1)", variables=dict.fromkeys(names, (0, 1)))
    assert pickle.loads(pickle.dumps(wide)).problem().num.sum() == 20_000


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["1 + x * y"], "x * y is a product of variables"),
        (["x**2"], "is not linear"),
        (["x / (1 + y / x)"], "ratio within a ratio"),
        (["x / 0"], "divides by zero"),
        (["sqrt(x)"], "sqrt() of a variable"),
        (["x + budgte"], "unknown name 'budgte'; did you mean 'budget'?"),
        (["2x"], "a * is missing"),
        (["a(x + 1)"], "a * is missing"),
        (["0,5 * x"], "write decimals with a point"),
        (["(x + 1"], "never closed"),
        ([""], "it is empty"),
        (["__import__('os').getcwd()"], "is not arithmetic"),
        (["x if a"], "needs an else"),
        (["(" * 300 + "x" + ")" * 300], "limit of 100 levels"),
        (["-" * 500 + "x"], "limit of 100 levels"),
        (["-" * 50_000 + "x"], "limit of 100 levels"),
        (["x * 90%-1"], "percent sign or a remainder"),
        (["x * a% - 1"], "write a / 100"),
        (["x * min(a, 1,000)"], "1,000 could be one number or two"),
        (["x * min(a,1,500)"], "1,500 could be"),
        (["x * max(a, 2,5)"], "2,5 could be"),
        (["x + " + "z" * 10_000], "unknown name"),
        (["x", "x + y"], "needs <=, >= or =="),
        (["x", "x < 1"], "strict inequality"),
        (["x", "x = 1"], "not ="),
        (["x", "x / (y + 1) <= y"], "one ratio against a constant"),
        (["x", "x / (y + 1) + 1 / (x + 1) <= 2"], "one ratio against a constant"),
    ],
)
def test_a_bad_expression_gets_one_line(arguments, cause):
    with pytest.raises(ValueError, match=re.escape(cause)) as caught:
        model(*arguments, budget=1)
    assert arguments[-1][:20] in str(caught.value)
    assert "\n" not in str(caught.value) and len(str(caught.value)) < 300


@pytest.mark.parametrize("text", ["x <= a\n-x <= 1", "x <= a\n- y <= 1", "0 <= x\n-y <= 1", "x <= a\ny <= 1"])
def test_constraints_on_separate_lines_are_not_chained(text):
    with pytest.raises(ValueError, match="a constraint on each line"):
        model("x", text)


def test_one_constraint_may_span_lines():
    problem = model("x", "1 <= x\n - y\n + 1 <= 5", "x\n-y <= 2\n-a", "x <= (a\n-y) <= 3").problem()
    assert problem.b_ub.tolist() == [0, 4, 0, 2, 1]


def test_a_model_past_a_limit_is_refused():
    variables = {f"x{k}": (0, 1) for k in range(8000)}
    total = " + ".join(variables)
    reciprocals = " + ".join(f"1 / {name}" for name in variables)
    with pytest.raises(ValueError, match="characters, over the limit"):
        model("x" + " + x" * 600_000)
    with pytest.raises(ValueError, match="multiplying it out passes the limit"):
        model(f"({total}) * ({reciprocals})", variables=variables)
    with pytest.raises(ValueError, match="more ratios than the limit"):
        model(" + ".join(["1 / x"] * 10_001))
    with pytest.raises(ValueError, match="numbers, over the limit"):
        model(reciprocals, variables=variables)


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ({"aa": 1}, "did you mean 'a'"),
        ({"a": "one"}, "real numbers"),
        ({"a": [1, 2], "b": [1, 2, 3]}, "a (2,), b (3,)"),
    ],
)
def test_bad_parameter_values_are_named(values, cause):
    with pytest.raises(ValueError, match=re.escape(cause)):
        model().problem(**values)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_load_reads_any_encoding(tmp_path, encoding):
    path = tmp_path / "m.toml"
    path.write_bytes(TOML.replace("\n", "\r\n").encode(encoding))
    assert Model.load(path).problem(débit=4).ub.tolist() == [np.inf, 8]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("subject_to", "subjet_to", "did you mean 'subject_to'"),
        ("maximize", "maximise", "did you mean 'maximize'"),
        ("[variables]", 'minimize = "x"\n[variables]', "exactly one of"),
        ("[parameters]", 'subject_to = ["x <= 1"]\n[parameters]', "move it to the top"),
        ("[0, inf]", "0", "[lower, upper]"),
        ("[0, inf]", '[0, "y"]', "only numbers and parameters"),
        ("[0, inf]", "[0, inf", "line 6"),
        ("= 3", "= [3, 4]", "one number"),
        ("= 3", "= 3\nx = 1", "more than one variable or parameter"),
    ],
)
def test_a_bad_file_is_named_with_the_cause(tmp_path, old, new, cause):
    path = tmp_path / "m.toml"
    path.write_text(TOML.replace(old, new), encoding="utf-8")
    with pytest.raises(ValueError, match=rf"m\.toml: .*{re.escape(cause)}"):
        Model.load(path)


def test_the_first_model_of_the_docs_has_the_plan_that_they_show(tmp_path):
    page = (Path(__file__).parents[2] / "docs/models.md").read_text(encoding="utf-8")
    path = tmp_path / "workshop.toml"
    path.write_text(page.partition("```toml")[2].partition("```")[0], encoding="utf-8")
    result = solve(Model.load(path).problem())
    np.testing.assert_allclose(result.x, [40, 10])
    assert f"value    = {result.value:.9f}" in page

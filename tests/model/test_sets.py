"""Models over sets. Their syntax is Python's, so `eval` on dicts is the truth."""

import pickle
import re
import tracemalloc
from dataclasses import replace
from itertools import product

import jax
import numpy as np
import pandas as pd
import pytest

from jaxslr import Model, Status, optimal_value, solve

SETS = {"teas": ["black", "green", "chai"], "dear": ["chai", "black"], "weeks": 4, "years": [2021, 2022]}
LABELS = SETS | {"weeks": range(4)}
RANDOM = np.random.default_rng(0)
SHAPES = {"price": ["teas"], "pull": ["weeks", "teas"], "near": ["teas", "teas"], "growth": ["years"]}
VALUES = {name: RANDOM.uniform(1, 2, [len(LABELS[s]) for s in sets]) for name, sets in SHAPES.items()}
VARIABLES = {"x[teas]": [0, 1], "z": [0, 1], "y[weeks, teas]": [0, 1]}
EXPRESSIONS = {
    "sold[t in weeks]": "sum(pull[t, j] * y[t, j] for j in teas)",
    "step[t in weeks]": "sold[t] - sold[t - 1]",
    "share[t in weeks, j in teas]": "y[t, j] / (1 + sold[t])",
    "total": "z + sum(x[j] for j in teas)",
}


def model(objective="z", *constraints, **more):
    parameters = {f"{name}[{', '.join(SHAPES[name])}]": value for name, value in VALUES.items()}
    statement = dict(sets=SETS, variables=VARIABLES, expressions=EXPRESSIONS)
    parameters |= {"staple[teas]": [1, 0, 1], "a": 2}
    return Model(minimize=objective, subject_to=constraints, **statement | dict(parameters=parameters) | more)


def by_label(values, *sets):
    keys = [key if len(key) > 1 else key[0] for key in product(*(LABELS[name] for name in sets))]
    return dict(zip(keys, np.ravel(values)))


class Lookup:
    def __init__(self, function):
        self.function = function

    def __getitem__(self, key):
        return self.function(*key) if isinstance(key, tuple) else self.function(key)


def truth(text, point, values=VALUES, **names):
    names |= LABELS | {name: by_label(value, *SHAPES[name]) for name, value in values.items()}
    names |= dict(x=by_label(point[:3], "teas"), z=point[3], y=by_label(point[4:], "weeks", "teas"))
    names |= dict(a=2, staple=by_label([1, 0, 1], "teas"))
    names["total"] = eval(EXPRESSIONS["total"], names)
    for key, body in list(EXPRESSIONS.items())[:3]:
        indices = ", ".join(re.findall(r"(\w+) in", key))
        names[key.partition("[")[0]] = Lookup(eval(f"lambda {indices}: {body}", names))
    return eval(text, names)


OBJECTIVES = [
    "sum(price[j] * x[j] for j in teas) / (1 + total)",
    "sum(0.9**t * sum(price[j] * y[t, j] for j in teas) / (a + sold[t]) for t in weeks) / len(weeks)",
    "sum(near[i, j] * x[i] / (1 + x[j]) - z / (price[i] + x[i]) for i in teas for j in teas if i != j)",
    "sum(step[t] for t in weeks if t > 0 and staple['chai'] > 0) + sum(x[j] for j in dear) + y[3, 'green']",
    "sum(y[(t + 1) % len(weeks), j] for t in weeks if t % 2 == 0 for j in teas if not (j == 'chai' or t < 1))",
    "sum(price[j] * share[t, j] for j in teas if j in dear for t in weeks if 0 < t <= 2) + sold[0] + sold[0]",
    "sum(x[j] * (price[j] + 1 / (1 + y[0, j])) for j in teas if j not in dear or staple[j])",
    "sum(growth[n] * (n - 2020) * z for n in years) + growth[2022] * max(price[j] for j in teas) * z",
    "sum(sum(x[j] for j in teas if staple[j] > t) for t in weeks) + sum(z / (1 + z) for j in dear if j == 'chai')",
    "max(abs(sold[t] - a) / (1 + total) for t in weeks) + z",
    "a * min(min(share[t, j] for j in teas if j != 'green') - t for t in weeks)",
    "sum(z for t in weeks if t == 0 or staple['black'] / t > 0.4) + sum(1 / (1 + z) for t in weeks if t > 9)",
]


@pytest.mark.parametrize("text", OBJECTIVES)
def test_the_objective_is_the_expression(text):
    point = RANDOM.uniform(0, 1, 16)
    batch = {name: RANDOM.uniform(1, 2, (2, *value.shape)) for name, value in VALUES.items()}
    expected = [truth(text, point, {name: value[k] for name, value in batch.items()}) for k in range(2)]
    posed = pickle.loads(pickle.dumps(model(text)))
    assert posed.problem().objective(point) == pytest.approx(truth(text, point), rel=1e-13)
    np.testing.assert_allclose(posed.problem(**batch).objective(point), expected, rtol=1e-13)
    with jax.numpy_rank_promotion("raise"):
        traced = jax.jit(lambda batch: posed.problem(**batch))(batch)
    np.testing.assert_allclose(traced.objective(point), expected, rtol=1e-5)


@pytest.mark.parametrize(
    "text",
    [
        "price[o] * x[o] / (1 + sum(near[o, j] * x[j] for j in teas if j != o))",
        "sum(share[t, o] + y[t, o] for t in weeks) + sum(x[j] / (1 + z) for j in teas if staple[j] > 0 and j != o)",
        "sum(x[j] for j in teas if j == o or price[j] > price['chai']) + near[o, o]",
    ],
)
def test_for_each_is_the_first_axis(text):
    point = RANDOM.uniform(0, 1, 16)
    nears = RANDOM.uniform(1, 2, (2, 3, 3))
    expected = [[truth(text, point, VALUES | {"near": near}, o=o) for near in nears] for o in SETS["teas"]]
    np.testing.assert_allclose(model(text, for_each="o in teas").problem(near=nears).objective(point), expected)


def test_a_condition_on_for_each_comes_before_the_indices_and_the_terms():
    text = "sum(step[t + 1] + y[o - t - 1, 'chai'] + abs(z - 1 / (o - t)) for t in weeks if t < o)"
    point = RANDOM.uniform(0, 1, 16)
    problem = model(text, for_each="o in weeks").problem()
    fixed = replace(problem, lb=np.append(point, [0] * 4), ub=np.append(point, [9] * 4))
    np.testing.assert_allclose(solve(fixed).value, [truth(text, point, o=o) for o in range(4)], atol=1e-9)


def test_rows_and_ratios_are_as_if_written_out():
    indexed = model(
        "sum(x[j] / (1 + z) + price[j] / (2 + x[j]) for j in dear)",
        "0.1 <= x[j] / (1 + z) <= price[j] for j in dear",
        "x[j] == z for j in teas if staple[j] == 0",
    )
    spelt = model(
        " + ".join(f"x['{j}'] / (1 + z) + price['{j}'] / (2 + x['{j}'])" for j in SETS["dear"]),
        *(f"0.1 <= x['{j}'] / (1 + z) <= price['{j}']" for j in SETS["dear"]),
        "x['green'] == z",
    )
    for left, right in zip(jax.tree.leaves(indexed.problem()), jax.tree.leaves(spelt.problem())):
        np.testing.assert_array_equal(left, right)


def test_a_constraint_can_leave_out_the_member_of_for_each():
    rivals = model("-x[o]", "x[j] / (1 + z) <= 0.1 for j in teas if j != o", "total <= 1.5", for_each="o in teas")
    np.testing.assert_allclose(solve(rivals.problem()).value, -1)


def test_bounds_may_depend_on_the_indices():
    variables = {"z": "binary", "y[t in weeks, j in dear]": ["-t", "price[j]", "integer"]}
    problem = model(variables=variables, expressions={}).problem()
    assert problem.lb.tolist() == [0, 0, 0, -1, -1, -2, -2, -3, -3] and problem.integrality.all()
    assert problem.ub.tolist() == [1, *VALUES["price"][[2, 0]].tolist() * 4]


def test_sweeping_one_entry_batches_only_the_fields_that_read_it():
    posed = model(
        "sum(near[j, j] * x[j] for j in teas) / (1 + near['chai', 'green'] * z)", "total <= near['black', 'chai']"
    )
    problem = posed.problem(**{"near[black,chai]": np.arange(1000.0), "near['green', 'green']": 7})
    assert problem.b_ub.shape == (1000, 1) and problem.num[0, 1] == 7
    assert (problem.num.shape, problem.den.shape, problem.A_ub.shape) == ((1, 16),) * 3


def test_values_may_come_by_label():
    posed = model("sum(price[j] * x[j] for j in teas)")
    expected = [1, 2, 3]
    for given in (dict(chai=3, Black=1, green=2), pd.Series(dict(chai=3, black=1, green=2))):
        assert posed.problem(price=given).c[:3].tolist() == expected
    frame = pd.DataFrame(dict(chai=[3, 6], black=[1, 4], green=[2, 5]))
    assert posed.problem(price=frame).c[:, :3].tolist() == [expected, [4, 5, 6]]
    assert model("growth[2021] * z").problem(growth=pd.Series({2022: 3, 2021: 7})).c[3] == 7
    assert posed.problem(price=5).c[:3].tolist() == [5, 5, 5]


def test_the_gradient_by_an_indexed_parameter_matches_finite_differences():
    posed = model(
        "sum(price[j] / (1 + x[j]) + abs(x[j] - price[j] / 4) / 3 for j in teas)",
        "x['chai'] / total >= 0.2",
        "total <= 1.5",
    )
    with jax.enable_x64():
        slope = jax.jit(jax.grad(lambda price: optimal_value(posed.problem(price=price))))(VALUES["price"])
    steps = 1e-5 * np.array([np.eye(3), -np.eye(3)])
    up, down = solve(posed.problem(price=VALUES["price"] + steps)).value
    np.testing.assert_allclose(slope, (up - down) / 2e-5, atol=1e-5)


def test_a_bad_entry_fails_only_its_instance():
    result = solve(model("sum(x[j] / price[j] for j in teas)").problem(price=[[1, 1, 1], [1, 0, 1]]))
    assert result.status.tolist() == [Status.OPTIMAL, Status.INVALID_DATA]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["x['gren']"], "in x['gren'], unknown label of teas 'gren'; did you mean 'green'?"),
        (["x[green]"], "the label needs quotes"),
        (["x"], "x is written x[teas]"),
        (["y[0]"], "y is written y[weeks, teas]"),
        (["z[0]"], "takes no index"),
        (["y[0]['chai']"], "write two indices as x[i, j]"),
        (["sum(step[t] for t in weeks)"], "in step, in sold[t - 1], -1 is outside weeks, which runs from 0 to 3"),
        (["sum(x[t] for t in weeks)"], "unknown label of teas '0'"),
        (["sum(j * z for j in teas)"], "the labels of teas are words"),
        (["sum(x[j] for j in tea)"], "unknown set 'tea'; did you mean 'teas'?"),
        (["sum(x[j] for j in teas if j == 'chia')"], "did you mean 'chai'?"),
        (["sum(x[j] for j in teas if x[j] > 0)"], "cannot depend on the variable x"),
        (["sum(x[k] for j in teas)"], "unknown name 'k'"),
        (["sum(z for t in range(3))"], "for INDEX in SET"),
        (["sum(z for z in teas)"], "cannot be an index too"),
        (["sum(z)"], "sum() needs a for"),
        (["x[j] for j in teas"], "inside sum()"),
        (["(x[j] for j in teas)"], "must follow the one argument"),
        (["x['chai"], "quote at character 3 is never closed"),
        (["x[0"], "[ at character 2 is never closed"),
        (["max(x[j] for j in teas if staple[j] > 1)"], "has no members"),
        (["sum(abs(share[0, j] - 1) for j in teas)"], "cannot be summed"),
        (["z", "sum(share[0, j] for j in teas) <= 1"], "one ratio against a constant"),
        (["-z", "share[t, 'chai'] >= z for t in weeks"], 'write maximize = "min(y[t, j] / (1 + sold[t]), ...)"'),
        (["z", "z == x['chai'] / total"], "write the ratio in its place"),
    ],
)
def test_a_bad_expression_gets_one_line(arguments, cause):
    with pytest.raises(ValueError, match=re.escape(cause)) as caught:
        model(*arguments)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        (dict(sets=SETS | {"teas": ["a", "b", "a"]}), "set teas: the label 'a' is repeated"),
        (dict(sets=SETS | {"weeks": -1}), "a list of labels or a count"),
        (dict(variables={"z[tees]": [0, 1]}), "did you mean 'teas'"),
        (dict(variables={"z[j of teas]": [0, 1]}), "must read like"),
        (dict(parameters={"price[teas]": [1, 2]}), "has shape (2,), but it needs one number, or 3 for teas"),
        (dict(parameters={"price[teas]": [1, "2", 3]}), "real numbers"),
        (dict(parameters={"price[teas]": {"chai": 1}}), "nothing for 'black'"),
        (dict(parameters={"price": [1, 2, 3]}), "a list needs its set"),
        (dict(expressions={"p": "q + 1", "q": "2 * p"}), "defined by itself"),
        (dict(expressions={"p": "2 * prize['chai']"}), "did you mean 'price'"),
        (dict(expressions={"a": "1"}), "names more than one"),
        (dict(expressions={1: "1"}), "1 is not a name"),
        (dict(for_each="teas"), "INDEX in SET"),
    ],
)
def test_a_bad_declaration_is_named(more, cause):
    with pytest.raises(ValueError, match=re.escape(cause)):
        model(**more)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"staple": [[1, 1, 1], [0, 1, 1]]}, "fixes the model's shape"),
        ({"price": np.ones((3, 2))}, "its last axes need 3 for teas"),
        ({"price[chia]": 1}, "did you mean 'chai'"),
        ({"price[chai]": 1, "price[Chai]": 2}, "given twice"),
    ],
)
def test_bad_values_are_named(given, cause):
    with pytest.raises(ValueError, match=re.escape(cause)):
        model("sum(x[j] for j in teas if staple[j] > 0)").problem(**given)


DOUBLING = {"e0": "1 / (1 + z)"} | {f"e{k + 1}": " + ".join([f"e{k}"] * 11) for k in range(60)}


@pytest.mark.parametrize(
    ("objective", "more"),
    [
        ("z", dict(sets={"n": 10**12})),
        ("z", dict(variables={"z": [0, 1], "x[n, n]": [0, 1]})),
        ("z", dict(parameters={"p[n, n]": 0})),
        ("sum(z for i in n for j in n)", {}),
        ("sum(sum(z for i in n) for j in n)", {}),
        ("sum(1 / (z + i) for i in n)", {}),
        ("sum(e for i in n)", dict(expressions={"e": "sum(x[j] for j in n)"})),
        ("z", dict(subject_to=["x[i] <= sum(x[j] for j in n) for i in n"])),
        ("e60", dict(expressions=DOUBLING)),
    ],
)
def test_a_model_that_would_expand_too_far_is_refused_in_little_memory(objective, more):
    statement = dict(sets={"n": 100_000}, variables={"z": [0, 1], "x[n]": [0, 1]}) | more
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="limit of"):
            Model(minimize=objective, **statement)
        assert tracemalloc.get_traced_memory()[1] < 2**27
    finally:
        tracemalloc.stop()

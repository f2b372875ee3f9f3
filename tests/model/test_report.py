"""Named constraints, and what a report says of them. Duals are checked against finite differences."""

import numpy as np
import pytest

from jaxslr import Model

STEP = 1e-4
BOX = {"x": [0, 9], "y": [0, 9]}
# Its least is at (5, 3), so each limit below cuts that off or leaves it be.
BOWL = "25 / (x + 0.001) + x + 9 / (y + 0.001) + y"


def bowl(sense, constraint):
    objective = {"minimize": BOWL} if sense == "min" else {"maximize": f"-({BOWL})"}
    return Model(
        **objective, subject_to={"roomy": "x + 2*y <= 99", "it": constraint}, variables=BOX, parameters={"d": 0}
    )


@pytest.mark.parametrize("sense", ["min", "max"])
@pytest.mark.parametrize(
    "constraint",
    [
        "x + y <= 6 + d",
        "3*x + 3*y >= 30 + d",
        "6 >= x + y + d",
        "x == y + d",
        "2*y == x + d",
        "10 + d <= x + y <= 12",
        "2 <= x + y <= 6 + d",
        "12 >= x + y >= 10 + d",
        "6 + d >= x + y >= 2",
        "100*x / (x + y + 1) <= 40 + d",
        "3 * (x / (x + y + 1)) >= 2 + d",
        "0.4 >= x / (x + y + 1) + d",
        "x / (x + y + 1) == 0.4 + d",
        "x / (-1 - x - y) >= -0.4 + d",
        "x / (-1 - x - y) == -0.4 + d",
        "0.7 + d <= x / (x + y + 1) <= 0.8",
        "0.1 <= x / (x + y + 1) <= 0.4 + d",
        "abs(x - y) <= 1 + d",
    ],
)
def test_a_dual_is_the_derivative_by_the_limit_as_written(constraint, sense):
    table = bowl(sense, constraint).solve({"d": [0, -STEP, STEP]}, report=["duals", "slacks"])
    slope = (table["value"][2] - table["value"][1]) / (2 * STEP)
    assert abs(slope) > 0.01 and table["dual[it]"][0] == pytest.approx(slope, rel=1e-4)
    assert table["slack[it]"][0] == 0 == table["dual[roomy]"][0]
    assert table["slack[roomy]"] == pytest.approx(99 - table["x"] - 2 * table["y"])


@pytest.mark.parametrize(
    ("constraint", "slack"),
    [
        ("x + y >= 1", lambda x, y: x + y - 1),
        ("7 <= x + y <= 12", lambda x, y: x + y - 7),
        ("1 <= x + y <= 10", lambda x, y: 10 - x - y),
        ("100*x / (x + y) <= 70", lambda x, y: 70 - 100 * x / (x + y)),
        ("x / (-1 - y) <= -1", lambda x, y: x / (1 + y) - 1),
        ("max(x, y) <= 8", lambda x, y: 8 - x),
        ("x <= inf", lambda x, y: np.inf),
    ],
)
def test_a_slack_is_the_distance_between_the_sides(constraint, slack):
    table = bowl("min", constraint).solve(report="slacks, duals")
    assert table["slack[it]"] == pytest.approx(slack(table["x"], table["y"])) and table["dual[it]"] == 0


def test_a_chain_whose_limits_meet_has_the_dual_of_an_equality():
    chain, equality = (
        bowl("min", text).solve({"d": [6, 10]}, report="duals") for text in ("d <= x + y <= d", "x + y == d")
    )
    assert chain["dual[it]"] == pytest.approx(equality["dual[it]"]) and chain["dual[it]"][0] < 0 < chain["dual[it]"][1]


def ores(subject_to, sense="minimize", **more):
    cost = "(sum(cost[o] * t[o] for o in ores) + 1) / mass"
    return Model(
        **{sense: cost if sense == "minimize" else f"-{cost}"},
        subject_to=subject_to,
        sets={"ores": ["red", "grey", "black"], "metals": ["iron", "zinc"]},
        variables={"t[ores]": [0, 10]},
        parameters={
            "cost[ores]": [3, 2, 1],
            "has[ores, metals]": [[60, 1], [30, 9], [10, 2]],
            "least[metals]": [35, 4],
        },
        expressions={
            "mass": "sum(t[o] for o in ores)",
            "grade[m in metals]": "sum(has[o, m] * t[o] for o in ores) / mass",
        }
        | more.pop("expressions", {}),
        **more,
    )


@pytest.mark.parametrize("sense", ["minimize", "maximize"])
@pytest.mark.parametrize(
    "rich",
    [
        {"rich": "grade[m] >= least[m] for m in metals"},
        {"rich[m in metals]": "least[m] <= grade[m] <= 90"},
        {"rich[metals]": "grade[m] >= least[m] for m in metals"},
    ],
)
def test_an_indexed_constraint_has_a_dual_for_each_member(rich, sense):
    steps = STEP * np.array([[0, 1, -1, 0, 0], [0, 0, 0, 1, -1]])
    scenarios = {"least[iron]": 35 + steps[0], "least[zinc]": 4 + steps[1]}
    table = ores({"size": "mass == 10"} | rich, sense).solve(scenarios, report=["duals"])
    slopes = (table["value"][1::2] - table["value"][2::2]) / (2 * STEP)
    assert list(table)[-4:] == ["dual[size]", "dual[rich,iron]", "dual[rich,zinc]", "message"] and slopes.all()
    assert [table["dual[rich,iron]"][0], table["dual[rich,zinc]"][0]] == pytest.approx(slopes, rel=1e-5)


def test_constraints_in_a_list_are_counted_and_an_instance_without_one_has_no_number_for_it():
    model = ores(["mass >= 5", "t[o] <= 4 for o in ores if o != spared"], for_each="spared in ores")
    table = model.solve(report=["slacks"])
    assert list(table)[-5:-1] == ["slack[0]", "slack[1,red]", "slack[1,grey]", "slack[1,black]"]
    slacks, tonnes = (np.array([table[f"{name}{o}]"] for o in table["spared"]]) for name in ("slack[1,", "t["))
    np.testing.assert_allclose(slacks, np.where(np.eye(3), np.nan, 4 - tonnes))


def test_expressions_are_reported_wherever_they_can_be_worked_out():
    model = Model(
        minimize="sum(1 / (x[t] + 1) for t in days)",
        subject_to={"ramp": "rise[t] <= step for t in days if t > 0", "start": "x[0] <= 1"},
        sets={"days": 3},
        variables={"x[days]": [0, 9]},
        parameters={"step": 2},
        expressions={"rise[t in days]": "x[t] - x[t - 1]", "value": "sqrt(x[1] * x[2])", "twice": "2 * step"},
    )
    table = model.solve({"step": [2, -9]}, report="expressions")
    reported = {name: table[name][0] for name in list(table)[-5:-1]}
    assert reported == pytest.approx({"rise[1]": 2, "rise[2]": 2, "value_report": 15**0.5, "twice": 4})
    assert table["status"][1] == "infeasible" and all(np.isnan(table[name][1]) for name in reported)


def test_an_expression_that_is_never_defined_is_refused_only_when_it_is_asked_for():
    model = ores(["mass >= 5"], expressions={"gold": "grade['gold']"})
    assert model.solve(report="duals")["status"] == "optimal"
    with pytest.raises(ValueError, match=r"expression gold .*unknown label of metals 'gold'"):
        model.solve(report="expressions")


@pytest.mark.parametrize(
    ("subject_to", "members"),
    [
        ({"roomy": "x <= 8", "both": "x + y >= 17.5"}, "roomy, both, the upper bound of y"),
        (["y <= 8", "x <= 1", "x - y >= 2"], '"x <= 1", "x - y >= 2", the lower bound of y'),
        ({"band": "3 <= x <= 5", "low": "x == 2"}, "band (lower limit), low"),
        ({"band": "5 >= x >= 3", "high": "x == 6"}, "band (upper limit), high"),
        ({"near": "abs(x - y) <= 1", "apart": "x - y >= 2"}, "near, apart"),
        ({"top": "max(x, y + 2) <= 1"}, "top, the lower bound of y."),
        ({"low": "min(x, y + 2) >= 10"}, "low, the upper bound of x."),
        ({"late": "max(0, x + 4) + max(0, y - 4) <= 1"}, "late, the lower bound of x."),
        ({"far": "max(abs(y - 20), x) <= 10"}, "far, the upper bound of y."),
    ],
)
def test_a_conflict_uses_the_models_names_or_quotes_its_text(subject_to, members):
    [message] = Model(minimize=BOWL, subject_to=subject_to, variables=BOX).solve()["message"]
    assert f"In conflict: {members}" in message


def test_a_conflict_does_not_rest_on_a_guess_at_a_denominators_sign():
    subject_to = {"slope": "y / x <= 1", "left": "x <= -5", "tall": "z >= k"}
    model = Model(
        maximize="y", subject_to=subject_to, variables={"x": [-9, 9], "y": [0, 9], "z": [0, 9]}, parameters={"k": 0}
    )
    table = model.solve({"k": [4, 11]})
    assert table["status"][0] == "optimal" and "In conflict: tall, the upper bound of z." in table["message"][1]


def test_large_terms_hide_no_slack_and_a_limit_that_is_not_reached_has_no_duals():
    variables = {"x": [0, None], "y": [0, None]}
    table = Model(minimize="x", subject_to=["x >= 1e9", "y == 1e9 - 1", "x - y <= 2.5"], variables=variables).solve(
        report="slacks"
    )
    assert table["slack[2]"] == 1.5
    table = Model(maximize="x / (x + 1) + y", subject_to=["y <= 0.5", "x >= 2*y"], variables=variables).solve(
        report="duals"
    )
    assert table["status"] == "unbounded" and np.isnan(table["dual[0]"])


def test_a_conflict_names_the_member_of_an_indexed_constraint():
    [message] = ores({"size": "mass >= 5", "rich[m in metals]": "grade[m] >= least[m]"}).solve({"least[zinc]": 10})[
        "message"
    ]
    assert "rich[zinc]" in message


@pytest.mark.parametrize(
    ("subject_to", "complaint"),
    [
        ({"cap": "x <= 1", " cap": "y <= 1"}, "'cap' names more than one constraint"),
        ({"cap": "x <= 1", "cap[i in s]": "y <= 1"}, "'cap' names more than one constraint"),
        ({"cap": 3}, "constraint cap must be an expression in quotes"),
        ({"cap": "x <= z"}, "constraint cap \"x <= z\": unknown name 'z'"),
        ({"cap[s]": "x <= 1"}, "the sets in its name are not those of its for"),
        ({"": "x <= 1"}, "is not a name"),
    ],
)
def test_a_wrong_named_constraint_is_refused(subject_to, complaint):
    with pytest.raises(ValueError, match=complaint):
        Model(minimize=BOWL, subject_to=subject_to, variables=BOX)

"""Where the plan changes, against closed forms."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxslr import Model

pytestmark = pytest.mark.usefixtures("numpy_engine")


def assert_stretches(table, ends, begins):
    assert table["begins"].tolist() == ["start", *begins]
    assert_allclose([*table["from"], table["to"][-1]], ends, rtol=0, atol=1e-6 * (ends[-1] - ends[0]))
    assert table["from"][1:].tolist() == table["to"][:-1].tolist()


@pytest.mark.parametrize("span", [(-0.7, 9.1), (-1, 7)])  # the second has a sample on each end of a stretch
def test_turns(span):
    model = Model(
        maximize="x/(x + 1) + y/(2*y + 4) + z/(z + 9)",
        subject_to=["x + y + z == budget"],
        variables=dict.fromkeys("xyz", (0, None)),
        parameters=dict(budget=8),
    )
    table = model.changes(budget=span)
    assert_stretches(table, [span[0], 0, 1, 3, span[1]], ["status", "turn", "turn"])
    assert table["frees"].tolist() == ["", "", "the lower bound of y", "the lower bound of z"]
    assert_allclose(table["x"][1], 0.5, atol=1e-5)
    assert_allclose([table["value_from"][2], table["value_to"][2]], [1 / 2, 5 / 6], atol=1e-5)


@pytest.mark.parametrize("large", [1, 1e6, 1e7])
def test_a_tie_at_the_start_makes_no_stretch_beside_a_large_term(large):
    variables = dict(x=[0, 8], y=[0, 8], z=[0, large])
    model = Model(maximize="p*x + 2*y + z", subject_to=["x + y <= 10"], variables=variables, parameters=dict(p=1))
    assert_stretches(model.changes(p=(0, 5)), [0, 2, 5], ["jump"])


@pytest.mark.parametrize("unit", [1, 1e-4, 1e6])
def test_a_jump_between_separate_optima(unit):
    model = Model(
        maximize="unit * (w*x/(2 - x) + y/(2 - y))",
        subject_to=["x + y == 1"],
        variables=dict(x=[0, 1], y=[0, 1]),
        parameters=dict(w=1, unit=1),
    )
    assert_stretches(model.changes(w=(0.3, 2.2), unit=unit), [0.3, 1, 2.2], ["jump"])


def test_a_narrow_stretch_between_two_others():
    model = Model(
        maximize="(1 - t)*a + 0.6001*b + 1.5*t*c",
        subject_to=["a + b + c == 1"],
        variables=dict.fromkeys("abc", "binary"),
        parameters=dict(t=0),
    )
    table = model.changes(t=(0, 0.97), show="b")
    assert_stretches(table, [0, 0.3999, 0.6001 / 1.5, 0.97], ["jump", "jump"])
    assert list(table)[8:] == ["b"] and table["b"].tolist() == [0, 1, 0]


@pytest.mark.parametrize("kind", [[0, 1], "binary"])
def test_ties_are_no_change(kind):
    """Any one of three is as good as another, until t passes 2 and none is wanted."""
    model = Model(
        maximize="sum(((2 - t) * (1 + j) / (1 + j)) * x[j] / (2 - x[j]) for j in all)",
        subject_to=["sum(x[j] for j in all) <= 1"],
        sets=dict(all=3),
        variables={"x[all]": kind},
        parameters=dict(t=0),
    )
    assert_stretches(model.changes(t=(0.1, 3)), [0.1, 2, 3], ["jump"])


def test_a_degenerate_network_changes_only_at_the_kinks_of_its_value():
    """Three routes of equal worth fill up, in any order, and then a poorer one."""
    model = Model(
        maximize="a + b + c + d / 2",
        subject_to={"supply": "a + b + c + d <= supply", "again": "2 * (a + b + c + d) <= 2 * supply"},
        variables=dict.fromkeys("abcd", (0, 1)),
        parameters=dict(supply=1),
    )
    assert_stretches(model.changes(supply=(0.2, 5)), [0.2, 3, 4, 5], ["turn", "turn"])


def test_the_worst_ratio_and_an_abs_are_limits_too():
    worst = Model(minimize="max(1 / (1 + x), t / (2 - x))", variables=dict(x=[0, 1]), parameters=dict(t=1))
    table = worst.changes(t=(0.1, 3))
    assert_stretches(table, [0.1, 0.5, 2, 3], ["turn", "turn"])
    assert table["binds"][1] == "t / (2 - x)"
    near = Model(minimize="abs(x - t) + x / 2", variables=dict(x=[0, 1]), parameters=dict(t=1))
    assert_stretches(near.changes(t=(-1, 2.5)), [-1, 0, 1, 2.5], ["turn", "turn"])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({}, "needs a range for just one parameter"),
        (dict(t=(0, 1), s=(0, 1)), "needs a range for just one parameter"),
        (dict(t=(1, 0)), "must rise between finite ends"),
        (dict(t=(0, np.inf)), "must rise between finite ends"),
        (dict(t=(0, 1, 2)), "one number, or a range"),
        (dict(x=(0, 1)), "x is a variable"),
        (dict(tt=(0, 1)), "unknown parameter 'tt'"),
    ],
)
def test_a_slip_is_named(arguments, cause):
    with pytest.raises(ValueError, match=re.escape(cause)):
        Model(minimize="t * x + s", variables=dict(x=[0, 1]), parameters=dict(t=1, s=0)).changes(**arguments)

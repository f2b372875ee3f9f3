"""The runners-up, against enumeration; and fixing and showing variables."""

import itertools
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from jaxslr import Model

pytestmark = pytest.mark.usefixtures("numpy_engine")


def lots(seed=0):
    rng = np.random.default_rng(seed)
    return Model(
        maximize="y + sum(sum(a[r, j] * n[j] for j in goods) / (1 + sum(b[r, j] * n[j] for j in goods))"
        " for r in kinds)",
        subject_to={"room": "used + y <= room"},
        expressions={"used": "sum(n[j] for j in goods)", "twice[j in goods]": "2 * n[j]"},
        sets=dict(goods=["a", "b", "c"], kinds=2),
        variables={"n[goods]": [0, 3, "integer"], "y": [0, 0.5]},
        parameters={"a[kinds, goods]": rng.normal(size=(2, 3)), "b[kinds, goods]": rng.random((2, 3)), "room": 4},
    )


def enumerated(model, room, allowed=lambda n: True):
    points = [
        (*n, min(0.5, room - sum(n))) for n in itertools.product(range(4), repeat=3) if sum(n) <= room and allowed(n)
    ]
    return sorted(model.problem().objective(np.reshape(points, (-1, 4))), reverse=True)


@pytest.mark.parametrize("seed", range(2))
def test_general_integers_are_ranked_as_by_enumeration(seed):
    model = lots(seed)
    table = model.solve(pd.DataFrame({"room": [1, -1, 4.2], "case": list("xyz")}, index=[7, 8, 9]), plans=6)
    assert table["rank"].tolist() == [1, 2, 3, 4, 1, 1, 2, 3, 4, 5, 6]
    assert table.index.tolist() == [7] * 4 + [8] + [9] * 6 and "".join(table["case"]) == "xxxxyzzzzzz"
    assert table.loc[8, "status"] == "infeasible"
    table = table.drop(8)
    assert_allclose(table["value"], enumerated(model, 1) + enumerated(model, 4.2)[:6], atol=1e-6)
    assert table["verified"].all() and (table["bound"] >= table["value"]).all() and (table["gap"] <= 1e-6).all()
    assert not table.duplicated(["case", "n[a]", "n[b]", "n[c]"]).any()


def test_a_whole_point_at_a_pole_is_no_plan():
    model = Model(minimize="6 / n + n", variables={"n": [0, 3, "integer"]})
    assert model.solve(plans=9)["value"].tolist() == [5, 5, 7]


def test_a_rank_is_not_called_optimal_while_another_part_is_open():
    model = lots()
    table = model.solve(plans=8, node_limit=1)
    truth = enumerated(model, 4)
    assert (table["status"][:-1] == "optimal").all() and table["status"][-1] == "node_limit"
    assert (table["bound"] >= np.array(truth[: len(table["bound"])]) - 1e-9).all() and not table["verified"][-1]


def test_a_fixed_variable_is_held():
    model = lots()
    table = model.solve(fix={"n[B]": 2}, plans=3)
    assert_allclose(table["value"], enumerated(model, 4, lambda n: n[1] == 2)[:3], atol=1e-6)
    assert "room, the fixed value of n[a]" in model.solve(fix={"n": 3})["message"][0]
    assert_allclose(model.solve()["value"], enumerated(model, 4)[0], atol=1e-6)


def test_only_what_is_shown_comes_back():
    table = lots().solve(show=["y, twice[b]", "n[b]"], report="duals")
    assert list(table)[list(table).index("nodes") + 1 :] == ["y", "twice[b]", "n[b]", "dual[room]", "message"]
    assert table["twice[b]"] == 2 * table["n[b]"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (dict(fix={"n[a]": 4}), "n[a] cannot be fixed at 4: its bounds are 0 and 3"),
        (dict(fix={"n[a]": 0.5}), "it is a whole number"),
        (dict(fix={"n": 1, "n[a]": 2}), "it is fixed at 1 too"),
        (dict(fix={"room": 1}), "room is a parameter"),
        (dict(fix={"y": [1, 2]}), "one finite number"),
        (dict(fix={"n[d]": 1}), "unknown label of goods 'd'"),
        (dict(show="usde"), "did you mean 'used'"),
        (dict(show="y[a]"), "y has no sets"),
        (dict(plans=0), "at least 1"),
    ],
)
def test_a_slip_is_named(arguments, cause):
    with pytest.raises(ValueError, match=re.escape(cause)):
        lots().solve(**arguments)


def test_plans_need_whole_numbers():
    with pytest.raises(ValueError, match="this model has none"):
        Model(minimize="x", variables={"x": [0, 1]}).solve(plans=2)

"""`Model.solve` on each kind of table. The best x is the budget, and the value is price * x / (x + 1)."""

import csv
import datetime
import subprocess
import sys
import tomllib

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from jaxslr import Model
from jaxslr.cli import main

TEXT = """
maximize = "price * x / (x + 1)"
subject_to = { cap = "x <= budget" }
variables = { x = [0, inf] }
parameters = { budget = 3, price = 1 }
"""
MODEL = Model(**tomllib.loads(TEXT))
KINDS = pytest.mark.parametrize("kind", [pd.DataFrame, pl.DataFrame, pa.table, dict])


def listed(table, name):
    return np.asarray(table[name]).tolist()


@KINDS
def test_a_table_comes_back_as_its_kind_with_the_command_lines_columns(kind, tmp_path, capsys):
    given = {"town": ["007", "Ayr", "Rye", "Ely"], "Budget (EUR)": [4, None, 9, -1], "value": ["a", "b", "c", "d"]}
    scenarios = kind(given)
    table = MODEL.solve(scenarios, report=["slacks", "duals"])
    assert type(table) is type(scenarios)
    assert listed(table, "status") == ["optimal", "invalid_data", "optimal", "infeasible"]
    np.testing.assert_allclose(listed(table, "dual[cap]"), [1 / 25, np.nan, 1 / 100, np.nan])

    (tmp_path / "m.toml").write_text(TEXT)
    pd.DataFrame(given).to_csv(tmp_path / "t.csv", index=False)
    main(["solve", f"{tmp_path}/m.toml", "--table", f"{tmp_path}/t.csv", "--report", "duals,slacks", "--out", "-"])
    rows = list(csv.DictReader(capsys.readouterr().out.splitlines()))
    assert list(rows[0]) == (table.column_names if kind is pa.table else list(getattr(table, "columns", table)))
    for name in ("town", "value_input", "message"):
        assert listed(table, name) == [row[name] for row in rows]
    assert "In conflict: cap, the lower bound of x" in rows[3]["message"]


@KINDS
def test_carried_columns_keep_their_types(kind):
    days = [datetime.date(2024, 1, 1), datetime.date(2024, 1, 2)]
    scenarios = kind({"id": [2**60 + 1, 7], "budget": [1, 3], "day": days, "fine": [True, False]})
    table = MODEL.solve(scenarios)
    assert all(listed(table, name) == listed(scenarios, name) for name in ("id", "day", "fine"))
    assert listed(table, "value") == pytest.approx([0.5, 0.75])


@KINDS
def test_text_is_read_as_a_file_is(kind):
    table = MODEL.solve(kind({"budget": ["€ 4", "lots", "1,5"], "price": ["50%", "50%", "100%"]}))
    np.testing.assert_allclose(listed(table, "value"), [0.4, np.nan, 0.6])
    assert "column 'budget' holds 'lots'" in listed(table, "message")[1]


@pytest.mark.parametrize("kind", [pd.DataFrame, dict])
@pytest.mark.parametrize("cell", ["?", None, np.nan, pd.NA, [1], {"a": 1}, "\ud800"], ids=repr)
def test_a_bad_cell_among_numbers_spoils_only_its_row(kind, cell):
    table = MODEL.solve(kind({"budget": [1, cell, 3.125], "note": [1, "a", cell], "size": ["1,5"] * 3}))
    assert listed(table, "status") == ["optimal", "invalid_data", "optimal"] and listed(table, "note")[:2] == [1, "a"]


@pytest.mark.parametrize(
    "index",
    [pd.Index([5, 5, 1], name="id"), pd.MultiIndex.from_product([["a"], [3, 2, 1]]), pd.date_range("2024", periods=3)],
)
def test_a_pandas_index_is_kept_and_the_frame_is_left_alone(index):
    given = pd.DataFrame({"budget": [1, 3, 4], 7: pd.Categorical(["u", "v", "u"])}, index)
    scenarios = given.copy()
    table = MODEL.solve(scenarios)
    pd.testing.assert_frame_equal(scenarios, given)
    pd.testing.assert_series_equal(table["7"], given[7], check_names=False)
    assert list(table["x"]) == [1, 3, 4]


@pytest.mark.parametrize("times", [pd.to_timedelta([1], unit="h"), pd.period_range("2020", periods=1, freq="M")])
def test_a_time_is_no_number(times):
    assert list(MODEL.solve(pd.DataFrame({"budget": times}))["status"]) == ["invalid_data"]


def test_a_total_is_left_out_and_an_index_gives_no_values_and_both_get_a_warning(caplog):
    given = pd.DataFrame({"town": ["Ayr", "Rye", "Total"], "budget": [1, 3, 4]}, pd.Index([7, 8, 9], name="price"))
    table = MODEL.solve(given)
    assert list(table.index) == [7, 8] and list(table["price"]) == [1, 1]
    assert "left out row 4" in caplog.text and "the index gives no values to price" in caplog.text


def test_each_member_of_for_each_meets_each_row():
    model = Model(
        maximize="x / (x + 1)",
        subject_to=["x <= share[s] * budget"],
        sets={"shops": ["a", "b"]},
        variables={"x": [0, None]},
        parameters={"budget": 1, "share[shops]": [1, 2]},
        for_each="s in shops",
    )
    table = model.solve(pd.DataFrame({"budget": [1, 5], "s": [0, 1]}, ["low", "high"]))
    assert [*zip(table.index, table["s"], table["s_input"], table["x"])] == [
        *[("low", "a", 0, 1), ("high", "a", 1, 5), ("low", "b", 0, 2), ("high", "b", 1, 10)]
    ]
    assert model.solve()["x"].tolist() == [1, 2]


def test_no_table_solves_the_defaults_and_a_single_value_fills_its_column():
    assert MODEL.solve()["value"].tolist() == [0.75] == MODEL.solve({})["value"].tolist()
    table = MODEL.solve({"price": 2, "budget": np.array([1, 3]), "case": "dear"}, exact=False)
    assert (
        table["value"].tolist() == [1, 1.5] and table["case"].tolist() == ["dear"] * 2 and not table["verified"].any()
    )


@pytest.mark.parametrize(
    ("scenarios", "options", "complaint"),
    [
        ({"budgit": [1]}, {}, "did you mean 'budget'"),
        ({"budget": [1], "price": [1, 2]}, {}, "'budget' has 1, 'price' has 2"),
        ({"budget": np.eye(2)}, {}, r"shape \(2, 2\)"),
        ({"budget": []}, {}, "no rows"),
        ({"budget": ["1,200"]}, {}, "convert that column to numbers"),
        (pd.DataFrame([[1, 2]], columns=["budget"] * 2), {}, "budget"),
        (pl.DataFrame({"budget": [1]}).lazy(), {}, r"collect\(\) it first"),
        ({"budget": pd.Series([1, 2]), "price": pd.Series([1, 2], [1, 0])}, {}, "different indexes"),
        ([1, 2], {}, "not list"),
        (None, {"budget": 4}, "budget is a parameter"),
        (None, {"report": ["dual"]}, "did you mean 'duals'"),
        (None, {"time_limit": "1"}, "time_limit must be"),
    ],
)
def test_what_cannot_be_read_is_refused_with_its_cause(scenarios, options, complaint):
    with pytest.raises(ValueError, match=complaint):
        MODEL.solve(scenarios, **options)


def test_a_dict_or_an_arrow_table_needs_neither_pandas_nor_polars():
    script = """
import sys
class Absent:
    def find_spec(self, name, *_):
        if name in ("pandas", "polars"):
            raise ModuleNotFoundError(name)
sys.meta_path.insert(0, Absent())
import jaxslr, pyarrow
model = jaxslr.Model(maximize="x / (x + 1)", variables={"x": [0, "top"]}, parameters={"top": 1})
for scenarios in ({"top": [3], "id": ["a"]}, pyarrow.table({"top": [4], "id": [1]})):
    print(model.solve(scenarios)["value"][0])
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout.split() == ["0.75", "0.8"], done.stderr

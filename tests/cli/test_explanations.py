"""`--report`, workbooks, and what the terminal says of one instance."""

import json
from pathlib import Path

import openpyxl
import pyarrow.parquet as pq
import pytest

from jaxslr import solver

SHARES = """
maximize = "3 * (x / (x + 1)) + share"

[subject_to]
budget = "x + y <= total"
"some y" = "y >= 0.1"
most = "x <= 2"

[expressions]
share = "y / (y + 4)"

[variables]
x = [0, inf]
y = [0, inf]

[parameters]
total = 3
"""
ARRAYS = dict(
    sense="max", num=[[1, 0]], num0=0, den=[[1, 0]], den0=1, A_ub=[[1, 1], [0, 1]], b_ub=[4, 9], A_eq=[[0, 1]], b_eq=[1]
)


@pytest.fixture(autouse=True)
def shares(folder):
    Path("shares.toml").write_text(SHARES)


def details(out):
    """The number and the remark of each line after `verified`."""
    facts = (line.split("=") for line in out.partition("verified = yes\n")[2].splitlines())
    parts = {name.strip(): fact.strip().partition("  ") for name, fact in facts}
    return {name: (pytest.approx(float(number)), remark.strip()) for name, (number, _, remark) in parts.items()}


def test_one_instance_shows_its_ratios_and_binding_constraints_and_its_file_does_not(run):
    assert details(run("solve shares.toml --out one.parquet").out) == {
        "ratio 0": (2 / 3, "x / (x + 1)"),
        "ratio 1": (0.2, "y / (y + 4)"),
        "dual[budget]": (4 / 25, "binding: x + y ≤ total"),
        "dual[most]": (3 / 9 - 4 / 25, "binding: x ≤ 2"),
    }
    rows = pq.read_table("one.parquet")
    assert rows.column_names[-3:] == ["x", "y", "message"] and not rows.schema.metadata
    assert details(run("solve shares.toml --report slacks").out)["slack[some y]"] == (0.9, "")


def test_a_ratio_is_shown_as_it_is_written(run):
    Path("m.toml").write_text('minimize = "abs(x / (x + 1) - 0.9)"\nsubject_to = ["x == 3"]\nvariables = {x = [0, 9]}')
    expected = {"ratio 0": (0.75, "x / (x + 1)"), "dual[0]": (-1 / 16, "binding: x equals 3")}
    assert details(run("solve m.toml").out) == expected


def test_a_problem_file_has_prices_by_row(run):
    Path("p.json").write_text(json.dumps(ARRAYS))
    [row] = (outcome := run("solve p.json --report duals --report slacks --out -")).rows
    expected = {
        "dual[ub,0]": 1 / 16,
        "dual[ub,1]": 0,
        "dual[eq,0]": -1 / 16,
        "slack[ub,0]": 0,
        "slack[ub,1]": 8,
        "slack[eq,0]": 0,
    }
    assert {name: float(row[name]) for name in list(row)[-7:-1]} == pytest.approx(expected)
    assert details(outcome.err)["dual[eq,0]"] == (-1 / 16, "binding: A_eq[0]")


def test_rows_that_were_never_started_have_the_same_columns_and_a_plot_still_draws(run):
    line = "solve shares.toml --sweep total=1:3:4 --report expressions,duals"
    *_, last = run(f"{line} --chunk-size 2 --time-limit 0 --out - --plot p.svg").rows
    assert list(last)[-5:] == ["dual[budget]", "dual[some y]", "dual[most]", "share", "message"]
    assert last["status"] == "time_limit" and last["share"] == last["dual[most]"] == "" and Path("p.svg").exists()


WIDE = 'minimize = "p * x[0]"\nsets.s = 16377\nvariables."x[s]" = [0, 1]\nparameters.p = 1'


@pytest.mark.parametrize(
    ("text", "options", "complaint"),
    [
        (SHARES, "--report duals,slack", "unknown report 'slack'; did you mean 'slacks'?"),
        (SHARES.replace("most =", "budget ="), "", "line 7: the name budget is repeated"),
        ("[subject_to]\na = 'x <= 1'\n'a' = '''\nx == 2'''", "", "line 3: the name a is repeated"),
        (SHARES.replace("most =", "minimize ="), "", "minimize stands inside [subject_to]"),
        (SHARES, "--sweep total=0:1:1048576 --out big.xlsx", "1,048,576 rows, and an .xlsx sheet holds 1,048,575"),
        (WIDE, "--sweep p=0:1:100 --out wide.xlsx", "16,385 columns"),
    ],
    ids=["word", "name", "last name", "key", "rows", "columns"],
)
def test_a_slip_gets_one_line_before_anything_is_solved(run, monkeypatch, text, options, complaint):
    monkeypatch.delattr(solver, "solve")
    Path("m.toml").write_text(text)
    code, _, err = run(f"solve m.toml {options}")
    assert code == 2 and complaint in err and err.count("\n") == 1 and not [*Path().glob("*.xlsx*")]


def test_in_a_workbook_text_stays_text_and_numbers_are_numbers(run):
    texts = ["007", "=1+1", "{=A1}", "http://example.com", "<r>a & b</r>", "1e3", "TRUE"]
    Path("t.csv").write_text("name,total\n" + "".join(f"{text},{3 - 4 * (text == 'TRUE')}\n" for text in texts))
    assert run("solve shares.toml --table t.csv --report duals --chunk-size 3 --out r.xlsx").code == 0
    columns = {title.value: cells for title, *cells in openpyxl.load_workbook("r.xlsx").active.columns}
    assert [(cell.value, cell.data_type, cell.hyperlink) for cell in columns["name"]] == [(t, "s", None) for t in texts]
    assert [cell.value for cell in columns["dual[budget]"]] == [pytest.approx(0.16)] * 6 + [None]
    assert columns["verified"][0].value is True and columns["bound"][-1].value == "inf"

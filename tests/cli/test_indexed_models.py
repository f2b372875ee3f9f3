"""Models over sets, on the command line."""

from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import linprog

from jaxslr import solver

SHOP = """
for_each = "o in towns"
maximize = "sum(price[j] * x[j] for j in teas) / (1 + sum(effort[o, j] * x[j] for j in teas))"
subject_to = ["abs(x['black'] - x['earl, grey']) <= gap", "x[j] >= least for j in teas if price[j] < 0"]
[sets]
towns = ["Ayr", "Rye"]
[data]
teas = "teas.csv"
[variables]
"x[teas]" = [0, 1]
[parameters]
gap = 1
least = 0
"effort[towns, teas]" = [[1, 9], [9, 1]]
"""


@pytest.fixture(autouse=True)
def shop(folder):
    Path("shop").mkdir()
    Path("shop/model.toml").write_text(SHOP)
    Path("shop/teas.csv").write_text('teas,price\nblack,4\n"earl, grey",6\n')


def test_columns_and_order(run):
    Path("cases.csv").write_text('case,"Effort[Rye,earl, grey]"\nlow,1\nhigh,2\n')
    rows = run("solve shop/model.toml --table cases.csv --sweep effort[ayr,black]=1,0 --out -").rows
    assert list(rows[0]) == [
        *("o", "case", "gap_parameter", "least", "effort[Ayr,black]", "effort[Rye,earl, grey]"),
        *("status", "value", "bound", "gap", "verified", "nodes", "x[black]", "x[earl, grey]", "message"),
    ]
    assert [row["o"] for row in rows] == ["Ayr"] * 4 + ["Rye"] * 4
    assert [float(row["value"]) for row in rows] == [2, 4, 2, 4, 3, 3, 2, 2]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--set effort[Ayr,blak]=1", "did you mean 'black'?"),
        ("--sweep effort=1,2", "name one, such as effort[Ayr,black]"),
        ("--sweep price[black]=1,2", "fixes the model's shape"),
        ("--set x[black]=1", "is a variable"),
        ("--set effort[Ayr,black]=1 --sweep effort[ayr,black]=1,2", "given twice"),
        ("--table split.csv", "quote a title that holds a comma"),
        ("--table typo.csv", "column 'effort[Air,black]'"),
        ("--out shop/teas.csv", "would overwrite the input"),
    ],
)
def test_a_slip_gets_one_line(run, options, cause):
    Path("split.csv").write_text("gap,effort[Ayr,black]\n1,2\n")
    Path("typo.csv").write_text("gap;effort[Air,black]\n1;2\n")
    code, _, err = run(f"solve shop/model.toml {options}")
    assert code == 2 and cause in err and err.count("\n") == 1


def test_a_message_names_the_member(run):
    Path("m.toml").write_text(
        SHOP.replace("teas.csv", "shop/teas.csv")
        .replace("x[j] >= least", "1 / (x[j] - 0.5) <= 3")
        .replace("< 0", "> 5")
    )
    assert "at j = earl, grey can be zero" in run("solve m.toml --out -").rows[0]["message"]


def test_a_message_quotes_a_term_as_it_is_written(run):
    Path("m.toml").write_text(
        'minimize = "a * abs(x[1] - 1) + x[1]"\nsets.n = 2\nvariables."x[n]" = [0, 9]\nparameters.a = 1'
    )
    good, bad = run("solve m.toml --sweep a=2,-2 --out -").rows
    assert float(good["value"]) == 1 and "making abs(x[1] - 1) other" in bad["message"]
    Path("m.toml").write_text(
        'subject_to = ["1 / (2 - abs(x[0] - 1)) <= 3", "x[0] <= 2"]\n' + Path("m.toml").read_text()
    )
    [row] = run("solve m.toml --out -").rows
    assert row["status"] == "invalid_data" and "only seems so since abs(x[0] - 1)" in row["message"]


def test_a_changed_table_stops_a_resume(run, monkeypatch):
    real, calls = solver.solve, []

    def failing(problem, **options):
        if calls:
            raise OSError("cut off")
        return calls.append(1) or real(problem, **options)

    line, before = "solve shop/model.toml --chunk-size 1 --out results.csv --resume", Path("shop/teas.csv").read_text()
    with monkeypatch.context() as patch:
        patch.setattr(solver, "solve", failing)
        assert run(line).code == 2
    Path("shop/teas.csv").write_text(before.replace("4", "5"))
    assert "the data in teas.csv changed" in run(line).err
    Path("shop/teas.csv").write_text(before)
    assert "resuming with 1 of 2" in run(line).err


def test_the_efficiency_study(run):
    assert run("example efficiency --out study").code == 0
    assert "exists already" in run("example efficiency --out study").err
    rows = run("solve study/efficiency.toml --set weight=1 --out - --plot study.svg").rows
    deposits, used, made = (
        np.loadtxt(f"study/{name}.csv", delimiter=",", skiprows=1, usecols=columns, ndmin=2)
        for name, columns in (("branches", [1]), ("used", [1, 2]), ("made", [1, 2]))
    )
    A = np.block([[-used, deposits, 0 * made], [0 * used, -deposits, made]])
    for row, own, inputs in zip(rows, deposits[:, 0], used, strict=True):
        best = linprog([0, 0, -own, 0, 0], A, np.zeros(len(A)), [[*inputs, 0, 0, 0]], [1], (1e-4, None))
        assert float(row["value"]) == pytest.approx(-best.fun, abs=1e-6)
    assert "Kiln Lane" in Path("study.svg").read_text()


def test_the_plan_takes_its_settings_unless_the_command_gives_others(run):
    assert run("example plan").code == 2
    run("example plan --out plan")
    rows = run("solve plan/plan.toml --set night_pay=1e6 --sweep rent=90,1e6 --out -").rows
    assert [(row["overhead"], row["status"]) for row in rows] == [("30000", "optimal")] * 2
    assert float(rows[0]["store"]) > 0 == float(rows[1]["store"])
    assert "would overwrite" in run("solve plan/plan.toml --out plan/settings.csv").err


def test_a_parameter_that_a_condition_reads_can_be_set(run):
    Path("early.toml").write_text(
        'maximize = "sum(x[t] for t in weeks if t < horizon)"\n'
        'sets.weeks = 5\nvariables."x[weeks]" = [0, "top"]\nparameters = { horizon = 2, top = 1 }\n'
    )
    rows = run("solve early.toml --set horizon=4 --sweep top=1,2 --out -").rows
    assert [(float(row["horizon"]), float(row["value"])) for row in rows] == [(4, 4), (4, 8)]
    assert run("export early.toml early.lp --set horizon=4").code == 0


def test_inf_in_a_table_of_scenarios_is_named_with_its_cell(run):
    Path("cases.csv").write_text("budget,price\ninf,2\n10,inf\n")
    unlimited, bad = run("solve plant.toml --table cases.csv --out -").rows
    assert unlimited["status"] == "optimal" and "row 3, column 'price' of cases.csv" in bad["message"]

"""What-if questions on the command line, and answers that can be handed on."""

import shutil
from pathlib import Path

import pandas as pd
import pytest

from jaxslr.cli import checkpoint
from jaxslr.io import xlsx

pytestmark = pytest.mark.usefixtures("numpy_engine")

# With a tilt of 0, any x is as good as another.
FLAT = """
maximize = "(tilt * x + n) / (1 + y)"
subject_to = { room = "x + n <= 3 + more" }
variables = { x = [0, 1], y = [0, 1], n = [0, 1, "integer"] }
parameters = { tilt = 0, more = 0 }
"""
STORE = """
minimize = "(size + sum((1 + t % 3) * charge[t] for t in hours)) / (1 + sum(charge[t] for t in hours))"
sets = { hours = 48 }
variables = { "charge[hours]" = [1, 9], size = [0, inf] }
parameters = { need = 100 }
expressions = { "twice[t in hours]" = "2 * charge[t]" }
[subject_to]
fits = "charge[t] <= size for t in hours"
enough = "sum(charge[t] for t in hours) >= need"
"""


@pytest.fixture(autouse=True)
def models(folder):
    Path("flat.toml").write_text(FLAT)
    Path("store.toml").write_text(STORE)


@pytest.mark.parametrize("more", ["--report duals", "--plans 2"])
def test_chunks_and_resuming_leave_no_trace(run, monkeypatch, more):
    line = f"solve flat.toml --sweep tilt=1,0,-1,0 --sweep more=0:1:4 --chunk-size 3 {more} --out r.csv"
    with monkeypatch.context() as patch:
        patch.setattr(checkpoint.shutil, "rmtree", lambda *_, **__: None)
        assert run(line).code == 0
    whole = Path("r.csv").read_bytes()
    if "plans" not in more:
        assert pd.read_csv("r.csv")["x"].tolist() == [1] * 8 + [0] * 8
    for number in (1, 4):
        Path(f"r.csv.partial/chunk-{number:06}.parquet").unlink()
    shutil.copytree("r.csv.partial", "other.csv.partial")
    assert "resuming with 10 of 16" in run(f"{line} --resume").err
    assert Path("r.csv").read_bytes() == whole
    assert ": --fix changed from None to n=0.0;" in run(f"{line} --resume --fix n=0 --out other.csv").err


def test_a_workbook_has_a_long_sheet_for_each_name(run, monkeypatch):
    line = "solve store.toml --sweep need=100,200 --report duals,slacks,expressions --out r.xlsx"
    run(line)
    book = pd.read_excel("r.xlsx", sheet_name=None, engine="openpyxl")
    assert list(book) == ["results", "charge", "fits", "twice"] and "charge[7]" in book["results"]
    assert list(book["fits"]) == ["need", "hours", "dual", "slack"]
    wide = book["results"].set_index("need")
    for name, title, column in (("charge", "charge", "charge[{}]"), ("fits", "slack", "slack[fits,{}]")):
        assert [wide.loc[row.need, column.format(row.hours)] for row in book[name].itertuples()] == list(
            book[name][title]
        )

    monkeypatch.setattr(xlsx, "MOST_COLUMNS", 50)
    assert "leaves out charge, fits, twice" in run(line).err
    narrow = pd.read_excel("r.xlsx", sheet_name=None, engine="openpyxl")
    assert "size" in narrow["results"] and "charge[7]" not in narrow["results"] and narrow["fits"].equals(book["fits"])


def test_a_workbook_of_stretches_has_long_sheets_too(run):
    run("solve store.toml --changes need=48:49 --out r.xlsx")
    book = pd.read_excel("r.xlsx", sheet_name=None, engine="openpyxl")
    assert list(book["charge"]) == ["from", "to", "hours", "charge"]
    wide = book["results"].set_index("from")
    assert [wide.loc[start, f"charge[{hour}]"] for start, _, hour, _ in book["charge"].to_numpy(object)] == list(
        book["charge"]["charge"]
    )


def test_the_terminal_and_the_plot_lead_with_what_has_no_index(run):
    lines = run("solve store.toml").out.splitlines()
    assert [line.split()[0] for line in lines[1:4]] == ["size", "sum(charge)", "value"] and len(lines) < 20
    assert run("solve store.toml --show charge").out.count("  charge[") == 48
    run("solve store.toml --sweep need=100:400:5 --plot p.svg")
    picture = Path("p.svg").read_text()
    assert "<!-- size -->" in picture and "<!-- sum(charge) -->" in picture


def test_changes_are_written_printed_and_drawn(run):
    outcome = run("solve flat.toml --changes more=-4:1 --set tilt=2 --out - --plot p.svg")
    assert [float(row["from"]) for row in outcome.rows] == [-4, -3, -2, -1.5, -1]
    assert [row["begins"] for row in outcome.rows] == ["start", "status", "turn", "jump", "turn"]
    assert outcome.code == 0 and "binds: room" in outcome.err and "binds: room" in Path("p.svg").read_text()


def test_the_runners_up_of_one_instance_are_printed(run):
    assert "rank 2: optimal, value 2; n is 0\n  there is no other" in run("solve flat.toml --set tilt=2 --plans 3").out


def test_a_long_conflict_names_every_constraint(run):
    [row] = run("solve store.toml --set need=400 --fix size=8 --out -").rows
    assert "fits (48 of them: fits[0], fits[1], ..., fits[47]), enough, the fixed value of size" in row["message"]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--changes more=0:1 --sweep tilt=0,1", "does not go with --sweep"),
        ("--changes more=0:1 --plans 2", "does not go with --plans"),
        ("--changes more=0:1 --set more=1", "given twice"),
        ("--changes more=0:1:5", "NAME=FROM:TO"),
        ("--fix x=2", "x cannot be fixed at 2: its bounds are 0 and 1"),
        ("--show z", "unknown variable 'z'"),
    ],
)
def test_a_slip_gets_one_line(run, options, cause):
    outcome = run(f"solve flat.toml {options}")
    assert outcome.code == 2 and cause in outcome.err and outcome.err.count("\n") == 1


def test_a_proof_is_written_and_checked(run):
    assert run("solve flat.toml --set tilt=2 --fix n=0 --proof p.json").code == 0
    assert "its maximum is below 2.00000099" in run("check p.json").out
    Path("p.json").write_text(Path("p.json").read_text().replace("2.00000099", "1.99999"))
    assert run("check p.json").code == 1
    assert "one instance, and this run has 2" in run("solve flat.toml --sweep tilt=1,2 --proof q.json").err
    refused = run("solve store.toml --proof q.json")
    assert refused.code == 2 and "optimal" in refused.out and "no proof" in refused.err and not Path("q.json").exists()
    Path("pole.toml").write_text('maximize = "x"\nsubject_to = ["1 / (x - 2) <= 1"]\nvariables = { x = [0, 4] }')
    assert "and the status is zero_denominator" in run("solve pole.toml --proof q.json").err

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from jaxslr import Model, fields, solve, solver
from jaxslr.runtime import scheduler

RESULT_COLUMNS = ["status", "value", "bound", "gap", "verified", "nodes"]


def column(rows, name):
    return [float(row[name]) for row in rows]


def test_one_instance_is_shown_by_name(run):
    code, out, err = run("solve plant.toml --set budget=8")
    facts = dict(map(str.strip, line.split("=")) for line in out.splitlines()[1:])
    assert (code, err) == (0, "")
    assert (facts["x"], facts["y"], facts["verified"]) == ("4", "0", "yes")
    assert float(facts["value"]) == pytest.approx(66 / 50 + 2 - 0.04)


def test_a_grid_comes_in_order_across_chunks(run):
    outcome = run("solve plant.toml --sweep budget=5:20:7 --sweep price=30,1,2 --chunk-size 4 --out -")
    budget, price = np.repeat(np.linspace(5, 20, 7), 3), np.tile([30, 1, 2], 7)
    assert list(outcome.rows[0]) == ["budget", "price", "shift", *RESULT_COLUMNS, "x", "y", "message"]
    assert (column(outcome.rows, "budget"), column(outcome.rows, "price")) == (budget.tolist(), price.tolist())
    expected = solve(Model.load("plant.toml").problem(budget=budget, price=price))
    np.testing.assert_allclose(column(outcome.rows, "value"), expected.value, atol=1e-6)
    assert "21 optimal (21 verified)" in outcome.err


def test_a_table_with_a_bad_row_and_a_misspelt_header(run):
    Path("t.csv").write_text("status,Budget,prise\n007,8,1\n=1+1,lots,1\nc,-1,1\n")
    outcome = run("solve plant.toml --table t.csv --sweep shift=50,60 --out -")
    assert outcome.code == 1
    assert [row["status"] for row in outcome.rows] == ["optimal"] * 2 + ["invalid_data"] * 2 + ["infeasible"] * 2
    assert [row["status_input"] for row in outcome.rows[::2]] == ["007", "'=1+1", "c"]
    assert "'Budget' holds 'lots'" in outcome.rows[2]["message"]
    assert "from the table: budget" in outcome.err and "defaults: price = 2" in outcome.err
    assert "did you mean 'price'" in outcome.err


def test_messages_use_the_models_own_terms(run):
    outcome = run("solve plant.toml --set shift=-3 --out -")
    assert (outcome.code, outcome.rows[0]["status"]) == (0, "zero_denominator")
    assert "(x + 5*y + shift)" in outcome.rows[0]["message"]
    endless = run("solve plant.toml --sweep price=inf,2 --set budget=-inf --out -").rows
    assert endless[0]["message"].startswith("The coefficient of y in the numerator of")
    assert "the limit in 2*x + y <= budget is -inf" in endless[1]["message"]


def test_a_limit_exits_with_1_and_a_whole_output(run):
    outcome = run("solve plant.toml --sweep price=1:30:9 --time-limit 0 --chunk-size 4 --out -")
    assert outcome.code == 1
    assert len(outcome.rows) == 9 and "time_limit" in {row["status"] for row in outcome.rows}


def test_the_summary_counts_rows_as_the_spreadsheet_does(run):
    Path("t.csv").write_text("Plans\n\nname,budget\na,8\nb,-1\n")
    assert "2 infeasible (row 5 of the table: No point" in run("solve plant.toml --table t.csv --sweep price=1,2").out


def test_a_plot_ignores_the_users_settings():
    Path("matplotlibrc").write_bytes(b"text.usetex: True\nsavefig.dpi: 1\n\xff")
    line = "solve plant.toml --sweep price=inf,-inf --plot r.png"
    env = os.environ | {"MPLBACKEND": "nonsense"}
    child = subprocess.run([sys.executable, "-m", "jaxslr", *line.split()], env=env, capture_output=True, text=True)
    assert (child.returncode, child.stderr) == (1, "") and Path("r.png").read_bytes()[16:20] == (960).to_bytes(4)


@pytest.mark.parametrize("step", ["add", "figure"])
def test_a_failed_plot_does_not_cost_the_results(run, monkeypatch, step):
    monkeypatch.setattr(f"jaxslr.cli.plots.Plot.{step}", lambda *_: 1 / 0)
    code, out, err = run("solve plant.toml --sweep budget=5,9 --out r.csv --plot r.png")
    assert code == 2 and "2 optimal" in out and "r.png could not be drawn" in err
    assert sorted(os.listdir()) == ["plant.toml", "r.csv"]


@pytest.mark.parametrize("module", ["click", "pyarrow", "flint"])
def test_ctrl_c_during_an_import_gets_one_line(module):
    script = f"""
import signal, sys
from jaxslr.cli import main

class Interrupting:
    def find_spec(self, name, *_):
        try:
            name == "{module}" and signal.raise_signal(signal.SIGINT)
        except KeyboardInterrupt:
            raise ImportError("as native modules do") from None

sys.meta_path.insert(0, Interrupting())
sys.exit(main())
"""
    child = subprocess.run([sys.executable, "-c", script, "solve", "plant.toml"], capture_output=True, text=True)
    assert (child.returncode, child.stderr) == (130, "jaxslr: interrupted\n")


def test_files_agree_and_nothing_else_is_left(run):
    for out, plot in (("r.json", "r.png"), ("r.parquet", "r.svg")):
        assert run(f"solve plant.toml --sweep budget=-1,5,9 --out {out} --plot {plot}").code == 0
    infeasible, *solved = pq.read_table("r.parquet").to_pylist()
    assert json.loads(Path("r.json").read_text()) == [infeasible | {"bound": None}, *solved]  # JSON has no infinity
    assert Path("r.png").read_bytes().startswith(b"\x89PNG")
    assert sorted(os.listdir()) == ["plant.toml", "r.json", "r.parquet", "r.png", "r.svg"]


def test_json_and_npz_hold_a_problems_fields(run):
    problem = Model.load("plant.toml").problem(budget=[[5, 6], [7, 8]])
    arrays = {name: getattr(problem, name) for name in fields.CORE_AXES}
    np.savez("p.npz", **arrays, sense="max")
    text = json.dumps({name: array.tolist() for name, array in arrays.items()} | {"sense": "max"})
    Path("p.json").write_text(text.replace("Infinity", "null"), encoding="utf-16")
    for file in ("p.npz", "p.json"):
        assert column(run(f"solve {file} --chunk-size 3 --out -").rows, "x[0]") == pytest.approx([2.5, 3, 3.5, 4])
    np.savez("none.npz", **arrays | {"b_ub": np.zeros((0, 3)), "c0": 0})
    assert run("solve none.npz --out -").out.splitlines() == [",".join([*RESULT_COLUMNS, "x[0]", "x[1]", "message"])]


def test_the_bar_goes_to_standard_error(run):
    outcome = run("solve plant.toml --sweep budget=5:9:12 --chunk-size 4 --progress --out -")
    assert "12 of 12" in outcome.err and "left" in outcome.err
    assert len(outcome.rows) == 12


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("missing.toml", "missing.toml: No such file"),
        ("t.csv", "must be a .toml model"),
        ("plant.toml --swep a=1", "--sweep"),
        ("plant.toml --sweep budgte=1,2", "did you mean 'budget'"),
        ("plant.toml --sweep budget=1:2", "START:STOP:COUNT"),
        ("plant.toml --sweep budget=1:2:0.1", "COUNT is the number of values"),
        ("plant.toml --sweep budget=1,000,2,000", "a comma may stand"),
        ("plant.toml --sweep budget=750,1,250,1,750", "a comma may stand"),
        ("plant.toml --sweep budget=0,5,1,5", "a comma may stand"),
        ("plant.toml --sweep budget=1:2:1e6 --sweep price=1:2:1e6", "at most 10,000,000,000 instances"),
        ("plant.toml --table t.csv --table link.csv", "--table is given more than once"),
        ("plant.toml --set x=1", "x is a variable"),
        ("plant.toml --set price=two", "'two' is not a number"),
        ("plant.toml --set budget=1 --table t.csv", "given twice"),
        ("plant.toml --table t.csv --out ./t.csv", "would overwrite the input"),
        ("plant.toml --table t.csv --out link.csv", "would overwrite the input"),
        ("plant.toml --table t.csv --encoding klingon", "unknown encoding"),
        ("plant.toml --out r.xls", "must end in"),
        ("plant.toml --plot nowhere/r.png", "does not exist"),
        ("plant.toml --resume", "needs --out"),
        ("plant.toml --atol -1", "atol must be"),
        ("plant.toml --workers 2 --scheduler a", "only one"),
        ("pickled.npz", "never loaded"),
        ("text.npz", "not a readable .npz"),
        ("typo.json", "did you mean 'den0'"),
        ("short.json", "num0, den, den0 must be given"),
        ("broken.json", "line 2, column 1"),
    ],
)
def test_bad_usage_gets_one_line(run, line, cause):
    files = {"t.csv": "budget\n1\n", "text.npz": "x", "typo.json": '{"den_0": 1}', "short.json": '{"num": [[1]]}'}
    for name, text in (files | {"broken.json": "{\n"}).items():
        Path(name).write_text(text)
    Path("link.csv").symlink_to("t.csv")
    np.savez("pickled.npz", num=np.array([{}], object))
    code, out, err = run(f"solve {line}")
    assert (code, out, len(err.splitlines())) == (2, "", 1)
    assert cause in err
    assert Path("t.csv").read_text() == files["t.csv"]


@pytest.mark.parametrize("line", ["p.npz", "plant.toml --table t.xlsx", "plant.toml --table t.parquet"])
def test_a_damaged_file_is_named(run, line):
    np.savez("p.npz", num=[[1]])
    archive = bytearray(Path("p.npz").read_bytes())
    archive[archive.index(b"PK\x01\x02") + 6] = 255  # a version of the zip format that does not exist
    for name in ("p.npz", "t.xlsx"):
        Path(name).write_bytes(archive)
    pq.write_table(pa.table({"budget": [1.0]}), "t.parquet")
    Path("t.parquet").write_bytes(b"PAR1" + b"\xff" * 8 + Path("t.parquet").read_bytes()[12:])
    code, _, err = run(f"solve {line}")
    assert code == 2 and f"{line.split()[-1]}: it is not a readable" in err


def test_help_errors_and_a_small_model_come_without_jax():
    Path("p.json").write_text('{"num": [[1]], "num0": [1, 2], "den": [[1]], "den0": 1}')
    script = """
import sys
from jaxslr.cli import main
lines = ["--help", "solve --help", "solve plant.toml --set a=1", "solve plant.toml --table p.json", "solve p.json"]
assert [main(line.split()) for line in [*lines, "solve plant.toml --out r.csv"]] == [0, 0, 2, 2, 2, 0]
assert "jax" not in sys.modules
"""
    child = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert child.returncode == 0, child.stderr


def test_a_quality_limit_on_a_blend_that_is_not_made_keeps_its_point(run):
    share = 'subject_to = ["2*x + y <= budget", "x + 6*y <= 10", "x / (x + y) >= 0.1"]'
    lines = Path("plant.toml").read_text().splitlines()
    Path("blend.toml").write_text("\n".join(['maximize = "price * (x + y)"', share, *lines[3:]]))
    made, idle = run("solve blend.toml --sweep price=1,-1 --out -").rows
    assert (made["status"], idle["status"]) == ("optimal", "zero_denominator") and "x / (x + y) >= 0.1" in idle[
        "message"
    ]
    assert [float(idle[name]) for name in ("value", "x", "y")] == [0, 0, 0]


def test_the_time_limit_reaches_the_checks_of_signs(run, monkeypatch):
    def only_the_last_in_time(problems, options, *more, **others):
        assert options.time_limit == 0
        monkeypatch.setattr(scheduler, "ASSURED_TURNS", int(options.exact))
        return solve_all(problems, options, *more, **others)

    solve_all = solver.solve_all
    monkeypatch.setattr(solver, "solve_all", only_the_last_in_time)
    Path("late.toml").write_text(Path("plant.toml").read_text().replace("(x + y + 1) >=", "(x + y - price) >="))
    rows = run("solve late.toml --time-limit 0 --out -").rows
    assert rows[0]["status"] == "time_limit" and "x / (x + y - price) >= 0.1 was checked" in rows[0]["message"]

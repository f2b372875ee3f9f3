"""A model on a base means what the same model means when it is written out."""

import csv
import io
import pickle
import re
from math import inf
from pathlib import Path

import jax
import numpy as np
import pyscipopt
import pytest

from jaxslr import Model
from jaxslr.cli import main, sources

SHOP = """NAME
OBJSENSE MAX
ROWS
 N PROFIT
 N HOURS
 L CAP
 G MIX
COLUMNS
 make(a) PROFIT 5 HOURS 2
 make(a) CAP 1 MIX 1
 chairs PROFIT 4 HOURS 1
 chairs CAP 1 MIX -1
 stools PROFIT 3 HOURS 1
 stools CAP 1
RHS
 RHS PROFIT 6 CAP 5
 RHS MIX -1
RANGES
 RNG MIX 2.5
BOUNDS
 UP BND make(a) 3
 UP BND chairs 2
 LO BND stools 0.5
ENDATA
"""
YIELD = "objective / (row['HOURS'] + 4)"
WRITTEN_OUT = dict(
    maximize="(5*x['make(a)'] + 4*x['chairs'] + 3*x['stools'] - 6) / (2*x['make(a)'] + x['chairs'] + x['stools'] + 4)",
    sets={"columns": ["make(a)", "chairs", "stools"]},
    variables={"x[j in columns]": ["least[j]", "most[j]"]},
    parameters={"least[columns]": [0, 0, 0.5], "most[columns]": [3, 2, inf]},
)
ROWS = {"CAP": "sum(x[j] for j in columns) <= 5", "MIX": "-1 <= x['make(a)'] - x['chairs'] <= 1.5"}


@pytest.fixture(autouse=True)
def shop(folder):
    Path("shop.mps").write_text(SHOP)


def assert_same(answer, expected):
    expected = {re.sub(r"^x\[(.*)\]$", r"\1", name): values for name, values in expected.items()}
    assert list(answer) == list(expected)
    for name in answer.keys() - {"k", "status", "message", "bound", "gap", "nodes"}:
        np.testing.assert_allclose(answer[name], expected[name], atol=1e-7, err_msg=name)
    assert list(answer["status"]) == list(expected["status"])


@pytest.mark.parametrize(
    "constraint",
    [
        "x[k] == 0.25",
        "x[k] <= 0.75",
        "2.25 <= x[k]",
        "-0.9 <= -x[k] <= -0.6",
        "3 * x[k] <= 2",
        "x[j] <= 0.6 for j in columns if j != k",
    ],
)
def test_a_row_on_one_variable_is_a_bound_with_the_same_answers(constraint):
    own = constraint.replace("x[", "column[")
    model = Model(base="shop.mps", maximize=YIELD, for_each="k in columns", subject_to={"own": own})
    expected = Model(**WRITTEN_OUT, for_each="k in columns", subject_to=ROWS | {"own": constraint})
    assert_same(model.solve(report="duals,slacks"), expected.solve(report="duals,slacks"))
    problem = model.problem()
    assert (problem.A_ub.ndim == problem.A_eq.ndim == 2) == (not constraint.startswith("3"))


def test_a_conflict_has_the_names_of_the_base_and_of_a_row_that_became_a_bound():
    model = Model(
        base="shop.mps", for_each="k in columns", subject_to={"big": "column[k] >= 3.5"}, limits={"CAP": [3, 3]}
    )
    messages = model.solve()["message"]
    assert "In conflict: big, the upper bound of make(a)." in messages[0]
    assert "In conflict: big, CAP" in messages[2]
    model = Model(base="shop.mps", subject_to=["chairs == 0"], variables={"make(a)": [2, 3]})
    assert '"chairs == 0", MIX (upper limit), the lower bound of make(a)' in model.solve()["message"][0]


def test_new_bounds_limits_variables_and_expressions():
    model = Model(
        base="shop.mps",
        maximize="(objective - fee * hired) / (row['HOURS'] + 4)",
        subject_to={"staff": "row['HOURS'] <= 3 + hired"},
        variables={"column['make(a)']": [0, 2, "integer"], "column[j in seats]": [0.1, "room[j]"], "hired": [0, 4]},
        limits={"row['CAP']": [None, "capacity"], "MIX": ["-1", "-1"], "PROFIT": [0, 16]},
        sets={"seats": ["stools", "chairs"]},
        parameters={"fee": 0.5, "capacity": 5, "room[seats]": [1.5, 2.5]},
        expressions={"used[i in rows]": "row[i]", "margin": "objective / column['make(a)'] + chairs"},
    )
    answer = pickle.loads(pickle.dumps(model)).solve({"capacity": [3.2, 9]}, report="expressions,duals")
    a, chairs, stools, hired = (answer[name] for name in ("make(a)", "chairs", "stools", "hired"))
    np.testing.assert_allclose([a, chairs, stools, hired], [[1, 1], [2, 2], [0.2, 1], [1.2, 2]], atol=1e-7)
    np.testing.assert_allclose(answer["used[CAP]"], a + chairs + stools)
    np.testing.assert_allclose(answer["margin"], 5 * a + 5 * chairs + 3 * stools - 6)
    assert [name for name in answer if "dual" in name] == ["dual[CAP]", "dual[MIX]", "dual[PROFIT]", "dual[staff]"]


def test_each_row_or_column_may_be_the_objective():
    assert Model(base="shop.mps", for_each="i in rows", maximize="row[i]").solve()["value"] == pytest.approx(
        [8, 5, 1.5]
    )
    assert Model(base="shop.mps", for_each="k in columns", minimize="column[k]").solve()["value"][2] == 0.5


def test_the_models_own_names_win_over_the_five():
    model = Model(
        base="shop.mps",
        subject_to=["sum(column[i] for i in rows) >= objective", "chairs + column[0] + column[1] <= row"],
        sets={"rows": 2},
        variables={"column[rows]": [0, 9]},
        parameters={"objective": 1, "row": 2},
    )
    assert model.solve()["value"][0] == pytest.approx(5 * 2.5 + 4 * 1 + 3 * 1.5 - 6)


def test_parameters_may_be_traced_into_bounds_and_limits():
    model = Model(
        base="shop.mps",
        for_each="k in columns",
        subject_to=["column[k] <= most"],
        limits={"CAP": [-inf, "2 * most"]},
        parameters={"most": 1},
    )

    def ends(most):
        problem = model.problem(most=most)
        return problem.ub, problem.b_ub[0]

    ub, capacity = jax.jacfwd(ends)(2.5)
    assert ub.tolist() == np.diag([1, 0, 1]).tolist() and capacity == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (dict(maximize="chair"), "unknown name 'chair'; did you mean 'chairs'?"),
        (dict(maximize="make(a)"), "is written as in column['make(a)']"),
        (dict(maximize="row['HOUR']"), "did you mean 'HOURS'?"),
        (dict(variables={"chair": [0, 1]}), "nothing uses chair as a new one"),
        (dict(variables={"make(aa)": [0, 1]}), "did you mean 'make(a)'?"),
        (dict(variables={"chairs": [0, 1], "column['chairs']": [0, 2]}), "'chairs' is given new ends twice"),
        (dict(variables={"column[s]": [0, 1]}, sets={"s": ["chairs", "stool"]}), "did you mean 'stools'?"),
        (dict(limits={"CAPS": [0, 1]}), "limits: unknown row 'CAPS'; did you mean 'CAP'?"),
        (dict(limits={"CAP": 4}), "limits: CAP must be [lower, upper]"),
        (dict(limits={"CAP": [0, "chairs"]}), "a limit may hold only numbers and parameters"),
        (dict(subject_to={"CAP": "chairs <= 1"}), "constraint CAP is a row of the base"),
        (dict(parameters={"chairs": 1}), "chairs is a variable of the base"),
        (dict(base="shp.mps"), "no such file; did you mean 'shop.mps'?"),
        (dict(base=3), "must be a path or a cobra.Model"),
        (dict(base=None, maximize="x", variables={"x": [0, 1]}, limits={"CAP": [0, 1]}), "limits are for the rows"),
    ],
)
def test_slips(arguments, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        Model(**{"base": "shop.mps"} | arguments)


# The command line

MODEL = f"""base = "../shop.mps"
maximize = "{YIELD}"
[limits]
CAP = [-inf, "capacity"]
[parameters]
capacity = 5
"""


@pytest.fixture
def model_file():
    Path("study").mkdir()
    Path("study/m.toml").write_text(MODEL)
    return "study/m.toml"


def test_a_base_by_itself_or_with_another_objective(capsys, model_file):
    def value(*words):
        assert main(["solve", *words, "--out", "-"]) == 0
        [row] = csv.DictReader(io.StringIO(capsys.readouterr().out))
        return float(row["value"])

    assert value("shop.mps") == 5 * 3 + 4 * 1.5 + 3 * 0.5 - 6
    assert value("shop.mps", "--minimize", "row['HOURS']") == 0.5
    assert value(model_file, "--maximize", "stools", "--set", "capacity=7") == 7
    assert main(["solve", model_file]) == 0
    assert "binding: CAP ≤ capacity" in capsys.readouterr().out


def test_a_base_is_never_overwritten(capsys):
    Path("cell.json").write_text('{"metabolites": [], "reactions": [{"id": "v", "metabolites": {}}]}')
    Path("m.toml").write_text('base = "cell.json"')
    Path("plan.lp").write_text("min\n x\nend")
    for line in ("solve m.toml --out cell.json", "solve cell.json --out cell.json", "export plan.lp plan.lp"):
        assert main(line.split()) == 2
        assert "would overwrite the input" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("path", "old", "new", "cause"),
    [("shop.mps", "PROFIT 4", "PROFIT 9", "the data in shop.mps"), ("study/m.toml", "-inf", "1", "the model")],
)
def test_a_run_is_not_resumed_on_another_base(capsys, monkeypatch, model_file, path, old, new, cause):
    real = sources.ModelChunk.solve

    def first_chunk_only(chunk, job):
        if chunk.cases.scenarios.values["capacity"][0] > 3:
            raise OSError("stopped")
        return real(chunk, job)

    monkeypatch.setattr(sources.ModelChunk, "solve", first_chunk_only)
    command = f"solve {model_file} --sweep capacity=3,4 --chunk-size 1 --out r.csv --resume".split()
    assert main(command) == 2
    Path(path).write_text(Path(path).read_text().replace(old, new))
    assert main(command) == 2
    assert f"{cause} changed" in capsys.readouterr().err


# Export


def by_scip(path):
    peer = pyscipopt.Model()
    peer.hideOutput()
    peer.readProblem(path)
    peer.optimize()
    return peer.getObjVal()


FIRST = "(column['make(a)'] + 2) / (chairs + 1)"
SECOND = "2 * (chairs + 3 * inflow) / (stools + e1 + 2)"


@pytest.mark.parametrize(
    "objective",
    [
        f'maximize = "{FIRST} + {SECOND} - 0.1 * stools + 3"',
        f'minimize = "{FIRST} + abs(stools - 2)"',
        f'maximize = "min({FIRST}, {SECOND}) - 0.1 * stools"',
        f'maximize = "max({FIRST}, {SECOND})"',
        f'minimize = "max({FIRST}, {SECOND})"',
        f'minimize = "min({FIRST}, -{SECOND})"',
        "",
    ],
)
def test_scip_finds_the_same_optimum_in_an_export(objective):
    Path("m.toml").write_text(f"""base = "shop.mps"
        {objective}
        for_each = "k in columns"
        subject_to = ["inflow / (-stools - 1) >= -share", "column[k] <= 1.25", "e1 + end >= inflow"]
        [variables]
        inflow = [0, 3, "integer"]
        e1 = [0, 5]
        end = [-1, 0.5]
        [parameters]
        share = 1""")
    assert main(["export", "m.toml", "m.lp", "--set", "share=0.7", "--set", "k=chairs"]) == 0
    expected = Model.load("m.toml").solve({"share": [0.7]})["value"][1]
    assert by_scip("m.lp") == pytest.approx(expected, abs=1e-5)
    if not objective:
        assert Model(base="m.lp").solve()["value"][0] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('for_each = "k in columns"', "choose one, as in --set k=make(a)"),
        ('subject_to = ["stools / (chairs - 1) <= 1"]', "has no sign"),
        ('maximize = "log(-1) * chairs"', "not finite"),
    ],
)
def test_what_cannot_be_exported_leaves_no_file(capsys, text, message):
    Path("m.toml").write_text(f'base = "shop.mps"\n{text}')
    assert main(["export", "m.toml", "m.lp"]) == 2
    assert message in capsys.readouterr().err
    assert not list(Path().glob("*m.lp*"))

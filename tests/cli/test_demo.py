from pathlib import Path

import numpy as np
import pytest

from jaxslr import Model, examples
from jaxslr.cli import demo


def test_demo(run, monkeypatch):
    monkeypatch.setattr(demo, "VARIATIONS", 500)
    code, out, _ = run("demo")
    assert code == 0
    assert all(f"optimal, {value:.6f}" in out for value in (3.575, 31 / 7, 3.000891265597148))
    assert "500 optimal, 500 verified" in out


@pytest.mark.parametrize("name", examples.MODELS)
def test_an_example_can_be_saved_and_posed(run, tmp_path, name):
    (path := tmp_path / "saved.toml").write_text(run(f"example {name}").out)
    problem = Model.load(path).problem()
    assert np.isfinite(problem.objective(problem.lb + 1))


def test_the_docs_table_and_json_problem_are_solved(run):
    for name, file in (("transport", "transport.toml"), ("scenarios", "scenarios.csv")):
        Path(file).write_text(run(f"example {name}").out)
    assert [row["status"] for row in run("solve transport.toml --table scenarios.csv --out -").rows] == ["optimal"] * 5
    page = (Path(__file__).parents[2] / "docs/models.md").read_text(encoding="utf-8")
    Path("problem.json").write_text(page.partition("```json")[2].partition("```")[0])
    assert [round(float(row["value"]), 9) for row in run("solve problem.json --out -").rows] == [1, 1.25]


def test_the_docs_untidy_table_is_solved_with_the_notes_shown(run):
    page = (Path(__file__).parents[2] / "docs/tables.md").read_text(encoding="utf-8")
    Path("cases.csv").write_text(page.partition("```csv\n")[2].partition("```")[0])
    Path("transport.toml").write_text(run("example transport").out)
    outcome = run("solve transport.toml --table cases.csv --out -")
    assert outcome.code == 0
    assert [float(row["toll"]) for row in outcome.rows] == [1, 2.5, 2.5]
    assert page.partition("```text\n")[2].partition("```")[0] in outcome.err

"""What users stored with a release still opens. Each folder of released/ was made by the commit of its name."""

import csv
import pickle
import shutil
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest

from jaxslr import Status, solve, solver
from jaxslr.cli import main

RELEASED = Path(__file__).with_name("released")


def unpickled(release):
    return pickle.loads((RELEASED / release / "objects.pickle").read_bytes())


def rows_of(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


def test_a_pickled_model_problem_and_result():
    model, problem, result = unpickled("89549ef")
    assert result.status.tolist() == [Status.OPTIMAL, Status.INFEASIBLE] and "2 instances" in repr(result)
    assert sum(result[0].exact_x) == 4 and abs(result[0].exact_value - 1) < Fraction(1, 10**12)
    assert result[1].conflict is None and "INFEASIBLE" in result._repr_html_()
    assert model.solve({"budget": [4]}, report="slacks")["slack[0]"] == 0
    for again in (solve(problem), solve(model.problem(budget=[4, -1]))):
        np.testing.assert_allclose(again.x, result.x)


def test_a_pickled_model_with_sets_and_abs():
    objects = unpickled("07fc755")
    result = objects["result"]
    assert result[1].conflict.ub == (0,) and "In conflict" in result[1].message
    assert "demand" in objects["model"].solve({"need": [13]})["message"][0]
    for again in (solve(objects["problem"]), solve(objects["model"].problem(need=[4, 13]))):
        np.testing.assert_array_equal(again.status, result.status)
        np.testing.assert_allclose(again.value, result.value, atol=1e-6)


@pytest.mark.parametrize("kind", ["two ratios", "sweep", "degenerate", "tiny", "worst"])
def test_a_pickled_result_still_builds_its_exact_point(kind):
    problem, result = unpickled("07fc755")[kind]
    first = result[0] if problem.batch_shape else result
    np.testing.assert_allclose([float(entry) for entry in first.exact_x], first.x, atol=1e-12)
    assert float(first.exact_value) == pytest.approx(first.value, rel=1e-12, abs=0)
    np.testing.assert_allclose(solve(problem, atol=0).value, result.value, rtol=1e-6)


@pytest.mark.parametrize(
    ("release", "options", "expected"),
    [
        ("89549ef", "--sweep budget=4:9:6", 2 - 9 / (np.arange(4, 10) + 5)),
        ("07fc755", "--sweep need=4:9:6 --report duals,slacks", None),
    ],
)
def test_a_half_done_sweep_resumes(tmp_path, monkeypatch, release, options, expected):
    sizes, real = [], solver.solve
    monkeypatch.setattr(
        solver, "solve", lambda problem, **options: sizes.append(problem.batch_shape) or real(problem, **options)
    )
    monkeypatch.chdir(shutil.copytree(RELEASED / release, tmp_path / "sweep"))
    assert main(["solve", "model.toml", *options.split(), "--out", "results.csv", "--resume"]) == 0
    assert sizes == [(2,)]
    if expected is None:
        # The least is at a split of the need: even, or with the cheaper plant making all that it can.
        need = np.arange(4, 10)
        north = np.stack([need / 2, np.minimum(need, 6)])
        expected = ((3 * need - north) / (1 + need) + (2 * north - need) / 10).min(0)
    np.testing.assert_allclose([float(row["value"]) for row in rows_of("results.csv")], expected)


@pytest.mark.parametrize(
    ("release", "source", "options"),
    [
        ("89549ef", "model.toml", "--sweep budget=4:-1:2"),
        ("89549ef", "problem.json", ""),
        ("07fc755", "model.toml", "--sweep need=4:13:2 --report duals,slacks"),
        ("07fc755", "problem.json", ""),
    ],
)
def test_files_give_the_columns_and_answers_that_they_gave(tmp_path, release, source, options):
    path = RELEASED / release / source
    assert main(["solve", str(path), *options.split(), "--out", str(tmp_path / "now.csv")]) == 0
    for now, then in zip(rows_of(tmp_path / "now.csv"), rows_of(path.with_suffix(".csv")), strict=True):
        assert list(now) == list(then)
        assert (now["status"], now["verified"]) == (then["status"], then["verified"])
        assert float(now["value"] or 0) == pytest.approx(float(then["value"] or 0), abs=1e-6)

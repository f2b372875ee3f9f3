"""What users stored with release 89549ef still opens. That commit made the files in released/."""

import csv
import pickle
import shutil
from fractions import Fraction
from pathlib import Path

import numpy as np

from jaxslr import Status, solve, solver
from jaxslr.cli import main

RELEASED = Path(__file__).with_name("released")


def test_a_pickled_model_problem_and_result():
    model, problem, result = pickle.loads((RELEASED / "objects.pickle").read_bytes())
    assert result.status.tolist() == [Status.OPTIMAL, Status.INFEASIBLE] and "2 instances" in repr(result)
    assert sum(result[0].exact_x) == 4 and abs(result[0].exact_value - 1) < Fraction(1, 10**12)
    assert result[1].conflict is None and "INFEASIBLE" in result._repr_html_()
    assert model.solve({"budget": [4]}, report="slacks")["slack[0]"] == 0
    for again in (solve(problem), solve(model.problem(budget=[4, -1]))):
        np.testing.assert_allclose(again.x, result.x)


def test_a_half_done_sweep_resumes(tmp_path, monkeypatch):
    sizes, real = [], solver.solve
    monkeypatch.setattr(
        solver, "solve", lambda problem, **options: sizes.append(problem.batch_shape) or real(problem, **options)
    )
    monkeypatch.chdir(shutil.copytree(RELEASED, tmp_path / "sweep"))
    assert main(["solve", "model.toml", "--sweep", "budget=4:9:6", "--out", "results.csv", "--resume"]) == 0
    values = [float(row["value"]) for row in csv.DictReader(Path("results.csv").read_text().splitlines())]
    assert sizes == [(2,)]
    np.testing.assert_allclose(values, 2 - 9 / (np.arange(4, 10) + 5))

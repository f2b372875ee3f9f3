"""Integers in model files and problem files, and in what comes out."""

import itertools
import json
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest

from jaxslr import Model


def test_the_example_is_swept_plotted_and_agrees_with_enumeration(run):
    Path("tea.toml").write_text(run("example assortment").out)
    assert run("solve tea.toml --sweep slots=-1,1,2,3 --out tea.parquet --plot tea.png").code == 0
    rows, shelves = pq.read_table("tea.parquet").to_pydict(), np.array([*itertools.product((0, 1), repeat=5)])
    takings = Model.load("tea.toml").problem().objective(shelves)
    np.testing.assert_allclose(rows["value"][1:], [takings[shelves.sum(1) <= slots].max() for slots in (1, 2, 3)])
    assert list(map(type, rows["chai"])) == [type(None), int, int, int] and Path("tea.png").stat().st_size


def test_a_large_whole_number_prints_in_full(run):
    Path("lots.toml").write_text('maximize = "x"\n[variables]\nx = [0, 123456789012.5, "integer"]')
    assert "= 123456789012\n" in run("solve lots.toml").out
    assert run("solve lots.toml --out -").rows[0]["x"] == "123456789012"


@pytest.mark.parametrize("suffix", ["json", "npz"])
def test_problem_files_have_integrality(run, suffix):
    data = dict(num=[[1, 1]], num0=0, den=[[1, 1]], den0=1, ub=2.5, sense="max", integrality=[True, False])
    Path("problem.json").write_text(json.dumps(data))
    np.savez("problem.npz", **data)
    (row,) = run(f"solve problem.{suffix} --out -").rows
    assert (row["x[0]"], row["x[1]"]) == ("2", "2.5")
    code, _, err = run(f"solve problem.{suffix} --method paper")
    assert code == 2 and "integer" in err and len(err.splitlines()) == 1


@pytest.mark.parametrize("domain", ["integer", "Binary", [0, 1, "whole"], [0, 1, "integer", 1]])
def test_other_words_for_a_variable_are_refused(domain):
    with pytest.raises(ValueError, match=r'variable x must be .*"integer".*"binary"'):
        Model(maximize="x", variables={"x": domain})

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

from pathlib import Path

import numpy as np
import pytest

from jaxslr.bases import read_base


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, numpy_engine):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def read():
    """Save a text under a name, and return its base as plain data by name."""

    def read(name, text):
        Path(name).write_text(text, encoding="utf-8")
        base = read_base(Path(name))
        terms = [{base.columns[j]: row[j] for j in np.flatnonzero(row)} for row in base.matrix.toarray()]
        return {
            "objective": (base.sense, terms[-1], base.objective_constant),
            "rows": {name: tuple(row) for name, *row in zip(base.rows, base.lower, terms, base.upper)},
            "bounds": {name: tuple(ends) for name, *ends in zip(base.columns, base.lb, base.ub)},
            "integers": [name for name, is_integer in zip(base.columns, base.integrality) if is_integer],
        }

    return read

"""The linear system of an interior-point step. On NumPy it takes the same path as on a GPU."""

import numpy as np
import pytest

from jaxslr.lp.normal_equations import factored
from jaxslr.runtime.primitives import using_numpy


@pytest.mark.parametrize("shape", [(0, 3), (1, 3), (3, 1), (7, 9), (13, 40), (40, 30)])
def test_a_step_solves_its_equations_despite_fixed_columns_and_dependent_rows(shape):
    rng = np.random.default_rng(0)
    m, n = shape
    rows = rng.normal(size=shape)
    theta = rng.uniform(0.1, 10, n) * (np.arange(n) != 2)
    row_theta = rng.uniform(0.1, 10, m)
    if 2 < m <= n:  # two equalities are the same, and one is empty
        rows[1] = rows[0]
        rows[2] = 0
        row_theta[:3] = 0
    drift = theta * rng.normal(size=n)
    wanted = rows @ (theta * rng.normal(size=n))
    with using_numpy(np.inf), np.errstate(all="ignore"):
        dz, dy = factored(rows, theta, row_theta)(drift, wanted)
    np.testing.assert_allclose(dz, drift + theta * (dy @ rows), atol=1e-6)
    np.testing.assert_allclose(rows @ dz + row_theta * dy, wanted, atol=1e-6)

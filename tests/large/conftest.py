from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from jaxslr import Problem

BALLAST = 2100  # rows and variables, which are too many for the dense kernels


@pytest.fixture
def enlarged():
    """Give a small problem a long chain of rows and variables, after its own, that changes no answer."""

    def enlarged(problem: Problem) -> Problem:
        def longer(array, value=0.0):
            return np.concatenate([array, np.full((*array.shape[:-1], BALLAST), value)], axis=-1)

        chain = sparse.eye_array(BALLAST) + sparse.eye_array(BALLAST, k=1)
        zeros = sparse.csr_array((len(problem.A_eq), BALLAST))
        return replace(
            problem,
            **{name: longer(getattr(problem, name)) for name in ("num", "den", "c", "lb")},
            ub=longer(problem.ub, 1.0),
            A_ub=sparse.block_diag([sparse.csr_array(problem.A_ub), chain], format="csr"),
            b_ub=longer(problem.b_ub, 1.5),
            A_eq=sparse.hstack([sparse.csr_array(problem.A_eq), zeros], format="csr"),
            integrality=longer(np.broadcast_to(problem.integrality, problem.num.shape[-1])),
        )

    return enlarged

"""A minimal conflict among a region's rows and bounds, where floating point finds none."""

import numpy as np
from jaxtyping import Bool

from jaxslr.exact.simplex import Polyhedron, Ray, feasible_point
from jaxslr.lp import Polytope


def conflict(region: Polytope, deadline: float) -> Bool[np.ndarray, " members"]:
    """Which rows, lower bounds and upper bounds a Farkas ray rests on, if there is one. Raises TimeoutError."""
    rows, row_lo, row_hi, lb, ub = region
    m, n = rows.shape
    polyhedron = Polyhedron(rows, np.concatenate([np.minimum(lb, ub), row_lo]), np.concatenate([ub, row_hi]))
    found = feasible_point(polyhedron, np.zeros(n + m), np.arange(n + m) < n, deadline)
    signs = np.zeros(n + m)
    for label, weight in found.weights.items() if isinstance(found, Ray) else ():
        signs[label] = 1 if weight > 0 else -1
    return np.concatenate([signs[n:] != 0, signs[:n] > 0, signs[:n] < 0])

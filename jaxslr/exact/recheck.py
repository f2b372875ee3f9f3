"""Find an exactly feasible point beside each incumbent, and check that its exact value closes the gap."""

import math
import time

import numpy as np
from flint import fmpq, fmpq_mat
from jaxtyping import Bool, Float, Int, Shaped

from jaxslr.exact.basis import basic_points
from jaxslr.exact.integers import append, scaled
from jaxslr.exact.objective import objective
from jaxslr.exact.region import Neighbourhood, neighbourhood
from jaxslr.exact.simplex import Polyhedron, feasible_point
from jaxslr.fields import Instances

# Coefficients checked at a time: enough to hide NumPy's cost per call, few enough to stay in cache.
SLICE_COEFFICIENTS = 100_000

NOT_FINITE = "the point, its bound or the data is not finite"
OUT_OF_TIME = "the time limit came before the exact re-check ended"
INCONSISTENT = "the constraints are consistent only up to rounding, so no point beside x satisfies them exactly"
SIGN_LOST = "a denominator is zero or changes sign at the exactly feasible point beside x"
GAP_OPEN = "the value at the exactly feasible point beside x does not close the gap"


def verify(
    instances: Instances,
    maximize: bool,
    x: Float[np.ndarray, "batch variables"],
    bound: Float[np.ndarray, " batch"],
    tolerance: Float[np.ndarray, " batch"],
    nonbasic: Int[np.ndarray, "batch variables"],
    deadline: float = math.inf,
) -> tuple[Shaped[np.ndarray, " batch"], Shaped[np.ndarray, " batch"]]:
    """For each instance, either the integers of a verified point (see `Result`) or the reason why there are none.

    A verified point lies beside x, satisfies every constraint exactly, gives every denominator the sign that it
    has at x, and has |value - bound| <= tolerance. That test is the same whether or not we `maximize`.

    `nonbasic` is the basis to start from: label j < n is variable j, then come the rows of A_ub and of A_eq.
    A wrong one only costs pivots. `deadline` is a value of `time.monotonic()`.
    """
    exact, reason = np.full(len(x), None), np.full(len(x), None)
    finite = _finite(instances, x, bound, tolerance)
    reason[~finite], reason[finite] = NOT_FINITE, OUT_OF_TIME
    (pending,) = np.nonzero(finite)
    step = max(1, SLICE_COEFFICIENTS // sum(math.prod(field.shape[1:]) for field in instances))
    for first in range(0, len(pending), step):
        if time.monotonic() > deadline:
            break
        index = pending[first : first + step]
        points, reason[index] = _feasible_points(
            neighbourhood(_take(instances, index), x[index], nonbasic[index]), deadline
        )
        if (found := ~reason[index].astype(bool)).any():
            index, points = index[found], points[found]
            exact[index], reason[index] = _judge(
                _take(instances, index), points, x[index], bound[index], tolerance[index]
            )
    return exact, reason


def _take(instances: Instances, index: Int[np.ndarray, " chosen"]) -> Instances:
    return Instances(*(field[index] for field in instances))


def _finite(instances: Instances, *others: Float[np.ndarray, "batch ..."]) -> Bool[np.ndarray, " batch"]:
    """Whether all is finite, but for limits that are infinite on their harmless side."""
    limits = {"b_ub": np.minimum(instances.b_ub, 0), "lb": np.maximum(instances.lb, 0)}
    arrays = (*instances._replace(**limits, ub=np.minimum(instances.ub, 0)), *others)
    return np.all([np.isfinite(array).all(tuple(range(1, array.ndim))) for array in arrays], axis=0)


def _feasible_points(
    region: Neighbourhood, deadline: float
) -> tuple[Shaped[np.ndarray, "batch variables+1"], Shaped[np.ndarray, " batch"]]:
    """Confirm all the bases together, then pivot from the wrong ones. Gives points, and reasons for missing ones."""
    points, feasible = basic_points(region, deadline)
    reason = np.full(len(points), None)
    reason[~feasible] = OUT_OF_TIME
    for k in np.flatnonzero(~feasible).tolist():
        try:
            point = _pivot(region.take(k), deadline)
        except TimeoutError:
            break
        if point is None:
            reason[k] = INCONSISTENT
        else:
            numerators, denominator = fmpq_mat([point]).numer_denom()
            points[k], reason[k] = [*map(int, numerators.entries()), int(denominator)], None
    return points, reason


def _pivot(region: Neighbourhood, deadline: float) -> list[fmpq] | None:
    """Run the simplex on one instance's tight rows, each scaled to integers."""

    def rationals(values: Float[np.ndarray, " entries"]) -> list[fmpq]:
        return [fmpq(*value.as_integer_ratio()) for value in values.tolist()]

    tight = region.tight
    rows, _ = scaled(append(append(region.A[tight], region.b[tight]), region.row_start[tight]))
    b, row_start = ([fmpq(entry) for entry in column] for column in rows[:, -2:].T)
    lower = rationals(region.lower) + [side if equal else None for side, equal in zip(b, region.equality[tight])]
    polyhedron = Polyhedron(rows[:, :-2].tolist(), lower, rationals(region.upper) + b)
    nonbasic = np.flatnonzero(np.concatenate([region.held_variables, region.held_rows[tight]])).tolist()
    return feasible_point(polyhedron, rationals(region.start) + row_start, nonbasic, deadline)


def _judge(
    instances: Instances,
    points: Shaped[np.ndarray, "batch variables+1"],
    x: Float[np.ndarray, "batch variables"],
    bound: Float[np.ndarray, " batch"],
    tolerance: Float[np.ndarray, " batch"],
) -> tuple[Shaped[np.ndarray, " batch"], Shaped[np.ndarray, " batch"]]:
    """The integers of the feasible points whose values close the gap, and reasons for the others."""
    values = objective(instances, points, x)
    closed = values.within(tolerance, of=bound)
    table = np.column_stack([values.numerator, values.denominator, points[:, -1], points[:, :-1]])
    exact, reason = np.fromiter(map(tuple, table.tolist()), object), np.full(len(x), None)
    reason[~closed], reason[~values.signs_kept] = GAP_OPEN, SIGN_LOST
    exact[~(closed & values.signs_kept)] = None
    return exact, reason

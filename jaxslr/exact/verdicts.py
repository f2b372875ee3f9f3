"""What the re-check is asked, what it answers, and its last test: the exact value at a feasible point."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int, Shaped

from jaxslr.batches import take
from jaxslr.exact.objective import Objectives, objective, signs_at

NOT_FINITE = "the point, its bound or the data is not finite"
OUT_OF_TIME = "the time limit came before the exact re-check ended"
INCONSISTENT = "the constraints are consistent only up to rounding, so no point beside x satisfies them exactly"
SIGN_LOST = "a denominator is zero or changes sign at the exactly feasible point beside x"
GAP_OPEN = "the value at the exactly feasible point beside x does not close the gap"


class Claims(NamedTuple):
    """That each objective, at a feasible point beside x, is within the tolerance of the bound."""

    objectives: Objectives
    x: Float[np.ndarray, "batch variables"]
    bound: Float[np.ndarray, " batch"]
    tolerance: Float[np.ndarray, " batch"]

    def take(self, index: Int[np.ndarray, " chosen"]) -> "Claims":
        return Claims(take(self.objectives, index), self.x[index], self.bound[index], self.tolerance[index])


class Verdicts(NamedTuple):
    """For each instance, its entry of `Result._exact` or the reason why it has none. The other is None."""

    exact: Shaped[np.ndarray, " batch"]
    reason: Shaped[np.ndarray, " batch"]

    def write(self, index: Int[np.ndarray, " chosen"], exact: Any, reason: Any) -> None:
        self.exact[index] = exact
        self.reason[index] = reason


def judge(claims: Claims, points: Shaped[np.ndarray, "batch variables+1"]) -> Verdicts:
    """The integers of the feasible points whose values close the gap, and reasons for the others."""
    values = objective(claims.objectives, points)
    signs_kept = (values.signs * signs_at(claims.objectives, claims.x) > 0).all(1)
    closed = values.within(claims.tolerance, of=claims.bound)
    table = np.column_stack([values.numerator, values.denominator, points[:, -1], points[:, :-1]])
    exact = np.fromiter(map(tuple, table.tolist()), object)
    reason = np.full(len(points), None)
    reason[~closed] = GAP_OPEN
    reason[~signs_kept] = SIGN_LOST
    exact[~(closed & signs_kept)] = None
    return Verdicts(exact, reason)

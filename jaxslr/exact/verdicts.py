"""What the re-check is asked, what it answers, and its last test: the exact value at a feasible point."""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int, Shaped

from jaxslr.batches import take
from jaxslr.exact.objective import Objectives, objective, signs_at


class Outcome(IntEnum):
    """What the re-check found out about one instance."""

    VERIFIED = 0
    NOT_FINITE = 1  # the point, its bound or the data
    OUT_OF_TIME = 2
    INCONSISTENT = 3  # no point beside x satisfies the constraints exactly
    SIGN_LOST = 4  # a denominator is zero, or has changed its sign, at the exactly feasible point
    GAP_OPEN = 5  # the value at that point is not within the tolerance of the bound


class Claims(NamedTuple):
    """Each objective is claimed to be within the tolerance of its bound, at a feasible point beside x."""

    objectives: Objectives
    x: Float[np.ndarray, "batch variables"]
    bound: Float[np.ndarray, " batch"]
    tolerance: Float[np.ndarray, " batch"]

    def take(self, index: Int[np.ndarray, " chosen"]) -> "Claims":
        """Return the claims of these instances."""
        return Claims(take(self.objectives, index), self.x[index], self.bound[index], self.tolerance[index])


class Verdicts(NamedTuple):
    """Each instance has an outcome and, if that is VERIFIED, an entry of `Result._exact`. The others have None."""

    exact: Shaped[np.ndarray, " batch"]
    outcome: Int[np.ndarray, " batch"]  # codes of `Outcome`

    def write(self, index: Int[np.ndarray, " chosen"], exact: Any, outcome: Any) -> None:
        """Write the entries and the outcomes of the instances at `index`."""
        self.exact[index] = exact
        self.outcome[index] = outcome


def check_values(claims: Claims, points: Shaped[np.ndarray, "batch variables+1"]) -> Verdicts:
    """Check that each exactly feasible point keeps the signs of the denominators, and that its value closes the gap."""
    values = objective(claims.objectives, points)
    signs_at_x = signs_at(claims.objectives, claims.x)
    signs_kept = (values.signs * signs_at_x > 0).all(1)
    closed = values.within(claims.tolerance, of=claims.bound)

    outcome = np.full(len(points), Outcome.VERIFIED)
    outcome[~closed] = Outcome.GAP_OPEN
    outcome[~signs_kept] = Outcome.SIGN_LOST

    table = np.column_stack([values.numerator, values.denominator, points[:, -1], points[:, :-1]])
    exact = np.fromiter(map(tuple, table.tolist()), object)
    exact[outcome != Outcome.VERIFIED] = None
    return Verdicts(exact, outcome)

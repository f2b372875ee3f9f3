"""What is sent through the solver, and what comes back.

An instance's optimum is the least of the optima of its subproblems. Most instances are their own only subproblem.
The least of several ratios has one for each ratio, and integers beside a pole have one for each piece of their box.
Inside the solver, every objective is minimised.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxslr.reasons import Reasons, no_reasons

# The bound of a subproblem that may have points, but none with a value. It is open only while there is no best point.
NO_VALUE = float(np.finfo(float).max)


class Attempt(IntEnum):
    """The ways to go about a subproblem, in order. One that stays open gets the next that applies."""

    # On a large region, with HiGHS:
    SHARED = 0  # in the space of a few forms, on cuts and vertices that all instances share
    DINKELBACH = 1  # one ratio, or the worst of several, by a few LPs or MIPs of its own
    PROJECTED = 2  # in the space of its own forms
    # With the dense kernels:
    LPS_ONLY = 3  # one ratio over a shared matrix needs no tree
    DIRECT = 4  # an ordinary instance is solved in one lane; this is never a later attempt
    SIMPLIFIED = 5  # with prohibitive costs lowered, and without ratios that do not count
    AS_GIVEN = 6  # from here on with the simplex, which is the more accurate kernel
    IN_UNITS_OF_BEST_POINT = 7
    IN_UNITS_OF_BOX = 8
    TO_THE_LIMIT = 9  # a search that was only slow goes on until the user's limit
    NONE_LEFT = 10

    @property
    def uses_highs(self) -> bool:
        return self <= Attempt.PROJECTED


class Integers(IntEnum):
    """What becomes of a subproblem's integers."""

    KEPT = 0
    RELAXED = 1  # they may be fractional, which gives a bound and a place to split
    FIXED = 2  # each has only one value left
    ROUNDED = 3  # fixed beside the relaxation's point, only to find a whole point early


class Goal(IntEnum):
    """What is asked of a subproblem. All but the first ask only whether it has a whole point."""

    OPTIMUM = 0
    POINT_OF_RAY = 1  # from which the objective would run away
    POINT_AT_POLE = 2  # at which its ratio's denominator is zero
    POINT_AMONG_POLES = 3  # of a piece on which some denominator is zero throughout


class Approach(NamedTuple):
    """What subproblems must have in common to be solved together."""

    attempt: Attempt
    integers: Integers
    goal: Goal


class Subproblems(NamedTuple):
    """A table with one row for each subproblem."""

    owner: Int[np.ndarray, " batch"]  # its instance, counted within the block
    bound: Float[np.ndarray, " batch"]  # -inf if nothing is known, +inf if it has no point, or NO_VALUE
    attempt: Int[np.ndarray, " batch"]
    integers: Int[np.ndarray, " batch"]
    goal: Int[np.ndarray, " batch"]
    ratio: Int[np.ndarray, " batch"]  # the one that counts, or that is asked about
    is_root: Bool[np.ndarray, " batch"]  # it has never been split
    box: Float[np.ndarray, "batch 2 variables"] | None  # the bounds of its piece, if there are integers
    claim: Reasons  # what a point of it would show
    doubt: Reasons  # why its earlier attempts stayed open, if that is known

    @staticmethod
    def roots(owner: Int[np.ndarray, " batch"], attempt: Attempt) -> "Subproblems":
        """Return a subproblem for each of these instances, which is the whole of it and has no box."""
        count = len(owner)
        return Subproblems(
            owner=owner,
            bound=np.full(count, -np.inf),
            attempt=np.full(count, attempt),
            integers=np.full(count, Integers.KEPT),
            goal=np.full(count, Goal.OPTIMUM),
            ratio=np.zeros(count, int),
            is_root=np.ones(count, bool),
            box=None,
            claim=no_reasons(count),
            doubt=no_reasons(count),
        )

    @property
    def is_stuck(self) -> Bool[np.ndarray, " batch"]:
        """For which subproblems nothing more can be done."""
        return self.attempt == Attempt.NONE_LEFT

    def least_bounds(self, instances: int) -> Float[np.ndarray, " instances"]:
        """Return the least bound among the subproblems of each instance, which is a bound on its optimum."""
        least = np.full(instances, np.inf)
        np.minimum.at(least, self.owner, self.bound)
        return least

    def owners(self, chosen: Bool[np.ndarray, " batch"], instances: int) -> Bool[np.ndarray, " instances"]:
        """Return which instances have any of the chosen subproblems."""
        return np.bincount(self.owner[chosen], minlength=instances) > 0


class Findings(NamedTuple):
    """What the search has found out about some subproblems. None of it counts until the judge has checked it."""

    x: Float[np.ndarray, "batch variables"]  # the best point, or NaN
    unit: Float[np.ndarray, "batch variables"]  # the scale on which it was computed
    duals: Float[np.ndarray, "batch rows"]  # at x; or Farkas's ray, if the region is empty
    nonbasic: Int[np.ndarray, "batch variables"]  # the basis at x, in the labels of `exact.verify`; or -1
    unattained: Reasons  # where x is only on its way to infinity or to a 0/0
    bound: Float[np.ndarray, " batch"]  # +inf if there is no point
    nodes: Int[np.ndarray, " batch"]  # in this turn
    reason: Reasons  # why there is no optimum, or why the search failed
    # A feasible point, and then a pole, a ray or a point across a pole, whichever the reason speaks of. Without such a
    # reason, only the first counts. A last coordinate is 1 for a point and 0 for a ray.
    witness: Float[np.ndarray, "batch 2 variables+1"]
    paused: Bool[np.ndarray, " batch"]  # its search goes on in the next turn
    simplified: Bool[np.ndarray, " batch"]  # a reduction left out something that may matter
    rests_on_highs: Bool[np.ndarray, " batch"]  # the bound is that of HiGHS's own branch and bound

    @staticmethod
    def blank(count: int, variables: int, rows: int) -> "Findings":
        """Return findings in which nothing is known."""
        return Findings(
            x=np.full((count, variables), np.nan),
            unit=np.broadcast_to(1.0, (count, variables)),
            duals=np.full((count, rows), np.nan),
            nonbasic=np.full((count, variables), -1),
            unattained=no_reasons(count),
            bound=np.full(count, -np.inf),
            nodes=np.zeros(count, int),
            reason=no_reasons(count),
            witness=np.full((count, 2, variables + 1), np.nan),
            paused=np.zeros(count, bool),
            simplified=np.zeros(count, bool),
            rests_on_highs=np.zeros(count, bool),
        )

    @property
    def has_point(self) -> Bool[np.ndarray, " batch"]:
        return ~np.isnan(self.x[:, 0])

    @property
    def has_witness(self) -> Bool[np.ndarray, " batch"]:
        return ~np.isnan(self.witness[:, 0, 0])

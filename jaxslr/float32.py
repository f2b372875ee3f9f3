"""Regions that only float32's rounding has made empty, as when supplies and demands should each sum to 1.

An LP finds the point that breaks the rows least. If rounding can account for that, the limits move to admit it.
That changes the problem, so it is no reduction: the instance starts afresh, and its message says so.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxslr import fields, large, sparse
from jaxslr.batches import apply
from jaxslr.fields import Instances
from jaxslr.lp import Polytope
from jaxslr.reductions.scaling import least_values
from jaxslr.regions import region_of
from jaxslr.runtime.scheduler import Context
from jaxslr.tolerances import FLOAT32_ROUNDING, LEAST_ROW_SIZE, PRIMAL_FEASIBILITY

Rows = Float[np.ndarray, "batch rows"]
Points = Float[np.ndarray, "batch variables"]


class Limits(NamedTuple):
    """The fields of `Instances` that may move."""

    b_ub: Rows
    b_eq: Rows
    lb: Points
    ub: Points


def nearest(given: Instances, rounded: Collection[str], context: Context) -> tuple[Limits, Bool[np.ndarray, " batch"]]:
    """Return moved limits, and whether they are consistent and have moved only by rounding.

    `rounded` names the region's fields that were given in float32.
    """
    bounds_rounded = "lb" in rounded or "ub" in rounded
    overlap = given.lb - given.ub
    crossed = bounds_rounded & (overlap > 0) & (overlap < 2 * FLOAT32_ROUNDING * np.abs(given.lb))
    middle = (given.lb + given.ub) / 2
    given = given._replace(lb=np.where(crossed, middle, given.lb), ub=np.where(crossed, middle, given.ub))

    region = region_of(given)
    is_equality = np.arange(region.rows.shape[1]) >= given.b_ub.shape[1]
    A_rounded = np.where(is_equality, "A_eq" in rounded, "A_ub" in rounded)
    b_rounded = np.where(is_equality, "b_eq" in rounded, "b_ub" in rounded)
    magnitudes = abs(region.rows)
    limit = np.where(np.isfinite(region.row_hi), np.abs(region.row_hi), 0)
    guess = _guessed_sizes(region)

    def rounded_sizes(x: Points) -> Rows:
        """Return the size of each row's rounded terms. A vast x would explain anything, so it counts only so far."""
        on_lb = ("lb" in rounded) & np.isclose(x, given.lb, atol=0)
        on_ub = ("ub" in rounded) & np.isclose(x, given.ub, atol=0)
        terms = np.where(A_rounded, apply(magnitudes, np.abs(x)), apply(magnitudes, np.abs(x) * (on_lb | on_ub)))
        return np.maximum(b_rounded * limit, np.minimum(terms, guess / LEAST_ROW_SIZE))

    has_box = (given.ub - given.lb >= 0).all(1)
    has_limits = ((region.row_hi > -np.inf) & (region.row_lo < np.inf)).all(1)
    movable = guess * (A_rounded | b_rounded | bounds_rounded)
    sizes = movable
    shift = np.zeros(limit.shape)
    found = np.zeros(len(limit), bool)
    for _ in range(2):  # the sizes depend on the point, so a second LP uses those at the first one's
        index = np.flatnonzero(has_box & has_limits & ~found & ~np.isnan(sizes).any(1))
        if not len(index):
            break
        x = np.full(given.lb.shape, np.nan)
        x[index] = _least_violation(fields.subset(given, index), sizes[index], context)
        excess = apply(region.rows, x) - region.row_hi
        excess = np.where(is_equality, excess, np.maximum(excess, 0))
        allowed = FLOAT32_ROUNDING * rounded_sizes(x) + PRIMAL_FEASIBILITY * (guess + apply(magnitudes, np.abs(x)))
        close = (np.abs(excess) <= allowed).all(1) & ~np.isnan(x).any(1)
        shift[close] = excess[close]
        found |= close
        sizes = rounded_sizes(x) + FLOAT32_ROUNDING * movable
    moved = region.row_hi + shift
    return Limits(moved[:, ~is_equality], moved[:, is_equality], given.lb, given.ub), found


def _guessed_sizes(region: Polytope) -> Rows:
    """Return the size of each row's terms, if x is as large as the limits and bounds mostly suggest."""
    magnitudes = abs(sparse.Sparse.of(region.rows))
    largest = magnitudes.by_row(np.maximum, magnitudes.values)
    hints = np.abs(np.column_stack([region.row_hi / largest, region.lo, region.hi]))
    typical = np.ma.median(np.ma.masked_equal(np.ma.masked_invalid(hints), 0), axis=1).filled(1)
    return np.where(np.isfinite(region.row_hi), np.maximum(np.abs(region.row_hi), largest * typical[:, None]), 0)


def _least_violation(given: Instances, sizes: Rows, context: Context) -> Points:
    """Return the x in the bounds with A x - b <= t * sizes, on both sides of an equality, for the least t; or NaN."""
    count, inequalities, variables = given.A_ub.shape
    sides = sparse.stacked([given.A_ub, given.A_eq, -given.A_eq])
    sizes = np.column_stack([sizes, sizes[:, inequalities:]])
    A_ub = sparse.side_by_side([sides, -sizes[..., None]])
    with_t = given._replace(
        A_ub=A_ub,
        b_ub=np.column_stack([given.b_ub, given.b_eq, -given.b_eq]),
        A_eq=sparse.rows_of(A_ub, np.zeros(0, int)),
        b_eq=np.zeros((count, 0)),
        lb=np.column_stack([given.lb, np.zeros(count)]),
        ub=np.column_stack([given.ub, np.full(count, np.inf)]),
    )
    t = np.broadcast_to(np.eye(1, variables + 1, variables), (count, 1, variables + 1))
    if given.is_sparse:
        return large.least_points(with_t, t[0, 0], context)[:, :-1]
    _, points = least_values(with_t, t, np.zeros((count, 1)), context)
    return points[:, 0, :-1]

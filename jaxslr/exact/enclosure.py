"""A proof in floating point that a basis's exact point passes the re-check. The point is built only if it is asked for.

If R is any matrix with |I - R B| <= 1/2, then B is regular, and the solution of B h = r has |h| <= 2 |R r|, all in the
maximum norm (Banach's lemma). Where everything holds throughout that box, it holds at the exact point.
"""

import math
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxslr.batches import apply, take
from jaxslr.exact.basis import solved_blocks
from jaxslr.exact.gap import surely_closed
from jaxslr.exact.integers import packed, rounding_error
from jaxslr.exact.objective import Objectives, objective
from jaxslr.exact.region import Neighbourhood
from jaxslr.exact.verdicts import Claims, Verdicts


@dataclass(slots=True)
class Deferred:
    """What one exact point and its value are built from."""

    region: Neighbourhood  # with the held rows alone
    objectives: Objectives
    member: int

    def __call__(self) -> tuple[int, ...]:
        """The member's entry, in the layout that `Result` describes."""
        member = np.array([self.member])
        region = take(self.region, member)
        objectives = take(self.objectives, member)
        points = solved_blocks(region, math.inf, most_bits=None)[0]
        value = objective(objectives, points)
        return value.numerator[0], value.denominator[0], points[0, -1], *points[0, :-1]


@np.errstate(all="ignore")  # what overflows is left in doubt
def enclose(
    region: Neighbourhood, claims: Claims, index: Int[np.ndarray, " batch"], verdicts: Verdicts
) -> Bool[np.ndarray, " batch"]:
    """Which of the instances at `index` it has verified. It writes their verdicts."""
    plain = region.has_basis & ~(region.tight & ~region.held_rows).any(1)
    rows = np.arange(len(index))[:, None], packed(region.held_rows & plain[:, None])
    by_row = ("A", "b", "equality", "tight", "held_rows", "row_start")
    region = region._replace(**{name: getattr(region, name)[rows] for name in by_row})
    radius = _radius(region, ~region.held_variables & plain[:, None])
    _, x, bound, tolerance = claims
    inside = (region.start - region.lower >= 2 * radius) & (region.upper - region.start >= 2 * radius)
    proven = (
        plain & inside.all(1) & surely_closed(claims.objectives, x, radius + np.abs(region.start - x), bound, tolerance)
    )
    entries = (Deferred(region, claims.objectives, member) for member in np.flatnonzero(proven).tolist())
    verdicts.write(index[proven], np.fromiter(entries, object), None)
    return proven


def _radius(region: Neighbourhood, basic: Bool[np.ndarray, "batch variables"]) -> Float[np.ndarray, "batch variables"]:
    """How far each variable of the basis's point may be from its start; NaN if that cannot be shown."""
    batch, size, n = region.A.shape
    columns = packed(basic)
    used = np.arange(size) < basic.sum(1, keepdims=True)
    identity = np.eye(size)
    block = region.A[np.arange(batch)[:, None, None], np.arange(size)[:, None], columns[:, None]]
    block = np.where(used[:, None] & used[..., None], block, identity)  # smaller blocks are padded
    inverse = _inverse(block)
    magnitude = np.abs(inverse)
    ones = np.ones(used.shape)
    defect = apply(np.abs(identity - inverse @ block), ones)
    defect += rounding_error(1 + apply(magnitude, apply(np.abs(block), ones)), size)
    residual = np.abs(region.row_start - apply(region.A, region.start))
    residual += rounding_error(apply(np.abs(region.A), np.abs(region.start)) + np.abs(region.row_start), n)
    # The slack in 0.4 and 2.5 covers the rounding of these bounds themselves.
    radius = 2.5 * apply(magnitude, np.where(used, residual, 0)) + rounding_error(0 * ones, size)
    radius = np.where(defect <= 0.4, radius, np.nan).max(1, keepdims=True, initial=0)
    return np.where(basic, radius, 0)


def _inverse(blocks: Float[np.ndarray, "batch size size"]) -> Float[np.ndarray, "batch size size"]:
    """Approximate inverses, and any matrix for a singular block."""
    try:
        return np.linalg.inv(blocks)
    except np.linalg.LinAlgError:
        regular = np.isfinite(np.linalg.slogdet(blocks).logabsdet)
        return np.linalg.inv(np.where(regular[:, None, None], blocks, np.eye(blocks.shape[1])))

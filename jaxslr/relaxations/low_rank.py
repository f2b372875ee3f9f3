"""Numerators that are mixtures of a few forms. Boxes of those forms then give the range of every numerator.

The rank must survive the shift that makes the numerators positive. It does if it is that of the numerators alone and
they need none; or if all ratios have the same quotients num[j] / den[j] but for a weight, as prices are in a logit
model, and all are shifted by one multiple of their weights.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxslr.lazy_jax import Array
from jaxslr.lp import Polytope, intervals
from jaxslr.relaxations.chords import branching_points, convexity
from jaxslr.relaxations.interface import Box, Columns, Presolved, Ratios, Scalar
from jaxslr.runtime.primitives import argmax, at, xp
from jaxslr.tolerances import EPS, NEARLY_CONSTANT, NEARLY_DEPENDENT, OUTWARD, TINY, VAST_EDGE

HIGHEST_RANK = 8  # boxes of more forms than this are too many to search
FEWEST_RATIOS = 4  # with fewer, their own boxes are as good
GENERIC = np.euler_gamma  # a multiple of the shifts that is unlikely to cancel anything by luck


class Span(NamedTuple):
    """A few forms that span the numerators: each is mix @ (forms @ z), plus a rest that is all but constant."""

    forms: Float[Any, "*batch edges columns"]
    mix: Float[Any, "*batch ratios edges"]
    rest: Float[Any, "*batch 2 ratios"]  # its range

    def num_range(self, box: Box) -> Float[Array, "2 ratios"]:
        """Return the numerators' ranges on a box of the forms."""
        ends = xp.stack(intervals.ranges(self.mix, *box)) + self.rest
        outward = 1 + xp.array([[-OUTWARD], [OUTWARD]])
        return xp.maximum(ends * outward, 0)

    def fits(self, box: Float[np.ndarray, "batch 2 edges"]) -> Bool[np.ndarray, " batch"]:
        """Check that the rests are as good as constant, which they must be: no branching narrows them."""
        extent = np.abs(box).max(1)
        size = (np.abs(self.mix) @ extent[..., None])[..., 0] + np.abs(self.rest).max(1)
        variation = self.rest[:, 1] - self.rest[:, 0]
        return (variation <= NEARLY_CONSTANT * size).all(1)

    def branching(self, box: Box, z: Columns, errors: Ratios) -> tuple[Int[Array, ""], Scalar]:
        """Return the edge that is most to blame for the chords' errors, and a point that suits its worst chord."""
        lo, hi = box
        num_range = self.num_range(box)
        error_rates = errors / (num_range[1] - num_range[0] + TINY)
        blame = error_rates[:, None] * xp.abs(self.mix) * (hi - lo)
        edge = argmax(blame.sum(0))
        ratio = argmax(at(blame, edge, axis=1))

        # z's place on the edge is carried over to that ratio's range, and the branching point there is carried back.
        low = at(lo, edge)
        width = at(hi - lo, edge)
        ends = at(num_range, ratio, axis=1)
        rises = at(at(self.mix, ratio), edge) > 0
        edge_share = (at(self.forms, edge) @ z - low) / width
        top = ends[0] + xp.where(rises, edge_share, 1 - edge_share) * (ends[1] - ends[0])
        range_share = (branching_points(ends, top) - ends[0]) / (ends[1] - ends[0])
        return edge, low + xp.where(rises, range_share, 1 - range_share) * width


class Structure(NamedTuple):
    """The rank of each instance's numerators, and the shifts that keep it."""

    rank: Int[np.ndarray, " batch"]  # 0 unless it is at most half the number of non-convex ratios
    weights: Float[np.ndarray, "batch ratios"]  # shifts in proportion to these keep it; zeros if no shift does


class Spanning(NamedTuple):
    """Rows that span a matrix."""

    rank: Int[np.ndarray, " batch"]  # so many of them are enough; 0 if even all are not
    rows: Int[np.ndarray, "batch most"]


def structure(presolved: Presolved) -> Structure:
    """Find the instances whose numerators have a low rank. Those whose floors are not known yet may be missed."""
    num = presolved.objective.num
    den = presolved.objective.den
    found = Structure(rank=np.zeros(len(num), int), weights=np.zeros(num.shape[:2]))
    if num.shape[1] < FEWEST_RATIOS:
        return found
    nonconvex = ~convexity(presolved).convex
    count = nonconvex.sum(1)
    free = presolved.region.lo < presolved.region.hi
    matters = nonconvex[..., None] & free[:, None]
    far_from_poles = (presolved.den_range[:, 1] < VAST_EDGE * presolved.den_range[:, 0]).all(1)
    eligible = presolved.compact & far_from_poles

    in_every_den = ((den != 0) | ~nonconvex[..., None]).all(1, keepdims=True)
    weights = np.where(in_every_den & matters, np.abs(num / den), 0).sum(2)
    has_weights = ((weights > 0) == nonconvex).all(1)
    needs_no_shift = ((presolved.floor > 0) | ~nonconvex).all(1)
    for shifts, possible in ((0 * weights, needs_no_shift), (weights, has_weights)):
        index = np.flatnonzero(eligible & possible & (found.rank == 0))
        if len(index):
            slopes = (num + GENERIC * shifts[..., None] * den) * matters
            rank = _spanning(slopes[index], most=min(count.max() // 2, HIGHEST_RANK)).rank
            found.rank[index] = np.where(2 * rank <= count[index], rank, 0)
            found.weights[index] = shifts[index]
    return found


def span(num: Float[np.ndarray, "batch ratios columns"], region: Polytope, rank: int) -> Span:
    """Return the span of so many of the numerators' slopes. Whatever they leave out is in the rest."""
    slopes = num * (region.lo < region.hi)[:, None]
    each = np.arange(len(num))[:, None]
    forms = slopes[each, _spanning(slopes, rank).rows]
    forms = forms / np.maximum(np.abs(forms).max(2, keepdims=True), TINY)
    mix = slopes @ np.linalg.pinv(forms)

    least, greatest = intervals.ranges(num - mix @ forms, region.lo, region.hi)
    rounding = (rank + 4) * EPS * (np.abs(num) + np.abs(mix) @ np.abs(forms))
    extent = np.maximum(-region.lo, region.hi)
    error = (rounding @ extent[..., None])[..., 0]
    return Span(forms, mix, rest=np.stack([least - error, greatest + error], axis=1))


def _spanning(slopes: Float[np.ndarray, "batch ratios columns"], most: int) -> Spanning:
    """Choose at most so many rows that span the slopes, by successive projection.

    Among rows >= 0 of equal sum, the longest is an extreme one. So their mixtures need no subtraction, which would
    widen the intervals.
    """
    rest = slopes / np.maximum(np.abs(slopes).sum(2, keepdims=True), TINY)
    each = np.arange(len(rest))
    rank = np.zeros(len(rest), int)
    rows = np.zeros((len(rest), most), int)
    for k in range(most):
        rows[:, k] = np.vecdot(rest, rest).argmax(1)
        longest = rest[each, rows[:, k], None]
        squared_length = np.maximum(np.vecdot(longest, longest), TINY)
        rest = rest - np.vecdot(rest, longest)[..., None] * (longest / squared_length[..., None])
        spanned: Bool[np.ndarray, " batch"] = np.abs(rest).sum(2).max(1) <= NEARLY_DEPENDENT
        rank[spanned & (rank == 0)] = k + 1
    return Spanning(rank, rows)

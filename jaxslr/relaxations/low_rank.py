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
from jaxslr.relaxations.interface import Box, Scalar
from jaxslr.relaxations.presolved import Presolved
from jaxslr.runtime.primitives import argmax, at, xp
from jaxslr.runtime.trees import put, take
from jaxslr.tolerances import EPS, NEARLY_CONSTANT, NEARLY_DEPENDENT, OUTWARD, TINY, VAST_EDGE

HIGHEST_RANK = 8
FEWEST_RATIOS = 4


class Span(NamedTuple):
    """Each numerator is mix @ (forms @ z), plus a rest that is all but constant."""

    forms: Float[Any, "*batch edges columns"]
    mix: Float[Any, "*batch ratios edges"]
    rest: Float[Any, "*batch 2 ratios"]  # its range

    def tops(self, box: Box) -> Float[Array, "2 ratios"]:
        """The numerators' ranges on a box of the forms."""
        ends = xp.stack(intervals.ranges(self.mix, *box)) + self.rest
        return xp.maximum(ends * (1 + xp.array([[-OUTWARD], [OUTWARD]])), 0)

    def fits(self, box: Float[np.ndarray, "batch 2 edges"]) -> Bool[np.ndarray, " batch"]:
        """Whether the rests are as good as constant, which they must be: no branching narrows them."""
        size = (np.abs(self.mix) @ np.abs(box).max(1)[..., None])[..., 0] + np.abs(self.rest).max(1)
        return (self.rest[:, 1] - self.rest[:, 0] <= NEARLY_CONSTANT * size).all(1)

    def branching(self, box: Box, z: Float[Array, " columns"], errors: Float[Array, " ratios"]) -> tuple[Array, Scalar]:
        """The edge that is most to blame for the chords' errors, and a point that suits the worst chord on it."""
        lo, hi = box
        least, greatest = self.tops(box)
        blame = (errors / (greatest - least + TINY))[:, None] * xp.abs(self.mix) * (hi - lo)
        edge = argmax(blame.sum(0))
        ratio = argmax(at(blame, edge, axis=1))
        low = at(lo, edge)
        width = at(hi - lo, edge)
        ends = xp.stack([at(least, ratio), at(greatest, ratio)])
        rises = at(at(self.mix, ratio), edge) > 0
        share = (at(self.forms, edge) @ z - low) / width
        top = branching_points(ends, ends[0] + xp.where(rises, share, 1 - share) * (ends[1] - ends[0]))
        share = (top - ends[0]) / (ends[1] - ends[0])
        return edge, low + xp.where(rises, share, 1 - share) * width


class Structure(NamedTuple):
    rank: Int[np.ndarray, " batch"]  # 0 unless it is at most half the number of non-convex ratios
    weights: Float[np.ndarray, "batch ratios"]  # shifts in proportion to these keep it; zeros if no shift does


def structure(presolved: Presolved) -> Structure:
    """Which instances have numerators of low rank. Those whose floors are not known yet may be missed."""
    num, den, _, _ = presolved.objective
    least_den, greatest_den = presolved.den_range.swapaxes(0, 1)
    found = Structure(np.zeros(len(num), int), np.zeros(num.shape[:2]))
    if num.shape[1] < FEWEST_RATIOS:
        return found
    bent = ~convexity(presolved).convex[..., None]
    free = (presolved.region.lo < presolved.region.hi)[:, None]
    eligible = presolved.compact & (greatest_den < VAST_EDGE * least_den).all(1)
    shared = ((den != 0) | ~bent).all(1, keepdims=True) & free & bent
    weights = np.where(shared, np.abs(num / den), 0).sum(2)
    weighted = ((weights > 0) == bent[..., 0]).all(1)
    positive = ((presolved.floor > 0) | ~bent[..., 0]).all(1)
    for shifts, possible in ((0 * weights, positive), (weights, weighted)):
        if len(index := np.flatnonzero(eligible & possible & (found.rank == 0))):
            slopes = (num + np.euler_gamma * shifts[..., None] * den) * (
                bent & free
            )  # no lucky multiple, which cancels
            rank = _basis(slopes[index], min(bent.sum(1).max() // 2, HIGHEST_RANK))[0]
            put(found, index, (np.where(2 * rank <= bent[index].sum((1, 2)), rank, 0), shifts[index]))
    return found


def span(num: Float[np.ndarray, "batch ratios columns"], region: Polytope, rank: int) -> Span:
    """The span of so many of the numerators' slopes. Whatever they leave out is in the rest."""
    slopes = num * (region.lo < region.hi)[:, None]
    forms = take(slopes, (np.arange(len(num))[:, None], _basis(slopes, rank)[1]))
    forms = forms / np.maximum(np.abs(forms).max(2, keepdims=True), TINY)
    mix = slopes @ np.linalg.pinv(forms)
    rounding = (rank + 4) * EPS * (np.abs(num) + np.abs(mix) @ np.abs(forms))
    extent = np.maximum(-region.lo, region.hi)
    least, greatest = intervals.ranges(num - mix @ forms, region.lo, region.hi)
    error = (rounding @ extent[..., None])[..., 0]
    return Span(forms, mix, np.stack([least - error, greatest + error], axis=1))


def _basis(
    slopes: Float[np.ndarray, "batch ratios columns"], most: int
) -> tuple[Int[np.ndarray, " batch"], Int[np.ndarray, "batch most"]]:
    """Their rank, or 0 if it is higher than the most; and rows that span them, by successive projection.

    Among rows >= 0 of equal sum, the longest is an extreme one. So their mixtures need no subtraction, which would
    widen the intervals.
    """
    rest = slopes / np.maximum(np.abs(slopes).sum(2, keepdims=True), TINY)
    each = np.arange(len(rest))
    rank = np.zeros(len(rest), int)
    rows = np.zeros((len(rest), most), int)
    for k in range(most):
        rows[:, k] = np.vecdot(rest, rest).argmax(1)
        row = rest[each, rows[:, k], None]
        rest = rest - np.vecdot(rest, row)[..., None] * (row / np.maximum(np.vecdot(row, row), TINY)[..., None])
        spanned: Bool[np.ndarray, " batch"] = np.abs(rest).sum(2).max(1) <= NEARLY_DEPENDENT
        rank[spanned & (rank == 0)] = k + 1
    return rank, rows

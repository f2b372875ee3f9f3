"""Ratios that are convex, or nearly: P / D = s + N / D with N positive and all but constant.

Published coefficients are rounded, so N may vary a little. Its chord then errs only by the square of that variation.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxslr import batches
from jaxslr.lp import intervals
from jaxslr.lp.extremes import Extremes
from jaxslr.lp.fractional import Programs
from jaxslr.relaxations.objective import apply
from jaxslr.relaxations.presolved import Presolved
from jaxslr.tolerances import EPS, NEARLY_CONSTANT, ROUNDING, WORKING_EDGE


class Convexity(NamedTuple):
    convex: Bool[np.ndarray, "batch ratios"]
    shift: Float[np.ndarray, "batch ratios"]  # s
    num: Float[np.ndarray, "batch ratios columns"]  # N
    num_range: Float[np.ndarray, "batch 2 ratios"]


def convexity(presolved: Presolved) -> Convexity:
    """Which ratios are convex, and for those their parts."""
    num, den, _, _ = presolved.objective
    region = presolved.region
    largest = np.abs(den[..., :-1]).argmax(-1)[..., None]
    top = np.take_along_axis(num, largest, -1)
    bottom = np.take_along_axis(den, largest, -1)
    shift = np.where(bottom == 0, 0, top / bottom)
    rest = num - shift * den
    rest[np.abs(rest) <= 2 * ROUNDING * np.abs(num)] = 0
    num_range = np.zeros((len(num), 2, num.shape[1]))
    # Only slopes that nearly cancel can leave a near constant.
    convex = batches.largest(np.abs(rest[..., :-1])) <= NEARLY_CONSTANT * batches.largest(np.abs(num))
    if convex.any():
        least, greatest = intervals.ranges(rest, region.lo, region.hi)
        constant = ~rest[..., :-1].any(2) & (rest[..., -1] >= 0)  # stays convex where tau varies
        convex &= constant | (greatest - least <= NEARLY_CONSTANT * least)
        num_range = np.maximum(np.stack([least, greatest], axis=1), 0)
    return Convexity(convex, shift[..., 0], rest, num_range)


def tangent_bound(presolved: Presolved, parts: Convexity, extremes: Extremes) -> Float[np.ndarray, " batch"]:
    """A bound from the tangent plane at the best point, for instances whose ratios are all convex.

    It is the least value of the sum of 2 k r - k^2 D, with the chords r of `chords`, and takes one LP.
    """
    _, den, linear, offset = presolved.objective
    region = presolved.region
    z = presolved.best_point
    low, high = np.sqrt(parts.num_range).swapaxes(0, 1)
    share = np.where(high > 0, 1 / (low + high), 0)
    slope = np.nan_to_num(share * (apply(parts.num, z) + low * high) / apply(den, z), posinf=0)
    terms = np.concatenate(
        [(2 * slope * share)[..., None] * parts.num, -(slope**2)[..., None] * den, linear[:, None]], 1
    )
    constants = np.column_stack([offset, parts.shift, 2 * slope * share * low * high])
    cost = terms.sum(1, keepdims=True)
    least = extremes.solve(region, Programs(cost, 0 * cost), presolved.basis)[0].bound[:, 0]
    # On an infinite edge, a rounding error in a cost counts only as far as in a reduced cost: see `lagrangian`.
    extent = np.nan_to_num(np.abs(presolved.box), posinf=WORKING_EDGE).max(1)
    size = (np.abs(terms).sum(1) * extent).sum(1) + np.abs(constants).sum(1) + np.abs(least)
    return np.nan_to_num(least + constants.sum(1) - (terms.shape[1] + 8) * EPS * size, nan=-np.inf, neginf=-np.inf)

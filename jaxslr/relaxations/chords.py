"""The square-root bound on a ratio with a positive numerator.

For N in [l, u] the chord of the square root, r = (N + sqrt(l u)) / (sqrt(l) + sqrt(u)), lies below it. So
N / D >= r^2 / D, which is convex.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxslr import batches
from jaxslr.lazy_jax import Array
from jaxslr.lp import Curves, intervals
from jaxslr.lp.extremes import Extremes
from jaxslr.lp.fractional import Programs
from jaxslr.relaxations import charnes_cooper
from jaxslr.relaxations.interface import Box, Plan, Scalar
from jaxslr.relaxations.presolved import Objective, Presolved, apply
from jaxslr.runtime.primitives import xp
from jaxslr.runtime.trees import kept
from jaxslr.tolerances import DROP, EPS, HOLE_MARGIN, NEARLY_CONSTANT, ROUNDING, SPREAD, TINY, WORKING_EDGE

BALANCE = 0.35  # a branching point keeps this share of the edge, in sqrt(N), on either side


def chords(
    num: Float[Array, "ratios columns"],
    den: Float[Array, "ratios columns"],
    box: Box,
    slopes: Float[Array, " ratios"],
    ceiling: Scalar,
) -> Curves:
    """The terms r^2 / D. No ratio above `ceiling` matters."""
    low, high = xp.sqrt(box)
    share = xp.where(high > 0, 1 / (low + high), 0)
    return Curves(num, share, low * high * share, den, slopes, box[0] / (4 * xp.maximum(ceiling, TINY)))


def holes(box: Box, slopes: Float[Array, " ratios"], duals: Float[Array, " ratios"], slack: Scalar) -> Box:
    """The open stretch of each edge where no point beats the incumbent; (-1, -1) if there is none.

    N / D >= 2 k sqrt(N) - k^2 D too, so a point costs 2 k (sqrt(N) - r) more than the bound says, plus the dual
    of its distance from an end. At the share v of the way from sqrt(l) to sqrt(u), that is
    bulge v (1 - v) + at_hi v + at_lo (1 - v), and only `slack` is affordable.
    """
    low, high = xp.sqrt(box)
    width = high - low
    bulge = (2 * slopes / (low + high + TINY) - duals) * width**2
    at_lo = xp.maximum(-duals, 0) * (box[1] - box[0])
    at_hi = xp.maximum(duals, 0) * (box[1] - box[0])
    rise = bulge + at_hi - at_lo
    spare = slack * (1 + HOLE_MARGIN) - at_lo
    discriminant = rise**2 - 4 * bulge * spare
    far_root = (rise + xp.where(rise < 0, -1, 1) * xp.sqrt(discriminant)) / 2
    first = far_root / bulge
    second = spare / far_root
    shares = xp.stack([xp.minimum(first, second) + HOLE_MARGIN, xp.maximum(first, second) - HOLE_MARGIN])
    ends = xp.maximum(low + xp.clip(shares, -1, 2) * width, 0) ** 2 - (shares < 0)
    return xp.where((bulge > 0) & (discriminant > 0) & (slack >= 0) & (width > 0.01 * HOLE_MARGIN * high), ends, -1)


def branching_points(box: Box, top: Float[Array, " ratios"]) -> Float[Array, " ratios"]:
    """The numerators at the relaxation's point, where the chords then become exact, but kept away from the ends."""
    low, high = xp.sqrt(box)
    return xp.clip(top, (low + BALANCE * (high - low)) ** 2, (high - BALANCE * (high - low)) ** 2)


def row_sizes(forms: Float[Array, "forms columns"]) -> Float[Array, " forms"]:
    """The largest coefficient of each form, or 1 if it has none."""
    size = xp.abs(forms).max(1)
    return xp.where(size > 0, size, 1)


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


SHIFT = 0.7  # each ratio is shifted to start this share of its span above zero
LARGE_SHIFT = 2  # or this on a large region, where flatter chords keep each box closer to its warm start
NEAR_POLE_SHIFT = 0.01  # or this, if N spans many scales anyway: the chord errs in proportion to the shifted ratio
BOUND_ROWS = 20  # fixing a denominator pays while it turns at most this many bounds into rows


def made_positive(presolved: Presolved) -> Iterator[tuple[Presolved, bool]]:
    """The instances with shifted ratios, in groups of one shape; and whether a group is known to be far from poles."""
    parts = convexity(presolved)
    presolved = shifted(presolved, parts)
    num, den, linear, _ = presolved.objective
    region = presolved.region
    best = presolved.best_point
    live = num.any(2)
    affordable = charnes_cooper.bound_rows(presolved) * (linear.shape[1] - 1) <= BOUND_ROWS
    plain = (region.lo[:, -1] == region.hi[:, -1]) & presolved.steady.all(1) & (presolved.step is None)
    pays = plain & affordable & ~linear.any(1) & ~(parts.convex & live).any(1) & (live.sum(1) > 1)
    if not pays.all():
        yield kept(presolved, ~pays), False
    if pays.any():
        largest = np.where(live, np.nan_to_num(apply(num, best) / apply(den, best)), -1).argmax(1)
        yield from ((part, True) for part in _with_one_linear(kept(presolved, pays), largest[pays]))


def first_tangents(
    presolved: Presolved, box: Float[np.ndarray, "batch 2 ratios"]
) -> tuple[Float[np.ndarray, "batch ratios"], Float[np.ndarray, "batch ratios"]]:
    """sqrt(N) and the slope k = sqrt(N) / D at the best point, both kept from extremes."""
    top = apply(presolved.objective.num, presolved.best_point)
    least, greatest = box.swapaxes(0, 1)
    root = np.sqrt(np.clip(np.nan_to_num(top), np.maximum(least, greatest / SPREAD), greatest))
    slopes = top / apply(presolved.objective.den, presolved.best_point) / root
    slopes = np.maximum(slopes, 0.01 * np.sqrt(greatest) / presolved.den_range[:, 1])
    return root, np.where(np.isfinite(slopes) & (slopes > 0), slopes, np.sqrt(greatest))


def within_bounds(plan: Plan, reach: float) -> Plan:
    """The plan with its variables within `reach` of zero, and its numerators kept from zero."""
    region = plan.data.region
    box = plan.box.copy()
    lo = np.maximum(region.lo, np.minimum(region.hi, 0) - reach)
    hi = np.minimum(region.hi, np.maximum(region.lo, 0) + reach)
    lo[:, -1] = np.clip(1 / reach, lo[:, -1], hi[:, -1])
    tops = box[..., : plan.hint.shape[1]]
    tops[:, 0] = np.maximum(tops[:, 0], tops[:, 1] / reach**2)
    return plan._replace(data=plan.data._replace(region=region._replace(lo=lo, hi=hi)), box=box)


def shifted(
    presolved: Presolved, parts: Convexity, weights: Float[np.ndarray, "batch ratios"] | None = None
) -> Presolved:
    """N = P - s D, with s below the ratio's floor, and in proportion to the weights if there are any.

    A small margin makes sqrt(N) steep, and a large one the ratio.
    """
    num, den, linear, offset = presolved.objective
    floor = presolved.floor
    best = presolved.best_point
    # The part of a ratio's range that matters is what it takes where the other terms are least.
    points = np.concatenate([presolved.points, best[:, None]], axis=1)
    span = np.fmax.reduce((num @ points.mT) / (den @ points.mT), axis=2) - floor
    reach = intervals.ranges(num - floor[..., None] * den, presolved.region.lo, presolved.region.hi)[1]
    span = np.fmax(span, 0.01 * reach / apply(den, best))  # all those points may be one
    slack = presolved.incumbent.value - offset - floor.sum(1) - presolved.linear_floor
    share = np.where(presolved.steady, LARGE_SHIFT if presolved.region.is_large else SHIFT, NEAR_POLE_SHIFT)
    margin = share * np.maximum(np.fmin(span, slack[:, None] / 2), 0) + DROP * np.abs(num).max(2)

    shift = floor - margin
    if weights is not None:
        multiple = np.where(weights > 0, shift / weights, np.inf).min(1, keepdims=True)
        shift = np.where(weights > 0, multiple * weights, 0)
    shift = np.where(parts.convex, parts.shift, shift)
    num = np.where(parts.convex[..., None], parts.num, num - shift[..., None] * den)
    return presolved._replace(objective=Objective(num, den, linear, offset + shift.sum(1)), floor=floor - shift)


def _with_one_linear(presolved: Presolved, ratio: Int[np.ndarray, " batch"]) -> Iterator[Presolved]:
    """The instances with that ratio's denominator fixed, which leaves one dimension less to search."""
    num, den, _, offset = presolved.objective
    each = np.arange(len(ratio))
    others = np.arange(num.shape[1] - 1)
    others = others + (others >= ratio[:, None])
    rest = each[:, None], others
    at_best = (den[each, ratio] * presolved.best_point).sum(1, keepdims=True)
    at_best = np.where(at_best > 0, at_best, 1)
    h = den[each, ratio] / at_best
    h_range = presolved.den_range[each, :, ratio] / at_best
    presolved = presolved._replace(
        objective=Objective(num[rest], den[rest], num[each, ratio] / at_best, offset),
        den_range=np.take_along_axis(presolved.den_range, others[:, None], 2),
        touching=presolved.touching[rest],
        floor=presolved.floor[rest],
        linear_floor=0 * offset,
    )
    return charnes_cooper.transformed(presolved, h, h_range)

"""What the chords need of an objective: positive numerators, and if it pays, one ratio made linear."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int

from jaxslr.lp import intervals
from jaxslr.relaxations import charnes_cooper
from jaxslr.relaxations.convexity import Convexity, convexity
from jaxslr.relaxations.interface import Plan
from jaxslr.relaxations.objective import Objective, apply
from jaxslr.relaxations.presolved import Presolved
from jaxslr.runtime.trees import kept
from jaxslr.tolerances import DROP, SPREAD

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

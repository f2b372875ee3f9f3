"""The square-root bound on a ratio with a positive numerator, and the shift that makes a numerator positive.

For N in [l, u] the chord of the square root, r = (N + sqrt(l u)) / (sqrt(l) + sqrt(u)), lies below it. So
N / D >= r^2 / D, which is convex.

Any ratio P / D is s + N / D with N = P - s D, and N is positive if s is below the ratio's least value. If some s
leaves N constant, the ratio is convex itself. Published coefficients are rounded, so N may still vary a little. Its
chord then errs only by the square of that variation.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxslr import batches
from jaxslr.lazy_jax import Array
from jaxslr.lp import Curves, intervals
from jaxslr.lp.extremes import Extremes
from jaxslr.lp.fractional import Programs
from jaxslr.relaxations import charnes_cooper
from jaxslr.relaxations.interface import Box, Objective, Plan, Presolved, Ratios, Scalar, apply
from jaxslr.runtime.primitives import xp
from jaxslr.runtime.trees import kept
from jaxslr.tolerances import DROP, EPS, HOLE_MARGIN, NEARLY_CONSTANT, NUMERATOR_RANGE, ROUNDING, TINY, WORKING_EDGE

BALANCE = 0.35  # a branching point keeps this share of the edge, in sqrt(N), on either side
LEAST_ERROR = 0.01  # chords that err by less than this share of what a bound lacks are not what holds it down
SHIFT = 0.7  # each ratio is shifted to start this share of its span above zero
LARGE_SHIFT = 2  # or this on a large region, where flatter chords keep each box closer to its warm start
NEAR_POLE_SHIFT = 0.01  # or this, if N spans many scales anyway: the chord errs in proportion to the shifted ratio
BOUND_ROWS = 20  # fixing a denominator pays while it turns at most this many bounds into rows


# One box of the numerators, on the device


def chords(
    num: Float[Array, "ratios columns"], den: Float[Array, "ratios columns"], box: Box, slopes: Ratios, ceiling: Scalar
) -> Curves:
    """Return the convex terms r^2 / D of this box of the numerators. No ratio above `ceiling` matters."""
    low, high = xp.sqrt(box)
    share = xp.where(high > 0, 1 / (low + high), 0)
    least_den = box[0] / (4 * xp.maximum(ceiling, TINY))
    return Curves(num=num, share=share, root0=low * high * share, den=den, slope=slopes, least_den=least_den)


def holes(box: Box, slopes: Ratios, duals: Ratios, slack: Scalar) -> Box:
    """Return the open stretch of each edge where no point beats the incumbent, or (-1, -1) if there is none.

    N / D >= 2 k sqrt(N) - k^2 D too, so a point costs 2 k (sqrt(N) - r) more than the bound says, plus the dual
    of its distance from an end. At the share v of the way from sqrt(l) to sqrt(u), that is
    bulge v (1 - v) + at_hi v + at_lo (1 - v), and only `slack` is affordable.
    """
    low, high = xp.sqrt(box)
    width = high - low
    bulge = (2 * slopes / (low + high + TINY) - duals) * width**2
    at_lo = xp.maximum(-duals, 0) * (box[1] - box[0])
    at_hi = xp.maximum(duals, 0) * (box[1] - box[0])

    # The roots of bulge v^2 - rise v + spare, in the form that does not cancel.
    rise = bulge + at_hi - at_lo
    spare = slack * (1 + HOLE_MARGIN) - at_lo
    discriminant = rise**2 - 4 * bulge * spare
    half_sum = (rise + xp.where(rise < 0, -1, 1) * xp.sqrt(discriminant)) / 2
    first = half_sum / bulge
    second = spare / half_sum

    shares = xp.stack([xp.minimum(first, second) + HOLE_MARGIN, xp.maximum(first, second) - HOLE_MARGIN])
    roots = xp.maximum(low + xp.clip(shares, -1, 2) * width, 0)
    ends = roots**2 - (shares < 0)  # a hole that begins before its edge must do so even if the edge begins at 0
    exists = (bulge > 0) & (discriminant > 0) & (slack >= 0) & (width > 0.01 * HOLE_MARGIN * high)
    return xp.where(exists, ends, -1)


def branching_points(box: Box, top: Ratios) -> Ratios:
    """Return where to split each edge: at its numerator `top`, which makes the chords exact, but not near an end."""
    low, high = xp.sqrt(box)
    margin = BALANCE * (high - low)
    return xp.clip(top, (low + margin) ** 2, (high - margin) ** 2)


def row_sizes(forms: Float[Array, "forms columns"]) -> Float[Array, " forms"]:
    """Return the largest coefficient of each form, or 1 if it has none."""
    size = xp.abs(forms).max(1)
    return xp.where(size > 0, size, 1)


# Convex ratios. From here on, what takes its `xp` from the data serves a batch on the host and one lane alike.


class Convexity(NamedTuple):
    """Which ratios are convex, or nearly; and for those, the parts of s + N / D."""

    convex: Bool[Any, "*batch ratios"]
    shift: Float[Any, "*batch ratios"]  # s
    num: Float[Any, "*batch ratios columns"]  # N, which is positive and all but constant
    num_range: Float[Any, "*batch 2 ratios"]


def convexity(presolved: Presolved) -> Convexity:
    """Find the convex ratios, by cancelling each denominator's steepest slope from its numerator."""
    xp = presolved.xp
    num = presolved.objective.num
    den = presolved.objective.den
    steepest = xp.abs(den[..., :-1]).argmax(-1)[..., None]
    top = xp.take_along_axis(num, steepest, -1)
    bottom = xp.take_along_axis(den, steepest, -1)
    shift = xp.where(bottom == 0, 0, top / bottom)
    rest = num - shift * den
    rest = xp.where(xp.abs(rest) <= 2 * ROUNDING * xp.abs(num), 0, rest)

    # Only slopes that nearly cancel can leave a near constant.
    convex = batches.largest(xp.abs(rest[..., :-1])) <= NEARLY_CONSTANT * batches.largest(xp.abs(num))
    num_range = xp.zeros(presolved.den_range.shape)
    if batches.may_hold(convex):
        least, greatest = intervals.ranges(rest, presolved.region.lo, presolved.region.hi)
        convex &= are_constant(rest) | (greatest - least <= NEARLY_CONSTANT * least)
        num_range = xp.maximum(xp.stack([least, greatest], axis=-2), 0)
    return Convexity(convex, shift[..., 0], rest, num_range)


def are_constant(num: Float[Any, "*batch ratios columns"]) -> Bool[Any, "*batch ratios"]:
    """Find the numerators that are just a constant >= 0. Their ratios stay convex even where tau varies."""
    return ~num[..., :-1].any(-1) & (num[..., -1] >= 0)


class TangentPlane(NamedTuple):
    """A plane cost.z + constant below a convex objective. One LP on it gives a bound."""

    cost: Float[Any, "*batch columns"]
    constant: Float[Any, "*batch"]
    size: Float[Any, "*batch"]  # of the terms that add up to its values
    rounding: Float[Any, "*batch"]  # the share of that which may be lost

    def bound(self, least: Float[Any, "*batch"]) -> Float[Any, "*batch"]:
        """Return a bound below the objective, given one below cost.z."""
        xp = self.cost.__array_namespace__()
        error = self.rounding * (self.size + xp.abs(least))
        return xp.fmax(least + self.constant - error, -np.inf)


def tangent_plane(presolved: Presolved, parts: Convexity) -> TangentPlane:
    """Return the tangent at the best point, if all ratios are convex: the sum of 2 k r - k^2 D, with the chords r."""
    xp = presolved.xp
    objective = presolved.objective
    z = presolved.best_point
    low = xp.sqrt(parts.num_range[..., 0, :])
    high = xp.sqrt(parts.num_range[..., 1, :])
    share = xp.where(high > 0, 1 / (low + high), 0)
    root = share * (apply(parts.num, z) + low * high)
    slope = xp.nan_to_num(root / apply(objective.den, z), posinf=0)

    on_num = (2 * slope * share)[..., None] * parts.num
    on_den = -(slope**2)[..., None] * objective.den
    terms = xp.concatenate([on_num, on_den, objective.linear[..., None, :]], axis=-2)
    constants = xp.concatenate([objective.offset[..., None], parts.shift, 2 * slope * share * low * high], axis=-1)

    # On an infinite edge, a rounding error in a cost counts only as far as in a reduced cost: see `lagrangian`.
    extent = xp.nan_to_num(xp.abs(presolved.box), posinf=WORKING_EDGE).max(-2)
    size = (xp.abs(terms).sum(-2) * extent).sum(-1) + xp.abs(constants).sum(-1)
    return TangentPlane(terms.sum(-2), constants.sum(-1), size, xp.full_like(size, (terms.shape[-2] + 8) * EPS))


def tangent_bound(presolved: Presolved, parts: Convexity, extremes: Extremes) -> Float[np.ndarray, " batch"]:
    """Return the bound that the tangent plane gives each instance of a batch."""
    plane = tangent_plane(presolved, parts)
    cost = plane.cost[:, None]
    minima, _ = extremes.solve(presolved.region, Programs(cost, 0 * cost), presolved.basis)
    return plane.bound(minima.bound[:, 0])


# Positive numerators and the root's chords


def made_positive(presolved: Presolved) -> Iterator[tuple[Presolved, bool]]:
    """Yield the instances with positive numerators, in groups of one shape; and whether a group is far from poles.

    Where it pays, the largest ratio is made linear too.
    """
    parts = convexity(presolved)
    presolved = shifted(presolved, parts)
    pays = fixing_a_denominator_pays(presolved, parts)
    if not pays.all():
        yield kept(presolved, ~pays), False
    if pays.any():
        for part in charnes_cooper.in_groups(*charnes_cooper.with_largest_linear(kept(presolved, pays))):
            yield part, True


def fixing_a_denominator_pays(presolved: Presolved, parts: Convexity) -> Bool[Any, "*batch"]:
    """Find the instances that gain by a Charnes-Cooper transformation. It would bend a linear or convex term."""
    region = presolved.region
    variables = region.lo.shape[-1] - 1
    nonzero = presolved.objective.num.any(-1)
    untransformed = region.lo[..., -1] == region.hi[..., -1]
    possible = untransformed & presolved.steady.all(-1) & (presolved.step is None)
    affordable = charnes_cooper.bound_rows(presolved) * variables <= BOUND_ROWS
    bends_a_term = presolved.objective.linear.any(-1) | (parts.convex & nonzero).any(-1)
    return possible & affordable & ~bends_a_term & (nonzero.sum(-1) > 1)


def shifted(presolved: Presolved, parts: Convexity, weights: Float[Any, "*batch ratios"] | None = None) -> Presolved:
    """Return the instances with each numerator P replaced by N = P - s D, for an s below the ratio's floor.

    The shifts s are in proportion to the weights, if there are any. A convex ratio takes its own.
    """
    xp = presolved.xp
    objective = presolved.objective
    shift = presolved.floor - _margins(presolved)
    if weights is not None:
        multiple = xp.where(weights > 0, shift / weights, np.inf).min(-1, keepdims=True)
        shift = xp.where(weights > 0, multiple * weights, 0)
    shift = xp.where(parts.convex, parts.shift, shift)
    num = xp.where(parts.convex[..., None], parts.num, objective.num - shift[..., None] * objective.den)
    objective = Objective(num, objective.den, objective.linear, objective.offset + shift.sum(-1))
    return presolved._replace(objective=objective, floor=presolved.floor - shift)


def _margins(presolved: Presolved) -> Float[Any, "*batch ratios"]:
    """Return how far above zero each shifted ratio should start.

    A small margin makes sqrt(N) steep, and a large one makes the ratio large. So it is a share of the ratio's span.
    """
    xp = presolved.xp
    num = presolved.objective.num
    den = presolved.objective.den
    region = presolved.region
    floor = presolved.floor
    # The part of a ratio's range that matters is what it takes where the other terms are least.
    points = xp.concatenate([presolved.points, presolved.best_point[..., None, :]], axis=-2)
    ratios = (num @ points.mT) / (den @ points.mT)
    span = xp.fmax(ratios, -np.inf).max(-1) - floor
    span = xp.where(span > -np.inf, span, np.nan)  # there may be no point yet
    _, greatest_num = intervals.ranges(num - floor[..., None] * den, region.lo, region.hi)
    span = xp.fmax(span, 0.01 * greatest_num / apply(den, presolved.best_point))  # all those points may be one
    slack = presolved.incumbent.value - presolved.objective.offset - floor.sum(-1) - presolved.linear_floor
    span = xp.maximum(xp.fmin(span, slack[..., None] / 2), 0)

    steady_share = LARGE_SHIFT if region.is_large else SHIFT
    share = xp.where(presolved.steady, steady_share, NEAR_POLE_SHIFT)
    return share * span + DROP * xp.abs(num).max(-1)


def first_tangents(
    presolved: Presolved, box: Float[Any, "*batch 2 ratios"]
) -> tuple[Float[Any, "*batch ratios"], Float[Any, "*batch ratios"]]:
    """Return sqrt(N) and the slope k = sqrt(N) / D at the best point, both kept from extremes."""
    xp = presolved.xp
    top = apply(presolved.objective.num, presolved.best_point)
    bottom = apply(presolved.objective.den, presolved.best_point)
    greatest = box[..., 1, :]
    least = xp.maximum(box[..., 0, :], greatest / NUMERATOR_RANGE)
    root = xp.sqrt(xp.clip(xp.nan_to_num(top), least, greatest))
    flattest = 0.01 * xp.sqrt(greatest) / presolved.den_range[..., 1, :]
    slopes = xp.maximum(top / bottom / root, flattest)
    usable = xp.isfinite(slopes) & (slopes > 0)
    return root, xp.where(usable, slopes, xp.sqrt(greatest))


def within_bounds(plan: Plan, reach: float) -> Plan:
    """Return a plan on chords with its variables within `reach` of zero, and its tau and numerators kept from zero."""
    region = plan.data.region
    lo = np.maximum(region.lo, np.minimum(region.hi, 0) - reach)
    hi = np.minimum(region.hi, np.maximum(region.lo, 0) + reach)
    lo[:, -1] = np.clip(1 / reach, lo[:, -1], hi[:, -1])
    data = plan.data._replace(region=region._replace(lo=lo, hi=hi))

    ratios = plan.hint.shape[1]  # the first edges are their numerators
    box = plan.box.copy()
    box[:, 0, :ratios] = np.maximum(box[:, 0, :ratios], box[:, 1, :ratios] / reach**2)
    return plan._replace(data=data, box=box)

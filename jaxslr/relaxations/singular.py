"""The outcome method where a ratio comes near 0/0: beside a tiny constant, at the apex of a cone, or at infinity.

There a ratio keeps its value over many powers of ten of N, and the chord alone would need boxes for each. So boxes
here also hold each ratio's value in [a, b], which gives the plane N / D >= a + (N - a D) / max D, however small D is.
Each box is solved in its own units, so that its LP sees what happens at its scale.

A face where a ratio is exactly 0/0 satisfies every such box, but holds no real point: a guard (tau, or a
denominator) vanishes there. A second LP maximises that guard, which either shows that the box is hollow or gives a
real point to approach the face from.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxslr import lp
from jaxslr.lazy_jax import Array
from jaxslr.lp import intervals
from jaxslr.lp.program import in_units, power_of_two
from jaxslr.relaxations import chords
from jaxslr.relaxations.interface import (
    Bounded,
    Box,
    Columns,
    Flag,
    Objective,
    Plan,
    Presolved,
    Ratios,
    Request,
    Scalar,
    tau_form,
    tightened,
    with_offset,
)
from jaxslr.runtime.primitives import argmax, at, repeat, when, xp
from jaxslr.tolerances import (
    HORIZON,
    INFINITE,
    IRREPARABLE,
    NUMERATOR_RANGE,
    OUTWARD,
    ROUNDING,
    SLOPE_RANGE,
    SPREAD,
    TINY,
    TOUCHING,
    VANISHING,
    VAST_EDGE,
    WORKING_EDGE,
)

PROPAGATIONS = 3  # a bound passes from one ratio's rows to the next one's in each
WIDE = 100  # an edge whose ends differ by this factor is split at its geometric mean
MIXTURE_WEIGHT = 10  # see `_branching`
POLE = 1000 * VANISHING  # a numerator above this, over a denominator that vanishes, is a pole and no 0/0


class Data(NamedTuple):
    """What all the boxes of an instance share. A box has an edge for each numerator, then one for each ratio."""

    region: lp.Polytope
    objective: Objective  # with numerators >= 0
    floor: Float[Any, "*batch"]  # a bound on the objective without its ratios
    den_range: Float[Any, "*batch 2 ratios"]
    guards: Float[Any, "*batch guards columns"]  # positive at every real point; zero rows are absent


class Rescaled(NamedTuple):
    """One box in terms of z / unit."""

    region: lp.Polytope  # its last rows are N, then N - a D, then b D - N
    objective: Objective
    unit: Columns
    row_unit: Float[Array, " rows"]
    den_unit: Ratios  # the size of each denominator's coefficients, as a power of four
    greatest_den: Ratios
    empty: Flag  # as propagation has shown


class Branching(NamedTuple):
    """Which edge to split, and where."""

    edge: Int[Array, ""]
    point: Scalar
    for_scale: Flag  # the box is split because it spans too many scales for its LP


def vanishing(presolved: Presolved, num_range: Float[np.ndarray, "batch 2 ratios"]) -> Bool[np.ndarray, "batch ratios"]:
    """Find the ratios that come near 0/0."""
    least_den = presolved.den_range[:, 0]
    greatest_den = presolved.den_range[:, 1]
    den_vanishes = SPREAD * least_den < np.minimum(greatest_den, SPREAD)
    num_vanishes = NUMERATOR_RANGE * num_range[:, 0] < num_range[:, 1]
    return den_vanishes & num_vanishes


def plan(
    presolved: Presolved, num_range: Float[np.ndarray, "batch 2 ratios"], vanishes: Bool[np.ndarray, "batch ratios"]
) -> Plan:
    """Return the plan whose first box has the numerators' ranges, and the ratios' floors."""
    objective = presolved.objective
    columns = presolved.best_point.shape[1]
    den_guards = objective.den * (vanishes & presolved.touching)[..., None]
    tau_guard = (presolved.region.lo[:, None, -1:] <= 0) * tau_form(columns)
    guards = np.concatenate([den_guards, tau_guard], axis=1)
    data = Data(presolved.region, objective, objective.offset + presolved.linear_floor, presolved.den_range, guards)

    least_ratio = np.maximum(presolved.floor, 0) * (1 - OUTWARD)
    ratio_range = np.stack([least_ratio, np.full_like(least_ratio, INFINITE)], axis=1)
    _, slopes = chords.first_tangents(presolved, num_range)
    return Plan(
        bound,
        presolved.index,
        data,
        box=np.concatenate([num_range, ratio_range], axis=2),
        hint=slopes,
        dives=False,
        needs_vertices=True,
        least_progress=0.25,
        within_bounds=chords.within_bounds,
    )


def bound(kernel: lp.Kernel, data: Data, box: Box, slopes: Ratios, request: Request) -> Bounded:
    """Bound the box by the LP on its chords and its planes, tighten it, and choose an edge to split."""
    p = len(slopes)
    num_range = box[:, :p]
    a, b = box[:, p:]
    ceiling = request.incumbent - data.floor
    affordable = ceiling * (1 + OUTWARD) - (a.sum() - a)  # with all the other ratios at their least
    b = xp.maximum(a, xp.minimum(b, affordable))

    scaled = _rescaled(data, num_range, a, b)
    objective = scaled.objective
    slopes = _moderate(slopes, num_range, a, b)
    curves = _curves(scaled, num_range, slopes, ceiling)
    planes = _planes(scaled, a)
    program = request.program(scaled.region, objective.linear, curves, objective.offset)._replace(planes=planes)
    solution = kernel.solve(program)
    proof = lp.certify(program, solution)
    z = solution.point
    inner, hollow = _innermost(kernel, scaled.region, data.guards * scaled.unit, z, request)
    lower = xp.where(hollow | scaled.empty, xp.inf, with_offset(proof.bound, objective.offset))

    ratios, defined = _ratios_toward(data, scaled, z, inner)
    value = ratios.sum() + objective.linear @ z + objective.offset
    value = xp.where(solution.feasible & (lower < xp.inf), value, xp.inf)

    duals = (proof.duals / scaled.row_unit)[-3 * p : -2 * p]
    num_range = tightened(num_range, duals, request.slack(lower, value))
    box = xp.concatenate([num_range, xp.stack([a, b])], axis=1)

    on_chord = xp.where(defined, curves.roots(z) ** 2 * scaled.den_unit / (objective.den @ z), 0)
    on_plane = planes.coefficients @ z + a
    capped = xp.where(defined, xp.minimum(ratios, b), b)
    errors = xp.maximum(capped - xp.maximum(on_plane, on_chord), 0)
    branching = _branching(data, scaled, box, z, xp.where(defined, ratios, xp.nan), errors, proof.sound)
    errors_matter = errors.sum() > chords.LEAST_ERROR * (request.cutoff - lower)
    return Bounded(
        bound=lower,
        value=value,
        point=(z + inner / HORIZON) * scaled.unit,
        box=box,
        hint=xp.where(solution.slopes > 0, solution.slopes / xp.sqrt(scaled.den_unit), slopes),
        branching_variable=branching.edge,
        branching_points=xp.full(2, branching.point),
        branches=xp.bool_(True),
        sound=branching.for_scale | (proof.sound & errors_matter),
        solution=solution,
    )


def _rescaled(data: Data, num_range: Box, a: Ratios, b: Ratios) -> Rescaled:
    """Return the box with each variable measured by the bounds that propagation finds for it."""
    num = data.objective.num
    den = data.objective.den
    p = len(a)
    # The cone is widened by the rounding of its coefficients, which may cancel.
    above_a = num - (a * (1 - OUTWARD))[:, None] * den
    below_b = (b * (1 + OUTWARD))[:, None] * den - num
    row_lo = xp.pad(num_range[0], (0, 2 * p))
    row_hi = xp.pad(num_range[1], (0, 2 * p), constant_values=xp.inf)
    region = data.region.with_rows(xp.concatenate([num, above_a, below_b]), row_lo, row_hi)
    tight = repeat(PROPAGATIONS, lambda _, region: intervals.propagate(region), region)

    extent = xp.maximum(xp.abs(tight.lo), xp.abs(tight.hi))
    unit = power_of_two(xp.where(extent < VAST_EDGE, xp.maximum(extent, 1 / INFINITE), 1))
    region, row_unit = in_units(tight._replace(hi=xp.maximum(tight.lo, tight.hi)), unit)
    objective = Objective(num * unit, den * unit, data.objective.linear * unit, data.objective.offset)
    den_unit = power_of_two(xp.sqrt(chords.row_sizes(objective.den))) ** 2

    _, greatest_den = intervals.ranges(objective.den, region.lo, region.hi)
    greatest_den = xp.minimum(greatest_den, data.den_range[1])
    greatest_den = xp.minimum(greatest_den, (1 + OUTWARD) * num_range[1] / (a + TINY))  # D <= N / a
    greatest_den = xp.maximum(greatest_den, TINY)
    return Rescaled(region, objective, unit, row_unit, den_unit, greatest_den, empty=(tight.lo > tight.hi).any())


def _moderate(slopes: Ratios, num_range: Box, a: Ratios, b: Ratios) -> Ratios:
    """Return the slopes k = ratio / sqrt(N) kept to those that occur in the box, at a scale that its LP can see."""
    low, high = xp.sqrt(num_range)
    flattest = xp.maximum(a, xp.minimum(b, 1) / SLOPE_RANGE) / high
    steepest = b / xp.maximum(low, high / SLOPE_RANGE)
    return xp.where(high > 0, xp.clip(slopes, flattest, steepest), 0)


def _curves(scaled: Rescaled, num_range: Box, slopes: Ratios, ceiling: Scalar) -> lp.Curves:
    """Return the chords, with both parts of each ratio measured in its denominator's unit."""
    unit = scaled.den_unit
    num = scaled.objective.num / unit[:, None]
    den = scaled.objective.den / unit[:, None]
    return chords.chords(num, den, num_range / unit, slopes * xp.sqrt(unit), ceiling)


def _planes(scaled: Rescaled, a: Ratios) -> lp.Planes:
    """Return the planes a + (N - a D) / max D, less what rounding may add. Where D is all but zero, one is just a."""
    num = scaled.objective.num
    den = scaled.objective.den
    usable = scaled.greatest_den > chords.row_sizes(den) / VAST_EDGE
    inverse = xp.where(usable, 1 / scaled.greatest_den, 0)
    extent = xp.nan_to_num(xp.maximum(-scaled.region.lo, scaled.region.hi), posinf=WORKING_EDGE)
    terms = xp.abs(num) + a[:, None] * xp.abs(den)
    rounding = ROUNDING * (terms @ extent * inverse + a)
    return lp.Planes(coefficients=(num - a[:, None] * den) * inverse[:, None], constant=a - rounding)


def _innermost(
    kernel: lp.Kernel, region: lp.Polytope, guards: Float[Array, "guards columns"], z: Columns, request: Request
) -> tuple[Columns, Flag]:
    """Maximise the guard that is least at z. Return the point, and whether the guard is zero even there."""
    size = xp.abs(guards).max(1)
    smallness = xp.where(size > 0, 1 / (xp.abs(guards @ z) / size + TINY), 0)
    least = argmax(smallness)

    def maximised(_: Any) -> tuple[Array, Array]:
        program = lp.Program(region, -at(guards, least) / at(size, least), work_limit=request.work_limit)
        solution = kernel.solve(program)
        vanished = solution.empty | (solution.value >= -TOUCHING)
        proven = lp.certify(program, solution).bound >= -IRREPARABLE
        return xp.where(solution.feasible, solution.point, 0), vanished & proven

    return when(size.any(), maximised, (0 * z, xp.bool_(False)))


def _ratios_toward(data: Data, scaled: Rescaled, z: Columns, inner: Columns) -> tuple[Ratios, Bool[Array, " ratios"]]:
    """Return each ratio's limit on the way from `inner` to z, and whether it is defined at z itself.

    Along z + h inner, a ratio that is 0/0 at z keeps its value at `inner`.
    """
    num = scaled.objective.num
    den = scaled.objective.den
    top = num @ z
    bottom = den @ z
    negligible = VANISHING * scaled.den_unit
    least_den = data.den_range[0]
    defined = (bottom > negligible) | ((least_den > 0) & (2 * bottom > least_den))
    at_inner = xp.where(den @ inner > negligible, (num @ inner) / (den @ inner), xp.inf)
    limit = xp.where(top > POLE * chords.row_sizes(num), xp.inf, at_inner)
    return xp.where(defined, top / bottom, limit), defined


def _branching(
    data: Data, scaled: Rescaled, box: Box, z: Columns, ratios: Ratios, errors: Ratios, sound: Flag
) -> Branching:
    """Choose a ratio, and split either its numerator or its value. `ratios` is NaN at a 0/0.

    A ratio's scale matters near the top of D's range, where its variables cost something, and near the bottom, where
    its constant counts. In between only its value is worth splitting, unless it mixes several variables: it is then
    likely to trade off smoothly against another, and only the chord converges fast.
    """
    p = len(ratios)
    least_den, greatest_den = data.den_range
    num_range = box[:, :p]
    least_num, greatest_num = num_range
    a, b = box[:, p:]
    top = scaled.objective.num @ z
    undefined = xp.isnan(ratios)

    # Numerator or value, for each ratio.
    num_factor = xp.where(least_den > 0, greatest_num / (least_num + TINY), 0)
    num_width = 1 - least_num / (greatest_num + TINY)
    scale_matters = xp.minimum(scaled.greatest_den / greatest_den + least_den * b / (least_num + TINY), 1)
    terms = xp.abs(scaled.objective.den * z)[:, :-1]
    mixture = 1 - (terms.max(1) + TINY) / (terms.sum(1) + TINY)
    out_of_sight = NUMERATOR_RANGE * top < greatest_num
    too_many_scales = (num_factor > 4 * NUMERATOR_RANGE) & (out_of_sight | ~sound)
    value_gains_more = (scale_matters + MIXTURE_WEIGHT * mixture) * num_width < errors
    by_value = (value_gains_more | undefined) & ~too_many_scales

    # The errors of an LP that has failed say nothing, so the widest edge is split.
    widths = xp.where(too_many_scales.any(), num_factor, xp.where(by_value, b - a, b * num_width))
    ratio = argmax(xp.where(sound, errors, widths))

    geometric_mean = xp.maximum(xp.sqrt(least_num) * xp.sqrt(greatest_num), greatest_num / NUMERATOR_RANGE)
    on_num = xp.where(num_factor > WIDE, geometric_mean, chords.branching_points(num_range, top))
    margin = chords.BALANCE * (b - a)
    on_value = xp.clip(xp.where(undefined, (a + b) / 2, ratios), a + margin, b - margin)
    return Branching(
        edge=ratio + p * at(by_value, ratio),
        point=at(xp.where(by_value, on_value, on_num), ratio),
        for_scale=~sound & too_many_scales.any(),
    )

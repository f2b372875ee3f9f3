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
from jaxslr.relaxations import chords as numerators
from jaxslr.relaxations.chords import BALANCE, branching_points, chords, row_sizes
from jaxslr.relaxations.interface import Bounded, Box, Goal, Plan, Scalar, tightened, with_offset
from jaxslr.relaxations.presolved import Objective, Presolved
from jaxslr.runtime.primitives import argmax, at, repeat, when, xp
from jaxslr.tolerances import (
    HORIZON,
    INFINITE,
    IRREPARABLE,
    OUTWARD,
    ROUNDING,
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

Ratios = Float[Array, " ratios"]


class Data(NamedTuple):
    region: lp.Polytope
    objective: Objective  # with numerators >= 0
    floor: Float[Any, "*batch"]  # a bound on the objective without its ratios
    den_range: Float[Any, "*batch 2 ratios"]
    guards: Float[Any, "*batch guards columns"]  # positive at every real point; zero rows are absent


class Rescaled(NamedTuple):
    """One box in terms of z / unit."""

    region: lp.Polytope  # its last rows are N, then N - a D, then b D - N
    objective: Objective
    unit: Float[Array, " columns"]
    row_unit: Float[Array, " rows"]
    greatest_den: Ratios
    empty: Bool[Array, ""]  # as propagation has shown


def vanishing(presolved: Presolved, tops: Float[np.ndarray, "batch 2 ratios"]) -> Bool[np.ndarray, "batch ratios"]:
    """Which ratios come near 0/0, given their numerators' ranges."""
    least_den, greatest_den = presolved.den_range.swapaxes(0, 1)
    return (SPREAD * least_den < np.minimum(greatest_den, SPREAD)) & (SPREAD * tops[:, 0] < tops[:, 1])


def plan(
    presolved: Presolved, tops: Float[np.ndarray, "batch 2 ratios"], near: Bool[np.ndarray, "batch ratios"]
) -> Plan:
    """The plan whose first box has the numerators' ranges, and the ratios' floors."""
    objective = presolved.objective
    columns = presolved.best_point.shape[1]
    tau = (presolved.region.lo[:, None, -1:] <= 0) * np.eye(1, columns, columns - 1)
    guards = np.concatenate([objective.den * (near & presolved.touching)[..., None], tau], axis=1)
    data = Data(presolved.region, objective, objective.offset + presolved.linear_floor, presolved.den_range, guards)
    values = np.stack([np.maximum(presolved.floor, 0) * (1 - OUTWARD), np.full_like(presolved.floor, INFINITE)], axis=1)
    box = np.concatenate([tops, values], axis=2)
    slopes = numerators.first_tangents(presolved, tops)[1]
    return Plan(
        bound,
        presolved.index,
        data,
        box,
        slopes,
        dives=False,
        needs_vertices=True,
        least_progress=0.25,
        within_bounds=numerators.within_bounds,
    )


def bound(kernel: lp.Kernel, data: Data, box: Box, slopes: Ratios, goal: Goal) -> Bounded:
    """What the LP on the chords and the planes says about the box."""
    p = len(slopes)
    ceiling = goal.incumbent - data.floor
    tops = box[:, :p]
    a, b = box[:, p:]
    b = xp.maximum(a, xp.minimum(b, ceiling * (1 + OUTWARD) - (a.sum() - a)))
    own = _rescaled(data, tops, a, b)
    num, den, linear, offset = own.objective
    den_unit = power_of_two(xp.sqrt(row_sizes(den))) ** 2
    low, high = xp.sqrt(tops)
    slopes = xp.clip(slopes, xp.maximum(a, xp.minimum(b, 1) / SPREAD) / high, b / xp.maximum(low, high / SPREAD))
    slopes = xp.where(high > 0, slopes, 0)
    curves = chords(
        num / den_unit[:, None], den / den_unit[:, None], tops / den_unit, slopes * xp.sqrt(den_unit), ceiling
    )
    planes = _planes(own, a)
    program = goal.program(own.region, linear, curves, offset)._replace(planes=planes)
    solution = kernel.solve(program)
    proof = lp.certify(program, solution)
    z = solution.point
    inner, hollow = _innermost(kernel, own.region, data.guards * own.unit, z, goal)
    lower = xp.where(hollow | own.empty, xp.inf, with_offset(proof.bound, offset))

    # Along z + h inner, a ratio that is 0/0 at z keeps its value at `inner`.
    top = num @ z
    bottom = den @ z
    defined = (bottom > VANISHING * den_unit) | ((data.den_range[0] > 0) & (2 * bottom > data.den_range[0]))
    from_inner = xp.where(den @ inner > VANISHING * den_unit, (num @ inner) / (den @ inner), xp.inf)
    ratios = xp.where(defined, top / bottom, xp.where(top > 1000 * VANISHING * row_sizes(num), xp.inf, from_inner))
    value = xp.where(solution.feasible & (lower < xp.inf), ratios.sum() + linear @ z + offset, xp.inf)
    on_chord = xp.where(defined, curves.roots(z) ** 2 * den_unit / bottom, 0)
    errors = xp.maximum(
        xp.where(defined, xp.minimum(ratios, b), b) - xp.maximum(planes.coefficients @ z + a, on_chord), 0
    )

    tops = tightened(tops, (proof.duals / own.row_unit)[-3 * p : -2 * p], xp.minimum(goal.incumbent, value) - lower)
    box = xp.concatenate([tops, xp.stack([a, b])], axis=1)
    variable, point, blind = _branching(data, own, box, z, xp.where(defined, ratios, xp.nan), errors, proof.sound)
    sound = blind | (proof.sound & (errors.sum() > 0.01 * (goal.incumbent - goal.tolerance - lower)))
    slopes = xp.where(solution.slopes > 0, solution.slopes / xp.sqrt(den_unit), slopes)
    z = (z + inner / HORIZON) * own.unit
    return Bounded(lower, value, z, box, slopes, variable, xp.full(2, point), xp.bool_(True), sound, solution)


def _rescaled(data: Data, tops: Box, a: Ratios, b: Ratios) -> Rescaled:
    """The box, with each variable measured by the bounds that propagation finds for it."""
    num, den, linear, offset = data.objective
    p = len(a)
    # The cone is widened by the rounding of its coefficients, which may cancel.
    rows = xp.concatenate([num, num - (a * (1 - OUTWARD))[:, None] * den, (b * (1 + OUTWARD))[:, None] * den - num])
    region = data.region.with_rows(
        rows, xp.pad(tops[0], (0, 2 * p)), xp.pad(tops[1], (0, 2 * p), constant_values=xp.inf)
    )
    tight = repeat(PROPAGATIONS, lambda _, region: intervals.propagate(region), region)
    extent = xp.maximum(xp.abs(tight.lo), xp.abs(tight.hi))
    unit = power_of_two(xp.where(extent < VAST_EDGE, xp.maximum(extent, 1 / INFINITE), 1))
    region, row_unit = in_units(tight._replace(hi=xp.maximum(tight.lo, tight.hi)), unit)
    greatest_den = xp.minimum(intervals.ranges(den * unit, region.lo, region.hi)[1], data.den_range[1])
    greatest_den = xp.maximum(xp.minimum(greatest_den, (1 + OUTWARD) * tops[1] / (a + TINY)), TINY)
    objective = Objective(num * unit, den * unit, linear * unit, offset)
    return Rescaled(region, objective, unit, row_unit, greatest_den, empty=(tight.lo > tight.hi).any())


def _planes(own: Rescaled, a: Ratios) -> lp.Planes:
    """a + (N - a D) / max D, less what rounding its coefficients may add. It is just a where D is all but zero."""
    num, den, _, _ = own.objective
    inverse = xp.where(own.greatest_den > row_sizes(den) / VAST_EDGE, 1 / own.greatest_den, 0)
    extent = xp.nan_to_num(xp.maximum(-own.region.lo, own.region.hi), posinf=WORKING_EDGE)
    rounding = ROUNDING * ((xp.abs(num) + a[:, None] * xp.abs(den)) @ extent * inverse + a)
    return lp.Planes((num - a[:, None] * den) * inverse[:, None], a - rounding)


def _branching(
    data: Data,
    own: Rescaled,
    box: Box,
    z: Float[Array, " columns"],
    ratios: Ratios,
    errors: Ratios,
    sound: Bool[Array, ""],
) -> tuple[Int[Array, ""], Scalar, Bool[Array, ""]]:
    """The edge to split and where; and whether that is because the box spans too many scales for its LP.

    A ratio's scale matters near the top of D's range, where its variables cost something, and near the bottom, where
    its constant is felt. In between only its value is worth splitting, unless it mixes several variables: it is then
    likely to trade off smoothly against another, and only the chord converges fast. `ratios` is NaN at a 0/0.
    """
    p = len(ratios)
    least_den, greatest_den = data.den_range
    top = own.objective.num @ z
    tops = box[:, :p]
    a, b = box[:, p:]
    terms = xp.abs(own.objective.den * z)[:, :-1]
    spread = xp.where(least_den > 0, tops[1] / (tops[0] + TINY), 0)
    width = 1 - tops[0] / (tops[1] + TINY)
    felt = xp.minimum(own.greatest_den / greatest_den + least_den * b / (tops[0] + TINY), 1)
    mixed = 1 - (terms.max(1) + TINY) / (terms.sum(1) + TINY)
    blind = (spread > 4 * SPREAD) & ((SPREAD * top < tops[1]) | ~sound)
    by_value = (((felt + MIXTURE_WEIGHT * mixed) * width < errors) | xp.isnan(ratios)) & ~blind
    widest = xp.where(blind.any(), spread, xp.where(by_value, b - a, b * width))
    ratio = argmax(xp.where(sound, errors, widest))
    on_top = xp.where(
        spread > WIDE, xp.maximum(xp.sqrt(tops[0]) * xp.sqrt(tops[1]), tops[1] / SPREAD), branching_points(tops, top)
    )
    on_value = xp.clip(xp.where(xp.isnan(ratios), (a + b) / 2, ratios), a + BALANCE * (b - a), b - BALANCE * (b - a))
    return ratio + p * at(by_value, ratio), at(xp.where(by_value, on_value, on_top), ratio), ~sound & blind.any()


def _innermost(
    kernel: lp.Kernel,
    region: lp.Polytope,
    guards: Float[Array, "guards columns"],
    z: Float[Array, " columns"],
    goal: Goal,
) -> tuple[Float[Array, " columns"], Bool[Array, ""]]:
    """A point where the guard that is least at z is greatest, and whether it is zero even there."""
    size = xp.abs(guards).max(1)
    least = argmax(xp.where(size > 0, 1 / (xp.abs(guards @ z) / size + TINY), 0))

    def maximised(_: Any) -> tuple[Array, Array]:
        program = lp.Program(region, -at(guards, least) / at(size, least), work_limit=goal.work_limit)
        solution = kernel.solve(program)
        vanished = solution.empty | (solution.value >= -TOUCHING)
        hollow = vanished & (lp.certify(program, solution).bound >= -IRREPARABLE)
        return xp.where(solution.feasible, solution.point, 0), hollow

    return when(size.any(), maximised, (0 * z, xp.bool_(False)))

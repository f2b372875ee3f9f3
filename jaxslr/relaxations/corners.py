"""Boxes of the variables, bounded by planes that are exact at their corners: for many ratios and many variables.

With N > 0, every k >= 0 gives N / D >= 2 k sqrt(N) - k^2 D. A chord of the root is exact only where N is at an end of
its range. But sqrt(N) is concave, so it also lies above the plane through any chain of corners that leads, one variable
at a time, from the corner where N is least to the opposite one (Lovász, 1983). The highest such plane at a point takes
first the variables that have moved furthest.

It errs only by the variables that are strictly inside their edges, and splitting one of those helps every ratio.
"""

from __future__ import annotations  # or inner functions would build their shape types on every call

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxslr import lp
from jaxslr.lazy_jax import Array
from jaxslr.lp import cuts, intervals
from jaxslr.relaxations import curvature, integers
from jaxslr.relaxations.chords import convexity
from jaxslr.relaxations.interface import (
    Bounded,
    Box,
    Columns,
    Flag,
    Incumbent,
    Objective,
    Plan,
    Presolved,
    Request,
    apply,
    box_of,
    tau_form,
    tightened_region,
    with_offset,
)
from jaxslr.runtime.primitives import argmax, at, distinct_keys, repeat, replaced, xp
from jaxslr.tolerances import EPS, TINY

FEWEST_RATIOS = 8  # with fewer, the many cheap nodes of the numerators' boxes are as fast
MOST_VARIABLES = 256  # a plane takes the square of their number
GREATEST_ERROR = 0.25  # they must err by less than this share of the chords' error, at the best point
STEPS = 16  # pivots for each ratio in a typical node
BALANCE = 0.4  # a branching point keeps this share of the edge on either side
LEAST_ERROR = 0.01  # planes that err by less than this share of what a bound lacks are not what holds it down
TIE = 1e-9  # of an edge: so far do reduced costs move a point that is at its end


class Data(NamedTuple):
    """What all the boxes of an instance share."""

    region: lp.Polytope
    objective: Objective  # with numerators > 0, or constant
    num_range: Float[Any, "*batch 2 ratios"]
    den_range: Float[Any, "*batch 2 ratios"]
    point: Float[Any, "*batch columns"]  # the best known, and the rows' duals there
    duals: Float[Any, "*batch rows"]
    step: Float[Any, "*batch columns"] | None


class Roots(NamedTuple):
    """Each sqrt(N) on one box. Beyond N's range it is continued by its tangents, so it is still concave."""

    box: Box
    at_lowest_corner: Float[Array, " ratios"]  # N there
    least: Float[Array, " ratios"]  # N's range on the part of the region that is in the box
    greatest: Float[Array, " ratios"]
    rounding: Float[Array, " ratios"]  # what that can add to a plane

    @staticmethod
    def on(data: Data, box: Box) -> Roots:
        """Return the roots on this box."""
        num = data.objective.num
        least, greatest = xp.clip(xp.stack(intervals.ranges(num, *box)), *data.num_range)
        at_lowest_corner = (num * xp.where(num > 0, box[0], box[1])).sum(1)
        size = xp.abs(num) @ xp.abs(box).max(0)
        columns = num.shape[1]
        rounding = 4 * (columns + 8) ** 2 * EPS * size / (xp.sqrt(least) + TINY)
        return Roots(box, at_lowest_corner, least, greatest, xp.where(least > 0, rounding, xp.inf))


def plane(num: Columns, roots: Roots, ratio: Int[Array, ""], moved: Columns, z: Columns) -> Columns:
    """Return the highest plane at z below one root. `moved` is the share of each edge that lies below z."""
    lo, hi = roots.box
    least = at(roots.least, ratio)
    greatest = at(roots.greatest, ratio)
    low = xp.sqrt(least)
    high = xp.sqrt(greatest)
    tau = tau_form(len(num))

    def root(top: Any) -> Any:
        within = xp.sqrt(xp.clip(top, least, greatest))
        return (top / within + within) / 2

    keys = distinct_keys(1 + xp.where(num > 0, moved, 1 - moved))
    gains = xp.abs(num) * (hi - lo)
    lowest = at(roots.at_lowest_corner, ratio)
    before = lowest + xp.where(keys[:, None] < keys, gains, 0).sum(1)
    rates = (root(before + gains) - root(before)) / (gains + TINY)
    slopes = num * xp.clip(rates, 0.5 / high, 0.5 / low)
    constant = root(lowest) - slopes @ xp.where(num > 0, lo, hi) - at(roots.rounding, ratio)
    through_corners = slopes + constant * tau

    share = xp.where(high > 0, 1 / (low + high), 0)
    chord = share * (num + low * high * tau)
    # A numerator that can be zero has no finite plane, and the comparison then takes its chord.
    return xp.where(through_corners @ z > chord @ z, through_corners, chord)


def _cut(data: Data, roots: Roots, ratio: Int[Array, ""], z: Columns, reduced_costs: Columns) -> Columns:
    """Return the form 2 k plane - k^2 D that is highest at z, less what rounding can add to it."""
    lo, hi = roots.box
    z = xp.clip(z, lo, hi)
    moved = (z - lo) / (hi - lo + TINY)
    # Of the variables at an end, those that are cheapest to move are likely to move next.
    moved = moved + (1 - 2 * moved) * TIE / (1 + 1e3 * xp.abs(reduced_costs) * (hi - lo))
    num = at(data.objective.num, ratio)
    den = at(data.objective.den, ratio)
    root = plane(num, roots, ratio, moved, z)
    k = xp.maximum(root @ z, 0) / xp.maximum(den @ z, at(data.den_range[0], ratio))
    size = (2 * k * xp.abs(root) + k * k * xp.abs(den)) @ xp.maximum(-lo, hi)
    size = size + 2 * k * xp.sqrt(at(roots.greatest, ratio))
    return 2 * k * root - k * k * den - 16 * EPS * size * tau_form(len(z))


def start(kernel: lp.Kernel, data: Data, box: Box, hint: Float[Array, " 0"], request: Request) -> cuts.Start:
    """Return the first tableau, with the cuts at the best point."""
    region = data.region._replace(lo=box[0], hi=box.max(0))
    roots = Roots.on(data, box_of(region))

    def with_cut(ratio: Int[Array, ""], first: Float[Array, "ratios columns"]) -> Float[Array, "ratios columns"]:
        return replaced(first, ratio, _cut(data, roots, ratio, data.point, 0 * data.point))

    first_cuts = repeat(len(data.objective.num), with_cut, 0 * data.objective.num)
    return cuts.start(region, data.objective.linear, first_cuts)


def bound(kernel: lp.Kernel, data: Data, box: Box, hint: Float[Array, " 0"], request: Request) -> Bounded:
    """Bound the box by the LP on its planes, tighten it, and choose the variable by which they err most."""
    objective = data.objective
    empty = (box[0] > box[1]).any()
    region = data.region._replace(lo=box[0], hi=box.max(0))
    oracle = partial(_cut, data, Roots.on(data, box_of(region)))
    program, solution = cuts.solve(request.program(region, objective.linear, None, objective.offset), oracle)
    proof = lp.certify(program, solution)
    lower = xp.where(empty, xp.inf, with_offset(proof.bound, objective.offset))
    point, value = integers.candidate(region, objective, data.step, solution)

    slack = request.slack(lower, value)
    tight = tightened_region(region, proof, slack, signs=(1, -1))
    if data.step is None:
        near_best = curvature.bound(objective, tight, data.den_range, data.point, data.duals, lower < request.cutoff)
        lower = xp.fmax(lower, xp.minimum(near_best, xp.minimum(request.incumbent, value)))  # the rest was cut off

    z = xp.clip(solution.point, tight.lo, tight.hi)
    errors = _errors(data, tight, z, proof.sound)
    edge = argmax(errors)
    margin = BALANCE * (tight.hi - tight.lo)
    middle = at(xp.clip(z, tight.lo + margin, tight.hi - margin), edge)
    error = objective.at(solution.point) - objective.offset - solution.value
    bounded = Bounded(
        bound=lower,
        value=value,
        point=point,
        box=box_of(tight),
        hint=hint,
        branching_variable=edge,
        branching_points=integers.halves(box_of(tight), edge, data.step, middle),
        branches=xp.bool_(True),
        sound=proof.sound & (error > LEAST_ERROR * (request.cutoff - lower)),
        solution=solution,
    )
    if data.step is None:
        return bounded
    return integers.branch(bounded, box_of(region), data.step, solution.point, 0 * error, slack, scores=errors)


def _errors(data: Data, region: lp.Polytope, z: Columns, is_sound: Flag) -> Columns:
    """Return each variable's part in the planes' error at z: the roots' curvature, times its variance at the ends."""
    num = data.objective.num
    top = xp.maximum(num @ z, data.num_range[0])
    bottom = xp.maximum(data.objective.den @ z, data.den_range[0])
    bending = xp.where(top > 0, 1 / (top * bottom), 0) @ num**2
    variance = xp.where(is_sound, (z - region.lo) * (region.hi - z), 0)  # the point of a failed LP says nothing
    return bending * (variance + TIE * (region.hi - region.lo) ** 2)


# On the host


def takes(presolved: Presolved) -> Bool[np.ndarray, " batch"]:
    """Find the instances with many ratios, on a bounded region that is far from their poles."""
    region = presolved.region
    _, ratios, columns = presolved.objective.num.shape
    if ratios < FEWEST_RATIOS or columns > MOST_VARIABLES:
        return np.zeros(len(presolved.index), bool)
    has_fixed_tau = (region.lo[:, -1] == 1) & (region.hi[:, -1] == 1)
    are_many = np.count_nonzero(~convexity(presolved).convex, axis=1) >= FEWEST_RATIOS
    return are_many & has_fixed_tau & presolved.compact & presolved.steady.all(1)


def beat_chords(presolved: Presolved, num_range: Float[np.ndarray, "batch 2 ratios"]) -> Bool[np.ndarray, " batch"]:
    """Find the instances on whose first box these planes err far less at the best point than the chords do."""
    region = presolved.region
    num = presolved.objective.num
    z = presolved.best_point
    least, greatest = np.moveaxis(num_range, 1, 0)
    varies = greatest > least
    top = apply(num, z)

    # The planes' value at z is the mean of the root along the chain of corners.
    width = (region.hi - region.lo)[:, None]
    moved = np.nan_to_num((z - region.lo)[:, None] / width).clip(0, 1)
    moved = np.where(num > 0, moved, 1 - moved)
    order = np.argsort(-moved, axis=2)
    gains = np.take_along_axis(np.abs(num) * width, order, axis=2)
    lowest = top - np.vecdot(np.abs(num) * width, moved)
    chain = lowest[..., None] + np.pad(gains.cumsum(2), ((0, 0), (0, 0), (1, 0)))
    shares = -np.diff(np.take_along_axis(moved, order, axis=2), prepend=1, append=0)
    within = np.sqrt(np.clip(chain, least[..., None], greatest[..., None]))
    by_corners = np.vecdot(shares, (chain / within + within) / 2)
    by_chord = (top + np.sqrt(least * greatest)) / (np.sqrt(least) + np.sqrt(greatest))

    bottom = apply(presolved.objective.den, z)
    chord_error = np.where(varies, (top - by_chord**2) / bottom, 0).sum(1)
    corner_error = np.where(varies, (top - np.maximum(by_corners, by_chord) ** 2) / bottom, 0).sum(1)
    return corner_error < GREATEST_ERROR * chord_error


def plan(presolved: Presolved, num_range: Float[np.ndarray, "batch 2 ratios"], by_chords: Plan) -> Plan:
    """Return the plan whose first box is the region's.

    Now and then the planes are little better than the chords away from the best point. So the search goes over to
    the plan `by_chords` once it has taken about as long as that usually does, which doubles with each ratio.
    """
    region = presolved.region
    batch, rows, columns = region.rows.shape
    ratios = num_range.shape[2]
    no_duals = np.zeros((batch, rows))
    data = Data(
        region, presolved.objective, num_range, presolved.den_range, presolved.best_point, no_duals, presolved.step
    )
    box = presolved.box if presolved.step is None else integers.rounded(presolved.box, presolved.step)
    pivot = (rows + cuts.spare_rows(ratios, columns)) * (columns + ratios) + 2 * columns**2
    return Plan(
        bound,
        presolved.index,
        _with_incumbent(data, presolved.incumbent),
        box,
        hint=np.zeros((batch, 0)),
        start=start,
        needs_vertices=True,
        breadth=4,  # a dive's first node is dear
        node_work=STEPS * ratios * pivot,
        with_incumbent=_with_incumbent,
        fallback=by_chords,
        patience=2.0 ** min(ratios, 64),
    )


def _with_incumbent(data: Data, incumbent: Incumbent) -> Data:
    """Return the data with the incumbent as its best point. Rows that were added to the region have no duals."""
    has_point = np.isfinite(incumbent.value)[:, None]
    added_rows = data.duals.shape[1] - incumbent.duals.shape[1]
    duals = np.pad(np.nan_to_num(incumbent.duals), ((0, 0), (0, added_rows)))
    return data._replace(point=np.where(has_point, incumbent.point, data.point), duals=duals)

"""Boxes of the variables: for few variables and any number of ratios.

At the centre m of a box, with h = x - m, g = (num - t(m) den) / D(m) and e = den / D(m), each ratio is exactly

    t(x) = t(m) + g.h - (g.h)(e.h) + (g.h)(e.h)^2 / (1 + e.h)

The linear and quadratic terms are summed over the ratios before they are bounded, so that they cancel.
"""

from collections.abc import Iterator
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxslr import lp
from jaxslr.lazy_jax import Array
from jaxslr.lp import intervals
from jaxslr.lp.extremes import Extremes
from jaxslr.relaxations import integers
from jaxslr.relaxations.interface import Bounded, Box, Goal, Plan, Relaxation, Scalar, tightened, with_offset
from jaxslr.relaxations.presolved import Objective, Presolved
from jaxslr.runtime.primitives import argmax, at, xp
from jaxslr.tolerances import EPS, TINY, WHOLE

SHRINKS = 0.25  # a box that tightening leaves this share of its volume is bounded again before it is split
EXPANDS = 0.95  # the series is used while the denominator stays within this share of its value at the centre


class Data(NamedTuple):
    region: lp.Polytope
    objective: Objective
    den_range: Float[Any, "*batch 2 ratios"]
    step: Float[Any, "*batch columns"] | None


class Minorant(NamedTuple):
    """objective(z) >= slope.z + constant on the box."""

    slope: Float[Array, " columns"]
    constant: Scalar
    blame: Float[Array, " columns"]  # each edge's part in the error


def bound(kernel: lp.Kernel, data: Data, box: Box, hint: Float[Array, " 0"], goal: Goal) -> Bounded:
    """What the LP on the minorant says about the box."""
    region = intervals.propagate(data.region._replace(lo=box[0], hi=box[1]))
    if data.step is not None:
        lo, hi = integers.rounded(xp.stack([region.lo, region.hi]), data.step)
        region = region._replace(lo=lo, hi=hi)
    empty = (region.lo > region.hi).any()
    region = region._replace(hi=xp.maximum(region.lo, region.hi))
    box = xp.stack([region.lo, region.hi])
    slope, constant, blame = minorant(data, box)
    program = goal.program(region, slope, None, constant)
    solution = kernel.solve(program)
    proof = lp.certify(program, solution)
    lower = xp.where(empty | (proof.bound == xp.inf), xp.inf, with_offset(proof.bound, constant))
    if data.step is None:
        best = solution.point
        value = xp.where(solution.feasible, data.objective.at(solution.point), xp.inf)
    else:
        best, value = integers.nearest(region, data.objective, data.step, solution)

    tight = _tightened(region, proof, xp.minimum(goal.incumbent, value) - lower)
    shrinks = xp.where(box[1] > box[0], (tight[1] - tight[0]) / (box[1] - box[0]), 1).prod() < SHRINKS
    variable = argmax(blame * (tight[1] - tight[0]))
    middle = xp.full(2, at(tight.mean(0), variable))
    missing = xp.minimum(goal.incumbent - goal.tolerance - lower, goal.tolerance)
    sound = proof.sound & (blame @ (box[1] - box[0]) > 0.001 * missing)
    bounded = Bounded(lower, value, best, tight, hint, variable, middle, ~shrinks, sound, solution)
    return bounded if data.step is None else _with_integers(bounded, box, data.step, blame, goal)


def _with_integers(bounded: Bounded, given: Box, step: Float[Array, " columns"], blame: Array, goal: Goal) -> Bounded:
    """The same with whole ends. A fractional integer is split, unless the minorant errs by much of the gap."""
    box = integers.rounded(bounded.box, step)
    z = bounded.solution.point
    empty = (box[0] > box[1]).any()
    box = xp.stack([box[0], box.max(0)])
    errors = blame * (box[1] - box[0])
    fractions = integers.fractions(z, step)
    integer, points, is_open = integers.split(box, step, z, fractions)
    slight = errors.sum() < integers.ERROR_SHARE * (xp.minimum(goal.incumbent, bounded.value) - bounded.bound)
    on_integer = is_open & slight & ((fractions.max() >= WHOLE) | ~bounded.sound)
    worst = argmax(errors)
    ends = at(box, worst, axis=1)
    stride = at(step, worst)
    halves = xp.where(stride > 0, integers.around(ends, stride, ends.mean()), ends.mean())
    narrowed = ((box != given) & (step > 0)).any()
    return bounded._replace(
        bound=xp.where(empty, xp.inf, bounded.bound),
        box=box,
        branching_variable=xp.where(on_integer, integer, worst),
        branching_points=xp.where(on_integer, points, halves),
        branches=(bounded.branches | ~narrowed) & (is_open | (errors.sum() > 0)),
        sound=bounded.sound | is_open | narrowed,
    )


def _tightened(region: lp.Polytope, proof: lp.Certificate, slack: Scalar) -> Box:
    """The box around the points whose distances from the binding rows and bounds cost no more than the slack."""
    limits = tightened(xp.stack([region.row_lo, region.row_hi]), proof.duals, slack)
    box = tightened(xp.stack([region.lo, region.hi]), proof.reduced_costs, slack)
    _, _, _, lo, hi = intervals.propagate(lp.Polytope(region.rows, *limits, *box))
    lo = xp.minimum(lo, region.hi)
    return xp.stack([lo, xp.maximum(lo, hi)])


def plans(presolved: Presolved, extremes: Extremes) -> Iterator[Plan]:
    """The one plan, whose first box is the region's."""
    data = Data(presolved.region, presolved.objective, presolved.den_range, presolved.step)
    hint = np.zeros((len(presolved.index), 0))
    yield Plan(bound, presolved.index, data, presolved.box, hint, guesses=sum(presolved.region.rows.shape[1:]))


def minorant(data: Data, box: Box) -> Minorant:
    """A plane below the objective on the box, with a margin for rounding."""
    _, _, linear, offset = data.objective
    num = data.objective.num.T
    den = data.objective.den.T  # ratios last, since there are many of them
    centre = box.mean(0)
    radius = xp.maximum(box[1] - centre, centre - box[0]) * (1 + 4 * EPS)
    bottom = _mix(centre, den)
    den_reach = _mix(radius, xp.abs(den))
    expands = den_reach < EXPANDS * bottom
    inverse = xp.where(expands, 1 / bottom, 0)
    top = _mix(centre, num)
    t = top * inverse
    g = (num - t * den) * inverse
    e = den * inverse
    g_reach = _mix(radius, xp.abs(g))
    e_reach = den_reach * inverse
    stretch = 1 / (1 - e_reach)

    product = (g[:, None] * e).sum(2)
    bend = (product + product.T) / 2
    loss = _mix(radius, xp.where(xp.eye(len(centre), dtype=bool), xp.maximum(bend, 0), xp.abs(bend)))
    cubic = e_reach**2 * stretch
    pull = g.sum(1)

    # A ratio whose denominator varies too much for the series is bounded by intervals.
    extent = xp.abs(centre) + radius
    rounding = (len(t) + len(centre) + 8) * EPS
    num_error = rounding * _mix(extent, xp.abs(num))
    den_error = rounding * _mix(extent, xp.abs(den))
    num_reach = _mix(radius, xp.abs(num))
    least_top = top - num_reach - num_error
    least_bottom = xp.maximum(bottom - den_reach - den_error, data.den_range[0])
    greatest_bottom = xp.maximum(xp.minimum(bottom + den_reach + den_error, data.den_range[1]), TINY)
    vague = xp.where(expands, 0, 1 / xp.where(least_top >= 0, greatest_bottom, least_bottom))
    crude = least_top * vague

    error = 2 * (num_error + xp.abs(t) * den_error) * inverse * stretch + rounding * xp.abs(crude)
    constant = offset - rounding * xp.abs(offset) + (t + crude - g_reach * cubic - error).sum()
    constant = constant - (pull * centre + loss * radius + rounding * xp.abs(linear) * extent).sum()
    on_den = g_reach * e_reach * stretch * inverse + vague**2 * (xp.abs(top) + num_reach)
    blame = _mix(radius, xp.abs(bend)) + (cubic * xp.abs(g) + on_den * xp.abs(den) + vague * xp.abs(num)).sum(1)
    return Minorant(pull + linear, constant, blame)


def _mix(weights: Float[Array, " columns"], rows: Float[Array, "columns size"]) -> Float[Array, " size"]:
    """weights @ rows. Written out, a short one fuses with its neighbours."""
    return weights @ rows if len(rows) > 8 else reduce(xp.add, (weight * row for weight, row in zip(weights, rows)))


RELAXATION = Relaxation(
    plans,
    excels=lambda variables, ratios: variables < ratios,
    takes=lambda presolved: presolved.compact & (presolved.den_range[:, 0] > 0).all(1),
    is_cheap=lambda variables, ratios: variables * ratios <= 24,
    has_rows_for_ratios=False,
    needs_tight_box=True,
)

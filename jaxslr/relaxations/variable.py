"""Boxes of the variables: for few variables and any number of ratios.

At the centre m of a box, with h = x - m, g = (num - t(m) den) / D(m) and e = den / D(m), each ratio is exactly

    t(x) = t(m) + g.h - (g.h)(e.h) + (g.h)(e.h)^2 / (1 + e.h)

The linear and quadratic terms are summed over the ratios before they are bounded, so that they cancel.
"""

from collections.abc import Iterator
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxslr import lp
from jaxslr.lazy_jax import Array
from jaxslr.lp import intervals
from jaxslr.lp.extremes import Extremes
from jaxslr.relaxations import integers
from jaxslr.relaxations.interface import (
    Bounded,
    Box,
    Columns,
    Flag,
    Objective,
    Plan,
    Presolved,
    Relaxation,
    Request,
    Scalar,
    box_of,
    tightened,
    with_offset,
)
from jaxslr.runtime.primitives import argmax, at, xp
from jaxslr.tolerances import EPS, TINY

SHRINKS = 0.25  # a box that tightening leaves this share of its volume is bounded again before it is split
EXPANDS = 0.95  # the series is used while the denominator stays within this share of its value at the centre
LEAST_ERROR = 0.001  # a minorant that errs by less than this share of what its bound lacks is not what holds it down
CHEAP = 24  # up to so many variables times ratios, nodes cost less than the LPs that would save them
FUSED = 8  # XLA fuses a sum of up to so many terms with its neighbours, if it is written out


class Data(NamedTuple):
    """What all the boxes of an instance share."""

    region: lp.Polytope
    objective: Objective
    den_range: Float[Any, "*batch 2 ratios"]
    step: Float[Any, "*batch columns"] | None


class Minorant(NamedTuple):
    """A plane with objective(z) >= slope.z + constant on a box."""

    slope: Columns
    constant: Scalar
    error_rates: Columns  # each edge's part in the error, for each unit of its width


def bound(kernel: lp.Kernel, data: Data, box: Box, hint: Float[Array, " 0"], request: Request) -> Bounded:
    """Bound the box by the LP on its minorant, tighten it, and halve the edge that adds most to the error."""
    region, empty = _within(data, box)
    box = box_of(region)
    plane = minorant(data, box)
    program = request.program(region, plane.slope, None, plane.constant)
    solution = kernel.solve(program)
    proof = lp.certify(program, solution)
    lower = xp.where(empty | (proof.bound == xp.inf), xp.inf, with_offset(proof.bound, plane.constant))
    point, value = integers.candidate(region, data.objective, data.step, solution)

    slack = request.slack(lower, value)
    tight = _tightened(region, proof, slack)
    if data.step is not None:
        tight = integers.rounded(tight, data.step)
    width = box[1] - box[0]
    tight_width = xp.maximum(tight[1] - tight[0], 0)
    volume_left = xp.where(width > 0, tight_width / width, 1).prod()

    errors = plane.error_rates * tight_width
    edge = argmax(errors)
    lacking = xp.minimum(request.cutoff - lower, request.tolerance)
    bounded = Bounded(
        bound=lower,
        value=value,
        point=point,
        box=tight,
        hint=hint,
        branching_variable=edge,
        branching_points=_halves(tight, edge, data.step),
        branches=~(volume_left < SHRINKS),
        sound=proof.sound & (plane.error_rates @ width > LEAST_ERROR * lacking),
        solution=solution,
    )
    if data.step is None:
        return bounded
    return integers.branch(bounded, box, data.step, solution.point, errors.sum(), slack)


def _within(data: Data, box: Box) -> tuple[lp.Polytope, Flag]:
    """Return the region within what its rows leave of the box, and whether they leave nothing."""
    region = intervals.propagate(data.region._replace(lo=box[0], hi=box[1]))
    lo = region.lo
    hi = region.hi
    if data.step is not None:
        lo, hi = integers.rounded(box_of(region), data.step)
    return region._replace(lo=lo, hi=xp.maximum(lo, hi)), (lo > hi).any()


def _tightened(region: lp.Polytope, proof: lp.Certificate, slack: Scalar) -> Box:
    """Return the box around the points whose distances from the binding rows and bounds cost at most the slack."""
    row_lo, row_hi = tightened(xp.stack([region.row_lo, region.row_hi]), proof.duals, slack)
    lo, hi = tightened(box_of(region), proof.reduced_costs, slack)
    tight = intervals.propagate(lp.Polytope(region.rows, row_lo, row_hi, lo, hi))
    lo = xp.minimum(tight.lo, region.hi)
    return xp.stack([lo, xp.maximum(lo, tight.hi)])


def _halves(box: Box, edge: Int[Array, ""], step: Columns | None) -> Float[Array, " 2"]:
    """Return where the first half of the edge ends and the second starts."""
    middle = at(box.mean(0), edge)
    if step is None:
        return xp.full(2, middle)
    lo, hi = at(box, edge, axis=1)
    whole_numbers = xp.stack(integers.around(lo, hi, at(step, edge), middle))
    return xp.where(at(step, edge) > 0, whole_numbers, middle)


def minorant(data: Data, box: Box) -> Minorant:
    """Return a plane below the objective on the box, with a margin for rounding.

    The reach of a form is the most that it differs on the box from its value at the centre.
    """
    linear = data.objective.linear
    offset = data.objective.offset
    num = data.objective.num.T
    den = data.objective.den.T  # ratios last, since there are many of them
    columns, ratios = num.shape
    centre = box.mean(0)
    radius = xp.maximum(box[1] - centre, centre - box[0]) * (1 + 4 * EPS)
    top = _mix(centre, num)
    bottom = _mix(centre, den)
    num_reach = _mix(radius, xp.abs(num))
    den_reach = _mix(radius, xp.abs(den))

    # The series, whose terms are all zero for a ratio whose denominator varies too much.
    expands = den_reach < EXPANDS * bottom
    inverse = xp.where(expands, 1 / bottom, 0)
    t = top * inverse
    g = (num - t * den) * inverse
    e = den * inverse
    g_reach = _mix(radius, xp.abs(g))
    e_reach = den_reach * inverse
    stretch = 1 / (1 - e_reach)  # the greatest 1 / (1 + e.h)
    gradient = g.sum(1)
    product = (g[:, None] * e).sum(2)
    quadratic = (product + product.T) / 2
    harmful = xp.where(xp.eye(columns, dtype=bool), xp.maximum(quadratic, 0), xp.abs(quadratic))
    quadratic_loss = _mix(radius, harmful) * radius
    cubic = e_reach**2 * stretch

    # The other ratios are bounded by interval arithmetic.
    extent = xp.abs(centre) + radius
    rounding = (ratios + columns + 8) * EPS
    num_error = rounding * _mix(extent, xp.abs(num))
    den_error = rounding * _mix(extent, xp.abs(den))
    least_top = top - num_reach - num_error
    least_bottom = xp.maximum(bottom - den_reach - den_error, data.den_range[0])
    greatest_bottom = xp.maximum(xp.minimum(bottom + den_reach + den_error, data.den_range[1]), TINY)
    interval_inverse = xp.where(expands, 0, 1 / xp.where(least_top >= 0, greatest_bottom, least_bottom))
    interval_bound = least_top * interval_inverse

    margin = 2 * (num_error + xp.abs(t) * den_error) * inverse * stretch + rounding * xp.abs(interval_bound)
    by_ratio = t + interval_bound - g_reach * cubic - margin
    by_column = gradient * centre + quadratic_loss + rounding * xp.abs(linear) * extent
    constant = offset - rounding * xp.abs(offset) + by_ratio.sum() - by_column.sum()

    on_den = g_reach * e_reach * stretch * inverse + interval_inverse**2 * (xp.abs(top) + num_reach)
    other_rates = cubic * xp.abs(g) + on_den * xp.abs(den) + interval_inverse * xp.abs(num)
    error_rates = _mix(radius, xp.abs(quadratic)) + other_rates.sum(1)
    return Minorant(gradient + linear, constant, error_rates)


def _mix(weights: Columns, rows: Float[Array, "columns size"]) -> Float[Array, " size"]:
    """Return weights @ rows."""
    if len(rows) > FUSED:
        return weights @ rows
    terms = [weight * row for weight, row in zip(weights, rows)]
    return reduce(xp.add, terms)


def takes(presolved: Presolved) -> Bool[np.ndarray, " batch"]:
    """Find the instances with a bounded region on which no denominator can be zero."""
    return presolved.compact & (presolved.den_range[:, 0] > 0).all(1)


def plans(presolved: Presolved, extremes: Extremes) -> Iterator[Plan]:
    """Yield the one plan, whose first box is the region's."""
    batch, rows, columns = presolved.region.rows.shape
    data = Data(presolved.region, presolved.objective, presolved.den_range, presolved.step)
    yield Plan(bound, presolved.index, data, presolved.box, hint=np.zeros((batch, 0)), guesses=columns + rows)


RELAXATION = Relaxation(
    plans,
    excels=lambda variables, ratios: variables < ratios,
    takes=takes,
    is_cheap=lambda variables, ratios: variables * ratios <= CHEAP,
    has_rows_for_ratios=False,
    needs_tight_box=True,
)

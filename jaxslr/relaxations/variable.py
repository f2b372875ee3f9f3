"""Boxes of the variables: for few variables and any number of ratios.

At the centre m of a box, with h = x - m, g = (num - t(m) den) / D(m) and e = den / D(m), each ratio is exactly

    t(x) = t(m) + g.h - (g.h)(e.h) + (g.h)(e.h)^2 / (1 + e.h)

The linear and quadratic terms are summed over the ratios before they are bounded, so that they cancel.
"""

from collections.abc import Iterator
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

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
    tau_form,
    tightened_region,
    with_offset,
)
from jaxslr.runtime.primitives import argmax, at, when, xp
from jaxslr.sizes import LARGEST_TABLEAU
from jaxslr.tolerances import ACTIVE, EPS, NEARLY_DEPENDENT, TINY

SHRINKS = 0.25  # a box that tightening leaves this share of its volume is bounded again before it is split
EXPANDS = 0.95  # the series is used while the denominator stays within this share of its value at the centre
LEAST_ERROR = 0.001  # a minorant that errs by less than this share of what its bound lacks is not what holds it down
CHEAP = 24  # up to so many variables times ratios, nodes cost less than the LPs that would save them
LONG_SEARCH = 6  # from so many variables on, the first boxes' bounds are worse than the ratios' own least values
FEW_VARIABLES = 12
FUSED = 8  # XLA fuses a sum of up to so many terms with its neighbours, if it is written out


class Data(NamedTuple):
    """What all the boxes of an instance share."""

    region: lp.Polytope
    objective: Objective
    den_range: Float[Any, "*batch 2 ratios"]
    step: Float[Any, "*batch columns"] | None
    errors: Float[Any, "*batch 2 ratios"]  # how far its numerators and denominators may be from the given ones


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
    tight = box_of(tightened_region(region, proof, slack, signs=(-1,)))  # the next node sees to the upper limits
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
        branching_points=integers.halves(tight, edge, data.step, at(tight.mean(0), edge)),
        branches=~(volume_left < SHRINKS),
        sound=proof.sound & (plane.error_rates @ width > LEAST_ERROR * lacking),
        solution=solution,
    )
    if data.step is None:
        return bounded
    return integers.branch(bounded, box, data.step, solution.point, errors.sum(), slack)


def _within(data: Data, box: Box) -> tuple[lp.Polytope, Flag]:
    """Return the region within what its rows leave of the box, and whether they leave nothing."""
    region = intervals.below_limits(data.region._replace(lo=box[0], hi=box[1]), 1, is_bounded=True)
    has_lower_limits = (region.row_lo > -xp.inf).any()
    region = when(has_lower_limits, lambda region: intervals.below_limits(region, -1, is_bounded=True), region)
    lo = region.lo
    hi = region.hi
    if data.step is not None:
        lo, hi = integers.rounded(box_of(region), data.step)
    return region._replace(lo=lo, hi=xp.maximum(lo, hi)), (lo > hi).any()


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
    num_error = rounding * _mix(extent, xp.abs(num)) + data.errors[0]
    den_error = rounding * _mix(extent, xp.abs(den)) + data.errors[1]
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


def excels(variables: Any, ratios: Any) -> Any:
    """Return whether the variables are fewer than the ratios, and either few or far fewer."""
    return (variables < ratios) & ((variables <= FEW_VARIABLES) | (4 * variables <= ratios))


def takes(presolved: Presolved) -> Bool[np.ndarray, " batch"]:
    """Find the instances with a bounded region on which no denominator can be zero."""
    return presolved.compact & (presolved.den_range[:, 0] > 0).all(1)


def plans(presolved: Presolved, extremes: Extremes) -> Iterator[Plan]:
    """Yield the one plan, whose first box is the region's."""
    yield plan(presolved, *_along_equalities(presolved.objective, presolved.region))


def plan(presolved: Presolved, objective: Objective, errors: Float[Any, "*batch 2 ratios"]) -> Plan:
    """Return the plan for an objective that is within these errors of the given one, on the region."""
    *batch, rows, columns = presolved.region.rows.shape
    data = Data(presolved.region, objective, presolved.den_range, presolved.step, errors)
    return Plan(bound, presolved.index, data, presolved.box, hint=np.zeros((*batch, 0)), guesses=columns + rows)


def _along_equalities(
    objective: Objective, region: lp.Polytope
) -> tuple[Objective, Float[np.ndarray, "batch 2 ratios"]]:
    """Return an objective that is the same on the region, but does not vary across its equalities; and its errors.

    A box reaches across them, and the series would pay for that. Common weights of efficiency are the usual case: each
    denominator is close to a multiple of the row that normalises them.
    """
    batch, ratios, columns = objective.num.shape
    has_fixed_tau = (region.lo[:, -1:] == 1) & (region.hi[:, -1:] == 1)
    is_equality = has_fixed_tau & (region.row_hi - region.row_lo <= ACTIVE)
    if not is_equality.any():
        return objective, np.zeros((batch, 2, ratios))
    used = is_equality.any(0)
    is_equality = is_equality[:, used]
    rows = np.where(is_equality[..., None], region.rows[:, used], 0)
    limits = np.where(is_equality, region.row_lo[:, used], 0)
    gaps = np.where(is_equality, (region.row_hi - region.row_lo)[:, used], 0)
    zeros = rows - limits[..., None] * tau_form(columns)  # on the region

    forms = np.concatenate([objective.num, objective.den], axis=1)
    width = (region.hi - region.lo)[:, None]
    multiples = (forms * width) @ np.linalg.pinv(rows * width, rtol=NEARLY_DEPENDENT)
    extent = np.maximum(-region.lo, region.hi)[..., None]
    rounding = (rows.shape[1] + 8) * EPS
    row_errors = gaps[..., None] + rounding * (np.abs(rows) @ extent + np.abs(limits[..., None]))
    errors = np.abs(multiples) @ row_errors + rounding * np.abs(forms) @ extent
    num, den = np.split(forms - multiples @ zeros, 2, axis=1)
    return objective._replace(num=num, den=den), errors.reshape(batch, 2, ratios)


RELAXATION = Relaxation(
    plans,
    excels=excels,
    takes=takes,
    is_cheap=lambda variables, ratios: variables * ratios <= CHEAP,
    has_rows_for_ratios=False,
    needs_tight_box=True,
    needs_floors=lambda variables, ratios: variables >= LONG_SEARCH and ratios**2 <= LARGEST_TABLEAU,
)

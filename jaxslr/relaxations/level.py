"""The largest of several ratios. It is at most a level exactly where every N - level D <= 0, which is linear in z.

The LP of a level minimises the rise in the rows N - level D <= rise * D(point). At that point the least rise is the
largest ratio less the level, and near it that holds to first order (Crouzeix, Ferland and Schaible, 1985). `bands` and
the polish use this LP too.

The largest ratio alone needs no branching: one LP shows that no point is below a level, or finds one that is. Its
multipliers m give sum m_i (N_i - level D_i) >= e on the whole region, so the largest ratio is at least
level + e / sum m_i D_i.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxslr import lp
from jaxslr.lazy_jax import Array
from jaxslr.lp.extremes import Extremes
from jaxslr.lp.program import in_units, power_of_two
from jaxslr.relaxations.interface import (
    Bounded,
    Box,
    Columns,
    Objective,
    Plan,
    Presolved,
    Ratios,
    Relaxation,
    Request,
    Scalar,
    always,
    with_offset,
)
from jaxslr.runtime.primitives import argmax, at, xp
from jaxslr.runtime.trees import kept
from jaxslr.tolerances import CANCELLED, LEAST_UNIT, LP_SHARE, OUTWARD, SPREAD

# The LP of a level


class Rows(NamedTuple):
    """The rows forms.z <= slope * t, with the magnitudes of the terms that were added up to make each form."""

    forms: Float[Array, "rows columns"]
    terms: Float[Array, "rows columns"]
    slope: Float[Array, " rows"]


class Lifted(NamedTuple):
    """A region of (z, t) / unit, whose last rows are some `Rows`."""

    region: lp.Polytope
    terms: Float[Array, "all_rows columns+1"]
    unit: Float[Array, " columns+1"]
    row_unit: Float[Array, " all_rows"]


def level_rows(objective: Objective, level: Scalar, slope: Ratios) -> Rows:
    """Return the rows N - level D <= slope * t."""
    at_level = level * objective.den
    return Rows(forms=objective.num - at_level, terms=xp.abs(objective.num) + xp.abs(at_level), slope=slope)


def positive_denominators(objective: Objective, z: Columns) -> Ratios:
    """Return the denominators at z, with 1 for any that is not positive. z is then not feasible, so any number does."""
    bottom = objective.den @ z
    return xp.where(bottom > 0, bottom, 1)


def units_at(objective: Objective, z: Columns, bottom: Ratios) -> Float[Array, " columns+1"]:
    """Return units for (z, t) that suit a point with these denominators.

    That of t is the size of the largest ratio's terms there. That of a variable is a step that matters as much.
    """
    ratios = objective.num @ z / bottom
    behind = ratios.max() - ratios
    rows = level_rows(objective, ratios.max(), bottom)
    leader = argmax(xp.where(behind > 0, 0.0, 1.0))
    terms = at(rows.terms, leader) / at(bottom, leader)
    t_unit = power_of_two(xp.maximum(terms @ xp.abs(z), LEAST_UNIT * terms.max()))

    rates = xp.abs(rows.forms) / (bottom * (t_unit + behind))[:, None]
    step = xp.clip(1 / rates.max(0), LEAST_UNIT, 1)
    z_unit = power_of_two(xp.maximum(step, xp.abs(z)))
    return xp.append(z_unit, t_unit)


def lift(region: lp.Polytope, rows: Rows, ends: Float[Array, " 2"], unit: Float[Array, " columns+1"]) -> Lifted:
    """Return the region with these rows, and with one more column for a t between the ends."""
    widened = region._replace(
        rows=xp.pad(region.rows, ((0, 0), (0, 1))), lo=xp.append(region.lo, ends[0]), hi=xp.append(region.hi, ends[1])
    )
    count = len(rows.slope)
    forms = xp.column_stack([rows.forms, -rows.slope])
    scaled, row_unit = in_units(widened.with_rows(forms, xp.full(count, -xp.inf), xp.zeros(count)), unit)
    terms = xp.concatenate([widened.rows, xp.column_stack([rows.terms, rows.slope])])
    return Lifted(scaled, xp.abs(terms) * unit / row_unit[:, None], unit, row_unit)


# The method for the largest ratio alone


class Data(NamedTuple):
    """What all the nodes of an instance share."""

    region: lp.Polytope
    objective: Objective
    least_den: Float[Any, "*batch ratios"]
    point: Float[Any, "*batch columns"]  # an ordinary one, near the optimum if that is ordinary too


def bound(kernel: lp.Kernel, data: Data, box: Box, hint: Float[Array, " 0"], request: Request) -> Bounded:
    """Solve the LP at a level just below the incumbent, for a bound or a better point. The box means nothing."""
    objective = data.objective
    bottom = positive_denominators(objective, data.point)
    has_incumbent = request.incumbent < xp.inf
    level = xp.where(has_incumbent, request.incumbent - request.tolerance / 2 - objective.offset, 0)
    unit = units_at(objective, data.point, bottom)
    ends = unit[-1] * xp.stack([xp.float64(-1), xp.where(has_incumbent, 1, xp.inf)])
    lifted = lift(data.region, level_rows(objective, level, bottom), ends, unit)
    program = lp.Program(
        lifted.region,
        cost=xp.append(0 * data.point, 1),
        cutoff=xp.where(has_incumbent, 0, xp.inf),
        accuracy=LP_SHARE * request.tolerance / unit[-1],
        work_limit=request.work_limit,
        row_terms=lifted.terms,
    )
    solution = kernel.solve(program)

    def proven(level: Scalar, at_level: Lifted) -> Scalar:
        """Return the bound that the solution's multipliers prove on the rows of this level."""
        same_duals = solution._replace(duals=solution.duals * at_level.row_unit / lifted.row_unit)
        proof = lp.certify(program._replace(region=at_level.region, row_terms=at_level.terms), same_duals)
        multipliers = xp.maximum(-proof.duals / at_level.row_unit, 0)[-len(bottom) :]
        least_mix = (1 - OUTWARD) * multipliers @ data.least_den
        shortfall = xp.maximum(-proof.bound, 0)
        # Where denominators can vanish, no multipliers show that e = 0; an e of rounding size is taken at a steady D.
        only_rounding = (least_mix == 0) & (shortfall <= CANCELLED)
        least_mix = xp.where(only_rounding, multipliers @ bottom / SPREAD, least_mix)
        lower = with_offset(level - xp.where(shortfall > 0, shortfall / least_mix, 0), objective.offset)
        return xp.where((proof.bound == xp.inf) & ~has_incumbent, xp.inf, lower)

    # At a lower level, the same multipliers have room for rounding along the rays of a cone, where denominators grow.
    lower_level = level - request.tolerance / 4
    lower_lifted = lift(data.region, level_rows(objective, lower_level, bottom), ends, unit)
    lower = xp.fmax(proven(level, lifted), proven(lower_level, lower_lifted))

    z = (solution.point * unit)[:-1]
    value = objective.at(z)
    improves = solution.feasible & (value < request.incumbent - LP_SHARE * request.tolerance)
    return Bounded(
        bound=lower,
        value=xp.where(improves, value, xp.inf),
        point=z,
        box=box,
        hint=hint,
        branching_variable=xp.int64(0),
        branching_points=box[:, 0],
        branches=xp.bool_(False),
        sound=improves,
        solution=solution,
    )


def takes(presolved: Presolved) -> Bool[np.ndarray, " batch"]:
    """Find the instances that have neither a linear term nor integers."""
    return ~presolved.objective.linear.any(1) & (presolved.step is None)


def plans(presolved: Presolved, extremes: Extremes) -> Iterator[Plan]:
    """Yield a plan for the bounded regions, and one for the others."""
    for compact in np.unique(presolved.compact).tolist():
        part = kept(presolved, presolved.compact == compact)
        data = Data(part.region, part.objective, part.den_range[:, 0], part.best_point)
        count = len(part.index)
        box = np.zeros((count, 2, 1))
        hint = np.zeros((count, 0))
        yield Plan(bound, part.index, data, box, hint, dives=False, needs_vertices=not compact)


RELAXATION = Relaxation(
    plans, excels=always, takes=takes, is_cheap=always, has_rows_for_ratios=False, needs_incumbent=False
)

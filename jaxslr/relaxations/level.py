"""The LP of the rows N - level D <= rise * D(point), in units that suit one point.

At that point the least rise is the largest ratio less the level, and near it that holds to first order (Crouzeix,
Ferland and Schaible, 1985).
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxslr import lp
from jaxslr.lazy_jax import Array
from jaxslr.lp.extremes import Extremes
from jaxslr.lp.program import in_units, power_of_two
from jaxslr.relaxations.interface import Bounded, Box, Goal, Plan, Relaxation, Scalar, always, with_offset
from jaxslr.relaxations.presolved import Objective, Presolved
from jaxslr.runtime.primitives import argmax, at, xp
from jaxslr.runtime.trees import kept
from jaxslr.tolerances import CANCELLED, LEAST_UNIT, LP_SHARE, OUTWARD, SPREAD

Columns = Float[Array, " columns"]


class Rows(NamedTuple):
    """forms.z <= slope * t, with the magnitudes of the terms that were added up to make each form."""

    forms: Float[Array, "rows columns"]
    terms: Float[Array, "rows columns"]
    slope: Float[Array, " rows"]


class Lifted(NamedTuple):
    """A region of (z, t) / unit, whose last rows are some `Rows`."""

    region: lp.Polytope
    terms: Float[Array, "all_rows columns+1"]
    unit: Float[Array, " columns+1"]
    row_unit: Float[Array, " all_rows"]


def level_rows(objective: Objective, level: Scalar, slope: Float[Array, " ratios"]) -> Rows:
    """N - level D <= slope * t."""
    num, den, _, _ = objective
    return Rows(num - level * den, xp.abs(num) + xp.abs(level * den), slope)


def weights(objective: Objective, z: Columns) -> Float[Array, " ratios"]:
    """The denominators at z. Any positive number will do for one that is not, since z is then not feasible."""
    return xp.where((bottom := objective.den @ z) > 0, bottom, 1)


def units(objective: Objective, z: Columns, bottom: Float[Array, " ratios"]) -> Float[Array, " columns+1"]:
    """For t, the size of the largest ratio's terms at z. For a variable, a step that matters as much."""
    ratios = objective.num @ z / bottom
    behind = ratios.max() - ratios
    forms, terms, _ = level_rows(objective, ratios.max(), bottom)
    leader = argmax(xp.where(behind > 0, 0.0, 1.0))
    terms = at(terms, leader) / at(bottom, leader)
    size = power_of_two(xp.maximum(terms @ xp.abs(z), LEAST_UNIT * terms.max()))
    step = 1 / (xp.abs(forms) / (bottom * (size + behind))[:, None]).max(0)
    return xp.append(power_of_two(xp.maximum(xp.clip(step, LEAST_UNIT, 1), xp.abs(z))), size)


def lifted(region: lp.Polytope, rows: Rows, ends: Float[Array, " 2"], unit: Float[Array, " columns+1"]) -> Lifted:
    """The region with these rows, and one more column for a t between the ends."""
    widened = xp.pad(region.rows, ((0, 0), (0, 1)))
    count = len(rows.slope)
    region = lp.Polytope(widened, *region[1:3], xp.append(region.lo, ends[0]), xp.append(region.hi, ends[1]))
    forms, terms = (xp.column_stack([a, sign * rows.slope]) for a, sign in ((rows.forms, -1), (rows.terms, 1)))
    region, row_unit = in_units(region.with_rows(forms, xp.full(count, -xp.inf), xp.zeros(count)), unit)
    return Lifted(region, xp.abs(xp.concatenate([widened, terms])) * unit / row_unit[:, None], unit, row_unit)


class Data(NamedTuple):
    region: lp.Polytope
    objective: Objective
    least_den: Float[Any, "*batch ratios"]
    point: Float[Any, "*batch columns"]  # an ordinary one, near the optimum if that is ordinary too


def bound(kernel: lp.Kernel, data: Data, box: Box, hint: Float[Array, " 0"], goal: Goal) -> Bounded:
    """What the LP at a level just below the incumbent says. The box is never split, and means nothing."""
    region, objective, least_den, point = data
    bottom = weights(objective, point)
    found = goal.incumbent < xp.inf
    level = xp.where(found, goal.incumbent - goal.tolerance / 2 - objective.offset, 0)
    unit = units(objective, point, bottom)
    ends = unit[-1] * xp.stack([xp.float64(-1), xp.where(found, 1, xp.inf)])
    main = lifted(region, level_rows(objective, level, bottom), ends, unit)
    cost = xp.append(0 * point, 1)
    accuracy = LP_SHARE * goal.tolerance / unit[-1]
    program = lp.Program(
        main.region, cost, None, xp.where(found, 0, xp.inf), accuracy, goal.work_limit, row_terms=main.terms
    )
    solution = kernel.solve(program)

    def proven(level: Scalar, rows: Lifted) -> Scalar:
        duals = solution.duals * rows.row_unit / main.row_unit
        proof = lp.certify(program._replace(region=rows.region, row_terms=rows.terms), solution._replace(duals=duals))
        multipliers = xp.maximum(-proof.duals / rows.row_unit, 0)[-len(bottom) :]
        least = (1 - OUTWARD) * multipliers @ least_den
        shortfall = xp.maximum(-proof.bound, 0)
        # Where denominators can vanish, no multipliers show that e = 0; an e of rounding size is taken at a steady D.
        least = xp.where((least == 0) & (shortfall <= CANCELLED), multipliers @ bottom / SPREAD, least)
        lower = with_offset(level - xp.where(shortfall > 0, shortfall / least, 0), objective.offset)
        return xp.where((proof.bound == xp.inf) & ~found, xp.inf, lower)

    lower = proven(level, main)
    # At a lower level, the same multipliers have room for rounding along the rays of a cone, where denominators grow.
    level = level - goal.tolerance / 4
    rows = lifted(region, level_rows(objective, level, bottom), ends, unit)
    lower = xp.fmax(lower, proven(level, rows))
    z = (solution.point * unit)[:-1]
    no = xp.bool_(False)
    value = objective.at(z)
    value = xp.where(solution.feasible & (value < goal.incumbent - LP_SHARE * goal.tolerance), value, xp.inf)
    return Bounded(lower, value, z, box, hint, xp.int64(0), box[:, 0], no, value < goal.incumbent, solution)


def takes(presolved: Presolved) -> Bool[np.ndarray, " batch"]:
    """Which instances have neither a linear term nor integers."""
    return ~presolved.objective.linear.any(1) & (presolved.step is None)


def plans(presolved: Presolved, extremes: Extremes) -> Iterator[Plan]:
    """A plan for the bounded regions, and one for the others."""
    for compact in np.unique(presolved.compact).tolist():
        part = kept(presolved, presolved.compact == compact)
        data = Data(part.region, part.objective, part.den_range[:, 0], part.best_point)
        count = len(part.index)
        box = np.zeros((count, 2, 1))
        hint = np.zeros((count, 0))
        yield Plan(bound, part.index, data, box, hint, dives=False, needs_vertices=not compact)


RELAXATION = Relaxation(plans, always, takes, is_cheap=always, has_rows_for_ratios=False, needs_incumbent=False)

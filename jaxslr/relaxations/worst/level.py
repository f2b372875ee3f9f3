"""The largest ratio alone needs no branching: one LP shows that no point is below a level, or finds one that is.

Its multipliers m give sum m_i (N_i - level D_i) >= e on the whole region, so the largest ratio is at least
level + e / sum m_i D_i.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxslr import lp
from jaxslr.lazy_jax import Array
from jaxslr.lp.extremes import Extremes
from jaxslr.relaxations.interface import Bounded, Box, Goal, Plan, Relaxation, Scalar, always, with_offset
from jaxslr.relaxations.objective import Objective
from jaxslr.relaxations.presolved import Presolved
from jaxslr.relaxations.worst import lifting
from jaxslr.runtime.namespace import xp
from jaxslr.runtime.trees import kept
from jaxslr.tolerances import CANCELLED, LP_SHARE, OUTWARD, SPREAD


class Data(NamedTuple):
    region: lp.Polytope
    objective: Objective
    least_den: Float[Any, "*batch ratios"]
    point: Float[Any, "*batch columns"]  # an ordinary one, near the optimum if that is ordinary too


def bound(kernel: lp.Kernel, data: Data, box: Box, hint: Float[Array, " 0"], goal: Goal) -> Bounded:
    """What the LP at a level just below the incumbent says. The box is never split, and means nothing."""
    region, objective, least_den, point = data
    bottom = lifting.weights(objective, point)
    found = goal.incumbent < xp.inf
    level = xp.where(found, goal.incumbent - goal.tolerance / 2 - objective.offset, 0)
    unit = lifting.units(objective, point, bottom)
    ends = unit[-1] * xp.stack([xp.float64(-1), xp.where(found, 1, xp.inf)])
    lifted = lifting.lifted(region, lifting.level_rows(objective, level, bottom), ends, unit)
    cost = xp.append(0 * point, 1)
    accuracy = LP_SHARE * goal.tolerance / unit[-1]
    program = lp.Program(
        lifted.region, cost, None, xp.where(found, 0, xp.inf), accuracy, goal.work_limit, row_terms=lifted.terms
    )
    solution = kernel.solve(program)

    def proven(level: Scalar, rows: lifting.Lifted) -> Scalar:
        duals = solution.duals * rows.row_unit / lifted.row_unit
        proof = lp.certify(program._replace(region=rows.region, row_terms=rows.terms), solution._replace(duals=duals))
        multipliers = xp.maximum(-proof.duals / rows.row_unit, 0)[-len(bottom) :]
        least = (1 - OUTWARD) * multipliers @ least_den
        shortfall = xp.maximum(-proof.bound, 0)
        # Where denominators can vanish, no multipliers show that e = 0; an e of rounding size is taken at a steady D.
        least = xp.where((least == 0) & (shortfall <= CANCELLED), multipliers @ bottom / SPREAD, least)
        lower = with_offset(level - xp.where(shortfall > 0, shortfall / least, 0), objective.offset)
        return xp.where((proof.bound == xp.inf) & ~found, xp.inf, lower)

    lower = proven(level, lifted)
    # At a lower level, the same multipliers have room for rounding along the rays of a cone, where denominators grow.
    level = level - goal.tolerance / 4
    rows = lifting.lifted(region, lifting.level_rows(objective, level, bottom), ends, unit)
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

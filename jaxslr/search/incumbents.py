"""From any points to better incumbents, by the polish."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxslr.batches import may_hold
from jaxslr.lp import Polytope
from jaxslr.lp.extremes import affordable_work
from jaxslr.relaxations.interface import Columns, Incumbent, Largest, Objective, Scalar
from jaxslr.runtime.engine import Engine, Task
from jaxslr.runtime.primitives import xp
from jaxslr.runtime.trees import mapped, take, with_part
from jaxslr.search.level_descent import descend
from jaxslr.search.polish import polish
from jaxslr.tolerances import FEASIBLE, HORIZON, PRIMAL_FEASIBILITY

Points = Float[np.ndarray, "batch columns"]
Data = tuple[Polytope, Objective, Float[Any, "*batch columns"] | None]  # the last are the integers' steps


class Polisher:
    """Local descent on the instances of one normal form. Integers are rounded, and then stay as they are."""

    def __init__(self, engine: Engine, data: Data, poles: Any, deadline: float) -> None:
        _, self._objective, _ = data
        self._deadline = deadline
        self._polish = engine.bind(_task(self._objective, bool(poles)), data)

    @staticmethod
    def anticipate(engine: Engine, data: Data) -> None:
        """Start compiling, unless the program depends on poles that are not known yet."""
        region, objective, _ = data
        if not isinstance(objective, Largest):
            engine.anticipate(_task(objective, False), data, np.zeros(1, int), region.lo, np.zeros(1))

    def improved(self, incumbent: Incumbent, index: Int[np.ndarray, " batch"], start: Points) -> Incumbent:
        """Return the better of each incumbent and the end of a descent from `start`, which may have any tau."""
        if not len(index):
            return incumbent
        found = self._polish(index, affine(start), affordable_work(self._deadline, len(index)))
        better = found.value < incumbent.value
        return with_part(incumbent, better, take(found, better))

    def best_of(self, index: Int[np.ndarray, " batch"], points: Float[np.ndarray, "batch points columns"]) -> Points:
        """Return the best of several feasible points and their centre."""
        return best_of(take(self._objective, index), points)


def best_of(objective: Objective, points: Float[Any, "*batch points columns"]) -> Float[Any, "*batch columns"]:
    """Return the best of several feasible points and their centre, for a batch on the host or for one lane."""
    xp = points.__array_namespace__()
    centre = points.mean(-2, keepdims=True)
    points = affine(xp.concatenate([points, centre], axis=-2))
    for_each_point = mapped(lambda field: xp.expand_dims(field, points.ndim - 2), objective)
    values = for_each_point.at(points)
    best = xp.fmin(values, np.inf).argmin(-1)
    return xp.take_along_axis(points, best[..., None, None], -2)[..., 0, :]


def _task(objective: Objective, poles: bool) -> Task:
    return Task(polished, (True, poles) if isinstance(objective, Largest) else (False, False))


def polished(is_largest: bool, poles: bool, problem: Data, start: Columns, work_limit: Scalar) -> Incumbent:
    """Descend from one start, and return the end with its value, which is +inf if it is not feasible."""
    region, objective, step = problem
    if step is not None:
        start = xp.where(step > 0, xp.rint(start / step) * step, start)
        start = xp.clip(start, region.lo, region.hi)

    end = descend(poles, problem, start, work_limit) if is_largest else polish(problem, start, work_limit)
    point = end.point
    if step is not None:  # an integer that is basic in a degenerate row may have gathered rounding
        point = xp.where(step > 0, start, point)
    value = xp.where(region.holds(point, FEASIBLE), objective.at(point), xp.inf)

    # Near a limit the descent may lose what its start had.
    start_value = objective.at(start)
    within_box = ((region.lo <= start) & (start <= region.hi)).all()
    is_feasible = within_box & region.holds(start, PRIMAL_FEASIBILITY)
    lost = is_feasible & (start_value + FEASIBLE * (1 + xp.abs(start_value)) < value)
    return Incumbent(xp.where(lost, start_value, value), xp.where(lost, start, point), end.duals, end.nonbasic)


def affine(z: Float[Any, "*batch columns"]) -> Float[Any, "*batch columns"]:
    """Return the same point with tau = 1. A point at infinity comes in to the horizon."""
    xp = z.__array_namespace__()
    tau = z[..., -1:]
    if may_hold(~(tau > 0)):
        tau = xp.where(tau > 0, tau, xp.abs(z).max(-1, keepdims=True) / HORIZON)
    return xp.concatenate([z[..., :-1] / tau, xp.ones_like(tau)], axis=-1)

"""The host's side of the polish: from any points to better incumbents."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxslr.lp import Polytope
from jaxslr.lp.extremes import affordable_work
from jaxslr.relaxations.interface import Incumbent, Largest, Objective
from jaxslr.runtime.engine import Engine, Task
from jaxslr.runtime.trees import kept, take, with_part
from jaxslr.search.level_descent import descend
from jaxslr.search.polish import polish
from jaxslr.tolerances import FEASIBLE, HORIZON, PRIMAL_FEASIBILITY

Points = Float[np.ndarray, "batch columns"]
Data = tuple[Polytope, Objective, Float[np.ndarray, "batch columns"] | None]  # the last are the integers' steps


class Polisher:
    """Local descent on the instances of one normal form. Integers are rounded, and then stay as they are."""

    def __init__(self, engine: Engine, data: Data, poles: Any, deadline: float) -> None:
        self._region, self._objective, self._step = data
        self._deadline = deadline
        task = Task(descend, (bool(poles),)) if isinstance(self._objective, Largest) else Task(polish)
        self._polish = engine.bind(task, data)

    @staticmethod
    def anticipate(engine: Engine, data: Data) -> None:
        """Start compiling, unless the program depends on poles that are not known yet."""
        region, objective, _ = data
        if not isinstance(objective, Largest):
            engine.anticipate(Task(polish), data, np.zeros(1, int), region.lo, np.zeros(1))

    def improved(self, incumbent: Incumbent, index: Int[np.ndarray, " batch"], start: Points) -> Incumbent:
        """Return the better of each incumbent and the end of a descent from `start`, which may have any tau."""
        if not len(index):
            return incumbent
        region = kept(self._region, index)
        objective = kept(self._objective, index)
        start = affine(start)
        if self._step is not None:
            step = self._step[index]
            start = np.where(step > 0, np.rint(start / step) * step, start)
            start = np.clip(start, region.lo, region.hi)

        polished = self._polish(index, start, affordable_work(self._deadline, len(index)))
        point = polished.point
        if self._step is not None:  # an integer that is basic in a degenerate row may have gathered rounding
            point = np.where(step > 0, start, point)
        value = np.where(region.holds(point, FEASIBLE), objective.at(point), np.inf)

        # Near a limit the descent may lose what its start had.
        start_value = objective.at(start)
        lost = start_value + FEASIBLE * (1 + np.abs(start_value)) < value
        if lost.any():
            lost &= _is_feasible(region, start)
            point = np.where(lost[:, None], start, point)
            value = np.where(lost, start_value, value)

        found = Incumbent(value, point, polished.duals, polished.nonbasic)
        better = value < incumbent.value
        return with_part(incumbent, better, take(found, better))

    def best_of(self, index: Int[np.ndarray, " batch"], points: Float[np.ndarray, "batch points columns"]) -> Points:
        """Return the best of several feasible points and their centre."""
        centre = points.mean(1, keepdims=True)
        points = affine(np.concatenate([points, centre], axis=1))
        values = take(self._objective, (index, None)).at(points)
        best = np.where(np.isnan(values), np.inf, values).argmin(1)
        return points[np.arange(len(index)), best]


def _is_feasible(region: Polytope, z: Points) -> Bool[np.ndarray, " batch"]:
    within_box = ((region.lo <= z) & (z <= region.hi)).all(1)
    return within_box & region.holds(z, PRIMAL_FEASIBILITY)


def affine(z: Float[np.ndarray, "*batch columns"]) -> Float[np.ndarray, "*batch columns"]:
    """Return the same point with tau = 1. A point at infinity comes in to the horizon."""
    tau = z[..., -1:]
    if not (tau > 0).all():
        tau = np.where(tau > 0, tau, np.abs(z).max(-1, keepdims=True) / HORIZON)
    return np.concatenate([z[..., :-1] / tau, np.ones_like(tau)], axis=-1)

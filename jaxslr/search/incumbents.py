"""The host's side of the polish: from any points to better incumbents."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxslr.lp import Polytope
from jaxslr.lp.extremes import affordable_work
from jaxslr.relaxations.presolved import Incumbent, Largest, Objective
from jaxslr.runtime.engine import Engine, Task
from jaxslr.runtime.trees import kept, take, with_part
from jaxslr.search.level_descent import descend
from jaxslr.search.polish import polish
from jaxslr.tolerances import FEASIBLE, HORIZON, PRIMAL_FEASIBILITY

Data = tuple[Polytope, Objective, Float[np.ndarray, "batch columns"] | None]  # the last are the integers' steps


class Polisher:
    """Local descent on the instances of one normal form. Integers are rounded, and then stay as they are."""

    def __init__(self, engine: Engine, data: Data, poles: Any, deadline: float) -> None:
        self._region, self._objective, self._step = data
        self._deadline = deadline
        self._polish = engine.bind(_task(self._objective, bool(poles)), data)

    @staticmethod
    def anticipate(engine: Engine, data: Data) -> None:
        """Start compiling, unless the program depends on poles that are not known yet."""
        region, objective, _ = data
        if not isinstance(objective, Largest):
            engine.anticipate(Task(polish), data, np.zeros(1, int), region.lo, np.zeros(1))

    def improved(
        self, incumbent: Incumbent, index: Int[np.ndarray, " batch"], start: Float[np.ndarray, "batch columns"]
    ) -> Incumbent:
        """The better of each incumbent and the end of a descent from `start`, which may have any tau."""
        if not len(index):
            return incumbent
        start = affine(start)
        region, objective = kept((self._region, self._objective), index)
        if self._step is not None:
            step = self._step[index]
            start = np.clip(np.where(step > 0, np.rint(start / step) * step, start), region.lo, region.hi)
        point, duals, nonbasic = self._polish(index, start, affordable_work(self._deadline, len(index)))
        if self._step is not None:  # one that is basic in a degenerate row may have gathered rounding
            point = np.where(step > 0, start, point)
        value = np.where(region.holds(point, FEASIBLE), objective.at(point), np.inf)
        # Near a limit the descent may lose what its start had.
        if (lost := (first := objective.at(start)) + FEASIBLE * (1 + np.abs(first)) < value).any():
            lost &= region.holds(start, PRIMAL_FEASIBILITY) & ((region.lo <= start) & (start <= region.hi)).all(1)
            point = np.where(lost[:, None], start, point)
            value = np.where(lost, first, value)
        better = value < incumbent.value
        return with_part(incumbent, better, take(Incumbent(value, point, duals, nonbasic), better))

    def best_of(
        self, index: Int[np.ndarray, " batch"], points: Float[np.ndarray, "batch points columns"]
    ) -> Float[np.ndarray, "batch columns"]:
        """The best of several feasible points and their centre."""
        points = affine(np.concatenate([points, points.mean(1, keepdims=True)], axis=1))
        values = take(self._objective, (index, None)).at(points)
        return points[np.arange(len(index)), np.where(np.isnan(values), np.inf, values).argmin(1)]


def _task(objective: Objective, poles: bool) -> Task:
    return Task(descend, (poles,)) if isinstance(objective, Largest) else Task(polish)


def affine(z: Float[np.ndarray, "*batch columns"]) -> Float[np.ndarray, "*batch columns"]:
    """The same point with tau = 1. A point at infinity comes in to the horizon."""
    if not ((tau := z[..., -1:]) > 0).all():
        tau = np.where(tau > 0, tau, np.abs(z).max(-1, keepdims=True) / HORIZON)
    return np.concatenate([z[..., :-1] / tau, np.ones_like(tau)], axis=-1)

"""A search as a value, which can be put aside or sent to another machine."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxslr.search.frontier import Frontier


class Stop(IntEnum):
    """Why an instance's search is not running."""

    PAUSED = 0  # its budget is spent, and another would move it on
    EXHAUSTED = 1  # no box is left
    NODE_LIMIT = 2
    STALLED = 3  # more nodes no longer narrow the gap


class Search(NamedTuple):
    frontier: Frontier
    value: Float[np.ndarray, " instances"]  # the incumbent's
    point: Float[np.ndarray, "instances columns"]  # NaN until the first incumbent is beaten
    pruned_bound: Float[np.ndarray, " instances"]  # the least among the boxes that have left the frontier
    nodes: Int[np.ndarray, " instances"]
    last_gap: Float[np.ndarray, " instances"]  # when the last budget ran out
    stop: Int[np.ndarray, " instances"]

    @staticmethod
    def at_root(
        box: Float[np.ndarray, "instances 2 edges"],
        hint: Float[np.ndarray, "instances hints"],
        bound: Float[np.ndarray, " instances"],
        value: Float[np.ndarray, " instances"],
        columns: int,
        guesses: int = 0,
    ) -> "Search":
        """The search of these boxes, given a bound and an incumbent's value for each."""
        count = len(box)
        return Search(
            Frontier(np.arange(count), bound, box, hint, np.zeros(count), guess=np.full((count, guesses), np.nan)),
            value=value,
            point=np.full((count, columns), np.nan),
            pruned_bound=np.full(count, np.inf),
            nodes=np.zeros(count, int),
            last_gap=np.full(count, np.nan),
            stop=np.full(count, Stop.PAUSED),
        )

    @property
    def bound(self) -> Float[np.ndarray, " instances"]:
        """A bound below each optimum. What tightening cut off a box was no better than the incumbent."""
        return self.frontier.least_bounds(np.minimum(self.pruned_bound, self.value))

    def only(self, chosen: Bool[np.ndarray, " instances"]) -> "Search":
        frontier = self.frontier.where(chosen[self.frontier.instance])
        frontier = frontier._replace(instance=(np.cumsum(chosen) - 1)[frontier.instance])
        return Search(frontier, *(array[chosen] for array in self[1:]))

"""Branch and bound over many instances at once: select boxes, dive below them, update, prune."""

import time
from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxslr.search.dive import Explored, Node


class Frontier(NamedTuple):
    """Each box's instance, and its `Node`."""

    instance: Int[np.ndarray, " boxes"]
    bound: Float[np.ndarray, " boxes"]
    box: Float[np.ndarray, "boxes 2 edges"]
    hint: Float[np.ndarray, "boxes hints"]
    failures: Float[np.ndarray, " boxes"]
    guess: Float[np.ndarray, "boxes guesses"]

    @property
    def nbytes(self) -> int:
        return sum(a.nbytes for a in self)

    def where(self, mask: Bool[np.ndarray, " boxes"]) -> "Frontier":
        index = np.flatnonzero(mask)
        return self if len(index) == len(mask) else Frontier(*(a.take(index, axis=0) for a in self))

    def joined(self, other: "Frontier") -> "Frontier":
        return Frontier(*map(np.concatenate, zip(self, other))) if len(other.instance) else self

    def least_bounds(
        self, ceiling: Float[np.ndarray, " instances"], among: Bool[np.ndarray, " boxes"] | slice = slice(None)
    ) -> Float[np.ndarray, " instances"]:
        """The least of each instance's ceiling and the bounds of its boxes."""
        least = ceiling.copy()
        np.minimum.at(least, self.instance[among], self.bound[among])
        return least

    def first(self, quota: Int[np.ndarray, " instances"], worst: bool) -> Bool[np.ndarray, " boxes"]:
        """Which are each instance's `quota` boxes of least bound, or of greatest."""
        counts = np.bincount(self.instance, minlength=len(quota))
        chosen = (counts <= quota)[self.instance]
        if len(crowded := np.flatnonzero(((counts > quota) & (quota > 0))[self.instance])):
            order = crowded[np.lexsort(((-1 if worst else 1) * self.bound[crowded], self.instance[crowded]))]
            instance = self.instance[order]
            chosen[order] = np.arange(len(order)) - np.searchsorted(instance, instance) < quota[instance]
        return chosen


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


DIVE_NODES = 32, 512  # the limit of a dive in a full round, and in any


class Strategy(NamedTuple):
    """How to search; the same for every budget."""

    dive: Callable[..., Explored]  # of (instance, node, incumbent, node limit), for each box
    tolerance: Callable[[np.ndarray], np.ndarray]  # the gap to close, by incumbent
    node_limit: Float[np.ndarray, " instances"]
    breadth: int  # boxes of one instance in an early round
    growth: int  # and later, one for so many nodes that it has had
    round_size: int  # boxes in one round, so that the clock is read often
    least_progress: float  # the share of its gap that an instance must close with each budget
    stall_nodes: int  # from so many nodes on
    report: Callable[[int, float], None]  # told each round's new nodes and largest gap


class Budget(NamedTuple):
    nodes: float  # an instance pauses after the round in which it has this many in all
    memory: int  # past so many bytes of boxes the worst go first, since they close soonest
    deadline: float  # in time.monotonic(); at least one round is made


def advance(search: Search, budget: Budget, strategy: Strategy) -> Search:
    """The search once every instance has stopped or spent its budget."""
    while (selected := _select(search, budget, strategy)).any():
        boxes = search.frontier.where(selected)
        waiting = search.frontier.where(~selected)
        limits = _node_limits(search, boxes.instance, strategy)
        explored = strategy.dive(boxes.instance, Node(*boxes[1:]), search.value[boxes.instance], limits)
        search = _update(search, boxes.instance, explored)
        search = _prune(search, _still_open(boxes.instance, explored).joined(waiting), strategy)
        gaps = search.value[search.frontier.instance] - search.frontier.bound
        strategy.report(int(explored.nodes.sum()), gaps.max(initial=0))
        if time.monotonic() > budget.deadline:
            break
    return _stopped(search, budget, strategy)


def _select(search: Search, budget: Budget, strategy: Strategy) -> Bool[np.ndarray, " boxes"]:
    """Which boxes to bound in this round."""
    frontier = search.frontier
    nodes = search.nodes
    quota = np.minimum(np.maximum(strategy.breadth, nodes // strategy.growth), strategy.node_limit - nodes)
    quota[nodes >= budget.nodes] = 0
    full = frontier.nbytes > budget.memory
    # A dive adds a round's worth of boxes at each level, so on a full frontier rounds are small.
    round_size = min(strategy.round_size, len(frontier.instance) // 64) if full else strategy.round_size
    if len(frontier.instance) > round_size:
        active = int(np.count_nonzero(quota * np.bincount(frontier.instance, minlength=len(quota))))
        quota = np.minimum(quota, max(2, round_size // max(active, 1)))
    return frontier.first(quota, worst=full)


def _node_limits(
    search: Search, instance: Int[np.ndarray, " boxes"], strategy: Strategy
) -> Float[np.ndarray, " boxes"]:
    """How many nodes each dive may take."""
    shares = (strategy.node_limit - search.nodes)[instance] / np.bincount(instance)[instance]
    return np.minimum(np.floor(shares), np.clip(DIVE_NODES[0] * strategy.round_size // len(instance), 1, DIVE_NODES[1]))


def _update(search: Search, instance: Int[np.ndarray, " boxes"], explored: Explored) -> Search:
    """The search with the dives' nodes, incumbents and finished boxes."""
    value = search.value
    point = search.point
    pruned_bound = search.pruned_bound.copy()
    if len(better := np.flatnonzero(explored.value < value[instance])):
        better = better[np.argsort(-explored.value[better], kind="stable")]  # the last write to an instance wins
        value = value.copy()
        point = point.copy()
        value[instance[better]] = explored.value[better]
        point[instance[better]] = explored.point[better]
    np.minimum.at(pruned_bound, instance, explored.pruned_bound)
    nodes = search.nodes + np.bincount(instance, explored.nodes, len(value)).astype(int)
    return search._replace(value=value, point=point, pruned_bound=pruned_bound, nodes=nodes)


def _still_open(instance: Int[np.ndarray, " boxes"], explored: Explored) -> Frontier:
    """The boxes that the dives have left."""
    dive, place = np.nonzero(np.arange(explored.stack.bound.shape[1]) < explored.size[:, None])
    return Frontier(instance[dive], *(a[dive, place] for a in explored.stack))


def _prune(search: Search, boxes: Frontier, strategy: Strategy) -> Search:
    """The search whose frontier is those of the boxes that may still beat the incumbent."""
    finished = boxes.bound >= (search.value - strategy.tolerance(search.value))[boxes.instance]
    pruned_bound = boxes.least_bounds(search.pruned_bound, among=finished)
    return search._replace(frontier=boxes.where(~finished), pruned_bound=pruned_bound)


def _stopped(search: Search, budget: Budget, strategy: Strategy) -> Search:
    """The search with the reason why each instance has stopped."""
    gap = search.value - search.bound
    spent = search.nodes >= budget.nodes
    stalled = spent & (search.nodes >= strategy.stall_nodes) & (gap >= (1 - strategy.least_progress) * search.last_gap)
    exhausted = np.bincount(search.frontier.instance, minlength=len(gap)) == 0
    reasons = {Stop.EXHAUSTED: exhausted, Stop.NODE_LIMIT: search.nodes >= strategy.node_limit, Stop.STALLED: stalled}
    stop = np.select([*reasons.values()], [*reasons], Stop.PAUSED)
    return search._replace(stop=stop, last_gap=np.where(spent, gap, search.last_gap))

"""Branch and bound over many instances at once, in NumPy: select boxes, dive below them, update, prune."""

import time
from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxslr.runtime.trees import mapped, take
from jaxslr.search.dive import Explored, Node

SHORT_DIVE = 32  # the nodes of a dive in a full round
LONGEST_DIVE = 512  # and in a round of few boxes
FULL_ROUNDS = 64  # a round takes one of so many boxes from a frontier that has filled its memory


class Frontier(NamedTuple):
    """The open boxes of many instances, as arrays: each box's instance, and the fields of its `Node`."""

    instance: Int[np.ndarray, " boxes"]
    bound: Float[np.ndarray, " boxes"]
    box: Float[np.ndarray, "boxes 2 edges"]
    hint: Float[np.ndarray, "boxes hints"]
    failures: Float[np.ndarray, " boxes"]
    guess: Float[np.ndarray, "boxes guesses"]

    @property
    def nodes(self) -> Node:
        """The boxes without their instances."""
        return Node(self.bound, self.box, self.hint, self.failures, self.guess)

    @property
    def nbytes(self) -> int:
        """The memory that the boxes take."""
        return sum(array.nbytes for array in self)

    def counts(self, instances: int) -> Int[np.ndarray, " instances"]:
        """Return how many boxes each instance has."""
        return np.bincount(self.instance, minlength=instances)

    def where(self, mask: Bool[np.ndarray, " boxes"]) -> "Frontier":
        """Return the boxes that the mask chooses."""
        index = np.flatnonzero(mask)
        if len(index) == len(mask):
            return self
        return mapped(lambda array: array.take(index, axis=0), self)

    def joined(self, other: "Frontier") -> "Frontier":
        """Return these boxes, followed by the other's."""
        if not len(other.instance):
            return self
        return mapped(lambda first, second: np.concatenate([first, second]), self, other)

    def least_bounds(
        self, ceiling: Float[np.ndarray, " instances"], among: Bool[np.ndarray, " boxes"] | slice = slice(None)
    ) -> Float[np.ndarray, " instances"]:
        """Return the least of each instance's ceiling and the bounds of its boxes."""
        least = ceiling.copy()
        np.minimum.at(least, self.instance[among], self.bound[among])
        return least

    def first(self, quota: Int[np.ndarray, " instances"], worst: bool) -> Bool[np.ndarray, " boxes"]:
        """Choose each instance's `quota` boxes of least bound, or of greatest bound if `worst`."""
        counts = self.counts(len(quota))
        chosen = (counts <= quota)[self.instance]
        must_choose = (counts > quota) & (quota > 0)
        contenders = np.flatnonzero(must_choose[self.instance])
        if len(contenders):
            key = -self.bound[contenders] if worst else self.bound[contenders]
            order = contenders[np.lexsort((key, self.instance[contenders]))]
            instance = self.instance[order]
            rank = np.arange(len(order)) - np.searchsorted(instance, instance)  # among the boxes of its instance
            chosen[order] = rank < quota[instance]
        return chosen


class Stop(IntEnum):
    """Why an instance's search is not running."""

    PAUSED = 0  # its budget is spent, and another would move it on
    EXHAUSTED = 1  # no box is left
    NODE_LIMIT = 2
    STALLED = 3  # more nodes no longer narrow the gap


class Search(NamedTuple):
    """The state of a search, as a value that can be put aside or sent to another machine."""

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
        """Start a search from these boxes, given a bound and an incumbent's value for each."""
        count = len(box)
        no_guess = np.full((count, guesses), np.nan)
        return Search(
            Frontier(np.arange(count), bound, box, hint, failures=np.zeros(count), guess=no_guess),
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
        """Return the search of the chosen instances, numbered afresh."""
        frontier = self.frontier.where(chosen[self.frontier.instance])
        new_number = np.cumsum(chosen) - 1
        return Search(
            frontier._replace(instance=new_number[frontier.instance]),
            value=self.value[chosen],
            point=self.point[chosen],
            pruned_bound=self.pruned_bound[chosen],
            nodes=self.nodes[chosen],
            last_gap=self.last_gap[chosen],
            stop=self.stop[chosen],
        )


class Strategy(NamedTuple):
    """How to search. It is the same for every budget."""

    dive: Callable[..., Explored]  # of (instance, node, incumbent, node limit), for each box
    tolerance: Callable[[np.ndarray], np.ndarray]  # the gap to close, by incumbent
    node_limit: Float[np.ndarray, " instances"]
    breadth: int  # boxes of one instance in an early round
    growth: int  # and later, one for so many nodes that it has had
    round_size: int  # boxes in one round, so that the clock is read often
    least_progress: float  # the share of its gap that an instance must close with each budget
    stall_nodes: float  # from so many nodes on
    report: Callable[[int, float], None]  # told each round's new nodes and largest gap
    chunk: int = 1  # boxes that cost no more than one of them, since their lanes run in step


class Budget(NamedTuple):
    """What a search may spend before it pauses."""

    nodes: float  # an instance pauses after the round in which it has this many in all
    memory: int  # past so many bytes of boxes the worst go first, since they close soonest
    deadline: float  # in time.monotonic(); at least one round is made


def advance(search: Search, budget: Budget, strategy: Strategy) -> Search:
    """Go on with the search until every instance has stopped or spent its budget."""
    while True:
        selected = _select(search, budget, strategy)
        if not selected.any():
            break
        boxes = search.frontier.where(selected)
        waiting = search.frontier.where(~selected)
        node_limits = _node_limits(search, boxes.instance, strategy)
        explored = strategy.dive(boxes.instance, boxes.nodes, search.value[boxes.instance], node_limits)
        search = _update(search, boxes.instance, explored)
        children = _still_open(boxes.instance, explored)
        search = _prune(search, children.joined(waiting), strategy)

        gaps = search.value[search.frontier.instance] - search.frontier.bound
        strategy.report(int(explored.nodes.sum()), gaps.max(initial=0))
        if time.monotonic() > budget.deadline:
            break
    return _stopped(search, budget, strategy)


def _select(search: Search, budget: Budget, strategy: Strategy) -> Bool[np.ndarray, " boxes"]:
    """Choose the boxes to explore in this round."""
    frontier = search.frontier
    quota = np.maximum(strategy.breadth, search.nodes // strategy.growth)
    quota = np.minimum(quota, strategy.node_limit - search.nodes)
    quota[search.nodes >= budget.nodes] = 0

    boxes = len(frontier.instance)
    full = frontier.nbytes > budget.memory
    # A dive adds a round's worth of boxes at each level, so on a full frontier rounds are small.
    round_size = min(strategy.round_size, boxes // FULL_ROUNDS) if full else strategy.round_size
    if boxes > round_size:
        active = int(np.count_nonzero(quota * frontier.counts(len(quota))))
        fair_share = round_size // max(active, 1)
        quota = np.minimum(quota, max(2, fair_share))
    return _in_whole_chunks(search, frontier.first(quota, worst=full), strategy.chunk)


def _in_whole_chunks(search: Search, chosen: Bool[np.ndarray, " boxes"], chunk: int) -> Bool[np.ndarray, " boxes"]:
    """Return the chosen boxes without those that would only part fill a further chunk.

    Those nearest to being pruned wait, because they have the fewest descendants, and so do not prolong the search.
    """
    whole_chunks, surplus = divmod(np.count_nonzero(chosen), chunk)
    if not whole_chunks or not surplus:
        return chosen
    index = np.flatnonzero(chosen)
    gaps = search.value[search.frontier.instance[index]] - search.frontier.bound[index]
    waiting = index[np.argsort(gaps, kind="stable")[:surplus]]
    fewer = chosen.copy()
    fewer[waiting] = False
    return fewer


def _node_limits(
    search: Search, instance: Int[np.ndarray, " boxes"], strategy: Strategy
) -> Float[np.ndarray, " boxes"]:
    """Return how many nodes each dive may take: its share of what its instance has left, and of the round."""
    nodes_left = strategy.node_limit - search.nodes
    of_instance = np.floor(nodes_left[instance] / np.bincount(instance)[instance])
    of_round = SHORT_DIVE * strategy.round_size // len(instance)
    return np.minimum(of_instance, np.clip(of_round, 1, LONGEST_DIVE))


def _update(search: Search, instance: Int[np.ndarray, " boxes"], explored: Explored) -> Search:
    """Add the dives' nodes, incumbents and finished boxes to the search."""
    value = search.value
    point = search.point
    better = np.flatnonzero(explored.value < value[instance])
    if len(better):
        better = better[np.argsort(-explored.value[better], kind="stable")]  # the last write to an instance wins
        value = value.copy()
        point = point.copy()
        value[instance[better]] = explored.value[better]
        point[instance[better]] = explored.point[better]
    pruned_bound = search.pruned_bound.copy()
    np.minimum.at(pruned_bound, instance, explored.pruned_bound)
    new_nodes = np.bincount(instance, weights=explored.nodes, minlength=len(value)).astype(int)
    return search._replace(value=value, point=point, pruned_bound=pruned_bound, nodes=search.nodes + new_nodes)


def _still_open(instance: Int[np.ndarray, " boxes"], explored: Explored) -> Frontier:
    """Collect the boxes that the dives have left on their stacks."""
    depth = explored.stack.bound.shape[1]
    dive, place = np.nonzero(np.arange(depth) < explored.size[:, None])
    nodes = take(explored.stack, (dive, place))
    return Frontier(instance[dive], **nodes._asdict())


def _prune(search: Search, boxes: Frontier, strategy: Strategy) -> Search:
    """Make the search's frontier those of the boxes that may still beat the incumbent."""
    cutoff = search.value - strategy.tolerance(search.value)
    finished = boxes.bound >= cutoff[boxes.instance]
    pruned_bound = boxes.least_bounds(search.pruned_bound, among=finished)
    return search._replace(frontier=boxes.where(~finished), pruned_bound=pruned_bound)


def _stopped(search: Search, budget: Budget, strategy: Strategy) -> Search:
    """Note in the search why each instance has stopped."""
    gap = search.value - search.bound
    spent = search.nodes >= budget.nodes
    stalled = spent & (search.nodes >= strategy.stall_nodes) & (gap >= (1 - strategy.least_progress) * search.last_gap)
    exhausted = np.bincount(search.frontier.instance, minlength=len(gap)) == 0
    reasons = {Stop.EXHAUSTED: exhausted, Stop.NODE_LIMIT: search.nodes >= strategy.node_limit, Stop.STALLED: stalled}
    stop = np.select([*reasons.values()], [*reasons], Stop.PAUSED)
    return search._replace(stop=stop, last_gap=np.where(spent, gap, search.last_gap))

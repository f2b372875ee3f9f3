"""Branch and bound below one box, depth first, on the device. Each LP starts from where its parent's ended."""

from __future__ import annotations  # or inner functions would build their shape types on every call

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxtyping import Float, Int

from jaxslr import lp
from jaxslr.lazy_jax import Array
from jaxslr.lp.fractional import SLICE_WORK
from jaxslr.relaxations.interface import Bounded, Box, Flag, Plan, Request, Scalar
from jaxslr.runtime.primitives import at, either, replaced, while_loop, with_item, xp
from jaxslr.runtime.trees import mapped

STACK_ENTRIES = 2**19  # in the tableaus that one dive keeps
DEEPEST = 20  # open boxes in one dive
PATIENCE = 3  # steps before a kernel may pause. A pause counts as a failure, so a box has only a few
MOST_FAILURES = 8  # a box with this many is left as it is, and its bound stands
FORGIVEN = 0.5  # of a failure, by each sound bound


class Node(NamedTuple):
    """An open box, with what it has inherited."""

    bound: Float[Any, "*nodes"]
    box: Float[Any, "*nodes 2 edges"]
    hint: Float[Any, "*nodes hints"]
    failures: Float[Any, "*nodes"]  # a tally of the recent ancestors whose bound rounding has spoilt
    guess: Float[Any, "*nodes guesses"]  # for a kernel that starts from its parent's solution


class Limits(NamedTuple):
    """What the host asks of one dive: the value to beat, by how much, and at what cost."""

    incumbent: Float[Any, "*batch"]
    atol: Float[Any, "*batch"]
    rtol: Float[Any, "*batch"]
    node_limit: Float[Any, "*batch"]
    work_limit: Float[Any, "*batch"]

    def tolerance(self, value: Scalar) -> Scalar:
        """Return the gap at which a box is pruned under an incumbent of this value."""
        size = xp.where(xp.isfinite(value), xp.abs(value), 0)
        return xp.maximum(self.atol, self.rtol * size)


class Explored(NamedTuple):
    """What a dive has found, and the boxes that it has left open."""

    nodes: Int[Any, "*batch"]
    value: Float[Any, "*batch"]  # the incumbent's
    point: Float[Any, "*batch columns"]  # where it is taken, if the dive has improved it
    pruned_bound: Float[Any, "*batch"]  # the least among the boxes that are finished
    stack: Node
    size: Int[Any, "*batch"]  # so many boxes of the stack are open


class State(NamedTuple):
    """A dive between two nodes."""

    explored: Explored
    starts: Any  # for each place of the stack, the kernel's state at the last parent that lay there
    parent: Int[Array, ""]  # which of them the top box starts from
    work: Scalar
    troubled: Flag  # rounding may have piled up, so the open boxes are better started afresh


class Children(NamedTuple):
    """The two parts of a box. Both are the whole box unless it splits."""

    lower: Box
    upper: Box
    splits: Flag


def tableau_shape(plan: Plan) -> tuple[int, int]:
    """Return about how many rows and columns the tableau of a node has."""
    rows, columns = plan.data.region.rows.shape[-2:]
    curves = plan.hint.shape[-1]
    return rows + 5 * curves + 8, columns + curves


def depth_of(plan: Plan) -> int:
    """Return how many open boxes a dive on this plan may keep."""
    rows, columns = tableau_shape(plan)
    return min(max(STACK_ENTRIES // (rows * columns), 3), 4 + 2 * plan.box.shape[-1], DEEPEST)


def dive(
    bound: Callable[..., Bounded],
    start: Callable[..., Any] | None,
    kernel_name: str,
    depth: int,
    data: Any,
    root: Node,
    limits: Limits,
) -> Explored:
    """Explore below the root until no box is open, or `depth` are, or a limit is reached.

    `bound` and `start` are a plan's. The root is always bounded, and with a depth of 2 nothing else is.
    """
    kernel = lp.KERNELS[kernel_name]
    node_limit = limits.node_limit if depth > 2 else 1

    def step(state: State) -> State:
        # Bound the top box.
        explored = state.explored
        top = explored.size - 1
        node = item_of(explored.stack, top)
        request = Request(
            incumbent=explored.value,
            tolerance=limits.tolerance(explored.value),
            work_limit=limits.work_limit - state.work,
            start=item_of(state.starts, state.parent),
            guess=node.guess if len(node.guess) else None,
            patience=xp.where(2 * node.failures < MOST_FAILURES, PATIENCE, xp.inf),
        )
        bounded = bound(kernel, data, node.box, node.hint, request)
        bounded, guess = _after_any_pause(bounded, node.guess)

        # Update the incumbent.
        better = bounded.value < explored.value
        value, point = either(better, lambda: (bounded.value, bounded.point), lambda: (explored.value, explored.point))

        # Prune. A failure counts only after a cold start, since otherwise the parent's rounding may be to blame.
        cold = (explored.nodes == 0) | (start is None)
        failures = xp.where(bounded.sound, xp.maximum(node.failures - FORGIVEN, 0), node.failures + cold)
        failures = xp.where(better, 0, failures)
        lower = xp.fmax(node.bound, bounded.bound)
        finished = (lower >= value - limits.tolerance(value)) | (failures >= MOST_FAILURES)
        pruned_bound = xp.minimum(explored.pruned_bound, xp.where(finished, lower, xp.inf))

        # Branch. Both children are written in any case, and the stack's size says which of them count.
        children = _children(bounded)
        stuck = bounded.branches & ~children.splits
        child = Node(lower, children.lower, bounded.hint, failures + (cold & stuck), guess)
        stack = placed(explored.stack, top, child)
        stack = placed(stack, top + 1, child._replace(box=children.upper))
        size = top + xp.where(finished, 0, 1 + children.splits)
        return State(
            Explored(explored.nodes + 1, value, point, pruned_bound, stack, size),
            starts=None if start is None else placed(state.starts, top, bounded.solution.start),
            parent=top - finished,
            work=state.work + bounded.solution.work,
            troubled=~finished & (stuck | ~bounded.sound),
        )

    def goes_on(state: State) -> Flag:
        explored = state.explored
        affordable = (explored.nodes < node_limit) & (state.work < SLICE_WORK)
        return (explored.size > 0) & (explored.size < depth) & affordable & ~state.troubled

    starts = None
    if start is not None:
        request = Request(limits.incumbent, limits.tolerance(limits.incumbent), limits.work_limit)
        starts = stack_of(start(kernel, data, root.box, root.hint, request), depth - 1)
    explored = Explored(
        nodes=xp.int64(0),
        value=limits.incumbent,
        point=xp.zeros_like(data.region.lo),
        pruned_bound=xp.float64(xp.inf),
        stack=stack_of(root, depth),
        size=xp.int64(1),
    )
    first = State(explored, starts, parent=xp.int64(0), work=xp.zeros(()), troubled=xp.bool_(False))
    return while_loop(goes_on, step, first).explored


def _after_any_pause(bounded: Bounded, guess: Float[Array, " guesses"]) -> tuple[Bounded, Float[Array, " guesses"]]:
    """Return the result, with no split if its kernel has only paused; and the guess that the next LP starts from."""
    paused = bounded.solution.paused
    if paused is None or not len(guess):
        return bounded, guess
    guess = xp.where(bounded.sound | paused, bounded.solution.guess, xp.nan)
    return bounded._replace(branches=bounded.branches & ~paused, sound=bounded.sound & ~paused), guess


def _children(bounded: Bounded) -> Children:
    """Split the box as its relaxation asks, provided that both parts are smaller than the whole."""
    lo, hi = bounded.box
    first_end, second_start = bounded.branching_points
    low = at(lo, bounded.branching_variable)
    high = at(hi, bounded.branching_variable)
    inside = (low <= first_end) & (first_end < high) & (low < second_start) & (second_start <= high)
    splits = bounded.branches & inside
    edge = xp.where(splits, bounded.branching_variable, -1)
    lower = xp.stack([lo, with_item(hi, edge, first_end)])
    upper = xp.stack([with_item(lo, edge, second_start), hi])
    return Children(lower, upper, splits)


# A stack is a tree of arrays, each with a leading axis for the places.


def stack_of(item: Any, depth: int) -> Any:
    return mapped(lambda array: xp.broadcast_to(array, (depth, *xp.shape(array))), item)


def item_of(stack: Any, place: Int[Array, ""]) -> Any:
    return mapped(lambda array: at(array, place), stack)


def placed(stack: Any, place: Int[Array, ""], item: Any) -> Any:
    return mapped(lambda array, entry: replaced(array, place, entry), stack, item)

"""Branch and bound below one box, depth first, on the device. Each LP starts from where its parent's ended."""

from __future__ import annotations  # or inner functions would build their shape types on every call

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxtyping import Bool, Float, Int

from jaxslr import lp
from jaxslr.lazy_jax import Array
from jaxslr.lp.fractional import SLICE_WORK
from jaxslr.relaxations.interface import Bounded, Goal
from jaxslr.runtime.primitives import at, either, replaced, while_loop, with_item, xp
from jaxslr.runtime.trees import mapped

PATIENCE = 3  # steps before a kernel may pause. A pause counts as a failure, so a box has only a few
MOST_FAILURES = 8  # a box with this many is left as it is, and its bound stands; a sound bound takes back half of one


class Node(NamedTuple):
    bound: Float[Any, "*nodes"]
    box: Float[Any, "*nodes 2 edges"]
    hint: Float[Any, "*nodes hints"]
    failures: Float[Any, "*nodes"]  # a tally of the recent ancestors whose bound rounding has spoilt
    guess: Float[Any, "*nodes guesses"]  # for a kernel that starts from its parent's solution


class Limits(NamedTuple):
    """What the host asks of one dive."""

    incumbent: Float[Any, "*batch"]
    atol: Float[Any, "*batch"]
    rtol: Float[Any, "*batch"]
    node_limit: Float[Any, "*batch"]
    work_limit: Float[Any, "*batch"]

    def tolerance(self, value: Float[Array, ""]) -> Float[Array, ""]:
        return xp.maximum(self.atol, self.rtol * xp.where(xp.isfinite(value), xp.abs(value), 0))


class Explored(NamedTuple):
    nodes: Int[Any, "*batch"]
    value: Float[Any, "*batch"]  # the incumbent's
    point: Float[Any, "*batch columns"]  # where it is taken, if the dive has improved it
    pruned_bound: Float[Any, "*batch"]  # the least among the boxes that are finished
    stack: Node
    size: Int[Any, "*batch"]  # so many boxes of the stack are open


class State(NamedTuple):
    explored: Explored
    starts: Any  # for each place of the stack, the kernel's state at the last parent that lay there
    parent: Int[Array, ""]  # which of them the top box starts from
    work: Float[Array, ""]
    troubled: Bool[Array, ""]  # rounding may have piled up, so the open boxes are better started afresh


def dive(
    bound: Callable[..., Bounded],
    start: Callable[..., Any] | None,
    kernel_name: str,
    depth: int,
    data: Any,
    root: Node,
    terms: Limits,
) -> Explored:
    """What is known once no box is open, or `depth` are, or a limit is reached. It bounds at least the root."""
    kernel = lp.KERNELS[kernel_name]

    def step(state: State) -> State:
        explored = state.explored
        top = explored.size - 1
        fresh = (explored.nodes == 0) | (start is None)
        node = mapped(lambda a: at(a, top), explored.stack)
        warm = mapped(lambda a: at(a, state.parent), state.starts)
        guess = node.guess if len(node.guess) else None
        work_limit = terms.work_limit - state.work
        patience = xp.where(2 * node.failures < MOST_FAILURES, PATIENCE, xp.inf)
        goal = Goal(explored.value, terms.tolerance(explored.value), work_limit, warm, guess, patience)
        bounded = bound(kernel, data, node.box, node.hint, goal)
        solution = bounded.solution
        if guess is not None and solution.paused is not None:
            guess = xp.where(bounded.sound | solution.paused, solution.guess, xp.nan)
            bounded = bounded._replace(
                branches=bounded.branches & ~solution.paused, sound=bounded.sound & ~solution.paused
            )

        better = bounded.value < explored.value
        lower = xp.fmax(node.bound, bounded.bound)
        value, point = either(better, lambda: bounded[1:3], lambda: explored[1:3])
        failures = xp.where(
            better, 0, xp.where(bounded.sound, xp.maximum(node.failures - 0.5, 0), node.failures + fresh)
        )
        finished = (lower >= value - terms.tolerance(value)) | (failures >= MOST_FAILURES)
        later, sooner, splits = _children(bounded)
        stuck = bounded.branches & ~splits
        node = Node(lower, later, bounded.hint, failures + (fresh & stuck), node.guess if guess is None else guess)
        stack = _with_node(_with_node(explored.stack, top, node), top + 1, node._replace(box=sooner))
        pruned_bound = xp.minimum(explored.pruned_bound, xp.where(finished, lower, xp.inf))
        return State(
            Explored(explored.nodes + 1, value, point, pruned_bound, stack, top + xp.where(finished, 0, 1 + splits)),
            starts=start and _with_node(state.starts, top, solution.start),
            parent=top - finished,
            work=state.work + solution.work,
            troubled=~finished & (stuck | ~bounded.sound),
        )

    def goes_on(state: State) -> Bool[Array, ""]:
        nodes = state.explored.nodes
        size = state.explored.size
        affordable = (nodes < (terms.node_limit if depth > 2 else 1)) & (state.work < SLICE_WORK)
        return (size > 0) & (size < depth) & affordable & ~state.troubled

    goal = Goal(terms.incumbent, terms.tolerance(terms.incumbent), terms.work_limit)
    starts = start and _stack_of(start(kernel, data, root.box, root.hint, goal), depth - 1)
    zero = xp.int64(0)
    point = xp.zeros_like(data.region.lo)
    explored = Explored(zero, terms.incumbent, point, xp.float64(xp.inf), _stack_of(root, depth), size=xp.int64(1))
    first = State(explored, starts, parent=zero, work=xp.zeros(()), troubled=xp.bool_(False))
    return while_loop(goes_on, step, first).explored


def _children(bounded: Bounded) -> tuple[Float[Array, "2 edges"], Float[Array, "2 edges"], Bool[Array, ""]]:
    """Both parts of the box, and whether it splits. One that does not branch inside its edge stays whole."""
    lo, hi = bounded.box
    first_end, second_start = bounded.branching_points
    edge = bounded.branching_variable
    low = at(lo, edge)
    high = at(hi, edge)
    splits = bounded.branches & (low <= first_end) & (first_end < high) & (low < second_start) & (second_start <= high)
    edge = xp.where(splits, edge, -1)
    return xp.stack([lo, with_item(hi, edge, first_end)]), xp.stack([with_item(lo, edge, second_start), hi]), splits


def _stack_of(item: Any, depth: int) -> Any:
    return mapped(lambda a: xp.broadcast_to(a, (depth, *xp.shape(a))), item)


def _with_node(stack: Any, place: Int[Array, ""], item: Any) -> Any:
    return mapped(lambda a, b: replaced(a, place, b), stack, item)

"""A whole branch and bound in one lane: dive below the box of least bound, and polish each better point."""

from __future__ import annotations  # or inner functions would build their shape types on every call

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxtyping import Float, Int

from jaxslr.lazy_jax import Array
from jaxslr.relaxations.interface import Columns, Flag, Incumbent, Plan, Presolved, Scalar
from jaxslr.runtime.primitives import at, either, repeat, replaced, when, while_loop, with_item, xp
from jaxslr.search.dive import Limits, Node, depth_of, dive, item_of, placed, stack_of
from jaxslr.search.incumbents import affine

OPEN_BOXES = 32  # a search that needs more is left to the host


class Searched(NamedTuple):
    """What the search of one instance has found."""

    incumbent: Incumbent
    bound: Float[Any, ""]
    nodes: Int[Array, ""]


class State(NamedTuple):
    """A search between two dives."""

    frontier: Node  # a free place has a bound of +inf
    pruned_bound: Scalar  # the least among the boxes that have left the frontier
    incumbent: Incumbent
    value: Scalar  # the least seen, polished or not
    point: Columns  # that is yet to be polished, or NaN
    nodes: Int[Array, ""]


def search(
    plan: Plan, floor: Scalar, presolved: Presolved, polish: Callable[[Columns], Incumbent], limits: Limits
) -> Searched:
    """Search until the gap is closed, or cannot be within the limits. Any best point so far is polished first."""
    none: Any = Incumbent.none(presolved.region)

    def with_polished(state: State) -> State:
        found = polish(affine(state.point))
        incumbent = either(xp.less(found.value, state.incumbent.value), lambda: found, lambda: state.incumbent)
        return state._replace(incumbent=incumbent, value=xp.minimum(state.value, incumbent.value), point=none.point)

    def is_open(state: State) -> Flag:
        cutoff = state.value - limits.tolerance(state.value)
        can_close = (state.pruned_bound >= cutoff) & (state.nodes < limits.node_limit)
        return can_close & (state.frontier.bound.min() < cutoff)

    def has_point(state: State) -> Flag:
        return ~xp.isnan(state.point[0])

    def step(state: State) -> State:
        state = when(has_point(state), with_polished, state)
        return when(is_open(state), lambda state: _after_dive(state, plan, limits), state)

    root = Node(floor, plan.box, plan.hint, failures=xp.zeros(()), guess=xp.zeros(0))
    frontier = stack_of(root, OPEN_BOXES)._replace(bound=with_item(xp.full(OPEN_BOXES, xp.inf), xp.int64(0), floor))
    first = State(frontier, xp.float64(xp.inf), none, none.value, xp.asarray(presolved.best_point), nodes=xp.int64(0))
    end = while_loop(lambda state: has_point(state) | is_open(state), step, first)
    bound = xp.minimum(xp.minimum(end.pruned_bound, end.value), end.frontier.bound.min())
    return Searched(end.incumbent, bound, end.nodes)


def _after_dive(state: State, plan: Plan, limits: Limits) -> State:
    """Take the box of least bound from the frontier, dive below it, and put back the boxes that stay open."""
    place = state.frontier.bound.argmin()
    node = item_of(state.frontier, place)
    frontier = state.frontier._replace(bound=replaced(state.frontier.bound, place, xp.inf))
    limits = limits._replace(incumbent=state.value, node_limit=limits.node_limit - state.nodes)
    explored = dive(plan.bound, plan.start, "simplex", depth_of(plan), plan.data, node, limits)

    def put_back(k: Int[Array, ""], boxes: tuple[Node, Scalar]) -> tuple[Node, Scalar]:
        """Give a box the place of the one with the greatest bound, which then stands as it is."""
        frontier, pruned_bound = boxes
        place = frontier.bound.argmax()
        pruned_bound = xp.minimum(pruned_bound, at(frontier.bound, place))
        return placed(frontier, place, item_of(explored.stack, k)), pruned_bound

    pruned_bound = xp.minimum(state.pruned_bound, explored.pruned_bound)
    frontier, pruned_bound = repeat(explored.size, put_back, (frontier, pruned_bound))
    point = xp.where(explored.value < state.value, explored.point, xp.nan)
    return State(frontier, pruned_bound, state.incumbent, explored.value, point, state.nodes + explored.nodes)

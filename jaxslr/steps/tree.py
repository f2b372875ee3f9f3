"""The search of instances that share a plan: running it on a device, and polishing what it finds."""

from __future__ import annotations  # or inner functions would build their shape types on every call

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxslr import lp
from jaxslr.lp.extremes import affordable_work
from jaxslr.options import Options
from jaxslr.relaxations.interface import Plan
from jaxslr.relaxations.presolved import Incumbent
from jaxslr.runtime.engine import Engine, Task
from jaxslr.runtime.trees import kept, take, with_part
from jaxslr.search import Budget, Search, Strategy, advance
from jaxslr.search.dive import Explored, Limits, Node, dive
from jaxslr.search.incumbents import Polisher
from jaxslr.steps.limits import at_infinity, at_zero_over_zero
from jaxslr.steps.prepare import Normal, Prepared
from jaxslr.tolerances import SEARCH_SHARE

ROUND_WORK = 2**28  # operations between two looks at the clock
STACK_ENTRIES = 2**19  # in the tableaus that one dive keeps
DEEPEST = 20  # open boxes in one dive
STALL_NODES = 10_000  # a gap may well stand still for fewer nodes than this
INTEGER_STALL_NODES = 10_000_000  # and with integers, where whole plateaus are common
ORDINARY = 1e3  # a point within this factor of the data's own scale is no limit
TIE_NODES = 10_000  # for finding such a point that ties with a limit


class Context(NamedTuple):
    """Where a turn runs, and who is told of its progress."""

    engine: Engine
    report: Callable[[int, float], None]  # told each round's new nodes and largest gap


class Tree(NamedTuple):
    """All that it takes to go on with a search, and to conclude it."""

    normal: Normal
    incumbent: Incumbent
    plan: Plan
    search: Search
    options: Options  # of its attempt
    node_limit: Float[np.ndarray, " batch"]

    @staticmethod
    def at_root(prepared: Prepared, plan: Plan, options: Options, node_limit: Float[np.ndarray, " instances"]) -> Tree:
        normal, incumbent, bound, node_limit = kept((*prepared[:3], node_limit), plan.index)
        guesses = 0 if lp.KERNELS[_kernel(plan, options)].start else plan.guesses
        search = Search.at_root(plan.box, plan.hint, bound, incumbent.value, incumbent.point.shape[1], guesses)
        return Tree(normal, incumbent, plan, search, options, node_limit)

    def only(self, chosen: Bool[np.ndarray, " batch"]) -> Tree:
        normal, incumbent, node_limit = take((self.normal, self.incumbent, self.node_limit), chosen)
        return Tree(normal, incumbent, self.plan.only(chosen), self.search.only(chosen), self.options, node_limit)


def searched(tree: Tree, budget: Budget, context: Context) -> Tree:
    """The tree after its search has had this budget."""
    return tree._replace(search=advance(tree.search, budget, _strategy(tree, budget, context)))


def polished(tree: Tree, budget: Budget, context: Context) -> Tree:
    """The tree with the search's best points at full accuracy, and any limit exchanged for an ordinary tie."""
    tree = _with_found_points(tree, budget, context)
    value = tree.incumbent.value
    limits = _are_limits(tree, tree.incumbent.point) & (value - tree.search.bound <= tree.options.tolerance(value))
    if not (tree.plan.within_bounds and limits.any()):
        return tree
    # A limit may only be tied with an ordinary point. A second search, within artificial bounds, looks for one.
    part = tree.only(limits)
    plan = tree.plan.within_bounds(part.plan, ORDINARY)
    value, point, _, _ = part.incumbent
    tolerance = tree.options.tolerance(value)
    search = Search.at_root(plan.box, plan.hint, np.full(len(value), -np.inf), value + 2 * tolerance, point.shape[1])
    part = Tree(
        part.normal,
        part.incumbent._replace(value=search.value),
        plan,
        search,
        tree.options,
        part.node_limit - part.search.nodes,
    )
    part = _with_found_points(searched(part, budget._replace(nodes=TIE_NODES), context), budget, context)
    ties = ~_are_limits(part, part.incumbent.point) & (part.incumbent.value <= value + (1 - SEARCH_SHARE) * tolerance)
    nodes = with_part(tree.search.nodes, limits, tree.search.nodes[limits] + part.search.nodes)
    incumbent = with_part(tree.incumbent, np.flatnonzero(limits)[ties], take(part.incumbent, ties))
    return tree._replace(incumbent=incumbent, search=tree.search._replace(nodes=nodes))


def _with_found_points(tree: Tree, budget: Budget, context: Context) -> Tree:
    search = tree.search
    normal = tree.normal
    if not len(index := np.flatnonzero(~np.isnan(search.point).any(1))):
        return tree
    polisher = Polisher(context.engine, normal.polishing, normal.touching.any(), budget.deadline)
    incumbent = with_part(
        tree.incumbent, index, polisher.improved(take(tree.incumbent, index), index, search.point[index])
    )
    search = search._replace(value=np.minimum(search.value, incumbent.value), point=np.full_like(search.point, np.nan))
    return tree._replace(incumbent=incumbent, search=search)


def _are_limits(tree: Tree, z: Float[np.ndarray, "batch columns"]) -> Bool[Any, " batch"]:
    """Which points are on their way to infinity or to a 0/0."""
    normal = tree.normal
    return at_infinity(normal.box, z).any(1) | at_zero_over_zero(normal.objective, normal.touching, z).any(1)


def _kernel(plan: Plan, options: Options) -> str:
    return "simplex" if plan.needs_vertices else options.kernel


def _strategy(tree: Tree, budget: Budget, context: Context) -> Strategy:
    plan = tree.plan
    options = tree.options
    layout = context.engine.layout
    _, rows, columns = plan.data.region.rows.shape
    curves = plan.hint.shape[1]
    edges = plan.box.shape[2]
    tableau = (rows + 5 * curves + 8) * (columns + curves)
    depth = min(max(STACK_ENTRIES // tableau, 3), 4 + 2 * edges, DEEPEST) if plan.dives and not layout.vectorised else 2
    kernel = _kernel(plan, options)
    start = lp.KERNELS[kernel].start and plan.start
    on_device = context.engine.bind(Task(dive, (plan.bound, start, kernel, depth)), plan.data)

    def explored(instance: np.ndarray, node: Node, incumbent: np.ndarray, node_limit: np.ndarray) -> Explored:
        atol, rtol = (np.full(len(instance), SEARCH_SHARE * tolerance) for tolerance in (options.atol, options.rtol))
        work_limit = affordable_work(budget.deadline, len(instance))
        return on_device(instance, node, Limits(incumbent, atol, rtol, node_limit, work_limit))

    # A pivot touches a whole tableau, and there are about as many pivots as rows.
    work = (rows + 5 * curves + 8) * tableau + 8 * plan.data.objective.num[0].size
    return Strategy(
        explored,
        tolerance=lambda value: SEARCH_SHARE * options.tolerance(value),
        node_limit=tree.node_limit,
        breadth=plan.breadth,
        growth=32 if depth > 2 else 8,
        round_size=4 * layout.lanes if layout.vectorised else min(ROUND_WORK // work, 2**15),
        least_progress=plan.least_progress,
        stall_nodes=STALL_NODES if tree.normal.step is None else INTEGER_STALL_NODES,
        report=context.report,
    )

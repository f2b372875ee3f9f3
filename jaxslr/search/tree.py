"""The search of subproblems that share a plan: running it on a device, and polishing what it finds."""

from __future__ import annotations  # or inner functions would build their shape types on every call

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxslr import lp, reasons
from jaxslr.lp.extremes import affordable_work
from jaxslr.options import Options
from jaxslr.relaxations.interface import Incumbent, Plan
from jaxslr.runtime.engine import Engine, Task
from jaxslr.runtime.scheduler import Context
from jaxslr.runtime.trees import kept, take, with_part
from jaxslr.search import witnesses
from jaxslr.search.dive import Explored, Limits, Node, depth_of, dive, tableau_shape
from jaxslr.search.incumbents import Polisher
from jaxslr.search.loop import Budget, Search, Strategy, advance
from jaxslr.search.normal import Normal, Scaled
from jaxslr.search.root import Root
from jaxslr.subproblems import Approach, Attempt
from jaxslr.tolerances import SEARCH_SHARE

FIRST_BUDGET = 2**24  # entries of all the tableaus that a subproblem may bound in its first turn
FIRST_NODES = 64, 4096  # but no fewer nodes than this, and no more
FIRST_WORK = 2**27  # and where a plan says what its nodes cost, no more than this
BUDGET_GROWTH = 4  # from one turn to the next
ROUND_WORK = 2**28  # operations between two looks at the clock
STALL_NODES = 10_000  # a gap may well stand still for fewer nodes than this
INTEGER_STALL_NODES = 10_000_000  # and with integers, where whole plateaus are common
RESTART_NODES = 2**17  # under a user's limit, a longer search is not given up for another attempt
ORDINARY = 1e3  # a point within this factor of the data's own scale is no limit
TIE_NODES = 10_000  # for finding such a point that ties with a limit


class Tree(NamedTuple):
    """All that it takes to go on with a search. It is plain data, so it can wait in a queue or travel."""

    normal: Normal
    incumbent: Incumbent
    plan: Plan
    search: Search
    options: Options
    approach: Approach
    pause_at: float  # nodes

    @staticmethod
    def at_root(scaled: Scaled, root: Root, plan: Plan) -> Tree:
        """Return the tree of a plan's root boxes."""
        incumbent = kept(root.incumbent, plan.index)
        bound = root.findings.bound[plan.index]
        search = _first_search(plan, bound, incumbent, scaled.options)
        fewest, most = FIRST_NODES
        pause_at = min(max(FIRST_BUDGET // root.size.tableau, fewest), most)
        if plan.node_work:
            pause_at = min(pause_at, max(FIRST_WORK // plan.node_work, fewest))
        return Tree(kept(scaled.normal, plan.index), incumbent, plan, search, scaled.options, scaled.approach, pause_at)

    def only(self, chosen: Bool[np.ndarray, " batch"]) -> Tree:
        """Return the tree of the chosen subproblems."""
        return self._replace(
            normal=take(self.normal, chosen),
            incumbent=take(self.incumbent, chosen),
            plan=self.plan.only(chosen),
            search=self.search.only(chosen),
        )

    def grown(self, node_limit: Float[np.ndarray, " batch"], context: Context) -> Tree:
        """Return the tree after one turn of branch and bound, with its best points at full accuracy."""
        tree = _searched(_with_fallback_if_due(self), node_limit, context)
        tree = _with_ordinary_ties(tree, node_limit, context)
        return tree._replace(pause_at=BUDGET_GROWTH * tree.pause_at)

    def engine(self, context: Context) -> Engine:
        return context.engine(self.normal.size, len(self.plan.index))


def _first_search(plan: Plan, bound: Float[np.ndarray, " batch"], incumbent: Incumbent, options: Options) -> Search:
    guesses = 0 if lp.KERNELS[_kernel(plan, options)].start else plan.guesses
    return Search.at_root(plan.box, plan.hint, bound, incumbent.value, incumbent.point.shape[1], guesses)


def _with_fallback_if_due(tree: Tree) -> Tree:
    """Return the tree at the root of its plan's fallback, if every search has had its nodes. Its bounds are kept."""
    search = tree.search
    if not tree.plan.fallback or search.nodes.min() < tree.plan.patience:
        return tree
    plan = tree.plan.fallback._replace(index=tree.plan.index)
    afresh = _first_search(plan, search.bound, tree.incumbent, tree.options)._replace(nodes=search.nodes)
    return tree._replace(plan=plan, search=afresh, pause_at=BUDGET_GROWTH * tree.pause_at)


def _searched(tree: Tree, node_limit: Float[np.ndarray, " batch"], context: Context) -> Tree:
    """Return the tree after its search has paused or stopped, with the points that it found polished."""
    budget = Budget(tree.pause_at, context.memory, context.deadline)
    search = advance(tree.search, budget, _strategy(tree, node_limit, context))
    index = np.flatnonzero(~np.isnan(search.point).any(1))
    if not len(index):
        return tree._replace(search=search)

    polisher = Polisher(tree.engine(context), tree.normal.polishing, tree.normal.touching.any(), context.deadline)
    polished = polisher.improved(take(tree.incumbent, index), index, search.point[index])
    incumbent = with_part(tree.incumbent, index, polished)
    search = search._replace(value=np.minimum(search.value, incumbent.value), point=np.full_like(search.point, np.nan))
    plan = tree.plan
    if plan.with_incumbent:
        plan = plan._replace(data=plan.with_incumbent(plan.data, incumbent))
    return tree._replace(incumbent=incumbent, search=search, plan=plan)


def _with_ordinary_ties(tree: Tree, node_limit: Float[np.ndarray, " batch"], context: Context) -> Tree:
    """Return the tree with each limit exchanged for an ordinary point that ties with it, if a search finds one."""
    if not tree.plan.within_bounds:
        return tree
    tolerance = tree.options.tolerance(tree.incumbent.value)
    closed = tree.incumbent.value - tree.search.bound <= tolerance
    chosen = closed & _is_limit(tree)
    if not chosen.any():
        return tree

    # The second search keeps within artificial bounds, and takes any point that is nearly as good.
    limits = tree.only(chosen)
    tolerance = tolerance[chosen]
    plan = tree.plan.within_bounds(limits.plan, ORDINARY)
    to_beat = limits.incumbent.value + 2 * tolerance
    columns = limits.incumbent.point.shape[1]
    search = Search.at_root(plan.box, plan.hint, np.full(len(to_beat), -np.inf), to_beat, columns)
    second = limits._replace(incumbent=limits.incumbent._replace(value=to_beat), plan=plan, search=search)
    second = _searched(second._replace(pause_at=TIE_NODES), node_limit[chosen] - limits.search.nodes, context)

    as_good = second.incumbent.value <= limits.incumbent.value + (1 - SEARCH_SHARE) * tolerance
    ties = as_good & ~_is_limit(second)
    incumbent = with_part(tree.incumbent, np.flatnonzero(chosen)[ties], take(second.incumbent, ties))
    nodes = with_part(tree.search.nodes, chosen, limits.search.nodes + second.search.nodes)
    return tree._replace(incumbent=incumbent, search=tree.search._replace(nodes=nodes))


def _is_limit(tree: Tree) -> Bool[np.ndarray, " batch"]:
    return reasons.present(witnesses.limits(tree.normal, tree.incumbent.point))


def _kernel(plan: Plan, options: Options) -> str:
    return "simplex" if plan.needs_vertices else options.kernel


def _stall_nodes(tree: Tree) -> float:
    """Return the nodes from which a search that hardly narrows its gap gives way to the next attempt."""
    if tree.approach.attempt == Attempt.TO_THE_LIMIT or (tree.options.has_limit and tree.pause_at > RESTART_NODES):
        return math.inf
    return STALL_NODES if tree.normal.step is None else INTEGER_STALL_NODES


def _strategy(tree: Tree, node_limit: Float[np.ndarray, " batch"], context: Context) -> Strategy:
    """Return how the host loop is to search this tree on this device."""
    plan = tree.plan
    options = tree.options
    engine = tree.engine(context)
    depth = depth_of(plan) if plan.dives and not engine.layout.vectorised else 2

    kernel = _kernel(plan, options)
    start = plan.start if lp.KERNELS[kernel].start else None
    on_device = engine.bind(Task(dive, (plan.bound, start, kernel, depth)), plan.data)

    def explored(instance: np.ndarray, node: Node, incumbent: np.ndarray, most_nodes: np.ndarray) -> Explored:
        atol = np.full(len(instance), SEARCH_SHARE * options.atol)
        rtol = np.full(len(instance), SEARCH_SHARE * options.rtol)
        work_limit = affordable_work(context.deadline, len(instance))
        return on_device(instance, node, Limits(incumbent, atol, rtol, most_nodes, work_limit))

    # A pivot touches a whole tableau, and there are about as many pivots as rows.
    rows, columns = tableau_shape(plan)
    node_work = plan.node_work or rows * rows * columns + 8 * plan.data.objective.num[0].size
    return Strategy(
        explored,
        tolerance=lambda value: SEARCH_SHARE * options.tolerance(value),
        node_limit=node_limit,
        breadth=plan.breadth,
        growth=32 if depth > 2 else 8,
        round_size=4 * engine.layout.lanes if engine.layout.vectorised else min(ROUND_WORK // node_work, 2**15),
        least_progress=plan.least_progress,
        stall_nodes=_stall_nodes(tree),
        report=context.report,
        chunk=engine.layout.chunk,
    )

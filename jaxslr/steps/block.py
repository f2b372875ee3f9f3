"""One turn of one block of instances: prepare, search, polish, verify."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxslr.fields import Instances, Traits, subset
from jaxslr.options import Options
from jaxslr.result import Result, Status
from jaxslr.runtime.trees import take
from jaxslr.search import Budget, Stop
from jaxslr.steps import single_ratio
from jaxslr.steps.attempts import ATTEMPTS, RELAXED
from jaxslr.steps.conflicts import with_conflicts
from jaxslr.steps.diagnosis import diagnosis
from jaxslr.steps.postsolve import conclude
from jaxslr.steps.prepare import Prepared, prepare
from jaxslr.steps.prepare.whole import IRREGULAR
from jaxslr.steps.results import PENDING, UNRESOLVED, blank, merged, with_verdicts, write
from jaxslr.steps.tree import Context, Tree, polished, searched
from jaxslr.steps.verify import verified

SINGLE_RATIO = -1  # the attempt before all of ATTEMPTS, for blocks that suit it


class Block(NamedTuple):
    """Some instances of a batch, and how far they have got."""

    index: Int[np.ndarray, " batch"]  # type: ignore[assignment]
    attempt: int
    earlier: Result | None = None  # what the attempts before this one found
    tree: Tree | None = None  # this attempt's search, if it is paused


class Turn(NamedTuple):
    result: Result  # the best that is known; pending where there is more to do
    paused: list[Block]
    retried: list[Block]  # these go on to another attempt


def take_turn(
    block: Block, instances: Instances, traits: Traits, options: Options, budget: Budget, context: Context
) -> Turn:
    """The results once this budget is spent, and the blocks that carry on with the instances that are still open."""
    if options.kernel == "auto":
        options = replace(options, kernel="ipm" if context.engine.layout.vectorised else "simplex")
    earlier = block.earlier or blank(instances, traits.maximize, len(block.index))
    with np.errstate(all="ignore"):
        try:
            attempt, result, trees = _start(block, instances, traits, options, earlier, budget, context)
        except TimeoutError:
            return Turn(replace(earlier, status=np.full(len(earlier), PENDING)), [], [])
        paused = []
        for tree in trees:
            index = tree.plan.index
            tree = polished(searched(tree, budget, context), budget, context)
            part = subset(instances, index)
            found = conclude(part, traits, tree.normal, tree.incumbent, tree.search.bound, tree.search.stop, options)
            found = verified(part, traits, found, tree.incumbent.nonbasic, options, budget.deadline)
            found = with_conflicts(found, part, traits, tree.normal, context.engine, budget.deadline)
            write(result, index, replace(found, nodes=tree.search.nodes))
            if (going := found.status == PENDING).any():
                tree = tree.only(going)
                tree = tree._replace(plan=tree.plan._replace(index=np.arange(going.sum())))
                paused.append(Block(block.index[index[going]], attempt, earlier[index[going]], tree))
        result = merged(block.earlier, result, traits.maximize, options) if block.earlier else result
        return _next_attempt(block, attempt, result, paused, instances, options)


def _start(
    block: Block,
    instances: Instances,
    traits: Traits,
    options: Options,
    earlier: Result,
    budget: Budget,
    context: Context,
) -> tuple[int, Result, list[Tree]]:
    """The attempt that is made, its results without a search, and the searches that it needs."""
    if block.tree:
        return block.attempt, blank(instances, traits.maximize, len(earlier)), [block.tree]
    if block.attempt == SINGLE_RATIO:
        result = single_ratio.solve(instances, traits.maximize, options, context.engine, budget.deadline)
        result.status[result.status == PENDING] = Status.NUMERICAL_ERROR  # these go on to the general attempts
        return block.attempt, with_conflicts(result, instances, traits, None, context.engine, budget.deadline), []
    statements = (
        (k, ATTEMPTS[k](instances, traits.maximize, options, earlier)) for k in range(block.attempt, len(ATTEMPTS))
    )
    attempt, statement = next((k, each) for k, each in statements if np.any(each.applies))
    index = np.flatnonzero(np.broadcast_to(statement.applies, len(earlier)))
    stated = subset(statement.instances, index)
    guide = take(statement.guide, index)
    prepared = prepare(stated, traits, statement.options, guide, context.engine, budget.deadline)

    result = blank(instances, traits.maximize, len(earlier))
    result.status[:] = Status.NUMERICAL_ERROR
    found = _without_search(part := subset(instances, index), traits, prepared, options, budget)
    write(result, index, with_conflicts(found, part, traits, prepared.normal, context.engine, budget.deadline))
    node_limit = (options.node_limit or np.inf) - earlier.nodes[index]
    trees = [Tree.at_root(prepared, plan, statement.options, node_limit) for plan in prepared.plans]
    return attempt, result, [tree._replace(plan=tree.plan._replace(index=index[tree.plan.index])) for tree in trees]


def _without_search(
    instances: Instances, traits: Traits, prepared: Prepared, options: Options, budget: Budget
) -> Result:
    """The results of the instances that have no plan."""
    result = with_verdicts(blank(instances, traits.maximize, len(prepared.bound)), prepared.verdicts)
    left = np.isin(result.status, UNRESOLVED)
    for plan in prepared.plans:
        left[plan.index] = False
    if len(index := np.flatnonzero(left)):
        part = subset(instances, index)
        normal, incumbent, bound = take(prepared[:3], index)
        stop = np.full(len(index), Stop.PAUSED if prepared.interrupted else Stop.EXHAUSTED)
        found = conclude(part, traits, normal, incumbent, bound, stop, options)
        found = verified(part, traits, found, incumbent.nonbasic, options, budget.deadline)
        message = np.where(found.status == Status.NUMERICAL_ERROR, result.message[index], found.message)
        write(result, index, replace(found, message=message, nodes=np.isfinite(bound) * 1))
    return result


def _next_attempt(
    block: Block, attempt: int, result: Result, paused: list[Block], instances: Instances, options: Options
) -> Turn:
    """The turn's outcome. Instances that rounding has defeated get the next attempt, or else a diagnosis."""
    if attempt in RELAXED:
        doubtful = np.isin(result.status, [Status.UNBOUNDED, Status.ZERO_DENOMINATOR])
        result.status[doubtful] = Status.NUMERICAL_ERROR
        result.message[doubtful] = ""
    failed = np.flatnonzero(result.status == Status.NUMERICAL_ERROR)
    failed = failed[result.message[failed] != IRREGULAR]
    if attempt + 1 == len(ATTEMPTS):
        for k in failed:
            result.message[k] = result.message[k] or diagnosis(take(instances, k), result[k], options)
    elif len(failed):
        retried = Block(block.index[failed], attempt + 1, result[failed])
        result.status[failed] = PENDING
        return Turn(result, paused, [retried])
    return Turn(result, paused, [])

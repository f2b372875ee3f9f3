"""The best few choices of the whole numbers, by Lawler's partition (1972).

A box without its best choice is a union of smaller boxes: in each, the earlier integers agree with that choice, and the
next is below it or above it. Those differ from the instance only in their bounds, so each rank is one batch.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxslr import fields, reasons
from jaxslr.options import Options
from jaxslr.problem import Problem
from jaxslr.reasons import Cause
from jaxslr.result import Result, Status
from jaxslr.runtime.trees import joined, take

MOST_ENTRIES = 2**22  # in the bounds of the boxes that are solved at a time

Index = Int[np.ndarray, " boxes"]


class Ranked(NamedTuple):
    """The plans of a flat batch, by instance and then from the best."""

    instance: Index
    rank: Index  # from 1
    result: Result


class Boxes(NamedTuple):
    """Parts of some instances, each with its own optimum."""

    instance: Index
    lb: Float[np.ndarray, "boxes variables"]
    ub: Float[np.ndarray, "boxes variables"]
    found: dict[str, np.ndarray]  # the fields of their Result


def ranked(problem: Problem, best: Result, count: int, solve: Callable[[Problem], Result], options: Options) -> Ranked:
    """Return up to so many plans of each instance, given its best. They end at the first that is not OPTIMAL."""
    everyone = np.arange(len(best))
    data = fields.select(vars(problem), everyone)
    chosen = Boxes(everyone, data.lb, data.ub, vars(best))
    ranks = [chosen]
    waiting = take(chosen, everyone[:0])
    for _ in range(count - 1):
        proven = np.flatnonzero(chosen.found["status"] == Status.OPTIMAL)
        if not len(proven):
            break
        step = max(MOST_ENTRIES // (2 * len(problem._traits.integers) * data.lb.shape[1]), 1)
        parts = [_parts(problem, take(chosen, proven[k : k + step]), solve) for k in range(0, len(proven), step)]
        waiting = take(waiting, np.isin(waiting.instance, chosen.instance[proven]))
        chosen, waiting = _best_of(joined([waiting, *parts]), problem._traits.sign, options)
        ranks.append(chosen)

    boxes = joined(ranks)
    rank = np.concatenate([np.full(len(each.instance), k) for k, each in enumerate(ranks, 1)])
    order = np.argsort(boxes.instance, kind="stable")
    return Ranked(boxes.instance[order], rank[order], Result(**take(boxes.found, order)))


def _parts(problem: Problem, boxes: Boxes, solve: Callable[[Problem], Result]) -> Boxes:
    """Return what is left of each box without its best choice, solved, and without the parts that hold no plan."""
    x = boxes.found["x"]
    whole = problem._traits.whole(x.shape[1])
    has_room = np.stack([x - 1 >= boxes.lb, x + 1 <= boxes.ub], axis=1) & whole
    box, side, variable = np.nonzero(has_room)
    if not len(box):
        return take(boxes, box)

    agrees = whole & (np.arange(x.shape[1]) < variable[:, None])
    is_next = np.arange(x.shape[1]) == variable[:, None]
    lb = np.select([agrees, is_next & (side == 1)[:, None]], [x[box], x[box] + 1], boxes.lb[box])
    ub = np.select([agrees, is_next & (side == 0)[:, None]], [x[box], x[box] - 1], boxes.ub[box])
    result = solve(problem._at(boxes.instance[box], lb=lb, ub=ub))
    has_no_value = reasons.caused_by(result._reason, Cause.ONLY_POLES, Cause.ALWAYS_ZERO)
    return take(Boxes(boxes.instance[box], lb, ub, vars(result)), (result.status != Status.INFEASIBLE) & ~has_no_value)


def _best_of(boxes: Boxes, sign: float, options: Options) -> tuple[Boxes, Boxes]:
    """Return each instance's best box, with a bound that holds for all its boxes; and the others."""
    value = np.nan_to_num(sign * boxes.found["value"], nan=np.inf)
    bound = sign * boxes.found["bound"]
    by_value = np.lexsort((value, boxes.instance))
    by_bound = np.lexsort((bound, boxes.instance))
    is_first = np.diff(boxes.instance[by_value], prepend=-1) > 0
    best = take(boxes, by_value[is_first])
    weakest = Result(**take(boxes.found, by_bound[is_first]))

    # A box that has not been closed may hold a better plan. Then its status is the rank's.
    result = replace(Result(**best.found), bound=weakest.bound)
    is_open = (weakest.status != Status.OPTIMAL) & ~(result.gap <= options.tolerance(result.value))
    found = vars(result) | {"verified": result.verified & ~is_open}
    for name in ("status", "message", "_reason"):
        found[name] = np.where(is_open, getattr(weakest, name), found[name])
    return best._replace(found=found), take(boxes, by_value[~is_first])

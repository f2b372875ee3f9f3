"""Conflicts in a model's own terms: its constraints, and the bounds of its own variables."""

import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import cache

import numpy as np
from jaxtyping import Int, Shaped

from jaxslr import fields
from jaxslr.model import constraints
from jaxslr.model.coefficients import least_on_box
from jaxslr.model.constraints import EQUALITY, INEQUALITY
from jaxslr.model.draft import Draft
from jaxslr.model.poser import Posed
from jaxslr.result import Conflict, Result
from jaxslr.steps.results import clash

Index = Int[np.ndarray, " chosen"]


def conflict_messages(posed: Posed, result: Result, index: Index) -> Shaped[np.ndarray, " chosen"]:
    """The messages of these instances of a flat result, each of which has a conflict."""
    # Where the linear constraints alone have no point, the signs of denominators are only guesses.
    linear = np.broadcast_to(posed.signs.conflict, len(result))[index].tolist()
    groups: dict[Conflict, list[int]] = defaultdict(list)
    for place, (first, second) in enumerate(zip(linear, result._conflict[index].tolist())):
        groups[first or second].append(place)
    messages = np.empty(len(index), object)
    message = _wording(posed.draft)
    for conflict, places in groups.items():
        for own, chosen in _with_own_bounds(posed, conflict, index[places]):
            messages[np.array(places)[chosen]] = message(own)
    return messages


def _with_own_bounds(posed: Posed, conflict: Conflict, index: Index) -> Iterator[tuple[Conflict, np.ndarray | slice]]:
    """The conflict with each hidden variable's bound traced to those that imply it, and the instances that get that."""
    hidden = posed.draft.hidden
    epigraphs = posed.arrays.epigraphs
    if not epigraphs or max([*conflict.lower, *conflict.upper], default=-1) < hidden.first:
        yield conflict, slice(None)
        return
    q = fields.select(vars(posed.problem), index)
    owners = np.array(epigraphs.owners)
    signs = epigraphs.signs
    floors = np.broadcast_to(hidden.floors(), (math.prod(posed.problem.batch_shape), len(hidden)))[index]
    sides = np.zeros((2, *q.lb.shape), bool)
    sides[0][:, [*conflict.lower]] = sides[1][:, [*conflict.upper]] = True
    for k in reversed(range(len(hidden))):  # an inner term has an earlier variable
        if not sides[..., column := hidden.first + k].any():
            continue
        # Each row reads slopes.x - b <= sign * variable. The highest on the box, or the floor, bounds that below.
        rows = np.flatnonzero(owners == k) + q.b_ub.shape[1] - len(owners)
        slopes = q.A_ub[:, rows] * (np.arange(q.lb.shape[1]) != column)
        least = least_on_box(slopes, -q.b_ub[:, rows], q.lb, q.ub)[0]
        from_below, from_above = sides[:: signs[k], :, column, None]
        from_below = from_below & (np.arange(len(rows)) == least.argmax(1)[:, None]) & (least > floors[:, k, None])
        in_conflict = np.isin(rows, conflict.ub)
        from_above = from_above & (in_conflict | ~in_conflict.any())
        for side, rising in enumerate((slopes > 0, slopes < 0)):
            sides[side] |= (rising & from_below[..., None]).any(1)
            sides[1 - side] |= (rising & from_above[..., None]).any(1)
    kinds, inverse = np.unique(sides[..., : hidden.first].swapaxes(0, 1), axis=0, return_inverse=True)
    for k, (lower, upper) in enumerate(kinds):
        yield conflict._replace(lower=(*lower.nonzero()[0],), upper=(*upper.nonzero()[0],)), inverse.ravel() == k


def _wording(draft: Draft) -> Callable[[Conflict], str]:
    """The message for a conflict. Rows that only define a max, a min or an abs go without saying."""
    numbers = {kind: constraints.numbers(draft.of_kind(kind)).tolist() for kind in (INEQUALITY, EQUALITY)}
    firsts = [each.first for each in draft.written]
    variables = draft.symbols.column_names()
    count = sum(each.members.size * len(each.relations) for each in draft.written)

    @cache
    def row(number: int) -> str:
        return draft.written[bisect_right(firsts, number) - 1].mention(number)

    def message(conflict: Conflict) -> str:
        rows = sorted(numbers[kind][k] for kind in numbers for k in getattr(conflict, kind))
        bounds = [f"the {side} bound of {variables[k]}" for side in ("lower", "upper") for k in getattr(conflict, side)]
        return clash([*dict.fromkeys(row(number) for number in rows if number < count), *bounds])

    return message

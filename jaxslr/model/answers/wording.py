"""The solver's messages in a model's own terms: its variables, ratios and constraints, in place of array entries."""

import math
import re
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cache

import numpy as np
from jaxtyping import Int, Shaped

from jaxslr import fields
from jaxslr.epigraphs import POLE
from jaxslr.model.coefficients import (
    gathered,
    least_on_box,
)
from jaxslr.model.posing import constraints
from jaxslr.model.posing.constraints import EQUALITY, INEQUALITY
from jaxslr.model.posing.draft import Draft
from jaxslr.model.posing.poser import Posed
from jaxslr.result import Conflict, Result, Status
from jaxslr.steps.results import CLASH, clash

NOT_POSITIVE = "The denominator of {} can be negative. Keep it positive, or put abs() around the whole ratio."
NO_SIGN = (
    "The denominator in the constraint {} can be zero or change sign. "
    "Add a bound or a linear constraint that keeps it to one side of zero, or multiply it out."
)
UNDEFINED = (
    "The denominator in the constraint {} is zero at the best point, which is given all the same. "
    "If that plan is acceptable, multiply the constraint out."
)
NOWHERE = (
    "No point satisfies the constraints without a zero denominator, such as the one in the constraint {}. "
    "Loosen the constraints, or multiply that one out if a zero is acceptable."
)
UNSETTLED = {
    Status.TIME_LIMIT: "The time limit came before the denominator in the constraint {} was checked. Raise time_limit.",
    Status.NUMERICAL_ERROR: "The denominator in the constraint {} could not be checked. Multiply the constraint out.",
}

_PLACE = re.compile(r"\b(x|c|lb|ub|weights|num0?|den0?|[Ab]_ub|[Ab]_eq|[Rr]atio)[\[ ](\d+)(?:, (\d+)\]|\])?")
_TERMS = {
    "x": "{item}",
    "c": "the coefficient of {item} in the objective",
    "lb": "the lower bound of {item}",
    "ub": "the upper bound of {item}",
    "ratio": "ratio {item}",
    "weights": "the weight of {item}",
    "num": "the coefficient of {variable} in the numerator of {item}",
    "den": "the coefficient of {variable} in the denominator of {item}",
    "num0": "the constant in the numerator of {item}",
    "den0": "the constant in the denominator of {item}",
    **dict.fromkeys(["a_ub", "a_eq"], "the coefficient of {variable} in {item}"),
    **dict.fromkeys(["b_ub", "b_eq"], "the limit in {item}"),
}


def explained(result: Result, posed: Posed) -> Result:
    """A flat result with its messages in the model's own terms."""
    if (result.status == Status.OPTIMAL).all():
        return result
    signs = posed.signs
    draft = posed.draft
    status = result.status.copy()
    messages = result.message.copy()
    marked = status == Status.ZERO_DENOMINATOR
    by_solver = np.ones(len(status), bool)
    count = len(constraints.numbers(draft.signed))
    causes = [
        (signs.value == 0, Status.ZERO_DENOMINATOR, None),
        (signs.undefined, Status.ZERO_DENOMINATOR, UNDEFINED),
        (signs.nowhere, Status.ZERO_DENOMINATOR, NOWHERE),
        *((signs.failure == code, code, text) for code, text in UNSETTLED.items()),
    ]
    for where, code, text in causes:
        where = marked[:, None] & np.broadcast_to(where, (len(status), count))
        first = where.argmax(1) if count else np.zeros(len(status), int)
        for k in np.unique(first[any_row := where.any(1)]).tolist():
            chosen = any_row & (first == k)
            quote = constraints.text_of(draft.signed, k)
            status[chosen], messages[chosen] = (code, text.format(quote)) if text else _without_sign(draft, k, quote)
            by_solver[chosen] = False
    clashing = np.array([text.startswith(CLASH) for text in messages.tolist()]) & by_solver
    if clashing.any():
        messages[clashing] = conflict_messages(posed, result, np.flatnonzero(clashing))
    said = messages[by_solver := by_solver & ~clashing].tolist()
    renamed = _reworded(set(said), draft)
    messages[by_solver] = [renamed[text] for text in said]
    return replace(result, status=status, message=messages)


def _without_sign(draft: Draft, k: int, quote: str) -> tuple[Status, str]:
    """The status and the message where the denominator k has no sign that it may have."""
    rows, member = constraints.find(draft.signed, k)
    terms = gathered(rows.den or {}, np.array([member]))
    if hidden := draft.hidden.within(terms):
        return Status.INVALID_DATA, f"{POLE.format(draft.hidden.texts()[hidden[0]])} It is in {quote}."
    return Status.ZERO_DENOMINATOR, (NOT_POSITIVE if rows.kind == constraints.DIVISOR else NO_SIGN).format(quote)


def _reworded(messages: Iterable[str], draft: Draft) -> dict[str, str]:
    """Each message about the draft's Problem, for someone who has seen only the model."""
    hidden = draft.hidden.texts()
    variables = [*draft.symbols.column_names(), *hidden]

    def item(field: str, k: int) -> str:
        if field in ("x", "c", "lb", "ub"):
            return variables[k]
        if field.endswith(("_ub", "_eq")):
            return constraints.text_of(draft.of_kind(field[-2:]), k)
        for ratios in draft.ratios:
            if k < len(ratios.members):
                return ratios.texts(k)
            k -= len(ratios.members)
        return "0"

    def term(place: re.Match[str]) -> str:
        field = place[1].lower()
        text = _TERMS[field].format(item=item(field, int(place[2])), variable=variables[int(place[3] or 0)])
        return text[0].upper() + text[1:] if field != "x" and (place.start() == 0 or place[1] == "Ratio") else text

    def translated(message: str) -> str:
        own = min((start for text in hidden if (start := message.find(text)) >= 0), default=len(message))
        text = re.sub(r"^c0\b", "The objective's constant", message[:own].replace("lb and ub", "the bounds"))
        if text.startswith("weights[") and "NaN" in text and draft.objective.reduce != "sum":
            text += " A factor of a max or a min must also keep the sign that it has at the defaults."
        return _PLACE.sub(term, text) + message[own:]  # from a hidden variable's term on, it quotes the model already

    return {message: translated(message) for message in messages}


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

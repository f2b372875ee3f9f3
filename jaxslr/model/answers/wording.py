"""The solver's messages in a model's own terms: its variables, ratios and constraints, in place of array entries."""

import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Int

from jaxslr import fields, reasons, sparse
from jaxslr.model.coefficients import gathered, least_on_box
from jaxslr.model.posing import constraints
from jaxslr.model.posing.constraints import EQUALITY, INEQUALITY
from jaxslr.model.posing.draft import Draft
from jaxslr.model.posing.poser import Posed
from jaxslr.reasons import Cause, Member, Place, Reason, Reasons, Vocabulary
from jaxslr.result import Conflict, Result, Status
from jaxslr.sparse import Sparse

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

KEEPS_SIGN = " A factor of a max or a min must also keep the sign that it has at the defaults."

# What a model calls each field of its Problem. The item is a variable, a ratio or a constraint.
_NAMES = {
    "x": "{item}",
    "c": "the coefficient of {item} in the objective",
    "c0": "the objective's constant",
    "lb": "the lower bound of {item}",
    "ub": "the upper bound of {item}",
    "bounds": "the bounds",
    "ratio": "ratio {item}",
    "ratio alone": "{item}",
    "weights": "the weight of {item}",
    "num": "the coefficient of {variable} in the numerator of {item}",
    "den": "the coefficient of {variable} in the denominator of {item}",
    "num0": "the constant in the numerator of {item}",
    "den0": "the constant in the denominator of {item}",
    "A_ub": "the coefficient of {variable} in {item}",
    "A_eq": "the coefficient of {variable} in {item}",
    "b_ub": "the limit in {item}",
    "b_eq": "the limit in {item}",
}
_KINDS = {"A_ub": INEQUALITY, "b_ub": INEQUALITY, "A_eq": EQUALITY, "b_eq": EQUALITY}

Index = Int[np.ndarray, " chosen"]


def explained(result: Result, posed: Posed) -> Result:
    """Return a flat result with its messages in the model's own terms."""
    if (result.status == Status.OPTIMAL).all():
        return result
    status = result.status.copy()
    messages = reasons.messages(_with_own_conflicts(result._reason, posed), _ModelVocabulary(posed.draft))

    # A constraint whose denominator is at fault has marked its instance with a ratio of 0/0. The last cause stands.
    signs = posed.signs
    is_marked = (status == Status.ZERO_DENOMINATOR)[:, None]
    faults = [
        (signs.value == 0, Status.ZERO_DENOMINATOR, None),
        (signs.undefined, Status.ZERO_DENOMINATOR, UNDEFINED),
        (signs.nowhere, Status.ZERO_DENOMINATOR, NOWHERE),
        *((signs.failure == code, code, sentence) for code, sentence in UNSETTLED.items()),
    ]
    shape = len(status), len(constraints.numbers(posed.draft.signed))
    for is_at_fault, code, sentence in faults:
        for k, chosen in _by_first(is_marked & np.broadcast_to(is_at_fault, shape)):
            quote = constraints.text_of(posed.draft.signed, k)
            verdict = (code, sentence.format(quote)) if sentence else _without_sign(posed.draft, k, quote)
            status[chosen], messages[chosen] = verdict
    return replace(result, status=status, message=messages)


def limit_names(draft: Draft) -> list[str]:
    """Return the names of the lower bounds, of the upper ones, of the rows of A_ub, and of the ratios."""
    vocabulary = _ModelVocabulary(draft)
    bounds = [vocabulary.bound(side, k).name for side in ("lower", "upper") for k in range(draft.size.variables)]
    blocks = draft.of_kind(INEQUALITY)
    written = draft.written_rows
    rows = [
        vocabulary.mention(number).name if number < written else f"an argument of {constraints.text_of(blocks, k)}"
        for k, number in enumerate(constraints.numbers(blocks).tolist())
    ]
    ratios = [block.texts(k) for block in draft.ratios for k in range(len(block.members))]
    return [*bounds, *rows, *ratios]


def _by_first(chosen: Bool[np.ndarray, "batch denominators"]) -> Iterator[tuple[int, Index]]:
    """Yield each denominator that is the first chosen one of some instances, and those instances."""
    index = np.flatnonzero(chosen.any(1))
    if len(index):
        first = chosen[index].argmax(1)
        for k in np.unique(first).tolist():
            yield k, index[first == k]


def _without_sign(draft: Draft, k: int, quote: str) -> tuple[Status, str]:
    """Return the status and the message where the denominator k has no sign that it may have."""
    rows, member = constraints.find(draft.signed, k)
    hidden = draft.hidden.within(gathered(rows.den or {}, np.array([member])))
    if hidden:
        sentence = Cause.HIDDEN_POLE.sentence.format(draft.hidden.texts()[hidden[0]])
        return Status.INVALID_DATA, f"{sentence} It is in {quote}."
    sentence = NOT_POSITIVE if rows.kind == constraints.DIVISOR else NO_SIGN
    return Status.ZERO_DENOMINATOR, sentence.format(quote)


class _ModelVocabulary(Vocabulary):
    """The names of a draft's Problem, for someone who has seen only the model."""

    def __init__(self, draft: Draft) -> None:
        self._draft = draft
        self._variables = [*draft.symbols.column_names(), *draft.hidden.texts()]
        self._mentions: dict[int, Member] = {}

    def message(self, reason: Reason) -> str:
        text = super().message(reason)
        if reason.cause != Cause.BAD_NUMBER:
            return text
        place, number, _ = reason.details
        if place.field == "weights" and number == "NaN" and self._draft.objective.reduce != "sum":
            text += KEEPS_SIGN
        return text[0].upper() + text[1:]

    def name(self, place: Place) -> str:
        item = self._item(place.field, place.entry[0]) if place.entry else ""
        variable = self._variables[place.entry[1]] if len(place.entry) > 1 else ""
        return _NAMES[place.field].format(item=item, variable=variable)

    def members(self, conflict: Conflict) -> Sequence[Member]:
        """Return the constraints and bounds of a conflict, without the rows that define a max, a min or an abs."""
        numbers = [self._numbers[INEQUALITY][k] for k in conflict.ub] + [
            self._numbers[EQUALITY][k] for k in conflict.eq
        ]
        # The model's own constraints come before the base's rows.
        base_rows = self._draft.written[0].row_count if self._draft.symbols.base else 0
        numbers.sort(key=lambda number: (number < base_rows, number))
        rows = [self.mention(number) for number in numbers if number < self._written_rows]
        lower = [self.bound("lower", k) for k in conflict.lower]
        upper = [self.bound("upper", k) for k in conflict.upper]
        return list(dict.fromkeys([*rows, *lower, *upper]))

    def bound(self, side: str, column: int) -> Member:
        """Return the "lower" or the "upper" bound of a column."""
        symbols = self._draft.symbols
        kind = "fixed value" if column in symbols.fixed else f"{side} bound"
        name = self._variables[column]
        owners = (each.key.name for each in symbols.variables.values() if column in each.columns)
        return Member(f"the {kind} of {name}", f"the {kind}s of {next(owners, 'the base')}")

    def _item(self, field: str, k: int) -> str:
        if field in ("x", "c", "lb", "ub"):
            return self._variables[k]
        if field in _KINDS:
            return constraints.text_of(self._draft.of_kind(_KINDS[field]), k)
        for ratios in self._draft.ratios:
            if k < len(ratios.members):
                return ratios.texts(k)
            k -= len(ratios.members)
        return "0"  # the ratio that a linear objective is given

    @cached_property
    def _numbers(self) -> dict[str, list[int]]:
        """For each kind of row, the numbers that the rows have in the model. Those posed as bounds follow A_ub's."""
        numbers = {kind: constraints.numbers(self._draft.of_kind(kind)).tolist() for kind in (INEQUALITY, EQUALITY)}
        for block in self._draft.bound_rows:
            numbers[INEQUALITY] += block.numbers.tolist()
        return numbers

    @cached_property
    def _written_rows(self) -> int:
        return self._draft.written_rows

    def mention(self, number: int) -> Member:
        """Return the row that has this number."""
        if number not in self._mentions:
            written = self._draft.written
            place = bisect_right(written, number, key=lambda constraint: constraint.first) - 1
            self._mentions[number] = Member(written[place].mention(number), written[place].group)
        return self._mentions[number]


def _with_own_conflicts(why: Reasons, posed: Posed) -> Reasons:
    """Return the reasons with each conflict made of what the model itself has."""
    index = np.flatnonzero(reasons.caused_by(why, Cause.CONFLICT))
    # Where the linear constraints alone have no point, the signs of denominators are only guesses.
    linear = np.broadcast_to(posed.signs.conflict, len(why))
    groups: dict[Conflict, list[int]] = defaultdict(list)
    for k in index.tolist():
        groups[linear[k] or why[k].conflict].append(k)

    why = why.copy()
    for conflict, members in groups.items():
        for own, chosen in _with_own_bounds(posed, conflict, np.array(members)):
            why[chosen] = Reason(Cause.CONFLICT, (own,))
    return _with_bound_rows(why, posed) if posed.draft.bound_rows else why


def _with_bound_rows(why: Reasons, posed: Posed) -> Reasons:
    """Return the reasons with each bound of a conflict that a constraint gave replaced by that constraint."""
    problem = posed.problem
    sources = {}  # by instance, side and column: the row, counted as `_ModelVocabulary` counts it
    first = problem.b_ub.shape[-1]
    for block in posed.draft.bound_rows:
        for side, bounds in ((-1, problem.lb), (1, problem.ub)):
            gives = np.broadcast_to(block.gives(side, bounds), (len(why), len(block.terms.columns)))
            for k, term in np.argwhere(gives).tolist():
                sources[k, side, block.terms.columns[term]] = first + int(block.terms.members[term])
        first += len(block.numbers)

    has_conflict = reasons.caused_by(why, Cause.CONFLICT) | reasons.caused_by(why, Cause.CROSSED_BOUNDS)
    for k in np.flatnonzero(has_conflict).tolist():
        conflict = why[k].conflict
        ends = [(k, -1, column) for column in conflict.lower] + [(k, 1, column) for column in conflict.upper]
        rows = [sources[end] for end in ends if end in sources]
        if rows:
            lower = tuple(column for column in conflict.lower if (k, -1, column) not in sources)
            upper = tuple(column for column in conflict.upper if (k, 1, column) not in sources)
            why[k] = Reason(Cause.CONFLICT, (Conflict((*conflict.ub, *rows), conflict.eq, lower, upper),))
    return why


def _with_own_bounds(posed: Posed, conflict: Conflict, index: Index) -> Iterator[tuple[Conflict, Index]]:
    """Yield the conflict with each hidden variable's bound traced to those that imply it, and its instances."""
    hidden = posed.draft.hidden
    epigraphs = posed.arrays.epigraphs
    if not epigraphs or max([*conflict.lower, *conflict.upper], default=-1) < hidden.first:
        yield conflict, index
        return
    instances = fields.select(vars(posed.problem), index)
    owners = np.array(epigraphs.owners)
    floors = np.broadcast_to(hidden.floors(), (math.prod(posed.problem.batch_shape), len(hidden)))[index]
    lower = np.zeros(instances.lb.shape, bool)
    upper = np.zeros(instances.lb.shape, bool)
    lower[:, list(conflict.lower)] = True
    upper[:, list(conflict.upper)] = True

    for k in reversed(range(len(hidden))):  # an inner term has an earlier variable
        column = hidden.first + k
        if not (lower[:, column] | upper[:, column]).any():
            continue
        # Each row reads slopes.x - b <= sign * variable. The highest on the box, or the floor, bounds that below.
        rows = np.flatnonzero(owners == k) + instances.b_ub.shape[1] - len(owners)
        slopes = Sparse.of(sparse.rows_of(instances.A_ub, rows))
        slopes = slopes.with_values(slopes.values * (slopes.pattern.columns != column))
        least, _ = least_on_box(slopes, -instances.b_ub[:, rows], instances.lb, instances.ub)
        near_bound, far_bound = (lower, upper) if epigraphs.signs[k] > 0 else (upper, lower)

        is_highest = np.arange(len(rows)) == least.argmax(1)[:, None]
        at_least = near_bound[:, column, None] & is_highest & (least > floors[:, k, None])
        in_conflict = np.isin(rows, conflict.ub)
        at_most = far_bound[:, column, None] & (in_conflict | ~in_conflict.any())
        rising, falling = map(abs, sparse.signed_parts(slopes.mT))
        lower |= sparse.times(rising, at_least) + sparse.times(falling, at_most) > 0
        upper |= sparse.times(falling, at_least) + sparse.times(rising, at_most) > 0

    sides = np.stack([lower, upper], axis=1)[..., : hidden.first]
    kinds, inverse = np.unique(sides, axis=0, return_inverse=True)
    for k, (own_lower, own_upper) in enumerate(kinds):
        own = conflict._replace(lower=tuple(np.flatnonzero(own_lower)), upper=tuple(np.flatnonzero(own_upper)))
        yield own, index[inverse.ravel() == k]

"""Why an instance ended as it did. A reason travels as data, and becomes text last.

The instances of a batch keep their reasons in an array of objects, with None where there is nothing to say.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int, Shaped

from jaxslr.result import Conflict, Status

Reasons = Shaped[np.ndarray, " batch"]

MOST_LISTED = 5  # variables or ratios in one message
MOST_MEMBERS = 20  # of a conflict that is listed in full
MOST_IN_GROUP = 3  # of a longer one

_PROVEN = "The global optimum, proven to within the tolerance"
_UNVERIFIED = _PROVEN + ", but not verified: "
_ROUNDING = "Rounding errors kept the gap from closing."


class Cause(Enum):
    """Each cause has the status that it leads to, and a sentence with a blank for each detail."""

    def __init__(self, status: Status, sentence: str) -> None:
        self.status = status
        self.sentence = sentence

    CLOSED = Status.OPTIMAL, _PROVEN + "."
    CHECK_NOT_FINITE = Status.OPTIMAL, _UNVERIFIED + "the point, its bound or the data is not finite."
    CHECK_OUT_OF_TIME = Status.OPTIMAL, _UNVERIFIED + "the time limit came before the exact re-check ended."
    INCONSISTENT = (
        Status.OPTIMAL,
        _UNVERIFIED
        + "the constraints are consistent only up to rounding, so no point beside x satisfies them exactly.",
    )

    NO_POINT = Status.INFEASIBLE, "No point satisfies the constraints. Loosen a bound or a right-hand side."
    CONFLICT = Status.INFEASIBLE, "No point satisfies the constraints. In conflict: {}."
    IMPOSSIBLE_LIMIT = (
        Status.INFEASIBLE,
        "No point satisfies the constraints: {} is {}. Loosen a bound or a right-hand side.",
    )
    CROSSED_BOUNDS = (
        Status.INFEASIBLE,
        "No point satisfies the constraints: {} leave no value for {}. Loosen a bound or a right-hand side.",
    )
    NO_WHOLE_POINT = (
        Status.INFEASIBLE,
        "The constraints can be met, but not with whole numbers. Loosen one, or let a variable take fractional values.",
    )

    RUNAWAY = Status.UNBOUNDED, "The objective runs away without limit along {}. Bound these variables."
    UNATTAINED = (
        Status.UNBOUNDED,
        "The objective only approaches a limit, about {1:.7g}, at infinity along {0}. Bound or normalise them.",
    )

    CHANGES_SIGN = (
        Status.ZERO_DENOMINATOR,
        "The denominator of {} changes sign on the region. Add a constraint that keeps it on one side.",
    )
    ALWAYS_ZERO = (
        Status.ZERO_DENOMINATOR,
        "The denominator of {} is zero on the whole region. Remove the ratio, or correct its data.",
    )
    POLE = (
        Status.ZERO_DENOMINATOR,
        "The denominator of {} nears zero, where that term improves without limit."
        " Add a constraint that keeps it away.",
    )
    BEST_AT_POLE = (
        Status.ZERO_DENOMINATOR,
        "The objective is best where the denominator of {} is zero. Add a constraint that keeps it away from zero.",
    )
    POLE_AT_WHOLE_POINT = (
        Status.ZERO_DENOMINATOR,
        "The denominator of {} is zero at a whole point of the region. Add a constraint that excludes it.",
    )
    ONLY_POLES = (
        Status.ZERO_DENOMINATOR,
        "A denominator is zero at every whole point that meets the constraints. Remove the ratio, or correct them.",
    )
    MARKED = (
        Status.ZERO_DENOMINATOR,
        "Ratio {} is 0/0 everywhere, which is how a model marks a constraint that is 0/0 at the best point."
        " x is the optimum of the other terms.",
    )
    NEEDS_MARGIN = (
        Status.ZERO_DENOMINATOR,
        "This method needs denominators that stay away from zero, unlike that of {}. Use method='auto'.",
    )

    BAD_NUMBER = Status.INVALID_DATA, "{} is {}. Give {}."
    NEEDS_BOUNDS = (
        Status.INVALID_DATA,
        "This method needs a bounded region, but this one is unbounded along {}. Use method='auto'.",
    )
    TOO_LARGE = (
        Status.INVALID_DATA,
        "This instance is too large for dense kernels: its method needs a matrix of {:,} entries, over the limit of"
        " {:,}. So many ratios must be convex, or have few variables, a bounded region and denominators well away from"
        " zero.",
    )
    TOO_MANY_FORMS = (
        Status.INVALID_DATA,
        "This instance is too large for dense kernels, and its objective has {:,} different linear forms, over the"
        " limit of {:,} for a large region. Use fewer ratios, or put those with one denominator over it once.",
    )
    HIDDEN_LOOSE = (
        Status.INVALID_DATA,
        "The model gains by making {} other than it is, so only the bound holds."
        " A max or an abs works where less of it is better, and a min where more is.",
    )
    HIDDEN_RAY = (
        Status.INVALID_DATA,
        "The model is unbounded, or it gains by making {} other than it is. Give its variables narrower bounds.",
    )
    HIDDEN_POLE = (
        Status.INVALID_DATA,
        "A denominator can be zero, or only seems so since {} may be other than it is."
        " Give its variables narrower bounds.",
    )

    OUT_OF_TIME = Status.TIME_LIMIT, "The time limit came before the gap closed. Raise time_limit, or loosen atol."
    NO_POINT_IN_TIME = Status.TIME_LIMIT, "The time limit came before this instance had a point. Raise time_limit."
    COMPILING = Status.TIME_LIMIT, "{} At least {:.2g} s went on compiling, which is done once for each shape."
    OUT_OF_NODES = Status.NODE_LIMIT, "The node limit came before the gap closed. Raise node_limit, or loosen atol."
    NO_POINT_IN_NODES = Status.NODE_LIMIT, "The node limit came before this instance had a point. Raise node_limit."
    SLOW = (
        Status.NODE_LIMIT,
        "The search is slow: four times as many nodes hardly narrowed the gap."
        " Give a time_limit or a node_limit to let it go on, or loosen atol.",
    )
    OUT_OF_CUTS = (
        Status.NODE_LIMIT,
        "The gap is still open after {:,} LPs on this large region, which is the most that are kept."
        " Loosen atol, or use fewer ratios.",
    )

    ROUNDING = Status.NUMERICAL_ERROR, _ROUNDING + " Loosen atol, or bring the data closer to one scale."
    ROUNDING_NO_POINT = (
        Status.NUMERICAL_ERROR,
        "Rounding errors left this instance without a point that passes the checks."
        " Bring the data closer to one scale.",
    )
    TOO_FINE = (
        Status.NUMERICAL_ERROR,
        _ROUNDING + " The tolerance is {:.1g}, beside terms of {:.1g}. Loosen atol or rtol.",
    )
    TINY_DENOMINATOR = (
        Status.NUMERICAL_ERROR,
        _ROUNDING
        + " The denominator of {} is {:.1g} at the best point, beside terms of {:.1g}. Keep it farther from zero.",
    )
    VAST_VALUE = (
        Status.NUMERICAL_ERROR,
        _ROUNDING + " At the best point {} is {:.1g}. Give it a realistic bound, or a larger unit.",
    )
    NO_TOLERANCE = (
        Status.NUMERICAL_ERROR,
        "With atol=0 and a best value of 0 there is no tolerance, and a safe bound needs some. Give atol above 1e-100.",
    )
    UNDERFLOW = (
        Status.NUMERICAL_ERROR,
        "The objective is too close to underflow for this tolerance. Give atol above 1e-100, or use larger units.",
    )
    HIGHS_FAILED = (
        Status.NUMERICAL_ERROR,
        "HiGHS did not solve an LP on this large region: {}. Bring the data closer to one scale.",
    )
    UNDECIDED = (
        Status.NUMERICAL_ERROR,
        "Terms grow without limit in both directions along {}, and may cancel. Bound these variables.",
    )
    UNDECIDED_POLE = (
        Status.NUMERICAL_ERROR,
        "The denominator of {} can be zero, and the search could not tell what the objective does there."
        " Add a constraint that keeps it away from zero.",
    )
    ENDLESS = (
        Status.NUMERICAL_ERROR,
        "The search among whole numbers found no end, since some integers have no bounds. Give them realistic ones.",
    )
    # This one only tells the agenda to relax the integers. No result has it.
    IRREGULAR = Status.NUMERICAL_ERROR, "A pole or an open region keeps these integers from a direct search."

    # The status of these two is that of the reason inside.
    RESTS_ON_HIGHS = (
        Status.OPTIMAL,
        "{} On this large region, the bound on whole points is that of HiGHS's own branch and bound, taken on trust.",
    )
    NEAREST = (
        Status.OPTIMAL,
        "The constraints agree only up to the rounding of float32, so the nearest consistent problem was solved. {}",
    )


class Place(NamedTuple):
    """One entry of a Problem's field. Other fields are "x", "ratio", "ratio alone" (without that word) and "bounds"."""

    field: str
    entry: tuple[int, ...] = ()


class Places(NamedTuple):
    """Several variables, or several ratios."""

    field: str
    entries: tuple[int, ...]


class Member(NamedTuple):
    """A row or a bound of a conflict."""

    name: str
    group: str  # what it is one of, such as a constraint with a `for`


class Vocabulary:
    """The names of a Problem's arrays. A model has names of its own."""

    def message(self, reason: "Reason") -> str:
        """Return the reason's sentence, with every place named in this vocabulary."""
        return reason.cause.sentence.format(*(_in_words(detail, self) for detail in reason.details))

    def name(self, place: Place) -> str:
        """Return what the user calls this place."""
        if place.field == "ratio":
            return f"ratio {place.entry[0]}"
        if place.field == "ratio alone":
            return str(place.entry[0])
        if place.field == "bounds":
            return "lb and ub"
        return f"{place.field}{list(place.entry)}" if place.entry else place.field

    def members(self, conflict: Conflict) -> Sequence[Member]:
        """Return a conflict's rows and bounds."""
        groups = zip(("A_ub", "A_eq", "lb", "ub"), conflict)
        return [Member(self.name(Place(field, (k,))), field) for field, group in groups for k in group]

    def listing(self, members: Sequence[Member]) -> str:
        """Return the members of a conflict in words. In a long one, each large group is counted."""
        groups: dict[str, list[str]] = {}
        for name, group in members:
            groups.setdefault(group, []).append(name)
        texts = []
        for group, names in groups.items():
            if len(members) > MOST_MEMBERS and len(names) > MOST_IN_GROUP:
                names = [f"{group} ({len(names):,} of them: {', '.join(names[:2])}, ..., {names[-1]})"]
            texts += names
        return ", ".join(texts)


@dataclass(frozen=True)
class Reason:
    """A cause, and the details that fill the blanks of its sentence."""

    cause: Cause
    details: tuple[Any, ...] = ()

    @property
    def status(self) -> Status:
        return self.details[0].status if self.cause in (Cause.NEAREST, Cause.RESTS_ON_HIGHS) else self.cause.status

    @property
    def conflict(self) -> Conflict | None:
        """The conflict among the details, if there is one."""
        return next((detail for detail in self.details if isinstance(detail, Conflict)), None)


def _in_words(detail: Any, vocabulary: Vocabulary) -> Any:
    match detail:
        case Reason():
            return vocabulary.message(detail)
        case Place():
            return vocabulary.name(detail)
        case Places():
            names = [vocabulary.name(Place(detail.field, (k,))) for k in detail.entries[:MOST_LISTED]]
            return _listed(names, len(detail.entries))
        case Conflict():
            members = vocabulary.members(detail)
            remedy = "Loosen at least one of them" if len(members) > 1 else "Loosen it"
            return f"{vocabulary.listing(members)}. {remedy}"
    return detail


def _listed(names: Sequence[str], count: int) -> str:
    text = ", ".join(names)
    return text if count == len(names) else f"{text} and {count - len(names):,} more"


def no_reasons(count: int) -> Reasons:
    """Return an array in which no instance has a reason."""
    return np.full(count, None)


def present(reasons: Reasons) -> Bool[np.ndarray, " batch"]:
    """Return which instances have a reason."""
    return _identities(reasons) != id(None)


def _identities(reasons: Reasons) -> Int[np.ndarray, " batch"]:
    """Return the `id` of each entry. Those are the array's own bytes, which spares a Python call for each."""
    return np.frombuffer(reasons.tobytes(), np.uintp)


def where(chosen: Bool[Any, " batch"], cause: Cause, *details: Any) -> Reasons:
    """Return one and the same reason for each of the chosen instances."""
    reasons = no_reasons(len(chosen))
    reasons[chosen] = Reason(cause, details)
    return reasons


def only(chosen: Bool[np.ndarray, " batch"], reasons: Reasons) -> Reasons:
    """Return the reasons of the chosen instances, and none for the others."""
    return np.where(chosen, reasons, no_reasons(len(reasons)))


def naming(cause: Cause, field: str, chosen: Bool[np.ndarray, "batch entries"]) -> Reasons:
    """Return, for each instance with any chosen entries, a reason that lists them."""
    reasons = no_reasons(len(chosen))
    index = np.flatnonzero(chosen.any(1))
    if len(index):
        patterns, inverse = np.unique(chosen[index], axis=0, return_inverse=True)
        places = [Places(field, tuple(np.flatnonzero(pattern).tolist())) for pattern in patterns]
        reasons[index] = np.array([Reason(cause, (each,)) for each in places])[inverse.ravel()]
    return reasons


def first_of(reasons: Reasons, *others: Reasons) -> Reasons:
    """Return each instance's first reason among these."""
    for other in others:
        reasons = np.where(present(reasons), reasons, other)
    return reasons


def translated(function: Callable[[Reason], Any], reasons: Reasons, absent: Any, dtype: Any = object) -> np.ndarray:
    """Return `function(reason)` for each instance, or `absent`. It is called once for a reason that many share."""
    results = np.full(len(reasons), absent, dtype)
    index = np.flatnonzero(present(reasons))
    if len(index):
        _, first, inverse = np.unique(_identities(reasons)[index], return_index=True, return_inverse=True)
        results[index] = np.fromiter(map(function, reasons[index[first]]), dtype, len(first))[inverse]
    return results


def within(cause: Cause, reasons: Reasons) -> Reasons:
    """Return each reason, or that of a plain optimum, as the detail of a cause that only adds a remark."""

    def remarked(reason: Reason) -> Reason:
        return Reason(cause, (reason,))

    return translated(remarked, reasons, absent=remarked(Reason(Cause.CLOSED)))


def caused_by(reasons: Reasons, *causes: Cause) -> Bool[np.ndarray, " batch"]:
    """Return which instances have a reason with one of these causes."""
    return translated(lambda reason: reason.cause in causes, reasons, False, bool)


def statuses(reasons: Reasons, absent: int = -1) -> Int[np.ndarray, " batch"]:
    """Return the code of the status that each reason leads to."""
    return translated(lambda reason: reason.status, reasons, absent, int)


def first_for_each(reasons: Reasons, owner: Int[np.ndarray, " batch"], owners: int) -> Reasons:
    """Return for each owner the first of the reasons that belong to it."""
    first = no_reasons(owners)
    index = np.flatnonzero(present(reasons))[::-1]  # the last write wins
    first[owner[index]] = reasons[index]
    return first


def messages(reasons: Reasons, vocabulary: Vocabulary) -> Shaped[np.ndarray, " batch"]:
    """Return each instance's message. One without a reason is a plain optimum."""
    return translated(vocabulary.message, reasons, Cause.CLOSED.sentence)

"""Results while they are being worked out, and the one place that merges what different attempts found."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxslr.fields import Instances
from jaxslr.options import Options
from jaxslr.result import Result, Status

PENDING = -1  # the status of an instance whose search goes on
UNRESOLVED = PENDING, Status.NUMERICAL_ERROR
OUT_OF_TIME = "The time limit came before the gap closed. Raise time_limit, or loosen atol."
NOT_STARTED = "The time limit came before this instance had a point. Raise time_limit."
NO_POINT = "No point satisfies the constraints. Loosen a bound or a right-hand side."
CLASH = "No point satisfies the constraints. In conflict: "
MOST_NAMED = 60  # members of a conflict, in its message


class Verdict(NamedTuple):
    """A status that some instances get without a search."""

    index: Int[np.ndarray, " chosen"]  # type: ignore[assignment]
    status: Status
    messages: Any
    conflicts: Any = None  # an array of objects


def verdict(
    where: Bool[Any, " batch"],
    status: Status,
    message: str | Callable[[int], str],
    index: Int[np.ndarray, " batch"] | None = None,
) -> Verdict:
    """The verdict on the instances, or those of `index`, that `where` marks. `message` is told the place."""
    places = np.flatnonzero(where)
    messages = [message] * len(places) if isinstance(message, str) else list(map(message, places.tolist()))
    return Verdict(places if index is None else index[places], status, messages)


def clash(members: Sequence[str]) -> str:
    """The message for a conflict."""
    more = f" and {len(members) - MOST_NAMED:,} more" if len(members) > MOST_NAMED else ""
    return f"{CLASH}{', '.join(members[:MOST_NAMED])}{more}. Loosen {'at least one of them' if members[1:] else 'it'}."


def blank(like: Instances, maximize: bool, count: int) -> Result:
    """Pending results, of which nothing is known."""
    return Result(
        status=np.full(count, PENDING),
        message=np.full(count, "", object),
        x=np.full((count, like.lb.shape[1]), np.nan),
        value=np.full(count, np.nan),
        bound=np.full(count, np.inf if maximize else -np.inf),
        nodes=np.zeros(count, int),
        verified=np.zeros(count, bool),
        dual_ub=np.full((count, like.b_ub.shape[1]), np.nan),
        dual_eq=np.full((count, like.b_eq.shape[1]), np.nan),
        _exact=np.full(count, None),
        _conflict=np.full(count, None),
    )


def with_verdicts(result: Result, verdicts: Iterable[Verdict]) -> Result:
    """The results with these statuses and messages. An instance's first verdict stands."""
    status = result.status.copy()
    message = result.message.copy()
    conflict = result._conflict.copy()
    for index, code, messages, conflicts in reversed([*verdicts]):
        status[index] = code
        message[index] = messages
        conflict[index] = conflicts
    return replace(result, status=status, message=message, _conflict=conflict)


def write(table: Result, index: Any, part: Result) -> None:
    """Copy `part` into these places of the table."""
    for name, array in vars(table).items():
        array[index] = getattr(part, name)


def merged(old: Result, new: Result, maximize: bool, options: Options) -> Result:
    """What two attempts show together: a definite new answer, or else the better point and the better bound.

    A bound that the other attempt's point refutes is dropped, with whatever rests on it.
    """
    sign = -1 if maximize else 1
    had_point = ~np.isnan(old.value)
    refuted = (sign * (new.bound - old.value) > options.tolerance(old.value)) | (
        had_point & (new.status == Status.INFEASIBLE)
    )
    new = replace(
        new,
        nodes=old.nodes + new.nodes,
        status=np.where(refuted & (new.status != PENDING), Status.NUMERICAL_ERROR, new.status),
    )
    unresolved = np.isin(new.status, UNRESOLVED)
    if not unresolved.any():
        return new
    result = new[np.arange(len(new))]
    result.message[refuted] = old.message[refuted]
    result.verified[refuted] = False
    result._exact[refuted] = None
    result._conflict[refuted] = None
    older = unresolved & had_point & ~(sign * new.value < sign * old.value)
    for name in ("x", "value", "dual_ub", "dual_eq"):
        getattr(result, name)[older] = getattr(old, name)[older]
    bounds = sign * np.stack([old.bound, new.bound])
    bounds[bounds - sign * result.value > options.tolerance(result.value)] = -np.inf
    result.bound[unresolved] = sign * np.fmin(bounds.max(0), sign * result.value)[unresolved]
    return result


def listed(names: str, chosen: Bool[np.ndarray, " items"], most: int = 5) -> str:
    """Say, "x[0], x[2]" for `listed("x[{}]", ...)`."""
    index = np.flatnonzero(chosen)
    return ", ".join(map(names.format, index[:most])) + (f" and {len(index) - most} more" if len(index) > most else "")

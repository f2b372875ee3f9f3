"""A base's part of a model: the terms that its names stand for, and its rows."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Int

from jaxslr.bases import Base
from jaxslr.io.spelling import shortened
from jaxslr.model import limits
from jaxslr.model.coefficients import ONE, Affine, Coefficient, Places, Terms, taken
from jaxslr.model.declarations.keys import Bound, Ends
from jaxslr.model.posing.constraints import EQUALITY, INEQUALITY, Rows
from jaxslr.model.sets import Set


def terms_of_rows(base: Base, rows: Terms, weights: Coefficient) -> Affine:
    """Return for each member a weighted sum of the base's rows. In `rows`, a row stands in place of each column."""
    pattern = base.matrix.pattern
    limits.check(int(np.diff(pattern.starts)[rows.columns].sum()), limits.MOST_ENTRIES, "it would have {} terms")
    entries, owners = pattern.entries_of(rows.columns)
    terms = Terms(rows.members[owners], pattern.columns[entries])
    return {terms: taken(weights, owners) * base.matrix.values[entries]}


def objective_of(base: Base, members: int) -> Affine:
    """Return the base's objective, for each of this many members."""
    last_row = Terms(np.arange(members), np.full(members, len(base.rows)))
    return terms_of_rows(base, last_row, np.float64(1)) | {ONE: np.float64(base.objective_constant)}


class BaseRows:
    """The base's rows as a constraint, with a member for each row that has a limit. They come first in a model.

    A member is one equality, or an inequality for each end that is not written as infinite.
    """

    first = 0
    kept = None
    group = "the rows of the base"

    def __init__(self, base: Base, names: Set, ends: Sequence[Ends]) -> None:
        self._base = base
        self._names = names
        self._ends = ends
        has_lower = np.zeros(len(names), bool)
        has_upper = np.zeros(len(names), bool)
        is_equality = np.zeros(len(names), bool)
        for each in ends:
            has_lower[each.places] = each.lower != -np.inf
            has_upper[each.places] = each.upper != np.inf
            is_equality[each.places] = each.lower == each.upper
        # For each row, whether it has a lower link, an upper link and an equality.
        has_link = np.column_stack([has_lower & ~is_equality, has_upper & ~is_equality, is_equality])
        self._row_of_link, self._side_of_link = np.nonzero(has_link)
        self._rows, self.links = np.unique(self._row_of_link, return_counts=True)

    @property
    def size(self) -> int:
        return len(self._rows)

    @property
    def row_count(self) -> int:
        return len(self._row_of_link)

    @property
    def directions(self) -> Int[np.ndarray, " rows"]:
        """For each row of the Problem, 1 if raising its limit loosens it, and -1 if that tightens it."""
        return np.where(self._side_of_link == 0, -1, 1)

    def blocks(self, lower: Coefficient, upper: Coefficient) -> list[Rows]:
        """Return the rows of the Problem, given both ends of every row of the base."""
        return [
            self._block(INEQUALITY, self._side_of_link == 0, -1.0, lower),
            self._block(INEQUALITY, self._side_of_link == 1, 1.0, upper),
            self._block(EQUALITY, self._side_of_link == 2, 1.0, upper),
        ]

    def label(self, member: int) -> str:
        """Return a member's name in a report."""
        return self._names[self._rows[member]]

    def written(self, member: int) -> str:
        """Return a member with its limits, such as CAP <= capacity."""
        name = shortened(self.label(member), 60)
        lower, upper = self._limits[self._rows[member]]
        if lower == upper:
            return f"{name} == {_as_text(upper)}"
        start = "" if lower == -np.inf else f"{_as_text(lower)} <= "
        end = "" if upper == np.inf else f" <= {_as_text(upper)}"
        return f"{start}{name}{end}"

    def mention(self, number: int) -> str:
        """Return how a conflict names the row with this number."""
        row = self._row_of_link[number]
        name = shortened(self._names[row])
        if self.links[np.searchsorted(self._rows, row)] == 1:
            return name
        return f"{name} ({'upper' if self._side_of_link[number] else 'lower'} limit)"

    def _block(self, kind: str, chosen: Bool[np.ndarray, " rows"], sign: float, ends: Coefficient) -> Rows:
        """Return sign * (row - end) for the chosen links."""
        numbers: Places = np.flatnonzero(chosen)
        rows = self._row_of_link[numbers]
        affine = terms_of_rows(self._base, Terms(np.arange(len(rows)), rows), np.float64(sign))
        affine[ONE] = -sign * ends[..., rows]
        return Rows(kind, affine, None, numbers, lambda k: shortened(self._names[rows[k]]))

    @cached_property
    def _limits(self) -> dict[int, tuple[Bound, Bound]]:
        """The two ends of each row, as they are written."""
        found: dict[int, tuple[Bound, Bound]] = {}
        for each in self._ends:
            lower, upper = (np.broadcast_to(end, len(each.places)).tolist() for end in (each.lower, each.upper))
            found |= zip(map(int, each.places), zip(lower, upper))
        return found


def _as_text(end: Bound) -> str:
    return shortened(end, 40) if isinstance(end, str) else f"{end:.10g}"

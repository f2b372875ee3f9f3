"""A sparse LU factorisation in rational arithmetic, with product-form updates.

No pivot is too small for exact arithmetic, so they are chosen for sparsity alone: singletons first, then by
Markowitz's rule. What is left when that gets dear is the dense nucleus.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from flint import fmpq

from jaxslr.exact.deadline import require_time
from jaxslr.exact.lifting import Nucleus
from jaxslr.exact.rationals import ZERO, Vector, subtract

# Elimination stops at a pivot that would change more entries than this. Each costs a gcd, and lifting needs none.
MOST_FILL = 100


class Pivot(NamedTuple):
    """One step of elimination, with the other entries that its row and its column had then."""

    row: int
    column: int
    value: fmpq
    in_row: Vector
    in_column: Vector

    def transposed(self) -> "Pivot":
        return Pivot(self.column, self.row, self.value, self.in_column, self.in_row)


class Update(NamedTuple):
    """A change of basis: the entering column is rate * the leaving one + a combination of the others."""

    leaving: int
    entering: int
    rate: fmpq
    others: Vector


class Factors:
    """A basis B: a largest independent set of the given columns, completed by slacks.

    Row i's slack has the label `first_slack + i` and the column -e_i.
    """

    def __init__(self, columns: Mapping[int, Vector], rows: int, first_slack: int, deadline: float) -> None:
        self.deadline = deadline
        self.updates = list[Update]()
        self.pivots, rest = _eliminate(columns, rows, deadline)
        self.nucleus = Nucleus({i: row for i, row in rest.items() if row}, deadline)
        self.labels = {pivot.column for pivot in self.pivots} | set(self.nucleus.columns)
        # A dependent row is solved last of all, for its slack.
        spare = sorted(rest.keys() - self.nucleus.rows)
        self.pivots += [Pivot(i, first_slack + i, fmpq(-1), rest[i], {}) for i in spare]
        self.labels.update(first_slack + i for i in spare)
        self.transposed = [pivot.transposed() for pivot in self.pivots]

    def solve(self, side: Vector) -> Vector:
        """The x, by label, with B x = side."""
        x = self._substitute(dict(side), transposed=False)
        for leaving, entering, rate, others in self.updates:
            if leaving in x:
                require_time(self.deadline)
                x[entering] = x.pop(leaving) / rate
                subtract(x, x[entering], others)
        return x

    def inverse_row(self, label: int) -> Vector:
        """The y, by row, for which y B is 1 at this label and 0 at the others."""
        side = {label: fmpq(1)}
        for leaving, entering, rate, others in reversed(self.updates):
            require_time(self.deadline)
            if rest := side.pop(entering, 0) - _dot(side, others):
                side[leaving] = rest / rate
        return self._substitute(side, transposed=True)

    def replace(self, leaving: int, entering: int, solved: Vector) -> None:
        """Nothing: the entering label, whose column has this `solve`, takes the leaving one's place."""
        others = dict(solved)
        self.updates.append(Update(leaving, entering, others.pop(leaving), others))
        self.labels ^= {leaving, entering}

    def _substitute(self, side: Vector, transposed: bool) -> Vector:
        """The solution for the basis as first factored: forward through the pivots, the nucleus, and back."""
        pivots = self.transposed if transposed else self.pivots
        for row, _, value, _, in_column in pivots:
            if in_column and row in side:
                require_time(self.deadline)
                subtract(side, side[row] / value, in_column)
        # The nucleus's long denominator is kept aside until the end, which saves a long gcd in every sum.
        x, denominator = self.nucleus.solve(side, transposed)
        for row, column, value, in_row, _ in reversed(pivots):
            if row in side or not in_row.keys().isdisjoint(x.keys()):
                require_time(self.deadline)
                if rest := side.get(row, 0) * denominator - _dot(in_row, x):
                    x[column] = rest / value
        return x if denominator == 1 else dict(_divided(x, denominator, self.deadline))


def _dot(short: Vector, long: Vector) -> fmpq:
    """The inner product."""
    return sum((entry * long[key] for key, entry in short.items() if key in long), ZERO)


def _divided(vector: Vector, denominator: fmpq, deadline: float) -> Iterable[tuple[int, fmpq]]:
    """The entries over the denominator. Each takes a long gcd."""
    for key, entry in vector.items():
        require_time(deadline)
        yield key, entry / denominator


def _eliminate(given: Mapping[int, Vector], count: int, deadline: float) -> tuple[list[Pivot], dict[int, Vector]]:
    """The cheap pivots in order, and what they leave of the other rows."""
    rows: dict[int, Vector] = {i: {} for i in range(count)}
    columns = {j: set(column) for j, column in given.items() if column}
    for j, column in given.items():
        require_time(deadline)
        for i, entry in column.items():
            rows[i][j] = entry
    pivots = []
    # Places that may hold a singleton.
    candidates = [(i, j) for i, row in rows.items() if len(row) == 1 for j in row]
    candidates += [(i, j) for j, column in columns.items() if len(column) == 1 for i in column]
    while place := candidates.pop() if candidates else _sparsest(rows, columns):
        i, j = place
        if j not in rows.get(i, ()):
            continue
        require_time(deadline)
        in_row = rows.pop(i)
        pivot = Pivot(i, j, in_row.pop(j), in_row, {k: rows[k].pop(j) for k in columns.pop(j) if k != i})
        pivots.append(pivot)
        for k, entry in pivot.in_column.items():
            if in_row:
                subtract(rows[k], entry / pivot.value, in_row)
            if len(rows[k]) == 1:
                candidates.append((k, min(rows[k])))
        for label in in_row:
            present = columns[label]
            present.remove(i)
            for k in pivot.in_column:
                (present.add if label in rows[k] else present.discard)(k)
            if len(present) == 1:
                candidates.append((min(present), label))
    return pivots, rows


def _sparsest(rows: Mapping[int, Vector], columns: Mapping[int, set[int]]) -> tuple[int, int] | None:
    """The place of least fill in the shortest row and the shortest column, or None if that is too much."""
    if not any(rows.values()):
        return None
    _, row = min((len(row), i) for i, row in rows.items() if row)
    _, column = min((len(column), j) for j, column in columns.items() if column)
    places = [(row, j) for j in rows[row]] + [(i, column) for i in columns[column]]
    fill, i, j = min(((len(rows[i]) - 1) * (len(columns[j]) - 1), i, j) for i, j in places)
    return (i, j) if fill <= MOST_FILL else None

"""A sparse LU factorisation in rational arithmetic, with product-form updates.

No pivot is too small for exact arithmetic, so they are chosen for sparsity alone: singletons first, then by
Markowitz's rule. What is left when that gets dear is the dense nucleus, which is solved by p-adic lifting
(Dixon, 1982). FLINT's own solver does the same, but cannot be interrupted, and inverts the matrix again for each
right-hand side.
"""

import heapq
from collections.abc import Mapping, Sized
from typing import NamedTuple

from flint import fmpq, fmpq_mat, fmpz, fmpz_mat, nmod_mat

from jaxslr.exact.arithmetic import ZERO, Vector, dot, require_time, subtract

# Elimination stops at a pivot that would change more entries than this. Each costs a gcd, and lifting needs none.
MOST_FILL = 100

# It fits a machine word, and unlike 2**61 - 1 it is not near a power of two, as sums of floats tend to be.
PRIME = 2_718_281_828_459_045_269
# One solve of size k takes about this times k**3. The inversion, which cannot be interrupted, takes a tenth of that.
SECONDS_PER_CUBE = 1e-8


class Pivot(NamedTuple):
    """A pivot is one step of elimination, with the other entries that its row and its column had then."""

    row: int
    column: int
    value: fmpq
    in_row: Vector
    in_column: Vector

    def transposed(self) -> "Pivot":
        """Return the same step in the transposed matrix."""
        return Pivot(self.column, self.row, self.value, self.in_column, self.in_row)


class Update(NamedTuple):
    """An update is a change of basis: the entering column is rate * the leaving one + a mix of the others."""

    leaving: int
    entering: int
    rate: fmpq
    others: Vector


class Factors:
    """These are the factors of a basis B: a largest independent set of the given columns, completed by slacks.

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
        """Return the x, by label, with B x = side."""
        x = self._substitute(dict(side), transposed=False)
        for leaving, entering, rate, others in self.updates:
            if leaving in x:
                require_time(self.deadline)
                x[entering] = x.pop(leaving) / rate
                subtract(x, x[entering], others)
        return x

    def inverse_row(self, label: int) -> Vector:
        """Return the y, by row, for which y B is 1 at this label and 0 at the others."""
        side = {label: fmpq(1)}
        for leaving, entering, rate, others in reversed(self.updates):
            require_time(self.deadline)
            rest = side.pop(entering, 0) - dot(side, others)
            if rest:
                side[leaving] = rest / rate
        return self._substitute(side, transposed=True)

    def replace(self, leaving: int, entering: int, solved: Vector) -> None:
        """Put the entering label in the leaving one's place. `solved` is the `solve` of its column."""
        others = dict(solved)
        self.updates.append(Update(leaving, entering, others.pop(leaving), others))
        self.labels ^= {leaving, entering}

    def _substitute(self, side: Vector, transposed: bool) -> Vector:
        """Solve with the basis as first factored: forward through the pivots, then the nucleus, and back."""
        pivots = self.transposed if transposed else self.pivots
        for pivot in pivots:
            if pivot.in_column and pivot.row in side:
                require_time(self.deadline)
                subtract(side, side[pivot.row] / pivot.value, pivot.in_column)
        # The nucleus's long denominator is kept aside until the end, which saves a long gcd in every sum.
        x, denominator = self.nucleus.solve(side, transposed)
        for pivot in reversed(pivots):
            if pivot.row in side or not pivot.in_row.keys().isdisjoint(x.keys()):
                require_time(self.deadline)
                rest = side.get(pivot.row, 0) * denominator - dot(pivot.in_row, x)
                if rest:
                    x[pivot.column] = rest / pivot.value
        if denominator != 1:
            for label in x:
                require_time(self.deadline)  # each division takes a long gcd
                x[label] = x[label] / denominator
        return x


def _eliminate(given: Mapping[int, Vector], count: int, deadline: float) -> tuple[list[Pivot], dict[int, Vector]]:
    """Take the cheap pivots. Returns them in order, and what they leave of the other rows."""
    rows: dict[int, Vector] = {i: {} for i in range(count)}
    columns = {j: set(column) for j, column in given.items() if column}
    for j, column in given.items():
        require_time(deadline)
        for i, entry in column.items():
            rows[i][j] = entry
    pivots: list[Pivot] = []
    # Places that may hold a singleton.
    candidates = [(i, j) for i, row in rows.items() if len(row) == 1 for j in row]
    candidates += [(i, j) for j, column in columns.items() if len(column) == 1 for i in column]
    short_rows = _Shortest(rows)
    short_columns = _Shortest(columns)
    while True:
        place = candidates.pop() if candidates else _sparsest(rows, columns, short_rows.find(), short_columns.find())
        if place is None:
            return pivots, rows
        i, j = place
        if j not in rows.get(i, ()):
            continue
        require_time(deadline)
        in_row = rows.pop(i)
        value = in_row.pop(j)
        in_column = {k: rows[k].pop(j) for k in columns.pop(j) if k != i}
        pivot = Pivot(i, j, value, in_row, in_column)
        pivots.append(pivot)
        short_rows.changed.update(in_column)
        short_columns.changed.update(in_row)
        for k, entry in pivot.in_column.items():
            if in_row:
                subtract(rows[k], entry / pivot.value, in_row)
            if len(rows[k]) == 1:
                candidates.append((k, min(rows[k])))
        for label in in_row:
            present = columns[label]
            present.remove(i)
            for k in pivot.in_column:
                if label in rows[k]:
                    present.add(k)
                else:
                    present.discard(k)
            if len(present) == 1:
                candidates.append((min(present), label))


class _Shortest:
    """Finds the shortest of some rows, or columns, as elimination changes them."""

    def __init__(self, lines: Mapping[int, Sized]) -> None:
        self._lines = lines
        self._heap: list[tuple[int, int]] = []  # each length that a line has had
        self.changed = set(lines)

    def find(self) -> int | None:
        """Return the shortest line that is not empty."""
        lines = self._lines
        for key in self.changed:
            if lines.get(key):
                heapq.heappush(self._heap, (len(lines[key]), key))
        self.changed.clear()
        while self._heap:
            length, key = self._heap[0]
            if len(lines.get(key, ())) == length:
                return key
            heapq.heappop(self._heap)
        return None


def _sparsest(
    rows: Mapping[int, Vector], columns: Mapping[int, set[int]], row: int | None, column: int | None
) -> tuple[int, int] | None:
    """Return the place of least fill in the shortest row and the shortest column, or None if that is too much."""
    if row is None or column is None:
        return None
    places = [(row, j) for j in rows[row]] + [(i, column) for i in columns[column]]
    fill, i, j = min(((len(rows[i]) - 1) * (len(columns[j]) - 1), i, j) for i, j in places)
    return (i, j) if fill <= MOST_FILL else None


class Nucleus:
    """The nucleus is a largest invertible block of some rows.

    It may fall short if PRIME divides a minor, which only costs pivots.
    """

    def __init__(self, rows: Mapping[int, Vector], deadline: float) -> None:
        self.rows = list(rows)
        self.columns = sorted(set().union(*rows.values()))
        self.deadline = deadline
        require_time(deadline, SECONDS_PER_CUBE * len(rows) * len(self.columns) * min(len(rows), len(self.columns)))
        self._invert(rows)

    def _invert(self, rows: Mapping[int, Vector]) -> None:
        """Scale the block's rows to integers, cut it down to full rank, and invert it modulo PRIME."""
        entries = []
        self.scales = []
        for i in self.rows:
            require_time(self.deadline)
            numerators, scale = fmpq_mat([[rows[i].get(j, 0) for j in self.columns]]).numer_denom()
            entries += numerators.entries()
            self.scales.append(scale)
        self.matrix = fmpz_mat(len(self.rows), len(self.columns), entries)
        self.norm = len(self.rows) * max(map(abs, entries), default=0)
        residues = nmod_mat(self.matrix, PRIME)
        if len(self.rows) == len(self.columns) == residues.rank():
            self.inverse = residues.inv() if self.rows else residues
        else:
            self.rows = [self.rows[i] for i in _pivot_columns(residues.transpose())]
            self.columns = [self.columns[j] for j in _pivot_columns(residues)]
            self._invert(rows)

    def solve(self, side: Vector, transposed: bool) -> tuple[Vector, fmpq]:
        """Return the z and d for which z / d solves the block's part of the system, or of the transposed one."""
        given = [side.get(key, ZERO) for key in (self.columns if transposed else self.rows)]
        if not any(given):
            return {}, fmpq(1)
        if transposed:
            z, d = self._lift(self.matrix.transpose(), self.inverse.transpose(), given)
            return {i: fmpq(entry * scale) for i, entry, scale in zip(self.rows, z, self.scales) if entry}, d
        z, d = self._lift(self.matrix, self.inverse, [entry * scale for entry, scale in zip(given, self.scales)])
        return {j: fmpq(entry) for j, entry in zip(self.columns, z) if entry}, d

    def _lift(self, matrix: fmpz_mat, inverse: nmod_mat, side: list[fmpq]) -> tuple[list[fmpz], fmpq]:
        """Return the z and d with matrix z = d side. It finds z / d modulo powers of PRIME until that is recognised."""
        size = len(side)
        residual, unit = fmpq_mat(size, 1, side).numer_denom()
        largest = max(map(abs, residual.entries()))
        expansion = fmpz_mat(size, 1)
        modulus = fmpz(1)
        digits = 0
        while True:
            for _ in range(digits // 2 + 2):
                require_time(self.deadline)
                modular = inverse * nmod_mat(residual, PRIME)
                digit = fmpz_mat(size, 1, list(map(int, modular.entries())))
                residual = (residual - matrix * digit) / PRIME
                expansion = expansion + digit * modulus
                modulus = modulus * PRIME
                digits = digits + 1
            d = _denominator(expansion.entries(), modulus, self.deadline)
            if d:
                z = [_balanced(entry * d, modulus, self.deadline) for entry in expansion.entries()]
                # The equations hold modulo a number that is larger than their terms, so they hold.
                if self.norm * max(map(abs, z)) + d * largest < modulus:
                    return z, fmpq(d * unit)


def _pivot_columns(matrix: nmod_mat) -> list[int]:
    """Return the first largest set of independent columns."""
    echelon, rank = matrix.rref()
    columns: list[int] = []
    for j in range(matrix.ncols()):
        if len(columns) < rank and int(echelon[len(columns), j]):
            columns.append(j)
    return columns


def _balanced(value: fmpz, modulus: fmpz, deadline: float) -> fmpz:
    """Return the residue of least magnitude."""
    require_time(deadline)
    return (value + modulus // 2) % modulus - modulus // 2


def _denominator(residues: list[fmpz], modulus: fmpz, deadline: float) -> fmpz | None:
    """Find a common denominator of small fractions with these residues, by Euclid's algorithm; or None."""
    small = modulus.isqrt()
    denominator = fmpz(1)
    for residue in residues:
        previous = modulus
        remainder = abs(_balanced(residue * denominator, modulus, deadline))
        previous_factor = fmpz(0)
        factor = fmpz(1)
        while remainder > small:
            require_time(deadline)
            quotient, rest = divmod(previous, remainder)
            next_factor = previous_factor + quotient * factor
            previous = remainder
            remainder = rest
            previous_factor = factor
            factor = next_factor
        denominator *= factor
        if denominator > small:
            return None
    return denominator

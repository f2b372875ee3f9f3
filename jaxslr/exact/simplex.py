"""A bounded simplex in rational arithmetic: from any basis to a feasible point, or a proof that there is none.

It is the revised dual simplex with a zero objective. Label j < n is the variable x[j], and label n + i is the
row A[i].x. A basis *holds* n independent labels at values within their bounds, and those determine the rest.
A pivot holds a violated label at its bound, and lets go of one that can move so as to bring it there.
"""

import itertools
import time
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from flint import fmpq, fmpq_mat, fmpz_mat

# The largest pivot moves the point least, but may cycle. After this many such pivots for each row,
# Bland's least-index rule takes over, which cannot.
LARGEST_PIVOTS_PER_ROW = 3


class Polyhedron(NamedTuple):
    """lower <= (x, A x) <= upper, where None is no bound."""

    A: Sequence[Sequence[int]]
    lower: Sequence[fmpq | None]
    upper: Sequence[fmpq | None]

    @property
    def variables(self) -> int:
        return len(self.lower) - len(self.A)

    def can_rise(self, label: int, value: fmpq) -> bool:
        return (upper := self.upper[label]) is None or value < upper

    def can_fall(self, label: int, value: fmpq) -> bool:
        return (lower := self.lower[label]) is None or value > lower

    def clip(self, label: int, value: fmpq) -> fmpq:
        lower, upper = self.lower[label], self.upper[label]
        if lower is not None and value < lower:
            return lower
        return upper if upper is not None and value > upper else value


class Block(NamedTuple):
    """The part of A that a basis must invert: its held rows, and the variables that it does not hold."""

    rows: list[int]
    columns: list[int]
    matrix: fmpz_mat


def feasible_point(
    polyhedron: Polyhedron, start: Sequence[fmpq], nonbasic: Iterable[int], deadline: float
) -> list[fmpq] | None:
    """A point of the polyhedron, or None if it is empty. Raises TimeoutError after the deadline.

    The labels in `nonbasic` are first held at their values in `start`. They may be dependent, or too few.
    """
    if any(lo is not None and hi is not None and lo > hi for lo, hi in zip(polyhedron.lower, polyhedron.upper)):
        return None
    n = polyhedron.variables
    A = fmpz_mat(len(polyhedron.A), n, list(itertools.chain.from_iterable(polyhedron.A)))
    sizes = [1] * n + [max(map(abs, row)) for row in polyhedron.A]
    held = {label: polyhedron.clip(label, start[label]) for label in _independent(polyhedron, set(nonbasic))}
    pivots = 0
    while time.monotonic() <= deadline:
        block = _block(polyhedron, held)
        values = _values(A, block, held)
        violated = next((label for label, value in enumerate(values) if value != polyhedron.clip(label, value)), None)
        if violated is None:
            return values[:n]
        bound = polyhedron.clip(violated, values[violated])
        rates = _helpful(polyhedron, held, _rates(A, block, violated), rise=bound > values[violated])
        if not rates:  # every held label is already at its best for the violated one: a Farkas certificate
            return None
        if pivots < LARGEST_PIVOTS_PER_ROW * len(polyhedron.A):
            del held[max(rates, key=lambda label: abs(rates[label]) * sizes[label])]
        else:
            del held[min(rates)]
        held[violated] = bound
        pivots += 1
    raise TimeoutError


def _block(polyhedron: Polyhedron, held: Mapping[int, fmpq] | set[int]) -> Block:
    n = polyhedron.variables
    rows, columns = [label - n for label in sorted(held) if label >= n], [j for j in range(n) if j not in held]
    return Block(rows, columns, fmpz_mat(len(rows), len(columns), [polyhedron.A[i][j] for i in rows for j in columns]))


def _independent(polyhedron: Polyhedron, labels: set[int]) -> set[int]:
    """A basis near these labels: keep a largest invertible part of their block, and hold all other variables."""
    n, block = polyhedron.variables, _block(polyhedron, labels)
    rows = {n + block.rows[i] for i in _pivot_columns(block.matrix.transpose())}
    return rows | (set(range(n)) - {block.columns[j] for j in _pivot_columns(block.matrix)})


def _pivot_columns(matrix: fmpz_mat) -> Iterable[int]:
    if matrix.rank() == matrix.ncols():
        return range(matrix.ncols())
    echelon, _, rank = matrix.rref()
    return [next(j for j, entry in enumerate(row) if entry) for row in echelon.tolist()[:rank]]


def _values(A: fmpz_mat, block: Block, held: Mapping[int, fmpq]) -> list[fmpq]:
    """The value of every label: solve the held rows for the variables that are not held."""
    n = A.ncols()
    x = fmpq_mat(n, 1, [held.get(j, 0) for j in range(n)])
    partial = A * x
    missing = fmpq_mat(len(block.rows), 1, [held[n + i] - partial[i, 0] for i in block.rows])
    for j, value in zip(block.columns, fmpq_mat(block.matrix).solve(missing).entries()):
        x[j, 0] = value
    return x.entries() + (A * x).entries()


def _rates(A: fmpz_mat, block: Block, label: int) -> list[fmpq]:
    """One row of the tableau: how fast this label moves with each held one.

    With g the label's gradient in x, the rows' rates y solve y A = g on the block, and the variables' are g - y A.
    """
    m, n = A.nrows(), A.ncols()
    gradient = [A[label - n, j] if label >= n else int(j == label) for j in range(n)]
    wanted = fmpq_mat(len(block.columns), 1, [gradient[j] for j in block.columns])
    y = fmpq_mat(1, m)
    for i, rate in zip(block.rows, fmpq_mat(block.matrix.transpose()).solve(wanted).entries()):
        y[0, i] = rate
    return (fmpq_mat(1, n, gradient) - y * A).entries() + y.entries()


def _helpful(polyhedron: Polyhedron, held: Mapping[int, fmpq], rates: list[fmpq], rise: bool) -> dict[int, fmpq]:
    """The rates of the held labels that have room to move the violated one the way it must go."""
    return {
        label: rate
        for label, value in held.items()
        if (rate := rates[label]) and (polyhedron.can_rise if (rate > 0) == rise else polyhedron.can_fall)(label, value)
    }

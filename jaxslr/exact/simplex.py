"""A bounded simplex in rational arithmetic: from any basis to a feasible point, or a proof that there is none.

It is the revised dual simplex with a zero objective. Label j < n is the variable x[j], and label n + i is the
row A[i].x, so the labels' values v satisfy [A, -I] v = 0. A basis *holds* n labels at floats within their bounds,
and those determine the rest. A pivot holds a violated label at its bound, and lets go of one that can bring it there.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from flint import fmpq
from jaxtyping import Bool, Float, Int, Shaped

from jaxslr.exact.arithmetic import (
    ZERO,
    Vector,
    cleared,
    dot,
    homogeneous,
    nearest,
    products,
    rational,
    require_time,
    subtract,
)
from jaxslr.exact.bases import repaired, with_unit_rows
from jaxslr.exact.lu import Factors
from jaxslr.lp import Polytope
from jaxslr.sparse import Sparse, columns_scaled, rows_of, times

# The largest pivot moves the point least, but may cycle. After this many such pivots for each row,
# Bland's least-index rule takes over, which cannot.
LARGEST_PIVOTS_PER_ROW = 3
# Each update lengthens every later solve, so after this many the basis is factored anew.
MOST_UPDATES = 30
# With so many rows, floating point suggests a new basis after each of these numbers of pivots.
MANY_ROWS = 200
REPAIRS_AT = 2, 4, 8, 32
MOST_ROOM = 1e9  # a bound that is this many times farther than the worst violation is left out of that


class Polyhedron(NamedTuple):
    """A polyhedron is the x with lower <= (x, A x) <= upper."""

    A: Sparse
    lower: Float[np.ndarray, " labels"]
    upper: Float[np.ndarray, " labels"]
    unit: Float[np.ndarray, " variables"]  # in which pivots are compared

    def column(self, label: int) -> Vector:
        """Return one column of [A, -I]."""
        if label >= self.A.shape[1]:
            return {label - self.A.shape[1]: fmpq(-1)}
        transposed, order = self.A.pattern.transposed
        entries = slice(*transposed.starts[label : label + 2])
        pairs = zip(transposed.columns[entries].tolist(), self.A.values[order[entries]].tolist())
        return {row: rational(value) for row, value in pairs if value}

    def broken_bound(self, label: int, value: fmpq) -> float | None:
        """Return the bound that this value of the label violates, if any."""
        lower = self.lower.item(label)
        upper = self.upper.item(label)
        if lower > -math.inf and value < rational(lower):
            return lower
        if upper < math.inf and value > rational(upper):
            return upper
        return None


class Point(NamedTuple):
    """A point is a feasible basis, the values of its held labels (zero for the others), and those of the basic."""

    factors: Factors
    held: Float[np.ndarray, " labels"]
    basic: Vector


class Ray(NamedTuple):
    """A ray is Farkas's proof of emptiness: weights.v = 0 wherever [A, -I] v = 0, yet it is > 0 within bounds."""

    weights: Vector


def feasible_point(
    polyhedron: Polyhedron, start: Float[np.ndarray, " labels"], nonbasic: Bool[np.ndarray, " labels"], deadline: float
) -> Point | Ray:
    """Find a point of the polyhedron, or the proof that it is empty. Raises TimeoutError after the deadline.

    The labels in `nonbasic` are first held at their values in `start`. They may be dependent, or too few.
    """
    if (polyhedron.lower > polyhedron.upper).any():
        return Ray({})
    point = _basic_point(polyhedron, start, nonbasic, deadline)
    violated = _violated(polyhedron, point, point.factors.labels, deadline)
    for pivots in itertools.count():
        require_time(deadline)
        if violated and pivots in REPAIRS_AT and len(polyhedron.A) >= MANY_ROWS:
            point = _repaired(polyhedron, point, violated, deadline)
            violated = _violated(polyhedron, point, point.factors.labels, deadline)
        if not violated:
            break
        leaving = min(violated)
        bland = pivots >= LARGEST_PIVOTS_PER_ROW * len(polyhedron.A)
        entering = _ratio_test(polyhedron, point, leaving, violated[leaving], bland, deadline)
        if isinstance(entering, Ray):
            return entering
        moved = _pivot(polyhedron, point, leaving, entering, violated.pop(leaving))
        violated = {label: bound for label, bound in violated.items() if label not in moved}
        violated |= _violated(polyhedron, point, moved, deadline)
        if len(point.factors.updates) >= MOST_UPDATES:
            point = _refactored(polyhedron, point, deadline)
    return point


def _basic_point(
    polyhedron: Polyhedron, start: Float[np.ndarray, " labels"], nonbasic: Bool[np.ndarray, " labels"], deadline: float
) -> Point:
    """Return the point of a basis, which may violate bounds."""
    factors = _factor(polyhedron, np.flatnonzero(~nonbasic).tolist(), deadline)
    held = np.clip(start, polyhedron.lower, polyhedron.upper)
    held[list(factors.labels)] = 0
    return Point(factors, held, factors.solve(_right_side(polyhedron.A, held, deadline)))


@np.errstate(all="ignore")
def _repaired(polyhedron: Polyhedron, point: Point, violated: dict[int, float], deadline: float) -> Point:
    """Return the point of the basis that floating point finds, once the violations are magnified."""
    basic = sorted(point.factors.labels)
    values = point.held.copy()
    remainders = np.zeros(len(values))
    for label in basic:
        value = point.basic.get(label, ZERO)
        values[label] = _rounded(value)
        if not math.isfinite(values[label]):
            return point
        remainders[label] = _rounded(value - rational(values[label]))
    A, row_unit = with_unit_rows(columns_scaled(polyhedron.A, polyhedron.unit))
    room = (np.stack([polyhedron.lower, polyhedron.upper]) - values) - remainders
    room /= np.concatenate([polyhedron.unit, row_unit])
    worst = np.maximum(room[0], -room[1])[list(violated)].max()
    if not worst > 0:
        return point
    room = np.where(np.abs(room) < MOST_ROOM * worst, room / worst, [[-np.inf], [np.inf]])

    found = repaired(A, room[0], room[1], np.isin(np.arange(len(values)), basic))
    if found is None:
        return point
    is_basic, step = found
    at_lower, at_upper = np.isclose(step, room)
    start = np.select([at_lower, at_upper], [polyhedron.lower, polyhedron.upper], values)
    return _basic_point(polyhedron, start, ~is_basic, deadline)


def _rounded(value: fmpq) -> float:
    return nearest(int(value.numerator), int(value.denominator))


def _factor(polyhedron: Polyhedron, labels: list[int], deadline: float) -> Factors:
    """Factor a basis that has as many of these labels as are independent."""
    columns = {}
    for label in labels:
        require_time(deadline)
        columns[label] = polyhedron.column(label)
    return Factors(columns, len(polyhedron.A), polyhedron.A.shape[1], deadline)


def _refactored(polyhedron: Polyhedron, point: Point, deadline: float) -> Point:
    """Return the point with fresh factors, unless an unlucky prime hid the rank of its basis."""
    factors = _factor(polyhedron, sorted(point.factors.labels), deadline)
    return point._replace(factors=factors) if factors.labels == point.factors.labels else point


def _right_side(A: Sparse, held: Float[np.ndarray, " labels"], deadline: float) -> Vector:
    """Return -[A, -I] held, which the basic columns must make up."""
    x, rows = np.split(held, [A.shape[1]])
    side = {i: rational(rows[i]) for i in np.flatnonzero(rows).tolist()}
    z = homogeneous(x[x != 0])
    columns = rows_of(A.mT, x != 0)
    subtract(side, fmpq(1, z[-1]), products(columns.mT, z[:-1], deadline))
    return side


def _violated(polyhedron: Polyhedron, point: Point, labels: set[int], deadline: float) -> dict[int, float]:
    """Return the bounds that these basic labels violate."""
    require_time(deadline)
    bounds = {label: polyhedron.broken_bound(label, point.basic.get(label, ZERO)) for label in labels}
    return {label: bound for label, bound in bounds.items() if bound is not None}


def _pivot(polyhedron: Polyhedron, point: Point, leaving: int, entering: int, bound: float) -> set[int]:
    """Change the point in place to hold the leaving label at its bound. Returns the basic labels that moved."""
    column = point.factors.solve(polyhedron.column(entering))
    step = (point.basic.get(leaving, 0) - rational(bound)) / column[leaving]
    subtract(point.basic, step, column)
    point.basic.pop(leaving, None)
    point.basic[entering] = rational(point.held[entering]) + step
    point.held[leaving] = bound
    point.held[entering] = 0
    point.factors.replace(leaving, entering, column)
    return column.keys() ^ {leaving, entering}


def _ratio_test(
    polyhedron: Polyhedron, point: Point, leaving: int, bound: float, bland: bool, deadline: float
) -> int | Ray:
    """Find a held label that can move the leaving one toward its bound, or a ray if all together fall short."""
    shortfall = rational(bound) - point.basic.get(leaving, 0)
    multipliers = point.factors.inverse_row(leaving)
    y, scale = cleared(multipliers.values(), deadline)
    sign = 1 if shortfall > 0 else -1
    weights = {leaving: fmpq(sign * scale)}
    needed = abs(shortfall) * scale
    first = None
    total = fmpq(0)
    for label, weight in _tableau_row(polyhedron, point, np.array([*multipliers]), sign * y, bland, deadline):
        weights[label] = weight
        end = (polyhedron.lower if weight > 0 else polyhedron.upper).item(label)
        value = point.held.item(label)
        if end == value:
            continue
        if bland or math.isinf(end):
            return label
        reach = weight * (rational(value) - rational(end))
        if reach >= needed:
            return label
        first = label if first is None else first
        total = total + reach
    return Ray(weights) if first is None or total < needed else first


@np.errstate(all="ignore")  # floating point only sets the order
def _tableau_row(
    polyhedron: Polyhedron,
    point: Point,
    rows: Int[np.ndarray, " support"],
    y: Shaped[np.ndarray, " support"],
    bland: bool,
    deadline: float,
) -> Iterator[tuple[int, fmpq]]:
    """Yield the exact nonzeros of y [A, -I] at held labels: by index for Bland, or else the best pivot first."""
    block = columns_scaled(rows_of(polyhedron.A, rows), polyhedron.unit)
    n = polyhedron.A.shape[1]
    is_held = np.ones(len(point.held), bool)
    is_held[list(point.factors.labels)] = False
    variables = np.unique(block.pattern.columns[is_held[block.pattern.columns]])
    slacks = np.flatnonzero(is_held[n + rows])
    labels = np.concatenate([variables, n + rows[slacks]])
    rounded = (y / max(map(abs, y))).astype(float)
    largest = block.by_row(np.maximum, np.abs(block.values))
    rates = np.concatenate([times(block.mT, rounded)[variables], -(rounded * largest)[slacks]])
    has_room = np.where(rates > 0, polyhedron.lower[labels], polyhedron.upper[labels]) != point.held[labels]
    order = np.argsort(labels if bland else -np.abs(rates) * has_room, kind="stable")
    multipliers = dict(zip(rows.tolist(), map(fmpq, y)))
    for label in labels[order].tolist():
        require_time(deadline)
        weight = dot(polyhedron.column(label), multipliers)
        if weight:
            yield label, weight


def conflict(region: Polytope, deadline: float) -> Bool[np.ndarray, " members"]:
    """Return which rows, lower bounds and upper bounds a Farkas ray rests on, if there is one. Raises TimeoutError.

    They are a minimal conflict, for a region in which floating point finds none.
    """
    m, n = region.rows.shape
    lower = np.concatenate([np.minimum(region.lo, region.hi), region.row_lo])
    upper = np.concatenate([region.hi, region.row_hi])
    nonbasic = np.arange(n + m) < n
    polyhedron = Polyhedron(Sparse.of(region.rows), lower, upper, np.ones(n))
    found = feasible_point(polyhedron, np.zeros(n + m), nonbasic, deadline)
    signs = np.zeros(n + m)
    if isinstance(found, Ray):
        for label, weight in found.weights.items():
            signs[label] = 1 if weight > 0 else -1
    return np.concatenate([signs[n:] != 0, signs[:n] > 0, signs[:n] < 0])

"""The dense simplex tableau, its pivot, and remedies for the rounding errors that pivots pile up.

In iterative refinement the tableau serves as an approximate inverse of its basis, and the residuals come from the
rows as given.
"""

from __future__ import annotations  # or inner functions would build their shape types on every call

from functools import partial
from typing import NamedTuple

from jaxtyping import Bool, Float, Int

from jaxslr.lazy_jax import Array
from jaxslr.lp.program import LARGE, Basis, Polytope
from jaxslr.runtime.primitives import (
    argmax,
    at,
    either,
    for_each,
    gather,
    looped_or_whole,
    repeat,
    replaced,
    when,
    with_item,
    xp,
)
from jaxslr.tolerances import DROP, GOOD_PIVOT, REFINED, TINY

NOWHERE = -1
SLOT_WORK = 20  # choosing a pivot costs about this many entries of an update, for each row and each column


class Side(NamedTuple):
    """These are the variables along one side of the tableau. Label j < n is z[j], and label n + i is row i."""

    label: Int[Array, " slots"]
    lo: Float[Array, " slots"]
    hi: Float[Array, " slots"]
    value: Float[Array, " slots"]


class Update(NamedTuple):
    """An update is a pivot's rank-one change. It waits for the next step, since XLA then makes it in place."""

    row: Int[Array, ""]
    column: Int[Array, ""]
    left: Float[Array, " rows"]
    right: Float[Array, " columns"]


class Tableau(NamedTuple):
    """A tableau says basic = matrix @ nonbasic. Rows without bounds never leave, and so track linear forms."""

    matrix: Float[Array, "rows columns"]
    basic: Side
    nonbasic: Side  # these may lie between their bounds
    slot: Int[Array, " labels"]  # where each label is: its column, or the number of columns plus its row
    pending: Update
    work: Float[Array, ""]  # the entries touched so far, if the tableau is large

    @property
    def is_large(self) -> bool:
        return self.matrix.size >= LARGE

    @property
    def basis(self) -> Basis:
        return Basis(self.matrix, self.basic.label, self.nonbasic.label, self.nonbasic.value)


def start(region: Polytope, value: Float[Array, " columns"], forms: Float[Array, "forms columns"]) -> Tableau:
    """Return the tableau at the point `value` with every row basic, and `forms` tracked below them."""
    unbounded = xp.full(len(forms), xp.inf)
    region = region.with_rows(forms, -unbounded, unbounded)
    m, n = region.rows.shape
    basic = Side(n + xp.arange(m), region.row_lo, region.row_hi, region.rows @ value)
    nonbasic = Side(xp.arange(n), region.lo, region.hi, value)
    return Tableau(region.rows, basic, nonbasic, xp.arange(n + m), _no_update(m, n), xp.zeros(()))


def resume(region: Polytope, basis: Basis, more: Float[Array, "more columns"]) -> Tableau:
    """Return the tableau of a basis, without its basic values. `more` are further rows, already in its terms."""
    matrix = xp.concatenate([basis.matrix, more])
    m, n = matrix.shape
    labels = xp.concatenate([basis.nonbasic, basis.basic, n + xp.arange(len(basis.basic), m)])
    slot = repeat(n + m, lambda k, slot: replaced(slot, at(labels, k), k), labels)  # the inverse permutation
    basic = Side(labels[n:], *bounds_of(region, labels[n:]), xp.zeros(m))
    nonbasic = Side(labels[:n], *bounds_of(region, labels[:n]), basis.value)
    return Tableau(matrix, basic, nonbasic, slot, _no_update(m, n), xp.zeros(()))


def bounds_of(region: Polytope, labels: Int[Array, " slots"]) -> tuple[Float[Array, " slots"], Float[Array, " slots"]]:
    """Return the bounds of these variables. A label past the region's rows has none."""
    labels = xp.minimum(labels, len(region.lo) + len(region.row_lo))
    lo = xp.concatenate([region.lo, region.row_lo, xp.array([-xp.inf])])
    hi = xp.concatenate([region.hi, region.row_hi, xp.array([xp.inf])])
    return gather(lo, labels), gather(hi, labels)


def narrowed(tableau: Tableau, region: Polytope) -> Tableau:
    """Return the tableau within the region's limits too, with no work done yet. It stays dual feasible."""

    def within(side: Side) -> Side:
        lo, hi = bounds_of(region, side.label)
        return side._replace(lo=xp.maximum(side.lo, lo), hi=xp.minimum(side.hi, hi))

    nonbasic = within(tableau.nonbasic)
    nonbasic = nonbasic._replace(value=xp.clip(nonbasic.value, nonbasic.lo, nonbasic.hi))
    tableau = tableau._replace(basic=within(tableau.basic), nonbasic=nonbasic, work=xp.zeros(()))
    return recomputed(tableau) if tableau.is_large else tableau


def by_label(
    tableau: Tableau, of_columns: Float[Array, " columns"], of_rows: Float[Array, " rows"] | None = None
) -> Float[Array, " labels"]:
    """Put numbers for each slot in the order of their labels. Rows have zeros unless they are given."""
    of_rows = xp.zeros(len(tableau.matrix)) if of_rows is None else of_rows
    return gather(xp.concatenate([of_columns, of_rows]), tableau.slot)


def point(tableau: Tableau) -> Float[Array, " columns"]:
    """Return the current z."""
    return by_label(tableau, tableau.nonbasic.value, tableau.basic.value)[: len(tableau.nonbasic.value)]


def recomputed(tableau: Tableau) -> Tableau:
    """Work out the basic values afresh."""
    return tableau._replace(basic=tableau.basic._replace(value=tableau.matrix @ tableau.nonbasic.value))


def with_last_row(tableau: Tableau, row: Float[Array, " columns"]) -> Tableau:
    """Replace the tableau's last row."""
    last = len(tableau.matrix) - 1
    # It is written in a loop, or XLA would copy the matrix that the row came from.
    matrix = when(xp.bool_(True), lambda matrix: replaced(matrix, last, row), tableau.matrix)
    return tableau._replace(matrix=matrix)


def exchange(
    tableau: Tableau,
    row: Int[Array, ""],
    column: Int[Array, ""],
    entries: Float[Array, " columns"],
    value: Float[Array, ""],
    wanted: Bool[Array, ""],
) -> Tableau:
    """Pivot, if that is `wanted`, and leave the matrix still to be `updated`.

    The row's variable, which is `entries @ nonbasic`, swaps with the column's, and is held at `value`.
    """
    n = tableau.matrix.shape[1]
    row = xp.where(wanted, row, NOWHERE)
    column = xp.where(wanted, column, NOWHERE)
    inverse = 1 / at(entries, column)
    rates = at(tableau.matrix, column, axis=1)
    right = either(wanted, lambda: with_item(-entries, column, 1) * inverse, lambda: xp.zeros(n))
    update = Update(row, column, with_item(rates, row, 1), right)
    old_basic = tableau.basic
    old_nonbasic = tableau.nonbasic
    basic = _with_variable(old_basic, row, old_nonbasic, column)
    nonbasic = _with_variable(old_nonbasic, column, old_basic, row)
    nonbasic = nonbasic._replace(value=with_item(old_nonbasic.value, column, value))
    if tableau.is_large:
        step = xp.where(wanted, (value - at(old_basic.value, row)) * inverse, 0)
        basic = basic._replace(value=basic.value + step * update.left)
    else:
        basic = basic._replace(value=old_basic.value)
    enters = tableau.slot == column
    leaves = wanted & (tableau.slot == n + row)
    slot = xp.where(enters, n + row, xp.where(leaves, column, tableau.slot))
    return tableau._replace(basic=basic, nonbasic=nonbasic, slot=slot, pending=update)


def _with_variable(side: Side, slot: Int[Array, ""], source: Side, source_slot: Int[Array, ""]) -> Side:
    """Copy a variable from the other side of the tableau into this slot."""
    return Side(*(with_item(old, slot, at(new, source_slot)) for old, new in zip(side, source)))


def updated(tableau: Tableau) -> Tableau:
    """Make the pending update. A small tableau then recomputes its values, which a large one carries along."""
    m, n = tableau.matrix.shape
    update = tableau.pending
    tableau = tableau._replace(pending=_no_update(m, n))
    if not tableau.is_large:
        matrix = looped_or_whole(_updated_if_pivoted, _updated_densely, tableau.matrix, update)
        return recomputed(tableau._replace(matrix=matrix))
    touched_rows = (_touched(update) * 1.0).sum()
    work = tableau.work + n * touched_rows + SLOT_WORK * (m + n)
    matrix = looped_or_whole(_updated_by_rows, _updated_at_once, tableau.matrix, update)
    return tableau._replace(matrix=matrix, work=work)


def _updated_densely(
    matrix: Float[Array, "*lanes rows columns"], update: Update
) -> Float[Array, "*lanes rows columns"]:
    """Update every entry of a small matrix."""
    return _without_cross(matrix, update) + update.left[..., None] * update.right[..., None, :]


def _updated_if_pivoted(matrix: Float[Array, "rows columns"], update: Update) -> Float[Array, "rows columns"]:
    """Do the same without a test for each entry, and only if there has been a pivot."""
    m, n = matrix.shape
    write = partial(xp.lax.dynamic_update_slice, allow_negative_indices=False)

    def pivoted(matrix: Float[Array, "rows columns"]) -> Float[Array, "rows columns"]:
        matrix = write(matrix, xp.zeros((1, n)), (update.row, xp.int64(0)))
        matrix = write(matrix, xp.zeros((m, 1)), (xp.int64(0), update.column))
        return matrix + update.left[:, None] * update.right

    return when(update.row != NOWHERE, pivoted, matrix)


def _without_cross(matrix: Float[Array, "*lanes rows columns"], update: Update) -> Float[Array, "*lanes rows columns"]:
    """Return the matrix with zeros in the pivot's row and column."""
    m, n = matrix.shape[-2:]
    in_row = xp.arange(m) == update.row[..., None]
    in_column = xp.arange(n) == update.column[..., None]
    return xp.where(in_row[..., None] | in_column[..., None, :], 0, matrix)


def _updated_by_rows(matrix: Float[Array, "rows columns"], update: Update) -> Float[Array, "rows columns"]:
    """Update only the rows that change, and keep exact the zeros that cancellation makes."""
    right = update.right
    on_column = at(right, update.column)
    read = partial(xp.lax.dynamic_slice, allow_negative_indices=False)
    write = partial(xp.lax.dynamic_update_slice, allow_negative_indices=False)

    # The pivot's row and column are written apart, which keeps tests out of the inner loop.
    # XLA changes a row where it lies only if it is read and written in one shape; otherwise it copies it first.
    def update_row(k: Int[Array, ""], matrix: Float[Array, "rows columns"]) -> Float[Array, "rows columns"]:
        corner = (k, xp.int64(0))
        factor = at(update.left, k)
        old = read(matrix, corner, (1, len(right)))
        matrix = write(matrix, _sum(old, factor * right[None]), corner)
        return write(matrix, (factor * on_column)[None, None], (k, update.column))

    matrix = for_each(_touched(update), update_row, matrix)
    return when(update.row != NOWHERE, lambda matrix: replaced(matrix, update.row, right), matrix)


def _updated_at_once(
    matrix: Float[Array, "*lanes rows columns"], update: Update
) -> Float[Array, "*lanes rows columns"]:
    """Update all rows of a large matrix: for NumPy, and for lanes in step, which differ in their zeros."""
    return _sum(_without_cross(matrix, update), update.left[..., None] * update.right[..., None, :])


def _sum(old: Float[Array, "*shape"], change: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Return old + change, or exactly 0 where they cancel up to rounding."""
    return xp.where(xp.abs(old + change) > DROP * xp.abs(old), old + change, 0)


def _touched(update: Update) -> Bool[Array, " rows"]:
    """Return which rows an update changes."""
    return (update.left != 0) & (update.row != NOWHERE)


def _no_update(m: int, n: int) -> Update:
    """Return an update that changes nothing."""
    return Update(xp.int64(NOWHERE), xp.int64(NOWHERE), xp.zeros(m), xp.zeros(n))


def refined_values(
    tableau: Tableau, rows: Float[Array, "given columns"], kept: Bool[Array, " given"]
) -> tuple[Tableau, Float[Array, ""]]:
    """Return the tableau with accurate basic values, and the largest relative residual that they had before.

    `kept` says which of the rows the tableau still holds.
    """
    tableau = recomputed(tableau)
    m, n = rows.shape
    labels = len(tableau.slot)
    values = by_label(tableau, tableau.nonbasic.value, tableau.basic.value)
    first_row = len(tableau.nonbasic.value)
    residual = xp.where(kept, rows @ values[:n] - values[first_row : first_row + m], 0)
    residual = xp.pad(residual, (first_row, labels - first_row - m))
    largest = xp.abs(residual).max()

    def corrected(value: Float[Array, " rows"]) -> Float[Array, " rows"]:
        return value + gather(residual, tableau.basic.label) - tableau.matrix @ gather(residual, tableau.nonbasic.label)

    value = when(largest > REFINED, corrected, tableau.basic.value)
    tableau = tableau._replace(basic=tableau.basic._replace(value=value))
    return tableau, largest / (1 + xp.abs(values[:n]).max())


def refined_costs(
    tableau: Tableau,
    rows: Float[Array, "given columns"],
    cost: Float[Array, " columns"],
    duals: Float[Array, " given"],
) -> Float[Array, " nonbasic"]:
    """Return the reduced costs, by one step from these duals: cost.z = (cost - duals rows).z + duals.(rows z)."""
    form = xp.concatenate([cost - duals @ rows, duals, xp.zeros(len(tableau.matrix) - len(duals))])
    return in_nonbasic_terms(tableau.basis, form)


def cost_correction(tableau: Tableau, reduced: Float[Array, " columns"]) -> Float[Array, " nonbasic"]:
    """Return the change of the cost row that takes these reduced costs of z to zero on the basic variables."""
    of_labels = xp.pad(reduced, (0, len(tableau.slot) - len(reduced)))
    return gather(of_labels, tableau.basic.label) @ tableau.matrix


def in_nonbasic_terms(basis: Basis, form: Float[Array, " labels"]) -> Float[Array, " nonbasic"]:
    """Return the tableau's row for a linear form of all the variables."""
    return gather(form, basis.nonbasic) + gather(form, basis.basic) @ basis.matrix


def crash(
    tableau: Tableau,
    held: Bool[Array, " labels"],
    value: Float[Array, " labels"],
    work_limit: Float[Array, ""] | float,
) -> Tableau:
    """Make as many of the `held` variables nonbasic, at these values, as stable pivots allow."""

    def leave(row: Array, tableau: Tableau) -> Tableau:
        tableau = updated(tableau)
        entries = at(tableau.matrix, row)
        size = xp.where(gather(held, tableau.nonbasic.label), 0, xp.abs(entries))
        column = argmax(size)
        stable = at(size, column) > GOOD_PIVOT * xp.abs(entries).max() + TINY
        leaving = at(value, at(tableau.basic.label, row))
        return exchange(tableau, row, column, entries, leaving, stable & (tableau.work < work_limit))

    must_leave = gather(held, tableau.basic.label)
    tableau = for_each(must_leave, leave, tableau)
    return recomputed(updated(tableau))

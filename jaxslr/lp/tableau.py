"""The dense simplex tableau, and the moves that the primal and dual methods share."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Shaped

from jaxslr.lp.program import Polytope

PIVOT = 1e-11  # an entry this far below the largest of its row or column may be pure rounding error
FEASIBLE = 1e-12  # relative violation that counts as none
PATIENCE = 24  # pivots without progress before Bland's rule, which cannot cycle, takes over
NOWHERE = -1


class Side(NamedTuple):
    """The variables along one side of the tableau. Label j < n is z[j], label n + i is row i."""

    label: Int[Array, " slots"]
    lo: Float[Array, " slots"]
    hi: Float[Array, " slots"]


class Update(NamedTuple):
    """A pivot's rank-one change, applied when the next step starts: XLA then updates the matrix in place."""

    row: Int[Array, ""]
    column: Int[Array, ""]
    left: Float[Array, " rows"]
    right: Float[Array, " columns"]


class Tableau(NamedTuple):
    """basic = matrix @ value. Rows without bounds never leave, and so keep track of linear forms."""

    matrix: Float[Array, "rows columns"]
    basic: Side
    nonbasic: Side
    value: Float[Array, " columns"]
    slot: Int[Array, " labels"]  # where each label is: its column, or the number of columns plus its row
    pending: Update


def start(region: Polytope, value: Float[Array, " columns"], forms: Float[Array, "forms columns"]) -> Tableau:
    """All rows basic, with `forms` tracked below them."""
    unbounded = jnp.full(len(forms), jnp.inf)
    matrix, row_lo, row_hi, lo, hi = region.with_rows(forms, -unbounded, unbounded)
    m, n = matrix.shape
    basic, nonbasic = Side(n + jnp.arange(m), row_lo, row_hi), Side(jnp.arange(n), lo, hi)
    return Tableau(matrix, basic, nonbasic, value, jnp.arange(n + m), _no_update(m, n))


def settle(tableau: Tableau) -> Tableau:
    """Apply the pending update."""
    (m, n), (row, column, left, right) = tableau.matrix.shape, tableau.pending
    replaced = (jnp.arange(m) == row)[:, None] | (jnp.arange(n) == column)
    matrix = jnp.where(replaced, 0, tableau.matrix) + left[:, None] * right
    return tableau._replace(matrix=matrix, pending=_no_update(m, n))


def exchange(
    tableau: Tableau,
    row: Int[Array, ""],
    column: Int[Array, ""],
    entries: Float[Array, " columns"],
    value: Float[Array, ""],
    wanted: Bool[Array, ""],
) -> Tableau:
    """If `wanted`, swap a row's variable, which is `entries @ nonbasic`, with a column's, and hold it at `value`."""
    m, n = tableau.matrix.shape
    row, column = jnp.where(wanted, row, NOWHERE), jnp.where(wanted, column, NOWHERE)
    in_row, in_column = jnp.arange(m) == row, jnp.arange(n) == column
    right = jnp.where(wanted, jnp.where(in_column, 1, -entries) * (1 / at(entries, column)), 0)
    left = jnp.where(in_row, 1, at(tableau.matrix, column, axis=1))
    basic = Side(*(jnp.where(in_row, at(new, column), old) for old, new in zip(tableau.basic, tableau.nonbasic)))
    nonbasic = Side(*(jnp.where(in_column, at(new, row), old) for old, new in zip(tableau.nonbasic, tableau.basic)))
    slot = tableau.slot
    slot = jnp.where(slot == column, n + row, jnp.where(wanted & (slot == n + row), column, slot))
    value = jnp.where(in_column, value, tableau.value)
    return Tableau(tableau.matrix, basic, nonbasic, value, slot, Update(row, column, left, right))


def blocking_row(
    tableau: Tableau, values: Float[Array, " rows"], rates: Float[Array, " rows"], bland: Bool[Array, ""]
) -> tuple[Int[Array, ""], Float[Array, ""], Float[Array, ""]]:
    """The primal ratio test: the row that first meets a bound, the step until then, and that bound."""
    limit = jnp.where(rates > 0, tableau.basic.hi, tableau.basic.lo)
    speed = jnp.abs(rates)
    room = jnp.maximum(jnp.sign(rates) * (limit - values), 0)
    bounded = jnp.isfinite(tableau.basic.lo) | jnp.isfinite(tableau.basic.hi)
    blocks = jnp.isfinite(limit) & (speed > PIVOT * jnp.maximum(jnp.where(bounded, speed, 0).max(), 1e-2))
    row = first_to_block(jnp.where(blocks, speed, 0), room, 0.1 * FEASIBLE, tableau.basic.label, bland)
    return row, jnp.where(at(blocks, row), at(room, row) / at(speed, row), jnp.inf), at(limit, row)


def first_to_block(
    speed: Float[Array, " slots"],
    room: Float[Array, " slots"],
    slack: Float[Array, ""] | float,
    label: Int[Array, " slots"],
    bland: Bool[Array, ""],
) -> Int[Array, ""]:
    """The least room / speed. Near ties go to the largest pivot, or under Bland's rule to the least label."""
    urgency = jnp.where(speed > 0, speed / (room + slack), 0)
    return argmax(jnp.where(bland & (speed > 0) & (room <= slack), 1e300 / (1 + label), urgency))


def by_label(
    tableau: Tableau, of_columns: Float[Array, " columns"], of_rows: Float[Array, " rows"]
) -> Float[Array, " labels"]:
    """Put per-slot numbers back in the order of their labels."""
    return gather(jnp.concatenate([of_columns, of_rows]), tableau.slot)


def argmax(scores: Float[Array, " slots"]) -> Int[Array, ""]:
    """The place of the largest of some scores >= 0, to 13 digits or so; a tie goes to the last.

    Such floats sort like their bit patterns, so with the index in the low bits this is one vectorised maximum.
    """
    low_bits = (1 << (len(scores) - 1).bit_length()) - 1
    keys = (lax.bitcast_convert_type(scores, jnp.int64) & ~low_bits) | jnp.arange(len(scores))
    return keys.max() & low_bits


def at(array: Shaped[Array, "..."], index: Int[Array, ""], axis: int = 0) -> Shaped[Array, "..."]:
    """`array[index]` without the test for a negative index."""
    return lax.dynamic_index_in_dim(array, index, axis, keepdims=False, allow_negative_indices=False)


def gather(array: Float[Array, " size"], index: Int[Array, " count"]) -> Float[Array, " count"]:
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _no_update(m: int, n: int) -> Update:
    return Update(jnp.int64(NOWHERE), jnp.int64(NOWHERE), jnp.zeros(m), jnp.zeros(n))

"""The steps of the bounded dual simplex. The tableau's last row is the cost."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxslr.lp.tableau import FEASIBLE, PIVOT, Tableau, argmax, at, by_label, exchange, first_to_block, settle

FORGIVEN = 1e-10  # a violation this small that no pivot can mend is rounding error, not infeasibility
OPTIMAL = 1e-14  # the reduced cost, for a cost of size 1, that counts as zero


class Violation(NamedTuple):
    """A variable `entries @ nonbasic` that lies outside its bounds, and the slot that it occupies."""

    row: Int[Array, ""]
    entries: Float[Array, " columns"]
    shortfall: Float[Array, ""]  # its nearer bound less its value; 0 if nothing is violated
    bound: Float[Array, ""]


class Restored(NamedTuple):
    tableau: Tableau
    row: Int[Array, ""]
    shortfall: Float[Array, ""]  # of that row; 0 once the point is feasible
    steps: Int[Array, ""]
    done: Bool[Array, ""]


def restore(tableau: Tableau, step_limit: int) -> Restored:
    """Pivot until no row is violated, or one cannot be mended."""

    def step(state: Restored) -> Restored:
        tableau, bland = settle(state.tableau), state.steps > step_limit // 4
        violation = worst_row(tableau, tableau.matrix @ tableau.value, bland)
        wanted = (violation.shortfall != 0) & (state.steps < step_limit)
        tableau, stuck = mend(tableau, violation, bland, wanted)
        return Restored(tableau, violation.row, violation.shortfall, state.steps + 1, stuck | ~wanted)

    first = Restored(tableau, jnp.int64(0), jnp.zeros(()), jnp.int64(0), jnp.bool_(False))
    return lax.while_loop(lambda state: ~state.done, step, first)


def worst_row(tableau: Tableau, values: Float[Array, " rows"], bland: Bool[Array, ""]) -> Violation:
    """The row farthest outside its bounds. Steepest edge saves a fifth of the pivots, and costs more than that."""
    nearest = jnp.clip(values, tableau.basic.lo, tableau.basic.hi)
    violated = jnp.abs(nearest - values) > FEASIBLE * (1 + jnp.abs(values))
    score = jnp.where(bland, 1 / (1 + tableau.basic.label), jnp.abs(nearest - values))
    row = argmax(jnp.where(violated, score, 0))
    return Violation(row, at(tableau.matrix, row), at(jnp.where(violated, nearest - values, 0), row), at(nearest, row))


def mend(
    tableau: Tableau, violation: Violation, bland: Bool[Array, ""], wanted: Bool[Array, ""]
) -> tuple[Tableau, Bool[Array, ""]]:
    """Move the violated variable to its bound, keeping the reduced costs' signs. Also says if nothing can move it."""
    gain = jnp.sign(violation.shortfall) * violation.entries
    side = tableau.nonbasic
    movable = jnp.where(gain > 0, tableau.value < side.hi, tableau.value > side.lo)
    largest = jnp.where(side.lo < side.hi, jnp.abs(gain), 0).max()
    speed = jnp.where(movable & (jnp.abs(gain) > PIVOT * jnp.maximum(largest, 1e-2)), jnp.abs(gain), 0)
    room = jnp.maximum(jnp.sign(gain) * tableau.matrix[-1], 0)
    column = first_to_block(speed, room, OPTIMAL, side.label, bland)
    stuck = wanted & (at(speed, column) == 0)
    forgiven = stuck & (jnp.abs(violation.shortfall) <= FORGIVEN * (1 + jnp.abs(violation.bound)))
    widening = jnp.where(forgiven & (jnp.arange(len(tableau.matrix)) == violation.row), jnp.abs(violation.shortfall), 0)
    basic = tableau.basic._replace(lo=tableau.basic.lo - widening, hi=tableau.basic.hi + widening)
    tableau = tableau._replace(basic=basic)
    return exchange(
        tableau, violation.row, column, violation.entries, violation.bound, wanted & ~stuck
    ), stuck & ~forgiven


def farkas_ray(tableau: Tableau, row: Int[Array, ""], shortfall: Float[Array, ""]) -> Float[Array, " labels"]:
    """The multipliers that show a row cannot reach its bound."""
    own = jnp.where(jnp.arange(len(tableau.matrix)) == row, 1.0, 0.0)
    return jnp.sign(shortfall) * by_label(tableau, -at(tableau.matrix, row), own)

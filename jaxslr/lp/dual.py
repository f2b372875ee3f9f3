"""The bounded dual simplex. The tableau's last row is the cost."""

from typing import NamedTuple

from jaxtyping import Bool, Float, Int

from jaxslr.lazy_jax import Array
from jaxslr.lp import pivoting
from jaxslr.lp import tableau as tb
from jaxslr.runtime.primitives import at, either, when, while_loop, with_item, xp
from jaxslr.tolerances import DROP, DUAL_FEASIBILITY, GOOD_PIVOT, IRREPARABLE, PRIMAL_FEASIBILITY


class Violation(NamedTuple):
    """The variable `entries @ nonbasic`, which occupies this row, lies outside its bounds."""

    row: Int[Array, ""]
    entries: Float[Array, " columns"]
    shortfall: Float[Array, ""]  # its nearer bound less its value; 0 if nothing is violated
    bound: Float[Array, ""]


class Iterate(NamedTuple):
    """An iterate is the tableau with the state of the pivoting rules."""

    tableau: tb.Tableau
    weights: Float[Array, " rows"] | None
    perturbation: Float[Array, " columns"]

    @staticmethod
    def first(tableau: tb.Tableau) -> "Iterate":
        """Return the iterate before the first pivot."""
        m, n = tableau.matrix.shape
        return Iterate(tableau, pivoting.first_weights(tableau, m), pivoting.fresh_perturbation(n))


class Restored(NamedTuple):
    """This is the state of the loop in `restore`."""

    iterate: Iterate
    row: Int[Array, ""]
    shortfall: Float[Array, ""]  # of that row; 0 once the point is feasible
    pivots: Int[Array, ""]
    done: Bool[Array, ""]


def restore(tableau: tb.Tableau, pivot_limit: int, work_limit: Float[Array, ""] | float) -> Restored:
    """Pivot until no row is violated, or one cannot be repaired, or a limit is reached."""

    def step(state: Restored) -> Restored:
        iterate = state.iterate._replace(tableau=tb.updated(state.iterate.tableau))
        violation = leaving_row(iterate)
        wanted = (violation.shortfall != 0) & (state.pivots < pivot_limit) & (iterate.tableau.work < work_limit)
        iterate, blocked = pivot_if(wanted, iterate, violation)
        pivoted = iterate.tableau.pending.row != tb.NOWHERE
        return Restored(iterate, violation.row, violation.shortfall, state.pivots + pivoted, done=blocked | ~wanted)

    first = Restored(
        Iterate.first(tableau), xp.int64(0), shortfall=xp.zeros(()), pivots=xp.int64(0), done=is_feasible(tableau)
    )
    return while_loop(lambda state: ~state.done, step, first)


def is_feasible(tableau: tb.Tableau) -> Bool[Array, ""]:
    """Return whether every basic variable is within its bounds."""
    return ~_shortfalls(tableau.basic).any()


def leaving_row(iterate: Iterate) -> Violation:
    """Find the row that is farthest outside its bounds."""
    basic = iterate.tableau.basic
    shortfalls = _shortfalls(basic)
    row = pivoting.most_attractive(xp.abs(shortfalls), iterate.weights)
    bound = xp.where(at(shortfalls, row) > 0, at(basic.lo, row), at(basic.hi, row))
    return Violation(row, at(iterate.tableau.matrix, row), at(shortfalls, row), bound)


def pivot(iterate: Iterate, violation: Violation) -> tuple[Iterate, Bool[Array, ""]]:
    """Put the violated variable on its bound, keeping the tableau dual feasible.

    Returns the new iterate, and whether the variable is blocked: nothing can move it, so the region is empty.
    """
    tableau = iterate.tableau
    nonbasic = tableau.nonbasic
    gain = xp.sign(violation.shortfall) * violation.entries
    movable = xp.where(gain > 0, nonbasic.value < nonbasic.hi, nonbasic.value > nonbasic.lo)
    magnitude = xp.abs(gain)
    largest = xp.where(nonbasic.lo < nonbasic.hi, magnitude, 0).max()
    speed = xp.where(movable & pivoting.usable(magnitude, largest), magnitude, 0)
    room = xp.maximum(xp.sign(gain) * tableau.matrix[-1], 0)
    approach = xp.where(movable, magnitude, -magnitude)
    column, perturbation = pivoting.ratio_test(speed, approach, room, DUAL_FEASIBILITY, iterate.perturbation)

    # A slight violation is not worth a poor pivot, so its bound is shifted instead.
    size = at(speed, column)
    slight = _is_slight(tableau, violation)
    shifted = slight & (size < GOOD_PIVOT)
    blocked = ~slight & (size == 0)
    basic = either(shifted, lambda: _widened(tableau.basic, violation), lambda: tableau.basic)
    if tableau.is_large:  # the row may be new to the tableau
        basic = basic._replace(value=with_item(basic.value, violation.row, violation.bound - violation.shortfall))
    tableau = tableau._replace(basic=basic)

    pivots = ~shifted & ~blocked
    tableau = tb.exchange(tableau, violation.row, column, violation.entries, violation.bound, pivots)
    weights = pivoting.reweighted(iterate.weights, tableau.pending.left, violation.row, xp.where(pivots, size, 0))
    return Iterate(tableau, weights, perturbation), blocked


def pivot_if(wanted: Bool[Array, ""], iterate: Iterate, violation: Violation) -> tuple[Iterate, Bool[Array, ""]]:
    """Return what `pivot` does if that is wanted, and else the same iterate, which is not blocked."""
    return when(wanted, lambda before: pivot(before[0], violation), (iterate, xp.bool_(False)))


def _widened(basic: tb.Side, violation: Violation) -> tb.Side:
    """Widen the violated variable's bounds, so that it can stay where it is."""
    widening = with_item(xp.zeros(len(basic.lo)), violation.row, xp.abs(violation.shortfall))
    return basic._replace(lo=basic.lo - widening, hi=basic.hi + widening)


def _is_slight(tableau: tb.Tableau, violation: Violation) -> Bool[Array, ""]:
    """Return whether rounding may be all that there is to a violation."""
    shortfall = xp.abs(violation.shortfall)
    noise = IRREPARABLE * (1 + xp.abs(violation.bound))
    if tableau.is_large:  # its values drift as they are carried along, and may come from huge terms
        terms = violation.entries * tableau.nonbasic.value
        shortfall = xp.minimum(shortfall, xp.sign(violation.shortfall) * (violation.bound - terms.sum()))
        noise += DROP * xp.abs(terms).sum()
    return shortfall <= noise


def farkas_ray(
    tableau: tb.Tableau, rows: Float[Array, "given columns"], row: Int[Array, ""], shortfall: Float[Array, ""]
) -> Float[Array, " labels"]:
    """Return the multipliers that show a row cannot reach its bound. A large tableau's are refined first."""
    own = with_item(xp.zeros(len(tableau.matrix)), row, 1)
    entries = at(tableau.matrix, row)
    if tableau.is_large:
        m, n = rows.shape
        ray = tb.by_label(tableau, -entries, own)
        first_row = len(entries)
        residual = ray[:n] + ray[first_row : first_row + m] @ rows
        entries = entries + tb.cost_correction(tableau, residual)
    return xp.sign(shortfall) * tb.by_label(tableau, -entries, own)


def _shortfalls(basic: tb.Side) -> Float[Array, " rows"]:
    """Return how far each variable must rise to be within its bounds, or 0 if that is within tolerance."""
    shortfall = xp.clip(basic.value, basic.lo, basic.hi) - basic.value
    return xp.where(xp.abs(shortfall) <= PRIMAL_FEASIBILITY * (1 + xp.abs(basic.value)), 0, shortfall)

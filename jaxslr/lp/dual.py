"""The bounded dual simplex. The tableau's last row is the cost."""

from typing import NamedTuple

from jaxtyping import Bool, Float, Int

from jaxslr.lazy_jax import Array
from jaxslr.lp import pivoting
from jaxslr.lp import tableau as tb
from jaxslr.runtime.primitives import at, either, while_loop, with_item, xp
from jaxslr.tolerances import DROP, DUAL_FEASIBILITY, GOOD_PIVOT, IRREPARABLE, PRIMAL_FEASIBILITY


class Violation(NamedTuple):
    """A variable `entries @ nonbasic` that lies outside its bounds, and the row that it occupies."""

    row: Int[Array, ""]
    entries: Float[Array, " columns"]
    shortfall: Float[Array, ""]  # its nearer bound less its value; 0 if nothing is violated
    bound: Float[Array, ""]


class Iterate(NamedTuple):
    tableau: tb.Tableau
    weights: Float[Array, " rows"] | None
    perturbation: Float[Array, " columns"]

    @staticmethod
    def first(tableau: tb.Tableau) -> "Iterate":
        m, n = tableau.matrix.shape
        return Iterate(tableau, pivoting.first_weights(tableau, m), pivoting.fresh_perturbation(n))


class Restored(NamedTuple):
    iterate: Iterate
    row: Int[Array, ""]
    shortfall: Float[Array, ""]  # of that row; 0 once the point is feasible
    pivots: Int[Array, ""]
    done: Bool[Array, ""]


def restore(tableau: tb.Tableau, pivot_limit: int, work_limit: Float[Array, ""] | float) -> Restored:
    """The state once no row is violated, or one cannot be repaired, or a limit is reached."""

    def step(state: Restored) -> Restored:
        iterate = state.iterate._replace(tableau=tb.updated(state.iterate.tableau))
        violation = leaving_row(iterate)
        wanted = (violation.shortfall != 0) & (state.pivots < pivot_limit) & (iterate.tableau.work < work_limit)
        iterate, blocked = pivot(iterate, violation, wanted)
        pivots = state.pivots + (iterate.tableau.pending.row != tb.NOWHERE)
        return Restored(iterate, violation.row, violation.shortfall, pivots, done=blocked | ~wanted)

    first = Restored(
        Iterate.first(tableau), xp.int64(0), shortfall=xp.zeros(()), pivots=xp.int64(0), done=is_feasible(tableau)
    )
    return while_loop(lambda state: ~state.done, step, first)


def is_feasible(tableau: tb.Tableau) -> Bool[Array, ""]:
    """Whether every basic variable is within its bounds."""
    return ~_shortfalls(tableau.basic).any()


def leaving_row(iterate: Iterate) -> Violation:
    """The row farthest outside its bounds."""
    basic = iterate.tableau.basic
    shortfalls = _shortfalls(basic)
    row = pivoting.most_attractive(xp.abs(shortfalls), iterate.weights)
    bound = xp.where(at(shortfalls, row) > 0, at(basic.lo, row), at(basic.hi, row))
    return Violation(row, at(iterate.tableau.matrix, row), at(shortfalls, row), bound)


def pivot(iterate: Iterate, violation: Violation, wanted: Bool[Array, ""]) -> tuple[Iterate, Bool[Array, ""]]:
    """The iterate with the violated variable on its bound and still dual feasible, and whether nothing can move it."""
    tableau = iterate.tableau
    _, lo, hi, value = iterate.tableau.nonbasic
    gain = xp.sign(violation.shortfall) * violation.entries
    movable = xp.where(gain > 0, value < hi, value > lo)
    magnitude = xp.abs(gain)
    speed = xp.where(movable & pivoting.usable(magnitude, xp.where(lo < hi, magnitude, 0).max()), magnitude, 0)
    room = xp.maximum(xp.sign(gain) * tableau.matrix[-1], 0)
    approach = xp.where(movable, magnitude, -magnitude)
    column, perturbation = pivoting.ratio_test(speed, approach, room, DUAL_FEASIBILITY, iterate.perturbation)

    size = at(speed, column)
    slight = _is_slight(tableau, violation)
    forgiven = wanted & slight & (size < GOOD_PIVOT)
    blocked = wanted & ~slight & (size == 0)
    basic = either(forgiven, lambda: _widened(tableau.basic, violation), lambda: tableau.basic)
    if tableau.is_large:  # the row may be new to the tableau
        row = xp.where(wanted, violation.row, tb.NOWHERE)
        basic = basic._replace(value=with_item(basic.value, row, violation.bound - violation.shortfall))
    pivots = wanted & ~forgiven & ~blocked
    tableau = tb.exchange(
        tableau._replace(basic=basic), violation.row, column, violation.entries, violation.bound, pivots
    )
    weights = pivoting.reweighted(iterate.weights, tableau.pending.left, violation.row, xp.where(pivots, size, 0))
    return Iterate(tableau, weights, perturbation), blocked


def _widened(basic: tb.Side, violation: Violation) -> tb.Side:
    """The variables with room enough for this one to stay where it is."""
    widening = with_item(xp.zeros(len(basic.lo)), violation.row, xp.abs(violation.shortfall))
    return basic._replace(lo=basic.lo - widening, hi=basic.hi + widening)


def _is_slight(tableau: tb.Tableau, violation: Violation) -> Bool[Array, ""]:
    """Whether rounding may be all that there is to a violation."""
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
    """The multipliers that show a row cannot reach its bound. A large tableau's are refined against the given rows."""
    own = with_item(xp.zeros(len(tableau.matrix)), row, 1)
    entries = at(tableau.matrix, row)
    if tableau.is_large:
        m, n = rows.shape
        ray = tb.by_label(tableau, -entries, own)
        entries = entries + tb.cost_correction(tableau, ray[:n] + ray[len(entries) :][:m] @ rows)
    return xp.sign(shortfall) * tb.by_label(tableau, -entries, own)


def _shortfalls(basic: tb.Side) -> Float[Array, " rows"]:
    shortfall = xp.clip(basic.value, basic.lo, basic.hi) - basic.value
    return xp.where(xp.abs(shortfall) <= PRIMAL_FEASIBILITY * (1 + xp.abs(basic.value)), 0, shortfall)

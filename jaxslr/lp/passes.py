"""One linear-fractional program from any basis: passes of refinement, the dual simplex and the primal simplex.

The tableau tracks the denominator, the numerator and the dual simplex's cost.
"""

from __future__ import annotations  # or inner functions would build their shape types on every call

from typing import NamedTuple

from jaxtyping import Bool, Float, Int

from jaxslr.lazy_jax import Array
from jaxslr.lp import dual, primal, refinement
from jaxslr.lp import tableau as tb
from jaxslr.lp.primal import DEN, NUM
from jaxslr.lp.program import Polytope
from jaxslr.runtime.namespace import xp
from jaxslr.runtime.primitives import at, repeat, replaced, when, while_loop
from jaxslr.tolerances import DEGRADED, HORIZON, TINY, WORKING_EDGE

PASSES = 40  # each of at most as many pivots as the tableau has rows and columns
FEW_ENTRIES = 1024  # a smaller tableau gathers too little error in one run to be worth refining
PASS_WORK = 8  # sweeps of the matrix that refinement takes
REBUILD_WORK = 1.5e9  # about a second: a rebuild cannot be paused, and one that is cut short loses its basis
FOREIGN, ROUGH, ACCURATE = range(3)  # reduced costs of another objective; of this one; and after refinement


class State(NamedTuple):
    tableau: tb.Tableau
    prices: Int[Array, ""]  # how good the tracked rows are: FOREIGN, ROUGH or ACCURATE
    degraded: Bool[Array, ""]
    level: Float[Array, ""]
    ray: primal.Ray
    row: Int[Array, ""]
    shortfall: Float[Array, ""]  # of that row; 0 if the point is feasible
    passes: Int[Array, ""]
    done: Bool[Array, ""]

    @staticmethod
    def first(tableau: tb.Tableau) -> "State":
        no = xp.bool_(False)
        zero = xp.int64(0)
        ray = _no_ray(tableau.matrix.shape[1])
        return State(
            tableau,
            prices=zero,
            degraded=no,
            level=xp.zeros(()),
            ray=ray,
            row=zero,
            shortfall=xp.zeros(()),
            passes=zero,
            done=no,
        )

    @property
    def ended(self) -> Bool[Array, ""]:
        """Whether the program is solved or given up, rather than paused."""
        return self.done | (self.passes >= PASSES)


def restarted(state: State, region: Polytope, same_objective: Bool[Array, ""]) -> State:
    """The state for the next program, with each nonbasic variable on the new bound that answers to its old one."""
    _, old_lo, old_hi, old = state.tableau.nonbasic
    tableau = _on_true_bounds(state.tableau, region)
    _, lo, hi, _ = tableau.nonbasic
    end = xp.where(old <= old_lo, lo, xp.where((old >= old_hi) | (xp.abs(hi - old) < xp.abs(lo - old)), hi, lo))
    # From a bound far beyond the scale of the data, rounding would lose the region.
    value = xp.where((xp.abs(end - old) < WORKING_EDGE / 4) & (xp.abs(end) < HORIZON), end, xp.clip(0, lo, hi))
    return state._replace(
        tableau=tableau._replace(nonbasic=tableau.nonbasic._replace(value=value)),
        prices=xp.where(same_objective, state.prices, FOREIGN),
        level=xp.where(xp.isfinite(state.level) & same_objective, state.level, 0),
        ray=_no_ray(len(value)),
        passes=xp.int64(0),
        done=xp.bool_(False),
    )


def solved(
    state: State,
    region: Polytope,
    num: Float[Array, " columns"],
    den: Float[Array, " columns"],
    work_limit: Float[Array, ""] | float,
) -> State:
    """The state after the first pass that, on refined numbers, finds nothing to pivot on."""
    free = region.lo < region.hi
    pass_length = 20 + sum(region.rows.shape)
    sizes = (xp.where(free, xp.abs(form), 0).max() for form in (num, den))
    ratio = primal.Ratio(xp.where(den.any(), 0.0, 1.0), *sizes)

    def optimised(state: State, tableau: tb.Tableau, pivot_limit: int) -> tuple[State, Int[Array, ""]]:
        tableau = when(~dual.is_feasible(tableau), lambda tableau: _with_cost(tableau, state.level), tableau)
        restored = dual.restore(tableau, pivot_limit, work_limit)
        end = primal.descend(
            restored.iterate.tableau, ratio, state.ray, restored.shortfall == 0, pivot_limit, work_limit
        )
        state = state._replace(
            tableau=end.tableau, level=end.level, ray=end.ray, row=restored.row, shortfall=restored.shortfall
        )
        return state._replace(passes=state.passes + 1), restored.pivots + end.pivots

    if region.rows.size < FEW_ENTRIES:
        tableau = tb.recomputed(_priced(state.tableau, region, num, den, None))
        state, pivots = optimised(state, tableau, PASSES * pass_length)
        return state._replace(passes=xp.int64(PASSES), done=pivots < PASSES * pass_length)

    def one_pass(state: State) -> State:
        tableau = when(state.degraded, lambda tableau: _rebuilt(tableau, region), state.tableau)
        prices = xp.where(state.degraded, FOREIGN, state.prices)
        tableau = when(
            prices < ACCURATE,
            lambda t: _priced(_on_true_bounds(t, region), region, num, den, prices > FOREIGN),
            tableau,
        )
        tableau, residual = refinement.refined_values(tableau, region.rows, region.bounded_rows)
        degraded = ~(residual < DEGRADED) & ~state.degraded & (state.passes < PASSES // 2)
        state, pivots = optimised(
            state, tableau._replace(work=tableau.work + PASS_WORK * region.rows.size), pass_length
        )
        prices = xp.where(pivots == 0, xp.minimum(prices + 1, ACCURATE), ROUGH)
        done = (prices == ACCURATE) & ~degraded & (state.tableau.work < work_limit)
        return state._replace(prices=prices, degraded=degraded, done=done)

    def goes_on(state: State) -> Bool[Array, ""]:
        return ~state.ended & (state.tableau.work < work_limit)

    return while_loop(goes_on, one_pass, state)


def _rebuilt(tableau: tb.Tableau, region: Polytope) -> tb.Tableau:
    n = len(region.lo)
    value = xp.nan_to_num(tb.by_label(tableau, tableau.nonbasic.value, tableau.basic.value))
    fresh = refinement.crash(tb.start(region, value[:n], xp.zeros((3, n))), tableau.slot < n, value, REBUILD_WORK)
    return fresh._replace(work=tableau.work + fresh.work)


def _priced(
    tableau: tb.Tableau,
    region: Polytope,
    num: Float[Array, " columns"],
    den: Float[Array, " columns"],
    refine: Bool[Array, ""] | None,
) -> tb.Tableau:
    """The tableau with the reduced costs of this objective: worked out afresh, or by refining those that it has."""
    m, n = region.rows.shape
    forms = xp.stack([den, num])

    def price(k: Int[Array, ""], matrix: Float[Array, "rows columns"]) -> Float[Array, "rows columns"]:
        current = tableau._replace(matrix=matrix)
        if refine is None:
            return replaced(
                matrix, m + k, refinement.in_nonbasic_terms(current.basis, xp.pad(at(forms, k), (0, len(matrix))))
            )
        duals = xp.where(refine, tb.by_label(tableau, at(matrix, m + k))[n : n + m], 0)
        return replaced(matrix, m + k, refinement.refined_costs(current, region.rows, at(forms, k), duals))

    return tableau._replace(matrix=repeat(2, price, tableau.matrix))


def _on_true_bounds(tableau: tb.Tableau, region: Polytope) -> tb.Tableau:
    """The tableau without the shifts of bounds that the last pass has made."""
    lo, hi = tb.bounds_of(region, tableau.nonbasic.label)
    nonbasic = tb.Side(tableau.nonbasic.label, lo, hi, xp.clip(tableau.nonbasic.value, lo, hi))
    basic = tb.Side(tableau.basic.label, *tb.bounds_of(region, tableau.basic.label), tableau.basic.value)
    return tableau._replace(basic=basic, nonbasic=nonbasic)


def _with_cost(tableau: tb.Tableau, level: Float[Array, ""]) -> tb.Tableau:
    """The tableau with a dual feasible cost in its last row.

    The reduced costs that have the right sign steer the dual simplex toward the optimum. The others become zero.
    """
    _, lo, hi, value = tableau.nonbasic
    cost = tableau.matrix[NUM] - xp.where(xp.isfinite(level), level, 0) * tableau.matrix[DEN]
    cost = xp.where(xp.where(cost > 0, value > lo, value < hi) | (lo == hi), 0, cost)
    return tb.with_last_row(tableau, cost / (xp.abs(cost).max() + TINY))


def _no_ray(columns: int) -> primal.Ray:
    return primal.Ray(xp.zeros(columns), xp.float64(xp.inf))

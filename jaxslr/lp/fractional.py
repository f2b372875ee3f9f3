"""A run of linear-fractional programs that share a matrix, each started from the optimal basis of the last.

An objective is num.z / den.z with a denominator >= 0, or num.z alone where den is zero. Each program is solved in
passes of refinement, the dual simplex and the primal simplex. The tableau tracks the denominator, the numerator and
the dual simplex's cost.
"""

from __future__ import annotations  # or inner functions would build their shape types on every call

from typing import Any, NamedTuple

from jaxtyping import Bool, Float, Int

from jaxslr.lazy_jax import Array
from jaxslr.lp import dual, primal
from jaxslr.lp import tableau as tb
from jaxslr.lp.primal import DEN, NUM
from jaxslr.lp.program import Basis, Polytope
from jaxslr.lp.safe import Columns, lagrangian
from jaxslr.runtime.primitives import at, repeat, replaced, when, while_loop, xp
from jaxslr.runtime.trees import mapped
from jaxslr.tolerances import DEGRADED, HORIZON, TINY, WORKING_EDGE

SLICE_WORK = 3e8  # entries that a lane may touch before the host looks at the clock: about a fifth of a second

PASSES = 40  # each of at most as many pivots as the tableau has rows and columns
FEW_ENTRIES = 1024  # a smaller tableau gathers too little error in one run to be worth refining
PASS_WORK = 8  # sweeps of the matrix that refinement takes
REBUILD_WORK = 1.5e9  # about a second: a rebuild cannot be paused, and one that is cut short loses its basis

# How good the tableau's reduced costs are.
STALE = 0  # they belong to another objective
UNREFINED = 1
ACCURATE = 2


class Programs(NamedTuple):
    """These programs differ in their objectives, and perhaps in their limits."""

    num: Float[Any, "*batch programs columns"]
    den: Float[Any, "*batch programs columns"]
    limits: tuple[Float[Any, "*batch programs ends"], ...] | None = None  # row_lo, row_hi, lo and hi, if they vary


class Minima(NamedTuple):
    """This is what was found for each program."""

    value: Float[Any, "*batch"]  # the infimum as computed; NaN if there is no feasible point, or the pivots failed
    bound: Float[Any, "*batch"]  # a safe bound below num - value * den, or below a linear num
    point: Float[Any, "*batch columns"]  # the last vertex
    ray: Float[Any, "*batch columns"]  # zero if the vertex attains the value, which is otherwise the limit along this
    duals: Float[Any, "*batch rows"]
    nonbasic: Int[Any, "*batch columns"]
    empty: Bool[Any, "*batch"]  # proven by a Farkas ray


class State(NamedTuple):
    """This is how far the solve of one program has got."""

    tableau: tb.Tableau
    prices: Int[Array, ""]  # how good the tracked rows are: STALE, UNREFINED or ACCURATE
    degraded: Bool[Array, ""]
    level: Float[Array, ""]
    ray: primal.Ray
    row: Int[Array, ""]
    shortfall: Float[Array, ""]  # of that row; 0 if the point is feasible
    passes: Int[Array, ""]
    done: Bool[Array, ""]

    @staticmethod
    def first(tableau: tb.Tableau) -> "State":
        """Return the state before any pass."""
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


class Loop(NamedTuple):
    """This is the state of the loop in `minima`."""

    current: Int[Array, ""]  # the program to work on
    state: State
    minima: Minima


class Run(NamedTuple):
    """A run is what one call of `minima` has done."""

    minima: Minima
    solved: Int[Any, "*batch"]  # the programs before this one are done
    basis: Basis | None  # the last one, if one was given
    work: Float[Any, "*batch"]


def minima(data: tuple[Polytope, Basis | None], programs: Programs, first: Int[Array, ""], stop: Int[Array, ""]) -> Run:
    """Solve the programs from `first` to `stop`. Given a basis, it pauses after a slice of work."""
    region, basis = data
    m, n = region.rows.shape
    columns = Columns.of(region)
    tracked = xp.zeros((3, n))
    work_limit = xp.inf if basis is None else SLICE_WORK
    tableau = tb.start(region, xp.zeros(n), tracked) if basis is None else tb.resume(region, basis, tracked)

    def goes_on(loop: Loop) -> Bool[Array, ""]:
        return (loop.current < stop) & (loop.state.tableau.work < work_limit)

    def solve_next(loop: Loop) -> Loop:
        k = loop.current
        num, den, limits = mapped(lambda field: at(field, k), programs)
        own_region = region if limits is None else Polytope(region.rows, *limits)
        same_terms = (num == at(programs.num, k - 1)) & (den == at(programs.den, k - 1))
        state = _restarted(loop.state, own_region, same_objective=same_terms.all() & (k > first))
        state = optimise(state, own_region, num, den, work_limit)
        found = _report(state, own_region, columns, num, den)
        table = mapped(lambda field, item: replaced(field, k, item), loop.minima, found)
        return Loop(k + state.ended, state, table)

    blank = _blank_minima(len(programs.num), m, n)
    end = while_loop(goes_on, solve_next, Loop(first, State.first(tableau), blank))
    tableau = end.state.tableau
    if basis is not None:
        basis = Basis(tableau.matrix[:m], tableau.basic.label[:m], tableau.nonbasic.label, tableau.nonbasic.value)
    return Run(end.minima, end.current, basis, tableau.work)


def _blank_minima(programs: int, rows: int, columns: int) -> Minima:
    """Return a table of zeros with room for so many programs."""
    numbers = xp.zeros(programs)
    vectors = xp.zeros((programs, columns))
    return Minima(
        value=numbers,
        bound=numbers,
        point=vectors,
        ray=vectors,
        duals=xp.zeros((programs, rows)),
        nonbasic=vectors.astype(int),
        empty=numbers > 0,
    )


def _report(
    state: State,
    region: Polytope,
    columns: Columns,
    num: Float[Array, " columns"],
    den: Float[Array, " columns"],
) -> Minima:
    """Turn the state into an answer. Over an empty region the safe bound, without a cost, tests the Farkas ray."""
    tableau = state.tableau
    m, n = region.rows.shape
    feasible = state.shortfall == 0
    level = xp.where(xp.isfinite(state.level), state.level, 0)
    duals = tb.by_label(tableau, tableau.matrix[NUM] - level * tableau.matrix[DEN])
    duals = when(~feasible, lambda _: dual.farkas_ray(tableau, region.rows, state.row, state.shortfall), duals)
    cost = xp.where(feasible, num - level * den, 0)
    size = xp.where(feasible, xp.abs(num) + xp.abs(level * den), 0)
    bound, duals, _ = lagrangian(region, columns, cost, size, xp.zeros(1), duals[n : n + m])
    return Minima(
        value=xp.where(feasible & state.done, state.level, xp.nan),
        bound=xp.where(feasible, bound, -xp.inf),
        point=xp.clip(tb.point(tableau), region.lo, region.hi),
        ray=xp.where(state.ray.limit <= state.level, state.ray.direction, 0),
        duals=duals,
        nonbasic=tableau.nonbasic.label,
        empty=~feasible & (bound > 0),
    )


def _restarted(state: State, region: Polytope, same_objective: Bool[Array, ""]) -> State:
    """Get the state ready for the next program. Each nonbasic variable goes to the new bound that matches its old."""
    old = state.tableau.nonbasic
    tableau = _on_true_bounds(state.tableau, region)
    lo = tableau.nonbasic.lo
    hi = tableau.nonbasic.hi
    prefers_hi = (old.value >= old.hi) | (xp.abs(hi - old.value) < xp.abs(lo - old.value))
    end = xp.where(old.value <= old.lo, lo, xp.where(prefers_hi, hi, lo))
    # From a bound far beyond the scale of the data, rounding would lose the region.
    within_reach = (xp.abs(end - old.value) < WORKING_EDGE / 4) & (xp.abs(end) < HORIZON)
    value = xp.where(within_reach, end, xp.clip(0, lo, hi))
    return state._replace(
        tableau=tableau._replace(nonbasic=tableau.nonbasic._replace(value=value)),
        prices=xp.where(same_objective, state.prices, STALE),
        level=xp.where(xp.isfinite(state.level) & same_objective, state.level, 0),
        ray=_no_ray(len(value)),
        passes=xp.int64(0),
        done=xp.bool_(False),
    )


def optimise(
    state: State,
    region: Polytope,
    num: Float[Array, " columns"],
    den: Float[Array, " columns"],
    work_limit: Float[Array, ""] | float,
) -> State:
    """Solve one program from any basis, by passes until one finds nothing to pivot on in refined numbers."""
    free = region.lo < region.hi
    pass_length = 20 + sum(region.rows.shape)
    ratio = primal.Ratio(
        den0=xp.where(den.any(), 0.0, 1.0),
        num_size=xp.where(free, xp.abs(num), 0).max(),
        den_size=xp.where(free, xp.abs(den), 0).max(),
    )

    def pivoted(state: State, tableau: tb.Tableau, pivot_limit: int) -> tuple[State, Int[Array, ""]]:
        """Run the dual simplex to a feasible point and the primal simplex from there, and count their pivots."""
        tableau = when(~dual.is_feasible(tableau), lambda tableau: _with_cost(tableau, state.level), tableau)
        restored = dual.restore(tableau, pivot_limit, work_limit)
        feasible = restored.shortfall == 0
        end = primal.descend(restored.iterate.tableau, ratio, state.ray, feasible, pivot_limit, work_limit)
        state = state._replace(
            tableau=end.tableau,
            level=end.level,
            ray=end.ray,
            row=restored.row,
            shortfall=restored.shortfall,
            passes=state.passes + 1,
        )
        return state, restored.pivots + end.pivots

    if region.rows.size < FEW_ENTRIES:
        tableau = tb.recomputed(_priced(state.tableau, region, num, den, refine=None))
        state, pivots = pivoted(state, tableau, PASSES * pass_length)
        return state._replace(passes=xp.int64(PASSES), done=pivots < PASSES * pass_length)

    def one_pass(state: State) -> State:
        tableau = when(state.degraded, lambda tableau: _rebuilt(tableau, region), state.tableau)
        prices = xp.where(state.degraded, STALE, state.prices)

        def repriced(tableau: tb.Tableau) -> tb.Tableau:
            return _priced(_on_true_bounds(tableau, region), region, num, den, refine=prices > STALE)

        tableau = when(prices < ACCURATE, repriced, tableau)
        tableau, residual = tb.refined_values(tableau, region.rows, region.bounded_rows)
        tableau = tableau._replace(work=tableau.work + PASS_WORK * region.rows.size)
        degraded = ~(residual < DEGRADED) & ~state.degraded & (state.passes < PASSES // 2)

        state, pivots = pivoted(state, tableau, pass_length)
        prices = xp.where(pivots == 0, xp.minimum(prices + 1, ACCURATE), UNREFINED)
        done = (prices == ACCURATE) & ~degraded & (state.tableau.work < work_limit)
        return state._replace(prices=prices, degraded=degraded, done=done)

    def goes_on(state: State) -> Bool[Array, ""]:
        return ~state.ended & (state.tableau.work < work_limit)

    return while_loop(goes_on, one_pass, state)


def _rebuilt(tableau: tb.Tableau, region: Polytope) -> tb.Tableau:
    """Build the tableau of the same basis anew, from the rows as given."""
    n = len(region.lo)
    value = xp.nan_to_num(tb.by_label(tableau, tableau.nonbasic.value, tableau.basic.value))
    is_nonbasic = tableau.slot < n
    fresh = tb.start(region, value[:n], xp.zeros((3, n)))
    fresh = tb.crash(fresh, is_nonbasic, value, REBUILD_WORK)
    return fresh._replace(work=tableau.work + fresh.work)


def _priced(
    tableau: tb.Tableau,
    region: Polytope,
    num: Float[Array, " columns"],
    den: Float[Array, " columns"],
    refine: Bool[Array, ""] | None,
) -> tb.Tableau:
    """Give the tableau the reduced costs of this objective: worked out afresh, or by refining those that it has."""
    m, n = region.rows.shape
    forms = xp.stack([den, num])

    def price(k: Int[Array, ""], matrix: Float[Array, "rows columns"]) -> Float[Array, "rows columns"]:
        current = tableau._replace(matrix=matrix)
        form = at(forms, k)
        if refine is None:
            row = tb.in_nonbasic_terms(current.basis, xp.pad(form, (0, len(matrix))))
        else:
            old_duals = tb.by_label(tableau, at(matrix, m + k))[n : n + m]
            row = tb.refined_costs(current, region.rows, form, xp.where(refine, old_duals, 0))
        return replaced(matrix, m + k, row)

    return tableau._replace(matrix=repeat(2, price, tableau.matrix))


def _on_true_bounds(tableau: tb.Tableau, region: Polytope) -> tb.Tableau:
    """Undo the shifts of bounds that the last pass has made."""
    lo, hi = tb.bounds_of(region, tableau.nonbasic.label)
    nonbasic = tb.Side(tableau.nonbasic.label, lo, hi, xp.clip(tableau.nonbasic.value, lo, hi))
    basic = tb.Side(tableau.basic.label, *tb.bounds_of(region, tableau.basic.label), tableau.basic.value)
    return tableau._replace(basic=basic, nonbasic=nonbasic)


def _with_cost(tableau: tb.Tableau, level: Float[Array, ""]) -> tb.Tableau:
    """Put a dual feasible cost in the tableau's last row.

    The reduced costs that have the right sign steer the dual simplex toward the optimum. The others become zero.
    """
    nonbasic = tableau.nonbasic
    cost = tableau.matrix[NUM] - xp.where(xp.isfinite(level), level, 0) * tableau.matrix[DEN]
    wrong_sign = xp.where(cost > 0, nonbasic.value > nonbasic.lo, nonbasic.value < nonbasic.hi)
    cost = xp.where(wrong_sign | (nonbasic.lo == nonbasic.hi), 0, cost)
    return tb.with_last_row(tableau, cost / (xp.abs(cost).max() + TINY))


def _no_ray(columns: int) -> primal.Ray:
    """Return the ray that stands for none."""
    return primal.Ray(xp.zeros(columns), xp.float64(xp.inf))

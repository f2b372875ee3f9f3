"""A run of linear-fractional programs that share a matrix, each started from the optimal basis of the last.

An objective is num.z / den.z with a denominator >= 0, or num.z alone where den is zero.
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
FOREIGN, ROUGH, ACCURATE = range(3)  # reduced costs of another objective; of this one; and after refinement


class Programs(NamedTuple):
    num: Float[Any, "*batch programs columns"]
    den: Float[Any, "*batch programs columns"]
    limits: tuple[Float[Any, "*batch programs ends"], ...] | None = None  # row_lo, row_hi, lo and hi, if they vary


class Minima(NamedTuple):
    value: Float[Any, "*batch"]  # the infimum as computed; NaN if there is no feasible point, or the pivots failed
    bound: Float[Any, "*batch"]  # a safe bound below num - value * den, or below a linear num
    point: Float[Any, "*batch columns"]  # the last vertex
    ray: Float[Any, "*batch columns"]  # zero if the vertex attains the value, which is otherwise the limit along this
    duals: Float[Any, "*batch rows"]
    nonbasic: Int[Any, "*batch columns"]
    empty: Bool[Any, "*batch"]  # proven by a Farkas ray


class Run(NamedTuple):
    minima: Minima
    solved: Int[Any, "*batch"]  # the programs before this one are done
    basis: Basis | None  # the last one, if one was given
    work: Float[Any, "*batch"]


def minima(data: tuple[Polytope, Basis | None], programs: Programs, first: Int[Array, ""], stop: Int[Array, ""]) -> Run:
    """The minima of the programs from `first` to `stop`. Given a basis, it pauses after a slice of work."""
    region, basis = data
    m, n = region.rows.shape
    columns = Columns.of(region)
    tracked = xp.zeros((3, n))
    work_limit = xp.inf if basis is None else SLICE_WORK
    tableau = tb.start(region, xp.zeros(n), tracked) if basis is None else tb.resume(region, basis, tracked)

    def solve_next(loop: tuple[Array, State, Minima]) -> tuple[Array, State, Minima]:
        k, state, table = loop
        num, den, limits = mapped(lambda a: at(a, k), programs)
        own = region if limits is None else Polytope(region.rows, *limits)
        same = ((num == at(programs.num, k - 1)) & (den == at(programs.den, k - 1))).all() & (k > first)
        state = optimise(restarted(state, own, same), own, num, den, work_limit)
        table = mapped(lambda a, item: replaced(a, k, item), table, _report(state, own, columns, num, den))
        return k + state.ended, state, table

    state = State.first(tableau)
    numbers = xp.zeros(len(programs.num))
    vectors = xp.zeros(programs.num.shape)
    blank = Minima(numbers, numbers, vectors, vectors, xp.zeros((len(numbers), m)), vectors.astype(int), numbers > 0)
    solved, state, table = while_loop(
        lambda loop: (loop[0] < stop) & (loop[1].tableau.work < work_limit), solve_next, (first, state, blank)
    )
    end = state.tableau
    last = basis and Basis(end.matrix[:m], end.basic.label[:m], end.nonbasic.label, end.nonbasic.value)
    return Run(table, solved, last, end.work)


def _report(
    state: State,
    region: Polytope,
    columns: Columns,
    num: Float[Array, " columns"],
    den: Float[Array, " columns"],
) -> Minima:
    """The state as an answer. Over an empty region the same safe bound, without a cost, tests the Farkas ray."""
    tableau = state.tableau
    m, n = region.rows.shape
    feasible = state.shortfall == 0
    level = xp.where(xp.isfinite(state.level), state.level, 0)
    duals = tb.by_label(tableau, tableau.matrix[NUM] - level * tableau.matrix[DEN])
    duals = when(~feasible, lambda _: dual.farkas_ray(tableau, region.rows, state.row, state.shortfall), duals)[
        n : n + m
    ]
    cost, size = (xp.where(feasible, a, 0) for a in (num - level * den, xp.abs(num) + xp.abs(level * den)))
    bound, duals, _ = lagrangian(region, columns, cost, size, xp.zeros(1), duals)
    return Minima(
        value=xp.where(feasible & state.done, state.level, xp.nan),
        bound=xp.where(feasible, bound, -xp.inf),
        point=xp.clip(tb.point(tableau), region.lo, region.hi),
        ray=xp.where(state.ray.limit <= state.level, state.ray.direction, 0),
        duals=duals,
        nonbasic=tableau.nonbasic.label,
        empty=~feasible & (bound > 0),
    )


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


def optimise(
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
        tableau, residual = tb.refined_values(tableau, region.rows, region.bounded_rows)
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
    fresh = tb.crash(tb.start(region, value[:n], xp.zeros((3, n))), tableau.slot < n, value, REBUILD_WORK)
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
            return replaced(matrix, m + k, tb.in_nonbasic_terms(current.basis, xp.pad(at(forms, k), (0, len(matrix)))))
        duals = xp.where(refine, tb.by_label(tableau, at(matrix, m + k))[n : n + m], 0)
        return replaced(matrix, m + k, tb.refined_costs(current, region.rows, at(forms, k), duals))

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

"""A run of linear-fractional programs that share a matrix, each started from the optimal basis of the last.

An objective is num.z / den.z with a denominator >= 0, or num.z alone where den is zero.
"""

from typing import Any, NamedTuple

from jaxtyping import Bool, Float, Int

from jaxslr.lazy_jax import Array
from jaxslr.lp import dual, passes
from jaxslr.lp import tableau as tb
from jaxslr.lp.primal import DEN, NUM
from jaxslr.lp.program import Basis, Polytope
from jaxslr.lp.safe import Columns, lagrangian
from jaxslr.runtime.namespace import xp
from jaxslr.runtime.primitives import at, replaced, when, while_loop
from jaxslr.runtime.trees import mapped

SLICE_WORK = 3e8  # entries that a lane may touch before the host looks at the clock: about a fifth of a second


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

    def solve_next(loop: tuple[Array, passes.State, Minima]) -> tuple[Array, passes.State, Minima]:
        k, state, table = loop
        num, den, limits = mapped(lambda a: at(a, k), programs)
        own = region if limits is None else Polytope(region.rows, *limits)
        same = ((num == at(programs.num, k - 1)) & (den == at(programs.den, k - 1))).all() & (k > first)
        state = passes.solved(passes.restarted(state, own, same), own, num, den, work_limit)
        table = mapped(lambda a, item: replaced(a, k, item), table, _report(state, own, columns, num, den))
        return k + state.ended, state, table

    state = passes.State.first(tableau)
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
    state: passes.State,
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

"""HiGHS on one sparse region: its answers are made accurate, and its bounds are rebuilt from the multipliers.

The region is scaled by powers of two, so that HiGHS's absolute tolerances mean the same in any units. All that goes in
and comes out is in the user's own units.
"""

import time
from enum import Enum
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxslr.lp import Polytope
from jaxslr.lp.program import power_of_two
from jaxslr.lp.safe import Columns, lagrangian
from jaxslr.lp.units import typical_size, units
from jaxslr.runtime.primitives import using_numpy
from jaxslr.runtime.scheduler import Context
from jaxslr.sparse import Sparse, columns_scaled, rows_scaled
from jaxslr.tolerances import (
    ANOTHER_POINT,
    DROP,
    FEASIBLE,
    HIGHS_FEASIBILITY,
    HIGHS_GAP,
    PRIMAL_FEASIBILITY,
    UNDERFLOW_MARGIN,
    ZERO_NOISE,
)

# The size that a typical cost gets. A larger one is tried where HiGHS's tolerance has left the multipliers too coarse.
COST_SIZES = 2.0**4, 2.0**14
COST_RANGE = 2.0**16  # no cost is more than this many times what counts as typical
LEAST_SECONDS = 0.5  # for the first LPs, however short the time, so that the first instances get a point and a bound

OPTIONS = {
    "output_flag": False,
    "threads": 1,  # our own threads fill the cores
    "primal_feasibility_tolerance": HIGHS_FEASIBILITY,
    "dual_feasibility_tolerance": HIGHS_FEASIBILITY,
    "mip_feasibility_tolerance": HIGHS_FEASIBILITY,
    "simplex_dual_edge_weight_strategy": 1,  # Devex, since exact weights for a given basis cost more than a warm solve
    "small_matrix_value": 1e-12,  # the least that it allows
    "large_matrix_value": np.inf,
}
CHOOSE_SIMPLEX = 0  # the primal one where the last vertex is still feasible
DUAL_SIMPLEX = 1
MANY_ROWS = 10_000  # from here on the primal simplex loses, since its pivots take time in proportion to the size

Vector = Float[np.ndarray, " variables"]
Duals = Float[np.ndarray, " rows"]


class HighsError(Exception):
    """HiGHS has given no answer that can be used. The argument says what is known."""


class Form(NamedTuple):
    """An affine function slopes.x + sum(constants), whose slopes were added up in floating point."""

    slopes: Vector
    size: Vector  # the sum of the magnitudes behind each slope
    constants: Float[np.ndarray, " terms"]

    @staticmethod
    def of(factors: Float[np.ndarray, " forms"], forms: Float[np.ndarray, "forms variables+1"]) -> "Form":
        """Return a combination of affine functions, whose constants are their last column."""
        slopes = np.einsum("f,fv->v", factors, forms[:, :-1])
        size = np.einsum("f,fv->v", np.abs(factors), np.abs(forms[:, :-1]))
        return Form(slopes, size, factors * forms[:, -1])

    @staticmethod
    def zero(variables: int) -> "Form":
        """Return the function that is zero everywhere. A bound above it proves a region empty."""
        return Form(np.zeros(variables), np.zeros(variables), np.zeros(1))

    def at(self, x: Vector) -> float:
        """Return the function's value."""
        return float((self.slopes * x).sum() + self.constants.sum())


class Outcome(Enum):
    """How an LP has ended."""

    VERTEX = 0
    RAY = 1
    EMPTY = 2
    NONE = 3  # a MIP that has given no point


class Least(NamedTuple):
    """What minimising a form over the region has shown."""

    outcome: Outcome
    x: Vector  # the vertex, or the ray along which the form falls
    duals: Duals  # or Farkas's ray, if the region is empty
    bound: float  # proven, unless there are integers


class Proof(NamedTuple):
    """On the region, form >= bound + sum |price| * (distance from the end that its sign names)."""

    bound: float
    prices: Float[np.ndarray, " rows+variables"]


class Solver:
    """HiGHS, with one matrix. It keeps its basis as the limits and the costs change.

    The region's `rows` are one Sparse matrix. `forms` are those that will be minimised, which have a say in the units.
    HiGHS is not told of any bound beyond `horizon` units, so it gives a ray where it would give a vertex out there.
    Every solve raises TimeoutError after the deadline, and HighsError if it fails.
    """

    def __init__(
        self,
        region: Polytope,
        forms: Float[np.ndarray, "forms variables"],
        context: Context,
        whole: Bool[np.ndarray, " variables"] | None = None,
        horizon: float = np.inf,
    ) -> None:
        import highspy

        self.context = context
        self.region = region
        self._horizon = horizon
        self.unit, self._row_unit = units(region, forms, whole)
        pattern = region.rows.pattern
        matrix = rows_scaled(columns_scaled(region.rows, self.unit), 1 / self._row_unit)
        self._extended = matrix.tocsr().astype(np.longdouble)
        self._columns = _measured(matrix)
        self._limits = self._scaled(region)
        self._deadline = max(context.deadline, context.started + LEAST_SECONDS)
        self._statuses = highspy.HighsModelStatus

        self._highs: Any = highspy.Highs()
        for option in OPTIONS.items():
            self._highs.setOptionValue(*option)
        rows, variables = pattern.shape
        _, row_lo, row_hi, lo, hi = self._limits
        lo, hi = self._opened(lo, hi)
        self._suits_primal = rows < MANY_ROWS  # until it fails
        kinds = np.zeros(variables, np.int32) if whole is None else whole.astype(np.int32)
        by_rows = int(highspy.MatrixFormat.kRowwise)
        minimise = int(highspy.ObjSense.kMinimize)
        shape = variables, rows, len(matrix.values), by_rows, minimise
        entries = pattern.starts, pattern.columns, matrix.values
        status = self._highs.passModel(*shape, 0.0, np.zeros(variables), lo, hi, row_lo, row_hi, *entries, kinds)
        if status == highspy.HighsStatus.kError:
            raise HighsError("it refused the data")

    def move_to(self, region: Polytope) -> None:
        """Take the limits of another region with the same matrix."""
        old = self._limits
        new = self._scaled(region)
        rows = np.flatnonzero((old.row_lo != new.row_lo) | (old.row_hi != new.row_hi))
        columns = np.flatnonzero((old.lo != new.lo) | (old.hi != new.hi))
        if len(rows):
            self._highs.changeRowsBounds(len(rows), rows, new.row_lo[rows], new.row_hi[rows])
        if len(columns):
            self._highs.changeColsBounds(len(columns), columns, *self._opened(new.lo[columns], new.hi[columns]))
        self.region = region
        self._limits = new

    @property
    def basis(self) -> Any:
        """The last basis, from which a region of the same shape can start."""
        return self._highs.getBasis()

    @basis.setter
    def basis(self, basis: Any) -> None:
        if basis.valid:
            self._highs.setBasis(basis)

    def least(self, form: Form) -> Least:
        """Minimise a form over the region."""
        slopes = np.where(np.abs(form.slopes) > DROP * form.size, form.slopes, 0) * self.unit
        typical = _typical_cost(form.size * self.unit)
        for size in COST_SIZES:
            cost = slopes * (size / typical)
            status = self._run(cost)
            if status == self._statuses.kInfeasible:
                return self._emptiness()
            if status == self._statuses.kUnbounded:
                return self._ray(cost)
            x, duals = self._vertex(cost)
            duals = duals * (typical / size) / self._row_unit
            bound = self.proof(form, duals, self.region).bound
            if form.at(x) - bound <= self.noise(form, x):
                break
        return Least(Outcome.VERTEX, x, duals, bound)

    def least_whole(self, form: Form, gap: float, start: Vector | None, most_nodes: float) -> tuple[Least, int]:
        """Minimise a form over the whole points, to within a gap, and count the nodes. The bound is HiGHS's own.

        An infinite gap asks only for a good point. A limit leaves the best point so far, if there is any.
        """
        highs = self._highs
        slopes = form.slopes * self.unit
        factor = COST_SIZES[0] / _typical_cost(slopes)
        if gap > 0:
            factor = max(factor, HIGHS_GAP / gap)
        highs.changeObjectiveOffset(factor * form.constants.sum())
        highs.setOptionValue("mip_abs_gap", 0.0 if gap == np.inf else factor * gap)
        highs.setOptionValue("mip_rel_gap", 0.5 if gap == np.inf else 0.0)
        highs.setOptionValue("mip_max_nodes", int(min(most_nodes, np.iinfo(np.int32).max)))
        try:
            status = self._run(factor * slopes, start)
        except TimeoutError:
            status = self._statuses.kTimeLimit
            if not highs.getSolution().value_valid:
                raise

        info = highs.getInfo()
        nodes = int(most_nodes) if status == self._statuses.kSolutionLimit else max(info.mip_node_count, 1)
        nothing = Least(Outcome.NONE, np.full_like(slopes, np.nan), np.full_like(self._row_unit, np.nan), -np.inf)
        if status == self._statuses.kInfeasible:
            return nothing._replace(outcome=Outcome.EMPTY), nodes
        if status == self._statuses.kUnbounded or not highs.getSolution().value_valid:
            return nothing, nodes
        x = self.unit * np.array(highs.getSolution().col_value)
        bound = info.mip_dual_bound / factor - gap  # it prunes what would gain less than its tolerance, as the gap does
        return nothing._replace(outcome=Outcome.VERTEX, x=x, bound=bound), nodes

    def proof(self, form: Form, duals: Duals, region: Polytope) -> Proof:
        """Return what any multipliers prove about a form, on any region with this matrix."""
        limits = self._limits if region is self.region else self._scaled(region)
        slopes = form.slopes * self.unit
        size = form.size * self.unit
        vectors: tuple[Any, ...] = slopes, size, form.constants, duals * self._row_unit
        with using_numpy(0):
            bound, y, reduced_costs = lagrangian(limits, self._columns, *vectors)
        prices = np.concatenate([y / self._row_unit, reduced_costs / self.unit])
        return Proof(float(bound) - UNDERFLOW_MARGIN, prices)

    def noise(self, form: Form, x: Vector) -> float:
        """Return how far a safe bound may lie below the form's value at x by rounding alone."""
        terms = (form.size * np.abs(x)).sum() + np.abs(form.constants).sum()
        return FEASIBLE * float(terms + typical_size(form.size * self.unit))

    def touches_zero(self, form: Form, least: Least) -> bool:
        """Return whether a form is not negative where it is least, and proven not to be anywhere but for rounding."""
        if least.outcome != Outcome.VERTEX:
            return False
        terms = (form.size * np.abs(least.x)).sum() + np.abs(form.constants).sum()
        return form.at(least.x) >= -ZERO_NOISE * terms and least.bound >= -self.noise(form, least.x)

    def _scaled(self, region: Polytope) -> Polytope:
        row_unit = self._row_unit
        lo = region.lo / self.unit
        hi = region.hi / self.unit
        return Polytope(self._extended, region.row_lo / row_unit, region.row_hi / row_unit, lo, hi)

    def _opened(self, lo: Vector, hi: Vector) -> tuple[Vector, Vector]:
        return np.where(lo < -self._horizon, -np.inf, lo), np.where(hi > self._horizon, np.inf, hi)

    def _run(self, cost: Vector, start: Vector | None = None) -> Any:
        """Solve with these costs, and return the status: optimal, infeasible, unbounded, or out of nodes."""
        highs = self._highs
        statuses = self._statuses
        highs.changeColsCost(len(cost), np.arange(len(cost), dtype=np.int32), cost)
        if start is not None:
            highs.setSolution(len(cost), np.arange(len(cost), dtype=np.int32), start / self.unit)
        may_be_primal = self._suits_primal and self.basis.valid
        highs.setOptionValue("simplex_strategy", CHOOSE_SIMPLEX if may_be_primal else DUAL_SIMPLEX)
        answers = statuses.kOptimal, statuses.kInfeasible, statuses.kUnbounded, statuses.kSolutionLimit
        for _ in range(2):
            self._guarded(highs.run)
            status = highs.getModelStatus()
            if status in answers and not (status == statuses.kUnbounded and self._has_false_ray()):
                return status
            if status == statuses.kTimeLimit:
                raise TimeoutError
            # A warm start may fail where a cold one does not; and a thread that HiGHS knows keeps its count of threads.
            highs.clearSolver()
            self._suits_primal &= not may_be_primal
            highs.setOptionValue("simplex_strategy", DUAL_SIMPLEX)
            highs.setOptionValue("threads", 0)
        raise HighsError(f'its status was "{highs.modelStatusToString(status)}"')

    def _has_false_ray(self) -> bool:
        """Return whether HiGHS's ray runs into a bound, as that of its primal simplex may where bounds are vast."""
        if not self.basis.valid:
            return False
        _, has_ray, ray = self._guarded(self._highs.getPrimalRay)
        lo, hi = self._opened(self._limits.lo, self._limits.hi)
        is_blocked = np.isfinite(np.where(ray > 0, hi, lo))
        return bool(has_ray and (np.abs(ray[is_blocked]) > ANOTHER_POINT * np.abs(ray).max()).any())

    def _guarded(self, call: Any) -> Any:
        """Make a call that may take long. HiGHS reads its time limit as it goes, so lowering that ends the call."""
        highs = self._highs
        seconds = self._deadline - time.monotonic()
        if seconds <= 0:
            raise TimeoutError
        highs.setOptionValue("time_limit", highs.getRunTime() + seconds)
        with self.context.cancellation.stopping(lambda: highs.setOptionValue("time_limit", 0.0)):
            return call()

    def _vertex(self, cost: Vector) -> tuple[Vector, Duals]:
        """Return the optimal vertex, and its scaled duals, each after a step of iterative refinement.

        The duals have extended precision where the machine has it. In float64, the rounding of each reduced cost would
        count along the whole of its edge, and cost the bound three digits.
        """
        solution = self._highs.getSolution()
        if not solution.value_valid:
            raise HighsError("it gave no point")
        z = np.fromiter(solution.col_value, float, len(cost))
        y = np.fromiter(solution.row_dual, float, len(self._row_unit)).astype(np.longdouble)
        basic = self._basic()
        if basic is not None:
            z = self._onto_rows(z, basic, self._limits.row_lo, self._limits.row_hi)
            y[-1 - basic[basic < 0]] = 0
            reduced_costs = (cost - y @ self._extended).astype(float)
            y += _solved(self._highs.getBasisTransposeSolve, np.where(basic >= 0, reduced_costs[basic.clip(0)], 0))
            y[-1 - basic[basic < 0]] = 0

        # A degenerate basic variable is on its bound, or at zero, but for rounding.
        _, _, _, lo, hi = self._limits
        for end in (0.0, lo, hi):
            z = np.where(np.abs(z - end) <= PRIMAL_FEASIBILITY / 10 * np.maximum(np.abs(z), 1), end, z)
        return self.unit * np.clip(z, lo, hi), y

    def _basic(self) -> Int[np.ndarray, " rows"] | None:
        """Return the basic variables, with -1 - i for row i; or None if there is no basis to solve with."""
        if not self._extended.nnz or not self.basis.valid:
            return None
        status, basic = self._highs.getBasicVariables()
        return basic if int(status) >= 0 else None

    def _onto_rows(self, z: Vector, basic: Int[np.ndarray, " rows"], row_lo: Duals, row_hi: Duals) -> Vector:
        """Move the basic variables so that the nonbasic rows are on their limits more accurately."""
        activity = self._extended @ z
        residual = (np.where(activity - row_lo < row_hi - activity, row_lo, row_hi) - activity).astype(float)
        residual[~(np.abs(residual) <= ANOTHER_POINT * np.abs(z).max(initial=1))] = 0
        residual[-1 - basic[basic < 0]] = 0
        step = _solved(self._highs.getBasisSolve, residual)
        z[basic[basic >= 0]] += step[basic >= 0]
        return z

    def _ray(self, cost: Vector) -> Least:
        """Return the ray of an LP that HiGHS has called unbounded."""
        _, has_ray, ray = self._guarded(self._highs.getPrimalRay)
        if not has_ray:  # it finds none without a basis, as for a matrix of zeros
            is_open = np.isinf(np.where(cost > 0, *self._opened(self._limits.lo, self._limits.hi)))
            ray = -np.sign(cost) * (is_open & (self._columns.largest == 0))
        if not ray.any():
            raise HighsError("it called the LP unbounded, but gave no ray")
        ray = ray / np.abs(ray).max()
        basic = self._basic()
        if basic is not None:
            zeros = np.zeros(len(basic))
            ray = self._onto_rows(ray, basic, zeros, zeros)
        ray[np.abs(ray) <= PRIMAL_FEASIBILITY] = 0
        return Least(Outcome.RAY, self.unit * ray, np.zeros(len(self._row_unit)), -np.inf)

    def _emptiness(self) -> Least:
        """Return Farkas's ray for an LP that HiGHS has called infeasible, once that has passed as a proof."""
        _, has_ray, ray = self._guarded(self._highs.getDualRay)
        zero = Form.zero(len(self.unit))
        if not has_ray:  # as above; a row of zeros is then at fault
            ray = 1.0 * (self._limits.row_lo > 0) - (self._limits.row_hi < 0)
            ray[np.flatnonzero(ray)[1:]] = 0
        if ray.any():
            ray = ray / np.abs(ray).max()
            duals = np.where(np.abs(ray) > PRIMAL_FEASIBILITY / 10, ray, 0) / self._row_unit
            if self.proof(zero, duals, self.region).bound > 0:
                return Least(Outcome.EMPTY, np.full(len(self.unit), np.nan), duals, np.inf)
        raise HighsError("it called the LP infeasible, but gave no proof")


def _solved(solve: Any, side: Duals) -> Duals:
    """Solve with the basis. HiGHS drops tiny entries as it goes, so the right-hand side is first scaled up."""
    size = np.abs(side).max(initial=0)
    if not size > 0:
        return np.zeros_like(side)
    status, solution = solve(side / size)
    return size * solution if int(status) >= 0 else np.zeros_like(side)


def _typical_cost(sizes: Vector) -> float:
    """Return the power of two by which costs of these sizes are divided."""
    largest = np.abs(sizes).max(keepdims=True)
    return max(typical_size(sizes), power_of_two(largest / COST_RANGE).item()) if largest else 1.0


def _measured(matrix: Sparse) -> Columns:
    """Return what the safe bound needs to know of the matrix's columns."""
    magnitudes = abs(matrix)
    columns = magnitudes.mT
    nonzeros: Any = np.diff(columns.pattern.starts)
    largest: Any = columns.by_row(np.maximum, columns.values)
    return Columns(magnitudes.tocsr(), nonzeros, largest)

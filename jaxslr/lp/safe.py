"""Bounds that hold for any multipliers, after Neumaier and Shcherbina (2004)."""

from __future__ import annotations  # or inner functions would build their shape types on every call

from typing import NamedTuple

from jaxtyping import Bool, Float

from jaxslr.lazy_jax import Array
from jaxslr.lp.program import Polytope, Program, Solution
from jaxslr.runtime.primitives import xp
from jaxslr.tolerances import CANCELLED, DUAL_FEASIBILITY, EPS, VAST_EDGE, WORKING_EDGE


class Certificate(NamedTuple):
    """For all z, objective(z) >= bound + sum |multiplier| * (distance from the end that its sign names)."""

    bound: Float[Array, ""]  # +inf proves the region empty
    duals: Float[Array, " rows"]
    reduced_costs: Float[Array, " columns"]
    sound: Bool[Array, ""]  # whether the bound bears out what the kernel claimed


class LinearCost(NamedTuple):
    """The objective is at least cost.z + sum(constants)."""

    cost: Float[Array, " columns"]
    size: Float[Array, " columns"]  # the sum of the magnitudes that were added up to make `cost`
    constants: Float[Array, " terms"]


def linearised(program: Program, solution: Solution) -> LinearCost:
    """Return the objective with each curve replaced by the solution's mix of tangents and planes."""
    cost = program.cost
    size = xp.abs(cost) if program.cost_terms is None else program.cost_terms
    curves = program.curves
    if curves is None:
        return LinearCost(cost, size, xp.zeros(1))

    on_planes = 0 if solution.on_planes is None else xp.clip(solution.on_planes, 0, 1)
    on_root = (1 - on_planes) * 2 * solution.slopes
    on_num = on_root * curves.share
    on_den = (1 - on_planes) * (solution.slopes**2 + xp.maximum(solution.spread, 0))
    cost = cost + on_num @ curves.num - on_den @ curves.den
    size = size + xp.abs(on_num) @ xp.abs(curves.num) + on_den @ xp.abs(curves.den)
    constants = on_root * curves.root0
    if program.planes is not None and solution.on_planes is not None:
        cost = cost + on_planes @ program.planes.coefficients
        size = size + on_planes @ xp.abs(program.planes.coefficients)
        constants = xp.concatenate([constants, on_planes * program.planes.constant])
    return LinearCost(cost, size, constants)


def certify(program: Program, solution: Solution) -> Certificate:
    """Return the bound that a solution's multipliers prove."""
    linear = linearised(program, solution)
    # A Farkas ray is the same test without the objective: it proves 0 >= bound > 0.
    cost = xp.where(solution.empty, 0, linear.cost)
    size = xp.where(solution.empty, 0, linear.size)
    constants = xp.where(solution.empty, 0, linear.constants)

    region = program.region
    columns = Columns.of(region if program.row_terms is None else region._replace(rows=program.row_terms))
    if len(region.rows) > 2 * len(cost):  # a vertex has few multipliers, and adding zeros is exact
        multipliers = xp.where(solution.duals != 0, 1.0, 0.0).sum()
        columns = columns._replace(nonzeros=xp.minimum(columns.nonzeros, multipliers))
    bound, duals, reduced_costs = lagrangian(region, columns, cost, size, constants, solution.duals)

    bound_from_ray = xp.where(bound > 0, xp.inf, -xp.inf)
    bound = xp.where(solution.empty, bound_from_ray, bound)
    allowance = program.accuracy + 0.5 * xp.maximum(program.cutoff - solution.value, 0)
    sound = solution.feasible & (solution.value - bound <= allowance)
    return Certificate(bound, duals, reduced_costs, sound)


class Columns(NamedTuple):
    """The margin for rounding needs to know this much of a matrix."""

    magnitudes: Float[Array, "rows columns"]
    nonzeros: Float[Array, " columns"] | int
    largest: Float[Array, " columns"]

    @staticmethod
    def of(region: Polytope) -> "Columns":
        """Measure the columns of the region's matrix."""
        magnitudes = xp.abs(region.rows)
        nonzeros = xp.where(magnitudes > 0, 1.0, 0.0).sum(0) if region.is_large else len(magnitudes)
        return Columns(magnitudes, nonzeros, magnitudes.max(0, initial=0))


def lagrangian(
    region: Polytope,
    columns: Columns,
    cost: Float[Array, " columns"],
    size: Float[Array, " columns"],
    constants: Float[Array, " terms"],
    duals: Float[Array, " rows"],
) -> tuple[Float[Array, ""], Float[Array, " rows"], Float[Array, " columns"]]:
    """Return a bound below cost.z + sum(constants) on the region, and the duals and reduced costs that it rests on.

    cost.z = y.(rows z) + (cost - y rows).z, with each product at its worst end, less every rounding error.
    `size` is the sum of the magnitudes that were added up to make `cost`.
    """
    m, n = region.rows.shape
    free = region.lo < region.hi

    # Any multipliers will do, and those of rounding size would only spoil the columns that cost nothing.
    side = xp.where(duals > 0, region.row_lo, region.row_hi)
    negligible = 0.1 * DUAL_FEASIBILITY * xp.where(free, size, 0).max()
    y = xp.where(xp.isfinite(side) & (xp.abs(duals) > negligible), duals, 0)
    from_rows = y * xp.where(xp.isfinite(side), side, 0)

    is_costless = size == 0
    reduced = cost - y @ region.rows
    cost_size = size
    is_extended = y.dtype.itemsize > 8  # on the host, multipliers may have more digits than float64
    if is_extended:
        y = y.astype(float)
    size = size + xp.abs(y) @ columns.magnitudes
    error = plain_error = (columns.nonzeros + 2 * len(constants) + 8) * EPS * size
    if is_extended:
        of_product = (columns.nonzeros + 2) * float(xp.finfo(reduced.dtype).eps) * size
        reduced = reduced.astype(float)
        error = (2 * len(constants) + 8) * EPS * cost_size + of_product + 2 * EPS * xp.abs(reduced)

    cancelled = xp.abs(reduced) <= CANCELLED * size
    if region.is_large:  # after many pivots, duals that should be zero carry the noise of the largest that cancel
        largest_cancelled = xp.where(free & (2 * xp.abs(reduced) < size), size, 0).max()
        noise = CANCELLED * largest_cancelled * xp.minimum(columns.largest, 1)
        cancelled = cancelled | is_costless & (xp.abs(reduced) <= noise)

    # No multipliers cancel a column exactly, so on an infinite edge such noise is charged over the working box only.
    # A vast finite edge gets that excuse only for its own rounding, and only where no LPs can have shortened it.
    is_rounding = (xp.abs(reduced) <= plain_error) & (region.is_large | xp.isinf(region.hi - region.lo))
    excused_from = xp.where(is_rounding, VAST_EDGE, xp.where(cancelled, xp.inf, xp.nan))
    below = xp.minimum(region.hi, 0)
    above = xp.maximum(region.lo, 0)
    lo = xp.where(below - region.lo >= excused_from, below - WORKING_EDGE, region.lo)
    hi = xp.where(region.hi - above >= excused_from, above + WORKING_EDGE, region.hi)

    def least(price: Float[Array, " columns"]) -> Float[Array, " columns"]:
        return price * xp.where(price > 0, lo, xp.where(price == 0, 0, hi))

    from_columns = xp.minimum(least(reduced - error), least(reduced + error))
    rounding = (m + n + len(constants) + 4) * EPS
    bound = sum((terms - rounding * xp.abs(terms)).sum() for terms in (from_rows, from_columns, constants))
    reduced_costs = xp.sign(reduced) * xp.maximum(xp.abs(reduced) - error, 0)
    return xp.where(xp.isfinite(bound), bound, -xp.inf), y, reduced_costs

"""Bounds that hold for any multipliers, after Neumaier and Shcherbina (2004)."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxslr.lp.program import WORKING_EDGE, Polytope, Program, Solution

EPS = 2.0**-53
# No float64 multipliers cancel a column exactly. So on an infinite edge, a reduced cost this far below
# the largest term counts as zero beyond the working edge.
CANCELLED = 1e-12
ENDLESS = 1e7  # on a finite edge this long, so does one that far below the terms of its own column


class Certificate(NamedTuple):
    """objective(z) >= bound + sum |price| * (distance from the end that the price's sign names), for all z."""

    bound: Float[Array, ""]  # +inf proves the region empty
    row_prices: Float[Array, " rows"]
    column_prices: Float[Array, " columns"]
    sound: Bool[Array, ""]  # whether the bound bears out what the kernel claimed


def certify(program: Program, solution: Solution) -> Certificate:
    """The bound that a solution's multipliers prove."""
    cost, size, constant = program.cost, jnp.abs(program.cost), jnp.zeros(1)
    if (curves := program.curves) is not None:
        k, on_den = solution.slopes, solution.slopes**2 + jnp.maximum(solution.spread, 0)
        cost = cost + (2 * k) @ curves.root - on_den @ curves.den
        size = size + jnp.abs(2 * k) @ jnp.abs(curves.root) + on_den @ jnp.abs(curves.den)
        constant = 2 * k * curves.root0
    # A Farkas ray is the same test without the objective: it proves 0 >= bound > 0.
    cost, size, constant = (jnp.where(solution.empty, 0, a) for a in (cost, size, constant))
    bound, row_prices, column_prices = lagrangian(program.region, cost, size, constant, solution.duals)
    bound = jnp.where(solution.empty, jnp.where(bound > 0, jnp.inf, -jnp.inf), bound)
    allowance = program.accuracy + 0.5 * jnp.maximum(program.cutoff - solution.value, 0)
    return Certificate(bound, row_prices, column_prices, solution.feasible & (solution.value - bound <= allowance))


def lagrangian(
    region: Polytope,
    cost: Float[Array, " columns"],
    size: Float[Array, " columns"],
    constants: Float[Array, " terms"],
    duals: Float[Array, " rows"],
) -> tuple[Float[Array, ""], Float[Array, " rows"], Float[Array, " columns"]]:
    """cost.z = y.(rows z) + (cost - y rows).z, each product at its worst end, less every rounding error.

    `size` is the sum of the magnitudes that were added up to make `cost`.
    """
    m, n = region.rows.shape
    side = jnp.where(duals > 0, region.row_lo, region.row_hi)
    y = jnp.where(jnp.isfinite(side), duals, 0)
    from_rows = y * jnp.where(jnp.isfinite(side), side, 0)
    reduced = cost - y @ region.rows
    size = size + jnp.abs(y) @ jnp.abs(region.rows)
    error = (m + 2 * len(constants) + 8) * EPS * size
    largest = jnp.where(region.lo < region.hi, size, 0).max()
    cancelled = jnp.abs(reduced) <= CANCELLED * jnp.where(jnp.isinf(region.hi - region.lo), largest, size)
    lo = jnp.where(
        cancelled & (region.lo < jnp.minimum(region.hi, 0) - ENDLESS),
        jnp.minimum(region.hi, 0) - WORKING_EDGE,
        region.lo,
    )
    hi = jnp.where(
        cancelled & (region.hi > jnp.maximum(region.lo, 0) + ENDLESS),
        jnp.maximum(region.lo, 0) + WORKING_EDGE,
        region.hi,
    )

    def least(price: Float[Array, " columns"]) -> Float[Array, " columns"]:
        return jnp.where(price == 0, 0, price * jnp.where(price > 0, lo, hi))

    from_columns = jnp.minimum(least(reduced - error), least(reduced + error))
    slack = (m + n + len(constants) + 4) * EPS
    bound = sum((terms - slack * jnp.abs(terms)).sum() for terms in (from_rows, from_columns, constants))
    column_prices = jnp.sign(reduced) * jnp.maximum(jnp.abs(reduced) - error, 0)
    return jnp.where(jnp.isfinite(bound), bound, -jnp.inf), y, column_prices

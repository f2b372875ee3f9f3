"""The simplex kernel: a bounded dual simplex that makes the tangents of its curves as it needs them.

Curve i has a variable t_i above its tangents. Below the region's rows the tableau holds spare rows for
tangents, then tracks r, d and t of every curve, then the cost. Only binding tangents are kept.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxslr.lp import dual
from jaxslr.lp import tableau as tb
from jaxslr.lp.program import Curves, Polytope, Program, Solution
from jaxslr.lp.safe import EPS

# Tangents stop once their error is this share of the way to the cutoff: more could not prune the box.
ENOUGH = 0.3
STEEPEST = 1e4  # a tangent's slope over the first one's; steeper rows would swamp the tableau


class Tangents(NamedTuple):
    """For each column, which curve's tangent it is (or none), and its slope."""

    curve: Int[Array, " columns"]
    slope: Float[Array, " columns"]


class State(NamedTuple):
    tableau: tb.Tableau
    tangents: Tangents
    row: Int[Array, ""]
    shortfall: Float[Array, ""]
    best: Float[Array, ""]
    stalled: Int[Array, ""]
    steps: Int[Array, ""]
    empty: Bool[Array, ""]
    done: Bool[Array, ""]


def solve(program: Program) -> Solution:
    m, n = program.region.rows.shape
    curves, first_slope = _with_unit_slopes(program.curves or Curves.none(n))
    p = len(first_slope)
    tableau, weight, scale = _first_tableau(program, curves, first_slope**2)
    cutoff, accuracy = program.cutoff / scale, program.accuracy / scale
    step_limit = 100 + 20 * (m + n) + 100 * p

    def step(state: State) -> State:
        tableau, tangents = tb.settle(state.tableau), state.tangents
        values = tableau.matrix @ tableau.value
        stalled = jnp.where(values[-1] > state.best, 0, state.stalled + 1)
        bland = stalled > tb.PATIENCE
        violation = dual.worst_row(tableau, values, bland)
        row, shortfall, cutting = violation.row, violation.shortfall, jnp.bool_(False)
        if p:
            tangent, curve, slope, error = _deepest_tangent(tableau, values, curves, weight)
            cutting = (shortfall == 0) & (error > jnp.maximum(accuracy, ENOUGH * (cutoff - values[-1])))
            violation = dual.Violation(*(jnp.where(cutting, a, b) for a, b in zip(tangent, violation)))
        wanted = (violation.shortfall != 0) & (values[-1] < cutoff + accuracy) & (state.steps < step_limit)
        tableau, stuck = dual.mend(tableau, violation, bland, wanted)
        if p:
            tableau, tangents = _note_tangent(tableau, tangents, cutting, curve, slope)
        best = jnp.maximum(state.best, values[-1])
        return State(
            tableau, tangents, row, shortfall, best, stalled, state.steps + 1, stuck & ~cutting, stuck | ~wanted
        )

    tangents = Tangents(jnp.arange(-n, p), jnp.ones(n + p))
    zero, no = jnp.int64(0), jnp.bool_(False)
    first = State(tableau, tangents, zero, jnp.zeros(()), -jnp.float64(jnp.inf), zero, zero, no, no)
    end = lax.while_loop(lambda state: ~state.done, step, first)

    tableau, prices = end.tableau, end.tableau.matrix[-1]
    values = tableau.matrix @ tableau.value
    duals = tb.by_label(tableau, scale * prices, jnp.zeros_like(values))
    duals = jnp.where(end.empty, dual.farkas_ray(tableau, end.row, end.shortfall), duals)[n + p : n + p + m]
    # A row without bounds may have lent its slot to a tangent.
    duals = jnp.where(jnp.isfinite(program.region.row_lo) | jnp.isfinite(program.region.row_hi), duals, 0)
    point = jnp.clip(tb.by_label(tableau, tableau.value, values)[:n], program.region.lo, program.region.hi)
    mean, variance = _mixed_slopes(end.tangents, prices, p)
    mix = first_slope * mean, first_slope**2 * variance
    return Solution(point, duals, *mix, scale * values[-1], end.shortfall == 0, end.empty, end.steps - 1)


def _with_unit_slopes(curves: Curves) -> tuple[Curves, Float[Array, " curves"]]:
    """Divide each r by its first slope, so that every curve's rows are of size 1 whatever its weight."""
    inverse = jnp.where(curves.slope > 0, 1 / curves.slope, 0)
    unit = jnp.ones_like(inverse)
    return curves._replace(root=curves.root * inverse[:, None], root0=curves.root0 * inverse, slope=unit), curves.slope


def _first_tableau(
    program: Program, curves: Curves, weight: Float[Array, " curves"]
) -> tuple[tb.Tableau, Float[Array, " curves"], Float[Array, ""]]:
    """Each variable at the end that its cost prefers, and each t_i on its first tangent: dual feasible."""
    region, p = program.region, len(weight)
    lo, hi = region.working_box()
    t = jnp.concatenate([curves.tangent(curves.slope), jnp.eye(p)], axis=1)
    cost = jnp.pad(program.cost, (0, p)) + weight @ t
    lo, hi = jnp.concatenate([lo, 2 * curves.root0]), jnp.pad(hi, (0, p), constant_values=jnp.inf)
    scale = jnp.where(lo < hi, jnp.abs(cost), 0).max()
    scale = jnp.where(scale > 0, scale, 1)
    spare = jnp.zeros((p + 1 if p else 0, len(region.lo)))
    tracked = jnp.pad(jnp.concatenate([spare, curves.root, curves.den]), ((0, 0), (0, p)))
    widened = Polytope(jnp.pad(region.rows, ((0, 0), (0, p))), region.row_lo, region.row_hi, lo, hi)
    tableau = tb.start(widened, jnp.where(cost >= 0, lo, hi), jnp.concatenate([tracked, t, cost[None] / scale]))
    return tableau, weight / scale, scale


def _deepest_tangent(
    tableau: tb.Tableau, values: Float[Array, " rows"], curves: Curves, weight: Float[Array, " curves"]
) -> tuple[dual.Violation, Int[Array, ""], Float[Array, ""], Float[Array, ""]]:
    """The tangent t - 2 k r + k^2 d >= 0 that cuts deepest, its curve, its slope, and all curves' error."""
    p = len(weight)
    first = len(values) - 1 - 3 * p
    r, d, t = values[first:-1].reshape(3, p)
    r = r + curves.root0
    k = r / jnp.maximum(d, jnp.maximum(curves.least_den, r / STEEPEST))
    k = jnp.where(r > 0, k, 0)
    depth = 2 * k * r - k * k * d - t
    depth = jnp.where(depth > 16 * EPS * jnp.abs(t), depth, 0)
    curve = tb.argmax(weight * depth)
    slope = tb.at(k, curve)
    r_row, d_row, t_row = (tb.at(tableau.matrix, first + i * p + curve) for i in range(3))
    spare = tb.argmax(jnp.where(_spare(tableau) & (jnp.arange(len(values)) < first), 1.0, 0.0))
    entries = t_row - 2 * slope * r_row + slope * slope * d_row
    violation = dual.Violation(spare, entries, tb.at(depth, curve), 2 * slope * tb.at(curves.root0, curve))
    return violation, curve, slope, (weight * depth).sum()


def _spare(tableau: tb.Tableau) -> Bool[Array, " rows"]:
    """Rows without bounds constrain nothing, so a tangent may overwrite them."""
    return (tableau.basic.lo == -jnp.inf) & (tableau.basic.hi == jnp.inf)


def _note_tangent(
    tableau: tb.Tableau, tangents: Tangents, cutting: Bool[Array, ""], curve: Int[Array, ""], slope: Float[Array, ""]
) -> tuple[tb.Tableau, Tangents]:
    """After a pivot: give a new tangent its bound, and free the row of one that no longer binds."""
    row, column = tableau.pending.row, tableau.pending.column
    in_row, in_column = jnp.arange(len(tableau.matrix)) == row, jnp.arange(len(tableau.value)) == column
    released = in_row & (tb.at(tangents.curve, column) >= 0)
    basic = tableau.basic._replace(lo=jnp.where(released, -jnp.inf, tableau.basic.lo))
    nonbasic = tableau.nonbasic._replace(lo=jnp.where(in_column & cutting, tableau.value, tableau.nonbasic.lo))
    curve = jnp.where(in_column, jnp.where(cutting, curve, tb.NOWHERE), tangents.curve)
    return tableau._replace(basic=basic, nonbasic=nonbasic), Tangents(
        curve, jnp.where(in_column, slope, tangents.slope)
    )


def _mixed_slopes(tangents: Tangents, prices: Float[Array, " columns"], p: int) -> tuple[Float[Array, " curves"], ...]:
    """The mean and the variance of the slopes of each curve's tangents, weighted by their duals."""
    share = jnp.where(tangents.curve == jnp.arange(p)[:, None], jnp.maximum(prices, 0) + 1e-300, 0)
    share = share / jnp.maximum(share.sum(1, keepdims=True), 1e-300)
    mean = share @ tangents.slope
    return mean, (share * (tangents.slope - mean[:, None]) ** 2).sum(1)

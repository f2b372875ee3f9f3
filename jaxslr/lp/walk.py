"""Many objectives over one polyhedron: the primal simplex walks from each optimal vertex to the next.

An objective is num.z / (den.z + den0) with a denominator >= 0; den = 0 and den0 = 1 make it linear.
Infinite bounds are taken as they are, so an objective may fall without limit along a ray.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxslr.lp import dual
from jaxslr.lp import tableau as tb
from jaxslr.lp.program import Polytope
from jaxslr.lp.safe import CANCELLED, lagrangian

ZERO = 1e-13  # a sum this far below its terms is zero


class Minima(NamedTuple):
    value: Float[Any, "*batch objectives"]  # the infimum as computed; NaN if the walk failed
    bound: Float[Any, "*batch objectives"]  # a safe bound below num - value * den, or below a linear num
    point: Float[Any, "*batch objectives columns"]  # the last vertex
    ray: Float[Any, "*batch objectives columns"]  # zero, unless the value falls to -inf along it
    empty: Bool[Any, "*batch"]  # proven by a Farkas ray


class Descent(NamedTuple):
    tableau: tb.Tableau
    level: Float[Array, ""]  # the least ratio seen: Dinkelbach's parameter
    heading: Float[Array, " columns"]  # the last edge tried
    stalled: Int[Array, ""]
    steps: Int[Array, ""]
    done: Bool[Array, ""]


def minima(
    region: Polytope,
    nums: Float[Array, "objectives columns"],
    dens: Float[Array, "objectives columns"],
    count: Int[Array, ""],
) -> Minima:
    """Minimise the first `count` objectives. A row of zeros in `dens` marks a linear one."""
    m, n = region.rows.shape
    found = _first_vertex(region)
    feasible = found.shortfall == 0

    def one(k: Int[Array, ""], carry: tuple[tb.Tableau, Minima]) -> tuple[tb.Tableau, Minima]:
        tableau, table = carry
        num, den = tb.at(nums, k), tb.at(dens, k)
        end = _descend(_tracking(tableau, den, num), num, den, region, feasible)
        tableau = end.tableau
        # Over an empty region the same safe bound, without a cost, tests the Farkas ray.
        level = jnp.where(jnp.isfinite(end.level), end.level, 0)
        duals = tb.by_label(tableau, tableau.matrix[-1] - level * tableau.matrix[-2], jnp.zeros(m + 2))
        duals = jnp.where(feasible, duals, dual.farkas_ray(tableau, found.row, found.shortfall))[n : n + m]
        cost, size = (jnp.where(feasible, a, 0) for a in (num - level * den, jnp.abs(num) + jnp.abs(level * den)))
        bound = lagrangian(region, cost, size, jnp.zeros(1), duals)[0]
        point = jnp.clip(tb.by_label(tableau, tableau.value, tableau.matrix @ tableau.value)[:n], region.lo, region.hi)
        ray = tb.by_label(tableau, end.heading, tableau.matrix @ end.heading)[:n]
        value = jnp.where(feasible & (end.steps <= _step_limit(region)), end.level, jnp.nan)
        columns = (lax.dynamic_update_index_in_dim(a, b, k, 0) for a, b in zip(table, (value, bound, point, ray)))
        return tableau, table._replace(**dict(zip(table._fields, columns)), empty=~feasible & (bound > 0))

    blank = Minima(jnp.zeros(len(nums)), jnp.zeros(len(nums)), jnp.zeros_like(nums), jnp.zeros_like(nums), ~feasible)
    return lax.fori_loop(0, count, one, (found.tableau, blank))[1]


def _step_limit(region: Polytope) -> int:
    return 100 + 30 * sum(region.rows.shape)


def _first_vertex(region: Polytope) -> dual.Restored:
    """The dual simplex, on an irregular cost that draws each variable to its bound nearest zero."""
    n = len(region.lo)
    at_hi = jnp.abs(region.hi) < jnp.abs(region.lo)
    value = jnp.where(at_hi, region.hi, region.lo)
    # From a bound far beyond the scale of the data, rounding would lose the region: start at zero instead.
    inside = (jnp.abs(value) > 1e3) & (region.lo < 0) & (region.hi > 0)
    cost = jnp.where(inside, 0, jnp.where(at_hi, -1, 1) * (1 + jnp.arange(n) * 0.6180339887 % 1))
    return dual.restore(tb.start(region, jnp.where(inside, 0, value), jnp.stack([cost, cost])), _step_limit(region))


def _tracking(tableau: tb.Tableau, *forms: Float[Array, " columns"]) -> tb.Tableau:
    """Make the last rows track these forms."""
    by_label = [jnp.pad(form, (0, len(tableau.matrix))) for form in forms]
    rows = [tb.gather(f, tableau.nonbasic.label) + tb.gather(f, tableau.basic.label) @ tableau.matrix for f in by_label]
    matrix = lax.dynamic_update_slice(tableau.matrix, jnp.stack(rows), (len(tableau.matrix) - len(rows), 0))
    return tableau._replace(matrix=matrix)


def _descend(
    tableau: tb.Tableau,
    num: Float[Array, " columns"],
    den: Float[Array, " columns"],
    region: Polytope,
    feasible: Bool[Array, ""],
) -> Descent:
    """Pivot on the cost num - level * den, lowering the level at each vertex and each ray."""
    free = region.lo < region.hi
    num_size, den_size = jnp.where(free, jnp.abs(num), 0).max(), jnp.where(free, jnp.abs(den), 0).max()
    den0 = jnp.where(jnp.abs(den).max() == 0, 1.0, 0.0)

    def step(state: Descent) -> Descent:
        tableau = tb.settle(state.tableau)
        side, values = tableau.nonbasic, tableau.matrix @ tableau.value
        den_row, num_row = tableau.matrix[-2], tableau.matrix[-1]
        top, bottom = values[-1], values[-2] + den0
        defined = bottom > ZERO * (jnp.abs(den_row * tableau.value).sum() + 1e-2 * den_size)
        pole = ~defined & (top < -ZERO * (jnp.abs(num_row * tableau.value).sum() + num_size))
        level = jnp.where(pole, -jnp.inf, jnp.where(defined, jnp.minimum(state.level, top / bottom), state.level))
        # Until a vertex with a positive denominator is met, look for one.
        price = jnp.where(jnp.isinf(level), -den_row, num_row - level * den_row)
        noise = 0.1 * CANCELLED * jnp.where(jnp.isinf(level), den_size, num_size + jnp.abs(level) * den_size)
        improves = jnp.where(price < 0, tableau.value < side.hi, tableau.value > side.lo) & (jnp.abs(price) > noise)
        bland = state.stalled > tb.PATIENCE
        score = jnp.where(bland, 1 / (1 + side.label), jnp.abs(price))
        column = tb.argmax(jnp.where(improves, score, 0))
        wanted = feasible & ~pole & tb.at(improves, column) & (state.steps < _step_limit(region))

        sign = -jnp.sign(tb.at(price, column))
        rates = sign * tb.at(tableau.matrix, column, axis=1)
        row, length, limit = tb.blocking_row(tableau, values, rates, bland)
        far_end = jnp.where(sign > 0, tb.at(side.hi, column), tb.at(side.lo, column))
        width = jnp.abs(far_end - tb.at(tableau.value, column))
        endless = wanted & jnp.isinf(length) & jnp.isinf(width)
        in_column = jnp.arange(len(price)) == column
        flips = wanted & ~endless & (width <= length)
        tableau = tableau._replace(value=jnp.where(flips & in_column, far_end, tableau.value))
        tableau = tb.exchange(tableau, row, column, tb.at(tableau.matrix, row), limit, wanted & (length < width))
        level = jnp.where(endless, jnp.where(rates[-2] > CANCELLED * den_size, rates[-1] / rates[-2], -jnp.inf), level)
        falls = endless & (level == -jnp.inf)
        stalled = jnp.where(length > tb.FEASIBLE, 0, state.stalled + 1)
        return Descent(tableau, level, jnp.where(falls & in_column, sign, 0), stalled, state.steps + 1, falls | ~wanted)

    zero = jnp.int64(0)
    first = Descent(tableau, jnp.float64(jnp.inf), jnp.zeros_like(num), zero, zero, jnp.bool_(False))
    return lax.while_loop(lambda state: ~state.done, step, first)

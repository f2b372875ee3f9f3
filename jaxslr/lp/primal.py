"""The primal simplex on a ratio. The tableau's last three rows are its denominator, its numerator and a spare.

It pivots on the cost num - level * den, and lowers the level at each vertex and along each ray (Dinkelbach, 1967).
Infinite bounds are taken as they are, so the ratio may fall without limit.
"""

from typing import NamedTuple

from jaxtyping import Bool, Float, Int

from jaxslr.lazy_jax import Array
from jaxslr.lp import pivoting
from jaxslr.lp import tableau as tb
from jaxslr.runtime.primitives import at, when, while_loop, xp
from jaxslr.tolerances import CANCELLED, DROP

DEN = -3
NUM = -2


class Ratio(NamedTuple):
    """What the tableau does not tell of num.z / (den.z + den0)."""

    den0: Float[Array, ""]
    num_size: Float[Array, ""]  # the largest coefficient
    den_size: Float[Array, ""]


class Ray(NamedTuple):
    direction: Float[Array, " columns"]
    limit: Float[Array, ""]  # of the ratio along it; +inf if no ray is known


class Descent(NamedTuple):
    tableau: tb.Tableau
    level: Float[Array, ""]  # the least ratio seen
    ray: Ray
    weights: Float[Array, " columns"] | None
    perturbation: Float[Array, " rows"]
    pivots: Int[Array, ""]  # bound flips included
    done: Bool[Array, ""]


def descend(
    tableau: tb.Tableau,
    ratio: Ratio,
    ray: Ray,
    wanted: Bool[Array, ""],
    pivot_limit: int,
    work_limit: Float[Array, ""] | float,
) -> Descent:
    """The state at an optimum, at a pole, on a ray that falls for ever, or at a limit. The vertex must be feasible."""
    m, n = tableau.matrix.shape

    def step(state: Descent) -> Descent:
        tableau = tb.updated(state.tableau)
        level = xp.minimum(state.level, at_vertex(tableau, ratio))
        gain = _gains(tableau, ratio, level)
        column = pivoting.most_attractive(xp.abs(gain), state.weights)
        wanted = (at(gain, column) != 0) & (state.pivots < pivot_limit) & (tableau.work < work_limit)

        sign = xp.sign(at(gain, column))
        side = tableau.nonbasic
        rates = sign * at(tableau.matrix, column, axis=1)
        row, length, limit, perturbation = pivoting.blocking_row(tableau, rates, state.perturbation)
        far_end = xp.where(sign > 0, at(side.hi, column), at(side.lo, column))
        width = xp.abs(far_end - at(side.value, column))
        endless = wanted & xp.isinf(length) & xp.isinf(width)
        flips = wanted & ~endless & (width <= length)
        pivots = wanted & (length < width)

        def along_edge(_: Ray) -> Ray:
            direction = tb.by_label(tableau, xp.where(xp.arange(n) == column, sign, 0), rates)[:n]
            return Ray(direction, xp.where(rates[DEN] > CANCELLED * ratio.den_size, rates[NUM] / rates[DEN], -xp.inf))

        ray = when(endless, along_edge, state.ray)
        # Setting a variable that is already past its bound onto it would be a step backward, magnified by the pivot.
        held = xp.where(length > 0, limit, at(tableau.basic.value, row))
        entries = at(tableau.matrix, row)
        weights = pivoting.reweighted(state.weights, entries, column, xp.where(pivots, at(entries, column), 0))
        tableau = tb.exchange(
            _flipped(tableau, column, far_end, rates * width, flips), row, column, entries, held, pivots
        )
        done = ~(flips | pivots | (ray.limit < level))
        return Descent(
            tableau, xp.minimum(level, ray.limit), ray, weights, perturbation, state.pivots + (flips | pivots), done
        )

    level = xp.minimum(ray.limit, at_vertex(tableau, ratio))
    first = Descent(
        tableau,
        level,
        ray,
        pivoting.first_weights(tableau, n),
        pivoting.fresh_perturbation(m),
        pivots=xp.int64(0),
        done=~wanted | ~_gains(tableau, ratio, level).any(),
    )
    return while_loop(lambda state: ~state.done, step, first)


def at_vertex(tableau: tb.Tableau, ratio: Ratio) -> Float[Array, ""]:
    """The ratio at the current point: -inf at a pole where it falls, and +inf wherever else it is undefined."""
    value = tableau.nonbasic.value
    top = tableau.basic.value[NUM]
    bottom = tableau.basic.value[DEN] + ratio.den0
    defined = bottom > DROP * (xp.abs(tableau.matrix[DEN] * value).sum() + 0.01 * ratio.den_size)
    falls = top < -DROP * (xp.abs(tableau.matrix[NUM] * value).sum() + ratio.num_size)
    return xp.where(defined, top / bottom, xp.where(falls, -xp.inf, xp.inf))


def _gains(tableau: tb.Tableau, ratio: Ratio, level: Float[Array, ""]) -> Float[Array, " columns"]:
    """How fast the cost falls as each variable rises; zero where it cannot move the way that helps."""
    den = tableau.matrix[DEN]
    num = tableau.matrix[NUM]
    _, lo, hi, value = tableau.nonbasic
    # Until a point with a positive denominator is met, look for one.
    gain = xp.where(xp.isinf(level), den, level * den - num)
    noise = 0.1 * CANCELLED * xp.where(xp.isinf(level), ratio.den_size, ratio.num_size + xp.abs(level) * ratio.den_size)
    helps = xp.where(gain > 0, value < hi, value > lo) & (xp.abs(gain) > noise)
    return xp.where(helps & (level > -xp.inf), gain, 0)


def _flipped(
    tableau: tb.Tableau,
    column: Int[Array, ""],
    end: Float[Array, ""],
    change: Float[Array, " rows"],
    wanted: Bool[Array, ""],
) -> tb.Tableau:
    basic = tableau.basic
    nonbasic = tableau.nonbasic
    value = xp.where(wanted & (xp.arange(len(nonbasic.value)) == column), end, nonbasic.value)
    basic = basic._replace(value=basic.value + xp.where(wanted, change, 0))
    return tableau._replace(basic=basic, nonbasic=nonbasic._replace(value=value))

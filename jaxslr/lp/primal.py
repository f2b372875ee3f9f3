"""The primal simplex on a ratio. The tableau's last three rows are its denominator, its numerator and a spare.

It pivots on the cost num - level * den, and lowers the level at each vertex and along each ray (Dinkelbach, 1967).
Infinite bounds are taken as they are, so the ratio may fall without limit.
"""

from functools import partial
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
    """This is what the tableau does not tell of the ratio num.z / (den.z + den0)."""

    den0: Float[Array, ""]
    num_size: Float[Array, ""]  # the largest coefficient
    den_size: Float[Array, ""]


class Ray(NamedTuple):
    """A ray is an edge of the region that never ends."""

    direction: Float[Array, " columns"]
    limit: Float[Array, ""]  # of the ratio along it; +inf if no ray is known


class Descent(NamedTuple):
    """This is the state of the loop in `descend`."""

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
    """Pivot from a feasible vertex to an optimum, a pole or a ray that falls for ever, or until a limit."""
    m, n = tableau.matrix.shape

    def step(state: Descent) -> Descent:
        tableau = tb.updated(state.tableau)
        level = xp.minimum(state.level, at_vertex(tableau, ratio))
        gain = _gains(tableau, ratio, level)
        column = pivoting.most_attractive(xp.abs(gain), state.weights)
        wanted = (at(gain, column) != 0) & (state.pivots < pivot_limit) & (tableau.work < work_limit)
        ended = state._replace(tableau=tableau, level=level, done=xp.bool_(True))
        return when(wanted, partial(moved_along, column, xp.sign(at(gain, column))), ended)

    def moved_along(column: Int[Array, ""], sign: Float[Array, ""], state: Descent) -> Descent:
        tableau = state.tableau
        level = state.level
        nonbasic = tableau.nonbasic
        rates = sign * at(tableau.matrix, column, axis=1)
        blocking = pivoting.blocking_row(tableau, rates, state.perturbation)
        row = blocking.row
        length = blocking.length
        far_end = xp.where(sign > 0, at(nonbasic.hi, column), at(nonbasic.lo, column))
        width = xp.abs(far_end - at(nonbasic.value, column))
        endless = xp.isinf(length) & xp.isinf(width)
        flips = ~endless & (width <= length)
        pivots = length < width

        def along_edge(_: Ray) -> Ray:
            entering = xp.where(xp.arange(n) == column, sign, 0)
            direction = tb.by_label(tableau, entering, rates)[:n]
            den_grows = rates[DEN] > CANCELLED * ratio.den_size
            return Ray(direction, xp.where(den_grows, rates[NUM] / rates[DEN], -xp.inf))

        ray = when(endless, along_edge, state.ray)
        # Setting a variable that is already past its bound onto it would be a step backward, magnified by the pivot.
        held = xp.where(length > 0, blocking.limit, at(tableau.basic.value, row))
        entries = at(tableau.matrix, row)
        weights = pivoting.reweighted(state.weights, entries, column, xp.where(pivots, at(entries, column), 0))
        tableau = _flipped(tableau, column, far_end, rates * width, flips)
        tableau = tb.exchange(tableau, row, column, entries, held, pivots)

        moved = flips | pivots
        done = ~(moved | (ray.limit < level))
        level = xp.minimum(level, ray.limit)
        return Descent(tableau, level, ray, weights, blocking.perturbation, state.pivots + moved, done)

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
    """Return the ratio at the current point: -inf at a pole where it falls, and +inf where else undefined."""
    value = tableau.nonbasic.value
    top = tableau.basic.value[NUM]
    bottom = tableau.basic.value[DEN] + ratio.den0
    defined = bottom > DROP * (xp.abs(tableau.matrix[DEN] * value).sum() + 0.01 * ratio.den_size)
    falls = top < -DROP * (xp.abs(tableau.matrix[NUM] * value).sum() + ratio.num_size)
    return xp.where(defined, top / bottom, xp.where(falls, -xp.inf, xp.inf))


def _gains(tableau: tb.Tableau, ratio: Ratio, level: Float[Array, ""]) -> Float[Array, " columns"]:
    """Return how fast the cost falls as each variable rises, or 0 where it cannot move the way that helps."""
    den = tableau.matrix[DEN]
    num = tableau.matrix[NUM]
    nonbasic = tableau.nonbasic
    # Until a point with a positive denominator is met, look for one.
    gain = xp.where(xp.isinf(level), den, level * den - num)
    noise = 0.1 * CANCELLED * xp.where(xp.isinf(level), ratio.den_size, ratio.num_size + xp.abs(level) * ratio.den_size)
    movable = xp.where(gain > 0, nonbasic.value < nonbasic.hi, nonbasic.value > nonbasic.lo)
    helps = movable & (xp.abs(gain) > noise)
    return xp.where(helps & (level > -xp.inf), gain, 0)


def _flipped(
    tableau: tb.Tableau,
    column: Int[Array, ""],
    end: Float[Array, ""],
    change: Float[Array, " rows"],
    wanted: Bool[Array, ""],
) -> tb.Tableau:
    """Move a nonbasic variable to its other end, if that is wanted. The basic values move by `change`."""
    basic = tableau.basic
    nonbasic = tableau.nonbasic
    value = xp.where(wanted & (xp.arange(len(nonbasic.value)) == column), end, nonbasic.value)
    basic = basic._replace(value=basic.value + xp.where(wanted, change, 0))
    return tableau._replace(basic=basic, nonbasic=nonbasic._replace(value=value))

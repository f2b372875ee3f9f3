"""A proof that a box around a local minimum holds nothing better. It closes the last digits, which planes do slowly.

At any centre m, with h = z - m, g = (num - t(m) den) / D(m) and e = den / D(m), each ratio is exactly

    t(z) = t(m) + g.h - rho (g.h)(e.h),   where rho = D(m) / D(z).

The product is a difference of two squares, so the range of rho gives a quadratic form below it. At a local minimum,
the linear terms add up to prices times the distances from the binding bounds and rows. Within a box, such a distance is
at least a multiple of its own square. If all these squares make a positive definite form, no point is below the centre.
"""

from __future__ import annotations  # or inner functions would build their shape types on every call

from typing import NamedTuple

from jaxtyping import Float, Int

from jaxslr import lp
from jaxslr.lazy_jax import Array
from jaxslr.lp import intervals
from jaxslr.relaxations.interface import Columns, Flag, Objective, Scalar
from jaxslr.runtime.primitives import at, replaced, when, while_loop, with_item, xp
from jaxslr.tolerances import ACTIVE, EPS, SPREAD, TINY

WIDEST = 2  # where a denominator varies by a greater factor, the proof hardly ever succeeds


class Squares(NamedTuple):
    """The function sum_k weights[k] (forms[k].h)^2 + constant."""

    forms: Float[Array, "squares columns"]
    weights: Float[Array, " squares"]
    constant: Scalar


def bound(
    objective: Objective,
    region: lp.Polytope,
    den_range: Float[Array, "2 ratios"],
    centre: Columns,
    duals: Float[Array, " rows"],
    wanted: Flag,
) -> Scalar:
    """Return a bound below the objective on the region, or -inf. It holds for any centre and any duals."""
    den_range = xp.clip(xp.stack(intervals.ranges(objective.den, region.lo, region.hi)), *den_range)
    is_promising = wanted & (den_range[1] < WIDEST * den_range[0]).all()
    return when(is_promising, lambda _: _proven(objective, region, den_range, centre, duals), xp.float64(-xp.inf))


def _proven(
    objective: Objective,
    region: lp.Polytope,
    den_range: Float[Array, "2 ratios"],
    centre: Columns,
    duals: Float[Array, " rows"],
) -> Scalar:
    rows, columns = region.rows.shape
    rounding = (rows + columns + 2 * len(objective.num) + 16) * EPS
    extent = xp.maximum(xp.maximum(-region.lo, region.hi), xp.abs(centre))
    steps = xp.stack([region.lo, region.hi]) - centre
    reach = xp.abs(steps).max(0)

    gradient, gradient_size, ratios = _expansion(objective, den_range, centre, reach, extent, rounding)
    scale = xp.abs(ratios.weights).sum()  # of the form's value on the box

    # gradient.h = duals.(rows h) + reduced.h
    activities = xp.clip(xp.stack(intervals.ranges(region.rows, region.lo, region.hi)), region.row_lo, region.row_hi)
    row_errors = rounding * (xp.abs(region.rows) @ extent)
    row_steps = activities - region.rows @ centre + xp.stack([-row_errors, row_errors])
    row_reach = xp.abs(region.rows) @ reach
    row_weights, from_rows = _as_squares(duals, row_steps, _over_square(SPREAD * scale, row_reach))
    reduced = gradient - duals @ region.rows
    steps = steps + xp.stack([-EPS * reach, EPS * reach])
    diagonal, from_columns = _as_squares(reduced, steps, _over_square(scale / ACTIVE, reach.max()))
    linear_size = (gradient_size + xp.abs(duals) @ xp.abs(region.rows)) @ reach

    forms = xp.concatenate([ratios.forms, region.rows])
    weights = xp.concatenate([ratios.weights, row_weights])
    diagonal_size = xp.abs(weights) @ forms**2 + diagonal
    # Forming and factoring the matrix changes an entry by a few roundings of the mean of two such sizes.
    quadratic_size = (xp.sqrt(diagonal_size) @ reach) ** 2
    constant = ratios.constant + from_rows + from_columns - 4 * rounding * (linear_size + quadratic_size)
    diagonal = xp.where(reach > 0, diagonal, xp.inf)
    return xp.where(_is_definite(forms, weights, diagonal), constant, -xp.inf)


def _expansion(
    objective: Objective,
    den_range: Float[Array, "2 ratios"],
    centre: Columns,
    reach: Columns,
    extent: Columns,
    rounding: float,
) -> tuple[Columns, Columns, Squares]:
    """Return the gradient at the centre, the size of its terms, and squares below the rest of the objective."""
    bottom = objective.den @ centre
    t = (objective.num @ centre) / bottom
    g = xp.where(reach > 0, objective.num - t[:, None] * objective.den, 0) / bottom[:, None]
    e = xp.where(reach > 0, objective.den, 0) / bottom[:, None]

    # -4 u v = (u - v)^2 - (u + v)^2, which loses least if u and v are of one size.
    g_size = xp.sqrt(g**2 @ reach**2) + TINY
    e_size = xp.sqrt(e**2 @ reach**2) + TINY
    u = g / g_size[:, None]
    v = e / e_size[:, None]
    greatest_rho, least_rho = bottom / den_range
    weights = xp.concatenate([least_rho, -greatest_rho]) * xp.concatenate([g_size * e_size, g_size * e_size]) / 4

    den_size = xp.abs(objective.den) @ extent
    num_size = xp.abs(objective.num) @ extent + (xp.abs(t) + xp.abs(g) @ reach) * den_size
    terms = xp.abs(objective.offset) + xp.abs(objective.linear) @ extent + 4 * (num_size / den_range[0]).sum()
    value = t.sum() + objective.linear @ centre + objective.offset - rounding * terms
    squares = Squares(xp.concatenate([u - v, u + v]), weights, xp.where((bottom > 0).all(), value, -xp.inf))
    return g.sum(0) + objective.linear, xp.abs(g).sum(0) + xp.abs(objective.linear), squares


def _over_square(size: Scalar, reach: Float[Array, "*forms"]) -> Float[Array, "*forms"]:
    """Return the weight that gives a square with this reach this size, or 0 for a form that is constant."""
    return xp.where(reach > ACTIVE, size / reach**2, 0)


def _as_squares(
    prices: Float[Array, " forms"], ranges: Float[Array, "2 forms"], most: Float[Array, " forms"] | Scalar
) -> tuple[Float[Array, " forms"], Scalar]:
    """Return weights w >= 0 and a constant c, with sum(prices s) >= sum(w s^2) + c for all s within their ranges.

    As (s - l)(s - u) <= 0, price s >= w s^2 + w l u + (price - w (l + u)) s. No weight is above `most`.
    """
    low, high = ranges
    is_pinned = xp.maximum(-low, high) <= ACTIVE
    is_one_sided = xp.where(prices > 0, -low <= ACTIVE, high <= ACTIVE)
    weights = xp.where(is_one_sided, xp.clip(prices / (low + high), 0, most), 0)
    weights = xp.where(is_pinned, most, weights)
    rest = prices - weights * (low + high)
    terms = xp.stack([weights * low * high, xp.minimum(rest * low, rest * high)])
    size = xp.abs(terms).sum() + xp.abs(prices) @ xp.abs(ranges).max(0)
    return weights, terms.sum() - (len(prices) + 16) * EPS * size


class Factor(NamedTuple):
    """This is the state of the loop in `_is_definite`."""

    forms: Float[Array, "squares+columns columns"]  # the given ones, and then the rows of the factor
    weights: Float[Array, " squares+columns"]
    column: Int[Array, ""]
    is_positive: Flag


def _is_definite(forms: Float[Array, "squares columns"], weights: Float[Array, " squares"], diagonal: Columns) -> Flag:
    """Return whether the squares and a diagonal make a positive definite form, by Cholesky's method.

    Each row of the factor is one more square to subtract, so the matrix is never formed, and a failure costs little.
    """
    squares, columns = forms.shape

    def eliminate(state: Factor) -> Factor:
        j = state.column
        row = (state.weights * at(state.forms, j, axis=1)) @ state.forms
        pivot = at(row, j) + at(diagonal, j)
        weights = with_item(state.weights, squares + j, -1 / pivot)
        return Factor(replaced(state.forms, squares + j, row), weights, j + 1, pivot > 0)

    first = Factor(xp.pad(forms, ((0, columns), (0, 0))), xp.pad(weights, (0, columns)), xp.int64(0), xp.bool_(True))
    return while_loop(lambda state: state.is_positive & (state.column < columns), eliminate, first).is_positive

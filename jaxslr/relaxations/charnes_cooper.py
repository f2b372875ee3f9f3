"""The change of variables x = y / tau with h(y, tau) = 1, after Charnes and Cooper (1962).

A ratio keeps its value, and becomes linear if h is its denominator. Points at infinity get tau = 0.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxslr.batches import largest
from jaxslr.lp import Polytope
from jaxslr.lp.program import power_of_two
from jaxslr.relaxations.interface import Objective, Presolved, apply
from jaxslr.runtime.trees import kept
from jaxslr.tolerances import GREATEST_STRETCH, ROUNDING


def transformed(
    presolved: Presolved, h: Float[np.ndarray, "batch columns"], h_range: Float[np.ndarray, "batch 2"]
) -> Iterator[Presolved]:
    """Yield the instances in the coordinates where h = 1, in groups of one shape. The objective is left alone."""
    rows_each = bound_rows(presolved)
    for count in np.unique(rows_each):
        chosen = np.flatnonzero(rows_each == count)
        part = kept(presolved, chosen)
        form = h[chosen]
        outward = 1 + np.array([-1, 1]) * ROUNDING
        tau_range = outward / h_range[chosen, ::-1]
        cone = _homogeneous(_with_bounds_as_rows(part, count), tau_range)
        ones = np.ones((len(chosen), 1))
        yield part._replace(
            region=cone.with_rows(form[:, None], ones, ones),
            den_range=np.where(part.den_range == 0, 0, part.den_range * tau_range[..., None]),
            points=part.points / apply(part.points, form)[..., None],
            best_point=part.best_point / (part.best_point * form).sum(1, keepdims=True),
            basis=None,
        )


def with_one_linear(presolved: Presolved, ratio: Int[np.ndarray, " batch"]) -> Iterator[Presolved]:
    """Yield the instances with one ratio's denominator fixed, which leaves one dimension less to search.

    That ratio becomes the linear term, so the instances must have none. Their numerators must be >= 0.
    """
    num = presolved.objective.num
    den = presolved.objective.den
    offset = presolved.objective.offset
    each = np.arange(len(ratio))
    places = np.arange(num.shape[1] - 1)
    others = places + (places >= ratio[:, None])
    rest = each[:, None], others

    # The denominator is fixed at its value at the best point, which therefore stays where it is.
    at_best = (den[each, ratio] * presolved.best_point).sum(1, keepdims=True)
    at_best = np.where(at_best > 0, at_best, 1)
    h = den[each, ratio] / at_best
    h_range = presolved.den_range[each, :, ratio] / at_best
    presolved = presolved._replace(
        objective=Objective(num[rest], den[rest], num[each, ratio] / at_best, offset),
        den_range=np.take_along_axis(presolved.den_range, others[:, None], 2),
        touching=presolved.touching[rest],
        floor=presolved.floor[rest],
        linear_floor=0 * offset,
    )
    return transformed(presolved, h, h_range)


def bound_rows(presolved: Presolved) -> Int[np.ndarray, " batch"]:
    """Return how many rows for each variable an instance's bounds turn into: 0, 1 or 2."""
    return _needs_row(presolved).sum(1).max(1)


def _needs_row(presolved: Presolved) -> Bool[np.ndarray, "batch 2 variables"]:
    """Find the bounds that become rows. One that the region never reaches can go, and one of zero stays a bound."""
    box = presolved.box
    bounds = presolved.bounds
    reached = np.stack([bounds[:, 0] >= box[:, 0], bounds[:, 1] <= box[:, 1]], axis=1)
    needed = reached & np.isfinite(box + bounds) & (bounds != 0)
    return needed[..., :-1]


def _with_bounds_as_rows(presolved: Presolved, rows_each: int) -> Polytope:
    """Return the region with so many more rows for each variable, which repeat its bounds, one side to a row."""
    region = presolved.region
    if rows_each == 0:
        return region
    batch, columns = region.lo.shape
    identity = np.broadcast_to(np.eye(columns - 1, columns), (batch, columns - 1, columns))
    needed = _needs_row(presolved)
    lower = np.where(needed[:, 0], presolved.bounds[:, 0, :-1], -np.inf)
    upper = np.where(needed[:, 1], presolved.bounds[:, 1, :-1], np.inf)
    if rows_each == 1:
        return region.with_rows(identity, lower, upper)
    endless = np.full_like(lower, np.inf)
    return region.with_rows(identity, lower, endless).with_rows(identity, -endless, upper)


def _homogeneous(region: Polytope, tau_range: Float[np.ndarray, "batch 2"]) -> Polytope:
    """Return the region with each row a.x <= b as a.y - b tau <= 0, and with a box around y = tau x."""
    # Only an equality has two sides, and they differ by rounding alone.
    equality = np.isfinite(region.row_hi - region.row_lo)
    side = np.where(np.isfinite(region.row_lo), region.row_lo, 0)
    side = np.where(np.isfinite(region.row_hi), region.row_hi, side)
    side = np.where(equality, (region.row_lo + region.row_hi) / 2, side)
    rows = region.rows.copy()
    rows[..., -1] -= side
    size = power_of_two(largest(np.abs(rows)))
    rows /= size[..., None]
    stretch = np.minimum(tau_range[:, 1:], GREATEST_STRETCH) / size

    lo = np.where(region.lo == -np.inf, -np.inf, _times_tau(region.lo, tau_range).min(0))
    hi = np.where(region.hi == np.inf, np.inf, _times_tau(region.hi, tau_range).max(0))
    return Polytope(rows, (region.row_lo - side) * stretch, (region.row_hi - side) * stretch, lo, hi)


def _times_tau(
    ends: Float[np.ndarray, "batch columns"], tau_range: Float[np.ndarray, "batch 2"]
) -> Float[np.ndarray, "2 batch columns"]:
    """Return the ends times the least and the greatest tau, where zero times infinity is zero."""
    taus = tau_range.T[..., None]
    return np.where((ends == 0) | (taus == 0), 0, ends * taus)

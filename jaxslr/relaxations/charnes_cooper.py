"""The change of variables x = y / tau with h(y, tau) = 1, after Charnes and Cooper (1962).

A ratio keeps its value, and becomes linear if h is its denominator. Points at infinity get tau = 0.
All but `in_groups` serve a batch on the host and one lane alike.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxslr.batches import largest
from jaxslr.lp import Polytope
from jaxslr.lp.program import power_of_two
from jaxslr.relaxations.interface import Objective, Presolved, apply, tau_form
from jaxslr.runtime.trees import kept
from jaxslr.tolerances import GREATEST_STRETCH, ROUNDING

Form = Float[Any, "*batch columns"]
Range = Float[Any, "*batch 2"]


def in_groups(presolved: Presolved, h: Form, h_range: Range) -> Iterator[Presolved]:
    """Yield the instances `transformed`, in groups of one shape."""
    rows_each = bound_rows(presolved)
    for count in np.unique(rows_each):
        chosen = np.flatnonzero(rows_each == count)
        yield transformed(kept(presolved, chosen), h[chosen], h_range[chosen], count)


def transformed(presolved: Presolved, h: Form, h_range: Range, rows_each: int) -> Presolved:
    """Return the instances in the coordinates where h = 1. None may have more `bound_rows` than `rows_each`.

    The objective is left alone.
    """
    xp = presolved.xp
    outward = 1 + np.array([-1, 1]) * ROUNDING
    tau_range = outward / h_range[..., ::-1]
    cone = _homogeneous(_with_bounds_as_rows(presolved, rows_each), tau_range)
    ones = xp.ones((*h.shape[:-1], 1))
    return presolved._replace(
        region=cone.with_rows(h[..., None, :], ones, ones),
        den_range=xp.where(presolved.den_range == 0, 0, presolved.den_range * tau_range[..., None]),
        points=presolved.points / apply(presolved.points, h)[..., None],
        best_point=presolved.best_point / (presolved.best_point * h).sum(-1, keepdims=True),
        basis=None,
    )


def with_largest_linear(presolved: Presolved) -> tuple[Presolved, Form, Range]:
    """Return the instances with one ratio less, and the h and its range with which they must then be `transformed`.

    The ratio that is largest at the best point becomes the linear term, so the instances must have none. Their
    numerators must be >= 0. That leaves one dimension less to search.
    """
    xp = presolved.xp
    num, den, _, offset = presolved.objective
    bottoms = apply(den, presolved.best_point)
    ratios = apply(num, presolved.best_point) / bottoms
    ratio = xp.where(num.any(-1), xp.nan_to_num(ratios), -1).argmax(-1)[..., None]
    places = np.arange(num.shape[-2] - 1)
    others = places + (places >= ratio)

    # The denominator is fixed at its value at the best point, which therefore stays where it is.
    at_best = xp.take_along_axis(bottoms, ratio, -1)
    at_best = xp.where(at_best > 0, at_best, 1)
    h = _rows(den, ratio)[..., 0, :] / at_best
    h_range = _rows(presolved.den_range.mT, ratio)[..., 0, :] / at_best
    linear = _rows(num, ratio)[..., 0, :] / at_best
    presolved = presolved._replace(
        objective=Objective(_rows(num, others), _rows(den, others), linear, offset),
        den_range=_rows(presolved.den_range.mT, others).mT,
        touching=xp.take_along_axis(presolved.touching, others, -1),
        floor=xp.take_along_axis(presolved.floor, others, -1),
        linear_floor=0 * offset,
    )
    return presolved, h, h_range


def _rows(matrix: Float[Any, "*batch rows columns"], index: Int[Any, "*batch chosen"]) -> Float[Any, "..."]:
    """Return the chosen rows of each matrix."""
    if isinstance(matrix, np.ndarray) and matrix.ndim == 3:
        return matrix[np.arange(len(matrix))[:, None], index]
    return matrix[index]


def bound_rows(presolved: Presolved) -> Int[Any, "*batch"]:
    """Return how many rows for each variable an instance's bounds turn into: 0, 1 or 2."""
    return _needs_row(presolved).sum(-2).max(-1)


def _needs_row(presolved: Presolved) -> Bool[Any, "*batch 2 variables"]:
    """Find the bounds that become rows. One that the region never reaches can go, and one of zero stays a bound."""
    box = presolved.box
    bounds = presolved.bounds
    outward = np.array([[-1], [1]])
    reached = outward * bounds <= outward * box
    needed = reached & presolved.xp.isfinite(box + bounds) & (bounds != 0)
    return needed[..., :-1]


def _with_bounds_as_rows(presolved: Presolved, rows_each: int) -> Polytope:
    """Return the region with so many more rows for each variable, which repeat its bounds, one side to a row."""
    xp = presolved.xp
    region = presolved.region
    if rows_each == 0:
        return region
    *batch, columns = region.lo.shape
    identity = xp.broadcast_to(np.eye(columns - 1, columns), (*batch, columns - 1, columns))
    needed = _needs_row(presolved)
    lower = xp.where(needed[..., 0, :], presolved.bounds[..., 0, :-1], -np.inf)
    upper = xp.where(needed[..., 1, :], presolved.bounds[..., 1, :-1], np.inf)
    if rows_each == 1:
        return region.with_rows(identity, lower, upper)
    endless = xp.full_like(lower, np.inf)
    return region.with_rows(identity, lower, endless).with_rows(identity, -endless, upper)


def _homogeneous(region: Polytope, tau_range: Range) -> Polytope:
    """Return the region with each row a.x <= b as a.y - b tau <= 0, and with a box around y = tau x."""
    xp = region.lo.__array_namespace__()
    # Only an equality has two sides, and they differ by rounding alone.
    equality = xp.isfinite(region.row_hi - region.row_lo)
    side = xp.where(xp.isfinite(region.row_lo), region.row_lo, 0)
    side = xp.where(xp.isfinite(region.row_hi), region.row_hi, side)
    side = xp.where(equality, (region.row_lo + region.row_hi) / 2, side)
    rows = region.rows - side[..., None] * tau_form(region.lo.shape[-1])
    size = power_of_two(largest(xp.abs(rows)))
    rows /= size[..., None]
    stretch = xp.minimum(tau_range[..., 1:], GREATEST_STRETCH) / size

    lo = xp.where(region.lo == -np.inf, -np.inf, xp.minimum(*_times_tau(region.lo, tau_range)))
    hi = xp.where(region.hi == np.inf, np.inf, xp.maximum(*_times_tau(region.hi, tau_range)))
    return Polytope(rows, (region.row_lo - side) * stretch, (region.row_hi - side) * stretch, lo, hi)


def _times_tau(ends: Form, tau_range: Range) -> list[Form]:
    """Return the ends times the least and the greatest tau, where zero times infinity is zero."""
    xp = ends.__array_namespace__()
    taus = tau_range[..., :1], tau_range[..., 1:]
    return [xp.where((ends == 0) | (tau == 0), 0, ends * tau) for tau in taus]

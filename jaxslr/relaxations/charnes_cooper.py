"""The change of variables x = y / tau with h(y, tau) = 1, after Charnes and Cooper (1962).

A ratio keeps its value, and becomes linear if h is its denominator. Points at infinity get tau = 0.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxslr.batches import largest
from jaxslr.lp import Polytope
from jaxslr.lp.program import power_of_two
from jaxslr.relaxations.presolved import Presolved, apply
from jaxslr.runtime.trees import kept
from jaxslr.tolerances import ROUNDING, SPREAD


def bound_rows(presolved: Presolved) -> Int[np.ndarray, " batch"]:
    """How many rows for each variable its bounds turn into: 0, 1 or 2."""
    return _needs_row(presolved).sum(1).max(1)


def transformed(
    presolved: Presolved, h: Float[np.ndarray, "batch columns"], h_range: Float[np.ndarray, "batch 2"]
) -> Iterator[Presolved]:
    """The instances in the coordinates where h = 1, in groups of one shape. The objective is left alone."""
    rows_each = bound_rows(presolved)
    for count in np.unique(rows_each):
        chosen = np.flatnonzero(rows_each == count)
        part = kept(presolved, chosen)
        tau_range = (1 + np.array([-1, 1]) * ROUNDING) / h_range[chosen, ::-1]
        yield part._replace(
            region=_homogeneous(part, count, tau_range).with_rows(h[chosen, None], *np.ones((2, len(chosen), 1))),
            den_range=np.where(part.den_range == 0, 0, part.den_range * tau_range[..., None]),
            points=part.points / apply(part.points, h[chosen])[..., None],
            best_point=part.best_point / (part.best_point * h[chosen]).sum(1, keepdims=True),
            basis=None,
        )


def _needs_row(presolved: Presolved) -> Bool[np.ndarray, "batch 2 variables"]:
    """Which bounds become rows. One that the region never reaches can go, and one of zero stays a bound."""
    box = presolved.box
    reached = np.stack([presolved.bounds[:, 0] >= box[:, 0], presolved.bounds[:, 1] <= box[:, 1]], axis=1)
    return (reached & np.isfinite(box + presolved.bounds) & (presolved.bounds != 0))[..., :-1]


def _homogeneous(presolved: Presolved, rows_each: int, tau_range: Float[np.ndarray, "batch 2"]) -> Polytope:
    """The region with each a.x <= b as a.y - b tau <= 0."""
    region = presolved.region
    batch, columns = presolved.region.lo.shape
    needed = _needs_row(presolved)
    lower, upper = np.where(needed, presolved.bounds[..., :-1], [[-np.inf], [np.inf]]).swapaxes(0, 1)
    endless = np.full_like(lower, np.inf)
    for limits in ([], [(lower, upper)], [(lower, endless), (-endless, upper)])[rows_each]:
        region = region.with_rows(np.broadcast_to(np.eye(columns - 1, columns), (batch, columns - 1, columns)), *limits)

    # Only an equality has two sides, and they differ by rounding alone.
    equality = np.isfinite(region.row_hi - region.row_lo)
    side = np.where(np.isfinite(region.row_hi), region.row_hi, np.where(np.isfinite(region.row_lo), region.row_lo, 0))
    side = np.where(equality, (region.row_lo + region.row_hi) / 2, side)
    rows = region.rows.copy()
    rows[..., -1] -= side
    size = power_of_two(largest(np.abs(rows)))
    stretch = np.minimum(tau_range[:, 1:], SPREAD) / size
    ends = np.stack([region.lo, region.hi])[:, None]
    taus = tau_range.T[..., None]
    corners = np.where((ends == 0) | (taus == 0), 0, ends * taus)
    lo = corners[0].min(0)
    hi = corners[1].max(0)
    lo = np.where(region.lo == -np.inf, -np.inf, lo)
    hi = np.where(region.hi == np.inf, np.inf, hi)
    rows /= size[..., None]
    return Polytope(rows, (region.row_lo - side) * stretch, (region.row_hi - side) * stretch, lo, hi)

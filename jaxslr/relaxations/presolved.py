"""What is known of some instances before their search."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxslr.lp import Basis, Polytope
from jaxslr.relaxations.objective import Objective
from jaxslr.tolerances import SPREAD, WORKING_EDGE


class Incumbent(NamedTuple):
    """The best polished point of the normal form."""

    value: Float[np.ndarray, " batch"]  # +inf until there is a point
    point: Float[np.ndarray, "batch columns"]
    duals: Float[np.ndarray, "batch rows"]
    nonbasic: Int[np.ndarray, "batch columns"]

    @staticmethod
    def none(region: Polytope) -> "Incumbent":
        point = np.full(region.lo.shape, np.nan)
        duals = np.full(region.row_lo.shape, np.nan)
        return Incumbent(np.full(len(point), np.inf), point, duals, np.zeros(point.shape, int))


class Presolved(NamedTuple):
    """All in the same coordinates: those of the normal form, or a Charnes-Cooper transformation of them."""

    index: Int[np.ndarray, " batch"]  # type: ignore[assignment]
    region: Polytope  # its box is as tight as is known
    bounds: Float[np.ndarray, "batch 2 columns"]  # the bounds that define the region, with its rows
    objective: Objective  # with denominators >= 0
    den_range: Float[np.ndarray, "batch 2 ratios"]
    touching: Bool[np.ndarray, "batch ratios"]  # denominators that may be zero at a finite point
    points: Float[np.ndarray, "batch points columns"]  # feasible, and spread over the region
    floor: Float[np.ndarray, "batch ratios"]  # a bound below each ratio, or -inf
    linear_floor: Float[np.ndarray, " batch"]
    incumbent: Incumbent
    best_point: Float[np.ndarray, "batch columns"]  # the incumbent's, in these coordinates
    step: (
        Float[np.ndarray, "batch columns"] | None
    )  # as in the normal form; with integers, no other coordinates are used
    basis: Basis | None = None  # of a large region as it is now, to start LPs from

    @property
    def box(self) -> Float[np.ndarray, "batch 2 columns"]:
        return np.stack([self.region.lo, self.region.hi], axis=1)

    @property
    def compact(self) -> Bool[np.ndarray, " batch"]:
        """Whether the box is bounded, and within the scale of the data."""
        return (self.region.hi - self.region.lo <= 2 * WORKING_EDGE).all(1)

    @property
    def steady(self) -> Bool[np.ndarray, "batch ratios"]:
        """Which denominators stay well away from zero and infinity."""
        return self.den_range[:, 1] < SPREAD * self.den_range[:, 0]

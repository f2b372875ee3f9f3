"""What is known of some instances before their search."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxslr.lp import Basis, Polytope
from jaxslr.tolerances import SPREAD, WORKING_EDGE


class Objective(NamedTuple):
    """sum_i num[i].z / den[i].z + linear.z + offset, to be minimised.

    The last entry of z is tau, and the variables are z / tau, so every affine form is a plain vector.
    """

    num: Float[Any, "*batch ratios columns"]
    den: Float[Any, "*batch ratios columns"]
    linear: Float[Any, "*batch columns"]
    offset: Float[Any, "*batch"]

    def at(self, z: Float[Any, "*batch columns"]) -> Float[Any, "*batch"]:
        """The value, or +inf where a denominator is not positive."""
        xp = z.__array_namespace__()
        bottom = apply(self.den, z)
        ratios = xp.where(bottom > 0, apply(self.num, z) / bottom, xp.inf)
        return self.combined(ratios) + (self.linear * z).sum(-1) + self.offset

    def combined(self, ratios: Float[Any, "*batch ratios"]) -> Float[Any, "*batch"]:
        return ratios.sum(-1)


class Largest(Objective):
    """max_i num[i].z / den[i].z + linear.z + offset, to be minimised."""

    def combined(self, ratios: Float[Any, "*batch ratios"]) -> Float[Any, "*batch"]:
        return ratios.max(-1)


def apply(forms: Float[Any, "*batch forms columns"], z: Float[Any, "*batch columns"]) -> Float[Any, "*batch forms"]:
    """The value of each form at z."""
    return forms.__array_namespace__().einsum("...fc,...c->...f", forms, z)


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

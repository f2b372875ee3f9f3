"""Instances as the relaxations see them: the objective, and what is known of it before the search."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxslr.lp import Basis, Polytope
from jaxslr.tolerances import SPREAD, WORKING_EDGE


class Objective(NamedTuple):
    """The function sum_i num[i].z / den[i].z + linear.z + offset, to be minimised. It works on the host or a device.

    The last entry of z is tau, and the variables are z / tau, so every affine form is a plain vector.
    """

    num: Float[Any, "*batch ratios columns"]
    den: Float[Any, "*batch ratios columns"]
    linear: Float[Any, "*batch columns"]
    offset: Float[Any, "*batch"]

    def at(self, z: Float[Any, "*batch columns"]) -> Float[Any, "*batch"]:
        """Return the value at z, or +inf where a denominator is not positive."""
        xp = z.__array_namespace__()
        bottom = apply(self.den, z)
        ratios = xp.where(bottom > 0, apply(self.num, z) / bottom, xp.inf)
        return self.combined(ratios) + (self.linear * z).sum(-1) + self.offset

    def combined(self, ratios: Float[Any, "*batch ratios"]) -> Float[Any, "*batch"]:
        """Return the ratios' part of the value."""
        return ratios.sum(-1)


class Largest(Objective):
    """The function max_i num[i].z / den[i].z + linear.z + offset, to be minimised."""

    def combined(self, ratios: Float[Any, "*batch ratios"]) -> Float[Any, "*batch"]:
        return ratios.max(-1)


def apply(forms: Float[Any, "*batch forms columns"], z: Float[Any, "*batch columns"]) -> Float[Any, "*batch forms"]:
    """Return the value of each linear form at z."""
    xp = forms.__array_namespace__()
    return xp.einsum("...fc,...c->...f", forms, z)


class Incumbent(NamedTuple):
    """The best polished point of the normal form."""

    value: Float[np.ndarray, " batch"]  # +inf until there is a point
    point: Float[np.ndarray, "batch columns"]
    duals: Float[np.ndarray, "batch rows"]
    nonbasic: Int[np.ndarray, "batch columns"]

    @staticmethod
    def none(region: Polytope) -> "Incumbent":
        """Return the incumbents of instances that have no point yet."""
        return Incumbent(
            value=np.full(len(region.lo), np.inf),
            point=np.full(region.lo.shape, np.nan),
            duals=np.full(region.row_lo.shape, np.nan),
            nonbasic=np.zeros(region.lo.shape, int),
        )


class Presolved(NamedTuple):
    """Some instances, with what is known of them before their search.

    All fields are in the same coordinates: those of the normal form, or a Charnes-Cooper transformation of them.
    Instances with integers are never transformed.
    """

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
    step: Float[np.ndarray, "batch columns"] | None  # see `integers`; None if there are none
    basis: Basis | None = None  # of a large region as it is now, to start LPs from

    @property
    def box(self) -> Float[np.ndarray, "batch 2 columns"]:
        """The region's lower ends and upper ends."""
        return np.stack([self.region.lo, self.region.hi], axis=1)

    @property
    def compact(self) -> Bool[np.ndarray, " batch"]:
        """Whether the box is bounded, and within the scale of the data."""
        return (self.region.hi - self.region.lo <= 2 * WORKING_EDGE).all(1)

    @property
    def steady(self) -> Bool[np.ndarray, "batch ratios"]:
        """Which denominators stay well away from zero and infinity."""
        return self.den_range[:, 1] < SPREAD * self.den_range[:, 0]

"""The rules that choose a pivot: Devex pricing, and Harris's ratio test with a perturbation against stalls."""

from __future__ import annotations  # or inner functions would build their shape types on every call

from typing import NamedTuple

from jaxtyping import Bool, Float, Int

from jaxslr.lazy_jax import Array
from jaxslr.lp.tableau import Tableau
from jaxslr.runtime.primitives import argmax, at, when, with_item, xp
from jaxslr.tolerances import LEAST_PIVOT, PRIMAL_FEASIBILITY

GOLDEN = 0.6180339887  # its multiples, modulo 1, are as far from any tie as numbers can be
PERTURBATION_RANGE = 1e-3, 1e2  # this limits how much smaller a pivot the perturbation may prefer


class Blocking(NamedTuple):
    """The primal ratio test finds the row that blocks a step."""

    row: Int[Array, ""]
    length: Float[Array, ""]  # of the step; infinite if no row blocks it
    limit: Float[Array, ""]  # the bound that the row meets
    perturbation: Float[Array, " rows"]  # for the next step


def fresh_perturbation(slots: int) -> Float[Array, " slots"]:
    """Return irregular numbers between 1/2 and 1."""
    return 0.5 + 0.5 * (xp.arange(slots) * GOLDEN % 1)


def ratio_test(
    speed: Float[Array, " slots"],
    approach: Float[Array, " slots"],
    room: Float[Array, " slots"],
    tolerance: float,
    perturbation: Float[Array, " slots"],
) -> tuple[Int[Array, ""], Float[Array, " slots"]]:
    """Return the slot with the least room / speed, and the perturbation after a pivot there.

    Each slot has `tolerance * perturbation` more room, so near ties go to a large pivot (Harris, 1973). While steps
    are degenerate, that extra room is used up at the signed rates `approach`, as if it were real. The perturbed
    problem then makes progress where the real one cannot, and so no basis comes back (Wolfe, 1963).
    """
    slot = argmax(xp.where(speed > 0, speed / (room + tolerance * perturbation), 0))

    def used_up(_: Float[Array, " slots"]) -> Float[Array, " slots"]:
        step = at(perturbation, slot) / at(speed, slot)
        remaining = with_item(perturbation - step * approach, slot, step)
        return xp.clip(remaining, *PERTURBATION_RANGE)

    degenerate = (at(room, slot) <= tolerance) & (at(speed, slot) > 0)
    return slot, when(degenerate, used_up, fresh_perturbation(len(speed)))


def blocking_row(tableau: Tableau, rates: Float[Array, " rows"], perturbation: Float[Array, " rows"]) -> Blocking:
    """Find the row that first meets a bound when the basic variables move at these rates."""
    lo = tableau.basic.lo
    hi = tableau.basic.hi
    value = tableau.basic.value
    limit = xp.where(rates > 0, hi, lo)
    speed = xp.abs(rates)
    room = xp.maximum(xp.sign(rates) * (limit - value), 0)
    largest = xp.where(xp.isfinite(lo) | xp.isfinite(hi), speed, 0).max()
    blocks = xp.isfinite(limit) & usable(speed, largest)
    approach = xp.where(value - lo < hi - value, -rates, rates)
    row, perturbation = ratio_test(xp.where(blocks, speed, 0), approach, room, 0.1 * PRIMAL_FEASIBILITY, perturbation)
    length = xp.where(at(blocks, row), at(room, row) / at(speed, row), xp.inf)
    return Blocking(row, length, at(limit, row), perturbation)


def usable(size: Float[Array, " slots"], largest: Float[Array, ""]) -> Bool[Array, " slots"]:
    """Return which entries are more than rounding error. A line of nothing but tiny entries is no yardstick."""
    return size > LEAST_PIVOT * xp.maximum(largest, 0.01)


def first_weights(tableau: Tableau, slots: int) -> Float[Array, " slots"] | None:
    """Return Devex's first weights, or None on a small tableau, where they cost more than they save."""
    return xp.ones(slots) if tableau.is_large else None


def most_attractive(gain: Float[Array, " slots"], weights: Float[Array, " slots"] | None) -> Int[Array, ""]:
    """Return the slot with the greatest gain for the length of its edge."""
    return argmax(gain if weights is None else gain * gain / weights)


def reweighted(
    weights: Float[Array, " slots"] | None, line: Float[Array, " slots"], slot: Int[Array, ""], pivot: Float[Array, ""]
) -> Float[Array, " slots"] | None:
    """Update Devex's estimates of the edges' squared lengths after a pivot, given its line across the slots."""
    if weights is None:
        return None
    carried = xp.where(pivot != 0, at(weights, slot) / pivot**2, 0)
    weights = with_item(xp.maximum(weights, line**2 * carried), slot, xp.maximum(carried, 1))
    return xp.where(carried < 1 / LEAST_PIVOT, weights, 1)  # estimates that have grown so far say nothing

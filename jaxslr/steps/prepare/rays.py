"""Witnesses that there is no optimum: rays along which the objective falls for ever, and poles where a term does."""

import numpy as np
from jaxtyping import Bool, Float

from jaxslr.lp import Polytope
from jaxslr.lp.fractional import Minima
from jaxslr.relaxations.presolved import Objective, Presolved, apply
from jaxslr.runtime.trees import take
from jaxslr.steps.results import listed
from jaxslr.tolerances import CANCELLED, FEASIBLE, LEVEL, TOUCHING

Rays = Float[np.ndarray, "batch rays columns"]


def falls_at_poles(presolved: Presolved, least: Minima) -> Bool[np.ndarray, "batch ratios"]:
    """Which ratios have a feasible point, their LP's last, with a zero denominator under a negative numerator."""
    num, den, _, _ = presolved.objective
    z = least.point[:, :-1]
    pole = ((least.value == -np.inf) & ~least.ray.any(2))[:, :-1] & presolved.touching
    if pole.any():
        size = 1 + np.abs(z).max(2)
        pole &= ((den * z).sum(2) <= TOUCHING * size) & ((num * z).sum(2) < -FEASIBLE * np.abs(num * z).sum(2))
        pole &= ((num * z).sum(2) < -TOUCHING * size * np.abs(num).max(2)) & take(
            presolved.region, np.s_[:, None]
        ).holds(z, FEASIBLE)
    return pole


def runaway(
    region: Polytope,
    objective: Objective,
    points: Float[np.ndarray, "batch points columns"],
    rays: Rays,
) -> Float[np.ndarray, "batch columns"]:
    """A ray with a negative final slope from one of the feasible points, or zero. The last may suggest a ray."""
    last = points[:, -1:]
    open_ended = np.where(last > 0, region.hi[:, None] == np.inf, region.lo[:, None] == -np.inf)
    rays = np.concatenate([rays, np.where(open_ended & (np.abs(last) > 1 / LEVEL), last, 0)], axis=1)
    rays = np.nan_to_num(rays / np.abs(rays).max(2, keepdims=True))
    falls = stay_inside(region, rays) & _fall(objective, points, rays)
    return rays[np.arange(len(rays)), falls.argmax(1)] * falls.any(1, keepdims=True)


def along(ray: Float[np.ndarray, " columns"]) -> str:
    """The names of the variables that move along a ray."""
    return listed("x[{}]", np.abs(ray[:-1]) > LEVEL * np.abs(ray).max())


def stay_inside(region: Polytope, rays: Rays) -> Bool[np.ndarray, "batch rays"]:
    """Which rays no row stops."""
    rates = rays @ region.rows.mT
    leaves = np.where(rates > 0, region.row_hi[:, None] < np.inf, region.row_lo[:, None] > -np.inf)
    return ~(leaves & (np.abs(rates) > LEVEL)).any(2)


def _fall(
    objective: Objective, points: Float[np.ndarray, "batch points columns"], rays: Rays
) -> Bool[np.ndarray, "batch rays"]:
    """Which rays end up falling. A ratio whose denominator grows has a limit, and any other the slope num.ray / D."""
    num, den, linear, _ = objective
    level = np.abs(rays @ den.mT) <= LEVEL * (np.abs(rays) @ np.abs(den).mT)
    bottoms = den @ points.mT
    slope = np.where(level, rays @ num.mT, 0) @ (1 / bottoms) + apply(rays, linear)[..., None]
    size = np.abs(num).max(2)[:, None] @ (1 / bottoms) + np.abs(linear).max(1)[:, None, None]
    return ((slope < -CANCELLED * size) & (bottoms > LEVEL).all(1, keepdims=True)).any(2)

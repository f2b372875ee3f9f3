"""Signs that there is no optimum: an edge toward which the objective falls for ever, or a best point that is a limit.

An edge is a point of the region's boundary in homogeneous coordinates: a pole if its tau is 1, and a ray if it is 0.
"""

import numpy as np
from jaxtyping import Bool, Float

from jaxslr import reasons
from jaxslr.lp import Polytope
from jaxslr.lp.fractional import Minima
from jaxslr.reasons import Cause, Reasons
from jaxslr.relaxations.interface import Largest, Objective, Presolved, apply
from jaxslr.search.normal import Normal
from jaxslr.tolerances import CANCELLED, FEASIBLE, LEVEL, TOUCHING, VANISHING, VAST_EDGE

CLEARLY = 500  # a numerator is not zero if it is this many times what counts as zero for a denominator

Point = Float[np.ndarray, "batch columns"]
Points = Float[np.ndarray, "batch points columns"]


def no_optimum(
    presolved: Presolved, edges: Points, nearness: Float[np.ndarray, "batch points"], inner: Points
) -> tuple[Reasons, Points]:
    """Return a reason and a witness where the objective falls without limit on the way from a point to an edge.

    Along edge + s * inner, as s goes to 0, a term whose denominator vanishes at the edge behaves like
    N(edge) / (s D(inner)), and any other stays bounded. The linear term is the ratio linear.z / tau.
    A denominator below the `nearness` of a pole counts as zero there.
    """
    objective = presolved.objective
    tops, vanishes = _at_edges(presolved, edges, nearness)
    bottoms = objective.den @ inner.mT
    from_linear = tops[..., -1:]
    if isinstance(objective, Largest):
        rates = (tops[..., :-1, None] / bottoms[:, None]).max(2) + from_linear
    else:
        rates = tops[..., :-1] @ (1 / bottoms) + from_linear
    falls = (rates < 0) & _within(presolved.region, edges)[..., None] & (bottoms > 0).all(1, keepdims=True)

    each = np.arange(len(edges))
    which_edge, which_inner = np.divmod(falls.reshape(len(edges), -1).argmax(1), inner.shape[1])
    edge = edges[each, which_edge]
    found = falls.any((1, 2))[:, None]
    poles = found & (edge[:, -1:] > 0) & vanishes[each, which_edge] & (tops[each, which_edge, :-1] < 0)
    moving = found & (edge[:, -1:] == 0) & along(edge)
    why = reasons.first_of(reasons.naming(Cause.POLE, "ratio", poles), reasons.naming(Cause.RUNAWAY, "x", moving))
    return why, np.stack([inner[each, which_inner], edge], axis=1)


def _at_edges(
    presolved: Presolved, edges: Points, nearness: Float[np.ndarray, "batch edges"]
) -> tuple[Float[np.ndarray, "batch edges terms"], Bool[np.ndarray, "batch edges ratios"]]:
    """Return each term's numerator, rounded up, or 0 where its denominator does not vanish; and where that does."""
    objective = presolved.objective
    is_ray = edges[..., -1:] == 0
    bottoms = edges @ objective.den.mT
    level = np.abs(bottoms) <= LEVEL * (np.abs(edges) @ np.abs(objective.den).mT)
    vanishes = np.where(is_ray, level, presolved.touching[:, None] & (bottoms <= nearness[..., None]))

    forms = np.concatenate([objective.num, objective.linear[:, None]], axis=1)
    noise = np.where(is_ray, CANCELLED, CLEARLY * nearness[..., None]) * np.abs(forms).max(2)[:, None]
    tops = edges @ forms.mT + noise
    return np.where(np.concatenate([vanishes, is_ray], axis=2), tops, 0), vanishes


def _within(region: Polytope, edges: Points) -> Bool[np.ndarray, "batch edges"]:
    """Return which poles satisfy the rows, and which rays no row stops."""
    rates = edges @ region.rows.mT
    stopped = np.where(rates > 0, region.row_hi[:, None] < np.inf, region.row_lo[:, None] > -np.inf)
    ray_stays = ~(stopped & (np.abs(rates) > LEVEL)).any(2)
    pole_holds = Polytope(*(field[:, None] for field in region)).holds(edges, FEASIBLE)
    return np.where(edges[..., -1] == 0, ray_stays, pole_holds)


def edges_of_terms(least: Minima) -> tuple[Points, Float[np.ndarray, "batch terms"]]:
    """Return the edge at which each term's LP found it to fall without limit, or else zero; and their nearness."""
    falls = (least.value == -np.inf)[..., None]
    edges = np.where(least.ray.any(2, keepdims=True), unit_rays(least.ray), least.point)
    edges = np.where(falls, edges, 0)
    return edges, TOUCHING * (1 + np.abs(edges).max(2))


def own_poles(presolved: Presolved, least: Minima) -> Bool[np.ndarray, "batch ratios"]:
    """Return which ratios fall without limit at a pole, whatever the other terms do there."""
    edges, nearness = edges_of_terms(least)
    tops, _ = _at_edges(presolved, edges, nearness)
    falls = (np.diagonal(tops, axis1=1, axis2=2) < 0) & (edges[..., -1] > 0) & _within(presolved.region, edges)
    return falls[:, :-1]


def ray_of_descent(region: Polytope, start: Point | float, end: Point, far: float) -> Point:
    """Return the direction in which a descent has gone far along open edges, or else zero."""
    is_open = np.where(end > 0, region.hi == np.inf, region.lo == -np.inf)
    return unit_rays(np.where(is_open & (np.abs(end) > far), end - start, 0))


def unit_rays(rays: Float[np.ndarray, "*batch columns"]) -> Float[np.ndarray, "*batch columns"]:
    """Return the rays with a largest entry of 1. A zero stays zero."""
    return np.nan_to_num(rays / np.abs(rays).max(-1, keepdims=True))


def along(rays: Point) -> Bool[np.ndarray, "batch variables"]:
    """Return which variables move along each ray."""
    return np.abs(rays[:, :-1]) > LEVEL * np.abs(rays).max(1, keepdims=True)


def limits(normal: Normal, z: Point) -> Reasons:
    """Return a reason for each point that is on its way to infinity or to a 0/0."""
    far_up = (z > VAST_EDGE) & (normal.box[:, 1] == np.inf)
    far_down = (z < -VAST_EDGE) & (normal.box[:, 0] == -np.inf)
    at_infinity = reasons.naming(Cause.UNATTAINED, "x", (far_up | far_down)[:, :-1])
    if not normal.touching.any():
        return at_infinity
    undefined = _at_zero_over_zero(normal.objective, normal.touching, z)
    return reasons.first_of(at_infinity, reasons.naming(Cause.BEST_AT_POLE, "ratio", undefined))


def may_be_limit(presolved: Presolved) -> Bool[np.ndarray, " batch"]:
    """Return which incumbents are far out, or near a 0/0."""
    z = presolved.incumbent.point
    return (np.abs(z) > VAST_EDGE).any(1) | _at_zero_over_zero(presolved.objective, presolved.touching, z).any(1)


def _at_zero_over_zero(
    objective: Objective, touching: Bool[np.ndarray, "batch ratios"], z: Point
) -> Bool[np.ndarray, "batch ratios"]:
    """Return which ratios are on their way to a zero denominator, while the objective stays finite."""
    if not touching.any():
        return touching
    vanishing = touching & (apply(objective.den, z) < VANISHING)
    if isinstance(objective, Largest):  # a ratio that falls without limit is no longer the largest, and hides there
        return vanishing
    return vanishing & (np.abs(apply(objective.num, z)) < 100 * VANISHING * np.abs(objective.num).max(2))

"""The first incumbent of a `Largest` objective, and the witnesses that it has no optimum."""

from collections.abc import Generator

import numpy as np
from jaxtyping import Bool, Float

from jaxslr.relaxations import level
from jaxslr.relaxations.presolved import Presolved, apply
from jaxslr.result import Status
from jaxslr.runtime.trees import kept, take
from jaxslr.steps.limits import may_be_limit
from jaxslr.steps.prepare.cutoff import POLE, RUNAWAY, inner_points
from jaxslr.steps.prepare.findings import Estimate, Finding, Step, Tools
from jaxslr.steps.prepare.floors import descended, with_floors
from jaxslr.steps.prepare.presolve import with_new_ranges
from jaxslr.steps.prepare.rays import along, stay_inside
from jaxslr.steps.prepare.sizes import within_size
from jaxslr.steps.results import listed, verdict
from jaxslr.tolerances import CANCELLED, LEEWAY, LEVEL, NEAR_POLE, SPREAD, VANISHING, VAST_EDGE

Points = Float[np.ndarray, "batch columns"]


def explored(presolved: Presolved, tools: Tools) -> Generator[Finding, None, list[Presolved]]:
    """The instances that need a search, in groups. Those with a linear term or integers get floors and ranges."""
    parts = []
    plain = level.takes(presolved)
    if plain.any():
        centre = _centre(part := kept(presolved, plain))
        parts.append((yield from _descended(part, centre, centre[:, None], tools)))
    if not plain.all() and len((part := (yield from within_size(take(presolved, ~plain), tools.size.pairs))).index):
        centre = _centre(part)
        part, least = with_floors(with_new_ranges(part, tools), tools.extremes)
        part = part._replace(points=np.where(np.isnan(part.points), centre[:, None], part.points))
        parts.append((yield from _descended(part, centre, inner_points(part, least), tools)))
    return parts


def _centre(presolved: Presolved) -> Points:
    """The last of these that suits: the origin, the centre of the known points, a feasible origin, the box's middle."""
    region = presolved.region
    known = presolved.points.mean(1)
    centre = origin = np.clip(0, region.lo, region.hi)
    for point, suits in ((known, True), (origin, region.holds(origin, 0)), (presolved.box.mean(1), presolved.compact)):
        suits = suits & (apply(presolved.objective.den, point) > 0).all(1)
        centre = np.where(suits[:, None], point, centre)
    return centre


def _descended(
    presolved: Presolved, centre: Points, points: Float[np.ndarray, "batch points columns"], tools: Tools
) -> Step:
    """The instances after descent from the best of these points, but for those where it finds no end."""
    index = presolved.index
    presolved = descended(presolved, np.ones(len(index), bool), points, tools.polisher)
    if (limit := may_be_limit(presolved)).any():
        pole = _poles(presolved)
        ray = _runaway(presolved, centre)
        yield verdict(pole.any(1), Status.ZERO_DENOMINATOR, lambda k: POLE.format(listed("ratio {}", pole[k])), index)
        yield verdict(ray.any(1), Status.UNBOUNDED, lambda k: RUNAWAY.format(along(ray[k])), index)
    ordinary = ~limit & np.isfinite(presolved.objective.at(presolved.best_point))
    presolved = presolved._replace(best_point=np.where(ordinary[:, None], presolved.best_point, centre))
    yield Estimate(index, presolved.incumbent, np.full(len(index), -np.inf))
    return take(presolved, ~(pole.any(1) | ray.any(1))) if limit.any() else presolved


def _poles(presolved: Presolved) -> Bool[np.ndarray, "batch ratios"]:
    """The largest ratios, if descent has taken them to a pole where they fall, and all others can follow."""
    num, den, _, _ = presolved.objective
    z = presolved.incumbent.point
    touching = presolved.touching
    top = apply(num, z)
    bottom = apply(den, z)
    size = np.abs(num).max(2)
    ratios = top / bottom
    falls = touching & (top < -100 * VANISHING * size)
    follow = falls | (np.abs(z) > VAST_EDGE).any(1, keepdims=True) & (ratios < -SPREAD * size)
    leads = ratios >= (1 + LEEWAY) * ratios.max(1, keepdims=True)
    return falls & (bottom <= 2 * NEAR_POLE) & leads & follow.all(1, keepdims=True)


def _runaway(presolved: Presolved, start: Points) -> Points:
    """The ray that descent has followed, if it stays in the region and the objective falls for ever; or else zero."""
    num, den, linear, _ = presolved.objective
    z = presolved.incumbent.point
    region = presolved.region
    ray = np.where(np.where(z > 0, region.hi == np.inf, region.lo == -np.inf) & (np.abs(z) > SPREAD), z - start, 0)
    ray = np.nan_to_num(ray / np.abs(ray).max(1, keepdims=True))
    # A ratio whose denominator grows has a limit, and any other the slope num.ray / D.
    stays = np.abs(apply(den, ray)) <= LEVEL * apply(np.abs(den), np.abs(ray))
    slopes = np.where(stays, apply(num, ray), 0) / apply(den, z) + np.vecdot(linear, ray)[:, None]
    size = np.abs(num).max(2) / apply(den, z) + np.abs(linear).max(1, keepdims=True)
    return ray * ((slopes < -CANCELLED * size).all(1, keepdims=True) & stay_inside(region, ray[:, None]))

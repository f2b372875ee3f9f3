"""Giving each subproblem a relaxation, and the relaxation what it needs."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from jaxslr import reasons
from jaxslr.reasons import Cause
from jaxslr.relaxations import level
from jaxslr.relaxations.chords import convexity
from jaxslr.relaxations.interface import Largest, Presolved, Relaxation, always, apply
from jaxslr.runtime.trees import kept, take
from jaxslr.search import open_regions, witnesses
from jaxslr.search.normal import Effort
from jaxslr.search.root import Points, Root, with_floors
from jaxslr.tolerances import NEAR_POLE

FAR = 1e4  # a descent that ends this far out along an open edge suggests a ray

Point = Float[np.ndarray, "batch columns"]


def plan(presolved: Presolved, relaxations: Sequence[Relaxation], root: Root) -> None:
    """Add a plan to the root for each subproblem, unless it is settled there or rounding defeats its LPs."""
    if relaxations[-1].needs_regularity:
        groups = [_without_irregular(presolved, root)]
    elif isinstance(presolved.objective, Largest):
        groups = _worst_ratios_explored(presolved, root)
    elif presolved.step is not None:  # only regular ones get here
        groups = [presolved]
    else:
        groups = open_regions.regularised(presolved, root)

    for group in groups:
        for relaxation in relaxations:
            if not len(group.index):
                break
            chosen = np.ones(len(group.index), bool) if relaxation is relaxations[-1] else _suits(relaxation, group)
            if chosen.any():
                _plan_with(relaxation, kept(group, chosen), root)
                group = take(group, ~chosen)


def _without_irregular(presolved: Presolved, root: Root) -> Presolved:
    """Return the subproblems that have neither an open region nor a pole, and refuse the others."""
    is_open = np.isinf(presolved.region.hi - presolved.region.lo)
    needs_bounds = reasons.naming(Cause.NEEDS_BOUNDS, "x", is_open)
    needs_margin = reasons.naming(Cause.NEEDS_MARGIN, "ratio", presolved.touching)
    return root.settle(presolved, reasons.first_of(needs_bounds, needs_margin))


def _suits(relaxation: Relaxation, presolved: Presolved) -> Bool[np.ndarray, " batch"]:
    """Return which subproblems the relaxation wants, and can take."""
    variables = (presolved.region.lo < presolved.region.hi).sum(1)
    ratios = presolved.objective.num.any(2).sum(1)
    suits = np.broadcast_to(relaxation.excels(variables, ratios), len(variables))
    if suits.any() and relaxation.excels is not always:
        nonconvex = np.count_nonzero(~convexity(presolved).convex, axis=1)
        suits = suits & relaxation.excels(variables, nonconvex)
    return suits & relaxation.takes(presolved) if relaxation.takes else suits


def _plan_with(relaxation: Relaxation, presolved: Presolved, root: Root) -> None:
    """Find the floors and the incumbent that this relaxation needs, and add its plans to the root."""
    if relaxation.needs_floors(root.size.variables, root.size.ratios):
        if not root.fits(presolved, root.size.pairs):
            return
        presolved, least = with_floors(presolved, root.extremes)
        empty = least.empty.any(1) & np.isinf(presolved.incumbent.value)
        presolved = root.settle(presolved._replace(points=least.point), reasons.where(empty, Cause.NO_POINT))
        presolved = root.descend(presolved, np.isinf(presolved.incumbent.value), presolved.points)
        presolved = root.still_open(presolved)
        presolved = kept(presolved, np.isfinite(presolved.floor.sum(1) + presolved.linear_floor))
    elif relaxation.needs_incumbent and root.effort != Effort.BRIEF:
        few_points = presolved.points[:, :: max(1, presolved.points.shape[1] // 4)]
        presolved = root.descend(presolved, np.isinf(presolved.incumbent.value), few_points)
        root.estimate(presolved)
    if root.fits(presolved, root.size.tableau if relaxation.has_rows_for_ratios else 0):
        root.plans += relaxation.plans(presolved, root.extremes)


def _worst_ratios_explored(presolved: Presolved, root: Root) -> list[Presolved]:
    """Return the subproblems of the largest ratio that need a search, in groups, each with a first incumbent."""
    groups = []
    alone = level.takes(presolved)
    for part in open_regions.with_cones_sliced(kept(presolved, alone), root):
        if len(part.index):
            centre = _centre(part)
            groups.append(_descended(part, centre, centre[:, None], root))

    # Beside a linear term or integers, the search needs floors and ranges too.
    part = take(presolved, ~alone)
    if root.fits(part, root.size.pairs):
        centre = _centre(part)
        part, least = with_floors(root.with_new_ranges(part), root.extremes)
        part = part._replace(points=np.where(np.isnan(part.points), centre[:, None], part.points))
        groups.append(_descended(part, centre, open_regions.inner_points(part, least), root))
    return groups


def _centre(presolved: Presolved) -> Point:
    """Return the last of these that suits: the origin, the known points' mean, a feasible origin, the box's middle."""
    region = presolved.region
    origin = np.clip(0, region.lo, region.hi)
    choices = [
        (presolved.points.mean(1), True),
        (origin, region.holds(origin, 0)),
        (presolved.box.mean(1), presolved.compact),
    ]
    centre = origin
    for point, suits in choices:
        defined = (apply(presolved.objective.den, point) > 0).all(1)
        centre = np.where((suits & defined)[:, None], point, centre)
    return centre


def _descended(presolved: Presolved, centre: Point, points: Points, root: Root) -> Presolved:
    """Return the subproblems after descent from the best of these points, but for those where it finds no end."""
    presolved = root.descend(presolved, np.ones(len(centre), bool), points)
    root.estimate(presolved)
    is_limit = witnesses.may_be_limit(presolved)
    ordinary = ~is_limit & np.isfinite(presolved.objective.at(presolved.best_point))
    presolved = presolved._replace(best_point=np.where(ordinary[:, None], presolved.best_point, centre))
    if not is_limit.any():
        return presolved

    # The descent's last point is all but a pole, or far along a ray.
    end = presolved.incumbent.point
    edges = np.stack([end, witnesses.ray_of_descent(presolved.region, centre, end, FAR)], axis=1)
    nearness = np.full(edges.shape[:2], 2 * NEAR_POLE)
    return root.settle(presolved, *witnesses.no_optimum(presolved, edges, nearness, end[:, None]))

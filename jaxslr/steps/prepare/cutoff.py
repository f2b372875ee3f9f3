"""Open regions, and denominators that come near zero.

Only points that beat the incumbent matter, and linear cuts say much about those. Often they close the region and
keep it from every pole. What is still open after them is closed by a Charnes-Cooper transformation.
"""

from collections.abc import Generator, Iterator

import numpy as np
from jaxtyping import Bool, Float

from jaxslr.lp.extremes import Extremes, with_idle_rows
from jaxslr.lp.fractional import Minima
from jaxslr.relaxations import charnes_cooper, low_rank
from jaxslr.relaxations.chords import convexity
from jaxslr.relaxations.presolved import Objective, Presolved
from jaxslr.result import Status
from jaxslr.runtime.trees import kept, take
from jaxslr.steps.prepare.findings import Finding, Step, Tools, settling
from jaxslr.steps.prepare.floors import descended, still_open, term_floors, with_floors
from jaxslr.steps.prepare.presolve import with_new_ranges
from jaxslr.steps.prepare.rays import along, falls_at_poles, runaway
from jaxslr.steps.prepare.sizes import within_size
from jaxslr.steps.results import listed, verdict
from jaxslr.tolerances import FEASIBLE, LEEWAY, VAST_EDGE

Points = Float[np.ndarray, "batch points columns"]

INWARD = 1e-3  # a vertex may be a pole but for rounding, so descent starts this share of the way to the centre

POLE = "The denominator of {} nears zero, where that term improves without limit. Add a constraint that keeps it away."
RUNAWAY = "The objective runs away without limit along {}. Bound these variables."
UNDECIDED = "Terms grow without limit in both directions along {}, and may cancel. Bound these variables."


def regularised(presolved: Presolved, tools: Tools) -> Generator[Finding, None, list[Presolved]]:
    """The instances that need a search, with ranges that a relaxation can work on, in groups of one shape."""
    parts = []
    for part in _with_cones_sliced(presolved, tools):
        regular = part.compact & part.steady.all(1)
        if not regular.all():  # the cuts would hide a low rank, and it does without them
            regular |= low_rank.structure(part).rank > 0
        parts.append(kept(part, regular))
        if not regular.all():
            parts += yield from _cut_off(take(part, ~regular), tools)
    return parts


def _with_cones_sliced(presolved: Presolved, tools: Tools) -> Iterator[Presolved]:
    """The instances, in groups. Without constants every ray has one value, so a cone is cut to its mean D = 1."""
    den = presolved.objective.den
    region = presolved.region
    live = presolved.objective.num.any(2)
    cone = _scale_free(presolved.objective)
    if cone.any():
        ends = np.concatenate([region.row_lo, region.row_hi, *presolved.bounds[..., :-1].swapaxes(0, 1)], axis=1)
        cone &= ((ends == 0) | np.isinf(ends)).all(1)
    if not cone.any():
        yield presolved
        return
    yield take(presolved, ~cone)
    part = take(presolved, cone)
    mean = ((live[:, None] @ den) / live.sum(1)[:, None, None])[cone]
    part = with_new_ranges(part._replace(region=part.region.with_rows(mean, *np.ones((2, len(mean), 1)))), tools)
    yield part._replace(touching=part.den_range[:, 0] == 0)


def _scale_free(objective: Objective) -> Bool[np.ndarray, " batch"]:
    """Which objectives have one value along every ray from the origin."""
    num, den, linear, _ = objective
    live = objective.num.any(2)
    return ~(num[..., -1].any(1) | (den[..., -1] * live).any(1) | linear.any(1)) & live.any(1)


def _cut_off(presolved: Presolved, tools: Tools) -> Generator[Finding, None, list[Presolved]]:
    presolved = yield from within_size(presolved, tools.size.pairs)
    if not len(presolved.index):
        return []
    presolved = yield from _explored(*with_floors(presolved, tools.extremes), tools)
    presolved = yield from still_open(presolved, tools)
    presolved = yield from within_size(presolved, tools.size.tableau)
    if len((presolved := take(presolved, np.isfinite(presolved.incumbent.value))).index):
        presolved = yield from _with_cutoffs(presolved, tools.extremes)
    if not len(presolved.index):
        return []
    presolved = with_new_ranges(presolved, tools)
    # Without a linear term, a whole ray may be optimal, which the transformation makes one point.
    may_be_flat = _scale_free(presolved.objective) if presolved.region.is_large else ~presolved.objective.linear.any(1)
    bounded = (presolved.den_range[:, 1] < VAST_EDGE) & ~may_be_flat[:, None]
    harmless = (presolved.steady | convexity(presolved).convex | bounded).all(1)
    return [take(presolved, harmless), *([] if harmless.all() else _compactified(take(presolved, ~harmless), tools))]


def _explored(presolved: Presolved, least: Minima, tools: Tools) -> Step:
    """The instances with a first incumbent, but for those where a pole or a ray rules out an optimum."""
    index = presolved.index
    pole = falls_at_poles(presolved, least)
    points, rays = _outer_points(presolved, least)
    presolved = descended(presolved, ~pole.any(1), inner_points(presolved, least), tools.polisher)
    # Where no denominator vanishes, a vertex may be far better than all around it.
    presolved = descended(presolved, ~presolved.touching.any(1), points, tools.polisher)

    points = np.concatenate([points, presolved.best_point[:, None]], axis=1)
    ray = runaway(presolved.region, presolved.objective, points, rays)
    return settling(
        presolved,
        verdict(pole.any(1), Status.ZERO_DENOMINATOR, lambda k: POLE.format(listed("ratio {}", pole[k])), index),
        verdict(ray.any(1), Status.UNBOUNDED, lambda k: RUNAWAY.format(along(ray[k])), index),
    )


def inner_points(presolved: Presolved, least: Minima) -> Points:
    """Points to descend from, a little inside the known ones and those of each term's LP."""
    centre = presolved.points.mean(1, keepdims=True)
    points = _outer_points(presolved, least)[0]
    return points + (centre - points) / np.maximum(1 / INWARD, np.abs(centre - points).max(2, keepdims=True))


def _outer_points(presolved: Presolved, least: Minima) -> tuple[Points, Points]:
    """The known points, their centre, those of each term's LP and far along its ray; and the rays where terms fall."""
    centre = presolved.points.mean(1, keepdims=True)
    rays = least.ray * (least.value == -np.inf)[..., None]
    return np.concatenate([presolved.points, least.point, centre, centre + rays / INWARD], axis=1), rays


def _with_cutoffs(presolved: Presolved, extremes: Extremes) -> Step:
    """The instances with the rows `minorant <= incumbent` and `ratio <= incumbent - floors of the other terms`."""
    num, den, _, offset = presolved.objective
    value = presolved.incumbent.value - offset
    minorant, constant = _minorant(presolved, extremes)
    room = value - constant
    room = room + LEEWAY * np.abs(room) + FEASIBLE * np.abs(value) + LEEWAY * np.abs(minorant).max(1)
    presolved = _with_cuts(presolved, minorant[:, None], room[:, None])

    padded, least = with_floors(presolved._replace(region=with_idle_rows(presolved.region, num.shape[1])), extremes)
    presolved = padded._replace(region=presolved.region)
    floors = np.column_stack([padded.floor, padded.linear_floor])
    slack = np.maximum(value - floors.sum(1), 0) * (1 + LEEWAY) + FEASIBLE * np.abs(floors).sum(1)
    ceiling = presolved.floor + slack[:, None] + LEEWAY**2 * np.abs(num).max(2)
    rays = np.abs(least.ray * (least.value == -np.inf)[..., None]).sum(1)
    yield verdict(
        rays.any(1) & np.isinf(slack),
        Status.NUMERICAL_ERROR,
        lambda k: UNDECIDED.format(along(rays[k])),
        presolved.index,
    )
    return take(_with_cuts(presolved, num - ceiling[..., None] * den, np.zeros_like(ceiling)), np.isfinite(slack))


def _minorant(
    presolved: Presolved, extremes: Extremes
) -> tuple[Float[np.ndarray, "batch columns"], Float[np.ndarray, " batch"]]:
    """A form and a constant below the objective: P / D >= t + (P - t D) / d, if (P - t D) (d - D) >= 0.

    That holds for the ratio's least value t and the greatest d, and also for its greatest t and the least d.
    """
    num, den, linear, _ = presolved.objective
    least_den, greatest_den = presolved.den_range.swapaxes(0, 1)
    level = presolved.floor
    divisor = np.where(greatest_den < VAST_EDGE, greatest_den, np.inf)
    if (falling := np.isinf(level)).any():
        level = np.where(falling, -term_floors(presolved, extremes, -1)[0][:, :-1], level)
        divisor = np.where(falling, least_den, divisor)
    return linear + ((num - level[..., None] * den) / divisor[..., None]).sum(1), level.sum(1)


def _with_cuts(
    presolved: Presolved, rows: Float[np.ndarray, "batch cuts columns"], limits: Float[np.ndarray, "batch cuts"]
) -> Presolved:
    size = np.abs(rows).max(2)
    usable = np.isfinite(size + limits) & (size > 0)
    rows = np.where(usable[..., None], rows / size[..., None], 0)
    limits = np.where(usable, limits / size, np.inf)
    return presolved._replace(
        region=presolved.region.with_rows(rows, np.full_like(limits, -np.inf), limits), basis=None
    )


def _compactified(presolved: Presolved, tools: Tools) -> Iterator[Presolved]:
    """The instances in the coordinates where the denominators sum to 1.

    There a bound of 1e12 is a row that rounding cannot tell from tau >= 0, so it is dropped. An instance in which a
    term falls all the way to such a bound cannot do without it, and is left for an attempt in other units.
    """
    presolved = _linear_as_ratio(presolved)
    num, den, linear, offset = presolved.objective
    lo = presolved.region.lo
    hi = presolved.region.hi
    region = presolved.region._replace(
        lo=np.where(lo < -VAST_EDGE, -np.inf, lo), hi=np.where(hi > VAST_EDGE, np.inf, hi)
    )
    dropped = ((region.lo < lo) | (region.hi > hi)).any(1)
    kept = ~(dropped & (presolved.floor < -LEEWAY * VAST_EDGE * np.abs(num).max(2)).any(1))

    live = np.abs(num).max(2) > 0
    h = (den * live[..., None]).sum(1)
    h_range = np.where(live[:, None], presolved.den_range, 0).sum(2)
    h_range[dropped, 1] = np.inf
    presolved.den_range[:, 0] = presolved.den_range[:, 0] * live
    objective = Objective(num, np.where(live[..., None], den, h[:, None]), linear, offset)
    for part in charnes_cooper.transformed(
        *take((presolved._replace(region=region, objective=objective), h, h_range), kept)
    ):
        part.den_range[:, 1] = 1 + FEASIBLE
        yield with_new_ranges(part, tools)


def _linear_as_ratio(presolved: Presolved) -> Presolved:
    """The instances with c.x as one more ratio, c.y / tau."""
    num, den, linear, offset = presolved.objective
    tau = np.broadcast_to(np.eye(1, linear.shape[1], linear.shape[1] - 1), linear[:, None].shape)
    return presolved._replace(
        objective=Objective(
            np.concatenate([num, linear[:, None]], axis=1), np.concatenate([den, tau], axis=1), 0 * linear, offset
        ),
        den_range=np.pad(presolved.den_range, ((0, 0), (0, 0), (0, 1)), constant_values=1),
        floor=np.column_stack([presolved.floor, presolved.linear_floor]),
        linear_floor=np.zeros(len(offset)),
        touching=np.pad(presolved.touching, ((0, 0), (0, 1))),
    )

"""Open regions, and denominators that come near zero.

Only points that beat the incumbent matter, and linear cuts say much about those. Often they close the region and
keep it from every pole. What is still open after them is closed by a Charnes-Cooper transformation.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float

from jaxslr import reasons
from jaxslr.lp.extremes import Extremes, with_idle_rows
from jaxslr.lp.fractional import Minima
from jaxslr.reasons import Cause
from jaxslr.relaxations import charnes_cooper, low_rank
from jaxslr.relaxations.chords import convexity
from jaxslr.relaxations.interface import Objective, Presolved, tau_form
from jaxslr.runtime.trees import kept, take
from jaxslr.search import witnesses
from jaxslr.search.root import Points, Root, term_floors, with_floors
from jaxslr.tolerances import FEASIBLE, LEEWAY, LEVEL, VAST_EDGE

INWARD = 1e-3  # a vertex may be a pole but for rounding, so descent starts this share of the way to the centre

Forms = Float[np.ndarray, "batch columns"]


def regularised(presolved: Presolved, root: Root) -> list[Presolved]:
    """Return the subproblems that need a search, with ranges that a relaxation can work on, in groups of one shape."""
    groups = []
    for part in with_cones_sliced(presolved, root):
        regular = part.compact & part.steady.all(1)
        if not regular.all():  # the cuts would hide a low rank, and it does without them
            regular |= low_rank.structure(part).rank > 0
        groups.append(kept(part, regular))
        if not regular.all():
            groups += _cut_off(take(part, ~regular), root)
    return groups


def with_cones_sliced(presolved: Presolved, root: Root) -> Iterator[Presolved]:
    """Yield the subproblems in groups. Without constants each ray has one value, so a cone is cut to its mean D = 1."""
    is_cone = _scale_free(presolved.objective)
    if is_cone.any():
        region = presolved.region
        lb, ub = presolved.bounds[..., :-1].swapaxes(0, 1)
        limits = np.concatenate([region.row_lo, region.row_hi, lb, ub], axis=1)
        is_cone &= ((limits == 0) | np.isinf(limits)).all(1)
    yield kept(presolved, ~is_cone)
    if not is_cone.any():
        return

    cones = take(presolved, is_cone)
    counts = cones.objective.num.any(2)
    mean_den = (counts[:, None] @ cones.objective.den) / counts.sum(1)[:, None, None]
    one = np.ones((len(mean_den), 1))
    sliced = root.with_new_ranges(cones._replace(region=cones.region.with_rows(mean_den, one, one)))
    yield sliced._replace(touching=sliced.den_range[:, 0] == 0)


def _scale_free(objective: Objective) -> Bool[np.ndarray, " batch"]:
    """Return which objectives have one value along every ray from the origin."""
    counts = objective.num.any(2)
    has_constant = objective.num[..., -1].any(1) | (objective.den[..., -1] * counts).any(1)
    return counts.any(1) & ~has_constant & ~objective.linear.any(1)


def _cut_off(presolved: Presolved, root: Root) -> list[Presolved]:
    """Return the subproblems that stay open, within their cuts and if need be transformed, in groups."""
    if not root.fits(presolved, root.size.pairs):
        return []
    presolved, least = with_floors(presolved, root.extremes)
    presolved = _explored(presolved, least, root)
    presolved = root.still_open(presolved)
    presolved = take(presolved, np.isfinite(presolved.incumbent.value))
    if not root.fits(presolved, root.size.tableau):
        return []
    presolved = _with_cutoffs(presolved, root)
    if not len(presolved.index):
        return []
    presolved = root.with_new_ranges(presolved)

    # Without a linear term, a whole ray may be optimal, which the transformation makes one point.
    objective = presolved.objective
    may_be_flat = _scale_free(objective) if presolved.region.is_large else ~objective.linear.any(1)
    bounded = (presolved.den_range[:, 1] < VAST_EDGE) & ~may_be_flat[:, None]
    harmless = (presolved.steady | convexity(presolved).convex | bounded).all(1)
    if harmless.all():
        return [presolved]
    return [take(presolved, harmless), *_compactified(take(presolved, ~harmless), root)]


def _explored(presolved: Presolved, least: Minima, root: Root) -> Presolved:
    """Return the subproblems with a first incumbent, but for those where a pole or a ray rules out an optimum."""
    inner = inner_points(presolved, least)
    outer = _outer_points(presolved, least)
    presolved = root.descend(presolved, np.ones(len(inner), bool), inner)
    # Where no denominator vanishes, a vertex may be far better than all around it.
    presolved = root.descend(presolved, ~presolved.touching.any(1), outer)

    edges, nearness = witnesses.edges_of_terms(least)
    ray = witnesses.ray_of_descent(presolved.region, 0, presolved.best_point, far=1 / LEVEL)
    if not (edges.any() or ray.any()):
        return presolved
    edges = np.concatenate([edges, ray[:, None]], axis=1)
    nearness = np.pad(nearness, ((0, 0), (0, 1)))
    points = np.concatenate([inner, presolved.best_point[:, None]], axis=1)
    return root.settle(presolved, *witnesses.no_optimum(presolved, edges, nearness, points))


def inner_points(presolved: Presolved, least: Minima) -> Points:
    """Return points to descend from, a little inside the known ones and those of each term's LP."""
    points = _outer_points(presolved, least)
    inward = presolved.points.mean(1, keepdims=True) - points
    return points + inward / np.maximum(1 / INWARD, np.abs(inward).max(2, keepdims=True))


def _outer_points(presolved: Presolved, least: Minima) -> Points:
    """Return the known points, those of each term's LP, the centre, and a point far along each ray that falls."""
    centre = presolved.points.mean(1, keepdims=True)
    return np.concatenate([presolved.points, least.point, centre, centre + _falling_rays(least) / INWARD], axis=1)


def _falling_rays(least: Minima) -> Points:
    return least.ray * (least.value == -np.inf)[..., None]


def _with_cutoffs(presolved: Presolved, root: Root) -> Presolved:
    """Return the subproblems with the rows `minorant <= incumbent` and `ratio <= incumbent - the others' floors`."""
    objective = presolved.objective
    value = presolved.incumbent.value - objective.offset
    presolved = _with_cuts(presolved, *_minorant_cut(presolved, value, root.extremes))

    # The idle rows stand in for the ceilings, so that the LPs before and after them have one shape.
    padded = presolved._replace(region=with_idle_rows(presolved.region, objective.num.shape[1]))
    padded, least = with_floors(padded, root.extremes)
    presolved = padded._replace(region=presolved.region)
    floors = np.column_stack([presolved.floor, presolved.linear_floor])
    slack = np.maximum(value - floors.sum(1), 0) * (1 + LEEWAY) + FEASIBLE * np.abs(floors).sum(1)
    if np.isinf(slack).any():
        _give_up(presolved, least, np.isinf(slack), root)

    ceiling = presolved.floor + slack[:, None] + LEEWAY**2 * np.abs(objective.num).max(2)
    ceiling_rows = objective.num - ceiling[..., None] * objective.den
    return take(_with_cuts(presolved, ceiling_rows, np.zeros_like(ceiling)), np.isfinite(slack))


def _give_up(presolved: Presolved, least: Minima, chosen: Bool[np.ndarray, " batch"], root: Root) -> None:
    """Record where some term of the chosen subproblems still falls without limit, in spite of the cut."""
    poles = witnesses.own_poles(presolved, least) & chosen[:, None]
    moving = witnesses.along(np.abs(_falling_rays(least)).sum(1)) & chosen[:, None]
    why = reasons.first_of(reasons.naming(Cause.POLE, "ratio", poles), reasons.naming(Cause.UNDECIDED, "x", moving))
    pole = least.point[np.arange(len(poles)), poles.argmax(1)]
    root.settle(presolved, why, np.stack([presolved.best_point, pole], axis=1))


def _minorant_cut(
    presolved: Presolved, value: Float[np.ndarray, " batch"], extremes: Extremes
) -> tuple[Points, Float[np.ndarray, "batch 1"]]:
    """Return a row and its limit, which hold wherever the objective without its offset is at most `value`.

    For any positive form h, P / D >= t + (P - t D) / (d h) if (P - t D) (d h - D) >= 0. That holds for the ratio's
    least value t and the greatest d = D / h, and also for its greatest t and the least d. The sum of these bounds,
    times h, is linear. Mostly h is 1. Where a ratio falls at a pole, h is its denominator, which makes its bound exact.
    """
    terms = _linear_as_ratio(presolved)
    num = terms.objective.num
    den = terms.objective.den
    gauge, is_gauge, share = _gauge(terms, extremes)

    level = terms.floor
    divisor = np.where(share[:, 1] < VAST_EDGE, share[:, 1], np.inf)
    falling = np.isinf(level) & ~is_gauge
    if falling.any():
        greatest = -term_floors(presolved, extremes, -1)[0]
        level = np.where(falling, greatest, level)
        divisor = np.where(falling, share[:, 0], divisor)
    level = np.where(is_gauge, 0, level)
    divisor = np.where(is_gauge, 1, divisor)
    minorant = ((num - level[..., None] * den) / divisor[..., None]).sum(1)

    room = value - level.sum(1)
    room = room + LEEWAY * np.abs(room) + FEASIBLE * np.abs(value)
    leeway = LEEWAY * np.abs(minorant).max(1)
    at_pole = ~is_gauge[:, -1]
    row = minorant - (at_pole * room)[:, None] * gauge
    return row[:, None], np.where(at_pole, LEEWAY * leeway, room + leeway)[:, None]


def _gauge(
    terms: Presolved, extremes: Extremes
) -> tuple[Forms, Bool[np.ndarray, "batch terms"], Float[np.ndarray, "batch 2 terms"]]:
    """Return the form h, which term has it as its denominator, and the range of D / h for each term."""
    den = terms.objective.den
    count, term_count, _ = den.shape
    falls = np.isinf(terms.floor) & terms.touching
    chosen = np.where(falls.any(1), falls.argmax(1), term_count - 1)
    gauge = den[np.arange(count), chosen]

    share = terms.den_range.copy()
    index = np.flatnonzero(falls.any(1))
    if len(index):
        part = take(terms, index)
        over_gauge = part.objective._replace(num=den[index], den=np.repeat(gauge[index, None], term_count, axis=1))
        part = part._replace(objective=over_gauge, den_range=np.zeros_like(part.den_range))
        part = part._replace(touching=np.ones_like(part.touching))
        share[index, 0] = np.maximum(term_floors(part, extremes, 1)[0][:, :-1], 0)
        share[index, 1] = -term_floors(part, extremes, -1)[0][:, :-1]
    return gauge, chosen[:, None] == np.arange(term_count), share


def _with_cuts(presolved: Presolved, rows: Points, limits: Float[np.ndarray, "batch cuts"]) -> Presolved:
    """Return the subproblems with these rows, scaled to size 1. A row that is not finite becomes idle."""
    size = np.abs(rows).max(2)
    usable = np.isfinite(size + limits) & (size > 0)
    rows = np.where(usable[..., None], rows / size[..., None], 0)
    limits = np.where(usable, limits / size, np.inf)
    region = presolved.region.with_rows(rows, np.full_like(limits, -np.inf), limits)
    return presolved._replace(region=region, basis=None)


def _compactified(presolved: Presolved, root: Root) -> Iterator[Presolved]:
    """Yield the subproblems in the coordinates where the denominators sum to 1.

    There a bound of 1e12 is a row that rounding cannot tell from tau >= 0, so it is dropped. A subproblem in which a
    term falls all the way to such a bound cannot do without it, and is left for an attempt in other units.
    """
    presolved = _linear_as_ratio(presolved)
    objective = presolved.objective
    vast_below = presolved.region.lo < -VAST_EDGE
    vast_above = presolved.region.hi > VAST_EDGE
    region = presolved.region._replace(
        lo=np.where(vast_below, -np.inf, presolved.region.lo), hi=np.where(vast_above, np.inf, presolved.region.hi)
    )
    dropped = ((region.lo < presolved.region.lo) | (region.hi > presolved.region.hi)).any(1)
    falls_far = (presolved.floor < -LEEWAY * VAST_EDGE * np.abs(objective.num).max(2)).any(1)

    counts = objective.num.any(2)
    total = (objective.den * counts[..., None]).sum(1)
    total_range = np.where(counts[:, None], presolved.den_range, 0).sum(2)
    total_range[dropped, 1] = np.inf
    presolved.den_range[:, 0] *= counts
    objective = objective._replace(den=np.where(counts[..., None], objective.den, total[:, None]))
    presolved = presolved._replace(region=region, objective=objective)

    usable = ~(dropped & falls_far)
    for part in charnes_cooper.in_groups(take(presolved, usable), total[usable], total_range[usable]):
        part.den_range[:, 1] = 1 + FEASIBLE
        yield root.with_new_ranges(part)


def _linear_as_ratio(presolved: Presolved) -> Presolved:
    """Return the subproblems with the linear term as one more ratio, linear.z / tau."""
    objective = presolved.objective
    count, columns = objective.linear.shape
    tau = np.broadcast_to(tau_form(columns), (count, 1, columns))
    return presolved._replace(
        objective=Objective(
            num=np.concatenate([objective.num, objective.linear[:, None]], axis=1),
            den=np.concatenate([objective.den, tau], axis=1),
            linear=np.zeros((count, columns)),
            offset=objective.offset,
        ),
        den_range=np.pad(presolved.den_range, ((0, 0), (0, 0), (0, 1)), constant_values=1),
        floor=np.column_stack([presolved.floor, presolved.linear_floor]),
        linear_floor=np.zeros(count),
        touching=np.pad(presolved.touching, ((0, 0), (0, 1))),
    )

"""From the user's data to the normal form, with a box around its region and a sign for each denominator."""

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxslr.fields import Instances, Traits
from jaxslr.lp import Polytope, intervals
from jaxslr.lp.extremes import Extremes, Ranges
from jaxslr.relaxations.presolved import Incumbent, Largest, Presolved, apply
from jaxslr.result import Status
from jaxslr.runtime.trees import kept, put, take
from jaxslr.search.incumbents import Polisher
from jaxslr.steps.prepare import whole
from jaxslr.steps.prepare.farkas import proven_empty
from jaxslr.steps.prepare.findings import Effort, Tools, without
from jaxslr.steps.prepare.normal import Normal, normal_form
from jaxslr.steps.prepare.proportional import ranges_from_rows
from jaxslr.steps.prepare.screen import first_box, screen
from jaxslr.steps.prepare.units import Guide
from jaxslr.steps.results import Verdict, listed, verdict
from jaxslr.tolerances import EPS, FEASIBLE, SPREAD, TOUCHING, VANISHING, WORKING_EDGE

FEW_VARIABLES = 128  # up to this many on a small region, two LPs for each are cheap
CHANGES_SIGN = "The denominator of {} changes sign on the region. Add a constraint that keeps it on one side."
ALWAYS_ZERO = "The denominator of {} is zero on the whole region. Remove the ratio, or correct its data."


def presolve(
    instances: Instances, traits: Traits, guide: Guide, extremes: Extremes, effort: Effort
) -> tuple[Normal, Presolved, list[Verdict]]:
    """The normal form of all instances, what is known of those that go on, and verdicts on the others."""
    instances, faults = screen(instances)
    instances, fractional = whole.rounded(instances, traits)
    box, crossed = first_box(instances)
    verdicts = [*faults, *fractional, crossed]
    normal = normal_form(instances, traits, box, guide)
    Polisher.anticipate(extremes.engine, normal.polishing)
    normal, inside, empty = _enclosed(instances, normal, _unsettled(normal, verdicts), extremes, effort)
    normal, inside = _rescaled(normal, inside, instances, traits, box, guide)
    verdicts += empty
    normal, presolved, undefined = _oriented(instances, normal, inside, _unsettled(normal, verdicts), extremes)
    verdicts += whole.irregular(presolved, undefined) if traits.integers else undefined
    return normal, without(presolved, *verdicts), verdicts


def with_new_ranges(presolved: Presolved, tools: Tools) -> Presolved:
    """The instances with their box and their denominators' ranges found again, for a region that has changed."""
    region = presolved.region
    extremes = tools.extremes
    if tools.effort == Effort.TIGHT or _cheap_to_enclose(region):
        region = extremes.enclose(region, region.lo.shape[1])[0]
    ranges = extremes.ranges(region, presolved.objective.den)
    usable = ~np.isnan(ranges.found).any(1, keepdims=True)
    den_range = np.where(usable, _intersection(presolved.den_range, ranges.safe), presolved.den_range)
    return presolved._replace(region=region, den_range=den_range, points=ranges.points)


def _unsettled(normal: Normal, verdicts: list[Verdict]) -> Bool[np.ndarray, " batch"]:
    unsettled = np.ones(len(normal.unit), bool)
    unsettled[np.concatenate([each.index for each in verdicts])] = False
    return unsettled


def _cheap_to_enclose(region: Polytope) -> bool:
    return not region.is_large and region.lo.shape[1] <= FEW_VARIABLES


def _failures(instances: Instances, normal: Normal, ranges: Ranges, index: Int[np.ndarray, " batch"]) -> list[Verdict]:
    """Verdicts on the regions that are proven empty, and on the others whose LPs failed, whose cause is named later."""
    return [
        proven_empty(instances, index[ranges.empty], ranges.ray[ranges.empty], normal.row_unit[index[ranges.empty]]),
        verdict(np.isnan(ranges.found).all((1, 2)), Status.NUMERICAL_ERROR, "", index),
    ]


def _enclosed(
    instances: Instances, normal: Normal, unsettled: Bool[np.ndarray, " batch"], extremes: Extremes, effort: Effort
) -> tuple[Normal, Float[np.ndarray, "batch columns"], list[Verdict]]:
    """The normal form with its box shrunk by LPs where that pays, a feasible point or NaN, and any verdicts."""
    region = normal.boxed
    variables = normal.unit.shape[1]
    inside = np.zeros_like(region.lo)
    inside[:, -1] = 1
    inside[~region.holds(inside, 0)] = np.nan
    tight_box = effort == Effort.TIGHT
    no_point = np.isnan(inside[:, 0]) & (effort != Effort.BRIEF)
    doubtful = tight_box | (region.hi - region.lo > WORKING_EDGE).any(1) | no_point
    if not (tight_box or _cheap_to_enclose(region)) or not len(index := np.flatnonzero(unsettled & doubtful)):
        return normal, inside, []
    shrunk, ranges = extremes.enclose(kept(region, index), variables)
    box = normal.box.copy()
    box[index] = np.stack([shrunk.lo, shrunk.hi], axis=1)
    inside[index] = ranges.points.mean(1)
    return normal._replace(box=box), inside, _failures(instances, normal, ranges, index)


def _rescaled(
    normal: Normal,
    inside: Float[np.ndarray, "batch columns"],
    instances: Instances,
    traits: Traits,
    first: Float[np.ndarray, "batch 2 variables"],
    guide: Guide,
) -> tuple[Normal, Float[np.ndarray, "batch columns"]]:
    """The normal form and the point, with a better origin and better units where the first box has shrunk a lot."""
    lo, hi = normal.box[..., :-1].swapaxes(0, 1)
    origin = normal.origin
    unit = normal.unit
    if len(
        index := np.flatnonzero(((16 * (hi - lo) * unit < first[:, 1] - first[:, 0]) | (lo > 4) | (hi < -4)).any(1))
    ):
        origin = origin[index]
        unit = unit[index]
        ends = origin[:, None] + unit[:, None] * normal.box[index, :, :-1]
        ends = np.clip(ends + 2 * EPS * np.abs(ends) * [[-1], [1]], first[index, :1], first[index, 1:])
        put(normal, index, normal_form(take(instances, index), traits, ends, take(guide, index)))
        inside[index, :-1] = (origin - normal.origin[index] + unit * inside[index, :-1]) / normal.unit[index]
    return normal, inside


def _oriented(
    instances: Instances,
    normal: Normal,
    inside: Float[np.ndarray, "batch columns"],
    unsettled: Bool[np.ndarray, " batch"],
    extremes: Extremes,
) -> tuple[Normal, Presolved, list[Verdict]]:
    """The normal form with every denominator >= 0, all its instances as Presolved, and verdicts where none can be."""
    region = normal.boxed
    num, den, _, _ = normal.objective
    verdicts: list[Verdict] = []
    den_range = np.stack(intervals.ranges(den, region.lo, region.hi), axis=1)
    if len(index := np.flatnonzero(((den_range[:, 0] <= 0) & (den_range[:, 1] >= 0)).any(1))):
        den_range[index] = _intersection(den_range[index], ranges_from_rows(*kept((den, region), index)))
    points = np.repeat(inside[:, None], 2 * den.shape[1], axis=1)
    clear = (den_range[:, 1] < SPREAD * den_range[:, 0]) | (den_range[:, 0] > SPREAD * den_range[:, 1])
    doubtful = ~clear.all(1) | (region.hi - region.lo > WORKING_EDGE).any(1)
    if isinstance(normal.objective, Largest):  # its LPs scale themselves, and need only the sign
        doubtful = ((den_range[:, 0] <= 0) & (den_range[:, 1] >= 0)).any(1)
    negative = den_range[:, 1] < 0
    if len(index := np.flatnonzero(unsettled & doubtful)):
        ranges = extremes.ranges(kept(region, index), den[index])
        den_range[index] = _intersection(den_range[index], ranges.safe)
        points[index] = ranges.points
        negative[index], verdicts = _signs(kept(normal, index), ranges, den_range[index], index)
        verdicts = _failures(instances, normal, ranges, index) + verdicts

    # A ratio of zero has no say in where the search goes.
    sign = np.where(negative, -1, 1)[..., None]
    void = ~num.any(2)
    tau = np.eye(1, den.shape[2], den.shape[2] - 1)
    objective = normal.objective._replace(num=sign * num, den=np.where(void[..., None], tau, sign * den))
    den_range = np.where(void[:, None], 1, np.maximum(np.where(negative[:, None], -den_range[:, ::-1], den_range), 0))
    normal = normal._replace(objective=objective, touching=den_range[:, 0] == 0, interior=points.mean(1))
    incumbent = Incumbent.none(region)
    bounds = np.stack([normal.region.lo, normal.region.hi], axis=1)
    presolved = Presolved(
        np.arange(len(den)),
        region,
        bounds,
        objective,
        den_range,
        normal.touching,
        points,
        floor=np.full(negative.shape, -np.inf),
        linear_floor=np.full(len(den), -np.inf),
        incumbent=incumbent,
        best_point=incumbent.point,
        step=normal.step,
    )
    return normal, presolved, verdicts


def _signs(
    normal: Normal, ranges: Ranges, safe: Float[np.ndarray, "batch 2 ratios"], index: Int[np.ndarray, " batch"]
) -> tuple[Bool[np.ndarray, "batch ratios"], list[Verdict]]:
    """Which denominators are negative, and verdicts. A change of sign takes two feasible points that show it."""
    den = normal.objective.den
    blur = TOUCHING + 32 * EPS * apply(np.abs(den[..., :-1]), np.abs(normal.origin / normal.unit))
    at_points = (ranges.points.reshape(len(den), 2, *den.shape[1:]) * den[:, None]).sum(3)
    least, greatest = _intersection(safe, np.where(np.isfinite(ranges.found), at_points, ranges.found)).swapaxes(0, 1)
    below = (least < -blur) | (safe[:, 1] < 0)
    above = (greatest > blur) | (safe[:, 0] > 0)
    # An end that no point shows to be past zero must be proven to be next to it.
    unproven = (~below & (safe[:, 0] < -blur - VANISHING)) | (~above & (safe[:, 1] > blur + VANISHING))
    changes = below & above
    zero = ~below & ~above
    unproven |= zero & np.isnan(ranges.found).any(1)
    if (suspect := changes.any(1)).any():
        feasible = take(normal.region, (suspect, None)).holds(ranges.points[suspect], FEASIBLE)
        unproven[suspect] |= changes[suspect] & ~feasible.reshape(len(feasible), 2, -1).all(1)
    return below, [
        verdict(unproven.any(1), Status.NUMERICAL_ERROR, "", index),
        verdict(
            changes.any(1),
            Status.ZERO_DENOMINATOR,
            lambda k: CHANGES_SIGN.format(listed("ratio {}", changes[k])),
            index,
        ),
        verdict(zero.any(1), Status.ZERO_DENOMINATOR, lambda k: ALWAYS_ZERO.format(listed("ratio {}", zero[k])), index),
    ]


def _intersection(
    first: Float[np.ndarray, "batch 2 forms"], second: Float[np.ndarray, "batch 2 forms"]
) -> Float[np.ndarray, "batch 2 forms"]:
    return np.clip(second, first[:, :1], first[:, 1:])

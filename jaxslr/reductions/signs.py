"""The sign of each denominator: a proof that it keeps one, after which it is turned to be positive; or a witness.

Each way to bound a denominator is dearer than the last, and is used only while the sign is in doubt: the box, a row
that is a multiple of it, and LPs.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxslr import batches, reasons
from jaxslr.lp import Polytope, intervals
from jaxslr.lp.extremes import Extremes, Ranges, sweep_minima
from jaxslr.reasons import Cause, Reason
from jaxslr.reductions.proportional import ranges_from_rows
from jaxslr.relaxations import logit
from jaxslr.relaxations.interface import Incumbent, Largest, Objective, Presolved, tau_form
from jaxslr.relaxations.interface import apply as apply_forms
from jaxslr.runtime.scheduler import Context
from jaxslr.runtime.trees import kept, take
from jaxslr.search import witnesses
from jaxslr.search.normal import Normal, Scaled, intersection
from jaxslr.subproblems import Attempt, Findings
from jaxslr.tolerances import (
    ACTIVE,
    FEASIBLE,
    LEEWAY,
    LP_SHARE,
    SPREAD,
    TOUCHING,
    VANISHING,
    VAST_EDGE,
    WORKING_EDGE,
    ZERO_NOISE,
)

STEPS = 10.0 ** -np.r_[:12, 12:60:3]  # away from a point that is undefined

Intervals = Float[np.ndarray, "#batch 2 ratios"]
PerRatio = Bool[np.ndarray, "#batch ratios"]
Point = Float[np.ndarray, "batch columns"]
Points = Float[np.ndarray, "batch points columns"]


class Record(NamedTuple):
    """What it takes to move a best point off a pole."""

    region: Polytope
    objective: Objective
    den: Float[np.ndarray, "batch ratios columns"]  # turned to be positive, with those under a numerator of zero
    may_vanish: PerRatio
    interior: Float[np.ndarray, "batch columns"]  # a feasible point where no denominator is zero
    atol: Float[np.ndarray, " batch"]
    rtol: Float[np.ndarray, " batch"]


class Sides(NamedTuple):
    """Where each denominator has been shown to go."""

    below: PerRatio
    above: PerRatio
    unproven: PerRatio  # it may go to a side where no point has been found


def apply(scaled: Scaled, context: Context) -> tuple[Scaled, Record | None]:
    """Return the problems with every denominator >= 0, and with a reason for each in which that cannot be."""
    normal = scaled.normal
    den = normal.objective.den
    if scaled.approach.attempt == Attempt.LPS_ONLY:
        den_range, negative = _signs_in_sweep(scaled)
        return scaled._replace(normal=_oriented(normal, den_range, negative)[0]), None

    den_range, negative, points = _signs(scaled)
    may_vanish = _holds_zero(den_range)
    normal, den_range = _oriented(normal, den_range, negative)
    presolved = _presolved(normal, den_range, points)
    if scaled.traits.integers:
        _put_off_irregular(presolved, may_vanish, scaled)

    record = None
    if may_vanish.any() and not scaled.traits.integers:
        atol = np.full(len(den), scaled.options.atol)
        rtol = np.full(len(den), scaled.options.rtol)
        turned = np.where(negative[..., None], -den, den)
        record = Record(normal.region, normal.objective, turned, may_vanish, points.mean(1), atol, rtol)
    return scaled._replace(normal=normal, presolved=presolved), record


def undo(record: Record, findings: Findings) -> Findings:
    """Return the findings with each point that is at a 0/0 moved away from it, as far as its value allows.

    There the value of x would hang on its last bits, or x would have none.
    """
    z = np.column_stack([findings.x, np.ones(len(findings.x))])
    index = np.flatnonzero(reasons.caused_by(findings.unattained, Cause.BEST_AT_POLE))
    if len(index):
        part = take(record, index)
        z[index], _ = _moved_along(part, z[index], _away_from_pole(part, z[index]))

    # The search does not see the poles of a ratio whose numerator is zero.
    on_pole = record.may_vanish & (apply_forms(record.den, z) <= TOUCHING) & ~record.objective.num.any(2)
    index = np.flatnonzero(on_pole.any(1))
    if len(index):
        z[index], step = _moved_along(take(record, index), z[index], record.interior[index] - z[index])
        on_pole[index] &= (step < LEEWAY)[:, None]  # after a long step, the point was only tied with an ordinary one
    unattained = reasons.first_of(findings.unattained, reasons.naming(Cause.BEST_AT_POLE, "ratio", on_pole))
    return findings._replace(x=z[:, :-1], unattained=unattained)


def _away_from_pole(record: Record, z: Point) -> Point:
    """Return the direction along which all that nearly vanishes at z grows in proportion, which keeps each 0/0."""
    region = record.region
    count, columns = z.shape
    variables = np.broadcast_to(np.eye(columns), (count, columns, columns))
    terms = np.concatenate([record.objective.num, record.den], axis=1)
    forms = np.concatenate([terms, region.rows, variables, variables], axis=1)
    zeros = np.concatenate([np.zeros(terms.shape[:2]), region.row_hi, region.lo, region.hi], axis=1)
    values = apply_forms(forms, z) - zeros
    vanishes = np.abs(values) <= witnesses.CLEARLY * VANISHING
    direction = apply_forms(np.linalg.pinv(forms * vanishes[..., None]), np.where(vanishes, values, 0))
    direction[:, -1] = 0
    return witnesses.unit_rays(direction)


def _moved_along(record: Record, start: Point, direction: Point) -> tuple[Point, Float[np.ndarray, " batch"]]:
    """Return each point after the longest step that stays feasible and all but keeps its value, and that step."""
    value = record.objective.at(start)
    good_enough = value + LP_SHARE * np.maximum(record.atol, record.rtol * np.abs(value))
    end = start.copy()
    taken = np.zeros(len(start))
    for step in STEPS:
        near = start + step * direction
        suits = (taken == 0) & (record.objective.at(near) <= good_enough) & record.region.holds(near, ACTIVE)
        end[suits] = near[suits]
        taken[suits] = step
    return end, taken


def _signs(scaled: Scaled) -> tuple[Intervals, PerRatio, Points]:
    """Return the denominators' ranges, which are negative, and feasible points. Write the reasons where signs fail."""
    normal = scaled.normal
    region = normal.boxed
    den = normal.objective.den
    den_range = _on_box(den, region)
    index = np.flatnonzero(_holds_zero(den_range).any(1))
    if len(index):
        den_range[index] = intersection(den_range[index], ranges_from_rows(kept(den, index), kept(region, index)))

    if isinstance(normal.objective, Largest):  # its LPs scale themselves, and need only the sign
        doubtful = _holds_zero(den_range).any(1)
    else:
        steady = (den_range[:, 1] < SPREAD * den_range[:, 0]) | (den_range[:, 0] > SPREAD * den_range[:, 1])
        doubtful = ~steady.all(1) | (region.hi - region.lo > WORKING_EDGE).any(1)

    assert scaled.inside is not None
    points = np.repeat(scaled.inside[:, None], 2 * den.shape[1], axis=1)
    negative = den_range[:, 1] < 0
    index = np.flatnonzero(doubtful & ~reasons.present(scaled.findings.reason))
    if len(index):
        ranges = scaled.extremes.ranges(kept(region, index), den[index])
        den_range[index] = intersection(den_range[index], ranges.safe)
        points[index] = ranges.points
        negative[index] = _read_signs(kept(normal, index), ranges, den_range[index], scaled.findings, index)
    return den_range, negative, points


def _read_signs(
    normal: Normal, ranges: Ranges, safe: Intervals, findings: Findings, index: Int[np.ndarray, " batch"]
) -> PerRatio:
    """Return which denominators the LPs show to be negative, and write the reasons where they have no sign."""
    den = normal.objective.den
    ends = ranges.points.reshape(len(den), 2, *den.shape[1:])  # where each denominator is least, and greatest
    products = ends * den[:, None]
    reached = np.where(np.isfinite(ranges.found), products.sum(3), ranges.found)

    # A point that breaks no row at all shows a sign to within rounding, and any other to the accuracy of its LP.
    region = take(normal.region, np.s_[:, None])
    is_exact = region.holds(ranges.points, 0).reshape(safe.shape)
    of_origin = apply_forms(np.abs(den[..., :-1]), np.abs(normal.origin / normal.unit))[:, None]
    rounding = np.minimum(ZERO_NOISE * (1 + np.abs(products).sum(3)), TOUCHING)
    sides = _sides(safe, reached, np.where(is_exact, rounding, TOUCHING) + ZERO_NOISE * of_origin)

    changes = sides.below & sides.above
    zero = ~sides.below & ~sides.above
    unproven = sides.unproven | (zero & np.isnan(ranges.found).any(1))
    if changes.any():
        unproven |= changes & ~region.holds(ranges.points, FEASIBLE).reshape(safe.shape).all(1)
    findings.reason[index] = reasons.first_of(
        reasons.where(ranges.empty, Cause.NO_POINT),
        reasons.where(ranges.failed | unproven.any(1), Cause.ROUNDING),
        reasons.naming(Cause.CHANGES_SIGN, "ratio", changes),
        reasons.naming(Cause.ALWAYS_ZERO, "ratio", zero),
    )
    undefined = np.flatnonzero((changes | zero).any(1) & ~ranges.empty)
    ratio = np.where(changes.any(1), changes.argmax(1), zero.argmax(1))
    findings.witness[index[undefined]] = ends[undefined, :, ratio[undefined]]
    return sides.below


def _sides(safe: Intervals, reached: Intervals, blur: Intervals) -> Sides:
    """Return the sides of zero on which each denominator lies, given safe bounds and the values that LPs reached."""
    reached = intersection(safe, reached)
    below = (reached[:, 0] < -blur[:, 0]) | (safe[:, 1] < 0)
    above = (reached[:, 1] > blur[:, 1]) | (safe[:, 0] > 0)
    # An end that no point shows to be past zero must be proven to be next to it.
    may_be_below = ~below & (safe[:, 0] < -blur[:, 0] - VANISHING)
    may_be_above = ~above & (safe[:, 1] > blur[:, 1] + VANISHING)
    return Sides(below, above, may_be_below | may_be_above)


def _signs_in_sweep(scaled: Scaled) -> tuple[Intervals, PerRatio]:
    """Return the ranges of a sweep's denominators, and which are negative. Any doubt is left to the next attempt."""
    region = scaled.normal.region
    den = scaled.normal.objective.den
    if (den == den[0]).all():
        den = den[:1]
    hull = Polytope(
        region.rows,
        row_lo=region.row_lo.min(0, keepdims=True),
        row_hi=region.row_hi.max(0, keepdims=True),
        lo=region.lo.min(0, keepdims=True),
        hi=region.hi.max(0, keepdims=True),
    )
    # What holds on the hull of all the regions holds on each, and takes only one LP.
    safe = reached = _on_box(den, hull)
    if len(den) == 1 and max(map(len, region)) > 1:
        safe, reached = _narrowed(safe, reached, den, hull, scaled.extremes)
    safe, reached = _narrowed(safe, reached, den, region, scaled.extremes)

    sides = _sides(safe, np.where(np.isnan(reached), safe, reached), np.full(safe.shape, ZERO_NOISE))
    has_sign = (sides.below != sides.above) & ~sides.unproven
    scaled.findings.reason[batches.stretched(~has_sign[:, 0], len(scaled.findings.reason))] = Reason(Cause.ROUNDING)
    return safe, sides.below


def _narrowed(
    safe: Intervals,
    reached: Intervals,
    den: Float[np.ndarray, "#batch 1 columns"],
    region: Polytope,
    extremes: Extremes,
) -> tuple[Intervals, Intervals]:
    """Return the safe and the reached ranges of a sweep's denominators, after an LP for each end that may be near 0."""
    for end, sign in enumerate((1, -1)):
        near_end = sign * safe[:, end]
        far_end = sign * safe[:, 1 - end]
        has_this_sign = sign * reached[:, end] >= -ZERO_NOISE
        other_sign = (sign * reached[:, 1 - end] <= ZERO_NOISE) & ~has_this_sign
        if ((near_end > 1 / SPREAD) | (far_end <= 0) | other_sign).all():
            continue
        least = sweep_minima(region, sign * den[:, 0], 0 * den[:, 0], extremes)
        count = max(len(safe), len(least.value))
        safe = batches.stretched(safe, count).copy()
        reached = batches.stretched(reached, count).copy()
        safe[:, end, 0] = sign * np.fmax(near_end[:, 0], least.bound)
        reached[:, end, 0] = sign * least.value
    return safe, reached


def _on_box(den: Float[np.ndarray, "#batch ratios columns"], region: Polytope) -> Intervals:
    return np.stack(intervals.ranges(den, region.lo, region.hi), axis=1)


def _holds_zero(ranges: Intervals) -> PerRatio:
    return (ranges[:, 0] <= 0) & (ranges[:, 1] >= 0)


def _oriented(normal: Normal, den_range: Intervals, negative: PerRatio) -> tuple[Normal, Intervals]:
    """Return the normal form with the negative denominators turned, and their ranges then."""
    num = normal.objective.num
    den = normal.objective.den
    if negative.any():
        num = np.where(negative[..., None], -num, num)
        den = np.where(negative[..., None], -den, den)
    den_range = np.maximum(np.where(negative[:, None], -den_range[:, ::-1], den_range), 0)

    # A ratio of zero has no say in where the search goes.
    is_zero = ~num.any(2)
    if is_zero.any():
        den = np.where(is_zero[..., None], tau_form(den.shape[2]), den)
        den_range = np.where(is_zero[:, None], 1, den_range)
    return normal._replace(objective=normal.objective._replace(num=num, den=den), least_den=den_range[:, 0]), den_range


def _presolved(normal: Normal, den_range: Intervals, points: Points) -> Presolved:
    count, _, ratios = den_range.shape
    incumbent = Incumbent.none(normal.region)
    return Presolved(
        index=np.arange(count),
        region=normal.boxed,
        bounds=np.stack([normal.region.lo, normal.region.hi], axis=1),
        objective=normal.objective,
        den_range=den_range,
        touching=normal.touching,
        points=points,
        floor=np.full((count, ratios), -np.inf),
        linear_floor=np.full(count, -np.inf),
        incumbent=incumbent,
        best_point=incumbent.point,
        step=normal.step,
    )


def _put_off_irregular(presolved: Presolved, may_vanish: PerRatio, scaled: Scaled) -> None:
    """Mark the problems whose integers no direct search can take. Only whole points decide what a pole means."""
    findings = scaled.findings
    least = presolved.den_range[:, 0]
    greatest = presolved.den_range[:, 1]
    if isinstance(presolved.objective, Largest):
        regular = (least > 0).all(1)
    else:
        is_continuous = np.asarray(presolved.step) == 0
        only_integers = ~(presolved.objective.den * is_continuous[:, None])[..., :-1].any(2)
        regular = (presolved.steady | only_integers & (greatest < VAST_EDGE * least)).all(1)
        if not regular.all():
            regular |= logit.takes(presolved, chosen_freely=scaled.options.method == "auto")
    regular &= presolved.compact & ~may_vanish.any(1) & ~reasons.present(findings.reason)
    findings.reason[~regular & ~reasons.caused_by(findings.reason, Cause.NO_POINT)] = Reason(Cause.IRREGULAR)

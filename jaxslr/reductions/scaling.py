"""From the user's data to the normal form: a new origin, new units, and a box around the region."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxslr import batches, fields, reasons
from jaxslr.batches import largest
from jaxslr.fields import Instances, Traits
from jaxslr.lp import Polytope, intervals
from jaxslr.lp.extremes import Extremes
from jaxslr.lp.fractional import Programs
from jaxslr.lp.program import LARGE, power_of_two
from jaxslr.reasons import Cause, Reason
from jaxslr.reductions.proportional import merged
from jaxslr.reductions.subproblem import Guide, Restated
from jaxslr.reductions.units import typical, units
from jaxslr.regions import Boxes, propagated_box, region_of, without_objective
from jaxslr.relaxations.interface import Largest, Objective
from jaxslr.runtime.scheduler import Context
from jaxslr.runtime.trees import joined, kept, put, take
from jaxslr.search.incumbents import Polisher
from jaxslr.search.normal import (
    Effort,
    Normal,
    Scaled,
    effort_for,
    extremes_for,
    extremes_for_sweep,
    is_cheap_to_enclose,
)
from jaxslr.subproblems import Attempt, Findings
from jaxslr.tolerances import EPS, FEASIBLE, INFINITE, OUTWARD, ROUNDING, SLIVER, SPREAD, WORKING_EDGE

ROUND_BITS = 32  # a number with no more significant bits is round
SLIVER_PASSES = 3  # each lets one more row build on what the last has forced
WIDE_BOX = 1e4  # the worst ratio's LPs find their own units within a box that is no wider

Points = Float[np.ndarray, "#batch variables"]


class Record(NamedTuple):
    normal: Normal
    lb: Points
    ub: Points


class Forms(NamedTuple):
    """The data of a minimisation about its new origin, still in the user's units."""

    terms: Float[np.ndarray, "#batch terms columns"]  # numerators, denominators and the linear term; constants last
    rows: Float[np.ndarray, "#batch rows variables"]
    rhs: Float[np.ndarray, "#batch rows"]
    noise: Float[np.ndarray, "#batch rows"]  # how much of each limit may be rounding


def apply(problems: Restated, context: Context) -> tuple[Scaled, Record]:
    """Return the problems in the normal form."""
    instances = problems.instances
    traits = problems.traits
    count = len(instances.c0)
    size = instances.size
    findings = Findings.blank(count, size.variables, size.rows)
    effort = effort_for(size, instances.b_eq.size > 0, traits, problems.options, problems.approach.attempt)

    if problems.approach.attempt == Attempt.LPS_ONLY:
        extremes = extremes_for_sweep(size, context)
        normal = _shared_normal_form(fields.distinct(instances), traits)
        inside = None
    else:
        extremes = extremes_for(size, count, context)
        box, crossed = propagated_box(instances)
        findings.reason[crossed | problems.empty] = Reason(Cause.NO_POINT)
        normal = _normal_form(instances, traits, box, problems.guide)
        Polisher.anticipate(extremes.engine, normal.polishing)
        inside = _enclose(normal, findings, extremes, effort)
        _rescale(normal, inside, problems, box)
        _close_slivers(normal)
    scaled = Scaled(normal, traits, problems.options, problems.approach, effort, extremes, findings, inside)
    return scaled, Record(normal, instances.lb, instances.ub)


def undo(record: Record, findings: Findings) -> Findings:
    """Return the findings in the user's units. A point on a bound is exactly on it, and an integer is whole."""
    normal = record.normal
    z = findings.x
    x = np.clip(z, normal.box[:, 0, :-1], normal.box[:, 1, :-1])
    x = np.clip(normal.origin + normal.unit * x, record.lb, record.ub)
    np.copyto(x, record.ub, where=z == normal.region.hi[:, :-1])
    np.copyto(x, record.lb, where=z == normal.region.lo[:, :-1])
    if normal.step is not None:
        x = np.where(normal.step[:, :-1] > 0, np.rint(x) + 0.0, x)

    witness = findings.witness
    if findings.has_witness.any():
        tau = witness[..., -1:]
        witness = np.concatenate([tau * normal.origin[:, None] + normal.unit[:, None] * witness[..., :-1], tau], axis=2)

    # Making the normal form rounded each coefficient by a few parts in 1e16.
    bound = findings.bound - 16 * EPS * _size_of_ratios(normal.objective, z)
    unit = np.broadcast_to(normal.unit, x.shape)
    return findings._replace(x=x, unit=unit, duals=findings.duals / normal.row_unit, bound=bound, witness=witness)


def _size_of_ratios(objective: Objective, z: Points) -> Float[np.ndarray, " batch"]:
    """Return the size of the terms of the ratios that count at z, or 0 where there is no point."""
    z = np.column_stack([z, np.ones(len(z))])
    bottom = batches.apply(objective.den, z)
    sizes = np.nan_to_num(batches.apply(np.abs(objective.num), np.abs(z)) / np.abs(bottom))
    if not isinstance(objective, Largest):
        return sizes.sum(1)
    ratios = np.nan_to_num(batches.apply(objective.num, z) / bottom)
    return (sizes * (ratios + FEASIBLE * sizes >= ratios.max(1, keepdims=True))).max(1)


def least_values(
    instances: Instances,
    slopes: Float[np.ndarray, "batch forms variables"],
    constants: Float[np.ndarray, "batch forms"],
    context: Context,
) -> tuple[Float[np.ndarray, "batch forms"], Float[np.ndarray, "batch forms variables"]]:
    """Return a safe bound below each form on its region, and the point at which its LP ended, or NaN."""
    regions = without_objective(instances)
    size = regions.size
    capacity = context.engine(size, 1).layout.capacity
    parts = []
    for first in range(0, len(slopes), capacity):
        index = np.arange(first, min(first + capacity, len(slopes)))
        part = fields.subset(regions, index)
        normal = _normal_form(part, Traits(), propagated_box(part)[0], None)
        forms = np.pad(slopes[index] * normal.unit[:, None], ((0, 0), (0, 0), (0, 1)))
        form_unit = power_of_two(largest(np.abs(forms)))
        programs = Programs(forms / form_unit[..., None], np.zeros_like(forms))
        least, _ = extremes_for(size, len(index), context).solve(normal.boxed, programs)

        shifts = slopes[index] * normal.origin[:, None]
        addends = np.concatenate([shifts, (form_unit * least.bound)[..., None], constants[index, :, None]], axis=2)
        bound = addends.sum(2) - OUTWARD * np.abs(addends).sum(2)
        x = normal.origin[:, None] + normal.unit[:, None] * least.point[..., :-1]
        parts.append((bound, np.where(np.isnan(least.value)[..., None], np.nan, x)))
    return joined(parts)


def _normal_form(instances: Instances, traits: Traits, box: Boxes, guide: Guide) -> Normal:
    """Return the instances in the normal form, given a box around each region."""
    ratios = instances.num.shape[1]
    whole = traits.whole(box.shape[2])
    width = box[:, 1] - box[:, 0]
    origin = _origin(instances, box)
    origin[:, whole] = np.rint(origin[:, whole])
    forms = _forms(instances, traits, origin, instances.lb == instances.ub)

    is_large = forms.rows[0].size >= LARGE
    is_shared = len(batches.distinct(instances.A_ub)) == len(batches.distinct(instances.A_eq)) == 1
    if is_large and is_shared and guide is None:
        # One set of units keeps the matrix shared, and so its bases too.
        unit = np.repeat(_shared_units(forms, width, origin), len(origin), axis=0)
    else:
        trust_box = traits.is_worst_ratio and not (traits.integers or is_large or width.max() > WIDE_BOX)
        unit = units(_stacked(forms), ratios, width, origin, guide, trust_box)
    if traits.integers:  # an integer is never measured in less than its steps, nor in more than its range
        unit = np.where(whole, np.clip(unit, 1, power_of_two(np.clip(width, 1, INFINITE))), unit)
    return _in_units(forms, instances, traits, box, origin, unit)


def _shared_normal_form(given: Instances, traits: Traits) -> Normal:
    """Return a sweep in the normal form. Its matrix stays shared, so it has one origin and one set of units."""
    box = np.stack(np.broadcast_arrays(given.lb, given.ub), axis=1)
    origin = np.zeros((1, box.shape[2]))
    forms = _forms(given, traits, origin, fixed=origin != 0)
    return _in_units(forms, given, traits, box, origin, _shared_units(forms, given.ub - given.lb, origin))


def _shared_units(forms: Forms, width: Points, origin: Points) -> Points:
    sample = Forms(*map(typical, forms))
    return units(_stacked(sample), forms.terms.shape[1] // 2, typical(width), typical(origin), None)


def _stacked(forms: Forms) -> Float[np.ndarray, "batch forms columns"]:
    """Return the terms and the rows as one matrix, with the rows' limits as their constants."""
    count, terms, columns = forms.terms.shape
    matrix = np.empty((count, terms + forms.rows.shape[1], columns))
    matrix[:, :terms] = forms.terms
    matrix[:, terms:, :-1] = forms.rows
    matrix[:, terms:, -1] = np.where(np.isinf(forms.rhs), 0, forms.rhs)
    return matrix


def _origin(instances: Instances, box: Boxes) -> Points:
    """Return the point of the box nearest to zero, unless a corner is much nearer to a pole, where digits count."""
    lo = box[:, 0]
    hi = box[:, 1]
    nearest = np.clip(0, lo, hi)
    bottom = batches.apply(instances.den, nearest) + instances.den0
    rising = np.einsum("br,brv->bv", np.sign(bottom), np.sign(instances.den))
    corner = np.select([rising > 0, rising < 0], [lo, hi], nearest)
    corner = np.where(np.isfinite(corner), corner, nearest)

    origin = nearest
    across_zero = np.where((lo < 0) & (hi > 0), corner, nearest)
    for point, gain in ((across_zero, 16), (corner, SPREAD)):
        nearer = gain * np.abs(batches.apply(instances.den, point) + instances.den0) < np.abs(bottom)
        origin = np.where(nearer.any(1, keepdims=True), point, origin)
    return _rounded(origin, box)


def _rounded(origin: Points, box: Boxes) -> Points:
    """Return the origin with each coordinate moved onto a round number of the box, if one is only rounding away.

    The box was rounded outward, so an end of 2 reads 1.9999999999999991. About 2 itself, the rows stay exact.
    """
    if not origin.any():
        return origin
    fraction, exponent = np.frexp(origin)
    round_number = np.ldexp(np.rint(np.ldexp(fraction, ROUND_BITS)), exponent - ROUND_BITS)
    is_near = np.abs(round_number - origin) <= OUTWARD * np.abs(origin)
    return np.where(is_near & (box[:, 0] <= round_number) & (round_number <= box[:, 1]), round_number, origin)


def _forms(instances: Instances, traits: Traits, origin: Points, fixed: Bool[np.ndarray, "#batch variables"]) -> Forms:
    """Return the data of a minimisation about this origin, without the fixed variables."""
    _, p, n = instances.num.shape
    count = max(len(field) for name, field in instances._asdict().items() if name not in fields.REGION)
    terms = np.empty((count, 2 * p + 1, n + 1))
    terms[:, :p, :-1] = instances.num
    terms[:, :p, -1] = instances.num0
    terms[:, p:-1, :-1] = instances.den
    terms[:, p:-1, -1] = instances.den0
    terms[:, -1, :-1] = instances.c
    terms[:, -1, -1] = instances.c0
    region = region_of(instances)
    rows = region.rows
    idle = np.isinf(region.row_hi)
    if len(rows) == len(idle):
        rows[idle] = 0

    # Denominators are compared before the origin moves, which would magnify their rounding errors.
    den = terms[:, p:-1].copy()
    den[..., -1], _ = _moved(den[..., :-1], den[..., -1], np.where(fixed, origin, 0))
    terms[..., -1], _ = _moved(terms[..., :-1], terms[..., -1], origin)
    excess, noise = _moved(rows, -region.row_hi, origin)
    if noise.any():  # a row through a pole gets no slack, or the denominator could change sign within it
        noise[(excess == 0) & (terms[:, p:-1, -1] == 0).any(1, keepdims=True)] = 0
    if fixed.any():
        for slopes in (den[..., :-1], terms[..., :-1], rows):
            slopes *= ~fixed[:, None]

    terms[:, :p] *= traits.sign * instances.weights[..., None]
    terms[:, -1] *= traits.sign
    return Forms(terms if traits.is_worst_ratio else merged(terms, den), rows, -excess, noise)


def _moved(
    slopes: Float[np.ndarray, "#batch forms variables"], constants: Float[np.ndarray, "#batch forms"], origin: Points
) -> tuple[Float[np.ndarray, "#batch forms"], Float[np.ndarray, "#batch forms"]]:
    """Return the forms' constants about a new origin, and how much of each may be rounding."""
    constants = constants.copy()
    noise = np.zeros(constants.shape)
    index = np.flatnonzero(origin.any(1))
    if len(index):
        shift = np.einsum("bfv,bv->bf", slopes[index].astype(np.longdouble), origin[index])
        moved = (shift + constants[index]).astype(float)
        error = ROUNDING * np.einsum("bfv,bv->bf", np.abs(slopes[index]), np.abs(origin[index]))
        constants[index] = np.where(np.abs(moved) <= error, 0, moved)
        noise[index] = np.minimum(np.abs(moved), error)
    return constants, noise


def _in_units(forms: Forms, instances: Instances, traits: Traits, box: Boxes, origin: Points, unit: Points) -> Normal:
    """Return the normal form in these units, with each row and each denominator scaled to size 1."""
    p = forms.terms.shape[1] // 2
    terms = forms.terms
    terms[..., :-1] *= unit[:, None]
    den_unit = power_of_two(largest(np.abs(terms[:, p:-1])))[..., None]
    linear = terms[:, -1].copy()
    linear[:, -1] = 0
    kind = Largest if traits.is_worst_ratio else Objective
    objective = kind(terms[:, :p] / den_unit, terms[:, p:-1] / den_unit, linear, terms[:, -1, -1].copy())

    count, m, n = forms.rows.shape
    rows = np.zeros((count, m, n + 1))
    np.multiply(forms.rows, unit[:, None], out=rows[..., :-1])
    row_size = largest(np.abs(rows))
    rows /= power_of_two(row_size)[..., None]
    finite_rhs = np.where(np.isinf(forms.rhs), 0, forms.rhs)
    row_unit = power_of_two(np.where(row_size > 0, row_size, np.abs(finite_rhs)))
    is_equality = np.arange(m) >= instances.b_ub.shape[1]
    row_lo = np.where(is_equality, forms.rhs - forms.noise, -np.inf) / row_unit
    row_hi = (forms.rhs + forms.noise) / row_unit

    lo = _scaled_points(instances.lb, origin, unit)
    hi = _scaled_points(instances.ub, origin, unit)
    step = np.pad(traits.whole(n) / unit, ((0, 0), (0, 1))) if traits.integers else None
    box = _scaled_points(box, origin[:, None], unit[:, None])
    return Normal(Polytope(rows, row_lo, row_hi, lo, hi), box, objective, origin, unit, row_unit, step)


def _scaled_points(x: Float[np.ndarray, "*batch variables"], origin: np.ndarray, unit: np.ndarray) -> np.ndarray:
    z = np.ones((*x.shape[:-1], x.shape[-1] + 1))
    z[..., :-1] = (x - origin) / unit
    return z


def _enclose(
    normal: Normal, findings: Findings, extremes: Extremes, effort: Effort
) -> Float[np.ndarray, "batch columns"]:
    """Shrink the box by LPs where that pays, in place, and return a feasible point or NaN."""
    region = normal.boxed
    inside = np.zeros_like(region.lo)
    inside[:, -1] = 1
    inside[~region.holds(inside, 0)] = np.nan

    if effort == Effort.TIGHT:
        wanted = np.ones(len(inside), bool)
    else:
        is_wide = (region.hi - region.lo > WORKING_EDGE).any(1)
        needs_point = np.isnan(inside[:, 0]) & (effort != Effort.BRIEF)
        wanted = (is_wide | needs_point) & is_cheap_to_enclose(region)
    index = np.flatnonzero(wanted & ~reasons.present(findings.reason))
    if len(index):
        shrunk, ranges = extremes.enclose(kept(region, index), normal.size.variables)
        normal.box[index] = np.stack([shrunk.lo, shrunk.hi], axis=1)
        inside[index] = ranges.points.mean(1)
        findings.reason[index[ranges.failed]] = Reason(Cause.ROUNDING)
        findings.reason[index[ranges.empty]] = Reason(Cause.NO_POINT)
    return inside


def _rescale(normal: Normal, inside: Float[np.ndarray, "batch columns"], problems: Restated, first_box: Boxes) -> None:
    """Give a better origin and better units, in place, to the problems whose first box has shrunk a lot."""
    lo = normal.box[:, 0, :-1]
    hi = normal.box[:, 1, :-1]
    narrower = 16 * (hi - lo) * normal.unit < first_box[:, 1] - first_box[:, 0]
    index = np.flatnonzero((narrower | (lo > 4) | (hi < -4)).any(1))
    if not len(index):
        return
    origin = normal.origin[index]
    unit = normal.unit[index]
    box = origin[:, None] + unit[:, None] * normal.box[index, :, :-1]
    box = np.clip(box + 2 * EPS * np.abs(box) * [[-1], [1]], first_box[index, :1], first_box[index, 1:])
    put(normal, index, _normal_form(take(problems.instances, index), problems.traits, box, take(problems.guide, index)))
    inside[index, :-1] = (origin - normal.origin[index] + unit * inside[index, :-1]) / normal.unit[index]


def _close_slivers(normal: Normal) -> None:
    """Shrink each box, in place, in which the rows leave some variable a range no wider than rounding.

    About the new origin the rows mostly have a limit of exactly zero, and then such a range closes to a point.
    """
    width = normal.box[:, 1, :-1] - normal.box[:, 0, :-1]
    scale = np.maximum(np.abs(normal.origin) / normal.unit, 1)
    index = np.flatnonzero(((width > 0) & (width < SLIVER * scale)).any(1))
    for _ in range(SLIVER_PASSES if len(index) else 0):
        shrunk = intervals.propagate_signs(take(normal.boxed, index))
        is_box = (shrunk.lo <= shrunk.hi).all(1)
        normal.box[index[is_box]] = np.stack([shrunk.lo, shrunk.hi], axis=1)[is_box]

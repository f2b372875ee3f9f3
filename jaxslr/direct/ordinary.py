"""Whether one instance is ordinary, of which kind, and its normal form, which then needs no other reduction.

An instance is ordinary if its rows and bounds give it a box that is not far from zero, on which its denominators are
steady. Its origin then stays where it is, and its units are powers of two, so only its weights cost any rounding.
"""

from __future__ import annotations  # or inner functions would build their shape types on every call

from enum import IntEnum
from typing import Any, NamedTuple

from jaxtyping import Float, Int

from jaxslr.fields import Instances
from jaxslr.lazy_jax import Array
from jaxslr.lp import Polytope, intervals
from jaxslr.lp.program import in_units, power_of_two
from jaxslr.relaxations import charnes_cooper, chords, variable
from jaxslr.relaxations.interface import Flag, Incumbent, Objective, Presolved, Scalar, tau_form
from jaxslr.runtime.primitives import any_nearly_zero, xp
from jaxslr.search.dive import Limits
from jaxslr.sizes import SMALL_TABLEAU, Size
from jaxslr.tolerances import EPS, LP_SHARE, MINUTE, NEARLY_PROPORTIONAL, SPREAD, UNDERFLOW_MARGIN

OFF_CENTRE = 16  # a box whose far end is more widths than this from zero needs another origin
# Beyond these sizes the nodes take nearly all of the time, whoever runs them.
FEW_ENTRIES = 12  # variables times ratios, for boxes of the variables
FEW_RATIOS = 3  # for boxes of the numerators, and so many only on a small tableau


class Kind(IntEnum):
    """What an instance needs."""

    HOST = 0  # the reductions and the host's search
    SINGLE = 1  # one ratio alone, which one LP closes
    CONVEX = 2  # a descent, and the tangent plane at its end
    VARIABLES = 3  # boxes of the variables
    CHORDS = 4  # boxes of the numerators
    FIXED = 5  # those with the largest ratio made linear; and with one or two rows for each variable's bounds:
    FIXED_ONE_ROW = 6
    FIXED_TWO_ROWS = 7


class Lane(NamedTuple):
    """What is known of one instance, in the normal form. The user's x is unit * z[:-1]."""

    kind: Int[Any, "*batch"]
    presolved: Presolved  # its denominators are turned to be mostly positive, but their ranges may still hold zero
    unit: Float[Any, "*batch variables"]
    row_unit: Float[Any, "*batch rows"]
    limits: Limits


def prepared(instance: Instances, sign: Scalar, limits: Limits) -> Lane:
    """Return the minimisation of the objective times `sign`, on a box of about unit size."""
    given = Polytope(
        rows=xp.concatenate([instance.A_ub, instance.A_eq]),
        row_lo=xp.concatenate([xp.full_like(instance.b_ub, -xp.inf), instance.b_eq]),
        row_hi=xp.concatenate([instance.b_ub, instance.b_eq]),
        lo=instance.lb,
        hi=instance.ub,
    )
    has_equalities = instance.b_eq.size > 0
    boxed = intervals.propagate(given) if has_equalities else intervals.below_limits(given, 1)
    reach = xp.maximum(-boxed.lo, boxed.hi)
    unit = power_of_two(reach)
    is_near_zero = (reach <= OFF_CENTRE * (boxed.hi - boxed.lo)) | (given.lo == given.hi)
    has_box = is_near_zero & (boxed.lo <= boxed.hi) & (unit > MINUTE) & (unit < 1 / MINUTE)

    region, row_unit = in_units(boxed, unit)
    region = region._replace(rows=_appended(region.rows, 0), lo=_appended(region.lo, 1), hi=_appended(region.hi, 1))
    objective, den_range = _oriented(_objective(instance, sign, unit), region)
    incumbent = Incumbent.none(region)
    presolved = Presolved(
        index=xp.int64(0),
        region=region,
        bounds=_appended(xp.stack([given.lo, given.hi]) / unit, 1),
        objective=objective,
        den_range=den_range,
        touching=xp.zeros(len(instance.den0), bool),
        points=incumbent.point[None][:0],
        floor=xp.full_like(instance.den0, -xp.inf),
        linear_floor=xp.float64(-xp.inf),
        incumbent=incumbent,
        best_point=incumbent.point,
        step=None,
    )
    is_in_range = has_box.all() & ~any_nearly_zero(instance, MINUTE)
    kind = xp.where(is_in_range, _kind(presolved, instance.size, has_equalities, limits), Kind.HOST.value)
    return Lane(kind, presolved, unit, row_unit, limits)


def _appended(vectors: Float[Array, "*forms size"], last: Any) -> Float[Any, "*forms size+1"]:
    """Return each vector with one more entry, which is tau's."""
    column = xp.zeros(vectors.shape[:-1]) + last
    return xp.concatenate([vectors, column[..., None]], axis=-1)


def _objective(instance: Instances, sign: Scalar, unit: Float[Array, " variables"]) -> Objective:
    """Return the objective in these units, with each denominator of size 1."""
    num = _appended(unit * instance.num, instance.num0)
    den = _appended(unit * instance.den, instance.den0)
    linear = _appended(sign * unit * instance.c, 0)
    weights = sign * instance.weights
    den_unit = power_of_two(xp.abs(den).max(1, keepdims=True))
    return Objective(weights[:, None] * num / den_unit, den / den_unit, linear, sign * instance.c0)


def _oriented(objective: Objective, region: Polytope) -> tuple[Objective, Float[Any, "2 ratios"]]:
    """Return the objective with each denominator positive at the centre of the box, and their ranges on the box."""
    ends = xp.stack(intervals.ranges(objective.den, region.lo, region.hi))
    negative = ends.sum(0) < 0
    turn = xp.where(negative, -1.0, 1.0)[:, None]
    objective = objective._replace(num=turn * objective.num, den=turn * objective.den)
    return objective, xp.where(negative, -ends[::-1], ends)


def has_short_search(size: Size) -> bool:
    """Return whether instances of this size can have a kind even if their ratios are not convex."""
    return _suits_variables(size) or _suits_chords(size)


def _suits_variables(size: Size) -> bool:
    return size.variables < size.ratios and size.variables * size.ratios <= FEW_ENTRIES


def _suits_chords(size: Size) -> bool:
    return size.ratios < FEW_RATIOS or (size.ratios == FEW_RATIOS and size.tableau <= SMALL_TABLEAU)


def _kind(presolved: Presolved, size: Size, has_equalities: bool, limits: Limits) -> Int[Array, ""]:
    """Return the kind of an instance that has a box. It chooses a relaxation as the host's search would."""
    objective = presolved.objective
    hopeful = presolved._replace(den_range=xp.maximum(presolved.den_range, 2 * presolved.den_range[1] / SPREAD))
    # A prohibitive cost makes the value at the centre vast, but not the one nearest to zero.
    at_centre = objective.at(presolved.box.mean(0))
    near_zero = objective.at(xp.clip(0, presolved.region.lo, presolved.region.hi))
    is_accurate = rounding(hopeful) < LP_SHARE * limits.tolerance(xp.minimum(abs(at_centre), abs(near_zero)))
    is_ordinary = _may_be_steady(presolved) & is_accurate & ~_may_merge(objective)

    parts = chords.convexity(presolved)
    kind = Kind.HOST.value
    if _suits_chords(size):
        fixed = Kind.FIXED.value + charnes_cooper.bound_rows(presolved)
        kind = xp.where(chords.fixing_a_denominator_pays(hopeful, parts), fixed, Kind.CHORDS.value)
    if _suits_variables(size) and not has_equalities:
        excels = variable.excels(size.variables, (~parts.convex).sum()) | (not _suits_chords(size))
        kind = xp.where(excels & presolved.steady.all(), Kind.VARIABLES.value, kind)
    kind = xp.where(parts.convex.all(), Kind.CONVEX.value, kind)
    if size.ratios == 1:
        kind = xp.where(objective.linear.any(), kind, Kind.SINGLE.value)
    return xp.where(is_ordinary, kind, Kind.HOST.value)


def _may_be_steady(presolved: Presolved) -> Flag:
    """Return whether each denominator is steady on the box, or else least at a corner that the rows cut off.

    That is so if the variables are shares that sum to 1. LPs then find the range.
    """
    region = presolved.region
    corners = xp.where(presolved.objective.den > 0, region.lo, region.hi)
    return (presolved.steady | ~region.holds(corners, 0)).all()


def _may_merge(objective: Objective) -> Flag:
    """Return whether a denominator is about constant or a multiple of another, which the host's reductions exploit."""
    den = objective.den / xp.abs(objective.den).max(1, keepdims=True)
    den = xp.where(objective.num.any(1, keepdims=True), den, xp.nan)  # a ratio of zero does not count
    forms = xp.concatenate([tau_form(den.shape[1])[None], den])
    alike = (xp.abs(forms[:, None] - forms) <= NEARLY_PROPORTIONAL).all(2)
    return (alike & ~xp.eye(len(forms), dtype=bool)).any()


def rounding(presolved: Presolved) -> Scalar:
    """Return how much a few roundings of the numerators' coefficients can change the objective, anywhere in the box."""
    reach = xp.abs(presolved.box).max(0)
    sizes = xp.abs(presolved.objective.num) @ reach / presolved.den_range[0]
    return 16 * EPS * (sizes.sum() + xp.abs(presolved.objective.offset)) + UNDERFLOW_MARGIN

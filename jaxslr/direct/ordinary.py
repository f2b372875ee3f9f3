"""The normal form of an ordinary instance, which needs no other reduction. It serves a batch and one lane alike.

An instance is ordinary if its rows and bounds give it a box that is not far from zero, on which its denominators are
steady. Its origin then stays where it is, and its units are powers of two, so only its weights cost any rounding.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxslr.batches import largest
from jaxslr.fields import Instances
from jaxslr.lp import Polytope, intervals
from jaxslr.lp.program import in_units, power_of_two
from jaxslr.relaxations.interface import Incumbent, Objective, Presolved, apply
from jaxslr.tolerances import EPS, MINUTE, UNDERFLOW_MARGIN

OFF_CENTRE = 16  # a box whose far end is more widths than this from zero needs another origin

Vectors = Float[Any, "*batch size"]


class Ordinary(NamedTuple):
    """Instances in the normal form. The user's x is unit * z[:-1]."""

    presolved: Presolved  # its denominators are turned to be mostly positive, but their ranges may still hold zero
    unit: Float[Any, "*batch variables"]
    row_unit: Float[Any, "*batch rows"]
    has_box: Bool[Any, "*batch"]  # if not, the other fields mean nothing


def normal_form(instances: Instances, sign: Float[Any, "*batch"]) -> Ordinary:
    """Return the minimisation of the objective times `sign`, on a box of about unit size."""
    xp = instances.lb.__array_namespace__()
    given = Polytope(
        rows=xp.concatenate([instances.A_ub, instances.A_eq], axis=-2),
        row_lo=xp.concatenate([xp.full_like(instances.b_ub, -np.inf), instances.b_eq], axis=-1),
        row_hi=xp.concatenate([instances.b_ub, instances.b_eq], axis=-1),
        lo=instances.lb,
        hi=instances.ub,
    )
    boxed = intervals.propagate(given)
    reach = xp.maximum(-boxed.lo, boxed.hi)
    unit = power_of_two(reach)
    is_near_zero = (reach <= OFF_CENTRE * (boxed.hi - boxed.lo)) | (given.lo == given.hi)
    has_box = is_near_zero & (boxed.lo <= boxed.hi) & (unit > MINUTE) & (unit < 1 / MINUTE)

    region, row_unit = in_units(boxed, unit)
    region = region._replace(rows=_with_tau(region.rows, 0), lo=_with_tau(region.lo, 1), hi=_with_tau(region.hi, 1))
    bounds = _with_tau(xp.stack([given.lo / unit, given.hi / unit], axis=-2), 1)
    objective, den_range = _oriented(_objective(instances, sign, unit), region)
    incumbent = Incumbent.none(region)
    presolved = Presolved(
        index=xp.zeros(sign.shape, int),
        region=region,
        bounds=bounds,
        objective=objective,
        den_range=den_range,
        touching=xp.zeros(instances.den0.shape, bool),
        points=incumbent.point[..., None, :],
        floor=xp.full_like(instances.den0, -np.inf),
        linear_floor=xp.full_like(instances.c0, -np.inf),
        incumbent=incumbent,
        best_point=incumbent.point,
        step=None,
    )
    return Ordinary(presolved, unit, row_unit, has_box.all(-1))


def _with_tau(vectors: Vectors, last: Any) -> Vectors:
    """Return each vector with one more entry."""
    xp = vectors.__array_namespace__()
    column = xp.zeros(vectors.shape[:-1]) + last
    return xp.concatenate([vectors, column[..., None]], axis=-1)


def _objective(instances: Instances, sign: Float[Any, "*batch"], unit: Vectors) -> Objective:
    """Return the objective in these units, with each denominator of size 1."""
    xp = unit.__array_namespace__()
    num = _with_tau(instances.num * unit[..., None, :], instances.num0)
    den = _with_tau(instances.den * unit[..., None, :], instances.den0)
    linear = _with_tau(sign[..., None] * instances.c * unit, 0)
    weights = sign[..., None] * instances.weights
    den_unit = power_of_two(largest(xp.abs(den)))[..., None]
    return Objective(weights[..., None] * num / den_unit, den / den_unit, linear, sign * instances.c0)


def _oriented(objective: Objective, region: Polytope) -> tuple[Objective, Float[Any, "*batch 2 ratios"]]:
    """Return the objective with each denominator positive at the centre of the box, and their ranges on the box."""
    xp = region.lo.__array_namespace__()
    least, greatest = intervals.ranges(objective.den, region.lo, region.hi)
    negative = least + greatest < 0
    turn = xp.where(negative, -1.0, 1.0)[..., None]
    ends = [xp.where(negative, -greatest, least), xp.where(negative, -least, greatest)]
    return objective._replace(num=turn * objective.num, den=turn * objective.den), xp.stack(ends, axis=-2)


def rounding(presolved: Presolved) -> Float[Any, "*batch"]:
    """Return how much a few roundings of each numerator's coefficients can change the objective, anywhere in the box."""
    xp = presolved.xp
    reach = xp.abs(presolved.box).max(-2)
    sizes = apply(xp.abs(presolved.objective.num), reach) / presolved.den_range[..., 0, :]
    return 16 * EPS * (sizes.sum(-1) + xp.abs(presolved.objective.offset)) + UNDERFLOW_MARGIN

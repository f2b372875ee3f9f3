"""The LP of the rows N - level D <= rise * D(point), in units that suit one point.

At that point the least rise is the largest ratio less the level, and near it that holds to first order (Crouzeix,
Ferland and Schaible, 1985).
"""

from typing import NamedTuple

from jaxtyping import Float

from jaxslr import lp
from jaxslr.lazy_jax import Array
from jaxslr.lp.scaling import in_units, power_of_two
from jaxslr.relaxations.objective import Objective
from jaxslr.runtime.namespace import xp
from jaxslr.runtime.primitives import argmax, at
from jaxslr.tolerances import LEAST_UNIT

Columns = Float[Array, " columns"]
Scalar = Float[Array, ""]


class Rows(NamedTuple):
    """forms.z <= slope * t, with the magnitudes of the terms that were added up to make each form."""

    forms: Float[Array, "rows columns"]
    terms: Float[Array, "rows columns"]
    slope: Float[Array, " rows"]


class Lifted(NamedTuple):
    """A region of (z, t) / unit, whose last rows are some `Rows`."""

    region: lp.Polytope
    terms: Float[Array, "all_rows columns+1"]
    unit: Float[Array, " columns+1"]
    row_unit: Float[Array, " all_rows"]


def level_rows(objective: Objective, level: Scalar, slope: Float[Array, " ratios"]) -> Rows:
    """N - level D <= slope * t."""
    num, den, _, _ = objective
    return Rows(num - level * den, xp.abs(num) + xp.abs(level * den), slope)


def weights(objective: Objective, z: Columns) -> Float[Array, " ratios"]:
    """The denominators at z. Any positive number will do for one that is not, since z is then not feasible."""
    return xp.where((bottom := objective.den @ z) > 0, bottom, 1)


def units(objective: Objective, z: Columns, bottom: Float[Array, " ratios"]) -> Float[Array, " columns+1"]:
    """For t, the size of the largest ratio's terms at z. For a variable, a step that matters as much."""
    ratios = objective.num @ z / bottom
    behind = ratios.max() - ratios
    forms, terms, _ = level_rows(objective, ratios.max(), bottom)
    leader = argmax(xp.where(behind > 0, 0.0, 1.0))
    terms = at(terms, leader) / at(bottom, leader)
    size = power_of_two(xp.maximum(terms @ xp.abs(z), LEAST_UNIT * terms.max()))
    step = 1 / (xp.abs(forms) / (bottom * (size + behind))[:, None]).max(0)
    return xp.append(power_of_two(xp.maximum(xp.clip(step, LEAST_UNIT, 1), xp.abs(z))), size)


def lifted(region: lp.Polytope, rows: Rows, ends: Float[Array, " 2"], unit: Float[Array, " columns+1"]) -> Lifted:
    """The region with these rows, and one more column for a t between the ends."""
    widened = xp.pad(region.rows, ((0, 0), (0, 1)))
    count = len(rows.slope)
    region = lp.Polytope(widened, *region[1:3], xp.append(region.lo, ends[0]), xp.append(region.hi, ends[1]))
    forms, terms = (xp.column_stack([a, sign * rows.slope]) for a, sign in ((rows.forms, -1), (rows.terms, 1)))
    region, row_unit = in_units(region.with_rows(forms, xp.full(count, -xp.inf), xp.zeros(count)), unit)
    return Lifted(region, xp.abs(xp.concatenate([widened, terms])) * unit / row_unit[:, None], unit, row_unit)

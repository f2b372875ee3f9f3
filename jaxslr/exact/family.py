"""One exact solve for many instances that share their matrix and differ in their limits.

With the basis fixed, the basic values are an affine function of the few held values that vary. It is found exactly,
once. Each instance's bounds are then checked in floating point, and exactly where rounding leaves a doubt.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxslr.exact.arithmetic import (
    ZERO,
    append,
    cleared,
    homogeneous,
    nearest,
    rational,
    require_time,
    rounding_error,
    subtract,
)
from jaxslr.exact.region import Polyhedra
from jaxslr.exact.simplex import Point, Ray

# A fresh start costs about as much as this many solves with factors that are at hand.
SOLVES_PER_START = 4
# Doubtful bounds that are checked exactly between two looks at the clock.
DOUBTS_AT_A_TIME = 1000


class Family(NamedTuple):
    """A family has a point for each of its members.

    A point's `varying` labels are its parameters t, and its other held ones are as in `held`.
    Its basic labels are numerators @ (t, 1) / denominator.
    """

    held: Float[np.ndarray, " labels"]
    varying: Int[np.ndarray, " parameters"]
    parameters: Float[np.ndarray, "members parameters"]
    basic: Int[np.ndarray, " basic"]
    numerators: Shaped[np.ndarray, "basic parameters+1"]
    denominator: int

    def point(self, member: int) -> Shaped[np.ndarray, " labels+1"]:
        """Return one member's labels, in homogeneous coordinates."""
        held = self.held.copy()
        held[self.varying] = self.parameters[member]
        z = homogeneous(held)
        point = z * self.denominator
        point[self.basic] = self.numerators @ z[np.append(self.varying, -1)]
        return point

    @np.errstate(all="ignore")  # what overflows is left in doubt
    def rounded(self) -> tuple[Float[np.ndarray, "members labels"], Float[np.ndarray, "members labels"]]:
        """Return every member's labels in floating point, and bounds on their errors."""
        slopes = np.zeros((len(self.held), len(self.varying) + 1))
        slopes[:, -1] = self.held
        slopes[self.varying] = np.eye(*slopes[self.varying].shape)
        slopes[self.basic] = np.frompyfunc(nearest, 2, 1)(self.numerators, self.denominator)
        inexact = np.zeros(len(self.held), bool)
        inexact[self.basic] = [
            any(row[:-1]) or not _equals(row[-1], self.denominator, constant)
            for row, constant in zip(self.numerators.tolist(), slopes[self.basic, -1].tolist())
        ]
        # A slope that underflowed is off by less than eps * tiny. With the 2, an error overflows before its value.
        t = append(self.parameters, 1.0)
        sizes = 2 * np.abs(slopes[inexact]) + np.finfo(float).tiny
        errors = np.zeros((len(t), len(slopes)))
        errors[:, inexact] = rounding_error(np.abs(t) @ sizes.T, t.shape[1])
        return t @ slopes.T, errors

    def restricted(self, members: Int[np.ndarray, " chosen"], variables: int) -> "Family":
        """Return these members, without the basic rows, which their points do not need."""
        kept = self.basic < variables
        return self._replace(
            parameters=self.parameters[members], basic=self.basic[kept], numerators=self.numerators[kept]
        )


def _equals(numerator: int, denominator: int, value: float) -> bool:
    """Return whether the fraction is exactly this float."""
    if math.isnan(value):
        return False
    top, bottom = value.as_integer_ratio()
    return numerator * bottom == top * denominator


def extend(point: Point, polyhedra: Polyhedra, deadline: float) -> Family:
    """Extend the first polyhedron's basis to the limits of them all, unless that would save no work."""
    basic = np.array(sorted(point.factors.labels), int)
    held = _held_alike(point.held, basic, polyhedra)
    varying = np.flatnonzero((held != point.held).any(0))
    if len(varying) > SOLVES_PER_START * (len(held) - 1):
        held = held[:1]
        varying = varying[:0]
    first = polyhedra.first()
    constant = dict(point.basic)
    columns = []
    for label in varying.tolist():
        require_time(deadline)
        negated = {i: -entry for i, entry in first.column(label).items()}
        slopes = point.factors.solve(negated)
        columns.append(slopes)
        subtract(constant, rational(point.held[label]), slopes)
    entries = [column.get(label, ZERO) for label in basic.tolist() for column in (*columns, constant)]
    numerators, denominator = cleared(entries, deadline)
    numerators = numerators.reshape(len(basic), len(varying) + 1)
    return Family(point.held, varying, held[:, varying], basic, numerators, denominator)


def _held_alike(
    held: Float[np.ndarray, " labels"], basic: Int[np.ndarray, " basic"], polyhedra: Polyhedra
) -> Float[np.ndarray, "members labels"]:
    """Return each member's held values: its start, but its own bound wherever a pivot took the first to one."""
    start = polyhedra.start
    values = start.copy()
    moved = held != start[0]
    moved[basic] = False
    on_lower = held[moved] == polyhedra.lower[0, moved]
    ends = np.where(on_lower, polyhedra.lower[:, moved], polyhedra.upper[:, moved])
    values[:, basic] = 0
    values[:, moved] = np.where(np.isfinite(ends), ends, start[:, moved])
    return values


@np.errstate(all="ignore")
def within_bounds(
    family: Family,
    values: Float[np.ndarray, "members labels"],
    errors: Float[np.ndarray, "members labels"],
    polyhedra: Polyhedra,
    deadline: float,
) -> Bool[np.ndarray, " members"]:
    """Return whether each member's point lies in its polyhedron, given the family's `rounded` values."""
    within = np.ones(len(values), bool)
    row = np.zeros(len(family.held), int)
    row[family.basic] = np.arange(len(family.basic))
    for sign, limits in ((1, polyhedra.lower[: len(values)]), (-1, polyhedra.upper[: len(values)])):
        room = values - limits if sign > 0 else limits - values
        unproven = ~((room >= errors) & (errors < np.inf))
        if unproven.any():
            within &= ~(room < -errors).any(1)
            members, labels = np.nonzero(unproven & within[:, None] & np.isfinite(limits))
            for first in range(0, len(members), DOUBTS_AT_A_TIME):
                require_time(deadline)
                k = members[first : first + DOUBTS_AT_A_TIME]
                j = labels[first : first + DOUBTS_AT_A_TIME]
                z = homogeneous(np.column_stack([limits[k, j], family.parameters[k]]))
                exact_room = (family.numerators[row[j]] * z[:, 1:]).sum(1) - z[:, 0] * family.denominator
                within[k[sign * exact_room < 0]] = False
    return within


def proven_empty(ray: Ray, polyhedra: Polyhedra, deadline: float) -> Bool[np.ndarray, " members"]:
    """Return whether each polyhedron's bounds cross, or the first one's ray shows it to be empty too."""
    labels = list(ray.weights)
    weights, _ = cleared(ray.weights.values(), deadline)
    ends = np.where(weights > 0, polyhedra.lower[:, labels], polyhedra.upper[:, labels])
    finite: np.ndarray = np.all(np.isfinite(ends), axis=1)
    ends = np.where(finite[:, None], ends, ends[0])
    varying = (ends != ends[0]).any(0)
    # The least of weights.v within the bounds, as an affine form of the ends that vary.
    fixed = homogeneous(ends[0, ~varying])
    constant = weights[~varying] @ fixed[:-1]
    form = np.append(weights[varying] * fixed[-1], np.array([constant], object))
    empty: np.ndarray = np.any(polyhedra.lower > polyhedra.upper, axis=1)
    step = max(1, DOUBTS_AT_A_TIME // len(form))
    for first in range(0, len(ends), step):
        require_time(deadline)
        part = slice(first, first + step)
        empty[part] |= finite[part] & (homogeneous(ends[part, varying]) @ form > 0)
    return empty

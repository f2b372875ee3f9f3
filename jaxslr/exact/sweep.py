"""The re-check of instances that share a matrix and a basis, or of a single one, by the sparse simplex."""

from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Int, Shaped

from jaxslr.batches import take
from jaxslr.exact.arithmetic import require_time
from jaxslr.exact.family import Family, extend, proven_empty, within_bounds
from jaxslr.exact.objective import Claims, Objectives, Outcome, Verdicts, check_values, objective, surely_closed
from jaxslr.exact.region import Polyhedra
from jaxslr.exact.simplex import Ray, feasible_point

# If a basis serves less than this share of the instances, they are halved, so that the work cannot be quadratic.
LEAST_SHARE = 1 / 8
# The exact objective takes about this times (ratios * bits of the point)**1.6, the cost of Karatsuba's products.
SECONDS_PER_PRODUCT = 3e-10


class Deferred(NamedTuple):
    """This holds what a family's exact points and values are built from, when they are asked for.

    It has nothing of FLINT's, so that it pickles.
    """

    family: Family
    objectives: Objectives

    def integers(self, member: int) -> tuple[int, ...]:
        """Return one member's entry, in the layout that `Result` describes."""
        point = _variables(self.family, member, self.objectives.c.shape[1])
        value = objective(take(self.objectives, np.array([member])), point[None])
        return value.numerator[0], value.denominator[0], point[-1], *point[:-1]


def settle(
    polyhedra: Polyhedra, claims: Claims, index: Int[np.ndarray, " members"], verdicts: Verdicts, deadline: float
) -> None:
    """Write the verdicts of the instances at `index`. Raises TimeoutError after the deadline."""
    pending = [np.arange(len(index))]
    while pending:
        members = pending.pop()
        part = polyhedra.take(members)
        found = feasible_point(part.first(), part.start[0], part.nonbasic, deadline)
        if isinstance(found, Ray):
            served = np.flatnonzero(proven_empty(found, part, deadline))
            verdicts.outcome[index[members[served]]] = Outcome.INCONSISTENT
        else:
            family = extend(found, part, deadline)
            served = _settle_family(family, part, claims, index[members], verdicts, deadline)
        rest = np.delete(members, served)
        pieces = 2 if len(served) < LEAST_SHARE * len(members) else 1
        pending += [piece for piece in np.array_split(rest, pieces) if len(piece)]


def _settle_family(
    family: Family,
    polyhedra: Polyhedra,
    claims: Claims,
    index: Int[np.ndarray, " members"],
    verdicts: Verdicts,
    deadline: float,
) -> Int[np.ndarray, " served"]:
    """Write the verdicts of the members whose points are feasible, and return those members."""
    n = polyhedra.A.shape[1]
    values, errors = family.rounded()
    served = np.flatnonzero(within_bounds(family, values, errors, polyhedra, deadline))
    family = family.restricted(served, n)
    index = index[served]
    own = claims.take(index)
    with np.errstate(all="ignore"):
        radius = np.abs(values[served, :n] - own.x) + errors[served, :n]
    closed = surely_closed(own.objectives, own.x, radius, own.bound, own.tolerance)

    # Shared fields stay the same objects, so that a pickle holds each of them once.
    objectives = Objectives(*(field if len(field) == 1 else field[index] for field in claims.objectives))
    build = Deferred(family, objectives).integers
    members = np.flatnonzero(closed)
    verdicts.write(index[members], [partial(build, member) for member in members.tolist()], Outcome.VERIFIED)
    for member in np.flatnonzero(~closed).tolist():
        point = _variables(family, member, n)
        bits = own.objectives.num.shape[1] * max(entry.bit_length() for entry in point)
        require_time(deadline, SECONDS_PER_PRODUCT * bits**1.6)
        instance = index[[member]]
        verdicts.write(instance, *check_values(claims.take(instance), point[None]))
    return served


def _variables(family: Family, member: int, count: int) -> Shaped[np.ndarray, " variables+1"]:
    """Return one member's x, in homogeneous coordinates."""
    return np.delete(family.point(member), np.s_[count:-1])

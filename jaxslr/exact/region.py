"""The part of each feasible region that lies beside a floating-point point, and a basis to start from there."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxslr.batches import apply, distinct, end_to_end, stretched
from jaxslr.exact.arithmetic import packed, require_time, rounding_error
from jaxslr.exact.bases import well_conditioned
from jaxslr.exact.simplex import Polyhedron
from jaxslr.fields import Instances
from jaxslr.lp import Polytope
from jaxslr.lp.units import units
from jaxslr.sparse import Sparse, rows_of, times
from jaxslr.tolerances import ACTIVE, BESIDE, GOOD_PIVOT, ON_BOUND


class Constraints(NamedTuple):
    """These are the fields of `Instances` that make up the region."""

    A_ub: Float[np.ndarray, "batch inequalities variables"]
    b_ub: Float[np.ndarray, "batch inequalities"]
    A_eq: Float[np.ndarray, "batch equalities variables"]
    b_eq: Float[np.ndarray, "batch equalities"]
    lb: Float[np.ndarray, "batch variables"]
    ub: Float[np.ndarray, "batch variables"]

    @staticmethod
    def of(instances: Instances) -> "Constraints":
        return Constraints(*(getattr(instances, name) for name in Constraints._fields))


class Neighbourhood(NamedTuple):
    """A neighbourhood is the x in a box with A x <= b, or A x = b on equalities, and a basis to start from."""

    A: Float[np.ndarray, "batch rows variables"]
    b: Float[np.ndarray, "batch rows"]
    equality: Bool[np.ndarray, "batch rows"]
    lower: Float[np.ndarray, "batch variables"]
    upper: Float[np.ndarray, "batch variables"]
    # The rows that might fail somewhere in the box. Floating point has proven the others slack.
    tight: Bool[np.ndarray, "batch rows"]
    # The basis holds these variables and rows at their starting values, which are within their bounds.
    held_variables: Bool[np.ndarray, "batch variables"]
    held_rows: Bool[np.ndarray, "batch rows"]
    start: Float[np.ndarray, "batch variables"]
    row_start: Float[np.ndarray, "batch rows"]
    # Only the simplex needs these. Released pickles of a Result hold a neighbourhood without them.
    # The box keeps each row above its floor, so that no faint pivot can go far.
    row_floor: Float[np.ndarray, "batch rows"] = np.empty((1, 0))
    unit: Float[np.ndarray, "#batch variables"] = np.empty((1, 0))  # in which the box is a cube

    @property
    def has_basis(self) -> Bool[np.ndarray, " batch"]:
        """Whether as many labels are held as there are variables, in a box that is not empty."""
        held = self.held_rows.sum(1) + self.held_variables.sum(1)
        return (held == self.start.shape[1]) & (self.lower <= self.upper).all(1)


class Polyhedra(NamedTuple):
    """These are neighbourhoods with one matrix and one starting basis, in the simplex's terms."""

    A: Sparse
    lower: Float[np.ndarray, "members labels"]
    upper: Float[np.ndarray, "members labels"]
    start: Float[np.ndarray, "members labels"]
    nonbasic: Bool[np.ndarray, " labels"]
    unit: Float[np.ndarray, " variables"]

    def first(self) -> Polyhedron:
        """Return the first member's polyhedron."""
        return Polyhedron(self.A, self.lower[0], self.upper[0], self.unit)

    def take(self, members: Int[np.ndarray, " chosen"]) -> "Polyhedra":
        """Return these members alone."""
        return self._replace(lower=self.lower[members], upper=self.upper[members], start=self.start[members])


@np.errstate(all="ignore")  # a row that overflows is left tight, for exact arithmetic to decide
def neighbourhood(
    constraints: Constraints, x: Float[np.ndarray, "batch variables"], held: Bool[np.ndarray, "batch labels"]
) -> Neighbourhood:
    """Cut each region down to a small box around x, and mark the rows that matter there.

    Sparse regions must share their matrix. Their box has its units, or else the variables in small ones would have room
    for thousands of pivots on what rounding has left of a dependent row.
    """
    xp = x.__array_namespace__()
    A = end_to_end(distinct(constraints.A_ub), distinct(constraints.A_eq))
    b = xp.concatenate([constraints.b_ub, constraints.b_eq], axis=1)
    m, n = A.shape[1:]
    equality = xp.broadcast_to(xp.arange(m) >= constraints.b_ub.shape[1], b.shape)

    unit = xp.ones((len(A), n))
    if isinstance(A, Sparse):
        unit[:], _ = units(Polytope(A[0], b[0], b[0], x[0], x[0]), np.zeros((0, n)))
    radius = BESIDE * (xp.abs(x) / unit).max(1, keepdims=True, initial=1)
    lower = xp.maximum(constraints.lb, xp.nan_to_num(x - radius * unit))
    upper = xp.minimum(constraints.ub, xp.nan_to_num(x + radius * unit))

    magnitude = abs(A)
    activity = apply(A, x)
    size = apply(magnitude, xp.abs(x))
    row_sums = apply(magnitude, unit)
    reach = 2 * radius * row_sums + rounding_error(size, n)  # 2 covers the rounding of the box and the sum
    slack = (b == np.inf) | (xp.isfinite(activity) & (b - activity > reach))
    inside = ~equality & xp.isfinite(activity) & (b - activity > ACTIVE * size)
    row_start = xp.where(inside, activity, xp.where(b < np.inf, b, 0))
    return Neighbourhood(
        A=stretched(A, len(x)),
        b=b,
        equality=equality,
        lower=lower,
        upper=upper,
        tight=equality | ~slack,
        row_floor=xp.where(xp.isfinite(activity - reach), xp.minimum(activity - reach, row_start), -np.inf),
        held_variables=held[:, :n],
        held_rows=held[:, n:],
        start=xp.clip(x, lower, upper),
        row_start=row_start,
        unit=stretched(unit, len(x)),
    )


@np.errstate(all="ignore")
def polyhedra(region: Neighbourhood, clean: bool) -> Polyhedra:
    """Keep the rows that matter to any of these neighbourhoods, which share a matrix.

    If `clean`, starting values within rounding noise of zero or of a bound are moved onto it.
    """
    rows = region.tight.any(0) | region.held_rows[0]
    A = Sparse.of(rows_of(region.A[0], rows))
    b = region.b[:, rows]
    row_lower = np.where(region.equality[0, rows], b, region.row_floor[:, rows])
    lower = np.concatenate([region.lower, row_lower], axis=1)
    upper = np.concatenate([region.upper, b], axis=1)
    start = np.concatenate([region.start, region.row_start[:, rows]], axis=1)
    unit = region.unit[0]
    if clean:
        sizes = np.concatenate([unit, times(abs(A), unit)])
        noise = ON_BOUND * (np.abs(region.start) / unit).max(1, keepdims=True) * sizes
        start[np.abs(start) < noise] = 0
        start = np.where(start - lower < noise, lower, np.where(upper - start < noise, upper, start))
    nonbasic = np.concatenate([region.held_variables[0], region.held_rows[0, rows]])
    if isinstance(region.A, Sparse):
        nonbasic = well_conditioned(A, region.start[0], nonbasic)
    return Polyhedra(A, lower, upper, start, nonbasic, unit)


@np.errstate(all="ignore")
def held_at(
    constraints: Constraints, x: Float[np.ndarray, "batch variables"], deadline: float
) -> Bool[np.ndarray, "batch labels"]:
    """Find a basis at x, for an optimum that comes without one. Raises TimeoutError.

    It holds independent active rows, and all variables but one for each such row, which elimination chooses.
    """
    if isinstance(constraints.A_ub, Sparse):
        return _active_set(constraints, x)
    batch = len(x)
    A = np.concatenate([stretched(constraints.A_ub, batch), stretched(constraints.A_eq, batch)], axis=1)
    b = np.concatenate([stretched(constraints.b_ub, batch), stretched(constraints.b_eq, batch)], axis=1)
    equality = np.arange(b.shape[1]) >= constraints.b_ub.shape[1]
    terms = A * x[:, None]
    each = np.arange(len(x))
    active = (b - terms.sum(2) <= ACTIVE * np.abs(terms).sum(2)) | equality
    rows = packed(active)
    # Each variable is measured by its distance from its bounds, or from zero, so one on a bound is never chosen.
    to_bound = np.minimum(x - constraints.lb, constraints.ub - x)
    room = np.minimum(to_bound, np.where(x == 0, 1, np.abs(x)))
    block = (A * active[..., None])[each[:, None], rows] * room[:, None]
    block = np.nan_to_num(block / np.abs(block).max(2, keepdims=True))
    held = np.pad(np.ones(x.shape, bool), ((0, 0), (0, b.shape[1])))
    for k in range(rows.shape[1]):
        require_time(deadline)
        column = np.abs(block[:, k]).argmax(1)
        pivot = block[each, k, column]
        usable = np.abs(pivot) > GOOD_PIVOT
        held[each[usable], column[usable]] = False
        held[each, x.shape[1] + rows[:, k]] = usable
        factors = np.where(usable[:, None], block[each, k + 1 :, column] / pivot[:, None], 0)
        below = np.flatnonzero(factors.any(0))
        block[:, k + 1 + below] -= factors[:, below, None] * block[:, k, None]
    return held


def _active_set(constraints: Constraints, x: Float[np.ndarray, "batch variables"]) -> Bool[np.ndarray, "batch labels"]:
    """Return the variables that are on a bound or at zero, and the rows that are tight.

    They may be dependent, or too few. That is sorted out once for all the instances that have the same.
    """
    variables = (x == constraints.lb) | (x == constraints.ub) | (x == 0)
    slack = constraints.b_ub - apply(constraints.A_ub, x)
    inequalities = slack <= ACTIVE * apply(abs(distinct(constraints.A_ub)), np.abs(x))
    return np.concatenate([variables, inequalities, np.ones(constraints.b_eq.shape, bool)], axis=1)

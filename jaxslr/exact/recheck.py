"""Find an exactly feasible point beside each incumbent, and check that its exact value closes the gap."""

import contextlib
import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxslr import fields
from jaxslr.batches import distinct, take
from jaxslr.exact.arithmetic import require_time
from jaxslr.exact.enclosure import basic_points, enclose, enclose_in_lanes
from jaxslr.exact.objective import Claims, Objectives, Outcome, Verdicts, check_values
from jaxslr.exact.region import Constraints, Neighbourhood, held_at, neighbourhood, polyhedra
from jaxslr.exact.sweep import settle
from jaxslr.fields import Instances
from jaxslr.runtime.engine import Engine
from jaxslr.sparse import entries

# Coefficients checked at a time: enough to hide NumPy's cost per call, few enough to stay in cache.
SLICE_COEFFICIENTS = 100_000
# Labels, over all instances, that go with one exact solve. It bounds the memory of a sweep.
SWEEP_LABELS = 1_000_000
# The dense check cannot be interrupted within an instance, so it takes none with more than these.
DENSE_BLOCK = 128
DENSE_RATIOS = 100
DENSE_COEFFICIENTS = 500_000
# Nor does it take a block larger than this from a matrix with a smaller share of nonzeros than this.
SMALL_BLOCK = 24
DENSITY = 0.25
# So many instances with one basis repay the sparse simplex's set-up, even if the dense check could take them.
LEAST_SWEEP = 64


def verify(
    instances: Instances,
    reduce: str,
    x: Float[np.ndarray, "batch variables"],
    bound: Float[np.ndarray, " batch"],
    tolerance: Float[np.ndarray, " batch"],
    nonbasic: Int[np.ndarray, "batch variables"] | None,
    deadline: float = math.inf,
    engine: Engine | None = None,
) -> Verdicts:
    """Return an outcome for each instance, and the exactly feasible point that it rests on.

    A verified point lies beside x, satisfies every constraint exactly, gives every denominator the sign that it
    has at x, and has |value - bound| <= tolerance.

    `nonbasic` is the basis to start from: label j < n is variable j, then come the rows of A_ub and of A_eq.
    A wrong one only costs pivots. None, or a row of -1, stands for the active set of x, which a large region
    always starts from. Instances share work if their bases are equal and A_ub and A_eq have stride 0.
    `deadline` is a value of `time.monotonic()`. Without one, an `engine`'s compiled enclosure has the first try.
    """
    if engine and len(x) and nonbasic is not None and reduce == "sum" and deadline == math.inf:
        claims = _claims(instances, reduce, x, bound, tolerance)
        verdicts = enclose_in_lanes(engine, instances, claims, nonbasic)
        index = np.flatnonzero(verdicts.outcome != Outcome.VERIFIED)
        if len(index):
            claimed = x[index], bound[index], tolerance[index], nonbasic[index]
            verdicts.write(index, *_verified(fields.subset(instances, index), reduce, *claimed, deadline))
        return verdicts
    if not instances.is_sparse:
        return _verified(instances, reduce, x, bound, tolerance, nonbasic, deadline)

    # Most variables of a large region are zero. Only an instance that has no exact point without them needs them.
    used = fields.used_variables(instances, x)
    verdicts = _verified(fields.with_variables(instances, used), reduce, x[:, used], bound, tolerance, None, deadline)
    for k in np.flatnonzero(verdicts.exact.astype(bool)):
        verdicts.exact[k] = partial(widened, verdicts.exact[k], used, x.shape[1])
    index = np.flatnonzero(verdicts.outcome == Outcome.INCONSISTENT)
    if len(index) and len(used) < x.shape[1]:
        again = _verified(
            fields.subset(instances, index), reduce, x[index], bound[index], tolerance[index], None, deadline
        )
        verdicts.write(index, *again)
    return verdicts


def widened(entry: Any, used: Int[np.ndarray, " used"], variables: int) -> tuple[int, ...]:
    """Return an entry of `Result._exact` that had only some variables, with zeros for the others."""
    numerator, denominator, divisor, *coordinates = entry() if callable(entry) else entry
    point = np.zeros(variables, object)
    point[used] = coordinates
    return numerator, denominator, divisor, *point


def _verified(
    instances: Instances,
    reduce: str,
    x: Float[np.ndarray, "batch variables"],
    bound: Float[np.ndarray, " batch"],
    tolerance: Float[np.ndarray, " batch"],
    nonbasic: Int[np.ndarray, "batch variables"] | None,
    deadline: float,
) -> Verdicts:
    finite = _finite(instances, x, bound, tolerance)
    # An instance stays OUT_OF_TIME until some check has settled it.
    verdicts = Verdicts(np.full(len(x), None), np.where(finite, Outcome.OUT_OF_TIME, Outcome.NOT_FINITE))
    constraints = Constraints.of(instances)
    claims = _claims(instances, reduce, x, bound, tolerance)
    slice_length = SLICE_COEFFICIENTS // _coefficients(instances)

    labels = x.shape[1] + instances.b_ub.shape[1] + instances.b_eq.shape[1]
    held = np.zeros((len(x), labels), bool)
    has_basis = np.zeros(len(x), bool)
    if nonbasic is not None:
        has_basis = nonbasic[:, 0] >= 0
        np.put_along_axis(held, nonbasic, True, axis=1)
    try:
        for index in _slices(np.flatnonzero(finite & ~has_basis), slice_length):
            held[index] = held_at(take(constraints, index), x[index], deadline)
    except TimeoutError:
        return verdicts

    groups = _groups(constraints, held)
    group_size = np.bincount(groups)[groups]
    dense = finite & _suits_dense_check(instances, held) & (group_size < LEAST_SWEEP)
    with contextlib.suppress(TimeoutError):
        for index in _slices(np.flatnonzero(dense), slice_length):
            require_time(deadline)
            region = neighbourhood(take(constraints, index), x[index], held[index])
            _check_densely(region, claims, index, verdicts, deadline)

    def check_by_simplex(chosen: Bool[np.ndarray, " batch"], clean: bool) -> None:
        for index in _members(groups, np.flatnonzero(chosen), SWEEP_LABELS // labels):
            with contextlib.suppress(TimeoutError):  # a smaller instance may still fit into the time left
                require_time(deadline)
                region = neighbourhood(take(constraints, index), x[index], held[index])
                settle(polyhedra(region, clean), claims, index, verdicts, deadline)

    check_by_simplex(verdicts.outcome == Outcome.OUT_OF_TIME, clean=True)
    # What looks like rounding noise in x may have mattered, so a point that fails on its value is tried again with it.
    failed_on_value = (verdicts.outcome == Outcome.GAP_OPEN) | (verdicts.outcome == Outcome.SIGN_LOST)
    check_by_simplex(failed_on_value, clean=False)
    return verdicts


def _claims(instances: Instances, reduce: str, *claimed: Float[np.ndarray, "batch ..."]) -> Claims:
    """Return the claims. Deferred values keep their objectives, so those are copied from the caller's arrays."""
    objectives = Objectives(*(field.copy() for field in Objectives.of(instances, reduce)))
    return Claims(objectives, *claimed)


def _check_densely(
    region: Neighbourhood, claims: Claims, index: Int[np.ndarray, " chosen"], verdicts: Verdicts, deadline: float
) -> None:
    """Write the verdicts of those instances at `index` whose starting basis is feasible as it stands."""
    proven = enclose(region, claims.take(index), index, verdicts)
    doubtful = np.flatnonzero(~proven)
    if not len(doubtful):
        return
    points, feasible = basic_points(take(region, doubtful), deadline)
    index = index[doubtful[feasible]]
    if len(index):
        checked = check_values(claims.take(index), points[feasible])
        verdicts.write(index, checked.exact, checked.outcome)


def _finite(instances: Instances, *others: Float[np.ndarray, "batch ..."]) -> Bool[np.ndarray, " batch"]:
    """Return whether all of an instance is finite, apart from limits that are infinite on their harmless side."""
    data = Instances(*map(distinct, instances))
    data = data._replace(b_ub=np.minimum(data.b_ub, 0), lb=np.maximum(data.lb, 0), ub=np.minimum(data.ub, 0))
    finite = np.ones(len(instances.lb), bool)
    for array in map(entries, (*data, *others)):
        core_axes = tuple(range(1, array.ndim))
        finite &= np.isfinite(array).all(core_axes)
    return finite


def _coefficients(instances: Instances) -> int:
    """Count the numbers that make up one instance."""
    return sum(math.prod(entries(field).shape[1:]) for field in instances)


def _suits_dense_check(instances: Instances, held: Bool[np.ndarray, "batch labels"]) -> Bool[np.ndarray, " batch"]:
    """Return whether each instance is small enough for `basic_points`, and would gain nothing from sparse factors."""
    _, ratios, variables = instances.num.shape
    rows = held.shape[1] - variables
    block = held[:, variables:].sum(1)
    small_shape = ratios <= DENSE_RATIOS and _coefficients(instances) <= DENSE_COEFFICIENTS
    suits = (block <= DENSE_BLOCK) & (small_shape and not instances.is_sparse)
    large = suits & (block > SMALL_BLOCK)
    if large.any():
        nonzeros = sum(np.count_nonzero(distinct(A), axis=(1, 2)) for A in (instances.A_ub, instances.A_eq))
        suits &= ~large | (nonzeros >= DENSITY * variables * rows)
    return suits


def _groups(constraints: Constraints, held: Bool[np.ndarray, "batch labels"]) -> Int[np.ndarray, " batch"]:
    """Number the instances, so that those which share their matrix and their basis have the same number."""
    if len(distinct(constraints.A_ub)) > 1 or len(distinct(constraints.A_eq)) > 1:
        return np.arange(len(held))
    bits = np.packbits(held, axis=1)
    keys = bits.view(f"V{bits.shape[1]}")[:, 0]  # each row as one value, which sorts much faster
    return np.unique_inverse(keys).inverse_indices


def _members(
    groups: Int[np.ndarray, " batch"], chosen: Int[np.ndarray, " chosen"], most: int
) -> Iterator[Int[np.ndarray, " members"]]:
    """Yield the chosen instances group by group, and at most so many at a time."""
    chosen = chosen[np.argsort(groups[chosen], kind="stable")]
    group_starts = np.flatnonzero(np.diff(groups[chosen])) + 1
    for members in np.split(chosen, group_starts):
        yield from _slices(members, most)


def _slices(index: Int[np.ndarray, " chosen"], most: int) -> Iterator[Int[np.ndarray, " members"]]:
    """Cut the instances into runs of at most so many, but at least one."""
    step = max(1, most)
    return (index[first : first + step] for first in range(0, len(index), step))

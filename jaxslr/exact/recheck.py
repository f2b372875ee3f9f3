"""Find an exactly feasible point beside each incumbent, and check that its exact value closes the gap."""

import contextlib
import math
from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxslr.batches import distinct, take
from jaxslr.exact.active import held_at
from jaxslr.exact.basis import basic_points
from jaxslr.exact.deadline import require_time
from jaxslr.exact.enclosure import enclose
from jaxslr.exact.objective import EXTREMES, Objectives
from jaxslr.exact.region import Constraints, neighbourhood, polyhedra
from jaxslr.exact.sweep import settle
from jaxslr.exact.verdicts import GAP_OPEN, NOT_FINITE, OUT_OF_TIME, SIGN_LOST, Claims, Verdicts, judge
from jaxslr.fields import Instances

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
) -> tuple[Shaped[np.ndarray, " batch"], Shaped[np.ndarray, " batch"]]:
    """For each instance, either a verified point (an entry of `Result._exact`) or the reason why there is none.

    A verified point lies beside x, satisfies every constraint exactly, gives every denominator the sign that it
    has at x, and has |value - bound| <= tolerance.

    `nonbasic` is the basis to start from: label j < n is variable j, then come the rows of A_ub and of A_eq.
    A wrong one only costs pivots, and None stands for the active set of x. Instances share work if their bases are
    equal and A_ub and A_eq have stride 0. `deadline` is a value of `time.monotonic()`.
    """
    verdicts = Verdicts(np.full(len(x), None), np.full(len(x), None))
    finite = _finite(instances, x, bound, tolerance)
    verdicts.reason[~finite] = NOT_FINITE
    verdicts.reason[finite] = OUT_OF_TIME
    constraints = Constraints(*(getattr(instances, name) for name in Constraints._fields))
    # Deferred values keep the objectives, so they must not change.
    copies = {name: distinct(getattr(instances, name)).copy() for name in Objectives._fields[:-1]}
    objectives = Objectives(**copies, extreme=np.array([EXTREMES[reduce]]))
    claims = Claims(objectives, x, bound, tolerance)
    held = np.zeros((len(x), x.shape[1] + instances.b_ub.shape[1] + instances.b_eq.shape[1]), bool)
    if nonbasic is not None:
        np.put_along_axis(held, nonbasic, True, axis=1)
    else:
        try:
            for index in _slices(np.flatnonzero(finite), SLICE_COEFFICIENTS // _coefficients(instances)):
                held[index] = held_at(take(constraints, index), x[index], deadline)
        except TimeoutError:
            return verdicts
    groups = _groups(constraints, held)

    dense = finite & _suits_dense_check(instances, held) & (np.bincount(groups)[groups] < LEAST_SWEEP)
    with contextlib.suppress(TimeoutError):
        for index in _slices(np.flatnonzero(dense), SLICE_COEFFICIENTS // _coefficients(instances)):
            require_time(deadline)
            region = neighbourhood(take(constraints, index), x[index], held[index])
            if len(left := np.flatnonzero(~enclose(region, claims.take(index), index, verdicts))):
                points, feasible = basic_points(take(region, left), deadline)
                if len(index := index[left[feasible]]):
                    verdicts.write(index, *judge(claims.take(index), points[feasible]))

    # What looks like dust in x may have mattered, so a point that fails on its value is tried again with it.
    for reasons, clean in (([OUT_OF_TIME], True), ([GAP_OPEN, SIGN_LOST], False)):
        for index in _members(groups, _among(verdicts.reason, reasons), SWEEP_LABELS // held.shape[1]):
            with contextlib.suppress(TimeoutError):  # a smaller instance may still fit into the time left
                require_time(deadline)
                region = neighbourhood(take(constraints, index), x[index], held[index])
                settle(polyhedra(region, clean), claims, index, verdicts, deadline)
    return verdicts


def _finite(instances: Instances, *others: Float[np.ndarray, "batch ..."]) -> Bool[np.ndarray, " batch"]:
    """Whether all is finite, but for limits that are infinite on their harmless side."""
    q = Instances(*map(distinct, instances))
    q = q._replace(b_ub=np.minimum(q.b_ub, 0), lb=np.maximum(q.lb, 0), ub=np.minimum(q.ub, 0))
    finite = np.ones(len(instances.lb), bool)
    for array in (*q, *others):
        finite &= np.isfinite(array).all(tuple(range(1, array.ndim)))
    return finite


def _coefficients(instances: Instances) -> int:
    """How many numbers make up one instance."""
    return sum(math.prod(field.shape[1:]) for field in instances)


def _suits_dense_check(instances: Instances, held: Bool[np.ndarray, "batch labels"]) -> Bool[np.ndarray, " batch"]:
    """Whether each instance is small enough for `basic_points`, and would gain nothing from sparse factors."""
    _, p, n = instances.num.shape
    block = held[:, n:].sum(1)
    suits = (block <= DENSE_BLOCK) & (p <= DENSE_RATIOS and _coefficients(instances) <= DENSE_COEFFICIENTS)
    if (large := suits & (block > SMALL_BLOCK)).any():
        nonzeros = sum(np.count_nonzero(distinct(A), axis=(1, 2)) for A in (instances.A_ub, instances.A_eq))
        suits &= ~large | (nonzeros >= DENSITY * n * (held.shape[1] - n))
    return suits


def _groups(constraints: Constraints, held: Bool[np.ndarray, "batch labels"]) -> Int[np.ndarray, " batch"]:
    """A number for each instance, the same for those that share their matrix and their basis."""
    if len(distinct(constraints.A_ub)) > 1 or len(distinct(constraints.A_eq)) > 1:
        return np.arange(len(held))
    bits = np.packbits(held, axis=1)
    return np.unique(bits.view(f"V{bits.shape[1]}")[:, 0], return_inverse=True)[1]


def _among(reasons: Shaped[np.ndarray, " batch"], wanted: list[str]) -> Int[np.ndarray, " chosen"]:
    """The instances with one of these reasons."""
    failed = np.flatnonzero(reasons.astype(bool))
    return failed[[reason in wanted for reason in reasons[failed]]]


def _members(
    groups: Int[np.ndarray, " batch"], chosen: Int[np.ndarray, " chosen"], most: int
) -> Iterator[Int[np.ndarray, " members"]]:
    """The chosen instances, group by group."""
    chosen = chosen[np.argsort(groups[chosen], kind="stable")]
    for members in np.split(chosen, np.flatnonzero(np.diff(groups[chosen])) + 1):
        yield from _slices(members, most)


def _slices(index: Int[np.ndarray, " chosen"], most: int) -> Iterator[Int[np.ndarray, " members"]]:
    """Runs of at most so many instances, but at least one."""
    step = max(1, most)
    return (index[first : first + step] for first in range(0, len(index), step))

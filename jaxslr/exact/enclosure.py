"""The re-check of small dense bases that are feasible as they stand, a whole batch at a time.

`enclose` proves in floating point that a basis's exact point passes, and builds the point only if it is asked for.
If R is any matrix with |I - R B| <= 1/2, then B is regular, and the solution of B h = r has |h| <= 2 |R r|, all in the
maximum norm (Banach's lemma). Where everything holds throughout that box, it holds at the exact point.

`basic_points` solves for the point exactly, which is the simplex method's first step. It settles most degenerate
vertices, which floating point cannot.
"""

import math
import sys
import time
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from flint import fmpz_mat
from jaxtyping import Bool, Float, Int, Shaped

from jaxslr.batches import apply, take
from jaxslr.exact.arithmetic import append, evaluate, homogeneous, packed, rounding_error, scaled
from jaxslr.exact.objective import Claims, Objectives, Outcome, Verdicts, objective, surely_closed
from jaxslr.exact.region import Constraints, Neighbourhood, neighbourhood
from jaxslr.fields import Instances
from jaxslr.lazy_jax import Array
from jaxslr.runtime.engine import Engine, Task
from jaxslr.runtime.primitives import any_nearly_zero, argmax, at, repeat, xp
from jaxslr.runtime.trees import mapped

# A solve whose answer may be longer than this takes FLINT over 0.1 s, so it is left to code that can be interrupted.
MOST_BITS = 12_000


@dataclass(slots=True)
class Deferred:
    """This holds what one exact point and its value are built from, when they are asked for."""

    region: Neighbourhood  # with the held rows alone
    objectives: Objectives
    member: int

    def __call__(self) -> tuple[int, ...]:
        """Return the member's entry, in the layout that `Result` describes."""
        member = np.array([self.member])
        region = take(self.region, member)
        objectives = take(self.objectives, member)
        points, _ = _solved_blocks(region, math.inf, most_bits=None)
        value = objective(objectives, points)
        return value.numerator[0], value.denominator[0], points[0, -1], *points[0, :-1]


def enclose(
    region: Neighbourhood, claims: Claims, index: Int[np.ndarray, " batch"], verdicts: Verdicts
) -> Bool[np.ndarray, " batch"]:
    """Verify those instances at `index` that floating point can. Writes their verdicts, and returns which they are."""
    region, proven = _enclosed(region, claims)
    verdicts.write(index[proven], _deferred(region, claims.objectives, proven), Outcome.VERIFIED)
    return proven


def enclose_in_lanes(
    engine: Engine, instances: Instances, claims: Claims, nonbasic: Int[np.ndarray, "batch variables"]
) -> Verdicts:
    """Do the same for sums of ratios in a compiled program. The others are left OUT_OF_TIME."""
    count = len(nonbasic)
    run = engine.bind(Task(enclosed_in_lane), instances)
    region, proven = run(np.arange(count), claims.x, claims.bound, claims.tolerance, nonbasic)
    verdicts = Verdicts(np.full(count, None), np.full(count, Outcome.OUT_OF_TIME))
    verdicts.write(np.flatnonzero(proven), _deferred(region, claims.objectives, proven), Outcome.VERIFIED)
    return verdicts


def anticipate(engine: Engine, instances: Instances) -> None:
    """Start compiling the enclosure of instances like these."""
    x = instances.lb[:1]
    engine.anticipate(
        Task(enclosed_in_lane), instances, np.arange(1), x, np.zeros(1), np.zeros(1), np.zeros(x.shape, int)
    )


def enclosed_in_lane(
    instance: Instances, x: Array, bound: Array, tolerance: Array, nonbasic: Array
) -> tuple[Neighbourhood, Array]:
    """Return what `_enclosed` does for a batch of one."""
    has_subnormal = any_nearly_zero((instance, x, bound, tolerance), sys.float_info.min)
    held = (nonbasic[:, None] == xp.arange(len(x) + instance.size.rows)).any(0)
    batch, *claimed = mapped(lambda field: field[None], (instance, x, bound, tolerance))
    claims = Claims(Objectives.of(batch, "sum"), *claimed)
    region, proven = _enclosed(neighbourhood(Constraints.of(batch), claims.x, held[None]), claims)
    return mapped(lambda field: field[0], (region, proven & ~has_subnormal))


def _deferred(region: Neighbourhood, objectives: Objectives, proven: Bool[np.ndarray, " batch"]) -> np.ndarray:
    return np.fromiter(map(partial(Deferred, region, objectives), np.flatnonzero(proven).tolist()), object)


@np.errstate(all="ignore")  # what overflows is left in doubt
def _enclosed(region: Neighbourhood, claims: Claims) -> tuple[Neighbourhood, Bool[Any, " batch"]]:
    """Return the regions with their held rows alone, and whether each basis's exact point surely passes."""
    batch, m, n = region.A.shape
    degenerate = (region.tight & ~region.held_rows).any(1)
    regular = region.has_basis & ~degenerate
    held_rows = (np.arange(batch)[:, None], packed(region.held_rows & regular[:, None], most=min(m, n)))
    by_row = ("A", "b", "equality", "tight", "held_rows", "row_start", "row_floor")
    region = region._replace(**{name: getattr(region, name)[held_rows] for name in by_row})

    radius = _radius(region, basic=~region.held_variables & regular[:, None])
    inside = (region.start - region.lower >= 2 * radius) & (region.upper - region.start >= 2 * radius)
    from_x = radius + abs(region.start - claims.x)
    closed = surely_closed(claims.objectives, claims.x, from_x, claims.bound, claims.tolerance)
    return region, regular & inside.all(1) & closed


def _radius(region: Neighbourhood, basic: Bool[Any, "batch variables"]) -> Float[Any, "batch variables"]:
    """Bound how far each variable of the basis's point is from its start. It is NaN if that cannot be shown."""
    xp = basic.__array_namespace__()
    batch, size, n = region.A.shape
    columns = packed(basic, most=size)
    used = np.arange(size) < basic.sum(1, keepdims=True)
    identity = np.eye(size)
    block = region.A[np.arange(batch)[:, None, None], np.arange(size)[:, None], columns[:, None]]
    block = xp.where(used[:, None] & used[..., None], block, identity)  # smaller blocks are padded
    inverse = _inverse(block) if xp is np else _inverse_in_lane(block[0], used.sum())[None]
    magnitude = xp.abs(inverse)
    ones = xp.ones(used.shape)
    defect = apply(xp.abs(identity - inverse @ block), ones)
    defect += rounding_error(1 + apply(magnitude, apply(xp.abs(block), ones)), size)
    residual = xp.abs(region.row_start - apply(region.A, region.start))
    residual += rounding_error(apply(xp.abs(region.A), xp.abs(region.start)) + xp.abs(region.row_start), n)
    # The slack in 0.4 and 2.5 covers the rounding of these bounds themselves.
    radius = 2.5 * apply(magnitude, xp.where(used, residual, 0)) + rounding_error(0 * ones, size)
    radius = xp.where(defect <= 0.4, radius, np.nan).max(1, keepdims=True, initial=0)
    return xp.where(basic, radius, 0)


def _inverse(blocks: Float[np.ndarray, "batch size size"]) -> Float[np.ndarray, "batch size size"]:
    """Return approximate inverses, and any matrix for a singular block."""
    try:
        return np.linalg.inv(blocks)
    except np.linalg.LinAlgError:
        regular = np.isfinite(np.linalg.slogdet(blocks).logabsdet)
        return np.linalg.inv(np.where(regular[:, None, None], blocks, np.eye(blocks.shape[1])))


def _inverse_in_lane(block: Float[Array, "size size"], used: Int[Array, ""]) -> Float[Array, "size size"]:
    """Return an approximate inverse of a block that is the identity past its `used` rows, by Gauss and Jordan."""
    size = len(block)
    places = xp.arange(size)

    def eliminate(k: Int[Array, ""], table: Float[Array, "size 2*size"]) -> Float[Array, "size 2*size"]:
        row = argmax(xp.where(places >= k, xp.abs(at(table, k, axis=1)), 0))
        pivot_row = at(table, row) / at(at(table, row), k)
        table = xp.where((places == row)[:, None], at(table, k), table)
        return xp.where((places == k)[:, None], pivot_row, table - at(table, k, axis=1)[:, None] * pivot_row)

    return repeat(used, eliminate, xp.concatenate([block, xp.eye(size)], axis=1))[:, size:] if size else block


def basic_points(
    region: Neighbourhood, deadline: float
) -> tuple[Shaped[np.ndarray, "batch variables+1"], Bool[np.ndarray, " batch"]]:
    """Return each basis's point in homogeneous coordinates, and whether it exists and lies in the region."""
    batch, n = region.start.shape
    points = np.zeros((batch, n + 1), object)
    feasible = np.zeros(batch, bool)
    sizes = region.held_rows.sum(1)
    usable = region.has_basis
    for size in np.unique(sizes[usable]):
        (group,) = np.nonzero(usable & (sizes == size))
        points[group], feasible[group] = _solved_blocks(take(region, group), deadline, MOST_BITS)
    return points, feasible & _other_rows_hold(region, points, feasible)


def _solved_blocks(
    region: Neighbourhood, deadline: float, most_bits: int | None
) -> tuple[Shaped[np.ndarray, "batch variables+1"], Bool[np.ndarray, " batch"]]:
    """Solve the held rows for the basic variables, equally many in each instance, and check their bounds."""
    each = np.arange(len(region.start))[:, None]
    rows = packed(region.held_rows)
    basic = packed(~region.held_variables)
    values = np.where(region.held_variables, region.start, 0)
    held = packed(values != 0)
    constants = homogeneous(values[each, held])

    columns = np.concatenate([basic, held], axis=1)
    size = basic.shape[1]
    block = region.A[each[..., None], rows[..., None], columns[:, None]]
    forms, _ = scaled(append(block, -region.row_start[each, rows]))
    right_sides = -(forms[..., size:] @ constants[..., None])
    systems = np.concatenate([forms[..., :size], right_sides], axis=2)
    if size and most_bits:
        largest = np.abs(systems).max((1, 2))
        too_long = (largest >> (most_bits // size)) != 0
        systems[too_long] = 0  # so that they count as singular
    solutions = np.array([_solve(system, deadline) for system in systems.tolist()], object)

    points = np.zeros((len(each), values.shape[1] + 1), object)
    numerators = solutions[:, :-1]
    constants = constants * solutions[:, -1:]
    denominator = constants[:, -1:]
    points[each, held] = constants[:, :-1]
    points[:, -1:] = denominator
    points[each, basic] = numerators  # last, as the padding of `held` may name basic variables

    bounds = np.stack([region.lower[each, basic], region.upper[each, basic]], -1)
    lower, upper, unit = homogeneous(bounds).T
    numerators = numerators.T * unit
    denominator = denominator[:, 0]
    within = (lower * denominator <= numerators) & (numerators <= upper * denominator)
    return points, within.all(0) & (denominator != 0)


def _solve(system: list[list[int]], deadline: float) -> list[int]:
    """Solve [M | r] in homogeneous coordinates. Returns zeros if M is singular, or time is up."""
    size = len(system)
    if not size:
        return [1]
    if time.monotonic() <= deadline:
        echelon, denominator, _ = fmpz_mat(system).rref()
        if echelon[size - 1, size - 1]:
            solution = [int(echelon[i, size]) for i in range(size)] + [int(denominator)]
            return solution if solution[-1] > 0 else [-entry for entry in solution]
    return [0] * (size + 1)


def _other_rows_hold(
    region: Neighbourhood, points: Shaped[np.ndarray, "batch variables+1"], wanted: Bool[np.ndarray, " batch"]
) -> Bool[np.ndarray, " batch"]:
    """Check the rows that are tight without being held: those of a degenerate vertex, and redundant equalities."""
    holds = np.ones(len(points), bool)
    instance, row = np.nonzero(region.tight & ~region.held_rows & wanted[:, None])
    if instance.size:
        forms = append(region.A[instance, row], -region.b[instance, row])
        integers, _ = evaluate(forms[:, None], points[instance])
        excess = integers[:, 0]
        violated = np.where(region.equality[instance, row], excess != 0, excess > 0)
        holds[instance[violated]] = False
    return holds

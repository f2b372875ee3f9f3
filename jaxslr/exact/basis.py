"""The exact point of each starting basis, and whether it is feasible.

This is the simplex method's first step, done for a whole batch of small blocks. It settles most degenerate
vertices, which floating point cannot.
"""

import time

import numpy as np
from flint import fmpz_mat
from jaxtyping import Bool, Shaped

from jaxslr.batches import take
from jaxslr.exact.integers import append, evaluate, homogeneous, packed, scaled
from jaxslr.exact.region import Neighbourhood

# A solve whose answer may be longer than this takes FLINT over 0.1 s, so it is left to code that can be interrupted.
MOST_BITS = 12_000


def basic_points(
    region: Neighbourhood, deadline: float
) -> tuple[Shaped[np.ndarray, "batch variables+1"], Bool[np.ndarray, " batch"]]:
    """Each basis's point in homogeneous coordinates, and whether it exists and lies in the region."""
    batch, n = region.start.shape
    points = np.zeros((batch, n + 1), object)
    feasible = np.zeros(batch, bool)
    sizes = region.held_rows.sum(1)
    usable = region.has_basis
    for size in np.unique(sizes[usable]):
        (group,) = np.nonzero(usable & (sizes == size))
        points[group], feasible[group] = solved_blocks(take(region, group), deadline, MOST_BITS)
    return points, feasible & _other_rows_hold(region, points, feasible)


def solved_blocks(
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
    systems = np.concatenate([forms[..., :size], -(forms[..., size:] @ constants[..., None])], axis=2)
    if size and most_bits:
        systems[np.abs(systems).max((1, 2)) >> most_bits // size != 0] = 0
    solutions = np.array([_solve(system, deadline) for system in systems.tolist()], object)

    points = np.zeros((len(each), values.shape[1] + 1), object)
    numerators = solutions[:, :-1]
    constants = constants * solutions[:, -1:]
    denominator = constants[:, -1:]
    points[each, held] = constants[:, :-1]
    points[:, -1:] = denominator
    points[each, basic] = numerators  # last, as the padding of `held` may name basic variables

    lower, upper, unit = homogeneous(np.stack([region.lower[each, basic], region.upper[each, basic]], -1)).T
    numerators = numerators.T * unit
    denominator = denominator[:, 0]
    within = (lower * denominator <= numerators) & (numerators <= upper * denominator)
    return points, within.all(0) & (denominator != 0)


def _solve(system: list[list[int]], deadline: float) -> list[int]:
    """The solution of [M | r] in homogeneous coordinates; zeros if M is singular, or time is up."""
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
        excess = evaluate(forms[:, None], points[instance])[0][:, 0]
        holds[instance[np.where(region.equality[instance, row], excess != 0, excess > 0)]] = False
    return holds

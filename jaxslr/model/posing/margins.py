"""How far from zero a denominator is, wherever it is not zero.

A ratio in a constraint holds only where its denominator D is not zero, but its multiplied-out row also admits D = 0.
With whole numbers there is often a gap above zero: a total of picks is 0 or at least the smallest pick. If the least
nonzero value of sign * D is proven to be at least delta, the row sign * D >= delta / 2 removes just the zeros. That row
never binds, so it takes no dual from another, and rounding cannot make it cut off a point.

The functions here take sign * D, and return 0 where they prove no gap.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxslr import fields, solver, sparse
from jaxslr.lp.program import power_of_two
from jaxslr.model.coefficients import joined
from jaxslr.model.posing.draft import Fields
from jaxslr.options import Deadline, Options
from jaxslr.problem import Problem
from jaxslr.result import Result, Status
from jaxslr.tolerances import LEAST_GAP, ROUNDING, ZERO_SUM

_NODE_LIMIT = 100_000  # these solves are out of the reach of the caller's node limit, so they need their own
_DECIMALS = 1e6  # coefficients with up to six decimals are searched for a common divisor
_CAP_STEP = 1024  # each solve of the search looks for values this many times smaller than the last

Mask = Bool[np.ndarray, "*batch"]


class Outcome(NamedTuple):
    """What a solve found. An instance that was left out has the status -1, and NaN."""

    status: Int[np.ndarray, "*batch"]
    x: Float[np.ndarray, "*batch variables"]
    bound: Float[np.ndarray, "*batch"]


class Subsolver(NamedTuple):
    """Solves the problems that posing a model gives rise to."""

    devices: Sequence[Any] | None
    rounded: frozenset[str]  # the fields that are known only to float32's precision
    deadline: Deadline

    def solve(self, problem: Problem, **tolerances: Any) -> Result:
        """Solve every instance, without the exact re-check."""
        options = Options(exact=False, time_limit=self.deadline.time_limit, node_limit=_NODE_LIMIT, **tolerances)
        problem = problem._known_to_float32(self.rounded)
        [result] = solver.solve_all([problem], options, False, self.devices, counted=False)
        return result

    def solve_where(self, problem: Problem, chosen: Mask | np.bool, **tolerances: Any) -> Outcome:
        """Solve the chosen instances. The mask must broadcast to the problem's batch."""
        chosen = np.broadcast_to(chosen, problem.batch_shape)
        x = np.full((*chosen.shape, problem.c.shape[-1]), np.nan)
        outcome = Outcome(np.full(chosen.shape, -1), x, np.full(chosen.shape, np.nan))
        if chosen.any():
            result = self.solve(problem._at(np.flatnonzero(chosen)), **tolerances)
            outcome.status[chosen] = result.status
            outcome.x[chosen] = result.x
            outcome.bound[chosen] = result.bound
        return outcome


def linear_problem(c: np.ndarray, c0: np.ndarray, region: Fields, integrality: np.ndarray) -> Problem:
    """Return the Problem of minimising c.x + c0 over the rows and bounds among these fields."""
    no_slopes = np.zeros((1, len(integrality)))
    rows_and_bounds = {name: region[name] for name in fields.REGION}
    return Problem(no_slopes, 0, no_slopes, 1, c=c, c0=c0, integrality=integrality, **rows_and_bounds)


def unit_of(den: Float[np.ndarray, "*leading variables"]) -> Float[np.ndarray, "*leading"]:
    """Return the unit in which a denominator is bounded, so that one `atol` suits a whole batch.

    It is a power of two, so the solver's bound holds for the very coefficients that the model has.
    """
    largest = np.abs(den).max(-1, keepdims=True)
    return power_of_two(largest)[..., 0]


def margin_within(gap: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    """Return the largest power of two up to half the gap. Its exponent alone can then pass through a callback."""
    return np.where(gap > 0, power_of_two(gap / 2), 0.0)


def gap_by_arithmetic(
    den: Float[np.ndarray, "*#batch denominators variables"],
    den0: Float[np.ndarray, "*#batch denominators"],
    lb: Float[np.ndarray, "*#batch variables"],
    ub: Float[np.ndarray, "*#batch variables"],
    integrality: Bool[np.ndarray, " variables"],
) -> Float[np.ndarray, "*batch denominators"]:
    """Return the gap of each denominator that holds only integers, from its coefficients and their whole bounds."""
    holds_only_integers = ((den == 0) | integrality).all(-1)
    gap = np.maximum(_gap_at_corner(den, den0, lb, ub), _common_divisor(den, den0))
    return np.where(holds_only_integers & np.isfinite(gap), gap, 0.0)


def _gap_at_corner(den: np.ndarray, den0: np.ndarray, lb: np.ndarray, ub: np.ndarray) -> np.ndarray:
    """Return the least coefficient where D is zero at its lowest corner, since each step from there adds one."""
    corner = np.select([den > 0, den < 0], [lb[..., None, :], ub[..., None, :]], 0.0)
    value = np.vecdot(den, corner) + den0
    size = np.vecdot(np.abs(den), np.abs(corner)) + np.abs(den0)
    is_zero = np.isfinite(size) & (np.abs(value) <= ROUNDING * size)
    return np.where(is_zero, _least_coefficient(den), 0.0)


def _common_divisor(den: np.ndarray, den0: np.ndarray) -> np.ndarray:
    """Return a decimal that divides the coefficients and the constant, and so every value of D."""
    numbers = _DECIMALS * joined([den, den0[..., None]], [den.shape[-1], 1])
    whole = np.round(numbers)
    is_whole = (np.abs(numbers - whole) <= ROUNDING * np.abs(numbers)) & (np.abs(whole) < 2**53)
    divisor = np.gcd.reduce(np.where(is_whole, whole, 0).astype(np.int64), axis=-1)
    # Large numbers are whole by their rounding alone, and then have only a tiny divisor.
    is_real = is_whole.all(-1) & (divisor >= LEAST_GAP * np.abs(whole).max(-1))
    return np.where(is_real, divisor / _DECIMALS, 0.0)


def _least_coefficient(den: np.ndarray) -> np.ndarray:
    """Return the least size of a coefficient that is not zero."""
    return np.where(den == 0, np.inf, np.abs(den)).min(-1)


def gap_by_search(
    den: Float[np.ndarray, "*#batch variables"],
    den0: Float[np.ndarray, "*#batch"],
    region: Fields,
    integrality: Bool[np.ndarray, " variables"],
    chosen: Mask,
    subsolver: Subsolver,
) -> Float[np.ndarray, "*batch"]:
    """Return the gap of one denominator in the chosen instances, from the solver's bounds on the whole points.

    D is maximised under a cap that falls from one solve to the next. Once the bound is zero, D has no other value up
    to the cap. A last solve bounds its least value above the cap. The mask has the shape of the whole batch.
    """
    unit = unit_of(den)
    den = den / unit[..., None]
    den0 = den0 / unit
    zero = np.minimum(ZERO_SUM, _least_coefficient(den) / 2)

    def highest(side: int, cap: np.ndarray, wanted: Mask) -> Outcome:
        """Maximise side * D, up to side * cap. Half the bound is near enough, unless that is zero."""
        capped = _with_row(region, side * den, side * (cap - den0))
        problem = linear_problem(-side * den, -side * den0, capped, integrality)
        outcome = subsolver.solve_where(problem, wanted, atol=ZERO_SUM / 2, rtol=0.5)
        return outcome._replace(bound=-outcome.bound)

    cap = np.full(chosen.shape, np.inf)
    proven = np.zeros(chosen.shape, bool)
    searching = chosen
    while searching.any():
        outcome = highest(1, cap, searching)
        proven |= (outcome.status == Status.INFEASIBLE) | (outcome.bound <= zero)
        searching = ~proven & np.isin(outcome.status, [Status.OPTIMAL, Status.UNBOUNDED])
        cap = np.where(searching, np.fmin(cap, outcome.bound) / _CAP_STEP, cap)
        cap = np.where(np.isinf(cap), 1.0, cap)  # D is unbounded, or zero everywhere
        searching = searching & (cap >= LEAST_GAP)

    least = -highest(-1, cap, proven).bound
    gap = np.where(np.isfinite(least), np.maximum(least, cap), cap)
    return np.where(proven, gap * unit, 0.0)


def _with_row(region: Fields, row: np.ndarray, limit: np.ndarray) -> Fields:
    """Return the region with the inequality row.x <= limit added."""
    lengths = [region["b_ub"].shape[-1], 1]
    A_ub = sparse.stacked([region["A_ub"], row[..., None, :]])
    return region | {"A_ub": A_ub, "b_ub": joined([region["b_ub"], limit[..., None]], lengths)}

"""What a lane does, from the user's data to a polished point and a bound.

Each kind of instance takes two steps. They are two programs only so that they compile side by side.
"""

from __future__ import annotations  # or inner functions would build their shape types on every call

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxslr.direct.ordinary import normal_form, rounding
from jaxslr.direct.tree import search
from jaxslr.lazy_jax import Array
from jaxslr.lp import fractional
from jaxslr.lp.fractional import Minima, Programs
from jaxslr.relaxations import charnes_cooper, chords, outcome, variable
from jaxslr.relaxations.interface import Box, Columns, Flag, Incumbent, Plan, Presolved, Scalar, tau_form
from jaxslr.runtime.engine import Task
from jaxslr.runtime.primitives import twice, xp
from jaxslr.runtime.trees import mapped
from jaxslr.search.dive import Limits
from jaxslr.search.incumbents import best_of, polished
from jaxslr.search.root import floors_from, ratio_floor, term_programs
from jaxslr.tolerances import OUTWARD


class Lane(NamedTuple):
    """What is known of one instance, in the normal form."""

    presolved: Presolved
    unit: Float[Array, " variables"]
    row_unit: Float[Array, " rows"]
    limits: Limits
    is_ordinary: Flag  # as far as has been seen; if not, the rest means nothing
    bound: Scalar
    margin: Scalar  # for the rounding of the chords' shifts
    nodes: Int[Array, ""]
    root: tuple[Presolved, Box] | None = None  # with positive numerators, and their ranges


class Solved(NamedTuple):
    """What a lane has found, in the user's units. If the instance is not ordinary, x is NaN and the bound is -inf."""

    x: Float[Any, "*batch variables"]
    unit: Float[Any, "*batch variables"]
    duals: Float[Any, "*batch rows"]
    nonbasic: Int[Any, "*batch columns"]
    bound: Float[Any, "*batch"]
    nodes: Int[Any, "*batch"]


def by_tangent() -> Task:
    """Return the task for convex ratios: descend, and bound the objective by its tangent plane there."""
    return _task(Task(_descended), _with_tangent_bound)


def by_floor() -> Task:
    """Return the task for a single ratio, which one LP closes."""
    return _task(Task(_floored), _with_polished_point)


def by_variables() -> Task:
    """Return the task that searches boxes of the variables, where nodes cost less than any LPs before them would."""
    return _task(Task(_as_it_is), _searched_by_variables)


def by_chords(bound_rows: int | None) -> Task:
    """Return the task that searches boxes of the numerators.

    Unless `bound_rows` is None, the largest ratio is made linear, with so many rows for each variable's bounds.
    """
    return _task(Task(_with_root_box, (bound_rows,)), _searched_by_chords)


def _task(first: Task, second: Callable[[Lane], Lane]) -> Task:
    return Task(begun, (first.function, *first.settings), sequel=Task(finished, (second,)))


def begun(step: Callable[..., Lane], *arguments: Any) -> Lane:
    """Scale one instance, and take the first step. Its settings are followed by the instance, its sign and limits."""
    *settings, instance, sign, limits = arguments
    presolved, unit, row_unit, has_box = normal_form(instance, sign)
    no_bound = xp.float64(-xp.inf)
    return step(*settings, Lane(presolved, unit, row_unit, limits, has_box, no_bound, xp.zeros(()), xp.int64(1)))


def finished(step: Callable[[Lane], Lane], lane: Lane) -> Solved:
    """Take the second step, and undo the scaling."""
    lane = step(lane)
    incumbent = lane.presolved.incumbent
    bound = lane.bound - lane.margin - rounding(lane.presolved)
    # Why a region seems to have no point is for the host to find out.
    holds = lane.is_ordinary & lane.presolved.steady.all() & xp.isfinite(incumbent.value + bound)
    return Solved(
        x=xp.where(holds, incumbent.point[:-1] * lane.unit, xp.nan),
        unit=lane.unit,
        duals=incumbent.duals / lane.row_unit,
        nonbasic=incumbent.nonbasic,
        bound=xp.where(holds, bound, -xp.inf),
        nodes=xp.where(holds, lane.nodes, 0),
    )


# First steps


def _as_it_is(lane: Lane) -> Lane:
    return lane


def _descended(lane: Lane) -> Lane:
    """Descend from the centre of the box."""
    presolved = lane.presolved
    incumbent = _polish(lane, presolved.box.mean(0))
    return lane._replace(presolved=presolved._replace(incumbent=incumbent, best_point=incumbent.point))


def _floored(lane: Lane) -> Lane:
    """Bound each term by its own least value."""
    run = _after_den_ranges(lane.presolved, term_programs(lane.presolved.objective, 1))
    presolved = _with_floors(lane.presolved, _minima(lane.presolved, run))
    return lane._replace(presolved=presolved, bound=presolved.sum_of_floors)


def _with_root_box(bound_rows: int | None, lane: Lane) -> Lane:
    """Find the ratios' floors, make the numerators positive, and find their ranges."""

    def with_edges_asked_for(least: Minima) -> tuple[Run, tuple[Lane, Presolved, Scalar]]:
        presolved = _with_floors(lane.presolved, least)
        shifted = chords.shifted(presolved, chords.convexity(presolved))
        floored = lane._replace(presolved=presolved, bound=presolved.sum_of_floors, margin=rounding(shifted))

        # An edge of the box is the range of N / h on the given region.
        h = xp.asarray(tau_form(len(presolved.region.lo)))
        h_range = xp.ones(2)
        if bound_rows is not None:
            fits = ~shifted.objective.linear.any() & (charnes_cooper.bound_rows(shifted) <= bound_rows)
            floored = floored._replace(is_ordinary=lane.is_ordinary & fits)
            shifted, h, h_range = charnes_cooper.with_largest_linear(shifted)
            shifted = charnes_cooper.transformed(shifted, h, h_range, bound_rows)
        both_ends = xp.concatenate([shifted.objective.num, -shifted.objective.num])
        edges = Programs(both_ends, xp.broadcast_to(h, both_ends.shape))
        return Run.of(edges, like=first), (floored, shifted, h_range[0])

    first = _after_den_ranges(lane.presolved, term_programs(lane.presolved.objective, 1))
    (floored, shifted, least_h), least = twice(partial(_minima, lane.presolved), first, with_edges_asked_for)

    edges = len(shifted.objective.num)
    ends = ratio_floor(least, first.programs.num, least_h, np.False_, lane.presolved.region)[: 2 * edges]
    ends = (ends - OUTWARD * xp.abs(ends)).reshape(2, edges)
    box = xp.maximum(xp.stack([ends[0], -ends[1]]), 0)
    has_root = xp.isfinite(floored.bound + ends.sum()) & (box[0] <= box[1]).all()
    return floored._replace(is_ordinary=floored.is_ordinary & has_root, root=(shifted, box))


# Second steps


def _with_tangent_bound(lane: Lane) -> Lane:
    presolved = lane.presolved
    parts = chords.convexity(presolved)
    plane = chords.tangent_plane(presolved, parts)
    cost = plane.cost[None]
    least = _minima(presolved, _after_den_ranges(presolved, Programs(cost, 0 * cost)))
    return lane._replace(
        presolved=_with_den_ranges(presolved, least),
        is_ordinary=lane.is_ordinary & parts.convex.all(),
        bound=plane.bound(least.bound[-1]),
    )


def _with_polished_point(lane: Lane) -> Lane:
    return lane._replace(presolved=lane.presolved._replace(incumbent=_polish(lane, lane.presolved.best_point)))


def _searched_by_variables(lane: Lane) -> Lane:
    presolved = lane.presolved
    return _searched(lane, variable.plan(presolved, presolved.objective, errors=xp.zeros(presolved.den_range.shape)))


def _searched_by_chords(lane: Lane) -> Lane:
    assert lane.root is not None
    return _searched(lane, outcome.plan(*lane.root))


def _searched(lane: Lane, plan: Plan) -> Lane:
    """Search the plan's box, unless the instance is not ordinary."""
    presolved = lane.presolved
    limits = lane.limits._replace(node_limit=lane.limits.node_limit * (lane.is_ordinary & presolved.steady.all()))
    none = Incumbent.none(presolved.region)
    found = search(plan, lane.bound, presolved.best_point, partial(_polish, lane), none, limits)
    return lane._replace(presolved=presolved._replace(incumbent=found.incumbent), bound=found.bound, nodes=found.nodes)


def _polish(lane: Lane, start: Columns) -> Incumbent:
    """Descend within the user's own bounds, to which the duals and the basis must belong."""
    lo, hi = lane.presolved.bounds
    problem = lane.presolved.region._replace(lo=lo, hi=hi), lane.presolved.objective, None
    return polished(False, False, problem, start, lane.limits.work_limit)


# The LPs before the search


class Run(NamedTuple):
    """Some programs, of which those from `first` to `stop` are to be solved."""

    programs: Programs
    first: Int[Array, ""]
    stop: Int[Array, ""]

    @staticmethod
    def of(programs: Programs, like: Run) -> Run:
        """Return the run of these programs, padded to the length of another, so that both can share their code."""
        count = len(programs.num)
        idle = len(like.programs.num) - count
        return Run(mapped(lambda field: xp.pad(field, ((0, idle), (0, 0))), programs), xp.int64(0), xp.int64(count))


def _minima(presolved: Presolved, run: Run) -> Minima:
    return fractional.minima((presolved.region, None), *run).minima


def _after_den_ranges(presolved: Presolved, terms: Programs) -> Run:
    """Return LPs for both ends of each denominator, which are skipped if the box shows them steady; and then these."""
    den = presolved.objective.den
    both_ends = xp.concatenate([den, -den])
    programs = Programs(xp.concatenate([both_ends, terms.num]), xp.concatenate([0 * both_ends, terms.den]))
    return Run(programs, first=len(both_ends) * presolved.steady.all(), stop=xp.int64(len(programs.num)))


def _with_den_ranges(presolved: Presolved, least: Minima) -> Presolved:
    """Return the instance with the ranges that such a run has proven, if it had to."""
    ratios = len(presolved.objective.den)
    proven = xp.stack([least.bound[:ratios], -least.bound[ratios : 2 * ratios]])
    proven = xp.clip(proven, presolved.den_range[0], presolved.den_range[1])
    return presolved._replace(den_range=xp.where(presolved.steady.all(), presolved.den_range, proven))


def _with_floors(presolved: Presolved, least: Minima) -> Presolved:
    """Return the instance with all that a run of its terms has found: ranges, floors, and the best of their points."""
    presolved = _with_den_ranges(presolved, least)
    of_terms = mapped(lambda field: field[2 * len(presolved.objective.den) :], least)
    floors = floors_from(of_terms, presolved)
    best_point = best_of(presolved.objective, of_terms.point)
    incumbent = presolved.incumbent._replace(value=presolved.objective.at(best_point))
    return presolved._replace(
        floor=floors[:-1], linear_floor=floors[-1], points=of_terms.point, incumbent=incumbent, best_point=best_point
    )

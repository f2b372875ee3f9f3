"""What a lane does with each kind of ordinary instance, up to a polished point and a bound."""

from __future__ import annotations  # or inner functions would build their shape types on every call

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxslr.direct.ordinary import Kind, Lane, rounding
from jaxslr.direct.tree import Searched, search
from jaxslr.lazy_jax import Array
from jaxslr.lp import fractional
from jaxslr.lp.fractional import Minima, Programs
from jaxslr.relaxations import charnes_cooper, chords, outcome, variable
from jaxslr.relaxations.interface import Box, Incumbent, Plan, Presolved, Scalar, tau_form
from jaxslr.runtime.engine import Task
from jaxslr.runtime.primitives import twice, xp
from jaxslr.runtime.trees import mapped
from jaxslr.search.incumbents import best_of, polished
from jaxslr.search.root import floors_from, ratio_floor, term_programs
from jaxslr.tolerances import OUTWARD


class Solved(NamedTuple):
    """What a lane has found, in the user's units. If that is nothing, x is NaN and the bound is -inf."""

    x: Float[Any, "*batch variables"]
    unit: Float[Any, "*batch variables"]
    duals: Float[Any, "*batch rows"]
    nonbasic: Int[Any, "*batch columns"]
    bound: Float[Any, "*batch"]
    nodes: Int[Any, "*batch"]


def _solved(lane: Lane, found: Searched) -> Solved:
    """Undo the scaling. The findings count only if the denominators are by now known to be steady."""
    incumbent = found.incumbent
    bound = found.bound - rounding(lane.presolved)
    # Why a region seems to have no point is for the host to find out.
    counts = lane.presolved.steady.all() & xp.isfinite(incumbent.value + bound)
    return Solved(
        x=xp.where(counts, lane.unit * incumbent.point[:-1], xp.nan),
        unit=lane.unit,
        duals=incumbent.duals / lane.row_unit,
        nonbasic=incumbent.nonbasic,
        bound=xp.where(counts, bound, -xp.inf),
        nodes=xp.where(counts, found.nodes, 0),
    )


def _polish(lane: Lane, start: Float[Any, " columns"]) -> Incumbent:
    """Descend within the user's own bounds, to which the duals and the basis must belong."""
    lo, hi = lane.presolved.bounds
    problem = lane.presolved.region._replace(lo=lo, hi=hi), lane.presolved.objective, None
    return polished(False, False, problem, start, lane.limits.work_limit)


# A single ratio


def floored(lane: Lane) -> Lane:
    """Bound each term by its own least value."""
    run = _after_den_ranges(lane.presolved, term_programs(lane.presolved.objective, 1))
    return lane._replace(presolved=_with_floors(lane.presolved, _minima(lane.presolved, run)))


def closed_by_floors(lane: Lane) -> Solved:
    """Polish the point at which the ratio is least."""
    incumbent = _polish(lane, lane.presolved.best_point)
    return _solved(lane, Searched(incumbent, lane.presolved.sum_of_floors, nodes=xp.int64(1)))


# Convex ratios


def descended(lane: Lane) -> Lane:
    """Descend from the centre of the box."""
    incumbent = _polish(lane, lane.presolved.box.mean(0))
    return lane._replace(presolved=lane.presolved._replace(incumbent=incumbent, best_point=incumbent.point))


def closed_by_tangent(lane: Lane) -> Solved:
    """Bound the objective by its tangent plane at the end of the descent."""
    presolved = lane.presolved
    parts = chords.convexity(presolved)
    plane = chords.tangent_plane(presolved, parts)
    cost = plane.cost[None]
    least = _minima(presolved, _after_den_ranges(presolved, Programs(cost, 0 * cost)))
    bound = xp.where(parts.convex.all(), plane.bound(least.bound[-1]), -xp.inf)
    lane = lane._replace(presolved=_with_den_ranges(presolved, least))
    return _solved(lane, Searched(presolved.incumbent, bound, nodes=xp.int64(1)))


# Searches


class Root(NamedTuple):
    """The start of a search on chords."""

    lane: Lane
    shifted: Presolved  # with positive numerators
    margin: Scalar  # for the rounding of those
    box: Box


def at_root(bound_rows: int | None, lane: Lane) -> Root:
    """Find the ratios' floors, make the numerators positive, and find their ranges.

    Unless `bound_rows` is None, the largest ratio is made linear. An edge of the box is then the range of N / h on the
    given region, where h is the denominator that is fixed.
    """
    presolved = lane.presolved
    first = _after_den_ranges(presolved, term_programs(presolved.objective, 1))

    def asking_for_edges(least: Minima) -> tuple[Run, tuple[Presolved, Presolved, Scalar, Scalar]]:
        floored = _with_floors(presolved, least)
        shifted = chords.shifted(floored, chords.convexity(floored))
        margin = rounding(shifted)
        h = xp.asarray(tau_form(len(presolved.region.lo)))
        h_range = xp.ones(2)
        if bound_rows is not None:
            shifted, h, h_range = charnes_cooper.with_largest_linear(shifted)
            shifted = charnes_cooper.transformed(shifted, h, h_range, bound_rows)
        both_ends = xp.concatenate([shifted.objective.num, -shifted.objective.num])
        edges = Programs(both_ends, xp.broadcast_to(h, both_ends.shape))
        return Run.of(edges, like=first), (floored, shifted, margin, h_range[0])

    kept, least = twice(partial(_minima, presolved), first, asking_for_edges)
    floored, shifted, margin, least_h = kept
    edges = len(shifted.objective.num)
    ends = ratio_floor(least, first.programs.num, least_h, np.False_, presolved.region)[: 2 * edges]
    ends = (ends - OUTWARD * xp.abs(ends)).reshape(2, edges)
    box = xp.maximum(xp.stack([ends[0], -ends[1]]), 0)

    # If an LP has failed, no node is spent and nothing is claimed.
    is_sound = floored.steady.all() & xp.isfinite(floored.sum_of_floors + ends.sum()) & (box[0] <= box[1]).all()
    limits = lane.limits._replace(node_limit=is_sound * lane.limits.node_limit)
    return Root(lane._replace(presolved=floored, limits=limits), shifted, xp.where(is_sound, margin, xp.inf), box)


def searched_by_chords(root: Root) -> Solved:
    """Search boxes of the numerators."""
    found = _searched(root.lane, outcome.plan(root.shifted, root.box), root.lane.presolved.sum_of_floors)
    return _solved(root.lane, found._replace(bound=found.bound - root.margin))


def searched_by_variables(lane: Lane) -> Solved:
    """Search boxes of the variables. Their nodes cost less than any LPs before them would."""
    presolved = lane.presolved
    plan = variable.plan(presolved, presolved.objective, errors=xp.zeros(presolved.den_range.shape))
    return _solved(lane, _searched(lane, plan, floor=xp.float64(-xp.inf)))


def _searched(lane: Lane, plan: Plan, floor: Float[Any, ""]) -> Searched:
    return search(plan, floor, lane.presolved, partial(_polish, lane), lane.limits)


TASKS = {
    Kind.SINGLE: Task(floored, sequel=Task(closed_by_floors)),
    Kind.CONVEX: Task(descended, sequel=Task(closed_by_tangent)),
    Kind.VARIABLES: Task(searched_by_variables),
    Kind.CHORDS: Task(at_root, (None,), Task(searched_by_chords)),
    Kind.FIXED: Task(at_root, (0,), Task(searched_by_chords)),
    Kind.FIXED_ONE_ROW: Task(at_root, (1,), Task(searched_by_chords)),
    Kind.FIXED_TWO_ROWS: Task(at_root, (2,), Task(searched_by_chords)),
}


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
    return Run(programs, first=xp.where(presolved.steady.all(), len(both_ends), 0), stop=xp.int64(len(programs.num)))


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

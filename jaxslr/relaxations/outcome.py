"""Boxes of the numerators, bounded by their `chords`: for few ratios, or many of `low_rank`."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxslr import lp
from jaxslr.lazy_jax import Array
from jaxslr.lp import intervals
from jaxslr.lp.extremes import Extremes
from jaxslr.lp.fractional import Programs
from jaxslr.relaxations import chords as numerators
from jaxslr.relaxations import integers, low_rank, singular
from jaxslr.relaxations.chords import branching_points, chords, convexity, holes, row_sizes
from jaxslr.relaxations.interface import Bounded, Box, Goal, Plan, Relaxation, Scalar, tightened, with_offset
from jaxslr.relaxations.presolved import Objective, Presolved
from jaxslr.runtime.primitives import argmax, at, xp
from jaxslr.runtime.trees import kept, take
from jaxslr.tolerances import TINY, WHOLE

Ratios = Float[Array, " ratios"]


class Tangent(NamedTuple):
    """The basis that minimises the objective's tangent at the best point: linear + sum of (2 k share N - k^2 D)."""

    basis: lp.Basis
    share: Float[Any, "*batch ratios"]
    slope: Float[Any, "*batch ratios"]  # k


class Data(NamedTuple):
    region: lp.Polytope
    objective: Objective  # with numerators >= 0
    floor: Float[Any, "*batch"]  # a bound on the objective without its ratios
    tangent: Tangent | None  # on a large region, every dive starts from it
    span: low_rank.Span | None  # if so, the edges are its forms
    step: Float[Any, "*batch columns"] | None  # if so, the variables follow as further edges

    @property
    def edges(self) -> Float[Any, "*batch edges columns"]:
        return self.span.forms if self.span else self.objective.num

    def tops(self, box: Box) -> Float[Array, "2 ratios"]:
        """The numerators' ranges."""
        return self.span.tops(box) if self.span else box


def start(kernel: lp.Kernel, data: Data, box: Box, slopes: Ratios, goal: Goal) -> Any:
    """The kernel's first state. On a large region its roots are the lines under sqrt(N) that suit the basis."""
    data, box, _ = _within(data, box)
    program, curves = _program(data, box, slopes, goal)
    tops = data.tops(box)
    if data.tangent:
        basis, share, slope = data.tangent
        curves = curves._replace(share=share, root0=(xp.sqrt(tops) - share * tops).min(0), slope=slope)
        program = program._replace(curves=curves, basis=basis)
    return kernel.start and kernel.start(program)


def bound(kernel: lp.Kernel, data: Data, box: Box, slopes: Ratios, goal: Goal) -> Bounded:
    """What the LP on the chords says about the box."""
    data, box, empty = _within(data, box)
    objective = data.objective
    size = row_sizes(data.edges)
    program, curves = _program(data, box, slopes, goal)
    solution = kernel.solve(program)
    if solution.tilt is not None:
        on_edges = solution.tilt @ data.span.mix if data.span else solution.tilt
        solution = solution._replace(duals=solution.duals + xp.pad(on_edges * size, (len(data.region.rows), 0)))
    proof = lp.certify(program, solution)
    lower = with_offset(proof.bound, objective.offset)
    z = solution.point
    if data.step is None:
        best = z
        value = xp.where(solution.feasible, objective.at(z), xp.inf)
    else:
        best, value = integers.nearest(data.region, objective, data.step, solution)
        lower = xp.where(empty, xp.inf, lower)

    top = objective.num @ z
    bottom = xp.maximum(objective.den @ z, curves.least_den)
    errors = xp.where(bottom > 0, xp.maximum(top - (curves.share * top + curves.root0) ** 2, 0) / bottom, 0)
    # If the chords are not what holds the bound down, splitting cannot raise it.
    branches = ~proof.sound | (errors.sum() > 0.01 * (goal.incumbent - goal.tolerance - lower))
    duals = proof.duals[-len(size) :] / size
    slack = xp.minimum(goal.incumbent, value) - lower
    tight = tightened(box, duals, slack)
    least, greatest = data.tops(tight)
    errors = xp.where(proof.sound, errors, (greatest - least) / (greatest + TINY))
    if data.span:
        edge, point = data.span.branching(tight, z, errors)
        points = xp.full(2, point)
    else:
        tight, points = _around(holes(box, solution.slopes, duals, slack), tight, top)
        points = at(points, edge := argmax(errors), axis=1)
    slopes = xp.where(solution.slopes > 0, solution.slopes, slopes)
    sound = proof.sound & branches
    bounded = Bounded(lower, value, best, tight, slopes, edge, points, branches, sound, solution)
    return bounded if data.step is None else _with_integers(bounded, data, data.step, proof, errors.sum(), slack)


def _within(data: Data, box: Box) -> tuple[Data, Box, Bool[Array, ""] | bool]:
    """With integers: the data within the variables' edges, the other edges within those, and whether that is empty."""
    if data.step is None:
        return data, box, False
    lo, hi = box[:, len(data.edges) :]
    box = box[:, : len(data.edges)]
    least, greatest = intervals.ranges(data.edges, lo, hi)
    data = data._replace(region=data.region._replace(lo=lo, hi=xp.maximum(lo, hi)))
    return data, xp.clip(xp.stack([least, greatest]), *box), (lo > hi).any()


def _with_integers(
    bounded: Bounded, data: Data, step: Array, proof: lp.Certificate, error: Scalar, slack: Scalar
) -> Bounded:
    """What is known of the variables' edges too. An integer is split unless the chords err by much of the slack."""
    z = bounded.solution.point
    box = integers.rounded(tightened(xp.stack([data.region.lo, data.region.hi]), proof.reduced_costs, slack), step)
    fractions = integers.fractions(z, step)
    variable, points, is_open = integers.split(box, step, z, fractions)
    on_chord = bounded.branches & ((error > integers.ERROR_SHARE * slack) | (fractions.max() < WHOLE))
    on_integer = is_open & ~on_chord
    return bounded._replace(
        box=xp.concatenate([bounded.box, box], axis=1),
        branching_variable=xp.where(on_integer, len(data.edges) + variable, bounded.branching_variable),
        branching_points=xp.where(on_integer, points, bounded.branching_points),
        branches=on_integer | on_chord,
        sound=on_integer | bounded.sound | ((fractions.max() >= WHOLE) & proof.sound),
    )


def _program(data: Data, box: Box, slopes: Ratios, goal: Goal) -> tuple[lp.Program, lp.Curves]:
    """The LP of the box, whose last rows are its edges; and its curves."""
    num, den, linear, offset = data.objective
    size = row_sizes(data.edges)
    region = data.region.with_rows(data.edges / size[:, None], *(box / size))
    curves = chords(num, den, data.tops(box), slopes, goal.incumbent - data.floor)
    return goal.program(region, linear, curves, offset), curves


def _around(hole: Box, box: Box, top: Ratios) -> tuple[Box, Box]:
    """The box without the holes at its ends, and each edge's branching points: beside a hole, if it has one."""
    lo, hi = box
    lo = xp.where((hole[0] < lo) & (lo < hole[1]), xp.minimum(hole[1], hi), lo)
    hi = xp.where((hole[0] < hi) & (hi < hole[1]), xp.maximum(hole[0], lo), hi)
    box = xp.stack([lo, hi])
    return box, xp.where((lo < hole[0]) & (hole[0] < hole[1]) & (hole[1] < hi), hole, branching_points(box, top))


def plans(presolved: Presolved, extremes: Extremes) -> Iterator[Plan]:
    """Plans whose first box is the range of each edge, and whose first tangents touch at the best point."""
    rank, weights = low_rank.structure(presolved)
    for edges in np.unique(rank[rank > 0]).tolist():
        part = kept(presolved, rank == edges)
        part = numerators.shifted(part, convexity(part), weights[rank == edges])
        span = low_rank.span(part.objective.num, part.region, edges)
        box = extremes.ranges(part.region, span.forms, part.basis).safe
        chosen = _are_ranges(box) & span.fits(box)
        rank[np.flatnonzero(rank == edges)[~chosen]] = 0
        if chosen.any():
            yield _plan(extremes, *kept((part, box, span), chosen))
    if (rank > 0).all():
        return
    for part, steady in numerators.made_positive(kept(presolved, rank == 0)):
        box = np.maximum(extremes.ranges(part.region, part.objective.num, part.basis).safe, 0)
        ranged = _are_ranges(box)
        vanishing = singular.vanishing(part, box) & (not steady and part.step is None)
        if (chosen := ranged & vanishing.any(1)).any():
            yield singular.plan(*take((part, box, vanishing), chosen))
        for compact in (True, False):
            if (chosen := ranged & ~vanishing.any(1) & (part.compact == compact)).any():
                yield _plan(extremes, *kept((part, box, None), chosen))._replace(needs_vertices=not compact)


def _are_ranges(box: Float[np.ndarray, "batch 2 edges"]) -> Bool[np.ndarray, " batch"]:
    return np.isfinite(box).all((1, 2)) & (box[:, 0] <= box[:, 1]).all(1)


def _plan(
    extremes: Extremes, presolved: Presolved, box: Float[np.ndarray, "batch 2 edges"], span: low_rank.Span | None
) -> Plan:
    region = presolved.region
    num, den, linear, offset = presolved.objective
    tops = np.maximum(np.stack(intervals.ranges(span.mix, box[:, 0], box[:, 1]), 1) + span.rest, 0) if span else box
    root, slopes = numerators.first_tangents(presolved, tops)
    tangent = None
    if region.is_large:
        share = np.where(root > 0, 0.5 / root, 0)
        cost = linear[:, None] + (2 * slopes * share)[:, None] @ num - (slopes**2)[:, None] @ den
        basis = extremes.solve(region, Programs(cost, 0 * cost), presolved.basis)[1]
        rows = region.rows.shape[1]
        tangent = basis and Tangent(
            basis._replace(matrix=basis.matrix[:, :rows], basic=basis.basic[:, :rows]), share, slopes
        )
    data = Data(region, presolved.objective, offset + presolved.linear_floor, tangent, span, presolved.step)
    guesses = sum(region.rows.shape[1:]) + box.shape[2]
    within_bounds = None if span else numerators.within_bounds
    if presolved.step is not None:
        box = np.concatenate([box, integers.rounded(presolved.box, presolved.step)], axis=2)
        within_bounds = None
    return Plan(bound, presolved.index, data, box, slopes, start, guesses, within_bounds=within_bounds)


RELAXATION = Relaxation(plans, needs_floors=True)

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
from jaxslr.relaxations import chords, corners, integers, low_rank, singular
from jaxslr.relaxations.interface import (
    Bounded,
    Box,
    Flag,
    Objective,
    Plan,
    Presolved,
    Ratios,
    Relaxation,
    Request,
    always,
    box_of,
    tightened,
    with_offset,
)
from jaxslr.relaxations.secants import Lattice, priced_slopes
from jaxslr.runtime.primitives import argmax, at, xp
from jaxslr.runtime.trees import kept, take
from jaxslr.tolerances import TINY


class Tangent(NamedTuple):
    """The basis that minimises the objective's tangent at the best point: linear + sum of (2 k share N - k^2 D)."""

    basis: lp.Basis
    share: Float[Any, "*batch ratios"]
    slope: Float[Any, "*batch ratios"]  # k


class Data(NamedTuple):
    """What all the boxes of an instance share."""

    region: lp.Polytope
    objective: Objective  # with numerators >= 0
    floor: Float[Any, "*batch"]  # a bound on the objective without its ratios
    tangent: Tangent | None  # on a large region, every dive starts from it
    span: low_rank.Span | None  # if so, the edges are its forms
    step: Float[Any, "*batch columns"] | None  # if so, the variables follow as further edges
    lattice: Lattice | None = None  # if so, convex ratios of one whole number have secants too

    @property
    def edges(self) -> Float[Any, "*batch edges columns"]:
        """The forms whose ranges make up a box."""
        return self.objective.num if self.span is None else self.span.forms

    def num_range(self, box: Box) -> Float[Array, "2 ratios"]:
        """Return the numerators' ranges on the box."""
        return box if self.span is None else self.span.num_range(box)


def bound(kernel: lp.Kernel, data: Data, box: Box, slopes: Ratios, request: Request) -> Bounded:
    """Bound the box by the LP on its chords, tighten it, and choose the edge whose chord errs most."""
    data, box, empty = _within(data, box)
    objective = data.objective
    program, curves = _program(data, box, slopes, request)
    solution = _without_tilt(kernel.solve(program), data)
    proof = lp.certify(program, solution)
    lower = with_offset(proof.bound, objective.offset)
    if data.step is not None:
        lower = xp.where(empty, xp.inf, lower)
    point, value = integers.candidate(data.region, objective, data.step, solution)

    slack = request.slack(lower, value)
    duals = proof.duals[-len(data.edges) :] / chords.row_sizes(data.edges)
    tight = tightened(box, duals, slack)

    z = solution.point
    top = objective.num @ z
    errors = _chord_errors(curves, top, objective.den @ z)
    # If the chords are not what holds the bound down, splitting cannot raise it.
    branches = ~proof.sound | (errors.sum() > chords.LEAST_ERROR * (request.cutoff - lower))
    # The point of an LP that has failed says nothing, so the widest edge is split.
    least, greatest = data.num_range(tight)
    errors = xp.where(proof.sound, errors, (greatest - least) / (greatest + TINY))
    if data.span is None:
        holes = chords.holes(box, solution.slopes, duals, slack)
        tight = _without_holes_at_ends(tight, holes)
        edge = argmax(errors)
        points = at(_branching_points(tight, holes, top), edge, axis=1)
    else:
        edge, middle = data.span.branching(tight, z, errors)
        points = xp.full(2, middle)

    found_slopes = priced_slopes(program.planes, objective.den, solution) if program.planes else solution.slopes
    bounded = Bounded(
        bound=lower,
        value=value,
        point=point,
        box=tight,
        hint=xp.where(found_slopes > 0, found_slopes, slopes),
        branching_variable=edge,
        branching_points=points,
        branches=branches,
        sound=proof.sound & branches,
        solution=solution,
    )
    if data.step is None:
        return bounded
    variables = box_of(data.region)
    all_edges = xp.concatenate([tight, tightened(variables, proof.reduced_costs, slack)], axis=1)
    return integers.branch(bounded._replace(box=all_edges), variables, data.step, z, errors.sum(), slack)


def start(kernel: lp.Kernel, data: Data, box: Box, slopes: Ratios, request: Request) -> Any:
    """Return the kernel's first state. On a large region its roots are the lines under sqrt(N) that suit the basis."""
    if kernel.start is None:
        return None
    data, box, _ = _within(data, box)
    program, curves = _program(data, box, slopes, request)
    tangent = data.tangent
    if tangent is not None:
        num_range = data.num_range(box)
        root0 = (xp.sqrt(num_range) - tangent.share * num_range).min(0)
        curves = curves._replace(share=tangent.share, root0=root0, slope=tangent.slope)
        program = program._replace(curves=curves, basis=tangent.basis)
    return kernel.start(program)


def _within(data: Data, box: Box) -> tuple[Data, Box, Flag | bool]:
    """Move the variables' edges, if the box has any, into the region.

    Return the data, the other edges cut to what the variables allow, and whether the variables' edges are empty.
    """
    if data.step is None:
        return data, box, False
    count = len(data.edges)
    lo, hi = box[:, count:]
    reachable = xp.stack(intervals.ranges(data.edges, lo, hi))
    edges = xp.clip(reachable, box[0, :count], box[1, :count])
    region = data.region._replace(lo=lo, hi=xp.maximum(lo, hi))
    return data._replace(region=region), edges, (lo > hi).any()


def _program(data: Data, box: Box, slopes: Ratios, request: Request) -> tuple[lp.Program, lp.Curves]:
    """Return the LP of the box, whose last rows are its edges; and its curves."""
    objective = data.objective
    size = chords.row_sizes(data.edges)
    lo, hi = box / size
    region = data.region.with_rows(data.edges / size[:, None], lo, hi)
    ceiling = request.incumbent - data.floor
    curves = chords.chords(objective.num, objective.den, data.num_range(box), slopes, ceiling)
    planes = None if data.lattice is None else data.lattice.secants(objective, slopes)
    return request.program(region, objective.linear, curves, objective.offset)._replace(planes=planes), curves


def _without_tilt(solution: lp.Solution, data: Data) -> lp.Solution:
    """Move the solution's tilt, which is in multiples of the numerators, into the duals of the edges' rows."""
    if solution.tilt is None:
        return solution
    on_edges = solution.tilt if data.span is None else solution.tilt @ data.span.mix
    on_rows = xp.pad(on_edges * chords.row_sizes(data.edges), (len(data.region.rows), 0))
    return solution._replace(duals=solution.duals + on_rows)


def _chord_errors(curves: lp.Curves, top: Ratios, bottom: Ratios) -> Ratios:
    """Return how far each ratio is above its curve, at a point with these numerators and denominators."""
    bottom = xp.maximum(bottom, curves.least_den)
    root = curves.share * top + curves.root0
    return xp.where(bottom > 0, xp.maximum(top - root**2, 0) / bottom, 0)


def _without_holes_at_ends(box: Box, holes: Box) -> Box:
    """Return the box with each end that lies in a hole moved to the hole's other side."""
    lo, hi = box
    begin, end = holes
    lo = xp.where((begin < lo) & (lo < end), xp.minimum(end, hi), lo)
    hi = xp.where((begin < hi) & (hi < end), xp.maximum(begin, lo), hi)
    return xp.stack([lo, hi])


def _branching_points(box: Box, holes: Box, top: Ratios) -> Box:
    """Return where each edge's first child would end and its second start: at the sides of its hole, if it has one."""
    lo, hi = box
    begin, end = holes
    has_hole = (lo < begin) & (begin < end) & (end < hi)
    return xp.where(has_hole, holes, chords.branching_points(box, top))


def plans(presolved: Presolved, extremes: Extremes) -> Iterator[Plan]:
    """Yield plans whose first box is the range of each edge, and whose first tangents touch at the best point.

    Instances that `corners` suits better start there.
    """
    structure = low_rank.structure(presolved)
    planned = np.zeros(len(presolved.index), bool)
    for rank in np.unique(structure.rank[structure.rank > 0]).tolist():
        members = structure.rank == rank
        part = kept(presolved, members)
        part = chords.shifted(part, chords.convexity(part), structure.weights[members])
        span = low_rank.span(part.objective.num, part.region, rank)
        box = extremes.ranges(part.region, span.forms, part.basis).safe
        usable = _are_ranges(box) & span.fits(box)
        planned[members] = usable
        if usable.any():
            yield plan(kept(part, usable), kept(box, usable), kept(span, usable), extremes)
    candidates = ~planned & corners.takes(presolved)
    if candidates.any():
        part = kept(presolved, candidates)
        part = chords.shifted(part, chords.convexity(part))
        box = np.maximum(extremes.ranges(part.region, part.objective.num, part.basis).safe, 0)
        chosen = _are_ranges(box) & corners.beat_chords(part, box)
        planned[candidates] = chosen
        if chosen.any():
            part = take(part, chosen)
            yield corners.plan(part, box[chosen], by_chords=plan(part, box[chosen], None, extremes))
    if not planned.all():
        yield from _plans_on_numerators(kept(presolved, ~planned), extremes)


def _plans_on_numerators(presolved: Presolved, extremes: Extremes) -> Iterator[Plan]:
    """Yield plans with an edge for each numerator. Instances that come near 0/0 go to `singular`."""
    for part, far_from_poles in chords.made_positive(presolved):
        box = np.maximum(extremes.ranges(part.region, part.objective.num, part.basis).safe, 0)
        usable = _are_ranges(box)
        may_vanish = not far_from_poles and part.step is None
        vanishing = singular.vanishing(part, box) & may_vanish
        chosen = usable & vanishing.any(1)
        if chosen.any():
            yield singular.plan(take(part, chosen), box[chosen], vanishing[chosen])
        for compact in (True, False):
            chosen = usable & ~vanishing.any(1) & (part.compact == compact)
            if chosen.any():
                root = plan(kept(part, chosen), kept(box, chosen), None, extremes)
                yield root._replace(needs_vertices=root.needs_vertices or not compact)


def _are_ranges(box: Float[np.ndarray, "batch 2 edges"]) -> Bool[np.ndarray, " batch"]:
    """Check that the LPs have given each edge finite ends, in order."""
    return np.isfinite(box).all((1, 2)) & (box[:, 0] <= box[:, 1]).all(1)


def plan(
    presolved: Presolved,
    box: Float[Any, "*batch 2 edges"],
    span: low_rank.Span | None = None,
    extremes: Extremes | None = None,
) -> Plan:
    """Return the plan that starts from this box of the numerators, or of the span's forms.

    With `extremes`, a large region gets a basis to start from.
    """
    region = presolved.region
    num_range = box
    if span is not None:
        mixed = np.stack(intervals.ranges(span.mix, box[:, 0], box[:, 1]), axis=1)
        num_range = np.maximum(mixed + span.rest, 0)
    roots, slopes = chords.first_tangents(presolved, num_range)
    lattice = Lattice.of(presolved)
    tangent = _tangent(presolved, roots, slopes, extremes) if extremes and region.is_large and not lattice else None
    floor = presolved.objective.offset + presolved.linear_floor
    data = Data(region, presolved.objective, floor, tangent, span, presolved.step, lattice)

    rows, columns = region.rows.shape[-2:]
    root = Plan(bound, presolved.index, data, box, hint=slopes, start=start, guesses=columns + rows + box.shape[-1])
    if lattice:  # secants change from node to node, and only the simplex takes them
        root = root._replace(start=None, needs_vertices=True)
    if presolved.step is not None:
        variables = integers.rounded(presolved.box, presolved.step)
        return root._replace(box=np.concatenate([box, variables], axis=2))
    return root._replace(within_bounds=chords.within_bounds if span is None else None)


def _tangent(
    presolved: Presolved,
    roots: Float[np.ndarray, "batch ratios"],
    slopes: Float[np.ndarray, "batch ratios"],
    extremes: Extremes,
) -> Tangent | None:
    """Minimise the tangent that has these roots sqrt(N) and slopes, for its basis."""
    objective = presolved.objective
    share = np.where(roots > 0, 0.5 / roots, 0)
    on_num = (2 * slopes * share)[:, None] @ objective.num
    on_den = (slopes**2)[:, None] @ objective.den
    cost = objective.linear[:, None] + on_num - on_den
    _, basis = extremes.solve(presolved.region, Programs(cost, 0 * cost), presolved.basis)
    if basis is None:
        return None
    rows = presolved.region.rows.shape[1]  # the basis has idle ones after these
    return Tangent(basis._replace(matrix=basis.matrix[:, :rows], basic=basis.basic[:, :rows]), share, slopes)


RELAXATION = Relaxation(plans, needs_floors=always)

"""The largest ratio beside a linear term or integers: boxes of its value t. With t in the band [a, b] and D in [l, u],

    N - b D <= (t - b) l      and      N - a D <= (t - a) u.

These err in proportion to b - a, which would take thousands of boxes around a smooth optimum. So the first kind is also
stated for the mix of the ratios that the parent's multipliers make, with an l that one more LP finds among only the
points that can beat the incumbent. Those lie close together, and the error falls with (b - a)^2.

A band therefore takes two nodes: the first measures that l, and the second bounds the band.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxslr import lp
from jaxslr.lazy_jax import Array
from jaxslr.lp import intervals
from jaxslr.lp.extremes import Extremes
from jaxslr.relaxations import integers
from jaxslr.relaxations.interface import (
    Bounded,
    Box,
    Columns,
    Flag,
    Objective,
    Plan,
    Presolved,
    Ratios,
    Relaxation,
    Request,
    Scalar,
    always,
    box_of,
    tightened,
    with_offset,
)
from jaxslr.relaxations.level import Lifted, Rows, level_rows, lift, positive_denominators, units_at
from jaxslr.runtime.primitives import either, xp
from jaxslr.runtime.trees import kept, mapped
from jaxslr.tolerances import HORIZON, LEEWAY, OUTWARD

OUTWARD_GROWTH = 4  # each cut of an open band lies about this many times as far out as the last

Band = Float[Array, " 2"]
Hint = Float[Array, " ratios+1"]  # the mix, and the least value of its denominator; NaN if this node is to measure that


class Data(NamedTuple):
    """What all the boxes of an instance share."""

    region: lp.Polytope
    objective: Objective
    den_range: Float[Any, "*batch 2 ratios"]
    linear_floor: Float[Any, "*batch"]
    point: Float[Any, "*batch columns"]  # an ordinary one, which sets the units
    step: Float[Any, "*batch columns"] | None  # if so, the variables follow t as further edges


def bound(kernel: lp.Kernel, data: Data, box: Box, hint: Hint, request: Request) -> Bounded:
    """Bound the box by the LP on its band; or, if its hint lacks the mix's least denominator, measure that."""
    objective = data.objective
    mix = hint[:-1]
    measures = xp.isnan(hint[-1])
    data, band, empty = _within(data, box, request.incumbent)
    unit = units_at(objective, data.point, positive_denominators(objective, data.point))
    least_mix = xp.fmax(hint[-1], (1 - OUTWARD) * mix @ data.den_range[0])
    cut = xp.where(measures, -with_offset(-request.incumbent, objective.offset), xp.inf)
    lifted = lift(data.region, _rows(data, band, mix, least_mix, cut), band, unit)
    program = _program(objective, lifted, band, mix, measures, request)
    # An interior point that stops early has multipliers on idle ratios too, which would spoil the mix.
    solution = kernel.solve(program if kernel.start else program._replace(cutoff=xp.inf))
    proof = lp.certify(program, solution)
    lower = xp.where(empty | (proof.bound == xp.inf), xp.inf, with_offset(proof.bound, objective.offset))
    z_and_t = solution.point * unit
    z = z_and_t[:-1]
    point, value = integers.candidate(data.region, objective, data.step, solution._replace(point=z))

    slack = request.slack(lower, value)
    ends = box_of(lifted.region) * unit
    tight = tightened(ends, proof.reduced_costs / unit, slack)  # NaN where an open end binds
    tight = xp.where(measures | xp.isnan(tight), ends, tight)
    middle = _middle(tight[:, -1], unit[-1])
    moves_outward = xp.isinf(band).any() & (xp.abs(middle) < HORIZON * unit[-1])
    bounded = Bounded(
        bound=lower,
        value=value,
        point=point,
        box=tight[:, -1:],
        hint=_childrens_hint(objective, proof.duals / lifted.row_unit, mix, z),
        branching_variable=xp.int64(0),
        branching_points=xp.full(2, middle),
        branches=xp.bool_(True),
        sound=proof.sound | moves_outward,
        solution=solution,
    )
    if data.step is not None:
        error = objective.at(z) - (z_and_t[-1] + objective.linear @ z + objective.offset)
        all_edges = xp.concatenate([bounded.box, tight[:, :-1]], axis=1)
        bounded = integers.branch(bounded._replace(box=all_edges), box_of(data.region), data.step, z, error, slack)
        # Children that keep the band keep its mix too, and so need not measure again.
        splits_band = bounded.branches & (bounded.branching_variable == 0)
        bounded = bounded._replace(hint=xp.where(splits_band, bounded.hint, hint))

    measured = bounded._replace(
        bound=xp.where(lower == xp.inf, lower, -xp.inf),
        hint=xp.append(mix, xp.maximum(least_mix, proof.bound)),
        branches=xp.bool_(False),
        sound=xp.bool_(True),
    )
    return either(measures, lambda: measured, lambda: bounded)


def _within(data: Data, box: Box, incumbent: Scalar) -> tuple[Data, Band, Flag]:
    """Move the variables' edges, if the box has any, into the data.

    Return the data, the part of t's edge that can beat the incumbent, and whether no point of the box can.
    """
    if data.step is not None:
        lo = box[0, 1:]
        hi = box[:, 1:].max(0)
        forms = xp.concatenate([data.objective.den, data.objective.linear[None]])
        ranges = xp.stack(intervals.ranges(forms, lo, hi))
        data = data._replace(
            region=data.region._replace(lo=lo, hi=hi),
            den_range=xp.clip(ranges[:, :-1], data.den_range[0], data.den_range[1]),
            linear_floor=xp.maximum(data.linear_floor, ranges[0, -1]),
        )
    a, b = box[:, 0]
    floor = with_offset(data.linear_floor, data.objective.offset)
    ceiling = -with_offset(floor, -incumbent)  # incumbent - floor, rounded up
    empty = (box[0] > box[1]).any() | (ceiling < a)
    return data, xp.stack([a, xp.clip(ceiling, a, b)]), empty


def _rows(data: Data, band: Band, mix: Ratios, least_mix: Scalar, cut: Scalar) -> Rows:
    """Return the rows at b, those at a, the mix's, and t + linear.z <= cut. One with an infinite part is left idle."""
    objective = data.objective
    a, b = band
    least_den, greatest_den = data.den_range
    tau = xp.append(0 * data.point[:-1], 1)

    def about(level: Scalar, rows: Rows) -> Rows:
        """Return the rows with t - level in place of t."""
        shift = (level * rows.slope)[:, None] * tau
        return Rows(rows.forms + shift, rows.terms + xp.abs(shift), rows.slope)

    at_a = level_rows(objective, a, greatest_den)
    at_b = level_rows(objective, b, least_den)
    roundings = 1 + len(mix) / 4  # the safe bound allows each entry a few, and a mix has one for each ratio
    mixed = Rows(forms=(mix @ at_b.forms)[None], terms=(roundings * mix @ at_b.terms)[None], slope=least_mix[None])
    beats = Rows(forms=objective.linear[None], terms=xp.abs(objective.linear)[None], slope=-xp.ones(1))
    parts = about(b, at_b), about(a, at_a), about(b, mixed), about(cut, beats)
    rows = mapped(lambda *each: xp.concatenate(each), *parts)
    usable = xp.isfinite(rows.terms.sum(1))
    return Rows(
        forms=xp.where(usable[:, None], rows.forms, 0),
        terms=xp.where(usable[:, None], rows.terms, 0),
        slope=xp.where(usable, rows.slope, 0),
    )


def _program(
    objective: Objective, lifted: Lifted, band: Band, mix: Ratios, measures: Flag, request: Request
) -> lp.Program:
    """Return the LP that minimises t + linear.z; or, at a node that measures, the mix's denominator."""
    program = request.program(lifted.region, xp.append(objective.linear, 1) * lifted.unit, None, objective.offset)
    mix_cost = xp.append(mix @ objective.den, 0) * lifted.unit
    mix_terms = xp.append(mix @ xp.abs(objective.den), 0) * lifted.unit
    mix_accuracy = xp.minimum(program.accuracy / (band[1] - band[0]), LEEWAY)
    return program._replace(
        cost=xp.where(measures, mix_cost, program.cost),
        cost_terms=xp.where(measures, mix_terms, xp.abs(program.cost)),
        cutoff=xp.where(measures, xp.inf, program.cutoff),
        accuracy=xp.where(measures, mix_accuracy, program.accuracy),
        row_terms=lifted.terms,
    )


def _childrens_hint(objective: Objective, duals: Float[Array, " rows"], mix: Ratios, z: Columns) -> Hint:
    """Return the next mix, still unmeasured: each ratio's multipliers in all its rows, for a denominator of 1 at z."""
    p = len(mix)
    multipliers = xp.maximum(-duals[-2 * p - 2 :], 0)  # of the rows of `_rows`
    at_b = multipliers[:p]
    at_a = multipliers[p : 2 * p]
    on_mix = multipliers[2 * p]
    mix = at_b + at_a + on_mix * mix
    bottom = mix @ (objective.den @ z)
    return xp.where(bottom > 0, xp.append(mix / bottom, xp.nan), 0)


def _middle(band: Band, size: Scalar) -> Scalar:
    """Return where to split a band. An open one is cut ever farther out."""
    a, b = band
    near = xp.clip(0, a, b)
    growth = xp.where(b == xp.inf, OUTWARD_GROWTH, -OUTWARD_GROWTH)
    outward = near + growth * (size + xp.abs(near))
    return xp.where(xp.isinf(band).any(), outward, band.mean())


def plans(presolved: Presolved, extremes: Extremes) -> Iterator[Plan]:
    """Yield a plan for the bounded regions, and one for the others. The first band starts at the highest floor."""
    for compact in np.unique(presolved.compact).tolist():
        part = kept(presolved, presolved.compact == compact)
        count, ratios = part.floor.shape
        data = Data(part.region, part.objective, part.den_range, part.linear_floor, part.best_point, part.step)
        band = np.stack([part.floor.max(1), np.full(count, np.inf)], axis=1)
        box = band[..., None]
        if part.step is not None:
            box = np.concatenate([box, integers.rounded(part.box, part.step)], axis=2)
        yield Plan(bound, part.index, data, box, hint=np.zeros((count, ratios + 1)), needs_vertices=not compact)


RELAXATION = Relaxation(plans, excels=always, has_rows_for_ratios=False, needs_incumbent=False)

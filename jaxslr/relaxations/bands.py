"""The largest ratio beside a linear term or integers: boxes of its value t. With t in [a, b] and D in [l, u],

    N - b D <= (t - b) l      and      N - a D <= (t - a) u.

These err in proportion to b - a, which would take thousands of boxes around a smooth optimum. So the first kind is also
stated for the mix of the ratios that the parent's multipliers make, with an l that one more LP finds among only the
points that can beat the incumbent. Those lie close together, and the error falls with (b - a)^2.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxslr import lp
from jaxslr.lazy_jax import Array
from jaxslr.lp import intervals
from jaxslr.lp.extremes import Extremes
from jaxslr.relaxations import integers
from jaxslr.relaxations import level as lifting
from jaxslr.relaxations.interface import Bounded, Box, Goal, Plan, Relaxation, Scalar, always, tightened, with_offset
from jaxslr.relaxations.level import Rows
from jaxslr.relaxations.presolved import Objective, Presolved
from jaxslr.runtime.primitives import either, xp
from jaxslr.runtime.trees import kept, mapped
from jaxslr.tolerances import HORIZON, LEEWAY, OUTWARD, WHOLE

Hint = Float[Array, " ratios+1"]  # the mix, and the least value of its denominator; NaN if this node is to find that


class Data(NamedTuple):
    region: lp.Polytope
    objective: Objective
    den_range: Float[Any, "*batch 2 ratios"]
    linear_floor: Float[Any, "*batch"]
    point: Float[Any, "*batch columns"]  # an ordinary one, which sets the units
    step: Float[Any, "*batch columns"] | None  # if so, the variables follow t as further edges


def bound(kernel: lp.Kernel, data: Data, box: Box, hint: Hint, goal: Goal) -> Bounded:
    """What the LP says about the box; or else only the box with the hint that it lacked."""
    _, den, linear, offset = data.objective
    mix = hint[:-1]
    measures = xp.isnan(hint[-1])
    data, band, empty = _within(data, box, goal.incumbent)
    unit = lifting.units(data.objective, data.point, lifting.weights(data.objective, data.point))
    least = xp.fmax(hint[-1], (1 - OUTWARD) * mix @ data.den_range[0])
    cut = xp.where(measures, -with_offset(-goal.incumbent, offset), xp.inf)
    lifted = lifting.lifted(data.region, _rows(data, band, mix, least, cut), band, unit)
    program = goal.program(lifted.region, xp.append(linear, 1) * unit, None, offset)
    on_mix, mix_terms = (xp.append(mix @ forms, 0) * unit for forms in (den, xp.abs(den)))
    cost, cost_terms, cutoff, accuracy = either(
        measures,
        lambda: (on_mix, mix_terms, xp.inf, xp.minimum(program.accuracy / (band[1] - band[0]), LEEWAY)),
        lambda: (program.cost, xp.abs(program.cost), program.cutoff, program.accuracy),
    )
    program = program._replace(
        cost=cost, cutoff=cutoff, accuracy=accuracy, cost_terms=cost_terms, row_terms=lifted.terms
    )
    # An interior point that stops early has multipliers on idle ratios too, which would spoil the mix.
    solution = kernel.solve(program if kernel.start else program._replace(cutoff=xp.inf))
    proof = lp.certify(program, solution)
    z, t = xp.split(solution.point * unit, [len(linear)])
    lower = xp.where(empty | (proof.bound == xp.inf), xp.inf, with_offset(proof.bound, offset))
    best = z
    value = xp.where(solution.feasible, data.objective.at(z), xp.inf)
    if data.step is not None:
        best, value = integers.nearest(data.region, data.objective, data.step, solution._replace(point=z))

    slack = xp.minimum(goal.incumbent, value) - lower
    prices = proof.reduced_costs / unit
    ends = xp.stack([lifted.region.lo, lifted.region.hi]) * unit
    tight = tightened(ends, prices, slack)  # NaN where an open end binds
    ends = xp.where(measures | xp.isnan(tight), ends, tight)
    middle = _middle(ends[:, -1], unit[-1])
    sound = proof.sound | xp.isinf(band).any() & (xp.abs(middle) < HORIZON * unit[-1])
    mixed = _mixed(data.objective, proof.duals / lifted.row_unit, mix, z)
    split = Bounded(
        lower, value, best, ends[:, -1:], mixed, xp.int64(0), xp.full(2, middle), xp.bool_(True), sound, solution
    )
    if data.step is not None:
        error = data.objective.at(z) - (t[0] + linear @ z + offset)
        split = _with_integers(split, ends[:, :-1], data.step, z, hint, error > integers.ERROR_SHARE * slack)
    measured = split._replace(
        bound=xp.where(lower == xp.inf, lower, -xp.inf),
        hint=xp.append(mix, xp.maximum(least, proof.bound)),
        branches=xp.bool_(False),
        sound=xp.bool_(True),
    )
    return either(measures, lambda: measured, lambda: split)


def _within(data: Data, box: Box, incumbent: Scalar) -> tuple[Data, Float[Array, " 2"], Bool[Array, ""]]:
    """The data within the variables' edges, the part of t's edge that can beat the incumbent, and whether none can."""
    empty = (box[0] > box[1]).any()
    if data.step is not None:
        lo = box[0, 1:]
        hi = box[:, 1:].max(0)
        forms = xp.concatenate([data.objective.den, data.objective.linear[None]])
        ranges = xp.stack(intervals.ranges(forms, lo, hi))
        data = data._replace(
            region=data.region._replace(lo=lo, hi=hi),
            den_range=xp.clip(ranges[:, :-1], *data.den_range),
            linear_floor=xp.maximum(data.linear_floor, ranges[0, -1]),
        )
    ceiling = -with_offset(with_offset(data.linear_floor, data.objective.offset), -incumbent)
    return data, xp.stack([box[0, 0], xp.clip(ceiling, *box[:, 0])]), empty | (ceiling < box[0, 0])


def _rows(data: Data, band: Float[Array, " 2"], mix: Float[Array, " ratios"], least: Scalar, cut: Scalar) -> Rows:
    """The rows at b, those at a, the mix's, and t + linear.z <= cut. One with an infinite part is left idle."""
    objective = data.objective
    tau = xp.append(0 * data.point[:-1], 1)

    def about(level: Scalar, rows: Rows) -> Rows:
        shift = (level * rows.slope)[:, None] * tau
        return Rows(rows.forms + shift, rows.terms + xp.abs(shift), rows.slope)

    at_a, at_b = (lifting.level_rows(objective, level, slope) for level, slope in zip(band, data.den_range[::-1]))
    summed = 1 + len(mix) / 4  # the safe bound allows each entry a few roundings, and a mix has one for each ratio
    mixed = Rows((mix @ at_b.forms)[None], (summed * mix @ at_b.terms)[None], least[None])
    beats = about(cut, Rows(objective.linear[None], xp.abs(objective.linear)[None], -xp.ones(1)))
    parts = about(band[1], at_b), about(band[0], at_a), about(band[1], mixed), beats
    forms, terms, slope = mapped(lambda *each: xp.concatenate(each), *parts)
    usable = xp.isfinite(terms.sum(1))
    return Rows(*(xp.where(usable, a.T, 0).T for a in (forms, terms, slope)))


def _mixed(objective: Objective, duals: Float[Array, " rows"], mix: Float[Array, " ratios"], z: Array) -> Hint:
    """The children's mix: each ratio's multipliers in all its rows, for a denominator of 1 at z."""
    p = len(mix)
    prices = xp.maximum(-duals[-2 * p - 2 :], 0)
    mix = prices[:p] + prices[p : 2 * p] + prices[-2] * mix
    bottom = mix @ (objective.den @ z)
    return xp.append(xp.where(bottom > 0, mix / bottom, 0), xp.where(bottom > 0, xp.nan, 0))


def _middle(band: Float[Array, " 2"], size: Scalar) -> Scalar:
    """Where to split a band. An open one is cut ever farther out."""
    near = xp.clip(0, *band)
    outward = near + xp.where(band[1] == xp.inf, 4, -4) * (size + xp.abs(near))
    return xp.where(xp.isinf(band).any(), outward, band.mean())


def _with_integers(bounded: Bounded, box: Box, step: Array, z: Array, hint: Hint, errs: Bool[Array, ""]) -> Bounded:
    """What is known of the variables' edges too. A fractional integer is split unless the band `errs` by much."""
    box = integers.rounded(box, step)
    fractions = integers.fractions(z, step)
    variable, points, is_open = integers.split(box, step, z, fractions)
    on_band = bounded._replace(box=xp.concatenate([bounded.box, box], axis=1))
    on_integer = on_band._replace(
        hint=hint, branching_variable=1 + variable, branching_points=points, sound=xp.bool_(True)
    )
    wanted = is_open & ((fractions.max() >= WHOLE) & ~errs | ~bounded.sound)
    return either(wanted, lambda: on_integer, lambda: on_band)


def plans(presolved: Presolved, extremes: Extremes) -> Iterator[Plan]:
    """A plan for the bounded regions, and one for the others. The first band starts at the highest floor."""
    for compact in np.unique(presolved.compact).tolist():
        part = kept(presolved, presolved.compact == compact)
        data = Data(part.region, part.objective, part.den_range, part.linear_floor, part.best_point, part.step)
        box = np.stack([part.floor.max(1), np.full(len(part.index), np.inf)], axis=1)[..., None]
        if part.step is not None:
            box = np.concatenate([box, integers.rounded(part.box, part.step)], axis=2)
        hint = np.zeros((len(box), part.floor.shape[1] + 1))
        yield Plan(bound, part.index, data, box, hint, needs_vertices=not compact)


RELAXATION = Relaxation(plans, always, has_rows_for_ratios=False, needs_incumbent=False)

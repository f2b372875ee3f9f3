"""Boxes of binary picks, for any number of ratios (a + n.x) / (d + v.x) with d > 0 and v >= 0, as in logit choice.

Let N / B be a ratio at the picks that a box has made already, and let U be its denominator with every open pick made
too. For any level s, and with g = n - s v,

    t(x) - s = (N - s B + sum over the open j of g_j x_j) / D(x)

Two levels give planes below t. No slope of theirs exceeds what one pick can change, however large v is.

    gains   At s = N / B the constant is zero. A pick with g_j < 0 gains at most what it would alone, g_j / (B + v_j).
            For shares of a market, that is submodularity (Nemhauser, Wolsey and Fisher, 1978).
    floor   At the ratio's least value on the box, the numerator is never negative, so U may stand for D. That least
            value is reached by making every pick with g_j < 0 (Talluri and van Ryzin, 2004).
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxslr import lp
from jaxslr.lazy_jax import Array
from jaxslr.lp.extremes import Extremes
from jaxslr.relaxations import integers
from jaxslr.relaxations.chords import are_constant, convexity
from jaxslr.relaxations.interface import (
    Bounded,
    Box,
    Columns,
    Objective,
    Plan,
    Presolved,
    Ratios,
    Relaxation,
    Request,
    Scalar,
    always,
    tightened,
    with_offset,
)
from jaxslr.runtime.primitives import while_loop, xp
from jaxslr.tolerances import EPS, VAST_EDGE, WHOLE

FEW_PICKS = 24  # up to this many it is about as fast as tangents, and one program then serves pulls of any size
PASSES = 100  # over the ratios' coefficients, for one box


class Data(NamedTuple):
    """What all the boxes of an instance share."""

    region: lp.Polytope
    objective: Objective
    step: Float[Any, "*batch columns"]


class Choice(NamedTuple):
    """The ratios as one box sees them. The slopes are those of its open picks, and zero for any other column."""

    top: Ratios  # N
    bottom: Ratios  # B
    num: Float[Array, "ratios columns"]  # n
    pull: Float[Array, "ratios columns"]  # v
    error: Ratios  # more than rounding can change a ratio by, at any point of the box


class Plane(NamedTuple):
    """A plane below the sum of the ratios, in the picks x."""

    slope: Columns
    constant: Scalar


def bound(kernel: lp.Kernel, data: Data, box: Box, hint: Float[Array, " 0"], request: Request) -> Bounded:
    """Bound the box by the LP on the plane of gains, and by the floor's plane without the rows."""
    objective = data.objective
    lo, hi = box
    # A pick may count from 0 down to -1, as when a variable says that a site is closed.
    sign = xp.where((objective.den < 0).any(0) & (lo < hi), -1.0, 1.0)
    rounding = (sum(objective.den.shape) + 8) * EPS
    choice = _choice(objective, box, sign, rounding)
    linear_error = rounding * (xp.abs(objective.linear) @ xp.maximum(xp.abs(lo), xp.abs(hi)))

    gains = _gains(choice)
    constant = with_offset(gains.constant - linear_error, objective.offset)
    region = data.region._replace(lo=lo, hi=xp.maximum(lo, hi))
    program = request.program(region, objective.linear + sign * gains.slope, None, constant)
    solution = kernel.solve(program)
    proof = lp.certify(program, solution)
    by_gains = with_offset(proof.bound, constant)

    floor = _floor(choice)
    cost = objective.linear + sign * floor.slope
    corner = xp.where(cost < 0, hi, lo)
    by_floor = with_offset(cost @ corner + floor.constant - linear_error, objective.offset)

    point, value = integers.candidate(data.region, objective, data.step, solution)
    at_corner = solution._replace(point=corner, feasible=xp.bool_(False))
    _, corner_value = integers.candidate(data.region, objective, data.step, at_corner)
    point = xp.where(corner_value < value, corner, point)
    value = xp.minimum(value, corner_value)

    # The method has no split of its own: only fixing a pick can raise its bound.
    lower = xp.where((lo > hi).any(), xp.inf, xp.fmax(by_gains, by_floor))
    tight = tightened(box, proof.reduced_costs, request.slack(by_gains, value))
    also_tight = tightened(box, cost, request.slack(by_floor, value))
    bounded = Bounded(
        bound=lower,
        value=value,
        point=point,
        box=xp.stack([xp.maximum(tight[0], also_tight[0]), xp.minimum(tight[1], also_tight[1])]),
        hint=hint,
        branching_variable=xp.int64(0),
        branching_points=box[:, 0],
        branches=xp.bool_(False),
        sound=xp.bool_(False),
        solution=solution,
    )
    # Making the pick that promises most is the greedy choice, and corrects the bound most.
    z = solution.point
    scores = xp.abs(gains.slope * z) + WHOLE * integers.fractions(z, data.step)
    return integers.branch(bounded, box, data.step, z, xp.float64(0), request.slack(lower, value), scores)


def _choice(objective: Objective, box: Box, sign: Columns, rounding: float) -> Choice:
    lo, hi = box
    made = xp.where(sign < 0, hi, lo)
    is_open = xp.where(lo < hi, sign, 0)
    bottom = objective.den @ made
    num = objective.num * is_open
    pull = objective.den * is_open
    size = xp.abs(objective.num) @ xp.abs(made) / bottom + (xp.abs(num) / (bottom[:, None] + pull)).sum(1)
    return Choice(objective.num @ made, bottom, num, pull, 8 * rounding * size)


def _gains(choice: Choice) -> Plane:
    """Return the plane at the level of the picks that are made."""
    level = choice.top / choice.bottom - choice.error
    g = choice.num - level[:, None] * choice.pull
    least_den = choice.bottom[:, None] + choice.pull
    greatest_den = choice.bottom + choice.pull.sum(1)
    slopes = g / xp.where(g < 0, least_den, greatest_den[:, None])
    return Plane(slopes.sum(0), (level - choice.error).sum())


def _floor(choice: Choice) -> Plane:
    """Return the plane just below each ratio's least value, which Dinkelbach's steps find."""

    def value_of_picks_below(level: Ratios) -> Ratios:
        # The margin drops a huge pull that only ties with the level, which would hide all smaller ones.
        made = choice.num < (level - choice.error)[:, None] * choice.pull
        top = choice.top + xp.where(made, choice.num, 0).sum(1)
        return top / (choice.bottom + xp.where(made, choice.pull, 0).sum(1))

    def falls(levels: tuple[Ratios, Ratios]) -> Bool[Array, " ratios"]:
        level, next_level = levels
        return next_level < level - choice.error / 2

    def step(levels: tuple[Ratios, Ratios]) -> tuple[Ratios, Ratios]:
        level = xp.where(falls(levels), levels[1], levels[0])
        return level, value_of_picks_below(level)

    first = choice.top / choice.bottom
    least, _ = while_loop(lambda levels: falls(levels).any(), step, (first, value_of_picks_below(first)))
    level = least - choice.error
    greatest_den = choice.bottom + choice.pull.sum(1)
    slopes = (choice.num - level[:, None] * choice.pull) / greatest_den[:, None]
    return Plane(slopes.sum(0), (level - choice.error - xp.minimum(slopes, 0).sum(1)).sum())


def takes(presolved: Presolved, chosen_freely: bool = True) -> Bool[np.ndarray, " batch"]:
    """Find the instances that have only such ratios, and on which tangents would be slower or useless.

    If the user has named another method, it is not `chosen_freely`, and takes only what that one would struggle with.
    """
    fits = _has_only_picks(presolved)
    if not fits.any():
        return fits
    den = presolved.objective.den
    _, ratios, columns = den.shape

    # A tiny d alone does not count: once the empty choice is split off, the least pull stands in its place.
    pulls = np.abs(den[..., :-1])
    least_step = np.where(pulls > 0, pulls, np.inf).min(2)
    is_vast = presolved.den_range[:, 1] >= VAST_EDGE * np.maximum(presolved.den_range[:, 0], least_step)
    are_shares = are_constant(convexity(presolved).num).all(1)  # convex, so that tangents are at their best
    pays_for_shares = (ratios >= columns) | ~presolved.steady.all(1)
    is_small = chosen_freely and columns - 1 <= FEW_PICKS
    return fits & (is_vast.any(1) | np.where(are_shares, pays_for_shares, is_small))


def _has_only_picks(presolved: Presolved) -> Bool[np.ndarray, " batch"]:
    num = presolved.objective.num
    den = presolved.objective.den
    box = _whole_box(presolved)
    whole = presolved.step == 1
    counts_up = whole & (box[:, 0] >= 0) & (box[:, 1] <= 1) & (den >= 0).all(1)
    counts_down = whole & (box[:, 0] >= -1) & (box[:, 1] <= 0) & (den <= 0).all(1) & (den < 0).any(1)
    absent = (den == 0).all(1) & (num == 0).all(1)
    return (counts_up | counts_down | absent)[:, :-1].all(1) & (den[..., -1] > 0).all(1)


def plans(presolved: Presolved, extremes: Extremes) -> Iterator[Plan]:
    """Yield the one plan, whose first box is the region's."""
    data = Data(presolved.region, presolved.objective, presolved.step)
    batch, rows, columns = presolved.region.rows.shape
    node_work = (PASSES * presolved.objective.den.shape[1] + (rows + 8) ** 2) * columns
    yield Plan(bound, presolved.index, data, _whole_box(presolved), hint=np.zeros((batch, 0)), node_work=node_work)


def _whole_box(presolved: Presolved) -> Float[np.ndarray, "batch 2 columns"]:
    return integers.rounded(presolved.box, np.asarray(presolved.step))


RELAXATION = Relaxation(plans, excels=always, takes=takes, has_rows_for_ratios=False, needs_incumbent=False)

"""Boxes of binary variables, for any number of ratios s + a / (d + v.x) with a, v >= 0: shares of a market.

Such a ratio falls by less with each site that is opened. So at the set S that a box has opened already,

    f(x) >= f(S) + sum over the other j of (f(S + j) - f(S)) x_j

(Nemhauser, Wolsey and Fisher, 1978). No coefficient exceeds a / d however large v is, where tangents are useless.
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
    Objective,
    Plan,
    Presolved,
    Relaxation,
    Request,
    always,
    tightened,
    with_offset,
)
from jaxslr.runtime.primitives import xp
from jaxslr.tolerances import EPS, WHOLE


class Data(NamedTuple):
    """What all the boxes of an instance share."""

    region: lp.Polytope
    objective: Objective  # with constant numerators
    step: Float[Any, "*batch columns"]


def bound(kernel: lp.Kernel, data: Data, box: Box, hint: Float[Array, " 0"], request: Request) -> Bounded:
    """Bound the box by the LP on what each site would gain if it alone were opened."""
    objective = data.objective
    lo, hi = box
    counts_down = (objective.den < 0).any(0)  # from 0 to -1, as when a variable says that a site is closed
    bottom = objective.den @ xp.where(counts_down, hi, lo)
    ratios = objective.num[:, -1] / bottom
    attraction = xp.abs(objective.den)
    captured = attraction / (attraction + bottom[:, None])  # the share of each ratio that each site would take away
    rounding = (sum(objective.den.shape) + 8) * EPS
    gains = xp.where(lo < hi, (1 + rounding) * (ratios @ captured), 0)
    cost = objective.linear + xp.where(counts_down, gains, -gains)
    constant = with_offset((1 - rounding) * ratios.sum(), objective.offset)

    region = data.region._replace(lo=lo, hi=xp.maximum(lo, hi))
    program = request.program(region, cost, None, constant)
    solution = kernel.solve(program)
    proof = lp.certify(program, solution)
    lower = xp.where((lo > hi).any(), xp.inf, with_offset(proof.bound, constant))
    point, value = integers.candidate(data.region, objective, data.step, solution)
    slack = request.slack(lower, value)

    # The method has no split of its own: only fixing a site can raise its bound.
    bounded = Bounded(
        bound=lower,
        value=value,
        point=point,
        box=tightened(box, proof.reduced_costs, slack),
        hint=hint,
        branching_variable=xp.int64(0),
        branching_points=box[:, 0],
        branches=xp.bool_(False),
        sound=xp.bool_(False),
        solution=solution,
    )
    # Opening the site that promises most is the greedy choice, and corrects the bound most.
    z = solution.point
    scores = gains * xp.abs(z) + WHOLE * integers.fractions(z, data.step)
    return integers.branch(bounded, box, data.step, z, error=xp.float64(0), slack=slack, scores=scores)


def takes(presolved: Presolved) -> Bool[np.ndarray, " batch"]:
    """Find the instances that have only such ratios, and either more of them than variables, or v on many scales."""
    den = presolved.objective.den
    _, ratios, columns = den.shape
    box = _whole_box(presolved)
    whole = presolved.step == 1
    counts_up = whole & (box[:, 0] >= 0) & (box[:, 1] <= 1) & (den >= 0).all(1)
    counts_down = whole & (box[:, 0] >= -1) & (box[:, 1] <= 0) & (den <= 0).all(1)
    absent = (den == 0).all(1)
    only_sites = (counts_up | counts_down | absent)[:, :-1].all(1)
    are_shares = (den[..., -1] > 0) & are_constant(convexity(presolved).num)
    pays = (ratios >= columns) | ~presolved.steady.all(1)
    return only_sites & are_shares.all(1) & pays


def plans(presolved: Presolved, extremes: Extremes) -> Iterator[Plan]:
    """Yield the one plan, whose first box is the region's."""
    given = presolved.objective
    batch, ratios, _ = given.den.shape
    parts = convexity(presolved)
    rounding = (ratios + 8) * EPS * np.abs(parts.shift).sum(1)
    offset = given.offset + parts.shift.sum(1) - rounding
    data = Data(presolved.region, Objective(parts.num, given.den, given.linear, offset), presolved.step)
    yield Plan(bound, presolved.index, data, _whole_box(presolved), hint=np.zeros((batch, 0)))


def _whole_box(presolved: Presolved) -> Float[np.ndarray, "batch 2 columns"]:
    return integers.rounded(presolved.box, np.asarray(presolved.step))


RELAXATION = Relaxation(plans, excels=always, takes=takes, has_rows_for_ratios=False, needs_incumbent=False)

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
from jaxslr.relaxations.chords import convexity
from jaxslr.relaxations.interface import Bounded, Box, Goal, Plan, Relaxation, always, tightened, with_offset
from jaxslr.relaxations.presolved import Objective, Presolved
from jaxslr.runtime.primitives import xp
from jaxslr.tolerances import EPS, WHOLE


class Data(NamedTuple):
    region: lp.Polytope
    objective: Objective  # with constant numerators
    step: Float[Any, "*batch columns"]


def bound(kernel: lp.Kernel, data: Data, box: Box, hint: Float[Array, " 0"], goal: Goal) -> Bounded:
    """What the LP on the gains says about the box."""
    num, den, linear, offset = data.objective
    step = data.step
    lo, hi = box
    falls = (den < 0).any(0)  # such a variable counts down from 0, as when it says that a site is closed
    bottom = den @ xp.where(falls, hi, lo)
    pulls = xp.abs(den)
    ratios = num[:, -1] / bottom
    rounding = (sum(den.shape) + 8) * EPS
    gains = xp.where(lo < hi, (1 + rounding) * (ratios @ (pulls / (pulls + bottom[:, None]))), 0)
    cost = linear + xp.where(falls, gains, -gains)
    constant = with_offset((1 - rounding) * ratios.sum(), offset)
    program = goal.program(data.region._replace(lo=lo, hi=xp.maximum(lo, hi)), cost, None, constant)
    solution = kernel.solve(program)
    proof = lp.certify(program, solution)
    z = solution.point
    lower = xp.where((lo > hi).any(), xp.inf, with_offset(proof.bound, constant))
    best, value = integers.nearest(data.region, data.objective, step, solution)

    tight = integers.rounded(tightened(box, proof.reduced_costs, xp.minimum(goal.incumbent, value) - lower), step)
    # Opening the site that promises most is the greedy choice, and corrects the bound most.
    variable, points, is_open = integers.split(tight, step, z, gains * xp.abs(z) + WHOLE * integers.fractions(z, step))
    narrowed = ((tight != box) & (step > 0)).any()
    return Bounded(lower, value, best, tight, hint, variable, points, is_open, is_open | narrowed, solution)


def takes(presolved: Presolved) -> Bool[np.ndarray, " batch"]:
    """Which instances have only such ratios, and either more of them than variables, or pulls on many scales."""
    den = presolved.objective.den
    lo, hi = _box(presolved).swapaxes(0, 1)
    parts = convexity(presolved)
    up, down = ((presolved.step == 1) & (lo >= end) & (hi <= end + 1) for end in (0, -1))
    binary = up & (den >= 0).all(1) | down & (den <= 0).all(1) | (den == 0).all(1)
    falling = binary[:, :-1].all(1, keepdims=True) & (den[..., -1] > 0)
    constant = ~parts.num[..., :-1].any(2) & (parts.num[..., -1] >= 0)
    pays = (den.shape[1] >= den.shape[2]) | ~presolved.steady.all(1)
    return (falling & constant).all(1) & pays


def plans(presolved: Presolved, extremes: Extremes) -> Iterator[Plan]:
    """The one plan, whose first box is the region's."""
    _, den, linear, offset = presolved.objective
    parts = convexity(presolved)
    offset = offset + parts.shift.sum(1)
    offset = offset - (den.shape[1] + 8) * EPS * np.abs(parts.shift).sum(1)
    data = Data(presolved.region, Objective(parts.num, den, linear, offset), presolved.step)
    yield Plan(bound, presolved.index, data, _box(presolved), np.zeros((len(den), 0)))


def _box(presolved: Presolved) -> Float[np.ndarray, "batch 2 columns"]:
    return np.asarray(integers.rounded(presolved.box, np.asarray(presolved.step)))


RELAXATION = Relaxation(plans, always, takes, has_rows_for_ratios=False, needs_incumbent=False)

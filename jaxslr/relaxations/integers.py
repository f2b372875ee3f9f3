"""What integers add to the bounding of a box, whatever the method: whole ends, a whole point, and splits between.

An integer's z is a multiple of its step, which is a power of two. Other variables have a step of 0.
"""

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxslr import lp
from jaxslr.lazy_jax import Array
from jaxslr.relaxations.interface import Box, Scalar
from jaxslr.relaxations.presolved import Objective
from jaxslr.runtime.primitives import argmax, at, xp
from jaxslr.tolerances import PRIMAL_FEASIBILITY, TINY, WHOLE

ERROR_SHARE = 0.6  # a fractional integer is split unless the relaxation's own error is this share of the box's gap

Columns = Float[Array, " columns"]


def rounded(
    box: Float[np.ndarray | Array, "*batch 2 columns"], step: Float[np.ndarray | Array, "*batch columns"]
) -> Box:
    """The box around its whole points. Its ends cross if it has none."""
    xp = box.__array_namespace__()
    outward = np.array([[-1.0], [1.0]])
    step = step[..., None, :]
    return xp.where(step > 0, outward * xp.floor(outward * box / step + WHOLE) * step, box)


def nearest(region: lp.Polytope, objective: Objective, step: Columns, solution: lp.Solution) -> tuple[Columns, Scalar]:
    """The solution's point with its integers rounded; and its value, or +inf if that has cost its feasibility."""
    z = xp.where(step > 0, xp.rint(solution.point / step) * step, solution.point)

    def excess(z: Columns) -> Float[Array, " rows"]:
        return xp.maximum(region.row_lo - (activity := region.rows @ z), activity - region.row_hi)

    allowed = PRIMAL_FEASIBILITY * (xp.abs(region.rows) @ xp.abs(z))
    holds = (excess(z) <= allowed + xp.where(solution.feasible, xp.maximum(excess(solution.point), 0), 0)).all()
    return z, xp.where(holds, objective.at(z), xp.inf)


def fractions(z: Columns, step: Columns) -> Columns:
    """How many steps each integer is from a whole number."""
    return xp.where(step > 0, xp.abs(z / step - xp.rint(z / step)), 0)


def split(
    box: Box, step: Columns, z: Columns, scores: Columns
) -> tuple[Int[Array, ""], Float[Array, " 2"], Bool[Array, ""]]:
    """The open integer of highest score, the whole numbers around its z, and whether any integer is open."""
    is_open = (step > 0) & (box[0] < box[1])
    variable = argmax(xp.where(is_open, scores + TINY, 0))
    return variable, around(at(box, variable, axis=1), at(step, variable), at(z, variable)), is_open.any()


def around(ends: Float[Array, " 2"], step: Scalar, z: Scalar) -> Float[Array, " 2"]:
    """The neighbouring whole numbers within these ends that are nearest to z."""
    below = xp.clip(xp.floor(z / step) * step, ends[0], ends[1] - step)
    return xp.stack([below, below + step])

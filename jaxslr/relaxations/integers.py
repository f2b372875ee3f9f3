"""What integers add to the bounding of a box, whatever the method: whole ends, a whole point, and branching.

An integer's z is a multiple of its step, which is a power of two. Other variables have a step of 0.

`rounded`, `fractions`, `split` and `around` take one box on a device, or a batch of boxes on the host. In the user's
own units the step is 1 for each integer.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxslr import lp
from jaxslr.lazy_jax import Array
from jaxslr.relaxations.interface import Bounded, Box, Columns, Objective, Scalar
from jaxslr.runtime.primitives import at, xp
from jaxslr.tolerances import PRIMAL_FEASIBILITY, VAST_EDGE, WHOLE

ERROR_SHARE = 0.6  # a fractional integer is split unless the relaxation's own error is this share of the box's gap

Entries = Float[Any, "*#batch columns"]


class Split(NamedTuple):
    """A branching on one integer: one child has z[variable] <= below, and the other z[variable] >= above."""

    variable: Int[Any, "*batch"]
    below: Float[Any, "*batch"]
    above: Float[Any, "*batch"]
    found: Bool[Any, "*batch"]  # false if no integer can be split; the other fields then mean nothing


def rounded(box: Float[Any, "*batch 2 columns"], step: Entries) -> Float[Any, "*batch 2 columns"]:
    """Return the box shrunk onto its whole points. Its ends cross if it has none."""
    xp = box.__array_namespace__()
    outward = np.array([[-1.0], [1.0]])
    step = step[..., None, :]
    whole_ends = outward * xp.floor(outward * box / step + WHOLE) * step
    return xp.where(step > 0, whole_ends, box)


def fractions(z: Entries, step: Entries) -> Entries:
    """Return how many steps each integer is from a whole number. It is 0 where z is not finite."""
    xp = z.__array_namespace__()
    counts = xp.where((step > 0) & xp.isfinite(z), z, 0) / xp.where(step > 0, step, 1)
    return xp.abs(counts - xp.rint(counts))


def split(lo: Entries, hi: Entries, step: Entries, z: Entries, scores: Entries) -> Split:
    """Choose the integer of highest score that is not fixed yet, and the whole numbers around its z.

    The ends are whole or infinite, and the scores are >= 0. A tie goes to the last. A step of 0 rules a variable out.
    """
    xp = lo.__array_namespace__()
    columns = lo.shape[-1]
    is_open = (step > 0) & (lo < hi)
    scores = xp.where(is_open, xp.fmax(scores, 0), -1)
    variable = columns - 1 - scores[..., ::-1].argmax(-1)
    chosen = is_open & (xp.arange(columns) == variable[..., None])

    def of_chosen(entries: Entries) -> Float[Any, "*batch"]:
        return xp.where(chosen, entries, 0).sum(-1)

    own_step = of_chosen(step)
    below, above = around(of_chosen(lo), of_chosen(hi), own_step, of_chosen(z))
    are_neighbours = above - below == own_step  # beyond 2**53 steps, the next whole number is no float
    return Split(variable, below, above, found=is_open.any(-1) & are_neighbours)


def around(
    lo: Float[Any, "*batch"], hi: Float[Any, "*batch"], step: Float[Any, "*batch"], z: Float[Any, "*batch"]
) -> tuple[Float[Any, "*batch"], Float[Any, "*batch"]]:
    """Return the two neighbouring whole numbers between lo and hi that are nearest to z.

    A z that is NaN, or that has run away along an open edge, is no guide. A bounded edge is then halved, and an open
    one is cut twice as far out as it begins.
    """
    xp = lo.__array_namespace__()
    bounded = xp.isfinite(lo) & xp.isfinite(hi)
    near = xp.minimum(xp.maximum(lo, 0), hi)
    outward = xp.where(hi == xp.inf, near + xp.abs(near), near - xp.abs(near) - step)
    middle = (xp.where(bounded, lo, outward) + xp.where(bounded, hi, outward)) / 2
    is_guide = xp.abs(z) < xp.where(bounded, xp.inf, VAST_EDGE * step)
    target = xp.where(is_guide, z, middle)
    below = xp.floor(target / xp.where(step > 0, step, 1)) * step
    below = xp.minimum(xp.maximum(below, lo), hi - step)
    return below, below + step


def halves(box: Box, edge: Int[Array, ""], step: Columns | None, middle: Scalar) -> Float[Array, " 2"]:
    """Return where the first part of an edge ends and the second starts, if it is split about this middle."""
    if step is None:
        return xp.full(2, middle)
    lo, hi = at(box, edge, axis=1)
    whole_numbers = xp.stack(around(lo, hi, at(step, edge), middle))
    return xp.where(at(step, edge) > 0, whole_numbers, middle)


def candidate(
    region: lp.Polytope, objective: Objective, step: Columns | None, solution: lp.Solution
) -> tuple[Columns, Scalar]:
    """Return the solution's point with any integers rounded, and its value, which is +inf if it is not feasible."""
    if step is None:
        return solution.point, xp.where(solution.feasible, objective.at(solution.point), xp.inf)
    z = xp.where(step > 0, xp.rint(solution.point / step) * step, solution.point)
    rounding = PRIMAL_FEASIBILITY * (xp.abs(region.rows) @ xp.abs(z))
    accepted = xp.where(solution.feasible, xp.maximum(_violations(region, solution.point), 0), 0)  # by the kernel
    feasible = (_violations(region, z) <= rounding + accepted).all()
    return z, xp.where(feasible, objective.at(z), xp.inf)


def _violations(region: lp.Polytope, z: Columns) -> Float[Array, " rows"]:
    activity = region.rows @ z
    return xp.maximum(region.row_lo - activity, activity - region.row_hi)


def branch(
    bounded: Bounded,
    given: Box,
    step: Columns,
    z: Columns,
    error: Scalar,
    slack: Scalar,
    scores: Columns | None = None,
) -> Bounded:
    """Round the box of a method's result, and split an integer wherever that is better than the method's own split.

    The last edges of `bounded.box` are the variables', tightened from the whole box `given`. z is the relaxation's
    point, and `error` is by how much the method underestimates the objective there.

    An integer is split if one is fractional and the error is a small part of the slack, or if the method's own split
    cannot help. Without `scores`, the most fractional goes first.
    """
    first = bounded.box.shape[1] - len(step)
    lo, hi = rounded(bounded.box[:, first:], step)
    empty = (lo > hi).any()
    hi = xp.maximum(lo, hi)
    box = xp.stack([lo, hi])
    narrowed = ((box != given) & (step > 0)).any()

    fraction = fractions(z, step)
    choice = split(lo, hi, step, z, fraction if scores is None else scores)
    integers_to_blame = (fraction.max() >= WHOLE) & ~(error > ERROR_SHARE * slack)
    on_integer = choice.found & (integers_to_blame | ~bounded.sound)
    # If tightening has just fixed the integers that were to blame, the box is bounded again as it is.
    on_own_edge = bounded.branches & ~(integers_to_blame & narrowed)
    return bounded._replace(
        bound=xp.where(empty, xp.inf, bounded.bound),
        box=xp.concatenate([bounded.box[:, :first], box], axis=1),
        branching_variable=xp.where(on_integer, first + choice.variable, bounded.branching_variable),
        branching_points=xp.where(on_integer, xp.stack([choice.below, choice.above]), bounded.branching_points),
        branches=on_integer | on_own_edge,
        sound=bounded.sound | on_integer | narrowed,
    )

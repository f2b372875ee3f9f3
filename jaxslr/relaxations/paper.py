"""The method of Ding, Liu and Li (2022), with the repairs that docs/paper.md explains. Numbers are the paper's.

Each ratio is a product y z, with y = P(x) > 0 and z = 1 / D(x) > 0. On a box of x the product is bounded by its
linear envelopes, which gives the linear relaxation RLP. The search takes the least bound first (step k3) and
drops a box once its bound is within the gap of the best value found (step k2, repaired).
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxslr import lp
from jaxslr.lazy_jax import Array
from jaxslr.lp import intervals
from jaxslr.lp.extremes import Extremes
from jaxslr.relaxations.interface import Bounded, Box, Objective, Plan, Presolved, Relaxation, Request, with_offset
from jaxslr.runtime.primitives import argmax, at, xp

NARROW = 0.25  # rule III.A yields to the widest edge when its own choice is narrower than this share of it

Range = Float[Any, "*batch 2 ratios"]


class Data(NamedTuple):
    """What all the boxes of an instance share."""

    region: lp.Polytope  # S_0, inside the first box X^0 that the 2n LPs (2) gave
    objective: Objective  # with P > 0 and D > 0
    num_range: Range  # [l, u] of section II.A
    den_range: Range  # [1 / U, 1 / L]


class Plane(NamedTuple):
    """The plane on_y * y + on_z * z + constant, for each ratio."""

    on_y: Float[Any, " ratios"]
    on_z: Float[Any, " ratios"]
    constant: Float[Any, " ratios"]


def plans(presolved: Presolved, extremes: Extremes) -> Iterator[Plan]:
    """Yield the plan of sections I and II.A: add sigma D to each P until it is positive, then range it."""
    region = presolved.region
    objective = presolved.objective
    den_range = presolved.den_range
    least_num = extremes.ranges(region, objective.num).safe[:, 0]
    sigma = 1.01 * np.maximum(-least_num, 0) / den_range[:, 0]
    num = objective.num + sigma[..., None] * objective.den
    objective = objective._replace(num=num, offset=objective.offset - sigma.sum(1))
    data = Data(region, objective, extremes.ranges(region, num).safe, den_range)
    # The paper takes one box at a time, and bounds its halves.
    yield Plan(bound, presolved.index, data, presolved.box, hint=np.zeros((len(sigma), 0)), dives=False, breadth=2)


def lower_envelopes(y_range: Range, z_range: Range) -> tuple[Plane, Plane]:
    """Return e^1 and e^2 of (7) and (8). y z is at least each, and so at least their maximum, (9) and (10)."""
    l, u = y_range  # noqa: E741  (the paper's name)
    L, U = z_range
    return Plane(L, l, -l * L), Plane(U, u, -u * U)


def upper_envelopes(y_range: Range, z_range: Range) -> tuple[Plane, Plane]:
    """Return e^3 and e^4 of (11). y z is at most each, and so at most their minimum, (12) to (14)."""
    l, u = y_range  # noqa: E741  (the paper's name)
    L, U = z_range
    return Plane(U, l, -l * U), Plane(L, u, -L * u)


def range_on_box(forms: Float[Array, "ratios columns"], box: Box, first: Range) -> Range:
    """Return m and M below (15), by interval arithmetic. Repaired: also used for y, and cut to the first range."""
    return xp.clip(xp.stack(intervals.ranges(forms, *box)), first[0], first[1])


def rlp(data: Data, box: Box) -> lp.Program:
    """Return the LP (15) over (x, z, e), with e standing for the envelope e^l.

    Repaired: y = P(x), and z D(x) >= 1 is kept through the upper envelopes (11) of that product.
    """
    num = data.objective.num
    den = data.objective.den
    unit = xp.where(data.num_range[1] > 0, data.num_range[1], 1)  # y is measured in this, to keep rows of size 1
    y_range = range_on_box(num, box, data.num_range) / unit
    den_range = range_on_box(den, box, data.den_range)
    z_range = 1 / den_range[::-1]
    p = len(num)
    no_e = xp.zeros((p, p))
    unbounded = xp.full(p, xp.inf)

    region = lp.Polytope(
        rows=xp.pad(data.region.rows, ((0, 0), (0, 2 * p))),
        row_lo=data.region.row_lo,
        row_hi=data.region.row_hi,
        lo=xp.concatenate([box[0], z_range[0], (y_range[0] * z_range).min(0)]),
        hi=xp.concatenate([box[1], z_range[1], y_range[1] * z_range[1]]),
    )
    for plane in lower_envelopes(y_range, z_range):  # e >= plane(P(x), z)
        rows = xp.concatenate([(plane.on_y / unit)[:, None] * num, xp.diag(plane.on_z), -xp.eye(p)], axis=1)
        region = region.with_rows(rows, -unbounded, -plane.constant)
    for plane in upper_envelopes(den_range, z_range):  # plane(D(x), z) >= 1
        rows = xp.concatenate([plane.on_y[:, None] * den, xp.diag(plane.on_z), no_e], axis=1)
        region = region.with_rows(rows, 1 - plane.constant, unbounded)
    cost = xp.concatenate([data.objective.linear, xp.zeros(p), unit])
    return lp.Program(region, cost)


def splitting_edge(box: Box, x: Float[Array, " columns"]) -> Int[Array, ""]:
    """Choose by rule III.A the variable farthest from its box's faces. Repaired: the widest, if that one is narrow."""
    width = box[1] - box[0]
    distance = xp.abs(xp.minimum(box[1] - x, x - box[0]))
    chosen = argmax(distance)
    return xp.where(at(width, chosen) < NARROW * width.max(), argmax(width), chosen)


def bound(kernel: lp.Kernel, data: Data, box: Box, hint: Float[Array, " 0"], request: Request) -> Bounded:
    """Take step k2: the RLP's value is a bound (18), and its x a feasible point. The split is (19) and (20)."""
    relaxed = rlp(data, box)
    offset = data.objective.offset
    program = request.program(relaxed.region, relaxed.cost, None, offset)
    solution = kernel.solve(program)
    proof = lp.certify(program, solution)
    x = solution.point[: box.shape[1]]
    edge = splitting_edge(box, x)
    return Bounded(
        bound=with_offset(proof.bound, offset),
        value=xp.where(solution.feasible, data.objective.at(x), xp.inf),
        point=x,
        box=box,
        hint=hint,
        branching_variable=edge,
        branching_points=xp.full(2, at(box.mean(0), edge)),
        branches=xp.bool_(True),
        sound=proof.sound,
        solution=solution,
    )


RELAXATION = Relaxation(plans, needs_tight_box=True, needs_incumbent=False, needs_regularity=True)

"""The interior-point kernel: Mehrotra's primal-dual predictor-corrector.

The unknowns v = (z, s) satisfy rows z - s = 0 inside a finite box. A curve's slope k is one more dual
variable, with the optimality condition r - k d = 0, so it adds one row to the normal equations.
"""

from __future__ import annotations  # or inner functions would build their shape types on every call

from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Bool, Float, Int

from jaxslr.device.namespace import xp
from jaxslr.device.primitives import at, repeat, while_loop
from jaxslr.device.trees import mapped
from jaxslr.lazy_jax import Array
from jaxslr.lp.program import Curves, Polytope, Program, Solution
from jaxslr.tolerances import DEPENDENT, IPM_FEASIBILITY, IPM_OPTIMALITY, LEAST_REACH, NO_INTERIOR, PROXIMAL, TINY

ITERATIONS = 60
TO_BOUNDARY = 0.995
DECISIVE_GAP = 0.03  # a duality gap this share of the way to the cutoff cannot change the box's fate


class Iterate(NamedTuple):
    """Also a step between two iterates."""

    below: Float[Array, " unknowns"]  # v - lo
    above: Float[Array, " unknowns"]  # hi - v
    below_price: Float[Array, " unknowns"]
    above_price: Float[Array, " unknowns"]
    duals: Float[Array, " rows"]
    slopes: Float[Array, " curves"]


class Scaled(NamedTuple):
    """A program with its objective divided down to size 1."""

    rows: Float[Array, "rows columns"]
    lo: Float[Array, " unknowns"]
    hi: Float[Array, " unknowns"]
    inside: Bool[Array, " unknowns"]  # has an interior
    cost: Float[Array, " columns"]
    curves: Curves


class State(NamedTuple):
    iterate: Iterate
    solution: Solution
    done: Bool[Array, ""]


def solve(program: Program) -> Solution:
    """The last sound iterate. A warm start is of no use to it."""
    lp, scale = _scaled(program)
    cutoff, accuracy, (m, n) = program.cutoff / scale, program.accuracy / scale, lp.rows.shape
    iterations = xp.minimum(ITERATIONS, program.work_limit / (1 + m * m * (m + n)))

    def step(state: State) -> State:
        iterate = _advance(lp, state.iterate)
        new, lower = _appraise(lp, iterate, state.solution.steps + 1)
        target = xp.maximum(accuracy, IPM_OPTIMALITY * (1 + xp.abs(lower)))
        target = xp.maximum(target, xp.where(xp.isfinite(cutoff), DECISIVE_GAP * (cutoff - new.value), 0))
        finished = (new.feasible & (new.value - lower <= target)) | new.empty | (lower > cutoff + accuracy)
        broken = ~xp.isfinite(lower + new.value)
        solution = mapped(lambda old, now: xp.where(broken, old, now), state.solution, new)
        return State(iterate, solution, finished | broken | (new.steps >= iterations))

    first = _first_iterate(lp)
    state = State(first, _appraise(lp, first, xp.int64(0))[0], xp.bool_(False))
    end = while_loop(lambda state: ~state.done, step, state).solution
    # A side that the box cannot reach was moved in, and its price is worth nothing at the true one.
    region = program.region
    genuine = xp.where(end.duals > 0, lp.lo[n:] == region.row_lo, lp.hi[n:] == region.row_hi)
    duals = xp.where(genuine, scale * end.duals, 0)
    return end._replace(duals=duals, slopes=xp.sqrt(scale) * end.slopes, value=scale * end.value)


def _scaled(program: Program) -> tuple[Scaled, Float[Array, ""]]:
    region, curves = program.region, program.curves or Curves.none(len(program.cost))
    lo, hi = region.working_box()
    size = xp.abs(program.cost) + xp.abs(curves.tangent(curves.slope)).sum(0)
    scale = (size * (hi - lo)).max()
    scale = xp.where(scale > 0, scale, 1)
    shrink = 1 / xp.sqrt(scale)
    curves = curves._replace(share=shrink * curves.share, root0=shrink * curves.root0, slope=shrink * curves.slope)
    row_lo, row_hi = _finite_row_bounds(region._replace(lo=lo, hi=hi))
    lo, hi = xp.concatenate([lo, row_lo]), xp.concatenate([hi, row_hi])
    return Scaled(region.rows, lo, hi, hi - lo > NO_INTERIOR, program.cost / scale, curves), scale


def _finite_row_bounds(region: Polytope) -> tuple[Float[Array, " rows"], Float[Array, " rows"]]:
    """Row bounds with each open side closed beyond what the box lets the row reach, so that it never binds."""
    middle = region.rows @ (region.lo + region.hi) / 2
    reach = xp.abs(region.rows) @ (region.hi - region.lo) + LEAST_REACH
    row_lo = xp.maximum(region.row_lo, xp.minimum(middle, region.row_hi) - reach)
    return row_lo, xp.minimum(region.row_hi, xp.maximum(middle, region.row_lo) + reach)


def _first_iterate(lp: Scaled) -> Iterate:
    """The centre of the box, with equal products of distance and price."""
    half = xp.where(lp.inside, (lp.hi - lp.lo) / 2, 1)
    price = xp.where(lp.inside, 0.1 / half, 0)
    return Iterate(half, half, price, price, xp.zeros(len(lp.rows)), lp.curves.slope)


def _position(lp: Scaled, iterate: Iterate) -> tuple[Float[Array, " columns"], Float[Array, " rows"]]:
    v = xp.where(iterate.below < iterate.above, lp.lo + iterate.below, lp.hi - iterate.above)
    v = xp.where(lp.inside, v, (lp.lo + lp.hi) / 2)
    return v[: len(lp.cost)], v[len(lp.cost) :]


def _appraise(lp: Scaled, iterate: Iterate, steps: Int[Array, ""]) -> tuple[Solution, Float[Array, ""]]:
    """The iterate as a solution, and the bound that its duals give before any margin for rounding."""
    (z, s), y, k, curves = _position(lp, iterate), iterate.duals, iterate.slopes, lp.curves

    def least(prices: Float[Array, " columns"]) -> Float[Array, ""]:
        prices = xp.concatenate([prices, y])
        return (prices * xp.where(prices > 0, lp.lo, lp.hi)).sum()

    pull = y @ lp.rows
    lower = least(lp.cost + curves.tangent(k).sum(0) - pull) + (2 * k * curves.root0).sum()
    r, d = curves.roots(z), curves.den @ z
    value = lp.cost @ z + (r * r / xp.maximum(d, curves.least_den + TINY)).sum()
    activity = lp.rows @ z
    feasible = (
        xp.abs(activity - xp.clip(activity, lp.lo[len(z) :], lp.hi[len(z) :])) <= IPM_FEASIBILITY * (1 + xp.abs(s))
    ).all()
    return Solution(
        z, y, k, 0 * k, value, feasible, least(-pull) > IPM_FEASIBILITY * xp.abs(y).sum(), steps, xp.zeros(()), None
    ), lower


def _advance(lp: Scaled, iterate: Iterate) -> Iterate:
    """The next iterate: one predictor and one corrector on the same factorisation."""
    below, above, below_price, above_price = iterate[:4]
    newton = _newton_system(lp, iterate)

    def gap(point: Iterate) -> Float[Array, ""]:
        return (point.below * point.below_price + point.above * point.above_price).sum()

    predictor = newton(-below * below_price, -above * above_price)
    centring = (gap(_moved(iterate, predictor, 1.0)) / gap(iterate)) ** 3
    target = xp.where(lp.inside, centring * gap(iterate) / (2 * lp.inside.sum()), 0)
    corrector = newton(
        target - below * below_price - predictor.below * predictor.below_price,
        target - above * above_price - predictor.above * predictor.above_price,
    )
    return _moved(iterate, corrector, TO_BOUNDARY)


def _moved(iterate: Iterate, step: Iterate, share: float) -> Iterate:
    """The iterate as far along the step as keeps distances and prices positive."""
    falls = [xp.where(change < 0, -change / now, 0) for now, change in zip(iterate[:4], step[:4])]
    primal = share / xp.maximum(xp.maximum(falls[0], falls[1]).max(), share)
    dual = share / xp.maximum(xp.maximum(falls[2], falls[3]).max(), share)
    lengths = (primal, primal, dual, dual, dual, dual)
    moved = Iterate(*(now + length * change for now, length, change in zip(iterate, lengths, step)))
    return moved._replace(slopes=xp.clip(moved.slopes, iterate.slopes / 4, 4 * iterate.slopes))


def _newton_system(lp: Scaled, iterate: Iterate) -> Callable[[Array, Array], Iterate]:
    """The Newton step, as a function of the changes wanted in the products of distance and price."""
    (z, s), curves, (m, n) = _position(lp, iterate), lp.curves, lp.rows.shape
    below, above, below_price, above_price, y, k = iterate
    r, d = curves.roots(z), curves.den @ z
    stiffness = 2 * xp.maximum(d, xp.where(k > 0, r / (4 * k), 1))  # d may be negative at an infeasible iterate
    rows = xp.concatenate([lp.rows, 2 * (k[:, None] * curves.den - curves.share[:, None] * curves.num)])
    primal_residual = xp.concatenate([s - lp.rows @ z, 2 * (r - k * d)])
    gradient = xp.concatenate([lp.cost + curves.tangent(k).sum(0) - y @ lp.rows, y])
    dual_residual = gradient - below_price + above_price
    freedom = xp.where(lp.inside, 1 / (below_price / below + above_price / above + PROXIMAL), 0)
    normal = (rows * freedom[:n]) @ rows.T + xp.diag(xp.concatenate([freedom[n:], stiffness]))
    factor, weights = _inverse_factor(normal)

    def newton(at_lo: Float[Array, " unknowns"], at_hi: Float[Array, " unknowns"]) -> Iterate:
        drift = freedom * (at_lo / below - at_hi / above - dual_residual)
        wanted = primal_residual - rows @ drift[:n] + xp.pad(drift[n:], (0, len(k)))
        dy = (weights * (factor @ wanted)) @ factor
        dv = drift + freedom * xp.concatenate([dy @ rows, -dy[:m]])
        return Iterate(dv, -dv, (at_lo - below_price * dv) / below, (at_hi + above_price * dv) / above, dy[:m], dy[m:])

    return newton


def _inverse_factor(matrix: Float[Array, "size size"]) -> tuple[Float[Array, "size size"], Float[Array, " size"]]:
    """F and w with F' diag(w) F = inverse(matrix), by elimination that survives dependent rows."""
    size, index = len(matrix), xp.arange(len(matrix))
    diagonal = xp.where(index[:, None] == index, matrix, 0).sum(0)

    # Columns before j already hold F and the rest what remains of the matrix; step j's update is applied in step j + 1.
    def eliminate(j: Int[Array, ""], carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        work, left, right, weights = carry
        work = xp.where(index == j - 1, 0, work) + left[:, None] * right
        row = at(work, j)
        pivot = at(row, j)
        weight = xp.where(at(diagonal, j) > 0, 1 / xp.maximum(pivot, DEPENDENT * at(diagonal, j)), 0)
        left = xp.where(index > j, -weight * row, 0)
        return work, left, xp.where(index == j, 1, row), xp.where(index == j, weight, weights)

    zeros = xp.zeros(size)
    work, _, _, weights = repeat(size, eliminate, (matrix, zeros, zeros, zeros))
    return xp.where(index[:, None] > index, work, xp.eye(size)), weights

"""The interior-point kernel: Mehrotra's primal-dual predictor-corrector.

The unknowns v = (z, s) satisfy rows z - s = 0 inside a finite box. A curve's slope k is one more dual
variable, with the optimality condition r - k d = 0, so it adds one row to the normal equations.
"""

from __future__ import annotations  # or inner functions would build their shape types on every call

from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Bool, Float, Int

from jaxslr.lazy_jax import Array
from jaxslr.lp.program import Curves, Polytope, Program, Solution
from jaxslr.runtime.primitives import at, either, looped_or_whole, repeat, replaced, share_of_lanes, while_loop, xp
from jaxslr.runtime.trees import mapped
from jaxslr.tolerances import (
    DEPENDENT,
    IPM_FEASIBILITY,
    IPM_OPTIMALITY,
    LEAST_GIVE,
    LEAST_REACH,
    NO_INTERIOR,
    PROXIMAL,
    TINY,
)

ITERATIONS = 60
TO_BOUNDARY = 0.995
PRODUCT_SPEED = 8  # a matrix product has so many terms in the time that a pivot takes for one entry
DECISIVE_GAP = 0.1  # a duality gap this share of the way to the cutoff cannot change the box's fate
RECENTRING = 0.5  # a warm start has a duality gap of about this share of the way to the cutoff
INWARD = 0.1  # and moves no unknown by more than this share of its width
QUORUM = 0.75  # once this share of a chunk's lanes is done, the others pause rather than keep all waiting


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


class Evaluated(NamedTuple):
    """The program's forms at an iterate."""

    z: Float[Array, " columns"]
    activity: Float[Array, " rows"]
    roots: Float[Array, " curves"]
    bottoms: Float[Array, " curves"]
    pull: Float[Array, " columns"]  # of the duals
    gradient: Float[Array, " unknowns"]  # of the Lagrangian


class State(NamedTuple):
    iterate: Iterate
    forms: Evaluated
    solution: Solution
    done: Bool[Array, ""]


def solve(program: Program) -> Solution:
    """The last sound iterate, once the box's fate is clear."""
    lp, scale = _scaled(program)
    cutoff = program.cutoff / scale
    accuracy = program.accuracy / scale
    m, n = lp.rows.shape
    step_work = m * n * min(m, n) * program.region.is_large / PRODUCT_SPEED
    iterations = xp.minimum(ITERATIONS, program.work_limit / (1 + step_work))

    def appraised(iterate: Iterate, last: Solution | None) -> State:
        forms = _evaluated(lp, iterate)
        new, lower = _solution(lp, iterate, forms, last.steps + 1 if last else xp.int64(0))
        target = xp.maximum(accuracy, IPM_OPTIMALITY * (1 + xp.abs(lower)))
        target = xp.maximum(target, xp.where(xp.isfinite(cutoff), DECISIVE_GAP * (cutoff - new.value), 0))
        finished = (new.feasible & (new.value - lower <= target)) | new.empty | (lower > cutoff + accuracy)
        broken = ~xp.isfinite(lower + new.value)
        solution = mapped(lambda old, now: xp.where(broken, old, now), last, new) if last else new
        return State(iterate, forms, solution, finished | broken | (new.steps >= iterations))

    def step(state: State) -> State:
        new = appraised(_advance(lp, state.iterate, state.forms), state.solution)
        if program.guess is None:
            return new
        late = ~new.done & (share_of_lanes(state.done | new.done) >= QUORUM)
        paused = late & (new.solution.steps >= program.patience) & xp.isfinite(cutoff)
        return new._replace(solution=new.solution._replace(paused=paused), done=new.done | paused)

    first = _centre(lp)
    if program.guess is not None:
        z = program.guess[:n]
        duals = program.guess[n:] / scale
        warm = _near(lp, z, duals, cutoff, accuracy)
        cold = first
        first = either(xp.isfinite(cutoff + warm.below_price.sum()), lambda: warm, lambda: cold)
    end = while_loop(lambda state: ~state.done, step, appraised(first, None)).solution
    # A side that the box cannot reach was moved in, and its price is worth nothing at the true one.
    region = program.region
    genuine = xp.where(end.duals > 0, lp.lo[n:] == region.row_lo, lp.hi[n:] == region.row_hi)
    duals = xp.where(genuine, scale * end.duals, 0)
    slopes = xp.sqrt(scale) * end.slopes
    work = end.steps * step_work
    return end._replace(duals=duals, slopes=slopes, value=scale * end.value, work=work)


def _scaled(program: Program) -> tuple[Scaled, Float[Array, ""]]:
    region = program.region
    curves = program.curves or Curves.none(len(program.cost))
    lo, hi = region.working_box()
    size = xp.abs(program.cost) + xp.abs(curves.tangent(curves.slope)).sum(0)
    scale = (size * (hi - lo)).max()
    scale = xp.where(scale > 0, scale, 1)
    shrink = 1 / xp.sqrt(scale)
    curves = curves._replace(share=shrink * curves.share, root0=shrink * curves.root0, slope=shrink * curves.slope)
    row_lo, row_hi = _finite_row_bounds(region._replace(lo=lo, hi=hi))
    lo = xp.concatenate([lo, row_lo])
    hi = xp.concatenate([hi, row_hi])
    return Scaled(region.rows, lo, hi, hi - lo > NO_INTERIOR, program.cost / scale, curves), scale


def _finite_row_bounds(region: Polytope) -> tuple[Float[Array, " rows"], Float[Array, " rows"]]:
    """Row bounds with each open side closed beyond what the box lets the row reach, so that it never binds."""
    middle = region.rows @ (region.lo + region.hi) / 2
    reach = xp.abs(region.rows) @ (region.hi - region.lo) + LEAST_REACH
    row_lo = xp.maximum(region.row_lo, xp.minimum(middle, region.row_hi) - reach)
    return row_lo, xp.minimum(region.row_hi, xp.maximum(middle, region.row_lo) + reach)


def _centre(lp: Scaled) -> Iterate:
    """The centre of the box, with equal products of distance and price."""
    half = xp.where(lp.inside, (lp.hi - lp.lo) / 2, 1)
    price = xp.where(lp.inside, 0.1 / half, 0)
    return Iterate(half, half, price, price, xp.zeros(len(lp.rows)), lp.curves.slope)


def _near(
    lp: Scaled, z: Float[Array, " columns"], duals: Float[Array, " rows"], cutoff: Array, accuracy: Array
) -> Iterate:
    """An iterate beside a parent's solution, moved as far inside as the distance to the cutoff warrants."""
    k = lp.curves.slope
    width = lp.hi - lp.lo
    v = xp.concatenate([z, lp.rows @ z])
    gradient = _gradient(lp, duals, duals @ lp.rows, k)
    product = RECENTRING * xp.maximum(cutoff - _lower(lp, gradient, k), accuracy) / lp.inside.sum()
    nearest = xp.maximum(xp.minimum(v - lp.lo, lp.hi - v), xp.minimum(product / xp.abs(gradient), INWARD * width))
    below, above = (
        xp.where(side, nearest, width - nearest) for side in (2 * v < lp.lo + lp.hi, 2 * v >= lp.lo + lp.hi)
    )
    below = xp.where(lp.inside, below, 1)
    above = xp.where(lp.inside, above, 1)
    below_price, above_price = [
        xp.where(lp.inside, xp.maximum(sign * gradient, product / each), 0) for sign, each in ((1, below), (-1, above))
    ]
    return Iterate(below, above, below_price, above_price, duals, k)


def _position(lp: Scaled, iterate: Iterate) -> Float[Array, " unknowns"]:
    v = xp.where(iterate.below < iterate.above, lp.lo + iterate.below, lp.hi - iterate.above)
    return xp.where(lp.inside, v, (lp.lo + lp.hi) / 2)


def _gradient(
    lp: Scaled, duals: Float[Array, " rows"], pull: Float[Array, " columns"], k: Float[Array, " curves"]
) -> Float[Array, " unknowns"]:
    return xp.concatenate([lp.cost + lp.curves.tangent(k).sum(0) - pull, duals])


def _lower(lp: Scaled, gradient: Float[Array, " unknowns"], k: Float[Array, " curves"]) -> Float[Array, ""]:
    """The bound that the multipliers give, before any margin for rounding."""
    return (gradient * xp.where(gradient > 0, lp.lo, lp.hi)).sum() + (2 * k * lp.curves.root0).sum()


def _evaluated(lp: Scaled, iterate: Iterate) -> Evaluated:
    z = _position(lp, iterate)[: len(lp.cost)]
    pull = iterate.duals @ lp.rows
    gradient = _gradient(lp, iterate.duals, pull, iterate.slopes)
    return Evaluated(z, lp.rows @ z, lp.curves.roots(z), lp.curves.den @ z, pull, gradient)


def _solution(
    lp: Scaled, iterate: Iterate, forms: Evaluated, steps: Int[Array, ""]
) -> tuple[Solution, Float[Array, ""]]:
    """The iterate as a solution, and its bound."""
    z, activity, r, d, pull, gradient = forms
    y = iterate.duals
    k = iterate.slopes
    value = lp.cost @ z + (r * r / xp.maximum(d, lp.curves.least_den + TINY)).sum()
    excess = xp.abs(activity - xp.clip(activity, lp.lo[len(z) :], lp.hi[len(z) :]))
    feasible = (excess <= IPM_FEASIBILITY * (1 + xp.abs(activity))).all()
    empty = _lower(lp, xp.concatenate([-pull, y]), 0 * k) > IPM_FEASIBILITY * xp.abs(y).sum()
    return Solution(z, y, k, 0 * k, value, feasible, empty, steps, xp.zeros(()), None, xp.bool_(False)), _lower(
        lp, gradient, k
    )


def _advance(lp: Scaled, iterate: Iterate, forms: Evaluated) -> Iterate:
    """The next iterate: one predictor and one corrector on the same factorisation."""
    below, above, below_price, above_price = iterate[:4]
    newton = _newton_system(lp, iterate, forms)

    def gap(point: Iterate) -> Float[Array, ""]:
        return (point.below * point.below_price + point.above * point.above_price).sum()

    predictor = newton(-below * below_price, -above * above_price)
    primal, dual = _step_lengths(iterate, predictor, 1.0)
    centring = (gap(_moved(iterate, predictor, primal, dual)) / gap(iterate)) ** 3
    # A predictor that is blocked at once has a huge second-order term, which would throw the iterate far out.
    trust = xp.minimum(3 * primal * dual, 1)
    target = xp.where(lp.inside, centring * gap(iterate) / (2 * lp.inside.sum()), 0)
    corrector = newton(
        target - below * below_price - trust * predictor.below * predictor.below_price,
        target - above * above_price - trust * predictor.above * predictor.above_price,
    )
    return _moved(iterate, corrector, *_step_lengths(iterate, corrector, TO_BOUNDARY))


def _step_lengths(iterate: Iterate, step: Iterate, share: float) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """That share of the longest steps that keep the distances positive, and the prices; but at most 1."""
    falls = [-change / (now + TINY) for now, change in zip(iterate[:4], step[:4])]
    primal = share / xp.maximum(xp.maximum(falls[0], falls[1]).max(), share)
    return primal, share / xp.maximum(xp.maximum(falls[2], falls[3]).max(), share)


def _moved(iterate: Iterate, step: Iterate, primal: Float[Array, ""], dual: Float[Array, ""]) -> Iterate:
    lengths = (primal, primal, dual, dual, dual, dual)
    moved = Iterate(*(now + length * change for now, length, change in zip(iterate, lengths, step)))
    return moved._replace(slopes=xp.clip(moved.slopes, iterate.slopes / 4, 4 * iterate.slopes))


def _newton_system(lp: Scaled, iterate: Iterate, forms: Evaluated) -> Callable[[Array, Array], Iterate]:
    """The Newton step, as a function of the changes wanted in the products of distance and price."""
    curves = lp.curves
    m, n = lp.rows.shape
    r = forms.roots
    d = forms.bottoms
    below, above, below_price, above_price, _, k = iterate
    stiffness = 2 * xp.maximum(d, xp.where(k > 0, xp.abs(r) / (4 * k), 1))  # at an infeasible iterate, d may be < 0
    rows = xp.concatenate([lp.rows, 2 * (k[:, None] * curves.den - curves.share[:, None] * curves.num)])
    primal_residual = xp.concatenate([_position(lp, iterate)[n:] - forms.activity, 2 * (r - k * d)])
    dual_residual = forms.gradient - below_price + above_price
    freedom = xp.where(lp.inside, 1 / (below_price / below + above_price / above + PROXIMAL), 0)
    solve = factored(rows, freedom[:n], xp.concatenate([freedom[n:], stiffness]))

    def newton(at_lo: Float[Array, " unknowns"], at_hi: Float[Array, " unknowns"]) -> Iterate:
        drift = freedom * (at_lo / below - at_hi / above - dual_residual)
        dz, dy = solve(drift[:n], primal_residual + xp.pad(drift[n:], (0, len(k))))
        dv = xp.concatenate([dz, drift[n:] - freedom[n:] * dy[:m]])
        return Iterate(dv, -dv, (at_lo - below_price * dv) / below, (at_hi + above_price * dv) / above, dy[:m], dy[m:])

    return newton


def factored(
    rows: Float[Array, "rows columns"], freedom: Float[Array, " columns"], give: Float[Array, " rows"]
) -> Callable[[Array, Array], tuple[Array, Array]]:
    """From (drift, wanted), the dz and dy with dz = drift + freedom (dy rows), rows dz + give dy = wanted."""
    if len(rows) <= len(freedom):
        solved = _inverse(_gram(rows, freedom) + xp.diag(give))

        def by_rows(drift: Float[Array, " columns"], wanted: Float[Array, " rows"]) -> tuple[Array, Array]:
            dy = solved(wanted - rows @ drift)
            return drift + freedom * (dy @ rows), dy

        return by_rows
    weight = 1 / (give + LEAST_GIVE)
    free = freedom > 0
    columns = xp.where(free, rows, 0).T
    solved = _inverse(_gram(columns, weight) + xp.diag(xp.where(free, 1 / freedom, 0)))

    def by_columns(drift: Float[Array, " columns"], wanted: Float[Array, " rows"]) -> tuple[Array, Array]:
        dz = solved(xp.where(free, drift / freedom, 0) + columns @ (weight * wanted))
        return dz, weight * (wanted - rows @ dz)

    return by_columns


def _gram(vectors: Float[Array, "size length"], weights: Float[Array, " length"]) -> Float[Array, "size size"]:
    """Their weighted products. In one native call, XLA vectorises a product with a vector, but not with a matrix."""

    def looped(vectors: Array, weights: Array) -> Array:
        def with_row(k: Int[Array, ""], gram: Array) -> Array:
            return replaced(gram, k, vectors @ (at(vectors, k) * weights))

        return repeat(len(vectors), with_row, xp.zeros((len(vectors), len(vectors))))

    return looped_or_whole(
        looped, lambda vectors, weights: (vectors * weights[..., None, :]) @ vectors.mT, vectors, weights
    )


def _inverse(matrix: Float[Array, "size size"]) -> Callable[[Array], Array]:
    """The product with the inverse, which is F' diag(w) F, by elimination that survives dependent rows."""
    size = len(matrix)
    index = xp.arange(len(matrix))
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
    factor = xp.where(index[:, None] > index, work, xp.eye(size))
    return lambda vector: (weights * (factor @ vector)) @ factor

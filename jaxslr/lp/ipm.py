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
    """An iterate holds the primal and the dual unknowns. A step between two iterates has the same fields."""

    below: Float[Array, " unknowns"]  # v - lo
    above: Float[Array, " unknowns"]  # hi - v
    below_price: Float[Array, " unknowns"]
    above_price: Float[Array, " unknowns"]
    duals: Float[Array, " rows"]
    slopes: Float[Array, " curves"]


class Scaled(NamedTuple):
    """This is a program with its objective divided down to size 1."""

    rows: Float[Array, "rows columns"]
    lo: Float[Array, " unknowns"]
    hi: Float[Array, " unknowns"]
    inside: Bool[Array, " unknowns"]  # has an interior
    cost: Float[Array, " columns"]
    curves: Curves


class Evaluated(NamedTuple):
    """These are the values of the program's forms at an iterate."""

    z: Float[Array, " columns"]
    activity: Float[Array, " rows"]
    roots: Float[Array, " curves"]
    denominators: Float[Array, " curves"]
    priced_rows: Float[Array, " columns"]  # duals @ rows
    gradient: Float[Array, " unknowns"]  # of the Lagrangian


class State(NamedTuple):
    """This is the state of the loop in `solve`."""

    iterate: Iterate
    forms: Evaluated
    solution: Solution
    done: Bool[Array, ""]


def solve(program: Program) -> Solution:
    """Iterate until the box's fate is clear, and return the last sound iterate as a solution."""
    lp, scale = _scaled(program)
    cutoff = program.cutoff / scale
    accuracy = program.accuracy / scale
    m, n = lp.rows.shape
    step_work = m * n * min(m, n) * program.region.is_large / PRODUCT_SPEED
    iterations = xp.minimum(ITERATIONS, program.work_limit / (1 + step_work))

    def appraised(iterate: Iterate, last: Solution | None) -> State:
        forms = _evaluated(lp, iterate)
        steps = last.steps + 1 if last else xp.int64(0)
        new = _solution(lp, iterate, forms, steps)
        lower = _lower(lp, forms.gradient, iterate.slopes)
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
        usable = xp.isfinite(cutoff + warm.below_price.sum())
        first = either(usable, lambda: warm, lambda: cold)
    end = while_loop(lambda state: ~state.done, step, appraised(first, None)).solution
    # A side that the box cannot reach was moved in, and its price is worth nothing at the true one.
    region = program.region
    genuine = xp.where(end.duals > 0, lp.lo[n:] == region.row_lo, lp.hi[n:] == region.row_hi)
    duals = xp.where(genuine, scale * end.duals, 0)
    slopes = xp.sqrt(scale) * end.slopes
    work = end.steps * step_work
    return end._replace(duals=duals, slopes=slopes, value=scale * end.value, work=work)


def _scaled(program: Program) -> tuple[Scaled, Float[Array, ""]]:
    """Return the program in a finite box with an objective of size 1, and what that was divided by."""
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
    """Close each open side of a row beyond what the box lets it reach, so that the new bound never binds."""
    middle = region.rows @ (region.lo + region.hi) / 2
    reach = xp.abs(region.rows) @ (region.hi - region.lo) + LEAST_REACH
    row_lo = xp.maximum(region.row_lo, xp.minimum(middle, region.row_hi) - reach)
    row_hi = xp.minimum(region.row_hi, xp.maximum(middle, region.row_lo) + reach)
    return row_lo, row_hi


def _centre(lp: Scaled) -> Iterate:
    """Return the centre of the box, with equal products of distance and price."""
    half = xp.where(lp.inside, (lp.hi - lp.lo) / 2, 1)
    price = xp.where(lp.inside, 0.1 / half, 0)
    return Iterate(half, half, price, price, xp.zeros(len(lp.rows)), lp.curves.slope)


def _near(
    lp: Scaled, z: Float[Array, " columns"], duals: Float[Array, " rows"], cutoff: Array, accuracy: Array
) -> Iterate:
    """Return an iterate beside a parent's solution, moved as far inside as the distance to the cutoff warrants."""
    k = lp.curves.slope
    width = lp.hi - lp.lo
    v = xp.concatenate([z, lp.rows @ z])
    gradient = _gradient(lp, duals, duals @ lp.rows, k)
    product = RECENTRING * xp.maximum(cutoff - _lower(lp, gradient, k), accuracy) / lp.inside.sum()
    margin = xp.minimum(product / xp.abs(gradient), INWARD * width)
    nearest = xp.maximum(xp.minimum(v - lp.lo, lp.hi - v), margin)
    below = xp.where(2 * v < lp.lo + lp.hi, nearest, width - nearest)
    above = xp.where(2 * v >= lp.lo + lp.hi, nearest, width - nearest)
    below = xp.where(lp.inside, below, 1)
    above = xp.where(lp.inside, above, 1)
    below_price = xp.where(lp.inside, xp.maximum(gradient, product / below), 0)
    above_price = xp.where(lp.inside, xp.maximum(-gradient, product / above), 0)
    return Iterate(below, above, below_price, above_price, duals, k)


def _position(lp: Scaled, iterate: Iterate) -> Float[Array, " unknowns"]:
    """Return v, measured from its nearer bound, which is the more accurate."""
    v = xp.where(iterate.below < iterate.above, lp.lo + iterate.below, lp.hi - iterate.above)
    return xp.where(lp.inside, v, (lp.lo + lp.hi) / 2)


def _gradient(
    lp: Scaled, duals: Float[Array, " rows"], priced_rows: Float[Array, " columns"], k: Float[Array, " curves"]
) -> Float[Array, " unknowns"]:
    """Return the gradient of the Lagrangian by v."""
    return xp.concatenate([lp.cost + lp.curves.tangent(k).sum(0) - priced_rows, duals])


def _lower(lp: Scaled, gradient: Float[Array, " unknowns"], k: Float[Array, " curves"]) -> Float[Array, ""]:
    """Return the bound that the multipliers give, before any margin for rounding."""
    return (gradient * xp.where(gradient > 0, lp.lo, lp.hi)).sum() + (2 * k * lp.curves.root0).sum()


def _evaluated(lp: Scaled, iterate: Iterate) -> Evaluated:
    """Evaluate the program's forms at the iterate."""
    z = _position(lp, iterate)[: len(lp.cost)]
    priced_rows = iterate.duals @ lp.rows
    gradient = _gradient(lp, iterate.duals, priced_rows, iterate.slopes)
    return Evaluated(z, lp.rows @ z, lp.curves.roots(z), lp.curves.den @ z, priced_rows, gradient)


def _solution(lp: Scaled, iterate: Iterate, forms: Evaluated, steps: Int[Array, ""]) -> Solution:
    """Return the iterate as a solution."""
    n = len(forms.z)
    denominators = xp.maximum(forms.denominators, lp.curves.least_den + TINY)
    value = lp.cost @ forms.z + (forms.roots * forms.roots / denominators).sum()
    excess = xp.abs(forms.activity - xp.clip(forms.activity, lp.lo[n:], lp.hi[n:]))
    # The duals are a Farkas ray if they prove a positive bound without any objective.
    gradient_of_rows = xp.concatenate([-forms.priced_rows, iterate.duals])
    infeasibility = _lower(lp, gradient_of_rows, 0 * iterate.slopes)
    return Solution(
        point=forms.z,
        duals=iterate.duals,
        slopes=iterate.slopes,
        spread=0 * iterate.slopes,
        value=value,
        feasible=(excess <= IPM_FEASIBILITY * (1 + xp.abs(forms.activity))).all(),
        empty=infeasibility > IPM_FEASIBILITY * xp.abs(iterate.duals).sum(),
        steps=steps,
        work=xp.zeros(()),
        start=None,
        paused=xp.bool_(False),
    )


def _advance(lp: Scaled, iterate: Iterate, forms: Evaluated) -> Iterate:
    """Take one predictor step and one corrector step, on the same factorisation."""
    newton = _newton_system(lp, iterate, forms)
    below_product = iterate.below * iterate.below_price
    above_product = iterate.above * iterate.above_price

    def gap(point: Iterate) -> Float[Array, ""]:
        return (point.below * point.below_price + point.above * point.above_price).sum()

    predictor = newton(-below_product, -above_product)
    primal, dual = _step_lengths(iterate, predictor, 1.0)
    predicted = _moved(iterate, predictor, primal, dual)
    centring = (gap(predicted) / gap(iterate)) ** 3
    # A predictor that is blocked at once has a huge second-order term, which would throw the iterate far out.
    trust = xp.minimum(3 * primal * dual, 1)
    target = xp.where(lp.inside, centring * gap(iterate) / (2 * lp.inside.sum()), 0)
    corrector = newton(
        target - below_product - trust * predictor.below * predictor.below_price,
        target - above_product - trust * predictor.above * predictor.above_price,
    )
    primal, dual = _step_lengths(iterate, corrector, TO_BOUNDARY)
    return _moved(iterate, corrector, primal, dual)


def _step_lengths(iterate: Iterate, step: Iterate, share: float) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """Return this share of the longest steps that keep the distances positive, and the prices; but at most 1."""

    def fall(now: Float[Array, " unknowns"], change: Float[Array, " unknowns"]) -> Float[Array, " unknowns"]:
        return -change / (now + TINY)

    of_distances = xp.maximum(fall(iterate.below, step.below), fall(iterate.above, step.above))
    of_prices = xp.maximum(fall(iterate.below_price, step.below_price), fall(iterate.above_price, step.above_price))
    primal = share / xp.maximum(of_distances.max(), share)
    dual = share / xp.maximum(of_prices.max(), share)
    return primal, dual


def _moved(iterate: Iterate, step: Iterate, primal: Float[Array, ""], dual: Float[Array, ""]) -> Iterate:
    """Take the step with these lengths. No slope changes by more than a factor of 4."""
    return Iterate(
        below=iterate.below + primal * step.below,
        above=iterate.above + primal * step.above,
        below_price=iterate.below_price + dual * step.below_price,
        above_price=iterate.above_price + dual * step.above_price,
        duals=iterate.duals + dual * step.duals,
        slopes=xp.clip(iterate.slopes + dual * step.slopes, iterate.slopes / 4, 4 * iterate.slopes),
    )


def _newton_system(lp: Scaled, iterate: Iterate, forms: Evaluated) -> Callable[[Array, Array], Iterate]:
    """Return the Newton step, as a function of the changes wanted in the products of distance and price."""
    curves = lp.curves
    m, n = lp.rows.shape
    r = forms.roots
    d = forms.denominators
    k = iterate.slopes
    stiffness = 2 * xp.maximum(d, xp.where(k > 0, xp.abs(r) / (4 * k), 1))  # at an infeasible iterate, d may be < 0
    curve_rows = 2 * (k[:, None] * curves.den - curves.share[:, None] * curves.num)
    rows = xp.concatenate([lp.rows, curve_rows])
    primal_residual = xp.concatenate([_position(lp, iterate)[n:] - forms.activity, 2 * (r - k * d)])
    dual_residual = forms.gradient - iterate.below_price + iterate.above_price
    barrier_curvature = iterate.below_price / iterate.below + iterate.above_price / iterate.above
    theta = xp.where(lp.inside, 1 / (barrier_curvature + PROXIMAL), 0)
    solve = _normal_equations(rows, theta[:n], xp.concatenate([theta[n:], stiffness]))

    def newton(at_lo: Float[Array, " unknowns"], at_hi: Float[Array, " unknowns"]) -> Iterate:
        drift = theta * (at_lo / iterate.below - at_hi / iterate.above - dual_residual)
        dz, dy = solve(drift[:n], primal_residual + xp.pad(drift[n:], (0, len(k))))
        dv = xp.concatenate([dz, drift[n:] - theta[n:] * dy[:m]])
        return Iterate(
            below=dv,
            above=-dv,
            below_price=(at_lo - iterate.below_price * dv) / iterate.below,
            above_price=(at_hi + iterate.above_price * dv) / iterate.above,
            duals=dy[:m],
            slopes=dy[m:],
        )

    return newton


def _normal_equations(
    rows: Float[Array, "rows columns"], theta: Float[Array, " columns"], row_theta: Float[Array, " rows"]
) -> Callable[[Array, Array], tuple[Array, Array]]:
    """Factor the linear system of a step on its smaller side, and return a function that solves it.

    That takes (drift, wanted) to the (dz, dy) with dz = drift + theta (dy rows) and rows dz + row_theta dy = wanted.
    """
    if len(rows) <= len(theta):
        solved = _inverse(_gram(rows, theta) + xp.diag(row_theta))

        def by_rows(drift: Float[Array, " columns"], wanted: Float[Array, " rows"]) -> tuple[Array, Array]:
            dy = solved(wanted - rows @ drift)
            return drift + theta * (dy @ rows), dy

        return by_rows
    weight = 1 / (row_theta + LEAST_GIVE)
    free = theta > 0
    columns = xp.where(free, rows, 0).T
    solved = _inverse(_gram(columns, weight) + xp.diag(xp.where(free, 1 / theta, 0)))

    def by_columns(drift: Float[Array, " columns"], wanted: Float[Array, " rows"]) -> tuple[Array, Array]:
        dz = solved(xp.where(free, drift / theta, 0) + columns @ (weight * wanted))
        return dz, weight * (wanted - rows @ dz)

    return by_columns


def _gram(vectors: Float[Array, "size length"], weights: Float[Array, " length"]) -> Float[Array, "size size"]:
    """Return the weighted products of the vectors with each other."""

    # In one native call, XLA vectorises a product with a vector, but not with a matrix.
    def looped(vectors: Array, weights: Array) -> Array:
        def with_row(k: Int[Array, ""], gram: Array) -> Array:
            return replaced(gram, k, vectors @ (at(vectors, k) * weights))

        return repeat(len(vectors), with_row, xp.zeros((len(vectors), len(vectors))))

    def whole(vectors: Array, weights: Array) -> Array:
        return (vectors * weights[..., None, :]) @ vectors.mT

    return looped_or_whole(looped, whole, vectors, weights)


class Elimination(NamedTuple):
    """This is the state of the loop in `_inverse`. Each step's rank-one update is made by the next step."""

    matrix: Float[Array, "size size"]  # the columns done so far hold F, and the others what remains to eliminate
    left: Float[Array, " size"]
    right: Float[Array, " size"]
    weights: Float[Array, " size"]


def _inverse(matrix: Float[Array, "size size"]) -> Callable[[Array], Array]:
    """Return the product with the inverse, which is F' diag(weights) F, by elimination that survives dependent rows."""
    size = len(matrix)
    index = xp.arange(size)
    diagonal = xp.where(index[:, None] == index, matrix, 0).sum(0)

    def eliminate(j: Int[Array, ""], state: Elimination) -> Elimination:
        updated = xp.where(index == j - 1, 0, state.matrix) + state.left[:, None] * state.right
        row = at(updated, j)
        pivot = xp.maximum(at(row, j), DEPENDENT * at(diagonal, j))
        weight = xp.where(at(diagonal, j) > 0, 1 / pivot, 0)
        return Elimination(
            updated,
            left=xp.where(index > j, -weight * row, 0),
            right=xp.where(index == j, 1, row),
            weights=xp.where(index == j, weight, state.weights),
        )

    zeros = xp.zeros(size)
    end = repeat(size, eliminate, Elimination(matrix, zeros, zeros, zeros))
    factor = xp.where(index[:, None] > index, end.matrix, xp.eye(size))
    return lambda vector: (end.weights * (factor @ vector)) @ factor

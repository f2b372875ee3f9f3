"""The interior-point kernel: Mehrotra's primal-dual predictor-corrector.

The unknowns v = (z, s) satisfy rows z - s = 0 inside a finite box. A curve's slope k is one more dual
variable, with the optimality condition r - k d = 0, so it adds one row to the normal equations.
"""

from __future__ import annotations  # or inner functions would build their shape types on every call

from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Bool, Float, Int

from jaxslr.lazy_jax import Array
from jaxslr.lp import normal_equations
from jaxslr.lp.program import Curves, Polytope, Program, Solution
from jaxslr.runtime.primitives import either, share_of_lanes, while_loop, xp
from jaxslr.tolerances import IPM_FEASIBILITY, IPM_OPTIMALITY, LEAST_REACH, NO_INTERIOR, PROXIMAL, TINY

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
    multipliers: Float[Array, " rows+curves"]  # the rows' duals, and the curves' slopes


class Scaled(NamedTuple):
    """This is a program with its objective divided down to size 1."""

    rows: Float[Array, "rows columns"]
    lo: Float[Array, " unknowns"]
    hi: Float[Array, " unknowns"]
    inside: Bool[Array, " unknowns"]  # has an interior
    pairs: Float[Array, ""]  # of a distance and its price: two for each unknown with an interior
    cost: Float[Array, " columns"]
    curves: Curves


class Evaluated(NamedTuple):
    """This is what the next step needs to know of an iterate. The rows come first, and then the curves."""

    gradient: Float[Array, " unknowns"]  # of the Lagrangian
    residual: Float[Array, " rows+curves"]  # s - rows z, and 2 (r - k d)
    stiffness: Float[Array, " rows+curves"]  # 0, and how fast that residual falls with k
    gap: Float[Array, ""]


class Appraisal(NamedTuple):
    """An appraisal says how good an iterate is."""

    value: Float[Array, ""]
    lower: Float[Array, ""]
    feasible: Bool[Array, ""]
    empty: Bool[Array, ""]

    @property
    def is_broken(self) -> Bool[Array, ""]:
        return ~xp.isfinite(self.lower + self.value)


class State(NamedTuple):
    """This is the state of the loop in `solve`. A GPU needs a launch for each shape in it, so it has few."""

    iterate: Iterate
    forms: Evaluated
    appraisal: Appraisal
    steps: Int[Array, ""]
    done: Bool[Array, ""]
    paused: Bool[Array, ""]


def solve(program: Program) -> Solution:
    """Iterate until the box's fate is clear, and return the last sound iterate as a solution."""
    lp, scale = _scaled(program)
    cutoff = program.cutoff / scale
    accuracy = program.accuracy / scale
    m, n = lp.rows.shape
    step_work = m * n * min(m, n) * program.region.is_large / PRODUCT_SPEED
    iterations = xp.minimum(ITERATIONS, program.work_limit / (1 + step_work))

    def appraised(iterate: Iterate, steps: Int[Array, ""]) -> State:
        forms, new = _evaluated(lp, iterate)
        target = xp.maximum(accuracy, IPM_OPTIMALITY * (1 + xp.abs(new.lower)))
        target = xp.maximum(target, xp.where(xp.isfinite(cutoff), DECISIVE_GAP * (cutoff - new.value), 0))
        finished = (new.feasible & (new.value - new.lower <= target)) | new.empty | (new.lower > cutoff + accuracy)
        done = finished | new.is_broken | (steps >= iterations)
        return State(iterate, forms, new, steps, done, paused=xp.bool_(False))

    def step(state: State) -> State:
        new = appraised(_advance(lp, state.iterate, state.forms), state.steps + 1)
        last = state._replace(forms=new.forms, done=new.done)  # no step follows a broken one, or reads its forms
        sound = either(new.appraisal.is_broken, lambda: last, lambda: new)
        if program.guess is None:
            return sound
        late = ~new.done & (share_of_lanes(state.done | new.done) >= QUORUM)
        paused = late & (new.steps >= program.patience) & xp.isfinite(cutoff)
        return sound._replace(done=new.done | paused, paused=paused)

    first = _centre(lp)
    if program.guess is not None:
        z = program.guess[:n]
        duals = program.guess[n:] / scale
        warm = _near(lp, z, duals, cutoff, accuracy)
        cold = first
        usable = xp.isfinite(cutoff + warm.below_price.sum())
        first = either(usable, lambda: warm, lambda: cold)
    end = while_loop(lambda state: ~state.done, step, appraised(first, xp.int64(0)))
    duals = end.iterate.multipliers[:m]
    slopes = end.iterate.multipliers[m:]
    # A side that the box cannot reach was moved in, and its price is worth nothing at the true one.
    region = program.region
    genuine = xp.where(duals > 0, lp.lo[n:] == region.row_lo, lp.hi[n:] == region.row_hi)
    return Solution(
        point=_position(lp, end.iterate)[:n],
        duals=xp.where(genuine, scale * duals, 0),
        slopes=xp.sqrt(scale) * slopes,
        spread=0 * slopes,
        value=scale * end.appraisal.value,
        feasible=end.appraisal.feasible,
        empty=end.appraisal.empty,
        steps=end.steps,
        work=end.steps * step_work,
        start=None,
        paused=end.paused,
    )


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
    inside = hi - lo > NO_INTERIOR
    return Scaled(region.rows, lo, hi, inside, 2.0 * inside.sum(), program.cost / scale, curves), scale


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
    return Iterate(half, half, price, price, xp.pad(lp.curves.slope, (len(lp.rows), 0)))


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
    return Iterate(below, above, below_price, above_price, xp.concatenate([duals, k]))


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


def _gap(iterate: Iterate) -> Float[Array, ""]:
    """Return the sum of the products of distance and price."""
    return (iterate.below * iterate.below_price + iterate.above * iterate.above_price).sum()


def _evaluated(lp: Scaled, iterate: Iterate) -> tuple[Evaluated, Appraisal]:
    """Evaluate the program's forms at the iterate, and appraise it."""
    m, n = lp.rows.shape
    v = _position(lp, iterate)
    z = v[:n]
    duals = iterate.multipliers[:m]
    k = iterate.multipliers[m:]
    activity = lp.rows @ z
    r = lp.curves.roots(z)
    d = lp.curves.den @ z
    priced_rows = duals @ lp.rows
    gradient = _gradient(lp, duals, priced_rows, k)
    # Here and in the Newton step, XLA fuses padded vectors with their neighbours where it would not fuse joined ones.
    residual = xp.pad(v[n:] - activity, (0, len(k))) + xp.pad(2 * (r - k * d), (m, 0))
    stiffness = 2 * xp.maximum(d, xp.where(k > 0, xp.abs(r) / (4 * k), 1))  # at an infeasible iterate, d may be < 0

    excess = xp.abs(activity - xp.clip(activity, lp.lo[n:], lp.hi[n:]))
    # The duals are a Farkas ray if they prove a positive bound without any objective.
    infeasibility = _lower(lp, xp.concatenate([-priced_rows, duals]), 0 * k)
    appraisal = Appraisal(
        value=lp.cost @ z + (r * r / xp.maximum(d, lp.curves.least_den + TINY)).sum(),
        lower=_lower(lp, gradient, k),
        feasible=(excess <= IPM_FEASIBILITY * (1 + xp.abs(activity))).all(),
        empty=infeasibility > IPM_FEASIBILITY * xp.abs(duals).sum(),
    )
    return Evaluated(gradient, residual, xp.pad(stiffness, (m, 0)), _gap(iterate)), appraisal


def _advance(lp: Scaled, iterate: Iterate, forms: Evaluated) -> Iterate:
    """Take one predictor step and one corrector step, on the same factorisation."""
    newton = _newton_system(lp, iterate, forms)
    below_product = iterate.below * iterate.below_price
    above_product = iterate.above * iterate.above_price
    predictor = newton(-below_product, -above_product)
    primal, dual = _step_lengths(iterate, predictor, 1.0)
    predicted = _moved(lp, iterate, predictor, primal, dual)
    centring = (_gap(predicted) / forms.gap) ** 3
    # A predictor that is blocked at once has a huge second-order term, which would throw the iterate far out.
    trust = xp.minimum(3 * primal * dual, 1)
    target = xp.where(lp.inside, centring * forms.gap / lp.pairs, 0)
    corrector = newton(
        target - below_product - trust * predictor.below * predictor.below_price,
        target - above_product - trust * predictor.above * predictor.above_price,
    )
    primal, dual = _step_lengths(iterate, corrector, TO_BOUNDARY)
    return _moved(lp, iterate, corrector, primal, dual)


def _step_lengths(iterate: Iterate, step: Iterate, share: float) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """Return this share of the longest steps that keep the distances positive, and the prices; but at most 1."""

    def fall(now: Float[Array, " unknowns"], change: Float[Array, " unknowns"]) -> Float[Array, " unknowns"]:
        return -change / (now + TINY)

    of_distances = xp.maximum(fall(iterate.below, step.below), fall(iterate.above, step.above))
    of_prices = xp.maximum(fall(iterate.below_price, step.below_price), fall(iterate.above_price, step.above_price))
    lengths = share / xp.maximum(xp.stack([of_distances, of_prices]).max(1), share)
    return lengths[0], lengths[1]


def _moved(lp: Scaled, iterate: Iterate, step: Iterate, primal: Float[Array, ""], dual: Float[Array, ""]) -> Iterate:
    """Take the step with these lengths. No slope changes by more than a factor of 4."""
    old = iterate.multipliers
    new = old + dual * step.multipliers
    is_slope = xp.arange(len(old)) >= len(lp.rows)
    return Iterate(
        below=iterate.below + primal * step.below,
        above=iterate.above + primal * step.above,
        below_price=iterate.below_price + dual * step.below_price,
        above_price=iterate.above_price + dual * step.above_price,
        multipliers=xp.where(is_slope, xp.clip(new, old / 4, 4 * old), new),
    )


def _newton_system(lp: Scaled, iterate: Iterate, forms: Evaluated) -> Callable[[Array, Array], Iterate]:
    """Return the Newton step, as a function of the changes wanted in the products of distance and price."""
    curves = lp.curves
    m, n = lp.rows.shape
    k = iterate.multipliers[m:]
    curve_rows = 2 * (k[:, None] * curves.den - curves.share[:, None] * curves.num)
    rows = xp.concatenate([lp.rows, curve_rows])
    dual_residual = forms.gradient - iterate.below_price + iterate.above_price
    # Reciprocals spare divisions, which XLA gives launches of their own rather than repeat them.
    per_below = 1 / iterate.below
    per_above = 1 / iterate.above
    barrier_curvature = iterate.below_price * per_below + iterate.above_price * per_above
    theta = xp.where(lp.inside, 1 / (barrier_curvature + PROXIMAL), 0)
    solve = normal_equations.factored(rows, theta[:n], forms.stiffness + xp.pad(theta[n:], (0, len(k))))

    def newton(at_lo: Float[Array, " unknowns"], at_hi: Float[Array, " unknowns"]) -> Iterate:
        drift = theta * (at_lo * per_below - at_hi * per_above - dual_residual)
        dz, dy = solve(drift[:n], forms.residual + xp.pad(drift[n:], (0, len(k))))
        of_rows = drift - theta * xp.pad(dy[:m], (n, 0))
        dv = xp.where(xp.arange(n + m) < n, xp.pad(dz, (0, m)), of_rows)
        return Iterate(
            below=dv,
            above=-dv,
            below_price=(at_lo - iterate.below_price * dv) * per_below,
            above_price=(at_hi + iterate.above_price * dv) * per_above,
            multipliers=dy,
        )

    return newton

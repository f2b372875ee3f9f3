"""The simplex kernel: a bounded dual simplex that makes the tangents of its curves as it needs them.

Curve i has a variable t_i above its tangents. Below the region's rows the tableau holds spare rows for
tangents, then tracks r, d and t of every curve, then the cost. Only binding tangents are kept.
"""

from __future__ import annotations  # or inner functions would build their shape types on every call

from typing import NamedTuple

from jaxtyping import Bool, Float, Int

from jaxslr.lazy_jax import Array
from jaxslr.lp import dual
from jaxslr.lp import tableau as tb
from jaxslr.lp.program import Basis, Curves, Polytope, Program, Solution
from jaxslr.lp.safe import linearised
from jaxslr.runtime.primitives import argmax, at, either, repeat, replaced, while_loop, with_item, xp
from jaxslr.tolerances import CANCELLED, EPS, FEASIBLE, TINY, WORKING_EDGE

DECISIVE_ERROR = 0.3  # tangents stop once their error is this share of the way to the cutoff: more could not prune
NODE_WORK = 10  # sweeps of a large tableau that copying, refining and certifying take
STEEPEST = 1e4  # a tangent's slope over the first one's; steeper rows would swamp the tableau


class Tangents(NamedTuple):
    """For each column, which curve's tangent it is (or none), its slope, and the share of its root."""

    curve: Int[Array, " columns"]
    slope: Float[Array, " columns"]
    share: Float[Array, " columns"]


class Start(NamedTuple):
    """A dual feasible tableau. Its curves are measured by their first slopes and shares, to keep rows of size 1."""

    tableau: tb.Tableau
    tangents: Tangents
    first_slope: Float[Array, " curves"]
    first_share: Float[Array, " curves"]
    scale: Float[Array, ""]  # the cost's unit


class Cut(NamedTuple):
    """What to pivot on: a curve's new tangent, or a violated row, which has no curve."""

    violation: dual.Violation
    curve: Int[Array, ""]
    slope: Float[Array, ""]
    share: Float[Array, ""]


class State(NamedTuple):
    iterate: dual.Iterate
    tangents: Tangents
    row: Int[Array, ""]
    shortfall: Float[Array, ""]  # of that row; 0 if the point is feasible
    steps: Int[Array, ""]
    empty: Bool[Array, ""]
    done: Bool[Array, ""]


def start(program: Program) -> Start:
    """The state with each t_i on its first tangent."""
    region = program.region
    given = program.curves or Curves.none(len(program.cost))
    curves = _relative(given, given.slope, given.share)
    weight = given.slope**2
    p = len(given.slope)
    t = xp.concatenate([2 * curves.num - curves.den, xp.eye(p)], axis=1)
    cost = xp.pad(program.cost, (0, p)) + weight @ t
    lo, hi = (region.lo, region.hi) if program.basis else region.working_box()
    lo = xp.concatenate([lo, 2 * curves.root0])
    hi = xp.pad(hi, (0, p), constant_values=xp.inf)
    scale = xp.where(lo < hi, xp.abs(cost), 0).max()
    scale = xp.where(scale > 0, scale, 1)
    spare = xp.zeros((p + 2 if p else 0, len(lo)))
    tracked = xp.concatenate(
        [xp.pad(xp.concatenate([curves.num, curves.den]), ((0, 0), (0, p))), t, cost[None] / scale]
    )
    widened = Polytope(xp.pad(region.rows, ((0, 0), (0, p))), region.row_lo, region.row_hi, lo, hi)
    if planes := program.planes:
        inverse = xp.where(weight > 0, 1 / weight, 0)
        above = t - inverse[:, None] * xp.pad(planes.coefficients, ((0, 0), (0, p)))
        widened = widened.with_rows(above * (weight > 0)[:, None], inverse * planes.constant, xp.full(p, xp.inf))
    if program.basis:
        tableau = first_tableau(widened, program.basis, len(spare), tracked)
    else:
        tableau = tb.start(widened, xp.where(cost >= 0, lo, hi), xp.concatenate([spare, tracked]))
    tangents = Tangents(xp.arange(p - len(lo), p), xp.ones(len(lo)), xp.ones(len(lo)))
    return Start(tableau, tangents, given.slope, given.share, scale)


def solve(program: Program) -> Solution:
    """The last basis's solution, whose duals are feasible however early it stops."""
    region = program.region
    m, n = program.region.rows.shape
    first = start(program) if program.start is None else _narrowed(program.start, region)
    _, _, first_slope, first_share, scale = first
    curves = _relative(program.curves or Curves.none(n), first_slope, first_share)
    p = len(first_slope)
    end = _iterate(first, curves, program._replace(cutoff=program.cutoff / scale, accuracy=program.accuracy / scale))
    tableau = end.iterate.tableau
    feasible = end.shortfall == 0
    ray = dual.farkas_ray(tableau, region.rows, end.row, end.shortfall)

    def solution(tableau: tb.Tableau, prices: Float[Array, " slots"], feasible: Bool[Array, ""]) -> Solution:
        duals = xp.where(end.empty, ray, tb.by_label(tableau, scale * prices))
        mean, variance, on_num = _mixed(end.tangents, prices, p)
        return Solution(
            point=xp.clip(tb.point(tableau)[:n], region.lo, region.hi),
            duals=xp.where(region.bounded_rows, duals[n + p : n + p + m], 0),  # others may lend tangents their slots
            slopes=first_slope * mean,
            spread=first_slope**2 * variance,
            value=scale * tableau.basic.value[-1],
            feasible=feasible,
            empty=end.empty,
            steps=end.steps - 1,
            work=tableau.work + NODE_WORK * tableau.matrix.size * tableau.is_large,
            start=first._replace(tableau=tableau, tangents=end.tangents),
            tilt=xp.where(end.empty, 0, 2 * first_slope * first_share * (mean * curves.share - on_num)),
            on_planes=program.planes
            and xp.where(first_slope > 0, duals[n + p + m : n + 2 * p + m] / first_slope**2, 0),
        )

    rough = solution(tableau, tableau.matrix[-1], feasible)
    if not (tableau.is_large or program.row_terms is not None):
        return rough
    reduced = linearised(program, rough)[0] - rough.duals @ region.rows
    if program.curves and rough.tilt is not None:
        reduced = reduced - rough.tilt @ program.curves.num
    correction = tb.cost_correction(tableau, reduced)
    tableau = tb.refined_values(tableau, region.rows, region.bounded_rows)[0]
    _, lo, hi, value = tableau.basic
    feasible &= (xp.abs(value - xp.clip(value, lo, hi)) <= FEASIBLE * (1 + xp.abs(value))).all()
    return solution(tableau, tableau.matrix[-1] + correction / scale, feasible)


def _narrowed(saved: Start, region: Polytope) -> Start:
    """The state within the region's limits. Its tangents stay valid, since roots only rise."""
    tableau = saved.tableau
    p = len(saved.first_slope)
    region = region._replace(
        lo=xp.pad(region.lo, (0, p), constant_values=-xp.inf), hi=xp.pad(region.hi, (0, p), constant_values=xp.inf)
    )

    def within(side: tb.Side) -> tb.Side:
        lo, hi = tb.bounds_of(region, side.label)
        return side._replace(lo=xp.maximum(side.lo, lo), hi=xp.minimum(side.hi, hi))

    nonbasic = within(tableau.nonbasic)
    nonbasic = nonbasic._replace(value=xp.clip(nonbasic.value, nonbasic.lo, nonbasic.hi))
    tableau = tableau._replace(basic=within(tableau.basic), nonbasic=nonbasic, work=xp.zeros(()))
    return saved._replace(tableau=tb.recomputed(tableau) if tableau.is_large else tableau)


def _iterate(first: Start, curves: Curves, program: Program) -> State:
    """The state once no row is violated and no tangent is worth adding, or the cost has passed the cutoff."""
    m, n = program.region.rows.shape
    p = len(curves.slope)
    weight = first.first_slope**2 / first.scale
    step_limit = 100 + 20 * (m + n) + 100 * p

    def step(state: State) -> State:
        tableau = tb.updated(state.iterate.tableau)
        tangents = state.tangents
        iterate = state.iterate._replace(tableau=tableau)
        cost = tableau.basic.value[-1]
        violation = dual.leaving_row(iterate)
        row = violation.row
        shortfall = violation.shortfall
        cut = Cut(violation, xp.int64(tb.NOWHERE), slope=xp.float64(1), share=xp.float64(1))
        if p:
            tolerated = xp.maximum(program.accuracy, DECISIVE_ERROR * (program.cutoff - cost))
            cut = either(shortfall == 0, lambda: _deepest_tangent(tableau, curves, weight, tolerated, cut), lambda: cut)
        violation = cut.violation
        cutting = cut.curve != tb.NOWHERE
        wanted = (violation.shortfall != 0) & (cost < program.cutoff + program.accuracy) & (state.steps < step_limit)
        if tableau.is_large:
            wanted &= tableau.work < program.work_limit
        iterate, blocked = dual.pivot(iterate, violation, wanted)
        done = blocked | ~wanted
        if p:
            done |= cutting & (iterate.tableau.pending.row == tb.NOWHERE)
            tableau, tangents = _note_tangent(iterate.tableau, tangents, cut)
            iterate = iterate._replace(tableau=tableau)
        return State(iterate, tangents, row, shortfall, state.steps + 1, empty=blocked & ~cutting, done=done)

    zero = xp.int64(0)
    no = xp.bool_(False)
    iterate = dual.Iterate.first(first.tableau)
    state = State(iterate, first.tangents, row=zero, shortfall=xp.zeros(()), steps=zero, empty=no, done=no)
    return while_loop(lambda state: ~state.done, step, state)


def _relative(curves: Curves, slope: Float[Array, " curves"], share: Float[Array, " curves"]) -> Curves:
    """The curves with each r divided by this slope, and this share of it moved into `num`."""
    inverse = xp.where(slope > 0, 1 / slope, 0)
    return curves._replace(
        num=curves.num * (share * inverse)[:, None],
        share=xp.where(share > 0, curves.share / share, 1),
        root0=curves.root0 * inverse,
    )


def _deepest_tangent(
    tableau: tb.Tableau, curves: Curves, weight: Float[Array, " curves"], tolerated: Float[Array, ""], otherwise: Cut
) -> Cut:
    """The tangent t - 2 k r + k^2 d >= 0 that cuts deepest, if all curves' error is more than is tolerated."""
    p = len(weight)
    _, lo, hi, values = tableau.basic
    first = len(values) - 1 - 3 * p
    r, d, t = values[first:-1].reshape(3, p)
    r = curves.share * r + curves.root0
    k = r / xp.maximum(d, xp.maximum(curves.least_den, r / STEEPEST))
    k = xp.where(r > 0, k, 0)
    depth = 2 * k * r - k * k * d - t
    depth = xp.where(depth > 16 * EPS * xp.abs(t), depth, 0)
    curve = argmax(weight * depth)
    slope = at(k, curve)
    share = at(curves.share, curve)
    r_row, d_row, t_row = (at(tableau.matrix, first + i * p + curve) for i in range(3))
    # Rows without bounds constrain nothing, so a tangent may overwrite one.
    spare = xp.where((lo[:first] == -xp.inf) & (hi[:first] == xp.inf), xp.arange(first), tb.NOWHERE).max()
    entries = t_row - 2 * slope * share * r_row + slope * slope * d_row
    violation = dual.Violation(spare, entries, at(depth, curve), 2 * slope * at(curves.root0, curve))
    wanted = ((weight * depth).sum() > tolerated) & (spare != tb.NOWHERE)
    return either(wanted, lambda: Cut(violation, curve, slope, share), lambda: otherwise)


def _note_tangent(tableau: tb.Tableau, tangents: Tangents, cut: Cut) -> tuple[tb.Tableau, Tangents]:
    """Both after a pivot: a new tangent has its bound, and the row of one that no longer binds is spare."""
    row, column, _, _ = tableau.pending
    basic = tableau.basic
    nonbasic = tableau.nonbasic
    released = xp.where(at(tangents.curve, column) >= 0, row, tb.NOWHERE)
    bounded = xp.where(cut.curve != tb.NOWHERE, column, tb.NOWHERE)
    basic = basic._replace(lo=with_item(basic.lo, released, -xp.inf))
    nonbasic = nonbasic._replace(lo=with_item(nonbasic.lo, bounded, at(nonbasic.value, column)))
    tangents = Tangents(*(with_item(old, column, new) for old, new in zip(tangents, cut[1:])))
    return tableau._replace(basic=basic, nonbasic=nonbasic), tangents


def _mixed(tangents: Tangents, prices: Float[Array, " columns"], p: int) -> tuple[Float[Array, " curves"], ...]:
    """The mean and the variance of each curve's slopes, weighted by their duals, and the mean of slope * share."""
    weights = xp.where(tangents.curve == xp.arange(p)[:, None], xp.maximum(prices, 0) + TINY, 0)
    weights = weights / xp.maximum(weights.sum(1, keepdims=True), TINY)
    mean = weights @ tangents.slope
    return mean, (weights * (tangents.slope - mean[:, None]) ** 2).sum(1), weights @ (tangents.slope * tangents.share)


def first_tableau(region: Polytope, basis: Basis, spare: int, tracked: Float[Array, "forms columns"]) -> tb.Tableau:
    """A dual feasible tableau: the region's rows, spare ones, then `tracked`, of which the last is the cost.

    The region may have more rows and columns than the basis.
    """
    m, n = basis.matrix.shape
    columns = len(region.lo)
    basic, nonbasic = (xp.where(label < n, label, label + columns - n) for label in (basis.basic, basis.nonbasic))
    nonbasic = xp.concatenate([nonbasic, xp.arange(n, columns)])
    value = xp.pad(basis.value, (0, columns - n))
    basis = Basis(_widened(basis.matrix, columns - n), basic, nonbasic, value)
    forms = xp.concatenate([region.rows[m:], tracked])
    others = len(region.rows) - m

    def converted(k: Array, forms: Float[Array, "forms columns"]) -> Float[Array, "forms columns"]:
        return replaced(forms, k, tb.in_nonbasic_terms(basis, xp.pad(at(forms, k), (0, m))))

    forms = repeat(len(forms), converted, forms)
    tableau = tb.resume(region, basis, xp.concatenate([forms[:others], xp.zeros((spare, columns)), forms[others:]]))

    # A variable whose reduced cost has the wrong sign after all goes to its other bound, or to an artificial one.
    label, lo, hi, value = tableau.nonbasic
    value = xp.clip(value, lo, hi)
    cost = tableau.matrix[-1]
    wrong = xp.where(cost > 0, value > lo, value < hi)
    moves = wrong & (xp.abs(cost) > 0.1 * CANCELLED)
    lo = xp.where(moves & xp.isinf(lo), value - WORKING_EDGE, lo)
    hi = xp.where(moves & xp.isinf(hi), value + WORKING_EDGE, hi)
    value = xp.where(moves, xp.where(cost > 0, lo, hi), value)
    matrix = replaced(tableau.matrix, len(tableau.matrix) - 1, xp.where(wrong & ~moves, 0, cost))
    return tb.recomputed(tableau._replace(matrix=matrix, nonbasic=tb.Side(label, lo, hi, value)))


def _widened(matrix: Float[Array, "rows columns"], count: int) -> Float[Array, "rows columns+count"]:
    return xp.pad(matrix, ((0, 0), (0, count)))

"""The simplex kernel: a bounded dual simplex that makes the tangents of its curves as it needs them.

Curve i has a variable t_i above its tangents. Below the region's rows the tableau holds spare rows for
tangents, then tracks r, d and t of every curve, then the cost. Only binding tangents are kept.
"""

from __future__ import annotations  # or inner functions would build their shape types on every call

from functools import partial
from typing import NamedTuple

from jaxtyping import Bool, Float, Int

from jaxslr.lazy_jax import Array
from jaxslr.lp import dual
from jaxslr.lp import tableau as tb
from jaxslr.lp.program import Basis, Curves, Polytope, Program, Solution
from jaxslr.lp.safe import linearised
from jaxslr.runtime.primitives import argmax, at, either, repeat, replaced, when, while_loop, with_item, xp
from jaxslr.tolerances import CANCELLED, EPS, FEASIBLE, TINY, WORKING_EDGE

DECISIVE_ERROR = 0.3  # tangents stop once their error is this share of the way to the cutoff: more could not prune
NODE_WORK = 10  # sweeps of a large tableau that copying, refining and certifying take
STEEPEST = 1e4  # a tangent's slope over the first one's; steeper rows would swamp the tableau


class Tangents(NamedTuple):
    """For each column, this says which curve's tangent it is (or none), its slope, and the share of its root."""

    curve: Int[Array, " columns"]
    slope: Float[Array, " columns"]
    share: Float[Array, " columns"]


class Start(NamedTuple):
    """A start is a dual feasible tableau.

    Its curves are measured by their first slopes and shares, which keeps its rows of size 1.
    """

    tableau: tb.Tableau
    tangents: Tangents
    first_slope: Float[Array, " curves"]
    first_share: Float[Array, " curves"]
    scale: Float[Array, ""]  # the cost's unit


class Cut(NamedTuple):
    """A cut is what to pivot on: a curve's new tangent, or a violated row, which has no curve."""

    violation: dual.Violation
    curve: Int[Array, ""]
    slope: Float[Array, ""]
    share: Float[Array, ""]


class State(NamedTuple):
    """This is the state of the loop in `_iterate`."""

    iterate: dual.Iterate
    tangents: Tangents
    row: Int[Array, ""]
    shortfall: Float[Array, ""]  # of that row; 0 if the point is feasible
    steps: Int[Array, ""]
    empty: Bool[Array, ""]
    done: Bool[Array, ""]


def start(program: Program) -> Start:
    """Return the start that has each t_i on its first tangent."""
    region = program.region
    given = program.curves or Curves.none(len(program.cost))
    curves = _relative(given, given.slope, given.share)
    weight = given.slope**2
    p = len(given.slope)

    # Each curve gets a column, for t_i less the linear part of its first tangent.
    t = xp.concatenate([2 * curves.num - curves.den, xp.eye(p)], axis=1)
    cost = xp.pad(program.cost, (0, p)) + weight @ t
    lo, hi = (region.lo, region.hi) if program.basis else region.working_box()
    lo = xp.concatenate([lo, 2 * curves.root0])
    hi = xp.pad(hi, (0, p), constant_values=xp.inf)
    scale = xp.where(lo < hi, xp.abs(cost), 0).max()
    scale = xp.where(scale > 0, scale, 1)

    spare = xp.zeros((p + 2 if p else 0, len(lo)))
    r_and_d = _widened(xp.concatenate([curves.num, curves.den]), p)
    tracked = xp.concatenate([r_and_d, t, cost[None] / scale])
    widened = Polytope(_widened(region.rows, p), region.row_lo, region.row_hi, lo, hi)
    if program.planes:
        inverse = xp.where(weight > 0, 1 / weight, 0)
        above = t - inverse[:, None] * _widened(program.planes.coefficients, p)
        above = above * (weight > 0)[:, None]
        widened = widened.with_rows(above, inverse * program.planes.constant, xp.full(p, xp.inf))

    if program.basis:
        tableau = _warm_tableau(widened, program.basis, len(spare), tracked)
    else:
        tableau = tb.start(widened, xp.where(cost >= 0, lo, hi), xp.concatenate([spare, tracked]))
    curve_of_column = xp.arange(p - len(lo), p)  # negative for the columns of z
    tangents = Tangents(curve_of_column, slope=xp.ones(len(lo)), share=xp.ones(len(lo)))
    return Start(tableau, tangents, given.slope, given.share, scale)


def solve(program: Program) -> Solution:
    """Solve the program. The duals of the last basis are feasible however early it stops."""
    region = program.region
    m, n = region.rows.shape
    first = start(program) if program.start is None else _narrowed(program.start, region)
    first_slope = first.first_slope
    scale = first.scale
    p = len(first_slope)
    curves = _relative(program.curves or Curves.none(n), first_slope, first.first_share)
    scaled = program._replace(cutoff=program.cutoff / scale, accuracy=program.accuracy / scale)

    end = _iterate(first, curves, scaled)
    tableau = end.iterate.tableau
    feasible = end.shortfall == 0
    ray = dual.farkas_ray(tableau, region.rows, end.row, end.shortfall)

    def solution(tableau: tb.Tableau, prices: Float[Array, " slots"], feasible: Bool[Array, ""]) -> Solution:
        duals = xp.where(end.empty, ray, tb.by_label(tableau, scale * prices))
        of_rows = duals[n + p :]
        mean, variance, on_num = _mixed(end.tangents, prices, p)
        on_planes = None
        if program.planes:
            on_planes = xp.where(first_slope > 0, of_rows[m : m + p] / first_slope**2, 0)
        return Solution(
            point=xp.clip(tb.point(tableau)[:n], region.lo, region.hi),
            duals=xp.where(region.bounded_rows, of_rows[:m], 0),  # others may lend tangents their slots
            slopes=first_slope * mean,
            spread=first_slope**2 * variance,
            value=scale * tableau.basic.value[-1],
            feasible=feasible,
            empty=end.empty,
            steps=end.steps - 1,
            work=tableau.work + NODE_WORK * tableau.matrix.size * tableau.is_large,
            start=first._replace(tableau=tableau, tangents=end.tangents),
            tilt=xp.where(end.empty, 0, 2 * first_slope * first.first_share * (mean * curves.share - on_num)),
            on_planes=on_planes,
        )

    unrefined = solution(tableau, tableau.matrix[-1], feasible)
    if not tableau.is_large and program.row_terms is None:
        return unrefined

    # One step of iterative refinement, for the duals and then for the point.
    reduced = linearised(program, unrefined).cost - unrefined.duals @ region.rows
    if program.curves and unrefined.tilt is not None:
        reduced = reduced - unrefined.tilt @ program.curves.num
    correction = tb.cost_correction(tableau, reduced)
    tableau, _ = tb.refined_values(tableau, region.rows, region.bounded_rows)
    basic = tableau.basic
    excess = xp.abs(basic.value - xp.clip(basic.value, basic.lo, basic.hi))
    feasible = feasible & (excess <= FEASIBLE * (1 + xp.abs(basic.value))).all()
    return solution(tableau, tableau.matrix[-1] + correction / scale, feasible)


def _narrowed(saved: Start, region: Polytope) -> Start:
    """Move a saved start within the region's limits. Its tangents stay valid, since roots only rise."""
    p = len(saved.first_slope)
    region = region._replace(
        lo=xp.pad(region.lo, (0, p), constant_values=-xp.inf), hi=xp.pad(region.hi, (0, p), constant_values=xp.inf)
    )
    return saved._replace(tableau=tb.narrowed(saved.tableau, region))


def _iterate(first: Start, curves: Curves, program: Program) -> State:
    """Pivot until no row is violated and no tangent is worth adding, or the cost has passed the cutoff."""
    m, n = program.region.rows.shape
    p = len(curves.slope)
    weight = first.first_slope**2 / first.scale
    step_limit = 100 + 20 * (m + n) + 100 * p

    def step(state: State) -> State:
        tableau = tb.updated(state.iterate.tableau)
        iterate = state.iterate._replace(tableau=tableau)
        cost = tableau.basic.value[-1]
        violation = dual.leaving_row(iterate)
        row = violation.row
        shortfall = violation.shortfall
        cut = Cut(violation, xp.int64(tb.NOWHERE), slope=xp.float64(1), share=xp.float64(1))
        if p:
            tolerated = xp.maximum(program.accuracy, DECISIVE_ERROR * (program.cutoff - cost))
            cut = when(shortfall == 0, partial(_deepest_tangent, tableau, curves, weight, tolerated), cut)
        wanted = (
            (cut.violation.shortfall != 0) & (cost < program.cutoff + program.accuracy) & (state.steps < step_limit)
        )
        if tableau.is_large:
            wanted &= tableau.work < program.work_limit
        ended = State(iterate, state.tangents, row, shortfall, state.steps + 1, empty=no, done=~no)
        return when(wanted, partial(pivoted, cut), ended)

    def pivoted(cut: Cut, state: State) -> State:
        cutting = cut.curve != tb.NOWHERE
        iterate, blocked = dual.pivot(state.iterate, cut.violation)
        tangents = state.tangents
        done = blocked
        if p:
            done = blocked | (cutting & (iterate.tableau.pending.row == tb.NOWHERE))
            tableau, tangents = _note_tangent(iterate.tableau, tangents, cut)
            iterate = iterate._replace(tableau=tableau)
        return state._replace(iterate=iterate, tangents=tangents, empty=blocked & ~cutting, done=done)

    zero = xp.int64(0)
    no = xp.bool_(False)
    iterate = dual.Iterate.first(first.tableau)
    state = State(iterate, first.tangents, row=zero, shortfall=xp.zeros(()), steps=zero, empty=no, done=no)
    return while_loop(lambda state: ~state.done, step, state)


def _relative(curves: Curves, slope: Float[Array, " curves"], share: Float[Array, " curves"]) -> Curves:
    """Divide each curve's r by this slope, and move this share of it into `num`."""
    inverse = xp.where(slope > 0, 1 / slope, 0)
    return curves._replace(
        num=curves.num * (share * inverse)[:, None],
        share=xp.where(share > 0, curves.share / share, 1),
        root0=curves.root0 * inverse,
    )


def _deepest_tangent(
    tableau: tb.Tableau, curves: Curves, weight: Float[Array, " curves"], tolerated: Float[Array, ""], otherwise: Cut
) -> Cut:
    """Return the tangent t - 2 k r + k^2 d >= 0 that cuts deepest, if the curves' error is more than is tolerated."""
    p = len(weight)
    basic = tableau.basic
    first_tracked = len(basic.value) - 1 - 3 * p
    r, d, t = basic.value[first_tracked:-1].reshape(3, p)
    r = curves.share * r + curves.root0
    k = r / xp.maximum(d, xp.maximum(curves.least_den, r / STEEPEST))
    k = xp.where(r > 0, k, 0)
    depth = 2 * k * r - k * k * d - t
    depth = xp.where(depth > 16 * EPS * xp.abs(t), depth, 0)

    curve = argmax(weight * depth)
    slope = at(k, curve)
    share = at(curves.share, curve)
    r_row = at(tableau.matrix, first_tracked + curve)
    d_row = at(tableau.matrix, first_tracked + p + curve)
    t_row = at(tableau.matrix, first_tracked + 2 * p + curve)
    entries = t_row - 2 * slope * share * r_row + slope * slope * d_row

    # Rows without bounds constrain nothing, so a tangent may overwrite one.
    unbounded = (basic.lo[:first_tracked] == -xp.inf) & (basic.hi[:first_tracked] == xp.inf)
    spare = xp.where(unbounded, xp.arange(first_tracked), tb.NOWHERE).max()
    violation = dual.Violation(spare, entries, shortfall=at(depth, curve), bound=2 * slope * at(curves.root0, curve))
    wanted = ((weight * depth).sum() > tolerated) & (spare != tb.NOWHERE)
    return either(wanted, lambda: Cut(violation, curve, slope, share), lambda: otherwise)


def _note_tangent(tableau: tb.Tableau, tangents: Tangents, cut: Cut) -> tuple[tb.Tableau, Tangents]:
    """After a pivot, give a new tangent its bound, and free the row of one that no longer binds."""
    row = tableau.pending.row
    column = tableau.pending.column
    basic = tableau.basic
    nonbasic = tableau.nonbasic
    released = xp.where(at(tangents.curve, column) >= 0, row, tb.NOWHERE)
    bounded = xp.where(cut.curve != tb.NOWHERE, column, tb.NOWHERE)
    basic = basic._replace(lo=with_item(basic.lo, released, -xp.inf))
    nonbasic = nonbasic._replace(lo=with_item(nonbasic.lo, bounded, at(nonbasic.value, column)))
    tangents = Tangents(
        curve=with_item(tangents.curve, column, cut.curve),
        slope=with_item(tangents.slope, column, cut.slope),
        share=with_item(tangents.share, column, cut.share),
    )
    return tableau._replace(basic=basic, nonbasic=nonbasic), tangents


def _mixed(tangents: Tangents, prices: Float[Array, " columns"], p: int) -> tuple[Float[Array, " curves"], ...]:
    """Return the mean and the variance of each curve's slopes, and the mean of slope * share, weighted by duals."""
    weights = xp.where(tangents.curve == xp.arange(p)[:, None], xp.maximum(prices, 0) + TINY, 0)
    weights = weights / xp.maximum(weights.sum(1, keepdims=True), TINY)
    mean = weights @ tangents.slope
    variance = (weights * (tangents.slope - mean[:, None]) ** 2).sum(1)
    return mean, variance, weights @ (tangents.slope * tangents.share)


def _warm_tableau(region: Polytope, basis: Basis, spare: int, tracked: Float[Array, "forms columns"]) -> tb.Tableau:
    """Build a dual feasible tableau from a basis, which may have fewer rows and columns than the region.

    It holds the region's rows, then spare ones, then `tracked`, of which the last is the cost.
    """
    m, n = basis.matrix.shape
    columns = len(region.lo)
    added = columns - n

    def relabelled(labels: Int[Array, " slots"]) -> Int[Array, " slots"]:
        return xp.where(labels < n, labels, labels + added)

    basis = Basis(
        matrix=_widened(basis.matrix, added),
        basic=relabelled(basis.basic),
        nonbasic=xp.concatenate([relabelled(basis.nonbasic), xp.arange(n, columns)]),
        value=xp.pad(basis.value, (0, added)),
    )

    def converted(k: Array, forms: Float[Array, "forms columns"]) -> Float[Array, "forms columns"]:
        form = xp.pad(at(forms, k), (0, m))
        return replaced(forms, k, tb.in_nonbasic_terms(basis, form))

    forms = xp.concatenate([region.rows[m:], tracked])
    forms = repeat(len(forms), converted, forms)
    new_rows = len(region.rows) - m
    more = xp.concatenate([forms[:new_rows], xp.zeros((spare, columns)), forms[new_rows:]])
    return _dual_feasible(tb.resume(region, basis, more))


def _dual_feasible(tableau: tb.Tableau) -> tb.Tableau:
    """Move each variable whose reduced cost has the wrong sign to its other bound, or to an artificial one."""
    nonbasic = tableau.nonbasic
    value = xp.clip(nonbasic.value, nonbasic.lo, nonbasic.hi)
    cost = tableau.matrix[-1]
    wrong = xp.where(cost > 0, value > nonbasic.lo, value < nonbasic.hi)
    moves = wrong & (xp.abs(cost) > 0.1 * CANCELLED)
    lo = xp.where(moves & xp.isinf(nonbasic.lo), value - WORKING_EDGE, nonbasic.lo)
    hi = xp.where(moves & xp.isinf(nonbasic.hi), value + WORKING_EDGE, nonbasic.hi)
    value = xp.where(moves, xp.where(cost > 0, lo, hi), value)
    cost = xp.where(wrong & ~moves, 0, cost)  # these are only rounding
    matrix = replaced(tableau.matrix, len(tableau.matrix) - 1, cost)
    return tb.recomputed(tableau._replace(matrix=matrix, nonbasic=tb.Side(nonbasic.label, lo, hi, value)))


def _widened(matrix: Float[Array, "rows columns"], count: int) -> Float[Array, "rows columns+count"]:
    """Append so many columns of zeros."""
    return xp.pad(matrix, ((0, 0), (0, count)))

"""Local descent to full accuracy: Newton steps on the active face, and simplex pivots between faces.

The tableau tracks every numerator and denominator. Nonbasic variables may lie strictly inside their
bounds; those span the face.
"""

from typing import Any, NamedTuple

from jaxtyping import Bool, Float, Int

from jaxslr.lazy_jax import Array
from jaxslr.lp import Polytope, dual, pivoting
from jaxslr.lp import tableau as tb
from jaxslr.lp.program import in_units, power_of_two
from jaxslr.relaxations.presolved import Objective
from jaxslr.runtime.primitives import argmax, at, while_loop, xp
from jaxslr.tolerances import ACTIVE, EPS, FLAT, HORIZON, NEAR_POLE, ON_BOUND, SPREAD, STATIONARY


class Local(NamedTuple):
    """The objective around the current point, in the nonbasic variables.

    A step h changes ratio i by exactly excess[i].h / (bottom[i] + den[i].h).
    """

    excess: Float[Array, "ratios columns"]
    den: Float[Array, "ratios columns"]
    bottom: Float[Array, " ratios"]
    linear: Float[Array, " columns"]
    gradient: Float[Array, " columns"]
    noise: Float[Array, " columns"]  # a smaller gradient is rounding error


class Conjugate(NamedTuple):
    solution: Float[Array, " columns"]
    residual: Float[Array, " columns"]
    direction: Float[Array, " columns"]
    norm: Float[Array, ""]  # of the preconditioned residual, squared
    steps: Int[Array, ""]
    going: Bool[Array, ""]


def expansion(rows: Float[Array, "forms columns"], values: Float[Array, " forms"], p: int, coarse: bool) -> Local:
    """The objective whose numerators, denominators and linear term are these rows. `coarse` ones are less accurate."""
    accuracy = STATIONARY * (10 if coarse else 1)
    rows = xp.where(xp.abs(rows) > 0.1 * STATIONARY * xp.abs(rows).max(1, keepdims=True), rows, 0)
    num = rows[:p]
    den = rows[p : 2 * p]
    linear = rows[2 * p]
    bottom = values[p : 2 * p]
    level = (values[:p] / bottom)[:, None] * den
    size = (1 / bottom) @ (xp.abs(num) + xp.abs(level)) + xp.abs(linear)
    return Local(num - level, den, bottom, linear, (1 / bottom) @ (num - level) + linear, accuracy * size)


def newton_direction(
    local: Local, moving: Bool[Array, " columns"], value: Float[Array, " columns"]
) -> Float[Array, " columns"]:
    """Newton's step in the moving variables, as far as it is convex.

    It comes from conjugate gradients on the Hessian -sum_i (excess_i den_i' + den_i excess_i') / bottom_i^2.
    """
    excess = local.excess / local.bottom[:, None]
    den = local.den / local.bottom[:, None]
    diagonal = 2 * xp.abs(excess * den).sum(0) + (xp.abs(local.gradient) + local.noise) / (1 + xp.abs(value))
    inverse = xp.where(moving & (diagonal > 0), 1 / diagonal, 0)
    steepest = -inverse * local.gradient
    first_norm = -steepest @ local.gradient

    def step(state: Conjugate) -> Conjugate:
        solution, residual, direction, norm, steps, _ = state
        bent = -((den @ direction) @ excess + (excess @ direction) @ den)
        curvature = direction @ bent
        convex = curvature > FLAT * (direction * direction) @ diagonal
        length = xp.where(convex, norm / curvature, xp.where(steps == 0, 1, 0))
        residual = residual - length * bent
        new_norm = (inverse * residual) @ residual
        going = convex & (new_norm > EPS * first_norm) & (steps < 2 * len(value))
        conjugate = inverse * residual + new_norm / norm * direction
        return Conjugate(solution + length * direction, residual, conjugate, new_norm, steps + 1, going)

    first = Conjugate(0 * value, -local.gradient, steepest, first_norm, steps=xp.int64(0), going=first_norm > 0)
    return while_loop(lambda state: state.going, step, first).solution


def line_search(
    local: Local, direction: Float[Array, " columns"], newton_length: Float[Array, ""], room: Float[Array, ""]
) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """The best of a ladder of lengths around Newton's, and whether it descends."""
    ladder = newton_length * 2.0 ** xp.array([-24, -16, -10, -6, -4, -2, -1, 0, 1, 2, 4, 7, 11])
    lengths = xp.minimum(xp.concatenate([ladder, room * xp.array([0.5, 0.999, 1])]), room)
    bottoms = local.bottom[:, None] + (local.den @ direction)[:, None] * lengths
    slopes = xp.where(bottoms > local.bottom[:, None] / SPREAD, (local.excess @ direction)[:, None] / bottoms, xp.inf)
    gains = -lengths * (slopes.sum(0) + local.linear @ direction)
    best = argmax(xp.where(gains > 0, gains, 0))
    return at(lengths, best), at(gains, best) > 0


class Polished(NamedTuple):
    point: Float[Any, "*batch columns"]
    duals: Float[Any, "*batch rows"]  # the derivative of the value by each row's active bound
    nonbasic: Int[Any, "*batch columns"]


class State(NamedTuple):
    tableau: tb.Tableau
    gradient: Float[Array, " columns"]
    perturbation: Float[Array, " rows"]
    steps: Int[Array, ""]
    done: Bool[Array, ""]


def polish(
    problem: tuple[Polytope, Objective, Any], start: Float[Array, " columns"], work_limit: Float[Array, ""]
) -> Polished:
    """A local minimum no worse than `start`, with its duals and its basis. Variables with a step stay as they are."""
    region, objective, step = problem
    start = xp.clip(start, region.lo, region.hi)
    if step is not None:
        region = region._replace(lo=xp.where(step > 0, start, region.lo), hi=xp.where(step > 0, start, region.hi))
    unit = _units_near_poles(objective.den, start)
    region, row_unit = in_units(region, unit)
    den_unit = power_of_two(xp.abs(objective.den * unit).max(1, keepdims=True))
    forms = xp.concatenate(
        [objective.num * unit / den_unit, objective.den * unit / den_unit, (objective.linear * unit)[None]]
    )
    point, duals, nonbasic = _descend(region, forms, start / unit, work_limit)
    return Polished(point * unit, duals / row_unit, nonbasic)


def _units_near_poles(den: Float[Array, "ratios columns"], z: Float[Array, " columns"]) -> Float[Array, " columns"]:
    """1, or for a tiny variable in a tiny denominator, about the step that would double one of them."""
    step = xp.where(den != 0, xp.abs(den @ z)[:, None] / xp.abs(den), 1).min(0)
    size = xp.maximum(step, xp.abs(z))
    return power_of_two(xp.where(size < 1 / SPREAD, size, 1))


def _descend(
    region: Polytope,
    forms: Float[Array, "forms columns"],
    start: Float[Array, " columns"],
    work_limit: Float[Array, ""],
) -> Polished:
    """The end of the descent. `forms` are the numerators, the denominators and the linear term."""
    m, n = region.rows.shape
    p = len(forms) // 2
    step_limit = 100 + 8 * (m + n)
    tableau = dual.restore(_first_tableau(region, forms, start, work_limit), step_limit, work_limit).iterate.tableau

    def step(state: State) -> State:
        tableau = tb.updated(state.tableau)
        local = expansion(tableau.matrix[m:], tableau.basic.value[m:], p, coarse=region.is_large)
        moving = _moving(tableau, local)
        wanted = (
            moving.any() & (local.bottom > NEAR_POLE).all() & (state.steps < step_limit) & (tableau.work < work_limit)
        )
        direction = newton_direction(local, moving, tableau.nonbasic.value)
        tableau, perturbation, going = _advance(tableau, local, direction, state.perturbation, wanted)
        return State(tableau, local.gradient, perturbation, state.steps + 1, done=~going)

    perturbation = pivoting.fresh_perturbation(len(tableau.matrix))
    first = State(tableau, xp.zeros(n), perturbation, steps=xp.int64(0), done=xp.bool_(False))
    end = while_loop(lambda state: ~state.done, step, first)
    tableau = tb.updated(end.tableau)
    side = end.tableau.nonbasic
    if region.is_large:
        tableau = tb.refined_values(tableau, region.rows, region.bounded_rows)[0]
    point = without_dust(tb.point(tableau), region)
    binding = (side.value == side.lo) | (side.value == side.hi)
    return Polished(point, tb.by_label(tableau, xp.where(binding, end.gradient, 0))[n : n + m], side.label)


def without_dust(point: Float[Array, " columns"], region: Polytope) -> Float[Array, " columns"]:
    """The point with whatever only rounding keeps from zero, or from a bound, put there."""
    dust = ON_BOUND * (xp.clip(xp.abs(point).max(), 1, 100) if region.is_large else 1)  # long rows spread rounding
    point = xp.where(xp.abs(point) < dust, 0, point)
    return xp.where(point - region.lo < dust, region.lo, xp.where(region.hi - point < dust, region.hi, point))


def _first_tableau(
    region: Polytope,
    forms: Float[Array, "forms columns"],
    start: Float[Array, " columns"],
    work_limit: Float[Array, ""],
) -> tb.Tableau:
    """The tableau at `start`, with a cost for repairing violations that leaves variables on their bounds if it can."""
    if not region.is_large:
        reluctance = (start == region.lo) * 1.0 - (start == region.hi)
        return tb.start(region, start, xp.concatenate([forms, reluctance[None]]))
    # Descent would find the active set one row at a time, with a Newton step for each.
    tableau = tb.start(region, start, xp.pad(forms, ((0, 1), (0, 0))))
    lo, hi, value = (xp.concatenate([of_z, of_rows]) for of_z, of_rows in zip(tableau.nonbasic[1:], tableau.basic[1:]))
    on_lo, on_hi = (distance <= ACTIVE * (1 + xp.abs(value)) for distance in (value - lo, hi - value))
    value = xp.where(on_lo, lo, xp.where(on_hi, hi, value))
    tableau = tableau._replace(nonbasic=tableau.nonbasic._replace(value=value[: len(start)]))
    return tb.crash(tableau, on_lo | on_hi, value, work_limit)


def _moving(tableau: tb.Tableau, local: Local) -> Bool[Array, " columns"]:
    """The variables of the face, or else one that is much better off leaving its bound; none at an optimum."""
    _, lo, hi, value = tableau.nonbasic
    improves = xp.where(local.gradient < 0, value < hi, value > lo) & (xp.abs(local.gradient) > local.noise)
    face = (lo < value) & (value < hi)
    slope = xp.abs(local.gradient) * (1 + xp.abs(value))
    best = argmax(xp.where(improves, xp.where(face, 4 * slope, slope), 0))
    return at(improves, best) & xp.where(at(face, best), face, xp.arange(len(face)) == best)


def _advance(
    tableau: tb.Tableau,
    local: Local,
    direction: Float[Array, " columns"],
    perturbation: Float[Array, " rows"],
    wanted: Bool[Array, ""],
) -> tuple[tb.Tableau, Float[Array, " rows"], Bool[Array, ""]]:
    """The tableau at the best point along the direction, the next perturbation, and whether to go on."""
    side = tableau.nonbasic
    newton_length = xp.abs(direction).max()
    direction = xp.where(newton_length > 0, direction / newton_length, 0)
    rates = tableau.matrix @ direction
    row, to_row, limit, perturbation = pivoting.blocking_row(tableau, rates, perturbation)
    far_end = xp.where(direction > 0, side.hi, side.lo)
    to_ends = xp.where(direction != 0, (far_end - side.value) / direction, xp.inf)
    room = xp.minimum(to_row, to_ends.min())
    endless = xp.isinf(room)
    length, descends = line_search(local, direction, newton_length, xp.where(endless, HORIZON, room))
    wanted = wanted & (descends | (room == 0))
    value = xp.where(to_ends <= length, far_end, xp.clip(side.value + length * direction, side.lo, side.hi))
    tableau = tableau._replace(
        nonbasic=side._replace(value=xp.where(wanted, value, side.value)),
        basic=tableau.basic._replace(value=tableau.basic.value + xp.where(wanted, length * rates, 0)),
        work=tableau.work + tableau.matrix.size * tableau.is_large,
    )
    entries = at(tableau.matrix, row)
    tableau = tb.exchange(
        tableau, row, argmax(xp.abs(entries * direction)), entries, limit, wanted & (to_row <= length)
    )
    return tableau, perturbation, wanted & ~(endless & (xp.abs(value * direction).max() >= 0.5 * HORIZON))

"""Local descent on a sum of ratios, to full accuracy: Newton steps on the active face, and pivots between faces.

The tableau tracks every numerator and denominator. Nonbasic variables may lie strictly inside their
bounds; those span the face.
"""

from typing import Any, NamedTuple

from jaxtyping import Bool, Float, Int

from jaxslr.lazy_jax import Array
from jaxslr.lp import Polytope, dual, pivoting
from jaxslr.lp import tableau as tb
from jaxslr.lp.program import in_units, power_of_two
from jaxslr.relaxations.interface import Columns, Flag, Objective, Ratios, Scalar
from jaxslr.runtime.primitives import argmax, at, when, while_loop, xp
from jaxslr.tolerances import ACTIVE, EPS, FLAT, HORIZON, NEAR_POLE, ON_BOUND, SMALL_UNIT, SPREAD, STATIONARY

FACE_PREFERENCE = 4  # a variable leaves its bound only if its slope is this many times the steepest on the face
NEWTON_POWERS = -24, -16, -10, -6, -4, -2, -1, 0, 1, 2, 4, 7, 11  # the line search tries Newton's length times 2**these
ROOM_SHARES = 0.5, 0.999, 1  # and these shares of the way to the first constraint


class Polished(NamedTuple):
    """A local minimum, with its duals and its basis."""

    point: Float[Any, "*batch columns"]
    duals: Float[Any, "*batch rows"]  # the derivative of the value by each row's active bound
    nonbasic: Int[Any, "*batch columns"]


class State(NamedTuple):
    """The descent between two steps."""

    tableau: tb.Tableau
    gradient: Columns
    perturbation: Float[Array, " rows"]  # breaks ties between blocking rows
    steps: Int[Array, ""]
    done: Flag


class Expansion(NamedTuple):
    """The objective around the current point, in the nonbasic variables.

    A step h changes ratio i by exactly excess[i].h / (bottom[i] + den[i].h).
    """

    excess: Float[Array, "ratios columns"]
    den: Float[Array, "ratios columns"]
    bottom: Ratios
    linear: Columns
    gradient: Columns
    noise: Columns  # a smaller gradient is rounding error


def polish(problem: tuple[Polytope, Objective, Any], start: Columns, work_limit: Scalar) -> Polished:
    """Descend from `start` to a local minimum. `problem` ends with the integers' steps, and those stay as they are."""
    region, objective, step = problem
    start = xp.clip(start, region.lo, region.hi)
    region = with_integers_fixed(region, step, start)
    unit = _units_near_poles(objective.den, start)
    region, row_unit = in_units(region, unit)
    num = objective.num * unit
    den = objective.den * unit
    den_unit = power_of_two(xp.abs(den).max(1, keepdims=True))
    forms = xp.concatenate([num / den_unit, den / den_unit, (objective.linear * unit)[None]])
    end = _descend(region, forms, start / unit, work_limit)
    return Polished(end.point * unit, end.duals / row_unit, end.nonbasic)


def with_integers_fixed(region: Polytope, step: Columns | None, z: Columns) -> Polytope:
    """Return the region with any integers fixed at their values in z."""
    if step is None:
        return region
    return region._replace(lo=xp.where(step > 0, z, region.lo), hi=xp.where(step > 0, z, region.hi))


def snapped(point: Columns, region: Polytope) -> Columns:
    """Return the point with whatever only rounding keeps from zero, or from a bound, put there."""
    rounding = ON_BOUND
    if region.is_large:  # long rows spread the rounding of large entries
        rounding = ON_BOUND * xp.clip(xp.abs(point).max(), 1, 100)
    point = xp.where(xp.abs(point) < rounding, 0, point)
    on_hi = xp.where(region.hi - point < rounding, region.hi, point)
    return xp.where(point - region.lo < rounding, region.lo, on_hi)


def _units_near_poles(den: Float[Array, "ratios columns"], z: Columns) -> Columns:
    """Return each variable's unit: 1, or for a tiny one in a tiny denominator, about the step that would double one."""
    doubling_step = xp.where(den != 0, xp.abs(den @ z)[:, None] / xp.abs(den), 1).min(0)
    size = xp.maximum(doubling_step, xp.abs(z))
    return power_of_two(xp.where(size < SMALL_UNIT, size, 1))


# From face to face


def _descend(region: Polytope, forms: Float[Array, "forms columns"], start: Columns, work_limit: Scalar) -> Polished:
    """Descend on the objective whose `forms` are the numerators, the denominators and the linear term."""
    m, n = region.rows.shape
    step_limit = 100 + 8 * (m + n)
    tableau = _first_tableau(region, forms, start, work_limit)
    tableau = dual.restore(tableau, step_limit, work_limit).iterate.tableau

    def step(state: State) -> State:
        tableau = tb.updated(state.tableau)
        local = _expansion(tableau.matrix[m:], tableau.basic.value[m:], coarse=region.is_large)
        moving = _moving(tableau.nonbasic, local)
        affordable = (state.steps < step_limit) & (tableau.work < work_limit)
        wanted = moving.any() & (local.bottom > NEAR_POLE).all() & affordable

        def moved(state: State) -> State:
            direction = _newton_direction(local, moving, state.tableau.nonbasic.value)
            tableau, perturbation, going = _move(state.tableau, local, direction, state.perturbation)
            return state._replace(tableau=tableau, perturbation=perturbation, done=~going)

        return when(wanted, moved, State(tableau, local.gradient, state.perturbation, state.steps + 1, xp.bool_(True)))

    perturbation = pivoting.fresh_perturbation(len(tableau.matrix))
    first = State(tableau, xp.zeros(n), perturbation, steps=xp.int64(0), done=xp.bool_(False))
    end = while_loop(lambda state: ~state.done, step, first)

    tableau = tb.updated(end.tableau)
    if region.is_large:
        tableau, _ = tb.refined_values(tableau, region.rows, region.bounded_rows)
    nonbasic = end.tableau.nonbasic
    binding = (nonbasic.value == nonbasic.lo) | (nonbasic.value == nonbasic.hi)
    multipliers = tb.by_label(tableau, xp.where(binding, end.gradient, 0))
    return Polished(snapped(tb.point(tableau), region), duals=multipliers[n : n + m], nonbasic=nonbasic.label)


def _first_tableau(
    region: Polytope, forms: Float[Array, "forms columns"], start: Columns, work_limit: Scalar
) -> tb.Tableau:
    """Return the tableau at `start`. Its last row is a cost for repairs, which keeps variables on their bounds."""
    if not region.is_large:
        repair_cost = (start == region.lo) * 1.0 - (start == region.hi)
        return tb.start(region, start, xp.concatenate([forms, repair_cost[None]]))

    # Descent would find the active set one row at a time, with a Newton step for each. So it is pivoted in at once.
    tableau = tb.start(region, start, xp.pad(forms, ((0, 1), (0, 0))))
    lo = xp.concatenate([tableau.nonbasic.lo, tableau.basic.lo])
    hi = xp.concatenate([tableau.nonbasic.hi, tableau.basic.hi])
    value = xp.concatenate([tableau.nonbasic.value, tableau.basic.value])
    near = ACTIVE * (1 + xp.abs(value))
    on_lo = value - lo <= near
    on_hi = hi - value <= near
    value = xp.where(on_lo, lo, xp.where(on_hi, hi, value))
    tableau = tableau._replace(nonbasic=tableau.nonbasic._replace(value=value[: len(start)]))
    return tb.crash(tableau, on_lo | on_hi, value, work_limit)


def _moving(nonbasic: tb.Side, local: Expansion) -> Bool[Array, " columns"]:
    """Choose the variables to move: those of the face, or one that had better leave its bound; none at an optimum."""
    below_hi = nonbasic.value < nonbasic.hi
    above_lo = nonbasic.value > nonbasic.lo
    on_face = below_hi & above_lo
    has_room = xp.where(local.gradient < 0, below_hi, above_lo)
    improves = has_room & (xp.abs(local.gradient) > local.noise)
    slope = xp.abs(local.gradient) * (1 + xp.abs(nonbasic.value))
    slope = xp.where(on_face, FACE_PREFERENCE * slope, slope)
    best = argmax(xp.where(improves, slope, 0))
    only_best = xp.arange(len(slope)) == best
    return at(improves, best) & xp.where(at(on_face, best), on_face, only_best)


def _move(
    tableau: tb.Tableau, local: Expansion, direction: Columns, perturbation: Float[Array, " rows"]
) -> tuple[tb.Tableau, Float[Array, " rows"], Flag]:
    """Move to the best point along the direction, and pivot if a row stops the move.

    Return the tableau, the next perturbation, and whether to go on.
    """
    nonbasic = tableau.nonbasic
    newton_length = xp.abs(direction).max()
    direction = xp.where(newton_length > 0, direction / newton_length, 0)
    rates = tableau.matrix @ direction

    # The ratio test, and the best length within the room that it leaves.
    blocking = pivoting.blocking_row(tableau, rates, perturbation)
    far_end = xp.where(direction > 0, nonbasic.hi, nonbasic.lo)
    to_ends = xp.where(direction != 0, (far_end - nonbasic.value) / direction, xp.inf)
    room = xp.minimum(blocking.length, to_ends.min())
    endless = xp.isinf(room)
    length, descends = _line_search(local, direction, newton_length, xp.where(endless, HORIZON, room))
    moves = descends | (room == 0)

    value = xp.clip(nonbasic.value + length * direction, nonbasic.lo, nonbasic.hi)
    value = xp.where(to_ends <= length, far_end, value)
    tableau = tableau._replace(
        nonbasic=nonbasic._replace(value=xp.where(moves, value, nonbasic.value)),
        basic=tableau.basic._replace(value=tableau.basic.value + xp.where(moves, length * rates, 0)),
        work=tableau.work + tableau.matrix.size * tableau.is_large,
    )
    entries = at(tableau.matrix, blocking.row)
    entering = argmax(xp.abs(entries * direction))
    blocked = moves & (blocking.length <= length)
    tableau = tb.exchange(tableau, blocking.row, entering, entries, blocking.limit, blocked)
    at_horizon = endless & (xp.abs(value * direction).max() >= 0.5 * HORIZON)
    return tableau, blocking.perturbation, moves & ~at_horizon


# Newton's method within one face


class Conjugate(NamedTuple):
    """The method of conjugate gradients between two steps."""

    solution: Columns
    residual: Columns
    direction: Columns
    norm: Scalar  # of the preconditioned residual, squared
    steps: Int[Array, ""]
    going: Flag


def _expansion(rows: Float[Array, "forms columns"], values: Float[Array, " forms"], coarse: bool) -> Expansion:
    """Expand the objective from the rows that the tableau tracks, and their values. `coarse` rows are less accurate.

    They are the numerators, the denominators, the linear term and the cost for repairs.
    """
    p = len(rows) // 2 - 1
    significant = xp.abs(rows) > 0.1 * STATIONARY * xp.abs(rows).max(1, keepdims=True)
    rows = xp.where(significant, rows, 0)
    num = rows[:p]
    den = rows[p : 2 * p]
    linear = rows[2 * p]
    bottom = values[p : 2 * p]
    ratios = values[:p] / bottom
    at_ratio = ratios[:, None] * den
    excess = num - at_ratio
    gradient = (1 / bottom) @ excess + linear
    terms = (1 / bottom) @ (xp.abs(num) + xp.abs(at_ratio)) + xp.abs(linear)
    accuracy = 10 * STATIONARY if coarse else STATIONARY
    return Expansion(excess, den, bottom, linear, gradient, noise=accuracy * terms)


def _newton_direction(local: Expansion, moving: Bool[Array, " columns"], value: Columns) -> Columns:
    """Return Newton's step in the moving variables, as far as the objective is convex.

    It comes from conjugate gradients on the Hessian -sum_i (excess_i den_i' + den_i excess_i') / bottom_i^2.
    """
    excess = local.excess / local.bottom[:, None]
    den = local.den / local.bottom[:, None]
    diagonal = 2 * xp.abs(excess * den).sum(0) + (xp.abs(local.gradient) + local.noise) / (1 + xp.abs(value))
    preconditioner = xp.where(moving & (diagonal > 0), 1 / diagonal, 0)
    steepest = -preconditioner * local.gradient
    first_norm = -steepest @ local.gradient

    def step(state: Conjugate) -> Conjugate:
        direction = state.direction
        hessian_product = -((den @ direction) @ excess + (excess @ direction) @ den)
        curvature = direction @ hessian_product
        convex = curvature > FLAT * (direction * direction) @ diagonal
        # Without convexity there is no Newton step, but the first direction still descends.
        length = xp.where(convex, state.norm / curvature, xp.where(state.steps == 0, 1, 0))
        residual = state.residual - length * hessian_product
        norm = (preconditioner * residual) @ residual
        return Conjugate(
            solution=state.solution + length * direction,
            residual=residual,
            direction=preconditioner * residual + norm / state.norm * direction,
            norm=norm,
            steps=state.steps + 1,
            going=convex & (norm > EPS * first_norm) & (state.steps < 2 * len(value)),
        )

    first = Conjugate(0 * value, -local.gradient, steepest, first_norm, steps=xp.int64(0), going=first_norm > 0)
    return while_loop(lambda state: state.going, step, first).solution


def _line_search(local: Expansion, direction: Columns, newton_length: Scalar, room: Scalar) -> tuple[Scalar, Flag]:
    """Return the best of a ladder of lengths around Newton's, and whether it descends. None comes close to a pole."""
    ladder = newton_length * 2.0 ** xp.array(NEWTON_POWERS)
    lengths = xp.minimum(xp.concatenate([ladder, room * xp.array(ROOM_SHARES)]), room)
    bottom = local.bottom[:, None]
    new_bottoms = bottom + (local.den @ direction)[:, None] * lengths
    slopes = xp.where(new_bottoms > bottom / SPREAD, (local.excess @ direction)[:, None] / new_bottoms, xp.inf)
    gains = -lengths * (slopes.sum(0) + local.linear @ direction)
    best = argmax(xp.where(gains > 0, gains, 0))
    return at(lengths, best), at(gains, best) > 0

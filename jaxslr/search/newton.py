"""Newton's method on a sum of ratios, within one face."""

from typing import NamedTuple

from jaxtyping import Bool, Float, Int

from jaxslr.lazy_jax import Array
from jaxslr.runtime.namespace import xp
from jaxslr.runtime.primitives import argmax, at, while_loop
from jaxslr.tolerances import EPS, FLAT, SPREAD, STATIONARY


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

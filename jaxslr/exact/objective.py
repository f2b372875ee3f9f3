"""The exact objective at a batch of rational points. Fractions stay unreduced: a gcd would cost more than the rest."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxslr.exact.integers import append, evaluate, homogeneous, rounding_error, scaled

EXTREMES = {"sum": 0, "max": 1, "min": -1}


class Objectives(NamedTuple):
    """The fields of `Instances` that make up the objective, and how the batch reduces its ratios."""

    num: Float[np.ndarray, "#batch ratios variables"]
    num0: Float[np.ndarray, "#batch ratios"]
    den: Float[np.ndarray, "#batch ratios variables"]
    den0: Float[np.ndarray, "#batch ratios"]
    weights: Float[np.ndarray, "#batch ratios"]
    c: Float[np.ndarray, "#batch variables"]
    c0: Float[np.ndarray, " #batch"]
    extreme: Int[np.ndarray, " #batch"] = np.zeros(1, int)


class Values(NamedTuple):
    """Exact objective values, meaningful where none of the `signs` of the ratios' denominators is zero."""

    numerator: Shaped[np.ndarray, " batch"]
    denominator: Shaped[np.ndarray, " batch"]
    signs: Int[np.ndarray, "batch ratios"]

    def within(
        self, tolerance: Float[np.ndarray, " batch"], of: Float[np.ndarray, " batch"]
    ) -> Bool[np.ndarray, " batch"]:
        """Whether |value - of| <= tolerance, exactly."""
        centre, radius, unit = homogeneous(np.stack([of, tolerance], axis=1)).T
        return abs(self.numerator * unit - centre * self.denominator) <= radius * self.denominator


def objective(objectives: Objectives, points: Shaped[np.ndarray, "batch variables+1"]) -> Values:
    """The objective at the points."""
    num, num0, den, den0, _, c, c0, extreme = objectives
    p = num.shape[1]
    forms = [append(den, den0), append(num, num0), append(c, c0)[:, None]]
    integers, exponents = evaluate(np.concatenate(forms, axis=1), points)
    signs = np.sign(integers[:, :p]).astype(int)

    # The point's denominator cancels in each ratio. The linear term is one more ratio, over that denominator.
    weights, weights_exponent = scaled(append(objectives.weights * signs, 1.0))
    exponents = exponents[:, p:] + weights_exponent[:, None] - np.pad(exponents[:, :p], [(0, 0), (0, 1)])
    least = exponents.min(1, keepdims=True, initial=0)
    numerators = (weights * integers[:, p:]) << (exponents - least)
    denominators = np.concatenate([abs(integers[:, :p]), points[:, -1:]], axis=1)
    if extreme.any():
        counted = np.column_stack([_largest(int(extreme[0]) * numerators[:, :p], denominators), np.full(len(signs), p)])
        numerators, denominators = (np.take_along_axis(a, counted, axis=1) for a in (numerators, denominators))
    numerator, denominator = _sum(numerators, denominators)
    return Values(numerator, denominator << -least[:, 0], signs)


@np.errstate(all="ignore")  # a form that overflows is evaluated exactly
def signs_at(objectives: Objectives, x: Float[np.ndarray, "batch variables"]) -> Int[np.ndarray, "batch ratios"]:
    """The exact sign of each denominator at x, from floating point wherever that settles it."""
    forms = append(objectives.den, objectives.den0)
    point = append(x, 1.0)
    values = np.einsum("bfv,bv->bf", forms, point)
    size = np.einsum("bfv,bv->bf", np.abs(forms), np.abs(point))
    signs = np.where(values > 0, 1, -1)
    if (doubtful := ~(np.abs(values) > rounding_error(size, point.shape[1])).all(1)).any():
        signs[doubtful] = np.sign(evaluate(forms[doubtful], homogeneous(x[doubtful]))[0])
    return signs


def _largest(
    numerators: Shaped[np.ndarray, "batch ratios"], denominators: Shaped[np.ndarray, "batch terms"]
) -> Int[np.ndarray, " batch"]:
    """The place of the largest fraction, given denominators > 0."""
    each = np.arange(len(numerators))
    best = np.zeros(len(numerators), int)
    for k in range(1, numerators.shape[1]):
        best[numerators[:, k] * denominators[each, best] > numerators[each, best] * denominators[:, k]] = k
    return best


def _sum(
    numerators: Shaped[np.ndarray, "batch terms"], denominators: Shaped[np.ndarray, "batch terms"]
) -> tuple[Shaped[np.ndarray, " batch"], Shaped[np.ndarray, " batch"]]:
    """Add fractions in pairs, so that few of the products are long."""
    while half := numerators.shape[1] // 2:
        a, c, odd_numerator = np.split(numerators, [half, 2 * half], axis=1)
        b, d, odd_denominator = np.split(denominators, [half, 2 * half], axis=1)
        numerators = np.concatenate([odd_numerator, a * d + c * b], axis=1)
        denominators = np.concatenate([odd_denominator, b * d], axis=1)
    return numerators[:, 0], denominators[:, 0]

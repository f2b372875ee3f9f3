"""The objective, exactly at a batch of rational points, or with bounds on its error throughout a small box.

Fractions stay unreduced, since a gcd would cost more than the rest.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxslr.batches import apply, magnitude
from jaxslr.exact.arithmetic import append, evaluate, homogeneous, rounding_error, scaled

EXTREMES = {"sum": 0, "max": 1, "min": -1}


class Objectives(NamedTuple):
    """These are the fields of `Instances` that make up the objective, and how the batch reduces its ratios."""

    num: Float[np.ndarray, "#batch ratios variables"]
    num0: Float[np.ndarray, "#batch ratios"]
    den: Float[np.ndarray, "#batch ratios variables"]
    den0: Float[np.ndarray, "#batch ratios"]
    weights: Float[np.ndarray, "#batch ratios"]
    c: Float[np.ndarray, "#batch variables"]
    c0: Float[np.ndarray, " #batch"]
    extreme: Int[np.ndarray, " #batch"] = np.zeros(1, int)


class Values(NamedTuple):
    """These exact values of the objective mean something only where no denominator has the sign 0."""

    numerator: Shaped[np.ndarray, " batch"]
    denominator: Shaped[np.ndarray, " batch"]
    signs: Int[np.ndarray, "batch ratios"]

    def within(
        self, tolerance: Float[np.ndarray, " batch"], of: Float[np.ndarray, " batch"]
    ) -> Bool[np.ndarray, " batch"]:
        """Return whether |value - of| <= tolerance, exactly."""
        centre, radius, unit = homogeneous(np.stack([of, tolerance], axis=1)).T
        return abs(self.numerator * unit - centre * self.denominator) <= radius * self.denominator


def objective(objectives: Objectives, points: Shaped[np.ndarray, "batch variables+1"]) -> Values:
    """Evaluate the objective at the points, exactly."""
    p = objectives.num.shape[1]
    forms = [
        append(objectives.den, objectives.den0),
        append(objectives.num, objectives.num0),
        append(objectives.c, objectives.c0)[:, None],
    ]
    integers, exponents = evaluate(np.concatenate(forms, axis=1), points)
    signs = np.sign(integers[:, :p]).astype(int)

    # The point's denominator cancels in each ratio. The linear term is one more ratio, over that denominator.
    weights, weights_exponent = scaled(append(objectives.weights * signs, 1.0))
    den_exponents = np.pad(exponents[:, :p], [(0, 0), (0, 1)])
    exponents = exponents[:, p:] + weights_exponent[:, None] - den_exponents
    least = exponents.min(1, keepdims=True, initial=0)
    numerators = (weights * integers[:, p:]) << (exponents - least)
    denominators = np.concatenate([abs(integers[:, :p]), points[:, -1:]], axis=1)
    if objectives.extreme.any():  # only the extreme ratio counts, and the linear term
        leader = _largest(int(objectives.extreme[0]) * numerators[:, :p], denominators)
        counted = np.column_stack([leader, np.full(len(signs), p)])
        numerators = np.take_along_axis(numerators, counted, axis=1)
        denominators = np.take_along_axis(denominators, counted, axis=1)
    numerator, denominator = _sum(numerators, denominators)
    return Values(numerator, denominator << -least[:, 0], signs)


@np.errstate(all="ignore")  # a form that overflows is evaluated exactly
def signs_at(objectives: Objectives, x: Float[np.ndarray, "batch variables"]) -> Int[np.ndarray, "batch ratios"]:
    """Return the exact sign of each denominator at x, from floating point wherever that settles it."""
    forms = append(objectives.den, objectives.den0)
    point = append(x, 1.0)
    values = np.einsum("bfv,bv->bf", forms, point)
    size = np.einsum("bfv,bv->bf", np.abs(forms), np.abs(point))
    signs = np.where(values > 0, 1, -1)
    certain = np.abs(values) > rounding_error(size, point.shape[1])
    doubtful = ~certain.all(1)
    if doubtful.any():
        exact, _ = evaluate(forms[doubtful], homogeneous(x[doubtful]))
        signs[doubtful] = np.sign(exact)
    return signs


def _largest(
    numerators: Shaped[np.ndarray, "batch ratios"], denominators: Shaped[np.ndarray, "batch terms"]
) -> Int[np.ndarray, " batch"]:
    """Return the place of the largest fraction, given denominators > 0."""
    each = np.arange(len(numerators))
    best = np.zeros(len(numerators), int)
    for k in range(1, numerators.shape[1]):
        larger = numerators[:, k] * denominators[each, best] > numerators[each, best] * denominators[:, k]
        best[larger] = k
    return best


def _sum(
    numerators: Shaped[np.ndarray, "batch terms"], denominators: Shaped[np.ndarray, "batch terms"]
) -> tuple[Shaped[np.ndarray, " batch"], Shaped[np.ndarray, " batch"]]:
    """Add fractions in pairs, so that few of the products are long."""
    while numerators.shape[1] > 1:
        half = numerators.shape[1] // 2
        a, c, odd_numerator = np.split(numerators, [half, 2 * half], axis=1)
        b, d, odd_denominator = np.split(denominators, [half, 2 * half], axis=1)
        numerators = np.concatenate([odd_numerator, a * d + c * b], axis=1)
        denominators = np.concatenate([odd_denominator, b * d], axis=1)
    return numerators[:, 0], denominators[:, 0]


@np.errstate(all="ignore")  # what overflows is left in doubt
def surely_closed(
    objectives: Objectives,
    x: Float[np.ndarray, "batch variables"],
    radius: Float[np.ndarray, "batch variables"],
    bound: Float[np.ndarray, " batch"],
    tolerance: Float[np.ndarray, " batch"],
) -> Bool[np.ndarray, " batch"]:
    """Return whether, within the radius of x, surely no denominator is zero and |value - bound| <= tolerance.

    If N and D are off by at most n and d, then N / D is off by at most (n + d |N / D|) / (|D| - d).
    Each factor 2 covers the rounding of the error bound itself.
    """
    terms = x.shape[1] + 1
    size = np.abs(x)

    def affine(slopes: np.ndarray, constants: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sizes = magnitude(slopes)
        error = 2 * apply(sizes, radius) + rounding_error(apply(sizes, size) + np.abs(constants), terms)
        return apply(slopes, x) + constants, error

    top, top_error = affine(objectives.num, objectives.num0)
    bottom, bottom_error = affine(objectives.den, objectives.den0)
    linear, linear_error = affine(objectives.c[:, None], objectives.c0[:, None])
    ratios = top / bottom
    margin = np.abs(bottom) - bottom_error
    ratio_sizes = np.abs(ratios) + np.finfo(float).tiny  # a ratio that underflowed is off by less than eps * tiny
    ratio_errors = (top_error + bottom_error * ratio_sizes) / margin + rounding_error(ratio_sizes, 0)
    ratios = objectives.weights * ratios
    ratio_errors = np.abs(objectives.weights) * ratio_errors
    if objectives.extreme.any():  # a ratio that lies behind the extreme one must first make up that distance
        extreme = np.max if objectives.extreme[0] > 0 else np.min
        leader = extreme(ratios, axis=1, keepdims=True)
        ratio_errors = (ratio_errors - np.abs(ratios - leader) / 2).max(1, keepdims=True)
        ratios = leader
    parts = np.column_stack([ratios, linear, -bound])
    error = ratio_errors.sum(1) + linear_error[:, 0]
    error += rounding_error(np.abs(parts).sum(1), parts.shape[1])
    return (margin > 0).all(1) & (np.abs(parts.sum(1)) + 2 * error <= tolerance)

"""The objective at rational points, exactly or with bounds on its error, and the verdicts that rest on its value.

Fractions stay unreduced, since a gcd would cost more than the rest.
"""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxslr.batches import apply, distinct, magnitude, take
from jaxslr.exact.arithmetic import append, evaluate, homogeneous, rounding_error, scaled
from jaxslr.fields import Instances

EXTREMES = {"sum": 0, "max": 1, "min": -1}


# Values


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

    @staticmethod
    def of(instances: Instances, reduce: str) -> "Objectives":
        """Return the objectives of these instances, with a batch of one on each field that they share."""
        names = [name for name in Objectives._fields if name != "extreme"]
        own = {name: distinct(getattr(instances, name)) for name in names}
        return Objectives(**own, extreme=np.array([EXTREMES[reduce]]))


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


class Estimate(NamedTuple):
    """This is the objective in floating point."""

    value: Float[np.ndarray, " batch"]
    error: Float[np.ndarray, " batch"]  # +inf if a denominator may be zero
    size: Float[np.ndarray, " batch"]  # of the terms that add up to the value
    leader: Int[np.ndarray, " batch"]  # the ratio that counts, if only the extreme one does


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


@np.errstate(all="ignore")  # what overflows has no bound on its error
def estimate(
    objectives: Objectives, x: Float[np.ndarray, "batch variables"], radius: Float[np.ndarray, "batch variables"]
) -> Estimate:
    """Evaluate the objective at x in floating point, with a bound on its error throughout the radius.

    If N and D are off by at most n and d, then N / D is off by at most (n + d |N / D|) / (|D| - d).
    Each factor 2 covers the rounding of the error bound itself.
    """
    xp = x.__array_namespace__()
    terms = x.shape[1] + 1
    size = xp.abs(x)

    def affine(slopes: np.ndarray, constants: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sizes = magnitude(slopes)
        error = 2 * apply(sizes, radius) + rounding_error(apply(sizes, size) + xp.abs(constants), terms)
        return apply(slopes, x) + constants, error

    top, top_error = affine(objectives.num, objectives.num0)
    bottom, bottom_error = affine(objectives.den, objectives.den0)
    linear, linear_error = affine(objectives.c[:, None], objectives.c0[:, None])
    margin = xp.abs(bottom) - bottom_error
    ratio_sizes = xp.abs(top / bottom) + np.finfo(float).tiny  # a ratio that underflowed is off by less than eps * tiny
    ratio_errors = (top_error + bottom_error * ratio_sizes) / margin + rounding_error(ratio_sizes, 0)
    ratios = objectives.weights * (top / bottom)
    ratio_errors = xp.abs(objectives.weights) * ratio_errors

    leader = xp.zeros(len(x), int)
    if objectives.extreme.any():  # a ratio that lies behind the extreme one must first make up that distance
        leader = (objectives.extreme[0] * ratios).argmax(1)
        extreme = xp.take_along_axis(ratios, leader[:, None], axis=1)
        ratio_errors = (ratio_errors - xp.abs(ratios - extreme) / 2).max(1, keepdims=True)
        ratios = extreme
    sizes = xp.abs(ratios).sum(1) + xp.abs(linear[:, 0])
    error = 2 * (ratio_errors.sum(1) + linear_error[:, 0] + rounding_error(sizes, ratios.shape[1] + 2))
    is_defined = (margin > 0).all(1) & xp.isfinite(error)
    return Estimate(ratios.sum(1) + linear[:, 0], xp.where(is_defined, error, np.inf), sizes, leader)


def surely_closed(
    objectives: Objectives,
    x: Float[np.ndarray, "batch variables"],
    radius: Float[np.ndarray, "batch variables"],
    bound: Float[np.ndarray, " batch"],
    tolerance: Float[np.ndarray, " batch"],
) -> Bool[np.ndarray, " batch"]:
    """Return whether, within the radius of x, surely no denominator is zero and |value - bound| <= tolerance."""
    found = estimate(objectives, x, radius)
    with np.errstate(all="ignore"):
        gap = abs(found.value - bound)
        return gap + rounding_error(gap, 2) + found.error <= tolerance


# Verdicts


class Outcome(IntEnum):
    """What the re-check found out about one instance."""

    VERIFIED = 0
    NOT_FINITE = 1  # the point, its bound or the data
    OUT_OF_TIME = 2
    INCONSISTENT = 3  # no point beside x satisfies the constraints exactly
    SIGN_LOST = 4  # a denominator is zero, or has changed its sign, at the exactly feasible point
    GAP_OPEN = 5  # the value at that point is not within the tolerance of the bound


class Claims(NamedTuple):
    """Each objective is claimed to be within the tolerance of its bound, at a feasible point beside x."""

    objectives: Objectives
    x: Float[np.ndarray, "batch variables"]
    bound: Float[np.ndarray, " batch"]
    tolerance: Float[np.ndarray, " batch"]

    def take(self, index: Int[np.ndarray, " chosen"]) -> "Claims":
        """Return the claims of these instances."""
        return Claims(take(self.objectives, index), self.x[index], self.bound[index], self.tolerance[index])


class Verdicts(NamedTuple):
    """Each instance has an outcome. With VERIFIED or GAP_OPEN it has an entry of `Result._exact`, and else None."""

    exact: Shaped[np.ndarray, " batch"]
    outcome: Int[np.ndarray, " batch"]  # codes of `Outcome`

    def write(self, index: Int[np.ndarray, " chosen"], exact: Any, outcome: Any) -> None:
        """Write the entries and the outcomes of the instances at `index`."""
        self.exact[index] = exact
        self.outcome[index] = outcome


def check_values(claims: Claims, points: Shaped[np.ndarray, "batch variables+1"]) -> Verdicts:
    """Check that each exactly feasible point keeps the signs of the denominators, and that its value closes the gap."""
    values = objective(claims.objectives, points)
    signs_at_x = signs_at(claims.objectives, claims.x)
    signs_kept = (values.signs * signs_at_x > 0).all(1)
    closed = values.within(claims.tolerance, of=claims.bound)

    outcome = np.full(len(points), Outcome.VERIFIED)
    outcome[~closed] = Outcome.GAP_OPEN
    outcome[~signs_kept] = Outcome.SIGN_LOST

    table = np.column_stack([values.numerator, values.denominator, points[:, -1], points[:, :-1]])
    exact = np.fromiter(map(tuple, table.tolist()), object)
    exact[~signs_kept] = None
    return Verdicts(exact, outcome)

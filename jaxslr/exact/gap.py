"""Whether the objective closes the gap everywhere in a small box, by floating point with bounds on its errors."""

import numpy as np
from jaxtyping import Bool, Float

from jaxslr.batches import apply, magnitude
from jaxslr.exact.integers import rounding_error
from jaxslr.exact.objective import Objectives


@np.errstate(all="ignore")  # what overflows is left in doubt
def surely_closed(
    objectives: Objectives,
    x: Float[np.ndarray, "batch variables"],
    radius: Float[np.ndarray, "batch variables"],
    bound: Float[np.ndarray, " batch"],
    tolerance: Float[np.ndarray, " batch"],
) -> Bool[np.ndarray, " batch"]:
    """Whether, within the radius of x, surely no denominator is zero and |value - bound| <= tolerance.

    If N and D are off by at most n and d, then N / D is off by at most (n + d |N / D|) / (|D| - d).
    Each factor 2 covers the rounding of the error bound itself.
    """
    num, num0, den, den0, weights, c, c0, extreme = objectives
    terms = x.shape[1] + 1
    size = np.abs(x)

    def affine(slopes: np.ndarray, constants: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sizes = magnitude(slopes)
        error = 2 * apply(sizes, radius) + rounding_error(apply(sizes, size) + np.abs(constants), terms)
        return apply(slopes, x) + constants, error

    top, top_error = affine(num, num0)
    bottom, bottom_error = affine(den, den0)
    linear, linear_error = affine(c[:, None], c0[:, None])
    ratios = top / bottom
    margin = np.abs(bottom) - bottom_error
    size = np.abs(ratios) + np.finfo(float).tiny  # a ratio that underflowed is off by less than eps * tiny
    ratio_errors = (top_error + bottom_error * size) / margin + rounding_error(size, 0)
    ratios = weights * ratios
    ratio_errors = np.abs(weights) * ratio_errors
    if extreme.any():  # a ratio that lies behind the extreme one must first make up that distance
        leader = (ratios.max if extreme[0] > 0 else ratios.min)(1, keepdims=True)
        ratio_errors = (ratio_errors - np.abs(ratios - leader) / 2).max(1, keepdims=True)
        ratios = leader
    parts = np.column_stack([ratios, linear, -bound])
    error = ratio_errors.sum(1) + linear_error[:, 0]
    error += rounding_error(np.abs(parts).sum(1), parts.shape[1])
    return (margin > 0).all(1) & (np.abs(parts.sum(1)) + 2 * error <= tolerance)

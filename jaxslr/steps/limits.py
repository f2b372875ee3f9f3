"""Best points that are only limits: at infinity, or where a ratio is 0/0."""

import numpy as np
from jaxtyping import Bool, Float

from jaxslr.relaxations.presolved import Largest, Objective, Presolved, apply
from jaxslr.tolerances import VANISHING, VAST_EDGE


def at_infinity(
    box: Float[np.ndarray, "batch 2 columns"], z: Float[np.ndarray, "batch columns"]
) -> Bool[np.ndarray, "batch variables"]:
    """Which variables have gone so far along an open edge that they are on their way to infinity."""
    return (((z > VAST_EDGE) & (box[:, 1] == np.inf)) | ((z < -VAST_EDGE) & (box[:, 0] == -np.inf)))[:, :-1]


def at_zero_over_zero(
    objective: Objective, touching: Bool[np.ndarray, "batch ratios"], z: Float[np.ndarray, "batch columns"]
) -> Bool[np.ndarray, "batch ratios"]:
    """Which ratios are on their way to a zero denominator, while the objective stays finite."""
    if not touching.any():
        return touching
    num, den, _, _ = objective
    if isinstance(objective, Largest):  # a ratio that falls without limit is no longer the largest, and hides there
        return touching & (apply(den, z) < VANISHING)
    return touching & (apply(den, z) < VANISHING) & (np.abs(apply(num, z)) < 100 * VANISHING * np.abs(num).max(2))


def may_be_limit(presolved: Presolved) -> Bool[np.ndarray, " batch"]:
    """Which incumbents are far out, or near a 0/0."""
    z = presolved.incumbent.point
    return (np.abs(z) > VAST_EDGE).any(1) | at_zero_over_zero(presolved.objective, presolved.touching, z).any(1)

"""The unit of each variable. Units are powers of two, so scaling loses nothing."""

import numpy as np
from jaxtyping import Bool, Float

from jaxslr.batches import largest
from jaxslr.lp.program import LARGE, power_of_two
from jaxslr.steps.prepare.balance import ITERATIONS, balance
from jaxslr.tolerances import NO_INTERIOR, WORKING_EDGE

LOPSIDED = 2.0**-14  # a form with one term this far below another hints that the box is no guide
PULL_OF_WIDTH = 1e-2
PULL_OF_DISTANCE = 1e-5  # against 1 for each coefficient, in the balance
SAMPLES = 5

# For another attempt, a point whose distance from the origin sets the units. A NaN asks for the box's width.
Guide = Float[np.ndarray, "batch variables"] | None


def units(
    forms: Float[np.ndarray, "batch forms columns"],
    ratios: int,
    width: Float[np.ndarray, "batch variables"],
    origin: Float[np.ndarray, "batch variables"],
    guide: Guide,
    wary: bool = True,
) -> Float[np.ndarray, "batch variables"]:
    """The box's widths where they are a fair guide, and otherwise the sizes that the coefficients suggest.

    `forms` holds the numerators, the denominators, the linear term and the rows, each with its constant last. Unless
    `wary`, any width will do that is finite and not thin.
    """
    sizes = np.abs(forms)
    distance = np.abs(origin)
    used = np.einsum("bfv->bv", sizes[..., :-1]) > 0
    thin = width <= 0.1 * NO_INTERIOR * distance
    unit = np.where(used, width, 1)
    lopsided = _lopsided(sizes, ratios, unit) if wary else False
    if len(odd := np.flatnonzero((used & (thin | np.isinf(width))).any(1) | lopsided)):
        sizes = sizes[odd]
        edge = width[odd]
        # What is left of a constant that the change of origin all but cancelled is noise.
        sizes[..., -1] *= sizes[..., -1] > NO_INTERIOR * (sizes[..., :-1] * distance[odd, None]).sum(2)
        large = sizes[0].size >= LARGE
        natural = natural_units(
            sizes, ratios, np.where(thin[odd], np.inf, edge), distance[odd], ITERATIONS // 6 if large else ITERATIONS
        )
        # On a large sparse region, bounds are mostly loose, and a well-scaled matrix matters more than they do.
        trusted = 4 if large else WORKING_EDGE
        unit[odd] = np.where(edge > trusted * natural, natural, np.maximum(edge, natural / WORKING_EDGE))
    if guide is not None:
        size = np.fmin(np.abs(guide - origin), width)
        unit = np.where(np.isfinite(size) & (size > 0.1 * NO_INTERIOR * distance), size, unit)
    return power_of_two(unit)


def natural_units(
    sizes: Float[np.ndarray, "batch forms columns"],
    ratios: int,
    width: Float[np.ndarray, "batch variables"],
    distance: Float[np.ndarray, "batch variables"],
    iterations: int,
) -> Float[np.ndarray, "batch variables"]:
    """The sizes that the coefficients suggest. Where they leave a choice, the width makes it, or else the distance."""
    has_width = np.isfinite(width) & (width > 0)
    anchor = np.where(has_width, width, np.where(distance > 0, distance, 1))
    return 2 ** balance(
        sizes, ratios, np.log2(anchor), np.where(has_width, PULL_OF_WIDTH, PULL_OF_DISTANCE), iterations
    )


def typical(values: Float[np.ndarray, "batch *shape"]) -> Float[np.ndarray, "*shape"]:
    """The median magnitude among a few instances, so that no stray one sets the units of all."""
    sample = np.sort(np.abs(values[:: -(-len(values) // SAMPLES)]), axis=0) if len(values) > 1 else np.abs(values)
    return sample[len(sample) // 2]


def _lopsided(
    sizes: Float[np.ndarray, "batch forms columns"], ratios: int, unit: Float[np.ndarray, "batch variables"]
) -> Bool[np.ndarray, " batch"]:
    terms = sizes * np.pad(unit, ((0, 0), (0, 1)), constant_values=1)[:, None]
    greatest = largest(terms)[..., None]
    by_chance = 0.01 / terms[0].size  # among many random terms, some are this small
    faint = (terms > 0) & (terms < min(LOPSIDED, by_chance) * greatest)
    near_pole = (terms[..., -1:] < LOPSIDED * greatest)[:, ratios : 2 * ratios]
    return faint.any((1, 2)) | near_pole.any((1, 2))

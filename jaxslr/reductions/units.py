"""The unit of each variable. Units are powers of two, so scaling loses nothing."""

from __future__ import annotations  # or inner functions would build their shape types on every call

import numpy as np
from jaxtyping import Bool, Float

from jaxslr.batches import largest
from jaxslr.lp.program import LARGE, power_of_two
from jaxslr.reductions.subproblem import Guide
from jaxslr.tolerances import BALANCED, NO_INTERIOR, WORKING_EDGE

LOPSIDED = 2.0**-14  # a form with one term this far below another hints that the box is no guide
PULL_OF_WIDTH = 1e-2  # against 1 for each coefficient, in the balance
PULL_OF_DISTANCE = 1e-5
ITERATIONS = 60  # the first few make the entries alike; the rest fit distant parts of a sparse matrix together
LARGE_ITERATIONS = 10
SAMPLES = 5  # instances that set the units of a batch which shares them

Forms = Float[np.ndarray, "batch forms columns"]
Sizes = Float[np.ndarray, "batch variables"]


def units(forms: Forms, ratios: int, width: Sizes, origin: Sizes, guide: Guide, trust_box: bool = False) -> Sizes:
    """Return the box's widths where they are a fair guide, and otherwise the sizes that the coefficients suggest.

    `forms` holds the numerators, the denominators, the linear term and the rows, each with its constant last. With
    `trust_box`, any width will do that is finite and not thin.
    """
    sizes = np.abs(forms)
    distance = np.abs(origin)
    used = np.einsum("bfv->bv", sizes[..., :-1]) > 0
    thin = width <= 0.1 * NO_INTERIOR * distance
    unit = np.where(used, width, 1)

    misleading = (used & (thin | np.isinf(width))).any(1)
    if not trust_box:
        misleading |= _is_lopsided(sizes, ratios, unit)
    index = np.flatnonzero(misleading)
    if len(index):
        natural = _natural_units(sizes[index], ratios, np.where(thin, np.inf, width)[index], distance[index])
        # On a large sparse region, bounds are mostly loose, and a well-scaled matrix matters more than they do.
        loose = width[index] > (4 if sizes[0].size >= LARGE else WORKING_EDGE) * natural
        unit[index] = np.where(loose, natural, np.maximum(width[index], natural / WORKING_EDGE))

    if guide is not None:
        size = np.fmin(np.abs(guide - origin), width)
        unit = np.where(np.isfinite(size) & (size > 0.1 * NO_INTERIOR * distance), size, unit)
    return power_of_two(unit)


def typical(values: Float[np.ndarray, "batch *shape"]) -> Float[np.ndarray, "1 *shape"]:
    """Return the median magnitude among a few instances, so that no stray one sets the units of all."""
    sample = np.abs(values[:: -(-len(values) // SAMPLES)])
    if len(sample) > 1:
        sample = np.sort(sample, axis=0)
    return sample[None, len(sample) // 2]


def _is_lopsided(sizes: Forms, ratios: int, unit: Sizes) -> Bool[np.ndarray, " batch"]:
    """Return where, in these units, a term is far below the others of its form, or a denominator comes near zero."""
    terms = sizes * np.pad(unit, ((0, 0), (0, 1)), constant_values=1)[:, None]
    greatest = largest(terms)[..., None]
    by_chance = 0.01 / terms[0].size  # among many random terms, some are this small
    faint = (terms > 0) & (terms < min(LOPSIDED, by_chance) * greatest)
    near_pole = (terms[..., -1:] < LOPSIDED * greatest)[:, ratios : 2 * ratios]
    return faint.any((1, 2)) | near_pole.any((1, 2))


def _natural_units(sizes: Forms, ratios: int, width: Sizes, distance: Sizes) -> Sizes:
    """Return the sizes that the coefficients suggest. Any choice that they leave goes to the width, or the distance."""
    # What is left of a constant that the change of origin all but cancelled is noise.
    sizes[..., -1] *= sizes[..., -1] > NO_INTERIOR * np.einsum("bfv,bv->bf", sizes[..., :-1], distance)
    has_width = np.isfinite(width) & (width > 0)
    anchor = np.select([has_width, distance > 0], [width, distance], 1)
    pull = np.where(has_width, PULL_OF_WIDTH, PULL_OF_DISTANCE)
    iterations = LARGE_ITERATIONS if sizes[0].size >= LARGE else ITERATIONS
    return 2 ** balance(sizes, ratios, np.log2(anchor), pull, iterations)


def balance(sizes: Forms, ratios: int | None, anchor: Sizes, pull: Sizes, iterations: int = ITERATIONS) -> Sizes:
    """Return the log units u that make the terms of each form alike, by least squares (Curtis and Reid, 1972).

    The forms are numerators, denominators, the linear term and rows, or rows alone if `ratios` is None. Their
    constants are last. The residuals are log|a_kj| + u_j + r_k, plus f in a numerator or the linear term. A numerator
    shares its r with its denominator, so -f is the log size of every term of the objective. Each u is also drawn to
    its anchor with the weight `pull`.
    """
    batch, forms, columns = sizes.shape
    # The unknowns are u, a zero that stands for the constants' unit, each r, and f.
    unknowns = columns + forms + 1
    zero = columns - 1
    own_r = columns + np.arange(forms)
    own_f = np.full(forms, zero)
    nonzero = sizes > 0
    if ratios is not None:
        own_r[:ratios] = own_r[ratios : 2 * ratios]
        own_r[2 * ratios] = zero
        own_f[:ratios] = own_f[2 * ratios] = unknowns - 1
        nonzero[:, 2 * ratios, -1] = False
    entries = np.flatnonzero(nonzero)
    instance, form, column = np.unravel_index(entries, sizes.shape)
    places = np.array([column, own_r[form], own_f[form]]) + instance * unknowns  # the three unknowns of each residual
    logs = np.log2(sizes.ravel()[entries])

    def gradient(residuals: Float[np.ndarray, " entries"]) -> Float[np.ndarray, "batch unknowns"]:
        return np.bincount(places.ravel(), np.tile(residuals, 3), batch * unknowns).reshape(batch, unknowns)

    weight = np.zeros((batch, unknowns))
    weight[:, :zero] = pull
    solution = np.zeros((batch, unknowns))
    solution[:, :zero] = anchor
    diagonal = gradient(np.ones_like(logs)) + weight
    inverse = np.where(diagonal > 0, 1 / np.maximum(diagonal, BALANCED), 0)
    inverse[:, zero] = 0

    # Conjugate gradients, preconditioned by the diagonal. An instance that has settled takes steps of zero.
    residual = -gradient(logs + solution.take(places).sum(0))
    direction = step = inverse * residual
    norm = np.vecdot(residual, step)[:, None]
    for _ in range(iterations):
        moving = np.abs(step).max(1, keepdims=True) > BALANCED
        if not moving.any():
            break
        product = gradient(direction.take(places).sum(0)) + weight * direction
        length = np.where(moving, norm / np.vecdot(direction, product)[:, None], 0)
        solution = solution + length * direction
        residual = residual - length * product
        step = inverse * residual
        last_norm = norm
        norm = np.vecdot(residual, step)[:, None]
        direction = step + np.where(moving, norm / last_norm, 0) * direction
    return np.clip(np.nan_to_num(solution[:, :zero]), -300, 300)

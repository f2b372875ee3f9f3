"""Units that make the terms of each form alike, by least squares on their logarithms (Curtis and Reid, 1972)."""

from __future__ import annotations  # or inner functions would build their shape types on every call

import numpy as np
from jaxtyping import Float

from jaxslr.tolerances import BALANCED

ITERATIONS = 60  # the first few make the entries alike; the rest fit distant parts of a sparse matrix together


def balance(
    sizes: Float[np.ndarray, "batch forms columns"],
    ratios: int | None,
    anchor: Float[np.ndarray, "batch variables"],
    pull: Float[np.ndarray, "batch variables"],
    iterations: int = ITERATIONS,
) -> Float[np.ndarray, "batch variables"]:
    """The log units u of the variables. They move with any change of the user's units.

    The forms are numerators, denominators, the linear term and rows, or rows alone if `ratios` is None. Their
    constants are last. The residuals are log|a_kj| + u_j + r_k, plus f in a numerator or the linear term. A numerator
    shares its r with its denominator, so -f is the log size of every term of the objective. Each u is also drawn to
    its anchor with the weight `pull`.
    """
    batch, forms, columns = sizes.shape
    # The unknowns are u, a zero that stands for the constants' unit, each r, and f.
    width = columns + forms + 1
    zero = columns - 1
    own_r = columns + np.arange(forms)
    own_f = np.full(forms, zero)
    present = sizes > 0
    if ratios is not None:
        own_r[:ratios] = own_r[ratios : 2 * ratios]
        own_r[2 * ratios] = zero
        own_f[:ratios] = own_f[2 * ratios] = width - 1
        present[:, 2 * ratios, -1] = False
    entries = np.flatnonzero(present)
    instance, form, column = np.unravel_index(entries, sizes.shape)
    unknowns = np.array([column, own_r[form], own_f[form]]) + instance * width
    logs = np.log2(sizes.ravel()[entries])
    flat = unknowns.ravel()

    def gradient(residuals: Float[np.ndarray, " entries"]) -> Float[np.ndarray, "batch width"]:
        return np.bincount(flat, np.concatenate([residuals] * 3), batch * width).reshape(batch, width)

    weight, solution = np.zeros((2, batch, width))
    weight[:, :zero] = pull
    solution[:, :zero] = anchor
    diagonal = gradient(np.ones_like(logs)) + weight
    inverse = np.where(diagonal > 0, 1 / np.maximum(diagonal, BALANCED), 0)
    inverse[:, zero] = 0

    # Conjugate gradients, preconditioned by the diagonal. An instance that has settled takes steps of zero.
    residual = -gradient(logs + solution.take(unknowns).sum(0))
    direction = step = inverse * residual
    norm = np.vecdot(residual, step)[:, None]
    for _ in range(iterations):
        if not (moving := np.abs(step).max(1, keepdims=True) > BALANCED).any():
            break
        bent = gradient(direction.take(unknowns).sum(0)) + weight * direction
        length = np.where(moving, norm / np.vecdot(direction, bent)[:, None], 0)
        solution = solution + length * direction
        residual = residual - length * bent
        step = inverse * residual
        last = norm
        norm = np.vecdot(residual, step)[:, None]
        direction = step + np.where(moving, norm / last, 0) * direction
    return np.where(np.isnan(solution), 0, np.minimum(np.maximum(solution, -300), 300))[:, :zero]

"""Secants of a convex ratio w / D whose denominator depends on one whole number, as in work over processors.

D then takes no value between two neighbours d0 and d1, so the line through them is below the ratio at every whole
point: w / D >= w (d0 + d1 - D) / (d0 d1). With the right neighbours, the LP's optimum is whole.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxslr.lazy_jax import Array
from jaxslr.lp import Planes, Solution
from jaxslr.relaxations.chords import are_constant
from jaxslr.relaxations.interface import Objective, Presolved, Ratios
from jaxslr.runtime.primitives import xp
from jaxslr.tolerances import EPS

FEWEST_RATIOS = 4  # with fewer, branching on them is cheaper than the cold LPs that secants need


class Lattice(NamedTuple):
    """The values that each denominator takes are its constant plus the multiples of its spacing."""

    spacing: Float[Any, "*batch ratios"]  # 0 for a ratio that gets no secant

    @staticmethod
    def of(presolved: Presolved) -> "Lattice | None":
        """Return the lattice of the ratios that have secants, or None if no instance has several."""
        if presolved.step is None:
            return None
        objective = presolved.objective
        slopes = np.abs(objective.den[..., :-1])
        has_one_variable = np.count_nonzero(slopes, axis=2) == 1
        is_convex = are_constant(objective.num) & (objective.num[..., -1] > 0)
        spacing = np.where(has_one_variable & is_convex, np.vecdot(slopes, presolved.step[:, None, :-1]), 0)
        return Lattice(spacing) if np.count_nonzero(spacing, axis=1).max() >= FEWEST_RATIOS else None

    def secants(self, objective: Objective, slopes: Ratios) -> Planes:
        """Return the secants around the points where the tangents of these slopes touch."""
        top = objective.num[:, -1]
        constant = objective.den[:, -1]
        touching = xp.sqrt(top) / slopes
        below = constant + self.spacing * xp.floor((touching - constant) / self.spacing)
        above = below + self.spacing
        exists = (self.spacing > 0) & (below > 0) & xp.isfinite(above)
        steepness = xp.where(exists, top / (below * above), 0)
        lowered = below + above - 16 * EPS * (above + xp.abs(constant)) * above / below
        return Planes(-steepness[:, None] * objective.den, xp.where(exists, steepness * lowered, 0))


def priced_slopes(secants: Planes, den: Float[Array, "ratios columns"], solution: Solution) -> Ratios:
    """Return the slope k of the tangent that falls as steeply as the solution's mix of tangents and secant does.

    Prices settle sooner than the point does, so these say best which neighbours the next secants should have.
    """
    assert solution.on_planes is not None
    on_secant = xp.clip(solution.on_planes, 0, 1)
    steepness = xp.abs(secants.coefficients).sum(1) / xp.abs(den).sum(1)
    return xp.sqrt((1 - on_secant) * (solution.slopes**2 + solution.spread) + on_secant * steepness)

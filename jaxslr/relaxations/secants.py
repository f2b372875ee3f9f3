"""Secants of a convex ratio w / D whose denominator depends on one whole number, as in work over processors.

D then takes no value between two neighbours d0 and d1, so the line through them is below the ratio at every whole
point: w / D >= w (d0 + d1 - D) / (d0 d1). With the right neighbours, the LP's optimum is whole.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxslr.lp import Planes
from jaxslr.relaxations.chords import are_constant
from jaxslr.relaxations.interface import Columns, Objective, Presolved, Ratios
from jaxslr.runtime.primitives import xp
from jaxslr.tolerances import EPS, WHOLE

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

    def next_slopes(self, objective: Objective, z: Columns, earlier: Ratios, otherwise: Ratios) -> Ratios:
        """Return the slopes of the tangents at z. A whole z keeps the secant that the earlier slopes gave it."""
        bottom = objective.den @ z
        root = xp.sqrt(objective.num[:, -1])
        bottom = bottom + WHOLE * self.spacing * xp.sign(root / earlier - bottom)
        return xp.where((self.spacing > 0) & (bottom > 0), root / bottom, otherwise)

"""The record of a model's max, min and abs terms, which have become variables of its Problem."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float


@dataclass(frozen=True)
class Epigraphs:
    """The last variables of a Problem, and the last rows of A_ub, which read sign * (argument - variable) <= 0."""

    owners: tuple[int, ...]  # each row's variable, counted from the first of them
    signs: tuple[int, ...]  # 1 for a max and -1 for a min
    depth: int  # of their nesting
    texts: tuple[str, ...]

    @property
    def columns(self) -> slice:
        """Where the hidden variables are among all."""
        return slice(-len(self.signs), None)

    def against(self, A_ub: Float[np.ndarray, "... rows variables"]) -> Bool[np.ndarray, "... rows hidden"]:
        """Return where a row gains if a variable parts from its term."""
        gains = A_ub[..., self.columns] * self.signs < 0
        gains[..., np.arange(-len(self.owners), 0), list(self.owners)] = False
        return gains

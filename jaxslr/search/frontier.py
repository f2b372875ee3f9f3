"""The open boxes of many instances, as arrays."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int


class Frontier(NamedTuple):
    """Each box's instance, and its `Node`."""

    instance: Int[np.ndarray, " boxes"]
    bound: Float[np.ndarray, " boxes"]
    box: Float[np.ndarray, "boxes 2 edges"]
    hint: Float[np.ndarray, "boxes hints"]
    failures: Float[np.ndarray, " boxes"]
    guess: Float[np.ndarray, "boxes guesses"]

    @property
    def nbytes(self) -> int:
        return sum(a.nbytes for a in self)

    def where(self, mask: Bool[np.ndarray, " boxes"]) -> "Frontier":
        index = np.flatnonzero(mask)
        return self if len(index) == len(mask) else Frontier(*(a.take(index, axis=0) for a in self))

    def joined(self, other: "Frontier") -> "Frontier":
        return Frontier(*map(np.concatenate, zip(self, other))) if len(other.instance) else self

    def least_bounds(
        self, ceiling: Float[np.ndarray, " instances"], among: Bool[np.ndarray, " boxes"] | slice = slice(None)
    ) -> Float[np.ndarray, " instances"]:
        """The least of each instance's ceiling and the bounds of its boxes."""
        least = ceiling.copy()
        np.minimum.at(least, self.instance[among], self.bound[among])
        return least

    def first(self, quota: Int[np.ndarray, " instances"], worst: bool) -> Bool[np.ndarray, " boxes"]:
        """Which are each instance's `quota` boxes of least bound, or of greatest."""
        counts = np.bincount(self.instance, minlength=len(quota))
        chosen = (counts <= quota)[self.instance]
        if len(crowded := np.flatnonzero(((counts > quota) & (quota > 0))[self.instance])):
            order = crowded[np.lexsort(((-1 if worst else 1) * self.bound[crowded], self.instance[crowded]))]
            instance = self.instance[order]
            chosen[order] = np.arange(len(order)) - np.searchsorted(instance, instance) < quota[instance]
        return chosen

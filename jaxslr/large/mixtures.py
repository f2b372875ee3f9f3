"""What a search on a shadow has found, kept small: each point is a few weights on vertices that many share."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxslr.large.regions import Index
from jaxslr.reasons import Reasons
from jaxslr.runtime.trees import take
from jaxslr.tolerances import ROUNDING

NONE = -1  # in a place of a mixture that is not used


class Mixtures(NamedTuple):
    """For each instance, weights on a few long vectors."""

    places: Int[np.ndarray, "batch most"]  # of those vectors
    weights: Float[np.ndarray, "batch most"]

    @staticmethod
    def none(count: int, most: int) -> "Mixtures":
        """Return room for mixtures of up to so many vectors."""
        return Mixtures(np.full((count, most), NONE), np.zeros((count, most)))

    def write(
        self, index: Index, places: Int[np.ndarray, "*batch used"], weights: Float[np.ndarray, "batch used"]
    ) -> None:
        """Set the mixtures of these instances."""
        used = weights.shape[1]
        self.places[index] = NONE
        self.places[index, :used] = np.where(weights != 0, places, NONE)
        self.weights[index, :used] = weights

    def expand(self, vectors: dict[int, np.ndarray], out: Float[np.ndarray, "batch entries"]) -> None:
        """Write out each mixture. If it is convex, an entry on which all its vectors agree keeps that very number."""
        patterns, inverse = np.unique(self.places, axis=0, return_inverse=True)
        for k, pattern in enumerate(patterns):
            members = np.flatnonzero(inverse.ravel() == k)
            is_used = pattern != NONE
            if not is_used.any():
                continue
            parts = np.array([vectors[place] for place in pattern[is_used].tolist()])
            weights = self.weights[members][:, is_used]
            is_convex = (np.abs(weights.sum(1) - 1) <= len(parts) * ROUNDING).all()
            common = parts[0] * is_convex
            differing = np.flatnonzero((parts != common).any(0))
            out[members] = common
            out[np.ix_(members, differing)] = np.einsum("bs,se->be", weights, parts[:, differing])


class Found(NamedTuple):
    """What is known of each instance. It has a point if its mixture has any vertex."""

    points: Mixtures  # of generators
    duals: Mixtures  # of the cuts' multipliers
    prices: Float[np.ndarray, "batch varying"]  # of the limits that vary, beside those
    bound: Float[np.ndarray, " batch"]
    nodes: Int[np.ndarray, " batch"]
    reason: Reasons
    unattained: Reasons


class Projected(NamedTuple):
    """What is known of some instances, and the long vectors that this refers to. It is plain data, so it can travel."""

    found: Found
    generators: dict[int, Float[np.ndarray, " variables"]]
    multipliers: dict[int, Float[np.ndarray, " rows"]]
    varying: Int[np.ndarray, " varying"]  # the labels of the limits that vary
    unit: Float[np.ndarray, " variables"]

    def only(self, index: Index) -> "Projected":
        """Return what concerns these instances."""
        found = take(self.found, index)
        generators = {k: self.generators[k] for k in np.unique(found.points.places).tolist() if k != NONE}
        multipliers = {k: self.multipliers[k] for k in np.unique(found.duals.places).tolist() if k != NONE}
        return self._replace(found=found, generators=generators, multipliers=multipliers)

"""What a search on a shadow has found, kept small: each point is a few weights on vertices that many share."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxslr.fields import Instances
from jaxslr.large.regions import Index
from jaxslr.reasons import Reasons
from jaxslr.runtime.trees import take
from jaxslr.subproblems import Findings
from jaxslr.tolerances import ACTIVE, ROUNDING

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

    def expanded(self, vectors: dict[int, np.ndarray], length: int) -> Float[np.ndarray, "batch length"]:
        """Return each mixture, or zero. In a convex one, an entry on which the vectors agree is that very number."""
        from scipy.sparse import csr_array

        members, slots = np.nonzero(self.places != NONE)
        used, columns = np.unique(self.places[members, slots], return_inverse=True)
        weights = csr_array((self.weights[members, slots], (members, columns)), (len(self.places), len(used)))
        parts = np.array([vectors[place] for place in used.tolist()]).reshape(len(used), length)
        mixtures = weights @ parts

        is_convex = np.abs(weights.sum(1) - 1) <= self.places.shape[1] * ROUNDING
        patterns, inverse = np.unique(self.places[is_convex], axis=0, return_inverse=True)
        for k, pattern in enumerate(patterns):
            own = parts[np.searchsorted(used, pattern[pattern != NONE])]
            common = np.flatnonzero((own == own[0]).all(0) & (own[0] != 0))
            mixtures[np.ix_(np.flatnonzero(is_convex)[inverse.ravel() == k], common)] = own[0, common]
        return mixtures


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

    def findings(self, instances: Instances) -> Findings:
        """Return the findings of these instances, in the region's own variables."""
        found = self.found
        count = len(found.bound)
        _, rows, variables = instances.size
        x = found.points.expanded(self.generators, variables)
        duals = found.duals.expanded(self.multipliers, rows)
        is_row = self.varying < rows
        duals[:, self.varying[is_row]] += found.prices[:, is_row]
        for column in self.varying[~is_row] - rows:
            for bound in (instances.lb[:, column], instances.ub[:, column]):
                is_on_bound = np.abs(x[:, column] - bound) <= ACTIVE * np.abs(x[:, column])
                x[is_on_bound, column] = bound[is_on_bound]
        x[(found.points.places == NONE).all(1)] = np.nan

        return Findings.blank(count, 0, 0)._replace(
            x=x,
            unit=np.broadcast_to(self.unit, x.shape),
            duals=duals,
            nonbasic=np.broadcast_to(-1, x.shape),
            unattained=found.unattained,
            bound=found.bound,
            nodes=found.nodes,
            reason=found.reason,
            witness=np.broadcast_to(np.nan, (count, 2, variables + 1)),
        )

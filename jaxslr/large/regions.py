"""The regions of instances that share a sparse matrix, and what a proof about one of them says of the others."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxslr import fields, sparse
from jaxslr.batches import distinct, stretched
from jaxslr.fields import Instances
from jaxslr.large.highs import Duals, Form, Solver, Vector
from jaxslr.lp import Polytope
from jaxslr.tolerances import OUTWARD

Index = Int[np.ndarray, " chosen"]


class Regions:
    """Regions that differ only in their limits. A label is a row, or else a variable counted on from the last row.

    Attributes:
        hull: The loosest limits, which every region lies within.
        varying: The labels whose limits are not the same in all.
        lo, hi: Each region's limits for those labels.
    """

    def __init__(self, instances: Instances) -> None:
        given = fields.distinct(instances)
        self.count = len(instances.c0)
        self.matrix = sparse.stacked([given.A_ub[0], given.A_eq[0]])
        no_limit = np.full((1, given.b_ub.shape[1]), -np.inf)
        ends = [(no_limit, given.b_ub), (given.b_eq, given.b_eq), (given.lb, given.ub)]
        self._least = np.concatenate([lo.min(0) for lo, _ in ends])
        self._greatest = np.concatenate([hi.max(0) for _, hi in ends])
        self.hull = self._region(self._least, self._greatest)

        varies = [(lo != lo[0]).any(0) | (hi != hi[0]).any(0) for lo, hi in ends]
        self.varying = np.flatnonzero(np.concatenate(varies))
        self.lo = np.hstack([stretched(lo[:, chosen], self.count) for (lo, _), chosen in zip(ends, varies)])
        self.hi = np.hstack([stretched(hi[:, chosen], self.count) for (_, hi), chosen in zip(ends, varies)])

    def __getitem__(self, k: int) -> Polytope:
        lo = self._least.copy()
        hi = self._greatest.copy()
        lo[self.varying] = self.lo[k]
        hi[self.varying] = self.hi[k]
        return self._region(lo, hi)

    def add_typical(self) -> int:
        """Add a region with the median of each limit, and return its place. Among knock-outs that is the wild type."""
        middle = self.count // 2
        self.lo = np.vstack([self.lo, np.partition(self.lo, middle, axis=0)[middle]])
        self.hi = np.vstack([self.hi, np.partition(self.hi, middle, axis=0)[middle]])
        return self.count

    def differences(self, first: int, second: int) -> int:
        """Return how many labels have other limits in one region than in another."""
        return int(np.count_nonzero((self.lo[first] != self.lo[second]) | (self.hi[first] != self.hi[second])))

    def varying_forms(self) -> Float[np.ndarray, "varying variables"]:
        """Return the linear form that each varying label limits."""
        rows, variables = self.matrix.shape
        of_rows = sparse.rows_of(self.matrix, self.varying[self.varying < rows]).toarray()
        of_variables = np.arange(variables) == self.varying[self.varying >= rows, None] - rows
        return np.concatenate([of_rows, of_variables])

    def holding(self, x: Vector, owner: int, index: Index) -> Bool[np.ndarray, " chosen"]:
        """Return which of these regions hold a point of the owner's."""
        values = np.concatenate([sparse.times(self.matrix, x), x])[self.varying]
        values = np.clip(values, self.lo[owner], self.hi[owner])
        return ((self.lo[index] <= values) & (values <= self.hi[index])).all(1)

    def bounds(self, solver: Solver, form: Form, duals: Duals, index: Index) -> Float[np.ndarray, " chosen"]:
        """Return what the multipliers prove about a form on each of these regions.

        That is their bound on the hull, and the price of each limit times the distance by which it is tighter.
        """
        proof = solver.proof(form, duals, self.hull)
        priced = np.flatnonzero(proof.prices[self.varying])
        labels = self.varying[priced]
        prices = proof.prices[labels]
        places = np.ix_(index, priced)
        tighter = np.where(prices > 0, self.lo[places] - self._least[labels], self._greatest[labels] - self.hi[places])
        gains = (np.where(np.isfinite(tighter), tighter, 0) * np.abs(prices)).sum(1)
        return proof.bound + (1 - OUTWARD) * gains

    def _region(self, lo: Float[np.ndarray, " labels"], hi: Float[np.ndarray, " labels"]) -> Polytope:
        rows = self.matrix.shape[0]
        return Polytope(self.matrix, lo[:rows], hi[:rows], lo[rows:], hi[rows:])


def by_matrix(instances: Instances) -> Iterator[Index]:
    """Yield the instances in groups that share their matrix."""
    count = len(instances.c0)
    matrices = [distinct(instances.A_ub), distinct(instances.A_eq)]
    varying = [sparse.entries(matrix) for matrix in matrices if len(matrix) > 1]
    groups: dict[tuple[bytes, ...], list[int]] = {}
    if not varying:
        yield np.arange(count)
        return
    for k in range(count):
        groups.setdefault(tuple(values[k].tobytes() for values in varying), []).append(k)
    yield from map(np.array, groups.values())

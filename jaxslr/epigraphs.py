"""The record of a model's max, min and abs terms, which have become variables of its Problem."""

from dataclasses import dataclass

import numpy as np

from jaxslr.sparse import Matrix, Sparse, rows_of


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

    def within(self, rows: Matrix) -> Sparse:
        """Return the columns of the hidden variables."""
        return Sparse.of(rows_of(rows.mT, np.arange(-len(self.signs), 0)).mT)

    def against(self, A_ub: Matrix) -> Sparse:
        """Return for each row and each hidden variable whether the row gains if that parts from its term."""
        columns = self.within(A_ub)
        pattern = columns.pattern
        owner_of_row = np.concatenate([np.full(pattern.shape[0] - len(self.owners), -1), self.owners])
        is_own = owner_of_row[pattern.rows] == pattern.columns
        return columns.with_values((columns.values * np.array(self.signs)[pattern.columns] < 0) & ~is_own)

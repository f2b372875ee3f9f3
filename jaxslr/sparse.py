"""Sparse matrices with batch axes, and the few operations that take them and dense ones alike."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxslr.lazy_jax import with_jax

Places = Int[np.ndarray, " entries"]


@dataclass(frozen=True, eq=False)
class Pattern:
    """Where the entries of a matrix stand. They are in the order of their rows, and then of their columns."""

    rows: Places
    columns: Places
    shape: tuple[int, int]

    @cached_property
    def starts(self) -> Int[np.ndarray, " rows+1"]:
        """The first entry of each row, and last the number of entries."""
        return np.searchsorted(self.rows, np.arange(self.shape[0] + 1))

    @cached_property
    def transposed(self) -> tuple["Pattern", Places]:
        """The pattern of the transposed matrix, and where each of its entries comes from."""
        order = np.argsort(self.columns, kind="stable")
        height, width = self.shape
        return Pattern(self.columns[order], self.rows[order], (width, height)), order

    def entries_of(self, rows: Int[np.ndarray, " chosen"]) -> tuple[Places, Places]:
        """Return the entries of these rows in turn, and for each entry the place of its row among them."""
        lengths = self.starts[rows + 1] - self.starts[rows]
        owner = np.repeat(np.arange(len(rows)), lengths)
        shift = self.starts[rows] - (np.cumsum(lengths) - lengths)
        return np.arange(len(owner)) + shift[owner], owner

    @cached_property
    def _digest(self) -> bytes:
        return hashlib.sha256(np.concatenate([self.shape, self.rows, self.columns], dtype=np.int64).data).digest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)


@dataclass(frozen=True, eq=False)
class Sparse:
    """Matrices with one pattern. Only their values have batch axes, and indexing picks along those."""

    pattern: Pattern
    values: Float[Any, "*batch entries"]

    __array_ufunc__ = None  # or NumPy would take it for a sequence

    @staticmethod
    def of(matrix: Any) -> "Sparse":
        """Return an array, with any batch axes, or one of SciPy's matrices in this form."""
        if isinstance(matrix, Sparse):
            return matrix
        if is_scipy(matrix):
            entries = matrix.tocsr(copy=True)
            entries.sum_duplicates()
            rows = np.repeat(np.arange(matrix.shape[0]), np.diff(entries.indptr))
            return Sparse(Pattern(rows, entries.indices.astype(int), matrix.shape), entries.data)
        rows, columns = np.divmod(np.flatnonzero(_is_used(matrix)), matrix.shape[-1])
        values = np.broadcast_to(_distinct(matrix)[..., rows, columns], (*matrix.shape[:-2], len(rows)))
        return Sparse(Pattern(rows, columns, matrix.shape[-2:]), values)

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.values.shape[:-1], *self.pattern.shape)

    @property
    def ndim(self) -> int:
        return self.values.ndim + 1

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    @property
    def strides(self) -> tuple[int, ...]:
        """The strides of the batch axes. As in an array, 0 says that the batch shares its matrix along that axis."""
        return tuple(stride if self.values.size else 0 for stride in self.values.strides[:-1])

    @property
    def mT(self) -> "Sparse":
        """The transposed matrices."""
        pattern, order = self.pattern.transposed
        return Sparse(pattern, self.values[..., order])

    def with_values(self, values: Any) -> "Sparse":
        """Return the matrices that have these values in the same places."""
        return Sparse(self.pattern, values)

    def tocsr(self) -> Any:
        """Return a single matrix as SciPy's."""
        from scipy.sparse import csr_array  # small problems start sooner without it

        return csr_array((self.values, self.pattern.columns, self.pattern.starts), self.pattern.shape)

    def toarray(self) -> Float[np.ndarray, "*batch rows columns"]:
        """Return the matrices with all their zeros."""
        matrices = np.zeros(self.shape, self.dtype)
        matrices[..., self.pattern.rows, self.pattern.columns] = self.values
        return matrices

    def row_sums(self, terms: Float[Any, "*leading entries"]) -> Float[Any, "*leading rows"]:
        """Add up, for each row, the terms that stand in the places of its entries. They may be traced."""
        xp = terms.__array_namespace__()
        if xp is np:
            return self.by_row(np.add, terms)
        sums = xp.zeros((*terms.shape[:-1], self.pattern.shape[0]), terms.dtype)
        return sums.at[..., self.pattern.rows].add(terms)

    def by_row(
        self, operation: np.ufunc, terms: Shaped[np.ndarray, "*leading entries"]
    ) -> Shaped[np.ndarray, "*leading rows"]:
        """Reduce each row's terms by this operation. A row without entries gives 0."""
        starts = self.pattern.starts
        filled = np.flatnonzero(np.diff(starts))
        results = np.zeros((*terms.shape[:-1], self.pattern.shape[0]), terms.dtype)
        results[..., filled] = operation.reduceat(terms, starts[filled], axis=-1)
        return results

    @property
    def used_rows(self) -> Bool[np.ndarray, "*batch rows"]:
        """Which rows have an entry that is not zero."""
        return self.by_row(np.logical_or, self.values != 0)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> "Sparse":
        return self.with_values(self.values[index])

    def __abs__(self) -> "Sparse":
        return self.with_values(abs(self.values))

    def __neg__(self) -> "Sparse":
        return self.with_values(-self.values)

    def __array__(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise TypeError("this matrix is sparse; toarray() makes it dense")


Matrix = Any  # an array, which may be traced, or Sparse


def is_scipy(matrix: Any) -> bool:
    """Return whether this is one of SciPy's sparse matrices."""
    return hasattr(matrix, "nnz") and hasattr(matrix, "tocsr")


def is_sparse(matrix: Any) -> bool:
    """Return whether this is a sparse matrix of either kind."""
    return isinstance(matrix, Sparse) or is_scipy(matrix)


def own(matrix: Any) -> Matrix:
    """Return one of SciPy's matrices as Sparse, and anything else as it is."""
    return Sparse.of(matrix) if is_scipy(matrix) else matrix


def entries(field: Matrix) -> Any:
    """Return the numbers that a field holds, with its batch axes first."""
    return field.values if isinstance(field, Sparse) else field


def nonzeros(matrices: Matrix) -> int:
    """Return how many places of a matrix hold a number other than zero in any instance."""
    return matrices.values.shape[-1] if isinstance(matrices, Sparse) else int(np.count_nonzero(_is_used(matrices)))


def _is_used(matrices: Float[np.ndarray, "*batch rows columns"]) -> Bool[np.ndarray, "rows columns"]:
    return (_distinct(matrices) != 0).any(tuple(range(matrices.ndim - 2)))


def _distinct(matrices: Float[np.ndarray, "*batch rows columns"]) -> Float[np.ndarray, "*#batch rows columns"]:
    """Cut each batch axis that only repeats its matrix to length 1."""
    return matrices[tuple(slice(None) if stride else slice(1) for stride in matrices.strides[:-2])]


def with_entries(field: Matrix, numbers: Any) -> Matrix:
    """Return the field with other numbers in the place of its `entries`."""
    return field.with_values(numbers) if isinstance(field, Sparse) else numbers


def broadcast(field: Matrix, shape: tuple[int, ...]) -> Matrix:
    """Stretch the batch axes of a field to this shape, without copying it."""
    if isinstance(field, Sparse):
        return field.with_values(np.broadcast_to(field.values, (*shape[:-2], field.values.shape[-1])))
    return np.broadcast_to(field, shape)


def dense(matrices: Matrix) -> Any:
    """Return the matrices with all their zeros."""
    return matrices.toarray() if isinstance(matrices, Sparse) else matrices


def times(matrices: Matrix, x: Float[Any, "*#batch columns"]) -> Float[Any, "*batch rows"]:
    """Multiply each matrix by its point. The batch axes broadcast."""
    if not isinstance(matrices, Sparse):
        if isinstance(matrices, np.ndarray) and isinstance(x, np.ndarray):
            return np.einsum("...rc,...c->...r", matrices, x)
        return (matrices * x[..., None, :]).sum(-1)  # a GPU's matrix product may round to fewer digits
    values = matrices.values
    is_concrete = isinstance(values, np.ndarray) and isinstance(x, np.ndarray)
    if not is_concrete or math.prod(values.shape[:-1]) != 1 or math.prod(x.shape[:-1]) <= 1 or not values.size:
        return matrices.row_sums(values * x[..., matrices.pattern.columns])
    products = matrices.with_values(values.ravel()).tocsr() @ x.reshape(-1, x.shape[-1]).T
    return products.T.reshape(*np.broadcast_shapes(values.shape[:-1], x.shape[:-1]), -1)


def rows_of(matrices: Matrix, chosen: Int[np.ndarray, " chosen"] | Bool[np.ndarray, " rows"]) -> Matrix:
    """Return these rows of each matrix."""
    if not isinstance(matrices, Sparse):
        return matrices[..., chosen, :]
    pattern = matrices.pattern
    rows = np.arange(pattern.shape[0])[chosen]
    kept, owner = pattern.entries_of(rows)
    return Sparse(Pattern(owner, pattern.columns[kept], (len(rows), pattern.shape[1])), matrices.values[..., kept])


def signed_parts(matrices: Matrix) -> tuple[Matrix, Matrix]:
    """Return the matrices with only their positive entries, and with only their negative ones."""
    numbers = entries(matrices)
    xp = numbers.__array_namespace__()
    return with_entries(matrices, xp.maximum(numbers, 0)), with_entries(matrices, xp.minimum(numbers, 0))


def rows_scaled(matrices: Matrix, factors: Float[Any, "*#batch rows"]) -> Matrix:
    """Multiply each row by its factor."""
    if isinstance(matrices, Sparse):
        return matrices.with_values(matrices.values * factors[..., matrices.pattern.rows])
    return matrices * factors[..., None]


def columns_scaled(matrix: Sparse, factors: Float[np.ndarray, " columns"]) -> Sparse:
    """Multiply each column by its factor."""
    return matrix.with_values(matrix.values * factors[matrix.pattern.columns])


def stacked(blocks: Sequence[Matrix]) -> Matrix:
    """Return the blocks one below the other. The result is sparse if any is, and their batch axes broadcast."""
    batch = np.broadcast_shapes(*(block.shape[:-2] for block in blocks))
    if not any(isinstance(block, Sparse) for block in blocks):
        return np.concatenate([np.broadcast_to(block, batch + block.shape[-2:]) for block in blocks], axis=-2)
    parts = [Sparse.of(block) for block in blocks]
    first_rows = np.cumsum([0, *(part.shape[-2] for part in parts)]).tolist()
    rows = np.concatenate([first + part.pattern.rows for first, part in zip(first_rows, parts)])
    columns = np.concatenate([part.pattern.columns for part in parts])
    values = np.concatenate([broadcast(part, batch + part.shape[-2:]).values for part in parts], axis=-1)
    return Sparse(Pattern(rows, columns, (first_rows[-1], parts[0].shape[-1])), values)


def side_by_side(blocks: Sequence[Matrix]) -> Matrix:
    """Return the blocks one beside the other."""
    return stacked([block.mT for block in blocks]).mT


def batched(matrices: Sequence[Sparse]) -> Sparse:
    """Return single matrices of one shape as a batch, whose pattern has the entries of them all."""
    shape = matrices[0].pattern.shape
    own_places = [np.ravel_multi_index((each.pattern.rows, each.pattern.columns), shape) for each in matrices]
    places = np.unique(np.concatenate(own_places))
    values = np.zeros((len(matrices), len(places)), np.result_type(*(each.dtype for each in matrices)))
    for row, each, used in zip(values, matrices, own_places):
        row[np.searchsorted(places, used)] = each.values
    rows, columns = np.unravel_index(places, shape)
    return Sparse(Pattern(rows, columns, shape), values)


with_jax(lambda jax: jax.tree_util.register_dataclass(Sparse, ["values"], ["pattern"]))

"""A table's cells, as the reader of each format gives them, and a temporary file to keep them in."""

import tempfile
import weakref
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from jaxtyping import Int

SEARCHED_ROWS = 100  # titles and notes above the header may take this many
BATCH_ROWS = 8192


class Rows(NamedTuple):
    """Rows that hold something, as wide as the header.

    A parameter's column is text or float64. Any other is text, but for a data frame's numbers and dates.
    """

    numbers: Int[np.ndarray, " rows"]  # as a spreadsheet counts
    columns: list[pa.Array]

    def take(self, positions: Int[np.ndarray, " taken"]) -> "Rows":
        """Return the rows at these positions."""
        return Rows(self.numbers[positions], [cells.take(positions) for cells in self.columns])


class Sheet(NamedTuple):
    """An open table: its first rows as text, and a way to read all the rows below its header."""

    top: list[list[str]]  # the first rows
    header: int  # its position among them
    body: Callable[[Collection[int]], Iterator[Rows]]  # the rows below it, given the columns that hold numbers
    usual_decimal: str = "."
    first_number: int = 1  # of top[0], as a spreadsheet counts
    in_float32: Collection[int] = ()  # the columns that were stored so
    index_columns: Sequence[int] = ()  # those that were a data frame's labels

    @property
    def header_number(self) -> int:
        """The header's row, as a spreadsheet counts."""
        return self.first_number + self.header

    def sample(self, column: int) -> list[str]:
        """Return the filled cells near the top of a column."""
        below_header = self.top[self.header + 1 :]
        cells = [row[column].strip() for row in below_header if column < len(row)]
        return [cell for cell in cells if cell]


def as_text(cells: pa.Array) -> pa.Array:
    """Return cells of any type as text, in which a missing value is empty."""
    try:
        return cells.cast(pa.string()).fill_null("")
    except pa.ArrowException:  # lists, structs and raw bytes
        return pa.array(["" if value is None else str(value) for value in cells.to_pylist()], pa.string())


class Spool:
    """Keeps rows in a temporary file, so that memory stays flat.

    Arrow never sees the file: it would read from threads of its own, which can abort Python as it exits.
    """

    def __init__(self, batches: Iterable[Rows]) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115  # it lives as long as the spool
        weakref.finalize(self, self._file.close)
        self._first_rows = [0]  # of each batch, and then the end
        self._offsets = [0]  # likewise, in bytes
        for rows in batches:
            arrays = [pa.array(rows.numbers), *rows.columns]
            batch = pa.record_batch(arrays, [str(k) for k in range(len(arrays))])
            self._schema = batch.schema
            size = self._file.write(batch.serialize())
            self._first_rows.append(self._first_rows[-1] + batch.num_rows)
            self._offsets.append(self._offsets[-1] + size)

    def __len__(self) -> int:
        return self._first_rows[-1]

    def __iter__(self) -> Iterator[Rows]:
        for k in range(len(self._first_rows) - 1):
            yield _as_rows(self._read_batch(k))

    def take(self, positions: Int[np.ndarray, " rows"]) -> Rows:
        """Return the rows at these positions, which may repeat."""
        first, last = np.searchsorted(self._first_rows, [positions.min(), positions.max()], side="right") - 1
        joined = pa.concat_batches([self._read_batch(k) for k in range(first, last + 1)])
        return _as_rows(joined.take(positions - self._first_rows[first]))

    def _read_batch(self, k: int) -> pa.RecordBatch:
        self._file.seek(self._offsets[k])
        content = self._file.read(self._offsets[k + 1] - self._offsets[k])
        return pa.ipc.read_record_batch(content, self._schema)


def _as_rows(batch: pa.RecordBatch) -> Rows:
    numbers, *columns = batch.columns
    return Rows(numbers.to_numpy(), columns)

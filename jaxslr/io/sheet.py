"""What the reader of each format gives."""

import tempfile
import weakref
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from jaxtyping import Int

from jaxslr.io.files import reading_as

SEARCHED_ROWS = 100  # titles and notes above the header may take this many
BATCH_ROWS = 8192


class Rows(NamedTuple):
    """Rows that hold something, as wide as the header.

    A parameter's column is text or float64. Any other is text, but for a data frame's numbers and dates.
    """

    numbers: Int[np.ndarray, " rows"]  # as a spreadsheet counts
    columns: list[pa.Array]


class Sheet(NamedTuple):
    top: list[list[str]]  # the first rows
    header: int  # its position among them
    body: Callable[[Collection[int]], Iterator[Rows]]  # the rows below it, given the parameters' columns
    usual_decimal: str = "."
    first_number: int = 1  # of top[0]
    in_float32: Collection[int] = ()  # the columns that were stored so

    def sample(self, column: int) -> list[str]:
        """The filled cells near the top of a column."""
        return [row[column].strip() for row in self.top[self.header + 1 :] if column < len(row) and row[column].strip()]


class Spool:
    """Arrow never sees the file: it would read from threads of its own, which can abort Python as it exits."""

    def __init__(self, batches: Iterable[Rows]) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115  # it lives as long as the spool
        weakref.finalize(self, self._file.close)
        self._starts = [0]
        self._offsets = [0]
        for numbers, columns in (rows for rows in batches if len(rows.numbers)):
            batch = pa.record_batch([pa.array(numbers), *columns], [*map(str, range(len(columns) + 1))])
            self._schema = batch.schema
            self._starts.append(self._starts[-1] + len(numbers))
            self._offsets.append(self._offsets[-1] + self._file.write(batch.serialize()))

    def __len__(self) -> int:
        return self._starts[-1]

    def __iter__(self) -> Iterator[Rows]:
        return (_as_rows(self._batch(k)) for k in range(len(self._starts) - 1))

    def take(self, positions: Int[np.ndarray, " rows"]) -> Rows:
        """The rows at these positions, which may repeat."""
        first, last = np.searchsorted(self._starts, [positions.min(), positions.max()], side="right") - 1
        batches = pa.concat_batches([self._batch(k) for k in range(first, last + 1)])
        return _as_rows(batches.take(positions - self._starts[first]))

    def _batch(self, k: int) -> pa.RecordBatch:
        self._file.seek(self._offsets[k])
        return pa.ipc.read_record_batch(self._file.read(self._offsets[k + 1] - self._offsets[k]), self._schema)


def _as_rows(batch: pa.RecordBatch) -> Rows:
    return Rows(batch[0].to_numpy(), batch.columns[1:])


FIRST_ROW = 2  # under the header


def typed_sheet(schema: pa.Schema, batches: Callable[[int], Iterator[pa.RecordBatch]], in_memory: bool) -> Sheet:
    """`batches` gives all the rows, so many at a time. A table `in_memory` keeps its carried numbers and dates."""
    carried = _plain if in_memory else _text

    def body(numeric: Collection[int]) -> Iterator[Rows]:
        number = FIRST_ROW
        for batch in filter(len, batches(BATCH_ROWS)):
            columns = [(_number if k in numeric else carried)(cells) for k, cells in enumerate(batch.columns)]
            yield Rows(number + np.arange(batch.num_rows), columns)
            number += batch.num_rows

    first = next(batches(SEARCHED_ROWS), None)
    top = zip(*(_text(cells).to_pylist() for cells in first.columns)) if first else ()
    in_float32 = [k for k, kind in enumerate(schema.types) if kind in (pa.float32(), pa.float16())]
    return Sheet([schema.names, *map(list, top)], 0, body, in_float32=in_float32)


def _number(cells: pa.Array) -> pa.Array:
    """Float64 if the column's type is numeric. Through text, a float32's 0.1 stays 0.1."""
    if pa.types.is_float64(cells.type) or pa.types.is_integer(cells.type):
        return cells.cast(pa.float64(), safe=False)
    if pa.types.is_floating(cells.type) or pa.types.is_decimal(cells.type):
        return cells.cast(pa.string()).cast(pa.float64())
    if pa.types.is_duration(cells.type) or getattr(cells.type, "extension_name", "") == "pandas.period":
        return pc.binary_join_element_wise(_text(cells), str(cells.type), " ")  # a count of unknown units is no number
    return _text(cells)


def _plain(cells: pa.Array) -> pa.Array:
    is_date = pa.types.is_date(kind := cells.type) or (pa.types.is_timestamp(kind) and kind.tz is None)
    return cells if is_date or pa.types.is_integer(kind) or pa.types.is_floating(kind) else _text(cells)


def _text(cells: pa.Array) -> pa.Array:
    try:
        return cells.cast(pa.string()).fill_null("")
    except pa.ArrowException:  # lists, structs and raw bytes
        return pa.array(["" if value is None else str(value) for value in cells.to_pylist()], pa.string())


@contextmanager
def open_parquet(path: Path) -> Iterator[Sheet]:
    with pa.OSFile(str(path)) as source, reading_as("Parquet file", pa.ArrowException):
        file = pq.ParquetFile(source, pre_buffer=False, buffer_size=1 << 20, page_checksum_verification=True)
        yield typed_sheet(file.schema_arrow, partial(_batches, file), in_memory=False)


def _batches(file: pq.ParquetFile, rows: int) -> Iterator[pa.RecordBatch]:
    for batch in file.iter_batches(rows):
        batch.validate(full=True)  # the reader does not check that text is UTF-8
        if batch.num_rows:
            yield batch

"""Tables whose columns have types, and whose header is known: Parquet files, and tables in memory.

Those are pandas, Polars and Arrow through Narwhals, and dicts of columns.
"""

import json
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from numbers import Number
from pathlib import Path
from typing import Any, NamedTuple

import narwhals as nw
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from jaxtyping import Int

from jaxslr.io.files import reading_as
from jaxslr.io.numbers import without_mark
from jaxslr.io.sheet import BATCH_ROWS, SEARCHED_ROWS, Rows, Sheet, as_text
from jaxslr.io.spelling import quoted, shortened

FIRST_ROW = 2  # under the header

_WEEKDAYS = ("SUN", "MON", "TUE", "WED", "THU", "FRI", "SAT")
# NumPy's name for each unit of pandas' periods, under its present name and its earlier one.
_PERIOD_UNITS = {
    **{"Y": "Y", "M": "M", "D": "D", "h": "h", "min": "m", "s": "s", "ms": "ms", "us": "us", "ns": "ns"},
    **{"A": "Y", "H": "h", "T": "m", "S": "s", "L": "ms", "U": "us", "N": "ns"},
}

Positions = Int[np.ndarray, " rows"]


# Arrow and Parquet


class _PandasIndex(NamedTuple):
    """The labels of the data frame that a Parquet file was written from."""

    stored: list[str]  # the names of those that are columns of the file
    ranges: dict[str, range]  # evenly spaced whole numbers, which pandas only describes in the metadata


def typed_sheet(schema: pa.Schema, batches: Callable[[int], Iterator[pa.RecordBatch]], in_memory: bool) -> Sheet:
    """Return the Sheet of a typed table. `batches` gives all its rows, so many at a time.

    A table `in_memory` keeps the types of its carried numbers and dates.
    """
    as_carried = _as_number_date_or_text if in_memory else as_text
    frequencies = [_period_frequency(field) for field in schema]

    def columns_of(batch: pa.RecordBatch) -> list[pa.Array]:
        pairs = zip(batch.columns, frequencies)
        return [_periods_as_text(cells, frequency) if frequency else cells for cells, frequency in pairs]

    def body(numeric: Collection[int]) -> Iterator[Rows]:
        number = FIRST_ROW
        for batch in filter(len, batches(BATCH_ROWS)):
            numbered = enumerate(columns_of(batch))
            columns = [_as_parameter(cells) if k in numeric else as_carried(cells) for k, cells in numbered]
            yield Rows(number + np.arange(batch.num_rows), columns)
            number += batch.num_rows

    top = [schema.names]
    first_batch = next(batches(SEARCHED_ROWS), None)
    if first_batch:
        texts = [as_text(cells).to_pylist() for cells in columns_of(first_batch)]
        top += [list(row) for row in zip(*texts)]
    in_float32 = [k for k, kind in enumerate(schema.types) if kind in (pa.float32(), pa.float16())]
    return Sheet(top, 0, body, in_float32=in_float32)


@contextmanager
def open_parquet(path: Path) -> Iterator[Sheet]:
    """Open a Parquet file. If pandas wrote it, the frame's index is among the columns, at the end."""
    with pa.OSFile(str(path)) as source, reading_as("Parquet file", pa.ArrowException, OverflowError):
        file = pq.ParquetFile(source, pre_buffer=False, buffer_size=1 << 20, page_checksum_verification=True)
        schema = file.schema_arrow
        index = _pandas_index(schema, file.metadata.num_rows)
        for name in index.ranges:
            schema = schema.append(pa.field(name, pa.int64()))
        sheet = typed_sheet(schema, lambda size: _parquet_batches(file, size, index.ranges), in_memory=False)
        labels = {*index.stored, *index.ranges}
        yield sheet._replace(index_columns=[k for k, name in enumerate(schema.names) if name in labels])


def _parquet_batches(file: pq.ParquetFile, size: int, ranges: dict[str, range]) -> Iterator[pa.RecordBatch]:
    """Yield the file's rows, with a column for each of `ranges`."""
    start = 0
    for batch in filter(len, file.iter_batches(size)):
        batch.validate(full=True)  # the reader does not check that text is UTF-8
        stop = start + batch.num_rows
        for name, labels in ranges.items():
            batch = batch.append_column(name, pa.array(labels[start:stop], pa.int64()))
        start = stop
        yield batch


def _pandas_index(schema: pa.Schema, row_count: int) -> _PandasIndex:
    """Find the index that pandas describes in the metadata. Whole numbers without a name only count the rows."""
    index = _PandasIndex([], {})
    with suppress(ValueError, LookupError, TypeError, OverflowError):  # no such metadata, or another program's
        for level in schema.pandas_metadata["index_columns"]:
            if isinstance(level, str):
                is_unnamed = level.startswith("__index_level_")
                if not (is_unnamed and pa.types.is_integer(schema.field(level).type)):
                    index.stored.append(level)
            elif level["name"] is not None and str(level["name"]) not in schema.names:
                labels = range(level["start"], level["stop"], level["step"])
                if len(labels) == row_count:  # the metadata outlives a filter by another program
                    index.ranges[str(level["name"])] = labels
    return index


def _period_frequency(field: pa.Field) -> str | None:
    """Return the frequency of a column of pandas' periods, such as "M". Arrow knows the type only beside pandas."""
    metadata = field.metadata or {}
    if getattr(field.type, "extension_name", None) == "pandas.period":
        description = field.type.__arrow_ext_serialize__()
    elif metadata.get(b"ARROW:extension:name") == b"pandas.period":
        description = metadata[b"ARROW:extension:metadata"]
    else:
        return None
    return json.loads(description)["freq"]


def _periods_as_text(cells: pa.Array, frequency: str) -> pa.Array:
    """Spell out a column of periods, which are stored as their number since 1970."""
    encoded = getattr(cells, "storage", cells).dictionary_encode()
    texts = [_period_text(ordinal, frequency) for ordinal in encoded.dictionary.to_pylist()]
    return pa.array(texts, pa.string()).take(encoded.indices).fill_null("")


def _period_text(ordinal: int, frequency: str) -> str:
    """Write a period as pandas shows it, such as 2020-01 or 2020Q1."""
    unit, _, ending = frequency.lstrip("0123456789").partition("-")
    if unit == "Q":
        years, quarter = divmod(ordinal, 4)
        return f"{1970 + years}Q{quarter + 1}"
    if unit == "W" and ending in _WEEKDAYS:
        last_day = np.datetime64("1969-12-28") + 7 * ordinal + _WEEKDAYS.index(ending)  # that was a Sunday
        return f"{last_day - 6}/{last_day}"
    if unit == "B":
        return str(np.busday_offset(np.datetime64("1970-01-01"), ordinal))
    if unit not in _PERIOD_UNITS:
        return f"period {ordinal} of {frequency}"
    start = np.array(ordinal).astype(f"datetime64[{_PERIOD_UNITS[unit]}]")
    text = str(start).replace("T", " ")
    return f"{text}:00" if _PERIOD_UNITS[unit] == "h" else text


def _as_parameter(cells: pa.Array) -> pa.Array:
    """Return a parameter's cells in float64 if their type is numeric, and otherwise as text."""
    kind = cells.type
    if pa.types.is_float64(kind) or pa.types.is_integer(kind):
        return cells.cast(pa.float64(), safe=False)
    if pa.types.is_floating(kind) or pa.types.is_decimal(kind):
        return cells.cast(pa.string()).cast(pa.float64())  # through text, a float32's 0.1 stays 0.1
    if pa.types.is_duration(kind):
        return pc.binary_join_element_wise(as_text(cells), str(kind), " ")  # a count of unknown units is no number
    return as_text(cells)


def _as_number_date_or_text(cells: pa.Array) -> pa.Array:
    kind = cells.type
    is_date = pa.types.is_date(kind) or (pa.types.is_timestamp(kind) and kind.tz is None)
    if is_date or pa.types.is_integer(kind) or pa.types.is_floating(kind):
        return cells
    return as_text(cells)


# Data frames


class Frame:
    """A pandas, Polars or Arrow table."""

    def __init__(self, given: Any) -> None:
        try:
            self._frame = nw.from_native(given, eager_only=True)
        except TypeError:
            hint = "; collect() it first" if hasattr(given, "collect") else ""
            kinds = "a pandas, Polars or Arrow table, or a dict of columns"
            raise ValueError(f"scenarios must be {kinds}, not {type(given).__name__}{hint}") from None
        except nw.exceptions.NarwhalsError as error:
            raise ValueError(shortened(str(error), 300)) from None
        index = nw.maybe_get_index(self._frame)
        self.index_names = [name for name in getattr(index, "names", ()) if isinstance(name, str)]

    def __len__(self) -> int:
        return len(self._frame)

    def sheet(self) -> Sheet:
        """Return the table as the readers of files would."""
        columns = zip(self._frame.columns, self._frame.iter_columns())
        return _sheet_of({name: _arrow_or_text(column.to_arrow, column) for name, column in columns})

    def like(self, rows: pa.Table, carried: Mapping[str, int], positions: Positions) -> Any:
        """Return the results as a table of this kind, with its index and its `carried` columns as they were.

        `positions` says which of this table's rows each result belongs to.
        """
        in_order = np.array_equal(positions, np.arange(len(self)))
        chosen = self._frame if in_order else self._frame[positions]
        index = nw.maybe_get_index(chosen)
        inputs = nw.maybe_reset_index(chosen)
        input_columns = list(inputs.iter_columns())
        originals = [input_columns[column].alias(name) for name, column in carried.items()]
        results = nw.from_arrow(rows.drop_columns(list(carried)), backend=inputs.implementation)
        results = results.with_columns(*originals)
        native = results[:, rows.column_names].to_native()
        return native if index is None else native.set_axis(index)


class Columns:
    """A dict of columns, with the methods of a Frame. One value stands for a column of them."""

    index_names: Sequence[str] = ()

    def __init__(self, given: Mapping[Any, Any]) -> None:
        indexes = [cells.index for cells in given.values() if hasattr(cells, "iloc")]
        if not all(index.equals(indexes[0]) for index in indexes):
            raise ValueError("the columns are Series with different indexes; make a DataFrame of them, to align them")
        columns = {name: _checked_column(name, cells) for name, cells in given.items()}
        lengths = {name: len(cells) for name, cells in columns.items() if cells.ndim}
        if len(set(lengths.values())) > 1:
            listed = ", ".join(f"{quoted(name)} has {count:,}" for name, count in lengths.items())
            raise ValueError(f"the columns differ in their numbers of rows: {shortened(listed, 300)}")
        self._count = max(lengths.values(), default=1)
        self._columns = {name: cells if cells.ndim else cells.repeat(self._count) for name, cells in columns.items()}

    def __len__(self) -> int:
        return self._count

    def sheet(self) -> Sheet:
        """Return the table as the readers of files would."""
        columns = {}
        for name, cells in self._columns.items():
            columns[name] = _arrow_or_text(partial(pa.array, cells, from_pandas=True), cells)
        return _sheet_of(columns)

    def like(self, rows: pa.Table, carried: Mapping[str, int], positions: Positions) -> dict[str, np.ndarray]:
        """Return the results as a dict of arrays, with the `carried` columns as they were."""
        inputs = list(self._columns.values())
        results = {}
        for name in rows.column_names:
            if name in carried:
                results[name] = inputs[carried[name]][positions]
            else:
                results[name] = _as_numpy(rows[name].combine_chunks())
        return results


def _as_numpy(cells: pa.Array) -> np.ndarray:
    """Return a writable array, in which equal texts are one object."""
    if not pa.types.is_string(cells.type):
        return cells.to_numpy(zero_copy_only=False, writable=True)
    encoded = cells.dictionary_encode()
    texts = encoded.dictionary.to_numpy(zero_copy_only=False)
    return texts[encoded.indices.to_numpy()]


def _checked_column(name: Any, cells: Any) -> np.ndarray:
    """Return a dict's entry as an array. Raise ValueError if it has more than one axis."""
    # NumPy would make text of the numbers in a list that also has text.
    is_mixed = isinstance(cells, list | tuple) and not all(isinstance(cell, Number) for cell in cells)
    array = np.asanyarray(cells, object if is_mixed else None)
    if array.ndim > 1:
        raise ValueError(
            f"column {quoted(name)} has shape {array.shape}, and needs one value for each row;"
            " give each entry of a parameter a column of its own, such as price[tea]"
        )
    return array


def _arrow_or_text(to_arrow: Callable[[], pa.Array], cells: Iterable[Any]) -> pa.Array:
    """Convert a column to Arrow, or each of its cells to text if it mixes types."""
    try:
        return to_arrow()
    except (pa.ArrowException, OverflowError, TypeError, ValueError):
        return pa.array([_cell_text(cell).encode(errors="replace") for cell in cells], pa.string())


def _cell_text(cell: Any) -> str:
    if isinstance(cell, float | np.floating):
        return without_mark(cell)
    return "" if cell is None else str(cell)


def _sheet_of(columns: Mapping[Any, pa.Array]) -> Sheet:
    table = pa.table(list(columns.values()), names=[str(name) for name in columns])
    table = table.combine_chunks()
    return typed_sheet(table.schema, lambda size: iter(table.to_batches(size)), in_memory=True)

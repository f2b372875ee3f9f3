"""Tables whose columns have types, and whose header is known: Parquet files, and the Arrow form of data frames."""

import json
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from jaxslr.io.files import reading_as
from jaxslr.io.sheet import BATCH_ROWS, SEARCHED_ROWS, Rows, Sheet, as_text

FIRST_ROW = 2  # under the header

_WEEKDAYS = ("SUN", "MON", "TUE", "WED", "THU", "FRI", "SAT")
# NumPy's name for each unit of pandas' periods, under its present name and its earlier one.
_PERIOD_UNITS = {
    **{"Y": "Y", "M": "M", "D": "D", "h": "h", "min": "m", "s": "s", "ms": "ms", "us": "us", "ns": "ns"},
    **{"A": "Y", "H": "h", "T": "m", "S": "s", "L": "ms", "U": "us", "N": "ns"},
}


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

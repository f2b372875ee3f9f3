"""Tables whose columns have types, and whose header is known: Parquet files and data frames."""

from collections.abc import Callable, Collection, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxslr.io.sheet import BATCH_ROWS, SEARCHED_ROWS, Rows, Sheet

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

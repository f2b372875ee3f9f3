"""Tables in memory: pandas, Polars and Arrow through Narwhals, and dicts of columns."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from numbers import Number
from typing import Any

import narwhals as nw
import numpy as np
import pyarrow as pa
from jaxtyping import Int

from jaxslr.io.numbers import without_mark
from jaxslr.io.sheet import Sheet
from jaxslr.io.spelling import quoted, shortened
from jaxslr.io.typed import typed_sheet

Positions = Int[np.ndarray, " rows"]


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

"""Tables in memory: pandas, Polars and Arrow through Narwhals, and dicts of columns."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from numbers import Number
from typing import Any

import narwhals as nw
import numpy as np
import pyarrow as pa
from jaxtyping import Int

from jaxslr.io.numbers import without_mark
from jaxslr.io.sheet import Sheet, typed_sheet
from jaxslr.io.spelling import quoted, shortened

Positions = Int[np.ndarray, " rows"]


class Frame:
    """A pandas, Polars or Arrow table."""

    def __init__(self, given: Any) -> None:
        try:
            self._frame = nw.from_native(given, eager_only=True)
        except TypeError:
            hint = "; collect() it first" * hasattr(given, "collect")
            kinds = "a pandas, Polars or Arrow table, or a dict of columns"
            raise ValueError(f"scenarios must be {kinds}, not {type(given).__name__}{hint}") from None
        except nw.exceptions.NarwhalsError as error:
            raise ValueError(shortened(str(error), 300)) from None
        names = getattr(nw.maybe_get_index(self._frame), "names", ())
        self.index_names = [name for name in names if isinstance(name, str)]

    def __len__(self) -> int:
        return len(self._frame)

    def sheet(self) -> Sheet:
        columns = self._frame.iter_columns()
        return _sheet({name: _arrow(column.to_arrow, column) for name, column in zip(self._frame.columns, columns)})

    def like(self, rows: pa.Table, carried: Mapping[str, int], positions: Positions) -> Any:
        """The rows as a table of this kind. Its columns `carried` and its index come back as they were."""
        chosen = self._frame if np.array_equal(positions, np.arange(len(self))) else self._frame[positions]
        own = nw.maybe_reset_index(chosen)
        index = nw.maybe_get_index(chosen)
        columns = [*own.iter_columns()]
        frame = nw.from_arrow(rows.drop_columns([*carried]), backend=own.implementation)
        frame = frame.with_columns(*(columns[column].alias(name) for name, column in carried.items()))
        native = frame[:, rows.column_names].to_native()
        return native if index is None else native.set_axis(index)


class Columns:
    """A dict of columns. One value stands for a column of them."""

    index_names: list[str] = []  # noqa: RUF012

    def __init__(self, given: Mapping[Any, Any]) -> None:
        indexes = [cells.index for cells in given.values() if hasattr(cells, "iloc")]
        if not all(index.equals(indexes[0]) for index in indexes):
            raise ValueError("the columns are Series with different indexes; make a DataFrame of them, to align them")
        columns = {name: _column(name, cells) for name, cells in given.items()}
        lengths = {name: len(cells) for name, cells in columns.items() if cells.ndim}
        if len({*lengths.values()}) > 1:
            listed = shortened(", ".join(f"{quoted(name)} has {count:,}" for name, count in lengths.items()), 300)
            raise ValueError(f"the columns differ in their numbers of rows: {listed}")
        self._count = count = max(lengths.values(), default=1)
        self._columns = {name: cells if cells.ndim else cells.repeat(count) for name, cells in columns.items()}

    def __len__(self) -> int:
        return self._count

    def sheet(self) -> Sheet:
        return _sheet(
            {name: _arrow(partial(pa.array, cells, from_pandas=True), cells) for name, cells in self._columns.items()}
        )

    def like(self, rows: pa.Table, carried: Mapping[str, int], positions: Positions) -> dict[str, np.ndarray]:
        """The rows as a dict of arrays. Its columns `carried` come back as they were."""
        own = [*self._columns.values()]
        return {
            name: own[carried[name]][positions] if name in carried else _numpy(rows[name].combine_chunks())
            for name in rows.column_names
        }


def _numpy(cells: pa.Array) -> np.ndarray:
    """A writable array, in which equal texts are one object."""
    if not pa.types.is_string(cells.type):
        return cells.to_numpy(zero_copy_only=False, writable=True)
    encoded = cells.dictionary_encode()
    return encoded.dictionary.to_numpy(zero_copy_only=False)[encoded.indices.to_numpy()]


def _column(name: Any, cells: Any) -> np.ndarray:
    """NumPy would make text of the numbers in a list that also has text."""
    is_mixed = isinstance(cells, list | tuple) and not all(isinstance(cell, Number) for cell in cells)
    if (array := np.asanyarray(cells, object if is_mixed else None)).ndim > 1:
        raise ValueError(
            f"column {quoted(name)} has shape {array.shape}, and needs one value for each row;"
            " give each entry of a parameter a column of its own, such as price[tea]"
        )
    return array


def _arrow(converted: Callable[[], pa.Array], cells: Iterable[Any]) -> pa.Array:
    """The column in Arrow; or each cell's text, if it mixes types."""
    try:
        return converted()
    except (pa.ArrowException, OverflowError, TypeError, ValueError):
        texts = (without_mark(cell) if isinstance(cell, float | np.floating) else cell for cell in cells)
        return pa.array(["" if text is None else str(text).encode(errors="replace") for text in texts], pa.string())


def _sheet(columns: Mapping[Any, pa.Array]) -> Sheet:
    table = pa.table([*columns.values()], names=[*map(str, columns)])
    return typed_sheet(table.schema, lambda rows: iter(table.combine_chunks().to_batches(rows)), in_memory=True)

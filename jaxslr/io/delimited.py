"""CSV and TSV, with the delimiter told from the header."""

import csv
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool

from jaxslr.io.files import open_text
from jaxslr.io.header import Names, find_header
from jaxslr.io.sheet import BATCH_ROWS, SEARCHED_ROWS, Rows, Sheet

# A header of one column fits them all and gets the first, which leaves that column's decimal commas whole.
_DELIMITERS = "\t,;|"


@contextmanager
def open_delimited(path: Path, names: Names, encoding: str | None) -> Iterator[Sheet]:
    with open_text(path, encoding) as file:
        lines = list(islice(file, SEARCHED_ROWS))
        delimiter = max(_DELIMITERS, key=lambda mark: _fit(_loosely(lines, mark), names))
        _, header = find_header(top := _loosely(lines, delimiter), names)
        first_number = 0 if lines and lines[0].lower().startswith("sep=") else 1  # spreadsheets hide that line

        file.seek(0)
        above = csv.reader(file, delimiter=delimiter, skipinitialspace=True)
        list(islice(above, header + 1))
        # Spaces around cells are padding if the header has them too, and otherwise part of the text.
        padded = bool(top) and f"{delimiter} " in lines[: above.line_num][-1]
        reader = csv.reader(file, delimiter=delimiter, skipinitialspace=padded, strict=True)

        def body(_numeric: Collection[int]) -> Iterator[Rows]:
            return _batches(reader, len(top[header]), first_number + header, padded)

        yield Sheet(top, header, body, "," if delimiter == ";" else ".", first_number)


def _fit(rows: list[list[str]], names: Names) -> tuple[int, bool, bool, int]:
    """How well a delimiter suits. It should split the rows too, since "price, EUR" may be one title or two."""
    best, position = find_header(rows, names)
    splits_rows = best.width > 1 and any(len(row) > 1 for row in rows[position + 1 :])
    return best.parameters, splits_rows, best.all_text, best.width


def _loosely(lines: list[str], delimiter: str) -> list[list[str]]:
    try:
        return list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise ValueError(f"it is not a table: {error}") from None


def _batches(reader: Any, width: int, rows_above: int, padded: bool) -> Iterator[Rows]:
    """Columns of the rows that hold anything. Short rows end in empty cells. No Python code runs per row."""
    while True:
        batch: list[list[str]] = []
        try:
            batch.extend(islice(reader, BATCH_ROWS))
        except csv.Error as error:
            raise ValueError(f"row {rows_above + len(batch) + 1}: a quote is not closed properly ({error})") from None
        if not batch:
            return
        rows = pa.array(batch, pa.list_(pa.string()))
        lengths = rows.value_lengths().to_numpy()
        if lengths.max() > width and (excess := _hold_text(pc.list_slice(rows, width))).any():
            cause = f"{lengths[(row := excess.argmax())]} cells under a header of {width}"
            raise ValueError(f"row {rows_above + row + 1}: {cause}; quote the cells that hold the delimiter")
        # In a table of one column, "" is an empty cell and not an empty row.
        kept = np.flatnonzero(_hold_text(rows) | ((lengths == 1) & (width == 1)))
        cells = pc.list_slice(rows.take(kept), 0, width, return_fixed_size_list=True).flatten().fill_null("")
        cells = pc.utf8_trim_whitespace(cells) if padded else cells
        if len(kept):
            yield Rows(rows_above + 1 + kept, [cells.take(np.arange(k, len(cells), width)) for k in range(width)])
        rows_above += len(batch)


def _hold_text(rows: pa.ListArray) -> Bool[np.ndarray, " rows"]:
    return pc.binary_length(pc.utf8_trim(pc.binary_join(rows, ""), " \t\xa0\x1a")).to_numpy() > 0

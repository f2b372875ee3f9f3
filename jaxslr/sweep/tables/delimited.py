"""CSV and TSV, with the delimiter told from the header."""

import csv
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

import pyarrow as pa

from jaxslr.model.encoding import open_text
from jaxslr.sweep.tables.header import BATCH_ROWS, SEARCHED_ROWS, Sheet, find_header

# A header of one column fits them all and gets the first, which leaves that column's decimal commas whole.
_DELIMITERS = "\t,;|"


@contextmanager
def open_delimited(path: Path, parameters: Collection[str], encoding: str | None) -> Iterator[Sheet]:
    with open_text(path, encoding) as file:
        top = list(islice(file, SEARCHED_ROWS))
        delimiter = max(_DELIMITERS, key=lambda mark: find_header(_loosely(top, mark), parameters)[0])
        _, position = find_header(rows := _loosely(top, delimiter), parameters)
        header = rows[position] if rows else []

        file.seek(0)
        above = csv.reader(file, delimiter=delimiter, skipinitialspace=True)
        list(islice(above, position + 1))
        # Spaces around cells are padding if the header has them too, and otherwise part of the text.
        padded = bool(rows) and f"{delimiter} " in top[: above.line_num][-1]
        reader = csv.reader(file, delimiter=delimiter, skipinitialspace=padded, strict=True)
        batches = _batches(_rows(reader, len(header), above.line_num), padded)
        yield Sheet([title.strip() for title in header], batches, "," if delimiter == ";" else ".")


def _loosely(lines: list[str], delimiter: str) -> list[list[str]]:
    try:
        return list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise ValueError(f"it is not a table: {error}") from None


def _rows(reader: Any, width: int, lines_above: int) -> Iterator[list[str]]:
    """The rows that hold anything, each as wide as the header."""
    last_line = 0
    try:
        for row in reader:
            if len(row) > width and "".join(row[width:]).strip():
                cause = f"{len(row)} cells under a header of {width}; quote the cells that hold the delimiter"
                raise ValueError(f"line {lines_above + reader.line_num}: {cause}")
            last_line = reader.line_num
            # In a table of one column, "" is an empty cell and not an empty row.
            if "".join(row).strip(" \t\xa0\x1a") or (width == 1 and row == [""]):
                yield row if len(row) == width else (row + [""] * width)[:width]
    except csv.Error as error:
        raise ValueError(f"line {lines_above + last_line + 1}: a quote is not closed properly ({error})") from None


def _batches(rows: Iterator[list[str]], padded: bool) -> Iterator[list[pa.Array]]:
    while batch := list(islice(rows, BATCH_ROWS)):
        yield [pa.array([cell.strip() for cell in cells] if padded else cells, pa.string()) for cells in zip(*batch)]

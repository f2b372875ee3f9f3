"""CSV and TSV, with the delimiter told from the header."""

import csv
import importlib.util
import logging
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple, TextIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool

from jaxslr.io.files import open_text
from jaxslr.io.sheet import BATCH_ROWS, SEARCHED_ROWS, Names, Rows, Sheet, find_header

log = logging.getLogger(__name__)


def _parser_of_long_cells() -> Any:
    """Load a second instance of the csv module's parser, since the whole process shares the first one's limit."""
    spec: Any = importlib.util.find_spec("_csv")
    parser = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(parser)
    parser.field_size_limit(2**31 - 1)
    return parser


_PARSER = _parser_of_long_cells()


class _Dialect(NamedTuple):
    """How a file's lines are split into cells."""

    delimiter: str
    quoting: int = csv.QUOTE_MINIMAL

    def reader(self, lines: Iterable[str], padded: bool = True, strict: bool = False) -> Any:
        """Return a csv reader. If `padded`, the spaces after a delimiter belong to no cell."""
        return _PARSER.reader(
            lines, delimiter=self.delimiter, quoting=self.quoting, skipinitialspace=padded, strict=strict
        )


# A header of one column fits them all and gets the first, which leaves that column's decimal commas whole.
_DIALECTS = [_Dialect(delimiter) for delimiter in "\t,;|"]
# Spreadsheets quote the cells of a TSV file, but most other programs write them as they are.
_UNQUOTED_TSV = _Dialect("\t", csv.QUOTE_NONE)


class _Fit(NamedTuple):
    """How well a dialect suits a file. Fits compare field by field."""

    parameters: int
    splits_rows: bool  # as well as the header, since "price, EUR" may be one title or two
    is_plausible: bool
    width: int


class _Layout:
    """The first lines of a file, as one dialect reads them."""

    def __init__(self, dialect: _Dialect, lines: list[str], names: Names) -> None:
        self.dialect = dialect
        self._lines = lines
        try:
            self.top: list[list[str]] = list(dialect.reader(lines))
        except _PARSER.Error as error:
            raise ValueError(f"it is not a table: {error}") from None
        self.header, rating = find_header(self.top, names)
        splits_rows = rating.width > 1 and any(len(row) > 1 for row in self.top[self.header + 1 :])
        self.fit = _Fit(rating.parameters, splits_rows, rating.is_plausible, rating.width)

    @property
    def width(self) -> int:
        return len(self.top[self.header])

    def body_reader(self, file: TextIO) -> Any:
        """Return a strict reader of the rows below the header."""
        file.seek(0)
        above = self.dialect.reader(file)
        for _ in range(self.header + 1):
            next(above, None)
        header_line = self._lines[: above.line_num][-1]
        # Spaces around cells are padding if the header has them too, and otherwise part of the text.
        padded = f"{self.dialect.delimiter} " in header_line
        return self.dialect.reader(file, padded, strict=True)


@contextmanager
def open_delimited(path: Path, names: Names, encoding: str | None) -> Iterator[Sheet]:
    """Open a file of delimited text."""
    with open_text(path, encoding) as file:
        lines = list(islice(file, SEARCHED_ROWS))
        layout = _best_layout(file, lines, names)
        has_hidden_line = bool(lines) and lines[0].lower().startswith("sep=")  # spreadsheets do not show it
        first_number = 0 if has_hidden_line else 1
        usual_decimal = "," if layout.dialect.delimiter == ";" else "."

        def body(_numeric: Collection[int]) -> Iterator[Rows]:
            return _batches(layout.body_reader(file), layout.width, first_number + layout.header)

        def every_row() -> Iterator[Rows]:
            file.seek(0)
            return _batches(layout.dialect.reader(file, strict=True), max(map(len, layout.top)), first_number - 1)

        yield Sheet(layout.top, layout.header, body, usual_decimal, first_number, every_row=every_row)


def _best_layout(file: TextIO, lines: list[str], names: Names) -> _Layout:
    """Choose the delimiter, and for a TSV file whether its quotes enclose cells or are part of them."""
    layouts = [_Layout(dialect, lines, names) for dialect in _DIALECTS]
    best = max(layouts, key=lambda layout: layout.fit)
    if best.dialect.delimiter != "\t":
        return best
    unquoted = _Layout(_UNQUOTED_TSV, lines, names)
    if not unquoted.fit.splits_rows:
        return best
    if best.fit.splits_rows and (not _has_quotes(file) or _quotes_enclose_cells(file, best)):
        return best
    log.info("the table's quotes do not enclose whole cells, and are read as part of the text")
    return unquoted


def _has_quotes(file: TextIO) -> bool:
    file.seek(0)
    blocks = iter(lambda: file.read(1 << 20), "")
    return any('"' in block for block in blocks)


def _quotes_enclose_cells(file: TextIO, layout: _Layout) -> bool:
    """Tell whether each quote that opens a TSV cell closes it, and no two stray quotes swallow a row between them."""
    reader = layout.body_reader(file)
    tabs_in_a_row = layout.width - 1
    lines_read = 0
    try:
        for row in reader:
            spans_lines = reader.line_num > lines_read + 1
            if spans_lines and any(cell.count("\t") >= tabs_in_a_row for cell in row):
                return False
            lines_read = reader.line_num
    except _PARSER.Error:
        return False
    return True


def _batches(reader: Any, width: int, rows_above: int) -> Iterator[Rows]:
    """Yield the rows that hold anything, with empty cells to fill up short ones. No Python code runs per row."""
    while True:
        batch: list[list[str]] = []
        try:
            batch.extend(islice(reader, BATCH_ROWS))  # after an error, it has the rows before the bad one
        except _PARSER.Error as error:
            raise ValueError(f"row {rows_above + len(batch) + 1}: a quote is not closed properly ({error})") from None
        if not batch:
            return
        rows = pa.array(batch, pa.list_(pa.string()))
        _check_width(rows, width, rows_above)
        is_kept = _hold_text(rows)
        if width == 1:  # then "" is an empty cell, and not an empty row
            is_kept |= rows.value_lengths().to_numpy() == 1
        kept = np.flatnonzero(is_kept)
        if len(kept):
            columns = _columns(rows.take(kept), width, trimmed=reader.dialect.skipinitialspace)
            yield Rows(rows_above + 1 + kept, columns)
        rows_above += len(batch)


def _check_width(rows: pa.ListArray, width: int, rows_above: int) -> None:
    """Refuse a row that has text to the right of the header."""
    lengths = rows.value_lengths().to_numpy()
    if lengths.max() <= width:
        return
    too_wide = np.flatnonzero(_hold_text(pc.list_slice(rows, width)))
    if len(too_wide):
        row = too_wide[0]
        cause = f"{lengths[row]} cells under a header of {width}"
        raise ValueError(f"row {rows_above + row + 1}: {cause}; quote the cells that hold the delimiter")


def _columns(rows: pa.ListArray, width: int, trimmed: bool) -> list[pa.Array]:
    """Turn rows into `width` columns."""
    full_rows = pc.list_slice(rows, 0, width, return_fixed_size_list=True)
    cells = full_rows.flatten().fill_null("")
    if trimmed:
        cells = pc.utf8_trim_whitespace(cells)
    return [cells.take(np.arange(column, len(cells), width)) for column in range(width)]


def _hold_text(rows: pa.ListArray) -> Bool[np.ndarray, " rows"]:
    text = pc.utf8_trim(pc.binary_join(rows, ""), " \t\xa0\x1a")
    return pc.binary_length(text).to_numpy() > 0

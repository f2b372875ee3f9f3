"""Workbooks: .xlsx, .xlsm, .xlsb, .xls and .ods."""

import logging
import os
from collections import defaultdict
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from datetime import datetime, time
from itertools import islice
from pathlib import Path
from typing import Any
from zipfile import ZipFile

import numpy as np
import pyarrow as pa
from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from jaxslr.io.files import reading_as
from jaxslr.io.header import Names, find_header
from jaxslr.io.markup import Markup, read_markup
from jaxslr.io.numbers import without_mark
from jaxslr.io.sheet import BATCH_ROWS, SEARCHED_ROWS, Rows, Sheet
from jaxslr.io.spelling import quoted, rows_named, shortened, unknown

log = logging.getLogger(__name__)

MOST_CELLS = 100_000_000  # from A1 to the last one; calamine takes 32 bytes for each


@contextmanager
def open_workbook(path: Path, names: Names, sheet_name: str | None) -> Iterator[Sheet]:
    with path.open("rb") as file:  # calamine would judge a path by its extension
        with _reading():
            markups = read_markup(ZipFile(file)) if file.read(2) == b"PK" else {}
        for name, markup in markups.items():
            if markup.height * markup.width > MOST_CELLS:
                size = f"sheet {quoted(name)} spans {markup.height:,} rows and {markup.width:,} columns"
                raise ValueError(f"{size}, over the limit of {MOST_CELLS:,} cells; delete stray cells, or save as CSV")
        with _reading():
            file.seek(0)
            book = CalamineWorkbook.from_filelike(file)
    grid = _chosen(book, markups, names, sheet_name)
    header = find_header(grid.top, names)[1]
    while grid.top and grid.top[header] and not grid.top[header][-1].strip():
        grid.top[header].pop()
    yield Sheet(grid.top, header, lambda numeric: _body(grid, header, numeric))


@contextmanager
def _reading() -> Iterator[None]:
    """ValueError for any damage. Some makes calamine panic, which prints, and raises no ordinary exception."""
    with open(os.devnull, "wb") as silence, os.fdopen(os.dup(2), "wb") as stderr:
        os.dup2(silence.fileno(), 2)
        try:
            with reading_as("workbook", CalamineError, ValueError, LookupError):
                yield
        except BaseException as error:
            if type(error).__name__ != "PanicException":
                raise
            raise ValueError("it is not a readable workbook; save it again") from None
        finally:
            os.dup2(stderr.fileno(), 2)


class _Grid:
    """One sheet's cells from A1 on, each merged one given to all the rows that it covers."""

    def __init__(self, book: CalamineWorkbook, name: str, markup: Markup) -> None:
        with _reading():
            self._cells = book.get_sheet_by_name(name)
        self.name = name
        self._markup = markup
        self.top = [[*map(_shown, row)] for row in islice(self, SEARCHED_ROWS)]

    def __iter__(self) -> Iterator[list[Any]]:
        changes = defaultdict(list)
        merged = defaultdict(list)
        for (row, column), change in (*self._markup.digits.items(), *self._markup.texts.items()):
            changes[row].append((column, change))
        for (row, first), (last_row, last) in self._cells.merged_cell_ranges or self._markup.merged:
            merged[row].append((first, last, last_row))
        start = self._cells.start
        end = self._cells.end
        height, width = np.maximum([self._markup.height, self._markup.width], np.add(end, 1) if end else 0)
        stored = self._cells.iter_rows() if start else iter(())
        covering = []
        for row in range(height):
            cells = [""] * (start[1] if start else 0) + next(stored, [])
            cells += [""] * (width - len(cells))
            for column, change in changes.get(row, ()):
                cells[column] = change if isinstance(change, str) else _padded(cells[column], change)
            covering += [(*area, cells[area[0]]) for area in merged.get(row, ()) if area[0] < width]
            covering = [area for area in covering if area[2] >= row]
            for first, last, _, value in covering:
                # Words across several columns are a heading, and no value of each.
                for column in range(first, first + 1 if isinstance(value, str) else min(last + 1, width)):
                    cells[column] = value
            yield cells


def _chosen(book: CalamineWorkbook, markups: dict[str, Markup], names: Names, asked: str | None) -> _Grid:
    """The sheet asked for, or else the first visible one whose header names the most parameters."""
    sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    titles = [sheet.name for sheet in sheets]
    if asked is not None and asked not in titles:
        raise ValueError(unknown("sheet", asked, titles))
    if not titles:
        raise ValueError("it has no sheet of cells")
    visible = [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
    choices = [asked] if asked is not None else visible or titles
    grids = (_Grid(book, name, markups.get(name, Markup())) for name in choices)
    best = max(grids, key=lambda grid: find_header(grid.top, names)[0].parameters)
    if len(choices) > 1:
        others = shortened(", ".join(map(repr, titles)))
        log.info(f"reading sheet {quoted(best.name)} of {others}; --sheet chooses another")
    return best


def _body(grid: _Grid, header: int, numeric: Collection[int]) -> Iterator[Rows]:
    width = len(grid.top[header])
    rows = islice(enumerate(grid, 1), header + 1, None)
    beyond = []
    while batch := list(islice(rows, BATCH_ROWS)):
        beyond += [number for number, cells in batch if any(cell != "" for cell in cells[width:])]
        if filled := [(number, *cells[:width]) for number, cells in batch if any(map(_holds_text, cells[:width]))]:
            numbers, *columns = zip(*filled)
            texts = [[*map(_exact if k in numeric else _shown, cells)] for k, cells in enumerate(columns)]
            yield Rows(np.array(numbers), [pa.array(cells, pa.string()) for cells in texts])
    if beyond:
        log.warning(f"skipped the cells to the right of the header, in {rows_named(beyond)}")


def _holds_text(value: Any) -> bool:
    return not isinstance(value, str) or bool(value.strip())


def _padded(value: Any, digits: Any) -> Any:
    return _shown(value).zfill(digits) if isinstance(value, float) and value.is_integer() else value


def _exact(value: Any) -> str:
    return without_mark(value) if isinstance(value, float) and not value.is_integer() else _shown(value)


def _shown(value: Any) -> str:
    """A cell as text, close to what the spreadsheet shows."""
    match value:
        case bool():
            return str(value).upper()
        case float() if value.is_integer() and abs(value) < 1e16:
            return str(int(value))
        case datetime() if value.time() == time():
            return value.date().isoformat()
    return str(value)

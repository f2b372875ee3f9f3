"""Workbooks: .xlsx, .xlsm, .xlsb, .xls and .ods.

calamine reads the cells. What it does not report of a zipped workbook is read from the XML: formulas without a result,
error values, leading zeros and, in .ods, merged cells. Reading that first also finds a damaged archive, and a sheet so
vast that calamine, which holds every cell, would exhaust the memory.
"""

import logging
import os
import posixpath
import re
import shutil
import tempfile
import threading
from collections import defaultdict
from collections.abc import Collection, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from datetime import datetime, time
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element, ParseError, iterparse, parse
from zipfile import ZipFile

import numpy as np
import pyarrow as pa
from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from jaxslr.io.files import reading_as
from jaxslr.io.numbers import without_mark
from jaxslr.io.sheet import BATCH_ROWS, SEARCHED_ROWS, Names, Reading, Rows, Sheet, find_header
from jaxslr.io.spelling import quoted, rows_named, shortened, unknown

Cell = tuple[int, int]  # a row and a column, from 0

log = logging.getLogger(__name__)

MOST_CELLS = 100_000_000  # from A1 to the last one; calamine takes 32 bytes for each

_STDERR_LOCK = threading.Lock()  # all threads share the one standard error


# The XML


@dataclass
class Markup:
    """What the XML says of one sheet."""

    texts: dict[Cell, str] = field(default_factory=dict)  # to be read in place of the stored values
    digits: dict[Cell, int] = field(default_factory=dict)  # 3 where 7 is shown as 007
    merged: list[tuple[Cell, Cell]] = field(default_factory=list)  # the first and the last cell of each area
    is_ods: bool = False  # calamine reports the merged cells of every other format
    height: int = 0
    width: int = 0

    def extend_to(self, row: int, column: int) -> None:
        """Make the sheet large enough to hold this cell."""
        self.height = max(self.height, row + 1)
        self.width = max(self.width, column + 1)


def read_markup(archive: ZipFile) -> dict[str, Markup]:
    """Return the markup of each sheet, by name. A binary workbook has none."""
    damaged = archive.testzip()
    if damaged:
        raise ValueError(f"{damaged} fails its checksum")
    if "content.xml" in archive.namelist():
        return _read_ods(archive)
    if "xl/workbook.xml" in archive.namelist():
        return _read_xlsx(archive)
    return {}


def _read_xlsx(archive: ZipFile) -> dict[str, Markup]:
    """Read Office Open XML. Namespaces are ignored, since they alone set a strict workbook apart."""
    book = _root(archive, "xl/workbook.xml")
    links = _root(archive, "xl/_rels/workbook.xml.rels")
    targets = {link.get("Id"): link.get("Target", "") for link in links}
    digits = _digits_by_style(_root(archive, "xl/styles.xml"))
    # XlsxWriter, and so pandas, stores 0 for each formula and asks the spreadsheet to calculate.
    uncalculated = any(setting.get("fullCalcOnLoad") in ("1", "true") for setting in book.iterfind("{*}calcPr"))
    markups = {}
    for sheet in book.iterfind("*/{*}sheet"):
        target = targets[_attributes(sheet)["id"]]
        path = posixpath.normpath(posixpath.join("xl", target).lstrip("/"))
        markups[sheet.get("name", "")] = _read_xlsx_sheet(archive, path, digits, uncalculated)
    return markups


def _digits_by_style(styles: Element) -> dict[str, int]:
    """Return the number of digits that each style with leading zeros shows."""
    codes = {form.get("numFmtId"): form.get("formatCode", "") for form in styles.iterfind("*/{*}numFmt")}
    digits = {}
    for number, style in enumerate(styles.iterfind("{*}cellXfs/*")):
        code = codes.get(style.get("numFmtId"), "")
        if set(code) == {"0"}:
            digits[str(number)] = len(code)
    return digits


def _read_xlsx_sheet(archive: ZipFile, path: str, digits: dict[str, int], uncalculated: bool) -> Markup:
    """Read one sheet. A row or a cell that does not say where it is follows the one before."""
    markup = Markup()
    row = -1
    for element in _elements(archive, path, "row"):
        row = int(element.get("r", row + 2)) - 1
        column = -1
        last_filled = None
        for cell in element:
            column = _column_of(cell.get("r", ""), default=column + 1)
            if not len(cell):
                continue
            last_filled = column
            style = cell.get("s", "")
            if style in digits:
                markup.digits[row, column] = digits[style]
            if cell.get("t") == "e":
                markup.texts[row, column] = cell.findtext("{*}v") or "#N/A"
            elif cell[0].tag.endswith("f") and _lacks_result(cell, uncalculated):
                markup.texts[row, column] = f"={cell.findtext('{*}f')}"
        if last_filled is not None:
            markup.extend_to(row, last_filled)
    return markup


def _lacks_result(formula_cell: Element, uncalculated: bool) -> bool:
    """Tell whether a formula was saved with a placeholder, or with no result. Empty text is a result."""
    result = formula_cell.findtext("{*}v")
    if result:
        return uncalculated and result == "0"
    return formula_cell.get("t") not in ("str", "inlineStr")


def _read_ods(archive: ZipFile) -> dict[str, Markup]:
    """Read OpenDocument, in which one element may stand for many equal rows or cells."""
    markups = {}
    markup = Markup(is_ods=True)
    row = 0
    for element in _elements(archive, "content.xml", "table", "table-row"):
        if element.tag.endswith("}table"):  # the end of a sheet
            markups[_attributes(element)["name"]] = markup
            markup = Markup(is_ods=True)
            row = 0
            continue
        rows = int(_attributes(element).get("number-rows-repeated", 1))
        column = 0
        for cell in element:
            attributes = _attributes(cell)
            columns = int(attributes.get("number-columns-repeated", 1))
            if len(cell) or "value-type" in attributes or "formula" in attributes:
                markup.extend_to(row + rows - 1, column + columns - 1)
                _read_ods_cell(markup, cell, attributes, row, column)
            column += columns
        row += rows
    return markups


def _read_ods_cell(markup: Markup, cell: Element, attributes: dict[str, str], row: int, column: int) -> None:
    last_row = row + int(attributes.get("number-rows-spanned", 1)) - 1
    last_column = column + int(attributes.get("number-columns-spanned", 1)) - 1
    if (last_row, last_column) != (row, column):
        markup.merged.append(((row, column), (last_row, last_column)))
    shown = "".join(text for line in cell.iterfind("{*}p") for text in line.itertext())
    has_value = len(cell) or "value-type" in attributes
    if attributes.get("value-type") == "error":
        markup.texts[row, column] = shown
    elif "formula" in attributes and not has_value:
        _, _, formula = attributes["formula"].partition("=")
        markup.texts[row, column] = f"={formula}"
    elif re.fullmatch(r"0\d+", shown):
        markup.digits[row, column] = len(shown)


def _root(archive: ZipFile, path: str) -> Element:
    """Parse a small part of the archive. A missing part is empty."""
    if path not in archive.namelist():
        return Element("")
    return parse(archive.open(path)).getroot()


def _elements(archive: ZipFile, path: str, *names: str) -> Iterator[Element]:
    """Yield a large part's elements with these names as they end, and empty each after use."""
    endings = tuple(f"}}{name}" for name in names)
    with archive.open(path) as file:
        for _, element in iterparse(file):
            if element.tag.endswith(endings):
                yield element
                element.clear()


def _attributes(element: Element) -> dict[str, str]:
    """Return an element's attributes, without their namespaces."""
    return {name.rpartition("}")[2]: value for name, value in element.items()}


def _column_of(reference: str, default: int) -> int:
    """Return the column of a reference, which is 2 for C7."""
    number = 0
    for letter in reference.rstrip("0123456789").upper():
        number = 26 * number + ord(letter) - ord("A") + 1
    return number - 1 if number else default


# The cells


class _Panic(Exception):
    """Calamine's Rust code has given up."""


class _MergedArea(NamedTuple):
    """Merged cells that have begun in this row or above it."""

    columns: range
    last_row: int
    value: Any


@contextmanager
def open_workbook(path: Path, names: Names, reading: Reading) -> Iterator[Sheet]:
    """Open the sheet that is asked for, or else the one that suits the parameters best."""
    with path.open("rb") as file:  # calamine would judge a path by its extension
        with _reporting_damage():
            is_zipped = file.read(2) == b"PK"
            markups = read_markup(ZipFile(file)) if is_zipped else {}
        for name, markup in markups.items():
            _check_size(name, markup)
        file.seek(0)
        with _reporting_damage(), _catching_panics():
            book = CalamineWorkbook.from_filelike(file)
    grid = _choose_sheet(book, markups, names, reading)
    header = find_header(grid.top, names).position
    titles = grid.top[header] if grid.top else []
    while titles and not titles[-1].strip():  # the table ends with its last title
        titles.pop()

    def body(numeric: Collection[int]) -> Iterator[Rows]:
        return _rows(grid, header + 1, len(titles), numeric)

    yield Sheet(grid.top, header, body, every_row=lambda: _rows(grid, 0, grid.width, range(grid.width)))


def _check_size(name: str, markup: Markup) -> None:
    if markup.height * markup.width > MOST_CELLS:
        size = f"sheet {quoted(name)} spans {markup.height:,} rows and {markup.width:,} columns"
        raise ValueError(f"{size}, over the limit of {MOST_CELLS:,} cells; delete stray cells, or save as CSV")


def _reporting_damage() -> AbstractContextManager[None]:
    return reading_as("workbook", CalamineError, ParseError, ValueError, LookupError, _Panic)


@contextmanager
def _catching_panics() -> Iterator[None]:
    """Turn a panic in calamine into an ordinary exception, and drop the backtrace that Rust prints.

    Standard error is held back meanwhile. Unless there was a panic, what other threads wrote to it is then passed on.
    """
    with _STDERR_LOCK, os.fdopen(os.dup(2), "wb") as stderr, tempfile.TemporaryFile() as held_back:
        try:
            os.dup2(held_back.fileno(), 2)
            yield
        except BaseException as error:
            if type(error).__name__ != "PanicException":  # the class cannot be imported
                raise
            held_back.truncate(0)
            raise _Panic(str(error)) from None
        finally:
            os.dup2(stderr.fileno(), 2)
            held_back.seek(0)
            shutil.copyfileobj(held_back, stderr)


class _Grid:
    """One sheet's cells from A1 on, as a user sees them."""

    def __init__(self, book: CalamineWorkbook, name: str, markup: Markup) -> None:
        with _reporting_damage(), _catching_panics():
            self._sheet = book.get_sheet_by_name(name, load_merged_cells=not markup.is_ods)
        self.name = name
        self._markup = markup
        self._merged = markup.merged if markup.is_ods else self._sheet.merged_cell_ranges
        last_row, last_column = self._sheet.end or (-1, -1)
        self._height = max(markup.height, last_row + 1)
        self.width = max(markup.width, last_column + 1)
        self.top = [[_shown(cell) for cell in row] for row in islice(self, SEARCHED_ROWS)]

    def __iter__(self) -> Iterator[list[Any]]:
        """Yield the rows, in which a merged cell gives its value to every row that it covers."""
        starting_in = defaultdict(list)
        for (row, column), (last_row, last_column) in self._merged:
            if column < self.width:
                starting_in[row].append((column, min(last_column, self.width - 1), last_row))
        areas: list[_MergedArea] = []
        for row, cells in enumerate(self._unmerged_rows()):
            for column, last_column, last_row in starting_in.get(row, ()):
                is_heading = isinstance(cells[column], str)  # words across several columns are no value of each
                columns = range(column, column + 1 if is_heading else last_column + 1)
                areas.append(_MergedArea(columns, last_row, cells[column]))
            areas = [area for area in areas if area.last_row >= row]
            for area in areas:
                for column in area.columns:
                    cells[column] = area.value
            yield cells

    def _unmerged_rows(self) -> Iterator[list[Any]]:
        """Yield the rows at full width, with what the markup adds to them."""
        marked_in = defaultdict(list)
        for row, column in self._markup.digits.keys() | self._markup.texts.keys():
            marked_in[row].append(column)
        _, first_column = self._sheet.start or (0, 0)
        stored = self._stored_rows()
        for row in range(self._height):
            cells = [""] * first_column + next(stored, [])
            cells += [""] * (self.width - len(cells))
            for column in marked_in.get(row, ()):
                if (row, column) in self._markup.texts:
                    cells[column] = self._markup.texts[row, column]
                else:
                    cells[column] = _with_leading_zeros(cells[column], self._markup.digits[row, column])
            yield cells

    def _stored_rows(self) -> Iterator[list[Any]]:
        """Yield calamine's rows. All that can fail in them is making a date or a time of a number."""
        if self._sheet.start is None:
            return
        rows = self._sheet.iter_rows()
        rows_above = 0
        while True:
            batch: list[list[Any]] = []
            try:
                with _catching_panics():
                    batch.extend(islice(rows, SEARCHED_ROWS))  # after an error, it has the rows before the bad one
            except (OverflowError, ValueError, _Panic):
                place = f"row {rows_above + len(batch) + 1} of sheet {quoted(self.name)}"
                cause = "has a cell that is formatted as a date or a time, but is out of their range"
                raise ValueError(f"{place} {cause}; format it as a number") from None
            if not batch:
                return
            yield from batch
            rows_above += len(batch)


def _choose_sheet(book: CalamineWorkbook, markups: dict[str, Markup], names: Names, reading: Reading) -> _Grid:
    """Return the sheet asked for, or else the first visible one whose header names the most parameters."""
    asked = reading.sheet
    sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    titles = [sheet.name for sheet in sheets]
    if asked is not None and asked not in titles:
        raise ValueError(unknown("sheet", asked, titles))
    if not titles:
        raise ValueError("it has no sheet of cells")
    visible = [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
    choices = [asked] if asked is not None else visible or titles
    grids = (_Grid(book, name, markups.get(name, Markup())) for name in choices)
    best = max(grids, key=lambda grid: find_header(grid.top, names).rating.parameters)
    if len(choices) > 1:
        listed = shortened(", ".join(map(repr, titles)))
        log.info(f"reading sheet {quoted(best.name)} of {listed}{reading.advice('sheet', 'chooses another')}")
    return best


def _rows(grid: _Grid, skipped: int, width: int, numeric: Collection[int]) -> Iterator[Rows]:
    """Yield the rows that hold anything, as text, after skipping so many."""
    numbered_rows = islice(enumerate(grid, 1), skipped, None)
    too_wide = []
    for batch in iter(lambda: list(islice(numbered_rows, BATCH_ROWS)), []):
        too_wide += [number for number, cells in batch if any(cell != "" for cell in cells[width:])]
        filled = {number: cells[:width] for number, cells in batch if any(map(_is_filled, cells[:width]))}
        if not filled:
            continue
        columns = []
        for column, cells in enumerate(zip(*filled.values())):
            to_text = _unambiguous if column in numeric else _shown
            columns.append(pa.array([to_text(cell) for cell in cells], pa.string()))
        yield Rows(np.array(list(filled)), columns)
    if too_wide:
        log.warning(f"skipped the cells to the right of the header, in {rows_named(too_wide)}")


def _is_filled(value: Any) -> bool:
    return not isinstance(value, str) or bool(value.strip())


def _with_leading_zeros(value: Any, digits: int) -> Any:
    if isinstance(value, float) and value.is_integer():
        return _shown(value).zfill(digits)
    return value


def _unambiguous(value: Any) -> str:
    """Return a parameter's cell as text, in which a stored number has no decimal mark to be mistaken."""
    if isinstance(value, float) and not value.is_integer():
        return without_mark(value)
    return _shown(value)


def _shown(value: Any) -> str:
    """Return a cell as text, close to what the spreadsheet shows."""
    match value:
        case bool():
            return str(value).upper()
        case float() if value.is_integer() and abs(value) < 1e16:
            return str(int(value))
        case datetime() if value.time() == time():
            return value.date().isoformat()
    return str(value)

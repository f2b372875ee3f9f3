"""A table of settings: a row for each parameter, with its name and its value. It needs no header."""

import logging
import re
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

import numpy as np
import pyarrow as pa

from jaxslr.io.numbers import DecimalMarks, Ornaments, is_number, parse_numbers
from jaxslr.io.sheet import SEARCHED_ROWS, SECOND_HEADER, Names, Rating, Reading, Sheet, as_text, folded, titles_of
from jaxslr.io.spelling import a_few, nearest, quoted, shortened
from jaxslr.io.survey import cell_fault
from jaxslr.io.table import open_sheet

log = logging.getLogger(__name__)

_MOST_CELLS = 1_000_000
_VALUE_TITLES = ("value", "values", "wert", "valeur", "valor", "valore", "waarde")

Grid = dict[int, list[str]]  # the cells of each row, by its number


class _SettingNames(Names):
    """Picks the delimiter or the sheet with which some row has a parameter's name and a number."""

    def __init__(self, names: Names) -> None:
        super().__init__(())
        self._names = names

    def rate(self, row: Sequence[str]) -> Rating:
        filled = [cell for cell in row if cell.strip()]
        is_setting = any(map(is_number, filled)) and any(map(self._names.named, filled))
        return Rating(parameters=int(is_setting), is_plausible=True, width=len(filled))


def read_values(path: Path, names: Names, reading: Reading) -> dict[str, float]:
    """Return the value of each parameter that has a row. Raises ValueError with the cell and the cause."""
    with open_sheet(path, _SettingNames(names), reading) as sheet:
        grid = _grid(sheet)
    name_column = _name_column(grid, names)
    rows = _rows_by_name(grid, name_column, names)
    value_column = _value_column(grid, list(rows.values()), name_column)
    _check_one_block(grid, rows, value_column, names)
    if ".csv" in map(str.lower, path.suffixes) and sheet.usual_decimal == ".":
        _check_unsplit(grid, list(rows.values()), value_column)

    cells = {name: pa.array([grid[number][value_column]]) for name, number in rows.items()}
    title = _title(grid, min(rows.values()), value_column)
    marks = DecimalMarks()
    marks.observe(title, pa.concat_arrays(list(cells.values())), is_parameter=True)
    decimal = reading.decimal or marks.settle(sheet.usual_decimal, reading.advice("decimal", "changes that"))
    if decimal == ",":
        log.info(f"{path} is read with decimal commas")

    values = {}
    for name, number in rows.items():
        row = grid[number]
        [value] = parse_numbers(cells[name], decimal)
        if np.isnan(value):
            raise ValueError(f"for {shortened(name)}, {cell_fault(title, number, row[value_column])}")
        if np.isinf(value):
            log.warning(f"{path} has inf, which only a limit may be, in row {number}, column {quoted(title)}")
        ornaments = Ornaments(row[name_column], unit="%" if "%" in row else "", line="row")
        ornaments.observe(cells[name])
        ornaments.settle()
        values[name] = float(value)
    _note_others(path, grid, rows, name_column, value_column, names)
    return values


def _grid(sheet: Sheet) -> Grid:
    """Return every row that holds anything, as text."""
    titles = titles_of(sheet)
    grid = {} if sheet.every_row else {sheet.header_number: titles}
    for rows in sheet.every_row() if sheet.every_row else sheet.body(range(len(titles))):
        if (len(grid) + len(rows.numbers)) * len(rows.columns) > _MOST_CELLS:
            raise ValueError(f"it has more cells than the limit of {_MOST_CELLS:,}")
        columns = [[cell.strip() for cell in as_text(cells).to_pylist()] for cells in rows.columns]
        grid |= {number: list(cells) for number, cells in zip(rows.numbers.tolist(), zip(*columns))}
    return grid


def _name_column(grid: Grid, names: Names) -> int:
    """Return the first column that names the most parameters."""
    counts = [sum(bool(names.named(cell)) for cell in cells) for cells in zip(*grid.values())]
    if not any(counts):
        listed = f" ({shortened(', '.join(names.all))})" if names.all else ""
        raise ValueError(f"no row names a parameter{listed}, or an entry in the form name[label]")
    if max(counts) == 1 < sum(counts) and sum(any(map(names.named, row)) for row in grid.values()) == 1:
        raise ValueError("it has the names across; save it transposed, with a row for each parameter")
    return int(np.argmax(counts))


def _rows_by_name(grid: Grid, column: int, names: Names) -> dict[str, int]:
    """Return each parameter's row. A row that has the name alone is a heading, if another row has it too."""
    rows: dict[str, int] = {}
    for number, row in grid.items():
        fitting = names.named(row[column])
        if len(fitting) > 1:
            raise ValueError(f"row {number} could be {shortened(' or '.join(fitting))}; spell it as the model does")
        for name in fitting:
            if name in rows and any(map(is_number, row)) and any(map(is_number, grid[rows[name]])):
                raise ValueError(f"rows {rows[name]} and {number} both name {shortened(name)}; delete or rename one")
            if name not in rows or any(map(is_number, row)):
                rows[name] = number
    return rows


def _value_column(grid: Grid, numbers: list[int], name_column: int) -> int:
    """Return the column that is called Value, or else the only one to the right of the names that has numbers."""
    width = len(grid[numbers[0]])
    others = range(name_column + 1, width)
    titled = [column for column in range(width) if folded(_title(grid, min(numbers), column)) in _VALUE_TITLES]
    cells = {column: [grid[number][column] for number in numbers] for column in others}
    numeric = [
        column for column, own in cells.items() if any(map(is_number, own)) or all(map(_is_meant_as_number, own))
    ]
    columns = titled or numeric or others[:1]
    if len(columns) != 1:
        raise ValueError("to the right of its names it needs one column of numbers, or one called Value")
    return columns[0]


def _is_meant_as_number(cell: str) -> bool:
    """Tell whether a cell holds a number, a formula without its result, or a number with words after it."""
    return is_number(cell) or bool(re.match(r"=|\W*\d", cell))


def _check_one_block(grid: Grid, rows: dict[str, int], value_column: int, names: Names) -> None:
    """Refuse a setting or a title Value that stands outside the columns that are read."""
    for number, row in grid.items():
        filled = [(column, cell) for column, cell in enumerate(row) if cell]
        for (column, cell), (_, right) in pairwise(filled):
            if is_number(right) and set(names.named(cell)) - rows.keys():
                cause = f"row {number} has {quoted(cell)} in column {column + 1}, apart from the other names"
                raise ValueError(f"{cause}; put all the settings in one column")
        titled = [column for column, cell in filled if folded(cell) in _VALUE_TITLES]
        is_heading = min(rows.values()) < number < max(rows.values()) and not any(map(is_number, row))
        if is_heading and titled and value_column not in titled:
            raise ValueError(SECOND_HEADER.format(number))


def _check_unsplit(grid: Grid, numbers: list[int], value_column: int) -> None:
    """Refuse a value that a comma may have split, as 7,500: digits follow it where no column of numbers is."""
    width = len(grid[numbers[0]])
    titles = [_title(grid, min(numbers), column) for column in range(width)]
    untitled = [column for column in range(value_column + 1, width) if is_number(titles[column])]
    beside = [grid[number][value_column + 1] for number in numbers if value_column + 1 < width]
    has_words = any(cell and not is_number(cell) for cell in beside)
    for number, rest in zip(numbers, beside):
        row = grid[number]
        is_astray = any(row[column] for column in untitled) or (has_words and not any(row[value_column + 2 :]))
        if is_astray and re.fullmatch(r"\W*\d+", row[value_column]) and re.fullmatch(r"\d[\d.]*\W*", rest):
            cause = f"row {number} has {shortened(rest)} after its value {shortened(row[value_column])}"
            raise ValueError(f"{cause}; if they are one number, put it in quotes, and if not, move or delete that")


def _title(grid: Grid, first_setting: int, column: int) -> str:
    """Return the last words above a column's first setting, or else its number."""
    words = [row[column] for number, row in grid.items() if number < first_setting and not is_number(row[column])]
    return next(filter(None, reversed(words)), str(column + 1))


def _note_others(
    path: Path, grid: Grid, rows: dict[str, int], name_column: int, value_column: int, names: Names
) -> None:
    """Tell the user of the values that name no parameter."""
    used = set(rows.values())
    unused = [row for number, row in grid.items() if number not in used and _is_meant_as_number(row[value_column])]
    others = [row[name_column] or next(filter(None, row)) for row in unused]
    if not others:
        return
    listed = a_few(map(quoted, others), len(others))
    log.info(f"skipped {len(others):,} of the settings in {path}, which name no single number of the model: {listed}")
    unset = [name for name in names.all if name not in rows]
    for title in others[:SEARCHED_ROWS]:
        guess = nearest(title, unset)
        if guess:
            log.warning(f"did you mean {quoted(guess)} for the setting {quoted(title)}?")

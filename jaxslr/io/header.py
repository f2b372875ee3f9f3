"""Finding a table's header, and the parameters that its columns name."""

import logging
import re
from collections.abc import Collection, Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

from jaxslr.io.numbers import is_number, without_unit
from jaxslr.io.sheet import Sheet
from jaxslr.io.spelling import canonical, nearest, quoted, rows_named, shortened

log = logging.getLogger(__name__)

SECOND_HEADER = "row {} is a second header; give each table a file or a sheet of its own, or put all under one header"


class Candidate(NamedTuple):
    """A row that might be the header. The greatest is."""

    parameters: int
    all_text: bool
    width: int


class Names:
    """The parameters, as titles name them: in any case and spacing, and with or without a unit."""

    def __init__(self, parameters: Iterable[str]) -> None:
        self.all = list(parameters)
        self._by_folded: dict[str, list[str]] = {}
        for name in self.all:
            self._by_folded.setdefault(folded(name), []).append(name)

    def plain(self, title: str) -> list[str]:
        """The parameters that the whole title could name."""
        fitting = self._by_folded.get(folded(title), [])
        return [name for name in fitting if name == title.strip()] or fitting

    def with_unit(self, title: str) -> list[str]:
        """Those that it could name before a unit. Another parameter is no unit."""
        readings = (self.plain(name) for name, unit in without_unit(title.strip()) if unit not in self.all)
        return next(filter(None, readings), [])

    def named(self, title: str) -> list[str]:
        """Those that it could name in either way."""
        return (self.plain(title) or self.with_unit(title)) if title else []

    def rate(self, row: Sequence[str]) -> Candidate:
        filled = [cell for cell in row if cell.strip()]
        named = {name for cell in filled for name in self.named(cell)}
        return Candidate(len(named), not any(map(is_number, filled)), len(filled))

    def check(self, titles: Sequence[str]) -> None:
        """Raise ValueError for a title that is surely meant to name a parameter, and does not."""


def find_header(rows: Sequence[Sequence[str]], names: Names) -> tuple[Candidate, int]:
    """The best of these rows, and its position."""
    rated = [names.rate(row) for row in rows] or [Candidate(0, False, 0)]
    best = max(rated, key=lambda row: (row.width > 0, row))
    return best, rated.index(best)


def titles_of(sheet: Sheet) -> list[str]:
    """The header's cells. Raises ValueError if there are none."""
    titles = [title.strip() for title in sheet.top[sheet.header]] if sheet.top else []
    if not any(titles):
        raise ValueError("it is empty")
    return titles


def note_rows_above(sheet: Sheet) -> None:
    above = enumerate(sheet.top[: sheet.header], sheet.first_number)
    if skipped := [number for number, row in above if number and "".join(row).strip()]:
        log.info(f"skipped {rows_named(skipped)}, above the header")


def read_header(sheet: Sheet, names: Names, given: Collection[str]) -> tuple[list[str], dict[str, int]]:
    """The titles, and each parameter's column. `given` are the parameters that have their values from elsewhere."""
    names.check(titles := titles_of(sheet))
    if _is_sideways(sheet, names):
        raise ValueError("it seems to lie sideways, with a row for each parameter; save it transposed, a column each")
    columns = bound_columns(titles, map(names.plain, titles))
    # A column of text, or one whose parameter is spoken for, is about the parameter rather than its value.
    open_to_units = (
        [name for name in names.with_unit(title) if name not in columns and name not in given]
        if not names.plain(title) and _holds_numbers(sheet, column)
        else []
        for column, title in enumerate(titles)
    )
    with_units = bound_columns(titles, open_to_units)
    if not (columns := dict(sorted((columns | with_units).items(), key=lambda item: item[1]))):
        found = shortened(", ".join(map(quoted, filter(None, titles))))
        hints = "".join(f"; {hint}" for hint in near_misses(titles, names.all)[:3])
        wanted = shortened(", ".join(names.all))
        raise ValueError(f"no column names a parameter ({wanted}); the header reads {found}{hints}")
    _check_above(sheet, names, {*columns, *given})
    for name, column in with_units.items():
        log.info(f"column {quoted(titles[column])} gives {name}; its numbers are taken as written, whatever their unit")
    return titles, columns


def near_misses(titles: Sequence[str], parameters: Collection[str]) -> list[str]:
    """A question for each title that nearly names one of these parameters."""

    def words(text: str) -> str:
        return re.sub(r"[\W_]+", " ", f" {text.casefold()} ")

    def guess(title: str) -> str | None:
        return nearest(title, parameters) or next((name for name in parameters if words(name) in words(title)), None)

    return [f"did you mean {quoted(name)} for column {quoted(title)}?" for title in titles if (name := guess(title))]


def folded(title: str) -> str:
    """The title's letters and digits, in lower case."""
    return re.sub(r"[\W_]+", "", canonical(title).casefold())


def bound_columns(titles: Sequence[str], fitting: Iterable[list[str]]) -> dict[str, int]:
    """Each parameter's column, given those that each title could name. Raises ValueError where that is in doubt."""
    columns: dict[str, int] = {}
    for column, names in enumerate(fitting):
        if len(names) > 1:
            choices = shortened(" or ".join(names))
            raise ValueError(f"column {quoted(titles[column])} could be {choices}; spell it as the model does")
        if names and (first := columns.setdefault(names[0], column)) != column:
            both = f"columns {first + 1} and {column + 1}"
            raise ValueError(f"{both} both name the parameter {shortened(names[0])}; rename the one that is not it")
    return columns


def _holds_numbers(sheet: Sheet, column: int) -> bool:
    """Whether the column has a number near its top, or a formula, or nothing to say that it has none."""
    cells = sheet.sample(column)
    return not cells or any(re.match(r"=|\W*\d", cell) or is_number(cell) for cell in cells)


def _settings(row: Sequence[str], names: Names) -> dict[int, str]:
    """The parameters that have a number to their right, by column."""
    filled = [(column, cell) for column, cell in enumerate(row) if cell.strip()]
    pairs = pairwise(filled)
    return {
        column: named[0] for (column, cell), (_, right) in pairs if is_number(right) and (named := names.named(cell))
    }


def _is_sideways(sheet: Sheet, names: Names) -> bool:
    row = sheet.top[sheet.header]
    below = sheet.top[sheet.header + 1 :]
    named = [column for column, cell in enumerate(row) if names.named(cell)]
    if len(named) != 1 or not any(map(is_number, row[named[0] + 1 :])):
        return False
    return not any(is_number(cell) for lower in below for cell in lower[named[0] : named[0] + 1])


def _check_above(sheet: Sheet, names: Names, spoken_for: Collection[str]) -> None:
    """Refuse a table or a parameter's value above the header, and say what else is skipped there."""
    above = list(enumerate(sheet.top[: sheet.header], sheet.first_number))
    for (number, row), lower in zip(above, sheet.top[1:]):
        if any(names.named(cell) and is_number(under) for cell, under in zip(row, lower)):
            raise ValueError(SECOND_HEADER.format(sheet.first_number + sheet.header))
        if missed := [name for name in _settings(row, names).values() if name not in spoken_for]:
            name = shortened(missed[0])
            raise ValueError(f"row {number} has a value for {name} above the header; give it a column, or use --set")
    note_rows_above(sheet)

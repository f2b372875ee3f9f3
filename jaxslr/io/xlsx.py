"""The output as a workbook: a sheet of all the rows, and one in long form for each name that has sets."""

import logging
import math
import re
from collections.abc import Iterable, Sequence
from tempfile import TemporaryDirectory
from typing import IO, Any, NamedTuple

import pyarrow as pa

from jaxslr.io.output import Family
from jaxslr.io.spelling import a_few, shortened

log = logging.getLogger(__name__)

# What a sheet can hold. Its first row is the header.
MOST_ROWS = 2**20 - 1
MOST_COLUMNS = 2**14
LONGEST_TEXT = 2**15 - 1
LONGEST_TITLE = 31

_FIRST_SHEET = "results"
_PLAIN_WHOLE_NUMBER = re.compile(r"0|-?[1-9]\d{0,14}")

Cell = str | float | None


class Book(NamedTuple):
    """What goes on which sheet."""

    families: Sequence[Family] = ()  # each gets a sheet
    keys: Sequence[int] = ()  # the places of the columns that tell instances apart
    first_answer: int = 0  # the column from which the families count their places
    left_out: frozenset[int] = frozenset()  # the answers that the first sheet has no room for

    @classmethod
    def planned(
        cls, rows: int, like: pa.Table, families: Sequence[Family], keys: Sequence[int], first_answer: int
    ) -> "Book":
        """Return the sheets for up to so many rows like these. Raises ValueError for results that none can hold."""
        fitting = [family for family in families if rows * family.size <= MOST_ROWS]
        left_out: frozenset[int] = frozenset()
        if like.num_columns > MOST_COLUMNS:
            left_out = frozenset(place for each in fitting for own in each.columns.values() for place in own.tolist())
        sizes = (rows, MOST_ROWS, "rows"), (like.num_columns - len(left_out), MOST_COLUMNS, "columns")
        for count, most, what in sizes:
            if count > most:
                cause = f"the results would have {count:,} {what}, and an .xlsx sheet holds {most:,}"
                raise ValueError(f"{cause}; write .parquet or .csv")

        too_long = [family.name for family in families if rows * family.size > MOST_ROWS]
        if too_long:
            log.info(f"no sheet is long enough for {a_few(too_long, len(too_long))}, which only the first sheet has")
        if left_out:
            names = a_few((family.name for family in fitting), len(fitting))
            log.info(f"the first sheet would be too wide, and leaves out {names}, which have sheets of their own")
        return cls(fitting, keys, first_answer, left_out)

    def write(self, chunks: Iterable[pa.Table], file: IO[bytes]) -> None:
        """Write a workbook in which text stays text: no cell becomes a formula, a link or a number."""
        from xlsxwriter import Workbook  # other formats do not need it
        from xlsxwriter.exceptions import FileCreateError

        with TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            book = Workbook(file, {"constant_memory": True, "tmpdir": folder, "use_zip64": True})
            titles = _distinct([_FIRST_SHEET, *(_sheet_title(family.name) for family in self.families)])
            first, *others = (_Sheet(book, title) for title in titles)
            for rows in chunks:
                self._add_wide(first, rows)
                for sheet, family in zip(others, self.families):
                    self._add_long(sheet, rows, family)
            try:
                book.close()
            except FileCreateError as error:
                [os_error] = error.args
                raise os_error from None

    def _add_wide(self, sheet: "_Sheet", rows: pa.Table) -> None:
        if self.left_out:
            answers = rows.column_names[self.first_answer :]
            rows = rows.drop_columns([answers[place] for place in self.left_out])
        if sheet.is_empty:
            sheet.add(rows.column_names)
        for cells in zip(*(column.to_pylist() for column in rows.columns)):
            sheet.add(cells)

    def _add_long(self, sheet: "_Sheet", rows: pa.Table, family: Family) -> None:
        keys = [rows.column_names[place] for place in self.keys]
        if sheet.is_empty:
            titles = _distinct([*family.columns, *(name for name, _, _ in family.indices), *keys])
            count = len(family.columns)
            sheet.add([*titles[len(titles) - len(keys) :], *titles[count : len(titles) - len(keys)], *titles[:count]])
        first = self.first_answer
        labels = [[_as_cell(over[k]) for k in positions] for _, over, positions in family.indices]
        values = [[rows[first + place].to_pylist() for place in own.tolist()] for own in family.columns.values()]
        key_cells = [rows[name].to_pylist() for name in keys]
        for row in range(rows.num_rows):
            instance = [cells[row] for cells in key_cells]
            for entry, own_labels in enumerate(zip(*labels)):
                sheet.add([*instance, *own_labels, *(columns[entry][row] for columns in values)])


class _Sheet:
    """A sheet that is written row by row."""

    def __init__(self, book: Any, title: str) -> None:
        self._sheet = book.add_worksheet(title)
        self._sheet.freeze_panes(1, 0)
        self._row = 0

    @property
    def is_empty(self) -> bool:
        return not self._row

    def add(self, cells: Sequence[Cell]) -> None:
        for column, cell in enumerate(cells):
            if cell is None or cell == "":
                continue
            if isinstance(cell, bool):
                self._sheet.write_boolean(self._row, column, cell)
            elif isinstance(cell, str) or not math.isfinite(cell):  # a sheet has no infinity
                self._write_text(column, str(cell))
            else:
                self._sheet.write_number(self._row, column, cell)
        self._row += 1

    def _write_text(self, column: int, text: str) -> None:
        if len(text) > LONGEST_TEXT:
            log.warning(f"row {self._row + 1}, column {column + 1} is cut to the {LONGEST_TEXT:,} characters of a cell")
            text = text[:LONGEST_TEXT]
        if text.startswith("<r>") and text.endswith("</r>"):  # write_string would take it for XML of its own
            self._sheet.write_rich_string(self._row, column, "<", "r", text[2:])
        else:
            self._sheet.write_string(self._row, column, text)


def _as_cell(label: str) -> Cell:
    """Return a label such as 12 as a number, so that it sorts as one. One such as 007 stays text."""
    return int(label) if _PLAIN_WHOLE_NUMBER.fullmatch(label) else label


def _sheet_title(name: str) -> str:
    """Return the name without what a sheet's title may not have, and with room for a number after it."""
    title = re.sub(r"[\[\]:*?/\\'\x00-\x1f]", "_", shortened(name))
    return f"{title}_" if title.lower() == "history" else title[:LONGEST_TITLE]


def _distinct(titles: Sequence[str]) -> list[str]:
    """Return the titles with a number after each that an earlier one has, in any case."""
    taken: dict[str, str] = {}
    for title in titles:
        own = title
        number = 1
        while own.lower() in taken:
            number += 1
            own = f"{title[: LONGEST_TITLE - 6]}_{number}"
        taken[own.lower()] = own
    return list(taken.values())

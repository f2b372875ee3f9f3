"""A table of scenarios: checked in one pass, then served a chunk at a time."""

import logging
from collections.abc import Collection, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool, Float, Int

from jaxslr.io import totals
from jaxslr.io.delimited import open_delimited
from jaxslr.io.files import digest_of
from jaxslr.io.header import Names, near_misses, read_header
from jaxslr.io.numbers import DecimalMarks, Ornaments, parse_numbers
from jaxslr.io.sheet import Rows, Sheet, Spool, open_parquet
from jaxslr.io.spelling import quoted
from jaxslr.io.survey import Asides
from jaxslr.io.workbook import open_workbook

log = logging.getLogger(__name__)

DECIMAL_MARKS = {"point": ".", "comma": ",", None: None}


class Reading(NamedTuple):
    """The user's word on what a file may leave open."""

    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    given: Collection[str] = ()  # the parameters that have their values from elsewhere


class Scenarios(NamedTuple):
    """Some rows. `faults` has a message, by position, for each row with a cell that is not a number."""

    values: dict[str, Float[np.ndarray, " rows"]]
    carried: list[tuple[str, pa.Array]]
    faults: dict[int, str]
    in_float32: Sequence[str] = ()  # the parameters that the file held in that precision


class SheetScenarios:
    """All of the sheet is read at once, so that any error shows before solving."""

    def __init__(self, sheet: Sheet, names: Names, reading: Reading) -> None:
        self._titles, self.parameters = read_header(sheet, names, reading.given)
        asides = Asides(self._titles, self.parameters, names, sheet.first_number + sheet.header)
        self._spool = Spool(map(asides.without, sheet.body(set(self.parameters.values()))))
        asides.report()
        if not len(self._spool):
            raise ValueError("it has a header but no rows")
        self._survey(reading.decimal, sheet.usual_decimal, asides.units)
        self._in_float32 = [name for name, column in self.parameters.items() if column in sheet.in_float32]
        unread = [name for name in names.all if name not in self.parameters and name not in reading.given]
        for hint in near_misses([self._titles[column] for column in self.carried], unread):
            log.warning(hint)

    def __len__(self) -> int:
        return len(self._spool) - len(self._totals)

    def take(self, positions: Int[np.ndarray, " rows"]) -> Scenarios:
        """The scenarios at these positions, which may repeat."""
        numbers, cells = self._rows(positions)
        values = {}
        faults = {}
        for name, column in reversed(self.parameters.items()):
            values[name] = parse_numbers(cells[column], self._decimal)
            for row in np.flatnonzero(np.isnan(values[name])).tolist():
                faults[row] = fault(self._titles[column], numbers[row], cells[column][row].as_py())
        carried = [(self._titles[k] or f"column_{k + 1}", cells[k]) for k in self.carried]
        return Scenarios(values, carried, faults, self._in_float32)

    def labels(self) -> list[str]:
        """What each scenario is called: its first carried cell, or else its row."""
        numbers, cells = self._rows(np.arange(len(self)))
        names = cells[self.carried[0]].to_pylist() if self.carried else [""] * len(self)
        return [name.strip() or f"row {number}" for name, number in zip(names, numbers)]

    def row_numbers(self, positions: Int[np.ndarray, " rows"]) -> Int[np.ndarray, " rows"]:
        """Where a spreadsheet shows these scenarios."""
        return self._rows(positions).numbers

    def _survey(self, decimal: str | None, usual_decimal: str, units: list[str]) -> None:
        """Settle what takes all the rows to tell: the carried columns, how numbers are written, and the totals."""
        marks = DecimalMarks()
        ornaments = {k: Ornaments(self._titles[k], units[k]) for k in self.parameters.values()}
        kept = {column for column, title in enumerate(self._titles) if title}
        labelled = False
        for rows in self._spool:
            labelled = labelled or bool(totals.labels(rows).any())
            has_text = any(pa.types.is_string(rows.columns[column].type) for column in ornaments)
            for column, cells in enumerate(rows.columns):
                if column in ornaments:
                    ornaments[column].observe(cells)
                if column in kept or not _is_empty(cells).all():
                    kept.add(column)
                if column in kept and has_text:
                    marks.observe(self._titles[column], cells, column in ornaments)
        self.carried = sorted(kept - ornaments.keys())
        self._decimal = decimal or marks.settle(usual_decimal)
        for found in ornaments.values():
            found.settle()
        with np.errstate(all="ignore"):
            self._totals = totals.find_totals(self._spool, self._values) if labelled else np.zeros(0, int)
        if len(rows.numbers) == len(self) and not len(self._totals) and totals.ends_in_sum(self._values(rows)):
            self._drop_unlabelled_total(rows)
        if not len(self):
            raise ValueError("it has totals but no other rows")

    def _drop_unlabelled_total(self, rows: Rows) -> None:
        """Skip a last row that sums the others if it alone has no name. Otherwise it may be chance."""
        unnamed = (_is_empty(rows.columns[column]) for column in self.carried)
        if any(empty[-1] and empty.sum() == 1 for empty in unnamed):
            self._totals = np.array([len(rows.numbers) - 1])
            log.info(f"skipped row {rows.numbers[-1]}: the total of the other rows")
        else:
            log.warning(f"row {rows.numbers[-1]} is the sum of the other rows, but is solved like them")

    def _values(self, rows: Rows) -> totals.Values:
        return np.column_stack([parse_numbers(rows.columns[k], self._decimal) for k in self.parameters.values()])

    def _rows(self, positions: Int[np.ndarray, " rows"]) -> Rows:
        totals_before = np.searchsorted(self._totals - np.arange(len(self._totals)), positions, side="right")
        return self._spool.take(positions + totals_before)


class Table(SheetScenarios):
    """A file's scenarios."""

    def __init__(self, path: Path, names: Names, reading: Reading) -> None:
        try:
            with open_sheet(path, names, reading) as sheet:
                super().__init__(sheet, names, reading)
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None
        self.digest = digest_of(path)
        if self._decimal == ",":
            log.info(f"{path} is read with decimal commas")


def open_sheet(path: Path, names: Names, reading: Reading) -> AbstractContextManager[Sheet]:
    """The format is told from the content, since extensions often mislead."""
    if path.exists() and not path.is_file():
        raise ValueError("it is not a regular file")
    with path.open("rb") as file:
        magic = file.read(4)
    if magic == b"PAR1":
        return open_parquet(path)
    if magic in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
        return open_workbook(path, names, reading.sheet)
    return open_delimited(path, names, reading.encoding)


def _is_empty(cells: pa.Array) -> Bool[np.ndarray, " rows"]:
    return (pc.equal(cells, "") if pa.types.is_string(cells.type) else cells.is_null()).to_numpy(False)


def fault(title: str, number: int, cell: str | float | None) -> str:
    text = "" if cell is None else str(cell).strip()
    place = f"In row {number}, column {quoted(title)}"
    if text.startswith("="):
        return f"{place} holds the formula {quoted(text)}, with no result. Calculate and save it in a spreadsheet."
    found = f"holds {quoted(text)}, which is not a number" if text else "is empty"
    return f"{place} {found}. Put a number there."

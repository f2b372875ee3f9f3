"""A table of scenarios: checked as a whole, then served a chunk at a time."""

import logging
import re
from collections.abc import Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool, Float, Int

from jaxslr.io.delimited import open_delimited
from jaxslr.io.files import check_size, digest_of
from jaxslr.io.numbers import parse_numbers
from jaxslr.io.sheet import Names, Reading, Rows, Sheet, Spool, near_misses, read_header
from jaxslr.io.spelling import quoted
from jaxslr.io.survey import Asides, Quantity, cell_fault, ends_in_sum, survey, values_in
from jaxslr.io.typed import open_parquet
from jaxslr.io.workbook import open_workbook

log = logging.getLogger(__name__)

DECIMAL_MARKS = {"point": ".", "comma": ",", None: None}

_SNIFFED_BYTES = 4096
_MOST_UNZIPPED_BYTES = 2**32
_PARQUET_START = b"PAR1"
_WORKBOOK_STARTS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # a zip archive, and the container of .xls
_CONTROL_CHARACTER = re.compile(rb"[\x00-\x08\x0e-\x19]")


class Scenarios(NamedTuple):
    """Some rows of a table of scenarios."""

    values: dict[str, Float[np.ndarray, " rows"]]
    carried: list[tuple[str, pa.Array]]  # the other columns, which go to the output as they are
    faults: dict[int, str]  # a message, by position, for each row with a cell that is not a number
    in_float32: Sequence[str] = ()  # the parameters that the file held in that precision
    infinite: dict[int, str] | None = None  # by position, the first cell of a row that holds inf

    def take(self, positions: Int[np.ndarray, " rows"]) -> "Scenarios":
        """Return the rows at these positions, which may repeat."""

        def moved(texts: dict[int, str] | None) -> dict[int, str]:
            return {row: texts[k] for row, k in enumerate(positions.tolist()) if k in texts} if texts else {}

        values = {name: column[positions] for name, column in self.values.items()}
        carried = [(title, cells.take(positions)) for title, cells in self.carried]
        return Scenarios(values, carried, moved(self.faults), self.in_float32, moved(self.infinite))


class SheetScenarios:
    """The scenarios of a sheet. All of it is read at once, so that any error shows before solving."""

    _of_file = ""  # how a message goes on after a cell's place

    def __init__(self, sheet: Sheet, names: Names, reading: Reading) -> None:
        self._titles, self.parameters = read_header(sheet, names, reading.given)
        numeric = list(self.parameters.values())
        asides = Asides(self._titles, numeric, names, sheet.header_number)
        self._spool = Spool(asides.removed_from(sheet.body(set(numeric))))
        self._in_float32 = [name for name, column in self.parameters.items() if column in sheet.in_float32]
        self.carried = self._carried_columns()

        quantities = [Quantity(self._titles[column], asides.units[column], [column]) for column in numeric]
        self._survey = survey(self._spool, quantities, self.carried, reading, sheet.usual_decimal)
        if not len(self._survey.totals):
            self._survey = self._survey._replace(totals=self._unlabelled_total())
        if not len(self):
            raise ValueError("it has totals but no other rows")

        unread = [name for name in names.all if name not in self.parameters and name not in reading.given]
        for hint in near_misses([self._titles[column] for column in self.carried], unread):
            log.warning(hint)

    def __len__(self) -> int:
        return len(self._spool) - len(self._survey.totals)

    def take(self, positions: Int[np.ndarray, " rows"]) -> Scenarios:
        """Return the scenarios at these positions, which may repeat."""
        rows = self._rows(positions)
        values = {}
        faults = {}
        infinite = {}
        for name, column in reversed(self.parameters.items()):  # so that a row reports its leftmost fault
            cells = rows.columns[column]
            values[name] = parse_numbers(cells, self._survey.decimal)
            for row in np.flatnonzero(np.isnan(values[name])).tolist():
                faults[row] = "In " + cell_fault(self._titles[column], rows.numbers[row], cells[row].as_py())
            for row in np.flatnonzero(np.isinf(values[name])).tolist():
                infinite[row] = f"row {rows.numbers[row]}, column {quoted(self._titles[column])}{self._of_file}"
        carried = [(self._titles[column] or f"column_{column + 1}", rows.columns[column]) for column in self.carried]
        return Scenarios(values, carried, faults, self._in_float32, infinite)

    def labels(self) -> list[str]:
        """Return what each scenario is called: its first carried cell, or else its row."""
        rows = self._rows(np.arange(len(self)))
        names = rows.columns[self.carried[0]].to_pylist() if self.carried else [""] * len(self)
        return [name.strip() or f"row {number}" for name, number in zip(names, rows.numbers)]

    def row_numbers(self, positions: Int[np.ndarray, " rows"]) -> Int[np.ndarray, " rows"]:
        """Return the rows in which a spreadsheet shows these scenarios."""
        return self._rows(positions).numbers

    def _rows(self, positions: Int[np.ndarray, " rows"]) -> Rows:
        """Return the rows of these scenarios, stepping over the totals in the spool."""
        skipped = self._survey.totals
        scenarios_above_each = skipped - np.arange(len(skipped))
        skipped_above = np.searchsorted(scenarios_above_each, positions, side="right")
        return self._spool.take(positions + skipped_above)

    def _carried_columns(self) -> list[int]:
        """Return the columns that give no parameter, and have a title or hold anything."""
        unused = {column for column, title in enumerate(self._titles) if not title}
        for rows in self._spool if unused else ():
            unused = {column for column in unused if _is_empty(rows.columns[column]).all()}
        left_out = unused | set(self.parameters.values())
        return [column for column in range(len(self._titles)) if column not in left_out]

    def _unlabelled_total(self) -> Int[np.ndarray, " totals"]:
        """Return the position of a last row that sums the others, if it alone has no name. Else it may be chance."""
        none = np.zeros(0, int)
        rows = next(iter(self._spool))
        if len(rows.numbers) < len(self._spool):  # only a short table is looked at
            return none
        if not ends_in_sum(values_in(rows, list(self.parameters.values()), self._survey.decimal)):
            return none
        for column in self.carried:
            empty = _is_empty(rows.columns[column])
            if empty[-1] and empty.sum() == 1:
                log.info(f"skipped row {rows.numbers[-1]}: the total of the other rows")
                return np.array([len(rows.numbers) - 1])
        log.warning(f"row {rows.numbers[-1]} is the sum of the other rows, but is solved like them")
        return none


class Table(SheetScenarios):
    """The scenarios of a file."""

    def __init__(self, path: Path, names: Names, reading: Reading) -> None:
        try:
            with open_sheet(path, names, reading) as sheet:
                super().__init__(sheet, names, reading)
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None
        self.digest = digest_of(path)
        self._of_file = f" of {path.name}"
        self._survey.note_decimal_commas(path)


def open_sheet(path: Path, names: Names, reading: Reading) -> AbstractContextManager[Sheet]:
    """Open a table in any format. That is told from the content, since extensions often mislead."""
    if path.exists() and not path.is_file():
        raise ValueError("it is not a regular file")
    with path.open("rb") as file:
        start = file.read(_SNIFFED_BYTES)
    if start.startswith(_PARQUET_START) and not _is_text(start):  # a title may begin with the same letters
        return open_parquet(path)
    if path.suffix.lower() == ".gz":
        check_size(path, _MOST_UNZIPPED_BYTES)
    if start.startswith(_WORKBOOK_STARTS):
        return open_workbook(path, names, reading)
    return open_delimited(path, names, reading.encoding)


def _is_text(start: bytes) -> bool:
    """Tell whether a file's first bytes could be lines of text."""
    may_have_lines = b"\n" in start or b"\r" in start or len(start) == _SNIFFED_BYTES
    return may_have_lines and not _CONTROL_CHARACTER.search(start)


def _is_empty(cells: pa.Array) -> Bool[np.ndarray, " rows"]:
    empty = pc.equal(cells, "") if pa.types.is_string(cells.type) else cells.is_null()
    return empty.to_numpy(zero_copy_only=False)

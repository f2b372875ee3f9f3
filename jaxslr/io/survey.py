"""The survey of a table's body: what takes all the rows to tell, for scenarios and for a model's data alike.

It skips the rows that hold only words, settles how the numbers are written, and finds the totals.
"""

import logging
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from jaxtyping import Bool, Float, Int

from jaxslr.io import totals
from jaxslr.io.header import SECOND_HEADER, Names, folded
from jaxslr.io.numbers import DecimalMarks, Ornaments, is_number, is_unit, matching, parse_numbers
from jaxslr.io.sheet import Rows, as_text
from jaxslr.io.spelling import quoted, rows_named

log = logging.getLogger(__name__)

_UNITS = "units"
_REPEAT = "the header again"
_NOTE = "a note"
_NOTE_START = re.compile(r"(?i)[#*†]+ ?[^\W\dA-Z]|[#*†]+ |//|```$|(notes?|sources?|quelle|remarks?)\b[^:]{0,9}:")
_NO_UNIT = re.compile(r"(?i)[=#].*|n\.?/?a\.?|nan|null|none|tb[acd]|\?+")
_PLAIN_NUMBER = r"^[^=\pL]*\d[^\pL]*$|^[-+.\d]+e[-+]?\d+$"


class Quantity(NamedTuple):
    """The columns that hold one parameter's numbers."""

    title: str
    unit: str
    columns: Sequence[int]


class Survey(NamedTuple):
    """What a survey has settled."""

    decimal: str  # the mark of the cells that can be read two ways
    totals: Int[np.ndarray, " totals"]  # the positions of the rows that sum up others

    def note_decimal_commas(self, path: Path) -> None:
        if self.decimal == ",":
            log.info(f"{path} is read with decimal commas")


def survey(
    batches: Iterable[Rows],
    quantities: Sequence[Quantity],
    other_columns: Sequence[int],
    decimal: str | None,
    usual_decimal: str,
    labels_of: Callable[[Rows], totals.RowLabels] = totals.labels,
) -> Survey:
    """Settle how a table's numbers are written, and find its totals. `batches` may be gone through twice.

    `decimal` is the user's choice, if any. Without it, numbers in `other_columns` can cast doubt on the usual mark.
    """
    numeric = [column for quantity in quantities for column in quantity.columns]
    marks = DecimalMarks()
    ornaments = [Ornaments(quantity.title, quantity.unit) for quantity in quantities]
    may_have_totals = False
    for rows in batches:
        may_have_totals = may_have_totals or bool(labels_of(rows).any())
        for quantity, its_ornaments in zip(quantities, ornaments):
            for _, cells in _end_to_end(rows, quantity.columns):
                marks.observe(quantity.title, cells, is_parameter=True)
                its_ornaments.observe(cells)
        if any(pa.types.is_string(rows.columns[column].type) for column in numeric):
            for column in other_columns:
                marks.observe("", rows.columns[column], is_parameter=False)

    mark = decimal or marks.settle(usual_decimal)
    for its_ornaments in ornaments:
        its_ornaments.settle()

    summed = numeric or other_columns
    if not (may_have_totals and summed):
        return Survey(mark, np.zeros(0, int))
    return Survey(mark, totals.find_totals(batches, lambda rows: values_in(rows, summed, mark), labels_of))


def values_in(rows: Rows, columns: Sequence[int], decimal: str) -> Float[np.ndarray, "rows columns"]:
    """Return the values in these columns, with NaN for the cells that are not numbers."""
    values = np.empty((len(columns), len(rows.numbers)))
    for positions, cells in _end_to_end(rows, columns):
        values[positions] = parse_numbers(cells, decimal).reshape(len(positions), -1)
    return values.T


def cell_fault(title: str, number: int, cell: str | float | None) -> str:
    """Say where a cell is and why it gives no number, in words that follow "in"."""
    text = "" if cell is None else str(cell).strip()
    place = f"row {number}, column {quoted(title)}"
    if not text:
        return f"{place} is empty. Put a number there."
    if text.startswith("="):
        return f"{place} holds the formula {quoted(text)}, with no result. Calculate and save it in a spreadsheet."
    return f"{place} holds {quoted(text)}, which is not a number. Put a number there."


def _end_to_end(rows: Rows, columns: Sequence[int]) -> Iterator[tuple[list[int], pa.Array]]:
    """Join the columns of text, and then the others, so that thousands cost no more than one long one.

    Each array comes with the positions in `columns` of those that it holds.
    """
    cells = [rows.columns[column] for column in columns]
    for of_text in (True, False):
        positions = [k for k, each in enumerate(cells) if pa.types.is_string(each.type) == of_text]
        if positions:
            yield positions, pa.concat_arrays([cells[k] for k in positions])


class Asides:
    """Skips the rows under the header that hold words and no data: units, the header again, and footnotes.

    A row of data with a bad cell is no aside. It stays, and fails.
    """

    def __init__(self, titles: Sequence[str], numeric: Collection[int], names: Names, header_number: int) -> None:
        self.units = [""] * len(titles)  # of each column, once the rows have been read
        self._titles = [folded(title) for title in titles]
        self._numeric = set(numeric)
        self._names = names
        self._last_number = header_number
        self._has_data = False
        self._skipped: dict[str, list[int]] = defaultdict(list)

    def removed_from(self, batches: Iterable[Rows]) -> Iterator[Rows]:
        """Yield the rows of data. Raise ValueError if there are none, or at the header of another table."""
        count = 0
        for rows in batches:
            data = self._data_among(rows) if self._numeric else rows
            count += len(data.numbers)
            if len(data.numbers):
                yield data
        for kind, numbers in self._skipped.items():
            log.info(f"skipped {rows_named(numbers)}: {kind}")
        if not count:
            raise ValueError("it has a header but no rows")

    def _data_among(self, rows: Rows) -> Rows:
        """Return the rows of data in the next batch. Only those without a plain number are looked at one by one."""
        has_number = np.any([_surely_numbers(rows.columns[column]) for column in self._numeric], axis=0)
        wordy = np.flatnonzero(~has_number)
        wordy_columns = [as_text(column.take(wordy)).to_pylist() for column in rows.columns]
        after_gap = np.diff(rows.numbers, prepend=self._last_number) > 1
        kept = np.ones(len(rows.numbers), bool)
        for wordy_above, (row, cells) in enumerate(zip(wordy.tolist(), zip(*wordy_columns))):
            if row > wordy_above:
                self._has_data = True
            number = int(rows.numbers[row])
            kind = self._kind_of_aside([cell.strip() for cell in cells], number, after_gap[row])
            if kind:
                self._skipped[kind].append(number)
                kept[row] = False
            else:
                self._has_data = True
        self._last_number = rows.numbers[-1]
        self._has_data |= bool(kept.any())
        return rows if kept.all() else rows.take(np.flatnonzero(kept))

    def _kind_of_aside(self, cells: list[str], number: int, after_gap: bool) -> str | None:
        """Return what the row is, or None if it is data."""
        filled = [cell for cell in cells if cell]
        if not filled or any(is_number(cells[column]) for column in self._numeric):
            return None
        if [folded(cell) for cell in cells] == self._titles:
            return _REPEAT
        if any(map(is_number, filled)):
            return None
        repeats_units = any(self.units) and cells == self.units
        if repeats_units or (not self._has_data and self._are_units(cells)):
            self.units = cells
            return _UNITS
        if self._is_header(cells, after_gap):
            raise ValueError(SECOND_HEADER.format(number))
        return _NOTE if self._is_note(filled, number, after_gap) else None

    def _are_units(self, cells: list[str]) -> bool:
        """Tell whether the numeric columns hold units that we know, or any words in a row that has no label."""
        unlabelled = 0 not in self._numeric and folded(cells[0]) in ("", "unit", "units")
        if unlabelled and set("".join(cells[1:])) == {"-"}:  # a dash stands for no unit
            return True
        words = [cells[column] for column in self._numeric if cells[column].strip("-")]
        if not words or any(map(_NO_UNIT.fullmatch, words)):
            return False
        return unlabelled or any(map(is_unit, words))

    def _is_header(self, cells: list[str], after_gap: bool) -> bool:
        """Tell whether the row is another table's header. A scenario may be called "budget", so that is not enough."""
        naming = {column for column, cell in enumerate(cells) if self._names.named(cell)}
        if len(naming) > 1 or naming & self._numeric:
            return True
        repeats_a_title = any(title and folded(cell) == title for cell, title in zip(cells, self._titles))
        return after_gap and repeats_a_title and sum(map(bool, cells)) > 1

    def _is_note(self, filled: list[str], number: int, after_gap: bool) -> bool:
        """Tell whether the row starts like a note, or is a lone phrase that stands apart from the data."""
        notes = self._skipped.get(_NOTE)
        after_note = notes is not None and notes[-1] == number - 1
        is_lone_phrase = len(filled) == 1 and bool(re.search("[ :]", filled[0]))
        return bool(_NOTE_START.match(filled[0])) or (is_lone_phrase and (after_gap or after_note))


def _surely_numbers(cells: pa.Array) -> Bool[np.ndarray, " rows"]:
    if pa.types.is_string(cells.type):
        return matching(cells, _PLAIN_NUMBER)
    return cells.is_valid().to_numpy(zero_copy_only=False)

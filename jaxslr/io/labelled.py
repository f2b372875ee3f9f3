"""A model's data table: labels, and the numbers beside them. It is held in memory."""

import logging
from collections.abc import Callable, Collection, Iterable, Sequence
from itertools import takewhile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Float, Int

from jaxslr.io import totals
from jaxslr.io.files import digest_of
from jaxslr.io.header import Candidate, Names, folded, note_rows_above, titles_of
from jaxslr.io.numbers import DecimalMarks, Ornaments, is_number, is_unit, parse_numbers
from jaxslr.io.sheet import Rows, Sheet
from jaxslr.io.spelling import quoted
from jaxslr.io.survey import Asides
from jaxslr.io.table import Reading, fault, open_sheet

log = logging.getLogger(__name__)

_SAMPLE = 12  # a row's first cells tell as much about it as thousands would


class DataNames(Names):
    """What a data table's header may hold. Its titles may be numbers, so it is the first of the widest rows."""

    def __init__(self, words: Iterable[str], sets: Iterable[str]) -> None:
        super().__init__(words)
        self.sets = {*map(folded, sets)}

    def rate(self, row: Sequence[str]) -> Candidate:
        filled = [column for column, cell in enumerate(row) if cell.strip()]
        first = [row[column] for column in filled[:_SAMPLE]]
        sets = sum(folded(cell) in self.sets for cell in first)
        named = len({name for cell in first[1:] for name in self.named(cell)})  # any row may start with a label
        all_titles = len(filled) > 1 and not any(map(is_number, first))
        is_split = not any(mark in cell for cell in first for mark in ";\t|")
        return Candidate((sets + named) * all_titles, is_split, filled[-1] + 1 if filled else 0)


class LabelledTable:
    """Errors are ValueError, and leave it to the caller to name the file.

    `choose` gets the titles, and returns the columns that hold labels. Before that, empty columns at the left and a
    data frame's row numbers are dropped. `is_label` says which words are labels for sure, and so mark no total.
    """

    def __init__(
        self,
        path: Path,
        names: DataNames,
        reading: Reading,
        choose: Callable[[list[str]], list[int]],
        is_label: Callable[[str], bool],
        most_cells: int,
    ) -> None:
        with open_sheet(path, names, reading) as sheet:
            titles, first = _titles(sheet, names, is_label)
            self.label_columns = [first + column for column in choose(titles[first:])]
            others = [column for column in range(first, len(titles)) if column not in self.label_columns]
            self._rows, self._units = _body(sheet, titles, others, names, most_cells)
        self.titles = titles
        self.header_number = sheet.first_number + sheet.header
        self.columns = [column for column in others if titles[column] or _holds_any(self._rows.columns[column])]
        self.in_float32 = sheet.in_float32
        self._path = path
        self._decimal = reading.decimal
        self._usual_decimal = sheet.usual_decimal
        self.digest = digest_of(path)
        self._is_label = is_label

    @property
    def row_numbers(self) -> Int[np.ndarray, " rows"]:
        """As a spreadsheet counts."""
        return self._rows.numbers

    def settle(self, groups: Sequence[tuple[str, Sequence[int]]]) -> None:
        """Decide how numbers are written, and drop totals. Each group is a title and the columns of one parameter."""
        marks = DecimalMarks()
        numeric = [column for _, columns in groups for column in columns]
        for title, columns in groups:
            marks.observe(title, cells := self._cells(columns), True)
            (ornaments := Ornaments(title, self._units[columns[0]])).observe(cells)
            ornaments.settle()
        for column in {*self.columns} - {*numeric}:
            marks.observe(self.titles[column], self._rows.columns[column], False)
        self._decimal = self._decimal or marks.settle(self._usual_decimal)
        if self._decimal == "," and groups:
            log.info(f"{self._path} is read with decimal commas")
        labels = Rows(self.row_numbers, [self._rows.columns[column] for column in self.label_columns])
        suspects = np.flatnonzero(totals.labels(labels)).tolist()
        doubted = [row for row in suspects if not all(self._is_label(cells[row].as_py()) for cells in labels.columns)]
        if doubted and (numeric := numeric or self.columns):
            blanked = [pc.if_else(np.isin(np.arange(len(cells)), doubted), cells, "") for cells in labels.columns]
            with np.errstate(all="ignore"):
                found = totals.find_totals([labels._replace(columns=blanked)], lambda _: self.lenient(numeric))
            kept = np.delete(np.arange(len(self.row_numbers)), found)
            self._rows = Rows(self.row_numbers[kept], [cells.take(kept) for cells in self._rows.columns])

    def remarks(self) -> list[int]:
        """The columns that hold words and no number, under a title that is no label."""
        wordy = np.isnan(self.lenient(self.columns)).all(0) if self.columns else []
        chosen = (column for column, is_wordy in zip(self.columns, wordy) if is_wordy)
        return [column for column in chosen if not self.has_numbers(column) and not self._is_label(self.titles[column])]

    def check_one_header(self) -> None:
        """Refuse a row of words under the header that could be the real one, since they are no units."""
        if (words := [cell for cell in self._units if cell.strip("-")]) and not any(map(is_unit, words)):
            raise ValueError(f"row {self.header_number} and the next, with {quoted(words[0])}, both look like a header")

    def without_total(self, columns: list[int]) -> list[int]:
        """The columns, but for last ones that are called a total or a mean, and are that of the others."""
        summaries = [totals.summary(self.titles[k]) for k in columns[-2:] if not self._is_label(self.titles[k])]
        if not (count := len([*takewhile(bool, summaries[::-1])])) or len(columns) < count + 2:
            return columns
        values = self.lenient(columns)
        for k, summary in zip(range(-count, 0), summaries[-count:]):
            title = quoted(self.titles[columns[k]])
            if not totals.close(values[:, k], getattr(values[:, :-count], summary)(1)).all():
                raise ValueError(f"column {title} is not the {summary} of the others; delete it, or declare its set")
            log.info(f"skipped column {title} of {self._path}: the {summary} of the others")
        return columns[:-count]

    def words(self, column: int) -> tuple[list[str], Int[np.ndarray, " rows"]]:
        """The column's distinct texts in order, and which each row has."""
        encoded = pc.utf8_trim_whitespace(
            self._rows.columns[column].cast(pa.string()).fill_null("")
        ).dictionary_encode()
        return encoded.dictionary.to_pylist(), encoded.indices.to_numpy()

    def has_numbers(self, column: int) -> bool:
        """Whether at least half of what it holds are numbers or formulas."""
        texts = [text for text in self.words(column)[0] if text]
        return 2 * sum(is_number(text) or text.startswith("=") for text in texts) >= len(texts)

    def lenient(self, columns: Sequence[int]) -> Float[np.ndarray, "rows columns"]:
        """The values, with NaN for cells that are not numbers."""
        return parse_numbers(self._cells(columns), self._decimal or ".").reshape(len(columns), -1).T

    def numbers(self, columns: Sequence[int]) -> Float[np.ndarray, "rows columns"]:
        values = self.lenient(columns)
        for row, k in np.argwhere(np.isnan(values))[:1]:
            text = fault(self.titles[columns[k]], self.row_numbers[row], self._rows.columns[columns[k]][row].as_py())
            raise ValueError(text[0].lower() + text[1:])
        return values

    def _cells(self, columns: Sequence[int]) -> pa.Array:
        """The columns end to end, so that thousands of them cost no more than one long one."""
        cells = [self._rows.columns[column] for column in columns]
        alike = all(each.type == cells[0].type for each in cells)
        return pa.concat_arrays(cells if alike else [each.cast(pa.string()).fill_null("") for each in cells])


def _titles(sheet: Sheet, names: DataNames, is_label: Callable[[str], bool]) -> tuple[list[str], int]:
    """The titles, and the first column that counts."""
    titles = titles_of(sheet)
    above = sheet.top[: sheet.header]
    if above and not names.rate(titles).parameters:
        number = sheet.first_number + sheet.header
        if any(2 * sum(map(is_number, row)) >= len(titles) for row in above):
            raise ValueError(f"row {number} is wider than the rows above it; delete stray cells")
        if sum(map(bool, above[-1])) >= max(len(titles) - 1, 2):
            raise ValueError(f"row {number - 1} seems to be the header, but is short; give the labels a title too")
    note_rows_above(sheet)
    first = next(column for column, title in enumerate(titles) if title)
    first -= first > 0 and 2 * len(sheet.sample(first - 1)) >= len(sheet.sample(first))  # labels need no title
    numbers = sheet.sample(first)
    words = sheet.sample(first + 1)
    if titles[first] or numbers != [*map(str, range(len(numbers)))] or not words:
        return titles, first
    like_labels = len({*words}) == len(words) and not any(map(is_number, words)) and not is_label("0")
    return titles, first + (like_labels or folded(titles[first + 1]) in names.sets)


def _body(sheet: Sheet, titles: list[str], others: Collection[int], names: Names, most: int) -> tuple[Rows, list[str]]:
    """The rows under the header, without units and notes; and each column's unit."""
    numeric = [column for column in [*others][:_SAMPLE] if any(map(is_number, sheet.sample(column)))]
    asides = Asides(titles, {str(column): column for column in numeric}, names, sheet.first_number + sheet.header)
    batches = []
    count = 0
    for rows in sheet.body({*others}):
        batches.append(asides.without(rows) if numeric else rows)
        if (count := count + len(batches[-1].numbers)) * len(titles) > most:
            raise ValueError(f"it has more cells than the limit of {most:,}")
    asides.report()
    if not count:
        raise ValueError("it has a header but no rows")
    columns = [pa.concat_arrays(cells) for cells in zip(*(rows.columns for rows in batches))]
    return Rows(np.concatenate([rows.numbers for rows in batches]), columns), asides.units


def _holds_any(cells: pa.Array) -> bool:
    return bool(pc.any(pc.not_equal(pc.utf8_trim_whitespace(cells.cast(pa.string())), "")).as_py())

"""A model's data table: labels, and the numbers beside them. It is held in memory."""

import logging
from collections.abc import Callable, Collection, Iterable, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Float, Int

from jaxslr.io.files import digest_of
from jaxslr.io.numbers import is_number, is_unit
from jaxslr.io.sheet import Names, Rating, Reading, Rows, Sheet, as_text, folded, note_rows_above, titles_of
from jaxslr.io.spelling import a_few, quoted
from jaxslr.io.survey import (
    Asides,
    Label,
    Quantity,
    RowLabels,
    agrees_as_shown,
    cell_fault,
    row_labels,
    statistic_named,
    survey,
    values_in,
)
from jaxslr.io.table import open_sheet

log = logging.getLogger(__name__)

_SAMPLED_CELLS = 12  # a row's first cells tell as much about it as thousands would


class DataNames(Names):
    """What a data table's header may hold. Its titles may be numbers, so it is the first of the widest rows."""

    def __init__(self, words: Iterable[str], sets: Iterable[str]) -> None:
        super().__init__(words)
        self.sets = {folded(name) for name in sets}

    def rate(self, row: Sequence[str]) -> Rating:
        """Rate a row as the header, whose cells plausibly hold no other delimiter."""
        filled = [column for column, cell in enumerate(row) if cell.strip()]
        cells = [row[column] for column in filled[:_SAMPLED_CELLS]]
        sets = sum(folded(cell) in self.sets for cell in cells)
        words = {name for cell in cells[1:] for name in self.named(cell)}  # any row may start with a label
        all_titles = len(filled) > 1 and not any(map(is_number, cells))
        return Rating(
            parameters=sets + len(words) if all_titles else 0,
            is_plausible=not any(mark in cell for cell in cells for mark in ";\t|"),
            width=filled[-1] + 1 if filled else 0,
        )


class LabelledTable:
    """A table with labels in some columns. Its errors are ValueError, and leave it to the caller to name the file.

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
            self.titles = titles_of(sheet)
            _check_above(sheet, self.titles, names)
            note_rows_above(sheet)
            columns = _columns_in_use(sheet, self.titles, names, is_label)
            chosen = choose([self.titles[column] for column in columns])
            self.label_columns = [columns[position] for position in chosen]
            others = sorted(set(columns) - set(self.label_columns))
            sampled = others[:_SAMPLED_CELLS]
            numeric = [column for column in sampled if any(map(is_number, sheet.sample(column)))]
            asides = Asides(self.titles, numeric, names, sheet.header_number)
            self._rows = _joined(asides.removed_from(sheet.body(set(others))), most_cells)
        self.columns = [column for column in others if self.titles[column] or _holds_any(self._rows.columns[column])]
        self.header_number = sheet.header_number
        self.in_float32 = sheet.in_float32
        self.digest = digest_of(path)
        self._path = path
        self._units = asides.units
        self._reading = reading
        self._decimal = reading.decimal
        self._usual_decimal = sheet.usual_decimal
        self._is_label = is_label

    @property
    def row_numbers(self) -> Int[np.ndarray, " rows"]:
        """The rows' numbers, as a spreadsheet counts."""
        return self._rows.numbers

    def settle(self, groups: Sequence[tuple[str, Sequence[int]]]) -> None:
        """Decide how numbers are written, and drop totals. Each group is a title and the columns of one parameter."""
        quantities = [Quantity(title, self._units[columns[0]], columns) for title, columns in groups]
        numeric = {column for quantity in quantities for column in quantity.columns}
        others = [column for column in self.columns if column not in numeric]
        found = survey([self._rows], quantities, others, self._reading, self._usual_decimal, self._total_labels)
        self._decimal = found.decimal
        if quantities:
            found.note_decimal_commas(self._path)
        if len(found.totals):
            self._rows = self._rows.take(np.delete(np.arange(len(self.row_numbers)), found.totals))

    def skip_all_but(self, kept: Collection[int], why: str) -> None:
        """Tell the user which columns beside the labels give nothing."""
        skipped = sorted(set(self.columns) - set(kept))
        if skipped:
            titles = a_few((quoted(self.titles[column]) for column in skipped), len(skipped))
            noun = "column" if len(skipped) == 1 else f"{len(skipped):,} columns"
            log.info(f"skipped {noun} {titles} of {self._path}, {why}")

    def check_one_header(self) -> None:
        """Refuse a row of words under the header that could be the real one, since they are no units."""
        words = [cell for cell in self._units if cell.strip("-")]
        if words and not any(map(is_unit, words)):
            raise ValueError(f"row {self.header_number} and the next, with {quoted(words[0])}, both look like a header")

    def without_total(self, columns: list[int]) -> list[int]:
        """Return the columns without the last one or two, if their titles call them the sum or the mean of the rest.

        Raise ValueError if the numbers do not bear that out.
        """
        statistics: list[str] = []
        for column in reversed(columns[-2:]):
            statistic = statistic_named(self.titles[column])
            if statistic is None or self._is_label(self.titles[column]):
                break
            statistics.insert(0, statistic)
        kept = len(columns) - len(statistics)
        if not statistics or kept < 2:
            return columns
        values = self.lenient(columns)
        terms = values[:, :kept]
        for position, statistic in enumerate(statistics, kept):
            title = quoted(self.titles[columns[position]])
            expected = terms.sum(1) if statistic == "sum" else terms.mean(1)
            if not agrees_as_shown(values[:, position], expected).all():
                raise ValueError(f"column {title} is not the {statistic} of the others; delete it, or declare its set")
            log.info(f"skipped column {title} of {self._path}: the {statistic} of the others")
        return columns[:kept]

    def words(self, column: int) -> tuple[list[str], Int[np.ndarray, " rows"]]:
        """Return the column's distinct texts in order, and which of them each row has."""
        texts = pc.utf8_trim_whitespace(as_text(self._rows.columns[column]))
        encoded = texts.dictionary_encode()
        return encoded.dictionary.to_pylist(), encoded.indices.to_numpy()

    def has_numbers(self, column: int) -> bool:
        """Tell whether at least half of the column's distinct texts are numbers or formulas."""
        texts, _ = self.words(column)
        filled = [text for text in texts if text]
        numbers = sum(is_number(text) or text.startswith("=") for text in filled)
        return 2 * numbers >= len(filled)

    def lenient(self, columns: Sequence[int]) -> Float[np.ndarray, "rows columns"]:
        """Return the columns' values, with NaN for the cells that are not numbers."""
        return values_in(self._rows, columns, self._decimal or ".")

    def numbers(self, columns: Sequence[int]) -> Float[np.ndarray, "rows columns"]:
        """Return the columns' values. Raise ValueError at the first cell that is not a number."""
        values = self.lenient(columns)
        faulty = np.argwhere(np.isnan(values))
        if len(faulty):
            row, position = faulty[0]
            column = columns[position]
            cell = self._rows.columns[column][row].as_py()
            raise ValueError("in " + cell_fault(self.titles[column], self.row_numbers[row], cell))
        infinite = np.argwhere(np.isinf(values))
        if len(infinite):
            cells = (f"row {self.row_numbers[row]}, column {quoted(self.titles[columns[k]])}" for row, k in infinite)
            log.warning(f"{self._path} has inf, which only a limit may be, in {a_few(cells, len(infinite), 2)}")
        return values

    def _total_labels(self, rows: Rows) -> RowLabels:
        """Return what each row's labels suggest of a total. The members of a set suggest nothing."""
        labels = [rows.columns[column] for column in self.label_columns]
        found = row_labels(Rows(rows.numbers, labels))
        for row in np.flatnonzero(found).tolist():
            if all(self._is_label(cells[row].as_py()) for cells in labels):
                found[row] = Label.NONE
        return found


def _check_above(sheet: Sheet, titles: list[str], names: DataNames) -> None:
    """Refuse a header that was chosen only for its width, if a row above it looks like data or like the real one."""
    above = sheet.top[: sheet.header]
    if not above or names.rate(titles).parameters:
        return
    number = sheet.header_number
    if any(2 * sum(map(is_number, row)) >= len(titles) for row in above):
        raise ValueError(f"row {number} is wider than the rows above it; delete stray cells")
    filled_just_above = sum(map(bool, above[-1]))
    if filled_just_above >= max(len(titles) - 1, 2):
        raise ValueError(f"row {number - 1} seems to be the header, but is short; give the labels a title too")


def _columns_in_use(sheet: Sheet, titles: list[str], names: DataNames, is_label: Callable[[str], bool]) -> list[int]:
    """Return the columns that count, beginning with those that are likeliest to hold labels."""
    first = next(column for column, title in enumerate(titles) if title)
    if first > 0 and 2 * len(sheet.sample(first - 1)) >= len(sheet.sample(first)):  # labels need no title
        first -= 1
    if not titles[first] and _only_counts_rows(sheet, titles, first, names, is_label):
        first += 1
    columns = list(range(first, len(titles)))
    if all(map(is_number, sheet.sample(first))):  # Parquet has a data frame's labels last
        columns.sort(key=lambda column: column not in sheet.index_columns)
    return columns


def _only_counts_rows(
    sheet: Sheet, titles: list[str], column: int, names: DataNames, is_label: Callable[[str], bool]
) -> bool:
    """Tell whether a column holds a data frame's row numbers 0, 1, 2 and so on, with the real labels beside it."""
    cells = sheet.sample(column)
    beside = sheet.sample(column + 1)
    if not beside or cells != [str(k) for k in range(len(cells))]:
        return False
    if folded(titles[column + 1]) in names.sets:
        return True
    are_distinct_words = len(set(beside)) == len(beside) and not any(map(is_number, beside))
    return are_distinct_words and not is_label("0")


def _joined(batches: Iterable[Rows], most_cells: int) -> Rows:
    """Join batches of rows into one. Raise ValueError as soon as they have too many cells."""
    parts = []
    cells = 0
    for rows in batches:
        cells += len(rows.numbers) * len(rows.columns)
        if cells > most_cells:
            raise ValueError(f"it has more cells than the limit of {most_cells:,}")
        parts.append(rows)
    numbers = np.concatenate([rows.numbers for rows in parts])
    pieces_by_column = zip(*(rows.columns for rows in parts))
    return Rows(numbers, [pa.concat_arrays(pieces) for pieces in pieces_by_column])


def _holds_any(cells: pa.Array) -> bool:
    texts = pc.utf8_trim_whitespace(as_text(cells))
    return bool(pc.any(pc.not_equal(texts, "")).as_py())

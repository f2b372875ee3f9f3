"""The survey of a table's body: what takes all the rows to tell, for scenarios and for a model's data alike.

It skips the rows that hold only words, settles how the numbers are written, and finds the totals. It takes both a label
and arithmetic to tell a row that sums up others from a scenario called Total.
"""

import logging
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from enum import IntEnum
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool, Float, Int

from jaxslr.io.numbers import DecimalMarks, Ornaments, is_number, is_unit, matching, parse_numbers
from jaxslr.io.sheet import SECOND_HEADER, Names, Reading, Rows, as_text, folded
from jaxslr.io.spelling import quoted, rows_named

_DISPLAY_ROUNDING = 5e-3  # a total is rounded for show, and so are its terms

log = logging.getLogger(__name__)

_UNITS = "units"
_REPEAT = "the header again"
_NOTE = "a note"
_NOTE_START = re.compile(r"(?i)[#*†]+ ?[^\W\dA-Z]|[#*†]+ |//|```$|(notes?|sources?|quelle|remarks?)\b[^:]{0,9}:")
_NO_UNIT = re.compile(r"(?i)[=#].*|n\.?/?a\.?|nan|null|none|tb[acd]|\?+")
_PLAIN_NUMBER = r"^[^=\pL]*\d[^\pL]*$|^[-+.\d]+e[-+]?\d+$"


# Totals


class Label(IntEnum):
    """What a row's words suggest that it is, the strongest suggestion last."""

    NONE = 0
    STATISTIC = 1
    MEAN = 2
    PARTLY_TOTAL = 3
    TOTAL = 4
    SURELY_TOTAL = 5


_TOTAL = (
    "totals?|sum|overall|all|summe|gesamt(summe|ergebnis)?|insgesamt|totaal|totale|totaux|totalt|somme|suma|summa|soma"
    "|i alt|razem|celkem|összesen|yhteensä|toplam|итого|всего|合計|合计|总计|합계|σ"
)
_PATTERNS = {
    Label.STATISTIC: r"^(min(imum)?|max(imum)?|median|count|std\.? ?(dev)?|stdev)$",
    Label.MEAN: "^(average|avg|mean|mittelwert|durchschnitt|moyenne|media|promedio|gemiddelde|среднее|平均)$",
    Label.PARTLY_TOTAL: rf"^({_TOTAL})[ :(]|[ (]({_TOTAL})$",
    Label.TOTAL: f"^({_TOTAL})$",
    Label.SURELY_TOTAL: "sub[- ]?total|grand total|zwischensumme|sous-total",
}
_TRIMMED = " :.*=()\xa0"
_ANY_PATTERN = "|".join(_PATTERNS.values())
_ANY_UNTRIMMED = "(?i)" + _ANY_PATTERN.replace("^", f"^[{_TRIMMED}]*").replace("$", f"[{_TRIMMED}]*$")

Values = Float[np.ndarray, "rows parameters"]
RowLabels = Int[np.ndarray, " rows"]


class _Suspects(NamedTuple):
    """The rows that are labelled like totals. The others are called plain."""

    position: Int[np.ndarray, " rows"]
    number: Int[np.ndarray, " rows"]  # as a spreadsheet counts
    label: RowLabels
    values: Values
    sum_above: Values  # of the plain rows above each
    count_above: Int[np.ndarray, " rows"]


class _PlainRows(NamedTuple):
    """The sum and the number of all the plain rows."""

    total: Float[np.ndarray, " parameters"]
    size: int


def row_labels(rows: Rows) -> RowLabels:
    """Return the strongest Label among each row's cells."""
    columns = [column for column in rows.columns if pa.types.is_string(column.type)]
    texts = pa.chunked_array(columns, pa.string()).combine_chunks()  # a pattern is compiled anew for each chunk
    found = np.zeros(len(texts), np.int8)
    if pc.any(pc.match_substring_regex(texts, _ANY_UNTRIMMED)).as_py():  # one pass clears most tables
        words = pc.utf8_lower(pc.utf8_trim(texts, _TRIMMED))
        for label, pattern in _PATTERNS.items():
            found[matching(words, pattern)] = label
    return found.reshape(-1, len(rows.numbers)).max(0, initial=0)


def statistic_named(title: str) -> str | None:
    """Return "sum" or "mean" if a column's title calls it that of the other columns."""
    for label, statistic in ((Label.TOTAL, "sum"), (Label.SURELY_TOTAL, "sum"), (Label.MEAN, "mean")):
        if re.search(_PATTERNS[label], title.lower()):
            return statistic
    return None


def agrees_as_shown(shown: Values, expected: Values) -> Bool[np.ndarray, "rows parameters"]:
    """Tell which numbers agree, up to the rounding of a spreadsheet's display."""
    return np.abs(shown - expected) <= _DISPLAY_ROUNDING * np.abs(shown)


def ends_in_sum(values: Values) -> bool:
    """Tell whether the last row is the sum of all the others, in more numbers than chance would explain."""
    if len(values) <= 2 or values.size <= 3:
        return False
    last = values[-1]
    with np.errstate(all="ignore"):
        agrees = np.isclose(last, values[:-1].sum(0), rtol=1e-9, atol=0)
    return bool(np.all(agrees & (last != 0)))


def find_totals(
    batches: Iterable[Rows], values_of: Callable[[Rows], Values], labels_of: Callable[[Rows], RowLabels]
) -> Int[np.ndarray, " totals"]:
    """Return the positions of the rows to skip. Raise ValueError if the table ends in a total that does not add up."""
    with np.errstate(all="ignore"):
        suspects, plain = _gather_suspects(batches, values_of, labels_of)
        skipped = _proven_totals(suspects, plain)

    kept = ~skipped & (suspects.label >= Label.PARTLY_TOTAL)
    at_end = suspects.count_above == plain.size
    wrong = suspects.number[kept & at_end & (suspects.label == Label.TOTAL)]
    if len(wrong) and plain.size > 1:
        cause = f"row {wrong[0]} is labelled as a total, but is not the sum of the rows above"
        raise ValueError(f"{cause}; delete it, or give it another name if it is a scenario")
    if skipped.any():
        log.info(f"skipped {rows_named(suspects.number[skipped].tolist())}: a total or a statistic of other rows")
    if kept.any():
        rows = rows_named(suspects.number[kept].tolist())
        log.info(f"kept {rows}: named like a total, but not the sum of other rows")
    return suspects.position[skipped]


def _gather_suspects(
    batches: Iterable[Rows], values_of: Callable[[Rows], Values], labels_of: Callable[[Rows], RowLabels]
) -> tuple[_Suspects, _PlainRows]:
    """Collect the suspects in one pass, with running sums of the plain rows."""
    parts = []
    plain = _PlainRows(np.zeros(1), 0)
    seen = 0
    for rows in batches:
        label = labels_of(rows)
        values = values_of(rows)
        is_plain = label == Label.NONE
        terms = np.where(np.isfinite(values) & is_plain[:, None], values, 0)
        sums = plain.total + np.cumsum(terms, axis=0)
        counts = plain.size + np.cumsum(is_plain)
        at = np.flatnonzero(~is_plain)
        parts.append(_Suspects(seen + at, rows.numbers[at], label[at], values[at], sums[at], counts[at]))
        plain = _PlainRows(sums[-1], counts[-1])
        seen += len(values)
    fields = [np.concatenate(field) for field in zip(*parts)]
    return _Suspects(*fields), plain


def _proven_totals(suspects: _Suspects, plain: _PlainRows) -> Bool[np.ndarray, " rows"]:
    """Tell which suspects are totals or statistics. The weaker the label, the more the numbers must show."""
    label = suspects.label
    values = suspects.values
    blank = np.isnan(values)
    all_blank = blank.all(1)
    at_end = suspects.count_above == plain.size

    # A suspect's group is the plain rows since the suspect before it.
    group_sum = np.diff(suspects.sum_above, axis=0, prepend=0)
    group_size = np.diff(suspects.count_above, prepend=0)
    known = np.nan_to_num(values)
    with_suspects = suspects.sum_above + np.cumsum(known, axis=0) - known
    possible_terms = [
        (group_sum, group_size),
        (suspects.sum_above, suspects.count_above),
        (with_suspects, suspects.position),
        (plain.total, np.full(len(values), plain.size)),
    ]
    has_a_sum = np.zeros(len(values), bool)
    sums_up = np.zeros(len(values), bool)  # it has a sum, and nothing but sums and means
    for total, size in possible_terms:
        is_sum = agrees_as_shown(values, total) & (values != 0) & (size > 1)[:, None]
        is_mean = agrees_as_shown(values, total / size[:, None])
        has_a_sum |= is_sum.any(1)
        sums_up |= is_sum.any(1) & (is_sum | is_mean | blank).all(1)
    is_final_mean = (agrees_as_shown(values, plain.total / plain.size) | blank).all(1) & at_end

    proven = label == Label.SURELY_TOTAL
    proven |= (label == Label.TOTAL) & (has_a_sum | is_final_mean | all_blank)
    proven |= (label == Label.PARTLY_TOTAL) & sums_up
    proven |= (label == Label.MEAN) & is_final_mean & ~all_blank & (plain.size > 1)
    if proven.any():  # then a group of one row has its total too
        repeats_its_group = (group_size == 1) & ((values == group_sum) | blank).all(1)
        proven |= (label >= Label.PARTLY_TOTAL) & repeats_its_group
    if (proven & at_end).any():  # then the table may end in more statistics
        proven |= at_end & (label <= Label.MEAN)
    return proven


# The survey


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
    reading: Reading,
    usual_decimal: str,
    labels_of: Callable[[Rows], RowLabels] = row_labels,
) -> Survey:
    """Settle how a table's numbers are written, and find its totals. `batches` may be gone through twice.

    Unless the user has chosen the decimal mark, numbers in `other_columns` can cast doubt on the usual one.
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

    mark = reading.decimal or marks.settle(usual_decimal, reading.advice("decimal", "changes that"))
    for its_ornaments in ornaments:
        its_ornaments.settle()

    summed = numeric or other_columns
    if not (may_have_totals and summed):
        return Survey(mark, np.zeros(0, int))
    return Survey(mark, find_totals(batches, lambda rows: values_in(rows, summed, mark), labels_of))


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

"""A table's cells as the reader of each format gives them, its header, and the parameters that its columns name."""

import logging
import re
import tempfile
import weakref
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from jaxtyping import Int

from jaxslr.io.numbers import is_number, without_unit
from jaxslr.io.spelling import canonical, nearest, quoted, rows_named, shortened

SEARCHED_ROWS = 100  # titles and notes above the header may take this many
BATCH_ROWS = 8192

log = logging.getLogger(__name__)

SECOND_HEADER = "row {} is a second header; give each table a file or a sheet of its own, or put all under one header"


class Reading(NamedTuple):
    """The user's word on what a file may leave open."""

    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    given: Collection[str] = ()  # the parameters that have their values from elsewhere
    option_form: str | None = "--{}"  # how the user gives one of these options for this table, if at all

    def advice(self, option: str, effect: str) -> str:
        """Return a clause for the end of a note, which says what an option does."""
        return f"; {self.option_form.format(option)} {effect}" if self.option_form else ""


# Cells, and a temporary file to keep them in


class Rows(NamedTuple):
    """Rows that hold something, as wide as the header.

    A parameter's column is text or float64. Any other is text, but for a data frame's numbers and dates.
    """

    numbers: Int[np.ndarray, " rows"]  # as a spreadsheet counts
    columns: list[pa.Array]

    def take(self, positions: Int[np.ndarray, " taken"]) -> "Rows":
        """Return the rows at these positions."""
        return Rows(self.numbers[positions], [cells.take(positions) for cells in self.columns])


class Sheet(NamedTuple):
    """An open table: its first rows as text, and a way to read all the rows below its header."""

    top: list[list[str]]  # the first rows
    header: int  # its position among them
    body: Callable[[Collection[int]], Iterator[Rows]]  # the rows below it, given the columns that hold numbers
    usual_decimal: str = "."
    first_number: int = 1  # of top[0], as a spreadsheet counts
    in_float32: Collection[int] = ()  # the columns that were stored so
    index_columns: Sequence[int] = ()  # those that were a data frame's labels
    every_row: Callable[[], Iterator[Rows]] | None = None  # for a table that may have no header, if its format allows

    @property
    def header_number(self) -> int:
        """The header's row, as a spreadsheet counts."""
        return self.first_number + self.header

    def sample(self, column: int) -> list[str]:
        """Return the filled cells near the top of a column."""
        below_header = self.top[self.header + 1 :]
        cells = [row[column].strip() for row in below_header if column < len(row)]
        return [cell for cell in cells if cell]


def as_text(cells: pa.Array) -> pa.Array:
    """Return cells of any type as text, in which a missing value is empty."""
    try:
        return cells.cast(pa.string()).fill_null("")
    except pa.ArrowException:  # lists, structs and raw bytes
        return pa.array(["" if value is None else str(value) for value in cells.to_pylist()], pa.string())


class Spool:
    """Keeps rows in a temporary file, so that memory stays flat.

    Arrow never sees the file: it would read from threads of its own, which can abort Python as it exits.
    """

    def __init__(self, batches: Iterable[Rows]) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115  # it lives as long as the spool
        weakref.finalize(self, self._file.close)
        self._first_rows = [0]  # of each batch, and then the end
        self._offsets = [0]  # likewise, in bytes
        for rows in batches:
            arrays = [pa.array(rows.numbers), *rows.columns]
            batch = pa.record_batch(arrays, [str(k) for k in range(len(arrays))])
            self._schema = batch.schema
            size = self._file.write(batch.serialize())
            self._first_rows.append(self._first_rows[-1] + batch.num_rows)
            self._offsets.append(self._offsets[-1] + size)

    def __len__(self) -> int:
        return self._first_rows[-1]

    def __iter__(self) -> Iterator[Rows]:
        for k in range(len(self._first_rows) - 1):
            yield _as_rows(self._read_batch(k))

    def take(self, positions: Int[np.ndarray, " rows"]) -> Rows:
        """Return the rows at these positions, which may repeat."""
        first, last = np.searchsorted(self._first_rows, [positions.min(), positions.max()], side="right") - 1
        joined = pa.concat_batches([self._read_batch(k) for k in range(first, last + 1)])
        return _as_rows(joined.take(positions - self._first_rows[first]))

    def _read_batch(self, k: int) -> pa.RecordBatch:
        self._file.seek(self._offsets[k])
        content = self._file.read(self._offsets[k + 1] - self._offsets[k])
        return pa.ipc.read_record_batch(content, self._schema)


def _as_rows(batch: pa.RecordBatch) -> Rows:
    numbers, *columns = batch.columns
    return Rows(numbers.to_numpy(), columns)


# The header


class Rating(NamedTuple):
    """How much a row looks like the header. Ratings compare field by field."""

    parameters: int  # how many it names
    is_plausible: bool
    width: int


class Names:
    """The parameters, as titles name them: in any case and spacing, and with or without a unit."""

    def __init__(self, parameters: Iterable[str]) -> None:
        self.all = list(parameters)
        self._by_folded: dict[str, list[str]] = {}
        for name in self.all:
            self._by_folded.setdefault(folded(name), []).append(name)

    def plain(self, title: str) -> list[str]:
        """Return the parameters that the whole title could name. An exact spelling rules out the others."""
        fitting = self._by_folded.get(folded(title), [])
        exact = [name for name in fitting if name == title.strip()]
        return exact or fitting

    def with_unit(self, title: str) -> list[str]:
        """Return the parameters that the title could name before a unit. Another parameter is no unit."""
        for name, unit in without_unit(title.strip()):
            fitting = [] if unit in self.all else self.plain(name)
            if fitting:
                return fitting
        return []

    def named(self, title: str) -> list[str]:
        """Return the parameters that the title could name, with or without a unit."""
        if not title:
            return []
        return self.plain(title) or self.with_unit(title)

    def rate(self, row: Sequence[str]) -> Rating:
        """Rate a row as the header, which plausibly holds no number."""
        filled = [cell for cell in row if cell.strip()]
        named = {name for cell in filled for name in self.named(cell)}
        return Rating(parameters=len(named), is_plausible=not any(map(is_number, filled)), width=len(filled))

    def check(self, titles: Sequence[str]) -> None:
        """Raise ValueError for a title that is surely meant to name a parameter, and does not."""


class HeaderRow(NamedTuple):
    """The row that looks most like the header."""

    position: int
    rating: Rating


def folded(title: str) -> str:
    """Return the title's letters and digits, in lower case."""
    return re.sub(r"[\W_]+", "", canonical(title).casefold())


def find_header(rows: Sequence[Sequence[str]], names: Names) -> HeaderRow:
    """Return the first of the best-rated rows. Any row is better than an empty one."""
    ratings = [names.rate(row) for row in rows] or [Rating(0, False, 0)]
    best = max(ratings, key=lambda rating: (rating.width > 0, rating))
    return HeaderRow(ratings.index(best), best)


def titles_of(sheet: Sheet) -> list[str]:
    """Return the header's cells. Raise ValueError if there are none."""
    header = sheet.top[sheet.header] if sheet.top else []
    titles = [title.strip() for title in header]
    if not any(titles):
        raise ValueError("it is empty")
    return titles


def note_rows_above(sheet: Sheet) -> None:
    """Tell the user which rows above the header are skipped."""
    above = enumerate(sheet.top[: sheet.header], sheet.first_number)
    skipped = [number for number, row in above if number > 0 and "".join(row).strip()]
    if skipped:
        log.info(f"skipped {rows_named(skipped)}, above the header")


def read_header(sheet: Sheet, names: Names, given: Collection[str]) -> tuple[list[str], dict[str, int]]:
    """Return the titles of a table of scenarios, and each parameter's column, from left to right.

    `given` are the parameters that have their values from elsewhere.
    """
    titles = titles_of(sheet)
    names.check(titles)
    if _is_sideways(sheet, names):
        raise ValueError("it seems to lie sideways, with a row for each parameter; save it transposed, a column each")
    plain = bound_columns(titles, map(names.plain, titles))
    with_units = _columns_with_units(sheet, titles, names, spoken_for={*plain, *given})
    found = plain | with_units
    if not found:
        raise ValueError(_no_parameter(titles, names))
    _check_above(sheet, names, spoken_for={*found, *given})
    note_rows_above(sheet)
    for name, column in with_units.items():
        log.info(f"column {quoted(titles[column])} gives {name}; its numbers are taken as written, whatever their unit")
    return titles, dict(sorted(found.items(), key=lambda item: item[1]))


def bound_columns(titles: Sequence[str], fitting: Iterable[list[str]]) -> dict[str, int]:
    """Return each parameter's column, given those that each title could name. Raise ValueError if that is in doubt."""
    columns: dict[str, int] = {}
    for column, names in enumerate(fitting):
        if len(names) > 1:
            choices = shortened(" or ".join(names))
            raise ValueError(f"column {quoted(titles[column])} could be {choices}; spell it as the model does")
        for name in names:
            if name in columns:
                both = f"columns {columns[name] + 1} and {column + 1}"
                raise ValueError(f"{both} both name the parameter {shortened(name)}; rename the one that is not it")
            columns[name] = column
    return columns


def near_misses(titles: Sequence[str], parameters: Collection[str]) -> list[str]:
    """Return a question for each title that nearly names one of these parameters, or has it among its words."""
    questions = []
    for title in titles:
        contained = (name for name in parameters if _spaced_words(name) in _spaced_words(title))
        guess = nearest(title, parameters) or next(contained, None)
        if guess:
            questions.append(f"did you mean {quoted(guess)} for column {quoted(title)}?")
    return questions


def _spaced_words(text: str) -> str:
    """Return the words in lower case, with one space on either side of each."""
    return re.sub(r"[\W_]+", " ", f" {text.casefold()} ")


def _no_parameter(titles: Sequence[str], names: Names) -> str:
    """Return the complaint about a header that names no parameter."""
    wanted = shortened(", ".join(names.all))
    found = shortened(", ".join(quoted(title) for title in titles if title))
    hints = near_misses(titles, names.all)[:3]
    return "; ".join([f"no column names a parameter ({wanted})", f"the header reads {found}", *hints])


def _columns_with_units(sheet: Sheet, titles: list[str], names: Names, spoken_for: Collection[str]) -> dict[str, int]:
    """Return the columns of the parameters whose titles add a unit.

    A column of text, or one whose parameter is spoken for, is about the parameter rather than its value.
    """
    fitting = []
    for column, title in enumerate(titles):
        may_give_values = not names.plain(title) and _may_hold_numbers(sheet, column)
        candidates = names.with_unit(title) if may_give_values else []
        fitting.append([name for name in candidates if name not in spoken_for])
    return bound_columns(titles, fitting)


def _may_hold_numbers(sheet: Sheet, column: int) -> bool:
    """Tell whether the column has a number or a formula near its top, or nothing at all."""
    cells = sheet.sample(column)
    return not cells or any(re.match(r"=|\W*\d", cell) or is_number(cell) for cell in cells)


def _is_sideways(sheet: Sheet, names: Names) -> bool:
    """Tell whether the header names just one parameter, which has numbers to its right and none below it."""
    header = sheet.top[sheet.header]
    naming = [column for column, cell in enumerate(header) if names.named(cell)]
    if len(naming) != 1:
        return False
    [column] = naming
    return any(map(is_number, header[column + 1 :])) and not any(map(is_number, sheet.sample(column)))


def _check_above(sheet: Sheet, names: Names, spoken_for: Collection[str]) -> None:
    """Refuse another table above the header, and a parameter's value there."""
    for position in range(sheet.header):
        row = sheet.top[position]
        next_row = sheet.top[position + 1]
        if any(names.named(cell) and is_number(below) for cell, below in zip(row, next_row)):
            raise ValueError(SECOND_HEADER.format(sheet.header_number))
        for name in _parameters_set_in(row, names):
            if name not in spoken_for:
                cause = f"row {sheet.first_number + position} has a value for {shortened(name)} above the header"
                raise ValueError(f"{cause}; give it a column, or use --set")


def _parameters_set_in(row: Sequence[str], names: Names) -> list[str]:
    """Return the parameters that a row names with a number to their right."""
    filled = [cell for cell in row if cell.strip()]
    return [names.named(cell)[0] for cell, right in pairwise(filled) if is_number(right) and names.named(cell)]

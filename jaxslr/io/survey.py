"""Rows under the header that hold words and no scenario: units, the header again, and footnotes."""

import logging
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool

from jaxslr.io.header import SECOND_HEADER, Names, folded
from jaxslr.io.numbers import is_number, is_unit
from jaxslr.io.sheet import Rows
from jaxslr.io.spelling import rows_named

log = logging.getLogger(__name__)


_UNITS = "units"
_REPEAT = "the header again"
_NOTE = "a note"
_NOTE_START = re.compile(r"(?i)[#*†]+ ?[^\W\dA-Z]|[#*†]+ |//|(notes?|sources?|quelle|remarks?)\b[^:]{0,9}:")
_NO_UNIT = re.compile(r"(?i)[=#].*|n\.?/?a\.?|nan|null|none|tb[acd]|\?+")
_PLAIN_NUMBER = r"^[^=\pL]*\d[^\pL]*$|^[-+.\d]+e[-+]?\d+$"


class Asides:
    """Tells such rows from scenarios with a bad cell, which stay and fail. It sees the rows in order."""

    def __init__(self, titles: Sequence[str], columns: Mapping[str, int], names: Names, header_number: int) -> None:
        self._titles = [*map(folded, titles)]
        self._columns = set(columns.values())
        self._names = names
        self._last = header_number
        self._has_scenario = False
        self._skipped: dict[str, list[int]] = defaultdict(list)
        self.units = [""] * len(titles)

    def without(self, rows: Rows) -> Rows:
        """The rows that are scenarios. Raises ValueError at the header of another table."""
        kept = np.ones(len(rows.numbers), bool)
        after_gap = np.diff(rows.numbers, prepend=self._last) > 1
        wordy = np.flatnonzero(~np.any([_surely_numbers(rows.columns[k]) for k in self._columns], axis=0))
        texts = zip(*(column.take(wordy).cast(pa.string()).fill_null("").to_pylist() for column in rows.columns))
        for count, (row, cells) in enumerate(zip(wordy.tolist(), texts)):
            self._has_scenario |= row > count
            if kind := self._kind([cell.strip() for cell in cells], int(rows.numbers[row]), after_gap[row]):
                self._skipped[kind].append(int(rows.numbers[row]))
            kept[row] = not kind
            self._has_scenario |= not kind
        self._last = rows.numbers[-1]
        self._has_scenario = self._has_scenario or bool(kept.any())
        return rows if kept.all() else Rows(rows.numbers[kept], [column.filter(kept) for column in rows.columns])

    def report(self) -> None:
        for kind, numbers in self._skipped.items():
            log.info(f"skipped {rows_named(numbers)}: {kind}")

    def _kind(self, cells: list[str], number: int, after_gap: bool) -> str | None:
        own = [cells[k] for k in self._columns]
        filled = [cell for cell in cells if cell]
        if any(map(is_number, own)) or not filled:
            return None
        if [*map(folded, cells)] == self._titles:
            return _REPEAT
        if any(map(is_number, filled)):
            return None
        if (not self._has_scenario and self._are_units(cells)) or (any(self.units) and cells == self.units):
            self.units = cells
            return _UNITS
        if self._is_header(cells, after_gap):
            raise ValueError(SECOND_HEADER.format(number))
        apart = after_gap or self._skipped.get(_NOTE, [0])[-1] == number - 1
        if _NOTE_START.match(filled[0]) or (apart and len(filled) == 1 and re.search("[ :]", filled[0])):
            return _NOTE
        return None

    def _are_units(self, cells: list[str]) -> bool:
        """Whether the parameters' cells are units that we know, or any words in a row that has no label."""
        own = [cells[k] for k in self._columns if cells[k].strip("-")]
        if not own or any(map(_NO_UNIT.fullmatch, own)):
            return False
        unlabelled = 0 not in self._columns and folded(cells[0]) in ("", "unit", "units")
        return unlabelled or any(map(is_unit, own))

    def _is_header(self, cells: list[str], after_gap: bool) -> bool:
        """One scenario may be called "budget", so that alone makes no header."""
        named = {k for k, cell in enumerate(cells) if self._names.named(cell)}
        same = any(title and folded(cell) == title for cell, title in zip(cells, self._titles))
        return bool(named & self._columns) or len(named) > 1 or (sum(map(bool, cells)) > 1 and after_gap and same)


def _surely_numbers(cells: pa.Array) -> Bool[np.ndarray, " rows"]:
    found = pc.match_substring_regex(cells, _PLAIN_NUMBER) if pa.types.is_string(cells.type) else cells.is_valid()
    return found.to_numpy(zero_copy_only=False)

"""Units and currencies, as people write them in headers and cells."""

import logging
import re
from contextlib import suppress
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Float

from jaxslr.io.spelling import quoted, shortened

log = logging.getLogger(__name__)

CURRENCY_CODES = "AUD|BRL|CAD|CHF|CNY|CZK|DKK|EUR|GBP|HKD|HUF|INR|JPY|KRW|MXN|NOK|NZD|PLN|RUB|SEK|SGD|USD|ZAR"
# These are units wherever they stand. The short ones below could also be part of a name, as in price_min.
_PLAIN_UNIT = re.compile(
    rf"(?i)[%‰°$€£¥₹₩₽]|\b([km]?({CURRENCY_CODES})|euros?|dollars?|pct|percent|per \w+|thousands?|millions?|000s?"
    r"|[mk]g|[ck]m|mm|m[23]|ml|[kmg]wh?|[kmg]bps|lbs?|ha|(tonne|ton|litre|liter|hour|minute|day|week|month|year|unit)s)\b"
)
_SHORT_UNIT = re.compile(r"(?i)[ghklmstw]|min|hr|sec|pcs|bn|(?!n/a$)\w+ ?/ ?\w+|[(\[].*[)\]]")
_SEPARATOR = re.compile(r"(?i)[ _]*([(\[{\n]|,(?!\W*\d)|[ _]in[ _])|[ _/:-]+|(?=[%$€£¥])")
_LONGEST_TITLE = 200


def is_unit(text: str) -> bool:
    """Whether a cell holds a unit, and no number."""
    return not re.match(r"\W*(?!000)\d|[=#]", text) and bool(_PLAIN_UNIT.search(text) or _SHORT_UNIT.fullmatch(text))


def without_unit(title: str) -> list[tuple[str, str]]:
    """Each way to read a title as a name followed by a unit, the longest name first."""
    splits = []
    for gap in _SEPARATOR.finditer(title[:_LONGEST_TITLE], 1):
        name = title[: gap.start()]
        rest = title[gap.end() :].replace("_", " ")
        if gap[1] or _PLAIN_UNIT.match(rest) or (" " in gap[0] and _SHORT_UNIT.fullmatch(rest) and rest != "min"):
            splits.append((name, rest.strip(" ()[]{}")))
    return splits[::-1]


_OTHER = {".": ",", ",": "."}
_SPACERS = "[ '\N{RIGHT SINGLE QUOTATION MARK}\xa0\u2009\u202f]"
_SPACE = "[ \xa0\u2009\u202f]*"
_CURRENCY = rf"(?:[A-Z]{{0,2}}[$€£¥₹₩₽₺₪]|{CURRENCY_CODES}|kr\.?|Fr\.|zł|Kč)"
_ORNAMENT = rf"{_CURRENCY}|[%(]|-$"
_PLAIN_FORMS = [
    (rf"^([-+(]?){_SPACE}{_CURRENCY}{_SPACE}", r"\1"),
    (rf"{_SPACE}{_CURRENCY}(\)?)$", r"\1"),
    (r"^\(([\d.,].*)\)$", r"-\1"),  # an accountant's minus
    (r"^(.*\d)-$", r"-\1"),
    (rf"{_SPACE}%$", "e-2"),
]
_ANY_NUMBER = re.compile(
    rf"\s*[-+(\u2212]?({_CURRENCY}{_SPACE})?[-+(]?([.,]?\d([\d.,]|{_SPACERS})*([eE][-+]?\d+)?|(?i:inf))"
    rf"(%|{_CURRENCY})?[-)]?\s*"
)


def _pattern(decimal: str) -> str:
    other = f"[{_OTHER[decimal]}]"
    grouped = rf"[1-9]\d{{0,2}}(({other}\d{{3}})+|({_SPACERS}\d{{3}})+)|[1-9]\d?({other}\d\d)+{other}\d{{3}}"
    return rf"^[-+]?(((\d+|{grouped})([{decimal}]\d*)?|[{decimal}]\d+)([eE][-+]?\d+)?|(?i:inf|infinity))$"


_PATTERNS = {mark: _pattern(mark) for mark in _OTHER}


class DecimalMarks:
    """What the cells of a file show about its decimal mark."""

    def __init__(self) -> None:
        self._proven: set[str] = set()
        self._hinted: set[str] = set()  # by columns that name no parameter, and so may not hold numbers at all
        self._doubtful: dict[str, str] = {}

    def observe(self, title: str, cells: pa.Array, is_parameter: bool) -> None:
        if not pa.types.is_string(cells.type):
            return
        cells = _plain(cells)
        for mark in _OTHER:
            marked = cells.filter(pc.match_substring(cells, mark))
            marked = marked.filter(pc.match_substring_regex(marked, _PATTERNS[mark]))
            doubtful = marked.filter(pc.match_substring_regex(marked, _PATTERNS[_OTHER[mark]]))
            if len(doubtful) < len(marked):
                (self._proven if is_parameter else self._hinted).add(mark)
            if len(doubtful) and is_parameter:
                self._doubtful.setdefault(mark, f"{shortened(str(doubtful[0]), 40)} in column {quoted(title)}")

    def settle(self, usual: str) -> str:
        """The decimal mark of the cells that can be read two ways. `usual` goes with the file's delimiter."""
        if not self._doubtful:
            if len(self._proven) == 2:
                log.warning("some numbers have a decimal point and others a decimal comma; each is read by its own")
            return min(self._proven) if len(self._proven) == 1 else usual
        if self._proven == {usual}:
            return usual
        if self._proven == self._doubtful.keys() == {_OTHER[usual]}:
            return _OTHER[usual]
        if not self._proven and self._doubtful.keys() == {usual} and _OTHER[usual] not in self._hinted:
            log.info(f"{self._doubtful[usual]} is read as having decimals, not thousands; --decimal changes that")
            return usual
        cell = self._doubtful[min(self._doubtful, key=lambda mark: (mark in self._proven, mark == usual))]
        raise ValueError(f"{cell} is ambiguous: it may have decimals or thousands; pass --decimal point or comma")


class Ornaments:
    """The currencies and percent signs in one parameter's column."""

    def __init__(self, title: str, unit: str) -> None:
        self._column = f"column {quoted(title)}"
        self._in_percent = re.search("(?i)%|percent|pct", f"{title} {unit}")
        self._currencies: set[str] = set()
        self._percent = ""  # the first cell with that sign
        self._bare = 0.0  # the first number without it that could be meant as a percentage

    def observe(self, cells: pa.Array) -> None:
        if not (self._in_percent or pa.types.is_string(cells.type)):
            return
        cells = cells.cast(pa.string()).drop_null()
        if not (self._in_percent or self._percent or pc.any(pc.match_substring_regex(cells, _ORNAMENT)).as_py()):
            return
        values = parse_numbers(cells, ".")
        cells = cells.filter(np.isfinite(values))
        values = values[np.isfinite(values)]
        currencies = pc.extract_regex(cells, f"(?P<sign>{_CURRENCY})").drop_null().field("sign")
        self._currencies.update(currencies.unique().to_pylist())
        signed = pc.match_substring(cells, "%").to_numpy(zero_copy_only=False)
        if signed.any():
            self._percent = self._percent or shortened(cells[signed.argmax()].as_py(), 40)
        self._bare = self._bare or next(iter(values[~signed & (abs(values) > (0 if self._in_percent else 1))]), 0.0)

    def settle(self) -> None:
        """Refuse a column that mixes scales, and say how its signs are read."""
        column = self._column
        percent = self._percent
        bare = self._bare
        if len(self._currencies) > 1:
            raise ValueError(f"{column} mixes {' and '.join(sorted(self._currencies)[:2])}; give all in one currency")
        if percent and bare:
            raise ValueError(f"{column} has both {percent} and {bare:g}; give every percentage its % sign, or none")
        if percent:
            log.info(f"in {column}, {percent} is read as {parse_numbers(pa.array([percent]), '.')[0]:g}")
        elif self._in_percent and bare:
            log.warning(f"in {column}, {bare:g} is read as {bare:g}, not as {bare / 100:g}; for that, write {bare:g}%")
        if self._currencies:
            log.info(f"in {column}, amounts are read without their {min(self._currencies)}")


def is_number(cell: str) -> bool:
    """Whether a cell looks like a number, in any convention."""
    return bool(_ANY_NUMBER.fullmatch(cell))


def without_mark(value: float | np.floating) -> str:
    """A number as 1234e-3, which says nothing about the decimal mark of the cells that are text."""
    negative, digits, exponent = Decimal(str(value)).as_tuple()
    return f"{'-' * negative}{''.join(map(str, digits))}e{exponent}" if np.isfinite(value) else str(value)


def parse_numbers(cells: pa.Array, decimal: str) -> Float[np.ndarray, " rows"]:
    """The cells' values, with NaN for those that are not numbers."""
    if not pa.types.is_string(cells.type):
        return cells.cast(pa.float64()).to_numpy(zero_copy_only=False)
    if decimal == ".":
        with suppress(pa.ArrowInvalid):  # clean cells need no patterns
            return cells.cast(pa.float64()).to_numpy()
    values = np.full(len(cells), np.nan)
    rows = np.arange(len(cells))
    cells = _plain(cells)
    for mark in (decimal, _OTHER[decimal]):
        fits = pc.match_substring_regex(cells, _PATTERNS[mark]).to_numpy(zero_copy_only=False)
        plain = pc.replace_substring_regex(cells.filter(fits), f"[{_OTHER[mark]}]|{_SPACERS}", "")
        values[rows[fits]] = pc.replace_substring(plain, mark, ".").cast(pa.float64()).to_numpy()
        rows = rows[~fits]
        cells = cells.filter(~fits)
    return values


def _plain(cells: pa.Array) -> pa.Array:
    """The cells with nothing around their digits but a leading sign and an exponent."""
    cells = pc.replace_substring(pc.utf8_trim_whitespace(cells), "\N{MINUS SIGN}", "-")
    if pc.any(pc.match_substring_regex(cells, _ORNAMENT)).as_py():
        for pattern, replacement in _PLAIN_FORMS:
            cells = pc.replace_substring_regex(cells, pattern, replacement, max_replacements=1)
    return cells

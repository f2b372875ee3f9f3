"""Numbers as spreadsheets show them: with a decimal point or comma, a currency, a percent sign, or in brackets.

Most cells can be read only one way: 2,5 and 1.234,5 and 0.125. A cell such as 1.234 can be read two ways, and
is settled by the file's other cells and its delimiter, or else refused. The units in titles are recognised here too.
"""

import logging
import re
from contextlib import suppress
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool, Float

from jaxslr.io.spelling import AmbiguousTable, quoted, shortened

log = logging.getLogger(__name__)

_CURRENCY_CODES = "AUD|BRL|CAD|CHF|CNY|CZK|DKK|EUR|GBP|HKD|HUF|INR|JPY|KRW|MXN|NOK|NZD|PLN|RUB|SEK|SGD|USD|ZAR"
# These are units wherever they stand. The short ones below could also be part of a name, as in price_min.
_PLAIN_UNIT = re.compile(
    rf"(?i)[%‰°$€£¥₹₩₽]|\b([km]?({_CURRENCY_CODES})|euros?|dollars?|pct|percent|per \w+|thousands?|millions?|000s?"
    r"|[mk]g|[ck]m|mm|m[23]|ml|[kmg]wh?|[kmg]bps|lbs?|ha|(tonne|ton|litre|liter|hour|minute|day|week|month|year|unit)s)\b"
)
_SHORT_UNIT = re.compile(r"(?i)[ghklmstw]|min|hr|sec|pcs|bn|(?!n/a$)\w+ ?/ ?\w+|[(\[].*[)\]]")
_SEPARATOR = re.compile(r"(?i)[ _]*([(\[{\n]|,(?!\W*\d)|[ _]in[ _])|[ _/:-]+|(?=[%$€£¥])")
_LONGEST_TITLE = 200

_OTHER_MARK = {".": ",", ",": "."}
_SPACERS = "[ '\N{RIGHT SINGLE QUOTATION MARK}\xa0\u2009\u202f]"
# East Asian keyboards type these at full width. Unicode's own folding would also turn 10² into 102.
_NARROW = str.maketrans("０１２３４５６７８９．，＋－％", "0123456789.,+-%")
_FULL_WIDTH = f"[{''.join(map(chr, _NARROW))}]"
_SPACE = "[ \xa0\u2009\u202f]*"
_CURRENCY = rf"(?:[A-Z]{{0,2}}[$€£¥₹₩₽₺₪]|{_CURRENCY_CODES}|kr\.?|Fr\.|zł|Kč)"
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


def _number_pattern(decimal: str) -> str:
    """Return the pattern of a number with this decimal mark. Its digits may be grouped in threes, or as in India."""
    other = f"[{_OTHER_MARK[decimal]}]"
    in_threes = rf"[1-9]\d{{0,2}}(({other}\d{{3}})+|({_SPACERS}\d{{3}})+)"
    as_in_india = rf"[1-9]\d?({other}\d\d)+{other}\d{{3}}"
    mantissa = rf"(\d+|{in_threes}|{as_in_india})([{decimal}]\d*)?|[{decimal}]\d+"
    return rf"^[-+]?(({mantissa})([eE][-+]?\d+)?|(?i:inf|infinity))$"


_NUMBER_WITH = {mark: _number_pattern(mark) for mark in _OTHER_MARK}


def is_number(cell: str) -> bool:
    """Tell whether a cell looks like a number, in any convention."""
    return bool(_ANY_NUMBER.fullmatch(cell.translate(_NARROW)))


def parse_numbers(cells: pa.Array, decimal: str) -> Float[np.ndarray, " rows"]:
    """Return the cells' values, with NaN for those that are not numbers. `decimal` settles the ambiguous ones."""
    if not pa.types.is_string(cells.type):
        return cells.cast(pa.float64()).to_numpy(zero_copy_only=False)
    if decimal == ".":
        with suppress(pa.ArrowInvalid):  # clean cells need no patterns
            return cells.cast(pa.float64()).to_numpy()
    values = np.full(len(cells), np.nan)
    unread = np.arange(len(cells))
    cells = _without_ornaments(cells)
    for mark in (decimal, _OTHER_MARK[decimal]):
        fits = matching(cells, _NUMBER_WITH[mark])
        ungrouped = pc.replace_substring_regex(cells.filter(fits), f"[{_OTHER_MARK[mark]}]|{_SPACERS}", "")
        with_point = pc.replace_substring(ungrouped, mark, ".")
        values[unread[fits]] = with_point.cast(pa.float64()).to_numpy()
        unread = unread[~fits]
        cells = cells.filter(~fits)
    return values


def without_mark(value: float | np.floating) -> str:
    """Write a number as 1234e-3, which says nothing about the decimal mark of the cells that are text."""
    if not np.isfinite(value):
        return str(value)
    parts = Decimal(str(value)).as_tuple()
    sign = "-" if parts.sign else ""
    digits = "".join(map(str, parts.digits))
    return f"{sign}{digits}e{parts.exponent}"


def matching(cells: pa.Array, pattern: str) -> Bool[np.ndarray, " rows"]:
    """Tell for each cell of text whether the pattern occurs in it."""
    return pc.match_substring_regex(cells, pattern).to_numpy(zero_copy_only=False)


def _without_ornaments(cells: pa.Array) -> pa.Array:
    """Return the cells with nothing around their digits but a leading sign and an exponent."""
    cells = _narrowed(cells)
    cells = pc.utf8_trim_whitespace(cells)
    cells = pc.replace_substring(cells, "\N{MINUS SIGN}", "-")
    if _has_ornaments(cells):
        for pattern, replacement in _PLAIN_FORMS:
            cells = pc.replace_substring_regex(cells, pattern, replacement, max_replacements=1)
    return cells


def _narrowed(cells: pa.Array) -> pa.Array:
    """Return the cells with ordinary digits and signs in place of full-width ones."""
    if pc.any(pc.match_substring_regex(cells, _FULL_WIDTH)).as_py():
        for wide, narrow in _NARROW.items():
            cells = pc.replace_substring(cells, chr(wide), chr(narrow))
    return cells


def _has_ornaments(cells: pa.Array) -> bool:
    return bool(pc.any(pc.match_substring_regex(cells, _ORNAMENT)).as_py())


class DecimalMarks:
    """Gathers what the cells of a file show about its decimal mark."""

    def __init__(self) -> None:
        self._proven: set[str] = set()  # by a parameter's cell that can be read only one way
        self._hinted: set[str] = set()  # by columns that name no parameter, and so may not hold numbers at all
        self._ambiguous: dict[str, str] = {}  # for each mark, the first cell in which it could also group thousands

    def observe(self, title: str, cells: pa.Array, is_parameter: bool) -> None:
        """Take in some cells of a column."""
        if not pa.types.is_string(cells.type):
            return
        cells = _without_ornaments(cells)
        evidence = self._proven if is_parameter else self._hinted
        for mark, other in _OTHER_MARK.items():
            marked = cells.filter(pc.match_substring(cells, mark))
            numbers = marked.filter(matching(marked, _NUMBER_WITH[mark]))
            ambiguous = numbers.filter(matching(numbers, _NUMBER_WITH[other]))
            if len(ambiguous) < len(numbers):
                evidence.add(mark)
            if len(ambiguous) and is_parameter:
                self._ambiguous.setdefault(mark, f"{shortened(str(ambiguous[0]), 40)} in column {quoted(title)}")

    def settle(self, usual: str, advice: str) -> str:
        """Return the decimal mark of the cells that can be read two ways.

        `usual` goes with the file's delimiter. `advice` ends the note about a guess.
        """
        unusual = _OTHER_MARK[usual]
        if not self._ambiguous:
            if len(self._proven) == 2:
                log.warning("some numbers have a decimal point and others a decimal comma; each is read by its own")
            return unusual if self._proven == {unusual} else usual
        in_doubt = set(self._ambiguous)
        if self._proven == {usual}:
            return usual
        if self._proven == {unusual} and in_doubt == {unusual}:
            return unusual
        if not self._proven and in_doubt == {usual} and unusual not in self._hinted:
            log.info(f"{self._ambiguous[usual]} is read as having decimals, not thousands{advice}")
            return usual
        most_doubtful = min(in_doubt, key=lambda mark: (mark in self._proven, mark == usual))
        cell = self._ambiguous[most_doubtful]
        raise AmbiguousTable(f"{cell} is ambiguous: it may have decimals or thousands", "decimal")


class Ornaments:
    """Gathers the currencies and percent signs among one parameter's cells."""

    def __init__(self, title: str, unit: str, line: str = "column") -> None:
        self._column = f"{line} {quoted(title)}"
        self._titled_percent = bool(re.search("(?i)%|percent|pct", f"{title} {unit}"))
        self._currencies: set[str] = set()
        self._percent = ""  # the first cell with that sign
        self._bare = 0.0  # the first number without it that could be meant as a percentage

    def observe(self, cells: pa.Array) -> None:
        """Take in some of the parameter's cells."""
        in_percent = self._titled_percent or self._percent
        if not (in_percent or pa.types.is_string(cells.type)):
            return
        cells = _narrowed(cells.cast(pa.string()).drop_null())
        if not (in_percent or _has_ornaments(cells)):
            return
        values = parse_numbers(cells, ".")
        finite = np.isfinite(values)
        cells = cells.filter(finite)
        values = values[finite]

        currencies = pc.extract_regex(cells, f"(?P<sign>{_CURRENCY})").drop_null().field("sign")
        self._currencies.update(currencies.unique().to_pylist())

        has_sign = matching(cells, "%")
        if has_sign.any() and not self._percent:
            self._percent = shortened(cells[has_sign.argmax()].as_py(), 40)
        largest_share = 0 if self._titled_percent else 1  # beside 20%, a bare 0.3 is just 30%
        bare = values[~has_sign & (abs(values) > largest_share)]
        if len(bare) and not self._bare:
            self._bare = bare[0]

    def settle(self) -> None:
        """Refuse a column that mixes scales, and note how its signs are read."""
        column = self._column
        percent = self._percent
        bare = self._bare
        currencies = sorted(self._currencies)
        if len(currencies) > 1:
            raise ValueError(f"{column} mixes {currencies[0]} and {currencies[1]}; give all in one currency")
        if percent and bare:
            raise ValueError(f"{column} has both {percent} and {bare:g}; give every percentage its % sign, or none")
        if percent:
            [value] = parse_numbers(pa.array([percent]), ".")
            log.info(f"in {column}, {percent} is read as {value:g}")
        elif self._titled_percent and bare:
            log.warning(f"in {column}, {bare:g} is read as {bare:g}, not as {bare / 100:g}; for that, write {bare:g}%")
        if currencies:
            log.info(f"in {column}, amounts are read without their {currencies[0]}")


def is_unit(text: str) -> bool:
    """Tell whether a cell holds a unit, and no number or formula."""
    if re.match(r"\W*(?!000)\d|[=#]", text):
        return False
    return bool(_PLAIN_UNIT.search(text) or _SHORT_UNIT.fullmatch(text))


def without_unit(title: str) -> list[tuple[str, str]]:
    """Return each way to read a title as a name followed by a unit, the longest name first."""
    splits = []
    for gap in _SEPARATOR.finditer(title[:_LONGEST_TITLE], 1):
        name = title[: gap.start()]
        rest = title[gap.end() :].replace("_", " ")
        is_announced = gap[1]  # by a bracket, a comma, a new line or the word "in"
        is_short_unit = " " in gap[0] and _SHORT_UNIT.fullmatch(rest) and rest != "min"
        if is_announced or is_short_unit or _PLAIN_UNIT.match(rest):
            splits.append((name, rest.strip(" ()[]{}")))
    return splits[::-1]

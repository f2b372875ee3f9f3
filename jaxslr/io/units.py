"""Units and currencies, as people write them in headers and cells."""

import re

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

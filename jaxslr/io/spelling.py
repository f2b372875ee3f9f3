"""Wording for messages about what the user typed."""

import difflib
import unicodedata
from collections.abc import Iterable, Sequence
from itertools import islice
from typing import Literal

REPORTS = ("duals", "slacks", "expressions")

_LONGEST_NAME = 200  # comparing names takes quadratic time
_FEW_NAMES = 20  # among more, the nearest is often not the one that was meant
_REMEDIES = {
    "decimal": "pass --decimal point or comma",
    "encoding": "name its code page with --encoding, or save as UTF-8",
}


class AmbiguousTable(ValueError):
    """A table can be read in two ways, and `option` would settle which.

    The message gives the remedy on the command line. Other callers put their own remedy after `cause`.
    """

    def __init__(self, cause: str, option: Literal["decimal", "encoding"]) -> None:
        super().__init__(cause, option)
        self.cause = cause
        self.option = option

    def __str__(self) -> str:
        return f"{self.cause}; {_REMEDIES[self.option]}"


def canonical(name: str) -> str:
    """Return the name in one spelling, in which the micro sign and the Greek mu, say, are one letter."""
    return unicodedata.normalize("NFKC", name)


def nearest(name: str, known: Iterable[str]) -> str | None:
    """Return the known name that `name` is probably a misspelling of, if there is one."""
    return next(iter(_nearest_few(name, known, 1)), None)


def _nearest_few(name: str, known: Iterable[str], most: int) -> list[str]:
    by_folded = {candidate.casefold()[:_LONGEST_NAME]: candidate for candidate in known}
    matches = difflib.get_close_matches(name.casefold()[:_LONGEST_NAME], by_folded, n=most)
    return [by_folded[match] for match in matches]


def unknown(kind: str, name: object, known: Iterable[str]) -> str:
    """Return a complaint about an unknown name, which suggests the nearest known ones or else lists them all."""
    known = list(known)
    complaint = f"unknown {kind} {quoted(name)}"
    if not known:
        return f"{complaint}; there are none"
    matches = _nearest_few(str(name), known, 3 if len(known) > _FEW_NAMES else 1)
    if matches:
        return f"{complaint}; did you mean {' or '.join(map(quoted, matches))}?"
    return f"{complaint}; known are {shortened(', '.join(known))}"


def report_words(given: str | Iterable[str] | None) -> tuple[str, ...]:
    """Return those of REPORTS that are named, in a list or between commas. Raise ValueError for any other word."""
    is_list = isinstance(given, Iterable) and not isinstance(given, str)
    texts: Iterable[object] = given if is_list else [given]  # type: ignore[assignment]
    listed = ",".join(str(text) for text in texts if text is not None)
    words = {word.strip().lower() for word in listed.split(",")}
    strays = words - {"", *REPORTS}
    if strays:
        raise ValueError(unknown("report", min(strays), REPORTS))
    return tuple(word for word in REPORTS if word in words)


def shortened(text: str, width: int = 120) -> str:
    """Return the text on one line, without its middle if it is too long."""
    line = " ".join(text.split())
    if len(line) <= width:
        return line
    return f"{line[: width // 2]} ... {line[-width // 3 :]}"


def quoted(value: object) -> str:
    """Return a short repr of the value, on one line."""
    if isinstance(value, str):
        return repr(shortened(value, 60))
    return shortened(repr(value), 60)


def rows_named(numbers: Sequence[int], most: int = 4) -> str:
    """Return a phrase such as "row 3", "rows 3, 7", or "rows 3, 7, 8, 9 and 12 more"."""
    noun = "rows" if len(numbers) > 1 else "row"
    return f"{noun} {a_few(map(str, numbers), len(numbers), most)}"


def a_few(texts: Iterable[str], count: int, most: int = 4) -> str:
    """Return the first of so many texts, as in "a, b, c, d and 12 more"."""
    listed = ", ".join(islice(texts, most))
    return f"{listed} and {count - most:,} more" if count > most else listed

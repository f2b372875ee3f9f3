"""Wording for messages about what the user typed."""

import difflib
import unicodedata
from collections.abc import Iterable, Sequence

_LONGEST_NAME = 200  # comparing names takes quadratic time
REPORTS = ("duals", "slacks", "expressions")


def canonical(name: str) -> str:
    """A name in one spelling: the micro sign and the Greek mu, say, are one letter."""
    return unicodedata.normalize("NFKC", name)


def nearest(name: str, known: Iterable[str]) -> str | None:
    """The known name that `name` is probably a misspelling of."""
    folded = {candidate.casefold()[:_LONGEST_NAME]: candidate for candidate in known}
    matches = difflib.get_close_matches(name.casefold()[:_LONGEST_NAME], folded, n=1)
    return folded[matches[0]] if matches else None


def unknown(kind: str, name: object, known: Iterable[str]) -> str:
    """A complaint about a name, with the nearest known one or else all of them."""
    known = list(known)
    complaint = f"unknown {kind} {quoted(name)}; "
    if match := nearest(str(name), known):
        return f"{complaint}did you mean {quoted(match)}?"
    return complaint + (f"known are {shortened(', '.join(known))}" if known else "there are none")


def report_words(given: str | Iterable[str] | None) -> tuple[str, ...]:
    """Those of REPORTS that are named, in a list or between commas. Raises ValueError for any other word."""
    texts = [given] if not isinstance(given, Iterable) or isinstance(given, str) else given
    words = {word.strip().lower() for text in texts if text is not None for word in str(text).split(",")} - {""}
    for word in sorted(words.difference(REPORTS)):
        raise ValueError(unknown("report", word, REPORTS))
    return tuple(word for word in REPORTS if word in words)


def shortened(text: str, width: int = 120) -> str:
    """The text on one line, without its middle if it is too long."""
    line = " ".join(text.split())
    return line if len(line) <= width else f"{line[: width // 2]} ... {line[-width // 3 :]}"


def quoted(value: object) -> str:
    """A short repr, on one line."""
    return repr(shortened(value, 60)) if isinstance(value, str) else shortened(repr(value), 60)


def rows_named(numbers: Sequence[int], most: int = 4) -> str:
    """Say, "row 3", "rows 3, 7", or "rows 3, 7, 8, 9 and 12 more"."""
    more = f" and {len(numbers) - most:,} more" if len(numbers) > most else ""
    return f"row{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers[:most]))}{more}"

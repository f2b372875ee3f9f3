"""The stray column of a matrix: one that is not of a kind with the others, as a price or a subtotal among months."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxslr.io.spelling import quoted
from jaxslr.io.survey import agrees_as_shown, statistic_named

_LONGEST_SUBTOTAL = 60  # columns; a total of all the others may have any number
_SIFTING_ROWS = 16
_MONTHS_AND_DAYS = re.compile(
    r"(?i)(?<![^\W\d_])(jan(uar[iy]?|v|vier)?|jän(ner)?|ene(ro)?|f[eé][bv](r|ruar[iy]?|rier|rero)?|m[aä]r(ch|z|s|zo)?|mrz"
    r"|a[pvb]r(il)?|ma[yij]o?|jun[ei]?o?|juin|jul[yi]?o?|juil(let)?|aug(ust)?|août|ago(sto)?|sept?(i?emb(er|re))?"
    r"|o[ck]t(ober|obre|ubre)?|nov(i?emb(er|re))?|d[eéi][cz](i?emb(er|re))?"
    r"|(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?)(?![^\W\d_])"
)
_LONG_WORD = re.compile(r"[^\W\d_]{3,}")
_WORD = "word"

Mask = Bool[np.ndarray, " columns"]


class Stray(NamedTuple):
    """A column, and how it differs from the others."""

    position: int
    how: str


def find_stray(titles: Sequence[str], values: Float[np.ndarray, "rows columns"]) -> Stray | None:
    """Return the first column whose title is unlike the others, or else the first that sums some of them."""
    values = np.nan_to_num(values, posinf=0, neginf=0)
    unlike = _unlike(titles)
    if unlike.any():
        return Stray(int(unlike.argmax()), f"is unlike the others, such as {quoted(titles[int(unlike.argmin())])}")
    return _called_total(titles, values) or _first_sum(titles, values, among=~unlike)


def find_subtotal(titles: Sequence[str], values: Float[np.ndarray, "rows columns"]) -> Stray | None:
    """Return the first column that is both unlike the others and a sum of some. Among many, either alone is common."""
    unlike = _unlike(titles)
    return _first_sum(titles, np.nan_to_num(values, posinf=0, neginf=0), unlike) if unlike.any() else None


def _unlike(titles: Sequence[str]) -> Mask:
    """Return which titles do not look like most."""
    kinds = np.array([_kind(title) for title in titles])
    [(usual, count)] = Counter(sorted(kinds, key=lambda kind: kind == _WORD)).most_common(1)
    if count < 2 or 2 * count < len(kinds):
        return np.zeros(len(titles), bool)
    if usual == _WORD:  # plain words may have anything among them, as CO2 or May, but for a bare number
        return kinds == "number"

    # Where most titles have the same words or none, one with words of its own stands out, as Price 2025 beside W1.
    words = [tuple(_LONG_WORD.findall(_MONTHS_AND_DAYS.sub("", title.casefold()))) for title in titles]
    counts = Counter(words)
    [(_, alike)] = counts.most_common(1)
    has_own_words = np.array([bool(own) and counts[own] == 1 for own in words])
    return (kinds != usual) | has_own_words & (alike >= 3 and 2 * alike > len(titles))


def _kind(title: str) -> str:
    """Return what a label looks like."""
    if _MONTHS_AND_DAYS.search(title):
        return "date"
    if not re.search(r"\d", title):
        return _WORD
    return "code" if re.search(r"[^\W\d_]", title) else "number"


def _called_total(titles: Sequence[str], values: Float[np.ndarray, "rows columns"]) -> Stray | None:
    """Return a column that is called a total and is that of all the others, wherever it stands."""
    is_sum = agrees_as_shown(values, values.sum(1, keepdims=True) - values).all(0)
    called = (position for position in np.flatnonzero(is_sum).tolist() if statistic_named(titles[position]) == "sum")
    return next((Stray(position, "is the sum of the others") for position in called), None)


def _first_sum(titles: Sequence[str], values: Float[np.ndarray, "rows columns"], among: Mask) -> Stray | None:
    """Return the first column that is the sum of a run of columns beside it, in more numbers than chance explains."""
    count = len(titles)
    lengths = np.arange(2, min(count, _LONGEST_SUBTOTAL + 1))
    columns, lengths = (grid.ravel() for grid in np.meshgrid(np.arange(count), lengths, indexing="ij"))
    position = np.concatenate([columns, columns, [count - 1, 0]])
    start = np.concatenate([columns - lengths, columns + 1, [0, 1]])
    stop = np.concatenate([columns, columns + 1 + lengths, [count - 1, count]])
    inside = among[position] & (start >= 0) & (stop <= count) & (stop - start >= 2)
    runs = np.column_stack([position, start, stop])[inside]

    # A few rows rule out nearly every run at once.
    sums_before = np.pad(values.cumsum(1), ((0, 0), (1, 0)))
    for row in np.argsort(-np.count_nonzero(values, axis=1), kind="stable")[:_SIFTING_ROWS]:
        position, start, stop = runs.T
        runs = runs[agrees_as_shown(values[row, position], sums_before[row, stop] - sums_before[row, start])]
    runs = runs[np.count_nonzero(values, axis=0)[runs[:, 0]] > 0]

    for position, start, stop in runs[np.argsort(runs[:, 0], kind="stable")].tolist():
        total = values[:, position]
        if not agrees_as_shown(total, sums_before[:, stop] - sums_before[:, start]).all():
            continue
        # A row that adds k numbers counts k - 1. In a series such as 1, 2, 3 a sum is likelier to be chance.
        additions = np.count_nonzero(np.unique(values[:, start:stop], axis=0), axis=1) - 1
        in_series = _series(titles[position]) == _series(titles[start]) is not None
        if additions.clip(0).sum() >= (3 if in_series else 2):
            return Stray(position, f"is the sum of {quoted(titles[start])} to {quoted(titles[stop - 1])}")
    return None


def _series(title: str) -> str | None:
    """Return what labels have in common if they count up, as W1 and W2 do; or None for a plain word."""
    kind = _kind(title)
    if kind == _WORD:
        return None
    return kind if kind == "date" else re.sub(r"\d+", "0", title)

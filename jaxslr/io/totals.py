"""Rows that sum up other rows. It takes both a label and arithmetic to tell one from a scenario called Total."""

import logging
import re
from collections.abc import Callable, Iterable
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool, Float, Int

from jaxslr.io.sheet import Rows
from jaxslr.io.spelling import rows_named

log = logging.getLogger(__name__)

SHOWN_DIGITS = 5e-3  # a total is rounded for show, and so are its terms


class Label(IntEnum):
    """What a row's words suggest, the strongest last."""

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
_ANY = "(?i)" + "|".join(_PATTERNS.values()).replace("^", f"^[{_TRIMMED}]*").replace("$", f"[{_TRIMMED}]*$")

Values = Float[np.ndarray, "rows parameters"]


class _Suspects(NamedTuple):
    """The labelled rows, and the sums and counts of the rows above each."""

    position: Int[np.ndarray, " rows"]
    number: Int[np.ndarray, " rows"]
    label: Int[np.ndarray, " rows"]
    own: Values
    above: Values  # of the rows without such a label
    count: Int[np.ndarray, " rows"]  # type: ignore[assignment]


def labels(rows: Rows) -> Int[np.ndarray, " rows"]:
    """Each row's strongest Label."""
    texts = pa.chunked_array([column for column in rows.columns if pa.types.is_string(column.type)], pa.string())
    found = np.zeros(len(texts), np.int8)
    if pc.any(pc.match_substring_regex(texts, _ANY)).as_py():
        words = pc.utf8_lower(pc.utf8_trim(texts.combine_chunks(), _TRIMMED))
        for label, pattern in _PATTERNS.items():
            found[pc.match_substring_regex(words, pattern).to_numpy(zero_copy_only=False)] = label
    return found.reshape(-1, len(rows.numbers)).max(0, initial=0)


def summary(title: str) -> str:
    """Whether a column's title calls it the "sum" or the "mean" of the others; or else nothing."""
    kinds = {Label.TOTAL: "sum", Label.SURELY_TOTAL: "sum", Label.MEAN: "mean"}
    return next((word for label, word in kinds.items() if re.search(_PATTERNS[label], title.lower())), "")


def find_totals(batches: Iterable[Rows], values: Callable[[Rows], Values]) -> Int[np.ndarray, " totals"]:
    """The positions of the rows to skip. Raises ValueError for one that ends the table like a total, but is none."""
    suspects, whole, count = _gathered(batches, values)
    position, number, label, own, above, counts = suspects
    group = np.diff(above, axis=0, prepend=0)
    members = np.diff(counts, prepend=0)
    with_suspects = above + np.cumsum(np.nan_to_num(own), axis=0) - np.nan_to_num(own)
    terms = [(group, members), (above, counts), (with_suspects, position), (whole, np.full(len(own), count))]
    blank = np.isnan(own)
    at_end = counts == count

    sums_any = sums_all = np.zeros(len(own), bool)
    for total, size in terms:
        is_sum = close(own, total) & (own != 0) & (size > 1)[:, None]
        sums_any = sums_any | is_sum.any(1)
        sums_all = sums_all | (is_sum.any(1) & (is_sum | blank | close(own, total / size[:, None])).all(1))
    means = (close(own, whole / count) | blank).all(1) & at_end
    skipped = (label == Label.SURELY_TOTAL) | ((label == Label.TOTAL) & (sums_any | means | blank.all(1)))
    skipped |= ((label == Label.PARTLY_TOTAL) & sums_all) | (
        (label == Label.MEAN) & means & ~blank.all(1) & (count > 1)
    )
    # Beside proven totals, a group of one row has its total too, and a table ends in more statistics.
    skipped |= skipped.any() & (label >= Label.PARTLY_TOTAL) & (members == 1) & ((own == group) | blank).all(1)
    skipped |= (skipped & at_end).any() & at_end & (label <= Label.MEAN)

    kept = ~skipped & (label >= Label.PARTLY_TOTAL)
    if len(last := number[kept & at_end & (label == Label.TOTAL) & (count > 1)]):
        cause = f"row {last[0]} is labelled as a total, but is not the sum of the rows above"
        raise ValueError(f"{cause}; delete it, or give it another name if it is a scenario")
    if skipped.any():
        log.info(f"skipped {rows_named(number[skipped].tolist())}: a total or a statistic of other rows")
    if kept.any():
        log.info(f"kept {rows_named(number[kept].tolist())}: named like a total, but not the sum of other rows")
    return position[skipped]


def ends_in_sum(values: Values) -> bool:
    """Whether the last row is the sum of all the others, in more numbers than chance would explain."""
    with np.errstate(all="ignore"):
        agree = np.isclose(values[-1], values[:-1].sum(0), rtol=1e-9, atol=0) & (values[-1] != 0)
    return len(values) > 2 and values.size > 3 and agree.all()


def _gathered(
    batches: Iterable[Rows], values: Callable[[Rows], Values]
) -> tuple[_Suspects, Float[np.ndarray, " parameters"], int]:
    """The suspects, and the sums and the count of all other rows."""
    parts = []
    sums = np.zeros(1)
    count = 0
    seen = 0
    for rows in batches:
        label = labels(rows)
        own = values(rows)
        running = sums + np.cumsum(np.where(np.isfinite(own) & (label == 0)[:, None], own, 0), axis=0)
        counts = count + np.cumsum(label == 0)
        found = np.flatnonzero(label)
        parts.append((seen + found, *(part[found] for part in (rows.numbers, label, own, running, counts))))
        sums = running[-1]
        count = counts[-1]
        seen = seen + len(own)
    return _Suspects(*map(np.concatenate, zip(*parts))), sums, count


def close(own: Values, expected: Values) -> Bool[np.ndarray, "rows parameters"]:
    return np.abs(own - expected) <= SHOWN_DIGITS * np.abs(own)

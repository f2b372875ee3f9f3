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

from jaxslr.io.numbers import matching
from jaxslr.io.sheet import Rows
from jaxslr.io.spelling import rows_named

log = logging.getLogger(__name__)

_DISPLAY_ROUNDING = 5e-3  # a total is rounded for show, and so are its terms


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


def labels(rows: Rows) -> RowLabels:
    """Return the strongest Label among each row's cells."""
    columns = [column for column in rows.columns if pa.types.is_string(column.type)]
    texts = pa.chunked_array(columns, pa.string())
    found = np.zeros(len(texts), np.int8)
    if pc.any(pc.match_substring_regex(texts, _ANY_UNTRIMMED)).as_py():  # one pass clears most tables
        words = pc.utf8_lower(pc.utf8_trim(texts.combine_chunks(), _TRIMMED))
        for label, pattern in _PATTERNS.items():
            found[matching(words, pattern)] = label
    return found.reshape(-1, len(rows.numbers)).max(0, initial=0)


def statistic_named(title: str) -> str | None:
    """Return "sum" or "mean" if a column's title calls it that of the other columns."""
    for label, statistic in ((Label.TOTAL, "sum"), (Label.SURELY_TOTAL, "sum"), (Label.MEAN, "mean")):
        if re.search(_PATTERNS[label], title.lower()):
            return statistic
    return None


def close(shown: Values, expected: Values) -> Bool[np.ndarray, "rows parameters"]:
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
        is_sum = close(values, total) & (values != 0) & (size > 1)[:, None]
        is_mean = close(values, total / size[:, None])
        has_a_sum |= is_sum.any(1)
        sums_up |= is_sum.any(1) & (is_sum | is_mean | blank).all(1)
    is_final_mean = (close(values, plain.total / plain.size) | blank).all(1) & at_end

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

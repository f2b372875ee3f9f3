"""Merging ratios whose denominators are proportional: exactly, or as nearly as printed coefficients allow."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxslr.lp import Polytope, intervals
from jaxslr.relaxations.interface import tau_form
from jaxslr.runtime.scheduler import Context
from jaxslr.search.normal import Scaled
from jaxslr.tolerances import MERGE_SHARE, NEARLY_PROPORTIONAL, OUTWARD, ROUNDING

Forms = Float[np.ndarray, "batch forms columns"]
Index = Int[np.ndarray, " pairs"]


def apply(scaled: Scaled, context: Context) -> tuple[Scaled, None]:
    """Return the problems with fewer ratios to bound, whose sum lies below the true one by a share of atol at most.

    If D = m E + rest, then N / D and N / (m E) differ by at most |N / D| |rest| / (m E). Points are still valued by
    the true objective.
    """
    presolved = scaled.presolved
    if presolved is None or scaled.traits.is_worst_ratio or scaled.traits.integers or scaled.options.method == "paper":
        return scaled, None
    objective = presolved.objective
    counted = np.where(objective.num.any(2, keepdims=True), objective.den, np.nan)
    candidates = list(_alike(counted, NEARLY_PROPORTIONAL))
    if not candidates:
        return scaled, None

    num = objective.num.copy()
    den = objective.den.copy()
    offset = objective.offset.copy()
    den_range = presolved.den_range.copy()
    allowance = MERGE_SHARE * scaled.options.atol / num.shape[1]
    for ratio, instance, first in candidates:
        multiple, rest = _multiple(den[instance, ratio], den[instance, first])
        forms = np.stack([num[instance, ratio], rest, ROUNDING * den[instance, ratio]], axis=1)
        ends = intervals.ranges(forms, presolved.region.lo[instance], presolved.region.hi[instance])
        largest_num, largest_rest, rounding = np.abs(ends).max(0).T
        largest_ratio = largest_num / den_range[instance, 0, ratio]
        error = 2 * largest_ratio * (largest_rest + rounding) / (multiple * den_range[instance, 0, first])

        chosen = _one_each(instance, (error >= 0) & (error <= allowance) & num[instance, first].any(1))
        merging = instance[chosen]
        num[merging, first[chosen]] += num[merging, ratio] / multiple[chosen, None]
        num[merging, ratio] = 0
        den[merging, ratio] = tau_form(den.shape[2])
        den_range[merging, :, ratio] = 1
        offset[merging] -= error[chosen]
    objective = objective._replace(num=num, den=den, offset=offset)
    return scaled._replace(presolved=presolved._replace(objective=objective, den_range=den_range)), None


def merged(terms: Forms, den: Float[np.ndarray, "batch ratios columns"]) -> Forms:
    """Add each ratio, in place, to the first whose denominator is exactly proportional, or to the linear term.

    It is left as 0 / 1. A ratio like x / x joins the constant and is left as 0 / x, so that its pole is still seen.
    `terms` holds the numerators, the denominators and the linear term; `den` is what is compared.
    """
    count, p, columns = den.shape
    tau = tau_form(columns)
    # The linear term is a ratio over tau. It goes first, and the place -1 is its own among the terms.
    compared = np.concatenate([np.broadcast_to(tau, (count, 1, columns)), den], axis=1)
    for place, instance, first_place in _alike(compared, OUTWARD * columns):
        ratio = place - 1
        first = first_place - 1
        multiple, fits = _exact_multiple(compared[instance, place], compared[instance, first_place])
        fits &= (first < 0) | (terms[instance, p + first] != tau).any(1)  # unless that one has been merged itself
        chosen = _one_each(instance, fits)
        merging = instance[chosen]
        terms[merging, first[chosen]] += terms[merging, ratio] / multiple[chosen, None]
        terms[merging, ratio] = 0
        terms[merging, p + ratio] = tau

    level, is_constant = _exact_multiple(terms[:, :p], terms[:, p:-1])
    if is_constant.any():
        terms[:, -1, -1] += np.where(is_constant, level, 0).sum(1)
        terms[:, :p][is_constant] = 0
    return terms


def ranges_from_rows(den: Forms, region: Polytope) -> Float[np.ndarray, "batch 2 ratios"]:
    """Return the range that a row gives a denominator whose slopes are a multiple of its own, as in D >= 0.01."""
    count, ratios, columns = den.shape
    slopes = den[..., :-1]
    rows = region.rows[..., :-1]
    of_den = fingerprints(slopes)[..., None]
    of_rows = fingerprints(rows)[:, None]
    matches = np.argwhere(np.abs(of_den - of_rows) <= OUTWARD * columns * of_den)

    outward = np.array([[-1], [1]])
    ranges = np.full((count, 2, ratios), np.inf) * outward
    for part in np.array_split(matches, 1 + len(matches) // (count * ratios)):  # to bound memory
        instance, ratio, row = part.T
        multiple, fits = _exact_multiple(slopes[instance, ratio], rows[instance, row])
        ends = np.sort(multiple * [region.row_lo[instance, row], region.row_hi[instance, row]], axis=0)
        constant = den[instance, ratio, -1]
        size = np.abs(ends) + np.abs(constant)
        # A power of two times the row leaves no rest at all, as when the row is the user's own D >= 0.
        has_no_rest = (slopes[instance, ratio] == multiple[:, None] * rows[instance, row]).all(1)
        is_exact = has_no_rest & (np.abs(np.frexp(multiple)[0]) == 0.5)
        margin = np.where(is_exact, 2 * ROUNDING * size, OUTWARD * (size + 1))
        least, greatest = ends + constant + margin * outward
        np.maximum.at(ranges[:, 0], (instance, ratio), np.where(fits, least, -np.inf))
        np.minimum.at(ranges[:, 1], (instance, ratio), np.where(fits, greatest, np.inf))
    return ranges


def _one_each(instance: Index, fits: Bool[np.ndarray, " pairs"]) -> Index:
    """Return the place of each instance's first pair that fits."""
    _, first = np.unique(instance[fits], return_index=True)
    return np.flatnonzero(fits)[first]


def fingerprints(forms: Float[Any, "*forms columns"]) -> Float[Any, "*forms"]:
    """Return numbers that are equal for proportional forms, which spares comparing every pair in full."""
    probes = np.sqrt(np.arange(2, 2 * forms.shape[-1] + 2) + np.pi).reshape(2, -1) ** [[1], [-1]]
    return abs(forms @ probes[0]) / (abs(forms) @ probes[1])


def _alike(forms: Forms, tolerance: float) -> Iterator[tuple[int, Index, Index]]:
    """Yield, for each form that may be a multiple of earlier ones, its place, and the instances and places of those."""
    fingerprint = fingerprints(forms)
    ordered = np.sort(fingerprint, axis=1)
    close = np.diff(ordered, axis=1) <= tolerance * ordered[:, :-1]
    if not close.any():
        return
    order = np.argsort(fingerprint, axis=1)
    for place in np.union1d(order[:, :-1][close], order[:, 1:][close]).tolist():
        earlier = fingerprint[:, :place]
        instance, first = np.nonzero(np.abs(fingerprint[:, place, None] - earlier) <= tolerance * earlier)
        if len(instance):
            yield place, instance, first


def _multiple(
    form: Float[np.ndarray, "*batch columns"], of: Float[np.ndarray, "*batch columns"]
) -> tuple[Float[np.ndarray, "*batch"], Float[np.ndarray, "*batch columns"]]:
    """Return the m that matches the largest coefficient of `of`, and form - m * of."""
    largest = np.abs(of).argmax(-1)[..., None]
    top = np.take_along_axis(form, largest, -1)
    bottom = np.take_along_axis(of, largest, -1)
    multiple = top / np.where(bottom == 0, 1, bottom)
    return multiple[..., 0], form - multiple * of


def _exact_multiple(
    form: Float[np.ndarray, "*batch columns"], of: Float[np.ndarray, "*batch columns"]
) -> tuple[Float[np.ndarray, "*batch"], Bool[np.ndarray, "*batch"]]:
    """Return that m, and whether it is not zero and leaves nothing but rounding."""
    multiple, rest = _multiple(form, of)
    return multiple, (np.abs(rest) <= 2 * ROUNDING * np.abs(form)).all(-1) & (multiple != 0)

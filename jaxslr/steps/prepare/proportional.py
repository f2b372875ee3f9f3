"""Merging ratios whose denominators are proportional: exactly, or as nearly as printed coefficients allow."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int

from jaxslr.lp import Polytope, intervals
from jaxslr.relaxations.presolved import Objective, Presolved
from jaxslr.tolerances import NEARLY_PROPORTIONAL, OUTWARD, ROUNDING

Forms = Float[np.ndarray, "batch forms columns"]
Index = Int[np.ndarray, " pairs"]


def merged(forms: Forms, den: Float[np.ndarray, "batch ratios columns"]) -> Forms:
    """The forms with each ratio added to the first whose denominator is proportional, or to the linear term.

    It is left as 0 / 1. A ratio like x / x joins the constant and is left as 0 / x, so that its pole is still seen.
    `forms` holds the numerators, the denominators and the linear term; `den` is what is compared.
    """
    batch, p, columns = den.shape
    forms = forms.copy()
    tau = np.eye(1, columns, columns - 1)
    den = np.concatenate([np.broadcast_to(tau, (batch, 1, columns)), den], axis=1)
    for ratio, instance, first in _alike(den, OUTWARD * columns):
        multiple, rest = _multiple(den[instance, ratio], den[instance, first])
        fits = (np.abs(rest) <= 2 * ROUNDING * np.abs(den[instance, ratio])).all(1) & (multiple != 0)
        fits &= (first == 0) | (forms[instance, p + first - 1] != tau).any(1)  # unless that one has been merged itself
        instance, first, multiple = (
            a[fits][np.unique(instance[fits], return_index=True)[1]] for a in (instance, first, multiple)
        )
        forms[instance, np.where(first > 0, first - 1, 2 * p)] += forms[instance, ratio - 1] / multiple[:, None]
        forms[instance, ratio - 1] = 0
        forms[instance, p + ratio - 1] = tau

    level, rest = _multiple(forms[:, :p], forms[:, p : 2 * p])
    if (constant := (np.abs(rest) <= 2 * ROUNDING * np.abs(forms[:, :p])).all(2) & (level != 0)).any():
        forms[:, 2 * p, -1] += np.where(constant, level, 0).sum(1)
        forms[:, :p][constant] = 0
    return forms


def nearly_merged(presolved: Presolved, allowance: float) -> Presolved:
    """The instances with an objective that has fewer ratios, and lies below the true one by at most 2 * allowance.

    If D = m E + rest, then N / D and N / (m E) differ by at most |N / D| |rest| / (m E).
    """
    num, den, linear, offset = presolved.objective
    den_range = presolved.den_range
    lo, hi = presolved.region[3:]
    for ratio, instance, first in _alike(np.where(num.any(2, keepdims=True), den, np.nan), NEARLY_PROPORTIONAL):
        num, den, offset, den_range = (a.copy() for a in (num, den, offset, den_range))
        multiple, rest = _multiple(den[instance, ratio], den[instance, first])
        forms = np.stack([num[instance, ratio], rest, ROUNDING * den[instance, ratio]], axis=1)
        top, rest, rounding = np.abs(intervals.ranges(forms, lo[instance], hi[instance])).max(0).T
        error = 2 * top / den_range[instance, 0, ratio] * (rest + rounding) / (multiple * den_range[instance, 0, first])
        fits = (error >= 0) & (error * num.shape[1] <= allowance) & num[instance, first].any(1)
        chosen = np.flatnonzero(fits)[np.unique(instance[fits], return_index=True)[1]]
        instance = instance[chosen]
        first = first[chosen]
        num[instance, first] += num[instance, ratio] / multiple[chosen, None]
        num[instance, ratio] = 0
        den[instance, ratio] = np.eye(1, den.shape[2], den.shape[2] - 1)
        den_range[instance, :, ratio] = 1
        offset[instance] -= error[chosen]
    return presolved._replace(objective=Objective(num, den, linear, offset), den_range=den_range)


def ranges_from_rows(den: Forms, region: Polytope) -> Float[np.ndarray, "batch 2 ratios"]:
    """The range that a row gives a denominator whose slopes are a multiple of its own, as in D >= 0.01."""
    slopes = den[..., :-1]
    ranges = np.full((len(den), 2, den.shape[1]), np.inf) * [[-1], [1]]
    of_den = _fingerprints(slopes)[..., None]
    of_rows = _fingerprints(region.rows[..., :-1])[:, None]
    instance, ratio, row = np.nonzero(np.abs(of_den - of_rows) <= OUTWARD * den.shape[2] * of_den)
    for k in np.array_split(np.arange(len(row)), 1 + len(row) // (den.shape[0] * den.shape[1])):  # to bound memory
        place = (instance[k], ratio[k])
        on_row = (instance[k], row[k])
        multiple, rest = _multiple(slopes[place], region.rows[on_row][:, :-1])
        fits = (np.abs(rest) <= 2 * ROUNDING * np.abs(slopes[place])).all(1) & (multiple != 0)
        ends = np.sort(multiple * [region.row_lo[on_row], region.row_hi[on_row]], axis=0)
        constant = den[place][:, -1]
        ends = ends + constant + OUTWARD * (np.abs(ends) + np.abs(constant) + 1) * [[-1], [1]]
        np.maximum.at(ranges[:, 0], place, np.where(fits, ends[0], -np.inf))
        np.minimum.at(ranges[:, 1], place, np.where(fits, ends[1], np.inf))
    return ranges


def _fingerprints(forms: Forms) -> Float[np.ndarray, "batch forms"]:
    """Numbers that are equal for proportional forms, which spares comparing every pair in full."""
    probes = np.sqrt(np.arange(2, 2 * forms.shape[2] + 2) + np.pi).reshape(2, -1) ** [[1], [-1]]
    return np.abs(forms @ probes[0]) / (np.abs(forms) @ probes[1])


def _alike(forms: Forms, tolerance: float) -> Iterator[tuple[int, Index, Index]]:
    """For each form that may be a multiple of earlier ones: its place, and the instances and places of those."""
    fingerprint = _fingerprints(forms)
    ordered = np.sort(fingerprint, axis=1)
    if not (close := np.diff(ordered, axis=1) <= tolerance * ordered[:, :-1]).any():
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
    """The m that matches the largest coefficient of `of`, and form - m * of."""
    largest = np.abs(of).argmax(-1)[..., None]
    top = np.take_along_axis(form, largest, -1)
    bottom = np.take_along_axis(of, largest, -1)
    multiple = top / np.where(bottom == 0, 1, bottom)
    return multiple[..., 0], form - multiple * of

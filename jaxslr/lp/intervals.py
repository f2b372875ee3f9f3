"""Interval arithmetic on boxes, rounded outward. It works on NumPy and JAX arrays alike."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxslr.lp.program import Polytope
from jaxslr.sparse import Matrix, Sparse, signed_parts, times
from jaxslr.tolerances import EPS


def _least_terms(
    forms: Float[Any, "*batch forms columns"], lo: Float[Any, "*batch columns"], hi: Float[Any, "*batch columns"]
) -> Float[Any, "*batch forms columns"]:
    """Return the least value over the box of each product in each form."""
    xp = forms.__array_namespace__()
    return forms * xp.where(forms > 0, lo[..., None, :], xp.where(forms < 0, hi[..., None, :], 0))


def ranges(
    forms: Float[Any, "*batch forms columns"], lo: Float[Any, "*batch columns"], hi: Float[Any, "*batch columns"]
) -> tuple[Float[Any, "*batch forms"], Float[Any, "*batch forms"]]:
    """Return the least and the greatest value of each form over the box."""
    xp = lo.__array_namespace__() if isinstance(forms, Sparse) else forms.__array_namespace__()
    outward = xp.array([-1.0, 1.0])
    ends = xp.stack(xp.broadcast_arrays(lo, hi), axis=-1)
    infinite = xp.isinf(ends)
    ends = xp.where(infinite, 0, ends)
    rounding = (forms.shape[-1] + 6) * EPS
    ends = ends + rounding * outward * abs(ends)

    # One product takes four columns: the finite parts of lo and hi, and flags for where each is infinite.
    columns = xp.concatenate([ends, infinite], axis=-1)
    rising, falling = (_product(part, columns) for part in signed_parts(forms))
    # A negative coefficient is least at hi, so its pairs of columns are read backward.
    finite_sums = rising[..., :2] + falling[..., 1::-1]
    unbounded = rising[..., 2:] > falling[..., :1:-1]
    sums = xp.where(unbounded, outward * xp.inf, finite_sums)
    return sums[..., 0], sums[..., 1]


def _product(forms: Matrix, columns: Float[Any, "*batch columns 4"]) -> Float[Any, "*batch forms 4"]:
    return times(forms[..., None, :], columns.mT).mT if isinstance(forms, Sparse) else forms @ columns


def propagate(region: Polytope) -> Polytope:
    """Shrink the box to what each row allows a variable, given the others' bounds."""
    return below_limits(below_limits(region, 1), -1)


def below_limits(region: Polytope, sign: int, is_bounded: bool = False) -> Polytope:
    """Do that for the rows' upper limits alone, or with a sign of -1 for the lower. A bounded box costs less."""
    xp = region.rows.__array_namespace__()
    limit = region.row_hi if sign > 0 else -region.row_lo
    if isinstance(limit, np.ndarray) and (limit == np.inf).all():
        return region
    rows = region.rows if sign > 0 else -region.rows
    rises = rows > 0
    falls = rows < 0
    if is_bounded:
        terms = rows * xp.where(rises, region.lo[..., None, :], region.hi[..., None, :])
    else:
        terms = _least_terms(rows, region.lo, region.hi)
        is_open = xp.isinf(terms)
        terms = xp.where(is_open, 0, terms)
        others_closed = _sums(is_open * 1.0)[..., None] == is_open
        rises = rises & others_closed
        falls = falls & others_closed
    error = (rows.shape[-1] + 8) * EPS * (_sums(abs(terms)) + abs(limit))
    slack = limit + error - _sums(terms)
    edge = (slack[..., None] + terms) / rows
    hi = xp.minimum(region.hi, xp.where(rises, edge, xp.inf).min(-2, initial=xp.inf))
    lo = xp.maximum(region.lo, xp.where(falls, edge, -xp.inf).max(-2, initial=-xp.inf))
    return region._replace(lo=lo, hi=hi)


def propagate_signs(region: Polytope) -> Polytope:
    """Cut the box at zero where a row's limit is zero and its other terms cannot be negative. Nothing is rounded."""
    lo = region.lo
    hi = region.hi
    for rows, limit in ((region.rows, region.row_hi), (-region.rows, -region.row_lo)):
        may_be_negative = _least_terms(np.sign(rows), lo, hi) < 0
        others_cannot = may_be_negative.sum(-1, keepdims=True) == may_be_negative
        at_most_zero = (limit <= 0)[..., None] & others_cannot
        hi = np.where((at_most_zero & (rows > 0)).any(-2), np.minimum(hi, 0), hi)
        lo = np.where((at_most_zero & (rows < 0)).any(-2), np.maximum(lo, 0), lo)
    return region._replace(lo=lo, hi=hi)


def _sums(terms: Float[Any, "*leading columns"]) -> Float[Any, "*leading"]:
    """Add up each row. On short rows NumPy's `einsum` is several times as fast as its `sum`."""
    return np.einsum("...c->...", terms) if isinstance(terms, np.ndarray) else terms.sum(-1)

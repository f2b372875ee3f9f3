"""The dual simplex's first tableau, from a basis of some of the rows."""

from __future__ import annotations  # or inner functions would build their shape types on every call

from jaxtyping import Float

from jaxslr.lazy_jax import Array
from jaxslr.lp import refinement
from jaxslr.lp import tableau as tb
from jaxslr.lp.program import Basis, Polytope
from jaxslr.runtime.namespace import xp
from jaxslr.runtime.primitives import at, repeat, replaced
from jaxslr.tolerances import CANCELLED, WORKING_EDGE


def first_tableau(region: Polytope, basis: Basis, spare: int, tracked: Float[Array, "forms columns"]) -> tb.Tableau:
    """A dual feasible tableau: the region's rows, spare ones, then `tracked`, of which the last is the cost.

    The region may have more rows and columns than the basis.
    """
    m, n = basis.matrix.shape
    columns = len(region.lo)
    basic, nonbasic = (xp.where(label < n, label, label + columns - n) for label in (basis.basic, basis.nonbasic))
    nonbasic = xp.concatenate([nonbasic, xp.arange(n, columns)])
    value = xp.pad(basis.value, (0, columns - n))
    basis = Basis(_widened(basis.matrix, columns - n), basic, nonbasic, value)
    forms = xp.concatenate([region.rows[m:], tracked])
    others = len(region.rows) - m

    def converted(k: Array, forms: Float[Array, "forms columns"]) -> Float[Array, "forms columns"]:
        return replaced(forms, k, refinement.in_nonbasic_terms(basis, xp.pad(at(forms, k), (0, m))))

    forms = repeat(len(forms), converted, forms)
    tableau = tb.resume(region, basis, xp.concatenate([forms[:others], xp.zeros((spare, columns)), forms[others:]]))

    # A variable whose reduced cost has the wrong sign after all goes to its other bound, or to an artificial one.
    label, lo, hi, value = tableau.nonbasic
    value = xp.clip(value, lo, hi)
    cost = tableau.matrix[-1]
    wrong = xp.where(cost > 0, value > lo, value < hi)
    moves = wrong & (xp.abs(cost) > 0.1 * CANCELLED)
    lo = xp.where(moves & xp.isinf(lo), value - WORKING_EDGE, lo)
    hi = xp.where(moves & xp.isinf(hi), value + WORKING_EDGE, hi)
    value = xp.where(moves, xp.where(cost > 0, lo, hi), value)
    matrix = replaced(tableau.matrix, len(tableau.matrix) - 1, xp.where(wrong & ~moves, 0, cost))
    return tb.recomputed(tableau._replace(matrix=matrix, nonbasic=tb.Side(label, lo, hi, value)))


def _widened(matrix: Float[Array, "rows columns"], count: int) -> Float[Array, "rows columns+count"]:
    return xp.pad(matrix, ((0, 0), (0, count)))

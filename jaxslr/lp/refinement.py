"""Remedies for the rounding errors that pivots pile up: iterative refinement, and a tableau built anew.

The tableau serves as an approximate inverse of its basis, and the residuals come from the rows as given.
"""

from __future__ import annotations  # or inner functions would build their shape types on every call

from jaxtyping import Bool, Float

from jaxslr.lazy_jax import Array
from jaxslr.lp import tableau as tb
from jaxslr.lp.program import Basis
from jaxslr.runtime.namespace import xp
from jaxslr.runtime.primitives import argmax, at, for_each, gather, when
from jaxslr.tolerances import GOOD_PIVOT, REFINED, TINY


def refined_values(
    tableau: tb.Tableau, rows: Float[Array, "given columns"], kept: Bool[Array, " given"]
) -> tuple[tb.Tableau, Float[Array, ""]]:
    """The tableau with accurate basic values, and the largest relative residual that they had before.

    `kept` says which of the rows the tableau still holds.
    """
    tableau = tb.recomputed(tableau)
    m, n = rows.shape
    labels = len(tableau.slot)
    values = tb.by_label(tableau, tableau.nonbasic.value, tableau.basic.value)
    first_row = len(tableau.nonbasic.value)
    residual = xp.where(kept, rows @ values[:n] - values[first_row : first_row + m], 0)
    residual = xp.pad(residual, (first_row, labels - first_row - m))
    largest = xp.abs(residual).max()

    def corrected(value: Float[Array, " rows"]) -> Float[Array, " rows"]:
        return value + gather(residual, tableau.basic.label) - tableau.matrix @ gather(residual, tableau.nonbasic.label)

    value = when(largest > REFINED, corrected, tableau.basic.value)
    return tableau._replace(basic=tableau.basic._replace(value=value)), largest / (1 + xp.abs(values[:n]).max())


def refined_costs(
    tableau: tb.Tableau,
    rows: Float[Array, "given columns"],
    cost: Float[Array, " columns"],
    duals: Float[Array, " given"],
) -> Float[Array, " nonbasic"]:
    """The reduced costs of `cost`, by one step from these duals: cost.z = (cost - duals rows).z + duals.(rows z)."""
    form = xp.concatenate([cost - duals @ rows, duals, xp.zeros(len(tableau.matrix) - len(duals))])
    return in_nonbasic_terms(tableau.basis, form)


def cost_correction(tableau: tb.Tableau, reduced: Float[Array, " columns"]) -> Float[Array, " nonbasic"]:
    """The change of the cost row that takes these reduced costs of z to zero on the basic variables."""
    return gather(xp.pad(reduced, (0, len(tableau.slot) - len(reduced))), tableau.basic.label) @ tableau.matrix


def in_nonbasic_terms(basis: Basis, form: Float[Array, " labels"]) -> Float[Array, " nonbasic"]:
    """The tableau's row for a linear form of all the variables."""
    return gather(form, basis.nonbasic) + gather(form, basis.basic) @ basis.matrix


def crash(
    tableau: tb.Tableau,
    held: Bool[Array, " labels"],
    value: Float[Array, " labels"],
    work_limit: Float[Array, ""] | float,
) -> tb.Tableau:
    """The tableau with as many of the `held` variables nonbasic, at these values, as stable pivots allow."""

    def leave(row: Array, tableau: tb.Tableau) -> tb.Tableau:
        tableau = tb.updated(tableau)
        entries = at(tableau.matrix, row)
        size = xp.where(gather(held, tableau.nonbasic.label), 0, xp.abs(entries))
        column = argmax(size)
        stable = at(size, column) > GOOD_PIVOT * xp.abs(entries).max() + TINY
        leaving = at(value, at(tableau.basic.label, row))
        return tb.exchange(tableau, row, column, entries, leaving, stable & (tableau.work < work_limit))

    return tb.recomputed(tb.updated(for_each(gather(held, tableau.basic.label), leave, tableau)))

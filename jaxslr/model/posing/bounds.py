"""Constraints that are posed as bounds.

Under `for_each`, column[k] == 0 is a row on one variable, and on another one in each instance. As a row it would give
every instance a matrix of its own. As a bound it leaves them all one matrix, so that they can share their LPs.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxslr.model.coefficients import ONE, Coefficient, Places, Terms, namespace, segment_reduce, taken
from jaxslr.model.posing.constraints import EQUALITY, Rows


class BoundRows(NamedTuple):
    """Rows sign * x <= limit, or == limit. Each has a term for every variable that is its own in some instance."""

    numbers: Places
    terms: Terms
    signs: Coefficient  # for each term, 1 or -1 in the instances that have it, and else 0
    limits: Coefficient  # for each row
    is_equality: bool

    @classmethod
    def of(cls, rows: Rows, kept: Coefficient | None, columns: int) -> "BoundRows | None":
        """Return the rows as bounds, if they differ between instances and are exactly bounds on the first columns."""
        keys = [key for key in rows.affine if key != ONE]
        if rows.den is not None or len(keys) != 1 or not isinstance(keys[0], Terms):
            return None
        terms = keys[0]
        signs = rows.affine[terms]
        if namespace(signs) is not np or signs.ndim < 2 or terms.columns.max(initial=0) >= columns:
            return None
        signs = np.broadcast_to(signs, (*signs.shape[:-1], len(terms.columns)))
        counts = segment_reduce("add", np.abs(signs), terms.members, len(rows.numbers))
        is_whole = (signs == np.round(signs)).all()  # any other factor would round the bound
        if not (is_whole and (counts == (True if kept is None else kept)).all()):
            return None
        limits = 0 - rows.affine.get(ONE, np.float64(0))
        return cls(rows.numbers, terms, signs, limits, rows.kind == EQUALITY)

    def end(self, side: int) -> Coefficient:
        """Return each term's upper bound for side 1, and its lower bound for side -1. It is infinite without one."""
        applies = self.signs != 0 if self.is_equality else self.signs == side
        limits = taken(self.limits, self.terms.members)
        xp = namespace(limits)
        return xp.where(applies, xp.where(self.signs < 0, 0 - limits, limits), side * np.inf)

    def tightened(self, side: int, bounds: Coefficient) -> Coefficient:
        """Return the upper bounds for side 1, or the lower ones for side -1, with these rows in them."""
        own = segment_reduce("min" if side > 0 else "max", self.end(side), self.terms.columns, bounds.shape[-1])
        xp = namespace(own, bounds)
        return xp.where((side * own <= side * bounds) | xp.isnan(own), own, bounds)

    def gives(self, side: int, bounds: Coefficient) -> Bool[np.ndarray, "*batch terms"]:
        """Return which terms are the bound that their variable has on this side."""
        end = self.end(side)
        return np.isfinite(end) & (end == bounds[..., self.terms.columns])

"""The check of an answer against a model whose max, min and abs terms became variables.

A variable above all its arguments relaxes their max, so a bound on the Problem is one on the model. A point counts
only if it is still feasible, and still has its value, once each such variable is brought down to its max.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

from jaxslr import fields
from jaxslr.batches import apply
from jaxslr.fields import Instances, Traits
from jaxslr.options import Options
from jaxslr.result import Result, Status
from jaxslr.tolerances import ACTIVE, FEASIBLE, MERGE_SHARE

LOOSE = (
    "The model gains by making {} other than it is, so only the bound holds. "
    "A max or an abs works where less of it is better, and a min where more is."
)
OPEN = "The model is unbounded, or it gains by making {} other than it is. Give its variables narrower bounds."
POLE = (
    "A denominator can be zero, or only seems so since {} may be other than it is. Give its variables narrower bounds."
)

Points = Float[np.ndarray, "batch variables"]


@dataclass(frozen=True)
class Epigraphs:
    """The last variables of a Problem, and the last rows of A_ub, which read sign * (argument - variable) <= 0."""

    owners: tuple[int, ...]  # each row's variable, counted from the first of them
    signs: tuple[int, ...]  # 1 for a max and -1 for a min
    depth: int  # of their nesting
    texts: tuple[str, ...]

    def against(self, A_ub: Float[np.ndarray, "... rows variables"]) -> Bool[np.ndarray, "... rows hidden"]:
        """Where a row gains by a variable's parting from its term."""
        gains = A_ub[..., -len(self.signs) :] * self.signs < 0
        gains[..., np.arange(-len(self.owners), 0), list(self.owners)] = False
        return gains

    def audit(self, result: Result, arrays: Mapping[str, np.ndarray], traits: Traits, options: Options) -> None:
        """Change a flat result into one about the model as written."""
        if not len(result.status):
            return
        q = fields.distinct(fields.select(arrays, np.arange(len(result.status))))
        first = -len(self.signs)
        found = ~np.isnan(result.value)
        against = self.against(q.A_ub)
        in_equality = (q.A_eq[..., first:] != 0).any(1)
        in_rows = against.any(1) | in_equality
        in_den = q.den[..., first:] != 0
        gains = q.c[:, first:] * self.signs * (-1 if traits.maximize else 1) < 0
        suspect = gains | in_rows | in_den.any(1) | (q.num[..., first:] != 0).any(1)

        x = self._tightened(q, result.x)
        value, good, same = _value_as_written(q, traits, result, x, options)
        before = _violations(q, result.x)
        after = _violations(q, x)
        good &= ~(after > np.maximum(before, 0) + FEASIBLE).any(1)
        # A row in which a variable stands the wrong way holds as written only as far as floating point can tell.
        binding = ((after[:, : against.shape[1]] > -FEASIBLE) & against.any(2)).any(1) | in_equality.any(1)
        result.verified[unproven := ~(good & same) | binding] = False
        result._exact[unproven] = None
        moved = np.nan_to_num(np.abs(x - result.x)[:, first:])
        result.x[found] = x[found]
        result.value[found] = value[found]
        self._withdraw(result, found & ~good, suspect * moved, LOOSE)

        # A ray or a pole has no point to check, and stands only if no variable can have caused it.
        endless = in_rows | suspect & np.isinf(np.where(np.greater(self.signs, 0), q.ub[:, first:], q.lb[:, first:]))
        self._withdraw(result, ~found & (result.status == Status.UNBOUNDED) & endless.any(1), endless, OPEN)
        crossing = (in_den & _takes_both_signs(q)[..., None]).any(1)
        self._withdraw(result, ~found & (result.status == Status.ZERO_DENOMINATOR) & crossing.any(1), crossing, POLE)

    def _tightened(self, q: Instances, x: Points) -> Points:
        """x with each variable at its term. A pass settles one level of nesting, and the last one rounding."""
        count = len(self.signs)
        signs = np.array(self.signs)
        A = q.A_ub[:, -len(self.owners) :]
        b = q.b_ub[:, -len(self.owners) :]
        order = np.argsort(self.owners, kind="stable")
        starts = np.searchsorted(np.array(self.owners)[order], np.arange(count))
        x = x.copy()
        floor = np.where(signs > 0, q.lb[:, -count:], -q.ub[:, -count:])
        for _ in range(self.depth + 1):
            excess = apply(A, x) - b
            excess[np.isfinite(b) & (np.abs(excess) <= ACTIVE * (apply(np.abs(A), np.abs(x)) + np.abs(b)))] = 0
            excess = np.maximum.reduceat(excess[:, order], starts, axis=1)
            x[:, -count:] = signs * np.maximum(signs * x[:, -count:] + excess, floor)
        return x

    def _withdraw(self, result: Result, failed: Bool[np.ndarray, " batch"], blame: np.ndarray, text: str) -> None:
        """Take back these points. A search that had stopped early keeps its status, and all keep their bound."""
        result.x[failed] = result.value[failed] = result.dual_ub[failed] = result.dual_eq[failed] = np.nan
        ended = failed & (result.status < Status.INVALID_DATA)
        culprits, inverse = np.unique(np.broadcast_to(blame.argmax(1), ended.shape)[ended], return_inverse=True)
        result.status[ended] = Status.INVALID_DATA
        result.message[ended] = np.array([text.format(self.texts[k]) for k in culprits], object)[inverse]


def _value_as_written(
    q: Instances, traits: Traits, result: Result, x: Points, options: Options
) -> tuple[Float[np.ndarray, " batch"], Bool[np.ndarray, " batch"], Bool[np.ndarray, " batch"]]:
    """The value at x, whether the result's status holds with it, and whether it is all but the result's value."""
    (was, defined), (value, still_defined) = (_objective(q, traits, point) for point in (result.x, x))
    tolerance = options.tolerance(result.value)
    holds = (value == was) | (np.abs(value - result.bound) <= tolerance) | (result.status > Status.INVALID_DATA)
    holds &= (still_defined | ~defined).all(1)
    return np.where(value == was, result.value, value), holds, np.abs(value - was) <= MERGE_SHARE * tolerance


def _takes_both_signs(q: Instances) -> Bool[np.ndarray, "#batch ratios"]:
    """Which denominators do, within the bounds."""
    ends = [np.where(q.den == 0, 0, q.den * bound[:, None]) for bound in (q.lb, q.ub)]
    return (np.minimum(*ends).sum(2) + q.den0 < 0) & (np.maximum(*ends).sum(2) + q.den0 > 0)


def _objective(q: Instances, traits: Traits, x: Points) -> tuple[Float[np.ndarray, " batch"], np.ndarray]:
    """The value without any ratio that is 0 / 0, and which ratios have a value."""
    ratios = q.weights * (apply(q.num, x) + q.num0) / (apply(q.den, x) + q.den0)
    reduced = np.nansum(ratios, 1) if traits.reduce == "sum" else getattr(np, f"f{traits.reduce}").reduce(ratios, 1)
    return reduced + np.vecdot(q.c, x) + q.c0, np.isfinite(ratios)


def _violations(q: Instances, x: Points) -> Float[np.ndarray, "batch rows"]:
    """How far x passes each row of A_ub and then of A_eq, over the size of its terms."""
    ub, eq = ((apply(A, x) - b) / (apply(abs(A), abs(x)) + abs(b)) for A, b in ((q.A_ub, q.b_ub), (q.A_eq, q.b_eq)))
    return np.nan_to_num(np.concatenate([ub, abs(eq)], axis=1))

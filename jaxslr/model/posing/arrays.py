"""A model as dense arrays, and its last step to a Problem."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int, Shaped

from jaxslr.epigraphs import Epigraphs
from jaxslr.model.coefficients import Coefficient, Places, is_fixed, joined, namespace, segment_reduce, taken
from jaxslr.model.posing.constraints import INEQUALITY
from jaxslr.problem import Problem

Fields = dict[str, Coefficient]


class Signs(NamedTuple):
    """What is known, for each instance, of the denominators whose sign matters. Those are the last axis."""

    value: Coefficient  # 1 or -1, or 0 if it has no sign that could be established
    margin: Coefficient = np.zeros(1)  # if positive, sign * D is more than this wherever it is not zero
    undefined: Bool[np.ndarray, "..."] = np.zeros(1, bool)  # it keeps its sign, but is zero at the best point
    nowhere: Bool[np.ndarray, "..."] = np.zeros(1, bool)  # every point makes this denominator zero, or another one
    failure: Int[np.ndarray, "..."] = np.zeros(1, int)  # the status of a solve that left it in doubt, or 0
    conflict: Shaped[np.ndarray, "*batch"] = np.array(None)  # one that those solves met, among the linear constraints


class Arrays(NamedTuple):
    """A model's numbers, before the signs of its denominators are known."""

    fields: Fields  # Problem's, with constraints on ratios multiplied out as if by positive numbers
    den: Coefficient  # the denominators of those constraints, and then the objective's divisors
    den0: Coefficient
    sign_of: dict[str, Int[np.ndarray, " rows"]]  # for "ub" and "eq", each row's denominator, or -1
    margin_rows: Places  # the rows of A_ub that read -D <= 0
    traits: dict[str, Any]
    epigraphs: Epigraphs | None

    @property
    def denominators(self) -> int:
        return self.den0.shape[-1]

    @property
    def is_divisor(self) -> Bool[np.ndarray, " denominators"]:
        """Which denominators belong to the objective, and to no row."""
        of_rows = np.concatenate(list(self.sign_of.values()))
        return ~np.isin(np.arange(self.denominators), of_rows)

    @property
    def has_margin_row(self) -> Bool[np.ndarray, " denominators"]:
        return np.isin(np.arange(self.denominators), self.sign_of[INEQUALITY][self.margin_rows])

    def problem(self, signs: Signs, batch: tuple[int, ...] = ()) -> Problem:
        """Return the Problem, with each constraint on a ratio multiplied out by its denominator's sign."""
        fields = self.multiplied_out(signs)
        if signs.undefined.any():
            is_defined = ~signs.undefined.any(-1, keepdims=True)
            fields |= _with_marker(fields, self.traits["reduce"], 1.0 * is_defined)
        if namespace(signs.value) is not np or (abs(signs.value) != 1).any():
            has_signs = abs(signs.value).min(-1, keepdims=True)
            fields |= _with_pole_unless(fields, has_signs)
        # A parameter that nothing uses still gives the batch its axes.
        c0 = fields["c0"]
        fields["c0"] = namespace(c0).broadcast_to(c0, np.broadcast_shapes(c0.shape, batch))
        return Problem(**fields, **self.traits)._standing_for(self.epigraphs)

    def multiplied_out(self, signs: Signs) -> Fields:
        """Return the fields with each row times its denominator's sign, and with the margins in their rows."""
        fields = dict(self.fields)
        if not (is_fixed(signs.value) and (signs.value == 1).all()):
            factors = joined([signs.value, np.float64(1)], [self.denominators, 1])  # the last is for linear rows
            for kind, denominators in self.sign_of.items():
                if (denominators >= 0).any():
                    factor = factors[..., denominators]
                    fields[f"A_{kind}"] = fields[f"A_{kind}"] * factor[..., None]
                    fields[f"b_{kind}"] = fields[f"b_{kind}"] * factor + 0  # adding 0 turns -0.0 into 0.0
        if len(self.margin_rows):
            denominators = self.sign_of[INEQUALITY]
            margin = taken(signs.margin, denominators[self.margin_rows])
            shift = namespace(margin).where(margin > 0, -margin, np.inf)  # without a margin, the row has no limit
            fields["b_ub"] = fields["b_ub"] + segment_reduce("add", shift, self.margin_rows, len(denominators))
        return fields


def _with_marker(fields: Fields, reduce: str, is_defined: Coefficient) -> Fields:
    """Return the ratios and one more, which is 0 / 0 where a constraint is undefined at the best point.

    Those instances then end as ZERO_DENOMINATOR, with their point. In the others the new ratio changes nothing: it is
    0 / 1 in a sum, and the first ratio again in a max or a min.
    """
    count = fields["den0"].shape[-1]
    first_again = np.append(np.arange(count), 0)
    factor = joined([np.float64(1), is_defined], [count, 1])
    is_copied = np.append(np.ones(count), 0 if reduce == "sum" else 1)
    slope_factor = is_copied if reduce == "sum" else factor
    return {
        "num": fields["num"][..., first_again, :] * slope_factor[..., None],
        "den": fields["den"][..., first_again, :] * slope_factor[..., None],
        "num0": fields["num0"][..., first_again] * is_copied * factor,
        "den0": (fields["den0"][..., first_again] * is_copied + (1 - is_copied)) * factor,
        "weights": fields["weights"][..., first_again] * is_copied + (1 - is_copied),
    }


def _with_pole_unless(fields: Fields, has_signs: Coefficient) -> Fields:
    """Return the ratios with 1 / 0 as the first, in the instances where some denominator has no sign.

    The constraint has been dropped there. So the instance ends as ZERO_DENOMINATOR, and solves no other problem.
    """
    is_first = np.arange(fields["den0"].shape[-1]) == 0
    kept = namespace(has_signs).where(is_first, has_signs, 1.0)
    return {
        "den": fields["den"] * kept[..., None],
        "den0": fields["den0"] * kept,
        "num0": fields["num0"] * kept + (1 - kept),
    }

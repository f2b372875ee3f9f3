"""A model as dense arrays, and its last step to a Problem."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int, Shaped

from jaxslr.epigraphs import Epigraphs
from jaxslr.model.coefficients import Coefficient, is_fixed, joined, namespace
from jaxslr.problem import Problem


class Signs(NamedTuple):
    """What is known, for each instance, of the denominators whose sign matters. Those are the last axis."""

    value: Coefficient  # 1 or -1, or 0 if it has no sign that could be established
    undefined: Bool[np.ndarray, "..."] = np.zeros(1, bool)  # it keeps its sign, but is zero at the best point
    failure: Int[np.ndarray, "..."] = np.zeros(1, int)  # the status of a solve that left it in doubt, or 0
    conflict: Shaped[np.ndarray, "*batch"] = np.array(None)  # one that those solves met, among the linear constraints


class Arrays(NamedTuple):
    fields: dict[str, Coefficient]  # Problem's, with constraints on ratios multiplied out as if by positive numbers
    den: Coefficient  # the denominators of those constraints, and then the objective's divisors
    den0: Coefficient
    sign_of: dict[str, Int[np.ndarray, " rows"]]  # for "ub" and "eq", each row's denominator, or -1
    traits: dict[str, Any]
    epigraphs: Epigraphs | None

    @property
    def is_divisor(self) -> Bool[np.ndarray, " denominators"]:
        return ~np.isin(np.arange(self.den0.shape[-1]), np.concatenate([*self.sign_of.values()]))

    def problem(self, signs: Signs, batch: tuple[int, ...] = ()) -> Problem:
        """The Problem, with each constraint on a ratio multiplied out by its denominator's sign.

        Where a sign is 0, the constraint is dropped and the objective's first ratio is made 1 / 0. That instance
        then ends as ZERO_DENOMINATOR instead of solving another problem. If a constraint is undefined at some
        instances' best points, a last ratio marks them: it is 0 / 0 there, and changes nothing elsewhere.
        """
        fields = dict(self.fields)
        if not (is_fixed(signs.value) and (signs.value == 1).all()):
            factors = joined([signs.value, np.float64(1)], [self.den0.shape[-1], 1])
            for kind in (kind for kind, rows in self.sign_of.items() if (rows >= 0).any()):
                factor = factors[..., self.sign_of[kind]]
                fields[f"A_{kind}"] = fields[f"A_{kind}"] * factor[..., None]
                fields[f"b_{kind}"] = fields[f"b_{kind}"] * factor + 0
        if signs.undefined.any():
            fields |= self._with_marker(1.0 * ~signs.undefined.any(-1, keepdims=True))
        if namespace(signs.value) is not np or (abs(signs.value) != 1).any():
            is_first = np.arange(fields["den0"].shape[-1]) == 0
            kept = namespace(signs.value).where(is_first, abs(signs.value).min(-1, keepdims=True), 1.0)
            fields["den"], fields["den0"] = fields["den"] * kept[..., None], fields["den0"] * kept
            fields["num0"] = fields["num0"] * kept + (1 - kept)
        # A parameter that nothing uses still gives the batch its axes.
        fields["c0"] = namespace(c0 := fields["c0"]).broadcast_to(c0, np.broadcast_shapes(c0.shape, batch))
        return Problem(**fields, **self.traits)._standing_for(self.epigraphs)

    def _with_marker(self, defined: Coefficient) -> dict[str, Coefficient]:
        """The ratios and one more, times `defined`. In a sum it is 0 / 1, and in a max or a min the first again."""
        count = self.fields["den0"].shape[-1]
        is_sum = self.traits["reduce"] == "sum"
        more = {}
        again = np.append(np.arange(count), 0)
        factor = joined([np.float64(1), defined], [count, 1])
        idle = np.append(np.ones(count), 0 if is_sum else 1)
        for name in ("num", "den"):
            more[name] = self.fields[name][..., again, :] * (idle if is_sum else factor)[..., None]
            more[f"{name}0"] = self.fields[f"{name}0"][..., again] * idle * factor
        more["den0"] = more["den0"] + (1 - idle) * factor
        return more | {"weights": self.fields["weights"][..., again] * idle + (1 - idle)}

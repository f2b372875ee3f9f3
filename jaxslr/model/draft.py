"""A model at given values of its parameters, and its way into the arrays of a Problem."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxslr.model.forms import ONE, Affine, Coefficient, Form, Ratio, namespace, scaled
from jaxslr.model.reader import Row

# A Problem has at least one ratio, so a linear objective gets this one.
_ZERO = Ratio(np.float64(1), {}, {ONE: np.float64(1)}, "0")


class Sign(NamedTuple):
    """What is known, for each instance, of the denominator of one constraint."""

    value: Coefficient  # 1 or -1, or 0 if it has no sign that could be established
    undefined: Coefficient = np.False_  # it keeps its sign, but is zero at the best point
    failure: Coefficient = np.int64(0)  # the status of a solve that left it in doubt, or 0


class Draft(NamedTuple):
    """Everything but the signs of the denominators in constraints."""

    sense: str
    objective: Form
    rows: list[Row]
    bounds: list[tuple[Coefficient, Coefficient]]
    integrality: Any = 0
    factor_signs: Any = ()  # see `Reader`

    @property
    def denominators(self) -> list[Affine]:
        """Those whose sign matters: of the constraints on ratios, in order, and then the objective's divisors."""
        return [part.den for part in self.signed if part.den is not None]

    @property
    def signed(self) -> list[Row | Ratio]:
        """What those denominators belong to."""
        return [*(row for row in self.rows if row.den is not None), *self.objective.divisors]

    @property
    def coefficients(self) -> int:
        """How many numbers one instance has."""
        return (2 * len(self.objective.ratios) + len(self.rows) + 3) * (len(self.bounds) + 1)

    def fields(self, signs: Sequence[Sign]) -> dict[str, Any]:
        """Problem's arguments, with each constraint on a ratio multiplied out by its denominator's sign.

        Where a sign is 0, the constraint is dropped and the objective's first ratio is made 1 / 0. That instance
        then ends as ZERO_DENOMINATOR instead of solving another problem. If a constraint is undefined at some
        instances' best points, a last ratio marks them: it is 0 / 0 there, and changes nothing elsewhere.
        """
        remaining = (sign.value for sign in signs)
        rows = [
            row if row.den is None else row._replace(affine=scaled(row.affine, next(remaining))) for row in self.rows
        ]
        ratios, variables = self.objective.ratios, len(self.bounds)
        if np.any(undefined := sum(sign.undefined for sign in signs)):
            idle, defined = _ZERO if self.objective.reduce == "sum" else ratios[0], 1.0 * (undefined == 0)
            ratios = [*ratios, idle._replace(num=scaled(idle.num, defined), den=scaled(idle.den, defined))]
        ratios = ratios or [_ZERO]
        nums, dens = [ratio.num for ratio in ratios], [ratio.den for ratio in ratios]
        for kept in (abs(sign.value) for sign in signs):
            nums[0], dens[0] = nums[0] | {ONE: kept * nums[0].get(ONE, 0.0) + (1 - kept)}, scaled(dens[0], kept)
        num, num0 = _matrix(nums, variables)
        den, den0 = _matrix(dens, variables)
        c, c0 = _matrix([self.objective.linear], variables)
        A_ub, b_ub = _matrix([row.affine for row in rows if not row.is_equality], variables)
        A_eq, b_eq = _matrix([row.affine for row in rows if row.is_equality], variables)
        weights = _vector([ratio.weight for ratio in ratios])
        lb, ub = map(_vector, zip(*self.bounds))
        return {
            **dict(num=num, num0=num0, den=den, den0=den0, weights=weights, c=c[..., 0, :], c0=c0[..., 0]),
            **dict(A_ub=A_ub, b_ub=0 - b_ub, A_eq=A_eq, b_eq=0 - b_eq, lb=lb, ub=ub, sense=self.sense),
            **dict(integrality=self.integrality, reduce=self.objective.reduce),
        }


def _matrix(affines: list[Affine], variables: int) -> tuple[Coefficient, Coefficient]:
    """The coefficients and the constants, apart so that each has only the batch axes that it needs."""
    entries = {(i, j): value for i, affine in enumerate(affines) for j, value in affine.items() if j != ONE}
    return _dense(entries, (len(affines), variables)), _vector([affine.get(ONE, 0.0) for affine in affines])


def _vector(values: Sequence[Coefficient]) -> Coefficient:
    return _dense({(i,): value for i, value in enumerate(values)}, (len(values),))


def _dense(entries: dict[Any, Coefficient], shape: tuple[int, ...]) -> Coefficient:
    """An array of this shape, after the batch axes of its entries."""
    fixed, varying = np.zeros(shape), {}
    for index, value in entries.items():
        if namespace(value) is np and np.ndim(value) == 0:
            fixed[index] = value
        else:
            varying[index] = value
    if not varying:
        return fixed
    xp = namespace(*varying.values())
    values = xp.stack(xp.broadcast_arrays(*varying.values()), axis=-1)
    array = xp.broadcast_to(fixed, values.shape[:-1] + shape).copy()
    places: Any = (..., *np.transpose(list(varying)))
    if xp is not np:
        return array.at[places].set(values)
    array[places] = values
    return array

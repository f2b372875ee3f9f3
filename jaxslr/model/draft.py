"""A model at given values of its parameters, and its way into the arrays of a Problem."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxslr.model.forms import ONE, Affine, Coefficient, Form, Ratio, namespace, scaled
from jaxslr.model.reader import Row

# A Problem has at least one ratio, so a linear objective gets this one.
_ZERO = Ratio(np.float64(1), {}, {ONE: np.float64(1)}, "0")


class Draft(NamedTuple):
    """Everything but the signs of the denominators in constraints."""

    sense: str
    objective: Form
    rows: list[Row]
    bounds: list[tuple[Coefficient, Coefficient]]

    @property
    def denominators(self) -> list[Affine]:
        """Those of the constraints on ratios, in order."""
        return [row.den for row in self.rows if row.den is not None]

    def fields(self, signs: Sequence[Coefficient]) -> dict[str, Any]:
        """Problem's arguments, with each constraint on a ratio multiplied out by its denominator's sign.

        Where a sign is 0, not established, the constraint is dropped and the objective's first denominator
        is made zero. That instance then ends as ZERO_DENOMINATOR instead of solving another problem.
        """
        remaining = iter(signs)
        rows = [
            row if row.den is None else row._replace(affine=scaled(row.affine, next(remaining))) for row in self.rows
        ]
        ratios, variables = self.objective.ratios or [_ZERO], len(self.bounds)
        dens = [ratio.den for ratio in ratios]
        for sign in signs:
            dens[0] = scaled(dens[0], abs(sign))
        num, num0 = _matrix([ratio.num for ratio in ratios], variables)
        den, den0 = _matrix(dens, variables)
        c, c0 = _matrix([self.objective.linear], variables)
        A_ub, b_ub = _matrix([row.affine for row in rows if not row.is_equality], variables)
        A_eq, b_eq = _matrix([row.affine for row in rows if row.is_equality], variables)
        weights = _vector([ratio.weight for ratio in ratios])
        lb, ub = map(_vector, zip(*self.bounds))
        return {
            **dict(num=num, num0=num0, den=den, den0=den0, weights=weights, c=c[..., 0, :], c0=c0[..., 0]),
            **dict(A_ub=A_ub, b_ub=0 - b_ub, A_eq=A_eq, b_eq=0 - b_eq, lb=lb, ub=ub, sense=self.sense),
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

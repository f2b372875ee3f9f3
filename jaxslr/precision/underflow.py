"""Lifting data out of reach of underflow.

Safe bounds allow for relative errors. Near 1e-308 errors are absolute, XLA flushes such numbers to zero, and squares
get there from 1e-154. So tiny forms are multiplied by powers of two, which is exact, and the results divided again.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxslr import fields
from jaxslr.batches import stretched
from jaxslr.options import Options
from jaxslr.result import Result, Status
from jaxslr.tolerances import MINUTE, UNDERFLOW_MARGIN

# Exponents of two: tiny forms are lifted to the first, and nothing is moved beyond the others.
_LIFTED = -64
_LEAST = -1000
_MOST = 300
_OF_ZERO = -(2**20)

TOO_SMALL = "The objective is too close to underflow for this tolerance. Give atol above 1e-100, or use larger units."


class Lift(NamedTuple):
    """The exponents by which each instance was multiplied."""

    objective: Int[np.ndarray, " batch"]
    rows: Int[np.ndarray, "batch rows"]
    minute: Bool[np.ndarray, " batch"]  # whether it has any minute number


def lifted(arrays: Mapping[str, np.ndarray]) -> tuple[Mapping[str, np.ndarray], Lift | None]:
    """A Problem's arrays with the same optimal points and no tiny form, and what was done, if anything."""
    count = math.prod(fields.batch_shape(arrays))
    if not count or not any(_is_minute(array).any() for array in fields.pooled(arrays.values())):
        return arrays, None
    q = fields.distinct(fields.select(arrays, np.arange(count)))
    top = _exponent(q.num, q.num0)
    bottom = _exponent(q.den, q.den0)
    weight = _exponent(q.weights[..., None], 0)
    terms = np.where(bottom > _OF_ZERO, weight + top - bottom, 0).max(1)
    largest = np.maximum(terms, _exponent(q.c, q.c0))
    objective = np.where(largest > _OF_ZERO // 2, np.maximum(_LIFTED - largest, 0), 0)

    # Each weight makes up for its numerator and denominator, as far as its own range allows.
    weight = weight + objective[:, None]
    by_top, by_bottom = (_needed(each) for each in (top, bottom))
    by_top = np.minimum(by_top, by_bottom + np.maximum(weight - _LEAST, 0))
    by_bottom = np.minimum(by_bottom, by_top + np.maximum(_MOST - weight, 0))
    by_weight = np.where(top > _OF_ZERO, objective[:, None] + by_bottom - by_top, 0)
    by_ub, by_eq = (
        np.minimum(_needed(_exponent(A, 0)), np.maximum(_MOST - _exponent(b[..., None], 0), 0))
        for A, b in ((q.A_ub, q.b_ub), (q.A_eq, q.b_eq))
    )
    powers = dict(num=by_top, num0=by_top, den=by_bottom, den0=by_bottom, weights=by_weight, c=objective, c0=objective)
    powers |= dict(A_ub=by_ub, b_ub=by_ub, A_eq=by_eq, b_eq=by_eq)
    changed = {name: np.ldexp(getattr(q, name).T, power.T).T for name, power in powers.items() if power.any()}
    minute = np.zeros(count, bool)
    for field in q:
        minute |= _is_minute(field).reshape(len(field), -1).any(1)
    rows = np.concatenate([stretched(by_ub, count), stretched(by_eq, count)], axis=1)
    return fields.repeated(q._replace(**changed), count)._asdict(), Lift(stretched(objective, count), rows, minute)


def lowered(result: Result, lift: Lift, maximize: bool, options: Options) -> Result:
    """The results of the instances as they were given. A bound gives way by all that underflow can still have lost."""
    sign = -1 if maximize else 1
    down = -lift.objective
    safe = sign * result.bound - UNDERFLOW_MARGIN * lift.minute
    bound = np.ldexp(safe, down)
    bound = sign * np.where(np.ldexp(bound, -down) > safe, np.nextafter(bound, -np.inf), bound)
    duals = np.ldexp(np.concatenate([result.dual_ub, result.dual_eq], axis=1), lift.rows + down[:, None])
    dual_ub, dual_eq = np.split(duals, [result.dual_ub.shape[1]], axis=1)
    result = replace(result, value=np.ldexp(result.value, down), bound=bound, dual_ub=dual_ub, dual_eq=dual_eq)
    for k in np.flatnonzero(result.verified & (down < 0)):
        result._exact[k] = partial(_divided, result._exact[k], int(lift.objective[k]))
    reopened = (result.status == Status.OPTIMAL) & ~(result.gap <= options.tolerance(result.value))
    result.status[reopened] = Status.NUMERICAL_ERROR
    result.message[reopened] = TOO_SMALL
    result.verified[reopened] = False
    result._exact[reopened] = None
    return result


def _is_minute(field: Float[np.ndarray, "*shape"]) -> Bool[np.ndarray, "*shape"]:
    return (field != 0) & (field < MINUTE) & (field > -MINUTE)


def _exponent(slopes: Float[np.ndarray, "*forms variables"], constants: Any) -> Int[np.ndarray, "*forms"]:
    """That of each form's largest coefficient."""
    size = np.maximum(np.abs(slopes).max(-1, initial=0), np.abs(constants))
    return np.where(size == 0, _OF_ZERO, np.frexp(size)[1])


def _needed(exponent: Int[np.ndarray, "*forms"]) -> Int[np.ndarray, "*forms"]:
    return np.where(exponent > _OF_ZERO, np.maximum(_LIFTED - exponent, 0), 0)


def _divided(exact: Any, exponent: int) -> tuple[int, ...]:
    numerator, denominator, *point = exact() if callable(exact) else exact
    return numerator, denominator << exponent, *point

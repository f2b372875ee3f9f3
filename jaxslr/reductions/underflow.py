"""Lifting data out of reach of underflow.

Safe bounds allow for relative errors. Near 1e-308 errors are absolute, XLA flushes such numbers to zero, and squares
get there from 1e-154. So tiny forms are multiplied by powers of two, which is exact, and the findings divided again.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxslr import fields
from jaxslr.batches import stretched
from jaxslr.fields import Instances
from jaxslr.reductions.subproblem import Restated
from jaxslr.runtime.scheduler import Context
from jaxslr.subproblems import Findings
from jaxslr.tolerances import MINUTE, UNDERFLOW_MARGIN

# Exponents of two: tiny forms are lifted to the first, and nothing is moved beyond the next two.
LIFTED = -64
LEAST = -1000
MOST = 300
OF_ZERO = -(2**20)

Exponents = Int[np.ndarray, "#batch forms"]


class Record(NamedTuple):
    """The exponents by which each problem was multiplied."""

    objective: Int[np.ndarray, " batch"]
    rows: Int[np.ndarray, "batch rows"]
    has_minute: Bool[np.ndarray, " batch"]  # whether it has any minute number


def apply(problems: Restated, context: Context) -> tuple[Restated, Record | None]:
    """Return problems with the same optimal points, and no tiny form."""
    count = len(problems.instances.c0)
    given = fields.distinct(problems.instances)
    if not any(_is_minute(array).any() for array in fields.pooled(given)):
        return problems, None

    by_objective, by_num, by_den, by_weight = _objective_lifts(given)
    by_ub = _row_lifts(given.A_ub, given.b_ub)
    by_eq = _row_lifts(given.A_eq, given.b_eq)
    lifts = Instances(
        num=by_num,
        num0=by_num,
        den=by_den,
        den0=by_den,
        weights=by_weight,
        c=by_objective,
        c0=by_objective,
        A_ub=by_ub,
        b_ub=by_ub,
        A_eq=by_eq,
        b_eq=by_eq,
        lb=np.zeros(1, int),
        ub=np.zeros(1, int),
    )
    # Transposed, a field's leading axes line up with those of its exponents.
    lifted = Instances(*(np.ldexp(field.T, lift.T).T if lift.any() else field for field, lift in zip(given, lifts)))

    has_minute = np.zeros(count, bool)
    for field in given:
        has_minute |= _is_minute(field).reshape(len(field), -1).any(1)
    by_rows = np.concatenate([stretched(by_ub, count), stretched(by_eq, count)], axis=1)
    record = Record(stretched(by_objective, count), by_rows, has_minute)
    return problems._replace(instances=fields.repeated(lifted, count)), record


def undo(record: Record, findings: Findings) -> Findings:
    """Return the findings on the given scale. A bound gives way by all that underflow can still have lost."""
    safe = findings.bound - UNDERFLOW_MARGIN * record.has_minute
    bound = np.ldexp(safe, -record.objective)
    rounded_up = np.ldexp(bound, record.objective) > safe
    bound = np.where(rounded_up, np.nextafter(bound, -np.inf), bound)
    duals = np.ldexp(findings.duals, record.rows - record.objective[:, None])
    return findings._replace(bound=bound, duals=duals)


def _objective_lifts(given: Instances) -> tuple[Int[np.ndarray, " #batch"], Exponents, Exponents, Exponents]:
    """Return the exponents for the whole objective, and for the numerators, the denominators and the weights."""
    num = _exponent(given.num, given.num0)
    den = _exponent(given.den, given.den0)
    weight = _exponent(given.weights[..., None], 0)
    of_ratios = np.where(den > OF_ZERO, weight + num - den, 0).max(1)
    largest = np.maximum(of_ratios, _exponent(given.c, given.c0))
    by_objective = np.where(largest > OF_ZERO // 2, np.maximum(LIFTED - largest, 0), 0)

    # Each weight makes up for its numerator and denominator, as far as its own range allows.
    weight = weight + by_objective[:, None]
    by_num = np.minimum(_needed(num), _needed(den) + np.maximum(weight - LEAST, 0))
    by_den = np.minimum(_needed(den), by_num + np.maximum(MOST - weight, 0))
    by_weight = np.where(num > OF_ZERO, by_objective[:, None] + by_den - by_num, 0)
    return by_objective, by_num, by_den, by_weight


def _row_lifts(A: Float[np.ndarray, "#batch rows variables"], b: Float[np.ndarray, "#batch rows"]) -> Exponents:
    """Return the exponent for each row, as far as its limit has room. A shared matrix stays shared."""
    room = np.maximum(MOST - _exponent(b[..., None], 0), 0)
    if len(A) == 1:
        room = room.min(0, keepdims=True)
    return np.minimum(_needed(_exponent(A, 0)), room)


def _is_minute(field: Float[np.ndarray, "*shape"]) -> Bool[np.ndarray, "*shape"]:
    return (field != 0) & (field < MINUTE) & (field > -MINUTE)


def _exponent(slopes: Float[np.ndarray, "*forms variables"], constants: Any) -> Int[np.ndarray, "*forms"]:
    """Return the exponent of each form's largest coefficient."""
    size = np.maximum(np.abs(slopes).max(-1, initial=0), np.abs(constants))
    return np.where(size == 0, OF_ZERO, np.frexp(size)[1])


def _needed(exponent: Exponents) -> Exponents:
    return np.where(exponent > OF_ZERO, np.maximum(LIFTED - exponent, 0), 0)

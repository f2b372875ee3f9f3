"""The signs of denominators in constraints.

N / D <= k is the linear row N - k D <= 0 where D > 0, and the opposite row where D < 0. So D must keep one sign on the
region of the bounds and linear constraints. There are four steps, each dearer and rarer than the last:

1. The bounds alone may show the sign, by interval arithmetic.
2. The solver bounds D and -D on the region.
3. Where D keeps its sign but reaches zero, as the total does in a share x / (x + y), the row also admits points at
   which the ratio is undefined. With whole numbers, a margin may remove those; see `margins.py`.
4. Otherwise a trial solve shows whether the optimum is one of those points.
"""

import logging
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxslr import fields, sparse
from jaxslr.lazy_jax import is_traced
from jaxslr.lp import intervals
from jaxslr.model.coefficients import with_rank
from jaxslr.model.posing import margins
from jaxslr.model.posing.draft import Arrays, Fields, Signs
from jaxslr.model.posing.margins import Outcome, Subsolver, linear_problem
from jaxslr.options import NEVER, Deadline
from jaxslr.problem import Problem
from jaxslr.result import Conflict, Status
from jaxslr.sizes import MOST_NUMBERS
from jaxslr.tolerances import FEASIBLE, FIRM_MARGIN, FLOAT32_ROUNDING, LEAST_ROW_SIZE, TINY, ZERO_SUM

_SOLVES_FOR_A_TRIAL = 8  # a solve for each of more denominators costs more than the trial that they might save

Values = Float[np.ndarray, "*batch denominators"]
Mask = Bool[np.ndarray, "*batch denominators"]
Conflicts = Shaped[np.ndarray, "*batch"]


class _OnRegion(NamedTuple):
    """What the solver found out about one side of the denominators."""

    least: Values  # over the size of the terms; 1 if there is no point, and -1 if it is unknown
    failure: Int[np.ndarray, "*batch denominators"]
    conflict: Conflicts


def denominator_signs(arrays: Arrays, rounded: frozenset[str], deadline: Deadline) -> Signs:
    """Return the signs of the denominators. `rounded` names the fields that are known to float32's precision."""
    if not arrays.denominators:
        return Signs(np.zeros(0))
    if not _box_is_traced(arrays):
        least = _least_on_box(arrays)
        if (np.maximum(least[1], least[-1]) > ZERO_SUM).all():
            return Signs(_allowed(arrays, np.where(least[1] > 0, 1.0, -1.0)))
    if is_traced(arrays):
        return _through_callback(arrays, rounded)
    return _by_solving(arrays, Subsolver(None, rounded, deadline))


def may_be_zero(arrays: Arrays) -> Bool[np.ndarray, " denominators"]:
    """Return the denominators that the bounds alone do not keep from zero in every instance."""
    if _box_is_traced(arrays):
        return np.ones(arrays.denominators, bool)
    least = _least_on_box(arrays)
    return _in_any_instance(np.maximum(least[1], least[-1]) <= ZERO_SUM)


def _by_solving(arrays: Arrays, subsolver: Subsolver) -> Signs:
    """Return the signs by all four steps. No value may be traced."""
    signs, touching = _signs_on_region(arrays, subsolver)
    touching = touching & ~arrays.is_divisor  # the solver sees the objective's poles itself
    if not touching.any():
        return signs
    has_all_signs = (signs.value != 0).all(-1, keepdims=True)
    wanted = touching & arrays.has_margin_row & has_all_signs
    if wanted.any():
        signs = _with_margins(arrays, signs, wanted, subsolver)
        touching = touching & ~_has_firm_margin(arrays, signs)
    if not touching.any():
        return signs
    return _after_trial(arrays, signs, touching, subsolver)


def _allowed(arrays: Arrays, signs: Values) -> Values:
    """Return the signs, with none for a negative divisor. If all instances agree, their rows can stay shared."""
    signs = np.where(arrays.is_divisor, np.maximum(signs, 0), signs)
    flat = signs.reshape(-1, signs.shape[-1])
    return flat[0] if len(flat) and (flat == flat[0]).all() else signs


def _in_any_instance(mask: Mask) -> Bool[np.ndarray, " denominators"]:
    return np.any(mask, axis=tuple(range(mask.ndim - 1)))


def _representatives(arrays: Arrays, chosen: Mask) -> Int[np.ndarray, " denominators"]:
    """Return for each chosen denominator the first that equals it, so that they can share a solve; else -1."""
    first: dict[bytes, int] = {}
    representatives = np.full(arrays.denominators, -1)
    for k in np.flatnonzero(_in_any_instance(chosen)).tolist():
        den = sparse.Sparse.of(sparse.rows_of(arrays.den, np.array([k])))
        content = den.pattern.columns.tobytes() + den.values.tobytes() + arrays.den0[..., k].tobytes()
        representatives[k] = first.setdefault(content, k)
    return representatives


def _distinct(representatives: Int[np.ndarray, " denominators"]) -> Int[np.ndarray, " distinct"]:
    return np.unique(representatives[representatives >= 0])


def _slopes(arrays: Arrays, chosen: Int[np.ndarray, " chosen"]) -> Float[np.ndarray, "*batch chosen variables"]:
    """Return the slopes of denominators that need solves of their own. Raises ValueError if they are too many."""
    if len(chosen) * arrays.den.shape[-1] > MOST_NUMBERS:
        raise ValueError(
            f"the bounds alone do not keep {len(chosen):,} denominators in constraints away from zero, and the model is"
            " too large to check each by a solve; give their variables bounds that do, or multiply them out"
        )
    return sparse.dense(sparse.rows_of(arrays.den, chosen))


def _magnitudes(arrays: Arrays, x: Float[np.ndarray, "*batch variables"]) -> Float[np.ndarray, "*batch variables"]:
    """Return |x|, for the size of a denominator's terms. A floor keeps noise at the origin from counting."""
    floor = np.where(arrays.traits["integrality"], 0, LEAST_ROW_SIZE)  # a whole number has no noise
    return np.maximum(np.abs(x), floor)


def _failure(status: Int[np.ndarray, "*shape"]) -> Int[np.ndarray, "*shape"]:
    """Return TIME_LIMIT or NUMERICAL_ERROR where a solve has settled nothing, and 0 elsewhere."""
    is_stuck = np.isin(status, [Status.NODE_LIMIT, Status.NUMERICAL_ERROR])
    return np.select([status == Status.TIME_LIMIT, is_stuck], [Status.TIME_LIMIT, Status.NUMERICAL_ERROR], 0)


# Step 1: the bounds


def _box_is_traced(arrays: Arrays) -> bool:
    return is_traced((arrays.den, arrays.den0, arrays.fields["lb"], arrays.fields["ub"]))


def _box(arrays: Arrays) -> tuple[np.ndarray, np.ndarray]:
    """Return the bounds, with those of integers moved inward to whole numbers."""
    is_integer: np.ndarray = arrays.traits["integrality"]
    lb: np.ndarray = arrays.fields["lb"]
    ub: np.ndarray = arrays.fields["ub"]
    return np.where(is_integer, np.ceil(lb), lb), np.where(is_integer, np.floor(ub), ub)


def _least_on_box(arrays: Arrays) -> dict[int, Values]:
    """Return for the sides 1 and -1 the least of side * D within the bounds, over the size of its terms there."""
    lb, ub = _box(arrays)
    low, high = intervals.ranges(arrays.den, lb, ub)
    # Between -|lb| and |ub|, all terms at one end have one sign, so they add up to their size.
    low_size, high_size = intervals.ranges(arrays.den, -np.abs(lb), np.abs(ub))

    def relative(least: Values, size: Values) -> Values:
        size = np.abs(size) + np.abs(arrays.den0)
        return np.where(np.isinf(least) | (size == 0), np.sign(least), least / size)

    return {1: relative(low + arrays.den0, low_size), -1: relative(-high - arrays.den0, high_size)}


# Step 2: the linear constraints


def _signs_on_region(arrays: Arrays, subsolver: Subsolver) -> tuple[Signs, Mask]:
    """Return the signs, and whether each denominator may reach zero."""
    least = _least_on_box(arrays)
    failure = np.zeros(1, int)
    conflict = np.array(None)
    for side in (1, -1):
        in_doubt = (least[side] <= ZERO_SUM) & (least[-side] < -ZERO_SUM)
        if not in_doubt.any():
            continue
        representatives = _representatives(arrays, in_doubt)
        lacks_sign = (in_doubt & (least[side] < -ZERO_SUM)).any()
        if not lacks_sign and len(_distinct(representatives)) > _SOLVES_FOR_A_TRIAL:
            continue
        found = _least_on_region(arrays, side, representatives, subsolver)
        least[side] = np.fmax(least[side], found.least)
        failure = np.maximum(failure, found.failure)
        conflict = found.conflict
    clearance = np.maximum(least[1], least[-1])
    # NaN compares false and so gets a sign, which leaves it to the solver to report the invalid data.
    value = np.select([clearance < -ZERO_SUM, least[-1] > least[1]], [0.0, -1.0], 1.0)
    signs = Signs(_allowed(arrays, value), failure=np.where(value == 0, failure, 0), conflict=conflict)
    return signs, np.abs(clearance) <= ZERO_SUM


def _least_on_region(
    arrays: Arrays, side: int, representatives: Int[np.ndarray, " denominators"], subsolver: Subsolver
) -> _OnRegion:
    """Minimise side * D under the linear constraints. The bound proves a sign, and the point only refutes one."""
    solved = _distinct(representatives)
    den = side * _slopes(arrays, solved)
    den0 = side * arrays.den0[..., solved]
    unit = margins.unit_of(den)
    problem = linear_problem(den / unit[..., None], den0 / unit, _linear_region(arrays), arrays.traits["integrality"])
    result = subsolver.solve(problem, atol=FEASIBLE)

    status = result.status
    bound = unit * result.bound
    size = np.maximum(np.vecdot(np.abs(den), _magnitudes(arrays, result.x)) + np.abs(den0), TINY)
    at_point = (np.vecdot(den, result.x) + den0) / size

    has_no_point = np.isin(status, [Status.INFEASIBLE, Status.INVALID_DATA])
    is_refuted = at_point < -ZERO_SUM
    is_positive = bound > ZERO_SUM * size
    is_not_negative = bound >= -FEASIBLE * np.maximum(size, unit)  # zero, within the gap that was asked for
    least = np.select([has_no_point, is_refuted, is_positive, is_not_negative], [1.0, -1.0, 1.0, 0.0], -1.0)

    failure = np.where(is_refuted, 0, _failure(status))

    places = np.searchsorted(solved, representatives)
    was_solved = representatives >= 0
    conflict = _among_all_rows(arrays, result._conflict[..., 0])
    return _OnRegion(np.where(was_solved, least[..., places], -1.0), was_solved * failure[..., places], conflict)


def _linear_region(arrays: Arrays) -> Fields:
    """Return the bounds and the rows without a denominator, with a last batch axis for the denominators."""
    region = {name: arrays.fields[name] for name in ("lb", "ub")}
    for kind, denominators in arrays.sign_of.items():
        region[f"A_{kind}"] = sparse.rows_of(arrays.fields[f"A_{kind}"], denominators < 0)
        region[f"b_{kind}"] = arrays.fields[f"b_{kind}"][..., denominators < 0]
    for name, field in region.items():
        batch = field.shape[: field.ndim - len(fields.CORE_AXES[name])]
        array = sparse.entries(field)
        first = (0,) * len(batch)
        all_agree = 0 not in batch and (array == array[first]).all()
        region[name] = sparse.with_entries(field, array[first] if all_agree else np.expand_dims(array, len(batch)))
    return region


def _among_all_rows(arrays: Arrays, conflicts: Conflicts) -> Conflicts:
    """Return conflicts of the linear region, with their rows counted as the Problem counts them."""
    inequalities = np.flatnonzero(arrays.sign_of["ub"] < 0).tolist()
    equalities = np.flatnonzero(arrays.sign_of["eq"] < 0).tolist()

    @cache
    def recounted(conflict: Conflict | None) -> Conflict | None:
        if conflict is None:
            return None
        ub = tuple(inequalities[k] for k in conflict.ub)
        eq = tuple(equalities[k] for k in conflict.eq)
        return conflict._replace(ub=ub, eq=eq)

    return np.fromiter(map(recounted, conflicts.flat), object).reshape(conflicts.shape)


# Step 3: margins


def _with_margins(arrays: Arrays, signs: Signs, wanted: Mask, subsolver: Subsolver) -> Signs:
    """Return the signs with the margins that can be proven for the wanted denominators.

    An instance keeps its margins only if they leave it a point. So no margin row is ever part of a conflict.
    """
    margin = margins.margin_within(_gaps(arrays, signs, wanted, subsolver))
    has_margin = margin > 0
    any_point = _feasibility_problem(arrays, signs._replace(margin=margin), margin.shape[:-1])
    status = subsolver.solve_where(any_point, has_margin.any(-1)).status[..., None]
    kept_margin = np.where(status == Status.OPTIMAL, margin, 0.0)
    nowhere = has_margin & (status == Status.INFEASIBLE)
    return signs._replace(margin=kept_margin, nowhere=nowhere)


def _feasibility_problem(arrays: Arrays, signs: Signs, batch: tuple[int, ...]) -> Problem:
    """Return the Problem of finding any point that satisfies the multiplied-out constraints."""
    integrality = arrays.traits["integrality"]
    return linear_problem(np.zeros(len(integrality)), np.zeros(batch), arrays.multiplied_out(signs), integrality)


def _gaps(arrays: Arrays, signs: Signs, wanted: Mask, subsolver: Subsolver) -> Values:
    """Return a proven bound below the nonzero values of sign * D for each wanted denominator, or 0."""
    integrality = arrays.traits["integrality"]
    den = signs.value[..., None] * _slopes(arrays, np.arange(arrays.denominators))
    den0 = signs.value * arrays.den0
    lb, ub = _box(arrays)
    gaps = np.where(wanted, margins.gap_by_arithmetic(den, den0, lb, ub, integrality), 0.0)

    sought = wanted & (gaps == 0)
    searches = len(_distinct(_representatives(arrays, sought)))
    if searches > _SOLVES_FOR_A_TRIAL:  # an instance whose best point has no zero needs none of them
        trial = _trial(arrays, signs, sought, subsolver)
        is_settled = (trial.status == Status.OPTIMAL) & ~is_zero_at(arrays, signs, trial.x).any(-1)
        sought = sought & ~is_settled[..., None]
    if not sought.any():
        return gaps

    region = arrays.multiplied_out(signs)
    batch = _feasibility_problem(arrays, signs, sought.shape[:-1]).batch_shape
    sought = np.broadcast_to(sought, (*batch, arrays.denominators))
    representatives = _representatives(arrays, sought)
    for k in _distinct(representatives):
        gap = margins.gap_by_search(den[..., k, :], den0[..., k], region, integrality, sought[..., k], subsolver)
        gaps = np.where(sought & (representatives == k), gap[..., None], gaps)
    return gaps


def _has_firm_margin(arrays: Arrays, signs: Signs) -> Mask:
    """Return where a margin is so wide that no solve can mistake a zero for a point beyond it."""
    lb, ub = _box(arrays)
    reach = np.maximum(np.abs(lb), np.abs(ub))
    _, largest_terms = intervals.ranges(arrays.den, -reach, reach)
    return signs.margin > FIRM_MARGIN * (largest_terms + np.abs(arrays.den0))


# Step 4: a trial solve


def _after_trial(arrays: Arrays, signs: Signs, touching: Mask, subsolver: Subsolver) -> Signs:
    """Return the signs with a mark on each touching denominator that is zero at the best point."""
    trial = _trial(arrays, signs, touching, subsolver)
    status = trial.status[..., None]
    # The solve that follows will report a numerical error by itself.
    failure = np.where(touching & (status != Status.NUMERICAL_ERROR), _failure(status), 0)
    undefined = touching & (failure == 0) & is_zero_at(arrays, signs, trial.x)

    # If the margins left no point but the rows alone leave some, then all of those have a zero denominator.
    nowhere = signs.nowhere & ~np.isin(status, [Status.INFEASIBLE, Status.INVALID_DATA])
    # A ray has no best point. It stands unless a denominator is zero throughout.
    runs_away = (status == Status.UNBOUNDED) & np.isnan(trial.x[..., :1])
    nowhere = nowhere | _is_zero_throughout(arrays, signs, touching & runs_away, subsolver)
    has_point = undefined.any(-1, keepdims=True)
    loses_sign = (failure > 0) | (nowhere & ~has_point)
    return signs._replace(
        value=_allowed(arrays, np.where(loses_sign, 0.0, signs.value)),
        undefined=undefined,
        nowhere=nowhere & (undefined | ~has_point),
        failure=np.maximum(signs.failure, failure),
    )


def _trial(arrays: Arrays, signs: Signs, chosen: Mask, subsolver: Subsolver) -> Outcome:
    """Solve the model itself, in the instances that have a chosen denominator."""
    return subsolver.solve_where(arrays.problem(signs, chosen.shape[:-1]), chosen.any(-1))


def _is_zero_throughout(arrays: Arrays, signs: Signs, chosen: Mask, subsolver: Subsolver) -> Mask:
    """Return the chosen denominators that are zero even where the multiplied-out constraints let them be largest."""
    is_zero = np.zeros(chosen.shape, bool)
    region = arrays.multiplied_out(signs)
    sought = np.flatnonzero(_in_any_instance(chosen))
    den = signs.value[..., sought, None] * _slopes(arrays, sought)
    slopes = den / margins.unit_of(den)[..., None]
    for place, k in enumerate(sought):
        problem = linear_problem(
            -slopes[..., place, :], np.zeros(chosen.shape[:-1]), region, arrays.traits["integrality"]
        )
        largest = subsolver.solve_where(problem, chosen[..., k], atol=FEASIBLE)
        is_zero[..., k] = (largest.status == Status.OPTIMAL) & is_zero_at(arrays, signs, largest.x)[..., k]
    return is_zero


def is_zero_at(arrays: Arrays, signs: Signs, x: Float[np.ndarray, "*batch variables"]) -> Mask:
    """Return the denominators that are zero at x, but for rounding."""
    size = sparse.times(abs(arrays.den), _magnitudes(arrays, x)) + np.abs(arrays.den0)
    return signs.value * (sparse.times(arrays.den, x) + arrays.den0) <= ZERO_SUM * np.maximum(size, TINY)


# Under JAX


def _through_callback(arrays: Arrays, rounded: frozenset[str]) -> Signs:
    """Return the signs and the margins from the host, once the traced values are known. They have no derivative."""
    import jax

    from jaxslr.derivatives.callback import call_host, callback_devices, from_words, to_words

    named = arrays.fields | {"D": arrays.den, "D0": arrays.den0}
    ranks = {name: len(axes) for name, axes in fields.CORE_AXES.items()} | {"D": 2, "D0": 1}
    count = arrays.denominators
    subsolver = Subsolver(callback_devices(None), rounded, NEVER)
    in_float32 = jax.dtypes.canonicalize_dtype(float) == np.float32

    def batch_of(named: dict[str, Any]) -> tuple[int, ...]:
        return np.broadcast_shapes(*(array.shape[: array.ndim - ranks[name]] for name, array in named.items()))

    batch = batch_of(named)
    known = {name: array for name, array in named.items() if not is_traced(array)}
    aligned = {name: with_rank(array, len(batch) + ranks[name]) for name, array in named.items() if name not in known}
    traced = jax.tree.map(to_words, aligned)
    outline = arrays._replace(fields={}, den=None, den0=None)  # the callback must hold no tracer

    def on_host(words: dict[str, Any]) -> np.ndarray:
        filled = known | jax.tree.map(from_words, words)
        own_fields = {name: filled[name] for name in fields.CORE_AXES}
        concrete = outline._replace(fields=own_fields, den=filled["D"], den0=filled["D0"])
        shape = (*batch_of(filled), count)
        parts = [np.broadcast_to(part, shape) for part in _signs_and_exponents(concrete, subsolver, in_float32)]
        return np.concatenate(parts, axis=-1, dtype=np.float32)

    answer = call_host(on_host, jax.ShapeDtypeStruct((*batch, 2 * count), np.float32), traced)
    exponents = answer[..., count:].astype(float)
    return Signs(answer[..., :count], margin=jax.numpy.exp2(exponents))


def _signs_and_exponents(arrays: Arrays, subsolver: Subsolver, in_float32: bool) -> tuple[Values, Values]:
    """Return the signs and the base-2 logarithms of the margins, for a callback.

    A traced Problem cannot grow a ratio to mark an undefined constraint, so such a denominator gets no sign. Nor does
    one whose margin float32 would lose beside its constant.
    """
    try:
        with np.errstate(all="ignore"):
            signs = _by_solving(arrays, subsolver)
            is_lost = in_float32 & (signs.margin > 0) & (signs.margin <= FLOAT32_ROUNDING * np.abs(arrays.den0))
            return np.where(signs.undefined | is_lost, 0.0, signs.value), np.log2(signs.margin)
    except Exception:  # raising in a callback is undefined behaviour; a NaN sign fails its instance
        logging.getLogger("jaxslr").exception("the signs of denominators failed inside a JAX callback")
        return np.array(np.nan), np.array(-np.inf)

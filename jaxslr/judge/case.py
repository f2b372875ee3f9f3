"""What the judge goes by: the user's data, screened for faults, and what has been established about it so far."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxslr import fields, reasons, sparse
from jaxslr.batches import stretched
from jaxslr.fields import Instances, Traits
from jaxslr.options import Options
from jaxslr.reasons import Cause, Place, Reason, Reasons
from jaxslr.result import Conflict
from jaxslr.runtime.engine import Engine
from jaxslr.subproblems import Subproblems
from jaxslr.tolerances import INFINITE, LP_SHARE, ROUNDING

LIMITS = ("b_ub", "b_eq", "lb", "ub")  # the fields that may be infinite

Items = Bool[np.ndarray, "#batch items"]


class Case(NamedTuple):
    """The instances of one block, with all that is asked of them."""

    instances: Instances
    traits: Traits
    options: Options
    deadline: float
    fault: Reasons  # why an instance cannot be searched at all
    mark: Reasons  # where a ratio was 0/0 everywhere, as a model's is if a constraint is undefined at its optimum
    engine: Engine | None = None  # for the re-check of many small instances

    @property
    def size(self) -> int:
        return len(self.fault)


class Points(NamedTuple):
    """Points that meet the user's constraints, with their values as minimised."""

    x: Float[np.ndarray, "batch variables"]  # NaN where there is none
    value: Float[np.ndarray, " batch"]  # +inf where there is none
    error: Float[np.ndarray, " batch"]  # of the value
    size: Float[np.ndarray, " batch"]  # of the terms that add up to it
    leader: Int[np.ndarray, " batch"]  # the ratio that counts, if only one does
    duals: Float[np.ndarray, "batch rows"]
    nonbasic: Int[np.ndarray, "batch variables"]  # on a large region it has no columns
    unattained: Reasons  # where x is only on its way to infinity or to a 0/0
    exact: Shaped[np.ndarray, " batch"]  # an exactly feasible point with this value, if one has been found

    @property
    def found(self) -> Bool[np.ndarray, " batch"]:
        return self.value < np.inf

    def merit(self, options: Options) -> Float[np.ndarray, " batch"]:
        """Return what decides between points: the least is best. A limit loses to a point that all but ties with it."""
        return self.value + self.error + reasons.present(self.unattained) * LP_SHARE * options.tolerance(self.value)

    def cutoff(self, options: Options) -> Float[np.ndarray, " batch"]:
        """Return the least bound that proves each point optimal."""
        return self.value + self.error - (1 - ROUNDING) * options.tolerance(self.value)

    def discard(self, index: Int[np.ndarray, " chosen"]) -> None:
        """Forget these points."""
        self.x[index] = np.nan
        self.value[index] = np.inf
        self.error[index] = 0
        self.size[index] = 0
        self.unattained[index] = None
        self.exact[index] = None


class Standing(NamedTuple):
    """What has been established about each instance. Only the judge writes to it, and does so in place."""

    best: Points
    nodes: Int[np.ndarray, " batch"]
    no_optimum: Reasons  # a reason that ends the search
    has_relaxed_point: Bool[np.ndarray, " batch"]  # the constraints can be met, if integers may be fractional
    has_whole_pole: Bool[np.ndarray, " batch"]  # they can be met with whole numbers, at a zero denominator
    rests_on_highs: Bool[np.ndarray, " batch"]  # some bound is that of HiGHS's own branch and bound

    def is_open(self, subproblems: Subproblems, options: Options) -> Bool[np.ndarray, " subproblems"]:
        """Return which subproblems may hold a point that beats their instance's best by more than the tolerance."""
        return subproblems.bound < self.best.cutoff(options)[subproblems.owner]

    @staticmethod
    def at_start(case: Case) -> "Standing":
        """Return the standing in which only the faults of the data are known."""
        count, variables = case.instances.lb.shape
        rows = case.instances.b_ub.shape[1] + case.instances.b_eq.shape[1]
        no_points = Points(
            x=np.full((count, variables), np.nan),
            value=np.full(count, np.inf),
            error=np.zeros(count),
            size=np.zeros(count),
            leader=np.zeros(count, int),
            duals=np.full((count, rows), np.nan),
            nonbasic=np.full((count, 0 if case.instances.is_sparse else variables), -1),
            unattained=reasons.no_reasons(count),
            exact=np.full(count, None),
        )
        return Standing(
            best=no_points,
            nodes=np.zeros(count, int),
            no_optimum=case.fault.copy(),
            has_relaxed_point=np.zeros(count, bool),
            has_whole_pole=np.zeros(count, bool),
            rests_on_highs=np.zeros(count, bool),
        )


def screen(instances: Instances, traits: Traits, options: Options, deadline: float) -> Case:
    """Return the case of these instances, with a reason for each whose data has a fault."""
    count = len(instances.c0)
    given = fields.distinct(instances)
    fault = reasons.no_reasons(count)
    if not _is_sound(given):
        bad_numbers = [_bad_number(name, field, count) for name, field in given._asdict().items()]
        given = given._replace(**{name: _with_infinities(getattr(given, name)) for name in LIMITS})
        fault = reasons.first_of(*bad_numbers, *_impossible_limits(given, count))
        instances = fields.repeated(given, count)

    mark = reasons.no_reasons(count)
    is_mark = (given.num0 == 0) & (given.den0 == 0)
    if is_mark.any():
        is_mark = stretched(is_mark & ~given.num.any(2) & ~given.den.any(2), count)
        for ratio in np.flatnonzero(is_mark.any(0))[::-1].tolist():
            mark[is_mark[:, ratio]] = Reason(Cause.MARKED, (Place("ratio alone", (ratio,)),))
        instances = _without_marks(instances, traits, is_mark)
    return Case(instances, traits, options, deadline, fault, mark)


def _is_sound(given: Instances) -> bool:
    """Return whether all is as it should be. Most data is, and this spares it the search for what is wrong."""
    numbers = fields.pooled(field for name, field in given._asdict().items() if name not in ("b_ub", "lb", "ub"))
    limits = np.concatenate([given.b_ub, -given.lb, given.ub], axis=None)
    return bool(
        all(array.min(initial=0) > -INFINITE and array.max(initial=0) < INFINITE for array in numbers)
        and ((np.abs(limits) < INFINITE) | (limits == np.inf)).all()
        and (given.lb <= given.ub).all()
    )


def _with_infinities(limits: Float[np.ndarray, "#batch items"]) -> Float[np.ndarray, "#batch items"]:
    is_endless = np.abs(limits) >= INFINITE
    return np.where(is_endless, limits * np.inf, limits) if is_endless.any() else limits


def _bad_number(name: str, field: Float[np.ndarray, "#batch ..."], count: int) -> Reasons:
    """Return a reason for each instance in which this field has a NaN, or a coefficient that is too large."""
    numbers = sparse.entries(field)
    is_bad = np.isnan(numbers) if name in LIMITS else ~(np.abs(numbers) < INFINITE)
    wanted = "a number" if name in LIMITS else f"a finite number below {INFINITE:g}"
    why = reasons.no_reasons(len(field))
    for k in np.flatnonzero(is_bad.reshape(len(field), -1).any(1)):
        entry = tuple(np.argwhere(is_bad[k])[0].tolist())
        number = "NaN" if np.isnan(numbers[k][entry]) else str(numbers[k][entry])
        if isinstance(field, sparse.Sparse):
            entry = (field.pattern.rows.item(entry), field.pattern.columns.item(entry))
        why[k] = Reason(Cause.BAD_NUMBER, (Place(name, entry), number, wanted))
    return stretched(why, count)


def _impossible_limits(given: Instances, count: int) -> list[Reasons]:
    """Return the reasons for each kind of limit that nothing meets. The first such limit is the conflict."""

    def infinite(name: str, kind: str, is_bad: Items, number: str) -> Reasons:
        why = reasons.no_reasons(len(is_bad))
        for k in np.flatnonzero(is_bad.any(0))[::-1].tolist():
            why[is_bad[:, k]] = Reason(Cause.IMPOSSIBLE_LIMIT, (Place(name, (k,)), number, Conflict(**{kind: (k,)})))
        return stretched(why, count)

    is_crossed = given.lb - given.ub > ROUNDING * np.minimum(np.abs(given.lb), np.abs(given.ub))
    crossed = reasons.no_reasons(len(is_crossed))
    for k in np.flatnonzero(is_crossed.any(0))[::-1].tolist():
        details = Place("bounds"), Place("x", (k,)), Conflict(lower=(k,), upper=(k,))
        crossed[is_crossed[:, k]] = Reason(Cause.CROSSED_BOUNDS, details)
    return [
        infinite("lb", "lower", given.lb == np.inf, "infinite"),
        infinite("ub", "upper", given.ub == -np.inf, "-inf"),
        stretched(crossed, count),
        infinite("b_ub", "ub", given.b_ub == -np.inf, "-inf"),
        infinite("b_eq", "eq", np.isinf(given.b_eq), "infinite"),
    ]


def _without_marks(instances: Instances, traits: Traits, is_mark: Bool[np.ndarray, "batch ratios"]) -> Instances:
    """Return the instances with each ratio that has no coefficient at all replaced by one that changes nothing."""
    if not is_mark.any():
        return instances
    instances = instances._replace(den0=np.where(is_mark, 1.0, instances.den0))
    if traits.reduce == "sum":
        return instances
    # The extreme of some ratios is the same if one of them comes twice.
    each = np.arange(len(is_mark))[:, None]
    source = np.where(is_mark, is_mark.argmin(1)[:, None], np.arange(is_mark.shape[1]))
    return instances._replace(**{name: getattr(instances, name)[each, source] for name in fields.RATIOS})

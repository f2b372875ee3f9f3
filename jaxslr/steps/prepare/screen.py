"""Faults that show in the data itself, and the first box."""

import numpy as np
from jaxtyping import Bool, Float

from jaxslr.batches import stretched
from jaxslr.fields import Instances, distinct, pooled, repeated
from jaxslr.lp import Polytope, intervals
from jaxslr.result import Conflict, Status
from jaxslr.steps.results import NO_POINT, Verdict, verdict
from jaxslr.tolerances import INFINITE, ROUNDING

LIMITS = ("b_ub", "b_eq", "lb", "ub")  # the fields that may be infinite


def screen(instances: Instances) -> tuple[Instances, list[Verdict]]:
    """The data with a harmless problem in place of each instance that has bad values, and the verdicts on those."""
    count = len(instances.c0)
    given = distinct(instances)
    if _is_sound(given):
        return instances, []
    verdicts = [each for name, field in given._asdict().items() for each in _invalid(name, field, count)]
    b_ub, b_eq, lb, ub = (_with_infinities(getattr(given, name)) for name in LIMITS)
    crossed = lb - ub > ROUNDING * np.minimum(np.abs(lb), np.abs(ub))
    verdicts += [
        _impossible("lb[{}] is infinite", lb == np.inf, count, "lower"),
        _impossible("ub[{}] is -inf", ub == -np.inf, count, "upper"),
        _impossible("lb and ub leave no value for x[{}]", crossed, count, "lower", "upper"),
        _impossible("b_ub[{}] is -inf", b_ub == -np.inf, count, "ub"),
        _impossible("b_eq[{}] is infinite", np.isinf(b_eq), count, "eq"),
    ]
    lb, ub = (lb, ub) if (lb <= ub).all() else (np.minimum(lb, ub), np.maximum(lb, ub))
    given = given._replace(b_ub=b_ub, b_eq=b_eq, lb=lb, ub=ub)

    good = np.ones(count, bool)
    good[np.concatenate([each.index for each in verdicts])] = False
    if not good.all():
        # A field that a good instance shares is harmless already.
        given = Instances(*(a if len(a) < count and good.any() else np.where(good, a.T, 1.0).T for a in given))
    return repeated(given, count), verdicts


def first_box(instances: Instances) -> tuple[Float[np.ndarray, "batch 2 variables"], Verdict]:
    """The bounds, shrunk by the rows one at a time; and the verdict on instances where they cross."""
    count = len(instances.c0)
    region = region_of(distinct(instances))
    shrunk = intervals.propagate(region)
    if np.isinf(shrunk.hi - shrunk.lo).any():  # bounds written as rows take one pass, and what they imply another
        again = intervals.propagate(shrunk)
        open_box = np.isinf(shrunk.hi - shrunk.lo).any(1, keepdims=True)
        shrunk = shrunk._replace(lo=np.where(open_box, again.lo, shrunk.lo), hi=np.where(open_box, again.hi, shrunk.hi))
    crossed = (shrunk.lo > shrunk.hi).any(1, keepdims=True)  # such a box says nothing of the region's scale
    box = np.stack([np.where(crossed, region.lo, shrunk.lo), np.where(crossed, region.hi, shrunk.hi)], axis=1)
    return stretched(box, count), verdict(stretched(crossed, count), Status.INFEASIBLE, NO_POINT)


def region_of(instances: Instances) -> Polytope:
    """The rows of A_ub, then those of A_eq, and the bounds. A leading axis of length 1 is shared."""

    def joined(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        count = max(len(first), len(second))
        return np.concatenate([stretched(a, count) for a in (first, second)], axis=1)

    _, _, _, _, _, _, _, A_ub, b_ub, A_eq, b_eq, lb, ub = instances
    return Polytope(joined(A_ub, A_eq), joined(np.full(b_ub[:1].shape, -np.inf), b_eq), joined(b_ub, b_eq), lb, ub)


def _is_sound(given: Instances) -> bool:
    """Whether all is as it should be. Most data is, and this spares it the search for what is wrong."""
    numbers = pooled(field for name, field in given._asdict().items() if name not in ("b_ub", "lb", "ub"))
    limits = np.concatenate([given.b_ub, -given.lb, given.ub], axis=None)
    return bool(
        all(array.min(initial=0) > -INFINITE and array.max(initial=0) < INFINITE for array in numbers)
        and ((np.abs(limits) < INFINITE) | (limits == np.inf)).all()
        and (given.lb <= given.ub).all()
    )


def _with_infinities(limits: Float[np.ndarray, "batch items"]) -> Float[np.ndarray, "batch items"]:
    endless = np.abs(limits) >= INFINITE
    return np.where(endless, limits * np.inf, limits) if endless.any() else limits


def _invalid(name: str, field: Float[np.ndarray, "batch ..."], count: int) -> list[Verdict]:
    if not (bad := np.isnan(field) if name in LIMITS else ~(np.abs(field) < INFINITE)).any():
        return []
    field = stretched(field, count)
    bad = stretched(bad, count)

    def message(k: int) -> str:
        place = tuple(np.argwhere(bad[k])[0].tolist())
        wanted = "a number" if name in LIMITS else f"a finite number below {INFINITE:g}"
        return f"{name}{list(place) if place else ''} is {str(field[k][place]).replace('nan', 'NaN')}. Give {wanted}."

    return [verdict(bad.reshape(count, -1).any(1), Status.INVALID_DATA, message)]


def _impossible(cause: str, bad: Bool[np.ndarray, "#batch items"], count: int, *kinds: str) -> Verdict:
    """The verdict on instances with a limit that nothing meets. The first such item is their conflict."""
    instance, item = stretched(bad, count).nonzero()
    index, first = np.unique(instance, return_index=True)
    items, inverse = np.unique(item[first], return_inverse=True)
    messages = np.array([NO_POINT.replace(".", f": {cause.format(k)}.", 1) for k in items.tolist()], object)
    conflicts = np.fromiter((Conflict(**dict.fromkeys(kinds, (k,))) for k in items.tolist()), object)
    return Verdict(index, Status.INFEASIBLE, messages[inverse], conflicts[inverse])

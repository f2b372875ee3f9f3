"""The way back to the user's terms, and the only place that says OPTIMAL."""

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxslr import batches
from jaxslr.fields import Instances, Traits
from jaxslr.options import Options
from jaxslr.relaxations.presolved import Incumbent, Largest, Objective, apply
from jaxslr.result import Result, Status
from jaxslr.search import Stop
from jaxslr.steps.evaluation import marks, terms_at, vanishes
from jaxslr.steps.limits import at_infinity, at_zero_over_zero
from jaxslr.steps.prepare import Normal
from jaxslr.steps.results import NO_POINT, PENDING, listed, verdict, with_verdicts
from jaxslr.tolerances import EPS, FEASIBLE, LEAST_ROW_SIZE, LEEWAY, LP_SHARE

APPROACH = 10.0 ** -np.r_[:12, 12:60:3]  # steps from an undefined point toward the interior

CLOSED = "The global optimum, proven to within the tolerance."
UNATTAINED = "The objective only approaches a limit, about {:.7g}, at infinity along {}. Bound or normalise them."
AT_POLE = "The objective is best where the denominator of {} is zero. Add a constraint that keeps it away from zero."
MARKED = (
    "Ratio {} is 0/0 everywhere, which is how a model marks a constraint that is 0/0 at the best point."
    " x is the optimum of the other terms."
)
OUT_OF_NODES = "The node limit came before the gap closed. Raise node_limit, or loosen atol."


def conclude(
    instances: Instances,
    traits: Traits,
    normal: Normal,
    incumbent: Incumbent,
    bound: Float[np.ndarray, " batch"],
    stop: Int[np.ndarray, " batch"],
    options: Options,
) -> Result:
    """The results that these incumbents and bounds of the normal form stand for. A paused instance stays pending."""
    z = incumbent.point
    x = _user_point(instances, normal, z)
    if (undefined := vanishes(instances, x)).any():
        interior = _user_point(instances, normal, normal.interior)
        enough = np.where(undefined.any(1), incumbent.value + LP_SHARE * options.tolerance(incumbent.value), -np.inf)
        x, step = _approached(instances, traits, x, interior, enough)
        undefined &= (step < LEEWAY)[:, None]  # after a longer one, the point was only tied with an ordinary one
    result = judged(instances, traits, x, bound, _size(normal.objective, z), incumbent.duals, normal.row_unit, options)

    closed = result.status == Status.OPTIMAL
    far = at_infinity(normal.box, z)
    undefined |= at_zero_over_zero(normal.objective, normal.touching, z)
    limit = np.round(result.value, 8) + 0.0
    mark = marks(instances)
    return with_verdicts(
        result,
        [
            verdict(
                closed & far.any(1), Status.UNBOUNDED, lambda k: UNATTAINED.format(limit[k], listed("x[{}]", far[k]))
            ),
            verdict(closed & mark.any(1), Status.ZERO_DENOMINATOR, lambda k: MARKED.format(mark[k].argmax())),
            verdict(
                closed & undefined.any(1),
                Status.ZERO_DENOMINATOR,
                lambda k: AT_POLE.format(listed("ratio {}", undefined[k])),
            ),
            verdict((bound == np.inf) & np.isinf(incumbent.value), Status.INFEASIBLE, NO_POINT),
            verdict(~closed & (stop == Stop.NODE_LIMIT), Status.NODE_LIMIT, OUT_OF_NODES),
            verdict(~closed & (stop != Stop.PAUSED), Status.NUMERICAL_ERROR, ""),
        ],
    )


def judged(
    instances: Instances,
    traits: Traits,
    x: Float[np.ndarray, "batch variables"],
    bound: Float[np.ndarray, " batch"],
    size: Float[np.ndarray, " batch"],
    duals: Float[np.ndarray, "batch rows"],
    row_unit: Float[np.ndarray, "#batch rows"],
    options: Options,
) -> Result:
    """OPTIMAL where, by the user's own data, x is feasible and its value meets the bound; and pending elsewhere.

    The bound and the duals are those of a scaled minimisation. Making it rounded each coefficient by a few parts in
    1e16, and `size` is that of the terms of its objective at x.
    """
    sign = -1.0 if traits.maximize else 1.0
    terms = terms_at(instances, traits.reduce, x)
    value = terms.sum(1)
    bound = bound - 16 * EPS * np.nan_to_num(size + np.abs(terms).sum(1))
    found = np.isfinite(value) & _feasible(instances, x, row_unit)
    closed = found & (np.abs(sign * value - bound) <= options.tolerance(value))
    bound = np.where(found, np.minimum(bound, sign * value), np.where(bound < np.inf, bound, -np.inf))
    duals = sign * duals / row_unit + 0.0
    x, value, duals = (a if found.all() else np.where(found, a.T, np.nan).T for a in (x, value, duals))
    return Result(
        status=np.where(closed, Status.OPTIMAL, PENDING),
        message=np.array(["", CLOSED], object)[closed * 1],
        x=x,
        value=value,
        bound=sign * bound,
        nodes=np.zeros(len(x), int),
        verified=np.zeros(len(x), bool),
        dual_ub=duals[:, : instances.b_ub.shape[1]],
        dual_eq=duals[:, instances.b_ub.shape[1] :],
        _exact=np.full(len(x), None),
        _conflict=np.full(len(x), None),
    )


def merit(result: Result, sign: int, options: Options) -> Float[np.ndarray, " batch"]:
    """Which of several results to prefer: the least. A limit loses to an ordinary point that all but ties with it."""
    limit = np.isin(result.status, [Status.UNBOUNDED, Status.ZERO_DENOMINATOR])
    value = sign * result.value + limit * LP_SHARE * options.tolerance(result.value)
    return np.where(np.isnan(value), np.inf, value)


def _size(objective: Objective, z: Float[np.ndarray, "batch columns"]) -> Float[np.ndarray, " batch"]:
    """The size of the terms of the ratios that count at z."""
    bottom = apply(objective.den, z)
    sizes = apply(np.abs(objective.num), np.abs(z)) / bottom
    if not isinstance(objective, Largest):
        return sizes.sum(1)
    ratios = apply(objective.num, z) / bottom
    return (sizes * (ratios + FEASIBLE * sizes >= ratios.max(1, keepdims=True))).max(1)


def _user_point(
    instances: Instances, normal: Normal, z: Float[np.ndarray, "batch columns"]
) -> Float[np.ndarray, "batch variables"]:
    x = np.clip(
        normal.origin + normal.unit * np.clip(z, normal.box[:, 0], normal.box[:, 1])[:, :-1], instances.lb, instances.ub
    )
    on_lb = (z == normal.region.lo)[:, :-1]
    on_ub = (z == normal.region.hi)[:, :-1]
    on_bounds = np.where(on_lb, instances.lb, np.where(on_ub, instances.ub, x))
    return on_bounds if normal.step is None else np.where(normal.step[:, :-1] > 0, np.rint(x) + 0.0, on_bounds)


def _approached(
    instances: Instances,
    traits: Traits,
    x: Float[np.ndarray, "batch variables"],
    interior: Float[np.ndarray, "batch variables"],
    enough: Float[np.ndarray, " batch"],
) -> tuple[Float[np.ndarray, "batch variables"], Float[np.ndarray, " batch"]]:
    """The points after the longest step toward the interior that leaves a value good enough; and that step, or 0."""
    moved = x.copy()
    taken = np.zeros(len(x))
    sign = -1 if traits.maximize else 1
    for step in APPROACH:
        near = np.clip(x + step * (interior - x), instances.lb, instances.ub)
        good = (taken == 0) & (sign * terms_at(instances, traits.reduce, near).sum(1) <= enough)
        good &= ~vanishes(instances, near).any(1)
        moved[good] = near[good]
        taken[good] = step
    return moved, taken


def _feasible(
    instances: Instances, x: Float[np.ndarray, "batch variables"], row_unit: Float[np.ndarray, "#batch rows"]
) -> Bool[np.ndarray, " batch"]:
    """Whether each x satisfies its rows."""
    on_ub, on_eq = (batches.apply(rows, x) for rows in (instances.A_ub, instances.A_eq))
    excess = [on_ub - instances.b_ub, np.abs(on_eq - instances.b_eq)]
    size_needed = np.concatenate(excess, axis=1) / FEASIBLE - LEAST_ROW_SIZE * row_unit
    feasible = ~np.isnan(size_needed).any(1)
    instance, row = np.nonzero(size_needed > 0)
    if not len(row):
        return feasible
    for rows, first in ((instances.A_ub, 0), (instances.A_eq, instances.b_ub.shape[1])):
        k = np.flatnonzero((first <= row) & (row < first + rows.shape[1]))
        size = np.abs(rows[instance[k], row[k] - first] * x[instance[k]]).sum(1)
        feasible[instance[k][~(size >= size_needed[instance[k], row[k]])]] = False
    return feasible

"""One ratio over rows that the instances share: a few LPs on one tableau, and no search.

The matrix is scaled once, and the LPs are a `sweep`. What this cannot prove stays pending, for the general method.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from jaxslr.fields import Instances, Traits, distinct
from jaxslr.lp import Polytope, intervals
from jaxslr.lp.extremes import Clock, Extremes, sweep_minima
from jaxslr.lp.program import in_units, power_of_two
from jaxslr.options import Options
from jaxslr.result import Result, Status
from jaxslr.runtime.engine import Engine
from jaxslr.runtime.trees import take
from jaxslr.steps.postsolve import judged
from jaxslr.steps.prepare.farkas import proven_empty
from jaxslr.steps.prepare.floors import ratio_floor
from jaxslr.steps.prepare.penalties import capped
from jaxslr.steps.prepare.screen import region_of, screen
from jaxslr.steps.prepare.units import natural_units, typical
from jaxslr.steps.results import with_verdicts
from jaxslr.steps.verify import verified
from jaxslr.tolerances import SPREAD, TOUCHING, VANISHING, WORKING_EDGE

BLOCK_ENTRIES = 2**18  # in the points and duals of one block
RUN_LENGTH = 64  # instances in one lane
BALANCE_ITERATIONS = 5  # if that is too few, the general method takes over


Forms = Float[np.ndarray, "#batch columns"]


def suits(arrays: Mapping[str, np.ndarray], traits: Traits, options: Options) -> bool:
    """Whether a Problem's arrays hold single ratios, or linear objectives, over one matrix."""
    shared = all(
        not any(stride and length > 1 for stride, length in zip(a.strides, a.shape[:-2])) or not a.size
        for a in (arrays["A_ub"], arrays["A_eq"])
    )
    one_term = arrays["num"].shape[-2] == 1 and not (arrays["c"].any() and arrays["den"].any())
    return shared and one_term and options.method == "auto" and not traits.integers


def capacity(like: Result) -> int:
    """How many instances with such results make a block."""
    return max(1, BLOCK_ENTRIES // (like.x.shape[1] + like.dual_ub.shape[1] + like.dual_eq.shape[1]))


def solve(instances: Instances, maximize: bool, options: Options, engine: Engine, deadline: float) -> Result:
    """The results that LPs prove. Raises TimeoutError soon after the deadline."""
    screened, verdicts = screen(instances)
    given = distinct(capped(screened, maximize)[0])
    count = len(instances.c0)
    region, num, den, unit, row_unit = _scaled(given, maximize)
    extremes = Extremes(engine, 0, RUN_LENGTH, Clock(deadline))
    sign, least_den = _denominator(region, den, extremes)
    num = sign[:, None] * num
    den = sign[:, None] * den
    least = sweep_minima(region, num, den, extremes)
    least = least if len(least.value) == count else take(least, np.zeros(count, int))

    touching = least_den == 0
    floor = ratio_floor(take(least, np.s_[:, None]), num[:, None], least_den[:, None], touching[:, None], region)[:, 0]
    floor = np.where(np.isfinite(floor + least_den), floor, -np.inf)
    z = least.point
    on_ray = least.ray.any(1)
    # From a 0/0, a ray attains its limit at once. From any other vertex it only approaches it, however closely.
    attained = ~on_ray | (np.vecdot(den, z) < TOUCHING)
    if on_ray.any():
        z = z + least.ray / np.where(on_ray, np.vecdot(den, least.ray), 1)[:, None]
    bottom = np.vecdot(den, z)
    x = z[:, :-1] * unit
    bound = floor + (-given.c0 if maximize else given.c0)
    x[~(attained & (bottom > touching / SPREAD))] = np.nan
    for faulty in verdicts:  # what was solved in their place says nothing about them
        x[faulty.index] = np.nan
        bound[faulty.index] = -np.inf
    size = np.vecdot(np.abs(num), np.abs(z)) / bottom + np.abs(given.c0)
    result = judged(screened, Traits(maximize), x, bound, size, least.duals / bottom[:, None], row_unit, options)

    verdicts.append(proven_empty(screened, np.flatnonzero(least.empty), least.duals[least.empty], row_unit))
    result = replace(result, nodes=np.ones(count, int) * (result.status == Status.OPTIMAL))
    return verified(screened, Traits(maximize), with_verdicts(result, verdicts), least.nonbasic, options, deadline)


def _scaled(
    given: Instances, maximize: bool
) -> tuple[Polytope, Forms, Forms, Float[np.ndarray, " variables"], Float[np.ndarray, "1 rows"]]:
    """The region, the numerator and the denominator of a minimisation in z = (x / unit, 1); and the units."""
    num, den = (
        _appended(slopes[:, 0], constant) for slopes, constant in ((given.num, given.num0), (given.den, given.den0))
    )
    num = (-given.weights if maximize else given.weights) * num
    if given.c.any():
        num = num + (-given.den0 if maximize else given.den0) * _appended(given.c, np.zeros((1, 1)))
    _, m1, n = given.A_ub.shape
    m2 = given.A_eq.shape[1]
    one = np.ones((1, 1))
    rows = np.zeros((1, m1 + m2, n + 1))
    region = region_of(given._replace(A_ub=one[:, :0], A_eq=one[:, :0]))
    rows[0, :m1, :n] = given.A_ub[0]
    rows[0, m1:, :n] = given.A_eq[0]
    region = region._replace(rows=rows, lo=_appended(region.lo, one), hi=_appended(region.hi, one))

    sizes = np.zeros((3 + m1 + m2, n + 1))
    limits = typical(region.row_hi)
    np.abs(rows[0], out=sizes[3:])
    sizes[0] = typical(num)
    sizes[1] = typical(den)
    sizes[3:, -1] = np.where(limits < np.inf, limits, 0)
    width = typical(region.hi - region.lo)[None, :-1]
    natural = natural_units(sizes[None], 1, width, 0 * sizes[:1, :-1], BALANCE_ITERATIONS)
    unit = np.append(power_of_two(np.minimum(np.maximum(width, natural / WORKING_EDGE), natural)), 1)
    region, row_unit = in_units(region, unit)
    den_unit = power_of_two(np.abs(den * unit).max(1, keepdims=True))
    return region, num * (unit / den_unit), den * (unit / den_unit), unit[:-1], row_unit


def _appended(matrix: Float[np.ndarray, "#batch variables"], column: Float[np.ndarray, "#batch 1"]) -> Forms:
    joined = np.empty((max(len(matrix), len(column)), matrix.shape[1] + 1))
    joined[:, :-1] = matrix
    joined[:, -1:] = column
    return joined


def _denominator(
    region: Polytope, den: Forms, extremes: Extremes
) -> tuple[Float[np.ndarray, " #batch"], Float[np.ndarray, " #batch"]]:
    """The sign of each denominator, and a bound >= 0 below its magnitude; NaN unless it is shown to keep that sign.

    Each way to show it is dearer than the last: the bounds, an LP on the hull of all the regions, and one on each.
    """
    hull = Polytope(
        region.rows, *(extreme(ends, axis=0, keepdims=True) for extreme, ends in zip([np.min, np.max] * 2, region[1:]))
    )
    least, greatest = (end[:, 0] for end in intervals.ranges(den[:, None], hull.lo, hull.hi))
    sign = np.where((greatest <= 0) & (least < 0), -1.0, 1.0)
    clearance = np.maximum(least, -greatest)
    found = np.nan
    for where in (hull, region) if len(den) == 1 and max(map(len, region)) > 1 else (region,):
        if (clearance > 1 / SPREAD).all():
            break
        lowest = sweep_minima(where, sign[:, None] * den, 0 * den, extremes)
        if (lowest.value < -TOUCHING).all() and len(den) == 1:  # it may be negative throughout
            other = sweep_minima(where, -sign[:, None] * den, 0 * den, extremes)
            sign, lowest = (-sign, other) if (other.value >= -TOUCHING).all() else (sign, lowest)
        found = lowest.value
        clearance = np.fmax(clearance, lowest.bound)
    keeps_sign = (clearance >= 0) | ((found >= -TOUCHING) & (clearance >= -VANISHING))
    return sign, np.where(keeps_sign, np.maximum(clearance, 0), np.nan)

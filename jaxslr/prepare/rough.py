"""Open regions, and denominators that come near zero.

Only points that beat the incumbent matter, and linear cuts say much about those. Often they close the region and
keep it from every pole. What is still open after them is closed by a change of chart.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from jaxslr.engine import take
from jaxslr.incumbents import Incumbents
from jaxslr.ledger import Ledger, listed
from jaxslr.lp.safe import ENDLESS
from jaxslr.objective import Objective, apply
from jaxslr.prepare.charts import charted
from jaxslr.prepare.extremes import Extremes, with_idle_rows
from jaxslr.prepare.normal import constant_numerators
from jaxslr.prepare.survey import LP_FAILED, Floors, Survey, floors, resurvey
from jaxslr.result import Status

LEVEL = 1e-9  # along a ray of size 1, a form of size 1 that changes by less is constant
LEEWAY = 1e-3  # cuts stay this share clear of the incumbent, so that the region keeps an interior

POLE = "The objective improves without limit as the denominator of {} nears zero. Add a constraint that keeps it away."
RUNAWAY = "The objective runs away without limit along {}. Bound these variables."
UNDECIDED = (
    "Terms of the objective grow without limit in both directions along {}, and may cancel. Bound these variables."
)


def tame(survey: Survey, extremes: Extremes, incumbents: Incumbents, ledger: Ledger) -> Iterator[Survey]:
    """Settle the instances that have no floor. Gives the others, with ranges that a relaxation can work on."""
    least = floors(survey, extremes)
    pole = (least.found == -np.inf) & ~least.ray.any(2)
    ledger.settle(np.isnan(least.found).any(1), Status.NUMERICAL_ERROR, LP_FAILED, survey.index)
    ledger.settle(
        pole.any(1), Status.ZERO_DENOMINATOR, lambda k: POLE.format(listed("ratio {}", pole[k])), survey.index
    )
    centre = survey.landmarks.mean(1, keepdims=True)
    starts = np.concatenate([survey.landmarks, least.point, centre, centre + 1e3 * least.ray], axis=1)
    # A vertex may be a pole but for rounding, and descent cannot start from there.
    incumbents.offer_best(
        survey.index,
        starts + 1e-3 * (centre - starts) / np.maximum(1, 1e-3 * np.abs(centre - starts).max(2, keepdims=True)),
    )
    best = incumbents.best.point[survey.index, None]
    _settle_runaways(survey, np.concatenate([starts, best], axis=1), least.ray, best, ledger)
    if not (alive := ledger.pending[survey.index]).any():
        return
    survey = _cut(take(survey, alive), take(least, alive), extremes, incumbents, ledger)
    if not (alive := ledger.pending[survey.index]).any():
        return
    survey = resurvey(take(survey, alive), extremes)
    level, rest = constant_numerators(survey.objective)
    settled = (survey.steady | (np.isfinite(level) & (rest.num[..., -1] >= 0))).all(1)
    yield take(survey, settled)
    if not settled.all():
        yield from _closed(take(survey, ~settled), extremes)


def _settle_runaways(
    survey: Survey,
    points: Float[np.ndarray, "batch points columns"],
    rays: Float[np.ndarray, "batch rays columns"],
    best: Float[np.ndarray, "batch 1 columns"],
    ledger: Ledger,
) -> None:
    """Look for a point and a ray along which the objective has a negative slope for ever."""
    (num, den, linear, _), region = survey.objective, survey.region
    open_ended = np.where(best > 0, region.hi[:, None] == np.inf, region.lo[:, None] == -np.inf)
    rays = np.concatenate([rays, np.where(open_ended & (np.abs(best) > 1 / LEVEL), best, 0)], axis=1)
    rays = np.nan_to_num(rays / np.abs(rays).max(2, keepdims=True))
    rates = rays @ region.rows.mT
    stays = ((rates <= LEVEL) | (region.row_hi[:, None] == np.inf)) & (
        (rates >= -LEVEL) | (region.row_lo[:, None] == -np.inf)
    )
    # A ratio whose denominator grows has a limit; the others are linear along the ray.
    level = np.abs(rays @ den.mT) <= LEVEL * (np.abs(rays) @ np.abs(den).mT)
    bottoms = den @ points.mT
    slope = np.where(level, rays @ num.mT, 0) @ (1 / bottoms) + apply(rays, linear)[..., None]
    size = (
        np.where(level, np.abs(rays) @ np.abs(num).mT, 0) @ (1 / bottoms)
        + apply(np.abs(rays), np.abs(linear))[..., None]
    )
    size = size + 1e-4 * (np.abs(num).max(2)[:, None] @ (1 / bottoms) + np.abs(linear).max(1)[:, None, None])
    falls = stays.all(2) & ((slope < -LEVEL * size) & (bottoms > LEVEL).all(1, keepdims=True)).any(2)
    ledger.settle(
        falls.any(1), Status.UNBOUNDED, lambda k: RUNAWAY.format(_along(rays[k, falls[k].argmax()])), survey.index
    )


def _cut(survey: Survey, least: Floors, extremes: Extremes, incumbents: Incumbents, ledger: Ledger) -> Survey:
    """Add the rows `minorant <= incumbent` and `ratio <= incumbent - floors of the other terms`."""
    num, den, _, offset = survey.objective
    value = incumbents.value[survey.index] - offset
    ledger.settle(np.isinf(value), Status.NUMERICAL_ERROR, LP_FAILED, survey.index)
    minorant, constant = _minorant(survey, least, extremes)
    room = value - constant
    room = room + LEEWAY * np.abs(room) + 1e-9 * np.abs(value) + LEEWAY * np.abs(minorant).max(1)
    survey = _with_cuts(survey, minorant[:, None], room[:, None])

    least = floors(survey._replace(region=with_idle_rows(survey.region, num.shape[1])), extremes)
    bottomless = np.isinf(least.level).any(1)
    ledger.settle(bottomless & ~least.ray.any((1, 2)), Status.NUMERICAL_ERROR, LP_FAILED, survey.index)
    ledger.settle(
        bottomless,
        Status.NUMERICAL_ERROR,
        lambda k: UNDECIDED.format(_along(np.abs(least.ray[k]).sum(0))),
        survey.index,
    )
    slack = np.maximum(value - least.level.sum(1), 0) * (1 + LEEWAY) + 1e-9 * np.abs(least.level).sum(1)
    ceiling = least.level[:, :-1] + slack[:, None] + LEEWAY**2 * np.abs(num).max(2)
    return _with_cuts(survey, num - ceiling[..., None] * den, np.zeros_like(ceiling))


def _minorant(
    survey: Survey, least: Floors, extremes: Extremes
) -> tuple[Float[np.ndarray, "batch columns"], Float[np.ndarray, " batch"]]:
    """A form and a constant below the objective: P / D >= t + (P - t D) / d, if (P - t D) (d - D) >= 0.

    That holds for the ratio's least value t and the greatest d, and also for its greatest t and the least d.
    """
    num, den, linear, _ = survey.objective
    level, divisor = least.level[:, :-1], np.where(survey.den_range[:, 1] < ENDLESS, survey.den_range[:, 1], np.inf)
    if (falling := np.isinf(level)).any():
        level = np.where(falling, -floors(survey, extremes, -1).level[:, :-1], level)
        divisor = np.where(falling, survey.den_range[:, 0], divisor)
    return linear + ((num - level[..., None] * den) / divisor[..., None]).sum(1), level.sum(1)


def _with_cuts(
    survey: Survey, rows: Float[np.ndarray, "batch cuts columns"], limits: Float[np.ndarray, "batch cuts"]
) -> Survey:
    size = np.abs(rows).max(2)
    usable = np.isfinite(size + limits) & (size > 0)
    rows, limits = np.where(usable[..., None], rows / size[..., None], 0), np.where(usable, limits / size, np.inf)
    return survey._replace(region=survey.region.with_rows(rows, np.full_like(limits, -np.inf), limits))


def _closed(survey: Survey, extremes: Extremes) -> Iterator[Survey]:
    """Pass to the chart in which the denominators sum to 1. The linear term becomes one more ratio, over tau."""
    num, den, linear, offset = survey.objective
    num = np.concatenate([num, linear[:, None]], axis=1)
    den = np.concatenate([den, np.broadcast_to(np.eye(linear.shape[1])[-1], linear.shape)[:, None]], axis=1)
    den_range = np.pad(survey.den_range, ((0, 0), (0, 0), (0, 1)), constant_values=1)
    live = np.abs(num).max(2) > 0
    h, h_range = (den * live[..., None]).sum(1), np.where(live[:, None], den_range, 0).sum(2)
    objective = Objective(num, np.where(live[..., None], den, h[:, None]), 0 * linear, offset)
    # In the chart, a bound of 1e12 is a row that rounding cannot tell from tau >= 0. Dropping it keeps bounds valid.
    lo, hi = survey.region.lo, survey.region.hi
    region = survey.region._replace(lo=np.where(lo < -ENDLESS, -np.inf, lo), hi=np.where(hi > ENDLESS, np.inf, hi))
    h_range[~np.isfinite(region.hi - region.lo).all(1), 1] = np.inf
    for _, part in charted(survey._replace(region=region, objective=objective, den_range=den_range), h, h_range):
        yield resurvey(part._replace(den_range=np.ones_like(part.den_range) * [[0], [1 + 1e-12]]), extremes)


def _along(ray: Float[np.ndarray, " columns"]) -> str:
    return listed("x[{}]", np.abs(ray[:-1]) > LEVEL * np.abs(ray).max())

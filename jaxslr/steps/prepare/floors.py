"""The first bound and the first incumbent: each term's least value, and descent from where it is taken."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxslr.lp import Basis, Polytope
from jaxslr.lp.extremes import Extremes
from jaxslr.lp.fractional import Minima, Programs
from jaxslr.relaxations.chords import convexity, tangent_bound
from jaxslr.relaxations.presolved import Presolved
from jaxslr.runtime.trees import kept, take, with_part
from jaxslr.search.incumbents import Polisher
from jaxslr.steps.limits import may_be_limit
from jaxslr.steps.prepare.findings import Estimate, Step, Tools
from jaxslr.tolerances import CANCELLED, EPS, ROUNDING, SEARCH_SHARE, SPREAD, WORKING_EDGE


def with_floors(presolved: Presolved, extremes: Extremes) -> tuple[Presolved, Minima]:
    """The instances with a floor under each term, and the LPs that gave them: each ratio's, then the linear term's."""
    floors, least, basis = term_floors(presolved, extremes, 1)
    floor = np.maximum(floors[:, :-1], presolved.floor)
    if not presolved.steady.all():
        floor = np.maximum(floor, _mediant_floor(presolved))
    return presolved._replace(floor=floor, linear_floor=floors[:, -1], basis=basis), least


def _mediant_floor(presolved: Presolved) -> Float[np.ndarray, "batch ratios"]:
    """A bound below each ratio that is a weighted mean: the least of its parts. It holds however small D is."""
    num, den, _, _ = presolved.objective
    lo, hi = presolved.box[:, :, None].swapaxes(0, 1)
    sign = np.where(lo == hi, np.sign(lo), np.where(lo >= 0, 1, np.where(hi <= 0, -1, np.nan)))
    top, bottom = (np.where(form == 0, 0, sign * form) for form in (num, den))
    least = np.where(bottom > 0, top / bottom, np.where((bottom == 0) & (top >= 0), np.inf, -np.inf)).min(2)
    return np.where(np.isfinite(least), least - ROUNDING * np.abs(least), -np.inf)


def term_floors(
    presolved: Presolved, extremes: Extremes, sign: int
) -> tuple[Float[np.ndarray, "batch terms"], Minima, Basis | None]:
    """A bound below each term times `sign`, or -inf; the LPs behind them, and their last basis."""
    num, den, linear, _ = presolved.objective
    tops = sign * np.concatenate([num, linear[:, None]], axis=1)
    bottoms = np.pad(den, ((0, 0), (0, 1), (0, 0)))
    least, basis = extremes.solve(presolved.region, Programs(tops, bottoms))
    ratios = ratio_floor(
        take(least, np.s_[:, :-1]), num, presolved.den_range[:, 0], presolved.touching, presolved.region
    )
    floors = np.concatenate([ratios, least.bound[:, -1:]], axis=1)
    return np.where(np.isfinite(floors + least.value), floors, -np.inf), least, basis


def ratio_floor(
    least: Minima,
    num: Float[np.ndarray, "*batch ratios columns"],
    least_den: Float[np.ndarray, "*batch ratios"],
    touching: Bool[np.ndarray, "*batch ratios"],
    region: Polytope,
) -> Float[np.ndarray, "*batch ratios"]:
    """A bound below each ratio: if P - t D >= -e on the region, then P / D >= t - e / D."""
    shortfall = np.maximum(-least.bound, 0)
    if touching.any():
        # Where D can vanish, no float64 multipliers show that e = 0; an e of rounding size is taken at a steady D.
        reach = np.clip((region.hi - region.lo).max(-1, keepdims=True), 1, WORKING_EDGE)
        rounding = touching & (shortfall <= 2 * CANCELLED * reach * np.abs(num).max(-1))
        least_den = np.maximum(least_den, rounding / SPREAD)
    return least.value - np.where(shortfall > 0, shortfall / least_den, 0)


def with_incumbent(
    presolved: Presolved, points: Float[np.ndarray, "batch points columns"], polisher: Polisher
) -> Presolved:
    """The instances, of which those without an incumbent have descended from the best of these points."""
    return descended(presolved, np.isinf(presolved.incumbent.value), points, polisher)


def descended(
    presolved: Presolved,
    chosen: Bool[Any, " batch"],
    points: Float[np.ndarray, "batch points columns"],
    polisher: Polisher,
) -> Presolved:
    """The instances after the chosen ones have descended from the best of these points."""
    if not chosen.any():
        return presolved
    index = presolved.index[chosen]
    start = polisher.best_of(index, points[chosen])
    better = polisher.improved(take(presolved.incumbent, chosen), index, start)
    best = better.point if presolved.step is None else np.where(np.isnan(better.point), start, better.point)
    incumbent, best_point = with_part((presolved.incumbent, presolved.best_point), chosen, (better, best))
    return presolved._replace(incumbent=incumbent, best_point=best_point)


def still_open(presolved: Presolved, tools: Tools) -> Step:
    """The instances whose gap neither their floors nor, if they are convex, one tangent plane can close."""
    terms = np.column_stack([presolved.floor, presolved.linear_floor, presolved.objective.offset])
    bound = terms.sum(1) - terms.shape[1] * EPS * np.abs(terms).sum(1)
    value = presolved.incumbent.value
    cutoff = value - SEARCH_SHARE * tools.options.tolerance(value)
    parts = convexity(presolved)
    if (convex := parts.convex.all(1) & (bound < cutoff) & np.isfinite(value)).any():
        bound[convex] = np.maximum(
            bound[convex], tangent_bound(take(presolved, convex), take(parts, convex), tools.extremes)
        )
    yield Estimate(presolved.index, presolved.incumbent, bound)
    # A limit may be tied with an ordinary point, which only a search can find.
    closed = (bound >= cutoff) & ~may_be_limit(presolved)
    return kept(presolved, ~closed)

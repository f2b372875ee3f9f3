"""The root of the search: a floor under each term, a first incumbent, and the table in which they are kept."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxslr import reasons
from jaxslr.batches import may_hold
from jaxslr.lp import Basis, Polytope
from jaxslr.lp.extremes import Extremes
from jaxslr.lp.fractional import Minima, Programs
from jaxslr.reasons import Cause, Reasons
from jaxslr.relaxations.chords import convexity, tangent_bound
from jaxslr.relaxations.interface import Incumbent, Objective, Plan, Presolved
from jaxslr.runtime.trees import kept, put, take, with_part
from jaxslr.search.incumbents import Polisher
from jaxslr.search.normal import Effort, Scaled, intersection, is_cheap_to_enclose
from jaxslr.search.witnesses import may_be_limit
from jaxslr.sizes import LARGEST_TABLEAU
from jaxslr.tolerances import CANCELLED, ROUNDING, SEARCH_SHARE, SPREAD, WORKING_EDGE

COST_RANGE = 2.0**14  # a cost that is farther above the least one excuses no rounding in the other columns

Points = Float[np.ndarray, "batch points columns"]


class Root:
    """The work at the root writes what it finds here as it goes, so that a deadline loses none of it."""

    def __init__(self, scaled: Scaled) -> None:
        normal = scaled.normal
        self.options = scaled.options
        self.effort = scaled.effort
        self.extremes = scaled.extremes
        self.size = normal.size
        deadline = scaled.extremes.clock.deadline
        self.polisher = Polisher(scaled.extremes.engine, normal.polishing, normal.touching.any(), deadline)
        self.findings = scaled.findings
        self.incumbent = Incumbent.none(normal.region)
        self.plans: list[Plan] = []

    def settle(self, presolved: Presolved, why: Reasons, witness: Points | None = None) -> Presolved:
        """Record the reasons why some subproblems need no search, and return the others."""
        settled = reasons.present(why)
        index = presolved.index[settled]
        self.findings.reason[index] = why[settled]
        if witness is not None:
            self.findings.witness[index] = witness[settled]
        return kept(presolved, ~settled)

    def estimate(self, presolved: Presolved, bound: Float[np.ndarray, " batch"] | float = -np.inf) -> None:
        """Record the subproblems' incumbents, and a bound for each."""
        put(self.incumbent, presolved.index, presolved.incumbent)
        self.findings.bound[presolved.index] = np.fmax(self.findings.bound[presolved.index], bound)

    def fits(self, presolved: Presolved, entries: int) -> bool:
        """Return whether any subproblem is left for a step that needs a matrix with so many entries."""
        if entries > LARGEST_TABLEAU:
            everyone = np.ones(len(presolved.index), bool)
            self.settle(presolved, reasons.where(everyone, Cause.TOO_LARGE, entries, LARGEST_TABLEAU))
        return entries <= LARGEST_TABLEAU and len(presolved.index) > 0

    def descend(self, presolved: Presolved, chosen: Bool[Any, " batch"], points: Points) -> Presolved:
        """Return the subproblems after the chosen ones have descended from the best of these points."""
        if not chosen.any():
            return presolved
        index: Int[np.ndarray, " chosen"] = presolved.index[chosen]
        start = self.polisher.best_of(index, points[chosen])
        better = self.polisher.improved(take(presolved.incumbent, chosen), index, start)
        best_point = better.point
        if presolved.step is not None:  # rounding may have left no point, and the relaxations need one to aim at
            best_point = np.where(np.isnan(best_point), start, best_point)
        return presolved._replace(
            incumbent=with_part(presolved.incumbent, chosen, better),
            best_point=with_part(presolved.best_point, chosen, best_point),
        )

    def with_new_ranges(self, presolved: Presolved) -> Presolved:
        """Return the subproblems with their box and their denominators' ranges found again, for a changed region."""
        region = presolved.region
        if self.effort == Effort.TIGHT or is_cheap_to_enclose(region):
            region, _ = self.extremes.enclose(region, region.lo.shape[1])
        ranges = self.extremes.ranges(region, presolved.objective.den)
        usable = ~np.isnan(ranges.found).any(1, keepdims=True)
        den_range = np.where(usable, intersection(presolved.den_range, ranges.safe), presolved.den_range)
        return presolved._replace(region=region, den_range=den_range, points=ranges.points)

    def still_open(self, presolved: Presolved) -> Presolved:
        """Return the subproblems whose gap neither their floors nor, if they are convex, one tangent plane closes."""
        bound = presolved.sum_of_floors
        value = presolved.incumbent.value
        cutoff = value - SEARCH_SHARE * self.options.tolerance(value)

        parts = convexity(presolved)
        convex = parts.convex.all(1) & (bound < cutoff) & np.isfinite(value)
        if convex.any():
            tangent = tangent_bound(take(presolved, convex), take(parts, convex), self.extremes)
            bound[convex] = np.maximum(bound[convex], tangent)
        self.estimate(presolved, bound)

        # A limit may be tied with an ordinary point, which only a search can find.
        closed = (bound >= cutoff) & ~may_be_limit(presolved)
        return kept(presolved, ~closed)


def with_floors(presolved: Presolved, extremes: Extremes) -> tuple[Presolved, Minima]:
    """Return the subproblems with a floor under each term, and the LPs that gave them. The linear term's is last."""
    floors, least, basis = term_floors(presolved, extremes, 1)
    floor = np.maximum(floors[:, :-1], presolved.floor)
    if not presolved.steady.all():
        floor = np.maximum(floor, _mediant_floor(presolved))
    return presolved._replace(floor=floor, linear_floor=floors[:, -1], basis=basis), least


def _mediant_floor(presolved: Presolved) -> Float[np.ndarray, "batch ratios"]:
    """Return a bound below each ratio that is a weighted mean: the least of its parts. It holds however small D is."""
    lo = presolved.region.lo[:, None]
    hi = presolved.region.hi[:, None]
    sign = np.select([lo == hi, lo >= 0, hi <= 0], [np.sign(lo), 1, -1], np.nan)
    top = np.where(presolved.objective.num == 0, 0, sign * presolved.objective.num)
    bottom = np.where(presolved.objective.den == 0, 0, sign * presolved.objective.den)
    parts = np.select([bottom > 0, (bottom == 0) & (top >= 0)], [top / bottom, np.inf], -np.inf)
    least = parts.min(2)
    return np.where(np.isfinite(least), least - ROUNDING * np.abs(least), -np.inf)


def term_floors(
    presolved: Presolved, extremes: Extremes, sign: int
) -> tuple[Float[np.ndarray, "batch terms"], Minima, Basis | None]:
    """Return a bound below each term times `sign`, or -inf; the LPs behind them; and their last basis."""
    least, basis = extremes.solve(presolved.region, term_programs(presolved.objective, sign))
    return floors_from(least, presolved), least, basis


# The rest serves a batch on the host and one lane alike.


def term_programs(objective: Objective, sign: int) -> Programs:
    """Return the programs that minimise each term times `sign`. The linear term's is last."""
    xp = objective.num.__array_namespace__()
    linear = objective.linear[..., None, :]
    tops = sign * xp.concatenate([objective.num, linear], axis=-2)
    bottoms = xp.concatenate([objective.den, xp.zeros_like(linear)], axis=-2)
    return Programs(tops, bottoms)


def floors_from(least: Minima, presolved: Presolved) -> Float[Any, "*batch terms"]:
    """Return a bound below each term, or -inf, from the minima of its `term_programs`."""
    xp = presolved.xp
    of_ratios = least._replace(value=least.value[..., :-1], bound=least.bound[..., :-1])
    least_den = presolved.den_range[..., 0, :]
    ratios = ratio_floor(of_ratios, presolved.objective.num, least_den, presolved.touching, presolved.region)
    floors = xp.concatenate([ratios, least.bound[..., -1:]], axis=-1)
    return xp.where(xp.isfinite(floors + least.value), floors, -np.inf)


def ratio_floor(
    least: Minima,
    num: Float[Any, "*batch ratios columns"],
    least_den: Float[Any, "*batch ratios"],
    touching: Bool[Any, "*batch ratios"],
    region: Polytope,
) -> Float[Any, "*batch ratios"]:
    """Return a bound below each ratio: if P - t D >= -e on the region, then P / D >= t - e / D."""
    xp = least.bound.__array_namespace__()
    shortfall = xp.maximum(-least.bound, 0)
    if may_hold(touching):
        # Where D can vanish, no float64 multipliers show that e = 0. An e of rounding size is taken at a steady D.
        costs = xp.abs(num)
        size = xp.minimum(costs.max(-1), COST_RANGE * xp.where(costs > 0, costs, np.inf).min(-1))
        reach = xp.clip((region.hi - region.lo).max(-1, keepdims=True), 1, WORKING_EDGE)
        rounding = touching & (shortfall <= 2 * CANCELLED * reach * size)
        least_den = xp.maximum(least_den, rounding / SPREAD)
    return least.value - xp.where(shortfall > 0, shortfall / least_den, 0)

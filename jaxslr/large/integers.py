"""Dinkelbach's steps with whole numbers, each of which is a MIP. Here alone, HiGHS's own bound is taken on trust."""

import time
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxslr.large import dinkelbach
from jaxslr.large.dinkelbach import MOST_STEPS, Optimum, PerRatio, Ratios
from jaxslr.large.highs import Least, Outcome, Solver, Vector
from jaxslr.options import Options
from jaxslr.tolerances import SEARCH_SHARE, SPREAD


class WholeOptimum(NamedTuple):
    """What the MIPs have found so far. Its floor is +inf if there is no whole point."""

    optimum: Optimum
    nodes: int


class Steps(NamedTuple):
    """One instance, whose limits the solver has."""

    solver: Solver
    ratios: Ratios
    least_den: PerRatio
    whole: Bool[np.ndarray, " variables"]
    options: Options

    def descent(self, level: float, floor: float, allowance: float) -> Iterator[WholeOptimum]:
        """Yield what is known after each MIP, given a guess at the level and the floor of the relaxation."""
        best = Optimum(floor=floor)
        nodes = 0
        for _ in range(MOST_STEPS):
            least, floor, new_nodes = self._by_mip(best, level, allowance - nodes)
            nodes += new_nodes
            before = best
            if least.outcome == Outcome.VERTEX and not dinkelbach.is_far_out(self.solver, least.x):
                fixed = self._with_integers_fixed(least.x)
                best = (fixed if fixed.value < best.value else best)._replace(floor=max(best.floor, floor))
            if least.outcome == Outcome.EMPTY and best.x is None:
                best = best._replace(floor=np.inf)
            yield WholeOptimum(best, nodes)

            is_closed = best.value - best.floor <= SEARCH_SHARE * self.ratios.tolerance(best.value, self.options)
            if is_closed or best.floor == np.inf or nodes >= allowance:
                return
            if time.monotonic() > self.solver.context.deadline:
                raise TimeoutError
            if best.value == before.value and level == best.value:
                return
            level = best.value

    def _by_mip(self, best: Optimum, level: float, most_nodes: float) -> tuple[Least, float, int]:
        """Minimise the excess over a level. Returns the MIP's point, a bound below the ratio, and its nodes."""
        ratios = self.ratios
        scales = ratios.scales(best.x, self.solver.unit)
        least_den = np.where(self.least_den > 0, self.least_den, scales / SPREAD)
        region = self.solver.region
        whole = self.whole
        start = best.x
        if len(scales) == 1:
            form = ratios.excess(level, np.ones(1))
            divisor = least_den[0]
        else:
            region, form = dinkelbach.with_level_rows(region, ratios, level, scales)
            divisor = (least_den / scales).min()
            whole = np.append(whole, False)
            start = None if start is None else np.append(start, 0)

        search = Solver(region, form.slopes[None], self.solver.context, whole)
        gap = np.inf if start is None else ratios.tolerance(best.value, self.options) * divisor / 4
        least, nodes = search.least_whole(form, gap, start, most_nodes)
        floor = float(dinkelbach.ratio_floor(level, least.bound, divisor)) if gap < np.inf else -np.inf
        return least._replace(x=least.x[: len(self.whole)]), floor, nodes

    def _with_integers_fixed(self, x: Vector) -> Optimum:
        """Return the best point that has the whole numbers of x. If the time runs out first, that is x itself."""
        x = np.where(self.whole, np.rint(x) + 0.0, x)
        fixed = Optimum().with_point(self.ratios, x)
        region = self.solver.region
        self.solver.move_to(
            region._replace(lo=np.where(self.whole, x, region.lo), hi=np.where(self.whole, x, region.hi))
        )
        with suppress(TimeoutError):
            *_, fixed = dinkelbach.descent(self.solver, self.ratios, self.least_den, fixed.value, self.options)
        self.solver.move_to(region)
        return fixed

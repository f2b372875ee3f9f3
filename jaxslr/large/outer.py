"""The small problems on a shadow's cuts, which give each instance a bound and a target."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxslr import batches
from jaxslr.fields import Instances, Traits
from jaxslr.large.forms import Space
from jaxslr.large.regions import Index, Regions
from jaxslr.large.shadow import Shadow, broken
from jaxslr.large.small import is_one_ratio, solved
from jaxslr.options import Options
from jaxslr.runtime.scheduler import Context
from jaxslr.subproblems import Findings

# The rows of the small problems. Idle ones cost less than compiling for another shape.
ROWS_OF_ONE_RATIO = 64
ROWS_OF_SUMS = 128
ROW_GROWTH = 4
MOST_CUTS = 4000
SPREAD_CUTS = 16  # the first so many cuts, and twice as many from all over the shadow, are in every working set


class Targets(NamedTuple):
    """What the small problems have given, with their duals sorted by what they are duals of."""

    findings: Findings
    prices: Float[np.ndarray, "batch varying"]  # of the limits that vary
    cuts: Int[np.ndarray, "batch most"]  # those that have a dual
    weights: Float[np.ndarray, "batch most"]  # on their multipliers


class Outer:
    """Poses and solves the small problems.

    A sweep of one ratio gets all the cuts, since its instances then share their bases. A search pays for every row at
    every node, so once the cuts are many, each instance gets a working set: those that have cut off one of its targets,
    those nearest to its last target, and a few from all over.
    """

    def __init__(self, space: Space, regions: Regions, shadow: Shadow, traits: Traits, options: Options) -> None:
        self.space = space
        self.regions = regions
        self.shadow = shadow
        self.traits = traits
        self.options = replace(options, atol=options.atol / 4, rtol=options.rtol / 4)
        self.takes_all = is_one_ratio(space.instances._asdict(), traits)
        self._rows = ROWS_OF_ONE_RATIO if self.takes_all else ROWS_OF_SUMS
        self.has_all_cuts = True  # the last small problems did
        self._last_target = np.full((regions.count, len(space.forms)), np.nan)
        self._is_pinned = np.zeros((regions.count, 0), bool)

    def solve(self, index: Index, allowance: Float[np.ndarray, " chosen"], context: Context) -> Targets:
        """Solve these instances on their cuts."""
        cuts = self._working_sets(index)
        self.has_all_cuts = cuts.shape[1] == len(self.shadow.cuts)
        findings = solved(self._instances(index, cuts), self.traits, self.options, allowance, context)
        self._last_target[index[findings.has_point]] = findings.x[findings.has_point]

        varying = len(self.regions.varying)
        ends = np.cumsum([varying, varying, cuts.shape[1]])
        of_upper, of_lower, of_cuts, _ = np.split(findings.duals, ends, axis=1)
        priced = np.flatnonzero((np.abs(of_cuts) > 0).any(0))
        order = np.argsort(~(np.abs(of_cuts[:, priced]) > 0), axis=1, kind="stable")
        places = priced[order[:, : len(self.space.forms) + 2]]
        weights = -np.nan_to_num(np.take_along_axis(of_cuts, places, axis=1))
        return Targets(findings, of_upper - of_lower, np.take_along_axis(cuts, places, axis=1), weights)

    def pin(self, index: Index, targets: Float[np.ndarray, "chosen forms+1"]) -> Bool[np.ndarray, " chosen"]:
        """Keep for each instance one more cut: the one that its target breaks most. Returns which have such a cut."""
        self._make_room()
        is_broken = broken(self.shadow.cuts, targets) & ~self._is_pinned[index]
        has_one = np.asarray(is_broken.any(1))
        if has_one.any():
            slacks = np.where(is_broken[has_one], self._slacks(targets[has_one]), np.inf)
            self._is_pinned[index[has_one], slacks.argmin(1)] = True
        return has_one

    def _make_room(self) -> None:
        self._is_pinned = np.pad(self._is_pinned, ((0, 0), (0, len(self.shadow.cuts) - self._is_pinned.shape[1])))

    def _slacks(self, targets: Float[np.ndarray, "chosen forms+1"]) -> Float[np.ndarray, "chosen cuts"]:
        """Return how far each target is within each cut, measured by the spread of the vertices."""
        cuts = self.shadow.cuts
        vertices = self.shadow.images[self.shadow.is_vertex, :-1]
        spread = np.median(np.abs(vertices - np.median(vertices, axis=0)), axis=0)
        lengths = np.linalg.norm(cuts[:, :-1] * np.where(spread > 0, spread, 1), axis=1)
        return np.einsum("bf,cf->bc", targets, cuts / lengths[:, None])

    def _working_sets(self, index: Index) -> Int[np.ndarray, "#chosen cuts"]:
        """Return each instance's cuts. All instances share them if they are all that there are."""
        count = len(self.shadow.cuts)
        self._make_room()
        is_kept = self._is_pinned[index]
        is_kept[:, :SPREAD_CUTS] = True
        is_kept[:, :: max(count // (2 * SPREAD_CUTS), 1)] = True
        needed = count if self.takes_all else min(count, is_kept.sum(1).max() + SPREAD_CUTS)
        while self._rows < needed + 2 * len(self.regions.varying):
            self._rows *= ROW_GROWTH
        room = self._rows - 2 * len(self.regions.varying)
        if count <= room:
            return np.arange(count)[None]

        # An instance that has had no target yet borrows that of its neighbour in the batch.
        known = np.flatnonzero(~np.isnan(self._last_target[:, 0]))
        slacks = np.zeros(is_kept.shape)
        if len(known):
            neighbour = known[np.searchsorted((known[:-1] + known[1:]) / 2, index)]
            slacks = self._slacks(np.column_stack([self._last_target[neighbour], np.ones(len(index))]))
        slacks[is_kept] = -np.inf
        return np.sort(np.argpartition(slacks, room, axis=1)[:, :room], axis=1)

    def _instances(self, index: Index, places: Int[np.ndarray, "#chosen cuts"]) -> Instances:
        """Return these instances in the small space. Their rows are the limits that vary, both ways, and the cuts."""
        limited = np.vstack([self.space.limited, -self.space.limited])
        cuts = self.shadow.cuts[places]
        idle = self._rows - len(limited) - places.shape[1]
        A_ub = np.pad(batches.end_to_end(limited[None], -cuts[..., :-1]), ((0, 0), (0, idle), (0, 0)))
        b_ub = np.pad(cuts[..., -1], ((0, 0), (0, idle)), constant_values=np.inf)
        if len(limited):
            b_ub = batches.end_to_end(np.hstack([self.regions.hi[index], -self.regions.lo[index]]), b_ub)
        instances = batches.take(self.space.instances, index)
        return instances._replace(A_ub=batches.stretched(A_ub, len(index)), b_ub=batches.stretched(b_ub, len(index)))

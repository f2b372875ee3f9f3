"""The search on a large region's shadow, for any objective and for all the instances that share the region.

In each round, the dense kernels solve every open instance on the cuts, which gives its bound and a target. The
mixture of generators that is nearest to the target is a real point. If that is not good enough, the direction between
the two is the next LP, whose cut and vertex serve all instances.
"""

import time

import numpy as np
from jaxtyping import Bool, Float

from jaxslr import batches, reasons
from jaxslr.exact.objective import Objectives, estimate
from jaxslr.fields import Traits
from jaxslr.large import witnesses
from jaxslr.large.forms import Space, weighted_ratios
from jaxslr.large.highs import HighsError, Solver
from jaxslr.large.mixtures import Found, Mixtures, Projected
from jaxslr.large.outer import MOST_CUTS, Outer, Targets
from jaxslr.large.regions import Index, Regions
from jaxslr.large.shadow import Nearest, OutOfCuts, Progress, Shadow, broken
from jaxslr.large.witnesses import WITNESSED, Witness
from jaxslr.options import Options
from jaxslr.reasons import Cause, Reason
from jaxslr.regions import denominator_ranges
from jaxslr.runtime.scheduler import Context
from jaxslr.runtime.trees import take
from jaxslr.tolerances import ACTIVE, FEASIBLE, LP_SHARE, SEARCH_SHARE, VAST_EDGE

KEPT_ENTRIES = 2**25  # in the vertices and the multipliers of one shadow
LEAST_PROGRAMS = 200  # that a shadow may have, however large its region
FIRST_SAMPLE = 4  # a few instances find most of the cuts, so they go first
SAMPLE_GROWTH = 8
FIRST_BUDGET = 256  # nodes for one small problem. Until its target is a real point, that need not be the very best
BUDGET_GROWTH = 8
FIRMNESS = 1e4  # a mixture must meet the limits, and only come near its target, so those count this much more

Mask = Bool[np.ndarray, " chosen"]
Points = Float[np.ndarray, "chosen forms"]


class Search:
    """The search for instances that share a matrix. Only a search for one instance follows up a pole or a ray."""

    def __init__(
        self, space: Space, regions: Regions, solver: Solver, traits: Traits, options: Options, context: Context
    ) -> None:
        self.space = space
        self.regions = regions
        self.traits = traits
        self.options = options
        self.context = context
        most_programs = min(max(KEPT_ENTRIES // sum(regions.matrix.shape), LEAST_PROGRAMS), MOST_CUTS)
        self.shadow = Shadow(solver, space.forms, space.slacks, most_programs)
        self.outer = Outer(space, regions, self.shadow, traits, options)
        self.objectives = Objectives.of(space.instances, traits.reduce)
        self.first_ratios = witnesses.Ratios(*weighted_ratios(space.instances, 0, traits), traits.is_worst_ratio)

        count = regions.count
        self.found = Found(
            points=Mixtures.none(count, len(space.forms) + 2),
            duals=Mixtures.none(count, len(space.forms) + 2),
            prices=np.zeros(regions.lo.shape),
            bound=np.full(count, -np.inf),
            nodes=np.zeros(count, int),
            reason=reasons.no_reasons(count),
            unattained=reasons.no_reasons(count),
        )
        self.best = np.full((count, len(space.forms)), np.nan)  # each instance's best mixture
        self.value = np.full(count, np.inf)  # there, as minimised
        self.budget = np.full(count, float(FIRST_BUDGET))
        self.is_open = np.ones(count, bool)
        self.witness: Witness | None = None

    def run(self, allowance: Float[np.ndarray, " batch"]) -> Projected:
        """Search until every instance is closed, or can get no further. Raises EmptyRegion."""
        found = self.found
        try:
            self._search(allowance)
        except TimeoutError:
            found.reason[self.is_open] = Reason(Cause.OUT_OF_TIME)
        except HighsError as error:
            found.reason[self.is_open] = Reason(Cause.HIGHS_FAILED, error.args)
        except OutOfCuts:
            found.reason[self.is_open] = Reason(Cause.OUT_OF_CUTS, (self.shadow.programs,))
        if self.witness:
            found.reason[:] = self.witness.reason
            found.bound[:] = -np.inf
        generators = dict(enumerate(self.shadow.generators))
        multipliers = dict(enumerate(self.shadow.multipliers))
        return Projected(found, generators, multipliers, self.regions.varying, self.shadow.solver.unit)

    def _search(self, allowance: Float[np.ndarray, " batch"]) -> None:
        has_sides = self._enclose()
        order = np.random.default_rng(0).permutation(self.regions.count)
        sample = FIRST_SAMPLE
        while True:
            if has_sides and not self.witness:
                self.witness = witnesses.known_pole(self.shadow, self.first_ratios)
            if self.witness or not self.is_open.any():
                return
            if self.found.nodes.any() and time.monotonic() > self.context.deadline:
                raise TimeoutError
            while not self.is_open[order[:sample]].any():
                sample *= SAMPLE_GROWTH
            index = np.sort(order[:sample][self.is_open[order[:sample]]])
            self._round(index, allowance[index] - self.found.nodes[index])
            self.is_open &= self.found.nodes < allowance

    def _enclose(self) -> bool:
        """Find each end that the bounds leave open, and a vertex.

        Returns whether every denominator of the first instance keeps to one side of zero.
        """
        shadow = self.shadow
        first = batches.take(self.space.instances, np.zeros(1, int))
        [least], [greatest] = denominator_ranges(first)
        has_sides = True
        for den, k in zip(*np.unique(self.first_ratios.den, axis=0, return_index=True)):
            sides = [(den, least[k]), (-den, -greatest[k])]
            if greatest[k] <= 0:
                sides.reverse()
            has_sides &= not den[:-1].any() or any(shadow.find_side(*side) for side in sides)

        typical = np.abs(self.space.forms) @ shadow.solver.unit
        axes = np.eye(len(typical))
        for axis, end in zip(np.vstack([axes, -axes]), np.concatenate([first.lb[0], first.ub[0]])):
            is_known = (np.sign(shadow.cuts[:, :-1]) == axis).all(1).any()
            if abs(end) > VAST_EDGE * abs(axis @ typical) and not is_known:
                shadow.probe(axis)
        if not shadow.is_vertex.any():
            shadow.probe(np.zeros(len(axes)))
        return has_sides

    def _round(self, index: Index, allowance: Float[np.ndarray, " chosen"]) -> None:
        """Solve these instances on the cuts, and follow up their targets."""
        found = self.found
        targets = self.outer.solve(index, np.minimum(allowance, self.budget[index]), self.context)
        outer = targets.findings
        # An empty region is left to an LP of its own, which gives the conflict too.
        found.bound[index] = np.fmax(found.bound[index], np.where(outer.bound < np.inf, outer.bound, -np.inf))
        found.nodes[index] += np.maximum(outer.nodes, 1)
        self.context.report(0, np.max(self.value[index] - found.bound[index]))

        has_target = outer.has_point & ~reasons.caused_by(outer.reason, *WITNESSED, Cause.UNDECIDED)
        is_cut_off = np.zeros(len(index), bool)
        if has_target.any():
            is_cut_off[has_target] = self._follow(index[has_target], take(targets, has_target))
        elif self.regions.count == 1:
            outcome = witnesses.followed_up(self.shadow, self.first_ratios, outer)
            self.witness = outcome if isinstance(outcome, Witness) else None
            is_cut_off[0] = outcome == Progress.CUT_OFF
            self.outer.pin(np.repeat(index, 2), outer.witness[0])

        # Where the cuts stay as they are, only more nodes can help.
        is_closed = self.value[index] - found.bound[index] <= SEARCH_SHARE * self.options.tolerance(self.value[index])
        is_stuck = ~is_closed & ~is_cut_off
        needs_nodes = is_stuck & (outer.nodes >= self.budget[index]) & ~reasons.present(outer.reason)
        self.budget[index[needs_nodes]] *= BUDGET_GROWTH
        found.reason[index] = reasons.only(is_stuck & reasons.caused_by(outer.reason, Cause.SLOW), outer.reason)
        is_late = reasons.caused_by(outer.reason, Cause.OUT_OF_TIME)
        self.is_open[index] = is_cut_off | needs_nodes | is_late
        if is_late.any():
            raise TimeoutError

    def _follow(self, index: Index, targets: Targets) -> Mask:
        """Find a real point for each target, or a cut that takes it away. Returns which targets are cut off."""
        shadow = self.shadow
        y = targets.findings.x
        homogeneous = np.column_stack([y, np.ones(len(y))])
        # One instance alone can afford the LPs that bring its point to full accuracy.
        share = LP_SHARE**2 if self.regions.count == 1 or self.outer.takes_all else 0.6
        aims = self._values(index, y)
        aims += share * self.options.tolerance(aims)

        is_cut_off = np.zeros(len(index), bool)
        if not self.outer.has_all_cuts:
            is_cut_off = self.outer.pin(index, homogeneous)
        is_waiting = ~is_cut_off
        while is_waiting.any():
            waiting = np.flatnonzero(is_waiting)
            first = waiting[0]
            wanted = self._with_limits_used(index[waiting], y[waiting])
            nearest = shadow.nearest(np.append(wanted[0], 1))
            is_met = self._offer(nearest, index, waiting, wanted, aims[waiting], targets)
            is_waiting[waiting[is_met]] = False
            if is_met[0]:
                continue

            known = len(shadow.cuts)
            progress = self._step_toward(index, first, wanted[0], nearest, targets)
            others = waiting[~is_met]
            is_cut_off[others] = broken(shadow.cuts[known:], homogeneous[others]).any(1)
            is_cut_off[first] &= progress != Progress.NEARER
            is_waiting[others] = ~is_cut_off[others]
            is_waiting[first] = progress == Progress.NEARER
        if not self.outer.takes_all:
            self.outer.pin(index[is_cut_off], homogeneous[is_cut_off])
        return is_cut_off

    def _step_toward(
        self, index: Index, row: int, target: Float[np.ndarray, " forms"], nearest: Nearest, targets: Targets
    ) -> Progress:
        """Solve an LP toward one target. An instance alone aims at the point halfway from its best mixture.

        A cut that takes that point away takes the target too, and is nearer to where it matters (Ben-Ameur and
        Neto, 2007). That halves the rounds, for a few more LPs, which does not pay where a round serves many instances.
        """
        rows = np.array([row])
        if self.value[index[row]] < np.inf and self.regions.count == 1:
            halfway = self._with_limits_used(index[rows], (self.best[index[rows]] + target) / 2)
            beside = self.shadow.nearest(np.append(halfway, 1))
            self._offer(beside, index, rows, halfway, np.array([-np.inf]), targets)
            if beside.distance > FEASIBLE:
                progress = self.shadow.separate(np.append(halfway, 1), beside)
                if progress != Progress.NONE:
                    return progress
        return self.shadow.separate(np.append(target, 1), nearest)

    def _values(self, index: Index, y: Points) -> Float[np.ndarray, " chosen"]:
        """Return the objectives as minimised, or infinity where a denominator may be zero."""
        value, error, _, _ = estimate(batches.take(self.objectives, index), y, np.zeros_like(y))
        return np.where(error < np.inf, self.traits.sign * value, np.inf)

    def _with_limits_used(self, index: Index, y: Points) -> Points:
        """Return the targets, moved along each slack as far as their limits allow, and the vertices reach."""
        y = y.copy()
        vertices = self.shadow.images[self.shadow.is_vertex, :-1]
        for slack in self.space.slacks:
            [form] = np.flatnonzero(slack)
            [label] = np.flatnonzero(self.space.limited[:, form])
            factor = self.space.limited[label, form]
            limit = (self.regions.hi if factor * slack[form] > 0 else self.regions.lo)[index, label] / factor
            reach = np.maximum(slack[form] * y[:, form], (vertices @ slack).max())
            y[:, form] = slack[form] * np.minimum(slack[form] * limit, reach)
        return y

    def _offer(
        self,
        nearest: Nearest,
        index: Index,
        rows: Index,
        wanted: Points,
        aims: Float[np.ndarray, " chosen"],
        targets: Targets,
    ) -> Mask:
        """Try one mixture's generators for some rows of the targets. Returns where they meet the aim."""
        shadow = self.shadow
        index = index[rows]
        limited = self.space.limited
        weights = shadow.weights_on(nearest.support, wanted, nearest.unit / np.where(limited.any(0), FIRMNESS, 1))
        weights[:, nearest.support < shadow.slacks] = 0
        images = shadow.images[nearest.support, :-1]
        y = np.einsum("bs,sf->bf", weights, images)
        levels = np.einsum("bf,lf->bl", y, limited)
        noise = ACTIVE * np.einsum("bs,sl->bl", weights, np.abs(images @ limited.T))
        is_feasible = ((self.regions.lo[index] - noise <= levels) & (levels <= self.regions.hi[index] + noise)).all(1)
        values = np.where(is_feasible, self._values(index, y), np.inf)

        is_met = (values <= aims) & (values < np.inf)
        is_kept = is_met | (values < self.value[index])
        kept = index[is_kept]
        self.value[kept] = values[is_kept]
        self.best[kept] = y[is_kept]
        found = self.found
        found.points.write(kept, nearest.support, weights[is_kept])
        found.duals.write(kept, targets.cuts[rows[is_kept]], targets.weights[rows[is_kept]])
        found.prices[kept] = targets.prices[rows[is_kept]]
        found.unattained[kept] = None
        unattained = targets.findings.unattained[rows]
        for k in np.flatnonzero(is_met & reasons.present(unattained)):
            found.unattained[index[k]] = witnesses.limit(shadow, unattained[k], nearest.support[weights[k] > 0])
        return is_met

"""The search on a large region's shadow, for any objective and for all the instances that share the region.

In each round, the dense kernels solve every open instance on the cuts, which gives its bound and a target. The
mixture of generators that is nearest to the target is a real point. If that is not good enough, the direction between
the two is the next LP, whose cut and vertex serve all instances.
"""

from dataclasses import replace
from enum import Enum

import numpy as np
from jaxtyping import Bool, Float

from jaxslr import batches, reasons
from jaxslr.exact.objective import Objectives, estimate
from jaxslr.fields import Instances, Traits
from jaxslr.large.forms import Space
from jaxslr.large.highs import HighsError, Outcome, Solver, Vector
from jaxslr.large.mixtures import Found, Mixtures, Projected
from jaxslr.large.regions import Index, Regions
from jaxslr.large.shadow import Homogeneous, Nearest, Shadow
from jaxslr.large.small import solved
from jaxslr.options import Options
from jaxslr.reasons import Cause, Places, Reason
from jaxslr.regions import denominator_ranges
from jaxslr.runtime.scheduler import Context
from jaxslr.subproblems import Findings
from jaxslr.tolerances import (
    ACTIVE,
    EPS,
    FEASIBLE,
    LEVEL,
    LP_SHARE,
    PRIMAL_FEASIBILITY,
    SEARCH_SHARE,
    VAST_EDGE,
)

ROWS = 64, 256, 1024, 4096  # of the small problems. Idle ones cost less than compiling for another shape
KEPT_ENTRIES = 2**25  # in the vertices and the multipliers of one shadow
LEAST_PROGRAMS = 200  # that a shadow may have, however large its region
FIRST_SAMPLE = 8  # a few instances find most of the cuts, so they go first
SAMPLE_GROWTH = 16
FIRST_BUDGET = 256  # nodes for one small problem. Until its target is a real point, that need not be the very best
BUDGET_GROWTH = 8
DEEP = 0.1  # a cut that takes this share of a target's distance is worth a new round
FIRMNESS = 1e4  # a mixture must meet the limits, and only come near its target, so those count this much more

WITNESSED = Cause.RUNAWAY, Cause.POLE, Cause.CHANGES_SIGN, Cause.ALWAYS_ZERO

Mask = Bool[np.ndarray, " chosen"]


class Progress(Enum):
    """What an LP toward a target has given."""

    CUT_OFF = 0  # a cut that the target breaks
    NEARER = 1  # a generator that brings the mixtures nearer to it
    NONE = 2


class OutOfCuts(Exception):
    """The shadow has had as many LPs as it may."""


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
        self.shadow = Shadow(solver, space.forms, space.slacks)
        self.most_programs = min(
            max(KEPT_ENTRIES // sum(regions.matrix.shape), LEAST_PROGRAMS), ROWS[-1] - 2 * len(regions.varying)
        )
        self.objectives = Objectives.of(space.instances, traits.reduce)
        count = regions.count
        most = len(space.forms) + 2
        self.found = Found(
            points=Mixtures.none(count, most),
            duals=Mixtures.none(count, most),
            prices=np.zeros(regions.lo.shape),
            bound=np.full(count, -np.inf),
            nodes=np.zeros(count, int),
            reason=reasons.no_reasons(count),
            unattained=reasons.no_reasons(count),
        )
        self.value = np.full(count, np.inf)  # at each instance's best mixture, as minimised
        self.budget = np.full(count, float(FIRST_BUDGET))
        self.is_open = np.ones(count, bool)
        self.has_sides = True  # every denominator of the first instance keeps to one side of zero
        self.witness: Float[np.ndarray, "2 variables+1"] | None = None

    def run(self, allowance: Float[np.ndarray, " batch"]) -> Projected:
        """Search until every instance is closed, or can get no further. Raises EmptyRegion."""
        count = self.regions.count
        order = np.random.default_rng(0).permutation(count)
        try:
            self._enclose()
            sample = FIRST_SAMPLE
            while not (self.has_sides and self._has_known_pole()) and self.is_open.any():
                index = np.sort(order[:sample][self.is_open[order[:sample]]])
                if len(index):
                    self._round(index, allowance[index] - self.found.nodes[index])
                    self.is_open &= self.found.nodes < allowance
                else:
                    sample *= SAMPLE_GROWTH
        except TimeoutError:
            self.found.reason[self.is_open] = Reason(Cause.OUT_OF_TIME)
        except HighsError as error:
            self.found.reason[self.is_open] = Reason(Cause.HIGHS_FAILED, error.args)
        except OutOfCuts:
            self.found.reason[self.is_open] = Reason(Cause.OUT_OF_CUTS, (self.shadow.programs,))
        shadow = self.shadow
        generators = dict(enumerate(shadow.generators))
        multipliers = dict(enumerate(shadow.multipliers))
        return Projected(self.found, generators, multipliers, self.regions.varying, shadow.solver.unit)

    def _enclose(self) -> None:
        """Find the sides of the first instance's denominators, each end that the bounds leave open, and a vertex."""
        first = batches.take(self.space.instances, np.zeros(1, int))
        [least], [greatest] = denominator_ranges(first)
        dens, places = np.unique(np.column_stack([first.den[0], first.den0[0]]), axis=0, return_index=True)
        for den, k in zip(dens, places):
            sides = [(den, least[k]), (-den, -greatest[k])]
            if greatest[k] <= 0:
                sides.reverse()
            if den[:-1].any() and not any(self.shadow.find_side(*side) for side in sides):
                self.has_sides = False

        size = np.abs(self.space.forms) @ self.shadow.solver.unit
        for axis, lb, ub, typical in zip(np.eye(len(size)), first.lb[0], first.ub[0], size):
            for sign, end in ((1, lb), (-1, ub)):
                is_known = (self.shadow.cuts[:, :-1] * sign == np.abs(self.shadow.cuts[:, :-1]) * axis).all(1).any()
                if abs(end) > VAST_EDGE * typical and not is_known:
                    self.shadow.probe(sign * axis)
        if not self.shadow.is_vertex.any():
            self.shadow.probe(np.zeros(len(size)))

    # One round

    def _round(self, index: Index, allowance: Float[np.ndarray, " chosen"]) -> None:
        """Solve these instances on the cuts, and follow up their targets."""
        found = self.found
        options = replace(self.options, atol=self.options.atol / 2, rtol=self.options.rtol / 2)
        cuts = len(self.shadow.cuts)
        outer = solved(
            self._on_cuts(index), self.traits, options, np.minimum(allowance, self.budget[index]), self.context
        )
        was_cut_short = outer.nodes >= self.budget[index]

        found.bound[index] = np.fmax(found.bound[index], np.where(outer.bound < np.inf, outer.bound, -np.inf))
        found.nodes[index] += np.maximum(outer.nodes, 1)
        self.context.report(0, np.max(self.value[index] - found.bound[index]))
        is_late = reasons.caused_by(outer.reason, Cause.OUT_OF_TIME)
        has_target = outer.has_point & ~reasons.caused_by(outer.reason, *WITNESSED, Cause.UNDECIDED)
        is_cut_off = np.zeros(len(index), bool)
        if has_target.any():
            is_cut_off = self._follow(index, outer, has_target, cuts)
        elif self.regions.count == 1:
            is_cut_off[0] = self._follow_witness(outer)

        # Where the cuts stay as they are, only more nodes can help.
        is_closed = self.value[index] - found.bound[index] <= SEARCH_SHARE * self.options.tolerance(self.value[index])
        needs_nodes = was_cut_short & ~is_closed & ~is_cut_off & ~reasons.present(outer.reason)
        self.budget[index[needs_nodes]] *= BUDGET_GROWTH
        self.is_open[index] = is_cut_off | needs_nodes | is_late
        is_slow = reasons.caused_by(outer.reason, Cause.SLOW) & ~is_cut_off
        found.reason[index[is_slow]] = outer.reason[is_slow]
        if is_late.any():
            raise TimeoutError

    def _on_cuts(self, index: Index) -> Instances:
        """Return these instances in the small space. Their rows are the limits that vary, both ways, and the cuts."""
        limited = self.space.limited
        cuts = self.shadow.cuts
        used = 2 * len(limited) + len(cuts)
        idle = next(rows for rows in ROWS if rows >= used) - used
        A_ub = np.pad(np.vstack([limited, -limited, -cuts[:, :-1]]), ((0, idle), (0, 0)))
        shared = np.pad(cuts[:, -1], (0, idle), constant_values=np.inf)
        b_ub = batches.stretched(shared[None], len(index))
        if len(limited):
            b_ub = np.hstack([self.regions.hi[index], -self.regions.lo[index], b_ub])
        instances = batches.take(self.space.instances, index)
        return instances._replace(A_ub=batches.stretched(A_ub[None], len(index)), b_ub=b_ub)

    def _follow(self, index: Index, outer: Findings, is_waiting: Mask, cuts: int) -> Mask:
        """Find a real point for each target, or a cut that takes it away, and return which are cut off.

        `cuts` is how many the targets meet.
        """
        aims = self._values(index, outer.x)
        aims += LP_SHARE * self.options.tolerance(aims) / (1 if self.regions.count > 1 else 50)
        is_waiting = is_waiting.copy()
        is_cut_off = np.zeros(len(index), bool)
        while is_waiting.any():
            waiting = np.flatnonzero(is_waiting)
            targets = self._with_limits_used(index[waiting], outer.x[waiting])
            nearest = self.shadow.nearest(np.append(targets[0], 1))
            is_met = self._offer(nearest, index[waiting], targets, aims[waiting], outer, waiting, cuts)
            is_waiting[waiting[is_met]] = False
            if is_met[0]:
                continue

            known = len(self.shadow.cuts)
            progress = self._separate(np.append(targets[0], 1), nearest)
            breaks = _breaks(self.shadow.cuts[known:], np.column_stack([outer.x[waiting], np.ones(len(waiting))]))
            breaks[0] = progress == Progress.CUT_OFF
            is_cut_off[waiting] = breaks & ~is_met
            is_waiting[waiting[breaks]] = False
            is_waiting[waiting[0]] = progress == Progress.NEARER
        return is_cut_off

    def _separate(self, target: Homogeneous, nearest: Nearest) -> Progress:
        """Solve the LP toward a target."""
        shadow = self.shadow
        if not nearest.distance > 0:
            return Progress.NONE
        if shadow.programs >= self.most_programs:
            raise OutOfCuts
        known = len(shadow.cuts)
        least = shadow.probe(nearest.direction)
        new_cuts = shadow.cuts[known:]
        if _breaks(new_cuts, target[None])[0] and -(new_cuts[0] @ target) >= DEEP * nearest.distance:
            return Progress.CUT_OFF
        image = shadow.images[-1]
        is_new = not (shadow.images[:-1] == image).all(1).any()
        height = nearest.direction @ (image[:-1] - image[-1] * target[:-1])
        is_nearer = height < 0 if least.outcome == Outcome.RAY else target[-1] == 1 and height < nearest.distance / 2
        return Progress.NEARER if is_new and is_nearer else Progress.NONE

    def _values(self, index: Index, y: Float[np.ndarray, "chosen forms"]) -> Float[np.ndarray, " chosen"]:
        """Return the objectives as minimised, or infinity where a denominator may be zero."""
        value, error, _, _ = estimate(batches.take(self.objectives, index), y, np.zeros_like(y))
        return np.where(error < np.inf, self.traits.sign * value, np.inf)

    def _with_limits_used(
        self, index: Index, y: Float[np.ndarray, "chosen forms"]
    ) -> Float[np.ndarray, "chosen forms"]:
        """Return the targets, moved along each slack as far as their limits allow, and the vertices reach."""
        y = y.copy()
        vertices = self.shadow.images[self.shadow.is_vertex, :-1]
        for slack in self.space.slacks:
            [form] = np.flatnonzero(slack)
            [label] = np.flatnonzero(self.space.limited[:, form])
            factor = self.space.limited[label, form]
            limit = (self.regions.hi if factor * slack[form] > 0 else self.regions.lo)[index, label] / factor
            reach = np.maximum(y @ slack, (vertices @ slack).max())
            y[:, form] = slack[form] * np.minimum(slack[form] * limit, reach)
        return y

    def _offer(
        self,
        nearest: Nearest,
        index: Index,
        targets: Float[np.ndarray, "chosen forms"],
        aims: Float[np.ndarray, " chosen"],
        outer: Findings,
        rows: Index,
        cuts: int,
    ) -> Mask:
        """Try one mixture's generators for all these instances. Returns where they give the value that is aimed at.

        `rows` are the instances' places in `outer`.
        """
        shadow = self.shadow
        limited = self.space.limited
        unit = nearest.unit / np.where(limited.any(0), FIRMNESS, 1)
        weights = shadow.weights_on(nearest.support, targets, unit)
        weights[:, nearest.support < shadow.slacks] = 0
        images = shadow.images[nearest.support]
        y = np.einsum("bs,sf->bf", weights, images[:, :-1])
        levels = np.einsum("bf,lf->bl", y, limited)
        noise = ACTIVE * np.einsum("bs,sl->bl", weights, np.abs(images[:, :-1] @ limited.T))
        is_feasible = ((self.regions.lo[index] - noise <= levels) & (levels <= self.regions.hi[index] + noise)).all(1)
        values = np.where(is_feasible, self._values(index, y), np.inf)

        is_met = (values <= aims) & (values < np.inf)
        is_kept = is_met | (values < self.value[index])
        kept = index[is_kept]
        self.value[kept] = values[is_kept]
        self.found.points.write(kept, nearest.support, weights[is_kept])
        self._write_duals(kept, outer.duals[rows[is_kept]], cuts)
        self.found.unattained[kept] = None
        for k in np.flatnonzero(is_met & reasons.present(outer.unattained[rows])):
            self.found.unattained[index[k]] = self._limit(outer.unattained[rows[k]], nearest.support[weights[k] > 0])
        return is_met

    def _write_duals(self, index: Index, duals: Float[np.ndarray, "chosen rows"], cuts: int) -> None:
        """Keep the duals of the small problems, as prices of the limits and as weights on the cuts' multipliers."""
        varying = len(self.regions.varying)
        of_upper, of_lower, of_cuts, _ = np.split(
            np.nan_to_num(duals), [varying, 2 * varying, 2 * varying + cuts], axis=1
        )
        self.found.prices[index] = of_upper - of_lower
        priced = np.flatnonzero(of_cuts.any(0))
        places = priced[
            np.argsort(of_cuts[:, priced] == 0, axis=1, kind="stable")[:, : self.found.duals.places.shape[1]]
        ]
        self.found.duals.write(index, places, -np.take_along_axis(of_cuts, places, axis=1))

    # Poles, rays and limits

    def _limit(self, why: Reason, support: Index) -> Reason | None:
        """Return why a mixture is only a limit, given why its target is one. Without a ray, it is not at infinity."""
        if why.cause != Cause.UNATTAINED:
            return why
        rays = support[~self.shadow.is_vertex[support]]
        return self._along(Cause.UNATTAINED, rays) if len(rays) else None

    def _along(self, cause: Cause, rays: Index) -> Reason:
        """Return a reason that names the variables which move along these generators."""
        moves = np.any([self.shadow.generators[k] != 0 for k in rays], axis=0)
        return Reason(cause, (Places("x", tuple(np.flatnonzero(moves).tolist())),))

    def _follow_witness(self, outer: Findings) -> bool:
        """Find the real points that show what the cuts suggest, a pole or a ray. Returns whether a cut rules it out."""
        [why] = outer.reason
        shadow = self.shadow
        if why is not None and why.cause == Cause.UNDECIDED and not shadow.is_vertex.all():
            self.found.reason[0] = self._along(Cause.UNDECIDED, np.flatnonzero(~shadow.is_vertex))
        if why is None or why.cause not in WITNESSED or not outer.has_witness[0]:
            return False
        mixtures = []
        for target in _cleaned(outer.witness[0], outer.unit[0]):
            nearest = shadow.nearest(target)
            while not self._reaches(nearest, target):
                verdict = self._separate(target, nearest)
                if verdict != Progress.NEARER:
                    return verdict == Progress.CUT_OFF
                nearest = shadow.nearest(target)
            mixtures.append(nearest)
        if why.cause == Cause.RUNAWAY:
            why = self._along(Cause.RUNAWAY, mixtures[1].support)
        inner, edge = (each.weights @ shadow.images[each.support] for each in mixtures)
        if why.cause == Cause.POLE and not self._falls_at_pole(edge[None], inner).any():
            why = Reason(Cause.UNDECIDED_POLE, why.details)
        points = [each.weights @ np.array([shadow.generators[k] for k in each.support]) for each in mixtures]
        self._write_witness(points, outer.witness[0, :, -1])
        self.found.reason[0] = why
        return False

    def _reaches(self, nearest: Nearest, target: Homogeneous) -> bool:
        """Return whether a mixture shows what its target does."""
        images = self.shadow.images[nearest.support]
        y = nearest.weights @ images
        terms = nearest.weights @ np.abs(images)
        if target[-1] == 0:
            return bool((np.abs(y - target) <= LEVEL * terms).all())
        return bool((np.abs(y - target)[:-1] <= FEASIBLE * (terms[:-1] + nearest.unit)).all())

    def _falls_at_pole(
        self, edges: Float[np.ndarray, "edges forms+1"], inner: Homogeneous
    ) -> Bool[np.ndarray, "edges ratios"]:
        """Return, for each edge toward which the first instance's objective falls without limit, the ratios that do.

        On the way from an inner point, a ratio whose denominator vanishes at the edge grows like N(edge) / D(inner).
        """
        small = self.space.instances
        num = self.traits.sign * small.weights[0, :, None] * np.column_stack([small.num[0], small.num0[0]])
        den = np.column_stack([small.den[0], small.den0[0]])
        vanishes = np.abs(edges @ den.T) <= 32 * EPS * np.abs(edges) @ np.abs(den).T
        rates = edges @ num.T / (den @ inner) + FEASIBLE * np.abs(edges) @ np.abs(num).T / np.abs(den @ inner)
        rates = np.where(vanishes, rates, 0)
        total = rates.max(1) if self.traits.is_worst_ratio else rates.sum(1)
        return (rates < 0) & (total < 0)[:, None] & (den @ inner != 0).all()

    def _has_known_pole(self) -> bool:
        """Return whether the objective falls without limit toward a known vertex. If so, no bound can hold."""
        shadow = self.shadow
        vertices = np.flatnonzero(shadow.is_vertex)
        everywhere = np.where(shadow.is_vertex, 1 / len(vertices), np.arange(len(shadow.images)) >= shadow.slacks)
        falls = self._falls_at_pole(shadow.images[vertices], everywhere @ shadow.images)
        if not falls.any():
            return False
        edge = falls.any(1).argmax()
        self._write_witness([everywhere @ np.array(shadow.generators), shadow.generators[vertices[edge]]], np.ones(2))
        self.found.reason[:] = Reason(Cause.POLE, (Places("ratio", tuple(np.flatnonzero(falls[edge]).tolist())),))
        self.found.bound[:] = -np.inf
        return True

    def _write_witness(self, points: list[Vector], last: Float[np.ndarray, " 2"]) -> None:
        self.witness = np.column_stack([points, last])


def _breaks(
    cuts: Float[np.ndarray, "cuts forms+1"], targets: Float[np.ndarray, "batch forms+1"]
) -> Bool[np.ndarray, " batch"]:
    """Return which targets break some cut by more than the kernels' tolerance."""
    room = np.einsum("bf,cf->bc", targets, cuts)
    return (room < -ACTIVE * np.einsum("bf,cf->bc", np.abs(targets), np.abs(cuts))).any(1)


def _cleaned(
    witness: Float[np.ndarray, "2 forms+1"], unit: Float[np.ndarray, " forms"]
) -> Float[np.ndarray, "2 forms+1"]:
    """Return a witness without the entries that are only rounding."""
    is_noise = np.abs(witness) <= PRIMAL_FEASIBILITY * np.append(unit, 0)
    return np.where(is_noise, 0, witness)

"""The search on a large region's shadow, for any objective and for all the instances that share the region.

In each round, the dense kernels solve every open instance on the cuts, which gives its bound and a target. The
mixture of generators that is nearest to the target is a real point. If that is not good enough, the direction between
the two is the next LP, whose cut and vertex serve all instances.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float

from jaxslr import batches, reasons
from jaxslr.exact.objective import Objectives, estimate
from jaxslr.fields import Instances, Traits
from jaxslr.large.forms import Space
from jaxslr.large.highs import HighsError, Outcome, Solver
from jaxslr.large.mixtures import Found, Mixtures, Projected
from jaxslr.large.regions import Index, Regions
from jaxslr.large.shadow import Homogeneous, Nearest, Shadow
from jaxslr.large.small import solved
from jaxslr.options import Options
from jaxslr.reasons import Cause, Places, Reason
from jaxslr.regions import denominator_ranges
from jaxslr.runtime.scheduler import Context
from jaxslr.subproblems import Findings
from jaxslr.tolerances import ACTIVE, FEASIBLE, LEVEL, LP_SHARE, PRIMAL_FEASIBILITY, SEARCH_SHARE, SPREAD, VAST_EDGE

ROWS = 64, 256, 1024, 4096  # of the small problems. Idle ones cost less than compiling for another shape
KEPT_ENTRIES = 2**25  # in the vertices and the multipliers of one shadow
LEAST_PROGRAMS = 200  # that a shadow may have, however large its region
FIRST_SAMPLE = 8  # a few instances find most of the cuts, so they go first
SAMPLE_GROWTH = 16
DEEP = 0.1  # a cut that takes this share of a target's distance is worth a new round
FIRMNESS = 1e4  # a mixture must meet the limits, and only come near its target, so those count this much more

WITNESSED = Cause.RUNAWAY, Cause.POLE, Cause.CHANGES_SIGN, Cause.ALWAYS_ZERO

Mask = Bool[np.ndarray, " chosen"]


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
        self.is_open = np.ones(count, bool)
        self.witness: Float[np.ndarray, "2 variables+1"] | None = None

    def run(self, allowance: Float[np.ndarray, " batch"]) -> Projected:
        """Search until every instance is closed, or can get no further. Raises EmptyRegion."""
        count = self.regions.count
        order = np.random.default_rng(0).permutation(count)
        try:
            self._enclose()
            sample = FIRST_SAMPLE
            while self.is_open.any():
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
            for side in sides[::-1] if greatest[k] <= 0 else sides:
                if den[:-1].any() and self.shadow.find_side(*side):
                    break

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
        tolerance = self.options.tolerance(self.value[index])
        # While the gaps are wide, the targets need not be the very best.
        accuracy = np.nan_to_num(LP_SHARE * (self.value[index] - found.bound[index]) / tolerance, posinf=0).min()
        accuracy = min(max(accuracy, SEARCH_SHARE / 2), SPREAD)
        options = replace(self.options, atol=accuracy * self.options.atol, rtol=accuracy * self.options.rtol)
        cuts = len(self.shadow.cuts)
        outer = solved(self._on_cuts(index), self.traits, options, allowance, self.context)

        found.bound[index] = np.fmax(found.bound[index], np.where(outer.bound < np.inf, outer.bound, -np.inf))
        found.nodes[index] += np.maximum(outer.nodes, 1)
        self.context.report(0, np.max(self.value[index] - found.bound[index]))
        is_late = reasons.caused_by(outer.reason, Cause.OUT_OF_TIME)
        has_target = outer.has_point & ~reasons.caused_by(outer.reason, *WITNESSED, Cause.UNDECIDED)
        self.is_open[index[~has_target & ~is_late]] = False
        if has_target.any():
            self._follow(index, outer, has_target, cuts, is_final=accuracy < 1)
        elif self.regions.count == 1:
            self._follow_witness(outer)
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

    def _follow(self, index: Index, outer: Findings, is_waiting: Mask, cuts: int, is_final: bool) -> None:
        """Find a real point for each target, or a cut that takes it away. `cuts` is how many the targets meet."""
        aims = self._values(index, outer.x)
        aims += LP_SHARE * self.options.tolerance(aims) / (1 if self.regions.count > 1 else 50)
        is_waiting = is_waiting.copy()
        while is_waiting.any():
            waiting = np.flatnonzero(is_waiting)
            targets = self._with_limits_used(index[waiting], outer.x[waiting])
            nearest = self.shadow.nearest(np.append(targets[0], 1))
            is_met = self._offer(nearest, index[waiting], targets, aims[waiting], outer, waiting, cuts)
            met = index[waiting[is_met]]
            gap = self.value[met] - self.found.bound[met]
            self.is_open[met] = (gap > SEARCH_SHARE * self.options.tolerance(self.value[met])) & (not is_final)
            is_waiting[waiting[is_met]] = False
            if is_met[0]:
                continue

            known = len(self.shadow.cuts)
            verdict = self._separate(np.append(targets[0], 1), nearest)
            if verdict != "nearer":
                is_waiting[waiting[0]] = False
            if verdict == "stuck":
                self.is_open[index[waiting[0]]] = False
            others = waiting[1:]
            is_waiting[others] &= ~_breaks(
                self.shadow.cuts[known:], np.column_stack([outer.x[others], np.ones(len(others))])
            )

    def _separate(self, target: Homogeneous, nearest: Nearest) -> str:
        """Solve the LP toward a target. It may cut the target off, give a generator that is nearer, or do neither."""
        shadow = self.shadow
        if not nearest.distance > 0:
            return "stuck"
        if shadow.programs >= self.most_programs:
            raise OutOfCuts
        known = len(shadow.cuts)
        least = shadow.probe(nearest.direction)
        new_cuts = shadow.cuts[known:]
        if _breaks(new_cuts, target[None])[0] and -(new_cuts[0] @ target) >= DEEP * nearest.distance:
            return "cut off"
        image = shadow.images[-1]
        is_new = not (shadow.images[:-1] == image).all(1).any()
        height = nearest.direction @ (image[:-1] - image[-1] * target[:-1])
        is_nearer = height < 0 if least.outcome == Outcome.RAY else target[-1] == 1 and height < nearest.distance / 2
        return "nearer" if is_new and is_nearer else "stuck"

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

    def _follow_witness(self, outer: Findings) -> None:
        """Find the real points that show what the cuts suggest, a pole or a ray; or a cut that does away with it."""
        [why] = outer.reason
        shadow = self.shadow
        if why is not None and why.cause == Cause.UNDECIDED and not shadow.is_vertex.all():
            self.found.reason[0] = self._along(Cause.UNDECIDED, np.flatnonzero(~shadow.is_vertex))
        if why is None or why.cause not in WITNESSED or not outer.has_witness[0]:
            return
        mixtures = []
        for target in _cleaned(outer.witness[0], outer.unit[0]):
            nearest = shadow.nearest(target)
            while not self._reaches(nearest, target, why):
                verdict = self._separate(target, nearest)
                if verdict != "nearer":
                    self.is_open[0] = verdict == "cut off"
                    return
                nearest = shadow.nearest(target)
            mixtures.append(nearest)
        points = [each.weights @ np.array([shadow.generators[k] for k in each.support]) for each in mixtures]
        self.witness = np.column_stack([points, outer.witness[0, :, -1]])
        self.found.reason[0] = self._along(why.cause, mixtures[1].support) if why.cause == Cause.RUNAWAY else why

    def _reaches(self, nearest: Nearest, target: Homogeneous, why: Reason) -> bool:
        """Return whether a mixture shows what its target does."""
        images = self.shadow.images[nearest.support]
        y = nearest.weights @ images
        terms = nearest.weights @ np.abs(images)
        if target[-1] == 0:
            return bool((np.abs(y - target) <= LEVEL * terms).all())
        if (np.abs(y - target)[:-1] > FEASIBLE * (terms[:-1] + nearest.unit)).any():
            return False
        if why.cause != Cause.POLE:
            return True
        # A numerator that only the cuts' margins keep from zero makes no pole.
        small = self.space.instances
        [ratios] = why.details
        num = np.column_stack([small.num[0], small.num0[0]])[list(ratios.entries)]
        return bool((np.abs(num @ (y - target)) <= np.abs(num @ target) / 2).all())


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

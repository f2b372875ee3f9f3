"""One ratio, or the worst of several, on a large region: a few LPs for each instance, or MIPs if it has integers.

If N - t D >= -e on the region, then N / D >= t - e / D. Dinkelbach's method lowers the level t to the ratio at the
LP's vertex until e is zero. For the worst ratio, the LP minimises the largest N - t D, and its multipliers mix the
ratios into one (Crouzeix, Ferland and Schaible, 1985).

This file takes the regular cases. It leaves a pole, a runaway or a limit at infinity open, for the next attempt.
"""

import time
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxslr import fields, sparse
from jaxslr.fields import Instances, Traits
from jaxslr.large.highs import Duals, Form, HighsError, Least, Outcome, Solver, Vector, typical_size
from jaxslr.large.regions import Index, Regions
from jaxslr.lp import Polytope, intervals
from jaxslr.options import Options
from jaxslr.reasons import Cause, Reason
from jaxslr.runtime.scheduler import Context
from jaxslr.sparse import Pattern, Sparse
from jaxslr.subproblems import Findings
from jaxslr.tolerances import EPS, LEVEL, LP_SHARE, SEARCH_SHARE, SPREAD, TOUCHING, VAST_EDGE

MOST_STEPS = 60  # the method converges faster than linearly, so more steps mean that it is after a limit
PROHIBITIVE = 2.0**24  # a cost this many times a typical one is lowered to that
MANY_LIMITS = 3  # if so many vary, a typical region is solved first
USEFUL_SHARE = 1 / 16  # another instance's bound on a denominator is kept if it is this share of its owner's

PerRatio = Float[np.ndarray, " ratios"]


class Ratios(NamedTuple):
    """The objective as offset + max_i N_i / D_i, to be minimised. Constants are the last column."""

    num: Float[np.ndarray, "ratios variables+1"]
    size: Float[np.ndarray, "ratios variables+1"]  # the sum of the magnitudes behind each entry of `num`
    den: Float[np.ndarray, "ratios variables+1"]
    offset: float

    @staticmethod
    def of(instances: Instances, k: int, traits: Traits) -> "Ratios | None":
        """Return one instance's objective in this form, or None if it is a sum of terms with different denominators."""
        num = traits.sign * instances.weights[k, :, None] * np.column_stack([instances.num[k], instances.num0[k]])
        den = np.column_stack([instances.den[k], instances.den0[k]])
        linear = traits.sign * np.append(instances.c[k], instances.c0[k])
        if traits.is_worst_ratio:
            return None if linear[:-1].any() else Ratios(num, np.abs(num), den, linear[-1])

        is_linear = ~den[:, :-1].any(1) & (den[:, -1] != 0)
        terms = np.vstack([num[is_linear] / den[is_linear, -1:], linear])
        if is_linear.all():
            return Ratios(*_added(terms), den=np.eye(1, len(linear), len(linear) - 1), offset=0.0)
        den = den[~is_linear]
        if terms[:, :-1].any() or (den != den[0]).any():
            return None
        constants = terms[:, -1]
        offset = constants.sum() - 2 * len(constants) * EPS * np.abs(constants).sum()
        return Ratios(*_added(num[~is_linear]), den[:1], offset)

    @property
    def slopes(self) -> Float[np.ndarray, "forms variables"]:
        return np.vstack([self.num, self.den])[:, :-1]

    def turned(self, sides: PerRatio) -> "Ratios":
        """Return the same ratios, with both parts of each multiplied by the sign of its denominator."""
        return self._replace(num=sides[:, None] * self.num, den=sides[:, None] * self.den)

    def without_penalties(self, unit: Vector, lo: Vector) -> "Ratios":
        """Return the ratios with each prohibitive cost of a variable >= 0 lowered, which is a relaxation."""
        cap = np.append(PROHIBITIVE * typical_size((self.size[:, :-1] * unit).ravel()) / unit, np.inf)
        is_prohibitive = (self.num > np.maximum(2 * cap, self.size / 2)) & np.append(lo >= 0, False)
        return self._replace(num=np.where(is_prohibitive, cap, self.num), size=np.where(is_prohibitive, cap, self.size))

    def denominators(self, x: Vector) -> PerRatio:
        """Return the denominators at a point, with 0 for those that are zero but for rounding."""
        terms = self.den * np.append(x, 1)
        values = terms.sum(1)
        return np.where(values > TOUCHING * np.abs(terms).sum(1), values, 0)

    def at(self, x: Vector) -> float:
        """Return the largest ratio at a point, or infinity if some denominator is zero there."""
        bottoms = self.denominators(x)
        return float(((self.num * np.append(x, 1)).sum(1) / bottoms).max()) if bottoms.all() else np.inf

    def along(self, ray: Vector) -> float:
        """Return the limit of a single ratio along a ray, or infinity if its denominator does not grow."""
        terms = self.den[0, :-1] * ray
        return (
            float((self.num[0, :-1] * ray).sum() / terms.sum()) if terms.sum() > LEVEL * np.abs(terms).sum() else np.inf
        )

    def excess(self, level: float, shares: PerRatio) -> Form:
        """Return the mix of N - level D. An infinite level asks only for large denominators."""
        if level == np.inf:
            return Form.of(-shares, self.den)
        factors = np.concatenate([shares, -level * shares])
        form = Form.of(factors, np.vstack([self.num, self.den]))
        sizes = Form.of(np.abs(factors), np.vstack([self.size, np.abs(self.den)]))
        # The weights were rounded into the constants, and so were any sums.
        rounding = 4 * EPS * sizes.constants.sum()
        return Form(form.slopes, sizes.slopes, np.append(form.constants, -rounding))


def _added(
    terms: Float[np.ndarray, "terms columns"],
) -> tuple[Float[np.ndarray, "1 columns"], Float[np.ndarray, "1 columns"]]:
    """Return the sum of some forms, and its size. The more terms a sum has, the more it may be off."""
    nonzeros = np.count_nonzero(terms, axis=0)
    return terms.sum(0, keepdims=True), np.abs(terms).sum(0, keepdims=True) * np.maximum(nonzeros / 2, 1)


class Step(NamedTuple):
    """One LP of the method, which has minimised `form`: the ratios' excess over a level, mixed in these shares."""

    level: float
    shares: PerRatio
    form: Form
    least: Least


class Optimum(NamedTuple):
    """What the steps have found so far, without the objective's offset."""

    x: Vector | None = None
    value: float = np.inf
    floor: float = -np.inf
    last: Step | None = None

    def with_point(self, ratios: Ratios, x: Vector) -> "Optimum":
        """Return the better of this and another point."""
        value = ratios.at(x)
        return self._replace(x=x, value=value) if value < self.value else self

    def duals(self, ratios: Ratios) -> Duals:
        """Return the derivatives of the ratio by the rows' limits."""
        assert self.last is not None and self.x is not None
        return self.last.least.duals / (self.last.shares @ ratios.denominators(self.x))


class Sweep:
    """Solves instances that share a matrix one after another, each from the basis of the one before.

    What one instance's LPs have shown is offered to those that still wait, for the price of a product: its vertex if
    that is feasible for them, and what its multipliers prove. So a knock-out of a reaction without flux needs no LP.
    """

    def __init__(
        self, instances: Instances, traits: Traits, options: Options, context: Context, findings: Findings, rows: Index
    ) -> None:
        """`rows` are the places of these instances in the findings, which are written as they come."""
        self.instances = instances
        self.traits = traits
        self.options = options
        self.context = context
        self.findings = findings
        self.rows = rows
        self.regions = Regions(instances)
        self.is_waiting = np.arange(len(rows) + 1) < len(rows)  # the last place is for the typical region
        given = fields.distinct(instances)
        self.shares_objective = all(len(getattr(given, name)) == 1 for name in (*fields.RATIOS, "c", "c0"))
        self.shares_denominators = len(given.den) == len(given.den0) == 1 and (
            self.shares_objective or not given.c.any()
        )
        # For each denominator its side, and how near to zero it comes in each instance; NaN until that is known.
        self.sides: dict[int, tuple[float, Float[np.ndarray, " batch"]]] = {}
        self.solver: Solver
        self.last: int | None = None  # the instance whose limits it has
        self.typical: tuple[object, float] | None = None  # the basis and the level of the typical region
        self.level = 0.0
        self.misses = 0  # offers in a row that nobody could use

    def run(self, allowance: Float[np.ndarray, " batch"]) -> None:
        """Solve the instances until the deadline."""
        count = len(self.rows)
        ratios = Ratios.of(self.instances, 0, self.traits)
        order = list(range(count))
        if self.shares_objective and len(self.regions.varying) >= MANY_LIMITS and not self.traits.integers:
            order.insert(0, self.regions.add_typical())
            self.is_waiting[count] = True
        for k in order:
            if not self.is_waiting[k]:
                continue
            if not self.shares_objective:
                ratios = Ratios.of(self.instances, k, self.traits)
            try:
                if ratios is not None:
                    self._solve(k, ratios, allowance)
            except HighsError as error:
                self.findings.reason[self.rows[k : k + 1]] = Reason(Cause.HIGHS_FAILED, error.args)
            except TimeoutError:
                self.findings.reason[self.rows[self.is_waiting[:count]]] = Reason(Cause.OUT_OF_TIME)
                return
            self.is_waiting[k] = False

    def _move_to(self, k: int, ratios: Ratios) -> None:
        """Give HiGHS one instance's limits, and the basis of the last instance or the typical one, whichever is nearer."""
        if self.last is None:
            self.solver = Solver(self.regions[k], ratios.slopes, self.context)
        else:
            self.solver.move_to(self.regions[k])
            typical = len(self.rows)
            if self.typical and self.regions.differences(k, typical) < self.regions.differences(k, self.last):
                self.solver.basis, self.level = self.typical
        self.last = k

    def _solve(self, k: int, ratios: Ratios, allowance: Float[np.ndarray, " batch"]) -> None:
        self._move_to(k, ratios)
        signs = [self._sign(k, ratios, i) for i in range(len(ratios.den)) if self.is_waiting[k]]
        if not self.is_waiting[k] or None in signs:
            return
        sides, least_den = np.array(signs).T
        ratios = ratios.turned(sides).without_penalties(self.solver.unit, self.regions.hull.lo)

        # Below the optimum, the LP would go all the way to a 0/0 if there is one.
        level = self.level if least_den.all() else max(self.level, 0.0)
        optimum = Optimum()
        for optimum in descent(self.solver, ratios, least_den, level, self.options):
            self._write(self.rows[k : k + 1], ratios, optimum, is_relaxed=bool(self.traits.integers))
        assert optimum.last is not None
        if optimum.last.least.outcome == Outcome.EMPTY:
            self._write_emptiness(k, optimum.last.least.duals)
            return
        self.level = optimum.value if optimum.x is not None else 0.0
        if k == len(self.rows):
            self.typical = self.solver.basis, self.level
        if self.traits.integers:
            self._solve_whole(k, ratios, least_den, optimum, allowance[k])
        elif self.shares_objective and optimum.x is not None:
            self._offer(k, ratios, optimum)

    def _write(self, row: Index, ratios: Ratios, optimum: Optimum, is_relaxed: bool = False) -> None:
        findings = self.findings
        findings.bound[row] = np.fmax(findings.bound[row], _with_offset(optimum.floor, ratios.offset))
        findings.nodes[row] = np.maximum(findings.nodes[row], 1)
        self.context.report(0, optimum.value - np.min(optimum.floor))
        if optimum.x is None:
            return
        if is_relaxed:
            findings.witness[row] = np.append(optimum.x, 1)
        else:
            findings.x[row] = optimum.x
            findings.unit[row] = self.solver.unit
            findings.duals[row] = optimum.duals(ratios)

    # What the others get

    def _others(self, k: int) -> Index:
        """Return the instances that get an offer. After many in vain, only every second, fourth and so on is made."""
        self.misses += 1
        is_due = self.misses < 8 or self.misses & (self.misses - 1) == 0
        others = np.flatnonzero(self.is_waiting & is_due)
        return others[others != k]

    def _offer(self, k: int, ratios: Ratios, optimum: Optimum) -> None:
        """Give an optimum to the waiting instances for which it is feasible, and proven."""
        step = optimum.last
        assert step is not None and optimum.x is not None
        others = self._others(k)
        if len(others):
            others = others[self.regions.holding(optimum.x, k, others)]
        if not len(others) or len(self.sides) < len(ratios.den) or step.level == np.inf:
            return
        least_den = np.column_stack([self.sides[i][1][others] for i in range(len(ratios.den))])
        bounds = self.regions.bounds(self.solver, step.form, step.least.duals, others)
        floors = _proven(self.solver, ratios, least_den, step, optimum, bounds)
        tolerance = self.options.tolerance(np.array(optimum.value + ratios.offset))
        is_served = (least_den >= 0).all(1) & (optimum.value - floors <= SEARCH_SHARE * tolerance)
        if is_served.any():
            self._write(self.rows[others[is_served]], ratios, optimum._replace(floor=floors[is_served]))
            self.is_waiting[others[is_served]] = False
            self.misses = 0

    def _write_emptiness(self, k: int, ray: Duals) -> None:
        """Record that a region is empty, and so are the waiting ones for which the same ray is a proof."""
        others = np.flatnonzero(self.is_waiting)
        zero = Form.zero(len(self.solver.unit))
        empty = np.append(others[self.regions.bounds(self.solver, zero, ray, others) > 0], k)
        rows = self.rows[empty[empty < len(self.rows)]]
        self.findings.reason[rows] = Reason(Cause.NO_POINT)
        self.findings.bound[rows] = np.inf
        self.findings.duals[rows] = ray
        self.is_waiting[empty] = False

    # Signs

    def _sign(self, k: int, ratios: Ratios, i: int) -> tuple[float, float] | None:
        """Return the side of zero on which a denominator lies, and how near it comes; or None if it has no side."""
        if not self.shares_denominators:
            self.sides.pop(i, None)
        den = ratios.den[i : i + 1]
        if i not in self.sides:
            self.sides[i] = _sign_on_box(den, self.regions.hull, len(self.is_waiting))
        side, known = self.sides[i]
        if known[k] >= 0:
            return side, known[k]

        for each in (side, -side):
            form = Form.of(np.array([each]), den)
            least = self.solver.least(form)
            if least.outcome == Outcome.EMPTY:
                self._write_emptiness(k, least.duals)
                return None
            if least.bound > 0 or (least.outcome == Outcome.VERTEX and touches_zero(self.solver, form, least)):
                self._share_sign(k, i, each, form, least)
                return each, max(least.bound, 0)
        return None

    def _share_sign(self, k: int, i: int, side: float, form: Form, least: Least) -> None:
        """Keep what one instance's proof of a sign says of the waiting ones."""
        old_side, known = self.sides[i]
        known = np.where(side == old_side, known, np.nan)
        others = np.flatnonzero(self.is_waiting & np.isnan(known))
        if self.shares_denominators and len(others) > 1:
            bounds = self.regions.bounds(self.solver, form, least.duals, others)
            enough = USEFUL_SHARE * least.bound if least.bound > 0 else -self.solver.noise(form, least.x)
            known[others] = np.where(bounds >= enough, np.maximum(bounds, 0), np.nan)
        known[k] = max(least.bound, 0)
        self.sides[i] = side, known

    # Whole numbers

    def _solve_whole(self, k: int, ratios: Ratios, least_den: PerRatio, relaxed: Optimum, allowance: float) -> None:
        """Take Dinkelbach's steps by MIPs. After each, LPs find the best point that has the same whole numbers."""
        row = self.rows[k]
        region = self.regions[k]
        whole = self.traits.whole(len(region.lo))
        best = Optimum(floor=relaxed.floor)
        level = self.level
        self.findings.nodes[row] = 0
        for _ in range(MOST_STEPS):
            tolerance = float(self.options.tolerance(np.array(best.value + ratios.offset)))
            if best.value - best.floor <= SEARCH_SHARE * tolerance:
                return
            if self.findings.nodes[row] >= allowance:
                self.findings.paused[row] = True
                return
            least, floor, nodes = _whole_step(
                self.solver, ratios, least_den, whole, best, level, tolerance, allowance - self.findings.nodes[row]
            )
            self.findings.nodes[row] += nodes
            self.context.report(nodes, best.value - best.floor)
            if least.outcome == Outcome.EMPTY and best.x is None:
                self.findings.reason[row] = Reason(Cause.NO_POINT)
                self.findings.bound[row] = np.inf
                self.findings.rests_on_highs[row] = True
            if least.outcome != Outcome.VERTEX:
                return

            before = best.value
            if floor > best.floor:
                best = best._replace(floor=floor)
                self.findings.rests_on_highs[row] = True
            fixed = self._with_integers_fixed(region, whole, ratios, least_den, least.x)
            if fixed.value < best.value:
                best = fixed._replace(floor=best.floor)
            self._write(self.rows[k : k + 1], ratios, best)
            if time.monotonic() > self.context.deadline:
                raise TimeoutError
            is_stuck = best.value >= before and (best.x is not None or level == np.inf)
            if is_stuck and self.findings.nodes[row] < allowance:
                return
            level = best.value

    def _with_integers_fixed(
        self, region: Polytope, whole: Bool[np.ndarray, " variables"], ratios: Ratios, least_den: PerRatio, x: Vector
    ) -> Optimum:
        """Return the best point that has the whole numbers of x. If the time runs out first, that is x itself."""
        x = np.where(whole, np.rint(x) + 0.0, x)
        self.solver.move_to(region._replace(lo=np.where(whole, x, region.lo), hi=np.where(whole, x, region.hi)))
        level = ratios.at(x)
        no_duals = Least(Outcome.VERTEX, x, np.full(len(region.row_lo), np.nan), -np.inf)
        fixed = Optimum(x, level, last=Step(level, np.ones(len(least_den)), Form.zero(len(x)), no_duals))
        with suppress(TimeoutError):
            *_, fixed = descent(self.solver, ratios, least_den, level, self.options)
        self.solver.move_to(region)
        return fixed


def _sign_on_box(
    den: Float[np.ndarray, "1 columns"], hull: Polytope, count: int
) -> tuple[float, Float[np.ndarray, " batch"]]:
    """Return the side of zero that the bounds suggest, and for each instance the clearance that they prove, or NaN."""
    [least], [greatest] = intervals.ranges(den, np.append(hull.lo, 1), np.append(hull.hi, 1))
    side = -1.0 if greatest <= 0 else 1.0
    clearance = max(least, -greatest, 0)
    # A mere guard against zero would make a poor divisor for the LP's rounding.
    is_firm = SPREAD * clearance >= min(np.abs(den[0, :-1]).max(), greatest - least)
    return side, np.full(count, clearance if is_firm and clearance > 0 else np.nan)


def touches_zero(solver: Solver, form: Form, least: Least) -> bool:
    """Return whether a form is zero at the vertex where it is least, and proven not to be negative but for rounding."""
    terms = (form.size * np.abs(least.x)).sum() + np.abs(form.constants).sum()
    return form.at(least.x) >= -32 * EPS * terms and least.bound >= -solver.noise(form, least.x)


def descent(solver: Solver, ratios: Ratios, least_den: PerRatio, level: float, options: Options) -> Iterator[Optimum]:
    """Yield what is known after each step, from a first level that may be any guess."""
    optimum = Optimum()
    basis = None
    ray = None
    is_reached = False  # some point or ray has this level
    for _ in range(MOST_STEPS):
        if len(ratios.den) == 1:
            form = ratios.excess(level, np.ones(1))
            step = Step(level, np.ones(1), form, solver.least(form))
        else:
            step, basis = _worst_step(solver, ratios, level, optimum.x, basis)
        least = step.least
        optimum = optimum._replace(last=step)
        reached = np.inf
        if least.outcome == Outcome.RAY and len(ratios.den) == 1:
            ray = least.x
            reached = ratios.along(ray)
        if least.outcome == Outcome.VERTEX and (np.abs(least.x) < VAST_EDGE * solver.unit).all(
            where=np.isinf(solver.region.hi - solver.region.lo)
        ):
            optimum = optimum.with_point(ratios, least.x)
            if ray is not None and ratios.at(least.x) == np.inf:  # from a 0/0, a ray attains its limit at once
                optimum = optimum.with_point(ratios, least.x + ray)
            floor = _proven(solver, ratios, least_den, step, optimum, np.array(least.bound))
            optimum = optimum._replace(floor=max(optimum.floor, float(floor)))
            reached = optimum.value
        yield optimum

        tolerance = options.tolerance(np.array(optimum.value + ratios.offset))
        is_closed = optimum.value - optimum.floor <= LP_SHARE**2 * tolerance
        stands_still = reached >= level - 4 * EPS * abs(level) if is_reached else reached == level
        if is_closed or stands_still or least.outcome == Outcome.EMPTY:
            return
        level = reached
        is_reached = level < np.inf


def _proven(
    solver: Solver,
    ratios: Ratios,
    least_den: Float[np.ndarray, "*batch ratios"],
    step: Step,
    optimum: Optimum,
    bound: Float[np.ndarray, "*batch"],
) -> Float[np.ndarray, "*batch"]:
    """Return the bound below the ratio that follows from one on a step's form."""
    if step.level == np.inf:
        return np.full_like(bound, -np.inf)
    # Where D can vanish, no float64 multipliers show that e = 0. An e of rounding size is taken at a steady D.
    if not least_den.all() and optimum.x is not None and touches_zero(solver, step.form, step.least):
        is_rounding = bound >= -solver.noise(step.form, step.least.x)
        steady = is_rounding[..., None] * ratios.denominators(optimum.x) / SPREAD
        least_den = np.where(least_den == 0, steady, least_den)
    return _floor(step.level, bound, least_den @ step.shares)


def _floor(
    level: float, bound: Float[np.ndarray, "*batch"], least_den: Float[np.ndarray, "*batch"]
) -> Float[np.ndarray, "*batch"]:
    """Return a bound below N / D, given one below N - level D."""
    drop = np.where(bound < 0, -bound / least_den, 0) * (1 + TOUCHING)
    return np.nextafter(level - drop, -np.inf)


def _with_offset(floor: float, offset: float) -> float:
    return np.nextafter(floor + offset, -np.inf)


# The worst ratio


def _with_level_rows(region: Polytope, ratios: Ratios, level: float, scales: PerRatio) -> Polytope:
    """Return the region with a last variable s, and the rows (N - level D) / scale <= s.

    s stops at minus the level's size, so that an open region has a vertex to go on from.
    """
    excess = -ratios.den if level == np.inf else ratios.num - level * ratios.den
    rows = np.column_stack([excess[:, :-1], -scales])
    pattern = region.rows.pattern
    height, width = pattern.shape
    widened = Sparse(Pattern(pattern.rows, pattern.columns, (height, width + 1)), region.rows.values)
    return Polytope(
        rows=sparse.stacked([widened, rows]),
        row_lo=np.append(region.row_lo, np.full(len(rows), -np.inf)),
        row_hi=np.append(region.row_hi, -excess[:, -1]),
        lo=np.append(region.lo, -1 - np.nan_to_num(abs(level), posinf=0)),
        hi=np.append(region.hi, np.inf),
    )


def _scales(solver: Solver, ratios: Ratios, x: Vector | None) -> PerRatio:
    """Return the denominators at the best point, which make the method superlinear; or else a guess at their size."""
    if x is not None:
        return ratios.denominators(x)
    return (np.abs(ratios.den) * np.append(solver.unit, 1)).sum(1)


def _last_variable(count: int) -> Form:
    return Form.of(np.ones(1), np.eye(1, count + 1, count - 1))


def _worst_step(solver: Solver, ratios: Ratios, level: float, x: Vector | None, basis: object) -> tuple[Step, object]:
    """Minimise the largest excess over a level. Returns the step, proven on the region itself, and its basis."""
    region = _with_level_rows(solver.region, ratios, level, _scales(solver, ratios, x))
    form = _last_variable(len(region.lo))
    extended = Solver(region, form.slopes[None], solver.context)
    if basis is not None:
        extended.basis = basis
    least = extended.least(form)

    duals, of_ratios = np.split(least.duals, [len(solver.region.row_lo)])
    shares = np.maximum(-of_ratios, 0)
    mixed = ratios.excess(level, shares)
    bound = solver.proof(mixed, duals, solver.region).bound if shares.any() else -np.inf
    return Step(level, shares, mixed, Least(least.outcome, least.x[:-1], duals, bound)), extended.basis


def _whole_step(
    solver: Solver,
    ratios: Ratios,
    least_den: PerRatio,
    whole: Bool[np.ndarray, " variables"],
    best: Optimum,
    level: float,
    tolerance: float,
    most_nodes: float,
) -> tuple[Least, float, int]:
    """Minimise the excess over a level by one MIP. Returns its point, a bound below the ratio, and its nodes."""
    scales = _scales(solver, ratios, best.x)
    least_den = np.where(least_den > 0, least_den, scales / SPREAD)
    region = solver.region
    start = best.x
    if len(scales) == 1:
        form = ratios.excess(level, np.ones(1))
        divisor = least_den[0]
    else:
        region = _with_level_rows(region, ratios, level, scales)
        form = _last_variable(len(region.lo))
        divisor = (least_den / scales).min()
        whole = np.append(whole, False)
        start = None if start is None else np.append(start, 0)
    search = Solver(region, form.slopes[None], solver.context, whole)
    search.limit_nodes(most_nodes)
    least = search.least_whole(form, np.inf if start is None else tolerance * divisor / 4, start)
    floor = -np.inf if start is None else float(_floor(level, np.array(least.bound), divisor))
    return least._replace(x=least.x[: len(solver.unit)]), floor, search.nodes

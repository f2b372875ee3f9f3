"""One ratio, or the worst of several, on one large region: a few LPs, and no search.

If N - t D >= -e on the region, then N / D >= t - e / D. Dinkelbach's method lowers the level t to the ratio at the
LP's vertex until e is zero. For the worst ratio, the LP minimises the largest N - t D, and its multipliers mix the
ratios into one (Crouzeix, Ferland and Schaible, 1985).

It takes the regular cases. A pole, a runaway or a limit at infinity stays open, for the search on a shadow.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxslr import sparse
from jaxslr.fields import Instances, Traits
from jaxslr.large.forms import weighted_ratios
from jaxslr.large.highs import Duals, Form, Least, Outcome, Solver, Vector
from jaxslr.lp import Polytope
from jaxslr.lp.units import typical_size
from jaxslr.options import Options
from jaxslr.sparse import Pattern, Sparse
from jaxslr.tolerances import EPS, LEVEL, LP_SHARE, OUTWARD, SPREAD, TOUCHING, VAST_EDGE, WORKING_EDGE

MOST_STEPS = 60  # the method converges faster than linearly, so more steps mean that it is after a limit
PROHIBITIVE = 2.0**24  # a cost this many times a typical one is lowered to that

PerRatio = Float[np.ndarray, " ratios"]
Forms = Float[np.ndarray, "ratios variables+1"]  # their constants are the last column


class Ratios(NamedTuple):
    """The objective as offset + max_i N_i / D_i, to be minimised."""

    num: Forms
    size: Forms  # the sum of the magnitudes behind each entry of `num`
    den: Forms
    offset: float

    @staticmethod
    def of(instances: Instances, k: int, traits: Traits) -> "Ratios | None":
        """Return one instance's objective in this form, or None if it adds terms with different denominators."""
        num, den = weighted_ratios(instances, k, traits)
        linear = traits.sign * np.append(instances.c[k], instances.c0[k])
        if traits.is_worst_ratio:
            return None if linear[:-1].any() else Ratios(num, np.abs(num), den, linear[-1])

        is_linear = ~den[:, :-1].any(1) & (den[:, -1] != 0)
        terms = np.vstack([num[is_linear] / den[is_linear, -1:], linear])
        if is_linear.all():
            one = np.eye(1, len(linear), len(linear) - 1)
            return Ratios(*_added(terms), den=one, offset=0.0)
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
        cap = np.append(PROHIBITIVE * typical_size(self.size[:, :-1] * unit) / unit, np.inf)
        is_prohibitive = (self.num > np.maximum(2 * cap, self.size / 2)) & np.append(lo >= 0, False)
        return self._replace(num=np.where(is_prohibitive, cap, self.num), size=np.where(is_prohibitive, cap, self.size))

    def denominators(self, x: Vector) -> PerRatio:
        """Return the denominators at a point, with 0 for those that are zero but for rounding."""
        terms = self.den * np.append(x, 1)
        values = terms.sum(1)
        return np.where(values > TOUCHING * np.abs(terms).sum(1), values, 0)

    def scales(self, x: Vector | None, unit: Vector) -> PerRatio:
        """Return the denominators at the best point, or a guess at their size while there is none."""
        return (np.abs(self.den) * np.append(unit, 1)).sum(1) if x is None else self.denominators(x)

    def at(self, x: Vector) -> float:
        """Return the largest ratio at a point, or infinity if some denominator is zero there."""
        bottoms = self.denominators(x)
        return float(((self.num * np.append(x, 1)).sum(1) / bottoms).max()) if bottoms.all() else np.inf

    def along(self, ray: Vector) -> float:
        """Return the limit of a single ratio along a ray, or infinity if its denominator does not grow."""
        terms = self.den[0, :-1] * ray
        grows = terms.sum() > LEVEL * np.abs(terms).sum()
        return float((self.num[0, :-1] * ray).sum() / terms.sum()) if grows else np.inf

    def excess(self, level: float, shares: PerRatio) -> Form:
        """Return the mix of N - level D. An infinite level asks only for large denominators."""
        if level == np.inf:
            return Form.of(-shares, self.den)
        factors = np.concatenate([shares, -level * shares])
        form = Form.of(factors, np.vstack([self.num, self.den]))
        sizes = Form.of(np.abs(factors), np.vstack([self.size, np.abs(self.den)]))
        rounding = 4 * EPS * sizes.constants.sum()  # of the weights and the sums that are in the constants
        return Form(form.slopes, sizes.slopes, np.append(form.constants, -rounding))

    def tolerance(self, value: float, options: Options) -> float:
        """Return the gap at which an instance is closed, if its ratios have this value."""
        return float(options.tolerance(np.array(value + self.offset)))


def _added(terms: Forms) -> tuple[Forms, Forms]:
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
    steady: PerRatio | float = 0.0  # denominators that are well clear of zero

    def with_point(self, ratios: Ratios, x: Vector, reach: float = 1) -> "Optimum":
        """Return the better of this and another point. The ratios are the same `reach` times as far from a 0/0."""
        value = ratios.at(x)
        if value < self.value:
            return self._replace(x=x, value=value, steady=reach * ratios.denominators(x) / SPREAD)
        return self

    def duals(self, ratios: Ratios) -> Duals | float:
        """Return the derivatives of the ratio by the rows' limits, or NaN if no LP has given any."""
        if self.last is None or self.x is None:
            return np.nan
        return self.last.least.duals / (self.last.shares @ ratios.denominators(self.x))

    def floors(
        self,
        solver: Solver,
        least_den: Float[np.ndarray, "*batch ratios"],
        bound: Float[np.ndarray, "*batch"],
    ) -> Float[np.ndarray, "*batch"]:
        """Return the bound below the ratio that follows from one on the last step's form."""
        step = self.last
        if step is None or step.level == np.inf:
            return np.full_like(bound, -np.inf)
        # Where D can vanish, no multipliers show that e = 0. An e of rounding size is taken at a steady D.
        if not least_den.all() and solver.touches_zero(step.form, step.least):
            is_rounding = bound >= -solver.noise(step.form, step.least.x)
            least_den = np.where(least_den == 0, is_rounding[..., None] * self.steady, least_den)
        return ratio_floor(step.level, bound, least_den @ step.shares)


def ratio_floor(level: float, bound: Any, least_den: Any) -> Float[np.ndarray, "*batch"]:
    """Return a bound below N / D, given one below N - level D."""
    drop = np.where(bound < 0, np.divide(-bound, least_den), 0) * (1 + OUTWARD)
    return np.nextafter(level - drop, -np.inf)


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
        optimum = optimum._replace(last=step)

        reached = np.inf
        if step.least.outcome == Outcome.RAY and len(ratios.den) == 1:
            ray = step.least.x
            reached = ratios.along(ray)
        if step.least.outcome == Outcome.VERTEX and not is_far_out(solver, step.least.x):
            optimum = _after_vertex(optimum, solver, ratios, least_den, ray)
            reached = optimum.value
        yield optimum

        is_closed = optimum.value - optimum.floor <= LP_SHARE**2 * ratios.tolerance(optimum.value, options)
        stands_still = reached >= level - 4 * EPS * abs(level) if is_reached else reached == level
        if is_closed or stands_still or step.least.outcome == Outcome.EMPTY:
            return
        level = reached
        is_reached = level < np.inf


def is_far_out(solver: Solver, x: Vector) -> bool:
    """Return whether a point is so far along an open edge that it may only be on its way to a limit."""
    is_open = np.isinf(solver.region.hi - solver.region.lo)
    return bool((is_open & (np.abs(x) > VAST_EDGE * solver.unit)).any())


def _after_vertex(optimum: Optimum, solver: Solver, ratios: Ratios, least_den: PerRatio, ray: Vector | None) -> Optimum:
    """Return the optimum with the point and the floor of its last step. `ray` is the last to have set a level."""
    assert optimum.last is not None
    least = optimum.last.least
    optimum = optimum.with_point(ratios, least.x)
    if ray is not None and ratios.at(least.x) == np.inf:  # from a 0/0, a ray attains its limit at once
        optimum = optimum.with_point(ratios, least.x + ray, reach=WORKING_EDGE)
    floor = optimum.floors(solver, least_den, np.array(least.bound))
    return optimum._replace(floor=max(optimum.floor, float(floor)))


# The worst ratio


def with_level_rows(region: Polytope, ratios: Ratios, level: float, scales: PerRatio) -> tuple[Polytope, Form]:
    """Return the region with one more variable s and the rows (N - level D) / scale <= s; and s as a form.

    s stops below minus the level's size, so that an open region has a vertex to go on from.
    """
    excess = -ratios.den if level == np.inf else ratios.num - level * ratios.den
    pattern = region.rows.pattern
    height, width = pattern.shape
    widened = Sparse(Pattern(pattern.rows, pattern.columns, (height, width + 1)), region.rows.values)
    extended = Polytope(
        rows=sparse.stacked([widened, np.column_stack([excess[:, :-1], -scales])]),
        row_lo=np.append(region.row_lo, np.full(len(excess), -np.inf)),
        row_hi=np.append(region.row_hi, -excess[:, -1]),
        lo=np.append(region.lo, -1 - np.nan_to_num(abs(level), posinf=0)),
        hi=np.append(region.hi, np.inf),
    )
    return extended, Form.of(np.ones(1), np.eye(1, width + 2, width))


def _worst_step(solver: Solver, ratios: Ratios, level: float, x: Vector | None, basis: Any) -> tuple[Step, Any]:
    """Minimise the largest excess over a level. Returns the step, proven on the region itself, and its basis."""
    region, largest = with_level_rows(solver.region, ratios, level, ratios.scales(x, solver.unit))
    extended = Solver(region, largest.slopes[None], solver.context)
    if basis is not None:
        extended.basis = basis
    least = extended.least(largest)

    duals, of_ratios = np.split(least.duals, [len(solver.region.row_lo)])
    shares = np.maximum(-of_ratios, 0).astype(float)
    mixed = ratios.excess(level, shares)
    bound = solver.proof(mixed, duals, solver.region).bound if shares.any() else -np.inf
    return Step(level, shares, mixed, Least(least.outcome, least.x[:-1], duals, bound)), extended.basis

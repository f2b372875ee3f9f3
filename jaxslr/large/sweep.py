"""Dinkelbach's method for instances that share a matrix: one after another, each from a neighbour's basis.

What one instance's LPs have shown is offered to those that still wait, for the price of a product: its vertex if that
is feasible for them, and what its multipliers prove. So the knock-out of a reaction without flux needs no LP.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxslr import fields
from jaxslr.fields import Instances
from jaxslr.large import dinkelbach, integers
from jaxslr.large.dinkelbach import Optimum, PerRatio, Ratios
from jaxslr.large.highs import Duals, Form, HighsError, Least, Outcome, Solver
from jaxslr.large.regions import Index, Regions
from jaxslr.lp import intervals
from jaxslr.reasons import Cause, Reason
from jaxslr.reductions.subproblem import Restated
from jaxslr.runtime.scheduler import Context
from jaxslr.subproblems import Findings
from jaxslr.tolerances import HORIZON, SEARCH_SHARE, SPREAD

MANY_LIMITS = 3  # if so many vary, a typical region is solved first
USEFUL_SHARE = 1 / 16  # another instance's bound on a denominator is kept if it is this share of its owner's
PATIENCE = 8  # offers in vain, after which ever fewer are made


class Sign(NamedTuple):
    """The side of zero on which one denominator lies."""

    side: float
    clearance: Float[np.ndarray, " batch"]  # how near to zero it comes in each instance, or NaN until that is known


class Sweep:
    """Solves the instances, and writes their rows of the findings as it goes.

    The place after the last instance is that of the typical region, which has no findings.
    """

    def __init__(self, problems: Restated, context: Context, findings: Findings, rows: Index) -> None:
        self.instances: Instances = problems.instances
        self.traits = problems.traits
        self.options = problems.options
        self.context = context
        self.findings = findings
        self.rows = rows
        self.regions = Regions(self.instances)
        self.is_waiting = np.arange(len(rows) + 1) < len(rows)
        given = fields.distinct(self.instances)
        objective = [getattr(given, name) for name in (*fields.RATIOS, "c", "c0")]
        self.shares_objective = all((field == field[0]).all() for field in objective)
        self.shares_denominators = len(given.den) == len(given.den0) == 1
        self.signs: dict[int, Sign] = {}
        self.solver: Solver
        self.last: int | None = None  # the instance whose limits the solver has
        self.level = 0.0  # its optimum
        self.typical: tuple[Any, float] | None = None  # the basis and the optimum of the typical region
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
            if not self.shares_objective:
                ratios = Ratios.of(self.instances, k, self.traits)
            try:
                if ratios is not None and self.is_waiting[k]:
                    self._solve(k, ratios, allowance)
            except HighsError as error:
                self.findings.reason[self._rows(k)] = Reason(Cause.HIGHS_FAILED, error.args)
            except TimeoutError:
                self.findings.reason[self._rows(np.flatnonzero(self.is_waiting))] = Reason(Cause.OUT_OF_TIME)
                return
            self.is_waiting[k] = False

    def _rows(self, index: Index | int) -> Index:
        places = np.atleast_1d(index)
        return self.rows[places[places < len(self.rows)]]

    def _solve(self, k: int, ratios: Ratios, allowance: Float[np.ndarray, " batch"]) -> None:
        self._move_to(k, ratios)
        if not all(self._has_sign(k, ratios, i) for i in range(len(ratios.den))):
            return
        sides = np.array([sign.side for sign in self.signs.values()])
        ratios = ratios.turned(sides).without_penalties(self.solver.unit, self.regions.hull.lo)
        [least_den] = self._clearances(np.array([k]))

        # Below the optimum, the LP would go all the way to a 0/0 if there is one.
        level = self.level if least_den.all() else max(self.level, 0.0)
        optimum = Optimum()
        for optimum in dinkelbach.descent(self.solver, ratios, least_den, level, self.options):
            self._write(self._rows(k), ratios, optimum._replace(x=None) if self.traits.integers else optimum)
        assert optimum.last is not None
        if optimum.last.least.outcome == Outcome.EMPTY:
            self._write_emptiness(k, optimum.last.least.duals)
            return

        self.level = 0.0 if optimum.x is None else optimum.value
        if k == len(self.rows):
            self.typical = self.solver.basis, self.level
        if self.traits.integers:
            self._solve_whole(self.rows[k], ratios, least_den, optimum, allowance[k])
        elif self.shares_objective and optimum.x is not None:
            self._offer(k, ratios, optimum)

    def _move_to(self, k: int, ratios: Ratios) -> None:
        """Give HiGHS one instance's limits, and the basis of the last instance or else of the typical one."""
        regions = self.regions
        if self.last is None:
            # A step to a vast bound would lose all digits. An optimum out there is left to the next attempt.
            horizon = np.inf if self.traits.integers else HORIZON
            self.solver = Solver(regions[k], ratios.slopes, self.context, horizon=horizon)
        else:
            self.solver.move_to(regions[k])
            if self.typical and regions.differences(k, len(self.rows)) < regions.differences(k, self.last):
                self.solver.basis, self.level = self.typical
        self.last = k

    def _write(self, rows: Index, ratios: Ratios, optimum: Optimum) -> None:
        findings = self.findings
        bound = np.nextafter(optimum.floor + ratios.offset, -np.inf)
        findings.bound[rows] = np.fmax(findings.bound[rows], bound)
        findings.nodes[rows] = np.maximum(findings.nodes[rows], 1)
        self.context.report(0, optimum.value - np.min(optimum.floor))
        if optimum.x is not None:
            findings.x[rows] = optimum.x
            findings.unit[rows] = self.solver.unit
            findings.duals[rows] = optimum.duals(ratios)

    def _solve_whole(self, row: int, ratios: Ratios, least_den: PerRatio, relaxed: Optimum, allowance: float) -> None:
        """Go on from the optimum of the relaxation, with MIPs."""
        findings = self.findings
        whole = self.traits.whole(len(self.solver.unit))
        steps = integers.Steps(self.solver, ratios, least_den, whole, self.options)
        for best, nodes in steps.descent(self.level, relaxed.floor, allowance):
            findings.nodes[row] = nodes
            findings.paused[row] = nodes >= allowance
            findings.rests_on_highs[row] = best.floor > relaxed.floor
            if best.floor < np.inf:
                self._write(np.array([row]), ratios, best)
                continue
            findings.reason[row] = Reason(Cause.NO_POINT)
            findings.bound[row] = np.inf
            if relaxed.x is not None:  # it shows that only the whole numbers are to blame
                findings.witness[row] = np.append(relaxed.x, 1)

    # What the others get

    def _offer(self, k: int, ratios: Ratios, optimum: Optimum) -> None:
        """Give an optimum to the waiting instances for which it is feasible, and proven."""
        step = optimum.last
        assert step is not None and optimum.x is not None
        self.misses += 1
        is_power_of_two = self.misses.bit_count() == 1
        if self.misses > PATIENCE and not is_power_of_two:
            return
        others = np.flatnonzero(self.is_waiting)
        others = others[(others != k) & self.regions.holding(optimum.x, k, others)]
        if not len(others):
            return

        least_den = self._clearances(others)
        floors = optimum.floors(
            self.solver, least_den, self.regions.bounds(self.solver, step.form, step.least.duals, others)
        )
        is_closed = optimum.value - floors <= SEARCH_SHARE * ratios.tolerance(optimum.value, self.options)
        is_served = is_closed & ~np.isnan(least_den).any(1)
        if is_served.any():
            self._write(self._rows(others[is_served]), ratios, optimum._replace(floor=floors[is_served]))
            self.is_waiting[others[is_served]] = False
            self.misses = 0

    def _write_emptiness(self, k: int, ray: Duals) -> None:
        """Record that a region is empty, and so are the waiting ones for which the same ray is a proof."""
        others = np.flatnonzero(self.is_waiting)
        zero = Form.zero(len(self.solver.unit))
        empty = np.append(others[self.regions.bounds(self.solver, zero, ray, others) > 0], k)
        rows = self._rows(empty)
        self.findings.reason[rows] = Reason(Cause.NO_POINT)
        self.findings.bound[rows] = np.inf
        self.findings.duals[rows] = ray
        self.is_waiting[empty] = False

    # Signs

    def _clearances(self, index: Index) -> Float[np.ndarray, "chosen ratios"]:
        return np.column_stack([sign.clearance[index] for sign in self.signs.values()])

    def _has_sign(self, k: int, ratios: Ratios, i: int) -> bool:
        """Return whether one denominator keeps to a side of zero in this instance, and record how near it comes."""
        den = ratios.den[i : i + 1]
        if i not in self.signs or not self.shares_denominators:
            self.signs[i] = self._sign_on_box(den)
        if not np.isnan(self.signs[i].clearance[k]):
            return True
        for side in (self.signs[i].side, -self.signs[i].side):
            form = Form.of(np.array([side]), den)
            least = self.solver.least(form)
            if least.outcome == Outcome.EMPTY:
                self._write_emptiness(k, least.duals)
                return False
            if least.bound > 0 or self.solver.touches_zero(form, least):
                self.signs[i] = self._shared_sign(k, self.signs[i], side, form, least)
                return True
        return False

    def _sign_on_box(self, den: Float[np.ndarray, "1 variables+1"]) -> Sign:
        """Return the side that the bounds suggest, and the clearance that they prove."""
        hull = self.regions.hull
        [least], [greatest] = intervals.ranges(den, np.append(hull.lo, 1), np.append(hull.hi, 1))
        clearance = max(least, -greatest)
        # A mere guard against zero would make a poor divisor for the LP's rounding.
        is_firm = clearance > 0 and SPREAD * clearance >= min(np.abs(den[0, :-1]).max(), greatest - least)
        return Sign(-1.0 if greatest <= 0 else 1.0, np.full(len(self.is_waiting), clearance if is_firm else np.nan))

    def _shared_sign(self, k: int, before: Sign, side: float, form: Form, least: Least) -> Sign:
        """Return the sign that an LP has shown for one instance, with what its multipliers prove for the others."""
        clearance = np.where(side == before.side, before.clearance, np.nan)
        others = np.flatnonzero(self.is_waiting & np.isnan(clearance))
        if self.shares_denominators and len(others) > 1:
            bounds = self.regions.bounds(self.solver, form, least.duals, others)
            enough = USEFUL_SHARE * least.bound if least.bound > 0 else -self.solver.noise(form, least.x)
            clearance[others] = np.where(bounds >= enough, np.maximum(bounds, 0), np.nan)
        clearance[k] = max(least.bound, 0)
        return Sign(side, clearance)

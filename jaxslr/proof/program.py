"""The LP of a case, in floating point. It only suggests multipliers, so no error of its own can enter a proof."""

from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import highspy
import numpy as np
from jaxtyping import Float

from jaxslr.proof.checker import Form
from jaxslr.proof.writer import Multipliers, Plane, Writer

SETTINGS: dict[str, Any] = {
    "output_flag": False,
    "presolve": "off",  # which would lose the ray of an empty region
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-12,
}

EQUILIBRATED = 2  # HiGHS's codes for how it scales an LP
UNSCALED = 0

Columns = Float[np.ndarray, " columns"]


class Solution(NamedTuple):
    """What an LP has found, in the problem's own units."""

    value: float  # +inf if it has no point, -inf if it has no bound, and NaN if it has failed
    point: dict[str, float]
    multipliers: Multipliers  # of the value; or if it has no point, of zero
    prices: dict[str, float]  # of the bounds of every quantity, the variables among them


class Program:
    """An LP with a column for each of some quantities, a row that defines each from the variables, and any planes.

    A column holds (quantity - centre) / unit. The variables come with their centres and units, which fix the rest.
    A unit of 0 stands for a variable that is fixed.
    """

    def __init__(self, writer: Writer, variables: Mapping[str, tuple[float, float]], defined: Sequence[str]) -> None:
        self._writer = writer
        self._names = [*variables, *defined]
        self._column = {name: column for column, name in enumerate(self._names)}
        self._variables = len(variables)
        self._centres = {"one": Fraction(1)} | {name: Fraction(centre) for name, (centre, _) in variables.items()}
        self._units = np.array([*(unit for _, unit in variables.values()), *np.ones(len(defined))])
        self._varies = self._units > 0  # a constant is all in its centre, and has no coefficient
        self._units[~self._varies] = 1
        rows = []
        for name in defined:
            row, self._centres[name] = self._scaled(writer.case.rest(name, {}))
            column = self._column[name]
            self._varies[column] = row.any()
            self._units[column] = np.abs(row).max() or 1
            row /= self._units[column]
            row[column] = -1
            rows.append(row)
        self._offsets = np.array([float(self._centres[name]) for name in self._names])
        self._definitions = np.reshape(rows, (len(defined), len(self._names)))
        self._planes: list[Plane] = []
        self._plane_rows = np.zeros((0, len(self._names)))
        self._plane_units: list[float] = []
        self._ranges: dict[str, object] = {}

        self._highs: Any = highspy.Highs()
        for option, value in SETTINGS.items():
            self._highs.setOptionValue(option, value)
        self._every = np.arange(len(self._names), dtype=np.int32)
        self._highs.addVars(len(self._names), np.zeros(len(self._names)), np.zeros(len(self._names)))
        for row in self._definitions:
            self._add_row(row, 0, 0)

    def clear_planes(self) -> None:
        first = len(self._definitions)
        self._highs.deleteRows(len(self._planes), np.arange(first, first + len(self._planes), dtype=np.int32))
        self._planes = []
        self._plane_rows = self._plane_rows[:0]
        self._plane_units = []

    def add_plane(self, plane: Plane) -> None:
        """Add the row t - 2 k (M + a b) / (a + b) + k^2 D >= s."""
        ratio, s, sign = self._writer.case.shifts[plane.of]
        slope = 2 * plane.k / (plane.a + plane.b)
        constant = -s - slope * plane.a * plane.b
        form = {f"t{ratio}": Fraction(1), plane.of: -slope, f"D{ratio}": sign * plane.k**2, "one": constant}
        row, centre = self._scaled(form)
        unit = self._units[self._column[f"t{ratio}"]]
        self._add_row(row / unit, -float(centre) / unit, np.inf)
        self._planes.append(plane)
        self._plane_rows = np.vstack([self._plane_rows, row / unit])
        self._plane_units.append(unit)

    def minimise(self, form: Form, unit: float | None = None) -> Solution:
        """Minimise a combination of the columns on the present case. The LP sees it in this unit, or its own."""
        self._set_ranges()
        cost, centre = self._scaled(form)
        unit = unit or np.abs(cost).max() or 1.0
        cost /= unit
        self._highs.changeColsCost(len(cost), self._every, cost)
        status = self._run()
        if status == highspy.HighsModelStatus.kInfeasible:
            _, has_ray, ray = self._highs.getDualRay()
            return Solution(np.inf, {}, *self._priced(0 * cost, ray, 1.0)) if has_ray else Solution(np.nan, {}, {}, {})
        if status != highspy.HighsModelStatus.kOptimal:
            return Solution(-np.inf if status == highspy.HighsModelStatus.kUnbounded else np.nan, {}, {}, {})
        found = self._highs.getSolution()
        scaled = np.array(found.col_value)
        point = dict(zip(self._names, (self._offsets + self._units * scaled).tolist()))
        return Solution(float(centre) + unit * (cost @ scaled), point, *self._priced(cost, found.row_dual, unit))

    def _run(self) -> highspy.HighsModelStatus:
        """Solve from the last basis, or afresh and in our own units if HiGHS loses its way from there."""
        statuses = highspy.HighsModelStatus
        for scaling in (EQUILIBRATED, UNSCALED):
            self._highs.setOptionValue("simplex_scale_strategy", scaling)
            self._highs.setOptionValue("time_limit", self._highs.getRunTime() + self._writer.seconds_left())
            self._highs.run()
            status = self._highs.getModelStatus()
            if status in (statuses.kOptimal, statuses.kInfeasible, statuses.kUnbounded):
                break
            self._highs.clearSolver()
        return status

    def _priced(self, cost: Columns, row_duals: Sequence[float], unit: float) -> tuple[Multipliers, dict[str, float]]:
        """Return the multipliers and the prices that go with the rows' duals."""
        of_definitions, of_planes = np.split(np.asarray(row_duals), [len(self._definitions)])
        reduced = cost - of_definitions @ self._definitions - of_planes @ self._plane_rows
        reduced[np.abs(reduced) < SETTINGS["small_matrix_value"] * np.abs(reduced).max()] = 0
        prices = dict(zip(self._names, (unit * reduced / self._units).tolist()))
        multipliers: Multipliers = {name: prices[name] for name in self._names[self._variables :] if prices[name]}
        for plane, dual, own_unit in zip(self._planes, of_planes.tolist(), self._plane_units):
            if dual > 0:
                multipliers[plane] = multipliers.get(plane, 0) + unit * dual / own_unit
        return multipliers, prices

    def _set_ranges(self) -> None:
        for column, name in enumerate(self._names):
            ends = self._writer.case.ranges[name]
            if ends is not self._ranges.get(name):
                self._ranges[name] = ends
                low, high = (
                    infinity if end is None else float(end - self._centres[name]) / self._units[column]
                    for end, infinity in zip(ends, (-np.inf, np.inf))
                )
                self._highs.changeColBounds(column, low, high)

    def _scaled(self, form: Form) -> tuple[Columns, Fraction]:
        """Return a form's coefficient for each column, and its value at the centre."""
        row = np.zeros(len(self._names))
        for name, coefficient in form.items():
            if name != "one":
                row[self._column[name]] = coefficient
        centre = sum((coefficient * self._centres[name] for name, coefficient in form.items()), Fraction(0))
        return row * self._units * self._varies, centre

    def _add_row(self, row: Columns, low: float, high: float) -> None:
        used = np.flatnonzero(row).astype(np.int32)
        if self._highs.addRow(low, high, len(used), used, row[used]) == highspy.HighsStatus.kError:
            raise ValueError("its numbers span too many powers of ten for the LPs that look for one")

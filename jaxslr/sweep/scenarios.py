"""Instances from a model: each row of a table, crossed with a grid."""

import hashlib
import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from jaxslr.device.layout import Size
from jaxslr.model import Model
from jaxslr.model.draft import Sign
from jaxslr.model.reader import Row
from jaxslr.model.wording import reworded
from jaxslr.options import Deadline
from jaxslr.result import Result, Status
from jaxslr.sweep.columns import out_of_time, tabulate
from jaxslr.sweep.grid import Axis
from jaxslr.sweep.source import Solver
from jaxslr.tables.spelling import shortened, unknown
from jaxslr.tables.table import Scenarios, Table

log = logging.getLogger(__name__)

NOT_POSITIVE = "The denominator of {} can be negative. Keep it positive, or put abs() around the whole ratio."
NO_SIGN = (
    "The denominator in the constraint {} can be zero or change sign. "
    "Add a bound or a linear constraint that keeps it to one side of zero, or multiply it out."
)
UNDEFINED = (
    "The denominator in the constraint {} is zero at the best point, which is given all the same. "
    "If that plan is acceptable, multiply the constraint out."
)
UNSETTLED = {
    Status.TIME_LIMIT: "The time limit came before the denominator in the constraint {} was checked. Raise time_limit.",
    Status.NUMERICAL_ERROR: "The denominator in the constraint {} could not be checked. Multiply the constraint out.",
}


class ModelSource:
    """The table's rows vary slowest, and the last axis fastest."""

    def __init__(
        self, model: Model, settings: Sequence[tuple[str, float]], axes: Sequence[Axis], table: Table | None
    ) -> None:
        origins = {
            "from the table": list(table.parameters) if table else [],
            "swept": [axis.name for axis in axes],
            "set": [name for name, _ in settings],
        }
        _check_names(model, origins)
        self._model, self._settings, self._grid, self._table = model, dict(settings), axes, table
        self._shape = (len(table) if table else 1, *(axis.size for axis in axes))
        self.count, self.has_table = math.prod(self._shape), table is not None
        draft = model._at_defaults
        self.weight = draft.coefficients
        Size.checked(max(len(draft.objective.ratios), 1), len(draft.rows), len(model.variables))
        self.axes: Sequence[Axis] = [] if table else [axis for axis in axes if axis.size > 1]

        given = {name for names in origins.values() for name in names}
        defaults = {name: value for name, value in model.parameters.items() if name not in given}
        statement = (model.sense, model.objective, model.subject_to, model.variables, list(model.parameters))
        self.fingerprint = {
            # A stored sweep may have taken a percent sign for a remainder, and is then of another model.
            "the model": hashlib.sha256(repr((*statement, *model._percentages())).encode()).hexdigest(),
            "the table": table.digest if table else "none",
            "--sweep": " ".join(map(str, axes)) or "none",
            **{f"parameter {name}": repr(value) for name, value in (defaults | self._settings).items()},
        }
        origins["kept at their defaults"] = [f"{name} = {value:.10g}" for name, value in defaults.items()]
        if table:
            listed = (f"{how}: {shortened(', '.join(names), 300)}" for how, names in origins.items() if names)
            log.info("parameters " + "; ".join(listed))

    def chunk(self, start: int, stop: int) -> "ModelChunk":
        rows, *places = np.unravel_index(np.arange(start, stop), self._shape)
        scenarios = self._table.take(rows) if self._table else Scenarios({}, [], {})
        scenarios.values.update({axis.name: axis.at(place) for axis, place in zip(self._grid, places)})
        return ModelChunk(self._model, self._settings, scenarios, stop - start)

    def place(self, position: int) -> str:
        if self._table:
            return f"row {self._table.row_number(position // math.prod(self._shape[1:]))} of the table"
        return f"instance {position + 1:,}"


class ModelChunk(NamedTuple):
    model: Model
    settings: dict[str, float]
    scenarios: Scenarios
    size: int

    def solve(self, solver: Solver, deadline: Deadline) -> pa.Table:
        problem, signs = self.model._pose(self.settings | self.scenarios.values, deadline, self.scenarios.in_float32)
        # A faulty cell fails its row even if the model never uses that parameter.
        poison = np.zeros(self.size)
        poison[list(self.scenarios.faults)] = np.nan
        result = solver(replace(problem, c0=problem.c0 + poison)._known_to_float32(problem._rounded))
        return self._rows(self._explained(result, signs))

    def unsolved(self) -> pa.Table:
        return self._rows(out_of_time(self.size, len(self.model.variables), self.model.sense))

    def _rows(self, result: Result) -> pa.Table:
        values, carried, faults, _ = self.scenarios
        result.status[list(faults)], result.message[list(faults)] = Status.INVALID_DATA, list(faults.values())
        parameters = self.model.parameters | self.settings | values
        columns = [(name, np.broadcast_to(value, self.size)) for name, value in parameters.items()]
        return tabulate(carried, columns, list(self.model.variables), self.model._integrality, result)

    def _explained(self, result: Result, signs: list[Sign]) -> Result:
        """The result with its messages in the model's own terms."""
        if (result.status == Status.OPTIMAL).all():
            return result
        draft, status, messages = self.model._at_defaults, result.status.copy(), result.message.copy()
        marked, by_solver = status == Status.ZERO_DENOMINATOR, np.ones(self.size, bool)
        for row, sign in zip(draft.signed, signs):
            causes = [
                (sign.value == 0, Status.ZERO_DENOMINATOR, NO_SIGN if isinstance(row, Row) else NOT_POSITIVE),
                (sign.undefined, Status.ZERO_DENOMINATOR, UNDEFINED),
            ]
            for where, code, text in causes + [(sign.failure == code, code, text) for code, text in UNSETTLED.items()]:
                status[marked & where], messages[marked & where] = code, text.format(shortened(row.text))
                by_solver &= ~(marked & where)
        texts = messages[by_solver].tolist()
        renamed = {text: reworded(text, draft, list(self.model.variables)) for text in set(texts)}
        messages[by_solver] = [renamed[text] for text in texts]
        return replace(result, status=status, message=messages)


def _check_names(model: Model, origins: dict[str, list[str]]) -> None:
    seen: dict[str, str] = {}
    for how, names in origins.items():
        for name in names:
            if name in model.variables:
                raise ValueError(f"{shortened(name)} is a variable; only parameters can be {how}")
            if name not in model.parameters:
                raise ValueError(unknown("parameter", name, model.parameters))
            if name in seen:
                raise ValueError(f"parameter {shortened(name)} is given twice: {seen[name]}, and {how}")
            seen[name] = how

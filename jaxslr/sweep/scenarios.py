"""Instances from a model: each row of a table, crossed with a grid."""

import hashlib
import logging
import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from jaxslr.io.spelling import shortened
from jaxslr.io.table import Scenarios, Table
from jaxslr.model import Model
from jaxslr.model.answers import Cases
from jaxslr.model.names import proper_name
from jaxslr.model.report import Report
from jaxslr.options import Deadline
from jaxslr.runtime.layout import Size
from jaxslr.sweep.grid import Axis
from jaxslr.sweep.source import Solver, out_of_time

log = logging.getLogger(__name__)

_MOST_LABELS = 10_000  # on a plot's axis


class ModelSource:
    """The members of `for_each` vary slowest, then the table's rows, and the last axis fastest."""

    def __init__(
        self,
        model: Model,
        settings: Sequence[tuple[str, float]],
        axes: Sequence[Axis],
        table: Table | None,
        report: Collection[str],
    ) -> None:
        poser = model._poser
        origins = {
            "from the table": [proper_name(poser, name, "in a table") for name in (table.parameters if table else ())],
            "swept": [axis.name for axis in axes],
            "set": [name for name, _ in settings],
        }
        _check_once(origins)
        self._model = model
        self._settings = dict(settings)
        self._grid = axes
        self._table = table
        self._each = poser.each
        self._report = Report.planned(poser, report)
        self._shape = (len(self._each.set) if self._each else 1, len(table) if table else 1, *(a.size for a in axes))
        self.count = math.prod(self._shape)
        self.has_table = table is not None
        self.variables = poser.symbols.columns
        self.weight = poser.at_defaults.coefficients + self._report.width
        Size.checked(*poser.at_defaults.size)

        unlisted = {name for names in origins.values() for name in names} | model._over.keys()
        defaults = {name: value for name, value in model.parameters.items() if name not in unlisted}
        self.fingerprint = {
            **_fingerprint(model),
            "the table": table.digest if table else "none",
            "--sweep": " ".join(map(str, axes)) or "none",
            **{f"parameter {name}": repr(value) for name, value in (defaults | self._settings).items()},
        }
        origins["kept at their defaults"] = [f"{name} = {value:.10g}" for name, value in defaults.items()]
        if table:
            listed = (f"{how}: {shortened(', '.join(names), 300)}" for how, names in origins.items() if names)
            log.info("parameters " + "; ".join(listed))

    @property
    def axes(self) -> Sequence[Axis]:
        if max(self._shape[:2]) > _MOST_LABELS:
            return []
        each = [Axis.labelled(self._each.set.name, [*self._each.set])] if self._each else []
        rows = [Axis.labelled("", self._table.labels())] if self._table else []
        axes = [*each, *rows, *self._grid]
        return [axis for axis in axes if axis.size > 1] or axes[: len(each + rows)][:1]

    def chunk(self, start: int, stop: int) -> "ModelChunk":
        members, rows, *places = np.unravel_index(np.arange(start, stop), self._shape)
        scenarios = self._table.take(rows) if self._table else Scenarios({}, [], {})
        scenarios.values.update({axis.name: axis.at(place) for axis, place in zip(self._grid, places)})
        return ModelChunk(self._model, Cases(self._settings, scenarios, members, self._report, self.count == 1))

    def place(self, position: int) -> str:
        member, row, *_ = np.unravel_index(position, self._shape)
        places = [f"{self._each.name} = {shortened(self._each.set[member], 60)}"] if self._each else []
        if self._table:
            return ", ".join([*places, f"row {self._table.row_numbers(np.array([row]))[0]} of the table"])
        return ", ".join([f"instance {position + 1:,}", *places])


class ModelChunk(NamedTuple):
    model: Model
    cases: Cases

    def solve(self, solver: Solver, deadline: Deadline) -> pa.Table:
        return self.cases.solve(self.model._poser, solver, deadline)

    def unsolved(self) -> pa.Table:
        poser = self.model._poser
        count = len(self.cases.members)
        result = out_of_time(count, poser.symbols.columns, self.model.sense)
        return self.cases.rows(poser, result, self.cases.report.blank_columns(count))


def _fingerprint(model: Model) -> dict[str, str]:
    """Digests of all that a model holds, but for its single parameters."""
    statement: tuple = (model.sense, model.objective, model.subject_to, model.variables, list(model.parameters))
    # A stored sweep may have taken a percent sign for a remainder, and is then of another model.
    statement += (*model._percentages,)
    over = {name: [each.name for each in sets] for name, sets in model._over.items()}
    additions = [dict(model.sets), over, dict(model.expressions), model.for_each]
    contents = {"the model": repr((*statement, *(additions if any(additions) else ()))).encode()}
    contents |= {f"the values of {name}": model.parameters[name].tobytes() for name in model._over}
    tables = {f"the data in {path.name}": digest for path, digest in model._digests.items()}
    return tables | {name: hashlib.sha256(content).hexdigest() for name, content in contents.items()}


def _check_once(origins: dict[str, list[str]]) -> None:
    seen: dict[str, str] = {}
    for how, names in origins.items():
        for name in names:
            if name in seen:
                raise ValueError(f"parameter {shortened(name)} is given twice: {seen[name]}, and {how}")
            seen[name] = how

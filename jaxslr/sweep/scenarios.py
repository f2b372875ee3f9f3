"""Instances from a model: each row of a table, crossed with a grid."""

import hashlib
import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from jaxtyping import Int

from jaxslr.device.layout import Size
from jaxslr.model import Model
from jaxslr.model.wording import explained
from jaxslr.options import Deadline
from jaxslr.result import Result, Status
from jaxslr.sweep.columns import out_of_time, tabulate
from jaxslr.sweep.grid import Axis
from jaxslr.sweep.names import proper_name
from jaxslr.sweep.source import Solver
from jaxslr.tables.spelling import shortened
from jaxslr.tables.table import Scenarios, Table

log = logging.getLogger(__name__)

_MOST_LABELS = 10_000  # on a plot's axis


class ModelSource:
    """The members of `for_each` vary slowest, then the table's rows, and the last axis fastest."""

    def __init__(
        self, model: Model, settings: Sequence[tuple[str, float]], axes: Sequence[Axis], table: Table | None
    ) -> None:
        origins = {
            "from the table": [proper_name(model, name, "in a table") for name in (table.parameters if table else ())],
            "swept": [axis.name for axis in axes],
            "set": [name for name, _ in settings],
        }
        _check_once(origins)
        self._model, self._settings, self._grid, self._table = model, dict(settings), axes, table
        self._each = model._poser.each
        self._shape = (len(self._each.set) if self._each else 1, len(table) if table else 1, *(a.size for a in axes))
        self.count, self.has_table = math.prod(self._shape), table is not None
        self.weight = model._poser.at_defaults.coefficients
        Size.checked(*model._poser.at_defaults.size)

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
        return ModelChunk(self._model, self._settings, scenarios, members)

    def place(self, position: int) -> str:
        member, row, *_ = np.unravel_index(position, self._shape)
        places = [f"{self._each.name} = {shortened(self._each.set[member], 60)}"] if self._each else []
        if self._table:
            return ", ".join([*places, f"row {self._table.row_number(int(row))} of the table"])
        return ", ".join([f"instance {position + 1:,}", *places])


class ModelChunk(NamedTuple):
    model: Model
    settings: dict[str, float]
    scenarios: Scenarios
    members: Int[np.ndarray, " rows"]  # of `for_each`

    @property
    def size(self) -> int:
        return len(self.members)

    def solve(self, solver: Solver, deadline: Deadline) -> pa.Table:
        values, _, faults, in_float32 = self.scenarios
        problem, signs = self.model._poser.pose(self.settings | values, deadline, in_float32, self.members)
        # A faulty cell fails its row even if the model never uses that parameter.
        poison = np.zeros(self.size)
        poison[list(faults)] = np.nan
        poisoned = replace(problem, c0=problem.c0 + poison)._standing_for(problem._epigraphs)
        result = solver(poisoned._known_to_float32(problem._rounded))
        return self._rows(explained(result, signs, self.model._poser.at_defaults))

    def unsolved(self) -> pa.Table:
        return self._rows(out_of_time(self.size, self.model._poser.symbols.columns, self.model.sense))

    def _rows(self, result: Result) -> pa.Table:
        model, (values, carried, faults, _) = self.model, self.scenarios
        result.status[list(faults)], result.message[list(faults)] = Status.INVALID_DATA, list(faults.values())
        poser, rank = model._poser, {name: k for k, name in enumerate(model.parameters)}
        given = {name: value for name, value in model.parameters.items() if name not in model._over}
        given |= self.settings | values
        entries = {text: poser.parameters.entry(text) for text in given}
        order = sorted(given, key=lambda text: (rank[entries[text][0]], entries[text][1]))
        columns = [(name, np.broadcast_to(given[name], self.size)) for name in order]
        if each := poser.each:
            present, places = np.unique(self.members, return_inverse=True)
            carried = [(each.name, pa.array([each.set[k] for k in present], pa.string()).take(places)), *carried]
        return tabulate(carried, columns, poser.symbols.column_names(), poser.symbols.integrality(), result)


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

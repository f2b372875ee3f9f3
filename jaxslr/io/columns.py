"""The columns of the output."""

import json
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from jaxtyping import Float

from jaxslr import batches
from jaxslr.problem import Problem
from jaxslr.result import Result, Status
from jaxslr.tolerances import ACTIVE, FEASIBLE

Column = tuple[str, Any]

STATUS_NAMES = [status.name.lower() for status in Status]
_RESERVED = ("status", "value", "bound", "gap", "verified", "nodes", "message")


def tabulate(
    result: Result,
    variables: Sequence[str],
    integrality: Any,
    carried: Sequence[Column] = (),
    parameters: Sequence[Column] = (),
    reported: Sequence[Column] = (),
) -> pa.Table:
    """One row for each instance. What is NaN in the Result is null here."""
    taken = set(_RESERVED)
    x = [
        (_unique(name, "variable", taken), _whole_numbers(values) if whole else values)
        for name, values, whole in zip(variables, result.x.T, np.broadcast_to(integrality, len(variables)))
    ]
    parameters = [(_unique(name, "parameter", taken), values) for name, values in parameters]
    reported = [(_unique(name, "report", taken), values) for name, values in reported]
    carried = [(_unique(name, "input", taken), values) for name, values in carried]
    columns = [
        *carried,
        *parameters,
        ("status", pa.array(STATUS_NAMES).take(result.status)),
        *((name, getattr(result, name)) for name in ("value", "bound", "gap", "verified")),
        ("nodes", result.nodes.astype(np.int64)),
        *x,
        *reported,
        ("message", pa.array(result.message.tolist(), pa.string())),
    ]
    return pa.table({name: _array(values) for name, values in columns})


def answer_names(rows: pa.Table) -> list[str]:
    """The columns of the variables, and then those of a report."""
    return rows.column_names[rows.column_names.index("nodes") + 1 : -1]


def _whole_numbers(values: np.ndarray) -> pa.Array:
    known = np.abs(values) < 2.0**63
    return pa.array(np.where(known, values, 0).astype(np.int64), mask=~known)


def _array(values: Any) -> pa.Array:
    return pa.array(values, from_pandas=True) if isinstance(values, np.ndarray) else values


def _unique(name: str, role: str, taken: set[str]) -> str:
    """The name itself, unless another column has it: a variable called `value` becomes `value_variable`."""
    while name in taken:
        name += f"_{role}"
    taken.add(name)
    return name


Entries = Float[np.ndarray, "batch constraints"]


class Prices(NamedTuple):
    """Each constraint's dual and slack; NaN where there is no point."""

    duals: Entries
    slacks: Entries

    @classmethod
    def of_rows(cls, problem: Problem, result: Result) -> "Prices":
        """For the rows of A_ub and then of A_eq. A row that holds with equality, up to rounding, has no slack."""
        spare = affine_at(-np.asarray(problem.A_ub), problem.b_ub, result.x)
        size = affine_at(np.abs(problem.A_ub), 0, np.abs(result.x))
        binds = spare <= np.where(result.dual_ub != 0, FEASIBLE, ACTIVE) * size
        slacks = np.concatenate([np.where(binds, 0, spare), np.zeros_like(result.dual_eq)], axis=1)
        slacks[np.isnan(result.value)] = np.nan
        duals = np.concatenate([result.dual_ub, result.dual_eq], axis=1)
        duals[np.isin(result.status, [Status.UNBOUNDED, Status.ZERO_DENOMINATOR])] = np.nan  # the point is no optimum
        return cls(duals, slacks)

    @classmethod
    def unknown(cls, batch: int, constraints: int) -> "Prices":
        return cls(*np.full((2, batch, constraints), np.nan))

    def columns(self, labels: Sequence[str], report: Collection[str]) -> list[Column]:
        chosen = [(word[:-1], entries) for word, entries in self._asdict().items() if word in report]
        return [(f"{word}[{label}]", each) for word, entries in chosen for label, each in zip(labels, entries.T)]

    def binding(self, described: Sequence[tuple[str, str]]) -> list[tuple[str, str, float]]:
        """The label, the text and the dual of each constraint that has no slack in the first instance."""
        return [(*described[k], self.duals[0, k]) for k in np.flatnonzero(self.slacks[0] == 0).tolist()]


class Details(NamedTuple):
    """What the terminal shows of a single instance, beyond its row. It travels as that row's metadata."""

    ratios: Sequence[tuple[str, float]] = ()  # each one's text and value
    binding: Sequence[tuple[str, str, float]] = ()

    @classmethod
    def of(cls, row: pa.Table) -> "Details":
        return cls(*json.loads((row.schema.metadata or {}).get(b"details", "[]")))

    def attached(self, row: pa.Table) -> pa.Table:
        return row.replace_schema_metadata({"details": json.dumps(self)})


def affine_at(matrix: np.ndarray, constants: Any, x: Float[np.ndarray, "batch variables"]) -> Entries:
    """matrix @ x + constants, each of which a flat batch may share."""
    with np.errstate(all="ignore"):
        return batches.apply(matrix[None] if matrix.ndim == 2 else matrix, x) + constants

"""The columns of the output, and what a report adds to them: duals, slacks, and the details of a single instance."""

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

Column = tuple[str, Any]  # a name, and a NumPy or Arrow array
Entries = Float[np.ndarray, "batch constraints"]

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
    """Return the output's rows, one for each instance. What is NaN in the Result is null here."""
    are_integers = np.broadcast_to(integrality, len(variables))
    point = [
        (name, _whole_numbers(values) if is_integer else values)
        for name, values, is_integer in zip(variables, result.x.T, are_integers)
    ]
    # Where names clash, the earlier of these keeps its own.
    taken = set(_RESERVED)
    point = _uniquely_named(point, "variable", taken)
    parameters = _uniquely_named(parameters, "parameter", taken)
    reported = _uniquely_named(reported, "report", taken)
    carried = _uniquely_named(carried, "input", taken)
    columns = [
        *carried,
        *parameters,
        ("status", pa.array(STATUS_NAMES).take(result.status)),
        ("value", result.value),
        ("bound", result.bound),
        ("gap", result.gap),
        ("verified", result.verified),
        ("nodes", result.nodes.astype(np.int64)),
        *point,
        *reported,
        ("message", pa.array(result.message.tolist(), pa.string())),
    ]
    return pa.table({name: _as_arrow(values) for name, values in columns})


def input_names(rows: pa.Table) -> list[str]:
    """Return the names of the carried columns and of the parameters."""
    return rows.column_names[: rows.column_names.index("status")]


def answer_names(rows: pa.Table) -> list[str]:
    """Return the names of the variables' columns, and then those of a report."""
    return rows.column_names[rows.column_names.index("nodes") + 1 : -1]


def _uniquely_named(columns: Sequence[Column], role: str, taken: set[str]) -> list[Column]:
    """Rename the columns whose names are taken, and add to those: a variable `value` becomes `value_variable`."""
    renamed = []
    for name, values in columns:
        while name in taken:
            name += f"_{role}"
        taken.add(name)
        renamed.append((name, values))
    return renamed


def _whole_numbers(values: Float[np.ndarray, " batch"]) -> pa.Array:
    fits = np.abs(values) < 2.0**63
    return pa.array(np.where(fits, values, 0).astype(np.int64), mask=~fits)


def _as_arrow(values: Any) -> pa.Array:
    return pa.array(values, from_pandas=True) if isinstance(values, np.ndarray) else values


class Prices(NamedTuple):
    """Each constraint's dual and slack, which are NaN where there is no point."""

    duals: Entries
    slacks: Entries

    @classmethod
    def of_rows(cls, problem: Problem, result: Result) -> "Prices":
        """Return those of the rows of A_ub and then of A_eq. A row that is tight up to rounding has no slack."""
        slack_ub = affine_at(-np.asarray(problem.A_ub), problem.b_ub, result.x)
        size = affine_at(np.abs(problem.A_ub), 0, np.abs(result.x))
        tolerance = np.where(result.dual_ub != 0, FEASIBLE, ACTIVE)
        slack_ub = np.where(slack_ub <= tolerance * size, 0, slack_ub)
        slacks = np.concatenate([slack_ub, np.zeros_like(result.dual_eq)], axis=1)
        slacks[np.isnan(result.value)] = np.nan
        duals = np.concatenate([result.dual_ub, result.dual_eq], axis=1)
        duals[np.isin(result.status, [Status.UNBOUNDED, Status.ZERO_DENOMINATOR])] = np.nan  # the point is no optimum
        return cls(duals, slacks)

    @classmethod
    def unknown(cls, batch: int, constraints: int) -> "Prices":
        """Return the prices of instances that were not solved."""
        shape = (batch, constraints)
        return cls(np.full(shape, np.nan), np.full(shape, np.nan))

    def columns(self, labels: Sequence[str], report: Collection[str]) -> list[Column]:
        """Return the columns that `report` asks for."""
        columns: list[Column] = []
        if "duals" in report:
            columns += [(f"dual[{label}]", duals) for label, duals in zip(labels, self.duals.T)]
        if "slacks" in report:
            columns += [(f"slack[{label}]", slacks) for label, slacks in zip(labels, self.slacks.T)]
        return columns

    def binding(self, described: Sequence[tuple[str, str]]) -> list[tuple[str, str, float]]:
        """Return the label, the text and the dual of each constraint that has no slack in the first instance."""
        tight = np.flatnonzero(self.slacks[0] == 0).tolist()
        return [(*described[k], self.duals[0, k]) for k in tight]


class Details(NamedTuple):
    """What the terminal shows of a single instance, beyond its row. It travels as that row's metadata."""

    ratios: Sequence[tuple[str, float]] = ()  # each one's text and value
    binding: Sequence[tuple[str, str, float]] = ()  # each constraint's label, text and dual

    @classmethod
    def of(cls, row: pa.Table) -> "Details":
        """Return the details that are attached to a row, if any."""
        metadata = row.schema.metadata or {}
        return cls(*json.loads(metadata.get(b"details", "[]")))

    def attached(self, row: pa.Table) -> pa.Table:
        """Return the row with these details attached."""
        return row.replace_schema_metadata({"details": json.dumps(self)})


def affine_at(matrix: np.ndarray, constants: Any, x: Float[np.ndarray, "batch variables"]) -> Entries:
    """Return matrix @ x + constants. A flat batch may share the matrix or the constants."""
    batched = matrix[None] if matrix.ndim == 2 else matrix
    with np.errstate(all="ignore"):
        return batches.apply(batched, x) + constants

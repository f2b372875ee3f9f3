"""The columns of the output."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from jaxslr.result import Result, Status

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

"""The columns of the output."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from jaxslr.result import Result, Status
from jaxslr.steps.results import NOT_STARTED

Column = tuple[str, Any]

STATUS_NAMES = [status.name.lower() for status in Status]
_RESERVED = ("status", "value", "bound", "gap", "verified", "nodes", "message")


def tabulate(
    carried: Sequence[Column], parameters: Sequence[Column], variables: Sequence[str], integrality: Any, result: Result
) -> pa.Table:
    """One row for each instance. What is NaN in the Result is null here."""
    taken = set(_RESERVED)
    x = [
        (_unique(name, "variable", taken), _whole_numbers(values) if whole else values)
        for name, values, whole in zip(variables, result.x.T, np.broadcast_to(integrality, len(variables)))
    ]
    parameters = [(_unique(name, "parameter", taken), values) for name, values in parameters]
    carried = [(_unique(name, "input", taken), values) for name, values in carried]
    columns = [
        *carried,
        *parameters,
        ("status", pa.array(STATUS_NAMES).take(result.status)),
        *((name, getattr(result, name)) for name in ("value", "bound", "gap", "verified")),
        ("nodes", result.nodes.astype(np.int64)),
        *x,
        ("message", pa.array(result.message.tolist(), pa.string())),
    ]
    return pa.table({name: _array(values) for name, values in columns})


def out_of_time(count: int, variables: int, sense: str) -> Result:
    """The results of instances that were never started."""
    nothing, bound = np.full((count, variables), np.nan), np.full(count, np.inf if sense == "max" else -np.inf)
    return Result(
        status=np.full(count, Status.TIME_LIMIT),
        message=np.full(count, NOT_STARTED, object),
        x=nothing,
        value=nothing[:, 0],
        bound=bound,
        nodes=np.zeros(count, int),
        verified=np.zeros(count, bool),
        dual_ub=nothing[:, :0],
        dual_eq=nothing[:, :0],
    )


def variable_names(rows: pa.Table) -> list[str]:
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

"""What `solve` returns."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from enum import IntEnum
from fractions import Fraction
from html import escape
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

SHOWN_ROWS = 10


class Status(IntEnum):
    """How an instance ended. Its `message` gives the cause and a remedy."""

    OPTIMAL = 0
    INFEASIBLE = 1
    UNBOUNDED = 2
    ZERO_DENOMINATOR = 3
    INVALID_DATA = 4
    TIME_LIMIT = 5
    NODE_LIMIT = 6
    NUMERICAL_ERROR = 7


class Conflict(NamedTuple):
    """Rows of A_ub and A_eq, and variables' lower and upper bounds. Without any one, the others can hold together."""

    ub: tuple[int, ...] = ()
    eq: tuple[int, ...] = ()
    lower: tuple[int, ...] = ()
    upper: tuple[int, ...] = ()


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """NumPy arrays of the batch's shape. `result[k]` is one instance's Result.

    Attributes:
        status: Codes of `Status`.
        message: A sentence for each instance.
        x, value: The best point and the objective there; NaN where there is none.
        bound: A proven bound on the optimum: below it for "min", above it for "max".
        nodes: Boxes bounded.
        verified: Whether a rational point beside `x` satisfies every constraint exactly and closes the gap.
        dual_ub, dual_eq: The derivative of `value` by `b_ub` and `b_eq`.
    """

    status: Int[np.ndarray, "*batch"]
    message: Shaped[np.ndarray, "*batch"]
    x: Float[np.ndarray, "*batch variables"]
    value: Float[np.ndarray, "*batch"]
    bound: Float[np.ndarray, "*batch"]
    nodes: Int[np.ndarray, "*batch"]
    verified: Bool[np.ndarray, "*batch"]
    dual_ub: Float[np.ndarray, "*batch inequalities"]
    dual_eq: Float[np.ndarray, "*batch equalities"]
    # For each instance None, or plain integers: (value's numerator, its denominator, x's denominator, *x's numerators),
    # or a function of no arguments that builds them.
    _exact: Any = field(default=None)
    _conflict: Any = field(default=None)  # for each instance None, or a Conflict
    _reason: Any = field(default=None)  # for each instance None, or the Reason behind its message

    def __getstate__(self) -> dict[str, Any]:
        """A pickle has the messages, and so does not depend on how reasons are kept."""
        return vars(self) | {"_reason": None}

    @property
    def gap(self) -> Float[np.ndarray, "*batch"]:
        """`abs(value - bound)`."""
        return np.abs(self.value - self.bound)

    @property
    def conflict(self) -> Conflict | None:
        """On one infeasible instance, rows and bounds that cannot hold together, but can once any one is dropped."""
        return self._conflict if isinstance(self._conflict, Conflict) else None

    @property
    def exact_x(self) -> tuple[Fraction, ...] | None:
        """One verified instance's rational point."""
        integers = self._exact() if callable(self._exact) else self._exact
        if not isinstance(integers, tuple):
            return None
        return tuple(Fraction(numerator, integers[2]) for numerator in integers[3:])

    @property
    def exact_value(self) -> Fraction | None:
        """The objective at `exact_x`."""
        integers = self._exact() if callable(self._exact) else self._exact
        return Fraction(*integers[:2]) if isinstance(integers, tuple) else None

    def __getitem__(self, index: Any) -> "Result":
        if not np.ndim(self.status):
            raise IndexError("this Result is a single instance")
        index = index if isinstance(index, tuple) else (index,)
        rank = np.ndim(self.status)
        arrays = ((name, a) for name, a in vars(self).items() if a is not None)  # a pickle lacks some private fields
        return Result(**{name: a[index + (slice(None),) * (a.ndim - rank)] for name, a in arrays})

    def __len__(self) -> int:
        if not np.ndim(self.status):
            raise TypeError("this Result is a single instance")
        return len(self.status)

    def __bool__(self) -> bool:
        return True

    def __iter__(self) -> Iterator["Result"]:
        return (self[k] for k in range(len(self)))

    def __repr__(self) -> str:
        return self._describe_batch() if np.ndim(self.status) else self._describe_instance()

    def _repr_html_(self) -> str:
        """A notebook's view: a row for each of the first instances."""
        shape = np.shape(self.status)
        count = np.size(self.status)
        places = [*islice(np.ndindex(shape), SHOWN_ROWS)]
        titles = ["status", "value", "bound", "gap", "verified", "nodes", "x", "message"]
        rows = [[", ".join(map(str, place)), *self[place]._cells()] for place in places] if shape else [self._cells()]
        lines = [
            "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row) + "</tr>"
            for tag, row in [("th", [""] * bool(shape) + titles), *(("td", row) for row in rows)]
        ]
        caption = self._describe_batch().replace("\n ", ";") if shape else ""
        caption += f"; the first {len(rows)} are shown" * (count > len(rows))
        # The classes keep a $ in a message from starting a formula.
        start = '<table class="tex2jax_ignore mathjax_ignore">' + f"<caption>{escape(caption)}</caption>" * bool(shape)
        return "\n".join([start, *lines, "</table>"])

    def _cells(self) -> list[str]:
        found = not np.isnan(self.value)
        return [
            Status(int(self.status)).name,
            f"{self.value:.10g}" * found,
            f"{self.bound:.10g}",
            f"{self.gap:.1e}" * found,
            "yes" if self.verified else "no",
            f"{self.nodes:,}",
            np.array2string(self.x, precision=6, threshold=12) * found,
            str(self.message),
        ]

    def _describe_instance(self) -> str:
        lines = [f"{Status(int(self.status)).name}: {self.message}"]
        if not np.isnan(self.value):
            checked = "verified" if self.verified else "not verified"
            lines += [
                f"  value {self.value:.10g}, gap {self.gap:.1e}, {self.nodes} nodes, {checked}",
                f"  x = {np.array2string(self.x, precision=6, threshold=12)}",
            ]
        return "\n".join(lines)

    def _describe_batch(self) -> str:
        counts = np.bincount(self.status.ravel(), minlength=len(Status))
        tally = "".join(f", {count:,} {status.name}" for status, count in zip(Status, counts) if count)
        lines = [
            f"{self.status.size:,} instances of shape {self.status.shape}{tally}, {self.verified.sum():,} verified"
        ]
        if (found := ~np.isnan(self.value)).any():
            values = self.value[found]
            lines += [f"  values {values.min():.7g} to {values.max():.7g}, largest gap {self.gap[found].max():.1e}"]
        return "\n".join(lines)

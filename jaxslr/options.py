"""The options of `solve`, checked."""

import math
import time
from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np
from jaxtyping import Float

METHODS = ("auto", "outcome", "variable", "paper")  # but for the first, files of relaxations/
KERNELS = ("auto", "simplex", "ipm")


@dataclass(frozen=True)
class Options:
    """The options that decide an instance's answer; `solve` documents them."""

    atol: float = 1e-6
    rtol: float = 1e-8
    method: str = "auto"
    kernel: str = "auto"
    exact: bool = True
    time_limit: float | None = None
    node_limit: int | None = None

    def __post_init__(self) -> None:
        for name in ("atol", "rtol"):
            self._require(name, _is_number(value := getattr(self, name)) and 0 <= value < math.inf, "a number >= 0")
        if self.atol == self.rtol == 0:
            raise ValueError("atol and rtol are both 0, but a gap of 0 cannot be proven in floating point")
        for name, choices in (("method", METHODS), ("kernel", KERNELS)):
            self._require(name, getattr(self, name) in choices, "one of " + ", ".join(map(repr, choices)))
        self._require("exact", isinstance(self.exact, bool | np.bool_), "True or False")
        if (seconds := self.time_limit) is not None:
            self._require("time_limit", _is_number(seconds) and seconds >= 0, "None or seconds >= 0")
        if (nodes := self.node_limit) is not None:
            whole = _is_number(nodes) and (isinstance(nodes, Integral) or float(nodes).is_integer())
            self._require("node_limit", whole and nodes >= 1, "None or a whole number >= 1")

    @property
    def has_limit(self) -> bool:
        """Whether a time limit or a node limit will end the search."""
        return self.time_limit is not None or self.node_limit is not None

    def tolerance(self, value: Float[np.ndarray, " batch"]) -> Float[np.ndarray, " batch"]:
        """The gap at which an instance of this value is closed."""
        return np.maximum(self.atol, self.rtol * np.where(np.isfinite(value), np.abs(value), 0))

    def _require(self, name: str, holds: bool, wanted: str) -> None:
        if not holds:
            raise ValueError(f"{name} must be {wanted}, not {getattr(self, name)!r}")


class Deadline:
    """When a time limit ends. It is pickled as the time that is left, since another machine has another clock."""

    def __init__(self, time_limit: float | None) -> None:
        self.at = math.inf if time_limit is None else time.monotonic() + time_limit

    @property
    def time_limit(self) -> float | None:
        """The option that ends at the same time."""
        return None if self.at == math.inf else max(-self.overdue, 0.0)

    @property
    def overdue(self) -> float:
        """Seconds since it passed, which are negative until it does."""
        return time.monotonic() - self.at

    def __reduce__(self) -> tuple[type, tuple[float]]:
        return Deadline, (-self.overdue,)


NEVER = Deadline(None)


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)

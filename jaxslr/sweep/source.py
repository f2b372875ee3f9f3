"""What a run needs to know of the place that its instances come from."""

from collections.abc import Callable, Sequence
from typing import Protocol

import pyarrow as pa

from jaxslr.options import Deadline
from jaxslr.problem import Problem
from jaxslr.result import Result
from jaxslr.sweep.grid import Axis

Solver = Callable[[Problem], Result]


class Chunk(Protocol):
    """Consecutive instances. It is picklable, so that a worker can solve it."""

    def solve(self, solver: Solver, deadline: Deadline) -> pa.Table:
        """The chunk's rows of the output. Any work beside the solver's keeps to the deadline."""

    def unsolved(self) -> pa.Table:
        """Its rows if the time limit comes first."""


class Source(Protocol):
    """Instances in the order of the output."""

    count: int
    has_table: bool
    # The number of coefficients in one instance.
    weight: int
    # All that decides the instances, under names that the user knows.
    fingerprint: dict[str, str]

    @property
    def axes(self) -> Sequence[Axis]:
        """What varies, the slowest first, if a plot can show it all."""

    def chunk(self, start: int, stop: int) -> Chunk: ...

    def place(self, position: int) -> str:
        """Where the user finds this instance."""

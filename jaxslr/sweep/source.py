"""What a run needs to know of the place that its instances come from."""

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np
import pyarrow as pa

from jaxslr.options import Deadline
from jaxslr.problem import Problem
from jaxslr.result import Result, Status
from jaxslr.steps.results import NOT_STARTED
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
    variables: int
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


def out_of_time(count: int, variables: int, sense: str) -> Result:
    """The results of instances that were never started."""
    nothing = np.full((count, variables), np.nan)
    bound = np.full(count, np.inf if sense == "max" else -np.inf)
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

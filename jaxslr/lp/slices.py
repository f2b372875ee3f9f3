"""Solving runs of LPs on large regions a slice of work at a time, so that a deadline can end them."""

import math
import time
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from jaxslr.lp import fractional
from jaxslr.lp.fractional import SLICE_WORK, Minima, Programs
from jaxslr.lp.program import Basis, Polytope
from jaxslr.runtime.engine import Engine, Task
from jaxslr.runtime.trees import put, take, with_part

CALL_ENTRIES = 2**21  # of all the tableaus in one call, so that the clock is read often
OVERTIME_WORK = 2 * SLICE_WORK  # allowed after the deadline, so that a problem of moderate size still gets a point
WORK_RATE = 5e8  # entries that even a slow core touches in a second
HOPELESS = 10  # a program fails after the work of this many dense pivots for each of its rows and columns


@dataclass
class Clock:
    deadline: float = math.inf  # in time.monotonic()
    overtime: float = 0.0  # the work done since. Unlike seconds, it leaves compilation out.


def in_slices(
    engine: Engine,
    clock: Clock,
    region: Polytope,
    start: Basis | None,
    instance: Int[np.ndarray, " lanes"],
    lanes: Programs,
    stop: Int[np.ndarray, " lanes"],
) -> tuple[Minima, Basis]:
    """The minima of each lane's first `stop` programs, and each instance's last basis. Raises TimeoutError.

    Until an instance has a basis, only one of its lanes runs. The others then start from that basis.
    """
    batch, m, n = region.rows.shape
    labels = np.tile(np.arange(n + m), (batch, 1))
    basis = start or Basis(region.rows, labels[:, n:], labels[:, :n], np.zeros((batch, n)))
    first = 0 * stop
    spent = np.zeros(len(stop))
    has_basis = np.full(batch, start is not None)
    table = None
    while len(waiting := np.flatnonzero(first < stop)):
        if clock.overtime > OVERTIME_WORK:
            raise TimeoutError
        leads = np.concatenate([[True], instance[waiting[1:]] > instance[waiting[:-1]]])
        chosen = waiting[leads | has_basis[instance[waiting]]][: max(batch, CALL_ENTRIES // (m * n))]
        span = slice(chosen[0], chosen[-1] + 1) if np.ptp(chosen) < len(chosen) else chosen  # a view, if it can be
        minima = engine.bind(Task(fractional.minima), (region, basis))
        run = minima(instance[span], take(lanes, span), first[span], stop[span])
        clock.overtime += run.work.max() * (time.monotonic() > clock.deadline)
        paused = run.solved < stop[chosen]
        if table is None and len(chosen) == len(stop) and not paused.any():
            return run.minima, take(run.basis, np.s_[len(stop) // batch - 1 :: len(stop) // batch])

        table = table or Minima(*(np.empty((len(stop), *a.shape[1:]), a.dtype) for a in run.minima))
        lane, program = np.nonzero(np.arange(lanes.num.shape[1]) < first[chosen, None])
        solved_before = take(table, (chosen[lane], program))
        put(table, span, run.minima)
        put(table, (chosen[lane], program), solved_before)
        spent[chosen] = np.where(run.solved > first[chosen], 0, spent[chosen] + run.work)
        first[chosen] = run.solved + (spent[chosen] > HOPELESS * (m + n) * m * n)

        # An instance goes on from its first lane that was paused, or else from its last lane.
        order = np.concatenate([np.flatnonzero(paused), np.flatnonzero(~paused)[::-1]])
        owners, earliest = np.unique(instance[chosen[order]], return_index=True)
        basis = with_part(basis, owners, take(run.basis, order[earliest]))
        has_basis[owners] = ~paused[order[earliest]]
    assert table is not None
    return table, basis


def affordable_work(deadline: float, lanes: int) -> Float[np.ndarray, " lanes"]:
    """The work that each of so many lanes may do, so that all end by the deadline or soon after."""
    return np.full(lanes, max(SLICE_WORK, (deadline - time.monotonic()) * WORK_RATE / lanes))

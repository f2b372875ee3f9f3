"""The host's side of `fractional`: the least and greatest values of many forms over each instance's region."""

from __future__ import annotations  # or inner functions would build their shape types on every call

import math
import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxslr.batches import stretched
from jaxslr.lp import fractional
from jaxslr.lp.fractional import SLICE_WORK, Minima, Programs
from jaxslr.lp.program import Basis, Polytope
from jaxslr.runtime.engine import Engine, Task
from jaxslr.runtime.trees import mapped, put, take, with_part
from jaxslr.tolerances import LEVEL

CALL_ENTRIES = 2**21  # of all the tableaus in one call, so that the clock is read often
OVERTIME_WORK = 2 * SLICE_WORK  # allowed after the deadline, so that a problem of moderate size still gets a point
WORK_RATE = 5e8  # entries that even a slow core touches in a second
HOPELESS = 10  # a program fails after the work of this many dense pivots for each of its rows and columns

SORT_KEYS = 4

Shared = Float[np.ndarray, "#batch size"]  # a leading axis of length 1 is shared


class Ranges(NamedTuple):
    safe: Float[np.ndarray, "batch 2 forms"]  # holds whatever the LPs' accuracy
    found: Float[np.ndarray, "batch 2 forms"]  # as computed; NaN on failure
    points: Float[np.ndarray, "batch 2*forms columns"]  # feasible, and far out if a form has no limit
    empty: Bool[np.ndarray, " batch"]
    ray: Float[np.ndarray, "batch rows"]  # Farkas's, where the region is empty


@dataclass(frozen=True)
class Extremes:
    """Every request is padded to `rows` rows and cut into runs of `run_length`, so that most share one program.

    On large regions its methods raise TimeoutError soon after the deadline.
    """

    engine: Engine
    rows: int
    run_length: int
    clock: Clock

    def ranges(
        self, region: Polytope, forms: Float[np.ndarray, "batch forms columns"], start: Basis | None = None
    ) -> Ranges:
        """The range of each form."""
        both = np.concatenate([forms, -forms], axis=1)
        least = self.solve(region, Programs(both, np.zeros_like(both)), start)[0]
        value = least.value
        if (falls := value == -np.inf).any():  # a slope of rounding size shows nothing
            terms = both * least.ray
            value = np.where(falls & (terms.sum(2) >= -LEVEL * np.abs(terms).sum(2)), np.nan, value)
        safe, found = (a.reshape(len(forms), 2, -1) * [[1], [-1]] for a in (least.bound, value))
        points = least.point + least.ray
        failed = np.isnan(least.value)
        if failed.any():  # the point of another LP stands in
            points = np.where(failed[..., None], points[np.arange(len(points)), failed.argmin(1), None], points)
        ray = least.duals[np.arange(len(forms)), least.empty.argmax(1)]
        return Ranges(safe, found, points, least.empty.any(1), ray)

    def enclose(self, region: Polytope, count: int) -> tuple[Polytope, Ranges]:
        """The region with the first `count` edges of its box shrunk onto it, and their ranges."""
        batch, columns = region.lo.shape
        ranges = self.ranges(region, np.broadcast_to(np.eye(count, columns), (batch, count, columns)))
        usable = ~np.isnan(ranges.found).any(1) & (ranges.safe[:, 0] <= ranges.safe[:, 1])
        lo = region.lo.copy()
        hi = region.hi.copy()
        lo[:, :count], hi[:, :count] = (
            np.where(usable, np.clip(ranges.safe[:, end], lo[:, :count], hi[:, :count]), old[:, :count])
            for end, old in enumerate((lo, hi))
        )
        return region._replace(lo=lo, hi=hi), ranges

    def solve(self, region: Polytope, programs: Programs, start: Basis | None = None) -> tuple[Minima, Basis | None]:
        """The minima of each instance's programs; and on a large region a basis for it, with the idle rows.

        With one program for each instance, that basis is its optimal one.
        """
        batch, count, _ = programs.num.shape
        region = with_idle_rows(region, self.rows - region.rows.shape[1])
        if region.is_large and programs.limits is None:
            limits = (np.broadcast_to(ends[:, None], (batch, count, ends.shape[1])) for ends in region[1:])
            programs = programs._replace(limits=tuple(limits))
            if 1 < count < batch and (region.rows == region.rows[0]).all():
                # In a sweep, an LP is more like the same one of the next instance than like the next one of its own.
                by_kind = mapped(lambda a: a.swapaxes(0, 1), programs)
                least, basis = self._in_runs(take(region, np.zeros(count, int)), None, by_kind)
                return Minima(*(a.swapaxes(0, 1) for a in least)), take(basis, np.zeros(batch, int))
        return self._in_runs(region, start, programs)

    def _in_runs(self, region: Polytope, start: Basis | None, programs: Programs) -> tuple[Minima, Basis | None]:
        batch, count, _ = programs.num.shape
        length = self.run_length
        runs = -(-count // length)

        def cut_up(array: Float[np.ndarray, "batch programs width"]) -> Float[np.ndarray, "lanes length width"]:
            if batch == 1 and array.strides[1] == 0:
                return np.broadcast_to(array[:, :1], (runs, length, array.shape[2]))
            padded = np.empty((batch, runs * length, array.shape[2]))
            padded[:, :count] = array
            padded[:, count:] = 0
            return padded.reshape(batch * runs, length, array.shape[2])

        instance = np.repeat(np.arange(batch), runs)
        lanes = mapped(cut_up, programs)
        stop = np.tile(np.minimum(count - length * np.arange(runs), length), batch)
        if region.is_large:
            table, basis = in_slices(self.engine, self.clock, region, start, instance, lanes, stop)
        else:
            table, _, basis, _ = self.engine.bind(Task(fractional.minima), (region, None))(
                instance, lanes, 0 * stop, stop
            )
        return Minima(*(a.reshape(batch, runs * length, *a.shape[2:])[:, :count] for a in table)), basis


def with_idle_rows(region: Polytope, count: int) -> Polytope:
    """The region with more rows, which constrain nothing."""
    if count <= 0:
        return region
    batch, columns = region.lo.shape
    endless = np.full((batch, count), np.inf)
    return region.with_rows(np.zeros((batch, count, columns)), -endless, endless)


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


def sweep_minima(region: Polytope, num: Shared, den: Shared, extremes: Extremes) -> Minima:
    """Each program's minimum, in the order given. The region has one matrix, and any of its limits may be shared."""
    fields = num, den, *region[1:]
    count = max(map(len, fields))
    order = _order(fields)
    num, den, *limits = (stretched(a if len(a) == 1 or order is None else a[order], count)[None] for a in fields)
    programs = Programs(num, den, tuple(limits))
    first = Polytope(region.rows, *(ends[:, 0] for ends in limits))
    # The first program finds the basis that every run starts from.
    start = (
        extremes.solve(first, take(programs, np.s_[:, :1]))[1]
        if first.is_large and count > extremes.run_length
        else None
    )
    return take(extremes.solve(first, programs, start)[0], 0 if order is None else (0, np.argsort(order)))


def _order(fields: tuple[Shared, ...]) -> Int[np.ndarray, " batch"] | None:
    """The programs sorted by the first few numbers that vary among them; None if they are in order either way."""
    keys = [a[:, k] for a in fields if len(a) > 1 for k in np.flatnonzero((a != a[0]).any(0))[:SORT_KEYS]]
    if not keys:
        return None
    order = np.lexsort(keys[:SORT_KEYS][::-1])
    return None if (np.abs(np.diff(order)) == 1).all() else order

"""The host's side of `fractional`: the least and greatest values of many forms over each instance's region.

On large regions the LPs are solved a slice of work at a time, so that a deadline can end them.
"""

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
from jaxslr.runtime.trees import PyTree, mapped, put, take, with_part
from jaxslr.tolerances import LEVEL

CALL_ENTRIES = 2**21  # of all the tableaus in one call, so that the clock is read often
OVERTIME_WORK = 2 * SLICE_WORK  # allowed after the deadline, so that a problem of moderate size still gets a point
WORK_RATE = 5e8  # entries that even a slow core touches in a second
HOPELESS = 10  # a program fails after the work of this many dense pivots for each of its rows and columns

SORT_KEYS = 4  # so many of the numbers that vary in a sweep decide its order

Shared = Float[np.ndarray, "#batch size"]  # a leading axis of length 1 is shared


class Ranges(NamedTuple):
    """These are the least and the greatest values of some forms over each region."""

    safe: Float[np.ndarray, "batch 2 forms"]  # holds whatever the LPs' accuracy
    found: Float[np.ndarray, "batch 2 forms"]  # as computed; NaN on failure
    points: Float[np.ndarray, "batch 2*forms columns"]  # feasible, and past zero if a form has no limit
    empty: Bool[np.ndarray, " batch"]
    ray: Float[np.ndarray, "batch rows"]  # Farkas's, where the region is empty

    @property
    def failed(self) -> Bool[np.ndarray, " batch"]:
        """For which regions no LP has given a value."""
        return np.isnan(self.found).all((1, 2))


@dataclass(frozen=True)
class Extremes:
    """This solves LPs over each instance's region, on an engine.

    Every request is padded to `rows` rows and cut into runs of `run_length`, so that most share one program.
    On large regions the methods raise TimeoutError soon after the deadline.
    """

    engine: Engine
    rows: int
    run_length: int
    clock: Clock

    def ranges(
        self, region: Polytope, forms: Float[np.ndarray, "batch forms columns"], start: Basis | None = None
    ) -> Ranges:
        """Return the range of each form."""
        batch = len(forms)
        each = np.arange(batch)
        both = np.concatenate([forms, -forms], axis=1)
        least, _ = self.solve(region, Programs(both, np.zeros_like(both)), start)

        value = least.value
        falls = value == -np.inf
        step = np.ones(falls.shape)  # along each ray
        if falls.any():
            terms = both * least.ray
            slope = terms.sum(2)
            flat = slope >= -LEVEL * np.abs(terms).sum(2)  # a slope of rounding size shows nothing
            value = np.where(falls & flat, np.nan, value)
            to_zero = np.vecdot(both, least.point) / np.where(flat, np.inf, -slope)
            step += np.where(falls, 2 * np.maximum(to_zero, 0), 0)
        signs = [[1], [-1]]
        safe = least.bound.reshape(batch, 2, -1) * signs
        found = value.reshape(batch, 2, -1) * signs

        points = least.point + step[..., None] * least.ray
        failed = np.isnan(least.value)
        if failed.any():  # the point of another LP stands in
            stand_in = points[each, failed.argmin(1), None]
            points = np.where(failed[..., None], stand_in, points)
        ray = least.duals[each, least.empty.argmax(1)]
        return Ranges(safe, found, points, least.empty.any(1), ray)

    def enclose(self, region: Polytope, count: int) -> tuple[Polytope, Ranges]:
        """Shrink the first `count` edges of the region's box onto it. Returns the region, and those ranges."""
        batch, columns = region.lo.shape
        ranges = self.ranges(region, np.broadcast_to(np.eye(count, columns), (batch, count, columns)))
        least = ranges.safe[:, 0]
        greatest = ranges.safe[:, 1]
        usable = ~np.isnan(ranges.found).any(1) & (least <= greatest)
        old_lo = region.lo[:, :count]
        old_hi = region.hi[:, :count]
        lo = region.lo.copy()
        hi = region.hi.copy()
        lo[:, :count] = np.where(usable, np.clip(least, old_lo, old_hi), old_lo)
        hi[:, :count] = np.where(usable, np.clip(greatest, old_lo, old_hi), old_hi)
        return region._replace(lo=lo, hi=hi), ranges

    def solve(self, region: Polytope, programs: Programs, start: Basis | None = None) -> tuple[Minima, Basis | None]:
        """Return the minima of each instance's programs and, on a large region, a basis with the idle rows.

        With one program for each instance, that basis is its optimal one.
        """
        batch, count, _ = programs.num.shape
        region = with_idle_rows(region, self.rows - region.rows.shape[1])
        if region.is_large and programs.limits is None:
            limits = (np.broadcast_to(ends[:, None], (batch, count, ends.shape[1])) for ends in region.limits)
            programs = programs._replace(limits=tuple(limits))
            if 1 < count < batch and (region.rows == region.rows[0]).all():
                # In a sweep, an LP is more like the same one of the next instance than like the next one of its own.
                first_region = take(region, np.zeros(count, int))
                least, basis = self._in_runs(first_region, None, _transposed(programs))
                return _transposed(least), take(basis, np.zeros(batch, int))
        return self._in_runs(region, start, programs)

    def _in_runs(self, region: Polytope, start: Basis | None, programs: Programs) -> tuple[Minima, Basis | None]:
        """Cut each instance's programs into runs of equal length, and solve each run in one lane."""
        batch, count, _ = programs.num.shape
        length = self.run_length
        runs = math.ceil(count / length)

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
            table, basis = _in_slices(self.engine, self.clock, region, start, instance, lanes, stop)
        else:
            minima = self.engine.bind(Task(fractional.minima), (region, None))
            table = minima(instance, lanes, np.zeros_like(stop), stop).minima
            basis = None

        def joined(field: np.ndarray) -> np.ndarray:
            return field.reshape(batch, runs * length, *field.shape[2:])[:, :count]

        return mapped(joined, table), basis


def _transposed(tree: PyTree) -> PyTree:
    """Swap the axes of the instances and of the programs."""
    return mapped(lambda field: field.swapaxes(0, 1), tree)


def with_idle_rows(region: Polytope, count: int) -> Polytope:
    """Give the region so many more rows, which constrain nothing."""
    if count <= 0:
        return region
    batch, columns = region.lo.shape
    endless = np.full((batch, count), np.inf)
    return region.with_rows(np.zeros((batch, count, columns)), -endless, endless)


@dataclass
class Clock:
    """A clock holds the deadline of some LPs, and how far past it they have gone."""

    deadline: float = math.inf  # in time.monotonic()
    overtime: float = 0.0  # the work done since. Unlike seconds, it leaves compilation out.


def _in_slices(
    engine: Engine,
    clock: Clock,
    region: Polytope,
    start: Basis | None,
    instance: Int[np.ndarray, " lanes"],
    lanes: Programs,
    stop: Int[np.ndarray, " lanes"],
) -> tuple[Minima, Basis]:
    """Return the minima of each lane's first `stop` programs, and each instance's last basis. Raises TimeoutError.

    Until an instance has a basis, only one of its lanes runs. The others then start from that basis.
    """
    batch, m, n = region.rows.shape
    basis = start or _slack_basis(region)
    has_basis = np.full(batch, start is not None)
    most_lanes = max(batch, CALL_ENTRIES // (m * n))
    first = np.zeros_like(stop)  # each lane's next program
    spent = np.zeros(len(stop))  # on that program
    table = None
    while (first < stop).any():
        if clock.overtime > OVERTIME_WORK:
            raise TimeoutError
        waiting = np.flatnonzero(first < stop)
        owner = instance[waiting]
        leads = np.concatenate([[True], owner[1:] > owner[:-1]])
        chosen = waiting[leads | has_basis[owner]][:most_lanes]
        span = slice(chosen[0], chosen[-1] + 1) if np.ptp(chosen) < len(chosen) else chosen  # a view, if it can be

        minima = engine.bind(Task(fractional.minima), (region, basis))
        run = minima(instance[span], take(lanes, span), first[span], stop[span])
        if time.monotonic() > clock.deadline:
            clock.overtime += run.work.max()
        paused = run.solved < stop[chosen]
        if table is None:
            if len(chosen) == len(stop) and not paused.any():
                runs = len(stop) // batch
                last_lanes = np.s_[runs - 1 :: runs]
                return run.minima, take(run.basis, last_lanes)
            table = mapped(lambda field: np.empty((len(stop), *field.shape[1:]), field.dtype), run.minima)

        # A lane that was resumed gives zeros for the programs that it had solved before.
        lane, program = np.nonzero(np.arange(lanes.num.shape[1]) < first[chosen, None])
        solved_before = take(table, (chosen[lane], program))
        put(table, span, run.minima)
        put(table, (chosen[lane], program), solved_before)
        spent[chosen] = np.where(run.solved > first[chosen], 0, spent[chosen] + run.work)
        given_up = spent[chosen] > HOPELESS * (m + n) * m * n
        first[chosen] = run.solved + given_up

        # An instance goes on from its first lane that was paused, or else from its last lane.
        order = np.concatenate([np.flatnonzero(paused), np.flatnonzero(~paused)[::-1]])
        owners, earliest = np.unique(instance[chosen[order]], return_index=True)
        basis = with_part(basis, owners, take(run.basis, order[earliest]))
        has_basis[owners] = ~paused[order[earliest]]
    assert table is not None
    return table, basis


def _slack_basis(region: Polytope) -> Basis:
    """Return the basis at the origin in which every row is basic."""
    batch, m, n = region.rows.shape
    labels = np.tile(np.arange(n + m), (batch, 1))
    return Basis(region.rows, basic=labels[:, n:], nonbasic=labels[:, :n], value=np.zeros((batch, n)))


def affordable_work(deadline: float, lanes: int) -> Float[np.ndarray, " lanes"]:
    """Return the work that each of so many lanes may do, so that all end by the deadline or soon after."""
    seconds_left = deadline - time.monotonic()
    return np.full(lanes, max(SLICE_WORK, seconds_left * WORK_RATE / lanes))


def sweep_minima(region: Polytope, num: Shared, den: Shared, extremes: Extremes) -> Minima:
    """Return the minima of many programs over one matrix, in the order given. Any of the limits may be shared.

    The programs are sorted, so that each starts from its neighbour's basis. That mostly stays optimal, and then a
    program costs a few products with the matrix: for its point, for that point's residual, and for its safe bound.
    """
    fields = (num, den, *region.limits)
    count = max(map(len, fields))
    order = _order(fields)

    def as_one_instance(field: Shared) -> Float[np.ndarray, "1 programs size"]:
        if order is not None and len(field) > 1:
            field = field[order]
        return stretched(field, count)[None]

    limits = tuple(map(as_one_instance, region.limits))
    programs = Programs(as_one_instance(num), as_one_instance(den), limits)
    first_region = Polytope(region.rows, *(ends[:, 0] for ends in limits))
    start = None
    if first_region.is_large and count > extremes.run_length:
        # The first program finds the basis that every run starts from.
        _, start = extremes.solve(first_region, take(programs, np.s_[:, :1]))
    least, _ = extremes.solve(first_region, programs, start)
    least = take(least, 0)
    return least if order is None else take(least, np.argsort(order))


def _order(fields: tuple[Shared, ...]) -> Int[np.ndarray, " batch"] | None:
    """Sort the programs by the first few numbers that vary among them. Returns None if they are in order either way."""
    keys = []
    for field in fields:
        if len(field) > 1:
            varying = np.flatnonzero((field != field[0]).any(0))
            keys += [field[:, k] for k in varying[:SORT_KEYS]]
    if not keys:
        return None
    order = np.lexsort(keys[:SORT_KEYS][::-1])
    in_order = (np.abs(np.diff(order)) == 1).all()
    return None if in_order else order

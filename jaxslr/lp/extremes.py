"""The host's side of `fractional`: the least and greatest values of many forms over each instance's region."""

from __future__ import annotations  # or inner functions would build their shape types on every call

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxslr.lp import fractional
from jaxslr.lp.fractional import Minima, Programs
from jaxslr.lp.program import Basis, Polytope
from jaxslr.lp.slices import Clock, in_slices
from jaxslr.runtime.engine import Engine, Task
from jaxslr.runtime.trees import mapped, take
from jaxslr.tolerances import LEVEL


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

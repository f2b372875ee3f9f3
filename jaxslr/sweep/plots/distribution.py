"""Any other batch: the distribution of optimal values, beside the numbers of failures."""

import numpy as np
import pyarrow as pa
from matplotlib.figure import FigureBase
from matplotlib.ticker import MaxNLocator

from jaxslr.result import Status
from jaxslr.sweep.plots.marks import COLOURS, status_codes

_SAMPLE = 1_000_000


class Distribution:
    def __init__(self, count: int) -> None:
        # Drawn at random, since every k-th row of a grid would miss whole values of its last axis.
        self._share = _SAMPLE / max(count, _SAMPLE)
        self._random = np.random.default_rng(0)
        self._values: list[np.ndarray] = []
        self._counts = np.zeros(len(Status), int)

    def add(self, rows: pa.Table) -> None:
        self._counts += np.bincount(status := status_codes(rows), minlength=len(Status))
        kept = (status == Status.OPTIMAL) & (self._random.random(rows.num_rows) < self._share)
        self._values.append(rows["value"].to_numpy()[kept])

    def draw(self, figure: FigureBase) -> None:
        failures = [status for status in COLOURS if self._counts[status]]
        if failures:
            axes, side = figure.subplots(1, 2, width_ratios=[10, len(failures)])
            heights = [self._counts[status] for status in failures]
            side.bar(range(len(failures)), heights, color=[COLOURS[status] for status in failures])
            side.set(xticks=[], xlabel="failed")
            side.yaxis.set_major_locator(MaxNLocator(integer=True))
        else:
            axes = figure.subplots()
        values = np.concatenate(self._values)
        if values.size:
            # Values that differ only by rounding would leave no room for bins.
            margin = 1e-6 * max(np.abs(values).max(), 1e-6)
            bins = np.linspace(values.min() - margin, values.max() + margin, min(int(values.size**0.5) + 8, 60))
            axes.stairs(np.histogram(values, bins)[0] / self._share, bins, fill=True)
        axes.set(xlabel="optimal value", ylabel="instances")
        axes.yaxis.set_major_locator(MaxNLocator(integer=True))

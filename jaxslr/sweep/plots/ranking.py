"""The members of a set or the rows of a table: each one's optimal value beside its label."""

import numpy as np
import pyarrow as pa
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxslr.result import Status
from jaxslr.sweep.grid import Axis
from jaxslr.sweep.plots.distribution import Distribution
from jaxslr.sweep.plots.marks import COLOURS, status_codes, tick_label

_LINES = 64
_ENDS = 15  # of a longer list, this many are shown from each end, beside the distribution


class Ranking:
    def __init__(self, axis: Axis) -> None:
        self._axis = axis
        self._distribution = Distribution(axis.size)
        self._values: list[np.ndarray] = []
        self._status: list[np.ndarray] = []

    def add(self, rows: pa.Table) -> None:
        self._distribution.add(rows)
        self._status.append(status := status_codes(rows))
        self._values.append(np.where(status == Status.OPTIMAL, rows["value"].to_numpy(), np.nan))

    def draw(self, figure: Figure) -> None:
        values = np.concatenate(self._values)
        status = np.concatenate(self._status)
        order = np.argsort(-values, kind="stable")  # failures come last
        if len(order) <= _LINES:
            figure.set_figheight(max(figure.get_figheight(), 1.5 + 0.13 * len(order)))
            self._lines(figure.subplots(), order, values, status)
            return
        left, right = np.ravel(figure.subfigures(1, 2, squeeze=False))
        if len(order := order[: np.count_nonzero(status == Status.OPTIMAL)]) > 2 * _ENDS:
            order = np.concatenate([order[:_ENDS], order[-_ENDS:]])
        self._lines(axes := left.subplots(), order, values, status)
        axes.set_title("the highest and the lowest", fontsize=9)
        self._distribution.draw(right)

    def _lines(self, axes: Axes, order: np.ndarray, values: np.ndarray, status: np.ndarray) -> None:
        axes.plot(values[order], range(len(order)), "o", color="black", markersize=4)
        axes.set_yticks(range(len(order)), [tick_label(self._axis.labels[k]) for k in order], fontsize=8)
        for line in np.flatnonzero(status[order] != Status.OPTIMAL):
            axes.axhspan(line - 0.5, line + 0.5, color=COLOURS[status[order[line]]], zorder=0)
        axes.set(xlabel="optimal value", ylabel=self._axis.name, ylim=(max(len(order), 1) - 0.5, -0.5))
        axes.grid(alpha=0.25)

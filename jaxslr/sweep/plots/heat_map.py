"""Two things that vary: the optimal value as a heat map."""

from typing import Any

import numpy as np
import pyarrow as pa
from matplotlib.axis import Axis as PlotAxis
from matplotlib.axis import XAxis
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from jaxslr.result import Status
from jaxslr.sweep.grid import Axis
from jaxslr.sweep.plots.marks import COLOURS, Cells, status_codes, tick_label

# Fewer than the picture has pixels, so that one failed cell still shows.
_CELLS = 400
_TICKS = 12
_LABELS = 36


class HeatMap:
    def __init__(self, slow: Axis, fast: Axis) -> None:
        """The slower axis goes across, unless it has labels, which need the room at the side."""
        self._fast = fast.size
        self._turned = bool(slow.labels)
        across, up = (fast, slow) if self._turned else (slow, fast)
        self._across = Cells(across, _CELLS)
        self._up = Cells(up, _CELLS)
        self._seen = 0
        self._values = np.full((self._up.count, self._across.count), np.nan)
        self._status = np.zeros(self._values.shape, int)

    def add(self, rows: pa.Table) -> None:
        across, up = np.divmod(self._seen + np.arange(rows.num_rows), self._fast)[:: -1 if self._turned else 1]
        self._seen += rows.num_rows
        cell = self._up.of(up)[0], self._across.of(across)[0]
        self._values[cell] = rows["value"].to_numpy()
        np.maximum.at(self._status, cell, status_codes(rows))

    def draw(self, figure: Figure) -> None:
        axes = figure.subplots()
        extent = (*_span(axes.xaxis, self._across), *_span(axes.yaxis, self._up))
        style: dict[str, Any] = dict(extent=extent, origin="lower", aspect="auto", interpolation="nearest")
        solved = self._status == Status.OPTIMAL
        if solved.any():
            image = axes.imshow(np.where(solved, self._values, np.nan), cmap="viridis", **style)
            figure.colorbar(image, label="optimal value")
        palette = ListedColormap([COLOURS.get(status, "none") for status in Status])
        axes.imshow(self._status, cmap=palette, vmin=-0.5, vmax=len(Status) - 0.5, **style)
        if self._turned:
            axes.invert_yaxis()


def _span(axis: PlotAxis, cells: Cells) -> tuple[float, float]:
    """Label one side of the map and give its ends. Listed values get equal cells, however they are spaced."""
    axis.set_label_text(cells.axis.name)
    first, last = cells.values[[0, -1]]
    if cells.axis.is_range and first < last:
        half = (last - first) / (cells.count - 1) / 2
        return first - half, last + half
    ticks = np.arange(0, cells.count, -(-cells.count // (_LABELS if cells.axis.labels else _TICKS)))
    if labels := cells.axis.labels:
        rotation = 90 if isinstance(axis, XAxis) else 0
        axis.set_ticks(ticks, [tick_label(labels[int(k)]) for k in cells.values[ticks]], fontsize=8, rotation=rotation)
    else:
        axis.set_ticks(ticks, [f"{value:g}" for value in cells.values[ticks]])
    return -0.5, cells.count - 0.5

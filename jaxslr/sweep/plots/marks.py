"""What the pictures share: cells along an axis, and the marks of failed instances."""

from collections import Counter

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool, Float, Int
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from jaxslr.io.columns import STATUS_NAMES
from jaxslr.io.spelling import shortened
from jaxslr.result import Status
from jaxslr.sweep.grid import Axis

_LABEL_WIDTH = 30

# None of these occurs in the colour map of values.
COLOURS = {
    Status.INFEASIBLE: "#bdbdbd",
    Status.UNBOUNDED: "#ff9e4a",
    Status.ZERO_DENOMINATOR: "#f4a6d7",
    Status.INVALID_DATA: "#d62728",
    Status.TIME_LIMIT: "#8c564b",
    Status.NODE_LIMIT: "#d2b48c",
    Status.NUMERICAL_ERROR: "#000000",
}


class Cells:
    """An axis in at most `limit` cells of ascending value. A cell of several values shows the first."""

    def __init__(self, axis: Axis, limit: int) -> None:
        self.axis = axis
        self.count = min(axis.size, limit) if axis.is_range or axis.labels else axis.size
        firsts = np.ceil(np.arange(self.count) * (axis.size / self.count)).astype(np.int64)
        self._firsts = firsts
        self._order = np.argsort(axis.at(firsts), kind="stable")
        self._rank = np.argsort(self._order)
        self.values: Float[np.ndarray, " cells"] = axis.at(firsts)[self._order]

    def of(self, index: Int[np.ndarray, " rows"]) -> tuple[Int[np.ndarray, " rows"], Bool[np.ndarray, " rows"]]:
        """The cells of these positions on the axis, and whether each is the one that its cell shows."""
        cell = np.searchsorted(self._firsts, index, side="right") - 1
        return self._rank[cell], self._firsts[cell] == index


def tick_label(text: str) -> str:
    return shortened(text, _LABEL_WIDTH)


def status_codes(rows: pa.Table) -> Int[np.ndarray, " rows"]:
    return pc.index_in(rows["status"], pa.array(STATUS_NAMES)).to_numpy()


def failure_legend(figure: Figure, counts: Counter[str]) -> None:
    patches = [
        Patch(color=colour, label=f"{STATUS_NAMES[status]} ({counts[STATUS_NAMES[status]]:,})")
        for status, colour in COLOURS.items()
        if counts[STATUS_NAMES[status]]
    ]
    if patches:
        figure.legend(handles=patches, loc="outside lower center", ncols=min(len(patches), 4), frameon=False)

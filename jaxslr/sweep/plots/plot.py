"""Choosing the picture, and saving it."""

from collections import Counter
from pathlib import Path

import matplotlib.style
import pyarrow as pa
from matplotlib.figure import Figure

from jaxslr.sweep.output import replacing
from jaxslr.sweep.plots.curves import Curves
from jaxslr.sweep.plots.distribution import Distribution
from jaxslr.sweep.plots.heat_map import HeatMap
from jaxslr.sweep.plots.marks import failure_legend
from jaxslr.sweep.plots.ranking import Ranking
from jaxslr.sweep.source import Source


class Plot:
    def __init__(self, source: Source, title: str, path: Path) -> None:
        self._title = title
        self._path = path
        self._picture: Curves | Ranking | HeatMap | Distribution
        match source.axes:
            case [axis] if axis.labels:
                self._picture = Ranking(axis)
            case [axis]:
                self._picture = Curves(axis, source.variables)
            case [across, up]:
                self._picture = HeatMap(across, up)
            case _:
                self._picture = Distribution(source.count)

    def add(self, rows: pa.Table) -> None:
        """Take in the next rows of the output."""
        self._picture.add(rows)

    def figure(self, counts: Counter[str]) -> Figure:
        """`counts` has the number of instances of each status."""
        figure = Figure(figsize=(8, 5.5), dpi=120, layout="constrained")
        figure.suptitle(f"{self._title}: {counts['optimal']:,} of {counts.total():,} optimal", parse_math=False)
        self._picture.draw(figure)
        failure_legend(figure, counts)
        return figure

    def save(self, counts: Counter[str]) -> None:
        target = self._path.resolve()
        style = matplotlib.style.context(["default", {"text.parse_math": False}])  # a label may hold a $
        with style, replacing(target, target.with_name(f".{target.name}.tmp")) as file:
            self.figure(counts).savefig(file, format=self._path.suffix.lower().removeprefix("."))

"""What the pictures share: cells along an axis, and the marks of failed instances."""

from collections import Counter
from pathlib import Path
from typing import Any

import matplotlib.style
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool, Float, Int
from matplotlib.axes import Axes
from matplotlib.axis import Axis as PlotAxis
from matplotlib.axis import XAxis
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure, FigureBase
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from jaxslr.cli.grid import Axis
from jaxslr.cli.sources import Source
from jaxslr.io.columns import STATUS_NAMES, answer_names
from jaxslr.io.output import replacing
from jaxslr.io.spelling import shortened
from jaxslr.result import Status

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


_POINTS = 4000
_CURVES = 10
_STRIPS = 30  # more variables than the curves can show get a strip each, if they are among the most mobile
# With this few points nothing is known between them, so each gets a dot.
_SPARSE = 40
# A jump is this many times steeper than the steps beside it, and this share of its curve's range.
_JUMP_STEEPNESS = 5
_JUMP_SHARE = 0.02

Series = Float[np.ndarray, " points"]


class Curves:
    def __init__(self, axis: Axis, variables: int) -> None:
        self._cells = Cells(axis, _POINTS)
        self._seen = 0
        self._variables = variables
        self._status = np.zeros(self._cells.count, int)
        self._series: dict[str, Series] = {}

    def add(self, rows: pa.Table) -> None:
        cell, shown = self._cells.of(self._seen + np.arange(rows.num_rows))
        self._seen += rows.num_rows
        np.maximum.at(self._status, cell, status := status_codes(rows))
        shown &= status == Status.OPTIMAL
        for name in ("value", *answer_names(rows)[: self._variables]):
            series = self._series.setdefault(name, np.full(self._cells.count, np.nan))
            series[cell[shown]] = rows[name].to_numpy()[shown]

    def draw(self, figure: Figure) -> None:
        top, bottom = figure.subplots(2, sharex=True)
        finite = np.isfinite(self._cells.values)
        at = self._cells.values[finite]
        status = self._status[finite]
        variables = {name: series[finite] for name, series in self._series.items()}
        _curve(top, at, variables.pop("value"), color="black")
        ranked = sorted(variables, key=lambda name: (-_spread(variables[name]), -np.nansum(np.abs(variables[name]))))
        crowded = len(ranked) > _CURVES and _spread(variables[ranked[_CURVES]]) > 0
        chosen = {name for name in ranked[:_STRIPS] if _spread(variables[name])} if crowded else {*ranked[:_CURVES]}
        shown = {name: series for name, series in variables.items() if name in chosen}
        share = f"{len(shown)} of {len(variables):,}" if len(shown) < len(variables) else None
        (_strips if crowded else _curves)(bottom, at, shown, share)
        top.set(ylabel="optimal value")
        top.grid(alpha=0.25)
        bottom.set(xlabel=self._cells.axis.name)
        for axes in (top, bottom):
            _shade_failures(axes, at, status)


def jumps(at: Series, values: Series) -> Int[np.ndarray, " jumps"]:
    """Each k at which the curve jumps between points k and k + 1."""
    steps = np.abs(np.diff(values))
    with np.errstate(all="ignore"):
        slopes = np.pad(steps / np.diff(at), 1, constant_values=np.nan)
    steep = slopes[1:-1] > _JUMP_STEEPNESS * np.fmax(slopes[:-2], slopes[2:])
    return np.flatnonzero(steep & (steps > _JUMP_SHARE * _spread(values)) & (steps > 1e-6 * np.abs(values[1:])))


def _curves(axes: Axes, at: Series, variables: dict[str, Series], share: str | None) -> None:
    lines = [_curve(axes, at, series) for series in variables.values()]
    axes.legend(
        lines, map(tick_label, variables), title=share, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False
    )
    axes.set(ylabel="optimal variables")
    axes.grid(alpha=0.25)


def _strips(axes: Axes, at: Series, variables: dict[str, Series], share: str | None) -> None:
    """A row of colour for each variable, where curves would cover each other."""
    axes.get_gridspec().set_height_ratios([1, 3])  # type: ignore[union-attr]
    mesh = axes.pcolormesh(_edges(at), np.arange(len(variables) + 1) - 0.5, [*variables.values()], rasterized=True)
    axes.set_yticks(range(len(variables)), [*map(tick_label, variables)], fontsize=7)
    axes.invert_yaxis()
    axes.figure.colorbar(mesh, label="optimal variables" + f": the {share} that move most" * bool(share))


def _edges(at: Series) -> Float[np.ndarray, " points+1"]:
    return np.concatenate([at[:1], (at[:-1] + at[1:]) / 2, at[-1:]])


def _curve(axes: Axes, at: Series, values: Series, color: str | None = None) -> Line2D:
    """A line that is broken at each jump, with a dotted riser and a dot on either side."""
    breaks = jumps(at, values)
    x, y = (np.insert(series, breaks + 1, np.nan) for series in (at, values))
    gaps = np.isnan(np.pad(y, 1, constant_values=np.nan))
    dotted = gaps[:-2] | gaps[2:] | (len(at) <= _SPARSE)
    [line] = axes.plot(x, y, color=color, marker="o", markersize=3.5, markevery=dotted.tolist())
    middles = (at[breaks] + at[breaks + 1]) / 2
    axes.vlines(middles, values[breaks], values[breaks + 1], colors=line.get_color(), linestyles=":", linewidth=1)
    return line


def _shade_failures(axes: Axes, at: Series, status: Int[np.ndarray, " points"]) -> None:
    edges = _edges(at)
    starts = np.flatnonzero(np.diff(status, prepend=-1))
    for start, stop in zip(starts, [*starts[1:], len(status)]):
        if status[start] != Status.OPTIMAL:
            axes.axvspan(edges[start], edges[stop], color=COLOURS[status[start]], zorder=0)


def _spread(values: Series) -> float:
    known = values[~np.isnan(values)]
    return float(np.ptp(known)) if known.size else 0.0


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

"""Pictures of a sweep. Each keeps a bounded sample of the rows, and never drops a failure from view."""

import math
import textwrap
from collections import Counter
from collections.abc import Callable
from itertools import compress
from pathlib import Path
from typing import Any

import matplotlib.style
import numpy as np
import pyarrow as pa
from jaxtyping import Bool, Float, Int
from matplotlib.axes import Axes
from matplotlib.axis import Axis as PlotAxis
from matplotlib.axis import XAxis
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure, FigureBase
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from jaxslr.cli.sources import Axis, Source
from jaxslr.cli.summary import stretch_causes
from jaxslr.io.output import STATUS_NAMES, answer_names, replacing, status_codes
from jaxslr.io.spelling import shortened
from jaxslr.model.answers.changes import Changes, Explorer
from jaxslr.model.answers.layout import Layout
from jaxslr.result import Status
from jaxslr.tolerances import FEASIBLE

Series = Float[np.ndarray, " points"]
StatusCodes = Int[np.ndarray, " points"]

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

_LABEL_WIDTH = 30  # in characters

_MOST_POINTS = 4000  # of a curve
_MOST_CURVES = 10
_MOST_STRIPS = 30  # if more variables move than curves can show, those that move most get a strip each
_FEW_POINTS = 40  # with so few, nothing is known between them, so each gets a dot
# A jump is this many times steeper than the steps beside it, and this share of its curve's range.
_JUMP_STEEPNESS = 5
_JUMP_SHARE = 0.02

_MOST_LABELLED = 16  # stretches

_MOST_CELLS = 400  # on a side of a heat map; fewer than it has pixels, so that one failed cell still shows
_MOST_NUMBER_TICKS = 12
_MOST_LABEL_TICKS = 36

_MOST_RANKED = 64
_RANKED_AT_EACH_END = 15  # of a longer list, beside the distribution
_MOST_TIED = 300  # more units that tie for best share one line
_HISTOGRAM_SAMPLE = 1_000_000


class Plot:
    """The picture that suits what varies among a source's instances."""

    def __init__(self, source: Source, title: str) -> None:
        self._title = title
        self._picture: _Curves | _Ranking | _HeatMap | _Distribution
        match source.axes:
            case [axis] if axis.labels:
                self._picture = _Ranking(axis)
            case [axis]:
                self._picture = _Curves(axis, source.layout)
            case [slow, fast]:
                self._picture = _HeatMap(slow, fast)
            case _:
                self._picture = _Distribution(source.count)

    def add(self, rows: pa.Table) -> None:
        """Take in the next rows of the output."""
        self._picture.add(rows)

    def figure(self, counts: Counter[str]) -> Figure:
        """Draw the picture. `counts` has the number of instances of each status."""
        figure = Figure(figsize=(8, 5.5), dpi=120, layout="constrained")
        figure.suptitle(f"{self._title}: {counts['optimal']:,} of {counts.total():,} optimal", parse_math=False)
        self._picture.draw(figure)
        _add_failure_legend(figure, counts)
        return figure


class StretchPlot:
    """The picture of where a plan changes: its value and its variables, with what is new in each stretch."""

    def __init__(self, explorer: Explorer, changes: Changes, title: str) -> None:
        self._explorer = explorer
        self._changes = changes
        self._title = title

    def figure(self, counts: Counter[str]) -> Figure:
        """Draw the picture. `counts` has the number of stretches of each status."""
        found = self._changes.found
        plans = [plan for stretch in found.stretches for plan in stretch.plans]
        at = np.array([plan.at for plan in plans])
        answers = self._explorer.answers(plans)
        variables = {name: answers[name].to_numpy().astype(float) for name in answers.column_names}

        figure = Figure(figsize=(9, 7), dpi=120, layout="constrained")
        figure.suptitle(f"{self._title}: where the plan changes")
        value = np.array([plan.value for plan in plans])
        panels = _draw_along(figure, at, value, variables, self._explorer.layout, has_dots=False)
        panels[-1].set(xlabel=self._explorer.span.name)
        for axes in panels:
            _shade_failures(axes, at, np.array([plan.status for plan in plans]))
            axes.vlines(found.ends[1:-1], 0, 1, transform=axes.get_xaxis_transform(), colors="grey", linewidth=0.6)
        self._label(panels[0])
        _add_failure_legend(figure, counts)
        return figure

    def _label(self, axes: Axes) -> None:
        """Number the widest stretches above the value, and say beside it what is new in each."""
        ends = np.array(self._changes.found.ends)
        widest = np.sort(np.argsort(-np.diff(ends), kind="stable")[:_MOST_LABELLED])
        axes.secondary_xaxis("top").set_ticks((ends[widest] + ends[widest + 1]) / 2, map(str, widest + 1), fontsize=8)
        rows = self._changes.rows.select(["binds", "status"]).to_pylist()
        causes = stretch_causes(self._changes.rows)
        labels = []
        for k in widest.tolist():
            label = rows[k]["status"]
            if rows[k]["binds"]:
                label = f"binds: {rows[k]['binds']}"
            elif label == "optimal" and causes[k]:
                label = causes[k][0]
            labels.append(f"{k + 1}  {textwrap.shorten(label, 2 * _LABEL_WIDTH, placeholder=' ...')}")
        if len(widest) < len(rows):
            labels.append(f"the {len(widest)} widest of {len(rows):,}")
        axes.text(1.02, 1, "\n".join(labels), transform=axes.transAxes, va="top", fontsize=7)


def save(draw: Callable[[], Figure], path: Path) -> None:
    """Draw a picture and write its file."""
    style = matplotlib.style.context(["default", {"text.parse_math": False}])  # a label may hold a $
    with style, replacing(path.resolve()) as file:
        draw().savefig(file, format=path.suffix.lower().removeprefix("."))


class _Cells:
    """An axis in at most `limit` cells of ascending value. A cell of several values shows the first."""

    def __init__(self, axis: Axis, limit: int) -> None:
        self.axis = axis
        self.count = min(axis.size, limit) if axis.is_range or axis.labels else axis.size
        self._firsts = np.ceil(np.arange(self.count) * (axis.size / self.count)).astype(np.int64)
        values = axis.at(self._firsts)
        order = np.argsort(values, kind="stable")
        self._rank = np.argsort(order)
        self.values: Float[np.ndarray, " cells"] = values[order]

    def of(self, positions: Int[np.ndarray, " rows"]) -> Int[np.ndarray, " rows"]:
        """Return the cells of these positions on the axis."""
        return self._rank[np.searchsorted(self._firsts, positions, side="right") - 1]

    def shows(self, positions: Int[np.ndarray, " rows"]) -> Bool[np.ndarray, " rows"]:
        """Tell for each position whether it is the one that its cell shows."""
        return np.isin(positions, self._firsts)


class _Curves:
    """The picture of one swept parameter: the optimal value and the variables along it."""

    def __init__(self, axis: Axis, layout: Layout) -> None:
        self._cells = _Cells(axis, _MOST_POINTS)
        self._layout = layout
        self._seen = 0
        self._status = np.zeros(self._cells.count, int)
        self._series: dict[str, Series] = {}

    def add(self, rows: pa.Table) -> None:
        positions = self._seen + np.arange(rows.num_rows)
        self._seen += rows.num_rows
        cells = self._cells.of(positions)
        status = status_codes(rows)
        np.maximum.at(self._status, cells, status)  # any failure marks its cell
        shown = self._cells.shows(positions) & (status == Status.OPTIMAL)
        for name in ("value", *answer_names(rows)[: self._layout.variables]):
            series = self._series.setdefault(name, np.full(self._cells.count, np.nan))
            series[cells[shown]] = rows[name].to_numpy()[shown]

    def draw(self, figure: Figure) -> None:
        finite = np.isfinite(self._cells.values)
        at = self._cells.values[finite]
        variables = {name: series[finite] for name, series in self._series.items()}
        value = variables.pop("value")
        panels = _draw_along(figure, at, value, variables, self._layout, has_dots=len(at) <= _FEW_POINTS)
        panels[-1].set(xlabel=self._cells.axis.name)
        for axes in panels:
            _shade_failures(axes, at, self._status[finite])


def _draw_along(
    figure: Figure, at: Series, value: Series, variables: dict[str, Series], layout: Layout, has_dots: bool
) -> list[Axes]:
    """Draw the value, and below it the variables. Return the panels from the top."""
    groups = _by_index(variables, layout)
    top, *others = panels = figure.subplots(1 + len(groups), sharex=True)
    _draw_curve(top, at, value, has_dots, color="black")
    top.set(ylabel="optimal value")
    top.grid(alpha=0.25)
    for axes, group in zip(others, groups):
        _draw_variables(axes, at, group, has_dots)
    return list(panels)


def _by_index(variables: dict[str, Series], layout: Layout) -> list[dict[str, Series]]:
    """Return the variables for each panel. Among many, those without an index lead, and a large family is summed."""
    names = list(variables)
    families = layout.indexed
    in_families = layout.indexed_places
    leading = {name: variables[name] for place, name in enumerate(names) if place not in in_families}
    if layout.is_chosen or len(variables) <= _MOST_CURVES or not (leading and families):
        return [variables]
    indexed: dict[str, Series] = {}
    for family in families:
        own = {names[place]: variables[names[place]] for place in family.places}
        is_large = len(in_families) > _MOST_CURVES and len(own) > _MOST_CURVES // len(families)
        indexed |= {f"sum({family.name})": np.sum(list(own.values()), axis=0)} if is_large else own
    return [leading, indexed]


def jumps(at: Series, values: Series) -> Int[np.ndarray, " jumps"]:
    """Return each k at which the curve jumps between points k and k + 1."""
    steps = np.abs(np.diff(values))
    with np.errstate(all="ignore"):
        slopes = steps / np.diff(at)
    padded = np.pad(slopes, 1, constant_values=np.nan)
    is_steep = slopes > _JUMP_STEEPNESS * np.fmax(padded[:-2], padded[2:])
    is_large = steps > _JUMP_SHARE * _range_of(values)
    is_beyond_rounding = steps > 1e-6 * np.abs(values[1:])
    return np.flatnonzero(is_steep & is_large & is_beyond_rounding)


def _draw_curve(axes: Axes, at: Series, values: Series, has_dots: bool, color: str | None = None) -> Line2D:
    """Draw a line that is broken at each jump, with a dotted riser and a dot on either side."""
    breaks = jumps(at, values)
    x = np.insert(at, breaks + 1, np.nan)
    y = np.insert(values, breaks + 1, np.nan)
    gaps = np.isnan(np.pad(y, 1, constant_values=np.nan))
    has_dot = gaps[:-2] | gaps[2:] | has_dots
    [line] = axes.plot(x, y, color=color, marker="o", markersize=3.5, markevery=has_dot.tolist())
    middles = (at[breaks] + at[breaks + 1]) / 2
    axes.vlines(middles, values[breaks], values[breaks + 1], colors=line.get_color(), linestyles=":", linewidth=1)
    return line


def _draw_variables(axes: Axes, at: Series, variables: dict[str, Series], has_dots: bool) -> None:
    """Draw the variables that move most: as curves, or as strips of colour where curves would cover each other."""
    ranges = {name: _range_of(series) for name, series in variables.items()}
    ranked = sorted(variables, key=lambda name: (-ranges[name], -np.nansum(np.abs(variables[name]))))
    moving = [name for name in ranked if ranges[name] > 0]
    is_crowded = len(moving) > _MOST_CURVES
    chosen = moving[:_MOST_STRIPS] if is_crowded else ranked[:_MOST_CURVES]
    shown = {name: series for name, series in variables.items() if name in chosen}
    labels = [_tick_label(name) for name in shown]
    share = f"{len(shown)} of {len(variables):,}" if len(shown) < len(variables) else None
    if is_crowded:
        place: Any = axes.get_subplotspec()
        heights = list(place.get_gridspec().get_height_ratios())
        heights[place.rowspan.start] = 3
        place.get_gridspec().set_height_ratios(heights)
        mesh = axes.pcolormesh(_edges(at), np.arange(len(shown) + 1) - 0.5, list(shown.values()), rasterized=True)
        axes.set_yticks(range(len(shown)), labels, fontsize=7)
        axes.invert_yaxis()
        title = f"optimal variables: the {share} that move most" if share else "optimal variables"
        axes.figure.colorbar(mesh, label=title)
    else:
        lines = [_draw_curve(axes, at, series, has_dots) for series in shown.values()]
        axes.legend(lines, labels, title=share, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
        axes.set(ylabel="optimal variables")
        axes.grid(alpha=0.25)


def _shade_failures(axes: Axes, at: Series, status: StatusCodes) -> None:
    """Colour the background behind each run of points that have failed alike."""
    edges = _edges(at)
    starts = np.flatnonzero(np.diff(status, prepend=-1))
    for start, stop in zip(starts, [*starts[1:], len(status)]):
        if status[start] != Status.OPTIMAL:
            axes.axvspan(edges[start], edges[stop], color=COLOURS[status[start]], zorder=0)


def _edges(at: Series) -> Float[np.ndarray, " points+1"]:
    middles = (at[:-1] + at[1:]) / 2
    return np.concatenate([at[:1], middles, at[-1:]])


def _range_of(values: Series) -> float:
    known = values[~np.isnan(values)]
    return float(np.ptp(known)) if known.size else 0.0


class _HeatMap:
    """The picture of two things that vary. The slower goes across, unless its labels need the room at the side."""

    def __init__(self, slow: Axis, fast: Axis) -> None:
        self._slow = _Cells(slow, _MOST_CELLS)
        self._fast = _Cells(fast, _MOST_CELLS)
        self._seen = 0
        self._values = np.full((self._slow.count, self._fast.count), np.nan)
        self._status = np.zeros(self._values.shape, int)

    def add(self, rows: pa.Table) -> None:
        slow, fast = np.divmod(self._seen + np.arange(rows.num_rows), self._fast.axis.size)
        self._seen += rows.num_rows
        cells = (self._slow.of(slow), self._fast.of(fast))
        self._values[cells] = rows["value"].to_numpy()
        np.maximum.at(self._status, cells, status_codes(rows))  # any failure marks its cell

    def draw(self, figure: Figure) -> None:
        axes = figure.subplots()
        is_slow_down = bool(self._slow.axis.labels)
        across = self._fast if is_slow_down else self._slow
        up = self._slow if is_slow_down else self._fast
        values = self._values if is_slow_down else self._values.T
        status = self._status if is_slow_down else self._status.T
        extent = (*_label_side(axes.xaxis, across), *_label_side(axes.yaxis, up))
        style: dict[str, Any] = dict(extent=extent, origin="lower", aspect="auto", interpolation="nearest")
        solved = status == Status.OPTIMAL
        if solved.any():
            image = axes.imshow(np.where(solved, values, np.nan), cmap="viridis", **style)
            figure.colorbar(image, label="optimal value")
        palette = ListedColormap([COLOURS.get(code, "none") for code in Status])
        axes.imshow(status, cmap=palette, vmin=-0.5, vmax=len(Status) - 0.5, **style)
        if is_slow_down:
            axes.invert_yaxis()


def _label_side(side: PlotAxis, cells: _Cells) -> tuple[float, float]:
    """Label one side of a heat map and return its ends. Listed values get equal cells, however they are spaced."""
    side.set_label_text(cells.axis.name)
    first = cells.values[0]
    last = cells.values[-1]
    if cells.axis.is_range and first < last:
        half_cell = (last - first) / (cells.count - 1) / 2
        return first - half_cell, last + half_cell
    labels = cells.axis.labels
    most_ticks = _MOST_LABEL_TICKS if labels else _MOST_NUMBER_TICKS
    ticks = np.arange(0, cells.count, math.ceil(cells.count / most_ticks))
    if labels:
        texts = [_tick_label(labels[int(position)]) for position in cells.values[ticks]]
        side.set_ticks(ticks, texts, fontsize=8, rotation=90 if isinstance(side, XAxis) else 0)
    else:
        side.set_ticks(ticks, [f"{value:g}" for value in cells.values[ticks]])
    return -0.5, cells.count - 0.5


class _Distribution:
    """The picture of any other batch: a histogram of the optimal values, beside the numbers of failures."""

    def __init__(self, count: int) -> None:
        # Drawn at random, since every k-th row of a grid would miss whole values of its last axis.
        self._sampled_share = _HISTOGRAM_SAMPLE / max(count, _HISTOGRAM_SAMPLE)
        self._random = np.random.default_rng(0)
        self._values: list[Series] = []
        self._counts = np.zeros(len(Status), int)

    def add(self, rows: pa.Table) -> None:
        status = status_codes(rows)
        self._counts += np.bincount(status, minlength=len(Status))
        sampled = self._random.random(rows.num_rows) < self._sampled_share
        self._values.append(rows["value"].to_numpy()[sampled & (status == Status.OPTIMAL)])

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
            edge_count = min(math.isqrt(values.size) + 8, 60)
            edges = np.linspace(values.min() - margin, values.max() + margin, edge_count)
            counts, _ = np.histogram(values, edges)
            axes.stairs(counts / self._sampled_share, edges, fill=True)
        axes.set(xlabel="optimal value", ylabel="instances")
        axes.yaxis.set_major_locator(MaxNLocator(integer=True))


class _Ranking:
    """The picture of the members of a set or the rows of a table: each one's optimal value beside its label."""

    def __init__(self, axis: Axis) -> None:
        self._axis = axis
        self._distribution = _Distribution(axis.size)
        self._values = np.zeros(0)
        self._status = np.zeros(0, int)
        self._tolerance = 0.0  # within which values cannot be told apart

    def add(self, rows: pa.Table) -> None:
        self._distribution.add(rows)
        status = status_codes(rows)
        values = np.where(status == Status.OPTIMAL, rows["value"].to_numpy(), np.nan)
        self._status = np.append(self._status, status)
        self._values = np.append(self._values, values)
        blur = rows["gap"].to_numpy() + FEASIBLE * np.abs(values)
        self._tolerance = np.nanmax(blur, initial=self._tolerance)

    def draw(self, figure: Figure) -> None:
        order = np.argsort(-self._values, kind="stable")  # failures come last
        if len(order) <= _MOST_RANKED:
            figure.set_figheight(max(figure.get_figheight(), 1.5 + 0.13 * len(order)))
            self._draw_lines(figure.subplots(), order, [self._axis.labels[k] for k in order])
            return
        solved = order[self._status[order] == Status.OPTIMAL]
        # Whichever end is best, all that tie there are shown, or else counted on one line.
        values = self._values[solved]
        shown = np.zeros(len(solved), bool)
        shown[:_RANKED_AT_EACH_END] = shown[-_RANKED_AT_EACH_END:] = True
        labels = [self._axis.labels[k] for k in solved]
        for end in (0, -1) if len(solved) else ():
            ties = np.abs(values - values[end]) <= self._tolerance
            shown[ties] = ties.sum() <= _MOST_TIED
            if not shown[end]:
                shown[end] = True
                labels[end] = f"{ties.sum():,} that tie"
        figure.set_figheight(max(figure.get_figheight(), 1.5 + 0.13 * shown.sum()))
        left, right = np.ravel(figure.subfigures(1, 2, squeeze=False))
        axes = left.subplots()
        self._draw_lines(axes, solved[shown], list(compress(labels, shown)))
        axes.set_title("the highest and the lowest", fontsize=9)
        self._distribution.draw(right)

    def _draw_lines(self, axes: Axes, instances: Int[np.ndarray, " lines"], labels: list[str]) -> None:
        """Draw a line for each of these instances, from the top down."""
        lines = range(len(instances))
        axes.plot(self._values[instances], lines, "o", color="black", markersize=4)
        axes.set_yticks(lines, list(map(_tick_label, labels)), fontsize=8)
        for line, status in zip(lines, self._status[instances]):
            if status != Status.OPTIMAL:
                axes.axhspan(line - 0.5, line + 0.5, color=COLOURS[status], zorder=0)
        axes.set(xlabel="optimal value", ylabel=self._axis.name, ylim=(max(len(lines), 1) - 0.5, -0.5))
        axes.grid(alpha=0.25)


def _tick_label(text: str) -> str:
    return shortened(text, _LABEL_WIDTH)


def _add_failure_legend(figure: Figure, counts: Counter[str]) -> None:
    patches = []
    for status, colour in COLOURS.items():
        name = STATUS_NAMES[status]
        if counts[name]:
            patches.append(Patch(color=colour, label=f"{name} ({counts[name]:,})"))
    if patches:
        figure.legend(handles=patches, loc="outside lower center", ncols=min(len(patches), 4), frameon=False)

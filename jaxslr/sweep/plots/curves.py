"""One swept parameter: the optimal value and the variables along it."""

import numpy as np
import pyarrow as pa
from jaxtyping import Float, Int
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from jaxslr.result import Status
from jaxslr.sweep.columns import variable_names
from jaxslr.sweep.grid import Axis
from jaxslr.sweep.plots.marks import COLOURS, Cells, status_codes

_POINTS = 4000
_CURVES = 10
# With this few points nothing is known between them, so each gets a dot.
_SPARSE = 40
# A jump is this many times steeper than the steps beside it, and this share of its curve's range.
_JUMP_STEEPNESS = 5
_JUMP_SHARE = 0.02

Series = Float[np.ndarray, " points"]


class Curves:
    def __init__(self, axis: Axis) -> None:
        self._cells, self._seen = Cells(axis, _POINTS), 0
        self._status = np.zeros(self._cells.count, int)
        self._series: dict[str, Series] = {}

    def add(self, rows: pa.Table) -> None:
        cell, shown = self._cells.of(self._seen + np.arange(rows.num_rows))
        self._seen += rows.num_rows
        np.maximum.at(self._status, cell, status := status_codes(rows))
        shown &= status == Status.OPTIMAL
        for name in ("value", *variable_names(rows)):
            series = self._series.setdefault(name, np.full(self._cells.count, np.nan))
            series[cell[shown]] = rows[name].to_numpy()[shown]

    def draw(self, figure: Figure) -> None:
        top, bottom = figure.subplots(2, sharex=True)
        finite = np.isfinite(self._cells.values)
        at, status = self._cells.values[finite], self._status[finite]
        variables = {name: series[finite] for name, series in self._series.items()}
        _curve(top, at, variables.pop("value"), color="black")
        chosen = sorted(variables, key=lambda name: -_spread(variables[name]))[:_CURVES]
        lines = {name: _curve(bottom, at, series) for name, series in variables.items() if name in chosen}
        title = f"{len(chosen)} of {len(variables)}" if len(chosen) < len(variables) else None
        bottom.legend(lines.values(), lines, title=title, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
        top.set(ylabel="optimal value")
        bottom.set(xlabel=self._cells.axis.name, ylabel="optimal variables")
        for axes in (top, bottom):
            axes.grid(alpha=0.25)
            _shade_failures(axes, at, status)


def jumps(at: Series, values: Series) -> Int[np.ndarray, " jumps"]:
    """Each k at which the curve jumps between points k and k + 1."""
    steps = np.abs(np.diff(values))
    with np.errstate(all="ignore"):
        slopes = np.pad(steps / np.diff(at), 1, constant_values=np.nan)
    steep = slopes[1:-1] > _JUMP_STEEPNESS * np.fmax(slopes[:-2], slopes[2:])
    return np.flatnonzero(steep & (steps > _JUMP_SHARE * _spread(values)) & (steps > 1e-6 * np.abs(values[1:])))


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
    edges = np.concatenate([at[:1], (at[:-1] + at[1:]) / 2, at[-1:]])
    starts = np.flatnonzero(np.diff(status, prepend=-1))
    for start, stop in zip(starts, [*starts[1:], len(status)]):
        if status[start] != Status.OPTIMAL:
            axes.axvspan(edges[start], edges[stop], color=COLOURS[status[start]], zorder=0)


def _spread(values: Series) -> float:
    known = values[~np.isnan(values)]
    return float(np.ptp(known)) if known.size else 0.0

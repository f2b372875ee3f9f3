"""One swept parameter: the optimal value and the variables along it."""

import numpy as np
import pyarrow as pa
from jaxtyping import Float, Int
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from jaxslr.io.columns import answer_names
from jaxslr.result import Status
from jaxslr.sweep.grid import Axis
from jaxslr.sweep.plots.marks import COLOURS, Cells, status_codes, tick_label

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

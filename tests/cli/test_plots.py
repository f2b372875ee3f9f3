from collections import Counter
from types import SimpleNamespace

import numpy as np
import pyarrow as pa
import pytest
from matplotlib.colors import to_rgba

from jaxslr import Status
from jaxslr.cli.plots import COLOURS, Plot, jumps
from jaxslr.cli.sources import Axis
from jaxslr.model.answers.layout import Layout

T = np.linspace(0, 1, 101)


def draw(sweeps, values):
    """A figure of these values, of which NaN stands for an infeasible instance."""
    status = np.where(np.isnan(values), "infeasible", "optimal").tolist()
    rows = pa.table({"status": status, "value": values, "nodes": values, "x": 2 * values, "message": status})
    axes = [Axis.parse(text) for text in sweeps]
    plot = Plot(SimpleNamespace(axes=axes, count=len(values), layout=Layout.of_arrays(1)), "model")
    for start in range(0, len(values), 1000):
        plot.add(rows.slice(start, 1000))
    return plot.figure(Counter(status))


@pytest.mark.parametrize(
    ("values", "expected"),
    [(T + (T > 0.505), [50]), (np.abs(T - 0.5), []), (np.exp(9 * T), []), (1 + 1e-12 * (T > 0.5), [])],
)
def test_jumps_are_told_from_kinks_slopes_and_rounding(values, expected):
    assert jumps(T, values).tolist() == expected


def test_a_curve_is_broken_at_a_jump_and_drawn_in_ascending_order():
    [line] = draw(["t=1:0:101"], (T + (T > 0.505))[::-1]).axes[0].lines
    np.testing.assert_allclose(line.get_ydata(), np.insert(T + (T > 0.505), 51, np.nan))


def test_one_failure_shows_in_a_thinned_curve():
    values = np.linspace(0, 1, 50_000)
    values[12_346] = np.nan
    figure = draw(["t=0:1:50000"], values)
    assert [patch.get_facecolor() for patch in figure.axes[0].patches] == [to_rgba(COLOURS[Status.INFEASIBLE])]
    assert [text.get_text() for text in figure.legends[0].texts] == ["infeasible (1)"]


def test_heat_map_has_the_first_sweep_across():
    axes = draw(["a=0:1:3", "b=7,5"], np.array([1, 2, 3, 4, np.nan, 6])).axes[0]
    values, statuses = (image.get_array() for image in axes.images)
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("a", "b")
    assert values.tolist() == [[2, 4, 6], [1, 3, None]]
    assert statuses[1, 2] == Status.INFEASIBLE


@pytest.mark.parametrize("sweeps", [["a=0:1:4"], ["a=1,2", "b=1,2"], []])
@pytest.mark.parametrize("value", [np.nan, 3.0])
def test_nothing_to_show_still_draws(sweeps, value):
    figure = draw(sweeps, np.full(4, value))
    figure.draw_without_rendering()
    assert len(figure.legends) == np.isnan(value)


def figure_of(axes, values, **variables):
    status = np.where(np.isnan(values), "infeasible", "optimal").tolist()
    plot = Plot(SimpleNamespace(axes=axes, count=len(values), layout=Layout.of_arrays(len(variables))), "model")
    plot.add(
        pa.table(
            {"status": status, "value": values, "gap": 0 * values, "nodes": values, **variables, "message": status}
        )
    )
    return plot.figure(Counter(status))


def ticks(axes):
    return [label.get_text() for label in axes.get_yticklabels()]


def test_labels_are_ranked_and_label_a_heat_map():
    towns = Axis.labelled("towns", ["Ayr", "Ely", "Rye"])
    assert ticks(figure_of([towns], np.array([np.nan, 1, 2])).axes[0]) == ["Rye", "Ely", "Ayr"]
    axes = figure_of([towns, Axis.parse("a=1,2")], np.arange(6.0)).axes[0]
    assert ticks(axes) == ["Ayr", "Ely", "Rye"] and axes.images[0].get_array().tolist() == [[0, 1], [2, 3], [4, 5]]
    shown = ticks(figure_of([Axis.labelled("", [*map(str, range(500))])], np.arange(500.0)).axes[0])
    assert len(shown) == 30 and (shown[0], shown[-1]) == ("499", "0")


def test_of_hundreds_of_variables_those_that_move_most_get_a_strip():
    figure = figure_of([Axis.parse("t=0:1:101")], T, **{f"x[{k}]": k * T for k in range(300)})
    assert ticks(figure.axes[1]) == [f"x[{k}]" for k in range(270, 300)]


@pytest.mark.parametrize(("ties", "shown"), [(40, {f"u{k}" for k in range(40)}), (400, {"400 that tie"})])
def test_no_unit_that_ties_for_best_is_hidden(ties, shown):
    values = np.append(1 - 1e-12 * np.arange(ties), np.linspace(0.2, 0.9, 50))
    figure = figure_of([Axis.labelled("units", [f"u{k}" for k in range(len(values))])], values)
    assert shown <= set(ticks(figure.axes[0]))

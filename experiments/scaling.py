"""How the cost grows with the batch, the ratios and the variables. Part of `experiments.bench`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes

from experiments import figures, timing
from experiments.families import FAMILIES
from jaxslr import Status

BATCHES = {"tiny": (1, 10, 100, 1_000, 10_000, 30_000), "small": (1, 10, 100, 1_000, 10_000)}
# Each varies one size of the family `mixed`. Every new shape costs a compilation, so they are few.
SIZES = {"ratios": (2, 3, 5, 8), "variables": (3, 10, 40, 200)}
BUDGET, TIME_LIMIT = 0.7, 5  # seconds for one point


def draw(path: Path, devices: Sequence[Any], quick: bool) -> None:
    """Measure, print and plot, without the exact re-check. A quick run keeps to small batches and one shape."""
    figure, (by_batch, *by_size) = figures.panels(3)
    options = dict(exact=False, devices=devices)
    for name, batches in BATCHES.items():
        _batch_curve(by_batch, name, batches[:3] if quick else batches, options)
    for axes, (axis, sizes) in zip(by_size, SIZES.items()):
        _size_curve(axes, axis, sizes[1:2] if quick else sizes, options)
    figures.save(figure, path)


def _batch_curve(axes: Axes, name: str, batches: Sequence[int], options: dict[str, Any]) -> None:
    problem, rates = FAMILIES[name].problem(max(batches)), []
    for size in batches:
        batch = timing.part(problem, slice(size))
        rates.append(1 / min(timing.timed(batch, **options).seconds for _ in range(3)))  # one may compile
    print(f"{name}, instances per second by batch:", ", ".join(f"{b:,}: {r:,.0f}" for b, r in zip(batches, rates)))
    axes.loglog(batches, rates, "o-", label=name)
    axes.set(xlabel="instances in the batch", ylabel="instances per second")
    axes.legend(frameon=False)


def _size_curve(axes: Axes, axis: str, sizes: Sequence[int], options: dict[str, Any]) -> None:
    problems = (FAMILIES["mixed"]._replace(**{axis: size}).problem(400) for size in sizes)
    runs = [timing.throughput(problem, BUDGET, TIME_LIMIT, **options) for problem in problems]
    costs = [run.seconds * 1e3 for run in runs]
    marks = ["" if (run.result.status == Status.OPTIMAL).all() else " (not all closed)" for run in runs]
    print(f"mixed, ms for each instance by {axis}:", ", ".join(map("{}: {:.3g}{}".format, sizes, costs, marks)))
    axes.loglog(sizes, costs, "o-", color="C2")
    for size, cost, mark in zip(sizes, costs, marks):
        axes.annotate(mark, (size, cost), ha="right")
    axes.set(xlabel=f"{axis}, in the family mixed", ylabel="milliseconds per instance")
    axes.set_xticks(sizes, map(str, sizes))
    axes.set_xticks([], minor=True)

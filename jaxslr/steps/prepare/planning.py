"""Giving each instance a relaxation, and the relaxation what it needs."""

from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Bool

from jaxslr.relaxations.chords import convexity
from jaxslr.relaxations.interface import Relaxation, always
from jaxslr.relaxations.presolved import Largest, Presolved
from jaxslr.result import Status
from jaxslr.runtime.trees import kept, take
from jaxslr.steps.prepare import worst
from jaxslr.steps.prepare.cutoff import regularised
from jaxslr.steps.prepare.findings import Effort, Estimate, Finding, Step, Tools, settling
from jaxslr.steps.prepare.floors import still_open, with_floors, with_incumbent
from jaxslr.steps.prepare.proportional import nearly_merged
from jaxslr.steps.prepare.sizes import within_size
from jaxslr.steps.results import NO_POINT, listed, verdict
from jaxslr.tolerances import MERGE_SHARE

NEEDS_BOUNDS = "This method needs a bounded region, but this one is unbounded along {}. Use method='auto'."
NEEDS_MARGIN = "This method needs denominators that stay away from zero, unlike that of {}. Use method='auto'."


def planned(presolved: Presolved, relaxations: Sequence[Relaxation], tools: Tools) -> Iterator[Finding]:
    """A plan for each instance, unless it gets a verdict, its gap closes at once, or rounding defeats its LPs."""
    if relaxations[-1].needs_regularity:
        parts = [(yield from _refusing_irregular(presolved))]
    elif isinstance(presolved.objective, Largest):
        parts = yield from worst.explored(presolved, tools)
    elif presolved.step is not None:
        parts = [presolved]
    else:
        parts = yield from regularised(nearly_merged(presolved, MERGE_SHARE * tools.options.atol), tools)
    for part in parts:
        for relaxation in relaxations:
            if not len(part.index):
                break
            chosen = np.ones(len(part.index), bool) if relaxation is relaxations[-1] else _suits(relaxation, part)
            if chosen.any():
                yield from _plans(kept(part, chosen), relaxation, tools)
                part = take(part, ~chosen)


def _refusing_irregular(presolved: Presolved) -> Step:
    index = presolved.index
    endless = np.isinf(presolved.region.hi - presolved.region.lo)
    touching = presolved.touching
    return settling(
        presolved,
        verdict(endless.any(1), Status.INVALID_DATA, lambda k: NEEDS_BOUNDS.format(listed("x[{}]", endless[k])), index),
        verdict(
            touching.any(1),
            Status.ZERO_DENOMINATOR,
            lambda k: NEEDS_MARGIN.format(listed("ratio {}", touching[k])),
            index,
        ),
    )


def _suits(relaxation: Relaxation, presolved: Presolved) -> Bool[np.ndarray, " batch"]:
    """Which instances the relaxation wants, and can take."""
    free = (presolved.region.lo < presolved.region.hi).sum(1)
    live = presolved.objective.num.any(2)
    suits = np.broadcast_to(relaxation.excels(free, live.sum(1)), len(free))
    if suits.any() and relaxation.excels is not always:
        suits = suits & relaxation.excels(free, np.count_nonzero(~convexity(presolved).convex, axis=1))
    return suits & relaxation.takes(presolved) if relaxation.takes else suits


def _plans(presolved: Presolved, relaxation: Relaxation, tools: Tools) -> Iterator[Finding]:
    if relaxation.needs_floors:
        presolved = yield from within_size(presolved, tools.size.pairs)
        if not len(presolved.index):
            return
        presolved, least = with_floors(presolved, tools.extremes)
        empty = least.empty.any(1) & np.isinf(presolved.incumbent.value)
        infeasible = verdict(empty, Status.INFEASIBLE, NO_POINT, presolved.index)
        presolved = yield from settling(presolved._replace(points=least.point), infeasible)
        presolved = with_incumbent(presolved, presolved.points, tools.polisher)
        presolved = yield from still_open(presolved, tools)
        presolved = kept(presolved, np.isfinite(presolved.floor.sum(1) + presolved.linear_floor))
    elif relaxation.needs_incumbent and tools.effort != Effort.BRIEF:
        presolved = with_incumbent(
            presolved, presolved.points[:, :: max(1, presolved.points.shape[1] // 4)], tools.polisher
        )
        yield Estimate(presolved.index, presolved.incumbent, np.full(len(presolved.index), -np.inf))
    if relaxation.has_rows_for_ratios:
        presolved = yield from within_size(presolved, tools.size.tableau)
    if len(presolved.index):
        yield from relaxation.plans(presolved, tools.extremes)

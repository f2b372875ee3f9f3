"""From the user's data to the root boxes of a search. Instances that need none get their verdict here."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxslr.fields import Instances, Traits
from jaxslr.lp.extremes import Clock, Extremes
from jaxslr.options import Options
from jaxslr.relaxations import candidates
from jaxslr.relaxations.interface import Plan
from jaxslr.relaxations.presolved import Incumbent
from jaxslr.runtime.engine import Engine
from jaxslr.runtime.layout import Size
from jaxslr.runtime.trees import put
from jaxslr.search.incumbents import Polisher
from jaxslr.steps.prepare.findings import Effort, Estimate, Finding, Tools
from jaxslr.steps.prepare.normal import Normal
from jaxslr.steps.prepare.planning import planned
from jaxslr.steps.prepare.presolve import presolve
from jaxslr.steps.prepare.units import Guide
from jaxslr.steps.results import Verdict

__all__ = ["Guide", "Normal", "Prepared", "extremes_for", "prepare"]

LONGEST_RUN = 32  # objectives on one tableau


class Prepared(NamedTuple):
    normal: Normal
    incumbent: Incumbent
    bound: Float[np.ndarray, " instances"]
    verdicts: list[Verdict]
    plans: list[Plan]
    interrupted: bool  # by the deadline, so that instances may lack both a verdict and a plan


def prepare(
    instances: Instances, traits: Traits, options: Options, guide: Guide, engine: Engine, deadline: float
) -> Prepared:
    """What LPs and local descent find without branching. Raises TimeoutError if the deadline leaves nothing."""
    ratios, _, variables = size = Size.of(instances)
    relaxations = candidates(options.method, traits)
    extremes = extremes_for(size, engine, deadline)
    favoured = [each for each in relaxations if each.excels(variables, ratios)]
    # Equalities that agree only up to rounding need the LPs' forgiveness, and a second attempt needs all help.
    brief = guide is None and not instances.b_eq.size and any(each.is_cheap(variables, ratios) for each in favoured)
    brief = brief and not traits.integers
    effort = Effort.BRIEF if brief else Effort.TIGHT if any(each.needs_tight_box for each in favoured) else Effort.USUAL
    normal, presolved, verdicts = presolve(instances, traits, guide, extremes, effort)
    tools = Tools(extremes, Polisher(engine, normal.polishing, normal.touching.any(), deadline), options, effort, size)
    return _gathered(normal, verdicts, planned(presolved, relaxations, tools))


def extremes_for(size: Size, engine: Engine, deadline: float) -> Extremes:
    """What solves the LPs of instances of this size."""
    ratios, rows, variables = size
    # Rows are added along the way, and idle ones cost less than compiling for another shape.
    spare_rows = 1 + variables if variables <= 4 else 2 + ratios if rows >= 8 * ratios else 1
    return Extremes(engine, rows + spare_rows, min(2 * ratios, LONGEST_RUN), Clock(deadline))


def _gathered(normal: Normal, verdicts: list[Verdict], findings: Iterator[Finding]) -> Prepared:
    incumbent = Incumbent.none(normal.region)
    bound = np.full(len(normal.unit), -np.inf)
    plans = []
    try:
        for finding in findings:
            if isinstance(finding, Estimate):
                put(incumbent, finding.index, finding.incumbent)
                bound[finding.index] = np.fmax(bound[finding.index], finding.bound)
            elif isinstance(finding, Plan):
                plans.append(finding)
            else:
                verdicts.append(finding)
    except TimeoutError:
        return Prepared(normal, incumbent, bound, verdicts, plans, interrupted=True)
    return Prepared(normal, incumbent, bound, verdicts, plans, interrupted=False)

"""What the steps of the preparation work with, and what they hand back.

A step is a generator. It yields its findings as it makes them, so that none is lost to a deadline, and returns the
instances that are left.
"""

from collections.abc import Generator
from enum import Enum
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxslr.lp.extremes import Extremes
from jaxslr.options import Options
from jaxslr.relaxations.interface import Plan
from jaxslr.relaxations.presolved import Incumbent, Presolved
from jaxslr.runtime.layout import Size
from jaxslr.runtime.trees import take
from jaxslr.search.incumbents import Polisher
from jaxslr.steps.results import Verdict


class Effort(Enum):
    """How much is worth finding out before the search."""

    BRIEF = 0  # only what the search cannot do without
    USUAL = 1  # a first incumbent; and two LPs for each variable, if those are cheap and no feasible point is known
    TIGHT = 2  # those LPs, whatever they cost


class Tools(NamedTuple):
    extremes: Extremes
    polisher: Polisher
    options: Options
    effort: Effort
    size: Size  # as given


class Estimate(NamedTuple):
    """The best point and a bound, so far."""

    index: Int[np.ndarray, " batch"]  # type: ignore[assignment]
    incumbent: Incumbent
    bound: Float[np.ndarray, " batch"]


Finding = Verdict | Estimate | Plan
Step = Generator[Finding, None, Presolved]


def settling(presolved: Presolved, *verdicts: Verdict) -> Step:
    """The instances that these verdicts leave."""
    yield from verdicts
    return without(presolved, *verdicts)


def without(presolved: Presolved, *verdicts: Verdict) -> Presolved:
    """The instances that have none of these verdicts."""
    settled = np.concatenate([verdict.index for verdict in verdicts])
    return take(presolved, ~np.isin(presolved.index, settled)) if len(settled) else presolved

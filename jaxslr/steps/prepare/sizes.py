"""Refusing instances that turn out to need more than dense kernels can hold. That depends on their method."""

import numpy as np

from jaxslr.relaxations.presolved import Presolved
from jaxslr.result import Status
from jaxslr.runtime.layout import LARGEST
from jaxslr.steps.prepare.findings import Step, settling
from jaxslr.steps.results import verdict

TOO_LARGE = (
    "This instance is too large for dense kernels: its method needs a matrix of {:,} entries, over the limit of {:,}."
    " So many ratios must be convex, or have few variables, a bounded region and denominators well away from zero."
)


def within_size(presolved: Presolved, needed: int) -> Step:
    """The instances, unless what comes next needs too many entries."""
    refused = np.full(len(presolved.index), needed > LARGEST)
    return settling(
        presolved, verdict(refused, Status.INVALID_DATA, TOO_LARGE.format(needed, LARGEST), presolved.index)
    )

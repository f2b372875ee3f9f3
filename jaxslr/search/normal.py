"""What the search is given: subproblems in the normal form, and the means to solve their LPs."""

from enum import Enum
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxslr.fields import Traits
from jaxslr.lp import Polytope
from jaxslr.lp.extremes import Clock, Extremes
from jaxslr.options import Options
from jaxslr.relaxations import candidates
from jaxslr.relaxations.interface import Objective, Presolved
from jaxslr.runtime.scheduler import Context
from jaxslr.sizes import Size
from jaxslr.subproblems import Approach, Attempt, Findings

LONGEST_RUN = 32  # objectives on one tableau
SWEEP_RUN = 64  # instances of a sweep on one tableau
FEW_VARIABLES = 128  # up to this many on a small region, two LPs for each are cheap


class Normal(NamedTuple):
    """The normal form is a minimisation with the origin in its box, distinct denominators, and data of size 1.

    The user's x is origin + unit * z[:-1]. The last column, tau, is fixed at 1 and carries the constants.
    In a sweep, a field that the instances share has a batch of one.
    """

    region: Polytope  # the rows of A_ub, then those of A_eq, and the user's own bounds
    box: Float[np.ndarray, "batch 2 columns"]  # encloses the region
    objective: Objective
    origin: Float[np.ndarray, "batch variables"]
    unit: Float[np.ndarray, "batch variables"]
    row_unit: Float[np.ndarray, "batch rows"]
    step: Float[np.ndarray, "batch columns"] | None  # if there are integers: what z has for a 1 of each, and else 0
    # Known once the denominators have their signs:
    least_den: Float[np.ndarray, "batch ratios"] | None = None

    @property
    def size(self) -> Size:
        return Size(self.objective.num.shape[1], self.region.rows.shape[1], self.unit.shape[1])

    @property
    def touching(self) -> Bool[np.ndarray, "batch ratios"]:
        """Which denominators may reach zero."""
        assert self.least_den is not None
        return self.least_den == 0

    @property
    def polishing(self) -> tuple[Polytope, Objective, Float[np.ndarray, "batch columns"] | None]:
        """What local descent works on."""
        return self.region, self.objective, self.step

    @property
    def boxed(self) -> Polytope:
        """The region, with the box in place of the user's bounds."""
        return self.region._replace(lo=self.box[:, 0], hi=self.box[:, 1])


class Effort(Enum):
    """How much is worth finding out before the search."""

    BRIEF = 0  # only what the search cannot do without
    USUAL = 1  # a first incumbent; and two LPs for each variable, if those are cheap and no feasible point is known
    TIGHT = 2  # those LPs, whatever they cost


class Scaled(NamedTuple):
    """Subproblems in the normal form, with what the reductions have found out about them."""

    normal: Normal
    traits: Traits
    options: Options
    approach: Approach
    effort: Effort
    extremes: Extremes
    findings: Findings  # a subproblem that has a reason here needs no search
    inside: Float[np.ndarray, "batch columns"] | None = None  # a feasible point, or NaN
    presolved: Presolved | None = None  # known once the denominators have their signs; a sweep does without


def effort_for(size: Size, has_equalities: bool, traits: Traits, options: Options, attempt: Attempt) -> Effort:
    """Return the effort that suits the methods which are likely to get these subproblems."""
    favoured = [each for each in candidates(options.method, traits) if each.excels(size.variables, size.ratios)]
    cheap_nodes = any(each.is_cheap(size.variables, size.ratios) for each in favoured)
    # Equalities that agree only up to rounding need the LPs' forgiveness, and a late attempt needs all help.
    if cheap_nodes and not (has_equalities or traits.integers or attempt > Attempt.AS_GIVEN):
        return Effort.BRIEF
    return Effort.TIGHT if any(each.needs_tight_box for each in favoured) else Effort.USUAL


def is_cheap_to_enclose(region: Polytope) -> bool:
    """Return whether two LPs for each variable cost little."""
    return not region.is_large and region.lo.shape[1] <= FEW_VARIABLES


def extremes_for(size: Size, count: int, context: Context) -> Extremes:
    """Return what solves the LPs of so many subproblems of this size."""
    # Rows are added along the way, and idle ones cost less than compiling for another shape.
    if size.variables <= 4:
        spare_rows = 1 + size.variables
    elif size.rows >= 8 * size.ratios:
        spare_rows = 2 + size.ratios
    else:
        spare_rows = 1
    run_length = min(2 * size.ratios, LONGEST_RUN)
    return Extremes(context.engine(size, count), size.rows + spare_rows, run_length, Clock(context.deadline))


def extremes_for_sweep(size: Size, context: Context) -> Extremes:
    """Return what solves the LPs of a sweep, which sends only one matrix to the device."""
    return Extremes(context.engine(size, 1), 0, SWEEP_RUN, Clock(context.deadline))


def intersection(
    first: Float[np.ndarray, "batch 2 forms"], second: Float[np.ndarray, "batch 2 forms"]
) -> Float[np.ndarray, "batch 2 forms"]:
    """Return the part of the second ranges that lies within the first."""
    return np.clip(second, first[:, :1], first[:, 1:])

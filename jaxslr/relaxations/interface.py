"""What a relaxation needs, what it hands to the search, and what it says about a box."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxslr import lp
from jaxslr.lazy_jax import Array
from jaxslr.lp.extremes import Extremes
from jaxslr.relaxations.presolved import Presolved
from jaxslr.runtime.primitives import xp
from jaxslr.runtime.trees import take
from jaxslr.tolerances import LP_SHARE, OUTWARD, ROUNDING

Box = Float[Array, "2 edges"]  # lower ends, upper ends
Columns = Float[Array, " columns"]
Ratios = Float[Array, " ratios"]
Scalar = Float[Array, ""]
Flag = Bool[Array, ""]


class Goal(NamedTuple):
    """What the search wants of one box."""

    incumbent: Float[Any, "*batch"]
    tolerance: Float[Any, "*batch"]  # a bound this far below the incumbent prunes the box
    work_limit: Float[Any, "*batch"]
    start: Any = None  # the kernel's state at a box around this one
    guess: Any = None  # or that box's point and duals
    patience: Any = np.inf  # steps before the kernel may pause

    @property
    def cutoff(self) -> Scalar:
        """The least bound that prunes the box."""
        return self.incumbent - self.tolerance

    def slack(self, bound: Scalar, value: Scalar) -> Scalar:
        """Return how far above the bound a point may be and still beat both the incumbent and a new value."""
        return xp.minimum(self.incumbent, value) - bound

    def program(self, region: lp.Polytope, cost: Columns, curves: lp.Curves | None, constant: Scalar) -> lp.Program:
        """Return the LP whose minimum, plus `constant`, bounds the box."""
        return lp.Program(
            region,
            cost,
            curves,
            cutoff=xp.where(xp.isfinite(constant), self.cutoff - constant, xp.inf),
            accuracy=LP_SHARE * self.tolerance,
            work_limit=self.work_limit,
            start=self.start,
            guess=self.guess,
            patience=self.patience,
        )


class Bounded(NamedTuple):
    """What a relaxation has found out about one box."""

    bound: Float[Any, "*batch"]  # no point of the box that beats the incumbent is below this
    value: Float[Any, "*batch"]  # the objective at `point`, or +inf if that is not feasible
    point: Float[Any, "*batch columns"]
    box: Float[Any, "*batch 2 edges"]  # tightened, without losing a point that beats the incumbent
    hint: Float[Any, "*batch hints"]  # handed on to the children
    branching_variable: Int[Any, "*batch"]  # which edge of the box to split
    branching_points: Float[Any, "*batch 2"]  # where the first child ends and the second starts
    branches: Bool[Any, "*batch"]  # false if the box is to be bounded again as it is
    sound: Bool[Any, "*batch"]  # false if rounding, rather than the box's size, kept the bound low
    solution: lp.Solution  # the children's LPs start from it


class Plan(NamedTuple):
    """The root boxes of instances that share a way to bound them."""

    bound: Callable[..., Bounded]  # of (kernel, data, box, hint, goal), on the device
    index: Int[np.ndarray, " batch"]  # type: ignore[assignment]
    data: Any  # has a `region` and an `objective`
    box: Float[np.ndarray, "batch 2 edges"]
    hint: Float[np.ndarray, "batch hints"]
    start: Callable[..., Any] | None = None  # of the same: the kernel's first state, if children can go on from it
    guesses: int = 0  # its LP's columns and rows, if a child's solution is likely to be near its parent's
    dives: bool = True  # a lane may go on to the children of its box
    needs_vertices: bool = False  # interior points are no help
    breadth: int = 16  # boxes of one instance in an early round; fewer follows the least bound more closely
    least_progress: float = 0.001  # a search has stalled if four times the nodes close less than this share of its gap
    # Where the best point can be a limit: the plan kept within some factor of the data's scale.
    within_bounds: Callable[["Plan", float], "Plan"] | None = None

    def only(self, chosen: Any) -> "Plan":
        """Return the plan of the chosen instances."""
        return self._replace(
            index=self.index[chosen], data=take(self.data, chosen), box=self.box[chosen], hint=self.hint[chosen]
        )


def always(variables: Any, ratios: Any) -> bool:
    """Return True, for any numbers of variables and ratios."""
    return True


def never(variables: Any, ratios: Any) -> bool:
    """Return False, for any numbers of variables and ratios."""
    return False


class Relaxation(NamedTuple):
    """A method: how it makes its root boxes, which instances it suits, and what it needs from the presolve."""

    plans: Callable[[Presolved, Extremes], Iterator[Plan]]  # an instance that is in none has defeated their LPs
    # For which numbers of free variables and non-convex ratios "auto" wants it.
    excels: Callable[[Any, Any], Any] = never
    takes: Callable[[Presolved], Bool[np.ndarray, " batch"]] | None = None  # other instances go to the default method
    # For which numbers of variables and ratios its nodes cost less than a tight box and a first incumbent would.
    is_cheap: Callable[[int, int], bool] = never
    has_rows_for_ratios: bool = True  # which limits their number
    needs_tight_box: bool = False  # worth two LPs for each variable
    needs_floors: bool = False  # the least value of each term
    needs_incumbent: bool = True
    needs_regularity: bool = False  # it refuses open regions and zero denominators, rather than have them cut off


def box_of(region: lp.Polytope) -> Box:
    """Return the box of one region's variables."""
    return xp.stack([region.lo, region.hi])


def tightened(box: Box, multipliers: Float[Array, " edges"], slack: Scalar) -> Box:
    """Return the box after reduced-cost tightening.

    A point at a distance h from the binding end of an edge costs |multiplier| h more than the bound. A positive
    multiplier binds the lower end, and a negative one the upper.
    """
    lo, hi = box
    binding = xp.where(multipliers < 0, hi, lo)
    reach = xp.where(slack >= 0, slack / xp.abs(multipliers), xp.inf)
    reach = reach * (1 + OUTWARD) + 4 * ROUNDING * xp.abs(binding)
    new_lo = xp.where(multipliers < 0, xp.maximum(lo, hi - reach), lo)
    new_hi = xp.where(multipliers > 0, xp.minimum(hi, lo + reach), hi)
    return xp.stack([new_lo, new_hi])


def with_offset(bound: Scalar, offset: Scalar) -> Scalar:
    """Return bound + offset, rounded down."""
    size = xp.abs(offset) + xp.where(xp.isfinite(bound), xp.abs(bound), 0)
    return bound + (offset - ROUNDING * size)

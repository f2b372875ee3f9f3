"""What a relaxation is given, what it hands to the search, and what it says about a box."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxslr import lp
from jaxslr.lazy_jax import Array
from jaxslr.lp import Basis, Polytope, intervals
from jaxslr.lp.extremes import Extremes
from jaxslr.runtime.primitives import xp
from jaxslr.runtime.trees import take
from jaxslr.tolerances import EPS, LP_SHARE, OUTWARD, ROUNDING, SPREAD, WORKING_EDGE

Box = Float[Array, "2 edges"]  # lower ends, upper ends
Columns = Float[Array, " columns"]
Ratios = Float[Array, " ratios"]
Scalar = Float[Array, ""]
Flag = Bool[Array, ""]


# Instances as the relaxations see them


class Objective(NamedTuple):
    """The function sum_i num[i].z / den[i].z + linear.z + offset, to be minimised. It works on the host or a device.

    The last entry of z is tau, and the variables are z / tau, so every affine form is a plain vector.
    """

    num: Float[Any, "*batch ratios columns"]
    den: Float[Any, "*batch ratios columns"]
    linear: Float[Any, "*batch columns"]
    offset: Float[Any, "*batch"]

    def at(self, z: Float[Any, "*batch columns"]) -> Float[Any, "*batch"]:
        """Return the value at z, or +inf where a denominator is not positive."""
        xp = z.__array_namespace__()
        bottom = apply(self.den, z)
        ratios = xp.where(bottom > 0, apply(self.num, z) / bottom, xp.inf)
        return self.combined(ratios) + (self.linear * z).sum(-1) + self.offset

    def combined(self, ratios: Float[Any, "*batch ratios"]) -> Float[Any, "*batch"]:
        """Return the ratios' part of the value."""
        return ratios.sum(-1)


class Largest(Objective):
    """The function max_i num[i].z / den[i].z + linear.z + offset, to be minimised."""

    def combined(self, ratios: Float[Any, "*batch ratios"]) -> Float[Any, "*batch"]:
        return ratios.max(-1)


def apply(forms: Float[Any, "*batch forms columns"], z: Float[Any, "*batch columns"]) -> Float[Any, "*batch forms"]:
    """Return the value of each linear form at z."""
    xp = forms.__array_namespace__()
    return xp.einsum("...fc,...c->...f", forms, z)


def tau_form(columns: int) -> Float[np.ndarray, " columns"]:
    """Return the form whose value is tau. It is the denominator of a linear term."""
    return np.eye(1, columns, columns - 1)[0]


class Incumbent(NamedTuple):
    """The best polished point of the normal form."""

    value: Float[np.ndarray, " batch"]  # +inf until there is a point
    point: Float[np.ndarray, "batch columns"]
    duals: Float[np.ndarray, "batch rows"]
    nonbasic: Int[np.ndarray, "batch columns"]

    @staticmethod
    def none(region: Polytope) -> "Incumbent":
        """Return the incumbents of instances that have no point yet."""
        xp = region.lo.__array_namespace__()
        return Incumbent(
            value=xp.full(region.lo.shape[:-1], np.inf, float),
            point=xp.full(region.lo.shape, np.nan, float),
            duals=xp.full(region.row_lo.shape, np.nan, float),
            nonbasic=xp.zeros(region.lo.shape, int),
        )


class Presolved(NamedTuple):
    """Some instances, with what is known of them before their search.

    All fields are in the same coordinates: those of the normal form, or a Charnes-Cooper transformation of them.
    Instances with integers are never transformed. In a lane of `direct` there is one instance, and no batch axis.
    """

    index: Int[np.ndarray, " batch"]  # type: ignore[assignment]
    region: Polytope  # its box is as tight as is known
    bounds: Float[np.ndarray, "batch 2 columns"]  # the bounds that define the region, with its rows
    objective: Objective  # with denominators >= 0
    den_range: Float[np.ndarray, "batch 2 ratios"]
    touching: Bool[np.ndarray, "batch ratios"]  # denominators that may be zero at a finite point
    points: Float[np.ndarray, "batch points columns"]  # feasible, and spread over the region
    floor: Float[np.ndarray, "batch ratios"]  # a bound below each ratio, or -inf
    linear_floor: Float[np.ndarray, " batch"]
    incumbent: Incumbent
    best_point: Float[np.ndarray, "batch columns"]  # the incumbent's, in these coordinates
    step: Float[np.ndarray, "batch columns"] | None  # see `integers`; None if there are none
    basis: Basis | None = None  # of a large region as it is now, to start LPs from

    @property
    def xp(self) -> Any:
        """The array functions that suit the fields."""
        return self.region.lo.__array_namespace__()

    @property
    def box(self) -> Float[np.ndarray, "batch 2 columns"]:
        """The region's lower ends and upper ends."""
        return self.xp.stack([self.region.lo, self.region.hi], axis=-2)

    @property
    def compact(self) -> Bool[np.ndarray, " batch"]:
        """Whether the box is bounded, and within the scale of the data."""
        return (self.region.hi - self.region.lo <= 2 * WORKING_EDGE).all(-1)

    @property
    def steady(self) -> Bool[np.ndarray, "batch ratios"]:
        """Which denominators stay well away from zero and infinity."""
        return self.den_range[..., 1, :] < SPREAD * self.den_range[..., 0, :]

    @property
    def sum_of_floors(self) -> Float[np.ndarray, " batch"]:
        """The bound that the terms' own floors give, rounded down."""
        xp = self.xp
        terms = xp.concatenate([self.floor, self.linear_floor[..., None], self.objective.offset[..., None]], axis=-1)
        return terms.sum(-1) - terms.shape[-1] * EPS * xp.abs(terms).sum(-1)


# Plans and bounds


class Request(NamedTuple):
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

    bound: Callable[..., Bounded]  # of (kernel, data, box, hint, request), on the device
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
    node_work: int | None = None  # matrix entries that a node touches, if that is more than for one LP
    with_incumbent: Callable[[Any, Incumbent], Any] | None = None  # gives the data anew, if it holds the incumbent
    fallback: "Plan | None" = None  # the search goes over to this one
    patience: float = np.inf  # after so many nodes

    def only(self, chosen: Any) -> "Plan":
        """Return the plan of the chosen instances."""
        return self._replace(
            index=self.index[chosen],
            data=take(self.data, chosen),
            box=self.box[chosen],
            hint=self.hint[chosen],
            fallback=self.fallback and self.fallback.only(chosen),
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
    needs_floors: Callable[[int, int], bool] = never  # the least value of each term, for so many variables and ratios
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


def tightened_region(region: lp.Polytope, proof: lp.Certificate, slack: Scalar, signs: tuple[int, ...]) -> lp.Polytope:
    """Return a region around the points whose distances from the binding rows and bounds cost at most the slack.

    Its box must be bounded. The rows shrink it by their upper limits for a sign of 1, and by their lower ones for -1.
    """
    row_lo, row_hi = tightened(xp.stack([region.row_lo, region.row_hi]), proof.duals, slack)
    lo, hi = tightened(box_of(region), proof.reduced_costs, slack)
    tight = lp.Polytope(region.rows, row_lo, row_hi, lo, hi)
    for sign in signs:
        tight = intervals.below_limits(tight, sign, is_bounded=True)
    lo = xp.minimum(tight.lo, region.hi)
    return tight._replace(lo=lo, hi=xp.maximum(lo, tight.hi))


def with_offset(bound: Scalar, offset: Scalar) -> Scalar:
    """Return bound + offset, rounded down."""
    size = xp.abs(offset) + xp.where(xp.isfinite(bound), xp.abs(bound), 0)
    return bound + (offset - ROUNDING * size)

"""What a kernel is given and what it returns, and how a region is scaled."""

import math
import sys
from typing import Any, NamedTuple

from jaxtyping import Bool, Float, Int

from jaxslr.lazy_jax import Array
from jaxslr.runtime.primitives import xp
from jaxslr.tolerances import BLUR, WORKING_EDGE

# From this many entries on, a tableau is worth skipping the zeros of, and worth keeping for a warm start.
LARGE = 4096


class Polytope(NamedTuple):
    """A polytope is the z with row_lo <= rows z <= row_hi and lo <= z <= hi.

    On the host, every field has a leading batch axis.
    """

    rows: Float[Any, "*batch rows columns"]
    row_lo: Float[Any, "*batch rows"]
    row_hi: Float[Any, "*batch rows"]
    lo: Float[Any, "*batch columns"]
    hi: Float[Any, "*batch columns"]

    @property
    def is_large(self) -> bool:
        return self.rows.shape[-2] * self.rows.shape[-1] >= LARGE

    @property
    def bounded_rows(self) -> Bool[Any, "*batch rows"]:
        return (self.row_lo > -math.inf) | (self.row_hi < math.inf)

    @property
    def limits(self) -> tuple[Float[Any, "*batch ends"], ...]:
        """All the fields but the matrix."""
        return self.row_lo, self.row_hi, self.lo, self.hi

    def with_rows(
        self,
        rows: Float[Any, "*batch more columns"],
        row_lo: Float[Any, "*batch more"],
        row_hi: Float[Any, "*batch more"],
    ) -> "Polytope":
        """Return the region with these rows below its own."""
        join = self.rows.__array_namespace__().concatenate
        return self._replace(
            rows=join([self.rows, rows], axis=-2),
            row_lo=join([self.row_lo, row_lo], axis=-1),
            row_hi=join([self.row_hi, row_hi], axis=-1),
        )

    def holds(self, z: Float[Any, "*batch columns"], tolerance: float) -> Bool[Any, "*batch"]:
        """Return whether z satisfies the rows, to this share of their terms. A huge entry blurs all the others."""
        einsum = self.rows.__array_namespace__().einsum
        activity = einsum("...rc,...c->...r", self.rows, z)
        size = einsum("...rc,...c->...r", abs(self.rows), abs(z))
        slack = tolerance * (1 + size + BLUR * abs(z).max(-1, keepdims=True))
        return ((activity >= self.row_lo - slack) & (activity <= self.row_hi + slack)).all(-1)

    def working_box(self) -> tuple[Float[Array, " columns"], Float[Array, " columns"]]:
        """Return the box with artificial bounds for infinite ones. They only steer kernels; `certify` ignores them."""
        lo = xp.where(xp.isinf(self.lo), xp.minimum(self.hi, 0) - WORKING_EDGE, self.lo)
        hi = xp.where(xp.isinf(self.hi), xp.maximum(self.lo, 0) + WORKING_EDGE, self.hi)
        return lo, hi


class Basis(NamedTuple):
    """A basis is a tableau to start from: basic = matrix @ nonbasic. Label j < n is z[j], and n + i is row i."""

    matrix: Float[Any, "*batch rows columns"]
    basic: Int[Any, "*batch rows"]
    nonbasic: Int[Any, "*batch columns"]
    value: Float[Any, "*batch columns"]  # of the nonbasic variables


class Curves(NamedTuple):
    """Curves are convex terms r^2 / d, where r = share * num.z + root0 and d = den.z >= 0.

    Each is the upper envelope of its tangents 2 k r - k^2 d, and touches the one of slope k = r / d.
    """

    num: Float[Array, "curves columns"]
    share: Float[Array, " curves"]
    root0: Float[Array, " curves"]
    den: Float[Array, "curves columns"]
    slope: Float[Array, " curves"]  # a first guess of k
    least_den: Float[Array, " curves"]  # below this the term is too large to matter, so tangents get no steeper

    @staticmethod
    def none(columns: int) -> "Curves":
        """Return an empty set of curves."""
        forms = xp.zeros((0, columns))
        numbers = xp.zeros(0)
        return Curves(forms, numbers, numbers, forms, numbers, numbers)

    def roots(self, z: Float[Array, " columns"]) -> Float[Array, " curves"]:
        """Return each r at the point z."""
        return self.share * (self.num @ z) + self.root0

    def tangent(self, slope: Float[Array, " curves"]) -> Float[Array, "curves columns"]:
        """Return the coefficients of the tangent 2 k r - k^2 d. Its constant is 2 k root0."""
        return (2 * slope * self.share)[:, None] * self.num - slope[:, None] ** 2 * self.den


class Planes(NamedTuple):
    """Each curve may have a plane. Its term is then the greater of the two."""

    coefficients: Float[Array, "curves columns"]
    constant: Float[Array, " curves"]


class Program(NamedTuple):
    """Minimise cost.z, plus the curves if there are any, over the region.

    A kernel may stop once it has shown that the minimum exceeds `cutoff`, or clearly does not.
    """

    region: Polytope
    cost: Float[Array, " columns"]
    curves: Curves | None = None
    cutoff: Float[Array, ""] | float = math.inf
    accuracy: Float[Array, ""] | float = 0.0  # an error in the minimum that does no harm
    work_limit: Float[Array, ""] | float = math.inf  # in matrix entries touched; small programs ignore it
    start: Any = None  # the kernel's state on a program that differs only by looser limits and lower roots
    # Only the interior-point kernel reads these:
    guess: Float[Array, " columns+rows"] | None = None  # the point and the duals of a like program, or NaN
    patience: Float[Array, ""] | float = math.inf  # steps before it may pause
    # Only the simplex reads these:
    basis: Basis | None = None  # of the first rows, and optimal for the cost with the first tangents
    planes: Planes | None = None
    # Where entries are sums that may have cancelled, the magnitudes of their terms. The safe bound allows for that, and
    # the simplex refines its answer on such rows.
    cost_terms: Float[Array, " columns"] | None = None
    row_terms: Float[Array, "rows columns"] | None = None


class Solution(NamedTuple):
    """A solution is where a kernel stopped. None of it is trusted until `certify` has checked it."""

    point: Float[Array, " columns"]
    duals: Float[Array, " rows"]  # positive at row_lo, negative at row_hi; a Farkas ray if `empty`
    slopes: Float[Array, " curves"]  # the tangents that the duals belong to
    spread: Float[Array, " curves"]  # the price of d >= 0; a mix of tangents has the variance of their slopes here
    value: Float[Array, ""]  # the kernel's estimate of the minimum, not to be trusted
    feasible: Bool[Array, ""]  # whether `point` is in the region, to the kernel's tolerance
    empty: Bool[Array, ""]
    steps: Int[Array, ""]
    work: Float[Array, ""]
    start: Any  # the kernel's last state
    paused: Bool[Array, ""] | None = None  # unfinished, so that other lanes need not wait; it goes on from its guess
    # Where the duals rest on lower roots than the program's, the multiples of num.z that the cost has gained since.
    tilt: Float[Array, " curves"] | None = None
    on_planes: Float[Array, " curves"] | None = None  # each plane's share of its term, against the tangents'

    @property
    def guess(self) -> Float[Array, " columns+rows"]:
        """The point and the duals, as a like program's `guess`."""
        return xp.concatenate([self.point, self.duals])


def power_of_two(size: Float[Any, "*shape"]) -> Float[Any, "*shape"]:
    """Return the power of two at or below each size, and 1 for a size of 0. Scaling by it loses nothing."""
    xp = size.__array_namespace__()
    normal = xp.where(size > 0, xp.maximum(size, sys.float_info.min), 1.0)
    return (normal.view("int64") >> 52 << 52).view("float64")  # the exponent's bits alone


def in_units(region: Polytope, unit: Float[Any, "*batch columns"]) -> tuple[Polytope, Float[Any, "*batch rows"]]:
    """Return the region of z / unit, with rows of size 1, and what each row was divided by."""
    rows = region.rows * unit[..., None, :]
    size = power_of_two(abs(rows).max(-1, initial=0))
    scaled = Polytope(
        rows / size[..., None], region.row_lo / size, region.row_hi / size, region.lo / unit, region.hi / unit
    )
    return scaled, size

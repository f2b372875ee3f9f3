"""The square-root bound on a ratio with a positive numerator.

For N in [l, u] the chord of the square root, r = (N + sqrt(l u)) / (sqrt(l) + sqrt(u)), lies below it. So
N / D >= r^2 / D, which is convex.
"""

from jaxtyping import Float

from jaxslr.lazy_jax import Array
from jaxslr.lp import Curves
from jaxslr.relaxations.interface import Box, Scalar
from jaxslr.runtime.namespace import xp
from jaxslr.tolerances import HOLE_MARGIN, TINY

BALANCE = 0.35  # a branching point keeps this share of the edge, in sqrt(N), on either side


def chords(
    num: Float[Array, "ratios columns"],
    den: Float[Array, "ratios columns"],
    box: Box,
    slopes: Float[Array, " ratios"],
    ceiling: Scalar,
) -> Curves:
    """The terms r^2 / D. No ratio above `ceiling` matters."""
    low, high = xp.sqrt(box)
    share = xp.where(high > 0, 1 / (low + high), 0)
    return Curves(num, share, low * high * share, den, slopes, box[0] / (4 * xp.maximum(ceiling, TINY)))


def holes(box: Box, slopes: Float[Array, " ratios"], duals: Float[Array, " ratios"], slack: Scalar) -> Box:
    """The open stretch of each edge where no point beats the incumbent; (-1, -1) if there is none.

    N / D >= 2 k sqrt(N) - k^2 D too, so a point costs 2 k (sqrt(N) - r) more than the bound says, plus the dual
    of its distance from an end. At the share v of the way from sqrt(l) to sqrt(u), that is
    bulge v (1 - v) + at_hi v + at_lo (1 - v), and only `slack` is affordable.
    """
    low, high = xp.sqrt(box)
    width = high - low
    bulge = (2 * slopes / (low + high + TINY) - duals) * width**2
    at_lo = xp.maximum(-duals, 0) * (box[1] - box[0])
    at_hi = xp.maximum(duals, 0) * (box[1] - box[0])
    rise = bulge + at_hi - at_lo
    spare = slack * (1 + HOLE_MARGIN) - at_lo
    discriminant = rise**2 - 4 * bulge * spare
    far_root = (rise + xp.where(rise < 0, -1, 1) * xp.sqrt(discriminant)) / 2
    first = far_root / bulge
    second = spare / far_root
    shares = xp.stack([xp.minimum(first, second) + HOLE_MARGIN, xp.maximum(first, second) - HOLE_MARGIN])
    ends = xp.maximum(low + xp.clip(shares, -1, 2) * width, 0) ** 2 - (shares < 0)
    return xp.where((bulge > 0) & (discriminant > 0) & (slack >= 0) & (width > 0.01 * HOLE_MARGIN * high), ends, -1)


def branching_points(box: Box, top: Float[Array, " ratios"]) -> Float[Array, " ratios"]:
    """The numerators at the relaxation's point, where the chords then become exact, but kept away from the ends."""
    low, high = xp.sqrt(box)
    return xp.clip(top, (low + BALANCE * (high - low)) ** 2, (high - BALANCE * (high - low)) ** 2)


def row_sizes(forms: Float[Array, "forms columns"]) -> Float[Array, " forms"]:
    """The largest coefficient of each form, or 1 if it has none."""
    size = xp.abs(forms).max(1)
    return xp.where(size > 0, size, 1)

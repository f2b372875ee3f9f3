"""The part of each feasible region that lies beside a floating-point point."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxslr.exact.integers import rounding_error
from jaxslr.fields import Instances

# "Beside x" means within this of each coordinate, relative to max(1, |x|_inf). It leaves room for a basis of
# condition 1e8 to magnify the rounding in x.
RADIUS = 1e-8
# A nonbasic row with less slack than this, relative to its terms, is on its bound: the polish leaves far less.
ON_BOUND = 1e-11


class Neighbourhood(NamedTuple):
    """The points of lower <= x <= upper with A x <= b, or A x = b on the equalities, and a basis to start from."""

    A: Float[np.ndarray, "*batch rows variables"]
    b: Float[np.ndarray, "*batch rows"]
    equality: Bool[np.ndarray, "*batch rows"]
    lower: Float[np.ndarray, "*batch variables"]
    upper: Float[np.ndarray, "*batch variables"]
    # The rows that might fail somewhere in the box. Floating point has proven the others slack.
    tight: Bool[np.ndarray, "*batch rows"]
    # The basis holds these variables and rows at their starting values, which are within their bounds.
    held_variables: Bool[np.ndarray, "*batch variables"]
    held_rows: Bool[np.ndarray, "*batch rows"]
    start: Float[np.ndarray, "*batch variables"]
    row_start: Float[np.ndarray, "*batch rows"]

    def take(self, index: Int[np.ndarray, " chosen"] | int) -> "Neighbourhood":
        return Neighbourhood(*(field[index] for field in self))


@np.errstate(all="ignore")  # a row that overflows is left tight, for exact arithmetic to judge
def neighbourhood(
    instances: Instances, x: Float[np.ndarray, "batch variables"], nonbasic: Int[np.ndarray, "batch variables"]
) -> Neighbourhood:
    """Cut each region down to a small box around x, and find the rows that matter there."""
    A = np.concatenate([instances.A_ub, instances.A_eq], axis=1)
    b = np.concatenate([instances.b_ub, instances.b_eq], axis=1)
    batch, m, n = A.shape
    equality = np.broadcast_to(np.arange(m) >= instances.b_ub.shape[1], b.shape)
    held = np.zeros((batch, n + m), bool)
    np.put_along_axis(held, nonbasic, True, axis=1)

    radius = RADIUS * np.abs(x).max(1, keepdims=True, initial=1)
    lower = np.maximum(instances.lb, np.nan_to_num(x - radius))
    upper = np.minimum(instances.ub, np.nan_to_num(x + radius))

    magnitude = np.abs(A)
    activity, size = np.einsum("brv,bv->br", A, x), np.einsum("brv,bv->br", magnitude, np.abs(x))
    reach = 2 * radius * magnitude.sum(2) + rounding_error(size, n)  # 2 covers the rounding of the box and the sum
    slack = (b == np.inf) | (np.isfinite(activity) & (b - activity > reach))
    inside = ~equality & np.isfinite(activity) & (b - activity > ON_BOUND * size)
    row_start = np.where(inside, activity, np.where(b < np.inf, b, 0))
    start = np.clip(x, lower, upper)
    return Neighbourhood(A, b, equality, lower, upper, equality | ~slack, held[:, :n], held[:, n:], start, row_start)

"""What a relaxation says about a box."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

Box = Float[Array, "2 edges"]  # lower ends, upper ends
Scalar = Float[Array, ""]

ACCURACY = 0.05  # the share of the tolerance that an LP may waste


class Bounded(NamedTuple):
    bound: Float[Any, "*batch"]  # no point of the box that beats the incumbent is below this
    value: Float[Any, "*batch"]  # the objective at `point`, or +inf if that is not feasible
    point: Float[Any, "*batch columns"]
    box: Float[Any, "*batch 2 edges"]  # shrunk, without losing a point that beats the incumbent
    hint: Float[Any, "*batch hints"]  # handed on to the children
    edge: Int[Any, "*batch"]
    cut: Float[Any, "*batch 2"]  # where one child's edge ends and the other's starts; outside it to bound the box again
    sound: Bool[Any, "*batch"]  # false if rounding, rather than the box's size, kept the bound low


def shrink(box: Box, prices: Float[Array, " edges"], slack: Scalar) -> Box:
    """A point at distance h from the priced end costs |price| h over the bound, and only `slack` is affordable."""
    lo, hi = box
    reach = jnp.where(slack >= 0, slack / jnp.abs(prices), jnp.inf) * (1 + 1e-12) + 1e-15 * jnp.abs(box).sum(0)
    new_lo = jnp.where(prices < 0, jnp.maximum(lo, hi - reach), lo)
    return jnp.stack([new_lo, jnp.where(prices > 0, jnp.minimum(hi, lo + reach), hi)])


def with_offset(bound: Scalar, offset: Scalar) -> Scalar:
    """bound + offset, rounded down."""
    return bound + (offset - 4e-16 * (jnp.abs(offset) + jnp.where(jnp.isfinite(bound), jnp.abs(bound), 0)))

"""The exact re-check of final incumbents, in rational arithmetic. Needs no JAX."""

from jaxslr.exact.conflict import conflict
from jaxslr.exact.recheck import verify

__all__ = ["conflict", "verify"]

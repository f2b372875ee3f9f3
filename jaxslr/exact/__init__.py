"""The exact re-check of final incumbents, in rational arithmetic. Needs no JAX."""

from jaxslr.exact.recheck import verify
from jaxslr.exact.simplex import conflict
from jaxslr.exact.verdicts import Outcome

__all__ = ["Outcome", "conflict", "verify"]

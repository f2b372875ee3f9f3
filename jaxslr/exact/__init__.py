"""The exact re-check of final incumbents, in rational arithmetic. Needs no JAX."""

from jaxslr.exact.enclosure import anticipate
from jaxslr.exact.objective import Outcome, Verdicts
from jaxslr.exact.recheck import verify
from jaxslr.exact.simplex import conflict

__all__ = ["Outcome", "Verdicts", "anticipate", "conflict", "verify"]

"""LP kernels for JAX and NumPy alike, and the bound that is safe whatever their accuracy.

Each function takes one LP; an `Engine` maps it over many.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxslr.lp import ipm, simplex
from jaxslr.lp.program import Basis, Curves, Planes, Polytope, Program, Solution
from jaxslr.lp.safe import Certificate, certify


class Kernel(NamedTuple):
    """A kernel is a method that solves one `Program`."""

    start: Callable[[Program], Any] | None  # its state before the first step; without one, it goes on from a guess
    solve: Callable[[Program], Solution]


KERNELS = {"simplex": Kernel(simplex.start, simplex.solve), "ipm": Kernel(None, ipm.solve)}

__all__ = [
    "KERNELS",
    "Basis",
    "Certificate",
    "Curves",
    "Kernel",
    "Planes",
    "Polytope",
    "Program",
    "Solution",
    "certify",
]

"""Global optima of sums of linear ratios, for thousands of instances at once."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxslr.version import __version__ as __version__

if TYPE_CHECKING:
    from jaxslr.derivatives import optimal_point, optimal_value, optimum
    from jaxslr.model import Model
    from jaxslr.problem import Problem
    from jaxslr.proof.prover import prove
    from jaxslr.result import Result, Status
    from jaxslr.solver import solve

__all__ = ["Model", "Problem", "Result", "Status", "optimal_point", "optimal_value", "optimum", "prove", "solve"]

# Names load on first use, so that importing the package is instant.
_HOMES = {
    "Model": "model",
    "Problem": "problem",
    "Result": "result",
    "Status": "result",
    "optimal_point": "derivatives",
    "optimal_value": "derivatives",
    "optimum": "derivatives",
    "prove": "proof.prover",
    "solve": "solver",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxslr' has no attribute {name!r}")
    return getattr(import_module(f"jaxslr.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__

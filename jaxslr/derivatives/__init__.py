"""The global optimum as a differentiable JAX function of the problem's data."""

from jaxslr.derivatives.layer import optimal_point, optimal_value, optimum

__all__ = ["optimal_point", "optimal_value", "optimum"]

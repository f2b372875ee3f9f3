"""Problems written as algebra with named variables and parameters. Reading one needs no JAX."""

from jaxslr.model.model import Model

__all__ = ["Model"]

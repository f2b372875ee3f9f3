"""Problems written as algebra with named variables and parameters. Reading one needs no JAX.

A model passes four stages, each a folder: `syntax`, `declarations`, `posing` and `answers`. `model.py` drives them.
`sets.py`, `coefficients.py` and `limits.py` hold what they share.
"""

from jaxslr.model.model import Model

__all__ = ["Model"]

"""The `jaxslr` command. JAX is loaded only once there is something to solve."""

from jaxslr.cli.entry import main

__all__ = ["main"]

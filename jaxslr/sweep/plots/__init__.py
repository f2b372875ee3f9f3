"""Pictures of a sweep. Each keeps a bounded sample of the rows, and never drops a failure from view."""

from jaxslr.sweep.plots.plot import Plot

__all__ = ["Plot"]

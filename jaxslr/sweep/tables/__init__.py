"""Tables of scenarios, as people save them."""

from jaxslr.sweep.tables.table import Reading, Scenarios, Table

__all__ = ["Reading", "Scenarios", "Table"]

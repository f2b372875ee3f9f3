"""The host loop of branch and bound, in NumPy. It is handed a way to bound boxes, and knows nothing of ratios."""

from jaxslr.search.loop import Budget, Search, Stop, Strategy, advance

__all__ = ["Budget", "Search", "Stop", "Strategy", "advance"]

"""Branch and bound, and the local descent that polishes its points.

    loop            on the host: select boxes, have them explored, update, prune
    dive            on the device: branch and bound below one box, depth first
    incumbents      on the host: from any points to better incumbents
    polish          on the device: local descent on a sum of ratios
    level_descent   on the device: local descent on the largest ratio

The loop and the dive are handed a way to bound boxes, and know nothing of ratios.
"""

from jaxslr.search.loop import Budget, Search, Stop, Strategy, advance

__all__ = ["Budget", "Search", "Stop", "Strategy", "advance"]

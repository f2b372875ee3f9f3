"""The objective at a point, from the data as given."""

import numpy as np
from jaxtyping import Bool, Float

from jaxslr.fields import Instances
from jaxslr.relaxations.presolved import apply
from jaxslr.tolerances import EPS

Points = Float[np.ndarray, "batch variables"]


def terms_at(instances: Instances, reduce: str, x: Points) -> Float[np.ndarray, "batch terms"]:
    """What adds up to the value: each weighted ratio, or only the one that counts, and then the linear term."""
    top = apply(instances.num, x) + instances.num0
    bottom = apply(instances.den, x) + instances.den0
    ratios = instances.weights * top / bottom
    if (bottom == 0).any():
        ratios[marks(instances)] = {"sum": 0, "max": -np.inf, "min": np.inf}[reduce]
    counted = ratios if reduce == "sum" else getattr(ratios, reduce)(1)
    return np.column_stack([counted, (instances.c * x).sum(1) + instances.c0])


def marks(instances: Instances) -> Bool[np.ndarray, "batch ratios"]:
    """Which ratios have no coefficient at all. They do not count, and only mark their instance as undefined."""
    found = (instances.den0 == 0) & (instances.num0 == 0)
    return found & ~instances.den.any(2) & ~instances.num.any(2) if found.any() else found


def vanishes(instances: Instances, x: Points) -> Bool[np.ndarray, "batch ratios"]:
    """Which denominators are zero at x, but for rounding."""
    return np.abs(apply(instances.den, x) + instances.den0) <= 4 * EPS * apply(np.abs(instances.den), np.abs(x))

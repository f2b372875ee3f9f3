"""Prohibitive costs, such as the 1e30 that shuts a route.

One such number would set every scale. Lowering the cost of a variable that is >= 0 is a relaxation, so the bound of
the cheaper problem holds for the real one. If its optimum leaves those variables at zero, the values agree too.
"""

import numpy as np
from jaxtyping import Bool, Float

from jaxslr.batches import largest
from jaxslr.fields import Instances, distinct, repeated
from jaxslr.lp import intervals
from jaxslr.steps.prepare.balance import balance
from jaxslr.steps.prepare.screen import region_of
from jaxslr.tolerances import INFINITE

PROHIBITIVE = 2.0**17  # a cost this many times the next smaller one
DETERRENT = 2.0**8  # becomes this many times


def capped(instances: Instances, maximize: bool) -> tuple[Instances, Bool[np.ndarray, " batch"]]:
    """The instances with their prohibitive costs lowered, and which of them had any."""
    count = len(instances.c0)
    given = distinct(instances)
    if not any(_uneven(np.abs(costs)) for costs in (given.num, given.c)):
        return instances, np.zeros(count, bool)
    least, greatest = (end + given.den0 for end in intervals.ranges(given.den, given.lb, given.ub))
    harm = np.sign(given.weights) * np.where(least >= 0, 1, np.where(greatest <= 0, -1, 0))
    sense = -1 if maximize else 1
    unit = _units(given)
    from_zero = given.lb == 0
    num = _capped(given.num, unit[:, None], (sense * harm[..., None] * given.num > 0) & from_zero[:, None])
    c = _capped(given.c, unit, (sense * given.c > 0) & from_zero)
    changed = np.broadcast_to((num != given.num).any((1, 2)) | (c != given.c).any(1), count)
    return (repeated(given._replace(num=num, c=c), count) if changed.any() else instances), changed


def _uneven(sizes: Float[np.ndarray, "*batch variables"]) -> bool:
    """Whether some cost lies far above a quarter of those beside it. It spares ordinary data a closer look."""
    present = sizes > 0
    dwarfed = present & (PROHIBITIVE * sizes <= largest(sizes)[..., None])
    return bool(dwarfed.any() and (4 * dwarfed.sum(-1) >= np.maximum(present.sum(-1), 1)).any())


def _units(given: Instances) -> Float[np.ndarray, "batch variables"]:
    """The sizes that the rows and denominators suggest for the variables, whatever they cost."""
    rows = region_of(given).rows
    count = max(len(rows), len(given.den))
    forms = np.concatenate([np.broadcast_to(a, (count, *a.shape[1:])) for a in (rows, given.den)], axis=1)
    sizes = np.pad(np.nan_to_num(np.abs(forms), posinf=0), ((0, 0), (0, 0), (0, 1)))
    return 2 ** balance(sizes, None, np.zeros(forms.shape[::2]), np.zeros(forms.shape[::2]))


def _capped(
    costs: Float[np.ndarray, "*batch variables"],
    unit: Float[np.ndarray, "*batch variables"],
    harmful: Bool[np.ndarray, "*batch variables"],
) -> Float[np.ndarray, "*batch variables"]:
    """The costs, with the harmful ones above the first great gap in their sizes brought down."""
    sizes = np.abs(costs) * unit
    ladder = np.sort(np.where(sizes > 0, sizes, np.nan), axis=-1)
    rank = np.arange(1, sizes.shape[-1])
    gap = (ladder[..., 1:] > PROHIBITIVE * ladder[..., :-1]) & (4 * rank >= (sizes > 0).sum(-1, keepdims=True))
    cap = DETERRENT * np.where(gap, ladder[..., :-1], np.inf).min(-1, keepdims=True, initial=np.inf)
    return np.where(harmful & (sizes > cap) & (np.abs(costs) < INFINITE), np.sign(costs) * cap / unit, costs)

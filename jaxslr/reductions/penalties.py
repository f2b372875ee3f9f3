"""Prohibitive costs, such as the 1e30 that shuts a route.

One such number would set every scale. Lowering the cost of a variable that is >= 0 is a relaxation, so the bound of
the cheaper problem holds for the real one. If its optimum leaves those variables at zero, the values agree too.
"""

import numpy as np
from jaxtyping import Bool, Float

from jaxslr import fields, reasons
from jaxslr.batches import end_to_end, largest, stretched
from jaxslr.fields import Instances
from jaxslr.reasons import Cause
from jaxslr.reductions.subproblem import Restated
from jaxslr.reductions.units import balance
from jaxslr.regions import denominator_ranges, region_of
from jaxslr.runtime.scheduler import Context
from jaxslr.subproblems import Attempt, Findings

PROHIBITIVE = 2.0**17  # a cost this many times the next smaller one
DETERRENT = 2.0**8  # becomes this many times

Changed = Bool[np.ndarray, " batch"]
Costs = Float[np.ndarray, "*batch variables"]


def apply(problems: Restated, context: Context) -> tuple[Restated, Changed | None]:
    """Return the problems with their prohibitive costs lowered, and which of them had any."""
    count = len(problems.instances.c0)
    given = fields.distinct(problems.instances)
    if problems.approach.attempt > Attempt.SIMPLIFIED or not (_is_uneven(given.num) or _is_uneven(given.c)):
        return problems, None

    least, greatest = denominator_ranges(given)
    den_sign = np.select([least >= 0, greatest <= 0], [1, -1], 0)
    sense = problems.traits.sign
    harm = sense * np.sign(given.weights) * den_sign
    from_zero = given.lb == 0
    unit = _units(given)
    num = _capped(given.num, unit[:, None], (harm[..., None] * given.num > 0) & from_zero[:, None])
    c = _capped(given.c, unit, (sense * given.c > 0) & from_zero)

    changed = stretched((num != given.num).any((1, 2)) | (c != given.c).any(1), count)
    if not changed.any():
        return problems, None
    return problems._replace(instances=fields.repeated(given._replace(num=num, c=c), count)), changed


def undo(changed: Changed, findings: Findings) -> Findings:
    """Return the findings without the rays and poles of the cheaper problems, which the real ones need not have."""
    doubtful = changed & reasons.caused_by(findings.reason, Cause.RUNAWAY, Cause.POLE)
    return findings._replace(reason=reasons.only(~doubtful, findings.reason), simplified=findings.simplified | changed)


def _is_uneven(costs: Costs) -> bool:
    """Return whether some cost lies far above a quarter of those beside it. It spares ordinary data a closer look."""
    sizes = np.abs(costs)
    nonzero = sizes > 0
    dwarfed = nonzero & (PROHIBITIVE * sizes <= largest(sizes)[..., None])
    return bool(dwarfed.any() and (4 * dwarfed.sum(-1) >= np.maximum(nonzero.sum(-1), 1)).any())


def _units(given: Instances) -> Float[np.ndarray, "batch variables"]:
    """Return the sizes that the rows and denominators suggest for the variables, whatever they cost."""
    forms = end_to_end(region_of(given).rows, given.den)
    sizes = np.pad(np.abs(forms), ((0, 0), (0, 0), (0, 1)))
    no_anchor = np.zeros((len(forms), forms.shape[2]))
    return 2 ** balance(sizes, None, no_anchor, no_anchor)


def _capped(costs: Costs, unit: Costs, harmful: Bool[np.ndarray, "*batch variables"]) -> Costs:
    """Return the costs, with the harmful ones above the first great gap in their sizes brought down."""
    sizes = np.abs(costs) * unit
    ladder = np.sort(np.where(sizes > 0, sizes, np.nan), axis=-1)
    enough_below = 4 * np.arange(1, sizes.shape[-1]) >= (sizes > 0).sum(-1, keepdims=True)
    is_gap = (ladder[..., 1:] > PROHIBITIVE * ladder[..., :-1]) & enough_below
    cap = DETERRENT * np.where(is_gap, ladder[..., :-1], np.inf).min(-1, keepdims=True, initial=np.inf)
    return np.where(harmful & (sizes > cap), np.sign(costs) * cap / unit, costs)

"""Tight bounds for the variables that stand for a model's max, min and abs terms in denominators.

Such a variable is only held on one side of its arguments. On the other side it has a bound, which the model takes from
the bounds of its own variables. That may let a denominator reach zero where the rows would never let the term do so.
"""

import numpy as np

from jaxslr import batches
from jaxslr.reductions.scaling import least_values
from jaxslr.reductions.subproblem import Restated
from jaxslr.regions import may_vanish
from jaxslr.runtime.scheduler import Context


def apply(problems: Restated, context: Context) -> tuple[Restated, None]:
    """Return the problems with each such variable bounded by the most that its term can be on the region."""
    epigraphs = problems.traits.epigraphs
    instances = problems.instances
    if epigraphs is None:
        return problems, None
    first = instances.lb.shape[1] - len(epigraphs.signs)
    doubtful = (may_vanish(instances)[..., None] & (instances.den[..., first:] != 0)).any((0, 1))
    if not doubtful.any():
        return problems, None

    # A row reads sign * (argument - variable) <= 0, with the argument's constant in b.
    chosen = np.flatnonzero(doubtful[list(epigraphs.owners)])
    rows = chosen + instances.b_ub.shape[1] - len(epigraphs.owners)
    columns = first + np.array(epigraphs.owners)[chosen]
    slopes = instances.A_ub[:, rows].copy()
    slopes[:, np.arange(len(rows)), columns] = 0
    least, _ = least_values(instances, -slopes, instances.b_ub[:, rows], context)

    lb = batches.stretched(instances.lb, len(least)).copy()
    ub = batches.stretched(instances.ub, len(least)).copy()
    for column in np.unique(columns):
        most = -least[:, columns == column].min(1)  # of sign * argument
        if epigraphs.signs[column - first] > 0:
            ub[:, column] = np.clip(most, lb[:, column], ub[:, column])
        else:
            lb[:, column] = np.clip(-most, lb[:, column], ub[:, column])
    return problems._replace(instances=instances._replace(lb=lb, ub=ub)), None

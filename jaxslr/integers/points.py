"""Questions about a region that one point answers. Each is a problem without an objective."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from jaxtyping import Shaped

from jaxslr import batches
from jaxslr.fields import Instances, Traits
from jaxslr.lp import intervals
from jaxslr.options import Options
from jaxslr.result import Result, Status

Solver = Callable[[Instances, Traits, Options], Result]

AT_POLE = "The denominator of ratio {} is zero at a whole point of the region. Add a constraint that excludes it."


def any_point(instances: Instances, traits: Traits, options: Options, solve: Solver) -> Result:
    """OPTIMAL for the regions that have a point."""
    count, _, n = instances.num.shape
    slopes = np.zeros((1, 1, n))
    zero = np.zeros((1, 1))
    one = np.ones((1, 1))
    nothing = dict(num=slopes, num0=zero, den=slopes, den0=one, weights=one, c=slopes[0], c0=zero[0])
    instances = instances._replace(**{name: batches.stretched(field, count) for name, field in nothing.items()})
    return solve(instances, Traits(integers=traits.integers), replace(options, exact=False, method="auto"))


def zero_denominators(
    instances: Instances, traits: Traits, options: Options, solve: Solver
) -> Shaped[np.ndarray, " batch"]:
    """A message for each instance with a denominator that is zero at a whole point, and "" for the others."""
    least, greatest = (end + instances.den0 for end in intervals.ranges(instances.den, instances.lb, instances.ub))
    owner, ratio = np.nonzero((least <= 0) & (greatest >= 0))
    messages = np.full(len(least), "", object)
    if len(owner):
        q = batches.take(instances, owner)
        row = instances.den[owner, ratio]
        side = -instances.den0[owner, ratio]
        on_pole = q._replace(A_eq=np.concatenate([q.A_eq, row[:, None]], 1), b_eq=np.column_stack([q.b_eq, side]))
        found = any_point(on_pole, traits, options, solve).status == Status.OPTIMAL
        messages[owner[found][::-1]] = [AT_POLE.format(k) for k in ratio[found][::-1]]
    return messages

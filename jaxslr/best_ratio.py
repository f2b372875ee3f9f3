"""The least of several ratios is least where one of them is, so each is solved by itself. Likewise for the largest."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
from jaxtyping import Int

from jaxslr import batches, fields
from jaxslr.fields import Instances, Traits
from jaxslr.options import Deadline, Options
from jaxslr.result import Result, Status
from jaxslr.runtime.layout import Size
from jaxslr.steps.evaluation import marks, terms_at, vanishes
from jaxslr.steps.postsolve import CLOSED, merit
from jaxslr.steps.results import blank, write
from jaxslr.steps.verify import verified

Solver = Callable[[Instances, Traits, Options], Result]

STUCK = "Rounding errors kept the gap from closing: another ratio is all but undefined at the best point."
CHUNK_ENTRIES = 2**22  # in the data of all the parts that are solved together
FATAL = Status.INVALID_DATA, Status.INFEASIBLE, Status.ZERO_DENOMINATOR, Status.UNBOUNDED  # without a point, in order


def solved(
    arrays: Mapping[str, np.ndarray],
    traits: Traits,
    options: Options,
    solve: Solver,
    deadline: Deadline,
    advance: Callable[[int], None],
) -> Result:
    """The flat results of a batch. `advance` is told how many more instances are done."""
    count = math.prod(fields.batch_shape(arrays))
    first = fields.select(arrays, np.arange(min(count, 1)))
    result = blank(first, traits.maximize, count)
    size = Size.of(first)
    step = max(1, CHUNK_ENTRIES // (size.ratios * size._replace(ratios=1).data))
    for index in (np.arange(start, min(start + step, count)) for start in range(0, count, step)):
        instances = fields.select(arrays, index)
        found = _best(instances, traits, options, solve, alone=True)
        # A message must name the right ratio, and a point must avoid the poles of all.
        named = np.isin(found.status, [Status.INVALID_DATA, Status.ZERO_DENOMINATOR])
        again = np.flatnonzero(named | vanishes(instances, found.x).any(1))
        for k in filter(len, np.array_split(again, 1 + len(again) * size.ratios * size.data // CHUNK_ENTRIES)):
            write(found, k, _best(fields.subset(instances, k), traits, options, solve, alone=False))
        write(result, index, verified(instances, traits, found, None, options, deadline.at))
        advance(len(index))
    return result


def _best(instances: Instances, traits: Traits, options: Options, solve: Solver, alone: bool) -> Result:
    """Each instance's result, from those of its ratios: `alone`, or else beside the others at a weight of zero."""
    count, p = instances.num0.shape
    sign = -1 if traits.maximize else 1
    # The parts close more tightly, so that the gap of their union is closed too.
    inner = replace(options, atol=options.atol / 2, rtol=options.rtol / 2, exact=False)
    inner = replace(inner, node_limit=options.node_limit and max(options.node_limit // p, 1))
    parts = solve(_parts(instances, alone), traits._replace(reduce="sum"), inner)
    status, value, bounds = (a.reshape(count, p) for a in (parts.status, parts.value, sign * parts.bound))
    fatal = np.select([np.isnan(value) & (status == code) for code in FATAL], range(len(FATAL)), len(FATAL))
    doomed = fatal.min(1) < len(FATAL)
    first = p * np.arange(count)
    best = parts[first + np.where(doomed, fatal.argmin(1), merit(parts, sign, options).reshape(count, p).argmin(1))]
    bound = bounds.min(1)
    value = terms_at(instances, traits.reduce, best.x).sum(1)
    closed = sign * value - bound <= options.tolerance(value)
    weakest = parts[first + bounds.argmin(1)]
    outcomes = [doomed | closed & np.isin(best.status, FATAL), closed, weakest.status == Status.OPTIMAL]
    return replace(
        best,
        status=np.select(outcomes, [best.status, Status.OPTIMAL, Status.NUMERICAL_ERROR], weakest.status),
        message=np.select(outcomes, [best.message, np.array(CLOSED, object), np.array(STUCK, object)], weakest.message),
        value=value,
        bound=sign * np.fmin(bound, sign * value),
        nodes=parts.nodes.reshape(count, p).sum(1),
    )


def _parts(instances: Instances, alone: bool) -> Instances:
    """An instance for each ratio of each, with that ratio as the only one that counts."""
    count, p = instances.num0.shape
    mark = marks(instances)
    owner = np.repeat(np.arange(count), p)
    ratio: Int[np.ndarray, " parts"] = np.where(mark, mark.argmin(1)[:, None], np.arange(p)).ravel()
    if not alone:
        parts = batches.take(instances, owner)
        return parts._replace(weights=np.where(ratio[:, None] == np.arange(p), parts.weights, 0))
    own = {name: getattr(instances, name)[owner, ratio, None] for name in ("num", "num0", "den", "den0", "weights")}
    return batches.take(instances._replace(**dict.fromkeys(own, instances.c0)), owner)._replace(**own)

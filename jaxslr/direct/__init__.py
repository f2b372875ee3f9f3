"""Ordinary instances, solved lane by lane from the user's data to a polished point and a bound.

One program scales each instance and finds its kind, and each kind has a program that does the rest. The host sees an
instance again only when it is solved. The judge checks it like any findings, and whatever stays open goes on to the
reductions and the host's own search. An instance's way depends on its own data alone.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxslr import batches
from jaxslr.direct.ordinary import Kind, Lane, has_short_search, prepared
from jaxslr.direct.steps import TASKS, Solved
from jaxslr.fields import Instances, Traits
from jaxslr.lp.program import LARGE
from jaxslr.options import Options
from jaxslr.reductions.proportional import fingerprints
from jaxslr.runtime.engine import Engine, Task
from jaxslr.runtime.scheduler import Context
from jaxslr.runtime.trees import joined, take
from jaxslr.search import without_tau
from jaxslr.search.dive import Limits
from jaxslr.subproblems import Findings
from jaxslr.tolerances import NEARLY_CONSTANT, SEARCH_SHARE

MOST_NODES = 1024  # in one lane; a longer search needs the host, which reads the clock and shares out the work


class Prepared(NamedTuple):
    """The instances of a block in the normal form, and the engine that has them."""

    engine: Engine
    lanes: Lane
    is_ordinary: Bool[np.ndarray, " batch"]


def prepare(instances: Instances, traits: Traits, options: Options, context: Context) -> Prepared | None:
    """Scale the instances and find their kinds, or return None if none is ordinary."""
    size = instances.size
    count = len(instances.c0)
    is_plain_sum = traits.reduce == "sum" and not (traits.integers or traits.epigraphs or traits.needs_only_lps)
    has_defaults = options.method == "auto" and options.kernel == "simplex"
    has_room = options.time_limit is None and (options.node_limit or np.inf) > MOST_NODES  # a lane reads no clock
    if not (is_plain_sum and has_defaults and has_room and size.tableau < LARGE) or instances.is_sparse:
        return None
    engine = context.engine(size, count)
    if not engine.runs_long_lanes:
        return None
    is_candidate = np.ones(count, bool) if has_short_search(size) else _may_be_convex(instances)
    if not is_candidate.any():
        return None

    atol = SEARCH_SHARE * options.atol
    rtol = SEARCH_SHARE * options.rtol
    limits = Limits(*np.full((count, 5), [np.inf, atol, rtol, MOST_NODES, np.inf]).T)
    run = engine.bind(Task(prepared, is_kept=True), instances)
    lanes: Lane = run(np.arange(count), np.full(count, traits.sign), limits)
    is_ordinary = is_candidate & (lanes.kind != Kind.HOST)
    return Prepared(engine, lanes, is_ordinary) if is_ordinary.any() else None


def _may_be_convex(instances: Instances) -> Bool[np.ndarray, " batch"]:
    """Return where the first numerator's slopes are zero, or about a multiple of its denominator's."""
    of_num = fingerprints(batches.distinct(instances.num)[:, :1])[:, 0]
    of_den = fingerprints(batches.distinct(instances.den)[:, :1])[:, 0]
    differ = np.abs(of_num - of_den) > NEARLY_CONSTANT * of_den  # a form of zeros has NaN
    return batches.stretched(~differ, len(instances.c0))


def search(block: Prepared, index: Int[np.ndarray, " chosen"], context: Context) -> Findings:
    """Solve these ordinary instances, each in a lane of its own, and return the findings in the user's terms."""
    kinds = block.lanes.kind[index]
    present = np.flatnonzero(np.bincount(kinds)).tolist()
    for kind in present[1:]:
        block.engine.anticipate(TASKS[Kind(kind)], block.lanes, index)
    parts = [block.engine.bind(TASKS[Kind(kind)], block.lanes)(index[kinds == kind]) for kind in present]
    solved: Solved = joined(parts)
    if len(parts) > 1:
        solved = take(solved, np.argsort(np.argsort(kinds, kind="stable")))

    context.report(int(solved.nodes.sum()), 0.0)
    count, variables = solved.x.shape
    return Findings.blank(count, variables, rows=solved.duals.shape[1])._replace(
        x=solved.x,
        unit=solved.unit,
        duals=solved.duals,
        nonbasic=without_tau(solved.nonbasic),
        bound=solved.bound,
        nodes=solved.nodes,
    )

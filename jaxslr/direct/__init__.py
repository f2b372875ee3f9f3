"""Ordinary instances in one program and one call: scaling, first bounds, the search and the polish, lane by lane.

The host chooses the program from a few instances, and sees the others only once they are solved. The judge checks them
like any findings, and whatever stays open goes on to the reductions and the host's own search.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxslr import fields
from jaxslr.direct import program
from jaxslr.direct.ordinary import normal_form, rounding
from jaxslr.fields import Instances, Traits
from jaxslr.lp.program import LARGE
from jaxslr.options import Options
from jaxslr.reductions import proportional, underflow
from jaxslr.reductions.subproblem import Restated
from jaxslr.relaxations import charnes_cooper, chords, variable
from jaxslr.relaxations.interface import Presolved
from jaxslr.runtime.engine import Task
from jaxslr.runtime.scheduler import Context
from jaxslr.search import without_tau
from jaxslr.search.dive import Limits
from jaxslr.sizes import Size
from jaxslr.subproblems import Findings
from jaxslr.tolerances import LP_SHARE, SEARCH_SHARE, SPREAD

SAMPLES = 5  # instances from which the program is chosen
MOST_NODES = 1024  # in one lane; a longer search needs the host, which reads the clock and shares out the work
# Beyond these sizes the nodes take nearly all of the time, whoever runs them.
FEW_ENTRIES = 12  # variables times ratios, for boxes of the variables
FEW_RATIOS = 3  # for boxes of the numerators
SMALL_TABLEAU = 1024  # with that many ratios


@np.errstate(all="ignore")
def task_for(arrays: Mapping[str, Any], traits: Traits, options: Options) -> Task | None:
    """Return the task that suits a batch with these fields, or None if it is better left to the host."""
    count = math.prod(fields.batch_shape(arrays))
    is_plain_sum = traits.reduce == "sum" and not (traits.integers or traits.epigraphs or traits.needs_only_lps)
    has_defaults = options.method == "auto" and options.kernel != "ipm" and not options.has_limit
    if not (count and is_plain_sum and has_defaults and fields.size_of(arrays).tableau < LARGE):
        return None

    sample = fields.select(arrays, np.arange(0, count, math.ceil(count / SAMPLES)))
    if sample.is_sparse:
        return None
    presolved, _, _, has_box = normal_form(sample, np.full(len(sample.c0), traits.sign))
    if (
        not has_box.all()
        or not _seem_well_scaled(presolved, options)
        or proportional.may_merge(presolved.objective.den)
    ):
        return None
    return _task_like(presolved, sample.size, has_equalities=sample.b_eq.size > 0)


def can_run(instances: Instances, context: Context) -> bool:
    """Return whether this block can have its batch's task, on the device that it has got."""
    return context.engine(instances.size, len(instances.c0)).runs_long_lanes and not underflow.has_minute(instances)


def _seem_well_scaled(presolved: Presolved, options: Options) -> bool:
    """Return whether the denominators seem steady, and the rounding of the objective far below the tolerance."""
    region = presolved.region
    if not presolved.steady.all():
        # Only the rows can keep a denominator from zero, as a sum of shares does. LPs will find out.
        nearest = np.where(presolved.objective.den > 0, region.lo[:, None], region.hi[:, None])
        reaches_zero = region.holds(nearest.swapaxes(0, 1), 0).T
        if (reaches_zero & ~presolved.steady).any():
            return False
        presolved = presolved._replace(den_range=np.maximum(presolved.den_range, presolved.den_range[:, 1:] / SPREAD))
    value = presolved.objective.at(presolved.box.mean(1))
    return bool((rounding(presolved) < LP_SHARE * options.tolerance(value)).all())


def _task_like(presolved: Presolved, size: Size, has_equalities: bool) -> Task | None:
    """Return the task for instances like these, or None if their searches would be too long to gain by one."""
    ratios, _, variables = size
    if ratios == 1 and not presolved.objective.linear.any():
        return program.by_floor()
    parts = chords.convexity(presolved)
    if parts.convex.all():
        return program.by_tangent()
    if variable.excels(variables, np.count_nonzero(~parts.convex, axis=1).max()):
        needs_no_lps = presolved.steady.all() and not has_equalities
        return program.by_variables() if needs_no_lps and variables * ratios <= FEW_ENTRIES else None
    if ratios > FEW_RATIOS or (ratios == FEW_RATIOS and size.tableau > SMALL_TABLEAU):
        return None
    if chords.fixing_a_denominator_pays(presolved, parts).all():
        return program.by_chords(int(charnes_cooper.bound_rows(presolved).max()))
    return program.by_chords(None)


def search(task: Task, problems: Restated, context: Context) -> Findings:
    """Solve each instance in a lane of its own, and return the findings in the user's terms."""
    instances = fields.subset(problems.instances, problems.subproblems.owner)
    options = problems.options
    size = instances.size
    count = len(instances.c0)
    atol = SEARCH_SHARE * options.atol
    rtol = SEARCH_SHARE * options.rtol
    limits = Limits(*np.full((count, 5), [np.inf, atol, rtol, MOST_NODES, np.inf]).T)
    run = context.engine(size, count).bind(task, instances)
    solved: program.Solved = run(np.arange(count), np.full(count, problems.traits.sign), limits)
    context.report(int(solved.nodes.sum()), 0.0)
    return Findings.blank(count, size.variables, size.rows)._replace(
        x=solved.x,
        unit=solved.unit,
        duals=solved.duals,
        nonbasic=without_tau(solved.nonbasic),
        bound=solved.bound,
        nodes=solved.nodes,
    )

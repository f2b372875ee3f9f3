"""Large sparse regions, whose LPs go to HiGHS. Their objective sees them only through a few linear forms.

- `suits` says which batches come here.
- `shared` searches for a whole block at once, on cuts and vertices that its instances share.
- `search` gives the findings of one attempt, which the judge checks like any others.
"""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxslr import fields, reasons, sparse
from jaxslr.fields import Instances, Traits
from jaxslr.large import dinkelbach, projection
from jaxslr.large.forms import Space, varying_columns
from jaxslr.large.highs import Form, HighsError, Outcome, Solver
from jaxslr.large.mixtures import Projected
from jaxslr.large.regions import Index, Regions, by_matrix
from jaxslr.large.shadow import EmptyRegion
from jaxslr.large.small import is_one_ratio
from jaxslr.large.sweep import Sweep
from jaxslr.options import Options
from jaxslr.reasons import Cause, Reason
from jaxslr.reductions import subproblem
from jaxslr.reductions.subproblem import Restated
from jaxslr.runtime.scheduler import Context
from jaxslr.runtime.trees import put
from jaxslr.sizes import LEAST_LARGE_REGION
from jaxslr.subproblems import Attempt, Findings

__all__ = ["Projected", "is_one_ratio", "least_points", "search", "shared", "suits"]

DENSITY = 0.1  # a region with a greater share of nonzeros stays with the dense kernels, if they can take it
FEW_RATIOS = 2
MOST_FORMS = 64
MOST_VARYING = 4  # limits and columns of the objective, in instances that share a shadow
LEAST_SWEEP = 100  # fewer single ratios are sooner solved one by one

Allowance = Float[np.ndarray, " batch"]


def suits(arrays: Mapping[str, Any], traits: Traits, options: Options) -> bool:
    """Return whether a batch needs HiGHS, or is solved sooner with it."""
    size = fields.size_of(arrays)
    if not size.fits_dense_kernels:
        return True
    entries = size.rows * size.variables
    if entries < LEAST_LARGE_REGION or options.method != "auto" or options.kernel != "auto":
        return False
    if traits.epigraphs and arrays["den"][..., traits.epigraphs.columns].any():  # only a dense reduction bounds those
        return False
    is_few = size.ratios <= FEW_RATIOS and not traits.integers
    is_worst_ratio = traits.is_worst_ratio and not arrays["c"].any()
    if not (is_few or is_worst_ratio or is_one_ratio(arrays, traits)):
        return False
    return sum(sparse.nonzeros(arrays[name]) for name in fields.MATRICES) <= DENSITY * entries


def shared(instances: Instances, traits: Traits, options: Options, context: Context) -> Projected | None:
    """Search for all these instances on one shadow, or return None if they have too little in common."""
    count = len(instances.c0)
    if count < 2 or traits.integers or traits.is_best_ratio or len(next(by_matrix(instances))) < count:
        return None
    needs_only_lps = dinkelbach.Ratios.of(instances, 0, traits) is not None
    if needs_only_lps and (count < LEAST_SWEEP or traits.is_worst_ratio):
        return None
    regions = Regions(instances)
    if len(regions.varying) > MOST_VARYING or len(regions.varying) + len(varying_columns(instances)) > MOST_VARYING:
        return None
    space = Space.of(instances, regions)
    if len(space.forms) > MOST_FORMS:
        return None
    try:
        found = projection.Search(space, regions, Solver(regions.hull, space.forms, context), traits, options, context)
        if needs_only_lps:  # it must not cost more than the LPs that it saves
            found.shadow.most_programs = min(found.shadow.most_programs, count // 2)
        return found.run(np.full(count, options.node_limit or np.inf))
    except (EmptyRegion, HighsError):
        return None


def search(block: Restated, allowance: Allowance, context: Context, projected: Projected | None) -> Findings:
    """Return what an attempt finds out about some subproblems. The attempt SHARED takes it from `projected`."""
    problems, record = subproblem.apply(block, context)
    instances = problems.instances
    size = instances.size
    if block.approach.attempt == Attempt.SHARED:
        assert projected is not None
        findings = projected.findings(instances)
        findings.reason[~reasons.caused_by(findings.reason, Cause.OUT_OF_TIME)] = None  # the next attempt will tell
        return findings

    findings = Findings.blank(len(allowance), size.variables, size.rows)
    findings = findings._replace(unit=findings.unit.copy())
    is_empty = np.broadcast_to(problems.empty, len(allowance))
    findings.reason[is_empty] = Reason(Cause.NO_POINT)
    findings.bound[is_empty] = np.inf
    for group in by_matrix(instances):
        rows = group[~is_empty[group]]
        if not len(rows):
            continue
        part = problems._replace(instances=fields.subset(instances, rows))
        if block.approach.attempt == Attempt.DINKELBACH:
            Sweep(part, context, findings, rows).run(allowance[rows])
        else:
            _project_each(part, allowance[rows], context, findings, rows)
    return findings if record is None else subproblem.undo(record, findings)


def least_points(
    instances: Instances, slopes: Float[np.ndarray, " variables"], context: Context
) -> Float[np.ndarray, "batch variables"]:
    """Return for each region a vertex at which one linear form is least, or NaN. Raises TimeoutError."""
    points = np.full(instances.lb.shape, np.nan)
    form = Form(slopes, np.abs(slopes), np.zeros(1))
    for k in range(len(points)):
        with suppress(HighsError):
            least = Solver(Regions(fields.subset(instances, np.array([k]))).hull, slopes[None], context).least(form)
            if least.outcome == Outcome.VERTEX:
                points[k] = least.x
    return points


def _project_each(problems: Restated, allowance: Allowance, context: Context, findings: Findings, rows: Index) -> None:
    """Search for each instance on a shadow of its own, and write these rows of the findings."""
    solver = None
    for k, row in enumerate(rows):
        instance = fields.subset(problems.instances, np.array([k]))
        regions = Regions(instance)
        space = Space.of(instance, regions)
        if len(space.forms) > MOST_FORMS:
            if not instance.size.fits_dense_kernels:
                findings.reason[row] = Reason(Cause.TOO_MANY_FORMS, (len(space.forms), MOST_FORMS))
            continue
        try:
            solver = solver or Solver(regions.hull, space.forms, context)
            solver.move_to(regions.hull)
            found = projection.Search(space, regions, solver, problems.traits, problems.options, context)
            put(findings, rows[[k]], found.run(allowance[[k]]).findings(instance))
        except HighsError as error:
            findings.reason[row] = Reason(Cause.HIGHS_FAILED, error.args)
        except EmptyRegion as error:
            findings.reason[row] = Reason(Cause.NO_POINT)
            findings.bound[row] = np.inf
            [findings.duals[row]] = error.args
        else:
            findings.paused[row] = findings.nodes[row] >= allowance[k]
            if found.witness and found.witness.points is not None:
                findings.witness[row] = found.witness.points
        if reasons.caused_by(findings.reason[[row]], Cause.OUT_OF_TIME)[0]:
            findings.reason[rows[k:]] = findings.reason[row]
            return

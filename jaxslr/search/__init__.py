"""Branch and bound on subproblems in the normal form. `search` is the way in."""

from contextlib import suppress

import numpy as np
from jaxtyping import Float, Int

from jaxslr import reasons
from jaxslr.lp.extremes import sweep_minima
from jaxslr.reasons import Cause, Reason
from jaxslr.relaxations import candidates
from jaxslr.relaxations.interface import Incumbent
from jaxslr.runtime.scheduler import Context
from jaxslr.runtime.trees import kept, take
from jaxslr.search import planning, witnesses
from jaxslr.search.loop import Stop
from jaxslr.search.normal import Normal, Scaled, extremes_for
from jaxslr.search.root import Root, ratio_floor
from jaxslr.search.tree import Tree
from jaxslr.subproblems import Attempt, Findings, Integers
from jaxslr.tolerances import NEGLIGIBLE, SPREAD, TOUCHING

RELAXED_NODES = 200  # for a piece without its integers, whose bound need not be the best


def search(
    start: Scaled | Tree, allowance: Float[np.ndarray, " batch"], context: Context
) -> tuple[Findings, list[Tree]]:
    """Search for one turn, from the root or from where a tree has paused, within an allowance of further nodes.

    Returns what is known of each subproblem, and the trees. Each tree's `plan.index` says whose it is.
    """
    if isinstance(start, Tree):
        size = start.normal.size
        findings = Findings.blank(len(allowance), size.variables, size.rows)
        trees = [start._replace(plan=start.plan._replace(index=np.arange(len(allowance))))]
    elif start.approach.attempt == Attempt.LPS_ONLY:
        return _by_lps(start), []
    else:
        findings = start.findings
        trees = _at_root(start)
    trees = [_grown(tree, allowance[tree.plan.index], findings, context) for tree in trees]
    with suppress(TimeoutError):
        _explain_emptiness(start.normal, findings, context)
    return findings, trees


def _at_root(scaled: Scaled) -> list[Tree]:
    """Write down what LPs and local descent find without branching, and return the trees that are still needed."""
    assert scaled.presolved is not None
    root = Root(scaled)
    findings = scaled.findings
    unsettled = kept(scaled.presolved, ~reasons.present(findings.reason))
    try:
        planning.plan(unsettled, candidates(scaled.options.method, scaled.traits), root)
    except TimeoutError:
        findings.reason[~reasons.present(findings.reason)] = Reason(Cause.OUT_OF_TIME)

    unplanned = np.ones(len(findings.bound), bool)
    for plan in root.plans:
        unplanned[plan.index] = False
    index = np.flatnonzero(unplanned)
    if len(index):
        _write_points(findings, index, kept(scaled.normal, index), kept(root.incumbent, index))
        findings.nodes[index] = np.isfinite(findings.bound[index])
    return [Tree.at_root(scaled, root, plan) for plan in root.plans]


def _grown(tree: Tree, allowance: Float[np.ndarray, " batch"], findings: Findings, context: Context) -> Tree:
    """Return the tree after its turn, and write down what it has found."""
    index = tree.plan.index
    nodes_before = tree.search.nodes
    enough = RELAXED_NODES if tree.approach.integers == Integers.RELAXED else np.inf
    tree = tree.grown(np.minimum(nodes_before + allowance, enough), context)

    stop = tree.search.stop
    _write_points(findings, index, tree.normal, tree.incumbent)
    findings.bound[index] = tree.search.bound
    findings.nodes[index] = tree.search.nodes - nodes_before
    findings.reason[index] = reasons.where(stop == Stop.STALLED, Cause.SLOW)
    findings.paused[index] = ((stop == Stop.PAUSED) | (stop == Stop.NODE_LIMIT)) & (tree.search.nodes < enough)
    return tree


def _write_points(findings: Findings, index: Int[np.ndarray, " batch"], normal: Normal, incumbent: Incumbent) -> None:
    findings.x[index] = incumbent.point[:, :-1]
    findings.duals[index] = incumbent.duals
    findings.nonbasic[index] = without_tau(incumbent.nonbasic)
    findings.unattained[index] = witnesses.limits(normal, incumbent.point)


def without_tau(nonbasic: Int[np.ndarray, "batch columns"]) -> Int[np.ndarray, "batch variables"]:
    """Return the labels of each basis without that of tau, which is in no row and so never basic; or -1 for none."""
    tau = nonbasic.shape[1] - 1
    others = nonbasic != tau
    is_basis = others.sum(1) == tau
    others[~is_basis] = np.arange(tau + 1) < tau
    labels = nonbasic[others].reshape(len(nonbasic), tau)
    labels -= labels > tau
    labels[~is_basis] = -1
    return labels


def _explain_emptiness(normal: Normal, findings: Findings, context: Context) -> None:
    """Solve one LP within the user's own bounds for each subproblem that seems to have no point.

    It gives the judge either Farkas's ray, or a point which shows that only whole numbers can be to blame.
    """
    findings.bound[reasons.caused_by(findings.reason, Cause.NO_POINT)] = np.inf
    index = np.flatnonzero(findings.bound == np.inf)
    if not len(index):
        return
    findings.reason[index] = Reason(Cause.NO_POINT)
    region = kept(normal.region, index)
    ranges = extremes_for(normal.size, len(index), context).ranges(region, np.zeros_like(region.lo[:, None]))
    rays = _significant(ranges.ray[:, : normal.size.rows])
    findings.duals[index] = np.where(ranges.empty[:, None], rays, np.nan)
    findings.witness[index[~ranges.empty]] = ranges.points[~ranges.empty]


def _significant(rays: Float[np.ndarray, "batch rows"]) -> Float[np.ndarray, "batch rows"]:
    """Return Farkas's rays with a largest weight of 1, and without the weights that are only rounding."""
    rays = rays / np.abs(rays).max(1, keepdims=True, initial=0)
    return np.where(np.abs(rays) > NEGLIGIBLE, rays, 0)


def _by_lps(scaled: Scaled) -> Findings:
    """Return what one LP each shows of single ratios, or linear objectives, over one matrix."""
    normal = scaled.normal
    findings = scaled.findings
    count = len(findings.bound)
    # Either the linear term is zero, or the denominator is 1.
    num = normal.objective.num[:, 0] + normal.objective.linear
    den = normal.objective.den[:, 0]
    least = sweep_minima(normal.region, num, den, scaled.extremes)
    if len(least.value) < count:
        least = take(least, np.zeros(count, int))

    assert normal.least_den is not None
    floor = ratio_floor(take(least, np.s_[:, None]), num[:, None], normal.least_den, normal.touching, normal.region)
    bound = floor[:, 0] + normal.objective.offset
    has_sign = ~reasons.present(findings.reason)

    # From a 0/0, a ray attains its limit at once. From any other vertex it only approaches it, however closely.
    z = least.point
    on_ray = least.ray.any(1)
    attained = ~on_ray | (np.vecdot(den, z) < TOUCHING)
    if on_ray.any():
        z = z + least.ray / np.where(on_ray, np.vecdot(den, least.ray), 1)[:, None]
    bottom = np.vecdot(den, z)
    usable = has_sign & attained & np.isfinite(least.value) & (bottom > normal.touching[:, 0] / SPREAD)

    x = z[:, :-1].copy()
    x[~usable] = np.nan
    duals = least.duals / bottom[:, None]
    duals[least.empty] = _significant(least.duals[least.empty])
    return findings._replace(
        x=x,
        duals=duals,
        nonbasic=without_tau(least.nonbasic),
        bound=np.select([least.empty, has_sign & np.isfinite(bound)], [np.inf, bound], -np.inf),
        reason=reasons.where(least.empty, Cause.NO_POINT),
    )

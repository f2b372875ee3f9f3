"""Solve one block of instances on one device: prepare, search, polish, verify."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

from jaxslr import lp, verdict
from jaxslr.engine import Engine, Task, take
from jaxslr.fields import Instances
from jaxslr.ledger import Ledger
from jaxslr.options import Options
from jaxslr.prepare import Plan, Prepared, prepare
from jaxslr.relaxations import paper, variable
from jaxslr.result import Result
from jaxslr.search import Limits, search

SHARE = 0.9  # of the tolerance goes to the search; the rest is for polishing and rounding
INLAND = 1e3  # the second look for an optimum stays within this factor of the data's own scale
INLAND_NODES = 20_000


@dataclass(frozen=True)
class Run:
    """What the searches of one block have in common."""

    options: Options
    engine: Engine
    deadline: float  # in time.monotonic()
    report: Callable[[int, float], None]  # told each round's new nodes and largest gap


def solve_block(instances: Instances, maximize: bool, run: Run) -> Result:
    count = len(instances.c0)
    ledger = Ledger(instances, maximize, count)
    with np.errstate(all="ignore"):
        prepared = prepare(instances, maximize, run.options.method, run.engine, ledger)
        proof = verdict.Proof(np.full(count, -np.inf), ledger.result.nodes, np.zeros(count, bool))
        for plan in prepared.plans:
            _close(plan, prepared, proof, run)
        verdict.conclude(instances, maximize, prepared, proof, run.options, ledger)
        if run.options.exact:
            verdict.recheck(instances, maximize, prepared, run.options, run.deadline, ledger)
    return ledger.result


def _close(plan: Plan, prepared: Prepared, proof: verdict.Proof, run: Run) -> None:
    """Search, and give a second chance to the instances that rounding or a far point has left in doubt."""
    incumbents, index = prepared.incumbents, plan.index
    preferred = "ipm" if run.engine.layout.vectorised else "simplex"
    kernel = "simplex" if plan.needs_vertices else preferred if run.options.kernel == "auto" else run.options.kernel
    allowance = np.full(len(index), run.options.node_limit or np.inf)

    def attempt(plan: Plan, chosen: Bool[np.ndarray, " batch"], kernel: str, most: float) -> tuple[np.ndarray, ...]:
        index, data, box, hint = take(plan[1:5], chosen)
        nodes = np.minimum(allowance[chosen] - proof.nodes[index], most)
        found = search(
            run.engine.bind(Task(plan.relaxation, (lp.KERNELS[kernel],)), data),
            *(box, hint, incumbents.value[index], prepared.normal.box.shape[2]),
            _limits(run, nodes, breadth=2 if plan.relaxation is paper.bound else 16),
        )
        proof.nodes[index] += found.nodes
        improved = ~np.isnan(found.point).any(1)
        incumbents.offer(index[improved], found.point[improved])
        return found.bound, found.unfinished

    def still_open() -> Bool[np.ndarray, " batch"]:
        value = incumbents.value[index]
        return ~(value - proof.bound[index] <= run.options.tolerance(value))

    def may_go_on() -> Bool[np.ndarray, " batch"]:
        return ~proof.stopped[index] & (proof.nodes[index] < allowance)

    proof.bound[index], proof.stopped[index] = attempt(plan, np.ones(len(index), bool), kernel, np.inf)
    if kernel == "ipm" and (stuck := still_open() & may_go_on()).any():
        bound, proof.stopped[index[stuck]] = attempt(plan, stuck, "simplex", np.inf)
        proof.bound[index[stuck]] = np.maximum(proof.bound[index[stuck]], bound)

    # A best point at infinity or at a pole may only be tied with an ordinary one.
    if (remote := verdict.remoteness(prepared, index).any(1) & may_go_on()).any():
        value, best = incumbents.value[index], take(incumbents.best, index)
        incumbents.value[index[remote]] += 2 * run.options.tolerance(value[remote])
        attempt(_inland(plan), remote, kernel, INLAND_NODES)
        in_vain = remote & (still_open() | verdict.remoteness(prepared, index).any(1))
        incumbents.keep(index[in_vain], value[in_vain], take(best, in_vain))


def _limits(run: Run, nodes: Float[np.ndarray, " batch"], breadth: int) -> Limits:
    def interrupted(new_nodes: int, gap: float) -> bool:
        run.report(new_nodes, gap)
        return time.monotonic() > run.deadline

    return Limits(
        lambda value: SHARE * run.options.tolerance(value), nodes, breadth, 16 * run.engine.layout.lanes, interrupted
    )


def _inland(plan: Plan) -> Plan:
    """The same plan, kept away from infinity and from every 0/0."""
    region, box = plan.data.region, plan.box.copy()
    lo, hi = (
        np.maximum(region.lo, np.minimum(region.hi, 0) - INLAND),
        np.minimum(region.hi, np.maximum(region.lo, 0) + INLAND),
    )
    lo[:, -1] = np.clip(1 / INLAND, lo[:, -1], hi[:, -1])
    if plan.relaxation is variable.bound:
        box = np.stack([lo, hi], axis=1)
    else:
        tops = box[..., : plan.hint.shape[1]]
        tops[:, 0] = np.maximum(tops[:, 0], tops[:, 1] / INLAND**2)
    return plan._replace(data=plan.data._replace(region=region._replace(lo=lo, hi=hi)), box=box)

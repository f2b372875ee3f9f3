"""One turn of one block of instances. This is the whole way through the solver: reduce, search, undo, judge."""

import time
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxslr import direct, exact, fields, float32, judge, large, reasons
from jaxslr.agenda import Agenda, Job, after_turn, allowances, next_jobs, stated
from jaxslr.answers import Answers
from jaxslr.fields import Instances, Traits
from jaxslr.judge import Case, Standing
from jaxslr.options import Options
from jaxslr.reasons import Cause, Reason
from jaxslr.reductions import reduce, undo
from jaxslr.reductions.subproblem import size_of
from jaxslr.result import Status
from jaxslr.runtime.scheduler import Block, Context, Turn
from jaxslr.runtime.trees import joined, kept, take
from jaxslr.search import search
from jaxslr.search.normal import Scaled
from jaxslr.search.tree import Tree
from jaxslr.sizes import Size
from jaxslr.subproblems import Approach, Attempt, Findings, Subproblems

JUDGED_ENTRIES = 2**21  # in the points and duals that a large region's instances have in one block

Mask = Bool[np.ndarray, " batch"]


class State(NamedTuple):
    """What a block keeps between its turns. It is plain data, so it can wait in a queue or travel."""

    agenda: Agenda | None = None  # None until the instances have been screened
    standing: Standing | None = None
    moved: float32.Limits | None = None  # in place of the user's limits, which float32 has made inconsistent
    projected: large.Projected | None = None  # what a search on shared cuts has found, before the first verdict


@np.errstate(all="ignore")
def take_turn(block: Block, instances: Instances, traits: Traits, options: Options, context: Context) -> Turn:
    """Work on the block for one turn. Returns its answers so far, and blocks for the instances that are still open."""
    state = block.state or State()
    case = _case(instances, traits, options, state.moved, context)
    if instances.is_sparse and block.state is None and case.size > 1:
        return Turn(None, _shared_out(block, case, context))
    standing = state.standing or Standing.at_start(case)
    prepared = None if state.agenda else direct.prepare(case.instances, traits, case.options, context)
    if prepared and case.options.exact:
        exact.anticipate(prepared.engine, case.instances)
        case = case._replace(engine=prepared.engine)
    is_ordinary = prepared.is_ordinary if prepared else None
    agenda = state.agenda or Agenda.at_start(case, state.projected is not None, is_ordinary)

    agenda = _worked_on(agenda, case, standing, state.projected, prepared, context)
    answers, is_final = judge.verdicts(case, standing, agenda.subproblems)

    blocks = _unfinished(block, State(agenda, standing, state.moved), ~is_final)
    if state.moved is not None:
        answers = answers._replace(reason=reasons.within(Cause.NEAREST, answers.reason))
    elif traits.rounded:
        blocks += _with_limits_moved(block, case, answers, is_final, context)
    return Turn(answers, blocks)


def _shared_out(block: Block, case: Case, context: Context) -> list[Block]:
    """Search on the cuts that a large region's instances share, and return them in blocks that the judge can hold."""
    sound = np.flatnonzero(~reasons.present(case.fault))
    projected = large.shared(fields.subset(case.instances, sound), case.traits, case.options, context)
    size = case.instances.size
    entries = JUDGED_ENTRIES * (2 if case.options.exact else 1)  # a block's instances share their exact solves
    step = max(1, entries // (size.variables + size.rows))
    blocks = []
    for first in range(0, case.size, step):
        part = np.flatnonzero((first <= sound) & (sound < first + step))
        state = State(projected=projected and projected.only(part))
        is_first = first == 0  # which keeps the promise that the first instances get a point
        blocks.append(Block(block.index[first : first + step], state, awaits_verdict=is_first or bool(projected)))
    return blocks


def _worked_on(
    agenda: Agenda,
    case: Case,
    standing: Standing,
    projected: large.Projected | None,
    prepared: direct.Prepared | None,
    context: Context,
) -> Agenda:
    """Search the subproblems that are due, have their findings judged, and return the agenda that follows."""

    def capacity(approach: Approach) -> int:
        return context.engine(size_of(case.instances, case.traits, approach), 1).layout.capacity

    table = agenda.subproblems
    jobs = next_jobs(agenda, case, standing, capacity)
    if not jobs:
        return agenda
    rows = joined([job.rows for job in jobs])
    allowance = np.zeros(len(table.owner))
    allowance[rows] = allowances(case, standing, table.owner[rows])

    parts: list[Findings] = []
    paused = []
    for job in jobs:
        try:
            if parts and not job.tree and time.monotonic() > context.deadline:
                raise TimeoutError
            if job.approach.attempt.uses_highs:
                findings = large.search(stated(job, table, case, standing), allowance[job.rows], context, projected)
            elif prepared and job.approach.attempt == Attempt.DIRECT:
                findings = direct.search(prepared, table.owner[job.rows], context)
            else:
                findings, unfinished = _searched(job, table, case, standing, allowance[job.rows], context)
                paused += unfinished
        except TimeoutError:
            findings = _out_of_time(len(job.rows), case.instances.size)
        parts.append(findings)

    findings = judge.examine(case, standing, take(table, rows), joined(parts))
    agenda = after_turn(agenda, rows, findings, paused, case, standing)
    agenda.subproblems.bound[:] = judge.sound_bounds(case, standing, agenda.subproblems)
    return agenda


def _searched(
    job: Job,
    table: Subproblems,
    case: Case,
    standing: Standing,
    allowance: Float[np.ndarray, " batch"],
    context: Context,
) -> tuple[Findings, list[Job]]:
    """Reduce, search and undo. Returns the findings in the user's terms, and the searches that have paused."""
    start: Scaled | Tree
    if job.tree:
        start, records = job.tree, job.records
    else:
        start, records = reduce(stated(job, table, case, standing), context)
    findings, trees = search(start, allowance, context)

    paused = []
    for tree in trees:
        index = tree.plan.index
        if findings.paused[index].any():
            whole_tree = Job(job.rows[index], job.approach, tree, kept(records, index))
            paused.append(whole_tree.only(findings.paused[index]))
    return undo(records, findings), paused


def _out_of_time(count: int, size: Size) -> Findings:
    findings = Findings.blank(count, size.variables, size.rows)
    findings.reason[:] = Reason(Cause.OUT_OF_TIME)
    return findings


def _case(
    instances: Instances, traits: Traits, options: Options, moved: float32.Limits | None, context: Context
) -> Case:
    """Screen the instances, and settle the options that depend on the device or on moved limits."""
    if options.kernel == "auto":
        is_vectorised = context.engine(instances.size, 1).layout.vectorised
        options = replace(options, kernel="ipm" if is_vectorised else "simplex")
    if moved is not None:  # an exact point of another problem would verify nothing
        instances = instances._replace(**moved._asdict())
        options = replace(options, exact=False)
    return judge.screen(instances, traits, options, context.deadline)


def _unfinished(block: Block, state: State, is_open: Mask) -> list[Block]:
    """Return the open instances in blocks. Those with trees go apart, since their turns grow ever longer."""
    assert state.agenda is not None
    if not is_open.any():
        return []
    with_trees = state.agenda.subproblems.owners(state.agenda.is_paused, len(is_open))
    blocks = []
    for has_trees in (False, True):
        chosen = is_open & (with_trees == has_trees)
        if chosen.any():
            part = State(state.agenda.of_instances(chosen), take(state.standing, chosen), take(state.moved, chosen))
            blocks.append(Block(block.index[chosen], part, has_trees))
    return blocks


def _with_limits_moved(block: Block, case: Case, answers: Answers, is_final: Mask, context: Context) -> list[Block]:
    """Return a fresh block for the instances that have no point only because float32 has rounded their data."""
    has_no_point = np.isin(answers.status, [Status.INFEASIBLE, Status.NUMERICAL_ERROR]) & np.isnan(answers.value)
    index = np.flatnonzero(is_final & has_no_point & ~reasons.caused_by(answers.reason, Cause.NO_WHOLE_POINT))
    if not len(index):
        return []
    try:
        moved, found = float32.nearest(fields.subset(case.instances, index), case.traits.rounded, context)
    except TimeoutError:
        return []
    return [Block(block.index[index[found]], State(moved=take(moved, found)))] if found.any() else []

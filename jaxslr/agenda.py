"""What is left to do for a block of instances: which subproblems go next, and what follows from their findings.

A subproblem that stays open gets the next attempt. With integers it may then be relaxed and split into pieces, since
only whole points decide what a pole or a ray means. Subproblems stay in the table once they are pruned, because
their bounds make up the instance's, and because the judge may yet take back the point that pruned them.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxslr import batches, reasons
from jaxslr.judge import Case, Standing
from jaxslr.reasons import Cause, Place, Reason, Reasons
from jaxslr.reductions.subproblem import Restated
from jaxslr.regions import may_vanish
from jaxslr.runtime import trees
from jaxslr.runtime.trees import joined, take
from jaxslr.search import pieces
from jaxslr.search.tree import Tree
from jaxslr.subproblems import NO_VALUE, Approach, Attempt, Findings, Goal, Integers, Subproblems

BREADTH = 8  # pieces of one instance in an early turn
GROWTH = 8  # and later, one for so many that are open
MOST_BOXED_VARIABLES = 6  # with no more, boxes of them are worth a last attempt for any number of ratios
MOST_TURNS = 200  # for an instance that still has a piece without an end
# The causes that say why an attempt has stayed open.
TELLING = Cause.SLOW, Cause.UNDECIDED, Cause.UNDECIDED_POLE, Cause.OUT_OF_CUTS, Cause.HIGHS_FAILED

Rows = Int[np.ndarray, " chosen"]  # places in the table of subproblems
Mask = Bool[np.ndarray, " batch"]


class Job(NamedTuple):
    """Subproblems that are solved together. If their search is under way, it has a tree and the reductions' records."""

    rows: Rows
    approach: Approach
    tree: Tree | None = None
    records: tuple[trees.PyTree, ...] = ()

    def only(self, chosen: Bool[np.ndarray, " chosen"]) -> "Job":
        """Return the search of the chosen subproblems."""
        assert self.tree is not None
        if chosen.all():
            return self
        return Job(self.rows[chosen], self.approach, self.tree.only(chosen), take(self.records, chosen))


class Agenda(NamedTuple):
    """Subproblems that together cover each instance, and the searches that have paused."""

    subproblems: Subproblems
    paused: Sequence[Job] = ()
    turns: int = 0

    @staticmethod
    def at_start(case: Case, is_shared: bool, is_ordinary: Mask | None = None) -> "Agenda":
        """Return a subproblem for each instance without a fault, or one for each ratio if the best one counts.

        `is_shared` says that a search on shared cuts has gone before, and `is_ordinary` whom `direct` takes.
        """
        instances = case.instances
        traits = case.traits
        ratios = instances.num.shape[1] if traits.is_best_ratio else 1
        sound = np.flatnonzero(~reasons.present(case.fault))
        owner = np.repeat(sound, ratios)

        box = None
        if traits.integers:
            whole = traits.whole(instances.lb.shape[1])
            lb = np.where(whole, np.ceil(instances.lb) + 0.0, instances.lb)
            ub = np.where(whole, np.floor(instances.ub), instances.ub)
            box = np.stack([lb, ub], axis=1)[owner]
        roots = Subproblems.roots(owner, Attempt.SHARED if is_shared else _first_attempt(case))
        if is_ordinary is not None:
            roots.attempt[is_ordinary[owner]] = Attempt.DIRECT
        return Agenda(roots._replace(ratio=np.tile(np.arange(ratios), len(sound)), box=box))

    def only(self, chosen: Mask) -> "Agenda":
        """Return the agenda with only the chosen subproblems."""
        new_row = np.cumsum(chosen) - 1
        paused = [job.only(chosen[job.rows]) for job in self.paused if chosen[job.rows].any()]
        paused = [job._replace(rows=new_row[job.rows]) for job in paused]
        return Agenda(take(self.subproblems, chosen), paused, self.turns)

    def of_instances(self, chosen: Bool[np.ndarray, " instances"]) -> "Agenda":
        """Return the agenda of the chosen instances, numbered afresh."""
        part = self.only(chosen[self.subproblems.owner])
        new_owner = np.cumsum(chosen) - 1
        return part._replace(subproblems=part.subproblems._replace(owner=new_owner[part.subproblems.owner]))

    @property
    def is_paused(self) -> Mask:
        """Which subproblems have a search under way."""
        is_paused = np.zeros(len(self.subproblems.owner), bool)
        for job in self.paused:
            is_paused[job.rows] = True
        return is_paused


# What goes next


def _first_attempt(case: Case) -> Attempt:
    if case.instances.is_sparse:
        return Attempt.DINKELBACH
    return Attempt.LPS_ONLY if case.traits.needs_only_lps else Attempt.SIMPLIFIED


def next_jobs(agenda: Agenda, case: Case, standing: Standing, capacity: Callable[[Approach], int]) -> list[Job]:
    """Return the jobs of one turn. `capacity` says how many subproblems of an approach fit the device."""
    table = agenda.subproblems
    is_open = ~table.is_stuck & standing.is_open(table, case.options)
    jobs = [job.only(is_open[job.rows]) for job in agenda.paused if is_open[job.rows].any()]

    is_waiting = is_open & ~agenda.is_paused
    chosen = is_waiting & table.is_root
    chosen[_best_pieces(table, np.flatnonzero(is_waiting & ~table.is_root), _nodes_left(case, standing))] = True
    for approach, rows in _by_approach(table, np.flatnonzero(chosen)):
        step = len(rows) if approach.attempt <= Attempt.DIRECT else capacity(approach)
        jobs += [Job(rows[first : first + step], approach) for first in range(0, len(rows), step)]
    return jobs


def _best_pieces(table: Subproblems, rows: Rows, nodes_left: Float[np.ndarray, " instances"]) -> Rows:
    """Choose for each instance and goal the pieces of least bound, and among equals the newest."""
    if not len(rows):
        return rows
    group = len(Goal) * table.owner[rows] + table.goal[rows]
    order = np.lexsort((-rows, table.bound[rows], group))
    rows = rows[order]
    group = group[order]
    rank = np.arange(len(rows)) - np.searchsorted(group, group)
    quota = np.maximum(BREADTH, np.bincount(group)[group] // GROWTH)
    return rows[rank < np.minimum(quota, nodes_left[table.owner[rows]])]


def _by_approach(table: Subproblems, rows: Rows) -> Iterator[tuple[Approach, Rows]]:
    shape = len(Attempt), len(Integers), len(Goal)
    codes = np.ravel_multi_index((table.attempt[rows], table.integers[rows], table.goal[rows]), shape)
    for code in np.flatnonzero(np.bincount(codes)):
        attempt, integers, goal = np.unravel_index(code, shape)
        yield Approach(Attempt(int(attempt)), Integers(int(integers)), Goal(int(goal))), rows[codes == code]


def _nodes_left(case: Case, standing: Standing) -> Float[np.ndarray, " instances"]:
    return (case.options.node_limit or np.inf) - standing.nodes


def allowances(case: Case, standing: Standing, owner: Int[np.ndarray, " batch"]) -> Float[np.ndarray, " batch"]:
    """Return the nodes that each subproblem of a turn may take: an equal share of what its instance has left."""
    share = _nodes_left(case, standing)[owner] / np.bincount(owner)[owner]
    return np.maximum(np.floor(share), 1)


def stated(job: Job, table: Subproblems, case: Case, standing: Standing) -> Restated:
    """Return what the reductions are given for a job, with the options and the units of its attempt."""
    subproblems = trees.kept(table, job.rows)
    attempt = job.approach.attempt
    options = case.options
    guide = None
    if Attempt.AS_GIVEN <= attempt < Attempt.TO_THE_LIMIT:
        options = replace(options, kernel="simplex")
    if job.approach.goal != Goal.OPTIMUM:
        options = replace(options, method="auto")
    if attempt == Attempt.IN_UNITS_OF_BEST_POINT:
        guide = standing.best.x[subproblems.owner]
    if attempt == Attempt.IN_UNITS_OF_BOX:
        variables = standing.best.x.shape[1]
        guide = np.full((len(job.rows), variables), np.nan)
        if options.method == "auto" and variables <= MOST_BOXED_VARIABLES:
            options = replace(options, method="variable")
    return Restated(subproblems, job.approach, case.instances, case.traits, options, guide)


# What follows from the findings


def after_turn(
    agenda: Agenda, rows: Rows, findings: Findings, paused: list[Job], case: Case, standing: Standing
) -> Agenda:
    """Return the agenda after a turn in which these rows have had these findings. It changes the table in place."""
    table = agenda.subproblems
    table.bound[rows] = np.fmax(table.bound[rows], findings.bound)
    agenda = Agenda(table, paused, agenda.turns + 1)

    has_ended = ~findings.paused & ~reasons.caused_by(findings.reason, Cause.OUT_OF_TIME)
    rows = rows[has_ended]
    findings = trees.kept(findings, has_ended)
    is_telling = reasons.caused_by(findings.reason, *TELLING)
    table.doubt[rows] = reasons.first_of(table.doubt[rows], reasons.only(is_telling, findings.reason))
    table.attempt[rows] = _next_attempts(take(table, rows), findings, case, standing)
    if table.box is not None:
        agenda = _with_pieces(agenda, rows, findings, case, standing)
    return agenda


def _next_attempts(done: Subproblems, findings: Findings, case: Case, standing: Standing) -> Int[np.ndarray, " batch"]:
    """Return for each subproblem the next attempt that would differ from those before."""
    options = case.options
    was_as_given = ~findings.simplified & (options.kernel == "simplex")
    has_no_point = ~standing.best.found[done.owner]
    may_go_on = reasons.caused_by(done.doubt, Cause.SLOW) & options.has_limit

    attempt = done.attempt + 1
    if case.instances.is_sparse:
        has_integers = (done.integers == Integers.KEPT) & bool(case.traits.integers)
        attempt += (attempt == Attempt.PROJECTED) & has_integers
        attempt[attempt == Attempt.LPS_ONLY] = (
            Attempt.SIMPLIFIED if case.instances.size.fits_dense_kernels else Attempt.NONE_LEFT
        )
    attempt += attempt == Attempt.DIRECT
    attempt += (attempt == Attempt.AS_GIVEN) & was_as_given
    attempt += (attempt == Attempt.IN_UNITS_OF_BEST_POINT) & has_no_point
    attempt += (attempt == Attempt.TO_THE_LIMIT) & ~may_go_on
    return attempt


# Integers that a direct search cannot take


def _with_pieces(agenda: Agenda, rows: Rows, findings: Findings, case: Case, standing: Standing) -> Agenda:
    """Return the agenda after the integers of these rows have been relaxed, or their relaxations split."""
    table = agenda.subproblems
    done = take(table, rows)
    _relax_failed(table, rows, findings, case)

    is_probe = done.integers == Integers.ROUNDED
    is_void = reasons.caused_by(findings.reason, Cause.ALWAYS_ZERO) & ~is_probe
    among_poles = _among_poles(take(done, is_void), case)

    split = _is_ready_to_split(done, findings) & ~is_void
    children, is_replaced = _children(take(done, split), take(findings, split), case)
    table.attempt[rows[split]] = Attempt.NONE_LEFT

    table = joined([table, among_poles, children])
    if agenda.turns >= MOST_TURNS:
        _give_up_endless(table, case, standing)

    stays = np.ones(len(table.owner), bool)
    stays[rows[is_probe | is_void]] = False
    stays[rows[split][is_replaced]] = False
    # The search for a pole is only a short cut: the pieces find out what matters without it.
    stays[table.is_stuck & (table.goal == Goal.POINT_AT_POLE)] = False
    return agenda._replace(subproblems=table).only(stays)


def _relax_failed(table: Subproblems, rows: Rows, findings: Findings, case: Case) -> None:
    """Relax the integers of those rows that a direct search cannot take, or has failed on for no known reason."""
    done = take(table, rows)
    has_failed = reasons.caused_by(findings.reason, Cause.IRREGULAR) | done.is_stuck & ~reasons.present(done.doubt)
    relax = (done.integers == Integers.KEPT) & has_failed
    table.integers[rows[relax]] = np.where(_is_leaf(done, case), Integers.FIXED, Integers.RELAXED)[relax]
    table.attempt[rows[relax]] = _first_attempt(case)


def _among_poles(void: Subproblems, case: Case) -> Subproblems:
    """Return questions for a whole point of pieces without any value. They matter only if no other piece has one."""
    count = len(void.owner)
    claims = np.full(count, Reason(Cause.ONLY_POLES))
    return _questions(void, Goal.POINT_AMONG_POLES, claims, case)._replace(bound=np.full(count, NO_VALUE))


def _is_ready_to_split(done: Subproblems, findings: Findings) -> Mask:
    """Return the relaxations that have shown all they can: a pole, a ray, a bound, or that no attempt is left."""
    has_no_optimum = reasons.caused_by(findings.reason, Cause.RUNAWAY, Cause.POLE, Cause.CHANGES_SIGN)
    has_result = np.where(done.goal == Goal.OPTIMUM, findings.bound > -np.inf, findings.has_witness)
    is_empty = findings.bound == np.inf
    return (done.integers == Integers.RELAXED) & (has_no_optimum | has_result & ~is_empty | done.is_stuck)


def _children(relaxed: Subproblems, findings: Findings, case: Case) -> tuple[Subproblems, Mask]:
    """Return the subproblems that follow from some relaxations, and which of those they replace.

    These are the pieces of each split; a probe, which rounds the relaxation's point to find a whole point early; and
    questions, which ask only for the whole point that would prove a ray or a pole.
    """
    assert relaxed.box is not None
    if not len(relaxed.owner):
        return relaxed, np.zeros(0, bool)
    why = findings.reason
    runs_away = reasons.caused_by(why, Cause.RUNAWAY)
    has_pole = reasons.caused_by(why, Cause.POLE, Cause.CHANGES_SIGN)
    x = np.where((runs_away | has_pole)[:, None], np.nan, findings.witness[:, 0, :-1])
    stated = batches.take(case.instances, relaxed.owner)._replace(lb=relaxed.box[:, 0], ub=relaxed.box[:, 1])
    whole = case.traits.whole(x.shape[1])

    parts = pieces.split(stated, whole, x, runs_away, relaxed.is_root)
    halves = _afresh(take(relaxed, parts.parent), Integers.KEPT, case)._replace(box=parts.box)
    is_split = np.isin(np.arange(len(x)), parts.parent)

    # If no split can stop a ray, any whole point runs away along it.
    is_ray = runs_away & ~is_split
    rays = _questions(take(relaxed, is_ray), Goal.POINT_OF_RAY, why[is_ray], case)

    has_point = ~np.isnan(x[:, 0]) & is_split
    probes = _afresh(take(relaxed, has_point), Integers.ROUNDED, case)
    probes = probes._replace(box=pieces.rounded(relaxed.box[has_point], whole, x[has_point]))
    goes_far = reasons.caused_by(findings.unattained, Cause.UNATTAINED)
    probes.claim[goes_far[has_point]] = findings.unattained[goes_far & has_point]

    is_asked = (has_pole & relaxed.is_root)[:, None] & may_vanish(stated)
    if case.traits.is_best_ratio:
        is_asked &= relaxed.ratio[:, None] == np.arange(is_asked.shape[1])
    parent, ratio = np.nonzero(is_asked)
    claims = np.array([Reason(Cause.POLE_AT_WHOLE_POINT, (Place("ratio", (k,)),)) for k in ratio.tolist()], object)
    poles = _questions(take(relaxed, parent), Goal.POINT_AT_POLE, claims, case)._replace(ratio=ratio)
    return joined([halves, rays, poles, probes]), is_split | is_ray


def _afresh(parents: Subproblems, integers: Integers, case: Case) -> Subproblems:
    """Return pieces of these subproblems, which keep their bounds and have had no attempt."""
    count = len(parents.owner)
    return parents._replace(
        attempt=np.full(count, _first_attempt(case)),
        integers=np.full(count, integers),
        is_root=np.zeros(count, bool),
        doubt=reasons.no_reasons(count),
    )


def _questions(parents: Subproblems, goal: Goal, claims: Reasons, case: Case) -> Subproblems:
    """Return subproblems that ask only for a whole point of these, which would prove a claim."""
    count = len(claims)
    return _afresh(parents, Integers.KEPT, case)._replace(
        goal=np.full(count, goal), is_root=np.ones(count, bool), claim=claims
    )


def _is_leaf(subproblems: Subproblems, case: Case) -> Mask:
    """Return which pieces leave each integer only one value."""
    assert subproblems.box is not None
    edges = subproblems.box[:, :, list(case.traits.integers)]
    return (edges[:, 0] == edges[:, 1]).all(1)


def _give_up_endless(table: Subproblems, case: Case, standing: Standing) -> None:
    """Stop the pursuit of each goal that still has a piece in which some integer has no bound."""
    assert table.box is not None
    is_unbounded = np.isinf(table.box[:, :, list(case.traits.integers)]).any((1, 2))
    is_endless = is_unbounded & standing.is_open(table, case.options)
    group = len(Goal) * table.owner + table.goal
    table.attempt[np.isin(group, group[is_endless])] = Attempt.NONE_LEFT
    table.doubt[is_endless] = Reason(Cause.ENDLESS)

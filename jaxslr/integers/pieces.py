"""Branch and bound whose nodes are whole solves, for the instances that a direct search cannot take.

A piece is an instance within narrower bounds on its integers. Once it is clear of poles and infinity, the direct
search closes it. Until then, its relaxation gives a bound and a place to split. So only whole points decide a status.
"""

from collections.abc import Mapping
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxslr import batches, fields
from jaxslr.fields import Instances, Traits
from jaxslr.integers import points
from jaxslr.integers.points import Solver
from jaxslr.integers.splits import Parts, halves, peeled
from jaxslr.options import Deadline, Options
from jaxslr.result import Result, Status
from jaxslr.runtime.layout import Size
from jaxslr.runtime.trees import take
from jaxslr.steps.postsolve import CLOSED, OUT_OF_NODES, merit
from jaxslr.steps.prepare.presolve import ALWAYS_ZERO
from jaxslr.steps.prepare.whole import IRREGULAR, NO_WHOLE_POINT
from jaxslr.steps.results import NO_POINT, OUT_OF_TIME, PENDING, blank, write

BREADTH = 8  # pieces of one instance in an early round
ROUND_ENTRIES = 2**21  # in the data of all the pieces of a round
RELAXED_NODES = 200  # for a relaxation, whose bound need not be the best
MOST_OPEN_ROUNDS = 100  # for an instance that still has a piece without an end

ENDLESS = "The search among whole numbers found no end, since some integers have no bounds. Give them realistic ones."
STUCK = "Rounding errors kept the gap from closing among whole numbers. Loosen atol, or keep denominators from zero."
ONLY_POLES = "A denominator is zero at every whole point that meets the constraints. Remove the ratio, or correct them."


class Pieces(NamedTuple):
    owner: Int[np.ndarray, " pieces"]
    bound: Float[np.ndarray, " pieces"]  # of the objective as minimised
    lb: Float[np.ndarray, "pieces variables"]
    ub: Float[np.ndarray, "pieces variables"]


def finish(
    result: Result, arrays: Mapping[str, np.ndarray], traits: Traits, options: Options, run: Solver, deadline: Deadline
) -> None:
    """Overwrite the results of `run` that are irregular, and name the cause of those that are infeasible."""
    if not traits.integers:
        return

    def solve(instances: Instances, traits: Traits, options: Options) -> Result:
        finish(found := run(instances, traits, options), instances._asdict(), traits, options, run, deadline)
        return found

    if len(index := np.flatnonzero(result.message == IRREGULAR)):
        write(result, index, _Search(fields.select(arrays, index), traits, options, run, solve).finished(deadline))
    doubtful = result._conflict.astype(bool)  # these may rest on bounds that were rounded to whole numbers
    result.message[doubtful] = NO_POINT
    result._conflict[doubtful] = None
    if deadline.overdue < 0 and len(index := np.flatnonzero(result.status == Status.INFEASIBLE)):
        relaxed = points.any_point(fields.select(arrays, index), Traits(), options, run)
        blamed = np.where(relaxed.status == Status.OPTIMAL, NO_WHOLE_POINT, result.message[index])
        result.message[index] = np.where(relaxed.status == Status.INFEASIBLE, relaxed.message, blamed)
        result._conflict[index] = relaxed._conflict


class _Search:
    """`run` leaves irregular instances as they are, and `solve` does not."""

    def __init__(self, instances: Instances, traits: Traits, options: Options, run: Solver, solve: Solver) -> None:
        count = len(instances.c0)
        self._whole = traits.whole(instances.lb.shape[1])
        self._instances = instances
        self._traits = traits
        self._options = options
        self._run = run
        self._solve = solve
        self._sign = -1 if traits.maximize else 1
        # Pieces close a little more tightly, so that the gap of their union is closed too.
        self._inner = replace(options, atol=options.atol / 2, rtol=options.rtol / 2)
        self._best = blank(instances, traits.maximize, count)
        self._nodes = np.zeros(count, int)
        self._final = blank(instances, traits.maximize, count)  # a status and a message that end the search
        self._closed_bound = np.full(count, np.inf)
        self._undefined = np.zeros(count, bool)
        self._doubt = np.full(count, "", object)  # why a piece that cannot be split stayed open
        lb, ub = (np.where(self._whole, f(a), a) for f, a in ((np.ceil, instances.lb), (np.floor, instances.ub)))
        self._open = Pieces(np.arange(count), np.full(count, -np.inf), lb, ub)

    def finished(self, deadline: Deadline) -> Result:
        rounds = 0
        while len((pieces := self._selected(deadline)).owner):
            self._bound(pieces, at_root=not rounds)
            if (rounds := rounds + 1) >= MOST_OPEN_ROUNDS:
                endless = np.isinf(self._open.ub - self._open.lb)[:, self._whole].any(1)
                self._end(self._open.owner[endless & ~self._pruned(self._open)], Status.NUMERICAL_ERROR, ENDLESS)
        return self._results()

    @property
    def _value(self) -> Float[np.ndarray, " instances"]:
        return np.where(np.isnan(self._best.value), np.inf, self._sign * self._best.value)

    def _pruned(self, pieces: Pieces) -> Bool[np.ndarray, " pieces"]:
        return pieces.bound >= (self._value - 1.5 * self._inner.tolerance(self._value))[pieces.owner]

    def _close(self, pieces: Pieces) -> None:
        np.minimum.at(self._closed_bound, pieces.owner, pieces.bound)

    def _end(self, owners: Int[np.ndarray, " chosen"], status: Status | np.ndarray, message: str | np.ndarray) -> None:
        """The first reason to end an instance's search stands."""
        for table, entry in ((self._final.message, message), (self._final.status, status)):
            table[owners] = np.where(self._final.status[owners] == PENDING, entry, table[owners])

    def _selected(self, deadline: Deadline) -> Pieces:
        """Each instance's pieces of least bound, and among equals the newest. They leave the open ones."""
        pieces = self._open
        pruned = self._pruned(self._open)
        spent = self._nodes[pieces.owner] >= (self._options.node_limit or np.inf)
        self._end(pieces.owner[spent & ~pruned], Status.NODE_LIMIT, OUT_OF_NODES)
        self._end(pieces.owner[~pruned & (deadline.overdue > 0)], Status.TIME_LIMIT, OUT_OF_TIME)
        over = pruned | (self._final.status[pieces.owner] != PENDING)
        self._close(take(pieces, over))
        pieces = take(pieces, np.flatnonzero(~over)[np.lexsort((pieces.bound[~over], pieces.owner[~over]))])
        rank = np.arange(len(pieces.owner)) - np.searchsorted(pieces.owner, pieces.owner)
        counts = np.bincount(pieces.owner)
        room = ROUND_ENTRIES // Size.of(self._instances).data // max(int(np.count_nonzero(counts)), 1)
        chosen = rank < np.clip(counts // 8, min(BREADTH, room + 1), room + 1)[pieces.owner]
        self._open = take(pieces, ~chosen)
        return take(pieces, chosen)

    def _stated(self, pieces: Pieces) -> Instances:
        return batches.take(self._instances, pieces.owner)._replace(lb=pieces.lb, ub=pieces.ub)

    def _learned(self, pieces: Pieces, found: Result) -> Pieces:
        """The pieces with the bounds that were found for them. Whole points that were found become incumbents."""
        np.add.at(self._nodes, pieces.owner, np.maximum(found.nodes, 1))
        self._end(pieces.owner[found.status == Status.TIME_LIMIT], Status.TIME_LIMIT, OUT_OF_TIME)
        empty = found.status == Status.INFEASIBLE
        return pieces._replace(bound=np.where(empty, np.inf, np.fmax(pieces.bound, self._sign * found.bound)))

    def _offer(self, owners: Int[np.ndarray, " pieces"], found: Result) -> None:
        """Keep the best of these whole points."""
        new, old = (merit(result, self._sign, self._options) for result in (found, self._best))
        better = np.flatnonzero(new < old[owners])
        better = better[np.argsort(-new[better], kind="stable")]  # the last write to an instance wins
        write(self._best, owners[better], found[better])

    def _bound(self, pieces: Pieces, at_root: bool) -> None:
        """Close each piece, or put its halves among the open ones."""
        if not at_root:
            direct = self._run(self._stated(pieces), self._traits, self._inner)
            self._offer(pieces.owner, direct)
            pieces = self._learned(pieces, direct)
            closed = np.isin(direct.status, [Status.OPTIMAL, Status.INFEASIBLE])
            self._close(take(pieces, closed))
            if not len((pieces := take(pieces, ~closed)).owner):
                return
        stated = self._stated(pieces)
        relaxed = self._relaxed(pieces, stated)
        pieces = self._learned(pieces, relaxed)
        void = np.char.endswith(relaxed.message.astype(str), ALWAYS_ZERO.partition("{}")[2])
        unlimited = np.isinf(relaxed.bound)
        poles = (relaxed.status == Status.ZERO_DENOMINATOR) & unlimited & ~void
        if at_root and len(index := np.flatnonzero(poles)):
            message = points.zero_denominators(fields.subset(stated, index), self._traits, self._options, self._solve)
            self._end(pieces.owner[index[message != ""]], Status.ZERO_DENOMINATOR, message[message != ""])
        self._undefined[pieces.owner[void]] = True
        if not void.all():
            self._split(take(pieces, ~void), fields.subset(stated, np.flatnonzero(~void)), relaxed[~void], at_root)

    def _relaxed(self, pieces: Pieces, stated: Instances) -> Result:
        """The pieces' results without integers. Rounded and solved for the other variables, they offer whole points."""
        continuous = self._traits._replace(integers=())
        brief = replace(self._inner, exact=False, node_limit=RELAXED_NODES)
        relaxed = self._run(stated, continuous, brief)
        leaf = (pieces.lb == pieces.ub)[:, self._whole].all(1)
        if len(index := np.flatnonzero(leaf | ~np.isnan(relaxed.value))):
            x = np.clip(np.rint(np.nan_to_num(relaxed.x)), pieces.lb, pieces.ub)[index] + 0.0
            fixed = fields.with_integers_fixed(fields.subset(stated, index), self._traits, x)
            found = self._run(fixed, continuous, self._inner)
            write(relaxed, index[leaf[index]], found[leaf[index]])
            # Rounded, a point on its way to infinity is still on its way.
            limit = (relaxed.status[index] == Status.UNBOUNDED) & ~np.isnan(found.value)
            found.status[limit] = Status.UNBOUNDED
            found.message[limit] = relaxed.message[index[limit]]
            found.verified[limit] = False
            self._offer(pieces.owner[index], found)
        return relaxed

    def _split(self, pieces: Pieces, stated: Instances, relaxed: Result, at_root: bool) -> None:
        """Halve the pieces. Where that can show nothing more, the relaxation's status is that of the instance."""
        runaway = (relaxed.status == Status.UNBOUNDED) & np.isinf(relaxed.bound)
        parts = halves(stated, self._whole, relaxed.x, runaway)
        splits = np.isin(np.arange(len(runaway)), parts.parent) & ~self._pruned(pieces)
        if at_root:
            shells = peeled(stated, self._whole, relaxed.x)
            parts = Parts(*map(np.concatenate, zip(shells, take(parts, ~np.isin(parts.parent, shells.parent)))))
        if len(index := np.flatnonzero(runaway & ~splits)):
            status = points.any_point(fields.subset(stated, index), self._traits, self._options, self._solve).status
            pieces.bound[index[status == Status.INFEASIBLE]] = np.inf
            index = index[status == Status.OPTIMAL]
            self._doubt[pieces.owner[index]] = ENDLESS
            self._end(pieces.owner[index], Status.UNBOUNDED, relaxed.message[index])
        left = ~splits & ~self._pruned(pieces)
        pole = left & (relaxed.status == Status.ZERO_DENOMINATOR)
        failed = left & (relaxed.status == Status.NUMERICAL_ERROR)
        self._end(pieces.owner[pole], Status.ZERO_DENOMINATOR, relaxed.message[pole])
        self._end(pieces.owner[left & (relaxed.status == Status.NODE_LIMIT)], Status.NODE_LIMIT, OUT_OF_NODES)
        self._doubt[pieces.owner[failed]] = relaxed.message[failed]
        self._close(take(pieces, ~splits))
        parent, lb, ub = take(parts, splits[parts.parent])
        self._open = Pieces(*map(np.concatenate, zip((pieces.owner[parent], pieces.bound[parent], lb, ub), self._open)))

    def _results(self) -> Result:
        best = self._best
        final = self._final
        bound = np.minimum(self._closed_bound, self._value)
        closed = (self._value - bound <= self._options.tolerance(best.value)) & (final.status == PENDING)
        limit = np.isin(best.status, [Status.UNBOUNDED, Status.ZERO_DENOMINATOR])
        outcomes = [
            (final.status != PENDING, final.status, final.message),
            (closed & (limit | (best.status == Status.OPTIMAL)), best.status, best.message),
            (closed, Status.OPTIMAL, CLOSED),
            ((bound == np.inf) & self._undefined, Status.ZERO_DENOMINATOR, ONLY_POLES),
            (bound == np.inf, Status.INFEASIBLE, NO_WHOLE_POINT),
            (self._doubt != "", Status.NUMERICAL_ERROR, self._doubt),
        ]
        where, statuses, messages = zip(*outcomes)
        status = np.select(where, statuses, Status.NUMERICAL_ERROR)
        message = np.select(where, [np.asarray(each, object) for each in messages], STUCK)
        hopeless = np.isin(final.status, [Status.UNBOUNDED, Status.ZERO_DENOMINATOR]) | (bound == np.inf)
        write(best, hopeless, final[hopeless])
        verified = best.verified & closed & _exactly_closed(best, self._sign * bound, self._options)
        bound = self._sign * np.where(hopeless, -np.inf, bound)
        exact = np.where(verified, best._exact, None)
        return replace(
            best, status=status, message=message, bound=bound, nodes=self._nodes, verified=verified, _exact=exact
        )


def _exactly_closed(
    best: Result, bound: Float[np.ndarray, " instances"], options: Options
) -> Bool[np.ndarray, " instances"]:
    """Whether each exact point, which was checked against its own piece's bound, meets that of the instance too."""
    tolerance = options.tolerance(best.value)
    closed = np.zeros(len(bound), bool)
    for k in np.flatnonzero(best.verified & np.isfinite(bound)):
        closed[k] = abs((best[k].exact_value or 0) - Fraction(bound[k])) <= tolerance[k]
    return closed

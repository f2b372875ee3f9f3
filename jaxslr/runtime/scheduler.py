"""Cutting batches into blocks, and giving each block one turn after another.

What happens in a turn is the solver's business. The scheduler decides only who goes next, and where.
"""

import heapq
import itertools
import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from jaxslr import fields
from jaxslr.answers import Answers
from jaxslr.fields import Instances, Traits
from jaxslr.options import NEVER, Deadline, Options
from jaxslr.runtime.engine import Engine
from jaxslr.runtime.executor import Cancellation, completed, worker_count
from jaxslr.runtime.progress import Meter
from jaxslr.runtime.trees import put
from jaxslr.sizes import Size

SWEEP_ENTRIES = 2**18  # in the points and duals of one block of a sweep
SHARING_ENTRIES = 2**25  # the same, for instances of a large region that share their cuts and vertices
FRONTIER_BYTES = 2**25  # for one block, as long as there are few
ALL_FRONTIERS_BYTES = 2**28
ASSURED_TURNS = 2  # are started however short the time, so that the first instances get a point and a bound

Engines = Callable[[Size, int], Engine]  # gives the engine for so many problems of a size
Report = Callable[[int, float], None]  # is told each round's new nodes and largest gap


class Context(NamedTuple):
    """The means and the limits of one turn."""

    engine: Engines
    report: Report
    started: float  # in time.monotonic()
    deadline: float
    memory: int  # bytes for the open boxes of one tree
    cancellation: Cancellation


class Block(NamedTuple):
    """Some instances of a batch, and how far they have got."""

    index: Int[np.ndarray, " batch"]  # type: ignore[assignment]
    state: Any = None  # None before their first turn
    has_trees: bool = False
    awaits_verdict: bool = False  # its state has points that would be lost without another turn


class Turn(NamedTuple):
    """What one turn of a block has given."""

    answers: Answers | None  # final, or those that stand if the time runs out; None if there are no new ones
    blocks: list[Block]  # of the instances that need another turn
    compile_seconds: float = 0.0


TakeTurn = Callable[[Block, Instances, Traits, Options, Context], Turn]


class Batch:
    """Instances of one shape, the function that gives them a turn, and their answers so far."""

    def __init__(self, arrays: Mapping[str, np.ndarray], traits: Traits, take_turn: TakeTurn) -> None:
        self.arrays = arrays
        self.traits = traits
        self.take_turn = take_turn
        self.count = math.prod(fields.batch_shape(arrays))
        first = fields.select(arrays, np.arange(min(self.count, 1)))
        self.size = first.size
        self.is_sparse = first.is_sparse  # its turns wait on HiGHS, so on the caller's thread they would hold up Ctrl-C
        self.answers = Answers.not_started(self.count, first, traits.maximize)
        self.compile_seconds = 0.0  # the most that one turn has waited

    def block_size(self, capacity: Callable[[Size], int]) -> int:
        """Return the most instances in one block, given how many problems of a size fit a device."""
        subproblems = self.size.ratios if self.traits.is_best_ratio else 1
        if self.is_sparse:
            problems = SHARING_ENTRIES // (self.size.variables + self.size.rows)
        elif self.traits.needs_only_lps:
            problems = SWEEP_ENTRIES // (self.size.variables + self.size.rows)
        else:
            problems = capacity(self.size._replace(ratios=self.size.ratios // subproblems))
        return max(1, problems // subproblems)


class Order(NamedTuple):
    """All that a worker needs for one turn."""

    take_turn: TakeTurn
    block: Block
    instances: Instances
    traits: Traits
    options: Options
    deadline: Deadline
    memory: int
    assured: bool
    cancellation: Cancellation

    def carry_out(self, engines: Engines, report: Report) -> Turn | None:
        """Take the turn. Returns None if the order has waited past the deadline."""
        if self.deadline.overdue > 0 and not self.assured:
            return None
        context = Context(engines, report, time.monotonic(), self.deadline.at, self.memory, self.cancellation)
        return self.take_turn(self.block, self.instances, self.traits, self.options, context)


class Site(NamedTuple):
    """Where turns are taken."""

    executor: Executor
    carry_out: Callable[[Order], Turn | None]
    capacity: Callable[[Size], int]  # how many problems of a size fit every device
    remote: bool = False  # so that a turn may never come back


def run(batches: Sequence[Batch], options: Options, deadline: Deadline, meter: Meter, site: Site) -> None:
    """Give turns until every instance has its final answer, or the time is up. The answers are in the batches."""
    queue = _Queue(options, deadline)
    for batch in batches:
        for block in _blocks(batch, site):
            queue.add(_Job(batch, block, seconds=0.0))
    turns = completed(site.executor, site.carry_out, queue, meter.show, deadline if site.remote else NEVER)
    try:
        for position, turn in turns:
            if turn:
                meter.advance(queue.record(position, turn))
    finally:
        queue.cancellation.set()
        turns.close()


def _blocks(batch: Batch, site: Site) -> list[Block]:
    """Cut a batch into equal blocks, as many for each worker."""
    workers = worker_count(site.executor)
    for_each_worker = math.ceil(batch.count / (workers * batch.block_size(site.capacity)))
    count = min(batch.count, workers * for_each_worker)
    return [Block(np.arange(k * batch.count // count, (k + 1) * batch.count // count)) for k in range(count)]


class _Job(NamedTuple):
    batch: Batch
    block: Block
    seconds: float  # that its earlier turns have taken


class _Queue(Iterator[tuple[Order]]):
    """The orders for the turns to come. It may run dry, and fill again as turns are recorded.

    Under a time limit the block that has been served least goes first, so a hard instance starves nobody.
    Without one, what is started is finished first, which keeps memory flat.
    """

    def __init__(self, options: Options, deadline: Deadline) -> None:
        self._options = options
        self._deadline = deadline
        self._waiting: list[tuple[float, int, _Job]] = []  # a heap, by priority and then by arrival
        self._arrivals = itertools.count()
        self._running: dict[int, tuple[_Job, float]] = {}  # with the time at which each was sent
        self._started = 0
        self._with_trees = 0
        self.cancellation = Cancellation()

    def add(self, job: _Job) -> None:
        """Let a block wait for its turn."""
        is_new = job.block.state is None
        priority = float(is_new) if self._options.time_limit is None else job.seconds
        if job.block.awaits_verdict:
            priority = -1.0
        heapq.heappush(self._waiting, (priority, next(self._arrivals), job))
        self._with_trees += job.block.has_trees

    def record(self, position: int, turn: Turn) -> int:
        """Keep a turn's answers, and queue what it leaves to do. Returns how many instances it has finished."""
        job, sent = self._running.pop(position)
        self._with_trees -= job.block.has_trees
        if turn.answers:
            put(job.batch.answers, job.block.index, turn.answers)
        job.batch.compile_seconds = max(job.batch.compile_seconds, turn.compile_seconds)
        for block in turn.blocks:
            self.add(_Job(job.batch, block, job.seconds + time.monotonic() - sent))
        return len(job.block.index) - sum(len(block.index) for block in turn.blocks)

    def __next__(self) -> tuple[Order]:
        if not self._waiting:
            raise StopIteration
        _, _, job = self._waiting[0]
        assured = job.block.awaits_verdict or (self._started < ASSURED_TURNS and not job.block.has_trees)
        if self._deadline.overdue > 0 and not assured:
            raise StopIteration
        heapq.heappop(self._waiting)
        self._running[self._started] = job, time.monotonic()
        self._started += 1

        batch = job.batch
        instances = fields.select(batch.arrays, job.block.index)
        memory = min(FRONTIER_BYTES, ALL_FRONTIERS_BYTES // max(self._with_trees, 1))
        order = Order(
            batch.take_turn,
            job.block,
            instances,
            batch.traits,
            self._options,
            self._deadline,
            memory,
            assured,
            self.cancellation,
        )
        return (order,)

"""Cutting batches into blocks, and handing each block one budget after another."""

import math
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import closing
from typing import NamedTuple

import numpy as np

from jaxslr import fields
from jaxslr.fields import Instances, Traits
from jaxslr.options import NEVER, Deadline, Options
from jaxslr.result import Result, Status
from jaxslr.runtime import layout
from jaxslr.runtime.engine import Engine
from jaxslr.runtime.executor import completed, worker_count
from jaxslr.runtime.progress import Meter
from jaxslr.search import Budget
from jaxslr.steps import single_ratio
from jaxslr.steps.block import SINGLE_RATIO, Block, Turn, take_turn
from jaxslr.steps.results import NOT_STARTED, OUT_OF_TIME, PENDING, blank, verdict, with_verdicts, write
from jaxslr.steps.tree import Context

FIRST_BUDGET = 2**24  # entries of all the tableaus that an instance may bound in its first turn
FIRST_NODES = 64, 4096  # but no fewer nodes than this, and no more
BUDGET_GROWTH = 4
FRONTIER_BYTES = 2**25  # for one block, as long as there are few
ALL_FRONTIERS_BYTES = 2**28
ASSURED_TURNS = 2  # are started however short the time, so that the first instances get a point and a bound


class Batch:
    """Instances of one shape, and their results so far."""

    def __init__(self, arrays: Mapping[str, np.ndarray], traits: Traits) -> None:
        self.arrays = arrays
        self.traits = traits
        self.count = math.prod(fields.batch_shape(arrays))
        first = fields.select(arrays, np.arange(min(self.count, 1)))
        self.size = layout.Size.of(first)
        self.result = blank(first, traits.maximize, self.count)


class Job(NamedTuple):
    """A block that waits for its turn."""

    batch: Batch
    block: Block
    nodes: float  # at which its instances pause


class Order(NamedTuple):
    """All that a worker needs for one turn."""

    block: Block
    instances: Instances
    traits: Traits
    options: Options
    budget: Budget
    deadline: Deadline
    assured: bool

    def carry_out(self, engine: Engine, report: Callable[[int, float], None]) -> Turn | None:
        """The turn, or None if it has waited past the deadline."""
        if self.deadline.overdue > 0 and not self.assured:
            return None
        budget = self.budget._replace(deadline=self.deadline.at)
        return take_turn(self.block, self.instances, self.traits, self.options, budget, Context(engine, report))


class Site(NamedTuple):
    """Where turns are taken."""

    executor: Executor
    take_turn: Callable[[Order], Turn | None]
    capacity: Callable[[layout.Size], int]  # the most instances in a block
    remote: bool = False  # so that a turn may never come back


def run(batches: Sequence[Batch], options: Options, deadline: Deadline, meter: Meter, site: Site) -> list[Result]:
    """The flat results of each batch."""
    queue = _Queue(options, deadline, site)
    for batch in batches:
        queue.add(batch)
    with closing(
        completed(site.executor, site.take_turn, queue, meter.show, deadline if site.remote else NEVER)
    ) as turns:
        for position, outcome in turns:
            if outcome:
                queue.record(position, outcome)
                meter.advance(int(np.count_nonzero(outcome.result.status != PENDING)))
    return [_timed_out(batch.result) for batch in batches]


class _Queue(Iterator[tuple[Order]]):
    """The orders for the turns to come. It may run dry, and fill again as turns are recorded.

    Under a time limit, every block has had a turn before any has its next, so a hard instance starves nobody.
    Without one, what is started is finished first, which keeps memory flat.
    """

    def __init__(self, options: Options, deadline: Deadline, site: Site) -> None:
        self._options = options
        self._deadline = deadline
        self._capacity = site.capacity
        self._workers = worker_count(site.executor)
        self._waiting: deque[Job] = deque()
        self._running: dict[int, Job] = {}
        self._started = self._paused = 0

    def add(self, batch: Batch) -> None:
        """Queue all of a batch."""
        single = single_ratio.suits(batch.arrays, batch.traits, self._options)
        block = Block(np.arange(batch.count), SINGLE_RATIO if single else 0)
        self._waiting += self._cut_up(batch, block)

    def record(self, position: int, turn: Turn) -> None:
        """Keep a turn's results, and queue what it leaves to do."""
        batch, block, nodes = self._running.pop(position)
        write(batch.result, block.index, turn.result)
        jobs = [job for each in turn.retried for job in self._cut_up(batch, each)]
        jobs += [Job(batch, each, BUDGET_GROWTH * nodes) for each in turn.paused]
        self._paused += len(turn.paused) - (block.tree is not None)
        (self._waiting.extendleft if self._options.time_limit is None else self._waiting.extend)(jobs)

    def __next__(self) -> tuple[Order]:
        if not self._waiting:
            raise StopIteration
        assured = self._started < ASSURED_TURNS and self._waiting[0].block.tree is None
        if self._deadline.overdue > 0 and not assured:
            raise StopIteration
        batch, block, nodes = self._running[self._started] = self._waiting.popleft()
        self._started += 1
        budget = Budget(nodes, min(FRONTIER_BYTES, ALL_FRONTIERS_BYTES // max(self._paused, 1)), math.inf)
        instances = fields.select(batch.arrays, block.index)
        return (Order(block, instances, batch.traits, self._options, budget, self._deadline, assured),)

    def _cut_up(self, batch: Batch, block: Block) -> list[Job]:
        """Equal blocks that fit every device, and as many for each worker."""
        capacity = self._capacity(batch.size)
        size = len(block.index)
        if block.attempt == SINGLE_RATIO:
            capacity = single_ratio.capacity(batch.result)
        count = min(size, self._workers * -(-size // (self._workers * capacity)))
        parts = [np.s_[k * size // count : (k + 1) * size // count] for k in range(count)]
        nodes = min(max(FIRST_BUDGET // batch.size.tableau, FIRST_NODES[0]), FIRST_NODES[1])
        return [
            Job(batch, Block(block.index[part], block.attempt, block.earlier and block.earlier[part]), nodes)
            for part in parts
        ]


def _timed_out(result: Result) -> Result:
    """The results with TIME_LIMIT for all that are still pending."""
    if not (pending := result.status == PENDING).any():
        return result
    no_point = pending & np.isnan(result.value)
    return with_verdicts(
        result, [verdict(no_point, Status.TIME_LIMIT, NOT_STARTED), verdict(pending, Status.TIME_LIMIT, OUT_OF_TIME)]
    )

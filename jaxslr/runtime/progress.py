"""How far a call to `solve` has got."""

import math
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from datetime import timedelta
from typing import NamedTuple

PATIENCE = 2.0  # seconds before a bar appears unasked
REFRESH = 0.2


class Progress(NamedTuple):
    done: int  # instances with their final answer
    total: int
    nodes: int  # boxes bounded on this machine
    gap: float  # the largest among the instances being searched
    seconds: float


class Meter:
    """Workers `report` from their own threads. The listener is only called on the caller's."""

    def __init__(self, total: int, listener: Callable[[Progress], object]) -> None:
        self._total = total
        self._listener = listener
        self._start = time.monotonic()
        self._done = 0
        self._caller = threading.get_ident()
        self._shown = self._start
        self._by_thread: dict[int, tuple[int, float]] = {}

    @staticmethod
    def silent() -> "Meter":
        return Meter(0, lambda now: None)

    def report(self, nodes: int, gap: float) -> None:
        thread = threading.get_ident()
        self._by_thread[thread] = (self._by_thread.get(thread, (0, 0))[0] + nodes, float(gap))
        if thread == self._caller and time.monotonic() > self._shown + REFRESH:
            self.show()

    def advance(self, instances: int) -> None:
        self._done += instances
        self.show()

    def show(self) -> None:
        reports = list(self._by_thread.values())
        gap = max((gap for _, gap in reports), default=float("inf"))
        nodes = sum(nodes for nodes, _ in reports)
        self._shown = time.monotonic()
        self._listener(Progress(self._done, self._total, nodes, gap, self._shown - self._start))


@contextmanager
def meter(progress: bool | Callable[[Progress], object] | None, total: int) -> Iterator[Meter]:
    """The meter for this value of `solve`'s option."""
    if callable(progress):
        yield Meter(total, progress)
        return
    if progress not in (None, True, False):
        raise ValueError(f"progress must be None, True, False or a function, not {progress!r}")
    wanted = progress or (progress is None and sys.stderr is not None and sys.stderr.isatty())
    with ExitStack() as stack:
        bars: list[Callable[[int, float], None]] = []

        def draw(now: Progress) -> None:
            if wanted and not bars and (progress or now.seconds > PATIENCE):
                bars.append(stack.enter_context(progress_bar(total, shown=True)))
            for bar in bars:
                bar(now.done, now.gap)

        yield Meter(total, draw)


@contextmanager
def progress_bar(total: int, shown: bool) -> Iterator[Callable[[int, float | None], None]]:
    """Gives a function to call with the number of instances done, and the largest open gap if it is known."""
    if not shown:
        yield lambda done, gap: None
        return
    from rich import progress  # slow to import, and seldom needed
    from rich.console import Console

    console = Console(stderr=True, force_terminal=True)
    columns = (
        progress.BarColumn(),
        progress.TextColumn("{task.completed:,} of {task.total:,}"),
        progress.TextColumn("{task.description}"),
    )
    with progress.Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("starting", total=total)
        pace = _Pace()

        def report(done: int, gap: float | None) -> None:
            if rate := pace.rate(done):
                state = f"{rate:,.0f}/s, {timedelta(seconds=round((total - done) / rate))} left"
            else:
                state = f"gap {gap:.1e}" if gap is not None and math.isfinite(gap) else "starting"
            bar.update(task, completed=done, description=state)

        yield report


class _Pace:
    """Instances per second since the first of this run was done, which leaves compilation out."""

    def __init__(self) -> None:
        self._marks: list[tuple[int, float]] = []

    def rate(self, done: int) -> float:
        now = time.perf_counter()
        if not self._marks or (len(self._marks) == 1 and done > self._marks[0][0]):
            self._marks.append((done, now))
        done_before, since = self._marks[-1]
        return (done - done_before) / (now - since) if done > done_before else 0.0

"""How far a call to `solve` has got, and the bar that shows it on standard error."""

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
    """This is how far a call to `solve` has got."""

    done: int  # instances with their final answer
    total: int
    nodes: int  # boxes bounded on this machine
    gap: float  # the largest among the instances being searched
    seconds: float


class Meter:
    """A meter gathers reports from the workers' threads, and calls its listener only on the caller's thread."""

    def __init__(self, total: int, listener: Callable[[Progress], object]) -> None:
        self._total = total
        self._listener = listener
        self._start = time.monotonic()
        self._done = 0
        self._most_done = 0  # with the instances on trial, so that the count that is shown never falls
        self._caller = threading.get_ident()
        self._shown = self._start
        self._by_thread: dict[int, tuple[int, float]] = {}

    def on_trial(self) -> "Meter":
        """Return a meter for work that may have to be done again. Its instances are shown here, but not counted."""

        def show(trial: Progress) -> None:
            self._most_done = max(self._most_done, self._done + trial.done)
            self.show()

        return Meter(0, show)

    def report(self, nodes: int, gap: float) -> None:
        """Note that this thread has bounded so many more boxes, and that its largest gap is now this."""
        thread = threading.get_ident()
        nodes_before, _ = self._by_thread.get(thread, (0, 0.0))
        self._by_thread[thread] = (nodes_before + nodes, float(gap))
        if thread == self._caller and time.monotonic() > self._shown + REFRESH:
            self.show()

    def advance(self, instances: int) -> None:
        """Note that so many more instances have their final answer."""
        self._done += instances
        self.show()

    def show(self) -> None:
        """Tell the listener how things stand."""
        reports = list(self._by_thread.values())
        gap = max((gap for _, gap in reports), default=float("inf"))
        nodes = sum(nodes for nodes, _ in reports)
        self._shown = time.monotonic()
        done = max(self._done, self._most_done)
        self._listener(Progress(done, self._total, nodes, gap, self._shown - self._start))


@contextmanager
def meter(progress: bool | Callable[[Progress], object] | None, total: int) -> Iterator[Meter]:
    """Give the meter that `solve`'s option `progress` asks for."""
    if callable(progress):
        yield Meter(total, progress)
        return
    if progress not in (None, True, False):
        raise ValueError(f"progress must be None, True, False or a function, not {progress!r}")
    on_terminal = progress is None and sys.stderr is not None and sys.stderr.isatty()
    with ExitStack() as stack:
        bars: list[Callable[[int, float], None]] = []

        def draw(now: Progress) -> None:
            due = progress or (on_terminal and now.seconds > PATIENCE)
            if due and not bars:
                bars.append(stack.enter_context(progress_bar(total, shown=True)))
            for bar in bars:
                bar(now.done, now.gap)

        yield Meter(total, draw)


@contextmanager
def progress_bar(total: int, shown: bool) -> Iterator[Callable[[int, float | None], None]]:
    """Give a function to call with the number of instances done, and the largest open gap if it is known."""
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
            rate = pace.rate(done)
            if rate:
                time_left = timedelta(seconds=round((total - done) / rate))
                state = f"{rate:,.0f}/s, {time_left} left"
            elif gap is not None and math.isfinite(gap):
                state = f"gap {gap:.1e}"
            else:
                state = "starting"
            bar.update(task, completed=done, description=state)

        yield report


class _Pace:
    """The pace is counted from when the first instances of this run were done, which leaves compilation out."""

    def __init__(self) -> None:
        self._done_before: int | None = None
        self._since: float | None = None

    def rate(self, done: int) -> float:
        """Return the instances done in a second, or 0 if that is not known yet."""
        now = time.perf_counter()
        if self._done_before is None:  # a resumed run does not start at 0
            self._done_before = done
        if done <= self._done_before:
            return 0.0
        if self._since is None:
            self._done_before = done
            self._since = now
            return 0.0
        return (done - self._done_before) / (now - self._since)

"""The progress bar of a whole run, on standard error."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn


@contextmanager
def progress_bar(total: int, shown: bool) -> Iterator[Callable[[int, float | None], None]]:
    """Gives a function to call with the number of instances done, and the largest open gap if it is known."""
    if not shown:
        yield lambda done, gap: None
        return
    console = Console(stderr=True, force_terminal=True)
    columns = BarColumn(), TextColumn("{task.completed:,} of {task.total:,}"), TextColumn("{task.description}")
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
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

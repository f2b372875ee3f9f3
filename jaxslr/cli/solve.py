"""`jaxslr solve`: from its arguments, through the sweep, to the output, the plot and the summary."""

import json
import os
import sys
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, chdir, closing, contextmanager
from dataclasses import asdict
from pathlib import Path
from types import ModuleType
from typing import Any

import click
import pyarrow as pa

from jaxslr.cli import check_interrupt
from jaxslr.cli.checkpoint import checkpointing
from jaxslr.cli.request import Request
from jaxslr.cli.sources import Source
from jaxslr.cli.summary import DEFINITE, Summary, stretch_lines
from jaxslr.cli.sweep import ShowProgress, Sweep, check_count, chunk_size_for, dask_cluster
from jaxslr.io.output import WRITERS, Writer, best_rows, first_answer, replacing
from jaxslr.io.spelling import shortened
from jaxslr.io.xlsx import Book
from jaxslr.model.answers.changes import COLUMNS
from jaxslr.model.answers.scenarios import Job
from jaxslr.options import Deadline
from jaxslr.runtime.executor import worker_count
from jaxslr.runtime.progress import progress_bar

_MATPLOTLIB_SETTINGS = {"MPLBACKEND": "agg", "MATPLOTLIBRC": os.devnull}


def run_solve(request: Request) -> int:
    """Solve the request's instances, write and draw their rows, print a summary, and return the exit code."""
    source = request.source()
    check_count(source)
    if request.proof and source.count != 1:
        raise ValueError(f"--proof is for one instance, and this run has {source.count:,}")
    write = _writer(request, lambda: _book(source))
    summary = Summary(source)
    job = Job(request.options, Deadline(request.options.time_limit))
    drawing = _Drawing(request.plot, lambda plots: plots.Plot(source, request.file.name)) if request.plot else None

    with ExitStack() as stack:
        cluster = None
        if request.workers or request.scheduler:
            cluster = stack.enter_context(dask_cluster(request.workers, request.scheduler, job.deadline))
        workers = worker_count(cluster.executor) if cluster and not request.chunk_size else None
        chunk_size = request.chunk_size or chunk_size_for(source, workers)
        checkpoint = None
        if request.out_file:
            fingerprint = source.fingerprint | request.fingerprint()
            checkpoint = stack.enter_context(checkpointing(request.out_file, fingerprint, chunk_size, request.resume))
            chunk_size = checkpoint.chunk_size  # a resumed run keeps the earlier one
        show_progress = stack.enter_context(_showing_progress(request, source.count))
        sweep = Sweep(source, job, chunk_size, checkpoint, show_progress)
        chunks = stack.enter_context(closing(sweep.rows(cluster)))
        shown = _observed(map(source.layout.shown, chunks), source, summary, drawing)
        _write(request, write, shown, checkpoint.folder / "output.tmp" if checkpoint else None)

    click.echo(str(summary), err=request.to_stdout)
    if drawing:
        drawing.save(summary.counts)
    if request.proof:
        _write_proof(request.proof, source, job, summary.counts)
    if summary.counts.total() > 1 and not (request.out or request.plot):
        click.echo("note: --out FILE keeps every row, and --plot FILE draws them", err=True)
    return 0 if summary.all_definite else 1


def run_changes(request: Request) -> int:
    """Find where the plan changes along the request's range, write, draw and print that, and return the exit code."""
    explorer = request.explorer()
    placement = dict(progress=lambda _: check_interrupt())
    changes = explorer.changes(Job(request.options, Deadline(request.options.time_limit), placement))
    rows = changes.rows
    keys = [COLUMNS.index("from"), COLUMNS.index("to")]
    write = _writer(request, lambda: Book.planned(len(rows), rows, explorer.layout.families, keys, len(COLUMNS)))
    _write(request, write, iter([rows]))

    click.echo("\n".join(stretch_lines(explorer.span.name, rows, explorer.layout)), err=request.to_stdout)
    statuses = Counter(rows["status"].to_pylist())
    if request.plot:
        _Drawing(request.plot, lambda plots: plots.StretchPlot(explorer, changes, request.file.name)).save(statuses)
    return 0 if changes.found.is_complete and statuses.keys() <= DEFINITE else 1


def _write_proof(path: Path, source: Source, job: Job, statuses: Counter[str]) -> None:
    """Prove the one instance's answer, in the time that is left. Raises ValueError if there is no proof."""
    from jaxslr.proof.prover import prove

    if not statuses.keys() & {"optimal", "infeasible"}:  # the summary has said why, in the model's own words
        raise ValueError(f"no proof: only an optimum or an empty region has one, and the status is {min(statuses)}")
    problem = source.chunk(0, 1).problem(job.deadline)
    proof = prove(problem, **asdict(job.options) | {"time_limit": job.deadline.time_limit})
    steps = ",\n".join(map(json.dumps, proof.pop("steps")))  # one on each line, for whoever reads them
    with replacing(path.resolve()) as file:
        file.write(f'{json.dumps(proof).removesuffix("}")}, "steps": [\n{steps}\n]}}\n'.encode())
    click.echo(f"note: the proof is in {path}; `jaxslr check` checks it", err=True)


def _writer(request: Request, book: Callable[[], Book]) -> Writer:
    """Return what writes the request's output. Raises ValueError if a workbook could not hold it."""
    suffix = request.out_file.suffix.lower() if request.out_file else ".csv"
    return book().write if suffix == ".xlsx" else WRITERS[suffix]


def _book(source: Source) -> Book:
    first_row = source.layout.shown(source.chunk(0, min(source.count, 1)).unsolved())
    count = source.count * (source.plans or 1)
    return Book.planned(count, first_row, source.layout.families, source.keys, first_answer(first_row))


@contextmanager
def _showing_progress(request: Request, count: int) -> Iterator[ShowProgress]:
    """Show a progress bar if one is wanted. By default that is on a terminal, unless the rows go there too."""
    wanted = request.progress
    if wanted is None:
        wanted = sys.stderr.isatty() and not (request.to_stdout and sys.stdout.isatty())
    with progress_bar(count, wanted) as draw:

        def show_progress(done: int, gap: float | None) -> None:
            check_interrupt()
            draw(done, gap)

        yield show_progress


def _observed(
    chunks: Iterator[pa.Table], source: Source, summary: Summary, drawing: "_Drawing | None"
) -> Iterator[pa.Table]:
    """Pass on the chunks, once the summary and the drawing have seen them."""
    for rows in chunks:
        summary.add(rows)
        if drawing:
            drawing.add(best_rows(rows) if source.plans else rows)
        yield rows.replace_schema_metadata()  # the details were for the summary alone


def _write(request: Request, write: Writer, chunks: Iterator[pa.Table], scratch: Path | None = None) -> None:
    """Go through all the chunks, and write them wherever the request says."""
    if request.out_file:
        with replacing(request.out_file.resolve(), scratch) as file:
            write(chunks, file)
    elif request.to_stdout:
        write(chunks, sys.stdout.buffer)
    else:
        for _ in chunks:
            pass


class _Drawing:
    """The picture of `--plot`, kept apart from the run: whatever goes wrong with it, the results are finished first."""

    def __init__(self, path: Path, make: Callable[[ModuleType], Any]) -> None:
        self._path = path
        self._failure = ""
        with self._deferring_failure():
            with _without_users_settings():
                from jaxslr.cli import plots  # matplotlib is slow to import
            self._plot = make(plots)
            self._save = plots.save

    def add(self, rows: pa.Table) -> None:
        """Take in the next rows of the output."""
        if not self._failure:
            with self._deferring_failure():
                self._plot.add(rows)

    def save(self, counts: Counter[str]) -> None:
        """Write the picture. Raise ValueError if any step of it has failed."""
        if not self._failure:
            with self._deferring_failure():
                self._save(lambda: self._plot.figure(counts), self._path)
        if self._failure:
            raise ValueError(f"the results are complete, but {self._path} could not be drawn: {self._failure}")

    @contextmanager
    def _deferring_failure(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self._failure = shortened(str(error) or type(error).__name__)


@contextmanager
def _without_users_settings() -> Iterator[None]:
    """Hide the environment and the current folder from matplotlib's import, which a bad setting in either stops."""
    earlier = {name: os.environ[name] for name in _MATPLOTLIB_SETTINGS if name in os.environ}
    os.environ.update(_MATPLOTLIB_SETTINGS)
    try:
        with chdir(Path(__file__).parent):
            yield
    finally:
        for name in _MATPLOTLIB_SETTINGS:
            del os.environ[name]
        os.environ.update(earlier)

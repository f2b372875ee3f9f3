"""`jaxslr solve`: from the source, through the solver, to the output, the plot and the summary."""

import sys
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import asdict

import click
import pyarrow as pa

from jaxslr.cli.drawing import Drawing
from jaxslr.cli.interrupts import check_interrupt
from jaxslr.cli.request import Request
from jaxslr.options import Deadline
from jaxslr.runtime.bar import progress_bar
from jaxslr.runtime.executor import worker_count
from jaxslr.sweep.checkpoint import Checkpoint, checkpointing
from jaxslr.sweep.cluster import dask_cluster
from jaxslr.sweep.output import WRITERS, replacing, write_csv
from jaxslr.sweep.run import Job, Report, check_count, chunk_size_for, solved_rows
from jaxslr.sweep.source import Source
from jaxslr.sweep.summary import Summary
from jaxslr.sweep.xlsx import check_sheet_size


def run_solve(request: Request) -> int:
    check_count(source := request.source())
    if request.out_file and request.out_file.suffix.lower() == ".xlsx":
        check_sheet_size(source.count, source.chunk(0, min(source.count, 1)).unsolved().num_columns)
    summary = Summary(source)
    job = Job(request.options, Deadline(request.options.time_limit))
    drawing = Drawing(source, request.file.name, request.plot) if request.plot else None
    with ExitStack() as stack:
        cluster = checkpoint = None
        if request.workers or request.scheduler:
            cluster = stack.enter_context(dask_cluster(request.workers, request.scheduler, job.deadline))
        size = request.chunk_size or chunk_size_for(source, worker_count(cluster.executor) if cluster else None)
        if request.out_file:
            fingerprint = _fingerprint(request, source)
            checkpoint = stack.enter_context(checkpointing(request.out_file, fingerprint, size, request.resume))
            size = checkpoint.chunk_size
        report = stack.enter_context(_reporting(request, source))
        chunks = stack.enter_context(closing(solved_rows(source, job, size, checkpoint, cluster, report)))
        _write(request, _observed(chunks, summary, drawing), checkpoint)
    click.echo(str(summary), err=request.to_stdout)
    if drawing:
        drawing.save(summary.counts)
    if summary.counts.total() > 1 and not (request.out or request.plot):
        click.echo("note: --out FILE keeps every row, and --plot FILE draws them", err=True)
    return 0 if summary.all_definite else 1


def _fingerprint(request: Request, source: Source) -> dict[str, str]:
    options = asdict(request.options) | {name: getattr(request, name) for name in ("sheet", "encoding", "decimal")}
    options["report"] = ",".join(request.report) or None
    return source.fingerprint | {f"--{name.replace('_', '-')}": str(value) for name, value in options.items()}


@contextmanager
def _reporting(request: Request, source: Source) -> Iterator[Report]:
    with progress_bar(source.count, _wants_bar(request)) as draw:

        def report(done: int, gap: float | None) -> None:
            check_interrupt()
            draw(done, gap)

        yield report


def _wants_bar(request: Request) -> bool:
    """By default on a terminal, unless the rows are going there too."""
    if request.progress is not None:
        return request.progress
    return sys.stderr.isatty() and not (request.to_stdout and sys.stdout.isatty())


def _observed(chunks: Iterator[pa.Table], summary: Summary, drawing: Drawing | None) -> Iterator[pa.Table]:
    for rows in chunks:
        summary.add(rows)
        if drawing:
            drawing.add(rows)
        yield rows.replace_schema_metadata()


def _write(request: Request, chunks: Iterator[pa.Table], checkpoint: Checkpoint | None) -> None:
    if request.out_file and checkpoint:
        with replacing(request.out_file.resolve(), checkpoint.folder / "output.tmp") as file:
            WRITERS[request.out_file.suffix.lower()](chunks, file)
    elif request.to_stdout:
        write_csv(chunks, sys.stdout.buffer)
    else:
        deque(chunks, maxlen=0)

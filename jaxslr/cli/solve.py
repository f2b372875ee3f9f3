"""`jaxslr solve`: from its arguments, through the sweep, to the output, the plot and the summary."""

import os
import sys
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import ExitStack, chdir, closing, contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path

import click
import pyarrow as pa

from jaxslr.cli import check_interrupt
from jaxslr.cli.checkpoint import Checkpoint, checkpointing
from jaxslr.cli.sources import ArraySource, Axis, ModelSource, Source, load_model
from jaxslr.cli.summary import Summary
from jaxslr.cli.sweep import Job, ShowProgress, Sweep, check_count, chunk_size_for, dask_cluster
from jaxslr.io.output import WRITERS, check_sheet_size, replacing, write_csv
from jaxslr.io.sheet import Reading
from jaxslr.io.spelling import shortened
from jaxslr.io.table import DECIMAL_MARKS, Table
from jaxslr.model import Model
from jaxslr.model.answers.scenarios import proper_name
from jaxslr.model.declarations.titles import EntryNames
from jaxslr.options import Deadline, Options
from jaxslr.runtime.executor import worker_count
from jaxslr.runtime.progress import progress_bar

_PICTURE_SUFFIXES = (".png", ".svg", ".pdf")
_MATPLOTLIB_SETTINGS = {"MPLBACKEND": "agg", "MATPLOTLIBRC": os.devnull}


@dataclass(frozen=True)
class Request:
    """The command's options, checked against each other before any work is done."""

    file: Path
    maximize: str | None
    minimize: str | None
    settings: Sequence[tuple[str, float]]
    axes: Sequence[Axis]
    table: Path | None
    out: Path | None
    plot: Path | None
    report: Collection[str]
    resume: bool
    workers: int | None
    scheduler: str | None
    chunk_size: int | None
    sheet: str | None
    encoding: str | None
    decimal: str | None
    progress: bool | None
    options: Options

    def __post_init__(self) -> None:
        if self.workers and self.scheduler:
            raise ValueError("--workers starts a cluster and --scheduler joins one; give only one of them")
        if self.resume and not self.out_file:
            raise ValueError("--resume needs --out FILE, beside which the finished chunks are kept")
        if not self.table and (self.sheet or self.encoding or self.decimal):
            raise ValueError("--sheet, --encoding and --decimal describe a --table, but none is given")
        self._protect([self.file, self.table] if self.table else [self.file])
        if self.out_file:
            check_output("--out", self.out_file, WRITERS)
        if self.plot:
            check_output("--plot", self.plot, _PICTURE_SUFFIXES)

    @property
    def to_stdout(self) -> bool:
        return self.out == Path("-")

    @property
    def out_file(self) -> Path | None:
        return None if self.to_stdout else self.out

    def source(self) -> Source:
        """Read the input files, and return the instances that they describe."""
        model = load_model(self.file, self.maximize, self.minimize)
        if model:
            return self._model_source(model)
        if self.settings or self.axes or self.table:
            raise ValueError(f"{self.file} has no parameters; --set, --sweep and --table need a .toml model")
        return ArraySource(self.file, self.report)

    def fingerprint(self) -> dict[str, str]:
        """Return the options that must stay the same when a run is resumed, as text."""
        options = asdict(self.options)
        options |= {"sheet": self.sheet, "encoding": self.encoding, "decimal": self.decimal}
        options["report"] = ",".join(self.report) or None
        return {f"--{name.replace('_', '-')}": str(value) for name, value in options.items()}

    def _model_source(self, model: Model) -> ModelSource:
        self._protect(model._digests)
        with self._naming_the_model():
            settings = [(proper_name(model._poser, name, "set"), value) for name, value in self.settings]
            model = model._shaped_by(dict(settings))
            axes = [axis._replace(name=proper_name(model._poser, axis.name, "swept")) for axis in self.axes]
        table = None
        if self.table:
            given = {name for name, _ in settings} | {axis.name for axis in axes}
            reading = Reading(self.encoding, DECIMAL_MARKS[self.decimal], self.sheet, given)
            table = Table(self.table, EntryNames(model._poser.parameters), reading)
        with self._naming_the_model():
            return ModelSource(model, settings, axes, table, self.report)

    @contextmanager
    def _naming_the_model(self) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            raise ValueError(f"{self.file}: {error}") from None

    def _protect(self, inputs: Collection[Path]) -> None:
        """Raise ValueError if an output would overwrite one of these files."""
        for option, path in (("--out", self.out_file), ("--plot", self.plot)):
            if path:
                check_not_input(option, path, inputs)


def check_not_input(option: str, path: Path, inputs: Iterable[Path]) -> None:
    """Raise ValueError if this option's file is one of the inputs."""
    for given in filter(Path.exists, inputs):
        if path.exists() and path.samefile(given):
            raise ValueError(f"{option} {path} would overwrite the input {given}; choose another name")


def check_output(option: str, path: Path, suffixes: Collection[str]) -> None:
    """Raise ValueError if this option's file could not be written."""
    if path.suffix.lower() not in suffixes:
        raise ValueError(f"{option} {path}: the name must end in one of {', '.join(suffixes)}")
    folder = path.resolve().parent
    if not folder.is_dir():
        raise ValueError(f"{option} {path}: the folder {folder} does not exist")
    if path.exists() and not path.is_file():
        raise ValueError(f"{option} {path}: it is not a regular file")
    is_read_only = path.exists() and not os.access(path, os.W_OK)
    if is_read_only or not os.access(folder, os.W_OK):
        raise ValueError(f"{option} {path}: there is no permission to write it")


def run_solve(request: Request) -> int:
    """Solve the request's instances, write and draw their rows, print a summary, and return the exit code."""
    source = request.source()
    check_count(source)
    if request.out_file and request.out_file.suffix.lower() == ".xlsx":
        first_row = source.chunk(0, min(source.count, 1)).unsolved()
        check_sheet_size(source.count, first_row.num_columns)
    summary = Summary(source)
    job = Job(request.options, Deadline(request.options.time_limit))
    drawing = _Drawing(source, request.file.name, request.plot) if request.plot else None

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
        _write(request, _observed(chunks, summary, drawing), checkpoint)

    click.echo(str(summary), err=request.to_stdout)
    if drawing:
        drawing.save(summary.counts)
    if summary.counts.total() > 1 and not (request.out or request.plot):
        click.echo("note: --out FILE keeps every row, and --plot FILE draws them", err=True)
    return 0 if summary.all_definite else 1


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


def _observed(chunks: Iterator[pa.Table], summary: Summary, drawing: "_Drawing | None") -> Iterator[pa.Table]:
    """Pass on the chunks, once the summary and the drawing have seen them."""
    for rows in chunks:
        summary.add(rows)
        if drawing:
            drawing.add(rows)
        yield rows.replace_schema_metadata()  # the details were for the summary alone


def _write(request: Request, chunks: Iterator[pa.Table], checkpoint: Checkpoint | None) -> None:
    """Go through all the chunks, and write them wherever the request says."""
    if request.out_file and checkpoint:
        write = WRITERS[request.out_file.suffix.lower()]
        with replacing(request.out_file.resolve(), checkpoint.folder / "output.tmp") as file:
            write(chunks, file)
    elif request.to_stdout:
        write_csv(chunks, sys.stdout.buffer)
    else:
        for _ in chunks:
            pass


class _Drawing:
    """The picture of `--plot`, kept apart from the run: whatever goes wrong with it, the results are finished first."""

    def __init__(self, source: Source, title: str, path: Path) -> None:
        self._path = path
        self._failure = ""
        with self._deferring_failure():
            with _without_users_settings():
                from jaxslr.cli.plots import Plot  # matplotlib is slow to import
            self._plot = Plot(source, title, path)

    def add(self, rows: pa.Table) -> None:
        """Take in the next rows of the output."""
        if not self._failure:
            with self._deferring_failure():
                self._plot.add(rows)

    def save(self, counts: Counter[str]) -> None:
        """Write the picture. Raise ValueError if any step of it has failed."""
        if not self._failure:
            with self._deferring_failure():
                self._plot.save(counts)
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

"""The arguments of `jaxslr solve`, checked against each other before any work is done."""

import os
import sys
from collections import Counter, deque
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import ExitStack, chdir, closing, contextmanager
from dataclasses import asdict, dataclass
from itertools import product
from pathlib import Path

import click
import pyarrow as pa

from jaxslr.cli.checkpoint import Checkpoint, checkpointing
from jaxslr.cli.grid import Axis
from jaxslr.cli.interrupts import check_interrupt
from jaxslr.cli.sources import ArraySource, ModelSource, Source
from jaxslr.cli.summary import Summary
from jaxslr.cli.sweep import Job, Report, check_count, chunk_size_for, dask_cluster, solved_rows
from jaxslr.io.output import WRITERS, check_sheet_size, replacing, write_csv
from jaxslr.io.spelling import shortened
from jaxslr.io.table import DECIMAL_MARKS, Reading, Table
from jaxslr.model import Model
from jaxslr.model.answers.scenarios import EntryNames, proper_name
from jaxslr.options import Deadline, Options
from jaxslr.runtime.executor import worker_count
from jaxslr.runtime.progress import progress_bar

_PICTURES = (".png", ".svg", ".pdf")


@dataclass(frozen=True)
class Request:
    """The fields are the command's options."""

    file: Path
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
        self._protect([self.file, self.table])
        if self.out_file:
            self._check_output("--out", self.out_file, WRITERS)
        if self.plot:
            self._check_output("--plot", self.plot, _PICTURES)

    @property
    def to_stdout(self) -> bool:
        return self.out == Path("-")

    @property
    def out_file(self) -> Path | None:
        return None if self.to_stdout else self.out

    def source(self) -> Source:
        """Read the input files."""
        suffix = self.file.suffix.lower()
        if suffix not in (".toml", ".json", ".npz"):
            raise ValueError(f"{self.file}: the problem must be a .toml model, or a .json or .npz file")
        if suffix != ".toml":
            if self.settings or self.axes or self.table:
                raise ValueError(f"{self.file} has no parameters; --set, --sweep and --table need a .toml model")
            return ArraySource(self.file, self.report)
        model = Model.load(self.file)
        self._protect(model._digests)
        with self._about_the_model():
            settings = [(proper_name(model._poser, name, "set"), value) for name, value in self.settings]
            axes = [axis._replace(name=proper_name(model._poser, axis.name, "swept")) for axis in self.axes]
        given = {name for name, _ in settings} | {axis.name for axis in axes}
        reading = Reading(self.encoding, DECIMAL_MARKS[self.decimal], self.sheet, given)
        table = Table(self.table, EntryNames(model._poser.parameters), reading) if self.table else None
        with self._about_the_model():
            return ModelSource(model, settings, axes, table, self.report)

    @contextmanager
    def _about_the_model(self) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            raise ValueError(f"{self.file}: {error}") from None

    def _protect(self, inputs: Iterable[Path | None]) -> None:
        for given, (option, path) in product(inputs, {"--out": self.out_file, "--plot": self.plot}.items()):
            if given and path and given.exists() and path.exists() and path.samefile(given):
                raise ValueError(f"{option} {path} would overwrite the input {given}; choose another name")

    def _check_output(self, option: str, path: Path, suffixes: Collection[str]) -> None:
        if path.suffix.lower() not in suffixes:
            raise ValueError(f"{option} {path}: the name must end in one of {', '.join(suffixes)}")
        folder = path.resolve().parent
        if not folder.is_dir():
            raise ValueError(f"{option} {path}: the folder {folder} does not exist")
        if path.exists() and not path.is_file():
            raise ValueError(f"{option} {path}: it is not a regular file")
        if not os.access(folder, os.W_OK) or (path.exists() and not os.access(path, os.W_OK)):
            raise ValueError(f"{option} {path}: there is no permission to write it")


_OWN_SETTINGS = {"MPLBACKEND": "agg", "MATPLOTLIBRC": os.devnull}


class Drawing:
    def __init__(self, source: Source, title: str, path: Path) -> None:
        self._path = path
        self._failure = ""
        with self._guarded():
            with _without_users_settings():
                from jaxslr.cli.plots import Plot
            self._plot = Plot(source, title, path)

    def add(self, rows: pa.Table) -> None:
        if not self._failure:
            with self._guarded():
                self._plot.add(rows)

    def save(self, counts: Counter[str]) -> None:
        """Write the picture. Raises ValueError if any step of it has failed."""
        if not self._failure:
            with self._guarded():
                self._plot.save(counts)
        if self._failure:
            raise ValueError(f"the results are complete, but {self._path} could not be drawn: {self._failure}")

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self._failure = shortened(str(error) or type(error).__name__)


@contextmanager
def _without_users_settings() -> Iterator[None]:
    """On import, matplotlib reads the environment and the current folder, and a bad setting in either stops it."""
    earlier = {name: os.environ[name] for name in _OWN_SETTINGS if name in os.environ}
    os.environ.update(_OWN_SETTINGS)
    try:
        with chdir(Path(__file__).parent):
            yield
    finally:
        for name in _OWN_SETTINGS:
            del os.environ[name]
        os.environ.update(earlier)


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

"""The arguments of `jaxslr solve`, checked, and the instances that they describe."""

import os
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path

from jaxslr.cli.sources import ArraySource, Axis, ModelSource, Source, load_model
from jaxslr.io.output import WRITERS
from jaxslr.io.sheet import Reading
from jaxslr.io.table import DECIMAL_MARKS, Table
from jaxslr.model import Model
from jaxslr.model.answers.changes import Explorer, Span
from jaxslr.model.answers.layout import Layout
from jaxslr.model.answers.scenarios import check_plans, parameter_name, varying_name
from jaxslr.model.declarations.titles import EntryNames
from jaxslr.options import Options

_PICTURE_SUFFIXES = (".png", ".svg", ".pdf")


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
    proof: Path | None
    report: Collection[str]
    fix: Sequence[tuple[str, float]]
    plans: int | None
    show: Sequence[str]
    changes: Sequence[tuple[str, float, float]]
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
        if self.changes:
            self._check_changes()
        if self.resume and not self.out_file:
            raise ValueError("--resume needs --out FILE, beside which the finished chunks are kept")
        if not self.table and (self.sheet or self.encoding or self.decimal):
            raise ValueError("--sheet, --encoding and --decimal describe a --table, but none is given")
        self._protect([self.file, self.table] if self.table else [self.file])
        if self.out_file:
            check_output("--out", self.out_file, [*WRITERS, ".xlsx"])
        if self.plot:
            check_output("--plot", self.plot, _PICTURE_SUFFIXES)
        if self.proof:
            check_output("--proof", self.proof, [".json"])
            if self.plans:
                raise ValueError("--proof is for the best plan alone, and does not go with --plans")
            if self.out_file and self.proof.resolve() == self.out_file.resolve():
                raise ValueError("--proof and --out name one file; give each its own")

    @property
    def to_stdout(self) -> bool:
        return self.out == Path("-")

    @property
    def out_file(self) -> Path | None:
        return None if self.to_stdout else self.out

    def source(self) -> Source:
        """Read the input files, and return the instances that they describe."""
        model = self._model()
        return self._model_source(model) if model else ArraySource(self.file, self.report)

    def explorer(self) -> Explorer:
        """Read the model, and return what follows it along the range of --changes."""
        model = self._model()
        assert model
        [(text, low, high)] = self.changes
        with self._naming_the_model():
            settings = dict(self._proper_settings(model))
            model = model._shaped_by(settings)
            span = Span(varying_name(model._poser, text, "given a range"), low, high)
            poser = model._fixing(self.fix, settings, [span.name])._poser
            return Explorer(poser, span, settings, Layout.planned(poser, (), self.show or None))

    def fingerprint(self) -> dict[str, str]:
        """Return the options that must stay the same when a run is resumed, as text."""
        options = asdict(self.options)
        options |= {"sheet": self.sheet, "encoding": self.encoding, "decimal": self.decimal}
        options["report"] = ",".join(self.report) or None
        options |= {"plans": self.plans, "show": ",".join(self.show) or None}
        options["fix"] = " ".join(f"{name}={value!r}" for name, value in sorted(self.fix)) or None
        return {f"--{name.replace('_', '-')}": str(value) for name, value in options.items()}

    def _check_changes(self) -> None:
        if len(self.changes) > 1:
            raise ValueError("--changes follows one parameter; give the others one value each, with --set")
        others = {
            "--sweep": self.axes,
            "--table": self.table,
            "--plans": self.plans,
            "--proof": self.proof,
            "--report": self.report,
            "--resume": self.resume,
            "--workers": self.workers,
            "--scheduler": self.scheduler,
            "--chunk-size": self.chunk_size,
        }
        for option, given in others.items():
            if given:
                raise ValueError(f"--changes chooses its own instances and columns, and does not go with {option}")

    def _model(self) -> Model | None:
        """Return the file's model, or None if it holds arrays."""
        model = load_model(self.file, self.maximize, self.minimize)
        if model:
            self._protect(model._digests)
        elif self.settings or self.axes or self.table:
            raise ValueError(f"{self.file} has no parameters; --set, --sweep and --table need a .toml model")
        elif self.fix or self.plans or self.show or self.changes:
            raise ValueError(f"{self.file} has no names; --fix, --plans, --show and --changes need a model or a base")
        return model

    def _proper_settings(self, model: Model) -> list[tuple[str, float]]:
        return [(parameter_name(model._poser, name), value) for name, value in self.settings]

    def _model_source(self, model: Model) -> ModelSource:
        with self._naming_the_model():
            settings = self._proper_settings(model)
            model = model._shaped_by(dict(settings))
            axes = [axis._replace(name=varying_name(model._poser, axis.name, "swept")) for axis in self.axes]
        table = None
        if self.table:
            given = {name for name, _ in settings} | {axis.name for axis in axes}
            reading = Reading(self.encoding, DECIMAL_MARKS[self.decimal], self.sheet, given)
            table = Table(self.table, EntryNames(model._poser.parameters), reading)
        with self._naming_the_model():
            varying = [*(table.parameters if table else ()), *(axis.name for axis in axes)]
            model = model._fixing(self.fix, dict(settings), varying)
            check_plans(model._poser, self.plans)
            layout = Layout.planned(model._poser, self.report, self.show or None)
            return ModelSource(model, settings, axes, table, layout, self.plans)

    @contextmanager
    def _naming_the_model(self) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            raise ValueError(f"{self.file}: {error}") from None

    def _protect(self, inputs: Collection[Path]) -> None:
        """Raise ValueError if an output would overwrite one of these files."""
        for option, path in (("--out", self.out_file), ("--plot", self.plot), ("--proof", self.proof)):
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

"""The arguments of `jaxslr solve`, checked against each other before any work is done."""

import os
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import product
from pathlib import Path

from jaxslr.io.table import DECIMAL_MARKS, Reading, Table
from jaxslr.model import Model
from jaxslr.model.names import EntryNames, proper_name
from jaxslr.options import Options
from jaxslr.sweep.arrays import ArraySource
from jaxslr.sweep.grid import Axis
from jaxslr.sweep.output import WRITERS
from jaxslr.sweep.scenarios import ModelSource
from jaxslr.sweep.source import Source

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

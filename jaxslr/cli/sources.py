"""Where a run's instances come from: a model with its table, `--set` and `--sweep`, or a file of arrays."""

import hashlib
import logging
import math
import re
from collections.abc import Collection, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
import pyarrow as pa
from jaxtyping import Float, Int

from jaxslr import fields
from jaxslr.bases import is_base
from jaxslr.io.arrays import read_arrays
from jaxslr.io.files import digest_of
from jaxslr.io.output import Column, Details, Prices, tabulate
from jaxslr.io.spelling import quoted, shortened
from jaxslr.io.table import Scenarios, Table
from jaxslr.model import Model
from jaxslr.model.answers.layout import Layout
from jaxslr.model.answers.scenarios import Cases, Job, varying_name, without_answers
from jaxslr.model.posing.poser import Poser
from jaxslr.options import Deadline
from jaxslr.problem import Problem
from jaxslr.result import Result
from jaxslr.sizes import LEAST_LARGE_REGION

log = logging.getLogger(__name__)

_MOST_LABELS = 10_000  # on a plot's axis


# The values of --set and --sweep


class Axis(NamedTuple):
    """One swept parameter: the listed values, or `size` evenly spaced ones from the first to the last."""

    name: str
    listed: tuple[float, ...]
    size: int
    labels: Sequence[str] = ()  # in place of values, for a plot of the members of a set or the rows of a table

    @classmethod
    def labelled(cls, name: str, labels: Sequence[str]) -> "Axis":
        """Return an axis that has a position for each label."""
        return cls(name, tuple(range(len(labels))), len(labels), labels)

    @classmethod
    def parse(cls, text: str) -> "Axis":
        """Read NAME=START:STOP:COUNT or NAME=V1,V2,..."""
        name, values = _split(text, "NAME=START:STOP:COUNT or NAME=V1,V2,...")
        if ":" not in values:
            listed = _values_of(values)
            _check_commas(values, listed)
            return cls(name, listed, len(listed))
        if values.count(":") != 2:
            raise ValueError("a range is START:STOP:COUNT")
        start, stop, count = map(_number, values.split(":"))
        if not math.isfinite(stop - start):
            raise ValueError("START and STOP must be finite")
        if not (count >= 1 and count.is_integer()):
            raise ValueError("in START:STOP:COUNT, COUNT is the number of values, a whole number of at least 1")
        ends = (start,) if count == 1 else (start, stop)
        return cls(name, ends, int(count))

    @property
    def is_range(self) -> bool:
        """Whether only the ends are listed."""
        return self.size > len(self.listed)

    def at(self, index: Int[np.ndarray, " rows"]) -> Float[np.ndarray, " rows"]:
        """Return the values at these positions. A range gives those of `np.linspace`, without making them all."""
        if not self.is_range:
            return np.array(self.listed)[index]
        start, stop = self.listed
        last = self.size - 1
        step = (stop - start) / last
        return np.where(index == last, stop, index * step + start)

    def __str__(self) -> str:
        if self.is_range:
            start, stop = self.listed
            return f"{self.name}={start!r}:{stop!r}:{self.size}"
        return f"{self.name}={','.join(map(repr, self.listed))}"


def parse_span(text: str) -> tuple[str, float, float]:
    """Read NAME=FROM:TO."""
    name, ends = _split(text, "NAME=FROM:TO")
    if ends.count(":") != 1:
        raise ValueError("write it as NAME=FROM:TO")
    low, high = map(_number, ends.split(":"))
    return name, low, high


def parse_setting(text: str) -> tuple[str, float]:
    """Read NAME=VALUE."""
    name, value = split_setting(text)
    return name, _number(value)


def split_setting(text: str) -> tuple[str, str]:
    """Return the two sides of NAME=VALUE."""
    return _split(text, "NAME=VALUE")


def _check_commas(text: str, listed: tuple[float, ...]) -> None:
    """Refuse a list whose commas may stand inside its numbers, as in 1,000,2,000 or 0,5,1,5."""
    as_thousands = _values_of(re.sub(r"(?<![\d.eE])([1-9]\d?),(\d{3})(?![\d.eE])", r"\1\2", text))
    may_be_thousands = _rises(as_thousands) and not _rises(listed)
    has_leading_zero = re.search(r",0\d", text) and not re.match(r"0\d", text)
    has_two_kinds_of_comma = re.search(r"\d,\d", text) and ", " in text and "." not in text
    if may_be_thousands or has_leading_zero or has_two_kinds_of_comma or _may_be_decimals(text, listed):
        raise ValueError("a comma may stand between values or inside one; write them as 1000.0,2000.0 or 0.5,1.5")


def _may_be_decimals(text: str, listed: tuple[float, ...]) -> bool:
    """Tell whether a list repeats a value as it stands, but rises if every other comma is a decimal mark."""
    comes_in_pairs = re.fullmatch(r"-?\d+,\d+(, ?-?\d+,\d+)+", text)
    if not comes_in_pairs or len(set(listed)) == len(listed):
        return False
    return _rises(_values_of(re.sub(r"(\d+),(\d+)", r"\1.\2", text)))


def _rises(values: Sequence[float]) -> bool:
    return len(values) > 1 and all(earlier < later for earlier, later in pairwise(values))


def _values_of(text: str) -> tuple[float, ...]:
    return tuple(_number(item) for item in text.split(","))


def _split(text: str, form: str) -> tuple[str, str]:
    """Return what stands before and after the last equals sign. `form` shows the user what is expected."""
    name, _, value = text.rpartition("=")
    if not name.strip() or not value.strip():
        raise ValueError(f"write it as {form}")
    return name.strip(), value.strip()


def _number(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if math.isnan(value):
        raise ValueError(f"{quoted(text)} is not a number")
    return value


# Sources


class Chunk(Protocol):
    """Consecutive instances. It is picklable, so that a worker can solve it."""

    def solve(self, job: Job) -> pa.Table:
        """Return the chunk's rows, with all their columns. Any work beside the solver's keeps to the deadline."""

    def continued(self, rows: pa.Table, before: pa.Table, job: Job) -> pa.Table:
        """Return its rows as they are after the last row of the chunk before."""

    def unsolved(self) -> pa.Table:
        """Return the rows that it gets if the time limit comes first."""

    def problem(self, deadline: Deadline) -> Problem:
        """Return its instances."""


class Source(Protocol):
    """Instances in the order of the output."""

    count: int
    layout: Layout
    base_columns: int  # the first variables, which come from a base
    plans: int | None  # the most rows of an instance, if its rows have a rank
    coefficients: int  # of one instance
    has_table: bool
    fingerprint: dict[str, str]  # all that decides the instances, under names that the user knows

    @property
    def axes(self) -> Sequence[Axis]:
        """What varies, the slowest first, if a plot can show it all."""

    @property
    def keys(self) -> Sequence[int]:
        """The places of the columns that tell rows apart."""

    def chunk(self, start: int, stop: int) -> Chunk:
        """Return the instances from `start` up to `stop`."""

    def place(self, position: int) -> str:
        """Say where the user finds this instance."""


def load_model(path: Path, maximize: str | None, minimize: str | None) -> Model | None:
    """Return the model of a .toml file or of a base, with this objective if one is given. Other files have none."""
    if maximize is not None and minimize is not None:
        raise ValueError("give only one of --maximize and --minimize")
    objective = {key: text for key, text in dict(maximize=maximize, minimize=minimize).items() if text is not None}
    if path.suffix.lower() == ".toml":
        return Model._load(path, objective)
    if is_base(path):
        return Model(base=path, maximize=maximize, minimize=minimize)
    if path.suffix.lower() not in (".json", ".npz"):
        raise ValueError(
            f"{path}: the problem must be a .toml model; a base in .mps, .lp, .xml, .sbml or .json, perhaps gzipped;"
            " or a .json or .npz file of arrays"
        )
    if objective:
        raise ValueError(f"{path} has no names; --maximize and --minimize need a model or a base")
    return None


class ModelSource:
    """A model's instances. The members of `for_each` vary slowest, then the table's rows, and the last axis fastest."""

    def __init__(
        self,
        model: Model,
        settings: Sequence[tuple[str, float]],
        axes: Sequence[Axis],
        table: Table | None,
        layout: Layout,
        plans: int | None,
    ) -> None:
        poser = model._poser
        in_table = table.parameters if table else {}
        origins = {
            "from the table": [varying_name(poser, name, "in a table") for name in in_table],
            "swept": [axis.name for axis in axes],
            "set": [name for name, _ in settings],
        }
        _check_given_once(origins)
        self._model = model
        self._settings = dict(settings)
        self._grid = axes
        self._table = table
        self._each = poser.each
        self._members = len(self._each.set) if self._each else 1
        self._rows = len(table) if table else 1
        self._shape = (self._members, self._rows, *(axis.size for axis in axes))
        self.count = math.prod(self._shape)
        self.has_table = table is not None
        self.layout = layout
        self.plans = plans
        self.base_columns = len(model._base.columns) if model._base else 0

        given = {name for names in origins.values() for name in names}
        self.coefficients = _coefficients(poser, given - self._settings.keys()) + layout.report.width
        if plans:  # each rank solves a part for each integer
            self.coefficients *= plans * int(poser.symbols.integrality().sum())
        single = {name: value for name, value in model.parameters.items() if name not in model._over}
        defaults = {name: value for name, value in single.items() if name not in given}
        self.fingerprint = {
            **_model_digests(model),
            "the table": table.digest if table else "none",
            "--sweep": " ".join(map(str, axes)) or "none",
            **{f"parameter {name}": repr(value) for name, value in (defaults | self._settings).items()},
        }
        if table:
            _note_origins(origins, defaults)

    @property
    def axes(self) -> Sequence[Axis]:
        if max(self._members, self._rows) > _MOST_LABELS:
            return []
        labelled = []
        if self._each:
            labelled.append(Axis.labelled(self._each.set.name, list(self._each.set)))
        if self._table:
            labelled.append(Axis.labelled("", self._table.labels()))
        varying = [axis for axis in (*labelled, *self._grid) if axis.size > 1]
        return varying or labelled[:1]

    @property
    def keys(self) -> Sequence[int]:
        cases = self.chunk(0, 1).cases
        carried = bool(self._each) + len(cases.scenarios.carried)
        parameters = [name for name, _ in cases.parameter_columns(self._model._poser.parameters)]
        varying = [carried + k for k, name in enumerate(parameters) if name in cases.scenarios.values]
        rank = [carried + len(parameters)] if self.plans else []
        return [*range(carried), *varying, *rank]

    def chunk(self, start: int, stop: int) -> "ModelChunk":
        members, rows, *grid_positions = np.unravel_index(np.arange(start, stop), self._shape)
        scenarios = self._table.take(rows) if self._table else Scenarios({}, [], {})
        for axis, positions in zip(self._grid, grid_positions):
            scenarios.values[axis.name] = axis.at(positions)
        cases = Cases(self._settings, scenarios, members, self.layout.report, self.plans, in_detail=self.count == 1)
        return ModelChunk(self._model, cases, follows=start % (self.count // self._members) > 0)

    def place(self, position: int) -> str:
        member, row, *_ = np.unravel_index(position, self._shape)
        parts = [] if self._table else [f"instance {position + 1:,}"]
        if self._each:
            parts.append(f"{self._each.name} = {shortened(self._each.set[member], 60)}")
        if self._table:
            [number] = self._table.row_numbers(np.array([row]))
            parts.append(f"row {number} of the table")
        return ", ".join(parts)


class ModelChunk(NamedTuple):
    """Some instances of a model, which are posed where they are solved."""

    model: Model
    cases: Cases
    follows: bool  # the chunk before ends with the member of `for_each` that this one begins with

    def solve(self, job: Job) -> pa.Table:
        return self.cases.solve(self.model._poser, job)

    def continued(self, rows: pa.Table, before: pa.Table, job: Job) -> pa.Table:
        return self.cases.continued(self.model._poser, rows, before, job) if self.follows else rows

    def unsolved(self) -> pa.Table:
        return self.cases.unsolved(self.model._poser)

    def problem(self, deadline: Deadline) -> Problem:
        return self.cases.pose(self.model._poser, deadline).problem


def _coefficients(poser: Poser, varying: Collection[str]) -> int:
    """Return how many numbers each instance adds to a chunk.

    A large region's instances share their LPs, which repays longer chunks. So one that they all have is not counted,
    and of their other fields, few of which vary, only as much as their answers hold.
    """
    size = poser.at_defaults.size
    entries = size.rows * size.variables
    if entries >= LEAST_LARGE_REGION and poser.shares_matrices(varying):
        return size.numbers(nonzeros=0) // 8
    return size.numbers(entries if size.fits_dense_kernels else poser.at_defaults.nonzeros)


def _model_digests(model: Model) -> dict[str, str]:
    """Return digests of all that a model holds, but for its single parameters. Stored sweeps depend on their form."""
    statement: tuple = (model.sense, model.objective, model.subject_to, model.variables, list(model.parameters))
    # A stored sweep may have taken a percent sign for a remainder, and is then of another model.
    statement += tuple(model._percentages)
    sets_of_parameters = {name: [each.name for each in sets] for name, sets in model._over.items()}
    indexing = (dict(model.sets), sets_of_parameters, dict(model.expressions), model.for_each)
    if any(indexing):  # a model without any keeps the digest that the first release gave it
        statement += indexing
    if model._base:
        statement += (dict(model.limits), model._has_own_objective)
    digests = {f"the data in {path.name}": digest for path, digest in model._digests.items()}
    digests["the model"] = hashlib.sha256(repr(statement).encode()).hexdigest()
    for name in model._over:
        digests[f"the values of {name}"] = hashlib.sha256(model.parameters[name].tobytes()).hexdigest()
    return digests


def _check_given_once(origins: dict[str, list[str]]) -> None:
    """Raise ValueError for a parameter that gets its values in two ways."""
    seen: dict[str, str] = {}
    for how, names in origins.items():
        for name in names:
            if name in seen:
                raise ValueError(f"parameter {shortened(name)} is given twice: {seen[name]}, and {how}")
            seen[name] = how


def _note_origins(origins: dict[str, list[str]], defaults: dict[str, float]) -> None:
    """Tell the user where each parameter gets its values."""
    origins = origins | {"kept at their defaults": [f"{name} = {value:.10g}" for name, value in defaults.items()]}
    listed = [f"{how}: {shortened(', '.join(names), 300)}" for how, names in origins.items() if names]
    log.info("parameters " + "; ".join(listed))


class ArraySource:
    """The batch in a .json or .npz file, flattened with its last axis fastest."""

    axes: Sequence[Axis] = ()
    has_table = False
    base_columns = 0
    plans: int | None = None
    keys: Sequence[int] = ()

    def __init__(self, path: Path, report: Collection[str]) -> None:
        self._arrays, self._settings = read_arrays(path)
        self._report = report
        if "expressions" in report:
            log.warning(f"{path} has no expressions to report; only a model can")
        self.count = math.prod(fields.batch_shape(self._arrays))
        self.layout = Layout.of_arrays(self._arrays["num"].shape[-1])
        self.coefficients = 0
        for name, core_axes in fields.CORE_AXES.items():
            array = self._arrays[name]
            self.coefficients += math.prod(array.shape[array.ndim - len(core_axes) :])
        self.fingerprint = {"the problem file": digest_of(path)}

    def chunk(self, start: int, stop: int) -> "ArrayChunk":
        arguments = fields.select(self._arrays, np.arange(start, stop))._asdict()
        for name, array in self._arrays.items():
            is_shared = array.ndim == len(fields.CORE_AXES[name])
            if is_shared and name != "c0":  # shared fields travel once, and c0 always carries the batch axis
                arguments[name] = array
        return ArrayChunk(arguments | self._settings, self._report, in_detail=self.count == 1)

    def place(self, position: int) -> str:
        return f"instance {position + 1:,}"


class ArrayChunk(NamedTuple):
    """Some instances of a file of arrays."""

    arguments: dict[str, Any]  # of Problem
    report: Collection[str]
    in_detail: bool  # for the terminal, if there is just one instance

    def solve(self, job: Job) -> pa.Table:
        problem = self.problem(job.deadline)
        result = job.solve(problem)
        if not (self.report or self.in_detail):
            return self._rows(result, [])
        prices = Prices.of_rows(problem, result)
        labels = self._constraint_names("{kind},{row}")
        rows = self._rows(result, prices.columns(labels, self.report))
        if not self.in_detail:
            return rows
        ratios = [("", value) for value in problem.ratios(result.x)[0].tolist()]
        described = list(zip(labels, self._constraint_names("A_{kind}[{row}]")))
        return Details(ratios, prices.binding(described)).attached(rows)

    def problem(self, deadline: Deadline) -> Problem:
        return Problem(**self.arguments)

    def continued(self, rows: pa.Table, before: pa.Table, job: Job) -> pa.Table:
        return rows  # a file of arrays has no order to follow

    def unsolved(self) -> pa.Table:
        count = len(self.arguments["c0"])
        labels = self._constraint_names("{kind},{row}") if self.report else []
        prices = Prices.unknown(count, len(labels))
        result = without_answers(count, self.arguments["num"].shape[-1], self.arguments["sense"])
        return self._rows(result, prices.columns(labels, self.report))

    def _rows(self, result: Result, reported: Sequence[Column]) -> pa.Table:
        variables = [f"x[{k}]" for k in range(result.x.shape[-1])]
        return tabulate(result, variables, self.arguments["integrality"], reported=reported)

    def _constraint_names(self, pattern: str) -> list[str]:
        """Return a name for each row of A_ub, and then for each row of A_eq."""
        names = []
        for kind in ("ub", "eq"):
            rows = self.arguments[f"b_{kind}"].shape[-1]
            names += [pattern.format(kind=kind, row=row) for row in range(rows)]
        return names

"""What a run needs to know of the place that its instances come from."""

import hashlib
import json
import logging
import math
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
import pyarrow as pa

from jaxslr import fields
from jaxslr.cli.grid import Axis
from jaxslr.io.columns import Column, Details, Prices, tabulate
from jaxslr.io.files import digest_of, read_text, reading_as
from jaxslr.io.spelling import shortened, unknown
from jaxslr.io.table import Scenarios, Table
from jaxslr.model import Model
from jaxslr.model.answers.report import Report
from jaxslr.model.answers.scenarios import Cases, proper_name
from jaxslr.options import Deadline
from jaxslr.problem import Problem
from jaxslr.result import Result, Status
from jaxslr.runtime.layout import Size
from jaxslr.steps.results import NOT_STARTED

log = logging.getLogger(__name__)

Solver = Callable[[Problem], Result]


class Chunk(Protocol):
    """Consecutive instances. It is picklable, so that a worker can solve it."""

    def solve(self, solver: Solver, deadline: Deadline) -> pa.Table:
        """The chunk's rows of the output. Any work beside the solver's keeps to the deadline."""

    def unsolved(self) -> pa.Table:
        """Its rows if the time limit comes first."""


class Source(Protocol):
    """Instances in the order of the output."""

    count: int
    variables: int
    has_table: bool
    # The number of coefficients in one instance.
    weight: int
    # All that decides the instances, under names that the user knows.
    fingerprint: dict[str, str]

    @property
    def axes(self) -> Sequence[Axis]:
        """What varies, the slowest first, if a plot can show it all."""

    def chunk(self, start: int, stop: int) -> Chunk: ...

    def place(self, position: int) -> str:
        """Where the user finds this instance."""


def out_of_time(count: int, variables: int, sense: str) -> Result:
    """The results of instances that were never started."""
    nothing = np.full((count, variables), np.nan)
    bound = np.full(count, np.inf if sense == "max" else -np.inf)
    return Result(
        status=np.full(count, Status.TIME_LIMIT),
        message=np.full(count, NOT_STARTED, object),
        x=nothing,
        value=nothing[:, 0],
        bound=bound,
        nodes=np.zeros(count, int),
        verified=np.zeros(count, bool),
        dual_ub=nothing[:, :0],
        dual_eq=nothing[:, :0],
    )


_MOST_LABELS = 10_000  # on a plot's axis


class ModelSource:
    """The members of `for_each` vary slowest, then the table's rows, and the last axis fastest."""

    def __init__(
        self,
        model: Model,
        settings: Sequence[tuple[str, float]],
        axes: Sequence[Axis],
        table: Table | None,
        report: Collection[str],
    ) -> None:
        poser = model._poser
        origins = {
            "from the table": [proper_name(poser, name, "in a table") for name in (table.parameters if table else ())],
            "swept": [axis.name for axis in axes],
            "set": [name for name, _ in settings],
        }
        _check_once(origins)
        self._model = model
        self._settings = dict(settings)
        self._grid = axes
        self._table = table
        self._each = poser.each
        self._report = Report.planned(poser, report)
        self._shape = (len(self._each.set) if self._each else 1, len(table) if table else 1, *(a.size for a in axes))
        self.count = math.prod(self._shape)
        self.has_table = table is not None
        self.variables = poser.symbols.columns
        self.weight = poser.at_defaults.coefficients + self._report.width
        Size.checked(*poser.at_defaults.size)

        unlisted = {name for names in origins.values() for name in names} | model._over.keys()
        defaults = {name: value for name, value in model.parameters.items() if name not in unlisted}
        self.fingerprint = {
            **_fingerprint(model),
            "the table": table.digest if table else "none",
            "--sweep": " ".join(map(str, axes)) or "none",
            **{f"parameter {name}": repr(value) for name, value in (defaults | self._settings).items()},
        }
        origins["kept at their defaults"] = [f"{name} = {value:.10g}" for name, value in defaults.items()]
        if table:
            listed = (f"{how}: {shortened(', '.join(names), 300)}" for how, names in origins.items() if names)
            log.info("parameters " + "; ".join(listed))

    @property
    def axes(self) -> Sequence[Axis]:
        if max(self._shape[:2]) > _MOST_LABELS:
            return []
        each = [Axis.labelled(self._each.set.name, [*self._each.set])] if self._each else []
        rows = [Axis.labelled("", self._table.labels())] if self._table else []
        axes = [*each, *rows, *self._grid]
        return [axis for axis in axes if axis.size > 1] or axes[: len(each + rows)][:1]

    def chunk(self, start: int, stop: int) -> "ModelChunk":
        members, rows, *places = np.unravel_index(np.arange(start, stop), self._shape)
        scenarios = self._table.take(rows) if self._table else Scenarios({}, [], {})
        scenarios.values.update({axis.name: axis.at(place) for axis, place in zip(self._grid, places)})
        return ModelChunk(self._model, Cases(self._settings, scenarios, members, self._report, self.count == 1))

    def place(self, position: int) -> str:
        member, row, *_ = np.unravel_index(position, self._shape)
        places = [f"{self._each.name} = {shortened(self._each.set[member], 60)}"] if self._each else []
        if self._table:
            return ", ".join([*places, f"row {self._table.row_numbers(np.array([row]))[0]} of the table"])
        return ", ".join([f"instance {position + 1:,}", *places])


class ModelChunk(NamedTuple):
    model: Model
    cases: Cases

    def solve(self, solver: Solver, deadline: Deadline) -> pa.Table:
        return self.cases.solve(self.model._poser, solver, deadline)

    def unsolved(self) -> pa.Table:
        poser = self.model._poser
        count = len(self.cases.members)
        result = out_of_time(count, poser.symbols.columns, self.model.sense)
        return self.cases.rows(poser, result, self.cases.report.blank_columns(count))


def _fingerprint(model: Model) -> dict[str, str]:
    """Digests of all that a model holds, but for its single parameters."""
    statement: tuple = (model.sense, model.objective, model.subject_to, model.variables, list(model.parameters))
    # A stored sweep may have taken a percent sign for a remainder, and is then of another model.
    statement += (*model._percentages,)
    over = {name: [each.name for each in sets] for name, sets in model._over.items()}
    additions = [dict(model.sets), over, dict(model.expressions), model.for_each]
    contents = {"the model": repr((*statement, *(additions if any(additions) else ()))).encode()}
    contents |= {f"the values of {name}": model.parameters[name].tobytes() for name in model._over}
    tables = {f"the data in {path.name}": digest for path, digest in model._digests.items()}
    return tables | {name: hashlib.sha256(content).hexdigest() for name, content in contents.items()}


def _check_once(origins: dict[str, list[str]]) -> None:
    seen: dict[str, str] = {}
    for how, names in origins.items():
        for name in names:
            if name in seen:
                raise ValueError(f"parameter {shortened(name)} is given twice: {seen[name]}, and {how}")
            seen[name] = how


# Problem's own, repeated so that a bad file is refused without waiting for JAX to load.
_OPTIONAL = dict.fromkeys(["A_ub", "b_ub", "A_eq", "b_eq"])
_DEFAULTS = dict(weights=1, c=0, c0=0, lb=0, ub=math.inf) | _OPTIONAL
_USUAL_WORDS = {"sense": "min", "reduce": "sum"}
_SETTINGS = *_USUAL_WORDS, "integrality"
# What null stands for inside a field. Elsewhere it is a missing value, which fails its instance.
_NULLS = {"lb": -math.inf, "ub": math.inf, "b_ub": math.inf}


class ArraySource:
    """The file's batch, flattened with its last axis fastest."""

    axes: Sequence[Axis] = ()
    has_table = False

    def __init__(self, path: Path, report: Collection[str]) -> None:
        try:
            given = _read_npz(path) if path.suffix.lower() == ".npz" else _read_json(path)
            self._settings = {name: _word(name, given.pop(name, usual)) for name, usual in _USUAL_WORDS.items()}
            self._settings["integrality"] = given.pop("integrality", 0)
            if missing := [name for name in fields.CORE_AXES if name not in _DEFAULTS | given]:
                raise ValueError(f"{', '.join(missing)} must be given")
            self._arrays = fields.checked(_DEFAULTS | given)
            fields.integer_variables(self._settings["integrality"], self._arrays["num"].shape[-1])
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None
        if warning := fields.column_of_limits(_DEFAULTS | given, self._arrays):
            log.warning(warning)
        if "expressions" in report:
            log.warning(f"{path} has no expressions to report; only a model can")
        self.count = math.prod(fields.batch_shape(self._arrays))
        self._report = report
        self.variables = self._arrays["num"].shape[-1]
        self.weight = sum(
            math.prod(self._arrays[name].shape[self._arrays[name].ndim - len(axes) :])
            for name, axes in fields.CORE_AXES.items()
        )
        self.fingerprint = {"the problem file": digest_of(path)}

    def chunk(self, start: int, stop: int) -> "ArrayChunk":
        picked = fields.select(self._arrays, np.arange(start, stop))._asdict()
        # Shared fields travel once. c0 always has the batch axis.
        shared = {
            name: array
            for name, array in self._arrays.items()
            if array.ndim == len(fields.CORE_AXES[name]) and name != "c0"
        }
        return ArrayChunk(picked | shared | self._settings, self._report, self.count == 1)

    def place(self, position: int) -> str:
        return f"instance {position + 1:,}"


class ArrayChunk(NamedTuple):
    arguments: dict[str, Any]
    report: Collection[str]
    in_detail: bool  # for the terminal, if there is just one instance

    def solve(self, solver: Solver, deadline: Deadline) -> pa.Table:
        result = solver(problem := Problem(**self.arguments))
        if not (self.report or self.in_detail):
            return self._rows(result, [])
        prices = Prices.of_rows(problem, result)
        labels = self._labels()
        rows = self._rows(result, prices.columns(labels, self.report))
        if not self.in_detail:
            return rows
        ratios = [("", value) for value in problem.ratios(result.x)[0].tolist()]
        return Details(ratios, prices.binding([*zip(labels, self._labels("A_{}[{}]"))])).attached(rows)

    def unsolved(self) -> pa.Table:
        count = len(self.arguments["c0"])
        labels = self._labels() if self.report else []
        result = out_of_time(count, self.arguments["num"].shape[-1], self.arguments["sense"])
        return self._rows(result, Prices.unknown(count, len(labels)).columns(labels, self.report))

    def _rows(self, result: Result, reported: Sequence[Column]) -> pa.Table:
        variables = [f"x[{k}]" for k in range(result.x.shape[-1])]
        return tabulate(result, variables, self.arguments["integrality"], reported=reported)

    def _labels(self, pattern: str = "{},{}") -> list[str]:
        return [pattern.format(kind, k) for kind in ("ub", "eq") for k in range(self.arguments[f"b_{kind}"].shape[-1])]


def _read_npz(path: Path) -> dict[str, Any]:
    # Unlike np.load, NpzFile takes nothing but an archive.
    with path.open("rb") as file, reading_as(".npz archive"), np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
        return {name: _plain_array(archive, name) for name in _known(archive.files)}


def _plain_array(archive: Any, name: str) -> np.ndarray:
    try:
        return np.asarray(archive[name])
    except ValueError as error:
        cause = "holds pickled Python objects, which are never loaded" if "pickle" in str(error) else "is damaged"
        raise ValueError(f"{name} {cause}; save it as an array of numbers") from None


def _read_json(path: Path) -> dict[str, Any]:
    try:
        document = json.loads(read_text(path), object_pairs_hook=_without_repeats, parse_int=float)
        if not isinstance(document, dict):
            raise ValueError("it must hold one object with Problem's field names, such as num and den")
        names = [name for name in _known(list(document)) if document[name] is not None or name not in _OPTIONAL]
        return {name: document[name] if name in _SETTINGS else _numbers(name, document[name]) for name in names}
    except json.JSONDecodeError as error:
        raise ValueError(f"line {error.lineno}, column {error.colno}: not valid JSON: {error.msg}") from None
    except RecursionError:
        raise ValueError("its brackets are nested too deeply") from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(dict(pairs)) < len(pairs):
        raise ValueError(f"{shortened(Counter(name for name, _ in pairs).most_common(1)[0][0])} is given twice")
    return dict(pairs)


def _numbers(name: str, value: Any) -> Any:
    if isinstance(value, list):
        return [entry if isinstance(entry, float) else _numbers(name, entry) for entry in value]
    if value is None or isinstance(value, float):
        return _NULLS.get(name, math.nan) if value is None else value
    raise ValueError(f"{name} holds {shortened(json.dumps(value), 40)}, which is not a number")


def _known(names: list[str]) -> list[str]:
    for name in names:
        if name not in (*fields.CORE_AXES, *_SETTINGS):
            raise ValueError(unknown("field", name, (*fields.CORE_AXES, *_SETTINGS)))
    return names


def _word(name: str, value: Any) -> Any:
    is_boxed = isinstance(value, np.ndarray) and value.size == 1
    return fields.one_of(name, value.astype(str).item() if is_boxed else value)

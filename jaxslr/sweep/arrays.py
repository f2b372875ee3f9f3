"""Instances from a .json or .npz file with Problem's field names."""

import json
import logging
import math
from collections import Counter
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from jaxslr import fields
from jaxslr.io.columns import Column, tabulate
from jaxslr.io.damage import reading_as
from jaxslr.io.digest import digest_of
from jaxslr.io.encoding import read_text
from jaxslr.io.report import Details, Prices
from jaxslr.io.spelling import shortened, unknown
from jaxslr.options import Deadline
from jaxslr.problem import Problem
from jaxslr.result import Result
from jaxslr.sweep.grid import Axis
from jaxslr.sweep.source import Solver, out_of_time

log = logging.getLogger(__name__)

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

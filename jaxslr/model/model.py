"""The Model class: a checked statement, and the Problems that it stands for."""

import logging
import math
import os
import tomllib
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from importlib import import_module
from numbers import Real
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from jaxslr.fields import REGION, is_float32
from jaxslr.lazy_jax import is_traced
from jaxslr.model.draft import Draft, Sign
from jaxslr.model.forms import Coefficient, namespace
from jaxslr.model.reader import Reader
from jaxslr.model.syntax import parse
from jaxslr.options import NEVER, Deadline
from jaxslr.problem import Problem
from jaxslr.tables.encoding import read_text
from jaxslr.tables.spelling import canonical, quoted, shortened, unknown

Bound = float | str
T = TypeVar("T")

log = logging.getLogger(__name__)

MOST_CHARACTERS = 2_000_000  # in a model's expressions; a file may have four times as many bytes
MOST_COEFFICIENTS = 50_000_000  # in the dense arrays of one instance

_KEYS = ("maximize", "minimize", "subject_to", "variables", "parameters")


class Model:
    """A sum of linear ratios written as algebra, with parameters to sweep.

    Args:
        maximize, minimize: The objective; give one of them.
        subject_to: Constraints with `<=`, `>=` or `==`, each linear or one ratio against a constant.
        variables: `[lower, upper]` by name. A bound is a number, an expression of parameters, or None. A third
            entry, "integer", asks for a whole number, and "binary" stands for `[0, 1, "integer"]`.
        parameters: Default values by name.

    Raises:
        ValueError: With the expression and the cause, if this is not such a problem.
    """

    def __init__(
        self,
        *,
        maximize: str | None = None,
        minimize: str | None = None,
        subject_to: Sequence[str] = (),
        variables: Mapping[str, Sequence[Bound | None] | str] | None = None,
        parameters: Mapping[str, float] | None = None,
    ) -> None:
        if (maximize is None) == (minimize is None):
            raise ValueError("a model needs exactly one of maximize and minimize")
        self.sense = "min" if maximize is None else "max"
        self.objective = _expression(f"{self.sense}imize", minimize if maximize is None else maximize)
        listed = subject_to if isinstance(subject_to, list | tuple) else [subject_to]
        self.subject_to = tuple(_expression("each constraint in subject_to", text) for text in listed)
        self.variables = {name: _domain(name, given) for name, given in _named("variables", variables).items()}
        self.parameters = {name: _default(name, value) for name, value in _named("parameters", parameters).items()}
        if not self.variables:
            raise ValueError("a model needs variables, each as name = [lower, upper]")
        names = [canonical(name) for name in (*self.variables, *self.parameters)]
        if len(set(names)) < len(names):
            raise ValueError(f"{quoted(Counter(names).most_common(1)[0][0])} names more than one variable or parameter")
        if (length := sum(map(len, self._texts()))) > MOST_CHARACTERS:
            raise ValueError(f"its expressions have {length:,} characters, over the limit of {MOST_CHARACTERS:,}")
        if (size := self._at_defaults.coefficients) > MOST_COEFFICIENTS:
            raise ValueError(f"its arrays would have {size:,} coefficients, over the limit of {MOST_COEFFICIENTS:,}")
        if percentages := self._percentages():
            log.info(f"in the model, {shortened(percentages[0], 40)}% is read as a percentage")

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Model":
        """Read a TOML file whose keys are the arguments of Model."""
        try:
            if (size := os.stat(path).st_size) > 4 * MOST_CHARACTERS:
                raise ValueError(f"it has {size:,} bytes, over the limit of {4 * MOST_CHARACTERS:,}")
            statement = tomllib.loads(read_text(Path(path)))
            if strays := [key for key in statement if key not in _KEYS]:
                raise ValueError(unknown("key", strays[0], _KEYS))
            for table in ("variables", "parameters"):
                if misplaced := [key for key in _KEYS[:3] if key in _named(table, statement.get(table))]:
                    raise ValueError(f"{misplaced[0]} stands inside [{table}]; move it to the top of the file")
            return cls(**statement)
        except ValueError as error:
            raise ValueError(f"{path}: {shortened(str(error), 500)}") from None
        except RecursionError:
            raise ValueError(f"{path}: its brackets are nested too deeply") from None

    def problem(self, /, **parameters: Any) -> Problem:
        """The Problem at these values of the parameters; the others keep their defaults.

        Values are numbers, arrays or JAX tracers, and broadcast together into the batch. Variables,
        ratios and rows are in the order written.
        """
        return self._pose(parameters, NEVER, [name for name, value in parameters.items() if is_float32(value)])[0]

    def __repr__(self) -> str:
        names = f"variables={list(self.variables)}, parameters={self.parameters}"
        return f"Model({self.sense}imize={shortened(self.objective)!r}, {len(self.subject_to)} constraints, {names})"

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_at_defaults"}

    @cached_property
    def _at_defaults(self) -> Draft:
        """For the model's shape and its wording, which no parameter changes."""
        return self._draft({})

    @property
    def _integrality(self) -> list[bool]:
        return [len(domain) == 3 for domain in self.variables.values()]

    def _texts(self) -> list[str]:
        bounds = (bound for pair in self.variables.values() for bound in pair[:2] if isinstance(bound, str))
        return [self.objective, *self.subject_to, *bounds]

    def _percentages(self) -> list[str]:
        return [number for text in self._texts() if "%" in text for number in parse(text).percentages]

    def _pose(
        self, parameters: Mapping[str, Any], deadline: Deadline, in_float32: Sequence[str]
    ) -> tuple[Problem, list[Sign]]:
        """The Problem, and the sign found for the denominator of each constraint on a ratio."""
        from jaxslr.model.signs import denominator_signs  # it imports the solver, which reading a model does not need

        values = {name: self._value(name, value) for name, value in parameters.items()}
        try:
            shape = np.broadcast_shapes(*(value.shape for value in values.values()))
        except ValueError:
            shapes = ", ".join(f"{name} {value.shape}" for name, value in values.items())
            raise ValueError(f"the parameters' shapes do not broadcast: {shapes}") from None
        draft = self._draft(values)
        with np.errstate(all="ignore"):
            rounded = self._rounded(in_float32)
            signs = denominator_signs(draft, rounded, deadline)
            fields = draft.fields(signs)
        # A parameter that nothing uses still gives the batch its axes.
        fields["c0"] = namespace(fields["c0"]).broadcast_to(fields["c0"], shape)
        return Problem(**fields)._known_to_float32(rounded), signs

    def _rounded(self, in_float32: Sequence[str]) -> frozenset[str]:
        """The fields that these parameters reach, and which are therefore known no better than they are."""
        if not in_float32:
            return frozenset()
        draft = self._draft(dict.fromkeys(in_float32, np.float64(np.nan)))
        reached = draft.fields([Sign(np.float64(1))] * len(draft.denominators))
        return frozenset(name for name in REGION if np.isnan(reached[name]).any())

    def _value(self, name: str, value: Any) -> Coefficient:
        if name not in self.parameters:
            raise ValueError(unknown("parameter", name, self.parameters))
        try:
            array = np.ma.asarray(value)
            if array.dtype.kind not in "biufO":
                raise TypeError(f"got {array.dtype}")
            return np.ma.filled(array.astype(np.float64), np.nan)
        except (TypeError, ValueError) as error:
            if is_traced(value):
                return import_module("jax.numpy").asarray(value, float)
            raise ValueError(f"parameter {name!r} must hold real numbers: {error}") from None

    def _draft(self, values: Mapping[str, Coefficient]) -> Draft:
        defaults = {name: np.float64(value) for name, value in self.parameters.items()}
        signs = self._at_defaults.factor_signs if values else []
        reader = Reader(self.variables, defaults | dict(values), signs)

        def bound(name: str, given: Bound) -> Coefficient:
            return (
                _read(f"bound of {shortened(name)}", reader.bound, given)
                if isinstance(given, str)
                else np.float64(given)
            )

        return Draft(
            self.sense,
            _read(f"{self.sense}imize", reader.objective, self.objective),
            [row for text in self.subject_to for row in _read("subject_to", reader.constraint, text)],
            [(bound(name, lower), bound(name, upper)) for name, (lower, upper, *_) in self.variables.items()],
            self._integrality,
            signs,
        )


def _read(place: str, read: Callable[[str], T], text: str) -> T:
    try:
        with np.errstate(all="ignore"):  # bad values become their instance's status
            return read(text)
    except ValueError as error:
        raise ValueError(f'{place} "{shortened(text)}": {error}') from None


def _expression(place: str, text: object) -> str:
    if not isinstance(text, str):
        raise ValueError(f"{place} must be an expression in quotes, not {shortened(repr(text))}")
    return text


def _named(place: str, table: object) -> Mapping[str, Any]:
    if table is None:
        return {}
    if not isinstance(table, Mapping):
        raise ValueError(f"{place} must be a table of names and values, not {shortened(repr(table))}")
    for name in table:
        if not (isinstance(name, str) and name.isidentifier()):
            raise ValueError(
                f"{place}: {quoted(name)} is not a name; use letters, digits and _, and start with a letter"
            )
    return table


def _domain(name: str, given: Any) -> tuple[Bound, ...]:
    """(lower, upper), or (lower, upper, "integer")."""
    entries = [0, 1, "integer"] if isinstance(given, str) and given == "binary" else given
    if isinstance(entries, list | tuple | np.ndarray) and len(entries) >= 2 and list(entries[2:]) in ([], ["integer"]):
        bounds = [absent if bound is None else bound for bound, absent in zip(entries, (-math.inf, math.inf))]
        if all(isinstance(bound, str) or _is_number(bound) for bound in bounds):
            return *(bound if isinstance(bound, str) else float(bound) for bound in bounds), *map(str, entries[2:])
    raise ValueError(
        f'variable {shortened(name)} must be [lower, upper], such as [0, inf], or [lower, upper, "integer"],'
        f' or "binary", not {shortened(repr(given))}'
    )


def _default(name: str, value: Any) -> float:
    if not _is_number(value):
        raise ValueError(f"parameter {shortened(name)} must be one number, not {shortened(repr(value))}")
    return float(value)


def _is_number(value: object) -> bool:
    if isinstance(value, int):
        return not isinstance(value, bool) and value.bit_length() < 1024  # or no float holds it
    return isinstance(value, Real)

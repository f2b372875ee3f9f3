"""The Model class: a checked statement, the TOML file that may hold it, and the Problems that it stands for."""

import logging
import os
import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from types import MappingProxyType
from typing import Any

import numpy as np

from jaxslr.fields import is_float32
from jaxslr.io.files import read_text
from jaxslr.io.spelling import canonical, shortened, unknown
from jaxslr.model import limits
from jaxslr.model.declarations.parameters import Declared, Parameters, checked_default
from jaxslr.model.declarations.symbols import (
    Bound,
    Key,
    Symbols,
    check_distinct,
    checked_constraints,
    checked_domain,
    checked_set,
    checked_table,
    checked_text,
)
from jaxslr.model.posing.draft import Statement, reading
from jaxslr.model.posing.poser import Poser
from jaxslr.model.sets import Labels, Set, entries
from jaxslr.model.syntax.parser import parse
from jaxslr.model.syntax.tree import Syntax
from jaxslr.options import NEVER
from jaxslr.problem import Problem
from jaxslr.sizes import MOST_NUMBERS

log = logging.getLogger(__name__)

_NOTHING: Mapping[Any, Any] = MappingProxyType({})
_TOP_KEYS = ("maximize", "minimize", "subject_to", "for_each")
_TABLES = ("sets", "data", "variables", "parameters", "expressions")
_TOML_KEY = re.compile(r"""^[ \t]*([\w-]+|"[^"\n]*"|'[^'\n]*')[ \t]*=(?!=)""", re.MULTILINE)
_UNQUOTED_KEY_WITH_SETS = re.compile(r"^[ \t]*(\w+\[[^\]\n]*\])[ \t]*=", re.MULTILINE)


class Model:
    """A sum of linear ratios written as algebra, with parameters to sweep.

    Args:
        maximize, minimize: The objective; give one of them.
        subject_to: Constraints with `<=`, `>=` or `==`, each linear or one ratio against a constant, and perhaps
            with a `for` after it. A dict gives them names.
        variables: `[lower, upper]` by name, such as "x" or "ship[i in mills, towns]". A bound is a number, an
            expression of parameters, or None. A third entry, "integer", asks for a whole number, and "binary" stands
            for `[0, 1, "integer"]`.
        parameters: Default values by name. One with sets, such as "price[teas]", takes a list or one number for all.
        sets: A list of labels, or a count, by name.
        data: The file of a table, by the set that its rows label or by the parameter that it holds.
        expressions: Expressions by the names that others may use for them.
        for_each: "o in banks" makes an instance for each member, along the batch's first axis.

    Raises:
        ValueError: With the expression or the table's cell and the cause, if this is not such a problem.
    """

    # A model that was pickled without them has none of these.
    sets: Mapping[str, Set] = _NOTHING
    expressions: Mapping[str, str] = _NOTHING
    for_each: str | None = None
    _over: Mapping[str, tuple[Set, ...]] = _NOTHING  # the sets of each parameter that has any
    _words: Mapping[str, tuple[Set, Labels]] = _NOTHING  # the tables' columns of text
    _digests: Mapping[Path, str] = _NOTHING  # of the tables
    _in_float32: Sequence[str] = ()

    def __init__(
        self,
        *,
        maximize: str | None = None,
        minimize: str | None = None,
        subject_to: Sequence[str] | Mapping[str, str] = (),
        variables: Mapping[str, Sequence[Bound | None] | str] | None = None,
        parameters: Mapping[str, Any] | None = None,
        sets: Mapping[str, Sequence[Any] | int] | None = None,
        data: Mapping[str, Any] | None = None,
        expressions: Mapping[str, str] | None = None,
        for_each: str | None = None,
    ) -> None:
        if (maximize is None) == (minimize is None):
            raise ValueError("a model needs exactly one of maximize and minimize")
        self.sense = "min" if maximize is None else "max"
        self.objective = checked_text(f"{self.sense}imize", minimize if maximize is None else maximize)
        self.subject_to = checked_constraints(subject_to)
        variables = checked_table("variables", variables)
        self.variables = {key: checked_domain(key, given) for key, given in variables.items()}
        expressions = checked_table("expressions", expressions)
        self.expressions = {key: checked_text(f"expression {key}", text) for key, text in expressions.items()}
        self.for_each = None if for_each is None else checked_text("for_each", for_each)
        if not self.variables:
            raise ValueError("a model needs variables, each as name = [lower, upper]")
        length = sum(len(text) for _, text in self._texts())
        limits.check(length, limits.MOST_CHARACTERS, "its expressions have {} characters")

        declared_sets = [checked_set(name, given) for name, given in checked_table("sets", sets).items()]
        self.sets = {each.name: each for each in declared_sets}
        self.parameters: dict[str, Any] = {}
        self._define_parameters(checked_table("parameters", parameters), checked_table("data", data))

        percentages = self._percentages  # this parses every expression, and names one that is wrong
        self._poser.check()
        if percentages:
            log.info(f"in the model, {shortened(percentages[0], 40)}% is read as a percentage")

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Model":
        """Read a TOML file whose keys are the arguments of Model. Its tables are found beside it."""
        try:
            return cls(**_read_file(Path(path)))
        except ValueError as error:
            raise ValueError(f"{path}: {shortened(str(error), 500)}") from None
        except RecursionError:
            raise ValueError(f"{path}: its brackets are nested too deeply") from None

    def problem(self, /, **parameters: Any) -> Problem:
        """Return the Problem at these values of the parameters; the others keep their defaults.

        Values are numbers, arrays or JAX tracers, and broadcast together into the batch. A parameter's sets are its
        last axes. Variables, ratios and rows are in the order written, and hidden variables come last.
        """
        in_float32 = [name for name, value in parameters.items() if is_float32(value)]
        return self._poser.pose(parameters, NEVER, in_float32).problem

    def solve(self, scenarios: Any = None, *, report: str | Iterable[str] = (), **options: Any) -> Any:
        """Solve an instance for each row of a table, and return a table with the command line's columns.

        Args:
            scenarios: A pandas, Polars or Arrow table, or a dict of columns, read as `--table` reads a file. Columns
                that name parameters give their values, and the others are carried along. None solves the defaults.
            report: Any of "duals", "slacks" and "expressions", for more columns.
            options: Those of `jaxslr.solve`.

        Returns:
            A table of the same kind, with a pandas index kept; or a dict of arrays.

        Raises:
            ValueError: If the table as a whole cannot be read. A bad cell only makes its row `invalid_data`.
        """
        # This imports Arrow and Narwhals, which a Problem does not need.
        from jaxslr.model.answers.scenarios import solve_frame

        return solve_frame(self._poser, scenarios, report, options)

    def __repr__(self) -> str:
        values = {
            name: f"{np.shape(value)}" if name in self._over else value for name, value in self.parameters.items()
        }
        names = f"variables={list(self.variables)}, parameters={values}"
        return f"Model({self.sense}imize={shortened(self.objective)!r}, {len(self.subject_to)} constraints, {names})"

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_poser"}

    def _define_parameters(self, defaults: Mapping[str, Any], data: Mapping[str, Any]) -> None:
        """Read the tables, which may add sets, and then the other parameters."""
        keys = [Key.parse("parameters", text) for text in defaults]
        from_tables = self._read_tables(data, keys) if data else []
        declared = [Declared(key.name, key.over(self.sets), value) for key, value in zip(keys, defaults.values())]
        declared += from_tables
        size = sum(entries(each.sets) for each in declared)
        limits.check(size, MOST_NUMBERS, "its parameters have {} entries")
        self.parameters = {each.name: checked_default(each.name, each.value, each.sets) for each in declared}
        self._over = {each.name: each.sets for each in declared if each.sets}
        check_distinct([each.name for each in declared])

    def _read_tables(self, data: Mapping[str, Any], parameter_keys: Sequence[Key]) -> list[Declared]:
        """Take in the sets and the words of the tables in [data], and return their parameters."""
        from jaxslr.model.declarations.data import Data  # this imports Arrow, which other models do not need

        taken = {canonical(Key.parse("variables", text).name) for text in (*self.variables, *self.expressions)}
        indexed = {name for syntax in self._syntaxes() for name in syntax.indexed}
        tables = Data(self.sets, wanted=indexed - taken)
        for text, given in data.items():
            tables.read(text, given)
        for key in parameter_keys:
            origin = tables.origins.get(canonical(key.name))
            if origin:
                raise ValueError(f"{shortened(key.name)} is defined in [parameters], and by {origin} too; delete one")
        self.sets = tables.sets
        self._words = tables.words
        self._digests = tables.digests
        self._in_float32 = tables.in_float32
        # A column that happens to be called like a variable is left out. A table of that name is an error.
        return [each for each in tables.parameters if each.name not in taken or each.name in tables.with_own_table]

    def _texts(self) -> Iterator[tuple[str, str]]:
        """Yield the place and the text of every expression."""
        yield f"{self.sense}imize", self.objective
        for constraint in self._statement.constraints():
            yield constraint.place, constraint.text
        for key, (lower, upper, *_) in self.variables.items():
            for bound in (lower, upper):
                if isinstance(bound, str):
                    yield f"bound of {shortened(str(key))}", bound
        for key, text in self.expressions.items():
            yield f"expression {shortened(str(key))}", text

    def _syntaxes(self) -> Iterator[Syntax]:
        for place, text in self._texts():
            with reading(place, text):
                syntax = parse(text)
            yield syntax

    @property
    def _percentages(self) -> list[str]:
        return [number for syntax in self._syntaxes() for number in syntax.percentages]

    @property
    def _statement(self) -> Statement:
        return Statement(self.sense, self.objective, self.subject_to)

    @cached_property
    def _poser(self) -> Poser:
        symbols = Symbols(self.sets, self.variables, self.parameters, self._words, self.expressions)
        parameters = Parameters(self.parameters, self._over, self._in_float32)
        return Poser(self._statement, symbols, parameters, self.for_each)


def _read_file(path: Path) -> dict[str, Any]:
    """Return the arguments of Model that a TOML file holds. Raises ValueError with the cause."""
    limits.check(path.stat().st_size, 4 * limits.MOST_CHARACTERS, "it has {} bytes")
    text = read_text(path)
    try:
        arguments = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise ValueError(_toml_message(str(error), text)) from None
    for key in arguments:
        if key not in _TOP_KEYS + _TABLES:
            raise ValueError(unknown("key", key, _TOP_KEYS + _TABLES))
    for name in _TABLES:
        _check_no_top_key(name, checked_table(name, arguments.get(name)))
    if isinstance(arguments.get("subject_to"), dict):
        _check_no_top_key("subject_to", arguments["subject_to"])
    data = {key: _found_from(path.parent, given) for key, given in arguments.get("data", {}).items()}
    return arguments | {"data": data}


def _check_no_top_key(name: str, table: Mapping[str, Any]) -> None:
    """Raise ValueError if a key that belongs at the top of the file has slipped into this table."""
    for key in _TOP_KEYS:
        # A parameter or a variable may be called for_each.
        if key in table and (key != "for_each" or " in " in str(table[key])):
            raise ValueError(f"{key} stands inside [{name}]; move it to the top of the file")


def _toml_message(error: str, text: str) -> str:
    """Return tomllib's error with the key that it is about. That library gives the cause and the line only as text."""
    overwritten = re.match(r"Cannot overwrite a value \(at (?:line (?P<line>\d+))?", error)
    if overwritten:
        last_line = int(overwritten["line"] or len(text))
        above = "\n".join(text.split("\n")[:last_line])
        matches = list(_TOML_KEY.finditer(above))
        keys = [match[1].strip("\"'") for match in matches]
        if keys and keys[-1] in keys[:-1]:
            line = above.count("\n", 0, matches[-1].start()) + 1
            return f"line {line}: the name {shortened(keys[-1])} is repeated; give each entry a name of its own"
    unquoted = _UNQUOTED_KEY_WITH_SETS.search(text)
    return f'{error}; a name with sets needs quotes: "{unquoted[1]}"' if unquoted else error


def _found_from(folder: Path, given: Any) -> Any:
    """Return an entry of [data], with its file found from the model's folder."""
    entry = given if isinstance(given, dict) else {"file": given}
    if not isinstance(entry.get("file"), str):
        return given
    return entry | {"file": folder / entry["file"]}

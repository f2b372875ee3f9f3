"""The Model class: a checked statement, and the Problems that it stands for."""

import logging
import os
import re
import tomllib
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from types import MappingProxyType
from typing import Any

import numpy as np

from jaxslr.fields import is_float32
from jaxslr.io.files import read_text
from jaxslr.io.spelling import canonical, quoted, shortened, unknown
from jaxslr.model import limits
from jaxslr.model.declarations import parameters, symbols
from jaxslr.model.declarations.parameters import Parameters
from jaxslr.model.declarations.symbols import Bound, Key, Symbols
from jaxslr.model.posing.draft import listed, reading
from jaxslr.model.posing.poser import Poser
from jaxslr.model.sets import Labels, Set, entries
from jaxslr.model.syntax.parser import parse
from jaxslr.model.syntax.tree import Syntax
from jaxslr.options import NEVER
from jaxslr.problem import Problem

log = logging.getLogger(__name__)

_NOTHING: Mapping[Any, Any] = MappingProxyType({})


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
        text = symbols.expression
        table = symbols.table
        self.sense = "min" if maximize is None else "max"
        self.objective = text(f"{self.sense}imize", minimize if maximize is None else maximize)
        self.subject_to = symbols.subject_to(subject_to)
        self.variables = {key: symbols.domain(key, given) for key, given in table("variables", variables).items()}
        self.expressions = {
            key: text(f"expression {key}", each) for key, each in table("expressions", expressions).items()
        }
        self.for_each = None if for_each is None else text("for_each", for_each)
        if not self.variables:
            raise ValueError("a model needs variables, each as name = [lower, upper]")
        length = sum(len(each) for _, each in self._texts())
        limits.check(length, limits.MOST_CHARACTERS, "its expressions have {} characters")
        declared = [symbols.declared_set(name, given) for name, given in table("sets", sets).items()]
        self.sets = {each.name: each for each in declared}
        self.parameters: dict[str, Any] = {}
        self._define(table("parameters", parameters), table("data", data))
        percentages = self._percentages  # it parses every expression, and names one that is wrong
        self._poser.check()
        if percentages:
            log.info(f"in the model, {shortened(percentages[0], 40)}% is read as a percentage")

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Model":
        """Read a TOML file whose keys are the arguments of Model. Its tables are found beside it."""
        try:
            return cls(**read_statement(Path(path)))
        except ValueError as error:
            raise ValueError(f"{path}: {shortened(str(error), 500)}") from None
        except RecursionError:
            raise ValueError(f"{path}: its brackets are nested too deeply") from None

    def problem(self, /, **parameters: Any) -> Problem:
        """The Problem at these values of the parameters; the others keep their defaults.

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
        from jaxslr.model.answers.scenarios import solved

        return solved(self._poser, scenarios, report, options)

    def __repr__(self) -> str:
        values = {
            name: value if name not in self._over else f"{np.shape(value)}" for name, value in self.parameters.items()
        }
        names = f"variables={list(self.variables)}, parameters={values}"
        return f"Model({self.sense}imize={shortened(self.objective)!r}, {len(self.subject_to)} constraints, {names})"

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_poser"}

    def _define(self, declared: Mapping[str, Any], data: Mapping[str, Any]) -> None:
        """Read the tables, which may add sets, and then the other parameters."""
        keys = [Key.parse("parameters", text) for text in declared]
        found: dict[str, tuple[tuple[Set, ...], Any]] = {}
        if data:
            from jaxslr.model.declarations.data import Data

            own = {canonical(Key.parse("variables", text).name) for text in (*self.variables, *self.expressions)}
            tables = Data(self.sets, {name for syntax in self._syntaxes() for name in syntax.indexed} - own)
            for text, given in data.items():
                tables.read(text, given)
            for key in (key for key in keys if canonical(key.name) in tables.origins):
                origin = tables.origins[canonical(key.name)]
                raise ValueError(f"{shortened(key.name)} is defined in [parameters], and by {origin} too; delete one")
            found = {name: each for name, each in tables.parameters.items() if name not in own or name in tables.keyed}
            self.sets = tables.sets
            self._words = tables.words
            self._digests = tables.digests
            self._in_float32 = tables.in_float32
        given = [(key.name, key.over(self.sets), value) for key, value in zip(keys, declared.values())]
        given += [(name, *each) for name, each in found.items()]
        size = sum(entries(over) for _, over, _ in given)
        limits.check(size, limits.MOST_COEFFICIENTS, "its parameters have {} entries")
        self.parameters = {name: parameters.default(name, value, over) for name, over, value in given}
        self._over = {name: over for name, over, _ in given if over}
        if len(self.parameters) < len(given):
            [(twice, _)] = Counter(name for name, *_ in given).most_common(1)
            raise ValueError(f"{quoted(twice)} names more than one variable or parameter")

    def _texts(self) -> Iterator[tuple[str, str]]:
        """Every expression, with its place."""
        yield f"{self.sense}imize", self.objective
        yield from ((place, text) for place, _, text in listed(self.subject_to))
        for key, domain in self.variables.items():
            yield from ((f"bound of {shortened(str(key))}", bound) for bound in domain[:2] if isinstance(bound, str))
        yield from ((f"expression {shortened(str(key))}", text) for key, text in self.expressions.items())

    def _syntaxes(self) -> Iterator[Syntax]:
        for place, text in self._texts():
            with reading(place, text):
                syntax = parse(text)
            yield syntax

    @property
    def _percentages(self) -> list[str]:
        return [number for syntax in self._syntaxes() for number in syntax.percentages]

    @cached_property
    def _poser(self) -> Poser:
        names = Symbols(self.sets, self.variables, self.parameters, self._words, self.expressions)
        defaults = Parameters(self.parameters, self._over, self._in_float32)
        return Poser((self.sense, self.objective, self.subject_to), names, defaults, self.for_each)


_TOP_KEYS = ("maximize", "minimize", "subject_to", "for_each")
_TABLES = ("sets", "data", "variables", "parameters", "expressions")
_KEY = re.compile(r"""^[ \t]*([\w-]+|"[^"\n]*"|'[^'\n]*')[ \t]*=(?!=)""", re.MULTILINE)


def read_statement(path: Path) -> dict[str, Any]:
    """The arguments of Model. Raises ValueError with the cause."""
    limits.check(path.stat().st_size, 4 * limits.MOST_CHARACTERS, "it has {} bytes")
    try:
        statement = tomllib.loads(text := read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise ValueError(_complaint(str(error), text)) from None
    if strays := [key for key in statement if key not in (*_TOP_KEYS, *_TABLES)]:
        raise ValueError(unknown("key", strays[0], (*_TOP_KEYS, *_TABLES)))
    for name in (*_TABLES, *["subject_to"] * isinstance(statement.get("subject_to"), dict)):
        table = symbols.table(name, statement.get(name))
        # A parameter or a variable may be called for_each, as it could before that was a key.
        if misplaced := [key for key in _TOP_KEYS if key in table and (key != "for_each" or " in " in str(table[key]))]:
            raise ValueError(f"{misplaced[0]} stands inside [{name}]; move it to the top of the file")
    return statement | {"data": {key: _beside(path, given) for key, given in statement.get("data", {}).items()}}


def _complaint(error: str, text: str) -> str:
    """The parser's error, with the key that it is about."""
    if repeat := re.match(r"Cannot overwrite a value \(at (?:line (\d+))?", error):
        above = "\n".join(text.split("\n")[: int(repeat[1] or len(text))])
        keys = [(match[1].strip("\"'"), match.start()) for match in _KEY.finditer(above)]
        if keys and keys[-1][0] in dict(keys[:-1]):
            line = above.count("\n", 0, keys[-1][1]) + 1
            return f"line {line}: the name {shortened(keys[-1][0])} is repeated; give each entry a name of its own"
    bare = re.search(r"^[ \t]*(\w+\[[^\]\n]*\])[ \t]*=", text, re.MULTILINE)
    return f'{error}; a name with sets needs quotes: "{bare[1]}"' if bare else error


def _beside(model: Path, given: Any) -> Any:
    """An entry of [data], with its file found from the model's folder."""
    entry = given if isinstance(given, dict) else {"file": given}
    return entry | {"file": model.parent / entry["file"]} if isinstance(entry.get("file"), str) else given

"""The Model class: a checked statement, the TOML file that may hold it, and the Problems that it stands for."""

import logging
import os
import re
import tomllib
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from copy import copy
from functools import cached_property
from pathlib import Path
from types import MappingProxyType
from typing import Any

import numpy as np

from jaxslr.bases import base_of_cobra_model, read_base
from jaxslr.fields import is_float32
from jaxslr.io.files import digest_of, read_text
from jaxslr.io.spelling import canonical, shortened, unknown
from jaxslr.model.declarations.base import COLUMN, OBJECTIVE, ROW, BaseNames
from jaxslr.model.declarations.keys import (
    Bound,
    Domain,
    Key,
    checked_constraints,
    checked_domain,
    checked_limits,
    checked_set,
    checked_table,
    checked_text,
)
from jaxslr.model.declarations.parameters import Declared, Parameters, checked_default
from jaxslr.model.declarations.symbols import Symbols, check_distinct
from jaxslr.model.limits import MOST_CHARACTERS
from jaxslr.model.limits import check as check_limit
from jaxslr.model.posing.draft import Statement, reading
from jaxslr.model.posing.poser import Poser
from jaxslr.model.sets import ABSENT, Labels, Set, entries
from jaxslr.model.syntax.parser import parse
from jaxslr.model.syntax.tree import Syntax
from jaxslr.options import NEVER
from jaxslr.problem import Problem
from jaxslr.sizes import MOST_NUMBERS

log = logging.getLogger(__name__)

_NOTHING: Mapping[Any, Any] = MappingProxyType({})
_TOP_KEYS = ("maximize", "minimize", "subject_to", "for_each", "base", "settings")
_TABLES = ("sets", "data", "variables", "limits", "parameters", "expressions")
_VALUES_OF_TOP_KEYS = {
    "for_each": " in ",
    "base": r"(?i)\.(mps|lp|xml|sbml|json)(\.gz)?$",
    "settings": r"(?i)\.(csv|tsv|txt|xls\w?|ods|parquet)\b",
}
_TOML_KEY = re.compile(r"""^[ \t]*([\w-]+|"[^"\n]*"|'[^'\n]*')[ \t]*=(?!=)""", re.MULTILINE)
_UNQUOTED_KEY_WITH_SETS = re.compile(r"^[ \t]*(\w+\[[^\]\n]*\])[ \t]*=", re.MULTILINE)


class Model:
    """A sum of linear ratios written as algebra, with parameters to sweep.

    Args:
        maximize, minimize: The objective; give one of them, or neither for that of the base.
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
        base: A linear model to build on: the path of an MPS, LP, SBML or cobrapy file, or a `cobra.Model`. A name
            of the base among `variables` gets new bounds.
        limits: New `[lower, upper]` for rows of the base, by name.
        settings: The file of a table of parameters' names and values, which go before those in `parameters`.

    Raises:
        ValueError: With the expression or the table's cell and the cause, if this is not such a problem.
    """

    # A model that was pickled without them has none of these.
    sets: Mapping[str, Set] = _NOTHING
    expressions: Mapping[str, str] = _NOTHING
    for_each: str | None = None
    limits: Mapping[str, Domain] = _NOTHING
    _base: BaseNames | None = None
    _has_own_objective = True  # or else it is the base's
    _over: Mapping[str, tuple[Set, ...]] = _NOTHING  # the sets of each parameter that has any
    _words: Mapping[str, tuple[Set, Labels]] = _NOTHING  # the tables' columns of text
    _digests: Mapping[Path, str] = _NOTHING  # of the tables and the base
    _in_float32: Sequence[str] = ()
    _fixed: Mapping[int, float] = _NOTHING  # the columns that a run holds at a value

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
        base: Any = None,
        limits: Mapping[str, Sequence[Bound | None]] | None = None,
        settings: Any = None,
    ) -> None:
        if base is not None:
            self._read_base(base)
        self._define_objective(maximize, minimize)
        self.subject_to = checked_constraints(subject_to)
        variables = checked_table("variables", variables)
        self.variables = {key: checked_domain(key, given) for key, given in variables.items()}
        self.limits = {key: checked_limits(key, given) for key, given in checked_table("limits", limits).items()}
        expressions = checked_table("expressions", expressions)
        self.expressions = {key: checked_text(f"expression {key}", text) for key, text in expressions.items()}
        self.for_each = None if for_each is None else checked_text("for_each", for_each)
        if not (self.variables or self._base):
            raise ValueError("a model needs variables, each as name = [lower, upper]")
        if self.limits and not self._base:
            raise ValueError("limits are for the rows of a base; without one, write them in subject_to")
        length = sum(len(text) for _, text in self._texts())
        check_limit(length, MOST_CHARACTERS, "its expressions have {} characters")

        declared_sets = [checked_set(name, given) for name, given in checked_table("sets", sets).items()]
        data = checked_table("data", data)
        of_base = self._base.sets() if self._base else {}
        self.sets = {name: each for name, each in of_base.items() if name not in data}  # a table's own set wins
        self.sets |= {each.name: each for each in declared_sets}
        self.parameters: dict[str, Any] = {}
        self._define_parameters(checked_table("parameters", parameters), data)
        if settings is not None:
            self._read_settings(settings)

        percentages = self._percentages  # this parses every expression, and names one that is wrong
        self._poser.check()
        if self._base:
            self._check_names(self._base)
        if percentages:
            log.info(f"in the model, {shortened(percentages[0], 40)}% is read as a percentage")

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Model":
        """Read a TOML file whose keys are the arguments of Model. Its tables and its base are found beside it."""
        return cls._load(path, {})

    @classmethod
    def _load(cls, path: str | os.PathLike[str], objective: Mapping[str, str]) -> "Model":
        """Read a TOML file. `objective` may hold a maximize or a minimize, in place of the file's."""
        try:
            arguments = _read_file(Path(path))
            if objective:
                arguments |= {"maximize": None, "minimize": None, **objective}
            return cls(**arguments)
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
        return self._shaped_by(parameters)._poser.pose(parameters, NEVER, in_float32).problem

    def solve(
        self,
        scenarios: Any = None,
        *,
        report: str | Iterable[str] = (),
        fix: Mapping[str, float] | None = None,
        plans: int | None = None,
        show: str | Iterable[str] | None = None,
        **options: Any,
    ) -> Any:
        """Solve an instance for each row of a table, and return a table with the command line's columns.

        A row keeps the plan of the row before it while that is still best.

        Args:
            scenarios: A pandas, Polars or Arrow table, or a dict of columns, read as `--table` reads a file. Columns
                that name parameters give their values, and the others are carried along. None solves the defaults.
            report: Any of "duals", "slacks" and "expressions", for more columns.
            fix: Values at which to hold variables, by names such as "store" or "open[Lyon]".
            plans: Gives each instance so many rows, for its best choices of the whole numbers, in a column `rank`.
            show: The only variables to return. A name stands for all its entries, and may be that of an expression.
            options: Those of `jaxslr.solve`.

        Returns:
            A table of the same kind, with a pandas index kept; or a dict of arrays.

        Raises:
            ValueError: If the table as a whole cannot be read. A bad cell only makes its row `invalid_data`.
        """
        # This imports Arrow and Narwhals, which a Problem does not need.
        from jaxslr.model.answers.frames import Rows, solve_rows

        rows = Rows.read(self._poser, scenarios, options)
        model = self._fixing(checked_table("fix", fix).items(), {}, rows.parameters)
        return solve_rows(model._poser, rows, report, plans, show, options)

    def changes(
        self, /, *, fix: Mapping[str, float] | None = None, show: str | Iterable[str] | None = None, **given: Any
    ) -> dict[str, np.ndarray]:
        """Find where the best plan changes as one parameter runs over a range, as in `changes(toll=(0, 12))`.

        Args:
            fix, show: As for `solve`.
            given: One parameter's range `(from, to)`, one number for any others, and options of `jaxslr.solve`.

        Returns:
            A dict of arrays, with a row for each stretch on which the status, the whole numbers and the binding limits
            stay the same: `from`, `to`, `begins`, `status`, `value_from`, `value_to`, `binds`, `frees`, and the
            variables at its middle.
        """
        from jaxslr.model.answers.frames import changes_as_arrays, split_arguments

        span, settings, options = split_arguments(self._poser, given)
        model = self._shaped_by(settings)._fixing(checked_table("fix", fix).items(), settings, [span.name])
        return changes_as_arrays(model._poser, span, settings, show, options)

    def __repr__(self) -> str:
        values = {
            name: f"{np.shape(value)}" if name in self._over else value for name, value in self.parameters.items()
        }
        names = f"variables={list(self.variables)}, parameters={values}"
        if self._base:
            names = f"a base of {len(self._base.rows):,} rows and {len(self._base.columns):,} columns, {names}"
        return f"Model({self.sense}imize={shortened(self.objective)!r}, {len(self.subject_to)} constraints, {names})"

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_poser"}

    def _shaped_by(self, given: Mapping[str, Any]) -> "Model":
        """Return the model, or a copy with these values as its defaults if a condition or an index reads one."""
        if not any(map(self._poser.fixes_shape, given)):
            return self
        model = copy(self)  # like a pickle, this leaves out the poser
        model.parameters = self._poser.parameters.with_defaults(given)
        model._poser.check()
        return model

    def _fixing(
        self, fix: Collection[tuple[str, Any]], settings: Mapping[str, float], varying: Iterable[str]
    ) -> "Model":
        """Return the model with these variables held at their values, in a run that sets and varies these others."""
        if not fix:
            return self
        from jaxslr.model.answers.fixing import fixed_columns

        model = copy(self)
        model._fixed = fixed_columns(self._poser, fix, settings, varying)
        return model

    def _read_base(self, given: Any) -> None:
        if isinstance(given, str | os.PathLike):
            path = Path(given)
            self._base = BaseNames(read_base(path))
            self._digests = {path: digest_of(path)}
        else:
            self._base = BaseNames(base_of_cobra_model(given))

    def _define_objective(self, maximize: str | None, minimize: str | None) -> None:
        if self._base and maximize is None and minimize is None:
            self.sense = self._base.base.sense
            self.objective = OBJECTIVE
            self._has_own_objective = False
            if not self._base.has_objective:
                log.warning("the base has no objective, so any feasible point is optimal; give maximize or minimize")
            return
        if (maximize is None) == (minimize is None):
            raise ValueError("a model needs exactly one of maximize and minimize")
        self.sense = "min" if maximize is None else "max"
        self.objective = checked_text(f"{self.sense}imize", minimize if maximize is None else maximize)

    def _check_names(self, base: BaseNames) -> None:
        """Raise ValueError for a new variable or constraint whose name was probably meant as one of the base's."""
        used = {name for syntax in self._syntaxes() for name in syntax.names}
        for name in self._poser.symbols.variables:
            if name not in used:
                base.check_unused(name)
        for constraint in self._statement.constraints():
            key = constraint.key
            if isinstance(key, Key) and not key.sets and base.rows.find_exactly(key.name) != ABSENT:
                raise ValueError(f"{constraint.place} is a row of the base; rename it, or change that row in [limits]")

    def _define_parameters(self, defaults: Mapping[str, Any], data: Mapping[str, Any]) -> None:
        """Read the tables, which may add sets, and then the other parameters."""
        keys = [Key.parse("parameters", text) for text in defaults]
        from_tables = self._read_tables(data, keys) if data else []
        declared = [Declared(key.name, key.over(self.sets), value) for key, value in zip(keys, defaults.values())]
        declared += from_tables
        size = sum(entries(each.sets) for each in declared)
        check_limit(size, MOST_NUMBERS, "its parameters have {} entries")
        self.parameters = {each.name: checked_default(each.name, each.value, each.sets) for each in declared}
        self._over = {each.name: each.sets for each in declared if each.sets}
        check_distinct([each.name for each in declared])

    def _read_tables(self, data: Mapping[str, Any], parameter_keys: Sequence[Key]) -> list[Declared]:
        """Take in the sets and the words of the tables in [data], and return their parameters."""
        from jaxslr.model.declarations.data import Data  # this imports Arrow, which other models do not need

        taken = self._taken_names()
        indexed = {name for syntax in self._syntaxes() for name in syntax.indexed}
        tables = Data(self.sets, wanted=indexed - taken)
        for text, given in data.items():
            tables.read(text, given)
        for key in parameter_keys:
            origin = tables.origins.get(canonical(key.name))
            if origin:
                raise ValueError(f"{shortened(key.name)} is defined in [parameters], and by {origin} too; delete one")
        self.sets = tables.sets
        self._words = tables.words_as_meant({label for syntax in self._syntaxes() for label in syntax.labels})
        self._digests = {**self._digests, **tables.digests}
        self._in_float32 = tables.in_float32
        # A column that happens to be called like a variable is left out. A table of that name is an error.
        return [each for each in tables.parameters if each.name not in taken or each.name in tables.with_own_table]

    def _read_settings(self, given: Any) -> None:
        """Take in a table of names and values. It may declare a parameter that the model reads without an index."""
        from jaxslr.model.declarations.data import read_settings

        read = {name for syntax in self._syntaxes() for name in syntax.names - syntax.indexed}
        indices = {index for key in self._keys() for index in key.indices} | set((self.for_each or "").split()[:1])
        known = {*map(canonical, self.parameters), *self._words, *self.sets, *self._taken_names(), *indices, "inf"}
        if self._base:
            known.add(OBJECTIVE)
        undeclared = dict.fromkeys(sorted(read - known), np.nan)
        parameters = Parameters(self.parameters | undeclared, self._over, ())
        path, values = read_settings(given, parameters)
        defaults = parameters.with_defaults(values)
        self.parameters = {name: value for name, value in defaults.items() if name in values or name not in undeclared}
        self._digests = {**self._digests, path: digest_of(path)}

    def _keys(self) -> Iterator[Key]:
        """Yield the keys that may bring in an index."""
        for text in (*self.variables, *self.limits, *self.expressions):
            with suppress(ValueError):  # a base's names need not be keys
                yield Key.parse("", text)
        yield from (each.key for each in self._statement.constraints() if isinstance(each.key, Key))

    def _taken_names(self) -> set[str]:
        """Return the names that no table can give to a parameter."""
        taken = {canonical(str(text).partition("[")[0].strip()) for text in (*self.variables, *self.expressions)}
        if self._base:
            taken |= {COLUMN, ROW, *self._base.identifiers}
        return taken

    def _texts(self) -> Iterator[tuple[str, str]]:
        """Yield the place and the text of every expression."""
        yield f"{self.sense}imize", self.objective
        for constraint in self._statement.constraints():
            yield constraint.place, constraint.text
        for kind, table in (("bound", self.variables), ("limit", self.limits)):
            for key, (lower, upper, *_) in table.items():
                for end in (lower, upper):
                    if isinstance(end, str):
                        yield f"{kind} of {shortened(str(key))}", end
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
        return Statement(self.sense, self.objective if self._has_own_objective else None, self.subject_to)

    @cached_property
    def _poser(self) -> Poser:
        symbols = Symbols(
            self.sets,
            self.variables,
            self.parameters,
            self._words,
            self.expressions,
            self._base,
            self.limits,
            self._fixed,
        )
        parameters = Parameters(self.parameters, self._over, self._in_float32)
        return Poser(self._statement, symbols, parameters, self.for_each)


def _read_file(path: Path) -> dict[str, Any]:
    """Return the arguments of Model that a TOML file holds. Raises ValueError with the cause."""
    check_limit(path.stat().st_size, 4 * MOST_CHARACTERS, "it has {} bytes")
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
    if "base" in arguments:
        if not isinstance(arguments["base"], str):
            raise ValueError(f"base must be the name of a file in quotes, not {shortened(repr(arguments['base']))}")
        arguments["base"] = path.parent / arguments["base"]
    if "settings" in arguments:
        arguments["settings"] = _found_from(path.parent, arguments["settings"])
    return arguments | {"data": data}


def _check_no_top_key(name: str, table: Mapping[str, Any]) -> None:
    """Raise ValueError if a key that belongs at the top of the file has slipped into this table."""
    for key in _TOP_KEYS:
        # A parameter or a variable may be called for_each or base, and a set in [data] settings.
        is_stray = key in table and re.search(_VALUES_OF_TOP_KEYS.get(key, ""), str(table[key]))
        if is_stray and (name, key) != ("data", "settings"):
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
    """Return an entry of [data], or the settings, with its file found from the model's folder."""
    entry = given if isinstance(given, dict) else {"file": given}
    if not isinstance(entry.get("file"), str):
        return given
    return entry | {"file": folder / entry["file"]}

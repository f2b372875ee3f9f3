"""The names that a model declares, and those of its base."""

from collections.abc import Iterable, Mapping
from copy import copy
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxslr.io.spelling import canonical, quoted, shortened, unknown
from jaxslr.model import limits
from jaxslr.model.coefficients import Places, as_array
from jaxslr.model.declarations.base import COLUMN, OBJECTIVE, ROW, BaseNames
from jaxslr.model.declarations.keys import Domain, Ends, Key
from jaxslr.model.sets import Labels, Set, entries, entry_names, is_named, most_repeated
from jaxslr.model.syntax.parser import parse
from jaxslr.model.syntax.tree import Call, Chain, Choice, Entry, Node

CONSTANT, LINEAR, RATIONAL = range(3)  # the degrees of an expression


class Variable(NamedTuple):
    """A declared variable, which has a column for each entry."""

    key: Key
    sets: tuple[Set, ...]
    columns: range


class Expression(NamedTuple):
    """An expression that others may use by its name."""

    key: Key
    sets: tuple[Set, ...]
    text: str


class Symbols:
    """All the names of a model, each in its canonical spelling. A base's columns come before those of `variables`."""

    def __init__(
        self,
        sets: Mapping[str, Set],
        variables: Mapping[str, Domain],
        parameters: Iterable[str],
        words: Mapping[str, tuple[Set, Labels]],
        expressions: Mapping[str, str],
        base: BaseNames | None,
        row_limits: Mapping[str, Domain],
        fixed: Mapping[int, float],
    ) -> None:
        self.sets = sets
        self.fixed = fixed  # the columns that a run holds at a value
        self.words = words  # the tables' columns of text: the set of the rows, and each row's word
        self.base = base
        self.columns = len(base.columns) if base else 0
        self.variables: dict[str, Variable] = {}
        self.expressions: dict[str, Expression] = {}
        self.bounds: list[Ends] = []  # together they cover each column once
        self.limits: list[Ends] = []  # and each row of the base
        self._integers: list[Places | range] = []

        if base:
            variables = self._add_base(base, variables)
            self.limits = base.all_limits(row_limits, sets)
        variable_keys = [Key.parse("variables", text) for text in variables]
        for key, domain in zip(variable_keys, variables.values()):
            self._add_variable(key, domain)
        limits.check(self.columns, limits.MOST_MEMBERS, "it would have {} variables")

        expression_keys = [Key.parse("expressions", text) for text in expressions]
        for key, text in zip(expression_keys, expressions.values()):
            self.expressions[canonical(key.name)] = Expression(key, key.over(sets), text)

        names = [*(key.name for key in variable_keys), *parameters, *words, *(key.name for key in expression_keys)]
        check_distinct([canonical(name) for name in names])
        self._names = dict.fromkeys(map(canonical, names))

        self.of_base = self._names_of_base(base) if base else {}
        self._names |= self.of_base

        self._degrees = dict.fromkeys([*self.variables, *self.of_base], LINEAR)
        for name in self._expressions_in_order():
            syntax = parse(self.expressions[name].text)
            self._degrees[name] = self.degree(syntax.sides[0])

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def unknown(self, name: str, indices: Iterable[str] = ()) -> str:
        """Return the message about a name that is neither here nor one of these indices."""
        advice = self.advice(name)
        return advice or unknown("name", name, [*self._names, *filter(is_named, indices)])

    def advice(self, name: str) -> str | None:
        """Return how to write it, if an unknown name is the start of some of the base's."""
        advice = self.base.with_brackets(name) if self.base else None
        return advice and f"unknown name {quoted(name)}; {advice}"

    def check_index(self, name: str) -> None:
        """Raise ValueError if an index may not have this name."""
        if name in self.variables or name in self.expressions or name in self.of_base:
            raise ValueError(f"{shortened(name)} is a variable or an expression, and cannot be an index too")

    def degree(self, node: Node) -> int:
        """Return RATIONAL if a variable stands in a divisor, LINEAR if one stands elsewhere, and CONSTANT if none."""
        if isinstance(node, str):
            return self._degrees.get(node, CONSTANT)
        if isinstance(node, Entry):
            return self._degrees.get(node.name, CONSTANT)
        if isinstance(node, Choice):
            return max(self.degree(node.if_true), self.degree(node.if_false))
        if isinstance(node, Call) and node.function not in ("len", "first", "last"):
            return max(map(self.degree, node.arguments), default=CONSTANT)
        if not isinstance(node, Chain):
            return CONSTANT
        highest = self.degree(node.first)
        for step in node.steps:
            degree = self.degree(step.operand)
            if step.operator == "/" and degree != CONSTANT:
                return RATIONAL
            highest = max(highest, degree)
        return highest

    def with_variables_fixed(self) -> "Symbols":
        """Return the same names, of which none is a variable."""
        fixed = copy(self)
        fixed.variables = {}
        fixed._degrees = {}
        return fixed

    def column_names(self) -> list[str]:
        """Return the name of each column, such as ship[mill,north]."""
        declared = [name for each in self.variables.values() for name in entry_names(each.key.name, each.sets)]
        return [*self.base.base.columns, *declared] if self.base else declared

    def integrality(self) -> Bool[np.ndarray, " columns"]:
        """Return which columns are whole numbers."""
        is_integer = np.zeros(self.columns, bool)
        for columns in self._integers:
            is_integer[as_array(columns)] = True
        return is_integer

    def _add_variable(self, key: Key, domain: Domain) -> None:
        lower, upper, *kind = domain
        sets = key.over(self.sets)
        columns = range(self.columns, self.columns + entries(sets))
        self.variables[canonical(key.name)] = Variable(key, sets, columns)
        self.bounds.append(Ends(key, columns, lower, upper))
        if kind:
            self._integers.append(columns)
        self.columns = columns.stop

    def _add_base(self, base: BaseNames, variables: Mapping[str, Domain]) -> dict[str, Domain]:
        """Take in the base's columns, with the bounds that the model gives them. Return the variables that are new."""
        new_variables = {}
        self._integers.append(np.flatnonzero(base.base.integrality))
        for text, domain in variables.items():
            ends = base.new_ends(COLUMN, text, domain, self.sets)
            if not ends:
                new_variables[text] = domain
                continue
            self.bounds.append(ends)
            if "integer" in domain[2:]:
                self._integers.append(ends.places)
        self.bounds.append(base.other_ends(COLUMN, self.bounds))
        return new_variables

    def _names_of_base(self, base: BaseNames) -> dict[str, None]:
        """Return the names that the base gives. The model's own win over its three words, but not over its columns."""
        for name in self._names:
            if name in base.identifiers:
                raise ValueError(f"{shortened(name)} is a variable of the base; give what you declare another name")
        words = [word for word in (OBJECTIVE, COLUMN, ROW) if word not in self._names]
        return dict.fromkeys([*words, *base.identifiers])

    def _expressions_in_order(self) -> list[str]:
        """Return the names of the expressions, each after those that it uses."""
        uses = {name: parse(each.text).names & self.expressions.keys() for name, each in self.expressions.items()}
        try:
            return list(TopologicalSorter(uses).static_order())
        except CycleError as error:
            _, cycle = error.args
            circle = " uses ".join(reversed(cycle))
            raise ValueError(f"an expression is defined by itself: {shortened(circle)}") from None


def check_distinct(names: list[str]) -> None:
    """Raise ValueError if a name is declared twice."""
    if len(set(names)) < len(names):
        raise ValueError(f"{quoted(most_repeated(names))} names more than one variable or parameter")

"""What a model declares: the keys of its tables, and the names that they bring in."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from copy import copy
from graphlib import CycleError, TopologicalSorter
from itertools import chain
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from jaxslr.io.spelling import canonical, quoted, shortened, unknown
from jaxslr.model import limits
from jaxslr.model.sets import Labels, Set, entries, entry_names
from jaxslr.model.syntax.parser import parse
from jaxslr.model.syntax.tree import Call, Chain, Entry, Node

Bound = float | str
CONSTANT, LINEAR, RATIONAL = range(3)

_KEY = re.compile(r"\s*([^\s\[]+)\s*\[(.*)\]\s*", re.DOTALL)


class Key(NamedTuple):
    """x, x[mills, towns], or x[i in mills, j in towns]"""

    name: str
    indices: tuple[str, ...]  # one without a name has one that no expression can spell
    sets: tuple[str, ...]

    @classmethod
    def parse(cls, place: str, text: object) -> "Key":
        match = _KEY.fullmatch(text) if isinstance(text, str) else None
        loops = [canonical(part).split() for part in match[2].split(",")] if match else []
        name = match[1] if match else text
        if not all(isinstance(word, str) and word.isidentifier() for word in (name, *chain(*loops))):
            raise ValueError(
                f"{place}: {quoted(text)} is not a name; use letters, digits and _, and start with a letter"
            )
        if not all(len(loop) == 1 or (len(loop) == 3 and loop[1] == "in") for loop in loops):
            raise ValueError(f"{place}: {quoted(text)} must read like x[mills, towns] or x[i in mills, j in towns]")
        indices = tuple(loop[0] if loop[1:] else f"[{k}" for k, loop in enumerate(loops))
        if len(set(indices)) < len(indices):
            raise ValueError(f"{place}: {quoted(text)} gives two indices one name")
        return cls(str(name), indices, tuple(loop[-1] for loop in loops))

    def over(self, sets: Mapping[str, Set]) -> tuple[Set, ...]:
        for name in (name for name in self.sets if name not in sets):
            raise ValueError(f"{shortened(self.name)} runs over an {unknown('set', name, sets)}")
        found = tuple(sets[name] for name in self.sets)
        limits.check(entries(found), limits.MOST_MEMBERS, shortened(self.name) + " would have {} entries")
        return found


class Variable(NamedTuple):
    key: Key
    sets: tuple[Set, ...]
    first: int  # its first column
    domain: tuple[Bound, ...]


class Expression(NamedTuple):
    key: Key
    sets: tuple[Set, ...]
    text: str


class Symbols:
    """All the names of a model, each in its canonical spelling."""

    def __init__(
        self,
        sets: Mapping[str, Set],
        variables: Mapping[str, tuple[Bound, ...]],
        parameters: Iterable[str],
        words: Mapping[str, tuple[Set, Labels]],
        expressions: Mapping[str, str],
    ) -> None:
        self.sets = sets
        self.words = words
        self.columns = 0
        self.variables: dict[str, Variable] = {}
        keys = [Key.parse("variables", text) for text in variables]
        for key, domain in zip(keys, variables.values()):
            self.variables[canonical(key.name)] = variable = Variable(key, key.over(sets), self.columns, domain)
            self.columns += entries(variable.sets)
        limits.check(self.columns, limits.MOST_MEMBERS, "it would have {} variables")
        defined = [(Key.parse("expressions", key), text) for key, text in expressions.items()]
        self.expressions = {canonical(key.name): Expression(key, key.over(sets), text) for key, text in defined}
        names = [*(key.name for key in keys), *parameters, *words, *(key.name for key, _ in defined)]
        self._names = Counter(map(canonical, names))
        if len(self._names) < len(names):
            raise ValueError(f"{quoted(self._names.most_common(1)[0][0])} names more than one variable or parameter")
        self._degrees = dict.fromkeys(self.variables, LINEAR)
        for name in self._in_order():
            self._degrees[name] = self.degree(parse(self.expressions[name].text).sides[0])

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def unknown(self, name: str, indices: Iterable[str] = ()) -> str:
        return unknown("name", name, [*self._names, *(index for index in indices if "[" not in index)])

    def check_index(self, name: str) -> None:
        if name in self.variables or name in self.expressions:
            raise ValueError(f"{shortened(name)} is a variable or an expression, and cannot be an index too")

    def degree(self, node: Node) -> int:
        """CONSTANT, LINEAR, or RATIONAL if a variable stands in a divisor."""
        if isinstance(node, str | Entry):
            return self._degrees.get(node if isinstance(node, str) else node.name, CONSTANT)
        if isinstance(node, Call) and node.function != "len":
            return max(map(self.degree, node.arguments), default=CONSTANT)
        if not isinstance(node, Chain):
            return CONSTANT
        steps = [("+", self.degree(node.first)), *((symbol, self.degree(operand)) for symbol, operand, _ in node.steps)]
        return max(RATIONAL if symbol == "/" and degree else degree for symbol, degree in steps)

    def with_variables_fixed(self) -> "Symbols":
        """The same names, of which none is a variable."""
        fixed = copy(self)
        fixed.variables = {}
        fixed._degrees = {}
        return fixed

    def column_names(self) -> list[str]:
        return [name for each in self.variables.values() for name in entry_names(each.key.name, each.sets)]

    def integrality(self) -> np.ndarray:
        """Which columns are whole numbers."""
        variables = self.variables.values()
        return np.repeat([len(each.domain) == 3 for each in variables], [entries(each.sets) for each in variables])

    def _in_order(self) -> list[str]:
        """The named expressions, each after those that it uses."""
        uses = {name: parse(each.text).names & self.expressions.keys() for name, each in self.expressions.items()}
        try:
            return list(TopologicalSorter(uses).static_order())
        except CycleError as error:
            raise ValueError(
                f"an expression is defined by itself: {shortened(' uses '.join(error.args[1][::-1]))}"
            ) from None


def table(place: str, given: object) -> Mapping[str, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise ValueError(f"{place} must be a table of names and values, not {shortened(repr(given))}")
    return given or {}


def expression(place: str, text: object) -> str:
    if not isinstance(text, str):
        raise ValueError(f"{place} must be an expression in quotes, not {shortened(repr(text))}")
    return text


def subject_to(given: object) -> tuple[str, ...] | dict[str, str]:
    """The constraints, in a list or by name."""
    if not isinstance(given, Mapping):
        listed = given if isinstance(given, list | tuple) else [given]
        return tuple(expression("each constraint in subject_to", each) for each in listed)
    names = Counter(canonical(constraint_key(str(key)).name) for key in given)
    for name in (name for name, count in names.items() if count > 1):
        raise ValueError(f"subject_to: {quoted(name)} names more than one constraint")
    return {str(key): expression(f"constraint {shortened(str(key))}", text) for key, text in given.items()}


def constraint_key(text: str) -> Key:
    """No expression uses a constraint's name, so that without sets it may be any words."""
    if "[" in text or "]" in text or not text.strip():
        return Key.parse("subject_to", text)
    return Key(" ".join(text.split()), (), ())


def declared_set(name: str, given: Any) -> Set:
    """A set from a count, or from a list of labels."""
    if Key.parse("sets", name).sets:
        raise ValueError(f"sets: {quoted(name)} is not a name; a set has no indices")
    try:
        if isinstance(given, Integral) and not isinstance(given, bool) and int(given) >= 0:
            limits.check(int(given), limits.MOST_MEMBERS, "it has {} members")
            return Set(canonical(name), int(given))
        labels = list(given) if isinstance(given, Iterable) and not isinstance(given, str | Mapping | set) else [None]
        if not all(is_number(label) or (isinstance(label, str) and label.strip()) for label in labels):
            raise ValueError(f"it must be a list of labels or a count, not {shortened(repr(given))}")
        return Set(canonical(name), [*map(str, labels)])
    except ValueError as error:
        raise ValueError(f"set {shortened(name)}: {error}") from None


def domain(name: str, given: Any) -> tuple[Bound, ...]:
    """(lower, upper), or (lower, upper, "integer")."""
    parts = [0, 1, "integer"] if isinstance(given, str) and given == "binary" else given
    if isinstance(parts, list | tuple | np.ndarray) and len(parts) >= 2 and list(parts[2:]) in ([], ["integer"]):
        bounds = [absent if bound is None else bound for bound, absent in zip(parts, (-math.inf, math.inf))]
        if all(isinstance(bound, str) or is_number(bound) for bound in bounds):
            return *(bound if isinstance(bound, str) else float(bound) for bound in bounds), *map(str, parts[2:])
    raise ValueError(
        f'variable {shortened(str(name))} must be [lower, upper], such as [0, inf], or [lower, upper, "integer"],'
        f' or "binary", not {shortened(repr(given))}'
    )


def is_number(value: object) -> bool:
    if isinstance(value, int):
        return not isinstance(value, bool) and value.bit_length() < 1024  # or no float holds it
    return isinstance(value, Real)

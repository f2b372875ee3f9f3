"""`for` clauses, their conditions, and the indices in square brackets."""

import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxslr.io.spelling import quoted, shortened, unknown
from jaxslr.model import limits
from jaxslr.model.coefficients import (
    Coefficient,
    Places,
    taken,
)
from jaxslr.model.declarations.symbols import Symbols
from jaxslr.model.sets import ABSENT, Labels, Members, Positions, Set, Texts
from jaxslr.model.syntax.tree import Clause, Entry, Label, Loop, Node, Syntax, Test

Mask = Bool[np.ndarray, "*batch #members"]

_COMPARISONS: Mapping[str, Callable[[Any, Any], Any]] = {
    **{"==": operator.eq, "!=": operator.ne},
    **{"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge},
}


class Scope(NamedTuple):
    """Where a node stands."""

    syntax: Syntax
    members: Members
    in_extreme: bool = False  # it is a ratio or a numerator in a max or a min of ratios
    shapes: bool = False  # it is part of a condition or an index, and so fixes the model's shape
    kept: Mask | None = None  # the members that each instance has, if a condition reads the index of `for_each`

    def take(self, places: Places, members: Members | None = None) -> "Scope":
        kept = None if self.kept is None else taken(self.kept, places)
        return self._replace(members=members or self.members.take(places), kept=kept)

    def texts(self, start: int, stop: int) -> Texts:
        """How a message quotes this part of the expression, for each member."""
        return self.members.texts(lambda: self.syntax.text(start, stop))


class Expansion(NamedTuple):
    """The members of some `for` clauses, and the outer member that each belongs to."""

    scope: Scope
    parents: Places
    varies: bool  # whether instances differ in which of them they have


class Indexing:
    """`number` works out arithmetic. Errors are ValueError."""

    def __init__(self, symbols: Symbols, number: Callable[[Scope, Node], Coefficient], work: limits.Work) -> None:
        self._symbols = symbols
        self._number = number
        self._work = work
        self._translations: dict[tuple[Set, Set], Places] = {}

    def set(self, name: str) -> Set:
        if name not in self._symbols.sets:
            raise ValueError(unknown("set", name, self._symbols.sets))
        return self._symbols.sets[name]

    def expanded(self, scope: Scope, clauses: Sequence[Clause]) -> Expansion:
        parents = np.arange(scope.members.size)
        varies = False
        for clause in clauses:
            if isinstance(clause, Loop):
                self._symbols.check_index(clause.name)
                size = scope.members.size * len(over := self.set(clause.over))
                limits.check(size, limits.MOST_MEMBERS, "its for clauses have {} members")
                self._work.add(1, size * (len(scope.members.indices) + 2))
                members, places = scope.members.crossed(clause.name, over)
                scope = scope.take(places, members)
                parents = parents[places]
            elif (holds := self._holds(scope, clause)).ndim > 1:
                scope = scope._replace(kept=holds if scope.kept is None else scope.kept & holds)
                varies = True
            else:
                scope, parents = scope.take(places := np.flatnonzero(holds)), parents[places]
        return Expansion(scope, parents, varies)

    def positions(self, scope: Scope, entry: Entry | str, sets: Sequence[Set]) -> list[Positions]:
        """The position in each set that the entry's indices give."""
        name, indices = (entry, []) if isinstance(entry, str) else entry[:2]
        if len(indices) != len(sets):
            wanted = f"is written {name}[{', '.join(over.name for over in sets)}], with an index for each set"
            raise ValueError(f"{shortened(name)} {wanted if sets else 'has no sets, and so takes no index'}")
        if isinstance(entry, str):
            return []
        self._work.add(1, scope.members.size * len(sets))
        try:
            return [self._position(scope, index, over) for index, over in zip(indices, sets)]
        except ValueError as error:
            raise ValueError(f"in {scope.syntax.text(entry.start, entry.stop)}, {error}") from None

    def _position(self, scope: Scope, index: Node, over: Set) -> Positions:
        unquoted = isinstance(index, str) and not (index in scope.members.indices or index in self._symbols)
        if unquoted and over.find(str(index)) != ABSENT:
            raise ValueError(f"the label needs quotes: {quoted(index)}")
        value = self._operand(scope, index)
        absent = (positions := self._found(value, over)) == ABSENT
        if (absent := absent if scope.kept is None else absent & scope.kept).any() and scope.members.size:
            raise ValueError(over.lacks(_first(value, absent)))
        return positions.clip(0)

    def _found(self, value: Labels | Coefficient, over: Set) -> Positions:
        if not isinstance(value, Labels):
            return over.find_numbers(np.atleast_1d(value))
        if value.set is over:
            return value.positions
        if (value.set, over) not in self._translations:
            self._translations[value.set, over] = over.find_all(value.set)
        return self._translations[value.set, over][value.positions]

    def _operand(self, scope: Scope, node: Node) -> Labels | Coefficient:
        if isinstance(node, Label):
            return Labels(Set("", [node.text]), np.zeros(1, int))
        if isinstance(node, str) and node in scope.members.indices:
            return scope.members.indices[node]
        if isinstance(node, Entry) and node.name in self._symbols.words:
            over, words = self._symbols.words[node.name]
            return Labels(words.set, words.positions[self.positions(scope, node, [over])[0]])
        return self._number(scope._replace(in_extreme=False, shapes=True), node)

    def _holds(self, scope: Scope, test: Node) -> Mask:
        self._work.add(1, scope.members.size)
        if not isinstance(test, Test):
            holds = numbers_of(self._operand(scope, test)) != 0
        elif test.operator == "not":
            holds = ~self._holds(scope, test.operands[0])
        elif test.operator in ("and", "or"):
            holds = self._joined(scope, test.operands, test.operator == "or")
        elif test.operator == "in":
            holds = self._found(self._operand(scope, test.operands[0]), self.set(str(test.operands[1]))) != ABSENT
        else:
            holds = _COMPARISONS[test.operator](*self._comparable(scope, test))
        return np.broadcast_to(holds, (*np.shape(holds)[:-1], scope.members.size))

    def _joined(self, scope: Scope, tests: Sequence[Node], decisive: bool) -> Mask:
        """As in Python, a test is not applied to a member that an earlier one has decided."""
        decided = np.zeros(scope.members.size, bool)
        undecided = np.arange(scope.members.size)
        for test in tests:
            settles = self._holds(scope.take(undecided), test) == decisive
            decided = np.broadcast_to(decided, np.broadcast_shapes(decided.shape, (*settles.shape[:-1], 1))).copy()
            decided[..., undecided] |= settles
            undecided = undecided[~settles] if settles.ndim == 1 else undecided
        return decided == decisive

    def _comparable(self, scope: Scope, test: Test) -> list[Coefficient]:
        """The two sides as numbers. Labels that are none go by their order in the set."""
        sides = [self._operand(scope, node) for node in test.operands]
        labelled = [side.set for side in sides if isinstance(side, Labels)]
        if len(labelled) < 2 or all(over.numbers is not None for over in labelled):
            return [*map(numbers_of, sides)]
        over = labelled[0] if labelled[0].name else labelled[1]
        for literal in (node for node in test.operands if isinstance(node, Label) and over.name):
            over.position(literal.text)
        positions = [self._found(side, over) for side in sides]
        if test.operator not in ("==", "!=") and any((each == ABSENT).any() for each in positions):
            raise ValueError(f"labels of {labelled[0].name} and {labelled[1].name} have no order; use == or !=")
        return positions


def numbers_of(value: Labels | Coefficient) -> Coefficient:
    if not isinstance(value, Labels):
        return value
    if value.set.numbers is None:
        raise ValueError(f"the labels of {value.set.name or quoted(value.set[0])} are words, and not numbers")
    return value.set.numbers[value.positions]


def _first(value: Labels | Coefficient, chosen: Mask) -> str:
    if isinstance(value, Labels):
        return value.set[np.broadcast_to(value.positions, chosen.shape)[chosen][0]]
    return f"{np.broadcast_to(value, chosen.shape)[chosen][0]:.12g}"

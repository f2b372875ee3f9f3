"""`for` clauses, conditions, the order of labels, and the indices in square brackets."""

import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxslr.io.spelling import quoted, shortened, unknown
from jaxslr.model import limits
from jaxslr.model.coefficients import Coefficient, Places, segment_reduce, taken
from jaxslr.model.declarations.symbols import Symbols
from jaxslr.model.sets import ABSENT, Labels, Members, Positions, Set, Texts
from jaxslr.model.syntax.tree import Call, Chain, Choice, Clause, Entry, Label, Loop, Node, Syntax, Test

Mask = Bool[np.ndarray, "*batch #members"]

FUNCTIONS_OF_ORDER = ("prev", "next", "first", "last")

_COMPARISONS: Mapping[str, Callable[[Any, Any], Any]] = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


class Scope(NamedTuple):
    """Where a node stands."""

    syntax: Syntax
    members: Members
    in_extreme: bool = False  # it is a ratio or a numerator in a max or a min of ratios
    fixes_shape: bool = False  # it is part of a condition or an index
    kept: Mask | None = None  # the members that each instance has, if a condition reads the index of `for_each`

    def take(self, places: Places, members: Members | None = None) -> "Scope":
        """Return the scope of the members at these places, or of the given ones that come from there."""
        kept = None if self.kept is None else taken(self.kept, places)
        return self._replace(members=members or self.members.take(places), kept=kept)

    def keeping(self, mask: Mask) -> "Scope":
        """Return the scope in which each instance has only those of its members that the mask keeps."""
        return self._replace(kept=mask if self.kept is None else self.kept & mask)

    def texts(self, start: int, stop: int) -> Texts:
        """Return how a message quotes this part of the expression, for each member."""
        return self.members.texts(lambda: self.syntax.text(start, stop))


class Expansion(NamedTuple):
    """The members of some `for` clauses, and the outer member that each belongs to."""

    scope: Scope
    parents: Places
    varies: bool  # whether instances differ in which of them they have


class Branch(NamedTuple):
    """One side of an `if`, with the members that take it."""

    node: Node
    scope: Scope
    places: Places  # of those members, among all
    mask: Mask | None = None  # if instances disagree, all members take both sides, and this says where it counts


class Indexing:
    """Works out clauses and indices, and leaves their arithmetic to `number`. Raises ValueError with the cause."""

    def __init__(self, symbols: Symbols, number: Callable[[Scope, Node], Coefficient], work: limits.Work) -> None:
        self._symbols = symbols
        self._number = number
        self._work = work
        self._translations: dict[tuple[Set, Set], Places] = {}

    def set(self, name: str) -> Set:
        """Return the set of this name."""
        if name not in self._symbols.sets:
            raise ValueError(unknown("set", name, self._symbols.sets))
        return self._symbols.sets[name]

    def expanded(self, scope: Scope, clauses: Sequence[Clause]) -> Expansion:
        """Return the members that these clauses make of the scope's own."""
        parents = np.arange(scope.members.size)
        varies = False
        for clause in clauses:
            if isinstance(clause, Loop):
                members, places = self._crossed(scope.members, clause)
                scope = scope.take(places, members)
                parents = parents[places]
                continue
            holds = self._holds(scope, clause)
            if holds.ndim > 1:  # instances disagree, so all members stay, and a mask says who has which
                scope = scope.keeping(holds)
                varies = True
            else:
                places = np.flatnonzero(holds)
                scope = scope.take(places)
                parents = parents[places]
        return Expansion(scope, parents, varies)

    def with_stand_ins(self, outer: Scope, expansion: Expansion, clauses: Sequence[Clause]) -> tuple[Scope, Mask]:
        """Return the inner scope with each member that an instance lacks replaced by one of its parent's that it has.

        That leaves a max or a min as it is. The mask says which parents are left with no member, in each instance.
        """
        scope, parents, _ = expansion
        assert scope.kept is not None
        size = scope.members.size
        kept_places = np.where(scope.kept, np.arange(size), np.inf)
        first_kept = segment_reduce("min", kept_places, parents, outer.members.size)
        is_empty = np.isinf(first_kept)
        stand_ins = np.where(scope.kept | is_empty[..., parents], np.arange(size), first_kept[..., parents]).astype(int)

        indices = dict(scope.members.indices)
        for loop in clauses:
            if isinstance(loop, Loop):
                over, positions = indices[loop.name]
                indices[loop.name] = Labels(over, taken(positions, stand_ins))
        if outer.kept is not None:
            is_empty = is_empty & outer.kept
        return outer.take(parents, Members(size, indices))._replace(in_extreme=scope.in_extreme), is_empty

    def branches(self, scope: Scope, choice: Choice) -> list[Branch]:
        """Return the sides of an `if` that some member takes. Without any members, that is the first."""
        holds = self._holds(scope, choice.test)
        sides = [(choice.if_true, holds), (choice.if_false, ~holds)]
        if holds.ndim > 1:
            return [Branch(node, scope.keeping(mask), np.arange(scope.members.size), mask) for node, mask in sides]
        branches = []
        for node, mask in sides:
            places = np.flatnonzero(mask)
            branches.append(Branch(node, scope.take(places), places))
        return [branch for branch in branches if len(branch.places)] or branches[:1]

    def in_order(self, scope: Scope, call: Call) -> Labels:
        """Return the labels that prev, next, first or last gives."""
        name = call.function
        if len(call.arguments) != 1 or call.clauses:
            raise ValueError(f"{name}() takes one argument")
        [argument] = call.arguments
        if name in ("first", "last"):
            over = self.set(str(argument))
            if not len(over):
                raise ValueError(f"{over.name} is empty, and has no {name} label")
            _check_order(over, name)
            return Labels(over, np.array([0 if name == "first" else len(over) - 1]))

        labels = self._operand(scope, argument)
        if not (isinstance(labels, Labels) and labels.set.name in self._symbols.sets):
            raise ValueError(f"{name}() takes an index, such as the t of: for t in months")
        over = labels.set
        _check_order(over, name)
        positions = labels.positions + (-1 if name == "prev" else 1)
        is_outside = (positions < 0) | (positions >= len(over))
        if scope.kept is not None:
            is_outside = is_outside & scope.kept
        if scope.members.size and is_outside.any():
            end, label = ("first", over[0]) if name == "prev" else ("last", over[-1])
            index = argument if isinstance(argument, str) else "INDEX"
            raise ValueError(
                f"{quoted(label)} is the {end} of {over.name}, and has no {name};"
                f" leave it out, or give it an else, with: if {index} != {end}({over.name})"
            )
        return Labels(over, positions.clip(0, len(over) - 1))

    def positions(self, scope: Scope, entry: Entry | str, sets: Sequence[Set]) -> list[Positions]:
        """Return the position in each set that the entry's indices give."""
        if isinstance(entry, str):
            _check_index_count(entry, 0, sets)
            return []
        _check_index_count(entry.name, len(entry.indices), sets)
        self._work.add(1, scope.members.size * len(sets))
        try:
            return [self._position(scope, index, over) for index, over in zip(entry.indices, sets)]
        except ValueError as error:
            raise ValueError(f"in {scope.syntax.text(entry.start, entry.stop)}, {error}") from None

    def _crossed(self, members: Members, loop: Loop) -> tuple[Members, Places]:
        self._symbols.check_index(loop.name)
        over = self.set(loop.over)
        size = members.size * len(over)
        limits.check(size, limits.MOST_MEMBERS, "its for clauses have {} members")
        self._work.add(1, size * (len(members.indices) + 2))
        return members.crossed(loop.name, over)

    def _position(self, scope: Scope, index: Node, over: Set) -> Positions:
        if isinstance(index, str):
            is_known = index in scope.members.indices or index in self._symbols
            if not is_known and over.find(index) != ABSENT:
                raise ValueError(f"the label needs quotes: {quoted(index)}")
        if isinstance(index, Choice):
            return self._chosen_position(scope, index, over)
        try:
            value = self._operand(scope, index)
            positions = self._found(value, over)
            absent = positions == ABSENT
            if scope.kept is not None:
                absent = absent & scope.kept
            if scope.members.size and absent.any():
                raise ValueError(over.lacks(_first_as_text(value, absent)))
        except ValueError as error:
            raise ValueError(f"{error}{_about_order(scope, index)}") from None
        return positions.clip(0)

    def _chosen_position(self, scope: Scope, choice: Choice, over: Set) -> Positions:
        total = np.zeros(1, int)
        for node, inner, places, mask in self.branches(scope, choice):
            positions = self._position(inner, node, over)
            counted = positions if mask is None else positions * mask
            total = total + segment_reduce("add", counted, places, scope.members.size)
        return total

    def _found(self, value: Labels | Coefficient, over: Set) -> Positions:
        """Return the position in a set of each label or number, or ABSENT."""
        if not isinstance(value, Labels):
            return over.find_numbers(np.atleast_1d(value))
        if value.set is over:
            return value.positions
        if (value.set, over) not in self._translations:
            self._translations[value.set, over] = over.find_all(value.set)
        return self._translations[value.set, over][value.positions]

    def _operand(self, scope: Scope, node: Node) -> Labels | Coefficient:
        """Return the value of an index, or of one side of a condition."""
        if isinstance(node, Label):
            return Labels(Set("", [node.text]), np.zeros(1, int))
        if isinstance(node, str) and node in scope.members.indices:
            return scope.members.indices[node]
        if isinstance(node, Call) and node.function in FUNCTIONS_OF_ORDER:
            return self.in_order(scope, node)
        if isinstance(node, Entry) and node.name in self._symbols.words:
            over, words = self._symbols.words[node.name]
            [rows] = self.positions(scope, node, [over])
            return Labels(words.set, words.positions[rows])
        return self._number(scope._replace(in_extreme=False, fixes_shape=True), node)

    def _holds(self, scope: Scope, test: Node) -> Mask:
        """Return the members for which a condition holds."""
        self._work.add(1, scope.members.size)
        if not isinstance(test, Test):
            holds = numbers_of(self._operand(scope, test)) != 0
        elif test.operator == "not":
            holds = ~self._holds(scope, test.operands[0])
        elif test.operator == "or":
            holds = self._any_is(True, scope, test.operands)
        elif test.operator == "and":
            holds = ~self._any_is(False, scope, test.operands)
        elif test.operator == "in":
            element, name = test.operands
            value = self._operand(scope, element)
            holds = self._found(value, self.set(str(name))) != ABSENT
        else:
            left, right = self._comparable(scope, test)
            holds = _COMPARISONS[test.operator](left, right)
        batch = np.shape(holds)[:-1]
        return np.broadcast_to(holds, (*batch, scope.members.size))

    def _any_is(self, outcome: bool, scope: Scope, tests: Sequence[Node]) -> Mask:
        """Return the members for which some test has this outcome. As in Python, later tests then skip them."""
        decided = np.zeros(scope.members.size, bool)
        undecided = np.arange(scope.members.size)
        for test in tests:
            inner = scope if decided.ndim == 1 else scope.keeping(~decided)
            settles = self._holds(inner.take(undecided), test) == outcome
            shape = np.broadcast_shapes(decided.shape, (*settles.shape[:-1], 1))
            decided = np.broadcast_to(decided, shape).copy()
            decided[..., undecided] |= settles
            if settles.ndim == 1:
                undecided = undecided[~settles]
        return decided

    def _comparable(self, scope: Scope, test: Test) -> list[Coefficient]:
        """Return the two sides of a comparison as numbers. Labels that are words go by their order in the set."""
        sides = [self._operand(scope, node) for node in test.operands]
        sets = [side.set for side in sides if isinstance(side, Labels)]
        if len(sets) < 2 or all(over.numbers is not None for over in sets):
            return [numbers_of(side) for side in sides]
        left, right = sets
        over = left if left.name else right  # the set of a label in quotes has no name
        for node in test.operands:
            if isinstance(node, Label) and over.name:
                over.position(node.text)  # this raises for a misspelt label
        positions = [self._found(side, over) for side in sides]
        if test.operator not in ("==", "!=") and any((each == ABSENT).any() for each in positions):
            raise ValueError(f"labels of {left.name} and {right.name} have no order; use == or !=")
        return positions


def numbers_of(value: Labels | Coefficient) -> Coefficient:
    """Return the value as numbers. Raises ValueError for labels that are words."""
    if not isinstance(value, Labels):
        return value
    if value.set.numbers is None:
        raise ValueError(f"the labels of {value.set.name or quoted(value.set[0])} are words, and not numbers")
    return value.set.numbers[value.positions]


def _about_order(scope: Scope, index: Node) -> str:
    """Return a clause for the end of a message about an index such as t - 1."""
    if not (isinstance(index, Chain) and index.steps[0].operator in ("+", "-")):
        return ""
    name = index.first
    if not (isinstance(name, str) and name in scope.members.indices):
        return ""
    over = scope.members.indices[name].set.name
    return f"; prev({name}) and next({name}) go by the order of {over}, and if {name} != first({over}) skips its start"


def _check_index_count(name: str, count: int, sets: Sequence[Set]) -> None:
    if count == len(sets):
        return
    if not sets:
        raise ValueError(f"{shortened(name)} has no sets, and so takes no index")
    indices = ", ".join(over.name for over in sets)
    raise ValueError(f"{shortened(name)} is written {name}[{indices}], with an index for each set")


def _first_as_text(value: Labels | Coefficient, chosen: Mask) -> str:
    if isinstance(value, Labels):
        positions = np.broadcast_to(value.positions, chosen.shape)[chosen]
        return value.set[positions[0]]
    numbers = np.broadcast_to(value, chosen.shape)[chosen]
    return f"{numbers[0]:.12g}"


def _check_order(over: Set, function: str) -> None:
    if over.doubt:
        raise ValueError(f"{function}() needs the order of {over.name}, but {over.doubt}; list it under [sets]")

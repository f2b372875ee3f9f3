"""The tree of an expression."""

import re
from typing import NamedTuple

from jaxslr.io.spelling import canonical, shortened


class Label(NamedTuple):
    """'tea'"""

    text: str


class Entry(NamedTuple):
    """ship[i, 'north']"""

    name: str
    indices: list["Node"]
    start: int
    stop: int


class Loop(NamedTuple):
    """for i in mills"""

    name: str
    over: str


class Call(NamedTuple):
    """max(a, b), or sum(x[j] for j in products if stock[j] > 0)"""

    function: str
    arguments: list["Node"]
    clauses: list["Clause"]
    start: int
    stop: int


class Chain(NamedTuple):
    """Operands joined from left to right by operators of one rank. A long sum is a long list, and no deep tree."""

    start: int
    first: "Node"
    steps: list[tuple[str, "Node", int]]  # an operator, its right operand, and where that stops


class Test(NamedTuple):
    """A condition: two operands compared, or any number of them under `and`, `or` or `not`."""

    operator: str
    operands: list["Node"]


Node = float | str | Label | Entry | Call | Chain | Test
Clause = Loop | Node  # a node is a condition


class Syntax(NamedTuple):
    """An expression, or several sides with relations between them and perhaps a `for` after them."""

    source: str
    sides: list[Node]
    relations: list[str]
    clauses: list[Clause]
    line_starts: list[bool]  # for each + or - that begins a line between two relations, whether it looks like a sign
    percentages: list[str]
    names: set[str]  # all that it reads, but for sets and the indices that it brings in
    indexed: set[str]  # those with [ ] after them

    def text(self, start: int, stop: int) -> str:
        """A part of the expression, as a message quotes it."""
        return shortened(canonical(re.sub("#.*", "", self.source[start:stop])), 80)

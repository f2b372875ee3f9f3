"""From the text of an expression to its tree, in linear time. Nothing is ever executed."""

import re
from functools import lru_cache
from typing import NamedTuple, NoReturn

from jaxslr.model.tokens import END, NAME, NUMBER, Token, check_commas, is_percent, tokens
from jaxslr.tables.spelling import canonical, quoted, shortened

MAX_NESTING = 100
TOO_DEEP = f"it is nested past the limit of {MAX_NESTING} levels"
TWO_LINES = (
    "it seems to have a constraint on each line; make subject_to a list with each in its own quotes,"
    " or put brackets around a side that spans lines"
)
_RELATIONS = ("<=", ">=", "==", "<", ">", "!=")


class Call(NamedTuple):
    function: str
    arguments: list["Node"]
    start: int
    stop: int


class Chain(NamedTuple):
    """Operands joined from left to right by operators of one rank. A long sum is a long list, and no deep tree."""

    start: int
    first: "Node"
    steps: list[tuple[str, "Node", int]]  # an operator, its right operand, and where that stops


Node = float | str | Call | Chain


class Syntax(NamedTuple):
    """An expression, or several sides with relations between them."""

    source: str
    sides: list[Node]
    relations: list[str]
    line_starts: list[bool]  # for each + or - that begins a line between two relations, whether it looks like a sign
    percentages: list[str]

    def text(self, start: int, stop: int) -> str:
        """A part of the expression, as a message quotes it."""
        return shortened(canonical(re.sub("#.*", "", self.source[start:stop])), 80)


@lru_cache(maxsize=2**16)
def parse(source: str) -> Syntax:
    """The tree of one expression, which may span lines and hold comments. Raises ValueError with the cause."""
    return _Parser(source).statement()


class _Parser:
    """Recursive descent, with a method for each rank. Precedence is Python's."""

    def __init__(self, source: str) -> None:
        self._source, self._tokens, self._at, self._depth = source, tokens(source), 0, 0
        self._line_starts: list[bool] = []
        self._percentages: list[str] = []

    def statement(self) -> Syntax:
        if self._tokens[0].kind == END:
            raise ValueError("it is empty")
        relations: list[str] = []
        sides, between = [self._sum()], []
        while (relation := self._tokens[self._at].kind) in _RELATIONS:
            between += self._line_starts if relations else []
            self._at, self._line_starts = self._at + 1, []
            relations.append(relation)
            sides.append(self._sum())
        if (rest := self._tokens[self._at]).kind != END:
            if relations and "\n" in rest.gap and any(each.kind in _RELATIONS for each in self._tokens[self._at :]):
                raise ValueError(TWO_LINES)
            self._refuse(rest)
        return Syntax(self._source, sides, relations, between, self._percentages)

    def _sum(self) -> Node:
        start, first, steps = self._tokens[self._at].start, self._product(), []
        while (operator := self._tokens[self._at]).kind in ("+", "-"):
            self._at += 1
            if not self._depth and "\n" in operator.gap:
                self._line_starts.append(operator.kind == "-" and not self._tokens[self._at].gap)
            steps.append((operator.kind, self._product(), self._stop()))
        return Chain(start, first, steps) if steps else first

    def _product(self) -> Node:
        start, first, steps = self._tokens[self._at].start, self._signed(), []
        while (operator := self._tokens[self._at].kind) in ("*", "/", "//", "%"):
            self._at += 1
            steps.append((operator, self._signed(), self._stop()))
        return Chain(start, first, steps) if steps else first

    def _signed(self) -> Node:
        first, negative = self._at, False
        while (sign := self._tokens[self._at].kind) in ("+", "-"):
            self._at, negative = self._at + 1, negative ^ (sign == "-")
        if self._at - first > MAX_NESTING:
            raise ValueError(TOO_DEEP)
        start, node = self._tokens[self._at].start, self._atom()
        if self._tokens[self._at].kind == "**":
            self._descend()
            node = Chain(start, node, [("**", self._signed(), self._stop())])
            self._depth -= 1
        return Chain(start, node, [("*", -1.0, self._stop())]) if negative else node

    def _atom(self) -> Node:
        token = self._tokens[self._at]
        node: Node
        if token.kind == "(":
            self._descend()
            node = self._sum()
            self._close(token)
        elif token.kind == NUMBER:
            node, self._at = _number(token.text), self._at + 1
        elif token.kind == NAME and token.text.isidentifier():
            self._at += 1
            name = canonical(token.text)
            is_call = self._tokens[self._at].kind == "("
            node = Call(name, self._arguments(), token.start, self._stop()) if is_call else name
        else:
            self._refuse(token)
        if self._tokens[self._at].kind == "%":
            before, sign, *after = self._tokens[self._at - 1 : self._at + 3]
            if is_percent(before, sign, after) and isinstance(node, float):
                self._percentages.append(before.text)
                node, self._at = node / 100, self._at + 1
        return node

    def _arguments(self) -> list[Node]:
        opening, arguments, commas = self._tokens[self._at], [], []
        self._descend()
        while self._tokens[self._at].kind != ")":
            arguments.append(self._sum())
            if self._tokens[self._at].kind != ",":
                break
            commas.append((self._tokens[self._at - 1], self._tokens[self._at], self._tokens[self._at + 1]))
            self._at += 1
        self._close(opening)
        check_commas(commas)
        return arguments

    def _descend(self) -> None:
        self._at, self._depth = self._at + 1, self._depth + 1
        if self._depth > MAX_NESTING:
            raise ValueError(TOO_DEEP)

    def _close(self, opening: Token) -> None:
        if (token := self._tokens[self._at]).kind == END:
            raise ValueError(f"the ( at character {opening.start + 1} is never closed")
        if token.kind in _RELATIONS:
            raise ValueError(f"the comparison at character {token.start + 1} must be a constraint of its own")
        if token.kind != ")":
            self._refuse(token)
        self._at, self._depth = self._at + 1, self._depth - 1

    def _stop(self) -> int:
        return self._tokens[self._at - 1].stop

    def _refuse(self, token: Token) -> NoReturn:
        place, before = f"at character {token.start + 1}", self._tokens[self._at - 1]
        if token.kind == END:
            raise ValueError("invalid syntax: it ends too soon")
        if token.kind == "=":
            raise ValueError("compare with <=, >= or ==, not =")
        if token.kind == ",":
            raise ValueError("it has a comma; write decimals with a point, and each constraint on its own")
        if token.kind in (NAME, "(") and before.kind in (NUMBER, ")") and not token.gap:
            raise ValueError(f"a * is missing {place}")
        if token.kind in (NUMBER, *_RELATIONS, "(", ")", "*", "/", "//", "%", "**") or token.text.isidentifier():
            raise ValueError(f"invalid syntax {place}, {quoted(token.text)}")
        raise ValueError(f"{quoted(token.text)} {place} is not arithmetic")


def _number(text: str) -> float:
    try:
        return float(int(text, 0) if text[:2].lower() in ("0x", "0b", "0o") else text)
    except (ValueError, OverflowError):
        raise ValueError(f"{quoted(text)} is not a number") from None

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


NUMBER = "number"
NAME = "name"
LABEL = "label"
END = "end"

_SPELLINGS = {"^": "**", "≤": "<=", "≥": ">=", "·": "*", "×": "*", "−": "-", "–": "-"}
_KEYWORDS = ("for", "in", "if", "and", "or", "not")
_TOKEN = re.compile(
    r"((?:\s|#.*)*+)"
    r"(?:(0[xX][0-9a-fA-F]+|0[bB][01]+|0[oO][0-7]+|(?:[0-9][0-9_]*\.?[0-9_]*|\.[0-9][0-9_]*)(?:[eE][-+]?[0-9]+)?)"
    r"""|('[^'\n]*'|"[^"\n]*"|[‘’][^‘’\n]*[‘’]|[“”„][^“”„\n]*[“”])"""
    r"|((?:\w|[^\x00-\x7f\s≤≥·×−–])+)|(\*\*|//|[<>=!]=|.|\Z))"
)


class Token(NamedTuple):
    kind: str  # NUMBER, NAME, LABEL, END, or the symbol or keyword itself
    text: str
    start: int
    gap: str  # the spaces and comments before it

    @property
    def stop(self) -> int:
        return self.start + len(self.text)


def tokens(source: str) -> list[Token]:
    """The tokens, of which the last is END."""
    found = []
    position = 0
    for gap, number, label, name, symbol in _TOKEN.findall(source):
        kind = NUMBER if number else NAME if name else LABEL if label else _SPELLINGS.get(symbol, symbol) or END
        text = number or label or name or symbol
        start = position + len(gap)
        found.append(Token._make((kind, text, start, gap)))
        position = start + len(text)
    return _with_keywords(found) if "for" in source else found


def _with_keywords(found: list[Token]) -> list[Token]:
    """Words are keywords only from the first `for NAME` on. Elsewhere a parameter may well be called `in`."""
    starts = (k for k, token in enumerate(found) if token.text == "for" and found[k + 1].kind == NAME)
    first = next(starts, len(found))
    return found[:first] + [each._replace(kind=each.text) if each.text in _KEYWORDS else each for each in found[first:]]


def is_percent(before: Token, sign: Token, after: list[Token]) -> bool:
    """Whether this % ends a percentage, as in 90% - 1, and is no remainder, as in 7 % -3. `after` has what follows."""
    if after[0].kind in (NUMBER, NAME, "("):
        percent = False
        doubtful = before.kind == NUMBER and not sign.gap and bool(after[0].gap)
    elif after[0].kind in ("+", "-"):
        percent = not sign.gap or bool(after[1].gap)
        doubtful = not (sign.gap or after[0].gap)
    else:
        percent = True
        doubtful = False
    if doubtful or (percent and before.kind != NUMBER):
        written = shortened(before.text, 40)
        raise ValueError(
            f"the % after {written} could be a percent sign or a remainder; write {written} / 100 for the first,"
            " and spaces on both sides of % for the second"
        )
    return percent


def check_commas(commas: list[tuple[Token, Token, Token]]) -> None:
    """Refuse a number such as 1,000 among a function's arguments. Each comma comes with its two neighbours."""
    some_spaced = any(right.gap for _, _, right in commas)
    for left, comma, right in commas:
        if left.kind == right.kind == NUMBER and not (comma.gap or right.gap) and left.text.isdigit():
            grouped = len(left.text) <= 3 and left.text != "0" and re.fullmatch(r"\d{3}(\.\d*)?", right.text)
            if some_spaced or re.match(r"0\d", right.text) or (grouped and len(commas) > 1):
                raise ValueError(
                    f"{shortened(f'{left.text},{right.text}', 40)} could be one number or two; write a number"
                    " as 1000 or 2.5, and a space after each comma"
                )

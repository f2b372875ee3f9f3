"""The tokens of an expression, and the nodes of its tree."""

import re
from typing import NamedTuple

from jaxslr.io.spelling import canonical, shortened

# The kinds of token. That of a symbol or a keyword is its own text.
NUMBER = "number"
NAME = "name"
LABEL = "label"
END = "end"

_SPELLINGS = {"^": "**", "≤": "<=", "≥": ">=", "·": "*", "×": "*", "−": "-", "–": "-"}
_KEYWORDS = ("for", "in", "if", "and", "or", "not")

_GAP = r"(?:\s|#.*)*+"
_NUMBER = r"0[xX][0-9a-fA-F]+|0[bB][01]+|0[oO][0-7]+|(?:[0-9][0-9_]*\.?[0-9_]*|\.[0-9][0-9_]*)(?:[eE][-+]?[0-9]+)?"
_LABEL = r"""'[^'\n]*'|"[^"\n]*"|[‘’][^‘’\n]*[‘’]|[“”„][^“”„\n]*[“”]"""
_NAME = r"(?:\w|[^\x00-\x7f\s≤≥·×−–])+"
_SYMBOL = r"\*\*|//|[<>=!]=|.|\Z"
_TOKEN = re.compile(f"({_GAP})(?:({_NUMBER})|({_LABEL})|({_NAME})|({_SYMBOL}))")


class Token(NamedTuple):
    """A number, a name, a label in quotes, a symbol or a keyword."""

    kind: str
    text: str
    start: int
    gap: str  # the spaces and comments before it

    @property
    def stop(self) -> int:
        return self.start + len(self.text)


class Label(NamedTuple):
    """A label in quotes, such as 'tea'."""

    text: str


class Entry(NamedTuple):
    """A name with indices, such as ship[i, 'north']."""

    name: str
    indices: list["Node"]
    start: int
    stop: int


class Loop(NamedTuple):
    """A clause such as `for i in mills`."""

    name: str
    over: str


class Call(NamedTuple):
    """A call such as max(a, b), or sum(x[j] for j in products if stock[j] > 0)."""

    function: str
    arguments: list["Node"]
    clauses: list["Clause"]
    start: int
    stop: int


class Step(NamedTuple):
    """An operator of a chain, with its right operand and the place in the text where that stops."""

    operator: str
    operand: "Node"
    stop: int


class Chain(NamedTuple):
    """Operands joined from left to right by operators of one rank. A long sum is a long list, and no deep tree."""

    start: int
    first: "Node"
    steps: list[Step]


class Test(NamedTuple):
    """A condition: two operands compared, or any number of them under `and`, `or` or `not`."""

    operator: str
    operands: list["Node"]


class Choice(NamedTuple):
    """A conditional expression: `if_true if test else if_false`."""

    test: "Node"
    if_true: "Node"
    if_false: "Node"


Node = float | str | Label | Entry | Call | Chain | Test | Choice  # a str is a name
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
    labels: set[str]  # those in quotes

    def text(self, start: int, stop: int) -> str:
        """Return a part of the expression, as a message quotes it."""
        without_comments = re.sub("#.*", "", self.source[start:stop])
        return shortened(canonical(without_comments), 80)


def tokenize(source: str) -> list[Token]:
    """Return the tokens of an expression, of which the last is END."""
    tokens = []
    position = 0
    for gap, number, label, name, symbol in _TOKEN.findall(source):
        if number:
            kind = NUMBER
        elif name:
            kind = NAME
        elif label:
            kind = LABEL
        elif symbol:
            kind = _SPELLINGS.get(symbol, symbol)
        else:
            kind = END
        text = number or label or name or symbol
        start = position + len(gap)
        tokens.append(Token(kind, text, start, gap))
        position = start + len(text)
    if "for" in source or "if" in source:
        _mark_keywords(tokens)
    return tokens


def _mark_keywords(tokens: list[Token]) -> None:
    """Turn words into keywords from the first `for NAME` or `VALUE if` on. Before it, a parameter may be called in."""
    in_clauses = False
    for k, token in enumerate(tokens):
        follows_value = k > 0 and tokens[k - 1].kind in (NUMBER, NAME, LABEL, ")", "]")
        follows_value |= k > 1 and tokens[k - 1].kind == "%" and not tokens[k - 1].gap
        if (token.text == "for" and tokens[k + 1].kind == NAME) or (token.text == "if" and follows_value):
            in_clauses = True
        if in_clauses and (token.text in _KEYWORDS or (token.text == "else" and follows_value)):
            tokens[k] = token._replace(kind=token.text)


def is_percent(tokens: list[Token], place: int) -> bool:
    """Return whether the % at this place ends a percentage, as in 90% - 1, and is no remainder, as in 7 % -3.

    Raises ValueError if the spaces around it leave that in doubt.
    """
    before = tokens[place - 1]
    sign = tokens[place]
    after = tokens[place + 1]
    if after.kind in (NUMBER, NAME, "("):
        percent = False
        doubtful = before.kind == NUMBER and not sign.gap and bool(after.gap)
    elif after.kind in ("+", "-"):
        percent = not sign.gap or bool(tokens[place + 2].gap)
        doubtful = not sign.gap and not after.gap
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


def check_commas(tokens: list[Token], commas: list[int]) -> None:
    """Raise ValueError for a number such as 1,000 among a function's arguments, given the places of their commas."""
    some_are_spaced = any(tokens[place + 1].gap for place in commas)
    for place in commas:
        left = tokens[place - 1]
        right = tokens[place + 1]
        is_spaced = tokens[place].gap or right.gap
        if is_spaced or not (left.kind == right.kind == NUMBER and left.text.isdigit()):
            continue
        has_leading_zero = re.match(r"0\d", right.text)
        like_thousands = len(left.text) <= 3 and left.text != "0" and re.fullmatch(r"\d{3}(\.\d*)?", right.text)
        if some_are_spaced or has_leading_zero or (like_thousands and len(commas) > 1):
            written = shortened(f"{left.text},{right.text}", 40)
            raise ValueError(
                f"{written} could be one number or two; write a number as 1000 or 2.5, and a space after each comma"
            )

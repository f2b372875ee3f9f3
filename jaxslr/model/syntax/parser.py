"""From the text of an expression to its tree, in linear time. Nothing is ever executed."""

from collections.abc import Callable
from functools import lru_cache
from typing import NoReturn

from jaxslr.io.spelling import canonical, quoted
from jaxslr.model.syntax.tree import (
    END,
    LABEL,
    NAME,
    NUMBER,
    Call,
    Chain,
    Clause,
    Entry,
    Label,
    Loop,
    Node,
    Syntax,
    Test,
    Token,
    check_commas,
    is_percent,
    tokens,
)

MAX_NESTING = 100
TOO_DEEP = f"it is nested past the limit of {MAX_NESTING} levels"
TWO_LINES = (
    "it seems to have a constraint on each line; make subject_to a list with each in its own quotes,"
    " or put brackets around a side that spans lines"
)
_RELATIONS = ("<=", ">=", "==", "<", ">", "!=")


@lru_cache(maxsize=2**16)
def parse(source: str) -> Syntax:
    """The tree of one expression, which may span lines and hold comments. Raises ValueError with the cause."""
    return _Parser(source).statement()


class _Parser:
    """Recursive descent, with a method for each rank. Precedence is Python's."""

    def __init__(self, source: str) -> None:
        self._source = source
        self._tokens = tokens(source)
        self._at = 0
        self._depth = 0
        self._line_starts: list[bool] = []
        self._percentages: list[str] = []
        self._names: set[str] = set()
        self._indexed: set[str] = set()
        self._indices: set[str] = set()
        self._in_condition = False

    def statement(self) -> Syntax:
        if self._tokens[0].kind == END:
            raise ValueError("it is empty")
        relations: list[str] = []
        sides = [self._sum()]
        between = []
        while (relation := self._tokens[self._at].kind) in _RELATIONS:
            between += self._line_starts if relations else []
            self._at = self._at + 1
            self._line_starts = []
            relations.append(relation)
            sides.append(self._sum())
        clauses = self._clauses()
        if (rest := self._tokens[self._at]).kind != END:
            if relations and "\n" in rest.gap and any(each.kind in _RELATIONS for each in self._tokens[self._at :]):
                raise ValueError(TWO_LINES)
            self._refuse(rest)
        names = self._names - self._indices
        return Syntax(self._source, sides, relations, clauses, between, self._percentages, names, self._indexed)

    def _clauses(self) -> list[Clause]:
        """Any `for` and `if` that follow. Conditions under `and` become clauses of their own."""
        clauses: list[Clause] = []
        outside = self._in_condition
        self._in_condition = True
        while (word := self._tokens[self._at]).kind == "for" or (clauses and word.kind == "if"):
            self._descend()
            if word.kind == "for":
                clauses.append(self._loop(word))
            else:
                test = self._either()
                clauses += test.operands if isinstance(test, Test) and test.operator == "and" else [test]
            self._depth -= 1
        self._in_condition = outside
        return clauses

    def _loop(self, word: Token) -> Loop:
        words = self._tokens[self._at : self._at + 4]
        if [each.kind for each in words[:3]] != [NAME, "in", NAME] or words[3].kind in ("(", "["):
            raise ValueError(f"the for at character {word.start + 1} must read: for INDEX in SET, with a set's name")
        self._at += 3
        self._indices.add(index := canonical(words[0].text))
        return Loop(index, canonical(words[2].text))

    def _either(self) -> Node:
        return self._joined("or", lambda: self._joined("and", self._negation))

    def _joined(self, word: str, operand: Callable[[], Node]) -> Node:
        operands = [operand()]
        while self._tokens[self._at].kind == word:
            self._at += 1
            operands.append(operand())
        return Test(word, operands) if operands[1:] else operands[0]

    def _negation(self) -> Node:
        if self._tokens[self._at].kind != "not":
            return self._comparison()
        self._descend()
        test = Test("not", [self._negation()])
        self._depth = self._depth - 1
        return test

    def _comparison(self) -> Node:
        side = self._sum()
        tests: list[Node] = []
        while (relation := self._tokens[self._at].kind) in (*_RELATIONS, "in", "not"):
            self._at += 1
            if relation == "not" and self._tokens[self._at].kind != "in":
                self._refuse(self._tokens[self._at])
            self._at += relation == "not"
            left = side
            side = self._sum() if relation in _RELATIONS else self._set()
            tests.append(Test("not", [Test("in", [left, side])]) if relation == "not" else Test(relation, [left, side]))
        return Test("and", tests) if tests[1:] else tests[0] if tests else side

    def _set(self) -> str:
        if (token := self._tokens[self._at]).kind != NAME:
            raise ValueError(f"a set's name is needed at character {token.start + 1}")
        self._at += 1
        return canonical(token.text)

    def _sum(self) -> Node:
        start = self._tokens[self._at].start
        first = self._product()
        steps = []
        while (operator := self._tokens[self._at]).kind in ("+", "-"):
            self._at += 1
            if not self._depth and "\n" in operator.gap:
                self._line_starts.append(operator.kind == "-" and not self._tokens[self._at].gap)
            steps.append((operator.kind, self._product(), self._stop()))
        return Chain(start, first, steps) if steps else first

    def _product(self) -> Node:
        start = self._tokens[self._at].start
        first = self._signed()
        steps = []
        while (operator := self._tokens[self._at].kind) in ("*", "/", "//", "%"):
            self._at += 1
            steps.append((operator, self._signed(), self._stop()))
        return Chain(start, first, steps) if steps else first

    def _signed(self) -> Node:
        first = self._at
        negative = False
        while (sign := self._tokens[self._at].kind) in ("+", "-"):
            self._at = self._at + 1
            negative = negative ^ (sign == "-")
        if self._at - first > MAX_NESTING:
            raise ValueError(TOO_DEEP)
        start = self._tokens[self._at].start
        node = self._atom()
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
            node = self._either() if self._in_condition else self._sum()
            self._close(token)
        elif token.kind == LABEL:
            node = Label(token.text[1:-1])
            self._at = self._at + 1
        elif token.kind == NUMBER:
            node = _number(token.text)
            self._at = self._at + 1
        elif token.kind == NAME and token.text.isidentifier():
            node = self._named(token)
        else:
            self._refuse(token)
        if self._tokens[self._at].kind == "%":
            before, sign, *after = self._tokens[self._at - 1 : self._at + 3]
            if is_percent(before, sign, after) and isinstance(node, float):
                self._percentages.append(before.text)
                node = node / 100
                self._at = self._at + 1
        return node

    def _named(self, token: Token) -> Node:
        name = canonical(token.text)
        self._at = self._at + 1
        opening = self._tokens[self._at]
        if opening.kind == "(":
            self._descend()
            arguments = [self._set()] if name == "len" else self._listed(")")
            clauses = self._clauses() if len(arguments) == 1 else []
            self._close(opening)
            return Call(name, list(arguments), clauses, token.start, self._stop())
        self._names.add(name)
        if opening.kind != "[":
            return name
        self._indexed.add(name)
        self._descend()
        indices = self._listed("]")
        self._close(opening)
        return Entry(name, indices, token.start, self._stop())

    def _listed(self, closing: str) -> list[Node]:
        nodes = []
        commas = []
        while self._tokens[self._at].kind != closing:
            nodes.append(self._sum())
            if self._tokens[self._at].kind != ",":
                break
            commas.append((self._tokens[self._at - 1], self._tokens[self._at], self._tokens[self._at + 1]))
            self._at += 1
        check_commas(commas if closing == ")" else [])
        return nodes

    def _descend(self) -> None:
        self._at = self._at + 1
        self._depth = self._depth + 1
        if self._depth > MAX_NESTING:
            raise ValueError(TOO_DEEP)

    def _close(self, opening: Token) -> None:
        if (token := self._tokens[self._at]).kind == END:
            raise ValueError(f"the {opening.kind} at character {opening.start + 1} is never closed")
        if token.kind in _RELATIONS:
            raise ValueError(f"the comparison at character {token.start + 1} must be a constraint of its own")
        if token.kind != {"(": ")", "[": "]"}[opening.kind]:
            self._refuse(token)
        self._at = self._at + 1
        self._depth = self._depth - 1

    def _stop(self) -> int:
        return self._tokens[self._at - 1].stop

    def _refuse(self, token: Token) -> NoReturn:
        place = f"at character {token.start + 1}"
        before = self._tokens[self._at - 1]
        if token.kind == END:
            raise ValueError("invalid syntax: it ends too soon")
        if token.kind == "=":
            raise ValueError("compare with <=, >= or ==, not =")
        if token.kind == "for":
            raise ValueError(f"the for {place} must follow the one argument of sum(), max() or min()")
        if token.kind == "[":
            raise ValueError(f"the [ {place} follows no name; use round brackets, and write two indices as x[i, j]")
        if token.kind in ("'", '"'):
            raise ValueError(f"the quote {place} is never closed")
        if token.kind == ",":
            raise ValueError("it has a comma; write decimals with a point, and each constraint on its own")
        if token.kind in (NAME, "(") and before.kind in (NUMBER, ")", "]") and not token.gap:
            raise ValueError(f"a * is missing {place}")
        if token.kind in (NUMBER, *_RELATIONS, *"()]*/%", "//", "**") or token.text.isidentifier():
            raise ValueError(f"invalid syntax {place}, {quoted(token.text)}")
        raise ValueError(f"{quoted(token.text)} {place} is not arithmetic")


def _number(text: str) -> float:
    try:
        return float(int(text, 0) if text[:2].lower() in ("0x", "0b", "0o") else text)
    except (ValueError, OverflowError):
        raise ValueError(f"{quoted(text)} is not a number") from None

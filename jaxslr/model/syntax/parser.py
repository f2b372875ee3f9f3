"""From the text of an expression to its tree, in linear time. Nothing is ever executed."""

from collections.abc import Callable
from functools import lru_cache
from typing import NoReturn

from jaxslr.io.spelling import canonical, quoted
from jaxslr.model.syntax import tree
from jaxslr.model.syntax.tree import (
    END,
    LABEL,
    NAME,
    NUMBER,
    Call,
    Chain,
    Choice,
    Clause,
    Entry,
    Label,
    Loop,
    Node,
    Step,
    Syntax,
    Test,
    Token,
)

MAX_NESTING = 100
TOO_DEEP = f"it is nested past the limit of {MAX_NESTING} levels"
TWO_LINES = (
    "it seems to have a constraint on each line; make subject_to a list with each in its own quotes,"
    " or put brackets around a side that spans lines"
)
_RELATIONS = ("<=", ">=", "==", "<", ">", "!=")
_FUNCTIONS_OF_SETS = ("len", "first", "last")
_CLOSING = {"(": ")", "[": "]"}


@lru_cache(maxsize=2**16)
def parse(source: str) -> Syntax:
    """Return the tree of one expression, which may span lines and hold comments. Raises ValueError with the cause."""
    return _Parser(source).statement()


class _Parser:
    """A parser by recursive descent, with a method for each rank. Precedence is Python's."""

    def __init__(self, source: str) -> None:
        self._source = source
        self._tokens = tree.tokenize(source)
        self._place = 0
        self._next = self._tokens[0]
        self._depth = 0
        self._line_starts: list[bool] = []
        self._percentages: list[str] = []
        self._names: set[str] = set()
        self._indexed: set[str] = set()
        self._indices: set[str] = set()
        self._labels: set[str] = set()
        self._in_condition = False

    def statement(self) -> Syntax:
        """Read the whole text: sides with relations between them, and then any clauses."""
        if self._next.kind == END:
            raise ValueError("it is empty")
        relations: list[str] = []
        sides = [self._side(is_first=True)]
        line_starts = []
        while self._next.kind in _RELATIONS:
            if relations:
                line_starts += self._line_starts
            self._line_starts = []
            relations.append(self._take().kind)
            sides.append(self._side(is_first=False))
        clauses = self._clauses()
        if self._next.kind != END:
            more_relations = any(token.kind in _RELATIONS for token in self._tokens[self._place :])
            if relations and more_relations and "\n" in self._next.gap:
                raise ValueError(TWO_LINES)
            self._refuse()
        names = self._names - self._indices
        return Syntax(
            self._source, sides, relations, clauses, line_starts, self._percentages, names, self._indexed, self._labels
        )

    def _side(self, is_first: bool) -> Node:
        """Read one side of a statement. `x <= 1 if c else x <= 2` would be a chain, so it is refused."""
        node = self._sum()
        if self._next.kind != "if":
            return node
        node = self._choice(node, self._sum)
        if not is_first and self._next.kind in _RELATIONS:
            raise ValueError("if and else choose between values, not constraints; write x <= (A if CONDITION else B)")
        return node

    def _value(self, operand: Callable[[], Node]) -> Node:
        """Read an operand, and any `if` and `else` after it."""
        node = operand()
        return self._choice(node, operand) if self._next.kind == "if" else node

    def _choice(self, if_true: Node, operand: Callable[[], Node]) -> Choice:
        keyword = self._descend()
        was_in_condition = self._in_condition
        self._in_condition = True
        test = self._disjunction()
        self._in_condition = was_in_condition
        if self._next.kind != "else":
            raise ValueError(
                f"the if at character {keyword.start + 1} needs an else; to leave members out, put it after a for"
            )
        self._take()
        if_false = self._value(operand)
        self._depth -= 1
        return Choice(test, if_true, if_false)

    # Clauses and conditions

    def _clauses(self) -> list[Clause]:
        """Read any `for` and `if` that follow. Conditions under `and` become clauses of their own."""
        clauses: list[Clause] = []
        was_in_condition = self._in_condition
        self._in_condition = True
        while self._next.kind == "for" or (clauses and self._next.kind == "if"):
            keyword = self._descend()
            if keyword.kind == "for":
                clauses.append(self._loop(keyword))
            else:
                test = self._disjunction()
                if isinstance(test, Test) and test.operator == "and":
                    clauses += test.operands
                else:
                    clauses.append(test)
            self._depth -= 1
        self._in_condition = was_in_condition
        return clauses

    def _loop(self, keyword: Token) -> Loop:
        kinds = [token.kind for token in self._tokens[self._place : self._place + 3]]
        if kinds != [NAME, "in", NAME] or self._tokens[self._place + 3].kind in _CLOSING:
            raise ValueError(f"the for at character {keyword.start + 1} must read: for INDEX in SET, with a set's name")
        index = canonical(self._take().text)
        self._indices.add(index)
        self._take()
        return Loop(index, self._set())

    def _disjunction(self) -> Node:
        return self._joined("or", self._conjunction)

    def _conjunction(self) -> Node:
        return self._joined("and", self._negation)

    def _joined(self, keyword: str, operand: Callable[[], Node]) -> Node:
        operands = [operand()]
        while self._next.kind == keyword:
            self._take()
            operands.append(operand())
        return Test(keyword, operands) if len(operands) > 1 else operands[0]

    def _negation(self) -> Node:
        if self._next.kind != "not":
            return self._comparison()
        self._descend()
        test = Test("not", [self._negation()])
        self._depth -= 1
        return test

    def _comparison(self) -> Node:
        left = self._sum()
        tests: list[Node] = []
        while self._next.kind in (*_RELATIONS, "in", "not"):
            relation = self._take().kind
            if relation == "not":
                if self._next.kind != "in":
                    self._refuse()
                self._take()
            right = self._sum() if relation in _RELATIONS else self._set()
            if relation == "not":
                tests.append(Test("not", [Test("in", [left, right])]))
            else:
                tests.append(Test(relation, [left, right]))
            left = right
        if not tests:
            return left
        return Test("and", tests) if len(tests) > 1 else tests[0]

    def _set(self) -> str:
        if self._next.kind != NAME:
            raise ValueError(f"a set's name is needed at character {self._next.start + 1}")
        return canonical(self._take().text)

    # Arithmetic

    def _sum(self) -> Node:
        start = self._next.start
        first = self._product()
        steps = []
        while self._next.kind in ("+", "-"):
            operator = self._take()
            if not self._depth and "\n" in operator.gap:
                looks_like_sign = operator.kind == "-" and not self._next.gap
                self._line_starts.append(looks_like_sign)
            operand = self._product()
            steps.append(Step(operator.kind, operand, self._stop()))
        return Chain(start, first, steps) if steps else first

    def _product(self) -> Node:
        start = self._next.start
        first = self._signed()
        steps = []
        while self._next.kind in ("*", "/", "//", "%"):
            operator = self._take()
            operand = self._signed()
            steps.append(Step(operator.kind, operand, self._stop()))
        return Chain(start, first, steps) if steps else first

    def _signed(self) -> Node:
        """Read an atom, with any signs before it and any power after it."""
        signs = []
        while self._next.kind in ("+", "-"):
            signs.append(self._take().kind)
        if len(signs) > MAX_NESTING:
            raise ValueError(TOO_DEEP)
        start = self._next.start
        node = self._atom()
        if self._next.kind == "**":
            self._descend()
            exponent = self._signed()
            node = Chain(start, node, [Step("**", exponent, self._stop())])
            self._depth -= 1
        if signs.count("-") % 2:
            node = Chain(start, node, [Step("*", -1.0, self._stop())])
        return node

    def _atom(self) -> Node:
        token = self._next
        node: Node
        if token.kind == "(":
            self._descend()
            node = self._value(self._disjunction if self._in_condition else self._sum)
            self._close(token)
        elif token.kind == LABEL:
            node = Label(self._take().text[1:-1])
            self._labels.add(node.text)
        elif token.kind == NUMBER:
            node = _number(self._take().text)
        elif token.kind == NAME and token.text.isidentifier():
            node = self._named()
        else:
            self._refuse()
        if self._next.kind == "%" and tree.is_percent(self._tokens, self._place) and isinstance(node, float):
            self._percentages.append(token.text)
            self._take()
            node = node / 100
        return node

    def _named(self) -> Node:
        """Read a name, an entry or a call."""
        token = self._take()
        name = canonical(token.text)
        if self._next.kind == "(":
            opening = self._descend()
            arguments = [self._set()] if name in _FUNCTIONS_OF_SETS else self._listed(")")
            clauses = self._clauses() if len(arguments) == 1 else []
            self._close(opening)
            return Call(name, list(arguments), clauses, token.start, self._stop())
        self._names.add(name)
        if self._next.kind != "[":
            return name
        self._indexed.add(name)
        opening = self._descend()
        indices = self._listed("]")
        self._close(opening)
        return Entry(name, indices, token.start, self._stop())

    def _listed(self, closing: str) -> list[Node]:
        """Read expressions with commas between them, up to a closing bracket."""
        nodes = []
        commas = []
        while self._next.kind != closing:
            nodes.append(self._value(self._sum))
            if self._next.kind != ",":
                break
            commas.append(self._place)
            self._take()
        if closing == ")":
            tree.check_commas(self._tokens, commas)
        return nodes

    # Moving through the tokens

    def _take(self) -> Token:
        """Step past the next token, and return it."""
        token = self._next
        self._place += 1
        self._next = self._tokens[self._place]
        return token

    def _descend(self) -> Token:
        """Step past a token that opens a level of nesting, and return it."""
        self._depth += 1
        if self._depth > MAX_NESTING:
            raise ValueError(TOO_DEEP)
        return self._take()

    def _close(self, opening: Token) -> None:
        """Step past the bracket that closes this one."""
        if self._next.kind == END:
            raise ValueError(f"the {opening.kind} at character {opening.start + 1} is never closed")
        if self._next.kind in _RELATIONS:
            raise ValueError(f"the comparison at character {self._next.start + 1} must be a constraint of its own")
        if self._next.kind != _CLOSING[opening.kind]:
            self._refuse()
        self._take()
        self._depth -= 1

    def _stop(self) -> int:
        """Return the place in the text where the last token that was read stops."""
        return self._tokens[self._place - 1].stop

    def _refuse(self) -> NoReturn:
        """Raise ValueError with the reason why the next token cannot stand where it does."""
        token = self._next
        before = self._tokens[self._place - 1]
        place = f"at character {token.start + 1}"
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
        if token.kind in (NUMBER, *_RELATIONS, "(", ")", "]", "*", "/", "%", "//", "**") or token.text.isidentifier():
            raise ValueError(f"invalid syntax {place}, {quoted(token.text)}")
        raise ValueError(f"{quoted(token.text)} {place} is not arithmetic")


def _number(text: str) -> float:
    has_base = text.lower().startswith(("0x", "0b", "0o"))
    try:
        return float(int(text, 0) if has_base else text)
    except (ValueError, OverflowError):
        raise ValueError(f"{quoted(text)} is not a number") from None

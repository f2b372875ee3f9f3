"""LP files in CPLEX's format, with the additions that Gurobi, Xpress, GLPK and the modelling languages make to it."""

import math
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple, NoReturn

from jaxslr.bases.base import OBJECTIVE, Builder, as_limit, coefficient, number, refuse_nonlinear
from jaxslr.io.spelling import quoted

_SPELLINGS = {
    "min": ["min", "minimize", "minimise", "minimum"],
    "max": ["max", "maximize", "maximise", "maximum"],
    "constraints": ["subject to", "such that", "st", "s.t.", "st.", "lazy constraints", "user cuts"],
    "bounds": ["bounds", "bound"],
    "generals": ["general", "generals", "gen", "integer", "integers"],
    "binaries": ["binary", "binaries", "bin"],
    "end": ["end"],
    # What is not linear goes by the name that a refusal gives it.
    "semi-continuous variables": ["semi-continuous", "semi continuous", "semis", "semi"],
    "semi-integer variables": ["semi-integer", "semi-integers"],
    "SOS constraints": ["sos", "sos1", "sos2"],
    "general constraints": ["general constraints", "general constraint", "gencons"],
    "a piecewise-linear objective": ["pwlobj", "pwl"],
}
SECTIONS = {spelling: section for section, spellings in _SPELLINGS.items() for spelling in spellings}
INFINITY = ("inf", "infinity")
_RELATIONS = {"<": "<=", "<=": "<=", "=<": "<=", ">": ">=", ">=": ">=", "=>": ">=", "=": "=", "==": "="}
_MIRRORED = {"<=": ">=", ">=": "<=", "=": "="}

_PHRASES = "|".join(words.replace(" ", r"[ \t]+") for words in SECTIONS if " " in words or "-" in words)
_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eEdD][-+]?[0-9]+)?"
# Within its brackets a name may hold signs, as in flow[New-York,-1], and within square ones spaces too.
_BRACKETS = r"\[[^\[\]\n\\^*]{0,255}\]|\([^\s()]{0,255}\)"
_LETTER = r"[^\s<>=:\\+\-*^\[\]]"
_NAME = rf"{_LETTER}(?:{_BRACKETS}|{_LETTER})*+"


def _token_pattern(numeral: str, name: str, letter_of_label: str) -> re.Pattern[str]:
    kinds = {
        "phrase": rf"(?i:{_PHRASES}|multi-objectives)(?![^\s:])",
        "symbol": r"<?->|::",
        "relation": r"[<>=]=|=[<>]|[<>=]",
        "sign": r"[-+]",
        "label": rf"(?:{_BRACKETS}|{letter_of_label}){{1,255}}+(?=[ \t]*:(?!:))",
        "number": numeral,
        "name": name,
        "other": r"\S",
        "last": r"\Z",
    }
    alternatives = "|".join(f"(?P<{kind}>{pattern})" for kind, pattern in kinds.items())
    return re.compile(rf"(?P<gap>(?:\s|\\.*)*+)(?:{alternatives})")


_TOKEN = _token_pattern(_NUMBER, _NAME, f"{_LETTER}|-")
# Gurobi, HiGHS and SCIP put spaces around every name, and write it as it is, such as 12dgr or north-east.
_SPACED_TOKEN = _token_pattern(rf"{_NUMBER}(?!\S)", rf"(?![\[\]*^:])(?:{_BRACKETS}|[^\s:])++", r"[^\s:]")
_SPACED_WRITERS = re.compile("LP format - for model browsing|File written by HiGHS|SCIP STATISTICS")
_LP_SOLVE = re.compile(r"\s*(/[*/]|(max|min)\w*:[^;:]*;\s)", re.IGNORECASE)


class _Token(NamedTuple):
    """A word or a symbol, of a kind that `_token_pattern` lists."""

    kind: str
    text: str
    line: int
    gap: str  # the spaces and comments before it

    @property
    def starts_line(self) -> bool:
        return "\n" in self.gap

    @property
    def is_infinity(self) -> bool:
        return self.kind == "name" and self.text.lower() in INFINITY


class _Sum(NamedTuple):
    """The terms on one side of a relation."""

    terms: list[tuple[int, float]]  # each column, and its coefficient
    constant: float


def read(text: str) -> Builder:
    """Read an LP file's text. Raises ValueError with the line and the cause."""
    if _LP_SOLVE.match(text):
        raise ValueError("line 1: this is lp_solve's format, and not CPLEX's; convert it with lp_solve -wfmps")
    parser = _Parser(text)
    try:
        return parser.file()
    except ValueError as error:
        raise ValueError(f"line {parser.line}: {error}") from None


def _tokens(text: str, pattern: re.Pattern[str]) -> Iterator[_Token]:
    """Yield the tokens, and then the end of the file for ever."""
    line = 0
    for match in pattern.finditer("\n" + text):
        kind = str(match.lastgroup)
        if kind == "last":
            break
        line += match["gap"].count("\n")
        yield _Token(kind, match[kind], line, match["gap"])
    while True:
        yield _Token("last", "", max(line, 1), "\n")


class _Parser:
    """A parser by recursive descent, which looks two tokens ahead."""

    def __init__(self, text: str) -> None:
        self._is_spaced = bool(_SPACED_WRITERS.search(text[:1000]))
        self._tokens = _tokens(text, _SPACED_TOKEN if self._is_spaced else _TOKEN)
        self._next = next(self._tokens)
        self._after = next(self._tokens)
        self.line = self._next.line  # where an error is reported
        self._capitalises = self._next.text[:1].isupper()
        self._builder = Builder()
        self._section = ""
        self._labels: list[str] = []
        self._binaries: list[int] = []
        self._has_lower: set[int] = set()

    def file(self) -> Builder:
        """Read all the sections."""
        statements: dict[str, Callable[[], None]] = {
            "constraints": self._constraint,
            "bounds": self._bound,
            "generals": self._integer,
            "binaries": self._integer,
        }
        self._objective()
        while self._section != "end":
            if self._next.kind == "last":
                self.line = self._next.line
                raise ValueError("the file ends without End, so it may be cut short")
            if self._header():
                self._enter_section()
            elif self._section in statements:
                statements[self._section]()
            elif self._section in ("min", "max"):
                self._refuse("a sign, or a section such as Subject To")
            else:
                self.line = self._next.line
                refuse_nonlinear(self._section)
        if self._next.kind != "last":
            self._builder.note("the text after End is not read")
        self._name_rows()
        self._finish_bounds()
        return self._builder

    # Sections

    def _header(self) -> str | None:
        """Return the section that the next token opens, if it is no variable or row that is called like one."""
        token = self._next
        section = SECTIONS.get(" ".join(token.text.lower().split())) if token.starts_line else None
        if not section or token.kind == "phrase" or not self._section:
            return section
        if token.kind != "name" or self._after.kind == "relation" or section in ("min", "max"):
            return None
        if section == "constraints":
            return section if self._section in ("min", "max") else None
        goes_on = not self._after.starts_line and (self._after.kind == "sign" or self._after.text.lower() == "free")
        # Writers indent their variables, or else spell all their keywords alike.
        looks_like_keyword = token.gap.endswith("\n") and token.text[0].isupper() == self._capitalises
        is_variable = token.text in self._builder.columns and not looks_like_keyword
        return None if goes_on or is_variable else section

    def _enter_section(self) -> None:
        self._section = self._header() or ""
        self._take()
        self._skip(":")

    def _objective(self) -> None:
        if self._header() not in ("min", "max"):
            self._refuse("Minimize or Maximize")
        self._enter_section()
        builder = self._builder
        builder.sense = self._section
        if self._next.text.lower() == "multi-objectives":
            raise ValueError("it has several objectives; write it with one, and the others as rows")
        builder.objective_name = self._label()
        terms, constant = self._sum()
        if math.isinf(constant):
            raise ValueError("the objective's constant is not finite")
        builder.objective_constant = constant
        for column, value in terms:
            builder.add_term(OBJECTIVE, column, value)

    def _constraint(self) -> None:
        """Read `terms <= 5`, `1 <= terms` or `1 <= terms <= 5`."""
        label = self._label()
        if self._after.text == "::":
            refuse_nonlinear("SOS constraints")
        body, limits = self._comparison()
        builder = self._builder
        # Rows get their names last, so that a made-up one never takes that of a later row.
        row = builder.add_row(str(len(self._labels)))
        self._labels.append(label)
        for column, value in body.terms:
            builder.add_term(row, column, value)
        for relation, limit in limits:
            if relation != "<=":
                builder.lower[row] = as_limit(limit - body.constant)
            if relation != ">=":
                builder.upper[row] = as_limit(limit - body.constant)
        is_over = self._next.starts_line or self._next.kind == "label"
        if self._next.kind == "symbol" or not is_over:
            self._refuse("a new line, since only one number may follow the relation")

    def _bound(self) -> None:
        """Read `x free`, or a comparison of one variable."""
        builder = self._builder
        known = len(builder.columns)
        if self._next.kind == "name" and self._after.text.lower() == "free":
            column = self._column()
            self._take()
            limits = [(">=", -math.inf), ("<=", math.inf)]
        else:
            body, limits = self._comparison()
            if len(body.terms) != 1 or body.terms[0][1] != 1 or body.constant:
                raise ValueError("a bound is on one variable, without a coefficient; put this under Subject To")
            [(column, _)] = body.terms
        for relation, limit in limits:
            if relation != "<=":
                builder.lb[column] = as_limit(limit)
                self._has_lower.add(column)
            if relation != ">=":
                builder.ub[column] = as_limit(limit)
        self._note_if_new(known)

    def _integer(self) -> None:
        known = len(self._builder.columns)
        column = self._column()
        self._builder.integers.add(column)
        if self._section == "binaries":
            self._binaries.append(column)
        self._note_if_new(known)

    def _note_if_new(self, known: int) -> None:
        """Note a variable that has just come up for the first time, since it may be a misspelling."""
        columns = self._builder.columns
        if len(columns) > known:
            self._builder.note("these variables stand in no row, nor in the objective", next(reversed(columns)))

    def _name_rows(self) -> None:
        builder = self._builder
        given = set(self._labels)
        builder.rows = {}
        for row, label in enumerate(self._labels):
            name = label
            if not label or label in builder.rows:
                name = f"{label}_{row + 1}" if label else f"c{row + 1}"
                while name in given or name in builder.rows:
                    name += "_"
            if label and name != label:
                builder.note("a row whose name is taken gets its number after it", name)
            builder.rows[name] = row

    def _finish_bounds(self) -> None:
        builder = self._builder
        for column in self._binaries:
            builder.lb[column] = max(builder.lb[column], 0.0)
            builder.ub[column] = min(builder.ub[column], 1.0)
        for name, column in builder.columns.items():
            if builder.ub[column] < 0 and column not in self._has_lower:
                builder.note("under a negative upper bound, the lower one is still 0, as most solvers read it", name)

    # Expressions

    def _comparison(self) -> tuple[_Sum, list[tuple[str, float]]]:
        """Return some terms, and each relation and number that limits them from the right."""
        body = self._sum()
        relation = self._relation()
        limits = []
        # Only a number can be the left side of `1 <= x`, and `0 <= 5` has no terms at all.
        if not body.terms and not self._is_at_last_number():
            limits.append((_MIRRORED[relation], body.constant))
            body = self._sum(ends_with_line=self._section == "bounds")
            if self._next.kind != "relation":
                return self._checked(body), limits
            if self._relation() != relation or relation == "=":
                raise ValueError("a range has <= on both sides, or >= on both")
        sign = self._sign()
        if self._next.kind != "number" and not self._next.is_infinity:
            self._refuse("a number")
        limits.append((relation, sign * self._number()))
        return self._checked(body), limits

    def _is_at_last_number(self) -> bool:
        """Return whether a number comes next, and is the last token of its line. A sign before it is joined to it."""
        if self._next.kind == "sign" and self._after.kind == "number":
            self._next = self._after._replace(text=self._next.text + self._after.text, gap=self._next.gap)
            self._after = next(self._tokens)
        return self._next.kind == "number" and self._after.starts_line

    def _checked(self, body: _Sum) -> _Sum:
        if math.isinf(body.constant):
            raise ValueError("infinity can only be a limit, and no term")
        return body

    def _sum(self, ends_with_line: bool = False) -> _Sum:
        """Read terms for as long as a sign joins them. There may be none."""
        terms = []
        constant = 0.0
        has_more = self._next.kind in ("sign", "number") or self._is_at_variable() or self._next.is_infinity
        while has_more:
            sign = self._sign()
            if self._next.is_infinity:
                constant += sign * self._number()
            elif self._next.kind != "number":
                terms.append((self._column(), sign))
            else:
                text = self._take().text
                if self._skip("*") or self._is_at_variable():
                    terms.append((self._column(), sign * coefficient(text)))
                else:
                    constant += sign * number(text)
            has_more = self._next.kind == "sign" and not (ends_with_line and self._next.starts_line)
        return _Sum(terms, constant)

    def _is_at_variable(self) -> bool:
        return self._next.kind == "name" and not self._next.is_infinity and not self._header()

    def _column(self) -> int:
        """Read a variable's name, and return its column."""
        if self._next.kind != "name":
            self._refuse("a variable")
        name = self._take().text
        builder = self._builder
        if name in builder.columns:
            return builder.columns[name]
        if self._is_spaced and (name[0].isdigit() or not re.fullmatch(_NAME, name)):
            builder.note("the solver that wrote it puts spaces around names, so each of these is one", name)
        return builder.add_column(name)

    def _number(self) -> float:
        return number(self._take().text)

    def _sign(self) -> float:
        sign = 1.0
        while self._next.kind == "sign":
            if self._take().text == "-":
                sign = -sign
        return sign

    def _relation(self) -> str:
        if self._next.kind != "relation":
            self._refuse("a sign, or <=, >= or =")
        return _RELATIONS[self._take().text]

    def _label(self) -> str:
        if self._next.kind != "label":
            return ""
        label = self._take().text
        self._take()
        return label

    # Tokens

    def _take(self) -> _Token:
        token = self._next
        self.line = token.line
        self._next = self._after
        self._after = next(self._tokens)
        return token

    def _skip(self, text: str) -> bool:
        """Take the next token if it is this one, and return whether it was."""
        is_there = self._next.text == text
        if is_there:
            self._take()
        return is_there

    def _refuse(self, expected: str) -> NoReturn:
        """Raise ValueError for the next token."""
        token = self._next
        self.line = token.line
        if self._section and token.text in ("[", "^", "*"):
            refuse_nonlinear("quadratic terms")
        if token.text in ("->", "<->"):
            refuse_nonlinear("indicator constraints")
        found = quoted(token.text) if token.text else "the end of the file"
        raise ValueError(f"expected {expected}, but found {found}")

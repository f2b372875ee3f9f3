"""MPS files, in fixed columns or free.

In fixed columns a name may hold spaces, and a blank one repeats the name above it. A file is read that way if all its
lines keep to the columns. Otherwise spaces part its fields.
"""

import math
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

from jaxslr.bases.base import OBJECTIVE, Builder, as_limit, coefficient, look_up, number, refuse_nonlinear
from jaxslr.io.spelling import quoted, unknown

_ROW_SECTIONS = ("ROWS", "LAZYCONS", "USERCUTS")
_HEADINGS = ("NAME", "OBJSENSE", "OBJSENS", "OBJNAME")  # these may have their value on the same line
_NOT_LINEAR = {
    **dict.fromkeys(["QUADOBJ", "QMATRIX", "QSECTION", "QCMATRIX", "QUADS"], "quadratic terms"),
    **dict.fromkeys(["SOS", "SETS"], "SOS constraints"),
    "CSECTION": "conic constraints",
    "INDICATORS": "indicator constraints",
    "GENCONS": "general constraints",
    "PWLOBJ": "a piecewise-linear objective",
}
_SECTIONS = (*_HEADINGS, *_ROW_SECTIONS, "COLUMNS", "RHS", "RANGES", "BOUNDS", "ENDATA", *_NOT_LINEAR)
_SENSES = {"MIN": "min", "MINIMIZE": "min", "MINIMISE": "min", "MAX": "max", "MAXIMIZE": "max", "MAXIMISE": "max"}

_WITH_VALUE = ("LO", "UP", "FX", "LI", "UI")
_WITHOUT_VALUE = ("FR", "MI", "PL", "BV")
_SEMI = {"SC": "semi-continuous variables", "SI": "semi-integer variables"}

# The six fields start in columns 2, 5, 15, 25, 40 and 50. A $ in place of the third or the fifth starts a comment.
_FIXED_WIDTH = 61
_FIXED_LINE = re.compile(r" (..) (.{8})  (?:\$.*|(.{8})  (.{12})   (?:\$.*|(.{8})  (.{12})(?: {11}.*| *)))")
_LINE = re.compile(r"(?P<blank>(?:[^\S\n]*+\n)*+)(?P<text>.*)\n?")
_PULP_SENSE = re.compile(r"^\*SENSE:Maximize", re.MULTILINE)


class _Line(NamedTuple):
    """A line of data. The header of a section is one too, with whatever follows its keyword."""

    number: int
    section: str
    text: str


def read(text: str) -> Builder:
    """Read an MPS file's text. Raises ValueError with the line and the cause."""
    first_free = next((line for line in _lines(text) if _breaks_columns(line)), None)
    reader = _Reader(is_fixed=first_free is None)
    if _PULP_SENSE.search(text):
        reader.sense_in_comment = "max"
    has_ended = False
    for line in _lines(text):
        try:
            reader.take(line)
        except ValueError as error:
            cause = str(error)
            if first_free and line.number < first_free.number and _has_spaced_name(line):
                cause += f"; a name with spaces needs fixed columns, which line {first_free.number} does not keep"
            raise ValueError(f"line {line.number}: {cause}") from None
        has_ended = line.section == "ENDATA"
    if not has_ended:
        last = text.rstrip().count("\n") + 1
        raise ValueError(f"line {last}: the file ends without ENDATA, so it may be cut short")
    return reader.finished()


# Lines and fields


def _lines(text: str) -> Iterator[_Line]:
    """Yield the lines that are not comments, each with its section."""
    section = ""
    count = 0
    for match in _LINE.finditer(text):
        count += 1 + match["blank"].count("\n")
        line = match["text"].rstrip()
        if not line or line[0] == "*":
            continue
        first, *rest = line.split(maxsplit=1)
        keyword = first.upper()
        # A name may look like a keyword, but no line of data has a single field.
        may_have_rest = section in ("", *_HEADINGS) or (keyword in (*_HEADINGS, *_NOT_LINEAR) and line[0] > " ")
        is_header = keyword in _SECTIONS and (not rest or may_have_rest)
        if is_header and (section != "ENDATA" or keyword in _NOT_LINEAR):
            section = keyword
            line = "".join(rest)
        yield _Line(count, section, line)


def _fixed_fields(line: _Line) -> list[str] | None:
    """Return the six fields of a line in fixed columns, or None if it does not keep to them."""
    match = _FIXED_LINE.fullmatch(line.text.ljust(_FIXED_WIDTH))
    if not match or "\t" in line.text:
        return None
    fields = [(field or "").strip() for field in match.groups()]
    kind, name, first, first_value, second, second_value = fields
    if " " in first_value or " " in second_value:
        return None
    if line.section in _ROW_SECTIONS:
        fits = kind and name and not any(fields[2:])
    elif line.section == "BOUNDS":
        fits = kind and first and (first_value or kind.upper() not in _WITH_VALUE) and not (second or second_value)
    else:
        fits = not kind and first and first_value and bool(second) == bool(second_value)
    return fields if fits else None


def _breaks_columns(line: _Line) -> bool:
    has_fields = line.text and line.section in (*_ROW_SECTIONS, "COLUMNS", "RHS", "RANGES", "BOUNDS")
    return bool(has_fields) and "'MARKER'" not in line.text.upper() and _fixed_fields(line) is None


def _has_spaced_name(line: _Line) -> bool:
    return any(" " in field for field in _fixed_fields(line) or ())


# Sections


class _Reader:
    """Takes the lines in turn. Limits and default bounds depend on later lines, and are set last."""

    def __init__(self, is_fixed: bool) -> None:
        self.sense_in_comment = ""
        self._builder = Builder()
        self._is_fixed = is_fixed
        self._sense = ""
        self._rows: dict[str, int] = {}  # with the objective
        self._kinds: list[str] = []
        self._values: dict[str, dict[int, float]] = {"RHS": {}, "RANGES": {}}
        self._name_above: dict[str, str] = {}  # by section
        self._first_set: dict[str, str] = {}
        self._rows_of_column: set[int] = set()
        self._in_integers = False
        self._bounds: dict[int, set[str]] = {}  # the types that each column was given
        self._handlers: dict[str, Callable[[_Line], None]] = {
            **dict.fromkeys(_ROW_SECTIONS, self._row),
            **dict.fromkeys(["OBJSENSE", "OBJSENS"], self._objective_sense),
            **dict.fromkeys(self._values, self._row_values),
            "OBJNAME": self._objective_name,
            "COLUMNS": self._column,
            "BOUNDS": self._bound,
            "NAME": lambda _: None,
            "ENDATA": lambda _: self._builder.note("the text after ENDATA is not read"),
        }

    def take(self, line: _Line) -> None:
        """Read one line."""
        if line.section in _NOT_LINEAR:
            refuse_nonlinear(_NOT_LINEAR[line.section])
        if not line.text:
            return
        is_one_word = line.text[0] > " " and len(line.text.split()) == 1
        if not line.section or (is_one_word and line.section not in (*_HEADINGS, "ENDATA")):
            raise ValueError(unknown("section", line.text.split()[0], _SECTIONS))
        self._handlers[line.section](line)

    def finished(self) -> Builder:
        """Return the builder, with all limits and bounds."""
        builder = self._builder
        if builder.objective_name and builder.objective_name not in self._rows:
            raise ValueError(f"OBJNAME gives {quoted(builder.objective_name)}, which is no row of type N")
        builder.sense = self._sense or self.sense_in_comment or "min"
        if self.sense_in_comment and not self._sense:
            builder.note("the objective is to be maximised, as PuLP's comment *SENSE says; most solvers ignore that")
        builder.objective_constant = 0 - self._values["RHS"].get(OBJECTIVE, 0.0)
        self._set_limits()
        self._set_default_bounds()
        return builder

    def _objective_sense(self, line: _Line) -> None:
        word = line.text.strip().upper()
        if word not in _SENSES:
            raise ValueError(f"OBJSENSE is MIN or MAX, not {quoted(line.text)}")
        self._sense = _SENSES[word]

    def _objective_name(self, line: _Line) -> None:
        if self._rows:
            raise ValueError("OBJNAME must come before ROWS")
        self._builder.objective_name = line.text.strip()

    def _row(self, line: _Line) -> None:
        fields = _fixed_fields(line) if self._is_fixed else None
        words = fields[:2] if fields else self._words(line, first_comment=2)
        if len(words) != 2 or words[0].upper() not in ("N", "L", "G", "E"):
            raise ValueError(f"a row has a type, N, L, G or E, and a name; this has {quoted(line.text)}")
        kind = words[0].upper()
        name = words[1]
        if name in self._rows:
            raise ValueError(f"two rows are called {quoted(name)}")
        builder = self._builder
        if name == builder.objective_name and kind != "N":
            raise ValueError(f"OBJNAME gives {quoted(name)}, which is no row of type N")
        if kind == "N" and builder.objective_name in ("", name):
            builder.objective_name = name
            self._rows[name] = OBJECTIVE
        else:
            self._rows[name] = builder.add_row(name)
            self._kinds.append(kind)

    def _column(self, line: _Line) -> None:
        if "MARKER" in line.text.upper() and self._is_marker(line):
            return
        above = self._name_above.get(line.section)
        name, pairs = self._named_pairs(line)
        if name != above:
            self._rows_of_column = set()
        builder = self._builder
        column = builder.columns[name] if name in builder.columns else builder.add_column(name)
        if self._in_integers:
            builder.integers.add(column)
        for row_name, value in pairs:
            row = look_up("row", row_name, self._rows)
            if row in self._rows_of_column:
                builder.note("a coefficient that is given twice is read as the sum", f"{name} in {row_name}")
            self._rows_of_column.add(row)
            builder.add_term(row, column, coefficient(value))

    def _is_marker(self, line: _Line) -> bool:
        """Return whether the line is a marker, and if so act on it."""
        words = [word.strip("'\"") for word in line.text.upper().split()]
        if words[-2:-1] != ["MARKER"] or "MARKER" in self._rows:
            return False
        if words[-1] in ("SOSORG", "SOSEND"):
            refuse_nonlinear("SOS constraints")
        if words[-1] not in ("INTORG", "INTEND"):
            raise ValueError(f"a marker is INTORG or INTEND, not {quoted(words[-1])}")
        self._in_integers = words[-1] == "INTORG"
        return True

    def _row_values(self, line: _Line) -> None:
        """Read a line of right-hand sides or of ranges."""
        name, pairs = self._named_pairs(line)
        if not self._is_first_set(line.section, name):
            return
        values = self._values[line.section]
        for row_name, text in pairs:
            row = look_up("row", row_name, self._rows)
            is_constant = row == OBJECTIVE and line.section == "RHS"
            value = coefficient(text) if is_constant else as_limit(number(text))
            if values.setdefault(row, value) != value:
                raise ValueError(f"the row {quoted(row_name)} has two different values in {line.section}")
            is_free = row == OBJECTIVE or self._kinds[row] == "N"
            if is_free and value and not is_constant:
                self._builder.note(f"a row of type N has no limits, so its value in {line.section} is unused", row_name)

    def _bound(self, line: _Line) -> None:
        kind, set_name, name, text = self._bound_fields(line)
        if not self._is_first_set(line.section, self._filled(line.section, set_name)):
            return
        builder = self._builder
        column = look_up("column", name, builder.columns)
        value = as_limit(number(text)) if kind in _WITH_VALUE else math.nan
        earlier = (builder.lb[column], builder.ub[column])
        lower = {"LO": value, "LI": value, "FX": value, "FR": -math.inf, "MI": -math.inf, "BV": 0.0}
        upper = {"UP": value, "UI": value, "FX": value, "FR": math.inf, "PL": math.inf, "BV": 1.0}
        builder.lb[column] = lower.get(kind, builder.lb[column])
        builder.ub[column] = upper.get(kind, builder.ub[column])
        if kind in ("LI", "UI", "BV"):
            builder.integers.add(column)
        given = self._bounds.setdefault(column, set())
        if kind in given and earlier != (builder.lb[column], builder.ub[column]):
            builder.note("of a bound that is given twice, the later one holds", name)
        given.add(kind)

    def _bound_fields(self, line: _Line) -> list[str]:
        """Return a bound's type, the name of its set, its column and its value. The set and the value may be blank."""
        fields = _fixed_fields(line) if self._is_fixed else None
        kind, *words = fields[:4] if fields else self._words(line, first_comment=3)
        kind = kind.upper()
        if kind in _SEMI:
            refuse_nonlinear(_SEMI[kind])
        if kind not in _WITH_VALUE + _WITHOUT_VALUE:
            raise ValueError(unknown("type of bound", kind, _WITH_VALUE + _WITHOUT_VALUE))
        columns = self._builder.columns
        ends_in_value = len(words) == 2 and words[0] in columns and words[1] not in columns
        if kind in _WITHOUT_VALUE and len(words) < 3 and not ends_in_value:
            words.append("")
        if len(words) == 2:
            words.insert(0, "")
        if len(words) != 3:
            raise ValueError(f"a bound has a type, a set's name, a column and a value; this has {quoted(line.text)}")
        return [kind, *words]

    def _named_pairs(self, line: _Line) -> tuple[str, list[tuple[str, str]]]:
        """Return the name of a line's column or set, and then each row's name with its value."""
        fields = _fixed_fields(line) if self._is_fixed else None
        if fields:
            words = [fields[1], *filter(None, fields[2:])]
        else:
            words = self._words(line, first_comment=2)
            may_lack_name = line.section != "COLUMNS" or line.text[:12].isspace()
            if len(words) % 2 == 0 and may_lack_name and words[0] in self._rows:
                words.insert(0, "")
        if len(words) < 3 or len(words) % 2 == 0:
            raise ValueError(f"{line.section} takes a name, then rows with their values; this has {quoted(line.text)}")
        return self._filled(line.section, words[0]), list(zip(words[1::2], words[2::2]))

    def _words(self, line: _Line, first_comment: int) -> list[str]:
        """Return a free line's words. From this place on, one that starts with $ and is no name starts a comment."""
        words = line.text.split()
        if "$" not in line.text:
            return words
        for place, word in enumerate(words[first_comment:], first_comment):
            if word[0] == "$" and word not in self._rows and word not in self._builder.columns:
                return words[:place]
        return words

    def _filled(self, section: str, name: str) -> str:
        """Return the name, or the one above it if it is blank."""
        if name:
            self._name_above[section] = name
        return self._name_above.get(section, "")

    def _is_first_set(self, section: str, name: str) -> bool:
        """Return whether a line belongs to the first set of its section. Further sets are alternatives to that."""
        if self._first_set.setdefault(section, name) == name:
            return True
        self._builder.note(f"only the first set in {section} is read, and so not", name)
        return False

    def _set_limits(self) -> None:
        builder = self._builder
        for row, kind in enumerate(self._kinds):
            side = self._values["RHS"].get(row, 0.0)
            width = self._values["RANGES"].get(row, 0.0 if kind == "E" else math.inf)
            if kind == "G" or (kind == "E" and width >= 0):
                builder.lower[row] = side
                builder.upper[row] = math.inf if math.isinf(width) else side + abs(width)
            elif kind != "N":
                builder.lower[row] = -math.inf if math.isinf(width) else side - abs(width)
                builder.upper[row] = side

    def _set_default_bounds(self) -> None:
        builder = self._builder
        for name, column in builder.columns.items():
            given = self._bounds.get(column, set())
            if not given and column in builder.integers:
                builder.ub[column] = 1.0
                builder.note("a whole number without bounds is read as 0 or 1, as most solvers do", name)
            if builder.ub[column] < 0 and given <= {"UP", "UI"}:
                builder.lb[column] = -math.inf
                builder.note("under a negative upper bound, the lower one is read as -inf, as most solvers do", name)

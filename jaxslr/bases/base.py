"""A base, and the builder in which a reader collects it."""

import math
from array import array
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple, NoReturn

import numpy as np
from jaxtyping import Bool, Float

from jaxslr.io.spelling import quoted, shortened, unknown
from jaxslr.sparse import Pattern, Sparse

OBJECTIVE = -1  # in place of a row's number
NO_LIMIT = 1e20  # CPLEX, HiGHS and SCIP take a limit of this size as infinite
MOST_NAMES = 2_000_000  # of columns, and of rows

_NAMED_IN_A_NOTE = 4


class Base(NamedTuple):
    """A linear model with names: lower <= matrix @ x <= upper and lb <= x <= ub. The last row is the objective's."""

    sense: str
    columns: tuple[str, ...]
    lb: Float[np.ndarray, " columns"]
    ub: Float[np.ndarray, " columns"]
    integrality: Bool[np.ndarray, " columns"]
    rows: tuple[str, ...]
    lower: Float[np.ndarray, " rows"]
    upper: Float[np.ndarray, " rows"]
    matrix: Sparse
    objective_name: str  # empty if it has none
    objective_constant: float


class Builder:
    """A base that is being read. Its methods raise ValueError with the cause, to which a reader adds the place."""

    def __init__(self) -> None:
        self.sense = "min"
        self.objective_name = ""
        self.objective_constant = 0.0
        self.columns: dict[str, int] = {}
        self.lb: list[float] = []
        self.ub: list[float] = []
        self.integers: set[int] = set()
        self.rows: dict[str, int] = {}
        self.lower: list[float] = []
        self.upper: list[float] = []
        self._term_rows = array("q")
        self._term_columns = array("q")
        self._coefficients = array("d")
        self._notes: dict[str, dict[str, None]] = defaultdict(dict)

    def add_column(self, name: str, lb: float = 0.0, ub: float = math.inf) -> int:
        """Add a variable, and return its number."""
        self.lb.append(lb)
        self.ub.append(ub)
        return _numbered("variables", name, self.columns)

    def add_row(self, name: str, lower: float = -math.inf, upper: float = math.inf) -> int:
        """Add a row without terms, and return its number."""
        self.lower.append(lower)
        self.upper.append(upper)
        return _numbered("rows", name, self.rows)

    def add_term(self, row: int, column: int, coefficient: float) -> None:
        """Add a term to a row, or to the OBJECTIVE. Terms in one place add up."""
        self._term_rows.append(row)
        self._term_columns.append(column)
        self._coefficients.append(coefficient)

    def note(self, sentence: str, name: str = "") -> None:
        """Note how something was read, where tools differ or it has no effect. A sentence lists all its names."""
        self._notes[sentence][name] = None

    def notes(self) -> Iterator[str]:
        """Yield each note once, with the first few of its names."""
        for sentence, given in self._notes.items():
            names = [shortened(name, 60) for name in given if name]
            listed = ", ".join(names[:_NAMED_IN_A_NOTE])
            if len(names) > _NAMED_IN_A_NOTE:
                listed += f" and {len(names) - _NAMED_IN_A_NOTE:,} more"
            yield f"{sentence}: {listed}" if names else sentence

    def base(self) -> Base:
        """Return all that has been read."""
        if not self.columns:
            raise ValueError("it has no variables")
        return Base(
            sense=self.sense,
            columns=tuple(self.columns),
            lb=np.array(self.lb),
            ub=np.array(self.ub),
            integrality=np.isin(np.arange(len(self.columns)), list(self.integers)),
            rows=tuple(self.rows),
            lower=np.array(self.lower, float),
            upper=np.array(self.upper, float),
            matrix=self._matrix(),
            objective_name=self.objective_name,
            objective_constant=self.objective_constant,
        )

    def _matrix(self) -> Sparse:
        height = len(self.rows) + 1
        width = len(self.columns)
        places = np.asarray(self._term_rows) % height * width + np.asarray(self._term_columns)
        distinct, inverse = np.unique(places, return_inverse=True)
        values = np.bincount(inverse, self._coefficients, len(distinct)).astype(float)
        rows, columns = np.divmod(distinct[values != 0], width)
        return Sparse(Pattern(rows, columns, (height, width)), values[values != 0])


def _numbered(kind: str, name: str, numbers: dict[str, int]) -> int:
    """Give a new name the next number."""
    if not name.strip():
        raise ValueError(f"one of the {kind} has no name")
    if name in numbers:
        raise ValueError(f"two {kind} are called {quoted(name)}")
    if len(numbers) == MOST_NAMES:
        raise ValueError(f"it has more {kind} than the limit of {MOST_NAMES:,}")
    numbers[name] = len(numbers)
    return numbers[name]


def look_up(kind: str, name: str, numbers: dict[str, int]) -> int:
    """Return the number of a name. Raises ValueError with the nearest names."""
    if name not in numbers:
        raise ValueError(unknown(kind, name, numbers))
    return numbers[name]


def number(text: str) -> float:
    """Return the number that a text spells, perhaps with Fortran's D for its exponent. It may be infinite."""
    try:
        value = float(text.replace("D", "E").replace("d", "e"))
    except ValueError:
        value = math.nan
    if math.isnan(value) or "_" in text:
        raise ValueError(f"{quoted(text)} is not a number")
    return value


def coefficient(text: str) -> float:
    """Return the finite number that a text spells."""
    value = number(text)
    if math.isinf(value):
        raise ValueError(f"the coefficient {quoted(text)} is not finite")
    return value


def as_limit(value: float) -> float:
    """Return a bound or a row's limit, which is infinite where files mean that by a huge number."""
    return value if abs(value) < NO_LIMIT else math.copysign(math.inf, value)


def refuse_nonlinear(what: str) -> NoReturn:
    """Raise ValueError for something that a base cannot hold, such as "quadratic terms"."""
    raise ValueError(f"it has {what}, and a base must be linear")

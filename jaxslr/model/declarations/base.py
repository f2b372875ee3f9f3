"""The names that a base brings into a model, and the keys that give its columns and rows new ends."""

import re
from collections.abc import Mapping
from functools import cached_property

import numpy as np

from jaxslr.bases import Base
from jaxslr.io.spelling import canonical, nearest, quoted, shortened, unknown
from jaxslr.model.coefficients import Places
from jaxslr.model.declarations.keys import Domain, Ends, Key
from jaxslr.model.sets import ABSENT, Set

OBJECTIVE = "objective"
COLUMN = "column"
ROW = "row"

_TABLES = {COLUMN: "variables", ROW: "limits"}
_ONE_LABEL = re.compile(r"""(?P<word>\w+)\[\s*(?P<quote>['"])(?P<label>.*)(?P=quote)\s*\]""")


class BaseNames:
    """A base, with the sets of its names. The methods raise ValueError with the cause."""

    def __init__(self, base: Base) -> None:
        self.base = base
        self.columns = Set("columns", base.columns)
        self.rows = Set("rows", base.rows)
        # The objective is not among `rows`, but row['COST'] finds its terms.
        name = base.objective_name
        has_own_name = name and canonical(name) not in map(canonical, base.rows)
        self.indexed_by = {
            COLUMN: self.columns,
            ROW: Set("rows", (*base.rows, name)) if has_own_name else self.rows,
        }

    @cached_property
    def identifiers(self) -> dict[str, int]:
        """The column of each name that an expression can spell."""
        names = map(canonical, self.base.columns)
        return {name: column for column, name in enumerate(names) if name.isidentifier() and name != "inf"}

    @property
    def has_objective(self) -> bool:
        """Whether any variable stands in the objective."""
        return len(self.base.rows) in self.base.matrix.pattern.rows[-1:]

    def sets(self) -> dict[str, Set]:
        """Return the sets that a model may run over."""
        return {"columns": self.columns, "rows": self.rows}

    # New ends

    def new_ends(self, word: str, key: str, domain: Domain, sets: Mapping[str, Set]) -> Ends | None:
        """Return the ends of the columns or the rows that a key names, or None if it names nothing of the base.

        `word` is COLUMN or ROW. The key is NAME, row['NAME'] or row[i in SET].
        """
        lower, upper, *_ = domain
        try:
            found = self._named_by(word, str(key), sets)
        except ValueError as error:
            raise ValueError(f"{_TABLES[word]}: {error}") from None
        return Ends(*found, lower, upper) if found else None

    def all_limits(self, given: Mapping[str, Domain], sets: Mapping[str, Set]) -> list[Ends]:
        """Return the limits of every row: those that are given, and the base's own for the others."""
        limits = []
        for key, domain in given.items():
            ends = self.new_ends(ROW, key, domain, sets)
            if not ends:
                raise ValueError(f"limits: {unknown(ROW, key, self.indexed_by[ROW])}")
            limits.append(ends)
        return [*limits, self.other_ends(ROW, limits)]

    def other_ends(self, word: str, given: list[Ends]) -> Ends:
        """Return the base's own ends, for the columns or the rows that have been given no new ones."""
        names = self.indexed_by[word]
        places = np.concatenate([np.zeros(0, int), *(ends.places for ends in given)])
        counts = np.bincount(places, minlength=len(names))
        if counts.max(initial=0) > 1:
            raise ValueError(f"{_TABLES[word]}: {quoted(names[counts.argmax()])} is given new ends twice")
        base = self.base
        lower = base.lb if word == COLUMN else np.append(base.lower, -np.inf)  # the objective has no limits
        upper = base.ub if word == COLUMN else np.append(base.upper, np.inf)
        others = np.flatnonzero(counts == 0)
        return Ends(Key(word, (), ()), others, lower[others], upper[others])

    def _named_by(self, word: str, text: str, sets: Mapping[str, Set]) -> tuple[Key, Places] | None:
        names = self.indexed_by[word]
        if names.find_exactly(text) != ABSENT:
            return Key(text, (), ()), np.array([names.find_exactly(text)])
        match = _ONE_LABEL.fullmatch(text.strip())
        if match and match["word"] == word:
            return Key(text, (), ()), np.array([names.position(match["label"])])

        start, bracket, _ = text.partition("[")
        start = start.strip()
        if not start.isidentifier() or (bracket and self.with_brackets(start)):  # it cannot be a new name
            raise ValueError(unknown(word, text, names))
        if start != word or not bracket or "," in text:
            return None
        key = Key.parse("a key", text)
        [over] = key.over(sets)
        places = names.find_all(over)
        absent = np.flatnonzero(places == ABSENT)
        if len(absent) == len(over) > 0:  # the model has a variable of its own by that word
            return None
        if len(absent):
            raise ValueError(f"in {shortened(text)}, {names.lacks(over[absent[0]])}")
        return key, places

    # Slips

    def with_brackets(self, name: str) -> str | None:
        """Return advice if a name such as ship is only how some columns begin, such as ship[a,b]."""
        for column in self.base.columns:
            if column.startswith((f"{name}[", f"{name}(")):
                return f"a variable of the base whose name has brackets is written as in column[{quoted(column)}]"
        return None

    def check_unused(self, name: str) -> None:
        """Raise ValueError if a new variable that nothing uses is nearly called like one of the base."""
        if nearest(name, self.base.columns):
            complaint = unknown("variable of the base", name, self.base.columns)
            raise ValueError(f"variables: nothing uses {shortened(name)} as a new one, and it is an {complaint}")

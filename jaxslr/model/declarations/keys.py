"""The keys of a model's tables, and the form that their values must have."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import suppress
from itertools import chain
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxslr.io.spelling import canonical, quoted, shortened, unknown
from jaxslr.model import limits
from jaxslr.model.coefficients import Places
from jaxslr.model.sets import Set, entries, unnamed_index
from jaxslr.model.syntax.tree import Loop

Bound = float | str
Domain = tuple[Bound, ...]  # (lower, upper), or (lower, upper, "integer")

_NAME_WITH_BRACKETS = re.compile(r"\s*(?P<name>[^\s\[]+)\s*\[(?P<inside>.*)\]\s*", re.DOTALL)


class Key(NamedTuple):
    """A name as it is declared: x, x[mills, towns], or x[i in mills, j in towns]."""

    name: str
    indices: tuple[str, ...]
    sets: tuple[str, ...]

    @classmethod
    def parse(cls, place: str, text: object) -> "Key":
        """Read a key of the table called `place`. Raises ValueError with the cause."""
        name = text
        loops = []
        match = _NAME_WITH_BRACKETS.fullmatch(text) if isinstance(text, str) else None
        if match:
            name = match["name"]
            loops = [canonical(part).split() for part in match["inside"].split(",")]
        if not all(isinstance(word, str) and word.isidentifier() for word in (name, *chain(*loops))):
            raise ValueError(
                f"{place}: {quoted(text)} is not a name; use letters, digits and _, and start with a letter"
            )
        sets_by_index = {}
        for axis, words in enumerate(loops):
            match words:
                case [over]:
                    sets_by_index[unnamed_index(axis)] = over
                case [index, "in", over]:
                    sets_by_index[index] = over
                case _:
                    raise ValueError(
                        f"{place}: {quoted(text)} must read like x[mills, towns] or x[i in mills, j in towns]"
                    )
        if len(sets_by_index) < len(loops):
            raise ValueError(f"{place}: {quoted(text)} gives two indices one name")
        return cls(str(name), tuple(sets_by_index), tuple(sets_by_index.values()))

    @property
    def loops(self) -> list[Loop]:
        """The `for` clauses that run over its entries."""
        return [Loop(index, over) for index, over in zip(self.indices, self.sets)]

    def over(self, sets: Mapping[str, Set]) -> tuple[Set, ...]:
        """Return its own sets from among the model's. Raises ValueError if one is unknown, or they are too large."""
        for name in self.sets:
            if name not in sets:
                raise ValueError(f"{shortened(self.name)} runs over an {unknown('set', name, sets)}")
        own = tuple(sets[name] for name in self.sets)
        limits.check(entries(own), limits.MOST_MEMBERS, shortened(self.name) + " would have {} entries")
        return own


class Ends(NamedTuple):
    """The bounds of some columns, or the limits of some of a base's rows. An expression runs over the key's sets."""

    key: Key
    places: Places | range
    lower: Bound | Float[np.ndarray, " places"]
    upper: Bound | Float[np.ndarray, " places"]


# The parts of a statement, as the user gives them. Each function raises ValueError if its part has the wrong form.


def checked_table(place: str, given: object) -> Mapping[str, Any]:
    """Return a table of names and values, which is empty if none was given."""
    if given is not None and not isinstance(given, Mapping):
        raise ValueError(f"{place} must be a table of names and values, not {shortened(repr(given))}")
    return given or {}


def checked_text(place: str, text: object) -> str:
    """Return the text of an expression."""
    if not isinstance(text, str):
        raise ValueError(f"{place} must be an expression in quotes, not {shortened(repr(text))}")
    return text


def checked_constraints(given: object) -> tuple[str, ...] | dict[str, str]:
    """Return the texts of the constraints, in a list or by name."""
    if not isinstance(given, Mapping):
        texts = given if isinstance(given, list | tuple) else [given]
        return tuple(checked_text("each constraint in subject_to", text) for text in texts)
    counts = Counter(canonical(constraint_key(str(key)).name) for key in given)
    for name, count in counts.items():
        if count > 1:
            raise ValueError(f"subject_to: {quoted(name)} names more than one constraint")
    return {str(key): checked_text(f"constraint {shortened(str(key))}", text) for key, text in given.items()}


def constraint_key(text: str) -> Key:
    """Return the key of a named constraint. No expression uses that name, so without sets it may be any words."""
    if "[" in text or "]" in text or not text.strip():
        return Key.parse("subject_to", text)
    return Key(" ".join(text.split()), (), ())


def checked_set(name: str, given: Any) -> Set:
    """Return the set for a count, or for a list of labels."""
    if Key.parse("sets", name).sets:
        raise ValueError(f"sets: {quoted(name)} is not a name; a set has no indices")
    try:
        return Set(canonical(name), _labels_or_count(given))
    except ValueError as error:
        raise ValueError(f"set {shortened(name)}: {error}") from None


def _labels_or_count(given: Any) -> list[str] | int:
    if isinstance(given, Integral) and not isinstance(given, bool) and int(given) >= 0:
        limits.check(int(given), limits.MOST_MEMBERS, "it has {} members")
        return int(given)
    if isinstance(given, Iterable) and not isinstance(given, str | Mapping | set):
        labels = list(given)
        if all(is_real(label) or (isinstance(label, str) and label.strip()) for label in labels):
            return [str(label) for label in labels]
    raise ValueError(f"it must be a list of labels or a count, not {shortened(repr(given))}")


def checked_domain(name: str, given: Any) -> Domain:
    """Return a variable's bounds, followed by "integer" if it is one."""
    if isinstance(given, str) and given == "binary":
        return 0.0, 1.0, "integer"
    if isinstance(given, list | tuple | np.ndarray) and len(given) >= 2:
        lower, upper, *kind = given
        bounds = [-math.inf if lower is None else lower, math.inf if upper is None else upper]
        if kind in ([], ["integer"]) and all(isinstance(bound, str) or is_real(bound) for bound in bounds):
            bounds = [bound if isinstance(bound, str) else float(bound) for bound in bounds]
            return (*bounds, "integer") if kind else tuple(bounds)
    raise ValueError(
        f'variable {shortened(str(name))} must be [lower, upper], such as [0, inf], or [lower, upper, "integer"],'
        f' or "binary", not {shortened(repr(given))}'
    )


def checked_limits(name: str, given: Any) -> Domain:
    """Return the two ends of a row."""
    with suppress(ValueError):
        ends = checked_domain(name, given)
        if len(ends) == 2:
            return ends
    raise ValueError(
        f'limits: {shortened(str(name))} must be [lower, upper], such as [-inf, "capacity"],'
        f" not {shortened(repr(given))}"
    )


def is_real(value: object) -> bool:
    """Return whether the value is a number that a float can hold."""
    if isinstance(value, int):
        return not isinstance(value, bool) and value.bit_length() < 1024
    return isinstance(value, Real)

"""Sets of labels, and the members that `for` clauses make of them."""

import math
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from functools import cached_property
from itertools import product
from typing import NamedTuple, SupportsIndex

import numpy as np
from jaxtyping import Float, Int

from jaxslr.io.spelling import canonical, quoted, shortened, unknown
from jaxslr.model.coefficients import Places, taken

Positions = Int[np.ndarray, "*batch #members"]
Texts = Callable[[int], str]  # how a message quotes each member of something

ABSENT = -1
_NUMBER = re.compile(r"[-+]?[0-9]+(\.[0-9]*)?")


class Set:
    """Labels in order, or a count. They match in any case and spacing where that leaves no doubt."""

    def __init__(self, name: str, labels: Sequence[str] | int) -> None:
        self.name = name
        self.doubt = ""  # why its order may not be the one that is meant
        self._labels = range(labels) if isinstance(labels, int) else tuple(label.strip() for label in labels)
        if not isinstance(labels, int) and len(self._exact) < len(self):
            repeated = most_repeated(map(canonical, self))
            raise ValueError(f"the label {quoted(repeated)} is repeated")

    def __len__(self) -> int:
        return len(self._labels)

    def __getitem__(self, position: SupportsIndex) -> str:
        return str(self._labels[position])

    def __iter__(self) -> Iterator[str]:
        return map(str, self._labels)

    def __repr__(self) -> str:
        return repr(self._labels)

    @cached_property
    def numbers(self) -> Float[np.ndarray, " labels"] | None:
        """The labels as numbers, or None unless they all are different numbers."""
        if isinstance(self._labels, range):
            return np.arange(len(self), dtype=float)
        numbers = np.array([float(label) for label in self._labels if _NUMBER.fullmatch(label)])
        return numbers if len(np.unique(numbers)) == len(self) else None

    @property
    def spellings(self) -> Collection[str]:
        """The labels that are written out, in their canonical spelling."""
        return () if isinstance(self._labels, range) else self._exact

    def find(self, label: str) -> int:
        """Return the label's position, or ABSENT."""
        label = canonical(label).strip()
        if isinstance(self._labels, tuple):
            if label in self._exact:
                return self._exact[label]
            spelling = _loose(label)
            if spelling in self._loose:
                return self._loose[spelling]
        try:
            number = float(label)
        except ValueError:
            return ABSENT
        return self.find_numbers(np.array([number])).item()

    def find_exactly(self, label: str) -> int:
        """Return the position of the label that is spelt just so, or ABSENT."""
        return self._exact.get(canonical(label).strip(), ABSENT)

    def find_numbers(self, numbers: Float[np.ndarray, "*shape"]) -> Int[np.ndarray, "*shape"]:
        """Return the position of the label that equals each number, or ABSENT."""
        if self.numbers is None or not len(self):
            return np.full(numbers.shape, ABSENT)
        ranks = np.searchsorted(self.numbers, numbers, sorter=self._ascending)
        nearest = self._ascending[ranks.clip(max=len(self) - 1)]
        return np.where(self.numbers[nearest] == numbers, nearest, ABSENT)

    def find_all(self, other: "Set") -> Places:
        """Return the position here of each label of the other set, or ABSENT."""
        if self.numbers is not None and other.numbers is not None:
            return self.find_numbers(other.numbers)
        return np.array([self.find(label) for label in other], int)

    def position(self, label: str) -> int:
        """Return the label's position, or raise ValueError with the nearest label."""
        position = self.find(label)
        if position == ABSENT:
            raise ValueError(self.lacks(label))
        return position

    def lacks(self, label: str) -> str:
        """Return the message about a label that is not here."""
        if self.numbers is not None and len(self) > 1:
            return f"{shortened(label, 60)} is outside {self.name}, which runs from {self[0]} to {self[-1]}"
        return unknown(f"label of {self.name}", label.strip(), self)

    @cached_property
    def _exact(self) -> dict[str, int]:
        return {canonical(label): position for position, label in enumerate(self)}

    @cached_property
    def _loose(self) -> dict[str, int]:
        spellings = [_loose(label) for label in self._exact]
        counts = Counter(spellings)
        return {spelling: position for position, spelling in enumerate(spellings) if counts[spelling] == 1}

    @cached_property
    def _ascending(self) -> Places:
        return np.argsort(np.asarray(self.numbers), kind="stable")


class Labels(NamedTuple):
    """A label for each member. Only those of `for_each` have batch axes."""

    set: Set
    positions: Positions


class Members(NamedTuple):
    """The combinations of indices at which an expression is worked out."""

    size: int
    indices: dict[str, Labels]

    def take(self, places: Places) -> "Members":
        """Return the members at these places."""
        indices = {name: Labels(labels.set, taken(labels.positions, places)) for name, labels in self.indices.items()}
        return Members(len(places), indices)

    def crossed(self, index: str, over: Set) -> tuple["Members", Places]:
        """Return each member paired with each label of a set, and the member that each pair comes from."""
        parents = np.repeat(np.arange(self.size), len(over))
        labels = Labels(over, np.tile(np.arange(len(over)), self.size))
        indices = self.take(parents).indices | {index: labels}
        return Members(len(parents), indices), parents

    def labels(self, member: int) -> dict[str, str]:
        """Return the member's label for each index that has a name, except the index of `for_each`."""
        found = {}
        for name, (over, positions) in self.indices.items():
            if positions.ndim == 1 and is_named(name):
                found[name] = over[positions[member % len(positions)]]
        return found

    def texts(self, text: Callable[[], str]) -> Texts:
        """Return a function that gives the text with a member's labels after it."""

        def text_of(member: int) -> str:
            labels = ", ".join(f"{name} = {label}" for name, label in self.labels(member).items())
            return f"{text()} at {shortened(labels, 80)}" if labels else text()

        return text_of


def unnamed_index(axis: int) -> str:
    """Return a name that no expression can spell, for an index that was declared without one."""
    return f"[{axis}"


def is_named(index: str) -> bool:
    """Return whether the model gave this index its name."""
    return not index.startswith("[")


def shape_of(sets: Sequence[Set]) -> tuple[int, ...]:
    """Return the shape of an array with an axis for each set."""
    return tuple(len(over) for over in sets)


def entries(sets: Sequence[Set]) -> int:
    """Return how many entries a name over these sets has."""
    return math.prod(shape_of(sets))


def flattened(positions: Sequence[Positions], sets: Sequence[Set]) -> Positions:
    """Return the entries at these positions, counted with the last set fastest."""
    flat = np.zeros(1, int)
    for position, over in zip(positions, sets):
        flat = flat * len(over) + position
    return flat


def unflattened(flat: Places, sets: Sequence[Set]) -> list[Positions]:
    """Return the position of these entries in each set."""
    return list(np.unravel_index(flat, shape_of(sets))) if sets else []


def entry_labels(sets: Sequence[Set], entry: int) -> list[str]:
    """Return the entry's label in each set."""
    positions = np.unravel_index(entry, shape_of(sets))
    return [over[position] for over, position in zip(sets, positions)]


def entry_name(name: str, sets: Sequence[Set], entry: int) -> str:
    """Return the name of one entry, such as ship[mill,north]."""
    return f"{name}[{','.join(entry_labels(sets, entry))}]" if sets else name


def entry_names(name: str, sets: Sequence[Set]) -> list[str]:
    """Return the names of all entries, with the last set fastest."""
    return [f"{name}[{','.join(labels)}]" for labels in product(*sets)] if sets else [name]


def most_repeated(names: Iterable[str]) -> str:
    """Return the name that occurs most often."""
    [(name, _)] = Counter(names).most_common(1)
    return name


def _loose(label: str) -> str:
    return " ".join(label.casefold().replace("_", " ").split())

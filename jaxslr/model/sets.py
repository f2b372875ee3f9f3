"""Sets of labels, and the members that `for` clauses make of them."""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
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
        self._labels = range(labels) if isinstance(labels, int) else tuple(label.strip() for label in labels)
        if not isinstance(labels, int) and len(self._exact) < len(self):
            raise ValueError(f"the label {quoted(Counter(map(canonical, self)).most_common(1)[0][0])} is repeated")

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
        """The labels as numbers, if they all are."""
        if isinstance(self._labels, range):
            return np.arange(len(self), dtype=float)
        numbers = np.array([float(label) for label in self._labels if _NUMBER.fullmatch(label)])
        return numbers if len(np.unique(numbers)) == len(self) else None

    def find(self, label: str) -> int:
        """The label's position, or ABSENT."""
        label = canonical(label).strip()
        if isinstance(self._labels, tuple):
            if label in self._exact:
                return self._exact[label]
            if (key := _loose(label)) in self._loose:
                return self._loose[key]
        with suppress(ValueError):
            return int(self.find_numbers(np.array([float(label)]))[0])
        return ABSENT

    def find_numbers(self, numbers: Float[np.ndarray, "*shape"]) -> Int[np.ndarray, "*shape"]:
        if self.numbers is None or not len(self):
            return np.full(numbers.shape, ABSENT)
        nearest = self._ascending[
            np.searchsorted(self.numbers, numbers, sorter=self._ascending).clip(max=len(self) - 1)
        ]
        return np.where(self.numbers[nearest] == numbers, nearest, ABSENT)

    def find_all(self, other: "Set") -> Places:
        """The position here of each label of the other set."""
        if self.numbers is not None and other.numbers is not None:
            return self.find_numbers(other.numbers)
        return np.array([self.find(label) for label in other], int)

    def position(self, label: str) -> int:
        """The label's position. Raises ValueError with the nearest label."""
        if (position := self.find(label)) == ABSENT:
            raise ValueError(self.lacks(label))
        return position

    def lacks(self, label: str) -> str:
        """The complaint about a label that is not here."""
        if self.numbers is not None and len(self) > 1:
            return f"{shortened(label, 60)} is outside {self.name}, which runs from {self[0]} to {self[-1]}"
        return unknown(f"label of {self.name}", label.strip(), self)

    @cached_property
    def _exact(self) -> dict[str, int]:
        return {canonical(label): position for position, label in enumerate(self)}

    @cached_property
    def _loose(self) -> dict[str, int]:
        counts = Counter(keys := [*map(_loose, self._exact)])
        return {key: position for position, key in enumerate(keys) if counts[key] == 1}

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
        indices = {name: Labels(over, taken(positions, places)) for name, (over, positions) in self.indices.items()}
        return Members(len(places), indices)

    def crossed(self, index: str, over: Set) -> tuple["Members", Places]:
        """Each member with each label, and the member that each of those comes from."""
        parents = np.repeat(np.arange(self.size), len(over))
        indices = self.take(parents).indices | {index: Labels(over, np.tile(np.arange(len(over)), self.size))}
        return Members(len(parents), indices), parents

    def labels(self, member: int) -> dict[str, str]:
        """The member's label for each index that has a name, but for that of `for_each`."""
        own = ((name, over, at) for name, (over, at) in self.indices.items() if at.ndim == 1 and "[" not in name)
        return {name: over[at[member % len(at)]] for name, over, at in own}

    def texts(self, text: Callable[[], str]) -> Texts:
        """The text with each member's labels after it."""

        def of(member: int) -> str:
            labels = ", ".join(f"{name} = {label}" for name, label in self.labels(member).items())
            return f"{text()} at {shortened(labels, 80)}" if labels else text()

        return of


def entries(sets: Sequence[Set]) -> int:
    return math.prod(map(len, sets))


def entry_names(name: str, sets: Sequence[Set]) -> list[str]:
    """Names like ship[mill,north], the last set fastest."""
    return [f"{name}[{','.join(labels)}]" for labels in product(*sets)] if sets else [name]


def flattened(positions: Sequence[Positions], sets: Sequence[Set]) -> Positions:
    """The entries at these positions, counted with the last set fastest."""
    flat = np.zeros(1, int)
    for position, over in zip(positions, sets):
        flat = flat * len(over) + position
    return flat


def entry_labels(sets: Sequence[Set], entry: int) -> list[str]:
    return [over[position] for over, position in zip(sets, np.unravel_index(entry, [*map(len, sets)]))]


def entry_name(name: str, sets: Sequence[Set], entry: int) -> str:
    return f"{name}[{','.join(entry_labels(sets, entry))}]"


def _loose(label: str) -> str:
    return " ".join(label.casefold().replace("_", " ").split())

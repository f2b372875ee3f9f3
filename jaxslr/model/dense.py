"""From terms to dense arrays, each with only the batch axes that it needs."""

from collections.abc import Iterable, Sequence
from itertools import accumulate, pairwise

import numpy as np

from jaxslr.model.coefficients import Coefficient, Places, folded, is_fixed, joined
from jaxslr.model.forms import ONE, Affine


def assembled(
    blocks: Iterable[tuple[Affine, Places | range]], height: int, width: int
) -> tuple[Coefficient, Coefficient]:
    """The matrix and the constants of affine functions. Each block comes with the rows of its members."""
    matrix = _Entries(height * width)
    constants = _Entries(height)
    for affine, places in blocks:
        rows = int(places[0]) if len(places) == 1 else np.asarray(places, int)
        for key, value in affine.items():
            if not isinstance(key, int):
                matrix.add(np.asarray(places, int)[key.members] * width + key.columns, value)
            elif key == ONE:
                constants.add(rows, value)
            else:
                matrix.add(rows * width + key, value)
    flat = matrix.total()
    return flat.reshape(*flat.shape[:-1], height, width), constants.total()


def consecutive(lengths: Sequence[int]) -> list[range]:
    return [range(*ends) for ends in pairwise(accumulate(lengths, initial=0))]


def vector(values: Sequence[Coefficient], lengths: Sequence[int]) -> Coefficient:
    """The values end to end."""
    affines: list[Affine] = [{ONE: value} for value in values]
    return assembled(zip(affines, consecutive(lengths)), sum(lengths), 0)[1]


class _Entries:
    """A flat array, in which what goes to one place adds up."""

    def __init__(self, size: int) -> None:
        self._fixed = np.zeros(size)
        self._places: list[Places] = []
        self._varying: list[Coefficient] = []

    def add(self, places: Places | int, value: Coefficient) -> None:
        if not is_fixed(value):
            self._places.append(np.atleast_1d(places))
            self._varying.append(value)
        elif isinstance(places, int):
            self._fixed[places] += value.item()
        else:
            np.add.at(self._fixed, places, value)

    def total(self) -> Coefficient:
        if not self._varying:
            return self._fixed
        values = joined(self._varying, [*map(len, self._places)])
        total = folded("add", values, np.concatenate(self._places), len(self._fixed))
        total += self._fixed
        return total

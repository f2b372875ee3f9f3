"""Hidden variables: one for each max, min or abs of linear expressions, held above or below all its arguments."""

from functools import reduce
from typing import NamedTuple

import numpy as np

from jaxslr.epigraphs import Epigraphs
from jaxslr.model import forms, limits
from jaxslr.model.coefficients import Coefficient, Places, folded, joined, least_on_box, namespace
from jaxslr.model.constraints import INEQUALITY, Rows
from jaxslr.model.dense import assembled, consecutive
from jaxslr.model.forms import ONE, Affine, Form, Terms
from jaxslr.model.sets import Texts


class _Group(NamedTuple):
    """The variables of one call. With the sign, each is a max."""

    sign: int
    size: int
    floor: Coefficient  # the largest constant argument
    texts: Texts


class _Arguments(NamedTuple):
    affine: Affine  # times the sign
    owners: Places  # counted from the first hidden variable
    group: _Group
    texts: Texts


class Hidden:
    """The hidden variables of one reading of a model. They follow its `first` columns."""

    def __init__(self, first: int) -> None:
        self.first = first
        self._groups = list[_Group]()
        self._arguments = list[_Arguments]()
        self._depths: list[int] = []

    def __len__(self) -> int:
        return len(self._depths)

    def add(self, function: str, arguments: list[Form], parents: Places, size: int, texts: Texts) -> Form:
        """A variable for each of `size` parents, in place of the max, min or abs of its members' arguments."""
        limits.check((len(self) + size) ** 2, limits.MOST_COEFFICIENTS, "its hidden variables need {} coefficients")
        if function == "abs":
            arguments = [*arguments, forms.negate(arguments[0]), forms.constant(np.float64(0))]
        sign = -1 if function == "min" else 1
        signed = [forms.scaled(argument.linear, np.float64(sign)) for argument in arguments]
        floors = [folded("max", affine[ONE], parents, size) for affine in signed if forms.is_constant(affine)]
        group = _Group(sign, size, reduce(namespace(*floors).maximum, floors, np.float64(-np.inf)), texts)
        varying = [affine for affine in signed if not forms.is_constant(affine)]
        inner = {column for affine in varying for column in self.within(affine)}
        columns = self.first + len(self) + np.arange(size)
        self._groups.append(group)
        self._arguments += [
            _Arguments(each, len(self) + parents, group, lambda k: texts(parents[k])) for each in varying
        ]
        self._depths += [1 + max((self._depths[column] for column in inner), default=0)] * size
        return Form({Terms(np.arange(size), columns): np.float64(1)}, [])

    def rows(self, first: int) -> list[Rows]:
        """sign * (argument - variable) <= 0, numbered from `first`."""
        blocks = []
        for (affine, owners, group, texts), places in zip(self._arguments, self._places()):
            own = {Terms(np.arange(len(owners)), self.first + owners): np.float64(-group.sign)}
            blocks.append(Rows(INEQUALITY, affine | own, None, first + np.array(places, int), texts))
        return blocks

    def bounds(self, lb: Coefficient, ub: Coefficient) -> tuple[Coefficient, Coefficient]:
        """The bounds of all columns, from those of the first ones. They move outward by what rounding can cost."""
        owners = self._owners()
        signs = self._signs()
        lengths = [self.first, len(self)]
        blocks = [(each.affine, places) for each, places in zip(self._arguments, self._places())]
        matrix, constants = assembled(blocks, len(owners), sum(lengths))
        xp = namespace(matrix, constants, floor := self.floors(), lb, ub)
        box = joined([lb, np.float64(-np.inf)], lengths), joined([ub, np.float64(np.inf)], lengths)
        for _ in range(max(self._depths)):
            ends = []
            for side in (1, -1):
                least, size = least_on_box(side * matrix, side * constants, *box)
                least = least - (sum(lengths) + 2) * xp.finfo(least.dtype).eps * size
                least = xp.where(xp.isnan(least), -np.inf, least)  # bad data is reported where it stands
                ends.append(xp.maximum(floor, folded("max", side * least, owners, len(self))))
            low = xp.where(signs > 0, ends[0], -ends[1])
            high = xp.where(signs > 0, ends[1], -ends[0])
            box = joined([lb, low], lengths), joined([ub, high], lengths)
        return box

    def floors(self) -> Coefficient:
        """For each variable, times its sign, the largest constant argument."""
        return joined([group.floor for group in self._groups], [group.size for group in self._groups])

    def texts(self) -> list[str]:
        return [group.texts(k) for group in self._groups for k in range(group.size)]

    def epigraphs(self) -> Epigraphs:
        """What the solver needs in order to check an answer against the model as written."""
        owners, signs = (tuple(array.tolist()) for array in (self._owners(), self._signs()))
        return Epigraphs(owners, signs, max(self._depths), tuple(self.texts()))

    def within(self, affine: Affine) -> list[int]:
        """Which of them the function has."""
        columns = (key.columns for key in affine if isinstance(key, Terms))
        return [column for some in columns for column in np.unique(some[some >= self.first] - self.first).tolist()]

    def _owners(self) -> Places:
        return np.concatenate([np.zeros(0, int), *(each.owners for each in self._arguments)])

    def _signs(self) -> Places:
        return np.repeat([group.sign for group in self._groups], [group.size for group in self._groups])

    def _places(self) -> list[range]:
        return consecutive([len(each.owners) for each in self._arguments])

"""From comparisons of forms to linear rows."""

from collections.abc import Iterable
from functools import reduce
from typing import NamedTuple

import numpy as np

from jaxslr.epigraphs import Epigraphs
from jaxslr.io.spelling import shortened
from jaxslr.model import limits
from jaxslr.model.coefficients import (
    ONE,
    Affine,
    Coefficient,
    Places,
    Terms,
    added,
    assembled,
    consecutive,
    folded,
    is_constant,
    joined,
    least_on_box,
    namespace,
    scaled,
)
from jaxslr.model.posing import forms
from jaxslr.model.posing.forms import Form
from jaxslr.model.sets import Members, Texts

INEQUALITY = "ub"
EQUALITY = "eq"
DIVISOR = "divisor"


class Rows(NamedTuple):
    """For each member, affine / den <= 0, or == 0; or for a DIVISOR, den > 0. A linear constraint has no `den`."""

    kind: str
    affine: Affine
    den: Affine | None
    numbers: Places  # their order among all the model's rows
    texts: Texts


class Constraint(NamedTuple):
    """One as it is written: a chain of comparisons, for each member. Its rows are numbered by member, then by link."""

    name: str | int  # in a list, its place
    text: str
    relations: list[str]
    members: Members
    kept: Coefficient | None  # the members that each instance has, if they differ
    first: int  # the number of its first row

    @property
    def is_range(self) -> bool:
        """Whether it reads a <= b <= c, or a >= b >= c."""
        return self.relations in (["<=", "<="], [">=", ">="])

    @property
    def directions(self) -> list[int]:
        """For each link, whether raising its limit loosens its row. A chain's first limit stands on the left."""
        signs = [-1 if relation == ">=" else 1 for relation in self.relations]
        return [-signs[0], *signs[1:]] if signs[1:] else signs

    def label(self, member: int) -> str:
        """protein, or grade,iron"""
        return ",".join([str(self.name), *self.members.labels(member).values()])

    def title(self, member: int, quote: str = "") -> str:
        """For a message: grade[iron], or the text if it has no name."""
        if isinstance(self.name, int):
            return self.members.texts(lambda: f"{quote}{shortened(self.text)}{quote}")(member)
        labels = ",".join(self.members.labels(member).values())
        return shortened(f"{self.name}[{labels}]" if labels else self.name)

    def mention(self, number: int) -> str:
        """The row with this number, as a member of a conflict."""
        member, link = divmod(number - self.first, len(self.relations))
        side = "upper" if self.directions[link] > 0 else "lower"
        return self.title(member, '"') + f" ({side} limit)" * self.is_range


def numbers(blocks: Iterable[Rows]) -> Places:
    """The numbers of all these rows, ascending."""
    return np.sort(np.concatenate([np.zeros(0, int), *(rows.numbers for rows in blocks)]))


def find(blocks: list[Rows], position: int) -> tuple[Rows, int]:
    """The block and the member of the row that has this position among these."""
    number = numbers(blocks)[position]
    return next((rows, int(k)) for rows in blocks for k in np.flatnonzero(rows.numbers == number))


def text_of(blocks: list[Rows], position: int) -> str:
    rows, member = find(blocks, position)
    return rows.texts(member)


def excess(left: Form, relation: str, right: Form) -> Form:
    """What the comparison keeps at or below zero."""
    if left.reduce != "sum" or right.reduce != "sum":
        raise ValueError(
            "max(), min() or abs() of a ratio can only be the objective; write a constraint for each argument"
        )
    small, large = (right, left) if relation == ">=" else (left, right)
    return forms.accumulate(forms.accumulate(Form({}, []), small), forms.negate(large))


def cleared(form: Form, members: int, kept: Coefficient | None) -> tuple[Affine, Affine | None]:
    """The form times its denominator, and that, if it has one. Members that an instance does not keep become 0."""
    form = forms.masked(form, kept)
    if not form.ratios:
        return form.linear, None
    if not forms.is_one_ratio(form, members) or not is_constant(form.linear):
        hint = "; put ratios with the same denominator over it once" * is_constant(form.linear)
        raise ValueError(f"a constraint must be linear, or one ratio against a constant{hint}")
    [(weight, num, den, *_)] = form.ratios
    return added(scaled(num, weight), scaled(den, form.constant) if form.linear else {}), den


def rewrite(ratio: str, relation: str, variable: str) -> str:
    """The standard way around `ratio relation variable`, where the variable is what the model optimises."""
    start = f"a ratio against the variable {variable} is not linear; drop {variable} and this constraint, and"
    if relation == "==":
        return f"{start} write the ratio in its place in the objective: {ratio}"
    sense, function = ("maximize", "min") if relation == ">=" else ("minimize", "max")
    return f'{start} write {sense} = "{function}({ratio}, ...)" with every such ratio, or with a for clause'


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
        signed = [scaled(argument.linear, np.float64(sign)) for argument in arguments]
        floors = [folded("max", affine[ONE], parents, size) for affine in signed if is_constant(affine)]
        group = _Group(sign, size, reduce(namespace(*floors).maximum, floors, np.float64(-np.inf)), texts)
        varying = [affine for affine in signed if not is_constant(affine)]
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

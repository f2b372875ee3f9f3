"""The linear rows of a model: those of its constraints, and those that define its hidden variables.

A hidden variable stands for a max, a min or an abs of linear expressions. It is held above all its arguments, or below
them for a min.
"""

from collections.abc import Iterable
from functools import reduce
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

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
    is_constant,
    joined,
    least_on_box,
    namespace,
    scaled,
    segment_reduce,
)
from jaxslr.model.posing import forms
from jaxslr.model.posing.forms import Form
from jaxslr.model.sets import Members, Texts
from jaxslr.sizes import LARGEST_TABLEAU
from jaxslr.sparse import entries, with_entries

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
    """A constraint as it is written: a chain of comparisons for each member. Rows go by member, and then by link."""

    name: str | int  # in a list, its place
    text: str
    relations: list[str]
    members: Members
    kept: Coefficient | None  # the members that each instance has, if they differ
    first: int  # the number of its first row
    arguments: int = 1  # of a max, a min or an abs of ratios, each of which has a row

    @property
    def size(self) -> int:
        return self.members.size

    @property
    def links(self) -> Int[np.ndarray, " members"]:
        """The number of each member's rows."""
        return np.full(self.size, self._rows_of_member)

    @property
    def row_count(self) -> int:
        return self.members.size * self._rows_of_member

    @property
    def _rows_of_member(self) -> int:
        return len(self.relations) * self.arguments

    @property
    def is_range(self) -> bool:
        """Whether it reads a <= b <= c, or a >= b >= c."""
        return self.relations in (["<=", "<="], [">=", ">="])

    @property
    def directions(self) -> Int[np.ndarray, " rows"]:
        """For each row, 1 if raising its limit loosens it, and -1 if that tightens it."""
        directions = [-1 if relation == ">=" else 1 for relation in self.relations]
        if len(directions) > 1:  # a chain's first limit stands on the left
            directions[0] = -directions[0]
        return np.tile(directions, self.size * self.arguments)

    def label(self, member: int) -> str:
        """Return a member's name in a report, such as "protein" or "grade,iron"."""
        return ",".join([str(self.name), *self.members.labels(member).values()])

    def written(self, _member: int) -> str:
        """Return a member as the terminal shows it."""
        return shortened(self.text, 80)

    def title(self, member: int, quote: str = "") -> str:
        """Return a member's name in a message, such as grade[iron], or the constraint's text if it has no name."""
        if isinstance(self.name, int):
            texts = self.members.texts(lambda: f"{quote}{shortened(self.text)}{quote}")
            return texts(member)
        labels = ",".join(self.members.labels(member).values())
        return shortened(f"{self.name}[{labels}]" if labels else self.name)

    @property
    def group(self) -> str:
        """How a message names all its members together."""
        return f'"{shortened(self.text)}"' if isinstance(self.name, int) else shortened(self.name)

    def mention(self, number: int) -> str:
        """Return how a conflict names the row with this number."""
        member, link = divmod(number - self.first, self._rows_of_member)
        title = self.title(member, '"')
        if not self.is_range:
            return title
        side = "upper" if (link == 1) == (self.relations[0] == "<=") else "lower"
        return f"{title} ({side} limit)"


def numbers(blocks: Iterable[Rows]) -> Places:
    """Return the numbers of all these rows, ascending."""
    return np.sort(np.concatenate([np.zeros(0, int), *(rows.numbers for rows in blocks)]))


def find(blocks: list[Rows], position: int) -> tuple[Rows, int]:
    """Return the block and the member of the row that has this position among these."""
    number = numbers(blocks)[position]
    rows = next(rows for rows in blocks if number in rows.numbers)
    return rows, int(np.searchsorted(rows.numbers, number))


def text_of(blocks: list[Rows], position: int) -> str:
    """Return how a message quotes the row that has this position among these."""
    rows, member = find(blocks, position)
    return rows.texts(member)


def excess(left: Form, relation: str, right: Form) -> Form:
    """Return the form that a comparison keeps at or below zero."""
    if relation == ">=":
        return excess(right, "<=", left)
    if left.is_extreme or right.is_extreme:
        is_convex = left.reduce != "min" and right.reduce != "max" and relation == "<="
        if not (is_convex and (left.is_constant or right.is_constant)):
            raise ValueError(
                "of ratios, max() and abs() can only be kept below a constant, and min() above one;"
                " to have just one argument hold, use a binary variable"
            )
    copy_of_left = forms.accumulate(Form({}, []), left)
    return forms.accumulate(copy_of_left, forms.negate(right))


def arguments_of(form: Form, members: int) -> list[Form]:
    """Return the forms that are all at or below zero where this one is: those of a max, or else the form itself."""
    if not form.is_extreme:
        return [form]
    if not members:
        return [Form({}, [])]
    arguments = []
    for block in form.ratios:
        count = len(block.members) // members
        if form.divisors or not np.array_equal(block.members, np.arange(members).repeat(count)):
            raise ValueError("this max() or min() of ratios can only be the objective; limit each argument by itself")
        for k in range(count):
            ratio = forms.ratios_at(block, k + count * np.arange(members), np.arange(members))
            arguments.append(Form(form.linear, [ratio]))
    return arguments


def multiplied_out(form: Form, members: int, kept: Coefficient | None) -> tuple[Affine, Affine | None]:
    """Return the form times its denominator, and that denominator if it has one. Members that are not kept become 0."""
    form = forms.masked(form, kept)
    if not form.ratios:
        return form.linear, None
    rule = "a constraint must be linear, or one ratio against a constant"
    if not is_constant(form.linear):
        raise ValueError(rule)
    if not form.is_one_ratio(members):
        raise ValueError(f"{rule}; put ratios with the same denominator over it once")
    [ratio] = form.ratios
    affine = scaled(ratio.num, ratio.weight)
    if form.linear:
        added(affine, scaled(ratio.den, form.constant))
    return affine, ratio.den


class _Call(NamedTuple):
    """The hidden variables of one max, min or abs. Times the sign, each is a max."""

    sign: int
    size: int
    floor: Coefficient  # the largest constant argument
    texts: Texts


class _Argument(NamedTuple):
    """An argument that holds variables. It has a row for each member."""

    affine: Affine  # times the sign
    owners: Places  # each member's hidden variable, counted from the first of those
    call: _Call
    texts: Texts


class Hidden:
    """The hidden variables of one reading of a model. They follow its `first` columns."""

    def __init__(self, first: int) -> None:
        self.first = first
        self._calls: list[_Call] = []
        self._arguments: list[_Argument] = []
        self._depths: list[int] = []  # of each variable's nesting

    def __len__(self) -> int:
        return len(self._depths)

    def add(self, function: str, arguments: list[Form], parents: Places, size: int, texts: Texts) -> Form:
        """Return a new variable for each of `size` parents, in place of the max, min or abs of its members."""
        limits.check(len(self) + size, limits.MOST_MEMBERS, "it has {} terms with max, min or abs")
        if function == "abs":
            [argument] = arguments
            arguments = [argument, forms.negate(argument), forms.constant(np.float64(0))]
        sign = -1 if function == "min" else 1
        signed = [scaled(argument.linear, np.float64(sign)) for argument in arguments]

        floors = [segment_reduce("max", affine[ONE], parents, size) for affine in signed if is_constant(affine)]
        floor = reduce(namespace(*floors).maximum, floors, np.float64(-np.inf))
        call = _Call(sign, size, floor, texts)
        self._calls.append(call)

        varying = [affine for affine in signed if not is_constant(affine)]
        for affine in varying:
            self._arguments.append(_Argument(affine, len(self) + parents, call, lambda k: texts(parents[k])))

        inner_depths = [self._depths[inner] for affine in varying for inner in self.within(affine)]
        columns = self.first + len(self) + np.arange(size)
        self._depths += [1 + max(inner_depths, default=0)] * size
        return Form({Terms(np.arange(size), columns): np.float64(1)}, [])

    def rows(self, first_number: int) -> list[Rows]:
        """Return the rows sign * (argument - variable) <= 0."""
        blocks = []
        for argument, places in zip(self._arguments, self._row_places()):
            own_terms = Terms(np.arange(len(places)), self.first + argument.owners)
            affine = argument.affine | {own_terms: np.float64(-argument.call.sign)}
            blocks.append(Rows(INEQUALITY, affine, None, first_number + np.array(places, int), argument.texts))
        return blocks

    def bounds(self, lb: Coefficient, ub: Coefficient) -> tuple[Coefficient, Coefficient]:
        """Return the bounds of all columns, given those of the declared variables."""
        owners = self._owners()
        is_max = self._signs() > 0
        floors = self.floors()
        lengths = [self.first, len(self)]
        width = sum(lengths)
        blocks = zip([argument.affine for argument in self._arguments], self._row_places())
        matrix, constants = assembled(blocks, len(owners), width, is_sparse=len(owners) * width > LARGEST_TABLEAU)
        xp = namespace(entries(matrix), constants, floors, lb, ub)

        # Bad data is reported where it stands. In the products below it would spoil other instances' derivatives.
        matrix = with_entries(matrix, xp.where(xp.isfinite(entries(matrix)), entries(matrix), 0))

        def end_of_max(side: int, lower: Coefficient, upper: Coefficient) -> Coefficient:
            """Return the least value of each max for side 1, and the greatest for side -1."""
            lower = xp.where(xp.isnan(lower), -np.inf, lower)
            upper = xp.where(xp.isnan(upper), np.inf, upper)
            least, size = least_on_box(matrix if side > 0 else -matrix, side * constants, lower, upper)
            least = least - (width + 2) * xp.finfo(least.dtype).eps * size  # outward, by what rounding can cost
            least = xp.where(xp.isnan(least), -np.inf, least)
            return xp.maximum(floors, segment_reduce("max", side * least, owners, len(self)))

        lower = joined([lb, np.float64(-np.inf)], lengths)
        upper = joined([ub, np.float64(np.inf)], lengths)
        for _ in range(max(self._depths)):  # each pass settles one level of nesting
            least = end_of_max(1, lower, upper)
            greatest = end_of_max(-1, lower, upper)
            lower = joined([lb, xp.where(is_max, least, -greatest)], lengths)
            upper = joined([ub, xp.where(is_max, greatest, -least)], lengths)
        return lower, upper

    def floors(self) -> Coefficient:
        """Return the largest constant argument of each variable, times its sign."""
        return joined([call.floor for call in self._calls], [call.size for call in self._calls])

    def texts(self) -> list[str]:
        """Return how a message quotes each variable's term."""
        return [call.texts(k) for call in self._calls for k in range(call.size)]

    def epigraphs(self) -> Epigraphs:
        """Return what the solver needs in order to check an answer against the model as written."""
        owners = tuple(self._owners().tolist())
        signs = tuple(self._signs().tolist())
        return Epigraphs(owners, signs, max(self._depths), tuple(self.texts()))

    def within(self, affine: Affine) -> list[int]:
        """Return the hidden variables that appear in a function, counted from the first of them."""
        found = []
        for key in affine:
            if isinstance(key, Terms):
                columns = key.columns[key.columns >= self.first]
                found += np.unique(columns - self.first).tolist()
        return found

    def _owners(self) -> Places:
        return np.concatenate([np.zeros(0, int), *(argument.owners for argument in self._arguments)])

    def _signs(self) -> Places:
        return np.repeat([call.sign for call in self._calls], [call.size for call in self._calls])

    def _row_places(self) -> list[range]:
        return consecutive([len(argument.owners) for argument in self._arguments])

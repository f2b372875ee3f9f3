"""From comparisons of forms to linear rows."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxslr.io.spelling import shortened
from jaxslr.model import extremes, forms
from jaxslr.model.coefficients import Coefficient, Places
from jaxslr.model.forms import Affine, Form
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
    if not extremes.is_one_ratio(form, members) or not forms.is_constant(form.linear):
        hint = "; put ratios with the same denominator over it once" * forms.is_constant(form.linear)
        raise ValueError(f"a constraint must be linear, or one ratio against a constant{hint}")
    [(weight, num, den, *_)] = form.ratios
    return forms.added(forms.scaled(num, weight), forms.scaled(den, form.constant) if form.linear else {}), den


def rewrite(ratio: str, relation: str, variable: str) -> str:
    """The standard way around `ratio relation variable`, where the variable is what the model optimises."""
    start = f"a ratio against the variable {variable} is not linear; drop {variable} and this constraint, and"
    if relation == "==":
        return f"{start} write the ratio in its place in the objective: {ratio}"
    sense, function = ("maximize", "min") if relation == ">=" else ("minimize", "max")
    return f'{start} write {sense} = "{function}({ratio}, ...)" with every such ratio, or with a for clause'

"""The algebra of sums of linear ratios, for many members and instances at once.

Whether an operation is allowed depends only on where variables appear, never on values.
"""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from jaxslr.model import limits
from jaxslr.model.coefficients import Coefficient, Places, folded, namespace, taken
from jaxslr.model.sets import Texts


@dataclass(frozen=True, eq=False)
class Terms:
    """Where some terms stand: for each, its member and its variable. Members ascend."""

    members: Places
    columns: Places


# Coefficients by the index of a variable that all members have, by Terms, or under ONE for the constant term.
Affine = dict[int | Terms, Coefficient]
ONE = -1
OPPOSITE = {"sum": "sum", "max": "min", "min": "max"}


class Ratios(NamedTuple):
    """Some ratios, which are the members of their own weight, num and den."""

    weight: Coefficient
    num: Affine
    den: Affine
    members: Places  # whose each is, ascending
    texts: Texts


class Form(NamedTuple):
    """For each member, linear + sum(weight * num / den), or the max or the min in place of that sum."""

    linear: Affine
    ratios: list[Ratios]
    reduce: str = "sum"
    divisors: tuple[Ratios, ...] = ()  # those whose `den` divides a max or a min, and so must be positive

    @property
    def is_constant(self) -> bool:
        return not self.ratios and is_constant(self.linear)

    @property
    def constant(self) -> Coefficient:
        return self.linear[ONE]

    @property
    def size(self) -> int:
        return len(self.linear) + len(self.ratios)

    def entries(self, members: int) -> int:
        """How many coefficients one instance has in it, but for those inside its ratios."""
        linear = sum(members if isinstance(key, int) else len(key.members) for key in self.linear)
        return linear + sum(len(ratios.members) for ratios in self.ratios)


def constant(value: Coefficient) -> Form:
    return Form({ONE: value}, [])


def is_constant(affine: Affine) -> bool:
    return len(affine) == (ONE in affine)


def scaled(affine: Affine, factor: Coefficient, by: Callable = operator.mul) -> Affine:
    return {
        key: by(value, factor if isinstance(key, int) else taken(factor, key.members)) for key, value in affine.items()
    }


def added(total: Affine, term: Affine) -> Affine:
    """total + term, made in `total` so that a long sum takes linear time."""
    for key, value in term.items():
        total[key] = total[key] + value if key in total else value
    return total


def accumulate(total: Form, term: Form) -> Form:
    """total + term, made in `total`."""
    added(total.linear, term.linear)
    total.ratios.extend(term.ratios)
    return total if term.reduce == "sum" else term._replace(linear=total.linear, ratios=total.ratios)


def negate(form: Form) -> Form:
    return _scaled(form, np.float64(-1))._replace(reduce=OPPOSITE[form.reduce])


def multiply(left: Form, right: Form) -> Form | None:
    """The product, or None if it is not a sum of linear ratios."""
    if left.is_constant:
        return _scaled(right, left.constant)
    if right.is_constant:
        return _scaled(left, right.constant)
    for factor, other in ((left, right), (right, left)):  # x * (a + b / y) is a x + b x / y
        if not factor.ratios and all(map(is_constant, [other.linear, *(ratios.num for ratios in other.ratios)])):
            linear = scaled(factor.linear, other.constant) if other.linear else {}
            nums = (scaled(gathered(factor.linear, each.members), each.num[ONE]) for each in other.ratios)
            return Form(linear, [each._replace(num=num) for each, num in zip(other.ratios, nums)])
    return None


def divide(top: Form, bottom: Form, members: int, texts: Texts) -> Form | None:
    """The quotient, or None if it is not a sum of linear ratios."""
    if bottom.is_constant:
        # Dividing by zero must fail its instance, where inf could pass for an absent bound.
        divisor = bottom.constant
        if not (isinstance(divisor, float) and divisor):
            divisor = namespace(divisor).where(divisor == 0, np.nan, divisor)
        return _scaled(top, divisor, operator.truediv)
    if top.ratios or bottom.ratios:
        return None
    return Form({}, [Ratios(np.float64(1), top.linear, bottom.linear, np.arange(members), texts)])


def masked(form: Form, kept: Coefficient | None) -> Form:
    """The form with 0 for the members that an instance does not keep, and 0 / 1 for their ratios."""
    if kept is None:
        return form

    def where(value: Coefficient, mask: Coefficient) -> Coefficient:
        return namespace(value).where(mask, value, 0.0)

    def of(ratios: Ratios) -> Ratios:
        own = taken(kept, ratios.members)
        den = added(scaled(ratios.den, own, where), {ONE: 1.0 - own})
        return ratios._replace(weight=where(ratios.weight, own), num=scaled(ratios.num, own, where), den=den)

    return form._replace(linear=scaled(form.linear, kept, where), ratios=[*map(of, form.ratios)])


def summed(affine: Affine, parents: Places, size: int) -> Affine:
    """For each of `size` parents, the sum over its members."""
    total: Affine = {}
    for key, value in affine.items():
        if isinstance(key, int):
            total[key] = folded("add", value, parents, size)
            continue
        width = key.columns.max(initial=0) + 1
        places = parents[key.members] * width + key.columns
        if (np.diff(places) <= 0).any():  # a variable keeps one term for each parent
            places, inverse = np.unique(places, return_inverse=True)
            value = folded("add", value, inverse, len(places))
        total[Terms(*np.divmod(places, width))] = value
    return total


def regrouped(blocks: list[Ratios], parents: Places) -> list[Ratios]:
    """The members' ratios as those of their parents, in the order in which they would be written out."""
    if len(blocks) < 2 or len(parents) == 1:
        return [each._replace(members=parents[each.members]) for each in blocks]
    members = np.concatenate([each.members for each in blocks])
    order = np.argsort(members, kind="stable")
    starts = np.cumsum([0, *(len(each.members) for each in blocks)])
    places = np.split(np.argsort(order), starts[1:-1])

    def merged(affines: list[Affine]) -> Affine:
        return reduce(added, (summed(affine, own, len(order)) for affine, own in zip(affines, places)))

    def texts(k: int) -> str:
        block = np.searchsorted(starts, order[k], side="right") - 1
        return blocks[block].texts(order[k] - starts[block])

    weight = merged([{ONE: each.weight} for each in blocks])[ONE]
    num = merged([each.num for each in blocks])
    den = merged([each.den for each in blocks])
    return [Ratios(weight, num, den, parents[members[order]], texts)]


def gathered(affine: Affine, chosen: Places) -> Affine:
    """The affine function of each chosen member. They may repeat."""
    result: Affine = {}
    for key, value in affine.items():
        if isinstance(key, int):
            result[key] = taken(value, chosen)
        else:
            sources, members = _belonging(key.members, chosen)
            result[Terms(members, key.columns[sources])] = taken(value, sources)
    return result


def selected(form: Form, chosen: Places) -> Form:
    """The form of each chosen member."""

    def of(ratios: Ratios) -> Ratios:
        sources, members = _belonging(ratios.members, chosen)
        num = gathered(ratios.num, sources)
        den = gathered(ratios.den, sources)
        return Ratios(taken(ratios.weight, sources), num, den, members, lambda k: ratios.texts(sources[k]))

    return Form(gathered(form.linear, chosen), [*map(of, form.ratios)], form.reduce, (*map(of, form.divisors),))


def _belonging(owners: Places, chosen: Places) -> tuple[Places, Places]:
    """The items of each chosen owner in turn, and for each item the place of its owner in `chosen`."""
    starts = np.searchsorted(owners, chosen)
    lengths = np.searchsorted(owners, chosen, side="right") - starts
    limits.check(int(lengths.sum()), limits.MOST_MEMBERS, "it would have {} terms")
    members = np.repeat(np.arange(len(chosen)), lengths)
    return np.arange(len(members)) + (starts - (np.cumsum(lengths) - lengths))[members], members


def _scaled(form: Form, factor: Coefficient, by: Callable = operator.mul) -> Form:
    ratios = [each._replace(weight=by(each.weight, taken(factor, each.members))) for each in form.ratios]
    return Form(scaled(form.linear, factor, by), ratios, form.reduce, form.divisors)

"""The algebra of sums of linear ratios, for many members and instances at once.

Whether an operation is allowed depends only on where variables appear, never on values.
"""

import operator
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import numpy as np

from jaxslr.model.coefficients import (
    ONE,
    Affine,
    Coefficient,
    Places,
    added,
    belonging,
    gathered,
    is_constant,
    namespace,
    scaled,
    summed,
    taken,
)
from jaxslr.model.sets import Texts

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


def selected(form: Form, chosen: Places) -> Form:
    """The form of each chosen member."""

    def of(ratios: Ratios) -> Ratios:
        sources, members = belonging(ratios.members, chosen)
        num = gathered(ratios.num, sources)
        den = gathered(ratios.den, sources)
        return Ratios(taken(ratios.weight, sources), num, den, members, lambda k: ratios.texts(sources[k]))

    return Form(gathered(form.linear, chosen), [*map(of, form.ratios)], form.reduce, (*map(of, form.divisors),))


def _scaled(form: Form, factor: Coefficient, by: Callable = operator.mul) -> Form:
    ratios = [each._replace(weight=by(each.weight, taken(factor, each.members))) for each in form.ratios]
    return Form(scaled(form.linear, factor, by), ratios, form.reduce, form.divisors)


NOT_ALONE = "max(), min() or abs() of ratios can have only a linear term beside it"


def extreme(function: str, arguments: list[Form], parents: Places, texts: Texts) -> Form:
    """For each parent, the max, min or abs of its members' arguments. Raises ValueError if no Problem states that."""
    if function == "abs":
        function = "max"
        arguments = [*arguments, *map(negate, arguments)]
    for argument in arguments:
        if argument.reduce == "sum" and argument.ratios and not is_one_ratio(argument, len(parents)):
            raise ValueError("has a sum of ratios inside; each argument may hold only one")
        if argument.reduce not in ("sum", function):
            raise ValueError("mixes a max with a min; abs() counts as a max")
    ratios = [each for argument in arguments for each in _as_ratios(argument, len(parents), texts)]
    divisors = [each for argument in arguments for each in argument.divisors]
    return Form({}, regrouped(ratios, parents), function, (*regrouped(divisors, parents),))


def is_one_ratio(form: Form, members: int) -> bool:
    """Whether each member has exactly one."""
    return len(form.ratios) == 1 and np.array_equal(form.ratios[0].members, np.arange(members))


def divided(top: Form, bottom: Form, members: int, texts: Texts) -> Form | None:
    """The extreme of linear forms over a positive linear one, as in abs(x - y) / z; or None if it is something else."""
    if bottom.ratios or not all(is_constant(each.den) for each in top.ratios):
        return None

    def over(each: Ratios) -> Ratios:
        den = gathered(bottom.linear, each.members)
        return Ratios(each.weight / each.den[ONE], each.num, den, each.members, lambda k: texts(each.members[k]))

    divisor = Ratios(np.float64(1), {}, bottom.linear, np.arange(members), texts)
    return Form({}, [*map(over, _as_ratios(top, members, texts))], top.reduce, (divisor,))


def _as_ratios(form: Form, members: int, texts: Texts) -> list[Ratios]:
    """The form's ratios, each with the linear term taken into its numerator."""
    one = np.float64(1)
    if not form.ratios:
        return [Ratios(one, form.linear, {ONE: one}, np.arange(members), texts)]
    return [_with_term(each, form.linear) for each in form.ratios] if form.linear else form.ratios


def _with_term(ratios: Ratios, linear: Affine) -> Ratios:
    if (product := multiply(Form(gathered(linear, ratios.members), []), Form(ratios.den, []))) is None:
        raise ValueError("has a ratio plus a variable inside; a linear term can only stand beside it")
    return ratios._replace(weight=np.float64(1), num=added(scaled(ratios.num, ratios.weight), product.linear))

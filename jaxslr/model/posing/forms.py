"""The algebra of sums of linear ratios, and of their max, min and abs, for many members and instances at once.

Whether an operation is allowed depends only on where variables appear, never on values.
"""

import operator
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxslr.model.coefficients import (
    ONE,
    Affine,
    Coefficient,
    Places,
    added,
    applied,
    gathered,
    is_constant,
    items_of,
    namespace,
    scaled,
    summed,
    taken,
)
from jaxslr.model.sets import Texts

OPPOSITE = {"sum": "sum", "max": "min", "min": "max"}
NOT_ALONE = "max(), min() or abs() of ratios can have only a linear term beside it"


class Ratios(NamedTuple):
    """A block of ratios. Its weight, num and den each have one member for each ratio."""

    weight: Coefficient
    num: Affine
    den: Affine
    members: Places  # the member of the form that each ratio belongs to, ascending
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
    def is_extreme(self) -> bool:
        """Whether it takes the max or the min of its ratios."""
        return self.reduce != "sum"

    @property
    def constant(self) -> Coefficient:
        return self.linear[ONE]

    @property
    def size(self) -> int:
        """The number of its blocks of terms and of ratios."""
        return len(self.linear) + len(self.ratios)

    def entries(self, members: int) -> int:
        """Return how many coefficients one instance has in it, but for those inside its ratios."""
        linear = sum(members if isinstance(key, int) else len(key.members) for key in self.linear)
        return linear + count_ratios(self.ratios)

    def is_one_ratio(self, members: int) -> bool:
        """Return whether each member has exactly one ratio."""
        return len(self.ratios) == 1 and np.array_equal(self.ratios[0].members, np.arange(members))


def constant(value: Coefficient) -> Form:
    """Return the form that has this value and no variable."""
    return Form({ONE: value}, [])


def count_ratios(blocks: list[Ratios]) -> int:
    """Return how many ratios these blocks hold."""
    return sum(len(block.members) for block in blocks)


# Arithmetic


def accumulate(total: Form, term: Form) -> Form:
    """Return total + term. It is made in the containers of `total`, so that a long sum takes linear time."""
    added(total.linear, term.linear)
    total.ratios.extend(term.ratios)
    if term.is_extreme:
        return term._replace(linear=total.linear, ratios=total.ratios)
    return total


def negate(form: Form) -> Form:
    """Return -form, in which a max has become a min."""
    return _scaled(form, np.float64(-1))._replace(reduce=OPPOSITE[form.reduce])


def multiply(left: Form, right: Form) -> Form | None:
    """Return the product, or None if it is not a sum of linear ratios."""
    if left.is_constant:
        return _scaled(right, left.constant)
    if right.is_constant:
        return _scaled(left, right.constant)
    for factor, other in ((left, right), (right, left)):
        has_constant_numerators = all(is_constant(block.num) for block in other.ratios)
        if not factor.ratios and is_constant(other.linear) and has_constant_numerators:
            return _distributed(factor.linear, other)
    return None


def _distributed(factor: Affine, other: Form) -> Form:
    """Return x * (a + b / y) as a x + b x / y."""
    linear = scaled(factor, other.constant) if other.linear else {}
    ratios = []
    for block in other.ratios:
        num = scaled(gathered(factor, block.members), block.num[ONE])
        ratios.append(block._replace(num=num))
    return Form(linear, ratios)


def divide(top: Form, bottom: Form, members: int, texts: Texts) -> Form | None:
    """Return the quotient, or None if it is not a sum of linear ratios."""
    if bottom.is_constant:
        divisor = bottom.constant
        is_nonzero_number = isinstance(divisor, float) and divisor != 0
        if not is_nonzero_number:
            # Dividing by zero must fail its instance, where inf could pass for an absent bound.
            divisor = namespace(divisor).where(divisor == 0, np.nan, divisor)
        return _scaled(top, divisor, operator.truediv)
    if top.ratios or bottom.ratios:
        return None
    return Form({}, [Ratios(np.float64(1), top.linear, bottom.linear, np.arange(members), texts)])


def _scaled(form: Form, factor: Coefficient, by: Callable = operator.mul) -> Form:
    ratios = [block._replace(weight=applied(by, block.weight, taken(factor, block.members))) for block in form.ratios]
    return Form(scaled(form.linear, factor, by), ratios, form.reduce, form.divisors)


# Choosing and grouping members


def masked(form: Form, kept: Coefficient | None) -> Form:
    """Return the form with 0 for the members that an instance does not keep, and 0 / 1 for their ratios."""
    if kept is None:
        return form

    def zero_unless(value: Coefficient, mask: Coefficient) -> Coefficient:
        return namespace(value).where(mask, value, 0.0)

    ratios = []
    for block in form.ratios:
        own = taken(kept, block.members)
        num = scaled(block.num, own, zero_unless)
        den = added(scaled(block.den, own, zero_unless), {ONE: 1.0 - own})
        ratios.append(block._replace(weight=zero_unless(block.weight, own), num=num, den=den))
    return form._replace(linear=scaled(form.linear, kept, zero_unless), ratios=ratios)


def selected(form: Form, chosen: Places) -> Form:
    """Return the form of each chosen member."""
    ratios = [ratios_at(block, *items_of(block.members, chosen)) for block in form.ratios]
    divisors = tuple(ratios_at(block, *items_of(block.members, chosen)) for block in form.divisors)
    return Form(gathered(form.linear, chosen), ratios, form.reduce, divisors)


def ratios_at(block: Ratios, sources: Places, members: Places) -> Ratios:
    """Return the block's ratios at these places, as those of these members."""
    num = gathered(block.num, sources)
    den = gathered(block.den, sources)
    return Ratios(taken(block.weight, sources), num, den, members, lambda k: block.texts(sources[k]))


def regrouped(blocks: list[Ratios], parents: Places) -> list[Ratios]:
    """Return the members' ratios as those of their parents, in the order in which they would be written out."""
    if len(blocks) < 2 or len(parents) == 1:
        return [block._replace(members=parents[block.members]) for block in blocks]
    members = np.concatenate([block.members for block in blocks])
    order = np.argsort(members, kind="stable")
    starts = np.cumsum([0, *(len(block.members) for block in blocks)])
    new_places = np.split(np.argsort(order), starts[1:-1])

    def merged(affines: list[Affine]) -> Affine:
        total: Affine = {}
        for affine, places in zip(affines, new_places):
            added(total, summed(affine, places, len(order)))
        return total

    def texts(k: int) -> str:
        source = np.searchsorted(starts, order[k], side="right") - 1
        return blocks[source].texts(order[k] - starts[source])

    weight = merged([{ONE: block.weight} for block in blocks])[ONE]
    num = merged([block.num for block in blocks])
    den = merged([block.den for block in blocks])
    return [Ratios(weight, num, den, parents[members[order]], texts)]


# The max, min and abs of ratios


def extreme(function: str, arguments: list[Form], parents: Places, texts: Texts) -> Form:
    """Return, for each parent, the max, min or abs of its members' arguments.

    Raises ValueError if no Problem can state that.
    """
    if function == "abs":
        function = "max"
        arguments = arguments + [negate(argument) for argument in arguments]
    for argument in arguments:
        if not argument.is_extreme and argument.ratios and not argument.is_one_ratio(len(parents)):
            raise ValueError("has a sum of ratios inside; each argument may hold only one")
        if argument.is_extreme and argument.reduce != function:
            raise ValueError("mixes a max with a min; abs() counts as a max")
    ratios = [block for argument in arguments for block in _as_ratios(argument, len(parents), texts)]
    divisors = [block for argument in arguments for block in argument.divisors]
    return Form({}, regrouped(ratios, parents), function, tuple(regrouped(divisors, parents)))


def divide_extreme(top: Form, bottom: Form, members: int, texts: Texts) -> Form | None:
    """Return an extreme of linear forms over a positive linear one, as in abs(x - y) / z, or None for anything else."""
    if bottom.ratios or not all(is_constant(block.den) for block in top.ratios):
        return None

    def over_bottom(block: Ratios) -> Ratios:
        weight = applied(operator.truediv, block.weight, block.den[ONE])
        den = gathered(bottom.linear, block.members)
        return Ratios(weight, block.num, den, block.members, lambda k: texts(block.members[k]))

    ratios = [over_bottom(block) for block in _as_ratios(top, members, texts)]
    divisor = Ratios(np.float64(1), {}, bottom.linear, np.arange(members), texts)
    return Form({}, ratios, top.reduce, (divisor,))


def _as_ratios(form: Form, members: int, texts: Texts) -> list[Ratios]:
    """Return the form's ratios, each with the linear term taken into its numerator."""
    if not form.ratios:
        one = np.float64(1)
        return [Ratios(one, form.linear, {ONE: one}, np.arange(members), texts)]
    if not form.linear:
        return form.ratios
    return [_plus_term(block, form.linear) for block in form.ratios]


def _plus_term(block: Ratios, linear: Affine) -> Ratios:
    """Return w N / D + L as (w N + L D) / D."""
    term = Form(gathered(linear, block.members), [])
    product = multiply(term, Form(block.den, []))
    if product is None:
        raise ValueError("has a ratio plus a variable inside; a linear term can only stand beside it")
    num = added(scaled(block.num, block.weight), product.linear)
    return block._replace(weight=np.float64(1), num=num)

"""The algebra of max, min and abs of ratios."""

import numpy as np

from jaxslr.model import forms
from jaxslr.model.coefficients import Places
from jaxslr.model.forms import ONE, Affine, Form, Ratios
from jaxslr.model.sets import Texts

NOT_ALONE = "max(), min() or abs() of ratios can have only a linear term beside it"


def extreme(function: str, arguments: list[Form], parents: Places, texts: Texts) -> Form:
    """For each parent, the max, min or abs of its members' arguments. Raises ValueError if no Problem states that."""
    if function == "abs":
        function = "max"
        arguments = [*arguments, *map(forms.negate, arguments)]
    for argument in arguments:
        if argument.reduce == "sum" and argument.ratios and not is_one_ratio(argument, len(parents)):
            raise ValueError("has a sum of ratios inside; each argument may hold only one")
        if argument.reduce not in ("sum", function):
            raise ValueError("mixes a max with a min; abs() counts as a max")
    ratios = [each for argument in arguments for each in _as_ratios(argument, len(parents), texts)]
    divisors = [each for argument in arguments for each in argument.divisors]
    return Form({}, forms.regrouped(ratios, parents), function, (*forms.regrouped(divisors, parents),))


def is_one_ratio(form: Form, members: int) -> bool:
    """Whether each member has exactly one."""
    return len(form.ratios) == 1 and np.array_equal(form.ratios[0].members, np.arange(members))


def divided(top: Form, bottom: Form, members: int, texts: Texts) -> Form | None:
    """The extreme of linear forms over a positive linear one, as in abs(x - y) / z; or None if it is something else."""
    if bottom.ratios or not all(forms.is_constant(each.den) for each in top.ratios):
        return None

    def over(each: Ratios) -> Ratios:
        den = forms.gathered(bottom.linear, each.members)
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
    if (product := forms.multiply(Form(forms.gathered(linear, ratios.members), []), Form(ratios.den, []))) is None:
        raise ValueError("has a ratio plus a variable inside; a linear term can only stand beside it")
    return ratios._replace(
        weight=np.float64(1), num=forms.added(forms.scaled(ratios.num, ratios.weight), product.linear)
    )

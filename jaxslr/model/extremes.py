"""The algebra of max, min and abs of ratios."""

import numpy as np

from jaxslr.model import forms
from jaxslr.model.forms import ONE, Affine, Form, Ratio

NOT_ALONE = "max(), min() or abs() of variables can have only a linear term beside it"


def extreme(function: str, arguments: list[Form], text: str) -> Form:
    """max, min or abs of forms, some of which hold variables. Raises ValueError if a Problem cannot state it."""
    if function == "abs":
        function, arguments = "max", [*arguments, *map(forms.negate, arguments)]
    for argument in arguments:
        if argument.reduce == "sum" and len(argument.ratios) > 1:
            raise ValueError(f"{text} has a sum of ratios inside; each argument may hold only one")
        if argument.reduce not in ("sum", function):
            raise ValueError(f"{text} mixes a max with a min; abs() counts as a max")
    ratios = [ratio for argument in arguments for ratio in _as_ratios(argument, text)]
    return Form({}, ratios, function, sum((argument.divisors for argument in arguments), ()))


def divided(top: Form, bottom: Form, text: str) -> Form | None:
    """The extreme of linear forms over a positive linear one, as in abs(x - y) / z; or None if it is something else."""
    if bottom.ratios or not all(forms.is_constant(ratio.den) for ratio in top.ratios):
        return None
    ratios = [Ratio(r.weight / r.den[ONE], r.num, bottom.linear, text) for r in _as_ratios(top, text)]
    return Form({}, ratios, top.reduce, (ratios[0],))


def _as_ratios(form: Form, text: str) -> list[Ratio]:
    """The form's ratios, each with the linear term taken into its numerator."""
    one = np.float64(1)
    if not form.ratios:
        return [Ratio(one, form.linear, {ONE: one}, text)]
    return [_with_term(ratio, form.linear, text) for ratio in form.ratios] if form.linear else form.ratios


def _with_term(ratio: Ratio, linear: Affine, text: str) -> Ratio:
    if (product := forms.multiply(Form(linear, []), Form(ratio.den, []))) is None:
        raise ValueError(f"{text} has a ratio plus a variable inside; a linear term can only stand beside it")
    num = forms.accumulate(Form(forms.scaled(ratio.num, ratio.weight), []), product).linear
    return ratio._replace(weight=np.float64(1), num=num)

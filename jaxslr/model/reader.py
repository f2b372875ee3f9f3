"""From syntax trees to forms: what objectives, constraints and bounds may say."""

import operator
from collections.abc import Callable, Iterable, Mapping
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from jaxslr.model import extremes, forms
from jaxslr.model.forms import ONE, Affine, Coefficient, Form
from jaxslr.model.syntax import TWO_LINES, Call, Chain, Node, Syntax, parse
from jaxslr.tables.spelling import canonical, shortened, unknown

MOST_RATIOS = 10_000
MOST_PRODUCTS = 5_000_000  # in multiplying out a model's brackets

# The values are NumPy's names. Only abs, min and max take variables.
_UNARY_FUNCTIONS = {"abs": "abs", "sqrt": "sqrt", "exp": "exp", "log": "log"}
_FOLDING_FUNCTIONS = {"min": "minimum", "max": "maximum"}
_CONSTANT_OPERATORS: dict[str, Callable[[Any, Any], Any]] = {
    "**": operator.pow,
    "%": operator.mod,
    "//": operator.floordiv,
}


class Row(NamedTuple):
    """affine / den <= 0, or == 0. Only a constraint on a ratio has a `den`."""

    affine: Affine
    is_equality: bool
    den: Affine | None
    text: str


class Reader:
    """Reads expressions at given values of the parameters. Raises ValueError with the cause."""

    def __init__(self, variables: Iterable[str], parameters: Mapping[str, Coefficient], signs: list[int]) -> None:
        """`signs` has the sign of each factor of a max or a min. A reading that finds none there adds its own."""
        self._signs, self._factors = signs, 0
        self._terms: dict[str, Affine] = {canonical(name): {k: np.float64(1)} for k, name in enumerate(variables)}
        self._terms |= {canonical(name): {ONE: value} for name, value in parameters.items()}
        self._products = 0

    def objective(self, text: str) -> Form:
        if (syntax := parse(text)).relations:
            raise ValueError("a comparison must be a constraint of its own")
        return self._form(syntax, syntax.sides[0])

    def bound(self, text: str) -> Coefficient:
        form = self.objective(text)
        if not form.is_constant:
            raise ValueError("a bound may hold only numbers and parameters; put this in subject_to")
        return form.constant

    def constraint(self, text: str) -> list[Row]:
        """One row for each comparison of a chain."""
        if not (syntax := parse(text)).relations:
            raise ValueError("a constraint needs <=, >= or ==")
        if not set(syntax.relations) <= {"<=", ">=", "=="}:
            raise ValueError("compare with <=, >= or ==; under a strict inequality an optimum need not exist")
        sides = [self._form(syntax, side) for side in syntax.sides]
        if any(side.reduce != "sum" for side in sides):
            raise ValueError("max(), min() or abs() of a variable is not linear; write a constraint for each argument")
        is_range = syntax.relations in (["<=", "<="], [">=", ">="]) and sides[0].is_constant and sides[2].is_constant
        if any(syntax.line_starts) or (syntax.line_starts and not is_range):
            raise ValueError(TWO_LINES)
        return [self._row(*comparison, text) for comparison in zip(sides, syntax.relations, sides[1:])]

    def _row(self, left: Form, relation: str, right: Form, text: str) -> Row:
        small, large = (right, left) if relation == ">=" else (left, right)
        excess = reduce(forms.accumulate, (small, forms.negate(large)), Form({}, []))
        if not excess.ratios:
            return Row(excess.linear, relation == "==", None, text)
        if len(excess.ratios) > 1 or not forms.is_constant(excess.linear):
            raise ValueError("a constraint must be linear, or one ratio against a constant")
        [(weight, num, den, _)] = excess.ratios
        cleared = Form(forms.scaled(num, weight), [])
        if excess.linear:
            forms.accumulate(cleared, Form(forms.scaled(den, excess.constant), []))
        return Row(cleared.linear, relation == "==", den, text)

    def _form(self, syntax: Syntax, node: Node) -> Form:
        if isinstance(node, str):
            return self._name(node)
        if isinstance(node, float):
            return forms.constant(np.float64(node))
        if isinstance(node, Call):
            arguments = [self._form(syntax, argument) for argument in node.arguments]
            return self._call(node.function, arguments, lambda: syntax.text(node.start, node.stop))
        return self._chain(syntax, node)

    def _name(self, name: str) -> Form:
        if name in self._terms:
            return Form(dict(self._terms[name]), [])
        if name == "inf":
            return forms.constant(np.float64(np.inf))
        raise ValueError(unknown("name", name, self._terms))

    def _chain(self, syntax: Syntax, chain: Chain) -> Form:
        total = self._form(syntax, chain.first)
        for symbol, operand, stop in chain.steps:
            right = self._form(syntax, operand)
            if symbol in "+-":
                self._count(right.size)
                if total.ratios and right.ratios and (total.reduce, right.reduce) != ("sum", "sum"):
                    raise ValueError(extremes.NOT_ALONE)
                total = _within_limit(forms.accumulate(total, right if symbol == "+" else forms.negate(right)))
                continue
            self._count(total.size * right.size if total.ratios or right.ratios else total.size + right.size)
            try:
                text = syntax.text(chain.start, stop) if symbol == "/" and not right.is_constant else ""
                if symbol in "*/" and (total.reduce, right.reduce) != ("sum", "sum") and operand != 0:
                    total = self._with_extreme(total, symbol, right, text)
                else:
                    total = _combined(total, symbol, right, operand == 0, text)
            except ValueError as error:
                raise ValueError(f"{syntax.text(chain.start, stop)} {error}") from None
        return total

    def _with_extreme(self, left: Form, symbol: str, right: Form, text: str) -> Form:
        """A product or quotient with a max or a min. A negative factor swaps those, so all instances need one sign."""
        form, factor = (right, left) if symbol == "*" and left.is_constant else (left, right)
        if not factor.is_constant:
            if symbol == "*" or left.reduce == "sum" or (quotient := extremes.divided(left, right, text)) is None:
                raise ValueError("is not linear; only a max, a min or an abs of linear terms can be a numerator")
            return quotient
        if self._factors == len(self._signs):
            self._signs.append(-1 if factor.constant < 0 else 1)
        sign, self._factors = self._signs[self._factors], self._factors + 1
        value = forms.namespace(factor.constant).where(sign * factor.constant < 0, np.nan, sign * factor.constant)
        return _combined(form if sign > 0 else forms.negate(form), symbol, forms.constant(value), False, text)

    def _count(self, products: int) -> None:
        self._products += products
        if self._products > MOST_PRODUCTS:
            raise ValueError(f"multiplying it out passes the limit of {MOST_PRODUCTS:,} operations; simplify it")

    def _call(self, name: str, arguments: list[Form], text: Callable[[], str]) -> Form:
        functions = _UNARY_FUNCTIONS | _FOLDING_FUNCTIONS
        if name in self._terms:
            raise ValueError(f"a * is missing after {shortened(name)}")
        if name not in functions:
            raise ValueError(unknown("function", name, functions))
        if not all(argument.is_constant for argument in arguments):
            if name not in _FOLDING_FUNCTIONS and (name != "abs" or len(arguments) > 1):
                raise ValueError(f"{name}() of a variable is not linear; it takes only parameters and numbers")
            self._count(sum(len(ratio.num) + len(ratio.den) for form in arguments for ratio in form.ratios))
            return _within_limit(extremes.extreme(name, arguments, text()))
        values = [argument.constant for argument in arguments]
        function = getattr(forms.namespace(*values), functions[name])
        if name in _UNARY_FUNCTIONS and len(values) == 1:
            return forms.constant(function(*values))
        if name in _FOLDING_FUNCTIONS and values:
            return forms.constant(reduce(function, values))
        raise ValueError(f"{name}() cannot take {len(values)} arguments")


def _within_limit(form: Form) -> Form:
    if len(form.ratios) > MOST_RATIOS:
        raise ValueError(f"it has more ratios than the limit of {MOST_RATIOS:,}")
    return form


def _combined(left: Form, symbol: str, right: Form, right_is_zero: bool, text: str) -> Form:
    if symbol == "*":
        form, cause = forms.multiply(left, right), "is a product of variables, which is not linear"
    elif symbol == "/" and right_is_zero:
        form, cause = None, "divides by zero"
    elif symbol == "/":
        form = forms.divide(left, right, text)
        cause = "is a ratio within a ratio; numerators and denominators must be linear"
    elif left.is_constant and right.is_constant:
        return forms.constant(_CONSTANT_OPERATORS[symbol](left.constant, right.constant))
    else:
        form, cause = None, "is not linear; powers and remainders take only parameters and numbers"
    if form is None:
        raise ValueError(cause)
    return form

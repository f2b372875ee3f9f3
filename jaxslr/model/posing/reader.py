"""From syntax trees to forms: what an expression may say."""

import math
import operator
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

import numpy as np

from jaxslr.io.spelling import quoted, shortened, unknown
from jaxslr.model import limits
from jaxslr.model.coefficients import (
    Coefficient,
    Terms,
    folded,
    namespace,
    summed,
)
from jaxslr.model.declarations.parameters import Values
from jaxslr.model.declarations.symbols import LINEAR, RATIONAL, Expression, Symbols, Variable
from jaxslr.model.posing import forms
from jaxslr.model.posing.constraints import Hidden
from jaxslr.model.posing.forms import Form
from jaxslr.model.posing.indexing import Indexing, Scope, numbers_of
from jaxslr.model.sets import Labels, Members, Positions, Texts, flattened
from jaxslr.model.syntax.parser import parse
from jaxslr.model.syntax.tree import Call, Chain, Entry, Label, Node

_FUNCTIONS = ("abs", "sqrt", "exp", "log", "min", "max", "sum", "len")
_CONSTANT_OPERATORS: dict[str, Callable[[Any, Any], Any]] = {
    "**": operator.pow,
    "%": operator.mod,
    "//": operator.floordiv,
}
# In products: working out a named expression, and copying one of its terms.
_COST_OF_A_NAME = 200
_COST_OF_A_COPY = 5


class Reader:
    """Reads expressions at given values of the parameters. Raises ValueError with the cause.

    `shaping` gathers the parameters that conditions and indices read, which must be at their defaults. `outer` has the
    index of `for_each`. `signs` has the sign of each factor of a max or a min of ratios; a reading that finds none
    there adds its own.
    """

    def __init__(self, symbols: Symbols, values: Mapping[str, Values], outer: Members, signs: list[int]) -> None:
        self.symbols = symbols
        self.outer = outer
        self.hidden = Hidden(symbols.columns)
        self.shaping = set[str]()
        self._values = values
        self._signs = signs
        self._factors = 0
        self._work = limits.Work()
        self._known = dict[Any, Form]()
        self.indexing = Indexing(symbols, self._shaping_number, self._work)

    def expression(self, text: str, members: Members, within: Scope | None = None) -> Form:
        if (syntax := parse(text)).relations:
            raise ValueError("a comparison must be a constraint of its own")
        if syntax.clauses:
            raise ValueError("its for must stand inside sum(), max() or min()")
        scope = within._replace(syntax=syntax, members=members) if within else Scope(syntax, members)
        return self.form(scope, syntax.sides[0])

    def form(self, scope: Scope, node: Node) -> Form:
        if isinstance(node, float):
            return forms.constant(np.float64(node))
        if isinstance(node, str | Entry):
            return self._named(scope, node)
        if isinstance(node, Chain):
            return self._chain(scope, node)
        if isinstance(node, Call):
            return self._call(scope, node)
        if isinstance(node, Label):
            raise ValueError(f"the label {quoted(node.text)} is no number; it can only be an index, or be compared")
        raise ValueError("a comparison is no number; it can only follow an if")

    def _shaping_number(self, scope: Scope, node: Node) -> Coefficient:
        return self.form(scope, node).constant

    def _named(self, scope: Scope, node: str | Entry) -> Form:
        name = node if isinstance(node, str) else node.name
        symbols = self.symbols
        if name in scope.members.indices:
            self.indexing.positions(scope, node, ())
            return forms.constant(numbers_of(scope.members.indices[name]))
        if name in symbols.variables:
            if scope.shapes:
                raise ValueError(f"a condition or an index cannot depend on the variable {shortened(name)}")
            return self._variable(scope, node, symbols.variables[name])
        if name in self._values:
            values = self._values[name]
            self.shaping.update([name] * scope.shapes)
            positions = self.indexing.positions(scope, node, values.sets)
            return forms.constant(values.at(flattened(positions, values.sets)) if positions else values.whole)
        if name in symbols.expressions:
            expression = symbols.expressions[name]
            return self._defined(scope, expression, self.indexing.positions(scope, node, expression.sets))
        if name in symbols.words:
            raise ValueError(
                f"{shortened(name)} holds words such as {quoted(symbols.words[name][1].set[0])}, not numbers"
            )
        if node == "inf":
            return forms.constant(np.float64(np.inf))
        raise ValueError(symbols.unknown(name, scope.members.indices))

    def _variable(self, scope: Scope, node: str | Entry, variable: Variable) -> Form:
        if not (positions := self.indexing.positions(scope, node, variable.sets)):
            return Form({variable.first: np.float64(1)}, [])
        size = scope.members.size
        flat = flattened(positions, variable.sets)
        if flat.ndim == 1:
            return Form({Terms(np.arange(size), variable.first + np.broadcast_to(flat, size)): np.float64(1)}, [])
        # Instances differ in the entry that they mean, so each has every one that they could, times 0 or 1.
        choices = [len(over) if at.ndim > 1 else 1 for at, over in zip(positions, variable.sets)]
        limits.check(size * (count := math.prod(choices)), limits.MOST_MEMBERS, "it would have {} terms")
        grid = np.unravel_index(np.arange(count), choices)
        could = flattened([k if at.ndim > 1 else at[:, None] for at, k in zip(positions, grid)], variable.sets)
        could = np.broadcast_to(could, (size, count))
        meant = (flat[..., None] == could).reshape(*flat.shape[:-1], could.size)
        return Form({Terms(np.repeat(np.arange(size), count), variable.first + could.ravel()): 1.0 * meant}, [])

    def _defined(self, scope: Scope, expression: Expression, positions: list[Positions]) -> Form:
        """A named expression is worked out once for the entries that are asked for, and only for those."""

        def read(size: int, positions: list[Positions]) -> Form:
            self._work.add(_COST_OF_A_NAME, 0)
            own = dict(zip(expression.key.indices, map(Labels, expression.sets, positions)))
            try:
                return self.expression(expression.text, Members(size, self.outer.indices | own), scope)
            except ValueError as error:
                raise ValueError(f"in {shortened(expression.key.name)}, {shortened(str(error), 300)}") from None

        if (flat := flattened(positions, expression.sets)).ndim > 1 or scope.kept is not None:
            return read(scope.members.size, positions)
        asked, chosen = np.unique(np.broadcast_to(flat, scope.members.size), return_inverse=True)
        if (key := (expression.key.name, scope.in_extreme, scope.shapes, asked.tobytes())) not in self._known:
            sizes = [*map(len, expression.sets)]
            self._known[key] = read(len(asked), [*np.unravel_index(asked, sizes)] if sizes else [])
        self._count(scope, form := forms.selected(self._known[key], chosen), _COST_OF_A_COPY)
        return form

    def _chain(self, scope: Scope, chain: Chain) -> Form:
        total = self.form(self._operand_scope(scope, chain.steps[0][0].replace("/", "*"), chain.first), chain.first)
        for symbol, operand, stop in chain.steps:
            right = self.form(self._operand_scope(scope, symbol, operand), operand)
            self._count(scope, right)
            if symbol in "+-":
                if total.ratios and right.ratios and (total.reduce, right.reduce) != ("sum", "sum"):
                    raise ValueError(forms.NOT_ALONE)
                total = forms.accumulate(total, right if symbol == "+" else forms.negate(right))
                limits.check_ratios(len(total.ratios))
                continue
            self._count(scope, total, right.size if total.ratios or right.ratios else 1)
            try:
                texts = scope.texts(chain.start, stop) if symbol == "/" else str
                if symbol == "/" and operand == 0:
                    raise ValueError("divides by zero")
                if symbol in "*/" and (total.reduce, right.reduce) != ("sum", "sum"):
                    total = self._with_extreme(total, symbol, right, scope.members.size, texts)
                else:
                    total = _combined(total, symbol, right, scope.members.size, texts)
            except ValueError as error:
                raise ValueError(f"{scope.syntax.text(chain.start, stop)} {error}") from None
        return total

    def _operand_scope(self, scope: Scope, symbol: str, operand: Node) -> Scope:
        """An abs counts as two ratios only if it is a whole numerator."""
        if scope.in_extreme and symbol != "*" and self.symbols.degree(operand) != RATIONAL:
            return scope._replace(in_extreme=False)
        return scope

    def _with_extreme(self, left: Form, symbol: str, right: Form, size: int, texts: Texts) -> Form:
        """A product or quotient with a max or a min. A negative factor swaps those, so all instances need one sign."""
        form, factor = (right, left) if symbol == "*" and left.is_constant else (left, right)
        if not factor.is_constant:
            if symbol == "*" or left.reduce == "sum" or (quotient := forms.divided(left, right, size, texts)) is None:
                raise ValueError("is not linear; only a max, a min or an abs of linear terms can be a numerator")
            return quotient
        if self._factors == len(self._signs):
            self._signs.append(-1 if np.any(factor.constant < 0) else 1)
        sign = self._signs[self._factors]
        self._factors = self._factors + 1
        value = namespace(factor.constant).where(sign * factor.constant < 0, np.nan, sign * factor.constant)
        return _combined(form if sign > 0 else forms.negate(form), symbol, forms.constant(value), size, texts)

    def _count(self, scope: Scope, form: Form, times: int = 1) -> None:
        self._work.add(form.size * times, form.entries(scope.members.size) if self.symbols.sets else 0)

    def _call(self, scope: Scope, call: Call) -> Form:
        name = call.function
        count = len(call.arguments)
        if name in self.symbols and not call.clauses and name != "len":
            raise ValueError(f"a * is missing after {shortened(name)}, or an index needs square brackets")
        if name not in _FUNCTIONS:
            raise ValueError(unknown("function", name, _FUNCTIONS))
        if name == "len":
            return forms.constant(np.float64(len(self.indexing.set(str(call.arguments[0])))))
        if name == "sum":
            return self._sum(scope._replace(in_extreme=False), call)
        if name not in ("max", "min") and call.clauses:
            raise ValueError(f"{name}() takes no for; that goes with sum(), max() or min()")
        if not count or (count > 1 and name not in ("max", "min")):
            raise ValueError(f"{name}() cannot take {count} arguments")
        if name in ("max", "min") or (name == "abs" and self.symbols.degree(call)):
            return self._extreme(scope, call)
        if not (argument := self.form(scope, call.arguments[0])).is_constant:
            raise ValueError(f"{name}() of a variable is not linear; it takes only parameters and numbers")
        return forms.constant(getattr(namespace(argument.constant), name)(argument.constant))

    def _sum(self, scope: Scope, call: Call) -> Form:
        if not call.clauses:
            raise ValueError("sum() needs a for, as in sum(x[j] for j in products)")
        inner, parents, _ = self.indexing.expanded(scope, call.clauses)
        self._count(inner, form := self.form(inner, call.arguments[0]))
        if form.reduce != "sum":
            raise ValueError(f"{forms.NOT_ALONE}, and cannot be summed; abs(N) / D can, where D is positive")
        form = forms.masked(form, inner.kept)
        return Form(summed(form.linear, parents, scope.members.size), forms.regrouped(form.ratios, parents))

    def _extreme(self, scope: Scope, call: Call) -> Form:
        name = call.function
        size = scope.members.size
        degree = self.symbols.degree(call)
        inner, parents, varies = self.indexing.expanded(scope._replace(in_extreme=degree == RATIONAL), call.clauses)
        arguments = [self.form(inner, argument) for argument in call.arguments]
        texts = scope.texts(call.start, call.stop)
        if varies:
            raise ValueError(f"the condition in {name}() cannot depend on the index of for_each")
        if not (filled := np.bincount(parents, minlength=size)).all():
            raise ValueError(f"{texts(int(filled.argmin()))} has no members")
        if all(argument.is_constant for argument in arguments):
            values = [argument.constant for argument in arguments]
            value = reduce(getattr(namespace(*values), f"{name}imum"), values)
            return forms.constant(folded(name, value, parents, size) if call.clauses else value)
        if degree == LINEAR and not (name == "abs" and scope.in_extreme):
            return self.hidden.add(name, [forms.masked(each, inner.kept) for each in arguments], parents, size, texts)
        for each in (each for argument in arguments for each in argument.ratios):
            self._count(inner, Form(each.num | each.den, [each]))
        limits.check_ratios(sum(len(argument.ratios) for argument in arguments))
        try:
            return forms.extreme(name, arguments, parents, inner.texts(call.start, call.stop))
        except ValueError as error:
            raise ValueError(f"{scope.syntax.text(call.start, call.stop)} {error}") from None


def _combined(left: Form, symbol: str, right: Form, size: int, texts: Texts) -> Form:
    if symbol == "*":
        form = forms.multiply(left, right)
        cause = "is a product of variables, which is not linear"
    elif symbol == "/":
        form = forms.divide(left, right, size, texts)
        cause = "is a ratio within a ratio; numerators and denominators must be linear"
    elif left.is_constant and right.is_constant:
        return forms.constant(_CONSTANT_OPERATORS[symbol](left.constant, right.constant))
    else:
        form = None
        cause = "is not linear; powers and remainders take only parameters and numbers"
    if form is None:
        raise ValueError(cause)
    return form

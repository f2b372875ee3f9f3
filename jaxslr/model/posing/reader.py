"""From syntax trees to forms: what an expression may say."""

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np

from jaxslr.io.spelling import quoted, shortened, unknown
from jaxslr.model import limits
from jaxslr.model.coefficients import Coefficient, Terms, applied, namespace, segment_reduce, summed
from jaxslr.model.declarations.base import COLUMN, OBJECTIVE, BaseNames
from jaxslr.model.declarations.parameters import Values
from jaxslr.model.declarations.symbols import CONSTANT, LINEAR, RATIONAL, Expression, Symbols, Variable
from jaxslr.model.posing import forms
from jaxslr.model.posing.base import objective_of, terms_of_rows
from jaxslr.model.posing.constraints import Hidden
from jaxslr.model.posing.forms import Form
from jaxslr.model.posing.indexing import FUNCTIONS_OF_ORDER, Indexing, Scope, numbers_of
from jaxslr.model.sets import Labels, Members, Positions, Set, Texts, flattened, unflattened
from jaxslr.model.syntax.parser import parse
from jaxslr.model.syntax.tree import Call, Chain, Choice, Entry, Label, Node, Step

_FUNCTIONS = ("abs", "sqrt", "exp", "log", "min", "max", "sum", "len", *FUNCTIONS_OF_ORDER)
_CONSTANT_OPERATORS: dict[str, Callable[[Any, Any], Any]] = {
    "**": operator.pow,
    "%": operator.mod,
    "//": operator.floordiv,
}
# In products: working out a named expression, and copying one of its terms.
_COST_OF_A_NAME = 200
_COST_OF_A_COPY = 5


class InExpressionError(ValueError):
    """An error inside a named expression."""

    def __init__(self, name: str, cause: str) -> None:
        super().__init__(name, cause)
        self.name = name
        self.cause = cause

    def __str__(self) -> str:
        return f"in {self.name}, {self.cause}"


class Reader:
    """Reads expressions at given values of the parameters. Raises ValueError with the cause.

    `outer` has the index of `for_each`. `factor_signs` has the sign of each factor of a max or a min of ratios. The
    first reading of a model fills that list, and later ones are held to it.
    """

    def __init__(self, symbols: Symbols, values: Mapping[str, Values], outer: Members, factor_signs: list[int]) -> None:
        self.symbols = symbols
        self.outer = outer
        self.hidden = Hidden(symbols.columns)
        self.shape_parameters: set[str] = set()  # those that conditions and indices have read
        self._values = values
        self._factor_signs = factor_signs
        self._factors_read = 0
        self._work = limits.Work()
        self._named_forms: dict[Any, Form] = {}
        self.indexing = Indexing(symbols, self._number, self._work)

    def expression(self, text: str, members: Members, within: Scope | None = None) -> Form:
        """Return the form of an expression's text, for these members."""
        syntax = parse(text)
        if syntax.relations:
            raise ValueError("a comparison must be a constraint of its own")
        if syntax.clauses:
            raise ValueError("its for must stand inside sum(), max() or min()")
        scope = within._replace(syntax=syntax, members=members) if within else Scope(syntax, members)
        return self.form(scope, syntax.sides[0])

    def form(self, scope: Scope, node: Node) -> Form:
        """Return the form of one node, for the members of its scope."""
        if isinstance(node, float):
            return forms.constant(np.float64(node))
        if isinstance(node, str | Entry):
            return self._named(scope, node)
        if isinstance(node, Chain):
            return self._chain(scope, node)
        if isinstance(node, Call):
            return self._call(scope, node)
        if isinstance(node, Choice):
            return self._choice(scope, node)
        if isinstance(node, Label):
            raise ValueError(f"the label {quoted(node.text)} is no number; it can only be an index, or be compared")
        raise ValueError("a comparison is no number; it can only follow an if")

    def _number(self, scope: Scope, node: Node) -> Coefficient:
        return self.form(scope, node).constant

    def _count_work(self, scope: Scope, form: Form, times: int = 1) -> None:
        entries = form.entries(scope.members.size) if self.symbols.sets else 0
        self._work.add(form.size * times, entries)

    # Names

    def _named(self, scope: Scope, node: str | Entry) -> Form:
        name = node if isinstance(node, str) else node.name
        symbols = self.symbols
        if name in scope.members.indices:
            self.indexing.positions(scope, node, ())  # this raises if the index has an index itself
            return forms.constant(numbers_of(scope.members.indices[name]))
        if name in symbols.variables:
            if scope.fixes_shape:
                raise ValueError(f"a condition or an index cannot depend on the variable {shortened(name)}")
            return self._variable(scope, node, symbols.variables[name])
        if name in self._values:
            if scope.fixes_shape:
                self.shape_parameters.add(name)
            return self._parameter(scope, node, self._values[name])
        if name in symbols.expressions:
            expression = symbols.expressions[name]
            positions = self.indexing.positions(scope, node, expression.sets)
            return self._named_expression(scope, expression, positions)
        if name in symbols.words:
            _, words = symbols.words[name]
            raise ValueError(f"{shortened(name)} holds words such as {quoted(words.set[0])}, not numbers")
        if symbols.base and name in symbols.of_base:
            if scope.fixes_shape:
                raise ValueError(f"a condition or an index cannot depend on the base's {shortened(name)}")
            return self._of_base(scope, node, symbols.base)
        if node == "inf":
            return forms.constant(np.float64(np.inf))
        raise ValueError(symbols.unknown(name, scope.members.indices))

    def _parameter(self, scope: Scope, node: str | Entry, values: Values) -> Form:
        positions = self.indexing.positions(scope, node, values.sets)
        if not positions:
            return forms.constant(values.whole)
        return forms.constant(values.at(flattened(positions, values.sets)))

    def _variable(self, scope: Scope, node: str | Entry, variable: Variable) -> Form:
        positions = self.indexing.positions(scope, node, variable.sets)
        if not positions:
            return Form({variable.columns.start: np.float64(1)}, [])
        terms, weights = _entry_terms(variable.sets, positions, scope.members.size)
        return Form({Terms(terms.members, variable.columns.start + terms.columns): weights}, [])

    def _of_base(self, scope: Scope, node: str | Entry, names: BaseNames) -> Form:
        """Return the base's objective, one of its variables, or one of its rows."""
        name = node if isinstance(node, str) else node.name
        size = scope.members.size
        # The base may have a variable that is called row or column itself.
        is_indexed = name in names.indexed_by and not (node == name and name in names.identifiers)
        sets = [names.indexed_by[name]] if is_indexed else []
        positions = self.indexing.positions(scope, node, sets)
        if name == OBJECTIVE:
            return Form(objective_of(names.base, size), [])
        if not is_indexed:
            return Form({names.identifiers[name]: np.float64(1)}, [])
        terms, weights = _entry_terms(sets, positions, size)
        return Form({terms: weights} if name == COLUMN else terms_of_rows(names.base, terms, weights), [])

    def _named_expression(self, scope: Scope, expression: Expression, positions: list[Positions]) -> Form:
        """Return these entries of a named expression. It is worked out once for them, and for no others."""
        size = scope.members.size
        flat = flattened(positions, expression.sets)
        if flat.ndim > 1 or scope.kept is not None:  # instances differ in the entries that they ask for
            return self._read_entries(scope, expression, size, positions)
        asked, chosen = np.unique(np.broadcast_to(flat, size), return_inverse=True)
        key = (expression.key.name, scope.in_extreme, scope.fixes_shape, asked.tobytes())
        if key not in self._named_forms:
            distinct_positions = unflattened(asked, expression.sets)
            self._named_forms[key] = self._read_entries(scope, expression, len(asked), distinct_positions)
        form = forms.selected(self._named_forms[key], chosen)
        self._count_work(scope, form, _COST_OF_A_COPY)
        return form

    def _read_entries(self, scope: Scope, expression: Expression, size: int, positions: list[Positions]) -> Form:
        self._work.add(_COST_OF_A_NAME, 0)
        indices = dict(self.outer.indices)
        for index, over, own in zip(expression.key.indices, expression.sets, positions):
            indices[index] = Labels(over, own)
        try:
            return self.expression(expression.text, Members(size, indices), scope)
        except ValueError as error:
            raise InExpressionError(shortened(expression.key.name), shortened(str(error), 300)) from None

    # Operators

    def _chain(self, scope: Scope, chain: Chain) -> Form:
        is_product = chain.steps[0].operator in ("*", "/")
        total = self.form(self._operand_scope(scope, chain.first, is_factor=is_product), chain.first)
        for step in chain.steps:
            right = self.form(self._operand_scope(scope, step.operand, is_factor=step.operator == "*"), step.operand)
            self._count_work(scope, right)
            if step.operator in ("+", "-"):
                total = _sum_of(total, step.operator, right)
                continue
            self._count_work(scope, total, right.size if total.ratios or right.ratios else 1)
            try:
                total = self._product(scope, chain.start, total, step, right)
            except ValueError as error:
                raise ValueError(f"{scope.syntax.text(chain.start, step.stop)} {error}") from None
        return total

    def _choice(self, scope: Scope, choice: Choice) -> Form:
        """Return for each member the side of an `if` that it takes."""
        branches = self.indexing.branches(scope, choice)
        if len(branches) == 1:
            return self.form(scope, branches[0].node)
        total = Form({}, [])
        for node, inner, places, mask in branches:
            form = self.form(inner, node)
            self._count_work(inner, form)
            if form.is_extreme:
                raise ValueError("max(), min() or abs() of ratios cannot stand beside an if; put the if inside it")
            form = forms.masked(form, mask)
            linear = summed(form.linear, places, scope.members.size)
            ratios = [block._replace(members=places[block.members]) for block in form.ratios]
            forms.accumulate(total, Form(linear, ratios))
        return total._replace(ratios=forms.regrouped(total.ratios, np.arange(scope.members.size)))

    def _operand_scope(self, scope: Scope, operand: Node, is_factor: bool) -> Scope:
        """Return the scope of an operand. An abs counts as two ratios only if it is a whole numerator."""
        if scope.in_extreme and not is_factor and self.symbols.degree(operand) != RATIONAL:
            return scope._replace(in_extreme=False)
        return scope

    def _product(self, scope: Scope, start: int, left: Form, step: Step, right: Form) -> Form:
        """Return a product, a quotient, a power or a remainder."""
        size = scope.members.size
        texts = scope.texts(start, step.stop) if step.operator == "/" else str  # only a quotient can make a ratio
        if step.operator == "/" and step.operand == 0:
            raise ValueError("divides by zero")
        if step.operator in ("*", "/") and (left.is_extreme or right.is_extreme):
            return self._product_with_extreme(left, step.operator, right, size, texts)
        return _product_of(left, step.operator, right, size, texts)

    def _product_with_extreme(self, left: Form, symbol: str, right: Form, size: int, texts: Texts) -> Form:
        """Return a product or a quotient that has a max or a min of ratios on one side."""
        if symbol == "*" and left.is_constant:
            return self._scaled_extreme(right, symbol, left.constant, size, texts)
        if right.is_constant:
            return self._scaled_extreme(left, symbol, right.constant, size, texts)
        if symbol == "/" and left.is_extreme:
            quotient = forms.divide_extreme(left, right, size, texts)
            if quotient is not None:
                return quotient
        raise ValueError("is not linear; only a max, a min or an abs of linear terms can be a numerator")

    def _scaled_extreme(self, form: Form, symbol: str, factor: Coefficient, size: int, texts: Texts) -> Form:
        """Multiply or divide a max or a min. A negative factor swaps those, so all instances need the same sign."""
        if self._factors_read == len(self._factor_signs):
            self._factor_signs.append(-1 if np.any(factor < 0) else 1)
        sign = self._factor_signs[self._factors_read]
        self._factors_read += 1
        if sign < 0:
            form = forms.negate(form)
        magnitude = sign * factor
        magnitude = namespace(magnitude).where(magnitude < 0, np.nan, magnitude)
        return _product_of(form, symbol, forms.constant(magnitude), size, texts)

    # Functions

    def _call(self, scope: Scope, call: Call) -> Form:
        name = call.function
        count = len(call.arguments)
        is_extreme = name in ("max", "min")
        if name in FUNCTIONS_OF_ORDER:
            return forms.constant(numbers_of(self.indexing.in_order(scope, call)))
        if name in self.symbols and not call.clauses and name != "len":
            raise ValueError(f"a * is missing after {shortened(name)}, or an index needs square brackets")
        if name not in _FUNCTIONS:
            raise ValueError(self.symbols.advice(name) or unknown("function", name, _FUNCTIONS))
        if name == "len":
            over = self.indexing.set(str(call.arguments[0]))
            return forms.constant(np.float64(len(over)))
        if name == "sum":
            return self._sum(scope._replace(in_extreme=False), call)
        if call.clauses and not is_extreme:
            raise ValueError(f"{name}() takes no for; that goes with sum(), max() or min()")
        if not count or (count > 1 and not is_extreme):
            raise ValueError(f"{name}() cannot take {count} arguments")
        if is_extreme or (name == "abs" and self.symbols.degree(call) != CONSTANT):
            return self._extreme(scope, call)
        argument = self.form(scope, call.arguments[0])
        if not argument.is_constant:
            raise ValueError(f"{name}() of a variable is not linear; it takes only parameters and numbers")
        function = getattr(namespace(argument.constant), name)
        return forms.constant(applied(function, argument.constant))

    def _sum(self, scope: Scope, call: Call) -> Form:
        if not call.clauses:
            raise ValueError("sum() needs a for, as in sum(x[j] for j in products)")
        expansion = self.indexing.expanded(scope, call.clauses)
        form = self.form(expansion.scope, call.arguments[0])
        self._count_work(expansion.scope, form)
        if form.is_extreme:
            raise ValueError(f"{forms.NOT_ALONE}, and cannot be summed; abs(N) / D can, where D is positive")
        form = forms.masked(form, expansion.scope.kept)
        linear = summed(form.linear, expansion.parents, scope.members.size)
        return Form(linear, forms.regrouped(form.ratios, expansion.parents))

    def _extreme(self, scope: Scope, call: Call) -> Form:
        """Return a max, a min or an abs: a constant, a hidden variable, or an extreme of ratios."""
        name = call.function
        size = scope.members.size
        degree = self.symbols.degree(call)
        expansion = self.indexing.expanded(scope._replace(in_extreme=degree == RATIONAL), call.clauses)
        inner, parents, varies = expansion
        is_empty = np.bincount(parents, minlength=size) == 0
        if varies and not is_empty.any():
            inner, is_empty = self.indexing.with_stand_ins(scope, expansion, call.clauses)
        arguments = [self.form(inner, argument) for argument in call.arguments]
        texts = scope.texts(call.start, call.stop)
        if is_empty.any():
            where = " for some member of for_each" if varies else ""
            raise ValueError(f"{texts(int(is_empty.nonzero()[-1][0]))} has no members{where}")

        if all(argument.is_constant for argument in arguments):
            values = [argument.constant for argument in arguments]
            xp = namespace(*values)
            value = reduce(xp.maximum if name == "max" else xp.minimum, values)
            return forms.constant(segment_reduce(name, value, parents, size) if call.clauses else value)

        if degree == LINEAR and not (name == "abs" and scope.in_extreme):
            arguments = [forms.masked(argument, inner.kept) for argument in arguments]
            return self.hidden.add(name, arguments, parents, size, texts)

        blocks = [block for argument in arguments for block in argument.ratios]
        for block in blocks:
            self._count_work(inner, Form(block.num | block.den, [block]))
        limits.check_ratios(len(blocks))
        try:
            return forms.extreme(name, arguments, parents, inner.texts(call.start, call.stop))
        except ValueError as error:
            raise ValueError(f"{scope.syntax.text(call.start, call.stop)} {error}") from None


def _entry_terms(sets: Sequence[Set], positions: list[Positions], size: int) -> tuple[Terms, Coefficient]:
    """Return each member's entry over these sets as a term, and its coefficient.

    An entry that differs between instances becomes every entry that it could be, times 0 or 1.
    """
    flat = flattened(positions, sets)
    if flat.ndim == 1:
        return Terms(np.arange(size), np.broadcast_to(flat, size)), np.float64(1)
    choices = [len(over) if own.ndim > 1 else 1 for own, over in zip(positions, sets)]
    count = math.prod(choices)
    limits.check(size * count, limits.MOST_MEMBERS, "it would have {} terms")
    grid = np.unravel_index(np.arange(count), choices)
    possible_positions = [every if own.ndim > 1 else own[:, None] for own, every in zip(positions, grid)]
    possible = np.broadcast_to(flattened(possible_positions, sets), (size, count))
    is_meant = (flat[..., None] == possible).reshape(*flat.shape[:-1], possible.size)
    return Terms(np.repeat(np.arange(size), count), possible.ravel()), 1.0 * is_meant


def _sum_of(total: Form, symbol: str, term: Form) -> Form:
    if total.ratios and term.ratios and (total.is_extreme or term.is_extreme):
        raise ValueError(forms.NOT_ALONE)
    total = forms.accumulate(total, term if symbol == "+" else forms.negate(term))
    limits.check_ratios(len(total.ratios))
    return total


def _product_of(left: Form, symbol: str, right: Form, size: int, texts: Texts) -> Form:
    if symbol == "*":
        product = forms.multiply(left, right)
        if product is None:
            raise ValueError("is a product of variables, which is not linear")
        return product
    if symbol == "/":
        quotient = forms.divide(left, right, size, texts)
        if quotient is None:
            raise ValueError("is a ratio within a ratio; numerators and denominators must be linear")
        return quotient
    if not (left.is_constant and right.is_constant):
        raise ValueError("is not linear; powers and remainders take only parameters and numbers")
    return forms.constant(applied(_CONSTANT_OPERATORS[symbol], left.constant, right.constant))

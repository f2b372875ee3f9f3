"""A report on a model's answers: duals and slacks of the constraints as they are written, and named expressions."""

import logging
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxslr import sparse
from jaxslr.io.output import Column, Details, Prices, affine_at
from jaxslr.io.spelling import shortened
from jaxslr.model import limits
from jaxslr.model.coefficients import ONE, Places, Terms, segment_reduce
from jaxslr.model.declarations.base import BaseNames
from jaxslr.model.declarations.parameters import Values
from jaxslr.model.declarations.symbols import CONSTANT, Expression, Symbols
from jaxslr.model.posing import constraints, forms
from jaxslr.model.posing.base import BaseRows
from jaxslr.model.posing.constraints import EQUALITY, INEQUALITY, Constraint
from jaxslr.model.posing.draft import reading
from jaxslr.model.posing.forms import Form
from jaxslr.model.posing.indexing import Scope
from jaxslr.model.posing.poser import Posed, Poser
from jaxslr.model.posing.reader import InExpressionError, Reader
from jaxslr.model.sets import Members, entries, entry_name, unflattened
from jaxslr.model.syntax.parser import parse
from jaxslr.model.syntax.tree import Chain, Entry
from jaxslr.problem import Problem
from jaxslr.result import Result
from jaxslr.tolerances import ACTIVE

log = logging.getLogger(__name__)


class ReportedExpression(NamedTuple):
    """The entries of a named expression that get a column."""

    name: str
    titles: list[str]
    places: Places


class Report(NamedTuple):
    """The columns that a run adds. No value of a parameter changes which they are."""

    words: Collection[str]  # any of "duals", "slacks" and "expressions"
    constraints: list[str]  # their labels, such as "grade,iron"
    expressions: list[ReportedExpression]

    @classmethod
    def planned(cls, poser: Poser, words: Collection[str], also: Collection[str] = ()) -> "Report":
        """Return the report that these words ask for, with these expressions too.

        Raises ValueError for an expression that has no value.
        """
        written = poser.at_defaults.written if "duals" in words or "slacks" in words else []
        labels = [constraint.label(member) for constraint in written for member in range(constraint.size)]
        named = poser.symbols.expressions
        if "expressions" not in words:
            named = {name: expression for name, expression in named.items() if name in also}
        if "expressions" in words and not named:
            log.warning("the model has no [expressions] to report")
        count = sum(entries(expression.sets) for expression in named.values())
        limits.check(count, limits.MOST_MEMBERS, "its expressions have {} entries to report")
        expressions = []
        for name, expression in named.items():
            with reading(f"expression {shortened(expression.key.name)}", expression.text):
                places = _defined_entries(poser, expression)
            titles = [entry_name(expression.key.name, expression.sets, k) for k in places]
            expressions.append(ReportedExpression(name, titles, places))
        return cls(words, labels, expressions)

    @property
    def width(self) -> int:
        """About how many columns it has."""
        return 2 * len(self.constraints) + sum(len(each.titles) for each in self.expressions)

    def columns(self, posed: Posed, result: Result) -> list[Column]:
        """Return the columns for a flat result."""
        columns = prices_as_written(posed, result).columns(self.constraints, self.words) if self.constraints else []
        for each in self.expressions:
            expression = posed.draft.symbols.expressions[each.name]
            values = _evaluator(posed, result).entries(expression, each.places)
            values = np.where(np.isnan(result.value), np.nan, values.T + 0.0)  # adding 0 turns -0.0 into 0.0
            columns += zip(each.titles, values)
        return columns

    def blank_columns(self, count: int) -> list[Column]:
        """Return the columns for this many instances that were not solved."""
        prices = Prices.unknown(count, len(self.constraints)).columns(self.constraints, self.words)
        return prices + [(title, np.full(count, np.nan)) for each in self.expressions for title in each.titles]


def details(posed: Posed, objective: str | None, result: Result) -> Details:
    """Return the ratios and the binding constraints of a batch of one."""
    described = [
        (constraint.label(member), constraint.written(member))
        for constraint in posed.draft.written
        for member in range(constraint.size)
    ]
    binding = prices_as_written(posed, result).binding(described)
    ratios = [] if objective is None else _evaluator(posed, result).ratios(objective)
    return Details(ratios, binding)


def prices_as_written(posed: Posed, result: Result) -> Prices:
    """Return the dual and the slack of each member of each constraint, from those of the Problem's rows.

    The row of N / D <= k is (N - k D) sign(D) <= 0. Adding to k adds |D| times as much to that row's limit, and the
    two sides are |D| times closer than the row's.
    """
    draft = posed.draft
    arrays = posed.arrays
    duals, slacks = Prices.of_rows(posed.problem, result)
    written = [constraint for constraint in draft.written if constraint.size]
    if not written:
        return Prices(duals[:, :0], slacks[:, :0])

    kinds = (INEQUALITY, EQUALITY)
    numbers = np.concatenate([constraints.numbers(draft.of_kind(kind)) for kind in kinds])
    denominators = np.concatenate([arrays.sign_of[kind] for kind in kinds])
    for block, prices in zip(draft.bound_rows, _prices_of_bounds(posed, result, duals)):
        numbers = np.append(numbers, block.numbers)
        denominators = np.append(denominators, np.full(len(block.numbers), -1))
        duals = np.hstack([duals, prices.duals])
        slacks = np.hstack([slacks, prices.slacks])
    rows = np.argsort(numbers)[: draft.written_rows]
    sizes = np.abs(affine_at(arrays.den, arrays.den0, result.x))
    scale = np.column_stack([sizes, np.ones(len(sizes))])[:, denominators[rows]]  # the last is for linear rows
    directions = np.concatenate([constraint.directions for constraint in written])
    with np.errstate(all="ignore"):
        duals = duals[:, rows] * scale * directions
        slacks = slacks[:, rows] / np.where(scale > 0, scale, np.nan)
    return _of_nearer_limits(Prices(duals, slacks), written)


def _prices_of_bounds(posed: Posed, result: Result, row_duals: Float[np.ndarray, "batch rows"]) -> list[Prices]:
    """Return the prices of the rows that were posed as bounds. Those that give one bound share its reduced cost."""
    blocks = posed.draft.bound_rows
    if not blocks:
        return []
    problem = posed.problem
    reduced = _reduced_costs(problem, result, row_duals)
    pressing = np.sign(reduced) * (1 if problem.sense == "max" else -1)  # 1 at an upper bound, and -1 at a lower one
    holding = []
    for block in blocks:
        side = pressing[:, block.terms.columns]
        holding.append((block.gives(1, problem.ub) & (side > 0)) | (block.gives(-1, problem.lb) & (side < 0)))
    width = reduced.shape[1]
    holders = sum(segment_reduce("add", 1.0 * own, block.terms.columns, width) for block, own in zip(blocks, holding))
    shares = reduced / np.maximum(holders, 1)

    prices = []
    for block, own in zip(blocks, holding):
        members = block.terms.members
        columns = block.terms.columns
        duals = segment_reduce("add", block.signs * own * shares[:, columns], members, len(block.numbers))
        sides = segment_reduce("add", block.signs * result.x[:, columns], members, len(block.numbers))
        slacks = block.limits - sides
        prices.append(Prices(duals, np.where(slacks <= ACTIVE * np.abs(sides), 0.0, slacks)))
    return prices


def _reduced_costs(
    problem: Problem, result: Result, row_duals: Float[np.ndarray, "batch rows"]
) -> Float[np.ndarray, "batch variables"]:
    """Return the part of a sum's gradient that the rows' duals leave to the bounds. Whole numbers have none."""
    with np.errstate(all="ignore"):
        factors = problem.weights / affine_at(problem.den, problem.den0, result.x)
        slopes = problem.num - problem.ratios(result.x)[..., None] * problem.den
        gradient = problem.c + (factors[..., None] * slopes).sum(-2)
    rows = sparse.stacked([sparse.own(problem.A_ub), sparse.own(problem.A_eq)])
    return np.where(problem.integrality, 0.0, gradient - affine_at(rows.mT, 0, row_duals))


def _of_nearer_limits(links: Prices, written: list[Constraint | BaseRows]) -> Prices:
    """Return for each chain the prices of its nearer limit, or of the dearer of two that are as near."""
    lengths = np.concatenate([each.links for each in written])
    starts = lengths.cumsum() - lengths
    slacks = np.minimum.reduceat(links.slacks, starts, axis=1)
    is_nearest = links.slacks == slacks.repeat(lengths, axis=1)
    lowest = np.minimum.reduceat(links.duals * is_nearest, starts, axis=1)
    highest = np.maximum.reduceat(links.duals * is_nearest, starts, axis=1)
    duals = np.where(highest >= -lowest, highest, lowest) + 0.0

    kept = []
    for constraint in written:
        mask = True if constraint.kept is None else constraint.kept
        kept.append(np.broadcast_to(mask, (len(slacks), constraint.size)))
    slacks[~np.concatenate(kept, axis=1)] = np.nan
    return Prices(np.where(np.isnan(slacks), np.nan, duals), slacks)


class Evaluator(Reader):
    """Works out expressions at given points. It reads the variables as parameters, so they need not be linear."""

    def __init__(
        self, symbols: Symbols, values: Mapping[str, Values], outer: Members, x: Float[np.ndarray, "batch variables"]
    ) -> None:
        point = {
            name: Values(variable.sets, x[:, variable.columns.start : variable.columns.stop])
            for name, variable in symbols.variables.items()
        }
        super().__init__(symbols.with_variables_fixed(), {**values, **point}, outer, [])
        self._as_written = symbols
        self._x = x
        self._points = len(x)
        self._quotients: dict[str, float] | None = None

    def entries(self, expression: Expression, chosen: Places) -> Float[np.ndarray, "batch chosen"]:
        """Return these entries of a named expression. Raises ValueError if any cannot be worked out."""
        scope = Scope(parse(expression.text), Members(len(chosen), self.outer.indices))
        with np.errstate(all="ignore"):
            form = self._named_expression(scope, expression, unflattened(chosen, expression.sets))
        return np.broadcast_to(form.constant, (self._points, len(chosen)))

    def ratios(self, text: str) -> list[tuple[str, float]]:
        """Return the text of each division by variables in this expression, with its value at the first point."""
        self._quotients = {}
        with np.errstate(all="ignore"):
            self.expression(text, self.outer)
        return list(self._quotients.items())

    def _of_base(self, scope: Scope, node: str | Entry, names: BaseNames) -> Form:
        """Return the value at the points of what one of the base's names stands for."""
        value = np.zeros((self._points, scope.members.size))
        for key, factor in super()._of_base(scope, node, names).linear.items():
            if isinstance(key, Terms):
                value += segment_reduce("add", factor * self._x[:, key.columns], key.members, scope.members.size)
            else:
                value += factor if key == ONE else factor * self._x[:, key, None]
        return forms.constant(value)

    def _chain(self, scope: Scope, chain: Chain) -> Form:
        """Work out a chain, and note its quotients on the way if `ratios` has asked for them."""
        if self._quotients is None:
            return super()._chain(scope, chain)
        shape = (self._points, scope.members.size)
        for count, step in enumerate(chain.steps, 1):
            if step.operator == "/" and self._as_written.degree(step.operand) != CONSTANT:
                quotient = super()._chain(scope, chain._replace(steps=chain.steps[:count]))
                values = np.broadcast_to(quotient.constant, shape)[0]
                kept = np.broadcast_to(True if scope.kept is None else scope.kept, shape)[0]
                texts = scope.texts(chain.start, step.stop)
                self._quotients |= {texts(k): float(values[k]) for k in np.flatnonzero(kept).tolist()}
        return super()._chain(scope, chain)


def _evaluator(posed: Posed, result: Result) -> Evaluator:
    return Evaluator(posed.draft.symbols, posed.values, posed.outer, result.x)


def _defined_entries(poser: Poser, expression: Expression) -> Places:
    """Return the entries that can be worked out: x[t] - x[t - 1] has no first one. Raises ValueError if none can."""
    values, _ = poser.parameters.values({})
    outer = poser.outer(poser.ends)
    any_point = np.full((len(poser.ends), poser.symbols.columns), np.nan)
    causes = []

    def defined_among(places: Places) -> list[Places]:
        """Return the runs of these entries that can be worked out, found by halving."""
        try:
            Evaluator(poser.symbols, values, outer, any_point).entries(expression, places)
            return [places]
        except ValueError as error:
            causes.append(error.cause if isinstance(error, InExpressionError) else str(error))
        if len(places) <= 1:
            return []
        first, second = np.array_split(places, 2)
        return defined_among(first) + defined_among(second)

    runs = defined_among(np.arange(entries(expression.sets)))
    if not runs:
        raise ValueError(causes[0])
    return np.concatenate(runs)

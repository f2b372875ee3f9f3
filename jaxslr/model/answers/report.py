"""A report on a model's answers: duals and slacks of the constraints as they are written, and named expressions."""

import logging
from collections.abc import Collection, Mapping
from itertools import chain
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxslr.io.columns import Column, Details, Prices, affine_at
from jaxslr.io.spelling import shortened
from jaxslr.model import limits
from jaxslr.model.coefficients import (
    Places,
)
from jaxslr.model.declarations.parameters import Values
from jaxslr.model.declarations.symbols import Symbols
from jaxslr.model.posing import constraints
from jaxslr.model.posing.constraints import EQUALITY, INEQUALITY
from jaxslr.model.posing.draft import reading
from jaxslr.model.posing.forms import Form
from jaxslr.model.posing.indexing import Scope
from jaxslr.model.posing.poser import Posed, Poser
from jaxslr.model.posing.reader import Reader
from jaxslr.model.sets import Members, entries, entry_name
from jaxslr.model.syntax.parser import parse
from jaxslr.model.syntax.tree import Chain
from jaxslr.result import Result


class Evaluator(Reader):
    """Reads the variables as parameters, so that an expression need not be linear."""

    def __init__(
        self, symbols: Symbols, values: Mapping[str, Values], outer: Members, x: Float[np.ndarray, "batch variables"]
    ) -> None:
        point = {
            name: Values(sets, x[:, first : first + entries(sets)])
            for name, (_, sets, first, _) in symbols.variables.items()
        }
        super().__init__(symbols.with_variables_fixed(), {**values, **point}, outer, [])
        self._as_written = symbols
        self._count_of_points = len(x)
        self._quotients: dict[str, float] | None = None

    def named(self, name: str, chosen: Places) -> Float[np.ndarray, "batch chosen"]:
        """These entries of a named expression. Raises ValueError if any cannot be worked out."""
        expression = self.symbols.expressions[name]
        positions = np.unravel_index(chosen, [*map(len, expression.sets)]) if expression.sets else ()
        scope = Scope(parse(expression.text), Members(len(chosen), self.outer.indices))
        with np.errstate(all="ignore"):
            values = self._defined(scope, expression, [*positions]).constant
        return np.broadcast_to(values, (self._count_of_points, len(chosen)))

    def ratios(self, text: str) -> list[tuple[str, float]]:
        """Each division by variables in this expression, with its value at the first point."""
        self._quotients = {}
        with np.errstate(all="ignore"):
            self.expression(text, self.outer)
        return [*self._quotients.items()]

    def _chain(self, scope: Scope, chain: Chain) -> Form:
        for count, (symbol, divisor, stop) in enumerate(chain.steps, 1):
            if self._quotients is not None and symbol == "/" and self._as_written.degree(divisor):
                quotient = super()._chain(scope, chain._replace(steps=chain.steps[:count])).constant
                shape = (self._count_of_points, scope.members.size)
                values = np.broadcast_to(quotient, shape)[0]
                texts = scope.texts(chain.start, stop)
                kept = np.broadcast_to(True if scope.kept is None else scope.kept, shape)[0]
                self._quotients |= {texts(k): float(values[k]) for k in np.flatnonzero(kept).tolist()}
        return super()._chain(scope, chain)


log = logging.getLogger(__name__)


class Report(NamedTuple):
    """The columns that a run adds. No value of a parameter changes which they are."""

    words: Collection[str]
    constraints: list[str]  # their labels, such as "grade,iron"
    expressions: dict[str, tuple[list[str], Places]]  # for each, the titles and the places of its entries

    @classmethod
    def planned(cls, poser: Poser, words: Collection[str]) -> "Report":
        """Raises ValueError for an expression that cannot be worked out."""
        written = poser.at_defaults.written if {"duals", "slacks"} & {*words} else []
        labels = [each.label(member) for each in written for member in range(each.members.size)]
        named = poser.symbols.expressions if "expressions" in words else {}
        if "expressions" in words and not named:
            log.warning("the model has no [expressions] to report")
        count = sum(entries(each.sets) for each in named.values())
        limits.check(count, limits.MOST_MEMBERS, "its expressions have {} entries to report")
        expressions = {}
        for name, (key, sets, text) in named.items():
            with reading(f"expression {shortened(key.name)}", text):
                places = _defined_entries(poser, name, entries(sets))
            expressions[name] = [entry_name(key.name, sets, k) if sets else key.name for k in places], places
        return cls(words, labels, expressions)

    @property
    def width(self) -> int:
        """About how many columns it has."""
        return 2 * len(self.constraints) + sum(len(titles) for titles, _ in self.expressions.values())

    def columns(self, posed: Posed, result: Result) -> list[Column]:
        columns = as_written(posed, result).columns(self.constraints, self.words) if self.constraints else []
        for name, (titles, places) in self.expressions.items():
            values = _evaluator(posed, result).named(name, places)
            columns += zip(titles, np.where(np.isnan(result.value), np.nan, values.T + 0.0))
        return columns

    def blank_columns(self, count: int) -> list[Column]:
        titles = chain.from_iterable(titles for titles, _ in self.expressions.values())
        prices = Prices.unknown(count, len(self.constraints)).columns(self.constraints, self.words)
        return prices + [(title, np.full(count, np.nan)) for title in titles]


def as_written(posed: Posed, result: Result) -> Prices:
    """The prices of each member of each constraint, from those of the Problem's rows.

    The row of N / D <= k is (N - k D) sign(D) <= 0. Adding to k adds |D| times as much to that row's limit, and the
    two sides are |D| times closer than the row's.
    """
    draft = posed.draft
    arrays = posed.arrays
    duals, slacks = Prices.of_rows(posed.problem, result)
    if not (written := [each for each in draft.written if each.members.size]):
        return Prices(duals[:, :0], slacks[:, :0])
    directions = np.concatenate([np.tile(each.directions, each.members.size) for each in written])
    numbers = np.concatenate([constraints.numbers(draft.of_kind(kind)) for kind in (INEQUALITY, EQUALITY)])
    rows = np.argsort(numbers)[: len(directions)]
    dens = np.abs(affine_at(arrays.den, arrays.den0, result.x))
    scale = np.column_stack([dens, np.ones(len(dens))])[:, np.concatenate([*arrays.sign_of.values()])[rows]]
    with np.errstate(all="ignore"):
        duals = duals[:, rows] * scale * directions
        slacks = slacks[:, rows] / np.where(scale > 0, scale, np.nan)

    # A chain reports its nearer limit, or of two that are as near, the one that costs more.
    links = np.repeat([len(each.relations) for each in written], [each.members.size for each in written])
    starts = links.cumsum() - links
    least = np.minimum.reduceat(slacks, starts, axis=1)
    nearer = duals * (slacks == least.repeat(links, axis=1))
    low = np.minimum.reduceat(nearer, starts, axis=1)
    high = np.maximum.reduceat(nearer, starts, axis=1)
    kept = [
        np.broadcast_to(True if each.kept is None else each.kept, (len(dens), each.members.size)) for each in written
    ]
    least[~np.concatenate(kept, axis=1)] = np.nan
    return Prices(np.where(np.isnan(least), np.nan, np.where(high >= -low, high, low) + 0.0), least)


def details(posed: Posed, objective: str, result: Result) -> Details:
    """The ratios and the binding constraints of a batch of one."""
    described = [
        (each.label(k), shortened(each.text, 80)) for each in posed.draft.written for k in range(each.members.size)
    ]
    binding = as_written(posed, result).binding(described)
    return Details(_evaluator(posed, result).ratios(objective), binding)


def _evaluator(posed: Posed, result: Result) -> Evaluator:
    return Evaluator(posed.draft.symbols, posed.values, posed.outer, result.x)


def _defined_entries(poser: Poser, name: str, count: int) -> Places:
    """The entries that can be worked out: x[t] - x[t - 1] has no first one. Raises ValueError if none can."""
    values = poser.parameters.values({})[0]
    outer = poser.outer(poser.ends)
    nowhere = np.full((len(poser.ends), poser.symbols.columns), np.nan)
    errors = []

    def among(places: Places) -> list[Places]:
        try:
            Evaluator(poser.symbols, values, outer, nowhere).named(name, places)
            return [places]
        except ValueError as error:
            errors.append(str(error))
            return [some for half in np.array_split(places, 2) for some in among(half)] if len(places) > 1 else []

    if not (found := among(np.arange(count))):
        raise ValueError(errors[0].removeprefix(f"in {shortened(poser.symbols.expressions[name].key.name)}, "))
    return np.concatenate(found)

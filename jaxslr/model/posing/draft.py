"""A whole model, read at given values of its parameters."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int, Shaped

from jaxslr.epigraphs import Epigraphs
from jaxslr.io.spelling import shortened
from jaxslr.model import limits
from jaxslr.model.coefficients import (
    ONE,
    Affine,
    Coefficient,
    assembled,
    consecutive,
    is_constant,
    is_fixed,
    joined,
    namespace,
    vector,
)
from jaxslr.model.declarations.symbols import Bound, Key, Symbols, Variable, constraint_key
from jaxslr.model.posing import constraints, forms
from jaxslr.model.posing.constraints import DIVISOR, EQUALITY, INEQUALITY, Constraint, Hidden, Rows
from jaxslr.model.posing.forms import Form, Ratios
from jaxslr.model.posing.indexing import Scope
from jaxslr.model.posing.reader import Reader
from jaxslr.model.sets import entries
from jaxslr.model.syntax.parser import TOO_DEEP, TWO_LINES, parse
from jaxslr.model.syntax.tree import Clause, Loop
from jaxslr.problem import Problem


class Signs(NamedTuple):
    """What is known, for each instance, of the denominators whose sign matters. Those are the last axis."""

    value: Coefficient  # 1 or -1, or 0 if it has no sign that could be established
    undefined: Bool[np.ndarray, "..."] = np.zeros(1, bool)  # it keeps its sign, but is zero at the best point
    failure: Int[np.ndarray, "..."] = np.zeros(1, int)  # the status of a solve that left it in doubt, or 0
    conflict: Shaped[np.ndarray, "*batch"] = np.array(None)  # one that those solves met, among the linear constraints
    nowhere: Bool[np.ndarray, "..."] = np.zeros(1, bool)  # every feasible point makes one zero, and some point this one


class Arrays(NamedTuple):
    fields: dict[str, Coefficient]  # Problem's, with constraints on ratios multiplied out as if by positive numbers
    den: Coefficient  # the denominators of those constraints, and then the objective's divisors
    den0: Coefficient
    sign_of: dict[str, Int[np.ndarray, " rows"]]  # for "ub" and "eq", each row's denominator, or -1
    traits: dict[str, Any]
    epigraphs: Epigraphs | None

    @property
    def is_divisor(self) -> Bool[np.ndarray, " denominators"]:
        return ~np.isin(np.arange(self.den0.shape[-1]), np.concatenate([*self.sign_of.values()]))

    def problem(self, signs: Signs, batch: tuple[int, ...] = ()) -> Problem:
        """The Problem, with each constraint on a ratio multiplied out by its denominator's sign.

        Where a sign is 0, the constraint is dropped and the objective's first ratio is made 1 / 0. That instance
        then ends as ZERO_DENOMINATOR instead of solving another problem. If a constraint is undefined at some
        instances' best points, a last ratio marks them: it is 0 / 0 there, and changes nothing elsewhere.
        """
        fields = dict(self.fields)
        if not (is_fixed(signs.value) and (signs.value == 1).all()):
            factors = joined([signs.value, np.float64(1)], [self.den0.shape[-1], 1])
            for kind in (kind for kind, rows in self.sign_of.items() if (rows >= 0).any()):
                factor = factors[..., self.sign_of[kind]]
                fields[f"A_{kind}"] = fields[f"A_{kind}"] * factor[..., None]
                fields[f"b_{kind}"] = fields[f"b_{kind}"] * factor + 0
        if signs.undefined.any():
            fields |= self._with_marker(1.0 * ~signs.undefined.any(-1, keepdims=True))
        if namespace(signs.value) is not np or (abs(signs.value) != 1).any():
            is_first = np.arange(fields["den0"].shape[-1]) == 0
            kept = namespace(signs.value).where(is_first, abs(signs.value).min(-1, keepdims=True), 1.0)
            fields["den"], fields["den0"] = fields["den"] * kept[..., None], fields["den0"] * kept
            fields["num0"] = fields["num0"] * kept + (1 - kept)
        # A parameter that nothing uses still gives the batch its axes.
        fields["c0"] = namespace(c0 := fields["c0"]).broadcast_to(c0, np.broadcast_shapes(c0.shape, batch))
        return Problem(**fields, **self.traits)._standing_for(self.epigraphs)

    def _with_marker(self, defined: Coefficient) -> dict[str, Coefficient]:
        """The ratios and one more, times `defined`. In a sum it is 0 / 1, and in a max or a min the first again."""
        count = self.fields["den0"].shape[-1]
        is_sum = self.traits["reduce"] == "sum"
        more = {}
        again = np.append(np.arange(count), 0)
        factor = joined([np.float64(1), defined], [count, 1])
        idle = np.append(np.ones(count), 0 if is_sum else 1)
        for name in ("num", "den"):
            more[name] = self.fields[name][..., again, :] * (idle if is_sum else factor)[..., None]
            more[f"{name}0"] = self.fields[f"{name}0"][..., again] * idle * factor
        more["den0"] = more["den0"] + (1 - idle) * factor
        return more | {"weights": self.fields["weights"][..., again] * idle + (1 - idle)}


# A Problem has at least one ratio, so a linear objective gets this one.
_ZERO = Ratios(np.float64(1), {}, {ONE: np.float64(1)}, np.zeros(1, int), lambda _: "0")


class Draft(NamedTuple):
    """Everything but the signs of the denominators in constraints. It holds terms, and no dense array."""

    sense: str
    objective: Form
    written: list[Constraint]
    rows: list[Rows]  # the constraints, the hidden variables' rows, and the objective's divisors
    bounds: list[list[Coefficient]]  # the lower ones and the upper ones, for each name
    symbols: Symbols
    hidden: Hidden

    @classmethod
    def read(cls, reader: Reader, sense: str, objective: str, subject_to: Sequence[str] | Mapping[str, str]) -> "Draft":
        """Raises ValueError with the expression and the cause."""
        with reading(f"{sense}imize", objective):
            form = reader.expression(objective, reader.outer)
            limits.check_ratios(sum(len(each.members) for each in form.ratios))
        written = list[Constraint]()
        rows = list[Rows]()
        for place, name, text in listed(subject_to):
            with reading(place, text):
                constraint, links = _constraint(reader, name, text, _next_number(rows), objective)
            written.append(constraint)
            rows += links
        variables = reader.symbols.variables.values()
        bounds = [[_bound(reader, variable, variable.domain[side]) for variable in variables] for side in (0, 1)]
        rows += reader.hidden.rows(_next_number(rows))
        for each in form.divisors:
            rows.append(Rows(DIVISOR, {}, each.den, _next_number(rows) + np.arange(len(each.members)), each.texts))
        rows = [each for each in rows if len(each.numbers)]
        return cls(sense, form, written, rows, bounds, reader.symbols, reader.hidden)

    @property
    def ratios(self) -> list[Ratios]:
        return [each for each in self.objective.ratios if len(each.members)] or [_ZERO]

    @property
    def signed(self) -> list[Rows]:
        """The rows with a denominator, whose sign matters."""
        return [rows for rows in self.rows if rows.den is not None]

    @property
    def size(self) -> tuple[int, int, int]:
        """The numbers of ratios, rows and variables."""
        rows = sum(len(each.numbers) for each in self.rows if each.kind != DIVISOR)
        return sum(len(each.members) for each in self.ratios), rows, self.symbols.columns + len(self.hidden)

    @property
    def coefficients(self) -> int:
        """How many numbers one instance has."""
        ratios, rows, variables = self.size
        return (2 * ratios + rows + 3) * (variables + 1)

    def of_kind(self, kind: str) -> list[Rows]:
        return [rows for rows in self.rows if rows.kind == kind]

    def arrays(self) -> Arrays:
        ratios = self.ratios
        count, _, width = self.size
        lengths = [len(each.members) for each in ratios]
        places = consecutive(lengths)
        fields = {"weights": vector([each.weight for each in ratios], lengths)}
        fields["num"], fields["num0"] = assembled(zip([each.num for each in ratios], places), count, width)
        fields["den"], fields["den0"] = assembled(zip([each.den for each in ratios], places), count, width)
        c, c0 = assembled([(self.objective.linear, range(1))], 1, width)
        fields["c"] = c[..., 0, :]
        fields["c0"] = c0[..., 0]
        signed = constraints.numbers(self.signed)
        sign_of = {}
        for kind in (INEQUALITY, EQUALITY):
            numbers = constraints.numbers(blocks := self.of_kind(kind))
            fields[f"A_{kind}"], constants = _stacked(blocks, [rows.affine for rows in blocks], width)
            fields[f"b_{kind}"] = 0 - constants
            sign_of[kind] = np.where(np.isin(numbers, signed), np.searchsorted(signed, numbers), -1)
        lengths = [entries(variable.sets) for variable in self.symbols.variables.values()]
        bounds = [vector(side, lengths) for side in self.bounds]
        fields["lb"], fields["ub"] = self.hidden.bounds(*bounds) if self.hidden else bounds
        den, den0 = _stacked(self.signed, [rows.den or {} for rows in self.signed], width)
        integrality = np.pad(self.symbols.integrality(), (0, len(self.hidden)))
        traits = dict(sense=self.sense, integrality=integrality, reduce=self.objective.reduce)
        return Arrays(fields, den, den0, sign_of, traits, self.hidden.epigraphs() if self.hidden else None)


@contextmanager
def reading(place: str, text: str) -> Iterator[None]:
    """Errors name the expression. Bad values are none: they become their instance's status."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (ValueError, RecursionError) as error:
        raise ValueError(
            f'{place} "{shortened(text)}": {TOO_DEEP if type(error) is RecursionError else error}'
        ) from None


def listed(subject_to: Sequence[str] | Mapping[str, str]) -> Iterator[tuple[str, Key | int, str]]:
    """Each constraint's place for an error, its key or number, and its text."""
    if isinstance(subject_to, Mapping):
        return ((f"constraint {shortened(key)}", constraint_key(key), text) for key, text in subject_to.items())
    return (("subject_to", number, text) for number, text in enumerate(subject_to))


def _constraint(reader: Reader, key: Key | int, text: str, first: int, objective: str) -> tuple[Constraint, list[Rows]]:
    """The constraint, and a block of rows for each comparison of its chain."""
    if not (relations := (syntax := parse(text)).relations):
        raise ValueError("a constraint needs <=, >= or ==")
    if not set(relations) <= {"<=", ">=", "=="}:
        raise ValueError("compare with <=, >= or ==; under a strict inequality an optimum need not exist")
    clauses = syntax.clauses if isinstance(key, int) else _with_loops(key, syntax.clauses)
    scope = reader.indexing.expanded(Scope(syntax, reader.outer), clauses).scope
    name = key if isinstance(key, int) else key.name
    constraint = Constraint(name, text, relations, scope.members, scope.kept, first)
    sides = [reader.form(scope, side) for side in syntax.sides]
    size = scope.members.size
    blocks = []
    is_range = constraint.is_range and sides[0].is_constant and sides[2].is_constant
    if any(syntax.line_starts) or (syntax.line_starts and not is_range):
        raise ValueError(TWO_LINES)
    for k, relation in enumerate(relations):
        _check_not_a_level(reader, sides[k : k + 2], relation, size, objective)
        affine, den = constraints.cleared(constraints.excess(sides[k], relation, sides[k + 1]), size, scope.kept)
        numbers = first + k + len(relations) * np.arange(size)
        blocks.append(Rows(EQUALITY if relation == "==" else INEQUALITY, affine, den, numbers, constraint.title))
    return constraint, blocks


def _with_loops(key: Key, clauses: list[Clause]) -> list[Clause]:
    """A name such as grade[e in elements] stands for a `for`, or else repeats the sets of the text's own."""
    if not clauses and all(index.isidentifier() for index in key.indices):
        return [*map(Loop, key.indices, key.sets)]
    if key.sets and key.sets != tuple(clause.over for clause in clauses if isinstance(clause, Loop)):
        raise ValueError("the sets in its name are not those of its for; give them in one place, as INDEX in SET")
    return clauses


def _check_not_a_level(reader: Reader, sides: list[Form], relation: str, size: int, objective: str) -> None:
    """Refuse a ratio against a variable of the objective, and say how that is written."""
    for (ratio, level), turned in ((sides, relation), (sides[::-1], {"<=": ">=", ">=": "<="}.get(relation, relation))):
        is_ratio = size and is_constant(ratio.linear) and forms.is_one_ratio(ratio, size)
        if not is_ratio or level.ratios or level.is_constant:
            continue
        columns = [key if isinstance(key, int) else int(key.columns.max(initial=ONE)) for key in level.linear]
        for name, variable in reader.symbols.variables.items():
            own = range(variable.first, variable.first + entries(variable.sets))
            if name in parse(objective).names and any(column in own for column in columns):
                raise ValueError(constraints.rewrite(ratio.ratios[0].texts(0).partition(" at ")[0], turned, name))


def _bound(reader: Reader, variable: Variable, given: Bound) -> Coefficient:
    if not isinstance(given, str):
        return np.float64(given)
    with reading(f"bound of {shortened(variable.key.name)}", given):
        loops = [*map(Loop, variable.key.indices, variable.key.sets)]
        scope = reader.indexing.expanded(Scope(parse(given), reader.outer), loops).scope
        if not (form := reader.expression(given, scope.members)).is_constant:
            raise ValueError("a bound may hold only numbers and parameters; put this in subject_to")
        return form.constant


def _next_number(rows: list[Rows]) -> int:
    return next((int(each.numbers[-1]) + 1 for each in reversed(rows) if len(each.numbers)), 0)


def _stacked(blocks: list[Rows], affines: list[Affine], width: int) -> tuple[Coefficient, Coefficient]:
    numbers = constraints.numbers(blocks)
    return assembled(zip(affines, (np.searchsorted(numbers, rows.numbers) for rows in blocks)), len(numbers), width)

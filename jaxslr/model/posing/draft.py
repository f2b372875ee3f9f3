"""A whole model, read at given values of its parameters: as terms, then as arrays, and last as a Problem."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import pairwise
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
    Places,
    assembled,
    consecutive,
    count_terms,
    gathered,
    is_constant,
    is_fixed,
    joined,
    namespace,
    scaled,
    segment_reduce,
    taken,
    vector,
)
from jaxslr.model.declarations.base import ROW, BaseNames
from jaxslr.model.declarations.keys import Bound, Key, constraint_key
from jaxslr.model.declarations.symbols import Symbols
from jaxslr.model.posing import constraints, forms
from jaxslr.model.posing.base import BaseRows, objective_of
from jaxslr.model.posing.bounds import BoundRows
from jaxslr.model.posing.constraints import DIVISOR, EQUALITY, INEQUALITY, Constraint, Hidden, Rows
from jaxslr.model.posing.forms import Form, Ratios
from jaxslr.model.posing.indexing import Scope
from jaxslr.model.posing.reader import Reader
from jaxslr.model.sets import is_named
from jaxslr.model.syntax.parser import TOO_DEEP, TWO_LINES, parse
from jaxslr.model.syntax.tree import Clause, Loop
from jaxslr.problem import Problem
from jaxslr.sizes import LARGEST_TABLEAU, Size
from jaxslr.sparse import Matrix, rows_scaled

Fields = dict[str, Coefficient]

# A Problem has at least one ratio, so a linear objective gets this one.
_ZERO = Ratios(np.float64(1), {}, {ONE: np.float64(1)}, np.zeros(1, int), lambda _: "0")
_MIRRORED = {"<=": ">=", ">=": "<=", "==": "=="}


# Arrays


class Signs(NamedTuple):
    """What is known, for each instance, of the denominators whose sign matters. Those are the last axis."""

    value: Coefficient  # 1 or -1, or 0 if it has no sign that could be established
    margin: Coefficient = np.zeros(1)  # if positive, sign * D is more than this wherever it is not zero
    undefined: Bool[np.ndarray, "..."] = np.zeros(1, bool)  # it keeps its sign, but is zero at the best point
    nowhere: Bool[np.ndarray, "..."] = np.zeros(1, bool)  # every point makes this denominator zero, or another one
    failure: Int[np.ndarray, "..."] = np.zeros(1, int)  # the status of a solve that left it in doubt, or 0
    conflict: Shaped[np.ndarray, "*batch"] = np.array(None)  # one that those solves met, among the linear constraints


class Arrays(NamedTuple):
    """A model's numbers, before the signs of its denominators are known."""

    fields: Fields  # Problem's, with constraints on ratios multiplied out as if by positive numbers
    den: Matrix  # the denominators of those constraints, and then the objective's divisors
    den0: Coefficient
    sign_of: dict[str, Int[np.ndarray, " rows"]]  # for "ub" and "eq", each row's denominator, or -1
    margin_rows: Places  # the rows of A_ub that read -D <= 0
    traits: dict[str, Any]
    epigraphs: Epigraphs | None

    @property
    def denominators(self) -> int:
        return self.den0.shape[-1]

    @property
    def is_divisor(self) -> Bool[np.ndarray, " denominators"]:
        """Which denominators belong to the objective, and to no row."""
        of_rows = np.concatenate(list(self.sign_of.values()))
        return ~np.isin(np.arange(self.denominators), of_rows)

    @property
    def has_margin_row(self) -> Bool[np.ndarray, " denominators"]:
        return np.isin(np.arange(self.denominators), self.sign_of[INEQUALITY][self.margin_rows])

    def problem(self, signs: Signs, batch: tuple[int, ...] = ()) -> Problem:
        """Return the Problem, with each constraint on a ratio multiplied out by its denominator's sign."""
        fields = self.multiplied_out(signs)
        if signs.undefined.any():
            is_defined = ~signs.undefined.any(-1, keepdims=True)
            fields |= _with_marker(fields, self.traits["reduce"], 1.0 * is_defined)
        if namespace(signs.value) is not np or (abs(signs.value) != 1).any():
            has_signs = abs(signs.value).min(-1, keepdims=True)
            fields |= _with_pole_unless(fields, has_signs)
        # A parameter that nothing uses still gives the batch its axes.
        c0 = fields["c0"]
        fields["c0"] = namespace(c0).broadcast_to(c0, np.broadcast_shapes(c0.shape, batch))
        return Problem(**fields, **self.traits)._standing_for(self.epigraphs)

    def multiplied_out(self, signs: Signs) -> Fields:
        """Return the fields with each row times its denominator's sign, and with the margins in their rows."""
        fields = dict(self.fields)
        if not (is_fixed(signs.value) and (signs.value == 1).all()):
            factors = joined([signs.value, np.float64(1)], [self.denominators, 1])  # the last is for linear rows
            for kind, denominators in self.sign_of.items():
                if (denominators >= 0).any():
                    factor = factors[..., denominators]
                    fields[f"A_{kind}"] = rows_scaled(fields[f"A_{kind}"], factor)
                    fields[f"b_{kind}"] = fields[f"b_{kind}"] * factor + 0  # adding 0 turns -0.0 into 0.0
        if len(self.margin_rows):
            denominators = self.sign_of[INEQUALITY]
            margin = taken(signs.margin, denominators[self.margin_rows])
            shift = namespace(margin).where(margin > 0, -margin, np.inf)  # without a margin, the row has no limit
            fields["b_ub"] = fields["b_ub"] + segment_reduce("add", shift, self.margin_rows, len(denominators))
        return fields


def _with_marker(fields: Fields, reduce: str, is_defined: Coefficient) -> Fields:
    """Return the ratios and one more, which is 0 / 0 where a constraint is undefined at the best point.

    Those instances then end as ZERO_DENOMINATOR, with their point. In the others the new ratio changes nothing: it is
    0 / 1 in a sum, and the first ratio again in a max or a min.
    """
    count = fields["den0"].shape[-1]
    first_again = np.append(np.arange(count), 0)
    factor = joined([np.float64(1), is_defined], [count, 1])
    is_copied = np.append(np.ones(count), 0 if reduce == "sum" else 1)
    slope_factor = is_copied if reduce == "sum" else factor
    return {
        "num": fields["num"][..., first_again, :] * slope_factor[..., None],
        "den": fields["den"][..., first_again, :] * slope_factor[..., None],
        "num0": fields["num0"][..., first_again] * is_copied * factor,
        "den0": (fields["den0"][..., first_again] * is_copied + (1 - is_copied)) * factor,
        "weights": fields["weights"][..., first_again] * is_copied + (1 - is_copied),
    }


def _with_pole_unless(fields: Fields, has_signs: Coefficient) -> Fields:
    """Return the ratios with 1 / 0 as the first, in the instances where some denominator has no sign.

    The constraint has been dropped there. So the instance ends as ZERO_DENOMINATOR, and solves no other problem.
    """
    is_first = np.arange(fields["den0"].shape[-1]) == 0
    kept = namespace(has_signs).where(is_first, has_signs, 1.0)
    return {
        "den": fields["den"] * kept[..., None],
        "den0": fields["den0"] * kept,
        "num0": fields["num0"] * kept + (1 - kept),
    }


# Terms


class ConstraintText(NamedTuple):
    """A constraint before it is read."""

    place: str  # how an error names it
    key: Key | int  # in a list, its place
    text: str


class Statement(NamedTuple):
    """A model's objective and constraints, as they are written."""

    sense: str
    objective: str | None  # None for the base's own
    subject_to: Sequence[str] | Mapping[str, str]

    def constraints(self) -> Iterator[ConstraintText]:
        """Yield the constraints in the order written."""
        if isinstance(self.subject_to, Mapping):
            for key, text in self.subject_to.items():
                yield ConstraintText(f"constraint {shortened(key)}", constraint_key(key), text)
        else:
            for number, text in enumerate(self.subject_to):
                yield ConstraintText("subject_to", number, text)


class Draft(NamedTuple):
    """A model with everything but the signs of the denominators in constraints. It holds terms, and no array.

    Rows are ordered by their numbers. The w rows of the constraints come first. Number w + r is kept for the margin row
    of row r, which holds its denominator away from zero. The hidden variables' rows and the divisors follow.
    """

    sense: str
    objective: Form
    written: list[Constraint | BaseRows]
    rows: list[Rows]
    bound_rows: list[BoundRows]
    lower: list[Coefficient]  # for each of the symbols' bounds
    upper: list[Coefficient]
    symbols: Symbols
    hidden: Hidden

    @classmethod
    def read(cls, reader: Reader, statement: Statement) -> "Draft":
        """Read the whole statement. Raises ValueError with the expression and the cause."""
        symbols = reader.symbols
        objective = _read_objective(reader, statement)

        written: list[Constraint | BaseRows] = []
        rows: list[Rows] = []
        bound_rows: list[BoundRows] = []
        if symbols.base:
            base_rows, rows = _read_base_rows(reader, symbols.base)
            written.append(base_rows)
        row_count = sum(each.row_count for each in written)
        # A bound's dual comes from the objective's gradient, which a max or a min need not have.
        bounded_columns = len(symbols.base.columns) if symbols.base and not objective.is_extreme else 0
        for given in statement.constraints():
            with reading(given.place, given.text):
                constraint, links = _read_constraint(reader, given, row_count, statement.objective or "0")
            written.append(constraint)
            for link in links:
                as_bounds = BoundRows.of(link, constraint.kept, bounded_columns)
                if as_bounds:
                    bound_rows.append(as_bounds)
                else:
                    rows.append(link)
            row_count += constraint.row_count

        lower = [_read_end(reader, "bound", ends.key, ends.lower) for ends in symbols.bounds]
        upper = [_read_end(reader, "bound", ends.key, ends.upper) for ends in symbols.bounds]

        hidden_rows = reader.hidden.rows(first_number=2 * row_count)
        rows += hidden_rows
        number = 2 * row_count + len(constraints.numbers(hidden_rows))
        for divisor in objective.divisors:
            rows.append(Rows(DIVISOR, {}, divisor.den, number + np.arange(len(divisor.members)), divisor.texts))
            number += len(divisor.members)

        rows = [block for block in rows if len(block.numbers)]
        return cls(statement.sense, objective, written, rows, bound_rows, lower, upper, symbols, reader.hidden)

    @property
    def ratios(self) -> list[Ratios]:
        """The objective's ratios, of which there is at least one."""
        return [block for block in self.objective.ratios if len(block.members)] or [_ZERO]

    @property
    def signed(self) -> list[Rows]:
        """The rows with a denominator, whose sign matters."""
        return [block for block in self.rows if block.den is not None]

    @property
    def written_rows(self) -> int:
        """The number of rows that the constraints make."""
        return sum(constraint.row_count for constraint in self.written)

    @property
    def size(self) -> Size:
        rows = sum(len(block.numbers) for block in self.rows if block.kind != DIVISOR)
        return Size(forms.count_ratios(self.ratios), rows, self.symbols.columns + len(self.hidden))

    @property
    def nonzeros(self) -> int:
        """How many terms with a variable the rows have."""
        return sum(count_terms(block.affine, len(block.numbers)) for block in self.rows)

    def of_kind(self, kind: str) -> list[Rows]:
        """Return the blocks of rows of this kind."""
        return [block for block in self.rows if block.kind == kind]

    def with_margin_rows(self, wanted: Bool[np.ndarray, " denominators"]) -> "Draft":
        """Return the draft with a row -D <= 0 for each wanted denominator D. `Arrays.problem` gives it its margin."""
        wanted_numbers = constraints.numbers(self.signed)[wanted]
        margin_rows = []
        for block in self.signed:
            den = block.den or {}
            members = np.flatnonzero(np.isin(block.numbers, wanted_numbers))
            # A hidden variable may part from its term, so a margin would not keep the term itself from zero.
            if len(members) and block.kind != DIVISOR and not self.hidden.within(den):
                margin_rows.append(_margin_rows(block, members, self.written_rows))
        return self._replace(rows=self.rows + margin_rows)

    def arrays(self) -> Arrays:
        """Return the draft as arrays. The matrices of a large model are sparse."""
        width = self.size.variables
        is_sparse = not self.size.fits_dense_kernels
        fields = self._objective_fields(width)

        columns = [ends.places for ends in self.symbols.bounds]
        fields["lb"] = vector(self.lower, columns)
        fields["ub"] = vector(self.upper, columns)
        for each in self.bound_rows:
            fields["lb"] = each.tightened(-1, fields["lb"])
            fields["ub"] = each.tightened(1, fields["ub"])
        if self.symbols.fixed:
            held = np.full(self.symbols.columns, np.nan)
            held[list(self.symbols.fixed)] = list(self.symbols.fixed.values())
            fields["lb"] = np.where(held > fields["lb"], held, fields["lb"])
            fields["ub"] = np.where(held < fields["ub"], held, fields["ub"])
        if self.hidden:
            fields["lb"], fields["ub"] = self.hidden.bounds(fields["lb"], fields["ub"])

        signed = constraints.numbers(self.signed)
        written_rows = self.written_rows
        sign_of = {}
        is_margin = {}
        for kind in (INEQUALITY, EQUALITY):
            blocks = self.of_kind(kind)
            fields[f"A_{kind}"], constants = _stacked(blocks, [block.affine for block in blocks], width, is_sparse)
            fields[f"b_{kind}"] = 0 - constants  # a plain minus would give -0.0
            numbers = constraints.numbers(blocks)
            is_margin[kind] = (written_rows <= numbers) & (numbers < 2 * written_rows)
            sources = np.where(is_margin[kind], numbers - written_rows, numbers)
            sign_of[kind] = np.where(np.isin(sources, signed), np.searchsorted(signed, sources), -1)

        has_many = len(signed) * width > LARGEST_TABLEAU
        den, den0 = _stacked(self.signed, [block.den or {} for block in self.signed], width, has_many)
        integrality = np.pad(self.symbols.integrality(), (0, len(self.hidden)))
        traits = dict(sense=self.sense, integrality=integrality, reduce=self.objective.reduce)
        epigraphs = self.hidden.epigraphs() if self.hidden else None
        return Arrays(fields, den, den0, sign_of, np.flatnonzero(is_margin[INEQUALITY]), traits, epigraphs)

    def _objective_fields(self, width: int) -> dict[str, Coefficient]:
        ratios = self.ratios
        lengths = [len(block.members) for block in ratios]
        places = consecutive(lengths)
        weights = vector([block.weight for block in ratios], places)
        num, num0 = assembled(zip([block.num for block in ratios], places), sum(lengths), width)
        den, den0 = assembled(zip([block.den for block in ratios], places), sum(lengths), width)
        c, c0 = assembled([(self.objective.linear, range(1))], 1, width)
        return dict(weights=weights, num=num, num0=num0, den=den, den0=den0, c=c[..., 0, :], c0=c0[..., 0])


@contextmanager
def reading(place: str, text: str) -> Iterator[None]:
    """Make errors name the expression that is being read. Bad values raise none: they become a status."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (ValueError, RecursionError) as error:
        cause = TOO_DEEP if isinstance(error, RecursionError) else error
        raise ValueError(f'{place} "{shortened(text)}": {cause}') from None


def _read_objective(reader: Reader, statement: Statement) -> Form:
    if statement.objective is None:
        assert reader.symbols.base
        return Form(objective_of(reader.symbols.base.base, 1), [])
    with reading(f"{statement.sense}imize", statement.objective):
        objective = reader.expression(statement.objective, reader.outer)
        limits.check_ratios(forms.count_ratios(objective.ratios))
    return objective


def _read_base_rows(reader: Reader, names: BaseNames) -> tuple[BaseRows, list[Rows]]:
    """Return the base's rows as a constraint, and their blocks."""
    all_ends = reader.symbols.limits
    places = [ends.places for ends in all_ends]
    lower = vector([_read_end(reader, "limit", ends.key, ends.lower) for ends in all_ends], places)
    upper = vector([_read_end(reader, "limit", ends.key, ends.upper) for ends in all_ends], places)
    base_rows = BaseRows(names.base, names.indexed_by[ROW], all_ends)
    return base_rows, base_rows.blocks(lower, upper)


def _read_constraint(
    reader: Reader, given: ConstraintText, first: int, objective: str
) -> tuple[Constraint, list[Rows]]:
    """Return the constraint, and a block of rows for each comparison of its chain, or each argument of its max."""
    syntax = parse(given.text)
    relations = syntax.relations
    if not relations:
        raise ValueError("a constraint needs <=, >= or ==")
    if not set(relations) <= _MIRRORED.keys():
        raise ValueError("compare with <=, >= or ==; under a strict inequality an optimum need not exist")
    name = given.key.name if isinstance(given.key, Key) else given.key
    clauses = _with_loops(given.key, syntax.clauses) if isinstance(given.key, Key) else syntax.clauses
    scope = reader.indexing.expanded(Scope(syntax, reader.outer), clauses).scope
    size = scope.members.size
    constraint = Constraint(name, given.text, relations, scope.members, scope.kept, first)

    sides = [reader.form(scope, side) for side in syntax.sides]
    has_two_limits = constraint.is_range and sides[0].is_constant and sides[-1].is_constant
    if any(syntax.line_starts) or (syntax.line_starts and not has_two_limits):
        raise ValueError(TWO_LINES)

    if len(relations) > 1 and any(side.is_extreme for side in sides):
        raise ValueError("max(), min() or abs() of ratios cannot stand in a chain; give it one limit")

    links = []
    for relation, (left, right) in zip(relations, pairwise(sides)):
        _check_not_a_level(reader.symbols, left, relation, right, size, objective)
        _check_not_a_level(reader.symbols, right, _MIRRORED[relation], left, size, objective)
        excess = constraints.excess(left, relation, right)
        links += [(relation, argument) for argument in constraints.arguments_of(excess, size)]
    constraint = constraint._replace(arguments=len(links) // len(relations))

    blocks = []
    for link, (relation, excess) in enumerate(links):
        affine, den = constraints.multiplied_out(excess, size, scope.kept)
        numbers = first + link + len(links) * np.arange(size)
        blocks.append(Rows(EQUALITY if relation == "==" else INEQUALITY, affine, den, numbers, constraint.title))
    return constraint, blocks


def _with_loops(key: Key, clauses: list[Clause]) -> Sequence[Clause]:
    """Return a named constraint's clauses. A name such as grade[e in elements] stands for a `for`, or repeats it."""
    if not clauses and all(map(is_named, key.indices)):
        return key.loops
    looped_sets = tuple(clause.over for clause in clauses if isinstance(clause, Loop))
    if key.sets and key.sets != looped_sets:
        raise ValueError("the sets in its name are not those of its for; give them in one place, as INDEX in SET")
    return clauses


def _check_not_a_level(symbols: Symbols, ratio: Form, relation: str, level: Form, size: int, objective: str) -> None:
    """Raise ValueError for a ratio against a variable of the objective, and say how that is written."""
    is_ratio = size and is_constant(ratio.linear) and ratio.is_one_ratio(size)
    if not is_ratio or level.ratios or level.is_constant:
        return
    columns = [key if isinstance(key, int) else int(key.columns.max(initial=ONE)) for key in level.linear]
    for name, variable in symbols.variables.items():
        if name not in parse(objective).names or not any(column in variable.columns for column in columns):
            continue
        quote, _, _ = ratio.ratios[0].texts(0).partition(" at ")  # without the first member's labels
        start = f"a ratio against the variable {name} is not linear; drop {name} and this constraint, and"
        if relation == "==":
            raise ValueError(f"{start} write the ratio in its place in the objective: {quote}")
        goal = 'maximize = "min' if relation == ">=" else 'minimize = "max'
        raise ValueError(f'{start} write {goal}({quote}, ...)" with every such ratio, or with a for clause')


def _read_end(reader: Reader, kind: str, key: Key, given: Bound | np.ndarray) -> Coefficient:
    """Return the value of a "bound" of some variables, or of a "limit" of some rows."""
    if not isinstance(given, str):
        return np.float64(given)
    with reading(f"{kind} of {shortened(key.name)}", given):
        scope = reader.indexing.expanded(Scope(parse(given), reader.outer), key.loops).scope
        form = reader.expression(given, scope.members)
        if not form.is_constant:
            raise ValueError(f"a {kind} may hold only numbers and parameters; put this in subject_to")
        return form.constant


def _margin_rows(block: Rows, members: Places, written_rows: int) -> Rows:
    negated = scaled(gathered(block.den or {}, members), np.float64(-1))
    return Rows(INEQUALITY, negated, None, written_rows + block.numbers[members], lambda k: block.texts(members[k]))


def _stacked(blocks: list[Rows], affines: list[Affine], width: int, is_sparse: bool) -> tuple[Matrix, Coefficient]:
    """Return the matrix and the constants of a function for each block, in the order of the rows' numbers."""
    numbers = constraints.numbers(blocks)
    places = [np.searchsorted(numbers, block.numbers) for block in blocks]
    return assembled(zip(affines, places), len(numbers), width, is_sparse)

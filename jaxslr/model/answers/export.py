"""One instance of a model as an LP file, for solvers that take products of variables.

A ratio N / D becomes two variables: d = D in a linear row, and t with t * d = N. A ratio in a constraint is multiplied
out, as it is for jaxslr's own solver.
"""

import logging
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxslr import fields
from jaxslr.bases.base import NO_LIMIT
from jaxslr.bases.lp import SECTIONS
from jaxslr.model.posing import constraints
from jaxslr.model.posing.constraints import EQUALITY, INEQUALITY
from jaxslr.model.posing.draft import Draft
from jaxslr.model.posing.poser import Posed
from jaxslr.sparse import Sparse, entries

log = logging.getLogger(__name__)

_WIDTH = 110  # of a line; some readers stop at 255
_LONGEST_NAME = 100
_RESERVED = {*SECTIONS, "free", "subject", "such", "to", "that", "int"}
# Readers take these for the start of a number.
_LIKE_A_NUMBER = re.compile(r"[0-9.]|e[0-9e]|e$|inf|nan", re.IGNORECASE)


class _Names:
    """Gives out names that every reader takes, each of them once."""

    def __init__(self) -> None:
        self._taken: set[str] = set()

    def new(self, wanted: str) -> str:
        """Return the nearest name to the wanted one that is allowed and free."""
        name = wanted.replace("[", "(").replace("]", ")")
        name = re.sub(r"[^A-Za-z0-9_(),.]", "_", name)[:_LONGEST_NAME]
        if _LIKE_A_NUMBER.match(name) or name.lower() in _RESERVED:
            name = f"_{name}"
        if name in self._taken:
            name += f"_{len(self._taken)}"
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        return name


class _Objective(NamedTuple):
    """The terms that stand for the ratios in the objective, with the rows and the free variables that define them."""

    terms: list[str]
    rows: list[str]
    free: list[str]


def lp_lines(posed: Posed) -> Iterator[str]:
    """Yield the lines of the LP file of a single instance. Raises ValueError if it cannot be stated."""
    given = _checked_instance(posed)
    draft = posed.draft
    names = _Names()
    row_names = _Names()
    hidden = [f"term_{k}" for k in range(len(draft.hidden))]
    columns = [names.new(name) for name in (*draft.symbols.column_names(), *hidden)]
    region = list(_region_rows(given, draft, columns, row_names))
    objective = _ratio_part(given, draft, columns, names, row_names)

    # Every variable stands in the objective, which keeps their order. Not every reader takes a constant there.
    terms = [_term(value, name) for value, name in zip(given.c[0].tolist(), columns)] + objective.terms
    one = names.new("constant") if given.c0[0] else None
    if one:
        terms.append(_term(given.c0[0], one))

    yield "\\ Written by jaxslr"
    yield "Maximize" if draft.sense == "max" else "Minimize"
    yield _wrapped(row_names.new("objective"), terms)
    yield "Subject To"
    yield from region
    yield from objective.rows
    yield "Bounds"
    for name, lower, upper in zip(columns, given.lb[0], given.ub[0]):
        yield f" {_number(lower)} <= {name} <= {_number(upper)}"
    yield from (f" {name} free" for name in objective.free)
    if one:
        yield f" {one} = 1"
    integers = np.flatnonzero(posed.arrays.traits["integrality"])
    if len(integers):
        yield "Generals"
        yield from (f" {columns[k]}" for k in integers)
    yield "End"


def _checked_instance(posed: Posed) -> fields.Instances:
    """Return the instance as a batch of one, and note where the file will say less than the model."""
    draft = posed.draft
    for k in np.flatnonzero(np.ravel(posed.signs.value) == 0)[:1]:
        place = constraints.text_of(draft.signed, k)
        raise ValueError(f"the denominator in {place} has no sign that could be proven, so it cannot be multiplied out")
    given = fields.select(posed.arrays.multiplied_out(posed.signs), np.zeros(1, int))
    limits = ("lb", "ub", "b_ub")
    for name, field in given._asdict().items():
        numbers = entries(field)
        if np.isnan(numbers).any() or (name not in limits and np.isinf(numbers).any()):
            raise ValueError("some of its numbers are not finite; `jaxslr solve` says which")
        if (np.isfinite(numbers) & (np.abs(numbers) >= NO_LIMIT)).any():
            log.warning(f"solvers read a number of {NO_LIMIT:g} or more as infinite, and {name} has one")
    if posed.signs.undefined.any():
        log.warning("a constraint's denominator is zero at the best point, which the multiplied-out row admits")
    if draft.hidden:
        log.warning("each max, min or abs of linear terms is a variable term_K, which is held on one side only")
    return given


def _region_rows(given: fields.Instances, draft: Draft, columns: Sequence[str], names: _Names) -> Iterator[str]:
    """Yield the rows that have a limit, each under the name of its constraint."""
    labels = []
    directions = []
    for constraint in draft.written:
        for member, links in enumerate(constraint.links):
            labels += [constraint.label(member)] * links
        directions += constraint.directions.tolist()
    for kind, matrix, limits in ((EQUALITY, given.A_eq, given.b_eq), (INEQUALITY, given.A_ub, given.b_ub)):
        rows = Sparse.of(matrix[0])
        starts = rows.pattern.starts
        for k, number in enumerate(constraints.numbers(draft.of_kind(kind)).tolist()):
            if limits[0, k] == np.inf:
                continue
            is_written = number < len(labels)
            sign = directions[number] if is_written and kind == INEQUALITY else 1
            own = slice(starts[k], starts[k + 1])
            terms = [_term(sign * value, columns[j]) for value, j in zip(rows.values[own], rows.pattern.columns[own])]
            relation = "=" if kind == EQUALITY else "<=" if sign > 0 else ">="
            limit = f"{relation} {_number(sign * limits[0, k])}"
            name = names.new(labels[number] if is_written else "auxiliary")
            yield _wrapped(name, [*(terms or [_term(0, columns[0])]), limit])


def _ratio_part(
    given: fields.Instances, draft: Draft, columns: Sequence[str], names: _Names, row_names: _Names
) -> _Objective:
    """Return the objective's ratios, as a weighted sum or as their max or min."""
    if not any(len(block.members) for block in draft.objective.ratios):
        return _Objective([], [], [])
    rows = []
    ratios = []
    dens = []
    for k in range(given.size.ratios):
        ratio = names.new(f"ratio_{k}")
        den = names.new(f"den_{k}")
        den_row = [*_negated(given.den[0, k], columns), f"+ {den}", f"= {_number(given.den0[0, k])}"]
        ratio_row = [*_negated(given.num[0, k], columns), f"+ [ {ratio} * {den} ]", f"= {_number(given.num0[0, k])}"]
        rows.append(_wrapped(row_names.new(f"is_{den}"), den_row))
        rows.append(_wrapped(row_names.new(f"is_{ratio}"), ratio_row))
        ratios.append(ratio)
        dens.append(den)
    weighted = list(zip(given.weights[0], ratios))
    reduce = draft.objective.reduce
    if reduce == "sum":
        return _Objective([_term(weight, ratio) for weight, ratio in weighted], rows, ratios + dens)

    level = names.new("level")
    if reduce != draft.sense:  # the worst ratio: the level is held beyond them all
        relation = ">= 0" if reduce == "max" else "<= 0"
        for weight, ratio in weighted:
            rows.append(_wrapped(row_names.new(f"beyond_{ratio}"), [level, _term(-weight, ratio), relation]))
    else:  # the best ratio: the level is a mean of them, with shares that are free to choose
        shares = [names.new(f"share_{k}") for k in range(len(ratios))]
        products = [_term(-weight, f"{share} * {ratio}") for share, (weight, ratio) in zip(shares, weighted)]
        rows.append(_wrapped(row_names.new("is_level"), [level, "+ [", *products, "]", "= 0"]))
        rows.append(_wrapped(row_names.new("shares"), [*(f"+ {share}" for share in shares), "= 1"]))
    return _Objective([f"+ {level}"], rows, [*ratios, *dens, level])


def _negated(slopes: Float[np.ndarray, " variables"], columns: Sequence[str]) -> list[str]:
    return [_term(-slopes[j], columns[j]) for j in np.flatnonzero(slopes).tolist()]


def _term(coefficient: float, name: str) -> str:
    return f"{'-' if coefficient < 0 else '+'} {_number(abs(coefficient))} {name}"


def _number(value: float) -> str:
    """Return the shortest digits that give the number back exactly."""
    return "+inf" if value == np.inf else repr(float(value) + 0.0).removesuffix(".0")


def _wrapped(label: str, parts: Iterable[str]) -> str:
    """Return a row, broken into lines between its parts."""
    lines = [f" {label}:"]
    for part in parts:
        if len(lines[-1]) + len(part) > _WIDTH:
            lines.append("  ")
        lines[-1] += f" {part}"
    return "\n".join(lines)

"""cobrapy's models, as JSON files or in memory. Neither needs cobrapy to be installed."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from jaxslr.bases.base import OBJECTIVE, Builder, as_limit, coefficient, look_up, number, refuse_nonlinear
from jaxslr.io.files import parse_json
from jaxslr.io.spelling import quoted, shortened

_DEFAULT_BOUNDS = {"lower_bound": 0.0, "upper_bound": 1000.0}
_JSON_NAMES: dict[type, str] = {list: "a list", dict: "an object", str: "a text"}


@contextmanager
def _at(place: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{shortened(place, 80)}: {error}") from None


# Files


def read(text: str) -> Builder:
    """Read the text of a JSON file. Raises ValueError with the place and the cause."""
    document = parse_json(text)
    builder = Builder()
    builder.sense = "max"  # the file does not say, and this is how cobrapy reads it
    with _at("the outermost object"):
        metabolites = _member(document, "metabolites", list)
        reactions = _member(document, "reactions", list)
    for count, metabolite in enumerate(metabolites, 1):
        with _at(f"metabolite {count}"):
            builder.add_row(_member(metabolite, "id", str), 0.0, 0.0)
    for count, reaction in enumerate(reactions, 1):
        with _at(f"reaction {count}"):
            name = _member(reaction, "id", str)
        with _at(f"reaction {count}, {name}"):
            _add_reaction(builder, name, reaction)
    return builder


def _member(holder: Any, key: str, kind: type) -> Any:
    """Return a member of a JSON object. Raises ValueError unless it is there, and of this kind."""
    if not isinstance(holder, dict) or not isinstance(holder.get(key), kind):
        raise ValueError(f'it needs "{key}", as {_JSON_NAMES[kind]}')
    return holder[key]


def _add_reaction(builder: Builder, name: str, reaction: dict[str, Any]) -> None:
    # An infinite bound is written as text, so every number is read from its text.
    lb, ub = (as_limit(number(str(reaction.get(key, default)))) for key, default in _DEFAULT_BOUNDS.items())
    if not _DEFAULT_BOUNDS.keys() <= reaction.keys():
        builder.note("a missing flux bound is read as 0 below and 1000 above, as cobrapy does", name)
    column = builder.add_column(name, lb, ub)
    for metabolite, amount in _member(reaction, "metabolites", dict).items():
        builder.add_term(look_up("metabolite", metabolite, builder.rows), column, coefficient(str(amount)))
    builder.add_term(OBJECTIVE, column, coefficient(str(reaction.get("objective_coefficient", 0))))


# Models in memory


def of_model(model: Any) -> Builder:
    """Read a cobra.Model from its solver, which also holds the constraints and variables that were added to it."""
    if not all(hasattr(model, name) for name in ("reactions", "variables", "constraints", "objective")):
        raise ValueError(f"it must be a path or a cobra.Model, not {shortened(repr(model))}")
    builder = Builder()
    builder.sense = model.objective.direction
    reverse_of = {}  # the solver has each flux as a forward variable less a reverse one
    for reaction in model.reactions:
        builder.add_column(reaction.id, *map(as_limit, reaction.bounds))
        reverse_of[reaction.id] = reaction.reverse_id
    halves = {*reverse_of, *reverse_of.values()}
    for variable in model.variables:
        if variable.name not in halves:
            column = builder.add_column(variable.name, *_ends(variable))
            if variable.type != "continuous":
                builder.integers.add(column)

    forward_of = {reverse: forward for forward, reverse in reverse_of.items()}

    def add_terms(row: int, function: Any) -> float:
        """Add the terms of a constraint or of the objective, and return its constant."""
        terms = _terms(function)
        constant = terms.pop("", 0.0)
        for name, value in terms.items():
            other_half = reverse_of.get(name) or forward_of.get(name)
            if other_half and terms.get(other_half) != -value:
                flux = quoted(forward_of.get(name, name))
                raise ValueError(f"it takes the two directions of {flux} apart; state it in the model, as with abs()")
            if name not in forward_of:
                builder.add_term(row, builder.columns[name], value)
        return constant

    for constraint in model.constraints:
        with _at(f"constraint {constraint.name}"):
            if getattr(constraint, "indicator_variable", None) is not None:
                refuse_nonlinear("indicator constraints")
            row = builder.add_row(constraint.name)
            constant = add_terms(row, constraint)
            builder.lower[row], builder.upper[row] = (end - constant for end in _ends(constraint))
    with _at("the objective"):
        builder.objective_constant = add_terms(OBJECTIVE, model.objective)
    return builder


def _ends(limited: Any) -> tuple[float, float]:
    """Return the limits of one of the solver's variables or constraints."""
    lower = -math.inf if limited.lb is None else as_limit(limited.lb)
    upper = math.inf if limited.ub is None else as_limit(limited.ub)
    return lower, upper


def _terms(function: Any) -> dict[str, float]:
    """Return the coefficients of a constraint or an objective by their variables' names. The constant has none."""
    if not function.is_Linear:
        refuse_nonlinear("quadratic terms")
    coefficients = function.expression.as_coefficients_dict()
    if not all(term.is_Atom for term in coefficients):  # expanding is slow, and seldom needed
        coefficients = function.expression.expand().as_coefficients_dict()
    return {getattr(term, "name", ""): float(value) for term, value in coefficients.items() if value}

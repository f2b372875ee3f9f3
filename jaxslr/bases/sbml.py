"""Metabolic networks in SBML. Each reaction is a variable, and each species that is not on the boundary a row S v = 0.

Flux bounds come in three forms: parameters that a reaction names (fbc 2 and 3), a list of their own (fbc 1), and
parameters in a reaction's kinetic law (the COBRA Toolbox's, from before fbc).
"""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from typing import NamedTuple, NoReturn
from xml.parsers import expat

from jaxslr.bases.base import MOST_NAMES, OBJECTIVE, Builder, as_limit, coefficient, look_up, number, refuse_nonlinear
from jaxslr.io.spelling import quoted, shortened, unknown

_DESCRIPTIVE = {"notes", "annotation", "math", "listOfGeneProducts", "geneProductAssociation", "listOfGroups"}
_NOT_READ = {"listOfSubmodels": "submodels", "listOfUserDefinedConstraints": "user-defined constraints"}
_DYNAMIC = ("listOfInitialAssignments", "listOfRules", "listOfConstraints", "listOfEvents")
_SENSES = {"maximize": "max", "minimize": "min"}
_SIDES = {"listOfReactants": -1.0, "listOfProducts": 1.0}
_OPERATIONS = {
    "greaterEqual": ["lower"],
    "greater": ["lower"],
    "lessEqual": ["upper"],
    "less": ["upper"],
    "equal": ["lower", "upper"],
}
_ESCAPE = re.compile(r"__([0-9]{2,5})__")  # cobrapy's, for a character that an id cannot hold


class _Element(NamedTuple):
    """An element of the file. Its name and those of its attributes have no namespace."""

    name: str
    attributes: dict[str, str]
    line: int
    children: list["_Element"]

    def under(self, *names: str) -> list["_Element"]:
        """Return the children of the children that have one of these names, such as the items of listOfSpecies."""
        return [item for child in self.children if child.name in names for item in child.children]

    def descendants(self) -> Iterator["_Element"]:
        """Yield all the elements within this one."""
        waiting = list(self.children)
        while waiting:
            element = waiting.pop()
            waiting += element.children
            yield element

    def required(self, attribute: str) -> str:
        """Return the value of an attribute. Raises ValueError if it is missing."""
        if attribute not in self.attributes:
            raise ValueError(f"its attribute {attribute} is missing")
        return self.attributes[attribute]

    def is_true(self, attribute: str, default: bool) -> bool:
        """Return the value of an attribute that is true or false."""
        word = self.attributes.get(attribute, str(default)).strip().lower()
        if word not in ("true", "1", "false", "0"):
            raise ValueError(f"{attribute} is true or false, not {quoted(word)}")
        return word in ("true", "1")


class _PlacedError(ValueError):
    """An error that already says where it is."""


def read(text: str) -> Builder:
    """Read an SBML file's text. Raises ValueError with the line and the cause."""
    root = _parsed(text)
    models = [child for child in root.children if child.name == "model"]
    with _at(root):
        if root.name != "sbml" or len(models) != 1:
            raise ValueError("this is not SBML, which has one <model> in an <sbml>")
    return _Network(models[0]).read()


def _parsed(text: str) -> _Element:
    """Return the root of the XML, without the parts that only describe."""
    parser = expat.ParserCreate()
    open_elements = [_Element("", {}, 0, [])]
    skipped_depth = 0
    counter = count(1)

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal skipped_depth
        if skipped_depth or _local(tag) in _DESCRIPTIVE:
            skipped_depth += 1
            return
        if next(counter) > MOST_NAMES:
            raise ValueError(f"line {parser.CurrentLineNumber}: it has more elements than the limit of {MOST_NAMES:,}")
        own = {_local(name): value for name, value in attributes.items()}
        element = _Element(_local(tag), own, parser.CurrentLineNumber, [])
        open_elements[-1].children.append(element)
        open_elements.append(element)

    def end(_tag: str) -> None:
        nonlocal skipped_depth
        if skipped_depth:
            skipped_depth -= 1
        else:
            open_elements.pop()

    def refuse_doctype(*_: object) -> NoReturn:
        # Only a DOCTYPE can declare entities, or name another file.
        raise ValueError(f"line {parser.CurrentLineNumber}: SBML has no DOCTYPE, and entities are never expanded")

    parser.StartElementHandler = start
    parser.EndElementHandler = end
    parser.StartDoctypeDeclHandler = refuse_doctype
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        cause = expat.ErrorString(error.code)
        raise ValueError(f"line {error.lineno}, column {error.offset + 1}: not valid XML: {cause}") from None
    [document] = open_elements
    return document.children[0] if document.children else document


def _local(name: str) -> str:
    return name.rpartition(":")[2]


@contextmanager
def _at(element: _Element) -> Iterator[None]:
    """Make errors name the innermost element that is being read."""
    try:
        yield
    except _PlacedError:
        raise
    except ValueError as error:
        title = shortened(f"{element.name} {element.attributes.get('id', '')}", 80)
        raise _PlacedError(f"line {max(element.line, 1)}: in <{title}>, {error}") from None


def _plain_name(identifier: str, prefix: str) -> str:
    """Return the name that cobrapy gives an id."""
    return _ESCAPE.sub(lambda match: chr(int(match[1])), identifier).removeprefix(prefix)


class _Network:
    """Reads a <model> into a builder."""

    def __init__(self, model: _Element) -> None:
        self._model = model
        self._builder = Builder()
        self._builder.sense = "max"
        self._rows: dict[str, int] = {}  # by the id of a species
        self._boundary: set[str] = set()
        self._columns: dict[str, int] = {}  # by the id of a reaction
        self._bounds: dict[str, dict[int, float]] = {"lower": {}, "upper": {}}
        self._parameters: dict[str, _Element] = {}
        self._computed: set[str] = set()  # the ids that get their value from a formula

    def read(self) -> Builder:
        """Return the builder, with the whole network."""
        model = self._model
        self._check_parts()
        for parameter in model.under("listOfParameters"):
            with _at(parameter):
                if self._parameters.setdefault(parameter.required("id"), parameter) is not parameter:
                    raise ValueError("its id is repeated")
        for species in model.under("listOfSpecies"):
            with _at(species):
                self._species(species)
        reactions = model.under("listOfReactions")
        has_objectives = bool(model.under("listOfObjectives"))
        for reaction in reactions:
            with _at(reaction):
                self._reaction(reaction, has_objectives)
        for bound in model.under("listOfFluxBounds"):
            with _at(bound):
                self._flux_bound(bound)
        for objectives in model.children:
            if objectives.name == "listOfObjectives" and objectives.children:
                with _at(objectives):
                    self._objectives(objectives)
        self._set_bounds(reactions)
        return self._builder

    def _check_parts(self) -> None:
        """Refuse the parts that would change the network, and note those about time."""
        for part in self._model.children:
            if part.name in _NOT_READ and part.children:
                with _at(part):
                    raise ValueError(f"{_NOT_READ[part.name]} are not read; state them in the model file")
            if part.name in _DYNAMIC and part.children:
                self._builder.note("a steady state has no use for these parts, so they are not read", part.name)
                for element in part.descendants():
                    self._computed.add(element.attributes.get("symbol") or element.attributes.get("variable", ""))
        self._computed.discard("")

    def _species(self, species: _Element) -> None:
        identifier = species.required("id")
        if identifier in self._rows or identifier in self._boundary:
            raise ValueError("its id is repeated")
        if species.is_true("boundaryCondition", default=False):
            self._boundary.add(identifier)
        else:
            self._rows[identifier] = self._builder.add_row(_plain_name(identifier, "M_"), 0.0, 0.0)

    def _reaction(self, reaction: _Element, has_objectives: bool) -> None:
        identifier = reaction.required("id")
        column = self._builder.add_column(_plain_name(identifier, "R_"))
        self._columns[identifier] = column
        for side, sign in _SIDES.items():
            for reference in reaction.under(side):
                with _at(reference):
                    self._stoichiometry(reference, column, sign)

        laws = [child for child in reaction.children if child.name == "kineticLaw"]
        in_law = [each for law in laws for each in law.under("listOfParameters", "listOfLocalParameters")]
        local = {parameter.attributes.get("id"): parameter for parameter in in_law}
        for end, bounds in self._bounds.items():
            named = reaction.attributes.get(f"{end}FluxBound")
            parameter = local.get(f"{end.upper()}_BOUND") if named is None else self._parameter(named)
            if parameter:
                with _at(parameter):
                    bounds[column] = number(parameter.required("value"))
        weight = local.get("OBJECTIVE_COEFFICIENT")
        if weight and not has_objectives:
            with _at(weight):
                self._builder.add_term(OBJECTIVE, column, coefficient(weight.required("value")))

    def _stoichiometry(self, reference: _Element, column: int, sign: float) -> None:
        has_formula = any(child.name == "stoichiometryMath" for child in reference.children)
        if has_formula or reference.attributes.get("id") in self._computed:
            raise ValueError("the stoichiometry comes from a formula; give it as a number")
        species = reference.required("species")
        amount = coefficient(reference.attributes.get("stoichiometry", "1"))
        if species not in self._boundary:
            self._builder.add_term(look_up("species", species, self._rows), column, sign * amount)

    def _parameter(self, identifier: str) -> _Element:
        if identifier not in self._parameters:
            raise ValueError(unknown("parameter", identifier, self._parameters))
        if identifier in self._computed:
            raise ValueError(f"the bound {quoted(identifier)} comes from a formula; give it as a number")
        return self._parameters[identifier]

    def _flux_bound(self, bound: _Element) -> None:
        column = look_up("reaction", bound.required("reaction"), self._columns)
        operation = bound.required("operation")
        if operation not in _OPERATIONS:
            raise ValueError(unknown("operation", operation, _OPERATIONS))
        value = number(bound.required("value"))
        for end in _OPERATIONS[operation]:
            tighter = max if end == "lower" else min
            self._bounds[end][column] = tighter(value, self._bounds[end].get(column, value))

    def _objectives(self, objectives: _Element) -> None:
        """Read the active objective. The others become rows without limits."""
        builder = self._builder
        names = [objective.attributes.get("id", "") for objective in objectives.children]
        active = objectives.required("activeObjective") if len(names) > 1 else names[0]
        if names.count(active) != 1:
            raise ValueError(f"the active objective {quoted(active)} must be the id of exactly one")
        for name, objective in zip(names, objectives.children):
            with _at(objective):
                kind = objective.required("type")
                if kind not in _SENSES:
                    raise ValueError(unknown("type", kind, _SENSES))
                if name == active:
                    builder.sense = _SENSES[kind]
                    builder.objective_name = name
                row = OBJECTIVE if name == active else builder.add_row(name)
            for term in objective.under("listOfFluxObjectives", "listOfFluxes"):
                with _at(term):
                    if term.attributes.get("variableType", "linear") != "linear":
                        refuse_nonlinear("quadratic terms")
                    column = look_up("reaction", term.required("reaction"), self._columns)
                    builder.add_term(row, column, coefficient(term.required("coefficient")))

    def _set_bounds(self, reactions: list[_Element]) -> None:
        builder = self._builder
        lower = self._bounds["lower"]
        upper = self._bounds["upper"]
        if not (lower or upper):
            with _at(self._model):
                raise ValueError("no reaction has flux bounds, so this is no constraint-based model")
        for (name, column), reaction in zip(builder.columns.items(), reactions):
            with _at(reaction):
                least = -math.inf if reaction.is_true("reversible", default=True) else 0.0
            builder.lb[column] = as_limit(lower.get(column, least))
            builder.ub[column] = as_limit(upper.get(column, math.inf))
            if column not in lower or column not in upper:
                builder.note("a missing flux bound is read as infinite, or as 0 below an irreversible reaction", name)

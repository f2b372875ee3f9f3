"""Which of a model's answers the output shows, and which of its columns belong to one name."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from jaxslr.io.output import Family, first_answer
from jaxslr.io.spelling import canonical, shortened, unknown
from jaxslr.model.answers.report import Report
from jaxslr.model.coefficients import Places
from jaxslr.model.declarations.parameters import entry_of, split_name
from jaxslr.model.declarations.symbols import Expression, Symbols, Variable
from jaxslr.model.posing.constraints import Constraint
from jaxslr.model.posing.poser import Poser
from jaxslr.model.sets import ABSENT, Positions, Set, entries, unflattened


class Layout(NamedTuple):
    """The answers of a run. Rows have all the variables and then the report's columns, until they are `shown`."""

    report: Report
    places: Places  # of the columns that are shown, among all those
    variables: int  # so many of them are shown as variables, and come first
    families: list[Family]  # the names with sets, by their places among those that are shown
    is_chosen: bool  # by the user

    @classmethod
    def planned(cls, poser: Poser, words: Collection[str], show: Iterable[str] | str | None) -> "Layout":
        """Return the layout for a report, and for the names to show if any. Raises ValueError for a wrong name."""
        symbols = poser.symbols
        texts = None if show is None else list(_listed(show))
        chosen = {canonical(split_name(text)[0]) for text in texts or ()}
        report = Report.planned(poser, words, also=chosen & symbols.expressions.keys())

        prices = len(report.constraints) * sum(word in words for word in ("duals", "slacks"))
        first = symbols.columns + prices
        expression_columns = {}
        for each in report.expressions:
            expression_columns[each.name] = dict(zip(each.places.tolist(), range(first, first + len(each.places))))
            first += len(each.places)

        leading = np.arange(symbols.columns)
        if texts is not None:
            columns = [column for text in texts for column in _columns(symbols, expression_columns, text)]
            leading = np.array(list(dict.fromkeys(columns)), int)
        reported = np.arange(symbols.columns, first if "expressions" in words else symbols.columns + prices)
        places = np.append(leading, np.setdiff1d(reported, leading))

        shown_at = np.full(first, ABSENT)
        shown_at[places] = np.arange(len(places))
        families = [family.moved(shown_at) for family in _families(poser, report, expression_columns)]
        return cls(report, places, len(leading), [each for each in families if each.size], texts is not None)

    @classmethod
    def of_arrays(cls, variables: int) -> "Layout":
        """Return the layout of a problem that has no names."""
        return cls(Report((), [], []), np.arange(variables), variables, [], is_chosen=False)

    @property
    def indexed(self) -> list[Family]:
        """The families that are shown as variables."""
        return [family for family in self.families if family.places.max() < self.variables]

    @property
    def indexed_places(self) -> set[int]:
        """The places of all the entries of those families."""
        return {place for family in self.indexed for place in family.places.tolist()}

    def shown(self, rows: pa.Table) -> pa.Table:
        """Return the rows with only the columns that are shown."""
        if not self.is_chosen:
            return rows
        first = first_answer(rows)
        return rows.select([*range(first), *(first + self.places).tolist(), rows.num_columns - 1])


def variable_columns(symbols: Symbols, text: str) -> range | None:
    """Return the columns of a variable, or of one of its entries; or None if the text names no variable."""
    if symbols.base:
        column = symbols.base.columns.find_exactly(text)
        if column != ABSENT:
            return range(column, column + 1)
    name, labels = split_name(text)
    variable = symbols.variables.get(canonical(name))
    if variable is None:
        return None
    if labels is None:
        return variable.columns
    column = variable.columns[entry_of(text, variable.sets)]
    return range(column, column + 1)


def variable_names(symbols: Symbols) -> list[str]:
    """Return the names of the variables, without their entries."""
    return [*(symbols.base.columns if symbols.base else ()), *symbols.variables]


def _listed(show: Iterable[str] | str) -> Iterator[str]:
    """Yield the names in some texts, which may have several between commas outside any brackets."""
    is_list = isinstance(show, Iterable) and not isinstance(show, str)
    for text in show if is_list else [show]:
        if not isinstance(text, str):
            raise ValueError(f"show takes names, not {shortened(repr(text))}")
        depth = 0
        start = 0
        for place, character in enumerate(f"{text},"):
            depth += (character in "[(") - (character in "])")
            if character == "," and (depth <= 0 or place == len(text)):
                yield text[start:place].strip()
                start = place + 1


def _columns(symbols: Symbols, expression_columns: dict[str, dict[int, int]], text: str) -> Iterable[int]:
    """Return the columns that a name to show stands for."""
    columns = variable_columns(symbols, text)
    if columns is not None:
        return columns
    name, labels = split_name(text)
    name = canonical(name)
    if name not in symbols.expressions:
        raise ValueError(f"show: {unknown('variable', name, [*variable_names(symbols), *symbols.expressions])}")
    own = expression_columns[name]
    if labels is None:
        return own.values()
    entry = entry_of(text, symbols.expressions[name].sets)
    if entry not in own:
        raise ValueError(f"show: {shortened(text)} cannot be worked out")
    return [own[entry]]


def _families(poser: Poser, report: Report, expression_columns: dict[str, dict[int, int]]) -> Iterator[Family]:
    """Yield the names that have sets, with their places among all the answers."""
    symbols = poser.symbols

    def of_entries(named: Variable | Expression, chosen: Places, columns: Places) -> Family:
        return _family(named.key.name, named.sets, unflattened(chosen, named.sets), {named.key.name: columns})

    for variable in symbols.variables.values():
        if variable.sets:
            yield of_entries(variable, np.arange(entries(variable.sets)), np.array(variable.columns))

    titles = [word.removesuffix("s") for word in ("duals", "slacks") if word in report.words]
    first = symbols.columns
    for constraint in poser.at_defaults.written if titles else ():
        if isinstance(constraint, Constraint):
            loops = [labels for labels in constraint.members.indices.values() if labels.positions.ndim == 1]
            members = first + np.arange(constraint.size)
            columns = {title: members + k * len(report.constraints) for k, title in enumerate(titles)}
            if loops:
                positions = [np.broadcast_to(labels.positions, constraint.size) for labels in loops]
                yield _family(str(constraint.name), [labels.set for labels in loops], positions, columns)
        first += constraint.size

    for name, own in expression_columns.items():
        if symbols.expressions[name].sets:
            yield of_entries(symbols.expressions[name], np.array(list(own), int), np.array(list(own.values()), int))


def _family(name: str, sets: Sequence[Set], positions: Sequence[Positions], columns: dict[str, Places]) -> Family:
    return Family(name, [(over.name, over, own) for over, own in zip(sets, positions)], columns)

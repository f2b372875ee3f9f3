"""From a model's scenarios to the rows of its output, for the command line and for `Model.solve` alike."""

import logging
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from inspect import signature
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from jaxtyping import Int

from jaxslr import solver
from jaxslr.io.output import Column, tabulate
from jaxslr.io.sheet import Reading
from jaxslr.io.spelling import AmbiguousTable, canonical, quoted, report_words, rows_named, shortened
from jaxslr.io.table import Scenarios, SheetScenarios
from jaxslr.io.typed import FIRST_ROW, Columns, Frame
from jaxslr.model.answers.report import Report, details
from jaxslr.model.answers.wording import explained
from jaxslr.model.declarations.parameters import Parameters
from jaxslr.model.declarations.titles import EntryNames
from jaxslr.model.posing.poser import Poser
from jaxslr.model.sets import ABSENT
from jaxslr.options import Deadline, Options
from jaxslr.problem import Problem
from jaxslr.result import Result, Status

log = logging.getLogger(__name__)


class Cases(NamedTuple):
    """A flat batch of a model's instances, and what to report of them."""

    settings: dict[str, float]  # that all share
    scenarios: Scenarios
    members: Int[np.ndarray, " rows"]  # of `for_each`
    report: Report
    in_detail: bool = False  # for the terminal, if there is just one

    def solve(self, poser: Poser, solver: Callable[[Problem], Result], deadline: Deadline) -> pa.Table:
        """Pose and solve the instances, and return their rows."""
        posed = poser.pose(self.settings | self.scenarios.values, deadline, self.scenarios.in_float32, self.members)
        result = solver(self._with_faults(posed.problem))
        result = explained(result, posed)
        rows = self.rows(poser, result, self.report.columns(posed, result))
        if self.in_detail:
            return details(posed, poser.statement.objective, result).attached(rows)
        return rows

    def rows(self, poser: Poser, result: Result, reported: Sequence[Column]) -> pa.Table:
        """Return the rows for a flat result, after writing the faults of the table's cells into it."""
        faults = self.scenarios.faults
        for row, cell in (self.scenarios.infinite or {}).items():
            if result.status[row] == Status.INVALID_DATA:
                result.message[row] += f" In {cell} stands inf."
        result.status[list(faults)] = Status.INVALID_DATA
        result.message[list(faults)] = list(faults.values())
        carried = self.scenarios.carried
        if poser.each:
            present, places = np.unique(self.members, return_inverse=True)
            labels = pa.array([poser.each.set[k] for k in present], pa.string())
            carried = [(poser.each.name, labels.take(places)), *carried]
        parameters = self._parameter_columns(poser.parameters)
        symbols = poser.symbols
        return tabulate(result, symbols.column_names(), symbols.integrality(), carried, parameters, reported)

    def _with_faults(self, problem: Problem) -> Problem:
        """Return the problem with NaN in each row that has a faulty cell, even if the model never reads that cell."""
        invalid = np.zeros(len(self.members))
        invalid[list(self.scenarios.faults)] = np.nan
        marked = replace(problem, c0=problem.c0 + invalid)
        return marked._standing_for(problem._epigraphs)._known_to_float32(problem._rounded)

    def _parameter_columns(self, parameters: Parameters) -> list[Column]:
        """Return a column for each parameter without sets and for each entry that was given, in the model's order."""
        ranks = {name: rank for rank, name in enumerate(parameters.defaults)}
        given = {name: value for name, value in parameters.defaults.items() if name not in parameters.sets}
        given |= self.settings | self.scenarios.values

        def order(text: str) -> tuple[int, int | None]:
            reference = parameters.reference(text)
            return ranks[reference.name], reference.entry

        return [(text, np.broadcast_to(given[text], len(self.members))) for text in sorted(given, key=order)]


# How `--set`, `--sweep` and a table's titles name a model's numbers: `toll`, or one entry such as `price[tea]`


def proper_name(poser: Poser, text: str, how: str) -> str:
    """Return the name as the output spells it. Raises ValueError unless it is a number that may be given so."""
    name, _, _ = text.partition("[")
    symbols = poser.symbols
    is_of_base = symbols.base and symbols.base.columns.find_exactly(text) != ABSENT
    if is_of_base or canonical(name.strip()) in symbols.variables:
        raise ValueError(f"{shortened(text)} is a variable; only parameters can be {how}")
    if how != "set":
        poser.check_free(text)
    return poser.parameters.number(text)


# Tables in memory


def solve_frame(poser: Poser, given: Any, report: str | Iterable[str], options: Mapping[str, Any]) -> Any:
    """Solve a table of scenarios, and return one of the same kind. The members of `for_each` vary slowest."""
    for name in options:
        if name in poser.parameters.defaults and name not in signature(solver.solve).parameters:
            title = quoted(poser.parameters.number(name))
            raise ValueError(f"{name} is a parameter, and no option; give it as a column: solve({{{title}: ...}})")
    planned = Report.planned(poser, report_words(report))
    deadline = Deadline(Options(time_limit=options.get("time_limit")).time_limit)

    is_dict = given is None or isinstance(given, Mapping)
    frame = Columns(given or {}) if is_dict else Frame(given)
    table = None if is_dict and not given else _read(poser, frame)
    member_count = len(poser.each.set) if poser.each else 1
    row_count = len(table) if table else 1
    members, places = np.indices((member_count, row_count)).reshape(2, -1)
    scenarios = table.take(places) if table else Scenarios({}, [], {})

    def solve(problem: Problem) -> Result:
        return solver.solve(problem, **{**options, "time_limit": deadline.time_limit})

    rows = Cases({}, scenarios, members, planned).solve(poser, solve, deadline)
    if not table:
        return frame.like(rows, {}, places)
    first_carried = 1 if poser.each else 0
    carried = dict(zip(rows.column_names[first_carried:], table.carried))
    if len(table) < len(frame):  # some rows were left out
        places = table.row_numbers(places) - FIRST_ROW
    return frame.like(rows, carried, places)


def _read(poser: Poser, frame: Columns | Frame) -> SheetScenarios:
    """Return the scenarios of a frame, and warn of rows and of an index that give none."""
    names = EntryNames(poser.parameters)
    try:
        table = SheetScenarios(frame.sheet(), names, Reading(option_form=None))
        for name in table.parameters:
            proper_name(poser, name, "in a table")
    except ValueError as error:
        cause = f"{error.cause}; convert that column to numbers" if isinstance(error, AmbiguousTable) else error
        raise ValueError(f"scenarios: {cause}{_about_index(frame, names, ())}") from None
    if len(table) < len(frame):
        skipped = np.setdiff1d(FIRST_ROW + np.arange(len(frame)), table.row_numbers(np.arange(len(table))))
        log.warning(
            f"left out {rows_named(skipped.tolist())}, counting from {FIRST_ROW}, as totals, units or notes;"
            " give a scenario another name to keep it"
        )
    note = _about_index(frame, names, table.parameters)
    if note:
        log.warning(note.removeprefix("; "))
    return table


def _about_index(frame: Columns | Frame, names: EntryNames, read: Collection[str]) -> str:
    """Return a clause for the end of a message, if a pandas index is called like a parameter that has no column."""
    unread = [name for title in frame.index_names for name in names.plain(title) if name not in read]
    if not unread:
        return ""
    return f"; the index gives no values to {shortened(', '.join(unread))}, unless reset_index() makes it a column"

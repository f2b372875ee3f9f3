"""How `--set`, `--sweep` and a table's titles name a model's numbers: `toll`, or one entry such as `price[tea]`."""

import logging
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from inspect import signature
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from jaxtyping import Int

from jaxslr import solver
from jaxslr.io.columns import Column, tabulate
from jaxslr.io.frame import Columns, Frame
from jaxslr.io.header import Names
from jaxslr.io.spelling import AmbiguousTable, canonical, quoted, report_words, rows_named, shortened
from jaxslr.io.table import Reading, Scenarios, SheetScenarios
from jaxslr.io.typed import FIRST_ROW
from jaxslr.model.answers.report import Report, details
from jaxslr.model.answers.wording import explained
from jaxslr.model.declarations.parameters import Parameters
from jaxslr.model.posing.poser import Poser
from jaxslr.options import Deadline, Options
from jaxslr.problem import Problem
from jaxslr.result import Result, Status

log = logging.getLogger(__name__)


def proper_name(poser: Poser, text: str, how: str) -> str:
    """The name as the output spells it. Raises ValueError unless it is a number that a run may change."""
    if canonical(text.partition("[")[0].strip()) in poser.symbols.variables:
        raise ValueError(f"{shortened(text)} is a variable; only parameters can be {how}")
    poser.check_free(text)
    return poser.parameters.number(text)


class EntryNames(Names):
    """Entries are looked up as titles name them, since there may be millions."""

    def __init__(self, parameters: Parameters) -> None:
        super().__init__(name for name in parameters.defaults if name not in parameters.sets)
        self._parameters = parameters
        self._indexed = Names(parameters.sets)

    def plain(self, title: str) -> list[str]:
        with suppress(ValueError):
            if entries := self._entries(title):
                return entries
        return super().plain(title)

    def check(self, titles: Sequence[str]) -> None:
        for title in (title for title in titles if title and not self.named(title)):
            try:
                self._entries(title)
            except ValueError as error:
                if "[" not in title:
                    log.warning(f"column {quoted(title)} is only carried along: {error}")
                    continue
                cause = error if "]" in title else "its ] is missing; quote a title that holds a comma"
                raise ValueError(f"column {quoted(title)}: {cause}") from None

    def _entries(self, title: str) -> list[str]:
        start, bracket, rest = title.partition("[")
        return [self._parameters.number(name + bracket + rest) for name in self._indexed.plain(start)]


class Cases(NamedTuple):
    """A flat batch of a model's instances, and what to report of them."""

    settings: dict[str, float]  # that all share
    scenarios: Scenarios
    members: Int[np.ndarray, " rows"]  # of `for_each`
    report: Report
    in_detail: bool = False  # for the terminal, if there is just one

    def solve(self, poser: Poser, solver: Callable[[Problem], Result], deadline: Deadline) -> pa.Table:
        values, _, faults, in_float32 = self.scenarios
        posed = poser.pose(self.settings | values, deadline, in_float32, self.members)
        # A faulty cell fails its row even if the model never uses that parameter.
        problem = posed.problem
        poison = np.zeros(len(self.members))
        poison[list(faults)] = np.nan
        poisoned = replace(problem, c0=problem.c0 + poison)._standing_for(problem._epigraphs)
        result = explained(solver(poisoned._known_to_float32(problem._rounded)), posed)
        rows = self.rows(poser, result, self.report.columns(posed, result))
        return details(posed, poser.objective, result).attached(rows) if self.in_detail else rows

    def rows(self, poser: Poser, result: Result, reported: Sequence[Column]) -> pa.Table:
        parameters = poser.parameters
        values, carried, faults, _ = self.scenarios
        result.status[list(faults)] = Status.INVALID_DATA
        result.message[list(faults)] = list(faults.values())
        rank = {name: k for k, name in enumerate(parameters.defaults)}
        given = {name: value for name, value in parameters.defaults.items() if name not in parameters.sets}
        given |= self.settings | values
        entries = {text: parameters.entry(text) for text in given}
        order = sorted(given, key=lambda text: (rank[entries[text][0]], entries[text][1]))
        columns = [(name, np.broadcast_to(given[name], len(self.members))) for name in order]
        if each := poser.each:
            present, places = np.unique(self.members, return_inverse=True)
            carried = [(each.name, pa.array([each.set[k] for k in present], pa.string()).take(places)), *carried]
        return tabulate(result, poser.symbols.column_names(), poser.symbols.integrality(), carried, columns, reported)


def solved(poser: Poser, given: Any, report: str | Iterable[str], options: Mapping[str, Any]) -> Any:
    """The members of `for_each` vary slowest, as they do on the command line."""
    for name in options:
        if name in poser.parameters.defaults and name not in signature(solver.solve).parameters:
            title = quoted(poser.parameters.number(name))
            raise ValueError(f"{name} is a parameter, and no option; give it as a column: solve({{{title}: ...}})")
    planned = Report.planned(poser, report_words(report))
    deadline = Deadline(Options(time_limit=options.get("time_limit")).time_limit)
    is_dict = given is None or isinstance(given, Mapping)
    frame = Columns(given or {}) if is_dict else Frame(given)
    table = None if is_dict and not given else _read(poser, frame)
    shape = len(poser.each.set) if poser.each else 1, len(table) if table else 1
    members, places = np.indices(shape).reshape(2, -1)

    def solve(problem: Problem) -> Result:
        return solver.solve(problem, **{**options, "time_limit": deadline.time_limit})

    scenarios = table.take(places) if table else Scenarios({}, [], {})
    rows = Cases({}, scenarios, members, planned).solve(poser, solve, deadline)
    if not table:
        return frame.like(rows, {}, places)
    carried = dict(zip(rows.column_names[bool(poser.each) :], table.carried))
    return frame.like(rows, carried, places if len(table) == len(frame) else table.row_numbers(places) - FIRST_ROW)


def _read(poser: Poser, frame: Columns | Frame) -> SheetScenarios:
    names = EntryNames(poser.parameters)
    try:
        table = SheetScenarios(frame.sheet(), names, Reading())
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
    if note := _about_index(frame, names, table.parameters):
        log.warning(note.removeprefix("; "))
    return table


def _about_index(frame: Columns | Frame, names: EntryNames, read: Collection[str]) -> str:
    unread = [name for title in frame.index_names for name in names.plain(title) if name not in read]
    return (
        f"; the index gives no values to {shortened(', '.join(unread))}, unless reset_index() makes it a column"
        * bool(unread)
    )

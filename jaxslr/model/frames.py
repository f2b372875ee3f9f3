"""`Model.solve`: from a table of scenarios to a table of answers."""

import logging
from collections.abc import Collection, Iterable, Mapping
from inspect import signature
from typing import Any

import numpy as np

from jaxslr import solver
from jaxslr.io.frame import Columns, Frame
from jaxslr.io.sheet import FIRST_ROW
from jaxslr.io.spelling import quoted, report_words, rows_named, shortened
from jaxslr.io.table import Reading, Scenarios, SheetScenarios
from jaxslr.model.answers import Cases
from jaxslr.model.names import EntryNames, proper_name
from jaxslr.model.poser import Poser
from jaxslr.model.report import Report
from jaxslr.options import Deadline, Options
from jaxslr.problem import Problem
from jaxslr.result import Result

log = logging.getLogger(__name__)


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
        cause = str(error).replace("pass --decimal point or comma", "convert that column to numbers")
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

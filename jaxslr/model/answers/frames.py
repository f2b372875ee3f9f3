"""`Model.solve` and `Model.changes`: from tables and arguments in memory, to tables of the same kind."""

import logging
from collections.abc import Collection, Iterable, Mapping
from dataclasses import fields
from inspect import signature
from typing import Any, NamedTuple

import numpy as np

from jaxslr import solver
from jaxslr.io.sheet import Reading
from jaxslr.io.spelling import AmbiguousTable, quoted, report_words, rows_named, shortened
from jaxslr.io.table import Scenarios, SheetScenarios
from jaxslr.io.typed import FIRST_ROW, Columns, Frame
from jaxslr.model.answers.changes import Explorer, Span
from jaxslr.model.answers.layout import Layout
from jaxslr.model.answers.scenarios import Cases, Job, check_plans, parameter_name, varying_name
from jaxslr.model.declarations.keys import is_real
from jaxslr.model.declarations.titles import EntryNames
from jaxslr.model.posing.poser import Poser
from jaxslr.options import Deadline, Options

log = logging.getLogger(__name__)

Names = str | Iterable[str] | None


class Rows(NamedTuple):
    """A table of scenarios as it was given, and as it is read."""

    frame: Columns | Frame
    table: SheetScenarios | None  # None for the defaults

    @classmethod
    def read(cls, poser: Poser, given: Any, options: Collection[str]) -> "Rows":
        """Read a table. Raises ValueError, also if one of the options is meant as a parameter."""
        for name in options:
            if name in poser.parameters.defaults and not _is_option(name):
                title = quoted(poser.parameters.number(name))
                raise ValueError(f"{name} is a parameter, and no option; give it as a column: solve({{{title}: ...}})")
        is_dict = given is None or isinstance(given, Mapping)
        frame = Columns(given or {}) if is_dict else Frame(given)
        return cls(frame, None if is_dict and not given else _read(poser, frame))

    @property
    def parameters(self) -> Collection[str]:
        return self.table.parameters if self.table else ()


def solve_rows(poser: Poser, given: Rows, report: Names, plans: Any, show: Names, options: Mapping[str, Any]) -> Any:
    """Solve a table of scenarios, and return one of the same kind. The members of `for_each` vary slowest."""
    check_plans(poser, plans)
    layout = Layout.planned(poser, report_words(report), show)
    frame, table = given
    member_count = len(poser.each.set) if poser.each else 1
    row_count = len(table) if table else 1
    members, places = np.indices((member_count, row_count)).reshape(2, -1)
    scenarios = table.take(places) if table else Scenarios({}, [], {})

    rows = layout.shown(Cases({}, scenarios, members, layout.report, plans).solve(poser, _job(options)))
    if plans:
        places = places[np.cumsum(rows["rank"].to_numpy() == 1) - 1]
    if not table:
        return frame.like(rows, {}, places)
    first_carried = 1 if poser.each else 0
    carried = dict(zip(rows.column_names[first_carried:], table.carried))
    if len(table) < len(frame):  # some rows were left out
        places = table.row_numbers(places) - FIRST_ROW
    return frame.like(rows, carried, places)


def split_arguments(poser: Poser, given: Mapping[str, Any]) -> tuple[Span, dict[str, float], dict[str, Any]]:
    """Return the range, the other parameters and the options among the arguments of `changes`."""
    options = {
        name: value for name, value in given.items() if _is_option(name) and name not in poser.parameters.defaults
    }
    spans = []
    settings = {}
    for text, value in given.items():
        if text in options:
            continue
        if is_real(value):
            settings[parameter_name(poser, text)] = float(value)
            continue
        name = varying_name(poser, text, "given a range")
        if not (isinstance(value, tuple | list | np.ndarray) and len(value) == 2 and all(map(is_real, value))):
            raise ValueError(f"{shortened(name)} must be one number, or a range (from, to); not {quoted(value)}")
        spans.append(Span(name, *map(float, value)))
    if len(spans) != 1:
        raise ValueError("changes needs a range for just one parameter, as in changes(toll=(0, 12))")
    return spans[0], settings, options


def changes_as_arrays(
    poser: Poser, span: Span, settings: Mapping[str, float], show: Names, options: Mapping[str, Any]
) -> dict[str, np.ndarray]:
    """Return the stretches of a range, as a dict of columns."""
    explorer = Explorer(poser, span, settings, Layout.planned(poser, (), show))
    rows = explorer.changes(_job({"progress": False, **options})).rows
    return Columns({}).like(rows, {}, np.arange(len(rows)))


def _is_option(name: str) -> bool:
    return name in signature(solver.solve).parameters and name != "problem"


def _job(given: Mapping[str, Any]) -> Job:
    """Return the job for these arguments of `solve`."""
    own = {field.name: given[field.name] for field in fields(Options) if field.name in given}
    options = Options(**own)
    return Job(options, Deadline(options.time_limit), {name: given[name] for name in given if name not in own})


def _read(poser: Poser, frame: Columns | Frame) -> SheetScenarios:
    """Return the scenarios of a frame, and warn of rows and of an index that give none."""
    names = EntryNames(poser.parameters)
    try:
        table = SheetScenarios(frame.sheet(), names, Reading(option_form=None))
        for name in table.parameters:
            varying_name(poser, name, "in a table")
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

"""From a model's scenarios to the rows of its output."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from jaxtyping import Int

from jaxslr.io.columns import Column, tabulate
from jaxslr.io.table import Scenarios
from jaxslr.model.poser import Poser
from jaxslr.model.report import Report, details
from jaxslr.model.wording import explained
from jaxslr.options import Deadline
from jaxslr.problem import Problem
from jaxslr.result import Result, Status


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

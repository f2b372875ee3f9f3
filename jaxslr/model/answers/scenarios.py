"""From a model's scenarios to the rows of its output, for the command line and for `Model.solve` alike."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from jaxtyping import Int

from jaxslr import solver
from jaxslr.io.output import Column, answer_names, status_codes, tabulate
from jaxslr.io.spelling import canonical, quoted, shortened
from jaxslr.io.table import Scenarios
from jaxslr.model.answers.report import Report, details
from jaxslr.model.answers.wording import explained
from jaxslr.model.coefficients import Places
from jaxslr.model.declarations.parameters import Parameters
from jaxslr.model.posing.poser import Posed, Poser
from jaxslr.model.posing.signs import is_zero_at
from jaxslr.model.sets import ABSENT
from jaxslr.options import Deadline, Options
from jaxslr.problem import Problem
from jaxslr.reasons import Cause
from jaxslr.result import Result, Status
from jaxslr.what_if import ties
from jaxslr.what_if.ranking import ranked


class Job(NamedTuple):
    """The options of `solve`, with the time limit turned into a deadline that all the solves of a run share."""

    options: Options
    deadline: Deadline
    placement: Mapping[str, Any] | None = None  # further arguments, such as the devices

    def solve(self, problem: Problem) -> Result:
        """Solve a problem in the time that is left."""
        options = replace(self.options, time_limit=self.deadline.time_limit)
        return solver.solve(problem, **asdict(options), **(self.placement or {}))


class Cases(NamedTuple):
    """A flat batch of a model's instances, and what to report of them."""

    settings: dict[str, float]  # that all share
    scenarios: Scenarios
    members: Int[np.ndarray, " rows"]  # of `for_each`
    report: Report
    plans: int | None = None  # for each instance, if the runners-up are wanted
    in_detail: bool = False  # for the terminal, if there is just one

    def solve(self, poser: Poser, job: Job) -> pa.Table:
        """Pose and solve the instances, and return their rows."""
        posed = self.pose(poser, job.deadline)
        best = job.solve(posed.problem)
        if self.plans:
            rows = self._ranked_rows(poser, posed, best, job)
        else:
            best, _ = self._with_plans_kept(posed, best, None, job)
            rows = self._explained_rows(poser, posed, best)
        if self.in_detail:
            return details(posed, poser.statement.objective, explained(best, posed)).attached(rows)
        return rows

    def continued(self, poser: Poser, rows: pa.Table, before: pa.Table, job: Job) -> pa.Table:
        """Return these instances' rows, given the row before them, whose plan they keep while it is best."""
        if self.plans or before["status"][0].as_py() != "optimal":
            return rows
        for count in sorted({1, len(rows)}):  # the first row alone mostly shows that nothing changes
            cases = self._take(np.arange(count))
            posed = cases.pose(poser, job.deadline)
            plan = _result_in(before, posed).x[0]
            result, changed = cases._with_plans_kept(posed, _result_in(rows[:count], posed), plan, job)
            if not len(changed):
                return rows
        places = np.arange(len(rows))
        places[changed] += len(rows)
        return pa.concat_tables([rows, self.rows(poser, result, self.report.columns(posed, result))]).take(places)

    def unsolved(self, poser: Poser) -> pa.Table:
        """Return the rows that the instances get if the time limit comes first."""
        count = len(self.members)
        result = without_answers(count, poser.symbols.columns, poser.statement.sense)
        rank = np.ones(count, int) if self.plans else None
        return self.rows(poser, result, self.report.blank_columns(count), rank)

    def rows(self, poser: Poser, result: Result, reported: Sequence[Column], rank: Places | None = None) -> pa.Table:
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
        parameters = self.parameter_columns(poser.parameters)
        symbols = poser.symbols
        return tabulate(result, symbols.column_names(), symbols.integrality(), carried, parameters, reported, rank)

    def pose(self, poser: Poser, deadline: Deadline) -> Posed:
        """Return the instances as a Problem."""
        posed = poser.pose(self.settings | self.scenarios.values, deadline, self.scenarios.in_float32, self.members)
        return posed._replace(problem=self._with_faults(posed.problem))

    def _take(self, index: Places) -> "Cases":
        return self._replace(scenarios=self.scenarios.take(index), members=self.members[index])

    def _explained_rows(self, poser: Poser, posed: Posed, result: Result, rank: Places | None = None) -> pa.Table:
        result = explained(result, posed)
        return self.rows(poser, result, self.report.columns(posed, result), rank)

    def _with_plans_kept(
        self, posed: Posed, result: Result, before: np.ndarray | None, job: Job
    ) -> tuple[Result, Places]:
        def is_defined(index: Places, plans: np.ndarray) -> np.ndarray:
            if not posed.arrays.denominators:
                return np.ones(len(index), bool)
            x = np.zeros(result.x.shape)
            x[index] = plans
            return ~is_zero_at(posed.arrays, posed.signs, x)[index].any(1)

        follows = np.diff(self.members, prepend=self.members[:1]) == 0
        series = ties.Series(posed.problem, follows, is_defined, job.options, job.deadline)
        return ties.with_plans_kept(series, result, before, job.solve if self.report.constraints else None)

    def _ranked_rows(self, poser: Poser, posed: Posed, best: Result, job: Job) -> pa.Table:
        assert self.plans
        instance, rank, result = ranked(posed.problem, best, self.plans, job.solve, job.options)
        cases = self._take(instance)
        posed = cases.pose(poser, job.deadline)
        if posed.arrays.denominators:  # posing has made sure only that the best plan keeps them from zero
            is_zero = is_zero_at(posed.arrays, posed.signs, result.x) & (rank > 1)[:, None]
            posed = posed._replace(signs=posed.signs._replace(undefined=posed.signs.undefined | is_zero))
            result.status[is_zero.any(1)] = Status.ZERO_DENOMINATOR
            result.verified[is_zero.any(1)] = False
        return cases._explained_rows(poser, posed, result, rank)

    def _with_faults(self, problem: Problem) -> Problem:
        """Return the problem with NaN in each row that has a faulty cell, even if the model never reads that cell."""
        invalid = np.zeros(len(self.members))
        invalid[list(self.scenarios.faults)] = np.nan
        marked = replace(problem, c0=problem.c0 + invalid)
        return marked._standing_for(problem._epigraphs)._known_to_float32(problem._rounded)

    def parameter_columns(self, parameters: Parameters) -> list[Column]:
        """Return a column for each parameter without sets and for each entry that was given, in the model's order."""
        ranks = {name: rank for rank, name in enumerate(parameters.defaults)}
        given = {name: value for name, value in parameters.defaults.items() if name not in parameters.sets}
        given |= self.settings | self.scenarios.values

        def order(text: str) -> tuple[int, int | None]:
            reference = parameters.reference(text)
            return ranks[reference.name], reference.entry

        return [(text, np.broadcast_to(given[text], len(self.members))) for text in sorted(given, key=order)]


def without_answers(count: int, variables: int, sense: str) -> Result:
    """Return the results of instances that were never started."""
    return Result(
        status=np.full(count, Status.TIME_LIMIT),
        message=np.full(count, Cause.NO_POINT_IN_TIME.sentence, object),
        x=np.full((count, variables), np.nan),
        value=np.full(count, np.nan),
        bound=np.full(count, np.inf if sense == "max" else -np.inf),
        nodes=np.zeros(count, int),
        verified=np.zeros(count, bool),
        dual_ub=np.zeros((count, 0)),
        dual_eq=np.zeros((count, 0)),
    )


def _result_in(rows: pa.Table, posed: Posed) -> Result:
    """Return the result that some rows hold. It has no duals, and 0 for any hidden variable."""
    problem = posed.problem
    x = np.zeros((len(rows), problem.c.shape[-1]))
    for column, name in enumerate(answer_names(rows)[: posed.draft.symbols.columns]):
        x[:, column] = rows[name].to_numpy()
    return Result(
        status=status_codes(rows),
        x=x,
        dual_ub=np.full((len(rows), problem.b_ub.shape[-1]), np.nan),
        dual_eq=np.full((len(rows), problem.b_eq.shape[-1]), np.nan),
        **{name: rows[name].to_numpy() for name in ("message", "value", "bound", "nodes", "verified")},
    )


def check_plans(poser: Poser, plans: Any) -> None:
    """Raise ValueError unless so many plans can be asked of this model."""
    if plans is None:
        return
    if not (isinstance(plans, Integral) and not isinstance(plans, bool) and int(plans) >= 1):
        raise ValueError(f"plans must be a whole number of at least 1, not {quoted(plans)}")
    if not poser.symbols.integrality().any():
        raise ValueError("plans ranks the choices of whole numbers, and this model has none")


def parameter_name(poser: Poser, text: str) -> str:
    """Return the name as the output spells it. Raises ValueError unless it is a parameter's number."""
    _check_not_variable(poser, text, "set")
    return poser.parameters.number(text)


def varying_name(poser: Poser, text: str, how: str) -> str:
    """Return the name as the output spells it. Raises ValueError unless it is a number that may vary in a batch."""
    _check_not_variable(poser, text, how)
    poser.check_free(text)
    return poser.parameters.number(text)


def _check_not_variable(poser: Poser, text: str, how: str) -> None:
    name, _, _ = text.partition("[")
    symbols = poser.symbols
    is_of_base = symbols.base and symbols.base.columns.find_exactly(text) != ABSENT
    if is_of_base or canonical(name.strip()) in symbols.variables:
        raise ValueError(f"{shortened(text)} is a variable; only parameters can be {how}")

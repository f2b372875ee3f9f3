"""What the terminal shows at the end of a run."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from jaxslr.cli.sources import Source
from jaxslr.io.output import STATUS_NAMES, Details, Family, answer_names, best_rows
from jaxslr.io.spelling import a_few, shortened
from jaxslr.model.answers.changes import COLUMNS
from jaxslr.model.answers.layout import Layout

DEFINITE = {"optimal", "infeasible", "unbounded", "zero_denominator"}
_LONG_LIST = 40  # of variables, ratios or constraints
_LARGE_FAMILY = 20  # entries of one name, within a long list
_SHORT_LIST = 10
_FEW = 3  # of a large family's binding constraints, and of the changes between two plans
_RELATIONS = {"<=": "≤", ">=": "≥", "!=": "≠", "==": "equals", "=": "is"}


class _Fact(NamedTuple):
    """A line of the form `name = value  remark`."""

    name: str
    value: str
    remark: str = ""


class _Example(NamedTuple):
    """The first instance that has some status."""

    position: int
    row: pa.Table


class Summary:
    """Tallies of the rows seen so far. As text, it describes a single instance in full, and a batch by its counts."""

    def __init__(self, source: Source) -> None:
        self.counts: Counter[str] = Counter()  # by status
        self._source = source
        self._examples: dict[str, _Example] = {}
        self._verified = 0
        self._later_statuses: Counter[str] = Counter()  # of the runners-up
        self._ranked: pa.Table | None = None  # all the plans of a single instance
        self._least = math.inf
        self._greatest = -math.inf

    def add(self, rows: pa.Table) -> None:
        """Take in the next rows of the output."""
        if self._source.plans:
            self._ranked = rows if self._source.count == 1 else None
            self._later_statuses.update(rows.filter(pc.greater(rows["rank"], 1))["status"].to_pylist())
            rows = best_rows(rows)
        seen = self.counts.total()
        for tally in rows["status"].value_counts().to_pylist():
            status = tally["values"]
            self.counts[status] += tally["counts"]
            if status not in self._examples:
                first = pc.index(rows["status"], status).as_py()
                self._examples[status] = _Example(seen + first, rows.take([first]))
        self._verified += pc.sum(rows["verified"], min_count=0).as_py()
        extremes = pc.min_max(rows["value"]).as_py()
        if extremes["min"] is not None:
            self._least = min(self._least, extremes["min"])
            self._greatest = max(self._greatest, extremes["max"])

    @property
    def all_definite(self) -> bool:
        """Whether no instance hit a limit, invalid data or a numerical error."""
        return {*self.counts, *self._later_statuses} <= DEFINITE

    def __str__(self) -> str:
        if self.counts.total() != 1:
            return "\n".join(self._batch_lines())
        [only] = self._examples.values()
        runners_up = _runner_up_lines(self._ranked, self._source) if self._ranked else []
        return "\n".join([*_instance_lines(only.row, self._source), *runners_up])

    def _batch_lines(self) -> list[str]:
        total = f"{self.counts.total():,}"
        lines = [f"{total} instances"]
        for status in sorted(self.counts, key=STATUS_NAMES.index):
            if status == "optimal":
                detail = f"{self._verified:,} verified"
            else:
                example = self._examples[status]
                detail = f"{self._source.place(example.position)}: {example.row['message'][0]}"
            lines.append(f"  {self.counts[status]:{len(total)},} {status} ({detail})")
        if self._least <= self._greatest:
            lines.append(f"values from {self._least:.7g} to {self._greatest:.7g}")
        if self._later_statuses:
            tally = ", ".join(f"{count:,} {status}" for status, count in self._later_statuses.items())
            lines.append(f"runners-up: {tally}")
        return lines


def _instance_lines(table: pa.Table, source: Source) -> list[str]:
    """Describe a single instance: its status, its point, what explains that, and what is left out."""
    [row] = table.to_pylist()
    headline = f"{row['status']}: {row['message']}"
    if row["value"] is None:
        return [headline]
    names = answer_names(table)
    variables = names[: source.layout.variables]
    reported = names[source.layout.variables :]
    details = Details.of(table)
    binding = _thinned(details.binding)

    answer, zeros = _plan(row, variables, source)
    answer.append(_Fact("value", _number(row["value"])))
    answer.append(_Fact("gap", "unknown" if row["gap"] is None else f"{row['gap']:.1e}"))
    answer.append(_Fact("verified", "yes" if row["verified"] else "no"))

    left_out = {
        "variables that are 0": zeros,
        "smaller ratios": len(details.ratios) - _LONG_LIST,
        "binding constraints with smaller duals": len(details.binding) - min(len(binding), _LONG_LIST),
    }
    notes = [f"  {count:,} {what} are not shown" for what, count in left_out.items() if count > 0]
    explanation = _explanation(row, details._replace(binding=binding), variables, reported)
    return [headline, *_aligned(answer), *_aligned(explanation), *notes]


def _plan(row: dict[str, Any], variables: list[str], source: Source) -> tuple[list[_Fact], int]:
    """Return the variables, with those first that have no index; and how many are left out for being 0."""
    layout = source.layout
    if layout.is_chosen:
        return [_Fact(name, _number(row[name])) for name in variables], 0
    is_long = len(variables) > _LONG_LIST
    in_families = layout.indexed_places
    facts = []
    zeros = 0
    for place, name in enumerate(variables):
        if place in in_families:
            continue
        if is_long and row[name] == 0 and (place < source.base_columns or name.endswith("]")):
            zeros += 1
        else:
            facts.append(_Fact(name, _number(row[name])))
    for family in layout.indexed:
        names = [variables[place] for place in family.places]
        listed = [name for name in names if row[name] != 0 or not is_long]
        if is_long and len(listed) > _LARGE_FAMILY:
            facts.append(_summed_up(family, [row[name] for name in names]))
        else:
            facts += [_Fact(name, _number(row[name])) for name in listed]
            zeros += len(names) - len(listed)
    return facts, zeros


def _summed_up(family: Family, values: list[float]) -> _Fact:
    extent = f"from {min(values):.6g} to {max(values):.6g}"
    zeros = f", and {values.count(0):,} of them 0" if 0 in values else ""
    remark = f"of {len(values):,} entries, {extent}{zeros}; --show {family.name} lists them"
    return _Fact(f"sum({family.name})", _number(sum(values)), remark)


def _thinned(binding: Sequence[tuple[str, str, float]]) -> list[tuple[str, str, float]]:
    """Return the binding constraints, but of many with one name only those with the largest duals."""
    by_name: dict[str, list[int]] = {}
    for k, (label, _, _) in enumerate(binding):
        by_name.setdefault(label.partition(",")[0], []).append(k)
    kept = []
    for members in by_name.values():
        by_size = sorted(members, key=lambda k: -abs(binding[k][2]))
        kept += by_size[:_FEW] if len(members) > _SHORT_LIST else members
    return [binding[k] for k in sorted(kept)]


def _runner_up_lines(table: pa.Table, source: Source) -> list[str]:
    """Describe each plan after the best by its value, and by the whole numbers in which it differs from the best."""
    best, *others = table.to_pylist()
    variables = answer_names(table)[: source.layout.variables]
    lines = []
    for row in others[:_LONG_LIST]:
        changed = _changed_integers(best, row, variables) if row["status"] == "optimal" else row["message"]
        lines.append(f"  rank {row['rank']}: {row['status']}, value {_number(row['value'])}; {changed}".rstrip("; "))
    if len(others) > _LONG_LIST:
        lines.append(f"  {len(others) - _LONG_LIST:,} later plans are not shown; --out FILE keeps them")
    elif len(table) < (source.plans or 0) and table["status"][-1].as_py() == "optimal":
        lines.append("  there is no other choice of the whole numbers")
    return ["runners-up:", *lines] if lines else []


def _changed_integers(before: dict[str, Any], after: dict[str, Any], variables: Sequence[str]) -> str:
    whole = [name for name in variables if isinstance(before[name], int) and isinstance(after[name], int)]
    changed = [f"{name} is {after[name]}" for name in whole if after[name] != before[name]]
    return a_few(changed, len(changed), 2 * _FEW)


def stretch_causes(rows: pa.Table) -> list[list[str]]:
    """Return for each stretch what is new in it: whole numbers, limits that bind, and limits that no longer do."""
    variables = rows.column_names[len(COLUMNS) :]
    stretches = rows.to_pylist()
    causes = []
    for before, row in zip([stretches[0], *stretches], stretches):
        own = [_changed_integers(before, row, variables)]
        own += [f"{verb}: {row[verb]}" for verb in ("binds", "frees") if row[verb]]
        causes.append([cause for cause in own if cause])
    return causes


def stretch_lines(name: str, rows: pa.Table, layout: Layout) -> list[str]:
    """Describe the stretches of a parameter, with the variables that are chosen or have no index."""
    variables = rows.column_names[len(COLUMNS) :]
    indexed = layout.indexed_places
    is_short = layout.is_chosen or len(variables) <= _SHORT_LIST
    leading = [title for place, title in enumerate(variables) if is_short or place not in indexed]
    if len(leading) > _LONG_LIST and not layout.is_chosen:  # a base has thousands
        leading = []
    lines = [f"{len(rows):,} {'stretch' if len(rows) == 1 else 'stretches'} of {name}"]
    for row, causes in zip(rows.to_pylist(), stretch_causes(rows)):
        line = f"from {row['from']:.10g} to {row['to']:.10g} ({row['begins']}): {row['status']}"
        if row["value_from"] is None:
            lines.append(line)
            continue
        lines.append(f"{line}, value from {row['value_from']:.6g} to {row['value_to']:.6g}")
        lines += [f"  {shortened(cause, 200)}" for cause in causes]
        if leading:
            lines.append("  midway: " + ", ".join(f"{title} = {_number(row[title])}" for title in leading))
    return lines


def _explanation(row: dict[str, Any], details: Details, variables: list[str], reported: list[str]) -> list[_Fact]:
    """Return the ratios, the duals of the binding constraints, and whatever else --report has asked for."""
    has_integers = any(isinstance(row[name], int) for name in variables)
    binding = "binding, with whole numbers fixed" if has_integers else "binding"
    ratios = [(f"ratio {k}", value, text) for k, (text, value) in enumerate(details.ratios)]
    duals = [(f"dual[{label}]", dual, f"{binding}: {text}") for label, text, dual in details.binding]
    facts = _largest(ratios) + _largest(duals)
    shown = {fact.name for fact in facts}
    return facts + [_Fact(name, _number(row[name])) for name in reported if name not in shown]


def _largest(entries: Sequence[tuple[str, float, str]]) -> list[_Fact]:
    """Return a fact for each name, value and remark, in order. Of a long list, keep only the largest values."""
    sizes = [abs(value) for _, value, _ in entries]
    by_size = sorted(range(len(entries)), key=lambda k: -sizes[k])
    kept = [entries[k] for k in sorted(by_size[:_LONG_LIST])]
    return [_Fact(name, _number(value), remark) for name, value, remark in kept]


def _aligned(facts: Sequence[_Fact]) -> list[str]:
    """Lay out facts in columns. Scripts split these lines at their =, so a remark has none."""
    name_width = max((len(fact.name) for fact in facts), default=0)
    value_width = max((len(fact.value) for fact in facts), default=0)
    lines = []
    for fact in facts:
        remark = re.sub("[<>!=]?=", lambda relation: _RELATIONS[relation[0]], fact.remark)
        lines.append(f"  {fact.name:{name_width}} = {fact.value:{value_width}}  {remark}".rstrip())
    return lines


def _number(value: float | None) -> str:
    if value is None or math.isnan(value):
        return "undefined"
    return str(value) if isinstance(value, int) else f"{value:.10g}"

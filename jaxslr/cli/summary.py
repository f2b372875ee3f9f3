"""What the terminal shows at the end of a run."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from jaxslr.cli.sources import Source
from jaxslr.io.output import STATUS_NAMES, Details, answer_names

_DEFINITE = {"optimal", "infeasible", "unbounded", "zero_denominator"}
_LONG_LIST = 40  # of variables, ratios or constraints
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
        self._least = math.inf
        self._greatest = -math.inf

    def add(self, rows: pa.Table) -> None:
        """Take in the next rows of the output."""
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
        return self.counts.keys() <= _DEFINITE

    def __str__(self) -> str:
        if self.counts.total() != 1:
            return "\n".join(self._batch_lines())
        [only] = self._examples.values()
        return "\n".join(_instance_lines(only.row, self._source))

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
        return lines


def _instance_lines(table: pa.Table, source: Source) -> list[str]:
    """Describe a single instance: its status, its point, what explains that, and what is left out."""
    [row] = table.to_pylist()
    headline = f"{row['status']}: {row['message']}"
    if row["value"] is None:
        return [headline]
    names = answer_names(table)
    variables = names[: source.variables]
    reported = names[source.variables :]
    details = Details.of(table)

    zeros = set()
    if len(variables) > _LONG_LIST:
        indexed = [name for name in variables if name.endswith("]")]
        zeros = {name for name in variables[: source.base_columns] + indexed if row[name] == 0}
    answer = [_Fact(name, _number(row[name])) for name in variables if name not in zeros]
    answer.append(_Fact("value", _number(row["value"])))
    answer.append(_Fact("gap", "unknown" if row["gap"] is None else f"{row['gap']:.1e}"))
    answer.append(_Fact("verified", "yes" if row["verified"] else "no"))

    left_out = {
        "variables that are 0": len(zeros),
        "smaller ratios": len(details.ratios) - _LONG_LIST,
        "binding constraints with smaller duals": len(details.binding) - _LONG_LIST,
    }
    notes = [f"  {count:,} {what} are not shown" for what, count in left_out.items() if count > 0]
    explanation = _explanation(row, details, variables, reported)
    return [headline, *_aligned(answer), *_aligned(explanation), *notes]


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

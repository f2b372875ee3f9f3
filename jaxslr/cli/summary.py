"""What the terminal shows at the end of a run."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from jaxslr.cli.sources import Source
from jaxslr.io.columns import STATUS_NAMES, Details, answer_names

_DEFINITE = {"optimal", "infeasible", "unbounded", "zero_denominator"}
_LONG_LIST = 40  # of variables, ratios or constraints
_SIGNS = {"<=": "≤", ">=": "≥", "!=": "≠", "==": "equals", "=": "is"}


class Fact(NamedTuple):
    name: str
    value: str
    remark: str = ""


class Summary:
    """Tallies of the rows seen so far."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self.counts: Counter[str] = Counter()
        self._verified = 0
        self._least = math.inf
        self._greatest = -math.inf
        self._first: dict[str, tuple[int, pa.Table]] = {}

    def add(self, rows: pa.Table) -> None:
        seen = self.counts.total()
        for tally in rows["status"].value_counts().to_pylist():
            self.counts[status := tally["values"]] += tally["counts"]
            if status not in self._first:
                row = pc.index(rows["status"], status).as_py()
                self._first[status] = (seen + row, rows.take([row]))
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
        return "\n".join(self._instance() if self.counts.total() == 1 else self._batch())

    def _instance(self) -> list[str]:
        [(_, table)] = self._first.values()
        [row] = table.to_pylist()
        lines = [f"{row['status']}: {row['message']}"]
        if row["value"] is None:
            return lines
        names = answer_names(table)
        variables = names[: self._source.variables]
        reported = names[self._source.variables :]
        zeros = {name for name in variables if name.endswith("]") and row[name] == 0 and len(variables) > _LONG_LIST}
        facts = [Fact(name, _number(row[name])) for name in (*variables, "value") if name not in zeros]
        facts.append(Fact("gap", "unknown" if row["gap"] is None else f"{row['gap']:.1e}"))
        facts.append(Fact("verified", "yes" if row["verified"] else "no"))
        ratios, binding = Details.of(table)
        remark = "binding, with whole numbers fixed" if any(isinstance(row[k], int) for k in variables) else "binding"
        more = _largest([(f"ratio {k}", value, text) for k, (text, value) in enumerate(ratios)])
        more += _largest([(f"dual[{label}]", dual, f"{remark}: {text}") for label, text, dual in binding])
        shown = {fact.name for fact in more}
        more += [Fact(name, _number(row[name])) for name in reported if name not in shown]
        unseen = {"variables that are 0": len(zeros), "smaller ratios": len(ratios) - _LONG_LIST}
        unseen["binding constraints with smaller duals"] = len(binding) - _LONG_LIST
        notes = [f"  {count:,} {what} are not shown" for what, count in unseen.items() if count > 0]
        return lines + _aligned(facts) + _aligned(more) + notes

    def _batch(self) -> list[str]:
        total = f"{self.counts.total():,}"
        lines = [f"{total} instances"]
        for status in sorted(self.counts, key=STATUS_NAMES.index):
            position, table = self._first[status]
            first = f"{self._source.place(position)}: {table['message'][0]}"
            detail = f"{self._verified:,} verified" if status == "optimal" else first
            lines.append(f"  {self.counts[status]:{len(total)},} {status} ({detail})")
        if self._least <= self._greatest:
            lines.append(f"values from {self._least:.7g} to {self._greatest:.7g}")
        return lines


def _largest(entries: Sequence[tuple[str, float, str]]) -> list[Fact]:
    """Of a long list only the largest, in their order."""
    by_size = sorted(range(len(entries)), key=lambda k: -abs(entries[k][1]))
    chosen = (entries[k] for k in sorted(by_size[:_LONG_LIST]))
    return [Fact(name, _number(value), remark) for name, value, remark in chosen]


def _aligned(facts: Sequence[Fact]) -> list[str]:
    """Scripts split these lines at their =, so a remark has none."""
    names, values = (max((len(fact[k]) for fact in facts), default=0) for k in (0, 1))
    return [
        f"  {name:{names}} = {value:{values}}  {re.sub('[<>!=]?=', lambda sign: _SIGNS[sign[0]], remark)}".rstrip()
        for name, value, remark in facts
    ]


def _number(value: float | None) -> str:
    return (
        "undefined" if value is None or math.isnan(value) else format(value, "" if isinstance(value, int) else ".10g")
    )

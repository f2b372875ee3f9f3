"""What the terminal shows at the end of a run."""

import math
from collections import Counter
from collections.abc import Sequence

import pyarrow as pa
import pyarrow.compute as pc

from jaxslr.sweep.source import Source
from jaxslr.tables.columns import STATUS_NAMES, answer_names
from jaxslr.tables.report import Details

_DEFINITE = {"optimal", "infeasible", "unbounded", "zero_denominator"}
_LONG_LIST = 40  # of variables, ratios or constraints


class Summary:
    """Tallies of the rows seen so far."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self.counts: Counter[str] = Counter()
        self._verified = 0
        self._least, self._greatest = math.inf, -math.inf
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
            self._least, self._greatest = min(self._least, extremes["min"]), max(self._greatest, extremes["max"])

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
        variables, reported = names[: self._source.variables], names[self._source.variables :]
        zeros = {name for name in variables if name.endswith("]") and row[name] == 0 and len(variables) > _LONG_LIST}
        facts = [(name, _number(row[name])) for name in (*variables, "value") if name not in zeros]
        facts.append(("gap", "unknown" if row["gap"] is None else f"{row['gap']:.1e}"))
        facts.append(("verified", "yes" if row["verified"] else "no"))
        lines += _aligned(facts) + [f"  {len(zeros):,} variables that are 0 are not shown"] * bool(zeros)
        details = Details.of(table)
        lines += _section("ratios", details.ratios, " = ")
        whole = ", with the whole numbers held fixed" * any(isinstance(row[name], int) for name in variables)
        lines += _section(f"binding constraints{whole}", details.binding, "  dual ")
        return lines + ["report"] * bool(reported) + _aligned([(name, _number(row[name])) for name in reported])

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


def _section(title: str, entries: Sequence[tuple[str, float]], link: str) -> list[str]:
    """The entries under a title. Of a long list it shows the largest, in their order."""
    by_size = sorted(range(len(entries)), key=lambda k: -abs(entries[k][1]))
    shown = [(entries[k][0], _number(entries[k][1])) for k in sorted(by_size[:_LONG_LIST])]
    rest = [f"  {len(entries) - len(shown):,} more, which are no larger, are not shown"] * (len(shown) < len(entries))
    return [title] * bool(entries) + _aligned(shown, link) + rest


def _aligned(facts: Sequence[tuple[str, str]], link: str = " = ") -> list[str]:
    width = max((len(name) for name, _ in facts), default=0)
    return [f"  {name:{width}}{link}{fact}" for name, fact in facts]


def _number(value: float | None) -> str:
    return (
        "undefined" if value is None or math.isnan(value) else format(value, "" if isinstance(value, int) else ".10g")
    )

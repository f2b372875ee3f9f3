"""What the terminal shows at the end of a run."""

import math
from collections import Counter
from collections.abc import Callable

import pyarrow as pa
import pyarrow.compute as pc

from jaxslr.sweep.columns import STATUS_NAMES, variable_names

_DEFINITE = {"optimal", "infeasible", "unbounded", "zero_denominator"}
_LONG_LIST = 40  # of variables


class Summary:
    """Tallies of the rows seen so far."""

    def __init__(self, place: Callable[[int], str]) -> None:
        self._place = place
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
        names = variable_names(table)
        zeros = {name for name in names if name.endswith("]") and row[name] == 0 and len(names) > _LONG_LIST}
        facts = {
            name: format(row[name], "" if isinstance(row[name], int | None) else ".10g")
            for name in (*names, "value")
            if name not in zeros
        }
        facts["gap"] = "unknown" if row["gap"] is None else f"{row['gap']:.1e}"
        facts["verified"] = "yes" if row["verified"] else "no"
        width = max(map(len, facts))
        return (
            lines
            + [f"  {name:{width}} = {fact}" for name, fact in facts.items()]
            + [f"  {len(zeros):,} variables that are 0 are not shown"] * bool(zeros)
        )

    def _batch(self) -> list[str]:
        total = f"{self.counts.total():,}"
        lines = [f"{total} instances"]
        for status in sorted(self.counts, key=STATUS_NAMES.index):
            position, table = self._first[status]
            first = f"{self._place(position)}: {table['message'][0]}"
            detail = f"{self._verified:,} verified" if status == "optimal" else first
            lines.append(f"  {self.counts[status]:{len(total)},} {status} ({detail})")
        if self._least <= self._greatest:
            lines.append(f"values from {self._least:.7g} to {self._greatest:.7g}")
        return lines

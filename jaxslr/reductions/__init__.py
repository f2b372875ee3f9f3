"""The reductions, in the order in which they are applied. To add one, write a file and give it a line below.

`apply(problems, context)` returns simpler problems, one for each, and a record, which is a tree of arrays with a row
for each problem. `undo(record, findings)` carries findings about the simpler problems back. A reduction that has left
everything as it was returns None for its record, and one that keeps all points and values needs no `undo`.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from jaxslr.reductions import big_m, hidden, penalties, proportional, scaling, signs, subproblem, underflow
from jaxslr.reductions.subproblem import Restated
from jaxslr.runtime.scheduler import Context
from jaxslr.runtime.trees import PyTree
from jaxslr.search.normal import Scaled
from jaxslr.subproblems import Findings


class Reduction(NamedTuple):
    apply: Callable[[Any, Context], tuple[Any, PyTree]]
    undo: Callable[[PyTree, Findings], Findings] | None = None


REDUCTIONS = (
    Reduction(subproblem.apply, subproblem.undo),
    Reduction(underflow.apply, underflow.undo),
    Reduction(hidden.apply),
    Reduction(penalties.apply, penalties.undo),
    Reduction(big_m.apply),
    # This one turns `Restated` problems into `Scaled` ones, on which the others work.
    Reduction(scaling.apply, scaling.undo),
    Reduction(signs.apply, signs.undo),
    Reduction(proportional.apply),
)


def reduce(problems: Restated, context: Context) -> tuple[Scaled, tuple[PyTree, ...]]:
    """Return the problems as the search takes them, and each reduction's record. Raises TimeoutError."""
    reduced: Any = problems
    records = []
    for reduction in REDUCTIONS:
        reduced, record = reduction.apply(reduced, context)
        records.append(record)
    return reduced, tuple(records)


def undo(records: Sequence[PyTree], findings: Findings) -> Findings:
    """Return the findings in the terms of the user's own data."""
    for reduction, record in reversed([*zip(REDUCTIONS, records, strict=True)]):
        if reduction.undo and record is not None:
            findings = reduction.undo(record, findings)
    return findings

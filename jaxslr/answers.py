"""The answers of a batch as data, and the Result that puts them into words."""

import math
import os
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, Shaped

from jaxslr import reasons
from jaxslr.fields import Instances
from jaxslr.reasons import Cause, Reason, Reasons, Vocabulary
from jaxslr.result import Result, Status

MOST_COPIED = 2**22  # entries


class BatchTooLarge(MemoryError, ValueError):
    """The results of a batch do not fit into memory."""


class Answers(NamedTuple):
    """What the judge has said of some instances, in the user's own sense of the objective."""

    reason: Reasons  # None for a plain optimum
    x: Float[np.ndarray, "batch variables"]
    value: Float[np.ndarray, " batch"]
    bound: Float[np.ndarray, " batch"]
    nodes: Int[np.ndarray, " batch"]
    duals: Float[np.ndarray, "batch rows"]  # of A_ub, and then of A_eq
    exact: Shaped[np.ndarray, " batch"]  # an entry of `Result._exact` if the optimum is verified, and else None

    @staticmethod
    def not_started(count: int, like: Instances, maximize: bool) -> "Answers":
        """Return the answers that stand if the time runs out first. Raises BatchTooLarge.

        The points and the duals may be vast, so `in_words` fills in only those that stay without a value.
        """
        variables = like.lb.shape[1]
        rows = like.b_ub.shape[1] + like.b_eq.shape[1]
        needed = 8 * count * (variables + rows + len(Answers._fields))
        try:
            if needed > _physical_memory():  # some systems would grant it, and end the process when it is used
                raise MemoryError
            return Answers(
                reason=np.full(count, Reason(Cause.NO_POINT_IN_TIME)),
                x=np.empty((count, variables)),
                value=np.full(count, np.nan),
                bound=np.full(count, np.inf if maximize else -np.inf),
                nodes=np.zeros(count, int),
                duals=np.empty((count, rows)),
                exact=np.full(count, None),
            )
        except MemoryError:
            raise BatchTooLarge(
                f"the fields broadcast to a batch of {count:,} instances, whose results need {needed / 2**30:,.1f} GiB,"
                " and there is not so much memory. Check the batch axes, or solve it in parts."
            ) from None

    @property
    def status(self) -> Int[np.ndarray, " batch"]:
        return reasons.statuses(self.reason, Status.OPTIMAL)

    def in_words(self, inequalities: int) -> Result:
        """Return the answers as a flat Result, whose messages name the arrays of a Problem."""
        self.x[np.isnan(self.value)] = np.nan
        self.duals[np.isnan(self.value)] = np.nan
        return Result(
            status=self.status,
            message=reasons.messages(self.reason, Vocabulary()),
            x=self.x,
            value=self.value,
            bound=self.bound,
            nodes=self.nodes,
            verified=self.exact.astype(bool),
            dual_ub=_part(self.duals[:, :inequalities]),
            dual_eq=_part(self.duals[:, inequalities:]),
            _exact=self.exact,
            _conflict=reasons.translated(lambda reason: reason.conflict, self.reason, None),
            _reason=self.reason,
        )


def _part(columns: Float[np.ndarray, "batch rows"]) -> Float[np.ndarray, "batch rows"]:
    """Return some columns as an array of their own, unless they are too many to be worth a copy."""
    return np.ascontiguousarray(columns) if columns.size <= MOST_COPIED else columns


def _physical_memory() -> float:
    """Return the machine's bytes of memory, or infinity if the system does not say."""
    try:
        pages = os.sysconf("SC_PHYS_PAGES")
        return pages * os.sysconf("SC_PAGE_SIZE") if pages > 0 else math.inf
    except (AttributeError, ValueError, OSError):
        return math.inf

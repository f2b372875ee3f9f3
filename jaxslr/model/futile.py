"""Uses of max, min and abs that can never work, since the model gains by making the term other than it is."""

from typing import Any

import numpy as np

from jaxslr.model import constraints
from jaxslr.model.constraints import EQUALITY, INEQUALITY
from jaxslr.model.draft import Draft

_RULE = "a max or an abs works only where less of it is better, and a min where more is"


def futile_term(draft: Draft) -> str | None:
    """A complaint about the first such term, if all instances have it. A NaN could have either sign."""
    if not draft.hidden:
        return None
    with np.errstate(all="ignore"):
        arrays = draft.arrays()
    fields = arrays.fields
    epigraphs = draft.hidden.epigraphs()
    first = draft.hidden.first

    def always(mask: np.ndarray, rank: int) -> Any:
        return mask.all(tuple(range(mask.ndim - rank)))

    in_ratios = ~always((fields["num"] == 0) & (fields["den"] == 0), 2).all(0)[first:]
    gains = fields["c"][..., first:] * epigraphs.signs * (-1 if draft.sense == "max" else 1) < 0
    for k in np.flatnonzero(always(gains, 1) & ~in_ratios)[:1]:
        return f"{draft.sense}imize: the objective gains by {epigraphs.texts[k]} being other than it is; {_RULE}"
    in_equality = always(fields["A_eq"] != 0, 2)
    alone = in_equality[:, first:] & (in_equality.sum(1) == 1)[:, None]
    for kind, wrong in ((INEQUALITY, always(epigraphs.against(fields["A_ub"]), 2)), (EQUALITY, alone)):
        for row, k in np.argwhere(wrong & (arrays.sign_of[kind] < 0)[:, None])[:1]:
            text = constraints.text_of(draft.of_kind(kind), row)
            return f'in "{text}", {epigraphs.texts[k]} is limited from the wrong side; {_RULE}. Use a binary variable'
    return None

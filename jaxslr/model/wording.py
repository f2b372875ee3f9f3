"""The solver's messages in a model's own terms: its variables, ratios and constraints, in place of array entries."""

import re
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from jaxslr.epigraphs import POLE
from jaxslr.model import constraints, forms
from jaxslr.model.conflicts import conflict_messages
from jaxslr.model.draft import Draft
from jaxslr.model.poser import Posed
from jaxslr.result import Result, Status
from jaxslr.steps.results import CLASH

NOT_POSITIVE = "The denominator of {} can be negative. Keep it positive, or put abs() around the whole ratio."
NO_SIGN = (
    "The denominator in the constraint {} can be zero or change sign. "
    "Add a bound or a linear constraint that keeps it to one side of zero, or multiply it out."
)
UNDEFINED = (
    "The denominator in the constraint {} is zero at the best point, which is given all the same. "
    "If that plan is acceptable, multiply the constraint out."
)
UNSETTLED = {
    Status.TIME_LIMIT: "The time limit came before the denominator in the constraint {} was checked. Raise time_limit.",
    Status.NUMERICAL_ERROR: "The denominator in the constraint {} could not be checked. Multiply the constraint out.",
}

_PLACE = re.compile(r"\b(x|c|lb|ub|weights|num0?|den0?|[Ab]_ub|[Ab]_eq|[Rr]atio)[\[ ](\d+)(?:, (\d+)\]|\])?")
_TERMS = {
    "x": "{item}",
    "c": "the coefficient of {item} in the objective",
    "lb": "the lower bound of {item}",
    "ub": "the upper bound of {item}",
    "ratio": "ratio {item}",
    "weights": "the weight of {item}",
    "num": "the coefficient of {variable} in the numerator of {item}",
    "den": "the coefficient of {variable} in the denominator of {item}",
    "num0": "the constant in the numerator of {item}",
    "den0": "the constant in the denominator of {item}",
    **dict.fromkeys(["a_ub", "a_eq"], "the coefficient of {variable} in {item}"),
    **dict.fromkeys(["b_ub", "b_eq"], "the limit in {item}"),
}


def explained(result: Result, posed: Posed) -> Result:
    """A flat result with its messages in the model's own terms."""
    if (result.status == Status.OPTIMAL).all():
        return result
    signs = posed.signs
    draft = posed.draft
    status = result.status.copy()
    messages = result.message.copy()
    marked = status == Status.ZERO_DENOMINATOR
    by_solver = np.ones(len(status), bool)
    count = len(constraints.numbers(draft.signed))
    causes = [
        (signs.value == 0, Status.ZERO_DENOMINATOR, None),
        (signs.undefined, Status.ZERO_DENOMINATOR, UNDEFINED),
        *((signs.failure == code, code, text) for code, text in UNSETTLED.items()),
    ]
    for where, code, text in causes:
        where = marked[:, None] & np.broadcast_to(where, (len(status), count))
        first = where.argmax(1) if count else np.zeros(len(status), int)
        for k in np.unique(first[any_row := where.any(1)]).tolist():
            chosen = any_row & (first == k)
            quote = constraints.text_of(draft.signed, k)
            status[chosen], messages[chosen] = (code, text.format(quote)) if text else _without_sign(draft, k, quote)
            by_solver[chosen] = False
    clashing = np.array([text.startswith(CLASH) for text in messages.tolist()]) & by_solver
    if clashing.any():
        messages[clashing] = conflict_messages(posed, result, np.flatnonzero(clashing))
    said = messages[by_solver := by_solver & ~clashing].tolist()
    renamed = _reworded(set(said), draft)
    messages[by_solver] = [renamed[text] for text in said]
    return replace(result, status=status, message=messages)


def _without_sign(draft: Draft, k: int, quote: str) -> tuple[Status, str]:
    """The status and the message where the denominator k has no sign that it may have."""
    rows, member = constraints.find(draft.signed, k)
    terms = forms.gathered(rows.den or {}, np.array([member]))
    if hidden := draft.hidden.within(terms):
        return Status.INVALID_DATA, f"{POLE.format(draft.hidden.texts()[hidden[0]])} It is in {quote}."
    return Status.ZERO_DENOMINATOR, (NOT_POSITIVE if rows.kind == constraints.DIVISOR else NO_SIGN).format(quote)


def _reworded(messages: Iterable[str], draft: Draft) -> dict[str, str]:
    """Each message about the draft's Problem, for someone who has seen only the model."""
    hidden = draft.hidden.texts()
    variables = [*draft.symbols.column_names(), *hidden]

    def item(field: str, k: int) -> str:
        if field in ("x", "c", "lb", "ub"):
            return variables[k]
        if field.endswith(("_ub", "_eq")):
            return constraints.text_of(draft.of_kind(field[-2:]), k)
        for ratios in draft.ratios:
            if k < len(ratios.members):
                return ratios.texts(k)
            k -= len(ratios.members)
        return "0"

    def term(place: re.Match[str]) -> str:
        field = place[1].lower()
        text = _TERMS[field].format(item=item(field, int(place[2])), variable=variables[int(place[3] or 0)])
        return text[0].upper() + text[1:] if field != "x" and (place.start() == 0 or place[1] == "Ratio") else text

    def translated(message: str) -> str:
        own = min((start for text in hidden if (start := message.find(text)) >= 0), default=len(message))
        text = re.sub(r"^c0\b", "The objective's constant", message[:own].replace("lb and ub", "the bounds"))
        if text.startswith("weights[") and "NaN" in text and draft.objective.reduce != "sum":
            text += " A factor of a max or a min must also keep the sign that it has at the defaults."
        return _PLACE.sub(term, text) + message[own:]  # from a hidden variable's term on, it quotes the model already

    return {message: translated(message) for message in messages}

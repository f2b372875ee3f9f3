"""The solver's messages in a model's own terms: its variables, ratios and constraints, in place of array entries."""

import re
from collections.abc import Iterable

from jaxslr.model import constraints
from jaxslr.model.draft import Draft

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


def reworded(messages: Iterable[str], draft: Draft) -> dict[str, str]:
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
        return _PLACE.sub(term, text) + message[own:]  # from a hidden variable's term on, it quotes the model already

    return {message: translated(message) for message in messages}

"""`jaxslr export`: from its arguments to the LP file of one instance."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxslr.cli.request import check_not_input, check_output
from jaxslr.cli.sources import load_model, parse_setting
from jaxslr.io.output import replacing
from jaxslr.io.spelling import canonical, shortened
from jaxslr.model import Model
from jaxslr.model.answers.export import lp_lines
from jaxslr.model.answers.scenarios import parameter_name
from jaxslr.model.posing.poser import Posed
from jaxslr.options import NEVER


def run_export(
    model: Path, file: Path, maximize: str | None, minimize: str | None, settings: Sequence[tuple[str, str]]
) -> None:
    """Write the instance of a model that the settings give. Raises ValueError with the cause."""
    check_output("export to", file, [".lp"])
    loaded = load_model(model, maximize, minimize)
    if not loaded:
        raise ValueError(f"{model} holds arrays; only a model or a base can be exported")
    check_not_input("export to", file, [model, *loaded._digests])
    try:
        posed = _instance(loaded, settings)
        with replacing(file.resolve()) as output:
            output.writelines(f"{line}\n".encode() for line in lp_lines(posed))
    except ValueError as error:
        raise ValueError(f"{model}: {error}") from None


def _instance(model: Model, settings: Sequence[tuple[str, str]]) -> Posed:
    """Pose one instance. Under `for_each`, a setting of the index says which."""
    poser = model._poser
    each = poser.each
    given: dict[str, float] = {}
    for text, value in settings:
        if each and canonical(text) == each.name:
            name = each.name
            number: float = each.set.position(value)
        else:
            name = parameter_name(poser, text)
            _, number = parse_setting(f"{text}={value}")
        if name in given:
            raise ValueError(f"{shortened(name)} is set twice")
        given[name] = number
    if each and each.name not in given and len(each.set) > 1:
        raise ValueError(f"it has an instance for each {each.name}; choose one, as in --set {each.name}={each.set[0]}")
    member = int(given.pop(each.name, 0)) if each else 0
    return model._shaped_by(given)._poser.pose(given, NEVER, (), np.array([member]))

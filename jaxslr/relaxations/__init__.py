"""One file for each method. Its `RELAXATION` says what it needs, and those in `options.METHODS` can be asked for."""

from importlib import import_module

from jaxslr.fields import Traits
from jaxslr.options import METHODS
from jaxslr.relaxations import bands, level, submodular
from jaxslr.relaxations.interface import Relaxation, always

DEFAULT = "outcome"  # it takes any instance


def candidates(method: str, traits: Traits) -> list[Relaxation]:
    """The relaxations to offer an instance to, in order. The last takes any instance that it does not refuse."""
    if traits.worst:
        return [level.RELAXATION, bands.RELAXATION]
    known = {name: import_module(f"{__name__}.{name}").RELAXATION for name in METHODS if name != "auto"}
    first = [submodular.RELAXATION] if traits.integers else []  # it takes what no other can
    if method == "auto":
        return [*first, *(known[name] for name in known if name != DEFAULT), known[DEFAULT]]
    chosen = known[method]._replace(excels=always)
    return [*first, chosen, known[DEFAULT]] if chosen.takes else [*first, chosen]

"""Bounds on a box: one file for each method, and the mathematics that the methods share.

    outcome      boxes of the numerators; the default. It has `low_rank`, `secants` and `singular` for special
                 cases, and hands many ratios on to `corners`, whose last digits come from `curvature`.
    variable     boxes of the variables, for few variables and many ratios
    paper        the method of Ding, Liu and Li
    logit        binary picks that only add to each denominator, as in assortments and market shares
    level        the largest ratio alone
    bands        the largest ratio beside a linear term or integers

A method's `RELAXATION` says what it needs. `interface` holds the types that go in and come out, and
`chords`, `charnes_cooper` and `integers` the shared mathematics.
"""

from functools import partial
from importlib import import_module

from jaxslr.fields import Traits
from jaxslr.options import METHODS
from jaxslr.relaxations import bands, level, logit
from jaxslr.relaxations.interface import Relaxation, always

DEFAULT = "outcome"  # it takes any instance


def candidates(method: str, traits: Traits) -> list[Relaxation]:
    """Return the relaxations to offer an instance to, in order. The last takes any that it does not refuse."""
    if traits.is_worst_ratio:
        return [level.RELAXATION, bands.RELAXATION]
    if method == "auto":
        specialists = [_named(name) for name in METHODS if name not in ("auto", DEFAULT)]
        first = [logit.RELAXATION] if traits.integers else []
        return [*first, *specialists, _named(DEFAULT)]
    only_if_needed = logit.RELAXATION._replace(takes=partial(logit.takes, chosen_freely=False))
    first = [only_if_needed] if traits.integers else []
    chosen = _named(method)._replace(excels=always)
    if chosen.takes is None:
        return [*first, chosen]
    return [*first, chosen, _named(DEFAULT)]


def _named(method: str) -> Relaxation:
    return import_module(f"{__name__}.{method}").RELAXATION

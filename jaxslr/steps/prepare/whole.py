"""What integers add to the preparation: whole bounds, equalities that no whole numbers meet, and regularity."""

import numpy as np
from jaxtyping import Bool

from jaxslr.batches import stretched
from jaxslr.fields import Instances, Traits, distinct, repeated
from jaxslr.relaxations import submodular
from jaxslr.relaxations.presolved import Largest, Presolved
from jaxslr.result import Status
from jaxslr.steps.results import Verdict, verdict
from jaxslr.tolerances import FEASIBLE, VAST_EDGE

NO_WHOLE_POINT = (
    "The constraints can be met, but not with whole numbers. Loosen one, or let a variable take fractional values."
)
IRREGULAR = "A pole or an open region keeps these integers from a direct search."  # see `integers.pieces`
DECIMALS = 1e4  # coefficients with no more places are whole multiples of something


def rounded(instances: Instances, traits: Traits) -> tuple[Instances, list[Verdict]]:
    """The instances with whole bounds on their integers, and the verdict on those that plainly have no whole point."""
    if not traits.integers:
        return instances, []
    count = len(instances.c0)
    given = distinct(instances)
    whole = traits.whole(given.lb.shape[1])
    lb = np.where(whole, np.ceil(given.lb) + 0.0, given.lb)
    ub = np.where(whole, np.floor(given.ub), given.ub)
    impossible = stretched((lb > ub).any(1) | _indivisible(given, whole), count)
    given = given._replace(lb=lb, ub=ub if (lb <= ub).all() else np.maximum(lb, ub))
    return repeated(given, count), [verdict(impossible, Status.INFEASIBLE, NO_WHOLE_POINT)]


def _indivisible(given: Instances, whole: Bool[np.ndarray, " variables"]) -> Bool[np.ndarray, " #batch"]:
    """Whether an equality of integers has a side that is no multiple of its coefficients' greatest common divisor.

    A search would take for ever to find that out. Decimals count as meant, and not as rounded to binary.
    """
    digits = np.rint(DECIMALS * given.A_eq)
    exact = ((digits / DECIMALS == given.A_eq) & (np.abs(digits) < 2**53) & (whole | (digits == 0))).all(2)
    multiple = DECIMALS * given.b_eq / np.gcd.reduce(np.where(exact[..., None], digits, 0).astype(np.int64), axis=2)
    return (np.abs(multiple - np.rint(multiple)) > FEASIBLE * (1 + np.abs(multiple))).any(1)


def irregular(presolved: Presolved, undefined: list[Verdict]) -> list[Verdict]:
    """The verdicts on the denominators of instances with integers. Only whole points matter, so most are put off."""
    least, greatest = presolved.den_range.swapaxes(0, 1)
    on_integers = ~(presolved.objective.den * (np.asarray(presolved.step) == 0)[:, None])[..., :-1].any(2)
    tame = (presolved.steady | on_integers & (greatest < VAST_EDGE * least)).all(1)
    if isinstance(presolved.objective, Largest):
        tame = (least > 0).all(1)
    elif not tame.all():
        tame |= submodular.takes(presolved)
    regular = presolved.compact & tame
    for each in undefined:
        regular[each.index] = False
    empty = [each for each in undefined if each.status == Status.INFEASIBLE]
    return [*empty, verdict(~regular, Status.NUMERICAL_ERROR, IRREGULAR)]

"""Writing a proof. The checker follows along, so every step holds, and every bound is the one that it will compute."""

import math
from fractions import Fraction
from typing import Any, NamedTuple

import flint

from jaxslr.options import Deadline
from jaxslr.proof.checker import MOST_BYTES, Case, Checker, Form, ProofError

NEARLY_CANCELLED = 1e-7  # a rest this far below its terms was meant to be zero
MOST_BITS = 13_000
BYTES_PER_NUMBER = 40  # about, with its name


class Plane(NamedTuple):
    """A plane below one ratio. It is written only if some step uses it."""

    of: str  # the shifted numerator
    a: Fraction
    b: Fraction
    k: Fraction


Multipliers = dict[str | Plane, float]


class Writer:
    """The steps so far. Raises ValueError once the time is up, or the proof is too long to be checked."""

    def __init__(self, checker: Checker, deadline: Deadline) -> None:
        self.checker = checker
        self.steps: list[dict[str, Any]] = []
        self._deadline = deadline
        self._plane_names: dict[Plane, str] = {}
        self._numbers = 0

    @property
    def case(self) -> Case:
        return self.checker.case

    def seconds_left(self) -> float:
        if self._deadline.overdue > 0:
            raise ValueError("the time limit came before the proof was complete")
        return -self._deadline.overdue

    def write(self, rule: str, **step: Any) -> None:
        """Add a step whose numbers are known."""
        texts = {key: as_text(value) if isinstance(value, Fraction) else value for key, value in step.items()}
        self.checker.apply({"rule": rule, **texts})
        self._record({"rule": rule, **texts})

    def combine(self, name: str, is_lower: bool, suggested: Multipliers) -> bool:
        """Add the bound that these multipliers prove, if it is news. Return whether it closes the case."""
        case = self.case
        multipliers = {self._named(key): short(value) for key, value in suggested.items() if value}
        # Rounding may have given a multiplier the sign of a limit that is not there.
        multipliers = {key: y for key, y in multipliers.items() if case.ranges[key][(y > 0) != is_lower] is not None}
        try:
            proven = case.bound(name, is_lower, multipliers)
        except ProofError:
            multipliers = _cancelling(case, name, multipliers)
            try:
                proven = case.bound(name, is_lower, multipliers)
            except ProofError:
                return False

        value = _rounded(proven, is_lower)
        known = case.ranges[name][not is_lower]
        if known is not None and (value <= known if is_lower else value >= known):
            return False
        by = {key: as_text(y) for key, y in multipliers.items()}
        self._record(
            {"rule": "combine", "of": name, "is": ">=" if is_lower else "<=", "value": as_text(value), "by": by}
        )
        case.narrow(name, *((value, None) if is_lower else (None, value)))
        self.checker.leave_closed_cases()
        return case.is_closed

    def _named(self, key: str | Plane) -> str:
        """Return a quantity's name. A plane that this case does not have yet is written first."""
        if isinstance(key, str):
            return key
        name = self._plane_names.get(key)
        if name is None or name not in self.case.ranges:
            name = self._plane_names.setdefault(key, f"P{len(self._plane_names)}")
            self.write("plane", name=name, **key._asdict())
        return name

    def _record(self, step: dict[str, Any]) -> None:
        self.seconds_left()
        self.steps.append(step)
        self._numbers += len(step) + len(step.get("by", ()))
        if BYTES_PER_NUMBER * self._numbers > MOST_BYTES:
            raise ValueError(f"it would be longer than the {MOST_BYTES:,} bytes that the checker reads")


def short(value: float, digits: int = 14) -> Fraction:
    """Return a decimal of so many digits that is near the value."""
    return Fraction(f"{value:.{digits - 1}e}")


def as_text(value: Fraction) -> str:
    """Return a number exactly: as a decimal if that is short, and else as a fraction."""
    if max(value.numerator.bit_length(), value.denominator.bit_length()) > MOST_BITS:
        raise ValueError("it needs numbers of some 4,000 digits, which is more than the checker reads")
    if value.denominator == 1 and abs(value) < 10**17:
        return str(value)
    if 1e-300 < abs(value) < 1e300:
        decimal = repr(float(value))
        if Fraction(decimal) == value:
            return decimal
    return str(value)


def _rounded(bound: Fraction, is_lower: bool) -> Fraction:
    """Return a short number that a bound implies."""
    outward = -math.inf if is_lower else math.inf
    nearest = float(bound)
    value = Fraction(repr(nearest))
    while value > bound if is_lower else value < bound:
        nearest = math.nextafter(nearest, outward)
        value = Fraction(repr(nearest))
    return value


def _cancelling(case: Case, name: str, multipliers: Form) -> Form:
    """Return the multipliers, moved so that they cancel exactly each open variable that they nearly cancel."""
    rest = case.rest(name, multipliers)
    forms = {key: case.rest(key, {}) for key in sorted(multipliers, key=lambda key: abs(multipliers[key]))}
    system = []
    for variable, left in rest.items():
        coefficients = [form.get(variable, Fraction(0)) for form in forms.values()]
        terms = sum(abs(multipliers[key] * coefficient) for key, coefficient in zip(forms, coefficients))
        if None in case.ranges[variable] and terms and abs(left) <= NEARLY_CANCELLED * terms:
            system.append([flint.fmpq(*entry.as_integer_ratio()) for entry in (*coefficients, left)])
    if not system:
        return multipliers

    echelon, rank = flint.fmpq_mat(system).rref()
    keys = list(forms)
    moved = dict(multipliers)
    for *row, change in echelon.tolist()[:rank]:
        pivot = next((key for key, entry in zip(keys, row) if entry), None)
        if pivot:
            moved[pivot] += Fraction(int(change.p), int(change.q))
    return moved

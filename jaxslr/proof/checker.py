"""Checks a proof of the global optimum of a sum of linear ratios, in exact arithmetic. Usage: checker.py FILE.json

This file stands alone, and uses only Python's standard library. Of the proof it trusts nothing but the problem:

    min or max   sum_i weights[i] * (num[i].x + num0[i]) / (den[i].x + den0[i])  +  c.x + c0
    subject to   A_ub x <= b_ub,   A_eq x = b_eq,   lb <= x <= ub,   x[j] whole where integrality[j] is 1

A proof claims that its point is feasible, that the region is bounded and no denominator is zero on it, and that no
point is as good as its bound. Or else it has neither point nor bound, and claims that the region is empty.

The steps reason about a *case*, which is a set of points, at first the whole region. For each *quantity* they keep a
range that holds throughout the case. The quantities are these, and those that `shift` and `plane` add:

    x0, x1, ...          the variables                 ub0, ..., eq0, ...   the left sides of the rows
    N0, ... and D0, ...  each ratio's numerator times its weight, and its denominator
    t0, ...              N / D                         f                    the objective, sum t + c.x + c0
    one                  the constant 1                zero                 the constant 0

To maximise is to minimise the negative, so N, t, f and the bound then have their signs turned. A case is *closed* once
some range is empty, for then it has no point. The proof is complete when every case is closed. The rules:

combine   Write a quantity q as sum_k y_k q_k + r, for given multipliers y. The rest r is linear in x, t and one. Each
          term has a least and a greatest value on its range, and their sums bound q. A whole variable's bound is
          rounded inward.
split     Either q <= v or q >= v; for a whole variable, either q <= floor(v) or q >= floor(v) + 1. The steps go on in
          the first case, and in the second once the first is closed.
assume    Keep only the points with f <= bound, since the claim is that there are none. Every variable must have a
          finite range by now, and every denominator a range without zero, so those are proven without the assumption.
shift     Name the quantity M = N - s D, for a given s. Where D is negative, N and D are both turned, here and below.
plane     From D > 0 and a^2 <= M <= b^2, with a, b >= 0, follows t >= s + 2 k r - k^2 D for any k, where
          r = (M + a b) / (a + b). For r is the chord of sqrt(M), so 0 <= r <= sqrt(M), and
          t - s = M / D >= r^2 / D >= 2 k r - k^2 D, because (r - k D)^2 >= 0. It names the difference, which is >= 0.
"""

import json
import math
import re
import sys
from collections import defaultdict
from decimal import Decimal
from fractions import Fraction
from typing import Any, NamedTuple

VERSION = 1
MOST_BYTES = 2**28
MOST_OPEN_CASES = 1000
FIELDS = "num num0 den den0 weights c c0 A_ub b_ub A_eq b_eq lb ub sense integrality".split()  # noqa: SIM905
NUMBER = re.compile(r"-?\d{1,4000}(/[1-9]\d{0,4000}|(\.\d{1,200})?(e[-+]?\d{1,3})?)", re.ASCII)

Form = dict[str, Fraction]  # a linear combination of quantities
End = Fraction | None  # of a range; None is infinite


class ProofError(ValueError):
    """The proof does not hold, for this reason."""


def require(holds: object, otherwise: str) -> None:
    if not holds:
        raise ProofError(otherwise)


def number(text: Any) -> Fraction:
    require(isinstance(text, str) and NUMBER.fullmatch(text), f"{text!r:.40} is not a number in quotes")
    return Fraction(text)


def listed(items: Any, length: int, name: str) -> list[Any]:
    require(isinstance(items, list) and len(items) == length, f"{name} must be a list of {length}")
    return items


class Shift(NamedTuple):
    """What a quantity M = sign * (N - s D) is made of."""

    ratio: int
    s: Fraction
    sign: int


class Case:
    """A set of points, with what is known throughout it."""

    def __init__(self) -> None:
        self.ranges: dict[str, tuple[End, End]] = {}
        self.forms: dict[str, Form] = {}  # of all quantities but x, t and one; each uses only earlier ones
        self.shifts: dict[str, Shift] = {}
        self.whole: set[str] = set()
        self.is_closed = False

    def copy(self) -> "Case":
        twin = Case()
        twin.ranges = dict(self.ranges)
        twin.forms = dict(self.forms)
        twin.shifts = dict(self.shifts)
        twin.whole = self.whole
        return twin

    def add(self, name: str, form: Form | None, low: End = None, high: End = None) -> None:
        """Bring in a quantity."""
        require(isinstance(name, str) and name not in self.ranges, f"the name {name!r:.40} is taken, or is no text")
        if form is not None:
            self.forms[name] = form
        self.ranges[name] = (None, None)
        self.narrow(name, low, high)

    def narrow(self, name: str, low: End, high: End) -> None:
        """Take in new bounds on a quantity."""
        low = max((end for end in (low, self.ranges[name][0]) if end is not None), default=None)
        high = min((end for end in (high, self.ranges[name][1]) if end is not None), default=None)
        if name in self.whole:
            low = None if low is None else Fraction(math.ceil(low))
            high = None if high is None else Fraction(math.floor(high))
        self.ranges[name] = (low, high)
        self.is_closed |= low is not None and high is not None and low > high

    def rest(self, name: str, multipliers: Form) -> Form:
        """Return the quantity less the combination, in terms of x, t and one."""
        rest: Form = defaultdict(Fraction, {name: Fraction(1)})
        for other, multiplier in multipliers.items():
            rest[other] -= multiplier
        for defined in reversed(self.forms):
            factor = rest.pop(defined, 0)
            if factor:
                for other, coefficient in self.forms[defined].items():
                    rest[other] += factor * coefficient
        return rest

    def bound(self, name: str, is_lower: bool, multipliers: Form) -> Fraction:
        """Return the lower or the upper bound on a quantity that these multipliers prove."""
        total = Fraction(0)
        for other, factor in [*multipliers.items(), *self.rest(name, multipliers).items()]:
            if factor:
                low, high = self.ranges[other]
                end = low if (factor > 0) == is_lower else high
                if end is None:
                    raise ProofError(f"it needs an end of the range of {other!r:.40}, which is infinite")
                total += factor * end
        return total

    def sign(self, ratio: int) -> int:
        """Return the sign of a denominator."""
        low, high = self.ranges[f"D{ratio}"]
        is_positive = low is not None and low > 0
        require(is_positive or (high is not None and high < 0), f"D{ratio} is not known to keep clear of zero")
        return 1 if is_positive else -1


class Checker:
    """A proof, part of the way through its steps. Anything that does not hold raises ProofError."""

    def __init__(self, problem: Any, point: Any, bound: Any) -> None:
        require(isinstance(problem, dict) and sorted(problem) == sorted(FIELDS), f"a problem has {', '.join(FIELDS)}")
        require(problem["sense"] in ("min", "max"), "the sense must be min or max")
        self.sense = 1 if problem["sense"] == "min" else -1
        self.variables = len(problem["c"])
        self.ratios = len(problem["weights"])
        self.case = self._region(problem)
        self.waiting: list[Case] = []
        self.cutoff = None if bound is None else self.sense * number(bound)
        require((point is None) == (bound is None), "it must have a point and a bound, or neither")
        self.value = None if point is None else self._value_at(point)

    def _region(self, problem: dict[str, Any]) -> Case:
        """Return the case of all feasible points."""
        n = self.variables
        one = Fraction(1)
        case = Case()

        def form(field: str, slopes: Any, constant: Any = "0", factor: Fraction | int = 1) -> Form:
            terms = {f"x{j}": number(slope) for j, slope in enumerate(listed(slopes, n, field))}
            return {name: factor * value for name, value in (terms | {"one": number(constant)}).items() if value}

        def rows(*fields: str) -> Any:
            return enumerate(zip(*(listed(problem[field], len(problem[fields[0]]), field) for field in fields)))

        def end(text: Any) -> End:
            return None if text is None else number(text)

        case.add("one", None, one, one)
        case.add("zero", {}, 0 * one, 0 * one)
        for j, (_, low, high, is_whole) in rows("c", "lb", "ub", "integrality"):
            require(is_whole in ("0", "1"), 'integrality must hold "0" or "1"')
            if is_whole == "1":
                case.whole.add(f"x{j}")
            case.add(f"x{j}", None, end(low), end(high))
        for k, (slopes, limit) in rows("A_ub", "b_ub"):
            case.add(f"ub{k}", form("a row of A_ub", slopes), None, end(limit))
        for k, (slopes, limit) in rows("A_eq", "b_eq"):
            case.add(f"eq{k}", form("a row of A_eq", slopes), number(limit), number(limit))
        for i, (weight, num, num0, den, den0) in rows("weights", "num", "num0", "den", "den0"):
            case.add(f"N{i}", form("a row of num", num, num0, self.sense * number(weight)))
            case.add(f"D{i}", form("a row of den", den, den0))
            case.add(f"t{i}", None)
        ratios = {f"t{i}": one for i in range(self.ratios)}
        case.add("f", ratios | form("c", problem["c"], problem["c0"], self.sense))
        return case

    def _value_at(self, point: Any) -> Fraction:
        """Return f at a point, which must be feasible and worse than the bound."""
        values = {f"x{j}": number(text) for j, text in enumerate(listed(point, self.variables, "the point"))}
        values["one"] = Fraction(1)
        for name, (low, high) in self.case.ranges.items():
            if name in self.case.forms:
                values[name] = sum((k * values[other] for other, k in self.case.forms[name].items()), Fraction(0))
            elif name.startswith("t"):
                require(values[f"D{name[1:]}"], f"the point makes D{name[1:]} zero")
                values[name] = values[f"N{name[1:]}"] / values[f"D{name[1:]}"]
            value = values[name]
            require((low is None or low <= value) and (high is None or value <= high), f"the point violates {name}")
            require(name not in self.case.whole or value.denominator == 1, f"the point's {name} is not whole")
        require(self.cutoff is not None and self.cutoff < values["f"], "the point is as good as the bound")
        return values["f"]

    @property
    def is_complete(self) -> bool:
        return self.case.is_closed and not self.waiting

    def apply(self, step: dict[str, Any]) -> None:
        """Check one step, and go on to the next open case if it closes this one."""
        require(not self.is_complete, "every case is closed already")
        rules = dict(
            combine=self._combine, split=self._split, assume=self._assume, shift=self._shift, plane=self._plane
        )
        require(step["rule"] in rules, "there is no such rule")
        rules[step["rule"]](step)
        self.leave_closed_cases()

    def leave_closed_cases(self) -> None:
        while self.case.is_closed and self.waiting:
            self.case = self.waiting.pop()

    def _known(self, name: Any) -> str:
        require(isinstance(name, str) and name in self.case.ranges, f"there is no quantity {name!r:.40}")
        return name

    def _combine(self, step: dict[str, Any]) -> None:
        name = self._known(step["of"])
        multipliers = {self._known(other): number(text) for other, text in step["by"].items()}
        require(step["is"] in (">=", "<="), "it must show >= or <=")
        claimed = number(step["value"])
        if step["is"] == ">=":
            require(self.case.bound(name, True, multipliers) >= claimed, "its multipliers do not prove that much")
            self.case.narrow(name, claimed, None)
        else:
            require(self.case.bound(name, False, multipliers) <= claimed, "its multipliers do not prove that much")
            self.case.narrow(name, None, claimed)

    def _split(self, step: dict[str, Any]) -> None:
        name = self._known(step["of"])
        at = number(step["at"])
        require(len(self.waiting) < MOST_OPEN_CASES, f"it has more than {MOST_OPEN_CASES} cases open")
        second = self.case.copy()
        second.narrow(name, Fraction(math.floor(at) + 1) if name in self.case.whole else at, None)
        self.waiting.append(second)
        self.case.narrow(name, None, at)

    def _assume(self, _step: dict[str, Any]) -> None:
        require(self.cutoff is not None, "there is no bound to assume")
        for j in range(self.variables):
            require(None not in self.case.ranges[f"x{j}"], f"x{j} is not known to be bounded")
        for i in range(self.ratios):
            self.case.sign(i)
        self.case.narrow("f", None, self.cutoff)

    def _shift(self, step: dict[str, Any]) -> None:
        i = step["ratio"]
        require(type(i) is int and 0 <= i < self.ratios, "there is no such ratio")
        s = number(step["s"])
        sign = self.case.sign(i)
        self.case.add(step["name"], {f"N{i}": Fraction(sign), f"D{i}": -sign * s})
        self.case.shifts[step["name"]] = Shift(i, s, sign)

    def _plane(self, step: dict[str, Any]) -> None:
        name = self._known(step["of"])
        require(name in self.case.shifts, f"{name!r:.40} is no shifted numerator")
        i, s, sign = self.case.shifts[name]
        a = number(step["a"])
        b = number(step["b"])
        k = number(step["k"])
        low, high = self.case.ranges[name]
        require(a >= 0 and b > 0, "it needs a >= 0 and b > 0")
        is_within = low is not None and high is not None and a * a <= low and high <= b * b
        require(is_within, f"{name!r:.40} is not known to lie between a^2 and b^2")
        slope = 2 * k / (a + b)
        difference = {f"t{i}": Fraction(1), name: -slope, f"D{i}": sign * k * k, "one": -s - slope * a * b}
        self.case.add(step["name"], difference, Fraction(0))


def check(proof: Any) -> str:
    """Return in words what a proof has proven. Raises ProofError, and names the step, if it does not hold."""
    place = "the proof"
    try:
        require(proof["version"] == VERSION, f"it is not of version {VERSION}, which this checker reads")
        problem = proof["problem"]
        checker = Checker(problem, proof["point"], proof["bound"])
        for count, step in enumerate(listed(proof["steps"], len(proof["steps"]), "steps"), 1):
            place = f"step {count}"
            checker.apply(step)
    except ProofError as error:
        raise ProofError(f"{place} fails: {error}") from None
    except (KeyError, TypeError, AttributeError) as error:
        raise ProofError(f"{place} is malformed ({error!r:.80})") from None
    require(checker.is_complete, "the steps end while a case is still open")

    size = (
        f"ratios {checker.ratios}, variables {checker.variables}, whole {len(checker.case.whole)},"
        f" inequalities {len(problem['b_ub'])}, equalities {len(problem['b_eq'])}"
    )
    if checker.value is None or checker.cutoff is None:
        return f"proven for the problem ({size}): no point satisfies its constraints"
    goal, side = ("minimum", "above") if checker.sense == 1 else ("maximum", "below")
    return (
        f"proven for the problem ({size}): its region is bounded, no denominator is zero on it, and its {goal} is"
        f" {side} {proof['bound']}. The point is feasible, with a value of about {about(checker.sense * checker.value)}"
        f" and a gap of about {about(checker.value - checker.cutoff):.3g}"
    )


def about(value: Fraction) -> Decimal:
    return Decimal(f"{Decimal(value.numerator) / value.denominator:.15g}")


def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Return a JSON object. One with a name twice could show a reader another problem than the one that is checked."""
    require(len(dict(pairs)) == len(pairs), "a name is given twice in one object")
    return dict(pairs)


def main(path: str) -> int:
    """Check a file, print one line, and return the exit code."""
    try:
        with open(path, "rb") as file:
            content = file.read(MOST_BYTES + 1)
        require(len(content) <= MOST_BYTES, f"the file has more than {MOST_BYTES:,} bytes")
        print(check(json.loads(content, object_pairs_hook=without_repeats)))
        return 0
    except (OSError, ValueError) as error:
        cause = f"{error}" if isinstance(error, ProofError) else f"the file cannot be read as JSON ({error})"
    except (RecursionError, MemoryError):
        cause = "the file is too large, or nested too deeply"
    print("not proven:", " ".join(cause.split()), file=sys.stderr)
    return 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1]) if len(sys.argv) == 2 else "usage: checker.py FILE.json")

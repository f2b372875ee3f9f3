"""The steps before any split: a box around the region, the sign of each denominator, and a shift for each ratio."""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxslr.proof.checker import ProofError
from jaxslr.proof.program import Program
from jaxslr.proof.writer import Multipliers, Plane, Writer, short

FEW_VARIABLES = 200  # up to this many, even a finite bound is worth an LP
TILT = 1e-6  # of a cost toward the open sides, so that rounding leaves no rest there with the wrong sign
MOST_PASSES = 3  # over the variables' ranges
MARGINS = (0.1, 1e3, 1e6)  # by which a shift may lie below its ratio, in that ratio's range
DINKELBACH_STEPS = 50
ROOT_MARGIN = 1e-11  # by which a and b are moved outward, which is more than their rounding

Point = Float[np.ndarray, " variables"]
Scales = dict[str, tuple[float, float]]


class Shifted(NamedTuple):
    """A ratio as s + M / D."""

    name: str  # of M
    ratio: int
    s: float


def row_names(writer: Writer) -> list[str]:
    return [name for name in writer.case.forms if name.startswith(("ub", "eq"))]


def first_scales(writer: Writer, point: Point | None) -> Scales:
    """Return a centre and a unit for each variable, from the rows and from a feasible point if there is one."""
    case = writer.case
    names = [f"x{j}" for j in range(writer.checker.variables)]
    rows = row_names(writer)
    sizes = np.array([[abs(case.forms[row].get(name, 0)) for name in names] for row in rows], float)
    sizes = sizes.reshape(len(rows), len(names))
    limits = np.array([abs(case.ranges[row][1] or 0) for row in rows], float)

    # Alternate geometric means balance the rows and the columns, with the limits as a column of unit 1.
    with np.errstate(all="ignore"):
        logs = np.ma.masked_invalid(np.log2(np.column_stack([sizes, limits])))
    log_units = np.zeros(len(names) + 1)
    for _ in range(10 * bool(rows)):
        log_units = -(logs - (logs + log_units).mean(1, keepdims=True)).mean(0).filled(0)
        log_units -= log_units[-1]
    scales = {}
    for j, name in enumerate(names):
        low, high = case.ranges[name]
        width = float(high - low) if low is not None and high is not None else math.inf
        scales[name] = (0.0 if point is None else point[j], min(2 ** log_units[j], width or math.inf))
    return scales


def box_scales(writer: Writer) -> Scales:
    """Return a centre and a unit for each variable, once all have finite ranges."""
    ranges = {f"x{j}": ends_of(writer, f"x{j}") for j in range(writer.checker.variables)}
    return {name: (min(max(low, 0), high), high - low) for name, (low, high) in ranges.items()}


def ends_of(writer: Writer, name: str) -> tuple[float, float]:
    """Return a quantity's range, in floating point."""
    low, high = writer.case.ranges[name]
    return -math.inf if low is None else float(low), math.inf if high is None else float(high)


def enclose(writer: Writer, point: Point) -> None:
    """Give every variable a finite range. Raises ValueError if that cannot be done."""
    scales = first_scales(writer, point)
    program = Program(writer, scales, row_names(writer))
    for _ in range(MOST_PASSES):  # what a tilt or rounding loses grows with the other ranges, so their shrinking helps
        reached = _narrow_variables(writer, program, scales)
        if not any(_is_loose(writer, *end) for end in reached):
            break
    for name in scales:
        if None in writer.case.ranges[name]:
            raise ValueError(f"no bound on x[{name[1:]}] could be proven; give it both its bounds")


def _narrow_variables(writer: Writer, program: Program, scales: Scales) -> list[tuple[str, int, float]]:
    """Move the variables' ends to where LPs put them. Return each LP's variable, its side, and where it has ended."""
    reached = []
    for name, (_, unit) in scales.items():
        for side in (1, -1):
            is_open = math.isinf(ends_of(writer, name)[side < 0])
            if not (is_open or len(scales) <= FEW_VARIABLES):
                continue
            cost = {other: Fraction(TILT * _open_side(writer, other) / own) for other, (_, own) in scales.items()}
            cost[name] = cost[name] + side / Fraction(unit)
            found = program.minimise(cost)
            if found.value == -math.inf:
                raise ValueError("the region is unbounded; give the variables bounds")
            if found.point and _is_loose(writer, name, side, found.point[name]):
                writer.combine(name, side > 0, times(found.multipliers, side * unit))
                reached.append((name, side, found.point[name]))
    return reached


def _is_loose(writer: Writer, name: str, side: int, reached: float) -> bool:
    """Return whether a variable's lower end, for side 1, or its upper one, lies well beyond where an LP has ended."""
    low, high = ends_of(writer, name)
    return math.isinf(high - low) or abs(reached - (low if side > 0 else high)) > (high - low) / 4


def _open_side(writer: Writer, name: str) -> int:
    """Return -1 for a variable that has only a lower bound, 1 if it has only an upper one, and else 0."""
    low, high = writer.case.ranges[name]
    return (low is None) - (high is None)


def times(multipliers: Multipliers, factor: float) -> Multipliers:
    return {key: factor * value for key, value in multipliers.items()}


def shift_ratios(writer: Writer, tolerance: float) -> list[Shifted]:
    """Prove the sign of each denominator, and give each ratio a floor and a shift. Raises ValueError without a sign."""
    ratios = range(writer.checker.ratios)
    program = Program(writer, box_scales(writer), [*row_names(writer), *(f"{k}{i}" for i in ratios for k in "ND")])
    shifted = []
    for i in ratios:
        bound_both_sides(writer, program, f"D{i}")
        try:
            sign = writer.case.sign(i)
        except ProofError:
            low, high = ends_of(writer, f"D{i}")
            known = f"it is only known to lie from {low:.3g} to {high:.3g}"
            raise ValueError(f"the denominator of ratio {i} must keep clear of zero, and {known}") from None

        least = _extreme_ratio(writer, program, i, sign, 1)
        greatest = _extreme_ratio(writer, program, i, sign, -1)
        s = _best_shift(writer, program, i, sign, least, max(greatest - least, tolerance))
        shifted.append(Shifted(f"M{i}", i, float(s)))
        for name, own in ((f"M{i}", s), (f"L{i}", short(least - tolerance / (8 * len(ratios)), 17))):
            writer.write("shift", name=name, ratio=i, s=own)
            bound_both_sides(writer, program, name)
            if ends_of(writer, name)[0] >= 0:  # then the plane at k = 0 says that t >= s
                writer.combine(f"t{i}", True, {plane(writer, name, 0.0): 1.0})
        if ends_of(writer, f"M{i}")[0] < 0:
            raise ValueError(f"rounding kept the LPs from finding the least value of ratio {i}")
    return shifted


def denominator(writer: Writer, ratio: int, point: dict[str, float]) -> float:
    """Return the size of a denominator at an LP's point, which rounding may have taken out of its range."""
    name = f"D{ratio}"
    return abs(np.clip(point[name], *ends_of(writer, name)).item())


def plane(writer: Writer, name: str, k: float) -> Plane:
    """Return the plane for the present range of a shifted numerator, which touches where r / D is about k."""
    low, high = ends_of(writer, name)
    a = short(math.sqrt(low) * (1 - ROOT_MARGIN))
    b = short(math.sqrt(high) * (1 + ROOT_MARGIN) or 1)
    return Plane(name, a, b, short(k))


def bound_both_sides(writer: Writer, program: Program, name: str) -> bool:
    """Narrow a quantity's range by two LPs, and return whether that closes the case."""
    form = writer.case.forms[name] if name in writer.case.shifts else {name: Fraction(1)}
    for side in (1, -1):
        found = program.minimise({other: side * coefficient for other, coefficient in form.items()})
        if found.value == math.inf:
            return writer.combine("zero", True, found.multipliers)
        if writer.combine(name, side > 0, times(found.multipliers, side)):
            return True
    return False


def _extreme_ratio(writer: Writer, program: Program, i: int, sign: int, side: int) -> float:
    """Return about the least value of a ratio for side 1, and the greatest for side -1, by Dinkelbach's steps."""
    level = 0.0
    for step in range(DINKELBACH_STEPS):
        point = _minimiser(program, i, side * sign, level)
        value = sign * point[f"N{i}"] / denominator(writer, i, point)
        if step and side * value >= side * level:
            break
        level = value
    return level


def _best_shift(writer: Writer, program: Program, i: int, sign: int, least: float, spread: float) -> Fraction:
    """Return the s below the ratio at which the chord of sqrt(M) errs least. A constant M has no error at all."""
    choices = [least - margin * spread for margin in MARGINS]
    den = writer.case.forms[f"D{i}"]
    steepest = max(den.keys() - {"one"}, key=lambda name: (abs(den[name]), name), default=None)
    if steepest:
        cancelling = float(writer.case.forms[f"N{i}"].get(steepest, 0) / den[steepest])
        choices += [cancelling] * (cancelling < least)

    def error(s: float) -> float:
        ends = (_minimiser(program, i, side * sign, s) for side in (1, -1))
        low, high = (sign * (point[f"N{i}"] - s * point[f"D{i}"]) for point in ends)
        return math.sqrt(high) - math.sqrt(low) if 0 < low <= high * (1 + ROOT_MARGIN) else math.inf

    return short(min(choices, key=error), 17)


def _minimiser(program: Program, i: int, sign: int, s: float) -> dict[str, float]:
    """Return the point that minimises sign * (N - s D)."""
    point = program.minimise({f"N{i}": Fraction(sign), f"D{i}": -sign * Fraction(s)}).point
    if not point:
        raise ValueError(f"an LP for the range of ratio {i} has failed")
    return point

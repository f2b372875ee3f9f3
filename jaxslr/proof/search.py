"""A plain branch and bound, depth first, that closes every case. It knows the optimum, and so looks for no point."""

import math
from fractions import Fraction
from typing import NamedTuple

from jaxslr.proof import root
from jaxslr.proof.checker import MOST_OPEN_CASES
from jaxslr.proof.program import Program, Solution
from jaxslr.proof.root import Point, Shifted, ends_of, times
from jaxslr.proof.writer import Plane, Writer

OBJECTIVE_UNIT = 1e4  # in tolerances. The LP's own tolerances are then far below ours
MOST_ROUNDS = 40  # of new planes, for one case
MOST_OPEN_SPLITS = 200  # an empty region may be unbounded, and then splits can go on for ever
PLANES_SHARE = 0.1  # more planes are added until their gain is this share of what the chords lose
ERROR_SHARE = 0.3  # a whole number is split unless the chords lose this share of the case's gap
SHRINKS = 0.75  # a range is tightened if that leaves at most this share of it
BALANCE = 0.2  # a split leaves at least this share on either side
ZOOM = 30  # an LP gets new units once a shifted numerator has fallen by this factor
FRACTIONAL = 1e-7  # a value counts as whole unless it is further than this from a whole number
NO_GAIN = 0.01  # in tolerances. Neither a plane nor a split is worth a smaller gain

Touches = list[tuple[Shifted, float]]  # for each plane that a case hands on, its ratio and its k


class Heritage(NamedTuple):
    """What a case hands on to its parts."""

    program: Program
    tops: list[float]  # of the shifted numerators, when that got its units
    touches: Touches
    open_splits: int = 0  # of whole variables with an infinite range, on the way to it


class Error(NamedTuple):
    """By how much an LP's point underrates one ratio."""

    of_planes: float  # which the plane at k would mend
    of_chord: float  # which only a narrower range can
    k: float


class Search:
    """Closes the cases of a proof. Raises ValueError if it cannot."""

    def __init__(self, writer: Writer, point: Point | None, tolerance: float, node_limit: float) -> None:
        self._writer = writer
        self._tolerance = tolerance
        self._node_limit = node_limit
        self._variables = [f"x{j}" for j in range(writer.checker.variables)]
        self._ratios: list[Shifted] = []
        self._objective: dict[str, Fraction] = {}
        if point is None:
            self._first = Heritage(Program(writer, root.first_scales(writer, None), root.row_names(writer)), [], [])
        else:
            self._start(point)
            self._first = self._at_present_scale([])

    def _start(self, point: Point) -> None:
        """Take the steps up to the assumption, and those that give each ratio a finite range."""
        writer = self._writer
        root.enclose(writer, point)
        self._ratios = root.shift_ratios(writer, self._tolerance)
        self._objective = writer.case.forms["f"]
        writer.write("assume")
        writer.combine("f", True, {})
        for shifted in self._ratios:
            if not writer.checker.is_complete:
                writer.combine(f"t{shifted.ratio}", False, {"f": 1.0})

    def _at_present_scale(self, touches: Touches) -> Heritage:
        """Return an LP in the units of the present case."""
        writer = self._writer
        scales = root.box_scales(writer)
        for shifted in self._ratios:
            name = f"t{shifted.ratio}"
            scales[name] = (ends_of(writer, name)[0], OBJECTIVE_UNIT * self._tolerance)
        parts = [name for each in self._ratios for name in (each.name, f"D{each.ratio}")]
        return Heritage(Program(writer, scales, [*root.row_names(writer), *parts]), self._tops(), touches)

    def _tops(self) -> list[float]:
        return [ends_of(self._writer, shifted.name)[1] for shifted in self._ratios]

    def run(self) -> None:
        """Write steps until every case is closed."""
        checker = self._writer.checker
        inherited = [self._first]  # by each open case, with the present one last
        nodes = 0
        while not checker.is_complete:
            nodes += 1
            if nodes > self._node_limit:
                raise ValueError("the node limit came before the proof was complete")
            del inherited[len(checker.waiting) + 1 :]
            heritage = self._visit(inherited[-1])
            if heritage:
                inherited[-1:] = [heritage, heritage]

    def _visit(self, heritage: Heritage) -> Heritage | None:
        """Close the present case and return None; or else split it, and return what its parts inherit."""
        writer = self._writer
        for shifted in self._ratios if self._splits_variables else ():
            if writer.combine(shifted.name, True, {}) or writer.combine(shifted.name, False, {}):
                return None
        heritage.program.clear_planes()

        # Near a small denominator, a case is a tiny corner of the box, and the LP needs that corner's own units.
        if any(ZOOM * now < before for now, before in zip(self._tops(), heritage.tops)):
            names = [*self._variables, *(f"D{shifted.ratio}" for shifted in self._ratios)]
            if any(root.bound_both_sides(writer, heritage.program, name) for name in names):
                return None
            heritage = self._at_present_scale(heritage.touches)

        found, errors = self._bounded(heritage.program, heritage.touches)
        if found is None or (self._objective and self._tighten(found)):
            return None
        if len(writer.checker.waiting) >= MOST_OPEN_CASES:
            raise ValueError(f"a case is still open after {MOST_OPEN_CASES} splits")
        by_name = {shifted.name: shifted for shifted in self._ratios}
        touches = [(by_name[key.of], float(key.k)) for key in found.multipliers if isinstance(key, Plane)]
        name = self._split(found, errors)
        open_splits = heritage.open_splits + (None in writer.checker.waiting[-1].ranges[name])
        if open_splits > MOST_OPEN_SPLITS:
            raise ValueError(f"the splits of x[{name[1:]}] have found no end; give the whole variables bounds")
        return heritage._replace(touches=touches, open_splits=open_splits)

    def _bounded(self, program: Program, touches: Touches) -> tuple[Solution | None, list[Error]]:
        """Add planes while they gain much. Return the last LP with its errors, or None if one has closed the case."""
        writer = self._writer
        for _ in range(MOST_ROUNDS):
            for shifted, k in touches:
                program.add_plane(root.plane(writer, shifted.name, k))
            found = program.minimise(self._objective, OBJECTIVE_UNIT * self._tolerance)
            if found.value == math.inf and writer.combine("zero", True, found.multipliers):
                return None, []
            if not math.isfinite(found.value):
                raise ValueError("the LP of one case has failed in floating point")
            gap = ends_of(writer, "f")[1] - found.value
            if gap < 0 and writer.combine("f", True, found.multipliers):
                return None, []

            errors = [self._error(shifted, found.point) for shifted in self._ratios]
            gain = sum(max(error.of_planes, 0) for error in errors)
            loss = sum(error.of_chord for error in errors)
            least_gain = NO_GAIN * self._tolerance
            if gain <= gap:  # planes alone will not close the case
                least_gain = max(least_gain, PLANES_SHARE * loss)
            if gain <= least_gain:
                break
            touches = [(each, e.k) for each, e in zip(self._ratios, errors) if e.of_planes > gain / (4 * len(errors))]
        return found, errors

    def _error(self, shifted: Shifted, point: dict[str, float]) -> Error:
        low, high = ends_of(self._writer, shifted.name)
        top = min(max(point[shifted.name], low), high)
        bottom = root.denominator(self._writer, shifted.ratio, point)
        width = math.sqrt(low) + math.sqrt(high)
        of_chord = (top - low) * (high - top) / (width**2 * bottom)  # this is (M - r^2) / D
        of_planes = top / bottom - of_chord + shifted.s - point[f"t{shifted.ratio}"]
        return Error(of_planes, of_chord, k=(top + math.sqrt(low * high)) / (width * bottom))

    def _tighten(self, found: Solution) -> bool:
        """Cut off what the prices show to be past the bound. Return whether that closes the case."""
        writer = self._writer
        gap = max(ends_of(writer, "f")[1] - found.value, 0)
        variables = (
            self._variables if self._splits_variables else [x for x in self._variables if x in writer.case.whole]
        )
        for name in [*(shifted.name for shifted in self._ratios), *variables]:
            price = found.prices[name]
            low, high = ends_of(writer, name)
            reach = gap / abs(price) if price else math.inf
            if (math.floor(min(reach, high - low)) if name in writer.case.whole else reach) < SHRINKS * (high - low):
                others = {key: value for key, value in found.multipliers.items() if key != name}
                if writer.combine(name, price < 0, times(others, -1 / price) | {"f": 1 / price}):
                    return True
        return False

    @property
    def _splits_variables(self) -> bool:
        """Whether the ratios are so many that a split of a variable, which narrows them all, is the better one."""
        return len(self._ratios) >= 2 * len(self._variables)

    def _split(self, found: Solution, errors: list[Error]) -> str:
        """Split the present case, and return the quantity that is split."""
        writer = self._writer
        point = found.point
        gap = ends_of(writer, "f")[1] - found.value
        loss = sum(error.of_chord for error in errors)
        fractions = {x: abs(point[x] - round(point[x])) for x in self._variables if x in writer.case.whole}
        name = max(fractions, key=lambda x: fractions[x], default="")
        if name and fractions[name] > FRACTIONAL and loss <= ERROR_SHARE * max(gap, self._tolerance):
            writer.write("split", of=name, at=Fraction(math.floor(point[name])))
            return name
        if loss <= NO_GAIN * self._tolerance:
            self._give_up(found)

        name = self._most_to_blame(errors)
        low, high = ends_of(writer, name)
        margin = BALANCE * (high - low)
        at = (low + high) / 2 if name in self._variables else min(max(point[name], low + margin), high - margin)
        writer.write("split", of=name, at=Fraction(repr(float(at))))
        return name

    def _most_to_blame(self, errors: list[Error]) -> str:
        """Return the numerator whose chord loses most, or the variable that widens the lossy ones most."""
        if not self._splits_variables:
            return max(zip((error.of_chord for error in errors), self._ratios))[1].name
        blame = dict.fromkeys(self._variables, 0.0)
        for shifted, error in zip(self._ratios, errors):
            slopes = self._writer.case.rest(shifted.name, {})
            for name in blame if error.of_chord else ():
                blame[name] += error.of_chord * abs(slopes[name]) * self._width(name) / self._width(shifted.name)
        return max(blame, key=lambda name: blame[name])

    def _width(self, name: str) -> float:
        low, high = ends_of(self._writer, name)
        return high - low

    def _give_up(self, found: Solution) -> None:
        if not self._objective:
            raise ValueError("the LPs find a point that is feasible to within their rounding")
        value = self._writer.checker.sense * found.value
        raise ValueError(f"one case cannot be closed: its LP has the value {value:.12g}, and no split helps")

"""The stretches of a parameter's range on which the optimum keeps its shape, found by bisection.

Which limits bind at one optimum is a poor guide, since a solver hops between ties. So plans are compared by
complementary slackness: two have one shape if every limit that has a price in either has no slack in the other. For a
linear program that is so just between the kinks of its value, whichever optima were found. Separate optima, such as two
choices of whole numbers, can tie too. So where a stretch seems to end, the solver is asked whether its shape is still
as good.
"""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxslr.result import Status
from jaxslr.tolerances import COMPLEMENTARY, TIED

FIRST_SAMPLES = 65
NARROWEST = 1e-6  # of the range: a narrower stretch is dropped
RESOLUTION = NARROWEST / 4  # to which an end is bracketed
MOST_STRETCHES = 2000
ELSEWHERE = 1e-4  # a plan that is this share away is another optimum, and not the same one just past a turn
CURVATURE = 100  # a slack may grow this many times faster at the start of a stretch than on average

Limits = Float[np.ndarray, " limits"]


class Plan(NamedTuple):
    """An optimum at one value of the parameter. The first limits are the lower bounds, and then the upper ones."""

    at: float
    status: Status
    value: float
    size: float  # of the terms that add up to the value
    x: Float[np.ndarray, " variables"]
    prices: Limits  # the size of each multiplier
    slacks: Limits


class Hold(NamedTuple):
    """A shape to which a solve is held."""

    whole: tuple[float, ...]  # the values of the integers
    bounds: tuple[int, ...]  # the limits that are to bind, among the bounds


class Request(NamedTuple):
    """A value of the parameter to solve at."""

    at: float
    hold: Hold | None


class Stretch:
    """Consecutive plans of one shape, with the greatest price and the greatest slack that each limit has in them."""

    def __init__(self, first: Plan, is_whole: Bool[np.ndarray, " variables"]) -> None:
        self.plans = [first]
        self.status = first.status
        self.size = first.size
        self.prices = first.prices
        self.slacks = first.slacks
        self.whole = tuple(first.x[is_whole].tolist())
        self._is_whole = is_whole

    @property
    def start(self) -> float:
        return self.plans[0].at

    @property
    def stop(self) -> float:
        return self.plans[-1].at

    @property
    def hold(self) -> Hold | None:
        """What a solve can be held to by its bounds alone, if anything."""
        bounds = np.flatnonzero(self.prices[: 2 * len(self._is_whole)])
        is_any = self.status == Status.OPTIMAL and (self.whole or len(bounds))
        return Hold(self.whole, tuple(bounds.tolist())) if is_any else None

    def admits(self, plan: Plan) -> bool:
        """Return whether the plan has the shape of all these."""
        if not plan.status == self.status == Status.OPTIMAL:
            return plan.status == self.status
        has_same_integers = tuple(plan.x[self._is_whole].tolist()) == self.whole
        return has_same_integers and not (len(slack_in(self, plan)) or len(slack_in(plan, self)))

    def add(self, plan: Plan) -> None:
        self.plans.append(plan)
        self.size = max(self.size, plan.size)
        self.prices = np.maximum(self.prices, plan.prices)
        self.slacks = np.maximum(self.slacks, plan.slacks)


def slack_in(loose: Plan | Stretch, binding: Plan | Stretch) -> Int[np.ndarray, " chosen"]:
    """Return the limits that have slack in the first and a price in the second, beyond rounding."""
    return np.flatnonzero(loose.slacks * binding.prices > COMPLEMENTARY * max(loose.size, binding.size))


class Found(NamedTuple):
    """The stretches of a range, with the places where they meet."""

    stretches: list[Stretch]
    ends: list[float]  # one more than there are stretches
    is_complete: bool  # or else the time ran out, and an end is known only to lie between its stretches' plans

    def middle(self, k: int) -> Plan:
        """Return the plan that is nearest to the middle of a stretch."""
        at = (self.ends[k] + self.ends[k + 1]) / 2
        return min(self.stretches[k].plans, key=lambda plan: abs(plan.at - at))

    def begins(self, k: int) -> str:
        """Return how a stretch begins: at the start, with another status, with a jump, or with a turn."""
        if k == 0:
            return "start"
        left, right = self.stretches[k - 1 : k + 1]
        if left.status != right.status:
            return "status"
        gap = right.start - left.stop

        def frees_gradually(loose: Stretch, nearest: Plan, binding: Stretch) -> bool:
            limits = slack_in(loose, binding)
            share = min(CURVATURE * gap / (loose.stop - loose.start + gap), 1 / 2)
            return bool((nearest.slacks[limits] <= share * loose.slacks[limits]).all())

        is_turn = frees_gradually(left, left.plans[-1], right) and frees_gradually(right, right.plans[0], left)
        return "turn" if is_turn and left.whole == right.whole else "jump"


class _Sample(NamedTuple):
    """What is known at one value of the parameter."""

    plans: list[Plan]  # optima that tie. The last is the solver's own
    tried: set[Hold]


def find(
    low: float, high: float, is_whole: Bool[np.ndarray, " variables"], solve: Callable[[Sequence[Request]], list[Plan]]
) -> Found:
    """Return the stretches from low to high. Each round is one call to `solve`. Raises ValueError if they are many."""
    samples: dict[float, _Sample] = {}
    requests = [Request(at, None) for at in np.unique(np.linspace(low, high, FIRST_SAMPLES)).tolist()]
    while True:
        plans = solve(requests)
        is_late = any(plan.status == Status.TIME_LIMIT for plan in plans)
        if not (is_late and samples):
            _record(samples, requests, plans, is_whole)
        stretches = _walk(samples, is_whole)
        if len(stretches) > MOST_STRETCHES:
            raise ValueError(f"the plan changes more than {MOST_STRETCHES:,} times; give a narrower range")
        if is_late:
            return Found(stretches, _ends(stretches, low, high), is_complete=False)

        requests = _doubts(stretches, samples) or _bisections(stretches, samples, RESOLUTION * (high - low))
        if requests:
            continue
        stretches = _without_slivers(stretches, NARROWEST * (high - low), is_whole)
        requests = _middles(stretches, samples, low, high)
        if requests:
            continue
        stretches = _without_false_starts(stretches)
        requests = _middles(stretches, samples, low, high)
        if not requests:
            return Found(stretches, _ends(stretches, low, high), is_complete=True)


def _record(
    samples: dict[float, _Sample], requests: Sequence[Request], plans: list[Plan], is_whole: Bool[np.ndarray, " n"]
) -> None:
    """Keep each free optimum, and each held one that is elsewhere and ties with it."""
    for (at, hold), plan in zip(requests, plans):
        if hold is None:
            samples[at] = _Sample([plan], set())
            continue
        sample = samples[at]
        sample.tried.add(hold)
        free = sample.plans[-1]
        ties = plan.status == free.status == Status.OPTIMAL and abs(plan.value - free.value) <= TIED * free.size
        if ties and (np.abs(plan.x - free.x) > np.where(is_whole, 0, ELSEWHERE * np.abs(free.x).max())).any():
            sample.plans.insert(0, plan)


def _walk(samples: dict[float, _Sample], is_whole: Bool[np.ndarray, " variables"]) -> list[Stretch]:
    """Go through the samples in order, and keep each shape for as long as some optimum has it."""
    stretches: list[Stretch] = []
    for at in sorted(samples):
        plans = samples[at].plans
        fitting = next(filter(stretches[-1].admits, plans), None) if stretches else None
        if fitting:
            stretches[-1].add(fitting)
        else:
            stretches.append(Stretch(plans[0], is_whole))
    return stretches


def _doubts(stretches: list[Stretch], samples: dict[float, _Sample]) -> list[Request]:
    """Return the solves that tell whether a stretch really ends where it seems to.

    The first that has already been prolonged by a tie is likely to go on, so it is tried at all the later samples.
    """
    requests = []
    looks_ahead = True
    for left, right in pairwise(stretches):
        hold = left.hold
        if hold is None or right.status != Status.OPTIMAL or hold in samples[right.start].tried:
            continue
        places = [right.start]
        if looks_ahead and len(samples[left.stop].plans) > 1:
            places = [at for at, sample in samples.items() if at >= right.start and hold not in sample.tried]
            looks_ahead = False
        requests += [Request(at, hold) for at in places]
    return requests


def _bisections(stretches: list[Stretch], samples: dict[float, _Sample], resolution: float) -> list[Request]:
    """Return the middle of each gap that is still wide, to be solved freely and held to the shapes beside it."""
    has_ties = any(len(sample.plans) > 1 for sample in samples.values())
    requests = []
    for left, right in pairwise(stretches):
        at = (left.stop + right.start) / 2
        if right.start - left.stop > resolution and at not in samples:
            holds = [left.hold, right.hold if has_ties else None]
            requests += [Request(at, None), *(Request(at, hold) for hold in holds if hold)]
    return requests


def _without_slivers(stretches: list[Stretch], narrowest: float, is_whole: Bool[np.ndarray, " n"]) -> list[Stretch]:
    """Return the stretches that are wide enough, with those joined that only a sliver kept apart."""
    wide: list[Stretch] = []
    for stretch in stretches:
        if stretch.stop - stretch.start < narrowest:
            continue
        plans = stretch.plans
        if not (wide and all(map(wide[-1].admits, plans))):
            wide.append(Stretch(plans[0], is_whole))
            plans = plans[1:]
        for plan in plans:
            wide[-1].add(plan)
    return wide


def _middles(stretches: list[Stretch], samples: dict[float, _Sample], low: float, high: float) -> list[Request]:
    """Return the middle of each stretch that has not been solved there."""
    middles = [(start + stop) / 2 for start, stop in pairwise(_ends(stretches, low, high))]
    return [Request(at, None) for at in middles if at not in samples]


def _without_false_starts(stretches: list[Stretch]) -> list[Stretch]:
    """Return the stretches, with each joined to the next if it has that shape from before its middle.

    At a kink, a plan may have slack in a limit whose price begins there. That price takes a while to pass rounding,
    and until then the plans seem to belong to the one at the kink.
    """
    kept: list[Stretch] = []
    for stretch in stretches:
        if kept:
            last = kept[-1]
            early = last.start + (last.stop - last.start) / 3
            if all(stretch.admits(plan) for plan in last.plans if plan.at >= early):
                stretch.plans[:0] = kept.pop().plans
        kept.append(stretch)
    return kept


def _ends(stretches: list[Stretch], low: float, high: float) -> list[float]:
    inner = [_roundest(left.stop, right.start) for left, right in pairwise(stretches)]
    return [low, *inner, high]


def _roundest(low: float, high: float) -> float:
    """Return the number with the fewest digits from low to high."""
    middle = (low + high) / 2
    coarsest = -math.ceil(math.log10(max(abs(low), abs(high)))) - 1
    rounded = (round(middle, digits) + 0.0 for digits in range(coarsest, coarsest + 18))
    return next((number for number in rounded if low <= number <= high), middle)

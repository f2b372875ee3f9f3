"""The host loop and the dives on a relaxation of their own: a Lipschitz bound on a wavy function of one variable."""

import math
import pickle
from typing import NamedTuple

import numpy as np
import pytest

from jaxslr.lp import Polytope, Solution
from jaxslr.relaxations.interface import Bounded
from jaxslr.runtime.engine import NumPyEngine, Task
from jaxslr.search import loop
from jaxslr.search.dive import Limits, dive
from jaxslr.search.loop import Budget, Search, Stop, Strategy, advance

PHASES = np.linspace(0, 3, 5)
AMPLE = Budget(nodes=math.inf, memory=2**25, deadline=math.inf)
ROOT = Search.at_root(np.tile([[0.0], [1.0]], (5, 1, 1)), np.zeros((5, 0)), np.full(5, -np.inf), np.full(5, np.inf), 1)


def wave(instance, x):
    return np.sin(20 * x + PHASES[instance]) + (x - 0.5) ** 2


class Wave(NamedTuple):
    region: Polytope
    instance: np.ndarray


def strategy(steepness=21, nodes=np.inf, sound=True, shortfall=0, seen=None, depth=6):
    def bound(kernel, data, box, hint, goal):
        middle, yes = box.mean(0), np.True_
        value = wave(data.instance, middle[0])
        lower = value - steepness * (box[1, 0] - middle[0]) - shortfall
        if seen is not None:
            seen.append((data.instance, middle[0]))
        solution = Solution(*[None] * 8, work=0.0, start=None)
        return Bounded(lower, value, middle, box, hint, np.int64(0), middle.repeat(2), yes, yes & sound, solution)

    data = Wave(Polytope(*[np.zeros((5, 1))] * 5), np.arange(5))
    explored = NumPyEngine(math.inf).bind(Task(dive, (bound, None, "simplex", depth)), data)

    def dives(instance, node, incumbent, node_limit):
        ones = np.ones(len(instance))
        return explored(instance, node, Limits(incumbent, 1e-4 * ones, 0 * ones, node_limit, np.inf * ones))

    limits = dict(node_limit=np.full(5, nodes), least_progress=0.001, stall_nodes=10_000)
    rounds = dict(breadth=4, growth=32, round_size=1000)
    return Strategy(dives, lambda value: 1e-4 + 0 * np.isfinite(value), **limits, **rounds, report=lambda *_: None)


TRUTH = wave(np.arange(5)[:, None], np.linspace(0, 1, 200_001)).min(1)


def test_a_round_of_more_than_one_chunk_fills_all_its_chunks():
    rounds = []
    in_step = strategy(depth=2)._replace(chunk=7, report=lambda nodes, gap: rounds.append(nodes))
    found = advance(ROOT, AMPLE, in_step)
    assert max(rounds) > 7 and all(boxes < 7 or boxes % 7 == 0 for boxes in rounds)
    assert (found.bound <= TRUTH).all() and (found.value <= found.bound + 1e-4).all()


@pytest.mark.parametrize("depth", [2, 3, 20])
def test_closes_on_the_global_minimum(depth):
    found = advance(ROOT, AMPLE, strategy(depth=depth))
    assert (found.bound <= TRUTH).all() and (found.value <= found.bound + 1e-4).all()
    assert (found.stop == Stop.EXHAUSTED).all()


def test_limits_and_unsound_boxes_leave_valid_bounds():
    limited, interrupted = (
        advance(ROOT, AMPLE, strategy(nodes=9)),
        advance(ROOT, AMPLE._replace(deadline=0), strategy(depth=2)),
    )
    unsound = advance(ROOT, AMPLE, strategy(sound=False))
    assert limited.nodes.tolist() == [9] * 5 and interrupted.nodes.tolist() == [1] * 5
    for found, stop in ((limited, Stop.NODE_LIMIT), (interrupted, Stop.PAUSED), (unsound, Stop.EXHAUSTED)):
        assert (found.bound <= TRUTH).all() and (found.value - found.bound > 1e-4).any() and (found.stop == stop).all()


def test_a_paused_search_goes_on_where_it_was_and_bounds_no_node_twice():
    straight, in_turns, search = [], [], ROOT
    whole = advance(ROOT, AMPLE, strategy(seen=straight))
    for nodes in (1, 10, 50, math.inf):
        assert (search.stop == Stop.PAUSED).all()
        search = pickle.loads(pickle.dumps(advance(search, AMPLE._replace(nodes=nodes), strategy(seen=in_turns))))
    assert sorted(in_turns) == sorted(straight) == sorted(set(straight))
    np.testing.assert_array_equal([search.value, search.bound, search.nodes], [whole.value, whole.bound, whole.nodes])


def test_a_search_whose_gap_stands_still_stalls():
    search = ROOT
    for nodes in (400, 1600):
        search = advance(search, AMPLE._replace(nodes=nodes), strategy(shortfall=5)._replace(stall_nodes=100))
    assert (search.stop == Stop.STALLED).all()


def test_a_full_frontier_stops_growing(monkeypatch):
    sizes, first = [], loop.Frontier.first
    monkeypatch.setattr(
        loop.Frontier, "first", lambda self, *a, **k: (sizes.append(len(self.instance)), first(self, *a, **k))[1]
    )
    advance(ROOT, AMPLE, strategy(steepness=2e4, nodes=1500))
    unbounded = max(sizes)
    sizes.clear()
    assert (advance(ROOT, AMPLE._replace(memory=40 * 200), strategy(steepness=2e4, nodes=1500)).bound <= TRUTH).all()
    assert max(sizes) < unbounded / 5

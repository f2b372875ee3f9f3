"""Ordinary instances, solved in lanes. Most run on NumPy here, which compiles nothing."""

import math

import jax
import numpy as np
import pytest

from experiments.campaign.oracle import fault, scip
from experiments.families import FAMILIES, Family, positive, signed
from jaxslr import Problem, Status, direct, fields, solve, turn
from jaxslr.direct import tree
from jaxslr.direct.ordinary import Kind
from jaxslr.runtime import on_numpy
from jaxslr.runtime.engine import NumPyEngine

pytestmark = pytest.mark.direct


@pytest.fixture
def ways(monkeypatch):
    """Collects the kind of each instance that a lane gets, and counts the subproblems that the host searches."""
    seen = dict(kinds=[], host=0)
    in_lanes, on_host = direct.search, turn._searched

    def lanes(block, index, context):
        seen["kinds"] += block.lanes.kind[index].tolist()
        return in_lanes(block, index, context)

    def host(job, *rest):
        seen["host"] += len(job.rows)
        return on_host(job, *rest)

    monkeypatch.setattr(direct, "search", lanes)
    monkeypatch.setattr(turn, "_searched", host)
    return seen


@pytest.fixture
def numpy_lanes(numpy_engine, monkeypatch):
    monkeypatch.setattr(NumPyEngine, "runs_long_lanes", True)
    monkeypatch.setattr(on_numpy, "IN_STEP", math.inf)


def changed(problem, **changes):
    given = {name: getattr(problem, name) for name in fields.CORE_AXES}
    return Problem(**given | dict(sense=problem.sense) | changes)


def member(problem, k):
    return Problem(**{name: a[0] for name, a in fields.select(vars(problem), np.array([k]))._asdict().items()})


def drawn(draw, ratios, **changes):
    return changed(Family(draw, ratios, rows=2, variables=4, batch=3).problem(), **changes)


def shares(ratios):
    """Without constants, only the row that makes the shares sum to 1 keeps a denominator from zero."""
    return drawn(positive, ratios, num0=0, den0=0, b_ub=7, A_eq=np.ones((1, 4)), b_eq=[1])


def turned(problem):
    return changed(problem, num=-problem.num, num0=-problem.num0, den=-problem.den, den0=-problem.den0)


KINDS = [
    (Kind.SINGLE, drawn(signed, 1)),
    (Kind.SINGLE, shares(1)),
    (Kind.CONVEX, drawn(positive, 5, num=np.zeros((5, 4)), c=[1, 2, 0.5, 3])),
    (Kind.CONVEX, changed(shares(2), num=np.zeros((2, 4)), num0=[1, 2])),
    (Kind.VARIABLES, FAMILIES["tiny"].problem(3)),
    (Kind.VARIABLES, turned(FAMILIES["tiny"].problem(3, seed=1))),
    (Kind.CHORDS, drawn(signed, 1, c=[0.3, -0.2, 0.1, 0.4])),
    (Kind.CHORDS, drawn(signed, 3, c=[0.3, -0.2, 0.1, 0.4], weights=[1, -2, 0.5], c0=7)),
    (Kind.FIXED, drawn(positive, 3)),
    (Kind.FIXED, turned(drawn(positive, 2))),
    (Kind.FIXED, shares(3)),
    (Kind.FIXED_ONE_ROW, drawn(signed, 3, b_ub=1.5)),
    (Kind.FIXED_TWO_ROWS, drawn(signed, 2, b_ub=1.5, lb=[0.1, 0, 0.2, 0])),
]


@pytest.mark.parametrize("kind, problem", KINDS)
def test_each_kind_closes_in_its_lane_and_agrees_with_scip(numpy_lanes, ways, kind, problem):
    result = solve(problem, exact=False)
    assert ways == dict(kinds=[kind] * 3, host=0)
    for k, answer in enumerate(result):
        assert answer.status == Status.OPTIMAL
        instance = member(problem, k)
        truth = scip(turned(instance) if instance.den0[0] < 0 else instance)  # which takes positive denominators
        assert fault(instance, answer, truth) is None


@pytest.mark.parametrize("kind, problem", KINDS[::3])
def test_a_maximum_has_the_hosts_value_and_duals(numpy_lanes, ways, kind, problem):
    upside_down = changed(problem, weights=-problem.weights, c=-problem.c, c0=-problem.c0, sense="max")
    result = solve(upside_down, exact=False)
    assert ways["host"] == 0
    on_host = solve(upside_down, exact=False, time_limit=1000)
    assert ways["host"] == 3
    np.testing.assert_allclose(result.value, on_host.value, atol=1e-9)
    np.testing.assert_allclose(result.dual_ub, on_host.dual_ub, atol=1e-7)
    assert (result.bound >= on_host.value).all()


PLAIN = dict(num=[[1, 2], [2, -1]], num0=[1, 3], den=[[1, 1], [1, 3]], den0=[2, 1], ub=1)


@pytest.mark.parametrize(
    "changes",
    [
        dict(ub=[1, np.inf]),
        dict(lb=1e6, ub=1e6 + 1),
        dict(den0=[2, 0]),
        dict(den=[[1, 1], [2, 2]], den0=[2, 4]),
        dict(num=[[1e30, 2], [2, -1]]),
        dict(num0=[5e-324, 3]),
        dict(num0=[np.nan, 3]),
    ],
)
def test_what_is_not_ordinary_gets_no_lane(numpy_lanes, ways, changes):
    solve(Problem(**PLAIN), exact=False)
    assert len(ways["kinds"]) == 1
    solve(Problem(**PLAIN | changes), exact=False)
    assert len(ways["kinds"]) == 1


@pytest.mark.parametrize(
    "changes, status",
    [
        (dict(A_ub=[[1, -1], [-1, 1]], b_ub=[-0.1, 0]), Status.INFEASIBLE),
        (dict(den0=[2, -2], A_ub=[[-1, -1], [1, 1]], b_ub=[-0.5, 1.5]), Status.ZERO_DENOMINATOR),
    ],
)
def test_what_only_lps_can_show_is_left_to_the_host(numpy_lanes, ways, changes, status):
    result = solve(Problem(**PLAIN | changes), exact=False)
    assert len(ways["kinds"]) == 1 and ways["host"] and result.status == status


@pytest.mark.parametrize("module, limit", [(direct, "MOST_NODES"), (tree, "OPEN_BOXES")])
def test_a_lane_that_runs_out_of_room_claims_only_what_it_has(numpy_lanes, ways, monkeypatch, module, limit):
    problem = FAMILIES["mixed"].problem(3)
    expected = solve(problem, exact=False)
    monkeypatch.setattr(tree, "depth_of", lambda plan: 3)
    monkeypatch.setattr(module, limit, 1)
    result = solve(problem, exact=False)
    assert ways["host"] > 0 and (result.status == Status.OPTIMAL).all()
    np.testing.assert_allclose(result.value, expected.value, atol=1e-6)
    assert (result.bound <= expected.value).all()


def test_kinds_and_faults_mix_in_one_batch(numpy_lanes, ways):
    c = [[0, 0], [1, -1], [np.nan, 0], [0, 0], [0.5, -2]]
    ub = [[1, 1], [1, 1], [1, 1], [1, np.inf], [1, 2]]
    together = solve(Problem(**PLAIN | dict(c=c, ub=ub)), exact=False)
    assert ways["kinds"] == [Kind.FIXED_ONE_ROW, Kind.CHORDS, Kind.CHORDS]
    for k, answer in enumerate(together):
        alone = solve(Problem(**PLAIN | dict(c=c[k], ub=ub[k])), exact=False)
        for name in ("status", "x", "bound", "nodes"):
            np.testing.assert_array_equal(getattr(answer, name), getattr(alone, name))


@pytest.mark.soundness
@pytest.mark.parametrize("family", ["tiny", "mixed"])
def test_a_compiled_batch_never_reaches_the_hosts_search(ways, family):
    problem = FAMILIES[family].problem(200)
    result = solve(problem, devices=jax.devices())
    assert ways["host"] == 0 and result.verified.all()
    for k in range(0, 200, 70):
        assert fault(member(problem, k), result[k], scip(member(problem, k))) is None

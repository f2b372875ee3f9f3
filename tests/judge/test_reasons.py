"""A reason is true or absent, and the judge takes nothing from the search on trust."""

import re

import jax
import numpy as np
import pytest

from jaxslr import Problem, Status, solve, turn
from jaxslr.reasons import Cause, Places, Reason
from jaxslr.runtime import jax_engine
from jaxslr.search import tree


def concave(**changes):
    """x / (x + 1) + y / (2 y + 4) + z / (z + 9), with x + y + z = 8. The least is 0.4, at (0, 8, 0)."""
    fields = dict(num=np.eye(3), num0=0, den=np.diag([1, 2, 1]), den0=[1, 4, 9], A_eq=[[1, 1, 1]], b_eq=[8])
    return Problem(**fields | changes)


def hard():
    rng = np.random.default_rng(0)
    rows = dict(A_ub=rng.uniform(0, 1, (3, 12)), b_ub=6)
    return Problem(rng.uniform(-1, 1, (7, 12)), 0.1, rng.uniform(0, 1, (7, 12)), 0.5, **rows, ub=1)


@pytest.fixture
def slow_search(monkeypatch):
    """Every search counts as stalled from its second turn on."""
    strategy = tree._strategy
    monkeypatch.setattr(tree, "FIRST_NODES", (1, 1))
    monkeypatch.setattr(tree, "STALL_NODES", 0)
    monkeypatch.setattr(tree, "_strategy", lambda *arguments: strategy(*arguments)._replace(least_progress=1))


@pytest.mark.usefixtures("slow_search")
def test_a_slow_search_says_so_or_goes_on_to_the_limit():
    unlimited = solve(hard(), devices=jax.devices())
    assert unlimited.status == Status.NODE_LIMIT and "slow" in str(unlimited.message)
    limited = solve(hard(), node_limit=int(unlimited.nodes) + 50)
    assert limited.status == Status.NODE_LIMIT and limited.nodes == unlimited.nodes + 50
    assert "node limit came" in str(limited.message)
    assert solve(hard(), time_limit=600).verified


def test_a_limit_that_leaves_no_point_says_so():
    weights = [[1031, 1153, 1297, 1409, 1567, 1693]]
    problem = Problem([[1] * 6], 0, [[1] * 6], 1, A_eq=weights, b_eq=[5424], ub=3, integrality=1)
    result = solve(problem, node_limit=1)
    assert result.status == Status.NODE_LIMIT and np.isnan(result.value) and "had a point" in str(result.message)
    late = solve(concave(c0=np.zeros(200_000)), time_limit=1e-9)
    assert np.isnan(late.value).any()
    assert (np.isnan(late.value) == np.array(["had a point" in message for message in late.message])).all()


def test_a_time_limit_that_went_on_compiling_says_so(monkeypatch):
    monkeypatch.setenv("JAXSLR_CACHE_DIR", "")
    monkeypatch.setattr(jax_engine, "_programs", {})
    first, second = (solve(hard(), time_limit=1e-3, devices=jax.devices()) for _ in range(2))
    assert first.status == second.status == Status.TIME_LIMIT
    assert "compiling" in str(first.message) and "compiling" not in str(second.message)


def test_a_gap_that_rounding_keeps_open_blames_only_what_is_there():
    result = solve(concave(weights=1e12, c0=-4e11), atol=1e-9, rtol=0)
    assert result.status == Status.NUMERICAL_ERROR
    tolerance, terms = map(float, re.findall(r"\de[+-]\d+", str(result.message)))
    assert tolerance == 1e-9 and 4e11 <= terms <= 8e11 and "denominator" not in str(result.message)


def test_a_value_that_is_only_approached_has_no_duals():
    """(x + y) / (x + 1) nears 1 as x grows, whatever the limit on y."""
    result = solve(Problem([[1, 1]], 0, [[1, 0]], 1, A_ub=[[0, 1]], b_ub=[0.5], sense="max"))
    assert result.status == Status.UNBOUNDED and result.value == pytest.approx(1) and np.isnan(result.dual_ub).all()


def test_a_batch_too_large_for_memory_is_refused_in_words():
    axes = dict(c0=np.zeros((10**5, 1, 1)), b_eq=np.ones((10**5, 1, 1)), weights=np.ones((10**3, 3)))
    with pytest.raises(ValueError, match="batch of 10,000,000,000,000 instances"):
        solve(concave(**axes))


def lie(monkeypatch, change):
    """Make every search's findings pass through `change`."""
    undo = turn.undo
    monkeypatch.setattr(turn, "undo", lambda records, findings: change(undo(records, findings)))


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize(
    "change",
    [
        lambda found: found._replace(x=found.x / 2, bound=found.bound - 1e-9),
        lambda found: found._replace(bound=found.bound + 0.01),
        lambda found: found._replace(x=np.array([[8.0, 0, 0]])),
    ],
    ids=["an infeasible point", "a bound above its own point", "a worse point"],
)
def test_a_wrong_point_or_bound_is_no_optimum(monkeypatch, change, exact):
    lie(monkeypatch, change)
    result = solve(concave(), exact=exact, time_limit=5)
    assert result.status != Status.OPTIMAL and result.bound <= 0.4 and not result.value < 0.4


@pytest.mark.parametrize("cause", [Cause.NO_POINT, Cause.RUNAWAY, Cause.POLE, Cause.CHANGES_SIGN, Cause.ALWAYS_ZERO])
def test_a_proof_that_does_not_hold_gives_no_status(monkeypatch, cause):
    def with_false_proof(found):
        found.reason[:] = Reason(cause, (Places("ratio", (0,)),))
        found.witness[:] = [[8, 0, 0, 1], [1, 0, 0, 0] if cause == Cause.RUNAWAY else [0, 8, 0, 1]]
        return found._replace(x=np.full_like(found.x, np.nan))

    lie(monkeypatch, with_false_proof)
    assert solve(concave(), time_limit=5).status == Status.NUMERICAL_ERROR

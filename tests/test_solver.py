"""`solve` as users call it. Nearly every problem has one shape, so that little is compiled."""

import math
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction

import jax
import numpy as np
import pytest

from jaxslr import Problem, Status, solve
from jaxslr.runtime import jax_engine
from jaxslr.search import tree

pytestmark = pytest.mark.direct


def budget(total=8, **changes):
    """x / (x + 1) + y / (2 y + 4) + z / (z + 9), with x + y + z <= total. At 8 the maximum is 1.25, at (3, 2, 3)."""
    fields = dict(num=np.eye(3), num0=0, den=np.diag([1, 2, 1]), den0=[1, 4, 9], sense="max")
    rows = dict(A_ub=[[1, 1, 1]], b_ub=np.asarray(total, float)[..., None], A_eq=[[0, 0, 0]], b_eq=[0])
    return Problem(**fields | rows | changes)


def concave(**changes):
    """The same terms minimised with the whole budget spent: every corner is a local optimum, and (0, 8, 0) is best."""
    return budget(**dict(A_eq=[[1, 1, 1]], b_eq=[8], sense="min") | changes)


def test_an_optimum_inside_a_face_is_polished_verified_and_priced():
    result = solve(budget())
    assert result.status == Status.OPTIMAL and result.verified and not jax.config.x64_enabled
    np.testing.assert_allclose(result.x, [3, 2, 3], rtol=1e-12)
    assert 1.25 <= result.bound <= 1.25 + 1e-6 and result.dual_ub == pytest.approx([1 / 16])
    x, y, z = result.exact_x
    assert x + y + z <= 8 and result.exact_value == x / (x + 1) + y / (2 * y + 4) + z / (z + 9)


@pytest.mark.parametrize("kernel", ["simplex", "ipm"])
def test_the_best_of_several_local_optima(kernel):
    result = solve(concave(), kernel=kernel)
    assert result.exact_x == (0, 8, 0) and result.exact_value == Fraction(2, 5)
    assert 0.4 - 1e-6 <= result.bound <= 0.4 and result.dual_eq + result.dual_ub == pytest.approx([4 / 20**2])


@pytest.mark.parametrize(
    ("problem", "options", "status", "words"),
    [
        (budget(num0=[0, math.nan, 0]), {}, Status.INVALID_DATA, "num0[1] is NaN"),
        (budget(c=[0, 0, math.inf]), {}, Status.INVALID_DATA, "c[2] is inf"),
        (budget(lb=[0, 2, 0], ub=1), {}, Status.INFEASIBLE, "x[1]"),
        (budget(1, A_ub=[[-1, 1, -1]], A_eq=[[-1, 1, -1]], b_eq=[2]), {}, Status.INFEASIBLE, "No point"),
        (budget(den0=[1, -4, 9]), {}, Status.ZERO_DENOMINATOR, "ratio 1 changes sign"),
        (budget(num0=1, den0=[1, 4, 0]), {}, Status.ZERO_DENOMINATOR, "ratio 2 nears zero"),
        (budget(math.inf, c=[0, 1, 0]), {}, Status.UNBOUNDED, "runs away without limit along x[1]"),
        (concave(), dict(node_limit=1), Status.NODE_LIMIT, "node_limit"),
        (concave(), dict(time_limit=0, atol=1e-30, rtol=0), Status.TIME_LIMIT, "time_limit"),
        (concave(), dict(atol=1e-30, rtol=0), Status.NUMERICAL_ERROR, "Rounding"),
    ],
)
@pytest.mark.usefixtures("either_engine")
def test_each_status_names_its_cause(problem, options, status, words):
    result = solve(problem, **options)
    assert result.status == status and words in result.message and not result.verified
    if options:  # the best point and a valid bound remain
        assert result.bound <= 0.4 <= result.value + 1e-15 and result.value == pytest.approx(
            problem.objective(result.x)
        )
    else:
        assert np.isnan(result.x).all() and np.isnan(result.value)


def test_a_limit_at_infinity_names_its_variable_and_comes_with_a_point():
    result = solve(budget(math.inf, ub=[math.inf, 1, 1]))
    assert result.status == Status.UNBOUNDED and "at infinity along x[0]" in result.message and not result.verified
    assert result.value == pytest.approx(1 + 1 / 6 + 1 / 10) and result.gap <= 1e-6 and result.x[0] > 1e6


def test_data_consistent_only_up_to_rounding_is_optimal_but_not_verified():
    result = solve(budget(0.3, A_eq=[[1, 1, 1]], b_eq=[0.1 + 0.2]))
    assert result.status == Status.OPTIMAL and not result.verified and "rounding" in result.message


@pytest.mark.usefixtures("either_engine")
def test_neighbours_get_the_answers_that_they_get_alone():
    totals = np.array([[8, math.nan, -1], [math.inf, 0, 1e12]])
    together = solve(budget(totals))
    assert together.x.shape == (2, 3, 3) and len(set(together.status.ravel())) == 4
    for index in np.ndindex(2, 3):
        alone = solve(budget(totals[index]))
        for name in ("status", "message", "x", "value", "bound", "nodes", "verified"):
            np.testing.assert_array_equal(getattr(together[index], name), getattr(alone, name))


def test_a_new_batch_size_compiles_nothing():
    solve(budget([7, 8]), devices=jax.devices())
    compiled = set(jax_engine._programs)
    for count in (0, 1, 37, 5000):
        assert solve(budget(np.linspace(1, 9, count)), atol=1e-7, exact=False).status.tolist() == [0] * count
    assert set(jax_engine._programs) == compiled


def test_a_list_comes_back_in_order():
    results = solve([budget(), concave(), budget([8, 0]), budget(0)])
    assert [np.round(result.value, 9).tolist() for result in results] == [1.25, 0.4, [1.25, 0], 0]
    assert solve([]) == []


def test_an_executor_gives_the_same_answers():
    problem = budget(np.linspace(1, 9, 50))
    here = solve(problem, devices=jax.devices())
    with ThreadPoolExecutor(3) as executor:
        np.testing.assert_array_equal(solve(problem, executor=executor).x, here.x)


def test_under_a_time_limit_unfinished_instances_get_further_turns(monkeypatch):
    monkeypatch.setattr(tree, "FIRST_NODES", (1, 1))
    result = solve(concave(c0=np.zeros(5000)), time_limit=300, exact=False)
    assert (result.status == Status.OPTIMAL).all() and (result.nodes > 1).all()


def test_a_paused_search_travels_to_an_executor_and_back(monkeypatch):
    class Pickling(ThreadPoolExecutor):
        def submit(self, function, *arguments):
            return super().submit(function, *pickle.loads(pickle.dumps(arguments)))

    straight = solve(concave())
    monkeypatch.setattr(tree, "FIRST_NODES", (1, 1))
    with Pickling(1) as executor:
        in_turns = solve(concave(), executor=executor)
    assert in_turns.exact_x == straight.exact_x and 1 < in_turns.nodes == straight.nodes


def test_progress_is_told_on_the_callers_thread_and_can_interrupt():
    seen = []
    solve(budget(np.linspace(1, 9, 500)), progress=lambda now: seen.append((now, threading.current_thread())))
    assert seen[-1][0][:2] == (500, 500) and {thread for _, thread in seen} == {threading.current_thread()}

    def interrupt(now):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        solve(budget(np.linspace(1, 9, 50_000)), progress=interrupt)
    assert solve(budget()).verified


@pytest.mark.parametrize(
    "option",
    [dict(atol=-1), dict(method="best"), dict(kernel="highs"), dict(exact="yes"), dict(time_limit=math.nan)]
    + [dict(node_limit=0), dict(progress="bar"), dict(devices=[]), dict(executor=4)],
)
def test_a_wrong_option_is_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        solve(budget(), **option)


def test_an_instance_past_the_limit_on_size_is_refused_with_a_remedy():
    with pytest.raises(ValueError, match=r"limit of 50,000,000\. .* coarser"):
        solve(Problem(np.ones((1, 8000)), 0, np.ones((1, 8000)), 1, A_ub=np.broadcast_to(1, (8000, 8000)), b_ub=1))


def test_tracers_are_sent_to_the_derivative_layer():
    with pytest.raises(ValueError, match="optimal_value"):
        jax.jit(lambda c0: solve(budget(c0=c0)))(1.0)

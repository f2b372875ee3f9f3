"""Every method's claims about a box, against feasible points: sampled ones, or all the whole ones.

Compiled dives get poor incumbents, so that many points are better. Each such point must be at or above the bound of a
pruned box, or else lie in an open box and be at or above its bound. A new method needs a line in `CASES`.
"""

import importlib
import inspect
import itertools
import pkgutil
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import jax
import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, linprog, minimize

from experiments import families
from jaxslr import Problem, lp, relaxations, solve
from jaxslr.lp.extremes import Extremes
from jaxslr.relaxations import bands, chords, corners, curvature, level, logit, outcome, paper, singular, variable
from jaxslr.relaxations.interface import Bounded, Plan, Presolved
from jaxslr.runtime import engine
from jaxslr.runtime.engine import Layout, NumPyEngine, Task
from jaxslr.runtime.jax_engine import JaxEngine
from jaxslr.runtime.primitives import using_numpy
from jaxslr.runtime.trees import take
from jaxslr.runtime.workers import WorkerPool
from jaxslr.search.dive import Limits, Node, dive

# Only the dives are compiled. What comes before them runs on NumPy.
pytestmark = [pytest.mark.soundness, pytest.mark.parametrize("either_engine", ["numpy"], indirect=True)]

INSTANCES = 8
POINTS = 600  # for each instance, and half as many again around each dive's best point
LANES = 64
ROUNDS = 10
ROUNDING = 1e-11  # of the test's own arithmetic

MODULES = [
    importlib.import_module(found.name) for found in pkgutil.walk_packages(relaxations.__path__, "jaxslr.relaxations.")
]
METHODS = [module for module in MODULES if hasattr(module, "RELAXATION")]


@pytest.fixture(autouse=True)
def as_within_solve(either_engine):
    with np.errstate(all="ignore"):
        yield


class Root(NamedTuple):
    """A plan, and the instances that its relaxation was given."""

    plan: Plan
    presolved: Presolved
    extremes: Extremes


def roots_of(problem, method):
    """Return the plans that `solve` makes for the problem."""
    roots = []

    def recording(plans):
        def recorded(presolved, extremes):
            for plan in plans(presolved, extremes):
                places = [presolved.index.tolist().index(k) for k in plan.index]
                roots.append(Root(plan, take(presolved, places), extremes))
                yield plan

        return recorded

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(corners, "GREATEST_ERROR", np.inf)
        for module in METHODS:
            patch.setattr(module, "RELAXATION", module.RELAXATION._replace(plans=recording(module.RELAXATION.plans)))
        solve(problem, method=method, node_limit=1, exact=False)
    return roots


# Instances


def signed(rng):
    return families.signed(rng, 3, 3, 3)


def priced(rng):
    """Weights of either sign, and a linear term."""
    return signed(rng) | dict(weights=rng.normal(size=3), c=0.3 * rng.normal(size=3))


def large(rng):
    return families.positive(rng, 2, 40, 110)


def convex(rng):
    """Numerators that are constant, or all but, against a cost that keeps the optimum inside the region."""
    fields = signed(rng)
    num = rng.normal(size=(3, 1)) * fields["den"]
    num0 = num[:, 0] / fields["den"][:, 0] * fields["den0"] + rng.uniform(0.5, 2, 3)
    num += 1e-4 * rng.uniform(-1, 1, (3, 3)) * rng.integers(2)
    return fields | dict(num=num, num0=num0, c=0.3 * rng.normal(size=3))


def partly_convex(rng):
    fields = convex(rng)
    fields["num"][0] = rng.uniform(-1, 1, 3)
    return fields


def tastes(rng):
    """Six kinds of customer whose tastes mix two profiles."""
    attraction = rng.random((6, 2)) @ 10 ** rng.uniform(-1, 1, (2, 4))
    ratios = dict(
        num=attraction * rng.uniform(0.1, 1, 4), num0=np.zeros(6), den=attraction, den0=rng.uniform(0.3, 3, 6)
    )
    return ratios | dict(weights=-rng.random(6), A_ub=rng.random((2, 4)), b_ub=np.ones(2), ub=np.ones(4))


def near_zero_over_zero(rng):
    """Each ratio has two of the variables, and a constant that is tiny or zero."""
    pattern = 1 - np.eye(3)
    num, den = rng.uniform(0.2, 2, (2, 3, 3)) * pattern
    den0 = np.full(3, rng.choice([0, 1e-7]))
    return signed(rng) | dict(num=num, num0=np.zeros(3), den=den, den0=den0, c=rng.uniform(0, 0.5, 3))


def sites(rng):
    """Shares of a market, with attractions on many scales and a cost for each site."""
    attraction = 10 ** rng.uniform(-3, 2, (9, 8))
    ratios = dict(num=attraction, num0=np.zeros(9), den=attraction, den0=np.ones(9), weights=-rng.random(9))
    return ratios | dict(c=rng.random(8) / 4, A_ub=rng.integers(1, 3, (1, 8)), b_ub=np.array([5]), ub=np.ones(8))


def assortment(rng):
    """Picks with prices of either sign, and pulls that are all near 1 or on 60 scales. One pick counts down."""
    pull = 10 ** (rng.choice([1, 30]) * rng.uniform(-1, 1, (9, 8)))
    pull[:, 0] = -rng.random(9) * 2.0**-20
    pull[0, 0] = -1
    outside = np.append(1 + 2.0**-20, np.ones(8))
    ratios = dict(num=pull * rng.normal(size=(9, 8)), num0=rng.normal(size=9), den=pull, den0=outside)
    return ratios | dict(c=rng.normal(size=8) / 4, A_ub=rng.integers(1, 3, (1, 8)), b_ub=np.array([5]), ub=np.ones(8))


def many(rng):
    """More ratios than chords can close, with a linear term that keeps some optima inside a face."""
    return families.signed(rng, 8, 2, 5) | dict(weights=rng.choice([1, 1, -1], 8), c=0.3 * rng.normal(size=5))


def shared_out(rng):
    """Work over whole numbers of processors, beside a ratio that is not convex."""
    den = np.vstack([np.diag(rng.uniform(0.5, 2, 4)), rng.random(4)])
    num = np.pad(-rng.random((1, 4)), ((4, 0), (0, 0)))
    ratios = dict(num=num, num0=rng.uniform(1, 9, 5), den=den, den0=rng.uniform(0.2, 2, 5))
    return ratios | dict(A_ub=np.ones((1, 4)), b_ub=np.array([20]), ub=np.full(4, 8))


def normalised(rng):
    """The first variables add up to 1, and the denominators are near multiples of that sum."""
    fields = priced(rng)
    fields["den"] = 0.3 * fields["den"] + rng.uniform(1, 2, (3, 1)) * [1, 1, 0]
    return fields | dict(A_eq=np.array([[1, 1, 0]]), b_eq=np.ones(1), b_ub=np.full(3, 1.5))


def stretched(draw, top):
    """The same instances with variables up to `top` instead of 1."""

    def drawn(rng):
        fields = draw(rng)
        slopes = {name: fields[name] / top for name in ("num", "den", "A_ub", "c") if name in fields}
        return fields | slopes | dict(ub=top * fields["ub"])

    return drawn


class Case(NamedTuple):
    """Instances that reach one method, or one variant of it."""

    draw: Callable  # the fields of one instance
    module: ModuleType  # whose `bound` the instances must reach
    is_variant: Callable = lambda root: True
    method: str = "auto"
    settings: dict = {}  # noqa: RUF012


def is_transformed(root):
    """Whether the plan has fixed a denominator, in its last row."""
    return root.plan.data.objective.num.shape[1] < root.presolved.objective.num.shape[1]


def has_span(root):
    return root.plan.data.span is not None


def has_tangent(root):
    return root.plan.data.tangent is not None


def has_convex_ratios(root):
    return chords.convexity(root.presolved).convex.any(1).all()


def has_integers(root):
    return root.plan.data.step is not None


WHOLE = dict(integrality=[1, 1, 1])
PARTLY_WHOLE = dict(integrality=[1, 0, 1])
LARGEST = dict(reduce="max")
CASES = {
    "outcome": Case(priced, outcome, lambda root: not is_transformed(root), "outcome"),
    "outcome, one ratio made linear": Case(signed, outcome, is_transformed, "outcome"),
    "outcome, convex ratios": Case(partly_convex, outcome, has_convex_ratios, "outcome"),
    "outcome, large": Case(large, outcome, has_tangent, "outcome"),
    "outcome, whole": Case(stretched(priced, 12), outcome, has_integers, "outcome", WHOLE),
    "outcome, partly whole": Case(stretched(priced, 12), outcome, has_integers, "outcome", PARTLY_WHOLE),
    "low rank": Case(tastes, outcome, has_span, "outcome"),
    "low rank, whole": Case(
        stretched(tastes, 6),
        outcome,
        lambda root: has_span(root) and has_integers(root),
        "outcome",
        dict(integrality=1),
    ),
    "secants": Case(shared_out, outcome, lambda root: root.plan.data.lattice, "outcome", dict(integrality=1)),
    "corners": Case(many, corners, method="outcome"),
    "corners, partly whole": Case(
        stretched(many, 4), corners, has_integers, "outcome", dict(integrality=[1, 0, 1, 1, 1])
    ),
    "singular": Case(near_zero_over_zero, singular, method="outcome"),
    "variable": Case(priced, variable, method="variable"),
    "variable, with an equality": Case(normalised, variable, method="variable"),
    "variable, whole": Case(stretched(priced, 12), variable, has_integers, "variable", WHOLE),
    "variable, partly whole": Case(stretched(priced, 12), variable, has_integers, "variable", PARTLY_WHOLE),
    "paper": Case(priced, paper, method="paper"),
    "logit, shares": Case(sites, logit, settings=dict(integrality=1)),
    "logit": Case(assortment, logit, settings=dict(integrality=1)),
    "level": Case(signed, level, settings=LARGEST),
    "bands": Case(priced, bands, settings=LARGEST),
    "bands, whole": Case(stretched(priced, 12), bands, has_integers, settings=LARGEST | WHOLE),
    "bands, partly whole": Case(stretched(priced, 12), bands, has_integers, settings=LARGEST | PARTLY_WHOLE),
}
# Each program takes a second to compile, so the second kernel gets only the main variants.
ALSO_WITH_IPM = ["outcome", "outcome, partly whole", "low rank", "variable", "paper", "logit", "level", "bands"]
RUNS = [(name, "simplex") for name in CASES] + [(name, "ipm") for name in ALSO_WITH_IPM]


def bounds_a_box(function):
    """Whether the function makes a `Bounded` of something else, as a plan's `bound` does."""
    signature = inspect.signature(function, eval_str=True)
    takes_one = any(parameter.annotation is Bounded for parameter in signature.parameters.values())
    return signature.return_annotation is Bounded and not takes_one


def test_every_method_has_a_case():
    covered = {case.module.bound for case in CASES.values()}
    functions = {function for module in MODULES for _, function in inspect.getmembers(module, inspect.isfunction)}
    own = [function for function in functions if function.__module__.startswith(relaxations.__name__)]
    assert set(filter(bounds_a_box, own)) == covered
    assert set(METHODS) <= {case.module for case in CASES.values()}


def root_of(case):
    """Return the largest plan of the case's method and variant."""
    count = 2 if case.draw is large else INSTANCES
    drawn = [case.draw(np.random.default_rng(seed)) for seed in range(count)]
    fields = {name: np.array([instance[name] for instance in drawn]) for name in drawn[0]}
    roots = roots_of(Problem(**fields, **case.settings), case.method)
    reached = [root for root in roots if root.plan.bound is case.module.bound and case.is_variant(root)]
    assert reached, "no instance reaches the method"
    return max(reached, key=lambda root: len(root.plan.index))


# Feasible points, in the presolved coordinates


def whole_points(region, step):
    """Return every whole point of one region, with any other variable on a grid."""
    axes = []
    for lo, hi, stride in zip(region.lo, region.hi, step):
        if stride > 0:
            axes.append(stride * np.arange(np.ceil(lo / stride), np.floor(hi / stride) + 1))
        else:
            axes.append(np.unique(np.linspace(lo, hi, 15)))
    points = np.array([*itertools.product(*axes)])
    return points[region.holds(points, 1e-14)]


def sampled_points(region, best, rng):
    """Return points of one region: its vertices, points near its faces, and points at all distances from `best`."""
    rows = np.concatenate([region.rows, -region.rows])
    sides = np.concatenate([region.row_hi, -region.row_lo])
    finite = np.isfinite(sides)
    bounds = np.clip(np.column_stack([region.lo, region.hi]), -100, 100)
    costs = rng.normal(size=(12, len(best)))
    vertices = np.array([linprog(cost, rows[finite], sides[finite], bounds=bounds).x for cost in costs])
    weights = rng.random((POINTS, len(vertices))) ** rng.choice([3, 30, 100], (POINTS, 1))
    points = weights / weights.sum(1, keepdims=True) @ vertices
    if np.isfinite(best).all():
        points[::3] = toward(best, points[::3], rng)
    return points[region.holds(points, 1e-14)]


def toward(anchor, points, rng):
    return anchor + 10 ** rng.uniform(-4, 0, (*points.shape[:-1], 1)) * (points - anchor)


def feasible_points(presolved, rng):
    """Return as many feasible points for each instance, by repeating some."""
    each = []
    for k in range(len(presolved.index)):
        region = take(presolved.region, k)
        if presolved.step is None:
            each.append(sampled_points(region, presolved.best_point[k], rng))
        else:
            each.append(whole_points(region, presolved.step[k]))
    count = max(map(len, each))
    return np.array([points[np.arange(count) % len(points)] for points in each])


# Boxes


def places(root, owner, z):
    """Return where the points of each lane lie along the edges of its plan's boxes."""
    data = take(root.plan.data, owner)
    if is_transformed(root):
        z = z / (z @ data.region.rows[:, -1, :, None])
    tops = z @ data.objective.num.mT
    ratios = tops / (z @ data.objective.den.mT)
    if root.plan.bound is level.bound:
        return 0 * z[..., :1]
    if root.plan.bound is singular.bound:
        return np.concatenate([tops, ratios], axis=2)
    if root.plan.bound is outcome.bound:
        edges = z @ data.edges.mT
    elif root.plan.bound is bands.bound:
        edges = ratios.max(2, keepdims=True)
    else:
        return z
    return edges if data.step is None else np.concatenate([edges, z], axis=2)


def within(place, box, margin=0.0):
    margin = margin * (np.abs(place) + 1e-3)
    return ((place >= box[:, :1] - margin) & (place <= box[:, 1:] + margin)).all(2)


def compiling_engine():
    device = jax.devices("cpu")[0]
    return JaxEngine(device, Layout(INSTANCES, LANES, vectorised=False), WorkerPool([device]), grain=LANES)


def dives(plan, kernel, runner):
    start = plan.start if lp.KERNELS[kernel].start else None
    depth = 8 if plan.dives else 2
    return runner.bind(Task(dive, (plan.bound, start, kernel, depth)), plan.data)


def check_dives(root, explore, guesses, rounds=ROUNDS):
    """Follow the open boxes down from the root, check each dive, and return how many points were put to the test."""
    rng = np.random.default_rng(0)
    plan = root.plan
    everyone = np.arange(len(plan.index))
    objective = take(root.presolved.objective, (everyone, None))
    points = feasible_points(root.presolved, rng)
    defined = np.isfinite(objective.at(points))
    assert within(places(root, everyone, points), plan.box, ROUNDING)[defined].all(), "the root lacks a point"

    points = np.concatenate([points[:, :1], points], axis=1)  # the first becomes the best that any dive has found
    open_owner = everyone
    open_box = plan.box
    ones = np.ones(LANES)
    tested = 0
    for _ in range(rounds):
        # A box starts afresh, since what it has inherited may hold only for points that beat a better incumbent.
        chosen = rng.integers(len(open_owner), size=LANES)
        owner = open_owner[chosen]
        node = Node(-np.inf * ones, open_box[chosen], plan.hint[owner], 0 * ones, np.full((LANES, guesses), np.nan))
        poor = objective.at(points).min(1)[owner] + 10 ** rng.uniform(-5, 0, LANES)
        node_limit = rng.integers(1, 7, LANES) * 1.0
        claim = explore(owner, node, Limits(poor, 1e-6 * ones, 0 * ones, node_limit, np.inf * ones))

        improved = claim.value < poor
        found = points[owner, 0]
        found[improved] = checked_points(root, owner[improved], take(claim, improved))
        keep_best(points[:, 0], root.presolved, owner, found)
        z = points[owner]
        if root.presolved.step is None:
            z = with_points_near(found, z, take(root.presolved.region, (owner, None)), rng)
        is_open = np.arange(claim.stack.bound.shape[1]) < claim.size[:, None]
        value = take(root.presolved.objective, (owner, None)).at(z) + ROUNDING
        place = places(root, owner, z)
        in_box = within(place, node.box)
        check_single_bounds(value, in_box & (value < poor[:, None]), claim)
        better = in_box & (value < claim.value[:, None])
        check_none_is_lost(value, place, better, claim, is_open)
        tested += better.sum()

        open_owner = np.concatenate([everyone, owner[np.nonzero(is_open)[0]]])
        open_box = np.concatenate([plan.box, claim.stack.box[is_open]])
    return tested


def checked_points(root, owner, claim):
    """Return the dives' own points in the presolved coordinates, after checking what is claimed of them."""
    presolved = take(root.presolved, owner)
    z = claim.point / claim.point[:, -1:] if is_transformed(root) else claim.point
    assert presolved.region.holds(z, 1e-8).all()
    if root.plan.bound is not singular.bound:  # whose values may be limits
        np.testing.assert_allclose(presolved.objective.at(z), claim.value, atol=1e-9)
    if presolved.step is not None:
        assert not (z % presolved.step)[presolved.step > 0].any()
    return z


def keep_best(best, presolved, owner, found):
    """Write into `best` each found point that is better, and feasible beyond doubt."""
    for k, z in zip(owner, found):
        objective = take(presolved.objective, k)
        region = take(presolved.region, k)
        z = np.clip(z, region.lo, region.hi)
        if region.holds(z, 1e-14) and objective.at(z) < objective.at(best[k]):
            best[k] = z


def with_points_near(found, z, region, rng):
    far = z[:, ::2]
    near = np.clip(toward(found[:, None], far, rng), region.lo, region.hi)
    feasible = region.holds(near, 1e-14)
    return np.concatenate([z, np.where(feasible[..., None], near, far)], axis=1)


def check_single_bounds(value, better, claim):
    """Check the bound of each box that a dive took alone. It holds even for points that the dive's own has beaten."""
    bound = np.where(claim.size > 0, claim.stack.bound[:, 0], claim.pruned_bound)
    is_below = better & (value < bound[:, None])
    assert not is_below[claim.nodes == 1].any(), "a point is lost below its box's bound"


def check_none_is_lost(value, place, better, claim, is_open):
    """Check that each dive accounts for the points of its box that beat its incumbent."""
    accounted = value >= claim.pruned_bound[:, None]
    for k in range(claim.size.max()):
        in_box = within(place, claim.stack.box[:, k], ROUNDING)
        accounted |= is_open[:, k, None] & in_box & (value >= claim.stack.bound[:, k, None])
    assert accounted[better].all(), "a point is lost"


@pytest.mark.parametrize(("name", "kernel"), RUNS)
def test_no_better_point_is_lost_from_a_dive(name, kernel):
    root = root_of(CASES[name])
    guesses = 0 if lp.KERNELS[kernel].start else root.plan.guesses
    assert check_dives(root, dives(root.plan, kernel, compiling_engine()), guesses) > 100


@pytest.mark.parametrize("name", CASES)
def test_nor_from_lanes_that_numpy_runs_in_step(name, monkeypatch):
    monkeypatch.setattr(engine, "IDLING", 0)
    root = root_of(CASES[name])
    assert check_dives(root, dives(root.plan, "simplex", NumPyEngine(np.inf, vectorised=True)), 0, rounds=2) > 10


def too_high(bounded):
    return bounded._replace(bound=bounded.bound + 0.01)


def too_tight(bounded):
    lo, hi = bounded.box
    return bounded._replace(box=np.stack([lo + 0.1 * (hi - lo), hi]))


@pytest.mark.parametrize("spoil", [too_high, too_tight])
@pytest.mark.parametrize("name", ["outcome", "corners", "variable, whole", "bands"])
def test_a_false_claim_would_be_caught(name, spoil):
    root = root_of(CASES[name])
    spoilt = root.plan._replace(bound=lambda *arguments: spoil(root.plan.bound(*arguments)))
    with pytest.raises(AssertionError, match="a point is lost"):
        check_dives(root, dives(spoilt, "simplex", NumPyEngine(np.inf)), guesses=0)


def test_curvature_closes_small_boxes_around_an_optimum_and_no_box_with_a_better_point():
    rng = np.random.default_rng(0)
    root = root_of(CASES["corners"])
    points = feasible_points(root.presolved, rng)
    closed = 0
    for k, given in enumerate(points):
        data = take(root.plan.data, k)
        for trial in range(60):
            # Any centre and any duals must give a valid bound.
            centre = data.point if trial % 2 else given[trial]
            duals = data.duals * (1 if trial % 3 else rng.uniform(0, 2))
            share = 10 ** rng.uniform(-2, 0)
            lo, hi = centre + share * (np.stack([data.region.lo, data.region.hi]) - centre)
            region = data.region._replace(lo=lo, hi=hi)
            with using_numpy(np.inf):
                bound = curvature.bound(data.objective, region, data.den_range, centre, duals, np.True_)
            assert bound <= data.objective.at(centre + share * (given - centre)).min() + ROUNDING
            closed += bound > data.objective.at(data.point) - 1e-9
    assert closed > 10 * len(points)


def convex_optimum(presolved, k, start):
    region = take(presolved.region, k)
    rows = LinearConstraint(region.rows, region.row_lo, region.row_hi)
    bounds = Bounds(region.lo, region.hi)
    return minimize(take(presolved.objective, k).at, start, bounds=bounds, constraints=rows, tol=1e-13).x


def test_the_tangent_plane_is_below_a_sum_of_convex_ratios():
    root = root_of(Case(convex, variable, method="variable"))
    presolved = root.presolved
    parts = chords.convexity(presolved)
    assert parts.convex.all()
    points = feasible_points(presolved, np.random.default_rng(0))
    best = np.array([convex_optimum(presolved, k, start) for k, start in enumerate(points[:, 0])])
    least = presolved.objective.at(best)
    for touching in (*points[:, :5].swapaxes(0, 1), best):
        bound = chords.tangent_bound(presolved._replace(best_point=touching), parts, root.extremes)
        assert (bound <= least + ROUNDING).all()
    assert (least - bound < 1e-4).all()  # at the optimum, it is tight enough to be put to the test

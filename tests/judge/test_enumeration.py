"""Tiny, degenerate problems with whole-number data, against enumeration in fractions."""

import itertools
import operator
from fractions import Fraction

import jax
import numpy as np
import pytest

from jaxslr import Problem, Status, solve
from jaxslr.relaxations import corners as corner_planes

pytestmark = pytest.mark.soundness

COUNT = 300
OPEN = Status.NUMERICAL_ERROR, Status.NODE_LIMIT
REDUCTIONS = dict(sum=sum, max=max, min=min)


def drawn(rng, ratios):
    """Bounded regions in the plane. Rows mostly pass through one whole point, and many denominators touch zero."""

    def sparse(least, most, *shape):
        return rng.integers(least, most + 1, (COUNT, *shape)) * (rng.random((COUNT, *shape)) < 0.75)

    lb = sparse(-1, 1, 2)
    ub = lb + sparse(1, 4, 2)
    A_ub = sparse(-3, 3, 3, 2)
    b_ub = np.einsum("brv,bv->br", A_ub, rng.integers(lb, ub + 1)) + sparse(0, 3, 3) - (rng.random((COUNT, 3)) < 0.05)
    den = sparse(0, 3, ratios, 2)
    den0 = sparse(0, 4, ratios) - np.einsum("brv,bv->br", den, lb) - (rng.random((COUNT, ratios)) < 0.05)
    den0 += ~den.any(2) & (den0 == 0)
    c = sparse(-2, 2, 2) * (ratios > 1)
    forms = dict(num=sparse(-3, 3, ratios, 2), num0=sparse(-3, 3, ratios), den=den, den0=den0, c=c)
    return forms | dict(A_ub=A_ub, b_ub=b_ub, lb=lb, ub=ub)


def disguised(rng, fields, whole):
    """The same instances, exactly, in the variables y = origin + unit * x."""
    origin = rng.integers(-500, 500, 2)
    unit = np.ones(2) if whole else 2.0 ** rng.integers(-10, 11, 2)
    num, den, c, A_ub = (fields[name] / unit for name in ("num", "den", "c", "A_ub"))
    forms = dict(num=num, num0=fields["num0"] - num @ origin, den=den, den0=fields["den0"] - den @ origin)
    region = dict(A_ub=A_ub, b_ub=fields["b_ub"] + A_ub @ origin)
    return forms | region | dict(c=c, c0=-c @ origin, lb=origin + unit * fields["lb"], ub=origin + unit * fields["ub"])


class Instance:
    def __init__(self, fields, k, reduce):
        self.__dict__ = {name: fractions(field[k]) for name, field in fields.items()}
        self.reduce = REDUCTIONS[reduce]

    def holds(self, x):
        return (self.A_ub @ x <= self.b_ub).all() and (self.lb <= x).all() and (x <= self.ub).all()

    def bottoms(self, x):
        return self.den @ x + self.den0

    def value(self, x):
        return self.reduce((self.num @ x + self.num0) / self.bottoms(x)) + self.c @ x + getattr(self, "c0", 0)

    def whole_points(self):
        ranges = (range(int(low), int(high) + 1) for low, high in zip(self.lb, self.ub))
        return [x for x in map(fractions, itertools.product(*ranges)) if self.holds(x)]

    def vertices(self):
        units = fractions([[1, 0], [0, 1]] * 2)
        lines = zip([*self.A_ub, *units], [*self.b_ub, *self.lb, *self.ub])
        crossings = set()
        for ((a, b), e), ((c, d), f) in itertools.combinations(lines, 2):
            if a * d != b * c:
                crossings.add(((e * d - b * f) / (a * d - b * c), (a * f - e * c) / (a * d - b * c)))
        return [x for x in map(np.array, sorted(crossings)) if self.holds(x)]


def fractions(array):
    return np.frompyfunc(Fraction, 1, 1)(np.asarray(array, float))


def check(instance, posed, result, whole):
    """Assert that nothing in one result is contradicted by the whole points, or by the vertices and their means."""
    corners = instance.whole_points() if whole else instance.vertices()
    assert (result.status == Status.INFEASIBLE) == (not corners) or result.status in OPEN
    assert result.status not in (Status.UNBOUNDED, Status.INVALID_DATA)
    if not corners:
        return
    bottoms = np.array([instance.bottoms(x) for x in corners])
    below, above = (bottoms < 0).any(0), (bottoms > 0).any(0)
    has_pole = (bottoms == 0).any() or (not whole and (below & above).any())
    assert has_pole or result.status != Status.ZERO_DENOMINATOR
    if not whole and (below == above).any():
        assert result.status == Status.ZERO_DENOMINATOR or result.status in OPEN
        return

    points = corners
    if not whole:
        points = [*corners, *((x + y) / 2 for x, y in itertools.combinations(corners, 2)), sum(corners) / len(corners)]
    values = [instance.value(x) for x in points if instance.bottoms(x).all()]
    assert all(float(result.bound) <= value for value in values)
    if result.status == Status.OPTIMAL:
        x = np.array(result.exact_x)
        assert result.verified and posed.holds(x) and posed.value(x) == result.exact_value
        assert (
            result.exact_value - Fraction(float(result.bound)) <= 1e-6 and abs(result.value - result.exact_value) < 1e-7
        )
        assert not whole or all(map(operator.eq, x, map(round, x)))


@pytest.mark.parametrize("disguise", [False, True])
@pytest.mark.parametrize(
    ("ratios", "reduce", "whole", "kernel"),
    [
        (1, "sum", False, "simplex"),
        (2, "sum", False, "simplex"),
        (2, "sum", False, "ipm"),
        (2, "sum", True, "simplex"),
        (2, "min", False, "simplex"),
        (2, "min", True, "simplex"),
        (2, "max", False, "simplex"),
        pytest.param(1, "sum", False, "simplex", marks=[pytest.mark.direct, pytest.mark.slow], id="one ratio in lanes"),
        pytest.param(2, "sum", False, "simplex", marks=[pytest.mark.direct, pytest.mark.slow], id="two in lanes"),
    ],
)
def test_no_claim_is_false_and_hardly_any_instance_stays_open(ratios, reduce, whole, kernel, disguise):
    rng = np.random.default_rng([ratios, whole, disguise])
    fields = drawn(rng, ratios)
    posed = disguised(rng, fields, whole) if disguise else fields
    problem = Problem(**posed, reduce=reduce, integrality=whole)
    results = solve(problem, kernel=kernel, devices=jax.devices(), node_limit=20_000)
    for k, result in enumerate(results):
        check(Instance(fields, k, reduce), Instance(posed, k, reduce), result, whole)
    assert np.isin(results.status, OPEN).sum() <= 2
    assert {Status.OPTIMAL, Status.INFEASIBLE, Status.ZERO_DENOMINATOR} <= set(results.status.tolist())


@pytest.mark.usefixtures("numpy_engine")
@pytest.mark.parametrize("whole", [False, True])
def test_no_claim_is_false_where_corner_planes_take_all_that_they_can(whole, monkeypatch):
    planned, real = [], corner_planes.plan
    monkeypatch.setattr(corner_planes, "FEWEST_RATIOS", 1)
    monkeypatch.setattr(corner_planes, "GREATEST_ERROR", np.inf)
    monkeypatch.setattr(corner_planes, "plan", lambda part, *a, **k: planned.extend(part.index) or real(part, *a, **k))
    fields = drawn(np.random.default_rng([9, whole]), 2)
    results = solve(Problem(**fields, integrality=whole), method="outcome", node_limit=30)
    for k, result in enumerate(results):
        check(Instance(fields, k, "sum"), Instance(fields, k, "sum"), result, whole)
    assert len(planned) >= 5

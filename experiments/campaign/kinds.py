"""Kinds of minimisation problem. Each takes a random stream and a shape, and gives an instance with its truth."""

import math
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from experiments import families
from experiments.campaign.oracle import Truth, scip, verdict_only
from jaxslr import Problem, Status

Known = tuple[Problem, Truth]


def signed(rng: Generator, p: int, m: int, n: int) -> Known:
    """Weights of either sign on the unit box, sometimes with a linear term."""
    q = Problem(**families.signed(rng, p, m, n), weights=rng.normal(size=p), c=rng.normal(size=n) * rng.integers(2))
    return q, scip(q)


def positive(rng: Generator, p: int, m: int, n: int) -> Known:
    """Only the rows bound the variables."""
    q = Problem(**families.positive(rng, p, m, n), weights=rng.choice([-1, 1]))
    return q, scip(q)


def integers(rng: Generator, p: int, m: int, n: int) -> Known:
    """Small integers, so ties, zero rows and degenerate vertices. Some regions are empty or a single point."""
    rows = dict(A_ub=rng.integers(-1, 3, (m, n)), b_ub=rng.integers(-1, 4, m), ub=rng.integers(0, 4, n))
    ratios = rng.integers(-2, 3, (p, n)), rng.integers(-2, 3, p), rng.integers(0, 3, (p, n)), rng.integers(1, 3, p)
    q = Problem(*ratios, **rows)
    return q, scip(q)


def separable(rng: Generator, p: int, m: int, n: int) -> Known:
    """Concave and convex terms in one variable each, which share a budget."""
    ratios = np.eye(n), 0, np.diag(rng.integers(1, 4, n)), rng.integers(1, 10, n)
    weights = np.where(rng.random(n) < rng.random(), -1, 1) * rng.integers(1, 4, n)
    q = Problem(*ratios, weights=weights, A_eq=np.ones((1, n)), b_eq=[8], ub=rng.choice([8, 5, math.inf]))
    return q, scip(q)


def uneven(rng: Generator, p: int, m: int, n: int) -> Known:
    """Sparse data, with weights and coefficients that span several decades."""
    num, den, rows = (10 ** rng.uniform(-2, 1, (k, n)) * (rng.random((k, n)) < 0.6) for k in (p, p, m))
    weights = rng.choice([-1, 1], p) * 10 ** rng.uniform(-4, 0, p)
    q = Problem(num, rng.random(p), den, 10 ** rng.uniform(-2, 0, p), weights=weights, A_ub=rows, b_ub=1, ub=10)
    return q, scip(q)


def overload(rng: Generator, p: int, m: int, n: int) -> Known:
    """Delays on links whose capacities are rows, so only the rows keep the denominators from zero."""
    links, traffic = np.maximum(rng.random((p, n)) < 0.5, np.eye(p, n)), rng.random(n)
    capacity = links @ traffic + rng.uniform(0.05, 1, p)
    rows = dict(A_ub=links, b_ub=capacity, A_eq=np.ones((1, n)), b_eq=[traffic.sum()])
    q = Problem(links + rng.integers(2) * rng.random((p, n)), 0.1, -links, capacity, **rows)
    return q, scip(q)


def free(rng: Generator, p: int, m: int, n: int) -> Known:
    """No bounds: a tilted simplex holds the variables, and keeps the denominators positive."""
    corners = rng.normal(size=(n + 1, n)) + 2 * np.eye(n + 1, n)
    facets = np.linalg.inv(np.column_stack([corners, np.ones(n + 1)])).T
    den = rng.normal(size=(p, n))
    den0 = rng.uniform(0.1, 2, p) - (den @ corners.T).min(1)
    rows = dict(A_ub=-facets[:, :-1], b_ub=facets[:, -1], lb=-math.inf)
    q = Problem(rng.normal(size=(p, n)), rng.normal(size=p), den, den0, **rows)
    return q, scip(q, lb=corners.min(0), ub=corners.max(0))


def queues(rng: Generator, p: int, m: int, n: int) -> Known:
    """Delays w / (rate - load) under a budget, with a pole on each bound."""
    w, cost, load, spare = *10 ** rng.uniform(-1, 1, (3, n)), 10 ** rng.uniform(-1, 2)
    q = Problem(np.zeros((n, n)), w, np.eye(n), -load, A_ub=[cost], b_ub=[cost @ load + spare], lb=load)
    best = np.sqrt(w * cost).sum() ** 2 / spare
    return q, Truth(best, best, 1e-7)


def lot_sizes(rng: Generator, p: int, m: int, n: int) -> Known:
    """K / x + h x, with a pole at one end and no bound at the other."""
    setup, holding = 10 ** rng.uniform(-2, 2, (2, n))
    best = 2 * np.sqrt(setup * holding).sum()
    return Problem(np.zeros((n, n)), setup, np.eye(n), 0, c=holding), Truth(best, best, 1e-7)


def cycle(rng: Generator, p: int, m: int, n: int) -> Known:
    """w1 x / y + w2 y / z + w3 z / x over many decades: a whole ray is optimal."""
    k = min(n, 3)
    w = rng.uniform(0.5, 2, k)
    best = k * w.prod() ** (1 / k)
    box = dict(lb=10 ** rng.uniform(-4, -1), ub=rng.choice([10, 1e3, math.inf]))
    return Problem(np.eye(k), 0, np.roll(np.eye(k), 1, 1), 0, weights=w, **box), Truth(best, best, 1e-7)


def shares(rng: Generator, p: int, m: int, n: int) -> Known:
    """Shares of one total, which sum to 1 everywhere."""
    size = rng.uniform(0.1, 3, n)
    return Problem(np.diag(size), 0, np.tile(size, (n, 1)), 0, lb=rng.integers(2), ub=9), Truth(1, 1)


def cone(rng: Generator, p: int, m: int, n: int) -> Known:
    """No constants anywhere, so 0/0 at the apex."""
    rows = rng.normal(size=(m, n))
    rows -= np.maximum(rows.mean(1, keepdims=True), 0) + 0.1
    q = Problem(rng.normal(size=(p, n)), 0, rng.uniform(0.1, 2, (p, n)), 0, A_ub=rows, b_ub=0)
    return q, scip(q, A_eq=np.ones((1, n)), b_eq=[1])


def poles(rng: Generator, p: int, m: int, n: int) -> Known:
    """Positive numerators over sparse denominators that reach zero."""
    fields = families.positive(rng, p, m, n)
    sparse = (rng.random((p, n)) < 0.3) | np.eye(n, dtype=bool)[rng.integers(n, size=p)]
    q = Problem(**fields | dict(den=fields["den"] * sparse, den0=0, num0=fields["num0"] + 0.1))
    return q, scip(q)


def priced(rng: Generator, p: int, m: int, n: int) -> Known:
    """Saturating returns less a linear cost, on the whole orthant."""
    den = rng.uniform(0.2, 2, (p, n)) * (rng.random((p, n)) < 0.7)
    q = Problem(-den * rng.uniform(0, 3, (p, n)), 0, den, rng.uniform(0.2, 2, p), c=rng.uniform(0.1, 1, n))
    return q, scip(q, ub=3 * p / q.c)  # no ratio is below -3, and the value at 0 is 0


def horizon(rng: Generator, p: int, m: int, n: int) -> Known:
    """Sparse ratios on an open region. The infimum may lie at infinity, so SCIP in a box only bounds it above."""
    num, den = rng.uniform(0.2, 3, (2, p, n)) * (rng.random((2, p, n)) < rng.choice([0.6, 1]))
    q = Problem(num, rng.uniform(0, 3, p), den, rng.uniform(0.5, 2, p), A_ub=rng.normal(size=(1, n)), b_ub=[1])
    return q, scip(q, ub=100)._replace(lower=0, statuses=(Status.OPTIMAL, Status.UNBOUNDED))


def sign_change(rng: Generator, p: int, m: int, n: int) -> Known:
    q = Problem(**families.signed(rng, p, m, n))
    den0 = np.concatenate([[-1e-3 * q.den[0].clip(min=0).sum() - 1e-3 * q.den[0].clip(max=0).sum()], q.den0[1:]])
    return replace(q, den0=den0), verdict_only(Status.ZERO_DENOMINATOR)


def logit(rng: Generator, p: int, m: int, n: int) -> Known:
    """Revenue from kinds of customer whose tastes mix two profiles, so that the numerators have rank 2."""
    pull, price = rng.random((p, 2)) @ 10 ** rng.uniform(-2, 1, (2, n)), rng.uniform(0.1, 1, n)
    rows = dict(A_ub=rng.random((m, n)), b_ub=rng.uniform(0.2, 1, m) * n / 2, ub=1)
    q = Problem(pull * price, 0, pull, rng.uniform(0.3, 3, p), weights=-rng.dirichlet(np.ones(p)), **rows)
    return q, scip(q)


def few_numerators(rng: Generator, p: int, m: int, n: int) -> Known:
    """Positive numerators whose slopes mix two forms with either sign, at times only up to printed digits."""
    fields, num = families.signed(rng, p, m, n), rng.normal(size=(p, 2)) @ rng.uniform(-1, 1, (2, n))
    num = num.round(rng.choice([6, 17]))
    q = Problem(**fields | dict(num=num, num0=rng.uniform(0.1, 1, p) - num.clip(max=0).sum(1)))
    return q, scip(q)


LOW_RANK = logit, few_numerators
KINDS = (
    *(signed, positive, integers, separable, uneven, free, shares, cycle),
    *(queues, overload, poles, lot_sizes, priced, cone, horizon, sign_change),
)

"""Kinds of minimisation problem with integers. Their truth comes from trying every whole point."""

import itertools
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from experiments import families
from experiments.campaign.kinds import Known
from experiments.campaign.oracle import Truth, scip, verdict_only
from jaxslr import Problem, Status

POINTS = 5000  # about so many to try


def enumerated(q: Problem, **changes: object) -> Truth:
    """The least value among the whole points, after these changes to the fields. Every variable is an integer.

    A zero denominator is no point at all, unless that denominator takes both signs.
    """
    q = replace(q, **changes)
    x = np.array([*itertools.product(*map(range, np.ceil(q.lb).astype(int), np.floor(q.ub).astype(int) + 1))])
    x = x.reshape(-1, len(q.c))
    x = x[(x @ q.A_ub.T <= q.b_ub).all(1) & (x @ q.A_eq.T == q.b_eq).all(1)]
    bottom = x @ q.den.T + q.den0
    if not len(x):
        return verdict_only(Status.INFEASIBLE)
    if ((bottom == 0).any(0) & (bottom < 0).any(0) & (bottom > 0).any(0)).any() or not bottom.all(1).any():
        return verdict_only(Status.ZERO_DENOMINATOR)
    best = float(q.objective(x[bottom.all(1)]).min())
    return Truth(best, best)


def _top(n: int) -> int:
    return min(max(round(POINTS ** (1 / n)) - 1, 1), 30)


def counts(rng: Generator, p: int, m: int, n: int) -> Known:
    """Weights of either sign on a box around the origin, sometimes with a linear term."""
    fields, top = families.signed(rng, p, m, n), _top(n)
    low = rng.integers(-top, 1, n)
    for slopes, constant, sign in (("num", "num0", -1), ("den", "den0", -1), ("A_ub", "b_ub", 1)):
        fields[slopes] = fields[slopes] / top
        fields[constant] = fields[constant] + sign * fields[slopes] @ low
    fields |= dict(lb=low - 0.5 * rng.integers(2), ub=low + top, c=rng.normal(size=n) * rng.integers(2) / top)
    q = Problem(**fields, weights=rng.normal(size=p), integrality=1)
    return q, enumerated(q)


def exact_totals(rng: Generator, p: int, m: int, n: int) -> Known:
    """Small whole coefficients and an equality, so ties, and regions with few whole points or none."""
    ratios = rng.integers(-3, 4, (p, n)), rng.integers(-3, 4, p), rng.integers(0, 3, (p, n)), rng.integers(1, 3, p)
    rows = dict(A_ub=rng.integers(-2, 4, (m, n)), b_ub=rng.integers(0, 6 * n, m))
    total = dict(A_eq=rng.integers(-3, 8, (1, n)), b_eq=rng.integers(0, 5 * n, 1))
    q = Problem(*ratios, **rows, **total, ub=_top(n), integrality=1)
    return q, enumerated(q)


def partly_whole(rng: Generator, p: int, m: int, n: int) -> Known:
    """Every other variable is an integer. SCIP gives the truth."""
    fields = families.signed(rng, p, m, n)
    fields |= {name: fields[name] / 4 for name in ("num", "den", "A_ub")} | dict(ub=4)
    q = Problem(**fields, weights=rng.normal(size=p), integrality=np.arange(n) % 2)
    return q, scip(q)


def shelves(rng: Generator, p: int, m: int, n: int) -> Known:
    """An assortment under a logit model. Where nobody can walk away, an empty shelf is 0/0."""
    pull, price, outside = rng.lognormal(0, 1.5, (p, n)), rng.uniform(0.2, 1, n), rng.random() < 0.7
    rows = dict(A_ub=np.ones((1, n)), b_ub=[rng.integers(1, n + 1)], ub=1)
    q = Problem(pull * price, 0, pull, outside * 1.0, weights=-rng.random(p), **rows, integrality=1)
    return q, enumerated(q)


def sites(rng: Generator, p: int, m: int, n: int) -> Known:
    """Shares of a market, with pulls over up to 160 powers of ten, and sometimes a cost for each site."""
    pull = 10 ** (rng.uniform(-2, 1, (p, n)) * rng.choice([1, 5, 30]))
    rows = dict(A_ub=rng.integers(1, 3, (1, n)), b_ub=[rng.integers(1, n + 1)], ub=1)
    q = Problem(pull, 0, pull, 1, weights=-rng.random(p), c=rng.random(n) * rng.integers(2) / 4, **rows, integrality=1)
    return q, enumerated(q)


def priced_picks(rng: Generator, p: int, m: int, n: int) -> Known:
    """An assortment with pulls from 1e-30 to 1e30, prices of either sign, and sometimes a shelf that must be full."""
    pull = 10 ** (rng.uniform(-1, 1, (p, n)) * rng.choice([3, 10, 30]))
    price = rng.uniform(rng.choice([-1, 0.2]), 1, (p, n) if rng.random() < 0.5 else n)
    kind = rng.choice(["ub", "eq"])
    rows = {f"A_{kind}": np.ones((1, n)), f"b_{kind}": [rng.integers(1, n + 1)]}
    q = Problem(pull * price, 0, pull, 1, weights=-rng.random(p), **rows, ub=1, integrality=1)
    return q, enumerated(q)


def poles_between(rng: Generator, p: int, m: int, n: int) -> Known:
    """The first denominator changes sign, but is odd."""
    den, den0 = rng.integers(0, 3, (p, n)), rng.integers(1, 4, p)
    den[0], den0[0] = 2 * rng.integers(-2, 3, n) * (np.arange(n) < 3), 2 * rng.integers(-3, 3) + 1
    q = Problem(rng.normal(size=(p, n)), rng.normal(size=p), den, den0, ub=min(_top(n), 3), integrality=1)
    return q, enumerated(q)


def poles_on_points(rng: Generator, p: int, m: int, n: int) -> Known:
    """The first denominator passes through zero at a whole point."""
    q = counts(rng, p, 0, n)[0]
    den, den0 = q.den.copy(), q.den0.copy()
    den[0] = rng.integers(1, 4, n)
    den0[0] = -den[0] @ (q.ub - np.eye(n)[0])
    return replace(q, den=den, den0=den0), verdict_only(Status.ZERO_DENOMINATOR)


def whole_lots(rng: Generator, p: int, m: int, n: int) -> Known:
    """K / x + h x, with a pole at 0 and no upper bound."""
    setup, holding, sizes = *10 ** rng.uniform(-1, 2, (2, n, 1)), np.arange(1, 100)
    best = (setup / sizes + holding * sizes).min(1).sum()
    return Problem(np.zeros((n, n)), setup[:, 0], np.eye(n), 0, c=holding[:, 0], integrality=1), Truth(best, best)


WHOLE_KINDS = (
    counts,
    exact_totals,
    partly_whole,
    shelves,
    sites,
    poles_between,
    poles_on_points,
    whole_lots,
    priced_picks,
)

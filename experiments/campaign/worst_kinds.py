"""Kinds of problem that minimise the largest ratio, or the least."""

import math
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from experiments import families
from experiments.campaign import whole_kinds
from experiments.campaign.kinds import Known
from experiments.campaign.oracle import Truth, scip, verdict_only
from jaxslr import Problem, Status


def largest(rng: Generator, p: int, m: int, n: int) -> Known:
    """Weights of either sign on the unit box, sometimes with a linear term."""
    c = rng.normal(size=n) * rng.choice([0, 0.1, 1])
    q = Problem(**families.signed(rng, p, m, n), weights=rng.normal(size=p), c=c, reduce="max")
    return q, scip(q)


def least(rng: Generator, p: int, m: int, n: int) -> Known:
    q = replace(largest(rng, p, m, n)[0], reduce="min")
    return q, scip(q)


def tied(rng: Generator, p: int, m: int, n: int) -> Known:
    """Small integers, so ties, zero ratios and degenerate vertices. Some regions are empty or a single point."""
    rows = dict(A_ub=rng.integers(-1, 3, (m, n)), b_ub=rng.integers(-1, 4, m), ub=rng.integers(0, 4, n))
    ratios = rng.integers(-2, 3, (p, n)), rng.integers(-2, 3, p), rng.integers(0, 3, (p, n)), rng.integers(1, 3, p)
    q = Problem(*ratios, **rows, c=rng.integers(-1, 2, n) * rng.integers(2), reduce=rng.choice(["max", "max", "min"]))
    return q, scip(q)


def links(rng: Generator, p: int, m: int, n: int) -> Known:
    """The weakest signal over its interference, with gains that span many decades. An eigenvalue gives the truth."""
    gain, noise = 10 ** rng.uniform(-8, -2, (n, n)), 10 ** rng.uniform(-9, -6, n)
    own, cross = 10 ** rng.uniform(-6, 0, n), gain * (1 - np.eye(n))
    q = Problem(np.diag(own), 0, cross, noise, weights=-1, A_ub=np.ones((1, n)), b_ub=[1], reduce="max")
    best = -1 / np.linalg.eigvals((cross + noise[:, None]) / own[:, None]).real.max()
    return q, Truth(best, best, 1e-8)


def slowest_queue(rng: Generator, p: int, m: int, n: int) -> Known:
    """The longest delay w / (rate - load), with a pole on each bound; under a budget, or at a price."""
    w, cost, load, spare = *10 ** rng.uniform(-1, 1, (3, n)), 10 ** rng.uniform(-1, 2)
    q = Problem(np.zeros((n, n)), w, np.eye(n), -load, lb=load, reduce="max")
    if rng.integers(2):
        return replace(q, A_ub=[cost], b_ub=[cost @ load + spare]), Truth(*[w @ cost / spare] * 2, 1e-7)
    return replace(q, c=cost), Truth(*[2 * math.sqrt(w @ cost) + cost @ load] * 2, 1e-7)


def growth(rng: Generator, p: int, m: int, n: int) -> Known:
    """The largest (A x)_i / x_i on the orthant is least at Perron's vector. Every ratio is 0/0 at the apex."""
    A = rng.uniform(0.1, 2, (n, n))
    return Problem(A, 0, np.eye(n), 0, reduce="max"), Truth(*[np.linalg.eigvals(A).real.max()] * 2, 1e-8)


def open_ended(rng: Generator, p: int, m: int, n: int) -> Known:
    """Sparse ratios on an open region. The infimum may lie at infinity, so SCIP in a box only bounds it above."""
    num, den = rng.uniform(0.2, 3, (2, p, n)) * (rng.random((2, p, n)) < rng.choice([0.6, 1]))
    rest = dict(A_ub=rng.normal(size=(1, n)), b_ub=[1], c=rng.random(n) * rng.choice([0, 0, 0.1]), reduce="max")
    q = Problem(num, rng.uniform(0, 3, p), den, rng.uniform(0.5, 2, p), **rest)
    return q, scip(q, ub=100)._replace(lower=0, statuses=(Status.OPTIMAL, Status.UNBOUNDED))


def largest_sign_change(rng: Generator, p: int, m: int, n: int) -> Known:
    q = Problem(**families.signed(rng, p, 0, n), reduce=rng.choice(["max", "min"]))
    return replace(q, den0=np.r_[q.den0[:-1], -q.den[-1].sum() / 2]), verdict_only(Status.ZERO_DENOMINATOR)


def largest_whole(rng: Generator, p: int, m: int, n: int) -> Known:
    """The kinds with integers and finite bounds, but for the sum."""
    kind = rng.choice([whole_kinds.counts, whole_kinds.exact_totals, whole_kinds.shelves, whole_kinds.poles_between])
    q = replace(kind(rng, p, m, n)[0], reduce=rng.choice(["max", "max", "min"]))
    return q, whole_kinds.enumerated(q)


def largest_partly_whole(rng: Generator, p: int, m: int, n: int) -> Known:
    q = replace(whole_kinds.partly_whole(rng, p, m, n)[0], c=rng.normal(size=n) * rng.integers(2) / 8, reduce="max")
    return q, scip(q)


WORST_KINDS = (
    *(largest, least, tied, links, slowest_queue, growth, open_ended, largest_sign_change),
    *(largest_whole, largest_partly_whole),
)

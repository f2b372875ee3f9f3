"""`verify`, with every point that it passes audited in `fractions.Fraction` arithmetic on the data as given."""

import math
from fractions import Fraction

import numpy as np

from jaxslr import fields
from jaxslr.exact import Outcome, verify

fractions = np.frompyfunc(Fraction, 1, 1)


def run(problem, x, nonbasic, bound=None, tolerance=1e-6, deadline=math.inf):
    """Verify a batch, and audit each point that passes. Gives the points and the reasons, or None if verified."""
    x, nonbasic = np.atleast_2d(np.asarray(x, float), nonbasic)
    instances = fields.select(vars(problem), np.arange(len(x)))
    bound, tolerance = (
        np.broadcast_to(a, len(x)) for a in (problem.objective(x) if bound is None else bound, tolerance)
    )
    exact, outcomes = verify(instances, "sum", x, bound, tolerance, nonbasic, deadline)
    reasons = [None if outcome == Outcome.VERIFIED else Outcome(outcome) for outcome in outcomes]
    assert [e is None for e in exact] == [reason not in (None, Outcome.GAP_OPEN) for reason in reasons]
    each = zip(zip(*instances), exact, x, bound, tolerance, reasons)
    points = [e and audit(fields.Instances(*q), e, *rest) for q, e, *rest in each]
    return [None if reason else point for point, reason in zip(points, reasons)], reasons


def audit(q, exact, x, bound, tolerance, reason):
    exact = exact() if callable(exact) else exact
    assert all(type(entry) is int for entry in exact)
    point = np.array([Fraction(numerator, exact[2]) for numerator in exact[3:]])
    assert (q.lb <= point).all() and (point <= q.ub).all()
    assert (times(q.A_ub, point) <= q.b_ub).all() and (times(q.A_eq, point) == q.b_eq).all()
    assert abs(point - fractions(x)).max() <= 1.01e-8 * max(1, abs(x).max())
    ratios = (fractions(q.num) @ point + fractions(q.num0)) / (fractions(q.den) @ point + fractions(q.den0))
    value = fractions(q.weights) @ ratios + fractions(q.c) @ point + Fraction(q.c0)
    assert value == Fraction(*exact[:2])
    assert (abs(value - Fraction(bound)) <= tolerance) == (reason is None)
    return point.tolist()


def times(A, point):
    return np.array([sum(Fraction(row[j]) * point[j] for j in np.flatnonzero(row)) for row in A], object)

"""Ways to restate a problem that leave its optimum as it is."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from jaxslr import Problem
from jaxslr.fields import CORE_AXES
from jaxslr.model.posing.forms import OPPOSITE


class Disguised(NamedTuple):
    """The problem's objective is `scale` times the plain one's, plus `shift`."""

    problem: Problem
    scale: float = 1
    shift: float = 0


def plain(rng: Generator, q: Problem) -> Disguised:
    return Disguised(q)


def units(rng: Generator, q: Problem) -> Disguised:
    """From 1e-6 to 1e6 on variables, rows and ratios."""
    column, ratio, row, equality = (10 ** rng.uniform(-6, 6, len(a)) for a in (q.c, q.num0, q.b_ub, q.b_eq))
    q = _substituted(q, np.where(q.integrality, 1, column), np.zeros_like(column))
    ratios = dict(num=q.num * ratio[:, None], num0=q.num0 * ratio, den=q.den * ratio[:, None], den0=q.den0 * ratio)
    rows = dict(A_ub=q.A_ub * row[:, None], b_ub=q.b_ub * row, A_eq=q.A_eq * equality[:, None], b_eq=q.b_eq * equality)
    return Disguised(replace(q, **ratios, **rows))


def far(rng: Generator, q: Problem) -> Disguised:
    """The region moves up to 1e5 from the origin, but for its binary variables."""
    origin = rng.normal(size=len(q.c)) * 10 ** rng.uniform(2, 5)
    origin = np.where(q.integrality, origin.round() * (q.ub - q.lb > 1), origin)
    return Disguised(_substituted(q, np.ones(len(q.c)), origin))


def mirrored(rng: Generator, q: Problem) -> Disguised:
    """Some variables and denominators change sign, and minus the objective is maximised."""
    q, flip = _substituted(q, rng.choice([-1.0, 1], len(q.c)), 0 * q.c), rng.choice([-1, 1], len(q.num0))
    ratios = dict(den=q.den * flip[:, None], den0=q.den0 * flip, weights=-q.weights * flip)
    words = dict(sense=OPPOSITE[q.sense], reduce=OPPOSITE[q.reduce])
    return Disguised(replace(q, **ratios, c=-q.c, c0=-q.c0, **words), scale=-1)


def bounds_as_rows(rng: Generator, q: Problem) -> Disguised:
    rows, sides = [q.A_ub, np.eye(len(q.c)), -np.eye(len(q.c))], [q.b_ub, q.ub, -q.lb]
    return Disguised(replace(q, A_ub=np.concatenate(rows), b_ub=np.concatenate(sides), lb=-np.inf, ub=np.inf))


def slacks(rng: Generator, q: Problem) -> Disguised:
    """Each inequality becomes an equality with a variable of its own."""
    A, b = q.A_ub[np.isfinite(q.b_ub)], q.b_ub[np.isfinite(q.b_ub)]
    q = widened(q, len(b), np.inf)
    rows = dict(A_eq=np.concatenate([q.A_eq, np.hstack([A, np.eye(len(b))])]), b_eq=np.concatenate([q.b_eq, b]))
    return Disguised(replace(q, A_ub=None, b_ub=None, **rows))


def repeated(rng: Generator, q: Problem) -> Disguised:
    """The rows come twice, and the first ratio is split in two; or comes twice, if only one counts."""
    again, share, size = np.r_[0, : len(q.num0)], rng.uniform(0.1, 0.9), np.r_[3.7, np.ones(len(q.num0))]
    ratios = {name: (getattr(q, name)[again].T * size).T for name in ("num", "num0", "den", "den0")}
    weights = q.weights[again] * (np.r_[share, 1 - share, np.ones(len(q.num0) - 1)] if q.reduce == "sum" else 1)
    rows = dict(A_ub=np.concatenate([q.A_ub, 0.3 * q.A_ub]), b_ub=np.concatenate([q.b_ub, 0.3 * q.b_ub]))
    return Disguised(replace(q, **ratios, weights=weights, **rows))


def vast_bounds(rng: Generator, q: Problem) -> Disguised:
    """1e12 stands in for infinity."""
    return Disguised(replace(q, lb=np.where(np.isinf(q.lb), -1e12, q.lb), ub=np.where(np.isinf(q.ub), 1e12, q.ub)))


def large_objective(rng: Generator, q: Problem) -> Disguised:
    return Disguised(replace(q, weights=1e9 * q.weights, c=1e9 * q.c, c0=1e9 * q.c0 + 3.14e9), scale=1e9, shift=3.14e9)


def all_at_once(rng: Generator, q: Problem) -> Disguised:
    for disguise in (repeated, slacks, bounds_as_rows, units):
        q = disguise(rng, q).problem
    return mirrored(rng, q)


def widened(q: Problem, count: int, ub: float) -> Problem:
    """With more variables, which nothing uses."""
    pad = {name: np.pad(getattr(q, name), ((0, 0), (0, count))) for name in ("num", "den", "A_ub", "A_eq")}
    ends = dict(lb=np.pad(q.lb, (0, count)), ub=np.pad(q.ub, (0, count), constant_values=ub))
    integrality = np.pad(np.broadcast_to(q.integrality, len(q.c)), (0, count))
    return replace(q, **pad, **ends, c=np.pad(q.c, (0, count)), integrality=integrality)


def padded(q: Problem, ratios: int, inequalities: int, equalities: int, variables: int) -> Problem:
    """Brought to this shape by ratios, rows and variables that do nothing, so that many problems share a batch."""
    q = widened(q, variables - len(q.c), 0)
    sizes = dict(ratios=ratios, inequalities=inequalities, equalities=equalities)
    fields = {}
    for name, (axis, *_) in ((name, axes) for name, axes in CORE_AXES.items() if axes and axes[0] in sizes):
        field = getattr(q, name)
        more = [(0, sizes[axis] - len(field))] + [(0, 0)] * (field.ndim - 1)
        idle = dict(constant_values={"den0": 1, "b_ub": np.inf}.get(name, 0))
        fields[name] = np.pad(field, more, **dict(mode="edge") if axis == "ratios" and q.reduce != "sum" else idle)
    return replace(q, **fields)


def _substituted(q: Problem, unit: np.ndarray, origin: np.ndarray) -> Problem:
    """In terms of u, where x = origin + unit * u."""
    forms = dict(num=q.num * unit, den=q.den * unit, c=q.c * unit, A_ub=q.A_ub * unit, A_eq=q.A_eq * unit)
    constants = dict(num0=q.num0 + q.num @ origin, den0=q.den0 + q.den @ origin, c0=q.c0 + q.c @ origin)
    lb, ub = np.sort([(q.lb - origin) / unit, (q.ub - origin) / unit], axis=0)
    return replace(q, **forms, **constants, b_ub=q.b_ub - q.A_ub @ origin, b_eq=q.b_eq - q.A_eq @ origin, lb=lb, ub=ub)


DISGUISES = (plain, units, far, mirrored, bounds_as_rows, slacks, repeated, vast_bounds, large_objective, all_at_once)

"""Seeded random instances: minimise a sum of ratios subject to A_ub x <= b_ub and 0 <= x <= ub."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxslr import Problem

Fields = dict[str, np.ndarray]


def textbook(rng: np.random.Generator, p: int, m: int, n: int) -> Fields:
    """One four-ratio example from the literature, with slopes moved by up to 2 and right-hand sides by up to 20%."""
    slopes = [[[4, 3, 3], [3, 0, 4], [1, 2, 4], [1, 2, 4]], [[0, 3, 3], [4, 4, 5], [1, 5, 5], [0, 5, 4]]]
    num, den = slopes + rng.uniform(-2, 2, (2, p, n))
    A_ub, b_ub = np.array([[2, 1, 5], [1, 6, 2], [-9, -7, -3]]), rng.uniform(0.8, 1.2, m) * [10, 10, -10]
    return dict(num=num, num0=np.full(p, 50), den=den, den0=np.full(p, 50), A_ub=A_ub, b_ub=b_ub)


def positive(rng: np.random.Generator, p: int, m: int, n: int) -> Fields:
    """Positive data. The constants are small beside the slopes, so each ratio has a wide range."""
    ranges = dict(
        num=(0, 10, (p, n)),
        den=(0, 10, (p, n)),
        num0=(0, 1, p),
        den0=(0.1, 1.1, p),
        A_ub=(0, 10, (m, n)),
        b_ub=(1, 10, m),
    )
    return {name: rng.uniform(*arguments) for name, arguments in ranges.items()}


def signed(rng: np.random.Generator, p: int, m: int, n: int) -> Fields:
    """Slopes of either sign. On the unit box, each numerator and denominator has its least value in [0.1, 1.1]."""
    slopes = rng.uniform(-1, 1, (2, p, n))
    constants = rng.uniform(0.1, 1.1, (2, p)) - slopes.clip(max=0).sum(-1)
    ratios = dict(num=slopes[0], num0=constants[0], den=slopes[1], den0=constants[1])
    return ratios | dict(A_ub=rng.random((m, n)), b_ub=np.full(m, n / 5), ub=np.ones(n))


class Family(NamedTuple):
    """A distribution, a shape, and the batch size at which we usually time it."""

    draw: Callable[[np.random.Generator, int, int, int], Fields]
    ratios: int
    rows: int
    variables: int
    batch: int

    def problem(self, count: int | None = None, seed: int = 0) -> Problem:
        """A batch of instances. Each has its own random stream, so a longer batch extends a shorter one."""
        streams = (np.random.default_rng([seed, k]) for k in range(self.batch if count is None else count))
        drawn = [self.draw(rng, self.ratios, self.rows, self.variables) for rng in streams]
        return Problem(**{name: np.array([instance[name] for instance in drawn]) for name in drawn[0]})


FAMILIES = {
    "tiny": Family(textbook, ratios=4, rows=3, variables=3, batch=10_000),
    "small": Family(positive, ratios=3, rows=10, variables=10, batch=2_000),
    "mixed": Family(signed, ratios=3, rows=10, variables=10, batch=2_000),
    "medium": Family(signed, ratios=5, rows=20, variables=50, batch=100),
    "wide": Family(positive, ratios=2, rows=100, variables=1000, batch=8),
    "many": Family(signed, ratios=50, rows=5, variables=3, batch=100),
}

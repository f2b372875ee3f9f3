"""Floating point never calls a gap closed that exact arithmetic finds open."""

import numpy as np
import pytest

from jaxslr.exact.objective import Objectives, surely_closed
from tests.exact.audit import fractions


@pytest.mark.parametrize("spread", [0, 8, 200])
@pytest.mark.parametrize("width", [0, 1e-9, 0.3])
def test_a_gap_that_is_surely_closed_is_closed_at_a_corner_of_the_box(spread, width):
    rng, batch, p, n = np.random.default_rng(0), 200, 2, 3

    def draw(*shape):
        return rng.normal(size=(batch, *shape)) * 10.0 ** rng.integers(-spread, spread + 1, (batch, *shape))

    objectives, x = Objectives(draw(p, n), draw(p), draw(p, n), draw(p), draw(p), draw(n), draw()), draw(n)
    radius = width * np.abs(x)
    num, num0, den, den0, weights, c, c0 = map(fractions, objectives[:7])

    def value_and_signs(point):
        bottom = (den * point[:, None]).sum(2) + den0
        ratios = ((num * point[:, None]).sum(2) + num0) / bottom
        return (weights * ratios).sum(1) + (c * point).sum(1) + c0, bottom > 0

    centre, signs = value_and_signs(fractions(x))
    value, corner_signs = value_and_signs(fractions(x) + fractions(radius * rng.choice([-1, 1], x.shape)))
    bound = np.clip(centre, -1e300, 1e300).astype(float)
    passed = 0
    for share in 10.0 ** np.arange(-17, 3):
        tolerance = share * np.abs(bound)
        closed = surely_closed(objectives, x, radius, bound, tolerance)
        assert (abs(value - fractions(bound)) <= tolerance)[closed].all() and (signs == corner_signs)[closed].all()
        passed += closed.sum()
    assert passed > 20

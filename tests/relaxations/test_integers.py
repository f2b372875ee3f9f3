"""The choice of an integer to split, on a batch on the host and on one box on a device."""

import jax
import numpy as np
import pytest

from jaxslr.relaxations import integers

inf = np.inf
nan = np.nan

EDGES = [
    (0, 9, 3.4, 3),
    (0, 9, 3, 3),
    (0, 9, 9, 8),  # both children must be smaller
    (0, 9, -2, 0),
    (0, 9, nan, 4),  # without a point, the edge is halved
    (0, 4e9, 3e9, 3e9),
    (-inf, inf, -2.5, -3),
    (5, inf, nan, 10),  # or cut farther out
    (5, inf, 1e12, 10),
    (-inf, -5, -inf, -11),
    (-inf, inf, nan, 0),
]


@pytest.mark.parametrize("step", [1.0, 2.0**-20])
def test_a_split_is_between_the_whole_numbers_around_the_point(step):
    lo, hi, z, below = step * np.array(EDGES).T[..., None]
    steps = np.full_like(lo, step)
    arguments = lo, hi, steps, z, integers.fractions(z, steps)
    with jax.enable_x64(True):
        on_device = jax.jit(jax.vmap(integers.split))(*arguments)
    for split in (integers.split(*arguments), on_device):
        assert split.found.all()
        np.testing.assert_array_equal(split.below, below[:, 0])
        np.testing.assert_array_equal(split.above, below[:, 0] + step)


def test_the_open_integer_of_highest_score_is_split():
    is_integer = np.array([True, False, True, True])
    lo = np.zeros((3, 4))
    hi = np.array([[5, inf, 5, 5], [0, 5, 5, 5], [0, 5, 0, 0]])
    scores = np.array([[3, 9, 2, 1], [3, 9, 0, nan], [3, 9, 2, 1]])
    split = integers.split(lo, hi, 1.0 * is_integer, lo + 1.5, scores)
    assert split.found.tolist() == [True, True, False]
    assert split.variable[:2].tolist() == [0, 3]


def test_no_split_is_found_where_floats_skip_whole_numbers():
    lo = np.array([2.0**60])
    assert not integers.split(lo, 2 * lo, np.ones(1), 1.5 * lo, np.ones(1)).found

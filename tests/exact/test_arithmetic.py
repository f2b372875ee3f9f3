"""Floats become integers without loss, over the whole range of float64."""

from fractions import Fraction

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from jaxslr.exact.arithmetic import evaluate, homogeneous, scaled

floats = st.floats(allow_nan=False, allow_infinity=False)
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=100)
fractions = np.frompyfunc(Fraction, 1, 1)


def powers_of_two(exponents):
    return fractions(np.full(exponents.shape, 2)) ** exponents.astype(object)


@seeded
@given(arrays(float, (3, 4), elements=floats))
def test_scaling_loses_nothing(values):
    integers, exponents = scaled(values)
    assert (integers * powers_of_two(exponents)[:, None] == fractions(values)).all()


def test_small_whole_numbers_stay_small():
    assert scaled(np.array([3.0, -0.5, 0.0, 8.0]))[0].tolist() == [6, -1, 0, 16]


@seeded
@given(arrays(float, (3, 2, 4), elements=floats), arrays(float, (3, 3), elements=floats | st.just(0.0)))
def test_affine_forms_are_evaluated_exactly(forms, x):
    points = homogeneous(x)
    integers, exponents = evaluate(forms, points)
    truth = (fractions(forms[..., :-1]) * fractions(x)[:, None]).sum(-1) + fractions(forms[..., -1])
    assert (integers * powers_of_two(exponents) / points[:, -1:] == truth).all()

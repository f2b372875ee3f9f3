"""Lanes that NumPy runs in step give what they give in turn."""

import numpy as np
import pytest

from jaxslr.runtime import engine
from jaxslr.runtime.engine import NumPyEngine, Task
from jaxslr.runtime.lanes import side_by_side
from jaxslr.runtime.primitives import (
    OutOfSteps,
    argmax,
    at,
    either,
    for_each,
    gather,
    repeat,
    replaced,
    when,
    while_loop,
    with_item,
    xp,
)
from jaxslr.runtime.trees import mapped

COUNT = 30


def algebra(matrix, vector):
    square = matrix @ matrix.T
    wide = xp.column_stack([square, vector[:3]]) + xp.diag(vector)[:3]
    joined = xp.append(xp.pad(vector, (1, 2), constant_values=7), vector.sum())
    stacked = xp.stack([vector, xp.ones(4), xp.full(4, vector.mean())], axis=-1)
    return wide, joined.reshape(2, 4), stacked.max(-2), vector[:3] @ matrix, xp.clip(matrix, -1, vector).min(0)


def indexing(matrix, vector):
    k = argmax(xp.abs(vector))
    order = xp.stack([k, xp.int64(0), 3 - k])
    by_row = replaced(matrix.T, k, at(matrix, k, axis=1) + 1), replaced(xp.eye(4), k, vector)
    return *by_row, at(xp.eye(4), k), gather(vector, order), with_item(vector, k - 1, 9.0)


def loops(matrix, vector):
    def halved(value):
        tripled = repeat(argmax(xp.abs(vector)), lambda k, total: total + at(matrix, k)[0], value)
        return when(tripled > 0, lambda value: value - 1, value / 2)

    end = while_loop(lambda value: value > 0.1, halved, 100 * vector[0])
    product = for_each(vector > 0, lambda k, product: product * at(vector, k), xp.ones(()))
    return end, product, either(end > 0, lambda: vector, lambda: xp.zeros(4))


def run(kernel, steps=np.inf):
    rng = np.random.default_rng(0)
    matrices = rng.normal(size=(5, 3, 4))
    bound = NumPyEngine(steps, vectorised=True).bind(Task(kernel), matrices)
    return bound(rng.integers(5, size=COUNT), rng.normal(size=(COUNT, 4)))


@pytest.mark.parametrize("kernel", [algebra, indexing, loops])
def test_each_lane_gets_its_own_result(kernel, monkeypatch):
    monkeypatch.setattr(engine, "IDLING", 0)
    in_step = run(kernel)
    monkeypatch.setattr(engine, "IDLING", np.inf)
    mapped(lambda ours, theirs: np.testing.assert_allclose(ours, theirs, 1e-12, strict=True), in_step, run(kernel))


def test_a_loop_in_step_runs_out_of_steps_too():
    with pytest.raises(OutOfSteps):
        run(loops, steps=10)


@pytest.mark.parametrize("misuse", [bool, np.sort])
def test_what_lanes_cannot_do_is_refused(misuse):
    with pytest.raises(TypeError):
        misuse(side_by_side(np.ones((5, 2))))

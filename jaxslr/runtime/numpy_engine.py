"""Running the kernels on NumPy, one lane after another. It is slow, but starts at once."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxslr.runtime.engine import Task
from jaxslr.runtime.layout import Layout
from jaxslr.runtime.namespace import on_numpy, xp
from jaxslr.runtime.trees import Tree, mapped, take


class NumPyEngine:
    """An Engine that raises OutOfSteps once the kernels' loops have taken so many steps in all."""

    layout = Layout(capacity=1024, lanes=1, vectorised=False)

    def __init__(self, steps: float) -> None:
        self._steps_left = steps

    def bind(self, task: Task, data: Tree) -> Callable[..., Any]:
        def run(instance: np.ndarray, *lanes: Tree) -> Tree:
            with on_numpy(self._steps_left):
                results = [
                    task.function(*task.settings, take(data, i), *take(lanes, k)) for k, i in enumerate(instance)
                ]
                self._steps_left = xp.steps_left
            return mapped(lambda *items: np.array(items), *results)

        return run

    def anticipate(self, task: Task, data: Tree, *lanes: Tree) -> None:
        pass

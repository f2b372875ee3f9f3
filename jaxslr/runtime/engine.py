"""What the steps need in order to run a function of one lane over many lanes."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from jaxslr.runtime.layout import Layout
from jaxslr.runtime.primitives import using_numpy, xp
from jaxslr.runtime.trees import Tree, mapped, take


class Task(NamedTuple):
    """`function(*settings, instance_data, *lane_data)`; hashable, so that it names a compiled program."""

    function: Callable[..., Any]
    settings: tuple[Any, ...] = ()


class Engine(Protocol):
    @property
    def layout(self) -> Layout:
        """How many instances and lanes the engine takes at a time."""

    @property
    def compile_seconds(self) -> float:
        """The seconds that this engine has so far waited for programs to be traced and compiled, or loaded."""

    def bind(self, task: Task, data: Tree) -> Callable[..., Any]:
        """A function from `(instance, *lane_data)` to NumPy arrays. Each lane names its instance in `data`."""

    def anticipate(self, task: Task, data: Tree, *lanes: Tree) -> None:
        """Get ready for arguments like these."""


class NumPyEngine:
    """An Engine that raises OutOfSteps once the kernels' loops have taken so many steps in all."""

    layout = Layout(capacity=1024, lanes=1, vectorised=False)
    compile_seconds = 0.0

    def __init__(self, steps: float) -> None:
        self._steps_left = steps

    def bind(self, task: Task, data: Tree) -> Callable[..., Any]:
        def run(instance: np.ndarray, *lanes: Tree) -> Tree:
            with using_numpy(self._steps_left):
                results = [
                    task.function(*task.settings, take(data, i), *take(lanes, k)) for k, i in enumerate(instance)
                ]
                self._steps_left = xp.steps_left
            return mapped(lambda *items: np.array(items), *results)

        return run

    def anticipate(self, task: Task, data: Tree, *lanes: Tree) -> None:
        pass

"""Engines run a function of one lane over many lanes. This is their interface, and the engine for NumPy."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from jaxslr.runtime.layout import Layout
from jaxslr.runtime.primitives import using_numpy, xp
from jaxslr.runtime.trees import Tree, mapped, take


class Task(NamedTuple):
    """A task stands for `function(*settings, instance_data, *lane_data)`. Being hashable, it can name a program."""

    function: Callable[..., Any]
    settings: tuple[Any, ...] = ()


class Engine(Protocol):
    """An engine runs tasks, either on NumPy or compiled for a device."""

    @property
    def layout(self) -> Layout:
        """How many instances and lanes the engine takes at a time."""

    @property
    def compile_seconds(self) -> float:
        """The seconds that this engine has so far waited for programs to be traced and compiled, or loaded."""

    def bind(self, task: Task, data: Tree) -> Callable[..., Any]:
        """Return a function from `(instance, *lane_data)` to NumPy arrays. Each lane names its instance in `data`."""

    def anticipate(self, task: Task, data: Tree, *lanes: Tree) -> None:
        """Start getting ready for arguments like these, without waiting."""


class NumPyEngine:
    """This engine runs one lane after another on NumPy, which is slow but starts at once.

    It raises OutOfSteps once the kernels' loops have taken so many steps in all.
    """

    layout = Layout(capacity=1024, lanes=1, vectorised=False)
    compile_seconds = 0.0

    def __init__(self, steps: float) -> None:
        self._steps_left = steps

    def bind(self, task: Task, data: Tree) -> Callable[..., Any]:
        def run(instance: np.ndarray, *lanes: Tree) -> Tree:
            results = []
            with using_numpy(self._steps_left):
                for lane, owner in enumerate(instance):
                    results.append(task.function(*task.settings, take(data, owner), *take(lanes, lane)))
                self._steps_left = xp.steps_left
            return mapped(lambda *items: np.array(items), *results)

        return run

    def anticipate(self, task: Task, data: Tree, *lanes: Tree) -> None:
        pass

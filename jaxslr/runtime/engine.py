"""What the steps need in order to run a function of one lane over many lanes."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from jaxslr.runtime.layout import Layout
from jaxslr.runtime.trees import Tree


class Task(NamedTuple):
    """`function(*settings, instance_data, *lane_data)`; hashable, so that it names a compiled program."""

    function: Callable[..., Any]
    settings: tuple[Any, ...] = ()


class Engine(Protocol):
    @property
    def layout(self) -> Layout: ...

    def bind(self, task: Task, data: Tree) -> Callable[..., Any]:
        """A function from `(instance, *lane_data)` to NumPy arrays. Each lane names its instance in `data`."""

    def anticipate(self, task: Task, data: Tree, *lanes: Tree) -> None:
        """Get ready for arguments like these."""

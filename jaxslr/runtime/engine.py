"""Engines run a function of one lane over many lanes. Here are their layouts, their interface and NumPy's engine."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from jaxslr.runtime.lanes import as_batch, side_by_side
from jaxslr.runtime.primitives import using_numpy, xp
from jaxslr.runtime.trees import PyTree, leaves, mapped, take
from jaxslr.sizes import SMALL_TABLEAU, Size

CACHE = 2**18  # numbers that a CPU gets at a time
BLOCK_NUMBERS = 2**21  # an accelerator is sent a whole block even for one instance, so only small ones are enlarged

# On NumPy, a step of many lanes at once costs as many steps of one lane as this, and one more for so many numbers.
IN_STEP_COST = 4
IN_STEP_NUMBERS = 8000
IDLING = 3  # lanes in step wait for the slowest, which takes about so many times the steps of an average one


# How work is cut up for each kind of device


class Layout(NamedTuple):
    """A layout says how much work a device is given at a time."""

    capacity: int  # instances on the device at a time
    lanes: int  # the most in one call
    vectorised: bool  # whether the lanes run in step under `vmap`, or one after another
    chunk: int = 1  # a call pays for a multiple of so many lanes, however few it uses
    short_loops: bool = False  # a lane's tableau is small


def for_device(device: Any, size: Size) -> Layout:
    """Choose chunks that stay in a CPU's cache, or as many lanes as a part of an accelerator's memory holds."""
    if device.platform == "cpu":
        capacity = fitting(2 * CACHE, size.data, most=8192)  # each block has a fixed cost on the host
        lanes = fitting(CACHE, size.data, most=1024)
        return Layout(capacity, lanes, vectorised=False, short_loops=size.tableau <= SMALL_TABLEAU)
    statistics = device.memory_stats() or {}
    return for_accelerator(statistics.get("bytes_limit", 4 * 2**30), size)


def for_accelerator(memory: int, size: Size) -> Layout:
    """Choose the layout for an accelerator with so many bytes of memory."""
    lanes = fitting(memory // 1024, size.tableau, 8192)  # a lane holds some 32 tableaus, and all may fill a quarter
    # Small instances have only a box or two in most rounds, so it takes one for each lane to keep the lanes busy.
    capacity = max(lanes // 4, fitting(BLOCK_NUMBERS, size.data, most=lanes))
    return Layout(capacity, lanes, vectorised=True, chunk=lanes)


def fitting(room: int, entries: int, most: int) -> int:
    """Return how many items of so many entries fit the room, rounded down to a power of two from 1 to `most`."""
    items = max(1, room // entries)
    return min(most, 1 << (items.bit_length() - 1))


# Engines


class Task(NamedTuple):
    """A task stands for `function(*settings, instance_data, *lane_data)`. Being hashable, it can name a program.

    A sequel gets each lane's result as its instance data, and gives the result instead. It is a program of its own,
    because two compile side by side, and much sooner than one of twice the size.
    """

    function: Callable[..., Any]
    settings: tuple[Any, ...] = ()
    sequel: "Task | None" = None
    is_kept: bool = False  # its data and its results never change, and are bound again, so they stay packed

    def __call__(self, *arguments: Any) -> Any:
        """Run the task and its sequel as plain functions."""
        answer = self.function(*self.settings, *arguments)
        return self.sequel(answer) if self.sequel else answer


class Engine(Protocol):
    """An engine runs tasks, either on NumPy or compiled for a device."""

    @property
    def layout(self) -> Layout:
        """How many instances and lanes the engine takes at a time."""

    @property
    def runs_long_lanes(self) -> bool:
        """Whether a lane can do a whole solve: it is compiled, and no other lane waits for it."""

    @property
    def compile_seconds(self) -> float:
        """The seconds that this engine has so far waited for programs to be traced and compiled, or loaded."""

    def bind(self, task: Task, data: PyTree) -> Callable[..., Any]:
        """Return a function from `(instance, *lane_data)` to NumPy arrays. Each lane names its instance in `data`."""

    def anticipate(self, task: Task, data: PyTree, *lanes: PyTree) -> None:
        """Start getting ready for arguments like these, without waiting."""


def step_cost(lanes: int, numbers: int) -> float:
    """Return what a step of all lanes at once costs NumPy, in steps of one lane whose data has so many numbers."""
    return IN_STEP_COST + lanes * numbers / IN_STEP_NUMBERS


class NumPyEngine:
    """This engine runs on NumPy, which is slow but starts at once. If `vectorised`, many small lanes run in step.

    It raises OutOfSteps once the kernels' loops have cost as much as so many steps of one lane.
    """

    compile_seconds = 0.0
    runs_long_lanes = False

    def __init__(self, steps: float, vectorised: bool = False) -> None:
        self.layout = Layout(capacity=1024, lanes=1024, vectorised=vectorised)
        self._steps_left = steps

    def bind(self, task: Task, data: PyTree) -> Callable[..., Any]:
        numbers = sum(leaf[0].size for leaf in leaves(data))

        def run(instance: np.ndarray, *lanes: PyTree) -> PyTree:
            count = len(instance)
            cost = step_cost(count, numbers)
            in_step = self.layout.vectorised and IDLING * cost < count
            with using_numpy(self._steps_left, step_cost=cost if in_step else 1):
                if in_step:
                    answer = task(*mapped(side_by_side, (take(data, instance), *lanes)))
                    answers = mapped(lambda value: as_batch(value, count), answer)
                else:
                    each = [task(take(data, owner), *take(lanes, lane)) for lane, owner in enumerate(instance)]
                    answers = mapped(lambda *items: np.array(items), *each)
                self._steps_left = xp.steps_left
            return answers

        return run

    def anticipate(self, task: Task, data: PyTree, *lanes: PyTree) -> None:
        pass

"""Taking turns with compiled kernels: on the local devices, or on those of an executor's workers."""

import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack
from functools import partial
from typing import Any

import jax

from jaxslr.options import Deadline, Options
from jaxslr.result import Result
from jaxslr.runtime import layout, scheduler, workers
from jaxslr.runtime.executor import Inline
from jaxslr.runtime.jax_engine import JaxEngine
from jaxslr.runtime.programs import precise
from jaxslr.runtime.progress import Meter
from jaxslr.runtime.scheduler import Batch, Order, Site
from jaxslr.steps.block import SINGLE_RATIO, Turn

SLIGHT = 1000  # with fewer numbers than this in all, threads cost more than they give

_PROCESS = uuid.uuid4()  # tells a worker whether it has a process of its own


def run(
    batches: Sequence[Batch],
    options: Options,
    deadline: Deadline,
    meter: Meter,
    devices: Any,
    executor: Executor | None,
) -> list[Result]:
    """The flat results of each batch."""
    devices = chosen_devices(devices)

    def capacity(size: layout.Size) -> int:
        return min(layout.for_device(device, size).capacity for device in devices)

    with ExitStack() as stack:
        if executor:
            site = Site(executor, partial(_turn_elsewhere, _PROCESS), capacity, remote=True)
        else:
            site = Site(*_here(batches, devices, meter, stack), capacity)
        return scheduler.run(batches, options, deadline, meter, site)


def chosen_devices(devices: Any) -> list[Any]:
    """The option `devices` as a list. Raises ValueError if it holds anything else."""
    if devices is None:
        return jax.local_devices()
    chosen = list(devices) if isinstance(devices, Sequence) else [devices]
    if not chosen or not all(isinstance(device, jax.Device) for device in chosen):
        raise ValueError(f"devices must be a list of JAX devices, such as jax.devices(), not {devices!r}")
    return chosen


def _here(
    batches: Sequence[Batch], devices: Sequence[Any], meter: Meter, stack: ExitStack
) -> tuple[Executor, Callable[[Order], Turn | None]]:
    """The executor for turns on the local devices, and the function that takes one."""
    cores = workers.cores()
    pool = workers.WorkerPool(devices, cores, stack.enter_context(workers.borrowed_threads(cores)))
    stack.callback(pool.cancel)
    count = sum(batch.count for batch in batches)
    numbers = sum(batch.count * batch.size.data for batch in batches)
    # A mesh is the one setting of the caller's that only another thread can leave behind.
    alone = (count == 1 or numbers < SLIGHT) and jax.sharding.get_abstract_mesh().empty
    runner = Inline() if alone else stack.enter_context(workers.borrowed_threads(len(pool.slots)))
    return runner, partial(_turn_here, pool, meter.report)


def _turn_here(pool: workers.WorkerPool, report: Callable[[int, float], None], order: Order) -> Turn | None:
    with pool.slot() as device, precise():
        size = layout.Size.of(order.instances)
        fit = layout.for_device(device, size)
        if order.block.attempt != SINGLE_RATIO:  # another machine may have cut the block for a larger device
            fit = fit._replace(capacity=max(fit.capacity, 1 << (len(order.block.index) - 1).bit_length()))
        return order.carry_out(JaxEngine(device, fit, pool, grain=1 + 20_000 // size.data), report)


def _turn_elsewhere(sender: uuid.UUID, order: Order) -> Turn | None:
    """An executor's task. It keeps to one thread, so that workers do not fight over cores."""
    if sender != _PROCESS:
        workers.share_device_memory()
    with workers.claimed_device() as device:
        return _turn_here(workers.WorkerPool([device]), lambda nodes, gap: None, order)

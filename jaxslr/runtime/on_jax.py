"""Taking turns with compiled kernels: on the local devices, or on those of an executor's workers."""

import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack
from functools import partial
from typing import Any

import jax

from jaxslr.options import Deadline, Options
from jaxslr.runtime import scheduler, workers
from jaxslr.runtime.engine import for_device
from jaxslr.runtime.executor import Inline, borrowed_threads, cores
from jaxslr.runtime.jax_engine import JaxEngine, precise
from jaxslr.runtime.progress import Meter
from jaxslr.runtime.scheduler import Batch, Order, Report, Site, Turn
from jaxslr.sizes import Size

THREAD_NUMBERS = 20_000  # in the data of the fewest instances or lanes that are worth handing to another thread

_PROCESS = uuid.uuid4()  # tells a worker whether it has a process of its own


def run(
    batches: Sequence[Batch],
    options: Options,
    deadline: Deadline,
    meter: Meter,
    devices: Any,
    executor: Executor | None,
) -> None:
    """Solve the batches on the devices, or on the executor's workers."""
    devices = chosen_devices(devices)

    def capacity(size: Size) -> int:
        return min(for_device(device, size).capacity for device in devices)

    with ExitStack() as stack:
        if executor:
            site = Site(executor, partial(_turn_elsewhere, _PROCESS), capacity, remote=True)
        else:
            runner, carry_out = _here(batches, devices, meter, stack)
            site = Site(runner, carry_out, capacity)
        scheduler.run(batches, options, deadline, meter, site)


def chosen_devices(devices: Any) -> list[Any]:
    """Return the option `devices` as a list. Raises ValueError if it holds anything else."""
    if devices is None:
        return jax.local_devices()
    chosen = list(devices) if isinstance(devices, Sequence) else [devices]
    if not chosen or not all(isinstance(device, jax.Device) for device in chosen):
        raise ValueError(f"devices must be a list of JAX devices, such as jax.devices(), not {devices!r}")
    return chosen


def _here(
    batches: Sequence[Batch], devices: Sequence[Any], meter: Meter, stack: ExitStack
) -> tuple[Executor, Callable[[Order], Turn | None]]:
    """Return the executor for turns on the local devices, and the function that takes one."""
    threads = cores()
    pool = workers.WorkerPool(devices, threads, stack.enter_context(borrowed_threads(threads)))
    stack.callback(pool.cancel)
    count = sum(batch.count for batch in batches)
    numbers = sum(batch.count * batch.size.data for batch in batches)
    # A mesh is the one setting of the caller's that only another thread can leave behind.
    alone = (count == 1 or numbers < THREAD_NUMBERS) and jax.sharding.get_abstract_mesh().empty
    is_inline = alone and not any(batch.is_sparse for batch in batches)
    runner = Inline() if is_inline else stack.enter_context(borrowed_threads(len(pool.slots)))
    return runner, partial(_turn_here, pool, meter.report)


def _turn_here(pool: workers.WorkerPool, report: Report, order: Order) -> Turn | None:
    """Take a turn on the first device that comes free."""
    engines: list[JaxEngine] = []

    def engine(size: Size, count: int) -> JaxEngine:
        fit = for_device(device, size)
        # A tree may have been started on another machine, with a larger device.
        fit = fit._replace(capacity=max(fit.capacity, 1 << (count - 1).bit_length()))
        engines.append(JaxEngine(device, fit, pool, grain=1 + THREAD_NUMBERS // size.data))
        return engines[-1]

    with pool.slot() as device, precise():
        turn = order.carry_out(engine, report)
    return turn and turn._replace(compile_seconds=sum(each.compile_seconds for each in engines))


def _turn_elsewhere(sender: uuid.UUID, order: Order) -> Turn | None:
    """Take a turn as an executor's task. It keeps to one thread, so that workers do not fight over cores."""
    if sender != _PROCESS:
        workers.share_device_memory()
    with workers.claimed_device() as device:
        return _turn_here(workers.WorkerPool([device]), lambda nodes, gap: None, order)

"""Sending each batch to NumPy or to JAX, which is imported only if one goes there."""

from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any

from jaxslr.options import Deadline, Options
from jaxslr.result import Result
from jaxslr.runtime import on_numpy
from jaxslr.runtime.progress import Meter
from jaxslr.runtime.scheduler import Batch


def run(
    batches: Sequence[Batch],
    options: Options,
    *,
    deadline: Deadline,
    meter: Meter,
    devices: Any,
    executor: Executor | None,
    counted: bool,
) -> list[Result]:
    """The flat results of each batch. Whoever names devices or an executor gets them."""
    results: dict[Batch, Result] = {}
    if anywhere := devices is None and executor is None:
        tried = ((batch, on_numpy.attempt(batch, options, deadline, meter, counted)) for batch in batches)
        results = {batch: result for batch, result in tried if result is not None}
    if (left := [batch for batch in batches if batch not in results]) or not anywhere:
        from jaxslr.runtime import on_jax

        results.update(zip(left, on_jax.run(left, options, deadline, meter, devices, executor)))
        for batch in left if executor is None else ():
            on_numpy.note_compiled(batch, options)
    return [results[batch] for batch in batches]

"""Compile every device program for an A100, on a machine without a GPU, and count what the compiler makes of them.

    make cuda
    .venv-cuda/bin/python -m experiments.cuda [--iteration]

Nothing runs on the card. These are counts, which say nothing of its speed.
"""

import argparse
import math
import os
import re
from collections.abc import Callable, Iterator
from importlib import import_module
from typing import Any, NamedTuple
from unittest.mock import patch

import jax
import numpy as np

from experiments.families import FAMILIES, Family, signed
from jaxslr import Problem, lp, solve
from jaxslr.lp import ipm
from jaxslr.runtime import engine, jax_engine, on_jax
from jaxslr.runtime.engine import NumPyEngine, Task
from jaxslr.runtime.jax_engine import JaxEngine, Packing, Signature

MEMORY = 60 * 2**30  # JAX takes three quarters of the card's 80 GiB
A100 = """
platform_name: "CUDA"
device_description_str: "NVIDIA A100-SXM4-80GB"
gpu_device_info {
  cuda_compute_capability { major: 8 }
  core_count: 108  fpus_per_core: 64  clock_rate_ghz: 1.41
  device_memory_size: 85100068864  memory_bandwidth: 2039040000000  l2_cache_size: 41943040
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  registers_per_block_limit: 65536  registers_per_core_limit: 65536
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 166912  shared_memory_per_core: 167936
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
}
"""
COUNTED = "small", "mixed", "medium"  # the families whose iterations are counted
SCOPE = "interior_points"  # marks the kernel's loop in the compiled program


# The programs


class Example(NamedTuple):
    """An example is a problem to solve. One with a `variant` gives tasks other data, and so other programs."""

    problem: Problem
    method: str = "auto"
    variant: str = ""


def examples() -> Iterator[Example]:
    """Yield small problems that between them reach every task of the solver."""
    small = FAMILIES["small"].problem(1)
    for method in ("outcome", "variable", "paper"):
        yield Example(small, method)
    yield Example(Family(signed, ratios=8, rows=2, variables=30, batch=1).problem(), "outcome")  # corner planes
    yield Example(Problem([[1, 0], [0, 1], [1, 0]], [3, 0, 4], [[1, 0], [0, 0], [1, 1]], 1))  # a limit at infinity
    pull = np.array([[1, 3], [1, 0], [0, 1]])
    yield Example(Problem(pull, 0, pull, 1, A_ub=[[1, 1]], b_ub=[1], ub=1, integrality=1, sense="max"))  # a market
    for c, lb in ((0, 1), (2, 1), (0, 0)):  # the worst ratio: alone, beside a linear term, and beside a pole
        yield Example(Problem([[0], [1]], [4, 0], [[1], [0]], [0, 1], c=c, lb=lb, ub=5, reduce="max"))
    whole = Problem(**signed(np.random.default_rng(0), 3, 10, 10), integrality=1)
    for method in ("outcome", "variable"):
        yield Example(whole, method, "integers")
    yield Example(Family(signed, ratios=3, rows=45, variables=100, batch=1).problem(), "outcome", "large tableau")


def signatures(problem: Problem, method: str, kernel: str) -> list[Signature]:
    """Return the signatures of the programs that an A100 would be given. The solve itself runs on NumPy."""
    found = []

    def bind(self: JaxEngine, task: Task, data: Any) -> Callable[..., Any]:
        on_numpy = NumPyEngine(math.inf).bind(task, data)

        def run(*lanes: Any) -> Any:
            found.append(Signature(task, self.layout, Packing.of(data), Packing.of(lanes)))
            return on_numpy(*lanes)

        return run

    with (
        patch.object(on_jax, "for_device", lambda device, size: engine.for_accelerator(MEMORY, size)),
        patch.object(JaxEngine, "bind", bind),
        patch.object(jax_engine, "compile_ahead", lambda signature, device: None),
    ):
        solve(problem, method=method, kernel=kernel, node_limit=4, exact=False, devices=jax.devices("cpu"))
    return found


def named(task: Task) -> str:
    """Return the task's function, with the settings that tell it from others."""
    name = task.function.__name__
    if name == "dive":
        bound, _, kernel, _ = task.settings
        return f"dive: {bound.__module__.rpartition('.')[2]}, {kernel}"
    return f"{name}, beside a pole" if any(task.settings) else name


def programs() -> dict[str, Signature]:
    """Return the signature of each task, by its name, for the first example that reaches it."""
    first: dict[str, Signature] = {}
    for problem, method, variant in examples():
        for kernel in lp.KERNELS:
            for signature in signatures(problem, method, kernel):
                name = named(signature.task)
                first.setdefault(f"{name} ({variant})" if variant else name, signature)
    return first


def compiled(signature: Signature, card: Any) -> jax.stages.Compiled:
    """Compile the program for the card, with a mark on the interior-point kernel's loop."""
    marked = jax.named_scope(SCOPE)(ipm.while_loop)
    sharding = jax.sharding.SingleDeviceSharding(card)
    with jax_engine.precise(), patch.object(ipm, "while_loop", marked):
        program = jax_engine.traced(signature)
        arguments = [argument.update(sharding=sharding) for argument in program.arguments()]
        return jax.jit(program.function).lower(*arguments).compile()


# Reading a compiled program


class Instruction(NamedTuple):
    """An instruction is one line of a compiled program."""

    result: str  # its type, such as f64[8192,11]
    operation: str
    rest: str


class Cost(NamedTuple):
    """A cost counts kernel launches, and the bytes of their results."""

    launches: int
    written: int


FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast"}  # these only name memory
BYTES = dict(pred=1, s8=1, u8=1, s32=4, u32=4, f32=4, s64=8, u64=8, f64=8)
Computations = dict[str, list[Instruction]]


def parsed(text: str) -> Computations:
    """Return the instructions of each computation in the text of a compiled program."""
    computations = {}
    for name, body in re.findall(r"(?ms)^(?:ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", text):
        lines = re.findall(r"(?m)^ +(?:ROOT )?%\S+ = (.*?) ([a-z-]+)\((.*)", body)
        computations[name] = [Instruction(*line) for line in lines]
    return computations


def launched(computations: Computations, loop: Instruction, part: str) -> Iterator[Instruction]:
    """Yield each kernel or copy that a loop's `body` or `condition` launches. An inner loop counts for every trip."""
    (name,) = re.findall(rf"\b{part}=%([^\s,]+)", loop.rest)
    for instruction in computations[name]:
        if instruction.operation == "while":
            # With a known count of trips, the runtime does not evaluate the condition.
            (trips,) = re.findall(r'"known_trip_count":\{"n":"(\d+)"', instruction.rest)
            yield from int(trips) * [*launched(computations, instruction, "body")]
        elif instruction.operation in ("call", "conditional"):
            raise NotImplementedError(f"the launches of a {instruction.operation} are not counted")
        elif instruction.operation not in FREE:
            yield instruction


def written(instruction: Instruction) -> int:
    """Return the bytes of an instruction's results. A library's scratch space is not one of them."""
    arrays = re.findall(r"(\w+)\[([\d,]*)\]", instruction.result)
    if instruction.operation == "custom-call":
        arrays = arrays[:1]
    return sum(BYTES[kind] * math.prod(map(int, re.findall(r"\d+", shape))) for kind, shape in arrays)


def iteration(text: str) -> list[Instruction]:
    """Return the launches of one iteration of the interior-point kernel, with those of its loop's test."""
    computations = parsed(text)
    loops = [each for body in computations.values() for each in body if each.operation == "while"]
    (loop,) = [each for each in loops if re.search(rf'op_name="[^"]*{SCOPE}\)*/while"', each.rest)]
    return [*launched(computations, loop, "body"), *launched(computations, loop, "condition")]


# The tables


def print_iterations(card: Any) -> None:
    """Print what one iteration of the interior-point kernel costs in each family's search."""
    print("| Family | Lanes | Launches in an iteration | Written for each lane |")
    print("|---|---|---|---|")
    for name in COUNTED:
        found = signatures(FAMILIES[name].problem(1), "auto", "ipm")
        signature = next(each for each in found if "ipm" in each.task.settings)
        launches = iteration(compiled(signature, card).as_text())
        lanes = signature.layout.lanes
        kibibytes = sum(map(written, launches)) / lanes / 1024
        print(f"| {name} | {lanes:,} | {len(launches)} | {kibibytes:,.1f} KiB |", flush=True)


def print_programs(card: Any) -> None:
    """Compile each program, and print the memory that it needs."""
    print("| Program | Lanes | Arguments and results | Working memory |")
    print("|---|---|---|---|")
    for name, signature in sorted(programs().items()):
        memory = compiled(signature, card).memory_analysis()
        passed = (memory.argument_size_in_bytes + memory.output_size_in_bytes) / 2**20
        working = memory.temp_size_in_bytes / 2**20
        print(f"| {name} | {signature.layout.lanes:,} | {passed:,.1f} MiB | {working:,.1f} MiB |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--iteration", action="store_true", help="only count an iteration of the interior-point kernel")
    arguments = parser.parse_args()
    os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"  # the compiler needs none of the libraries that it checks for
    jax.devices("cpu")  # loads the plugins
    topologies = import_module("jax.experimental.topologies")
    (card,) = topologies.get_topology_desc("a100", "cuda", target_config=A100, topology="1x1x1").devices
    print_iterations(card)
    if not arguments.iteration:
        print()
        print_programs(card)


if __name__ == "__main__":
    main()

"""How well the interior-point kernel fills a GPU's lanes, counted with a GPU's layout on the CPU.

    python -m experiments.lanes

The lanes of a chunk iterate in step, until the last is done. An iteration is useful if its lane holds a box that still
needs it. These are counts, which say nothing of a GPU's speed.
"""

import os
from collections import Counter
from typing import Any
from unittest.mock import patch

import jax
import numpy as np
from jax.custom_batching import custom_vmap

from experiments import timing
from experiments.families import FAMILIES
from jaxslr import Status, lp, solve
from jaxslr.runtime import engine, jax_engine, on_jax
from jaxslr.search import tree

MEMORY = 2**28  # small, so that a batch of modest size fills the lanes
INSTANCES = dict(small=500, mixed=500, medium=16)


def counted(name: str, instances: int) -> Counter[str]:
    """The lane-iterations, the rounds and the transfers of the search of a family's first instances."""
    tally: Counter[str] = Counter()
    steps: list[np.ndarray] = []
    ipm = lp.KERNELS["ipm"]
    strategy = tree._strategy
    compiled = jax_engine.compiled

    def watched_solve(program: lp.Program) -> lp.Solution:
        def of_all_lanes(_lanes: int, _batched: Any, each: jax.Array) -> tuple[jax.Array, bool]:
            jax.debug.callback(lambda each: steps.append(np.array(each)), each)
            return each, True

        (noted := custom_vmap(lambda each: each)).def_vmap(of_all_lanes)
        solution = ipm.solve(program)
        return solution._replace(steps=noted(solution.steps))

    def watched_program(signature: jax_engine.Signature, device: Any) -> jax_engine.Program:
        program = compiled(signature, device)
        if "ipm" not in signature.task.settings:
            return program

        def function(resident: Any, used: int, lanes: np.ndarray) -> np.ndarray:
            rows = np.asarray(program.function(resident, used, lanes))
            sent = len(jax.tree.leaves(program.function.input_shardings)) - 1  # the instances are there already
            each = steps.pop()
            tally.update(
                useful=int(each[:used].sum()), occupied=int(used * each.max()), all=int(len(each) * each.max())
            )
            tally.update(transfers=sent + 1, bytes=lanes.nbytes + rows.nbytes)
            return rows

        return program._replace(function=function)

    def watched_strategy(*arguments: Any) -> Any:
        return strategy(*arguments)._replace(report=lambda nodes, gap: tally.update(rounds=1))

    jax_engine._programs.clear()
    with (
        patch.dict(os.environ, JAXSLR_CACHE_DIR=""),
        patch.dict(lp.KERNELS, ipm=ipm._replace(solve=watched_solve)),
        patch.object(on_jax, "for_device", lambda device, size: engine.for_accelerator(MEMORY, size)),
        patch.object(on_jax, "cores", lambda: 1),
        patch.object(jax_engine, "compiled", watched_program),
        patch.object(tree, "_strategy", watched_strategy),
    ):
        result = solve(timing.part(FAMILIES[name].problem(), slice(instances)), devices=jax.devices("cpu"))
    assert (result.status == Status.OPTIMAL).all()
    return tally


def main() -> None:
    print(
        "| Family | Lane-iterations for each instance | Useful | Of lanes with a box | Transfers in a round | In all |"
    )
    print("|---|---|---|---|---|---|")
    for name, instances in INSTANCES.items():
        n = counted(name, instances)
        print(
            f"| {name} | {n['all'] / instances:,.0f} | {n['useful'] / n['all']:.0%} |"
            f" {n['useful'] / n['occupied']:.0%} |"
            f" {n['transfers'] / n['rounds']:.1f}, of {n['bytes'] / n['rounds'] / 1024:,.0f} KiB | {n['transfers']:,} |"
        )


if __name__ == "__main__":
    main()

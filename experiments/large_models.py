"""How the time to load and to pose a model grows with its size.

python -m experiments.large_models
"""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from jaxslr import Model
from jaxslr.fields import CORE_AXES, compact

BLEND = """
minimize = "sum(cost[o] * x[o] for o in ores) / (1 + sum(iron[o] * x[o] for o in ores))"
subject_to = ["sum(grade[e, o] * x[o] for o in ores) >= least[e] for e in elements"]
[data]
ores = "ores.csv"
"grade[elements, ores]" = "grade.csv"
[variables]
"x[ores]" = [0, 1]
[parameters]
"least[elements]" = 1
"""
ELEMENTS = 50


def write(folder: Path, ores: int) -> Path:
    random = np.random.default_rng(0)
    lines = [f"o{k},{cost:.3f},{iron:.3f}" for k, (cost, iron) in enumerate(random.uniform(0.1, 1, (ores, 2)))]
    (folder / "ores.csv").write_text("\n".join(["ores,cost,iron", *lines]))
    lines = [f"e{k}," + ",".join(f"{g:.3f}" for g in random.uniform(0, 1, ores)) for k in range(ELEMENTS)]
    (folder / "grade.csv").write_text("\n".join(["elements," + ",".join(f"o{k}" for k in range(ores)), *lines]))
    (folder / "blend.toml").write_text(BLEND)
    return folder / "blend.toml"


def seconds(work: Callable[[], object]) -> float:
    def once() -> float:
        start = time.perf_counter()
        work()
        return time.perf_counter() - start

    return min(once() for _ in range(3))


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        print("| Variables | Terms | Loading, with the tables | Posing |\n|---|---|---|---|")
        for ores in (20_000, 2_000):
            model = Model.load(path := write(Path(folder), ores))
            loading, posing = seconds(lambda path=path: Model.load(path)), seconds(model.problem)
            print(f"| {ores:,} | {ores * ELEMENTS:,} | {loading:.2f} s | {posing:.3f} s |")
    print("\n| Instances of `least[e7]` | Posing | The Problem's arrays | Batched fields |\n|---|---|---|---|")
    for count in (1, 1_000, 100_000):
        given = {"least[e7]": np.linspace(1, 2, count)}
        arrays = {name: compact(getattr(model.problem(**given), name)) for name in CORE_AXES}
        batched = [name for name, array in arrays.items() if array.ndim > len(CORE_AXES[name]) and len(array) > 1]
        size, posing = sum(array.nbytes for array in arrays.values()), seconds(lambda g=given: model.problem(**g))
        print(f"| {count:,} | {posing:.3f} s | {size / 2**20:.1f} MiB | {', '.join(batched) or 'none'} |")


if __name__ == "__main__":
    main()

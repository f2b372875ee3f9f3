"""What `Model.solve` adds to `solve` on 100,000 rows: python -m experiments.frames"""

import time
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa

import jaxslr
from jaxslr import examples, solver

ROWS, REPEATS = 100_000, 7
MODELS = {
    "transport": (jaxslr.Model.load(examples.model_path("transport")), dict(toll=(0, 12), train=(10, 60))),
    "one ratio": (
        jaxslr.Model(
            maximize="(3*x + 2*y) / (x + y + 5)",
            subject_to=["2*x + y <= budget", "x + y >= least"],
            variables={"x": [0, 9], "y": [0, 9]},
            parameters=dict(budget=10, least=1),
        ),
        dict(budget=(5, 20), least=(0, 4)),
    ),
}


def share(model: jaxslr.Model, scenarios: Any) -> tuple[float, float]:
    """The seconds inside `solve`, and the whole call's over those. Two separate calls would differ more by noise."""
    real, inside = solver.solve, []

    def timed(problem: jaxslr.Problem, **options: Any) -> jaxslr.Result:
        start = time.perf_counter()
        result = real(problem, **options)
        inside.append(time.perf_counter() - start)
        return result

    with patch.object(solver, "solve", timed):
        start = time.perf_counter()
        model.solve(scenarios, progress=False)
        return sum(inside), (time.perf_counter() - start) / sum(inside)


def main() -> None:
    print("| Model | `solve` | dict | pandas | Polars | Arrow |\n|---|---|---|---|---|---|")
    rng = np.random.default_rng(0)
    for name, (model, ranges) in MODELS.items():
        columns = {"case": np.array([f"case {k}" for k in range(ROWS)], object)}
        columns |= {parameter: rng.uniform(*ends, ROWS) for parameter, ends in ranges.items()}
        tables = [kind(columns) for kind in (dict, pd.DataFrame, pl.DataFrame, pa.table)]
        seconds, ratios = np.median([[share(model, table) for table in tables] for _ in range(REPEATS)], axis=0).T
        print(f"| {name} | {seconds.mean():.2f} s | {' | '.join(f'{each:.2f}' for each in ratios)} |")


if __name__ == "__main__":
    main()

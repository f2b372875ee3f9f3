"""What `Model.solve` adds to `solve` on 100,000 rows: python -m experiments.frames"""

import time
from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa

import jaxslr
from jaxslr import examples

ROWS, REPEATS = 100_000, 11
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


def main() -> None:
    print("| Model | `solve` | dict | pandas | Polars | Arrow |\n|---|---|---|---|---|---|")
    rng = np.random.default_rng(0)
    for name, (model, ranges) in MODELS.items():
        values = {parameter: rng.uniform(*ends, ROWS) for parameter, ends in ranges.items()}
        columns = {"case": np.array([f"case {k}" for k in range(ROWS)], object), **values}
        runs = [partial(jaxslr.solve, model.problem(**values))]
        runs += [partial(model.solve, kind(columns)) for kind in (dict, pd.DataFrame, pl.DataFrame, pa.table)]
        seconds = np.empty((REPEATS, len(runs)))
        for repeat, k in np.ndindex(seconds.shape):
            start = time.perf_counter()
            runs[k](progress=False)
            seconds[repeat, k] = time.perf_counter() - start
        plain, *others = np.median(seconds, 0)
        print(f"| {name} | {plain:.2f} s | {' | '.join(f'{each / plain:.2f}' for each in others)} |")


if __name__ == "__main__":
    main()

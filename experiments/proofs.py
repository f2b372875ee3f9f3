"""What a proof costs: the time to make one and to check it, and its size.

python -m experiments.proofs
"""

import json
import time

import numpy as np

import jaxslr
from experiments import timing
from experiments.families import FAMILIES
from jaxslr.proof import checker

INSTANCES = 5


def measured(problem: jaxslr.Problem) -> tuple[float, float, int]:
    start = time.perf_counter()
    text = json.dumps(jaxslr.prove(problem))
    made = time.perf_counter()
    checker.check(json.loads(text))
    return made - start, time.perf_counter() - made, len(text)


def main() -> None:
    print("| Family | Making | Checking | Size |\n|---|---|---|---|")
    for name in ("tiny", "small", "medium", "many"):
        batch = FAMILIES[name].problem(INSTANCES)
        making, checking, size = np.median([measured(timing.part(batch, k)) for k in range(INSTANCES)], axis=0)
        print(f"| `{name}` | {making:.2g} s | {checking:.2g} s | {size / 1000:,.0f} kB |", flush=True)


if __name__ == "__main__":
    main()

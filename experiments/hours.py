"""An hourly energy model at one and ten years: where the time and the memory go.

    python -m experiments.hours [--sized] [YEARS ...]

Each run is a process of its own. With --sized, the plants' sizes are variables too, which ties all hours together.
"""

import argparse
import multiprocessing
import resource
import time
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxslr import Model, exact
from jaxslr.large.highs import Solver


def microgrid(hours: int, sized: bool) -> Model:
    """The least cost for each unit served, by made-up sun, wind, a battery and a diesel generator."""
    rng = np.random.default_rng(0)
    t = np.arange(hours)
    sun = np.maximum(np.sin((t % 24 - 6) * np.pi / 12), 0) * rng.uniform(0.3, 1, hours // 24 + 1)[t // 24]
    wind = np.clip(0.35 + np.convolve(rng.normal(size=hours + 47), np.ones(48), "valid") / 28, 0, 1)
    load = 1 + 0.3 * np.sin((t % 24 - 12) * np.pi / 12) + rng.uniform(0, 0.2, hours)
    sizes = {"solar": 2, "turbines": 1.5, "battery": 4}
    return Model(
        minimize="(200 + 60*solar + 130*turbines + 30*battery + 900*sum(diesel[t] for t in hours) / len(hours))"
        " / (100 * sum(served[t] for t in hours) / len(hours))",
        subject_to=[
            "served[t] + charge[t] - drawn[t] <= sun[t]*solar + wind[t]*turbines + diesel[t] for t in hours",
            "stored[t] <= battery for t in hours",
            "stored[t] == stored[t - 1] + 0.9*charge[t] - drawn[t] for t in hours if t > 0",
            "stored[0] == 0.9*charge[0] - drawn[0]",
        ],
        sets={"hours": hours},
        parameters={"sun[hours]": sun.round(3), "wind[hours]": wind.round(3), "load[hours]": load.round(3)},
        variables={name: [0, None] if sized else [size, size] for name, size in sizes.items()}
        | {"served[t in hours]": ["0.5 * load[t]", "load[t]"]}
        | {f"{name}[hours]": [0, None] for name in ("diesel", "charge", "drawn", "stored")},
    )


def measured(years: float, sized: bool) -> str:
    """Solve the model, and return its row of the table."""
    seconds: Counter[str] = Counter()

    def timed(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            start = time.perf_counter()
            try:
                return function(*arguments)
            finally:
                seconds[name] += time.perf_counter() - start

        return call

    Solver._guarded = timed("HiGHS", Solver._guarded)
    exact.verify = timed("exact", exact.verify)
    microgrid(24, sized).solve()  # for the imports
    seconds.clear()
    model = timed("all", microgrid)(round(8760 * years), sized)
    answer = timed("all", model.solve)()
    assert answer["status"][0] == "optimal" and answer["verified"][0], answer["message"][0]

    problem = model.problem()
    nonzeros = problem.A_ub.nnz + problem.A_eq.nnz
    rest = seconds["all"] - seconds["HiGHS"] - seconds["exact"]
    times = " | ".join(f"{each:.1f} s" for each in (seconds["HiGHS"], seconds["exact"], rest))
    return f"| {years:g} | {nonzeros:,} | {times} | {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> 10:,} MiB |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("years", type=float, nargs="*", default=[1, 10])
    parser.add_argument("--sized", action="store_true")
    arguments = parser.parse_args()
    print("| Years | Nonzeros | In HiGHS | Exact re-check | All else | Peak memory |\n|---|---|---|---|---|---|")
    for years in arguments.years:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            print(pool.apply(measured, (years, arguments.sized)), flush=True)

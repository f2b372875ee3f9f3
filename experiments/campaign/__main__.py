"""python -m experiments.campaign [--each N] [--seed S] [--kernel K]

Exits with 1 on a wrong answer, or if fewer than 99.9% are closed.
"""

import argparse
import sys
from collections import Counter

import numpy as np

import jaxslr
from experiments.campaign.disguises import DISGUISES
from experiments.campaign.kinds import KINDS
from experiments.campaign.oracle import fault
from jaxslr import Status

SHAPES = ((2, 3, 3), (3, 4, 4), (5, 3, 2), (4, 6, 6))  # ratios, rows, variables
NODE_LIMIT = 200_000


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--each", type=int, default=40, help="plain instances of each kind and shape")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--kernel", default="auto")
    arguments = parser.parse_args()
    tally: Counter[str] = Counter()
    for number, kind in enumerate(KINDS):
        cases = []
        for shape in SHAPES:
            for k in range(arguments.each):
                rng = np.random.default_rng([arguments.seed, number, *shape, k])
                problem, truth = kind(rng, *shape)
                cases += [(f"{kind.__name__} {shape} {k} {d.__name__}", d(rng, problem), truth) for d in DISGUISES]
        results = jaxslr.solve([case[1].problem for case in cases], kernel=arguments.kernel, node_limit=NODE_LIMIT)
        for (name, (problem, scale, shift), truth), result in zip(cases, results):
            wrong = fault(problem, result, truth, scale, shift)
            outcome = "wrong" if wrong else "closed" if result.status in truth.statuses else "open"
            tally.update([outcome, "instances", Status(result.status).name], verified=int(result.verified))
            if outcome != "closed":
                print(f"{outcome}: {name}: {wrong or result.message}")
        print(f"after {kind.__name__}: {dict(tally)}", flush=True)
    sys.exit(tally["wrong"] > 0 or tally["closed"] < 0.999 * tally["instances"])


if __name__ == "__main__":
    main()

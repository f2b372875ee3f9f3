"""python -m experiments.campaign [--seed S] [--kernel K] [--share FRACTION] [--numpy] [--only TEXT] [--prove SHARE]

Exits with 1 on a wrong answer, or if fewer than 99.9% are closed.
"""

import argparse
import itertools
import math
import re
import sys
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from unittest import mock

import numpy as np
from scipy.sparse import csr_array

import jaxslr
from experiments.campaign.audit import audit
from experiments.campaign.disguises import DISGUISES, Disguised, padded
from experiments.campaign.kinds import KINDS, LOW_RANK, signed
from experiments.campaign.oracle import Truth, fault, highs_truth
from experiments.campaign.whole_kinds import WHOLE_KINDS
from experiments.campaign.worst_kinds import WORST_KINDS
from experiments.regions import REGIONS, metabolism, planning, planted, transport
from jaxslr import Problem, Status
from jaxslr.runtime import on_numpy
from jaxslr.sizes import Size

# For (ratios, rows, variables), the kinds, and the plain instances of each.
SHAPES = {
    (2, 3, 3): (KINDS, 40),
    (3, 4, 4): (KINDS, 40),
    (5, 3, 2): (KINDS, 40),
    (4, 6, 6): (KINDS, 8),
    (6, 2, 8): (LOW_RANK, 40),
    (40, 2, 2): ((signed,), 40),
    (9, 3, 10): ((signed,), 12),
    (2, 2, 3): (WHOLE_KINDS, 20),
    (5, 2, 2): (WHOLE_KINDS, 20),
    (3, 3, 6): (WHOLE_KINDS, 20),
    (3, 2, 3): (WORST_KINDS, 40),
    (6, 3, 5): (WORST_KINDS, 20),
}
REGIONS_EACH = 6  # of each kind of large region, with one ratio and with two
NODE_LIMIT = 200_000
# These go to HiGHS, and get no second attempt with the dense kernels.
SPARSE_REGIONS = {
    "transport": partial(transport, sources=36, sinks=46),
    "planning": partial(planning, periods=40, products=5),
    "metabolism": partial(metabolism, metabolites=300, reactions=400),
}


def draw(shape: tuple[int, int, int], each: int, seed: int) -> Iterator[tuple[str, Disguised, Truth]]:
    for number, kind in enumerate(SHAPES[shape][0]):
        for k in range(each):
            rng = np.random.default_rng([seed, number, *shape, k])
            problem, truth = kind(rng, *shape)
            for disguise in DISGUISES:
                yield f"{kind.__name__} {shape} {k} {disguise.__name__}", disguise(rng, problem), truth


def draw_regions(
    region: Callable[..., Problem], number: int, ratios: int, each: int, seed: int
) -> Iterator[tuple[str, Disguised, Truth]]:
    for k in range(each):
        rng = np.random.default_rng([seed, number, ratios, k])
        truth = highs_truth(problem := region(rng, ratios))
        for disguise in DISGUISES:
            yield f"region {number} {ratios} {k} {disguise.__name__}", disguise(rng, problem), truth


def draw_planted(each: int, seed: int) -> Iterator[tuple[str, Disguised, Truth]]:
    for k in range(each):
        rng = np.random.default_rng([seed, k])
        problem, optimum = planted(rng, rows=300, variables=400)
        problem = replace(problem, A_ub=csr_array(problem.A_ub).toarray())
        for disguise in DISGUISES:
            yield f"planted {k} {disguise.__name__}", disguise(rng, problem), Truth(optimum, optimum)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--kernel", default="auto")
    parser.add_argument("--share", type=float, default=1, help="of the usual number of instances")
    parser.add_argument("--numpy", action="store_true", help="run all of it as the quick start would")
    parser.add_argument("--only", default="", help="the groups whose names hold this, such as '(2, 2, 3)'")
    parser.add_argument("--prove", type=float, default=0.02, help="the share of sums that the prover audits")
    arguments = parser.parse_args()
    on_numpy.STEPS = math.inf if arguments.numpy else 0
    tally: Counter[str] = Counter()
    refusals: Counter[str] = Counter()
    sampler = np.random.default_rng(arguments.seed)
    groups = {
        f"shape {shape}": draw(shape, math.ceil(each * arguments.share), arguments.seed)
        for shape, (_, each) in SHAPES.items()
    }
    each = math.ceil(REGIONS_EACH * arguments.share)
    regions = {region.__name__: region for region in REGIONS} | {
        f"sparse {name}": r for name, r in SPARSE_REGIONS.items()
    }
    for (number, name), ratios in itertools.product(enumerate(regions), (1, 2)):
        groups[f"{name} with {ratios}"] = draw_regions(regions[name], number, ratios, each, arguments.seed)
    groups["sparse planted"] = draw_planted(each, arguments.seed)
    for group, drawn in groups.items():
        if arguments.only not in group:
            continue
        cases = list(drawn)
        # One padded batch compiles once, where the kinds and disguises would make dozens of shapes.
        sizes = np.max([(len(q.num0), len(q.b_ub), len(q.b_eq), len(q.c)) for _, (q, _, _), _ in cases], axis=0)
        problems = [padded(disguised.problem, *sizes) for _, disguised, _ in cases]
        with mock.patch.object(Size, "fits_dense_kernels", False) if "sparse" in group else nullcontext():
            results = jaxslr.solve(problems, kernel=arguments.kernel, node_limit=NODE_LIMIT)
        for (name, (unpadded, scale, shift), truth), problem, result in zip(cases, problems, results):
            wrong = fault(problem, result, truth, scale, shift)
            outcome = "wrong" if wrong else "closed" if result.status in truth.statuses else "open"
            tally.update([outcome, "instances", Status(result.status).name], verified=int(result.verified))
            if outcome != "closed":
                print(f"{outcome}: {name}: {wrong or result.message}")
            if group.startswith("shape") and problem.reduce == "sum" and sampler.random() < arguments.prove:
                verdict, words = audit(unpadded, result)
                tally[verdict] += 1
                if verdict == "refused":
                    refusals[re.sub(r"-?\d[\d.e+-]*", "#", words.partition(". ")[0])] += 1
                if verdict == "contradicted":
                    print(f"contradicted: {name}: {words}")
        print(f"after {group}: {dict(tally)}", flush=True)
    for words, count in refusals.most_common():
        print(f"no proof for {count}: {words}")
    sys.exit(tally["wrong"] + tally["contradicted"] > 0 or tally["closed"] < 0.999 * tally["instances"])


if __name__ == "__main__":
    main()

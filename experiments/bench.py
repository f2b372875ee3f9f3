"""jaxslr beside SCIP and SLSQP on six families, and beside HiGHS on two sweeps: tables in Markdown, and plots.

    python -m experiments.bench [--device cpu|gpu] [--quick]

Exits with 1 if any two solvers' answers contradict each other.
"""

import argparse
import itertools
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from experiments import figures, highs, peers, regions, scaling, timing
from experiments.families import FAMILIES
from jaxslr import Problem, Status
from jaxslr.runtime.executor import cores

STARTS = 5
MISS = 1e-4  # a local optimum this far above the global one is another optimum, not a loose tolerance
PEER_SLACK = 1e-4  # the peers' points and bounds are only as good as their feasibility tolerances
SETTINGS = [(kernel, exact) for kernel in ("simplex", "ipm") for exact in (False, True)]


class Plan(NamedTuple):
    """How much to measure."""

    scip_instances: dict[str, int]  # for each family
    budget: float  # seconds to aim for in one timing
    time_limit: float  # seconds at which any one solve is stopped


FULL = Plan(dict(tiny=100, small=16, mixed=16, medium=8, wide=8, many=8), budget=2, time_limit=20)
QUICK = Plan(dict(tiny=10, small=2), budget=0.2, time_limit=5)


class Comparison(NamedTuple):
    """Every solver's answers on the first instances of one family."""

    name: str
    runs: dict[tuple[str, bool], timing.Run]
    scip: list[peers.Answer]
    slsqp: list[peers.Answer]

    @property
    def longest(self) -> Any:
        return max((run.result for run in self.runs.values()), key=len)


def compare(name: str, plan: Plan, devices: Sequence[Any]) -> Comparison:
    problem = FAMILIES[name].problem()
    runs = {
        (kernel, exact): timing.throughput(
            problem, plan.budget, plan.time_limit, kernel=kernel, exact=exact, devices=devices
        )
        for kernel, exact in SETTINGS
    }
    solved = timing.part(problem, slice(max(len(run.result) for run in runs.values())))
    instances = (timing.part(problem, k) for k in range(plan.scip_instances[name]))
    scip = [peers.scip(q, peers.FASTEST[name], plan.time_limit) for q in instances]
    slsqp = list(_within(plan.budget, lambda q: peers.slsqp(q, STARTS, plan.time_limit / 2), solved))
    return Comparison(name, runs, scip, slsqp)


def _within(budget: float, solver: Callable[[Problem], peers.Answer], problem: Problem) -> Iterator[peers.Answer]:
    for k in range(*problem.batch_shape):
        yield (answer := solver(timing.part(problem, k)))
        if (budget := budget - answer.seconds) < 0:
            return


def contradictions(comparison: Comparison) -> Iterator[str]:
    """Every case of one solver's point beating another's proven bound."""
    claims = {f"{key}": (run.result.value, run.result.bound, peers.GAP) for key, run in comparison.runs.items()}
    for name, answers in (("SCIP", comparison.scip), ("SLSQP", comparison.slsqp)):
        claims[name] = (*np.array([(answer.value, answer.bound) for answer in answers]).T, PEER_SLACK)
    for (finder, (values, _, a)), (prover, (_, bounds, b)) in itertools.permutations(claims.items(), 2):
        for k, (value, bound) in enumerate(zip(values, bounds)):
            if value < bound - max(a, b):
                yield f"{comparison.name}[{k}]: {finder} found {value}, below the bound {bound} of {prover}"


def peer_seconds(answers: list[peers.Answer]) -> float:
    """Seconds for each instance, crediting a peer with perfect use of every core."""
    return float(np.mean([answer.seconds for answer in answers])) / cores()


def _peer_cell(answers: list[peers.Answer]) -> str:
    stopped = not all(answer.finished for answer in answers)
    return f"{'> ' * stopped}{_milliseconds(peer_seconds(answers))} ({len(answers):,})"


def _spread(answers: list[peers.Answer]) -> str:
    """The fastest instance and the slowest, and the standard error of their mean."""
    seconds = np.array([answer.seconds for answer in answers]) / cores()
    error = seconds.std(ddof=1) / np.sqrt(len(seconds)) / seconds.mean()
    return f"{_milliseconds(seconds.min())} to {_milliseconds(seconds.max())}, ±{error:.0%}"


def _milliseconds(seconds: float) -> str:
    return f"{float(f'{seconds * 1e3:.3g}'):,g} ms"


def speed_row(comparison: Comparison) -> list[str]:
    family, scip = FAMILIES[comparison.name], peer_seconds(comparison.scip)
    cells = [f"{comparison.name} ({family.ratios}, {family.rows}, {family.variables})", _peer_cell(comparison.scip)]
    cells.append(_spread(comparison.scip))
    for result, seconds in comparison.runs.values():
        closed = (result.status == Status.OPTIMAL).sum()
        count = f"{len(result):,}" if closed == len(result) else f"only {closed} of {len(result)} closed"
        cells.append(f"{_milliseconds(seconds)}, **{scip / seconds:,.0f}x** ({count})")
    return cells


def quality_row(comparison: Comparison) -> list[str]:
    result, checked = comparison.longest, comparison.runs["simplex", True].result
    misses = [answer.value > value + MISS for answer, value in zip(comparison.slsqp, result.value) if answer.finished]
    return [
        comparison.name,
        f"{result.nodes.mean():,.0f}",
        f"{checked.verified.sum():,} of {len(checked):,}",
        _peer_cell(comparison.slsqp),
        f"{sum(misses)} of {len(misses)}" if misses else "did not finish",
    ]


def print_table(caption: str, header: list[str], rows: Iterable[list[str]]) -> None:
    print(f"\n{caption}\n")
    for cells in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(cells), "|", flush=True)


def report(comparisons: list[Comparison], plan: Plan, devices: Sequence[Any]) -> None:
    print_table(
        "Time for each instance, speed-up over SCIP, and (instances timed). Peers' times are divided by the"
        f" {cores()} cores.\nA > marks a peer that was stopped: SCIP after {plan.time_limit:g} s on an instance,"
        f" SLSQP after {plan.time_limit / 2:g} s.\nThe spread is over instances, with the standard error of the mean.",
        [
            "Family (ratios, rows, variables)",
            "SCIP",
            "Its spread",
            *(kernel + ", exact" * exact for kernel, exact in SETTINGS),
        ],
        map(speed_row, comparisons),
    )
    print_table(
        f"SLSQP is the best of {STARTS} starts. It misses when it ends more than {MISS:g} above the optimum.",
        ["Family", "Nodes", "Verified", "SLSQP", "SLSQP misses"],
        map(quality_row, comparisons),
    )
    rows = []
    for name, _, scip, _ in comparisons[:2]:
        alone = timing.latency(FAMILIES[name].problem(len(scip)), len(scip), devices=devices)
        rows.append([name, _milliseconds(alone), _milliseconds(peer_seconds(scip) * cores())])
    print_table("One instance alone, on the defaults.", ["Family", "jaxslr", "SCIP"], rows)


def sweep_beside_highs(count: int, devices: Sequence[Any], **sizes: int) -> Iterator[str]:
    """Print the table of a sweep over a sparse region, and give any disagreement."""
    problem, loops = regions.oxygen_sweep(count, **sizes), []
    for _ in range(2 if sizes else 5):
        start = time.perf_counter()
        values = np.array([*highs.dinkelbach_loop(problem)])
        loops.append((time.perf_counter() - start) / count / cores())
    cells = [
        f"oxygen ({len(problem.b_eq)} equalities, {len(problem.c)} variables)",
        f"{_milliseconds(min(loops))} ({count:,})",
    ]
    for exact in (False, True):
        result, seconds = min(
            (timing.timed(problem, exact=exact, devices=devices) for _ in range(6)), key=lambda run: run.seconds
        )
        cells.append(f"{_milliseconds(seconds)}, **{min(loops) / seconds:.1f}x**")
        if not ((result.status == Status.OPTIMAL).all() and np.allclose(result.value, values, 0, peers.GAP)):
            yield "the sweep disagrees with HiGHS"
    print_table(
        "One ratio on a sparse region, beside a loop over HiGHS.",
        ["Sweep", "HiGHS", "jaxslr", "jaxslr, exact"],
        [cells],
    )


def draw(comparisons: list[Comparison], path: Path) -> None:
    figure, (axes,) = figures.panels(1)
    bars = {
        "SCIP": [1 / peer_seconds(c.scip) for c in comparisons],
        f"SLSQP, {STARTS} starts (local)": [1 / peer_seconds(c.slsqp) for c in comparisons],
        "jaxslr, ipm": [1 / c.runs["ipm", False].seconds for c in comparisons],
        "jaxslr, simplex, exact": [1 / c.runs["simplex", True].seconds for c in comparisons],
        "jaxslr, simplex": [1 / c.runs["simplex", False].seconds for c in comparisons],
    }
    stopped = [[not all(a.finished for a in getattr(c, peer)) for c in comparisons] for peer in ("scip", "slsqp")]
    for k, ((label, rates), colour) in enumerate(zip(bars.items(), ["0.35", "0.7", "C1", "C9", "C0"])):
        drawn = axes.bar(np.arange(len(rates)) + (k - 2) / 6, rates, 1 / 6, label=label, color=colour)
        if k < len(stopped):
            axes.bar_label(drawn, ["stopped" * flag for flag in stopped[k]], rotation=90, padding=3, fontsize=8)
    axes.set(yscale="log", ylabel="instances per second")
    axes.set_xticks(range(len(comparisons)), [c.name for c in comparisons])
    figure.legend(loc="outside upper center", ncols=len(bars), frameon=False, fontsize=9)
    figures.save(figure, path)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--device", choices=["cpu", "gpu"], default="cpu")
    parser.add_argument("--quick", action="store_true", help="two families, with plots in a temporary folder")
    arguments = parser.parse_args()
    try:
        devices = jax.devices(arguments.device)
    except RuntimeError:
        parser.error(f"JAX finds no {arguments.device}; the extra `cuda` installs its GPU support")
    plan, folder = (QUICK, Path(tempfile.mkdtemp())) if arguments.quick else (FULL, figures.IMAGES)
    print(f"{timing.hardware(devices[0])}. Gap {peers.GAP:g}, compile time apart.", flush=True)

    comparisons = []
    for name in plan.scip_instances:
        print(f"Timing {name}", file=sys.stderr)
        comparisons.append(compare(name, plan, devices))
    report(comparisons, plan, devices)
    draw(comparisons, folder / "comparison.png")
    scaling.draw(folder / "scaling.png", devices, arguments.quick)
    faults = [fault for comparison in comparisons for fault in contradictions(comparison)]
    faults += sweep_beside_highs(2000, devices)
    faults += sweep_beside_highs(1000 if arguments.quick else 10_000, devices, metabolites=1800, reactions=2600)
    print("\n".join(faults) or "No solver's point beats another's bound.")
    return int(bool(faults))


if __name__ == "__main__":
    sys.exit(main())

"""`jaxslr demo`: the paper's examples, a sweep of one of them, and a model file."""

import sys
import time
from dataclasses import replace
from typing import Any

import click
import numpy as np

from jaxslr import examples
from jaxslr.examples.paper import EXAMPLES
from jaxslr.model import Model
from jaxslr.problem import Problem
from jaxslr.result import Result, Status
from jaxslr.runtime.progress import progress_bar
from jaxslr.solver import solve

VARIATIONS = 10_000
_TOLLS = (0, 2, 4, 6, 8)


def run_demo() -> int:
    """Run the three parts of the demo, and return the exit code."""
    results = [*_paper_examples(), _variations(EXAMPLES[1]), _transport_model()]
    click.echo("\nTry a sweep of your own:")
    click.echo("  jaxslr example transport > transport.toml")
    click.echo("  jaxslr solve transport.toml --sweep toll=0:12:200 --out results.csv --plot results.png")
    return 0 if all(np.all(result.status == Status.OPTIMAL) for result in results) else 1


def _paper_examples() -> list[Result]:
    click.secho("The three examples of Ding, Liu and Li", bold=True)
    results = []
    for number, problem in enumerate(EXAMPLES, 1):
        result, seconds = _timed(problem)
        point = ", ".join(f"{value:.6g}" for value in result.x)
        status = Status(int(result.status)).name.lower()
        proof = "verified" if result.verified else "not verified"
        answer = f"{status}, {result.value:.6f} at ({point}), {proof}"
        click.echo(f"  Example {number}: {answer}; solved in {seconds * 1e3:.0f} ms")
        results.append(result)
    return results


def _variations(problem: Problem) -> Result:
    click.secho(f"\n{VARIATIONS:,} variations of Example 2, each ratio's coefficients moved by up to 20%", bold=True)
    random = np.random.default_rng(0)
    varied = {}
    for name in ("num", "num0", "den", "den0"):
        coefficients = getattr(problem, name)
        varied[name] = coefficients * random.uniform(0.8, 1.2, (VARIATIONS, *coefficients.shape))
    batch = replace(problem, **varied)
    with progress_bar(VARIATIONS, sys.stderr.isatty()) as report:
        _, first_seconds = _timed(batch, lambda progress: report(progress.done, None))
    result, seconds = _timed(batch)
    optimal = np.count_nonzero(result.status == Status.OPTIMAL)
    click.echo(f"  {optimal:,} optimal, {result.verified.sum():,} verified in exact arithmetic")
    click.echo(f"  values from {np.nanmin(result.value):.6f} to {np.nanmax(result.value):.6f}")
    click.echo(f"  {first_seconds:.1f} s with compiling; then {VARIATIONS / seconds:,.0f} instances per second")
    return result


def _transport_model() -> Result:
    click.secho("\nA model file: transport cost per unit of profit, as the road toll rises", bold=True)
    model = Model.load(examples.model_path("transport"))
    result = solve(model.problem(toll=_TOLLS), progress=False)
    click.echo("".join(f"{name:>12}" for name in ("toll", "value", *model.variables)))
    for toll, answer in zip(_TOLLS, result):
        click.echo("".join(f"{value:12.5g}" for value in (toll, answer.value, *answer.x)))
    return result


def _timed(problem: Problem, progress: Any = False) -> tuple[Result, float]:
    """Solve the problem, and return the result and the seconds that it took."""
    start = time.perf_counter()
    result = solve(problem, progress=progress)
    return result, time.perf_counter() - start

"""`prove`: from a Problem to a proof of its optimum."""

import math
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from jaxslr import fields, solver, sparse
from jaxslr.lazy_jax import on_host
from jaxslr.options import Deadline, Options
from jaxslr.problem import Problem
from jaxslr.proof.checker import VERSION, Checker
from jaxslr.proof.search import Search
from jaxslr.proof.writer import Writer, as_text
from jaxslr.result import Result, Status

MOST_ENTRIES = 1_000_000  # in the matrices, each of which a proof spells out
SOLVER_SHARE = 0.1  # of the tolerance, within which the point is to be optimal
BOUND_SHARE = 0.99  # of it, at which the bound is set; the rest lets the bound be a short number


def prove(
    problem: Problem, *, progress: Any = None, devices: Any = None, executor: Any = None, **options: Any
) -> dict[str, Any]:
    """Return a proof of one instance's global optimum, or that it has no point, as a dict that `json` can write.

    `jaxslr check` checks it in exact arithmetic, and so does the one file `jaxslr/proof/checker.py`.

    Args:
        problem: A sum of ratios on a bounded region, on which each denominator keeps clear of zero.
        progress, devices, executor, **options: Those of `solve`. The bound is within `atol` or `rtol` of the point's
            value. `time_limit` covers both the solve and the proof, and `node_limit` holds for each.

    Raises:
        ValueError: With the reason, where there is no proof.
    """
    checked = Options(**options)
    deadline = Deadline(checked.time_limit)
    if not isinstance(problem, Problem):
        raise ValueError(f"problem must be a jaxslr.Problem, not {type(problem).__name__}")
    try:
        _check_kind(problem)
        finer = replace(checked, atol=SOLVER_SHARE * checked.atol, rtol=SOLVER_SHARE * checked.rtol, exact=True)
        [result] = solver.solve_all([problem], finer, progress, devices, executor, counted=False)
        if problem.batch_shape:
            result = result[(0,) * len(problem.batch_shape)]
        return _proof(problem, result, checked, deadline)
    except ArithmeticError:
        raise ValueError(
            "no proof: its numbers are too large or too small for the floating point that looks for one"
        ) from None
    except ValueError as error:
        raise ValueError(f"no proof: {error}") from None


def _check_kind(problem: Problem) -> None:
    """Raise ValueError for a problem of which a proof cannot speak."""
    count = math.prod(problem.batch_shape)
    if count != 1:
        raise ValueError(f"a proof is for one instance, and this is a batch of {count:,}")
    if problem._traits.reduce != "sum":
        raise ValueError(f"proofs cover sums of ratios, and not the {problem.reduce} of some")
    if problem._epigraphs:
        raise ValueError(f"proofs cover no max, min or abs, such as {problem._epigraphs.texts[0]}")
    ratios, rows, variables = fields.size_of(vars(problem))
    entries = (2 * ratios + rows) * variables
    if entries > MOST_ENTRIES:
        raise ValueError(f"it would spell out {entries:,} coefficients, over the limit of {MOST_ENTRIES:,}")


def _proof(problem: Problem, result: Result, options: Options, deadline: Deadline) -> dict[str, Any]:
    """Return the proof of what the solver has found."""
    point = None
    bound = None
    tolerance = float(options.tolerance(result.value))
    if result.status != Status.INFEASIBLE:
        if result.exact_x is None or result.exact_value is None:
            raise ValueError(f"the solver has no verified optimum. {result.message}")
        point = [as_text(coordinate) for coordinate in result.exact_x]
        bound = as_text(_bound(result.exact_value, tolerance, problem._traits.sign))

    stated = _stated(problem)
    writer = Writer(Checker(stated, point, bound), deadline)
    if not writer.checker.is_complete:
        Search(writer, None if point is None else result.x, tolerance or 1.0, options.node_limit or math.inf).run()
    return {"version": VERSION, "problem": stated, "point": point, "bound": bound, "steps": writer.steps}


def _bound(value: Fraction, tolerance: float, sign: float) -> Fraction:
    """Return a short decimal that is nearly the tolerance beyond the value."""
    if not tolerance:
        raise ValueError("the optimum is 0, where rtol allows no gap; give an atol")
    step = Fraction(10) ** math.floor(math.log10((1 - BOUND_SHARE) * tolerance))
    return step * round((value - Fraction(sign * BOUND_SHARE * tolerance)) / step)


def _stated(problem: Problem) -> dict[str, Any]:
    """Return the problem's fields, with each float as the fraction that it is, and None for an absent limit."""
    stated: dict[str, Any] = {}
    for name, axes in fields.CORE_AXES.items():
        field = sparse.own(getattr(problem, name))
        array = np.asarray(on_host(sparse.dense(field)), float)
        array = array.reshape(array.shape[array.ndim - len(axes) :])
        absent = {"lb": -np.inf, "ub": np.inf, "b_ub": np.inf}.get(name)
        if not (np.isfinite(array) | (array == absent)).all():
            raise ValueError(f"{name} holds a number that is not finite")
        texts = [None if number == absent else as_text(Fraction(number)) for number in array.ravel().tolist()]
        stated[name] = np.array(texts, object).reshape(array.shape).tolist()
    codes = np.broadcast_to(problem.integrality, len(stated["c"]))
    return stated | {"sense": problem.sense, "integrality": [str(code) for code in codes]}

"""Auditing the solver by the prover, whose bound owes nothing to the solver's reasoning."""

from fractions import Fraction

import jaxslr
from jaxslr import Problem, Result, Status
from jaxslr.proof import checker

SECONDS = 5  # for each proof
ROUNDING = 1e-9  # of the value of a point that is feasible only in floating point


def audit(problem: Problem, result: Result) -> tuple[str, str]:
    """Return "proven", "refused" or "contradicted", and the words that go with it. A proof that fails raises."""
    try:
        proof = jaxslr.prove(problem, time_limit=SECONDS)
    except ValueError as error:
        return "refused", str(error).removeprefix("no proof: ")
    checker.check(proof)
    if proof["point"] is None:
        has_point = result.status == Status.OPTIMAL and result.verified
        return ("contradicted", "a verified point in an empty region") if has_point else ("proven", "")

    # As minimised, the optimum lies between the proof's bound and the value of its point.
    rules = checker.Checker(proof["problem"], proof["point"], proof["bound"])
    lower, upper = rules.cutoff, rules.value
    if result.status not in (Status.OPTIMAL, Status.NODE_LIMIT, Status.NUMERICAL_ERROR):
        return "contradicted", f"{Status(int(result.status)).name}, where an optimum is proven"
    if rules.sense * result.bound > -float("inf") and rules.sense * Fraction(float(result.bound)) > upper:
        return "contradicted", f"the bound {result.bound!r} is past a point of value {float(rules.sense * upper)!r}"
    if rules.sense * result.value < lower - ROUNDING * abs(lower):
        return "contradicted", f"the value {result.value!r} is past the proven bound {proof['bound']}"
    return "proven", ""

"""Proofs of a global optimum that anyone can check in exact arithmetic.

    checker      the rules, as one file that stands alone
    writer       writes steps, each of which has passed those rules
    program      the LP in floating point that suggests their multipliers
    root         the steps before any split
    search       branch and bound, from a known optimum
    prover       `prove`: from a Problem to its proof

The solver only supplies the point. None of its own reasoning is used, so a proof also audits it.
"""

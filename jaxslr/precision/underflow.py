"""Results that were pickled by release 07fc755 name this function. Nothing else imports it."""

from typing import Any


def _divided(exact: Any, exponent: int) -> tuple[int, ...]:
    """Return an entry of `Result._exact` with its value divided by 2**exponent."""
    numerator, denominator, *point = exact() if callable(exact) else exact
    return numerator, denominator << exponent, *point

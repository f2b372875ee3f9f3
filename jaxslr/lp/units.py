"""Units for a sparse region. They are powers of two, so scaling loses nothing."""

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxslr.lp.program import Polytope, power_of_two

PASSES = 4
FORM_WEIGHT = 2.0**-10  # so that the objective has a say only about the variables that are in no row
MOST_EXPONENT = 300


def typical_size(numbers: Float[np.ndarray, "*shape"]) -> float:
    """Return a power of two near the median size of the numbers that are not zero, or 1."""
    sizes = np.abs(numbers[numbers != 0])
    if not len(sizes):
        return 1.0
    middle = (len(sizes) - 1) // 2
    return power_of_two(np.partition(sizes, middle)[middle, None]).item()


def units(
    region: Polytope, forms: Float[np.ndarray, "forms variables"], whole: Bool[np.ndarray, " variables"] | None = None
) -> tuple[Float[np.ndarray, " variables"], Float[np.ndarray, " rows"]]:
    """Return units for the variables and the rows, in which the coefficients and the limits are near 1.

    Each pass gives every row, and then every column, a geometric mean of 1. An integer keeps the unit 1.
    """
    height, width = region.rows.shape
    is_entry = region.rows.values != 0
    form_rows, form_columns = np.nonzero(forms)
    rows = np.concatenate([region.rows.pattern.rows[is_entry], height + form_rows])
    columns = np.concatenate([region.rows.pattern.columns[is_entry], form_columns])
    logs = np.log2(np.abs(np.concatenate([region.rows.values[is_entry], forms[form_rows, form_columns]])))
    weights = np.where(rows < height, 1, FORM_WEIGHT)

    def means(values: Float[np.ndarray, " entries"], places: Int[np.ndarray, " entries"], count: int) -> np.ndarray:
        totals = np.bincount(places, weights, count)
        return np.bincount(places, weights * values, count) / np.where(totals > 0, totals, 1)

    of_columns = np.zeros(width)
    for _ in range(PASSES):
        of_rows = means(logs + of_columns[columns], rows, height + len(forms))
        of_columns = means(of_rows[rows] - logs, columns, width)
    of_columns += _common_exponent(region, of_rows[:height], of_columns)
    if whole is not None:
        of_columns[whole] = 0
    of_rows = means(logs + of_columns[columns], rows, height + len(forms))
    return _powers(of_columns), _powers(of_rows[:height])


def _common_exponent(
    region: Polytope, of_rows: Float[np.ndarray, " rows"], of_columns: Float[np.ndarray, " variables"]
) -> float:
    """Return the exponent of the one factor that the coefficients leave free, as the limits suggest it.

    Large limits often stand for infinity, even most of them, so it lies between the median and the smallest.
    """
    exponents = np.log2(np.abs(np.concatenate(region.limits))) - np.concatenate(
        [of_rows, of_rows, of_columns, of_columns]
    )
    exponents = exponents[np.isfinite(exponents)]
    if not len(exponents):
        return 0.0
    smallest = np.quantile(exponents, 0.001)
    return float(smallest + min(np.median(exponents) - smallest, 10) / 2)


def _powers(exponents: Float[np.ndarray, " items"]) -> Float[np.ndarray, " items"]:
    return np.exp2(np.rint(exponents).clip(-MOST_EXPONENT, MOST_EXPONENT))

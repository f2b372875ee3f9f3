"""The variables that a run holds at a value."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

from jaxslr.io.spelling import quoted, shortened, unknown
from jaxslr.model.answers.layout import variable_columns, variable_names
from jaxslr.model.declarations.keys import is_real
from jaxslr.model.declarations.parameters import split_name
from jaxslr.model.posing.poser import Poser


def fixed_columns(
    poser: Poser, fix: Iterable[tuple[str, Any]], settings: Mapping[str, float], varying: Iterable[str]
) -> dict[int, float]:
    """Return the value of each column that these names hold. Raises ValueError for one that it can never have."""
    symbols = poser.symbols
    lower, upper = poser.bounds(settings, varying)
    is_whole = symbols.integrality()
    fixed: dict[int, float] = {}
    for text, value in fix:
        columns = variable_columns(symbols, str(text))
        if columns is None:
            name, _ = split_name(str(text))
            if name in poser.parameters.defaults:
                raise ValueError(f"{shortened(name)} is a parameter; only variables can be fixed")
            raise ValueError(f"fix: {unknown('variable', name, variable_names(symbols))}")
        if not ((is_real(value) or isinstance(value, bool)) and math.isfinite(value)):
            raise ValueError(f"{shortened(text)} can only be fixed at one finite number, not {quoted(value)}")
        for column in columns:
            cause = ""
            if value < lower[column] or value > upper[column]:
                cause = f"its bounds are {lower[column]:.10g} and {upper[column]:.10g}"
            elif is_whole[column] and value != round(value):
                cause = "it is a whole number"
            elif fixed.setdefault(column, float(value)) != value:
                cause = f"it is fixed at {fixed[column]:.10g} too"
            if cause:
                raise ValueError(
                    f"{shortened(symbols.column_names()[column])} cannot be fixed at {value:.10g}: {cause}"
                )
    return fixed

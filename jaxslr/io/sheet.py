"""What the reader of each format gives."""

from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from jaxtyping import Int

SEARCHED_ROWS = 100  # titles and notes above the header may take this many
BATCH_ROWS = 8192


class Rows(NamedTuple):
    """Rows that hold something, as wide as the header.

    A parameter's column is text or float64. Any other is text, but for a data frame's numbers and dates.
    """

    numbers: Int[np.ndarray, " rows"]  # as a spreadsheet counts
    columns: list[pa.Array]


class Sheet(NamedTuple):
    top: list[list[str]]  # the first rows
    header: int  # its position among them
    body: Callable[[Collection[int]], Iterator[Rows]]  # the rows below it, given the parameters' columns
    usual_decimal: str = "."
    first_number: int = 1  # of top[0]
    in_float32: Collection[int] = ()  # the columns that were stored so

    def sample(self, column: int) -> list[str]:
        """The filled cells near the top of a column."""
        return [row[column].strip() for row in self.top[self.header + 1 :] if column < len(row) and row[column].strip()]

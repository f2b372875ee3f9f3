"""The values that `--set` and `--sweep` give to parameters."""

import math
import re
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxslr.io.spelling import quoted


class Axis(NamedTuple):
    """One swept parameter: the listed values, or `size` evenly spaced ones from the first to the last."""

    name: str
    listed: tuple[float, ...]
    size: int
    labels: Sequence[str] = ()  # in place of values, for a plot of the members of a set or the rows of a table

    @classmethod
    def labelled(cls, name: str, labels: Sequence[str]) -> "Axis":
        """Return an axis that has a position for each label."""
        return cls(name, tuple(range(len(labels))), len(labels), labels)

    @classmethod
    def parse(cls, text: str) -> "Axis":
        """Read NAME=START:STOP:COUNT or NAME=V1,V2,..."""
        name, values = _split(text, "NAME=START:STOP:COUNT or NAME=V1,V2,...")
        if ":" not in values:
            listed = _values_of(values)
            _check_commas(values, listed)
            return cls(name, listed, len(listed))
        if values.count(":") != 2:
            raise ValueError("a range is START:STOP:COUNT")
        start, stop, count = map(_number, values.split(":"))
        if not math.isfinite(stop - start):
            raise ValueError("START and STOP must be finite")
        if not (count >= 1 and count.is_integer()):
            raise ValueError("in START:STOP:COUNT, COUNT is the number of values, a whole number of at least 1")
        ends = (start,) if count == 1 else (start, stop)
        return cls(name, ends, int(count))

    @property
    def is_range(self) -> bool:
        """Whether only the ends are listed."""
        return self.size > len(self.listed)

    def at(self, index: Int[np.ndarray, " rows"]) -> Float[np.ndarray, " rows"]:
        """Return the values at these positions. A range gives those of `np.linspace`, without making them all."""
        if not self.is_range:
            return np.array(self.listed)[index]
        start, stop = self.listed
        last = self.size - 1
        step = (stop - start) / last
        return np.where(index == last, stop, index * step + start)

    def __str__(self) -> str:
        if self.is_range:
            start, stop = self.listed
            return f"{self.name}={start!r}:{stop!r}:{self.size}"
        return f"{self.name}={','.join(map(repr, self.listed))}"


def parse_setting(text: str) -> tuple[str, float]:
    """Read NAME=VALUE."""
    name, value = _split(text, "NAME=VALUE")
    return name, _number(value)


def _check_commas(text: str, listed: tuple[float, ...]) -> None:
    """Refuse a list whose commas may stand inside its numbers, as in 1,000,2,000 or 0,5,1,5."""
    as_thousands = _values_of(re.sub(r"(?<![\d.eE])([1-9]\d?),(\d{3})(?![\d.eE])", r"\1\2", text))
    may_be_thousands = _rises(as_thousands) and not _rises(listed)
    has_leading_zero = re.search(r",0\d", text) and not re.match(r"0\d", text)
    has_two_kinds_of_comma = re.search(r"\d,\d", text) and ", " in text and "." not in text
    if may_be_thousands or has_leading_zero or has_two_kinds_of_comma or _may_be_decimals(text, listed):
        raise ValueError("a comma may stand between values or inside one; write them as 1000.0,2000.0 or 0.5,1.5")


def _may_be_decimals(text: str, listed: tuple[float, ...]) -> bool:
    """Tell whether a list repeats a value as it stands, but rises if every other comma is a decimal mark."""
    comes_in_pairs = re.fullmatch(r"-?\d+,\d+(, ?-?\d+,\d+)+", text)
    if not comes_in_pairs or len(set(listed)) == len(listed):
        return False
    return _rises(_values_of(re.sub(r"(\d+),(\d+)", r"\1.\2", text)))


def _rises(values: Sequence[float]) -> bool:
    return len(values) > 1 and all(earlier < later for earlier, later in pairwise(values))


def _values_of(text: str) -> tuple[float, ...]:
    return tuple(_number(item) for item in text.split(","))


def _split(text: str, form: str) -> tuple[str, str]:
    """Return what stands before and after the last equals sign. `form` shows the user what is expected."""
    name, _, value = text.rpartition("=")
    if not name.strip() or not value.strip():
        raise ValueError(f"write it as {form}")
    return name.strip(), value.strip()


def _number(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if math.isnan(value):
        raise ValueError(f"{quoted(text)} is not a number")
    return value

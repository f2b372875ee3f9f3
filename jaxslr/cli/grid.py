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
        return cls(name, tuple(range(len(labels))), len(labels), labels)

    @classmethod
    def parse(cls, text: str) -> "Axis":
        """Read NAME=START:STOP:COUNT or NAME=V1,V2,..."""
        name, values = _split(text, "NAME=START:STOP:COUNT or NAME=V1,V2,...")
        if ":" not in values:
            listed = tuple(map(_number, values.split(",")))
            _check_commas(values, listed)
            return cls(name, listed, len(listed))
        if values.count(":") != 2:
            raise ValueError("a range is START:STOP:COUNT")
        start, stop, count = map(_number, values.split(":"))
        if not math.isfinite(stop - start):
            raise ValueError("START and STOP must be finite")
        if not (count >= 1 and count.is_integer()):
            raise ValueError("in START:STOP:COUNT, COUNT is the number of values, a whole number of at least 1")
        return cls(name, (start, stop)[: int(count)], int(count))

    @property
    def is_range(self) -> bool:
        return self.size > len(self.listed)

    def at(self, index: Int[np.ndarray, " rows"]) -> Float[np.ndarray, " rows"]:
        """The values at these positions. A range gives those of `np.linspace`, without making them all."""
        if not self.is_range:
            return np.array(self.listed)[index]
        start, stop = self.listed
        return np.where(index == self.size - 1, stop, index * ((stop - start) / (self.size - 1)) + start)

    def __str__(self) -> str:
        values = ":".join(map(repr, (*self.listed, self.size))) if self.is_range else ",".join(map(repr, self.listed))
        return f"{self.name}={values}"


def parse_setting(text: str) -> tuple[str, float]:
    """Read NAME=VALUE."""
    name, value = _split(text, "NAME=VALUE")
    return name, _number(value)


def _check_commas(text: str, listed: tuple[float, ...]) -> None:
    """Refuse a list whose commas may stand inside its numbers, as in 1,000,2,000 or 0,5,1,5."""

    def rises(values: Sequence[float]) -> bool:
        return len(values) > 1 and all(a < b for a, b in pairwise(values))

    def joined(pattern: str, glue: str) -> list[float]:
        return [float(item) for item in re.sub(pattern, rf"\1{glue}\2", text).split(",")]

    thousands = rises(joined(r"(?<![\d.eE])([1-9]\d?),(\d{3})(?![\d.eE])", "")) and not rises(listed)
    in_pairs = re.fullmatch(r"-?\d+,\d+(, ?-?\d+,\d+)+", text) and len(set(listed)) < len(listed)
    spaced_apart = re.search(r"\d,\d", text) and ", " in text and "." not in text
    leading_zero = re.search(r",0\d", text) and not re.match(r"0\d", text)
    if thousands or leading_zero or spaced_apart or (in_pairs and rises(joined(r"(\d+),(\d+)", "."))):
        raise ValueError("a comma may stand between values or inside one; write them as 1000.0,2000.0 or 0.5,1.5")


def _split(text: str, form: str) -> tuple[str, str]:
    name, _, value = (part.strip() for part in text.rpartition("="))
    if not name or not value:
        raise ValueError(f"write it as {form}")
    return name, value


def _number(text: str) -> float:
    try:
        if not math.isnan(value := float(text)):
            return value
    except ValueError:
        pass
    raise ValueError(f"{quoted(text)} is not a number")

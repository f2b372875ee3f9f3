"""The values that `--set` and `--sweep` give to parameters."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int


class Axis(NamedTuple):
    """One swept parameter: the listed values, or `size` evenly spaced ones from the first to the last."""

    name: str
    listed: tuple[float, ...]
    size: int

    @classmethod
    def parse(cls, text: str) -> "Axis":
        """Read NAME=START:STOP:COUNT or NAME=V1,V2,..."""
        name, values = _split(text, "NAME=START:STOP:COUNT or NAME=V1,V2,...")
        if ":" not in values:
            listed = tuple(map(_number, values.split(",")))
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


def _split(text: str, form: str) -> tuple[str, str]:
    name, _, value = (part.strip() for part in text.partition("="))
    if not name or not value:
        raise ValueError(f"write it as {form}")
    return name, value


def _number(text: str) -> float:
    try:
        if not math.isnan(value := float(text)):
            return value
    except ValueError:
        pass
    raise ValueError(f"{text!r} is not a number")

"""Parameters: their defaults, the values that a call gives them, and the names of single entries."""

import re
from collections.abc import Mapping, Sequence
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from jaxslr.io.spelling import canonical, quoted, shortened, unknown
from jaxslr.lazy_jax import is_traced
from jaxslr.model.coefficients import Coefficient, is_fixed, joined, namespace, taken
from jaxslr.model.declarations.symbols import is_number
from jaxslr.model.sets import ABSENT, Positions, Set, entries, entry_name

_ENTRY = re.compile(r"\s*([^\[]*?)\s*\[(.*)\]\s*", re.DOTALL)


class Values(NamedTuple):
    """A parameter's entries. Those that vary alone are kept apart, so that instances still share the others."""

    sets: tuple[Set, ...]
    whole: Coefficient  # (*batch, entries)
    places: np.ndarray = np.zeros(0, int)  # ascending
    apart: Coefficient = None  # (*batch, places)

    def at(self, flat: Positions) -> Coefficient:
        value = taken(self.whole, flat)
        if not len(self.places):
            return value
        slots = np.searchsorted(self.places, flat).clip(max=len(self.places) - 1)
        if not (hit := self.places[slots] == flat).any():
            return value
        return namespace(value, self.apart).where(hit, taken(self.apart, slots), value)

    def with_entries(self, given: Mapping[int, Coefficient]) -> "Values":
        fixed = {place: value for place, value in given.items() if is_fixed(value) and is_fixed(self.whole)}
        whole = np.array(np.broadcast_to(self.whole, entries(self.sets))) if fixed else self.whole
        for place, value in fixed.items():
            whole[place] = value
        places = sorted(given.keys() - fixed.keys())
        apart = joined([given[place] for place in places], [1] * len(places)) if places else None
        return Values(self.sets, whole, np.array(places, int), apart)


class Parameters(NamedTuple):
    """A model's parameters, by the names that it spells."""

    defaults: Mapping[str, Any]
    sets: Mapping[str, tuple[Set, ...]]  # of those that have any
    in_float32: Sequence[str]  # those that a table held in that precision

    def entry(self, text: str) -> tuple[str, int | None]:
        """The parameter that `toll` or `price[tea]` names, and which entry, if one. Raises ValueError."""
        name, inside = match.groups() if (match := _ENTRY.fullmatch(text)) else (text, None)
        if name not in self.defaults:
            raise ValueError(unknown("parameter", name, self.defaults))
        if inside is None:
            return name, None
        if name not in self.sets:
            raise ValueError(f"{shortened(text)}: {shortened(name)} has no sets, and so takes no index")
        try:
            return name, int(np.ravel_multi_index(_positions(inside, self.sets[name]), [*map(len, self.sets[name])]))
        except ValueError as error:
            raise ValueError(f"{shortened(text)}: {error}") from None

    def number(self, text: str) -> str:
        """The proper name of one number, which a column or a sweep can give. Raises ValueError."""
        name, entry = self.entry(text)
        if entry is None and name in self.sets:
            first = entry_name(name, self.sets[name], 0) if entries(self.sets[name]) else name
            raise ValueError(f"{shortened(name)} has several entries; name one, such as {shortened(first)}")
        return name if entry is None else entry_name(name, self.sets[name], entry)

    def values(self, given: Mapping[str, Any]) -> tuple[dict[str, Values], tuple[int, ...]]:
        """Every parameter's values by its canonical name, and the batch's shape."""
        whole = {
            name: np.ravel(value) if name in self.sets else np.float64(value) for name, value in self.defaults.items()
        }
        singles: dict[str, dict[int, Coefficient]] = {}
        shapes = {}
        for text, value in given.items():
            name, entry = self.entry(text)
            sets = self.sets.get(name, ()) if entry is None else ()
            array = _real(text, _in_order(text, value, sets))
            _check_shape(text, array.shape, sets, batched=True)
            shapes[text] = array.shape[: array.ndim - len(sets)]
            flat = array.reshape(*shapes[text], entries(sets)) if array.ndim else array
            if entry is None:
                whole[name] = flat
            elif singles.setdefault(name, {}).setdefault(entry, flat) is not flat:
                raise ValueError(f"parameter {shortened(text)} is given twice")
        try:
            shape = np.broadcast_shapes(*set(shapes.values()))
        except ValueError:
            listed = shortened(", ".join(f"{name} {shape}" for name, shape in shapes.items()), 300)
            raise ValueError(f"the parameters' shapes do not broadcast: {listed}") from None
        values = {name: Values(self.sets.get(name, ()), value) for name, value in whole.items()}
        values |= {name: values[name].with_entries(some) for name, some in singles.items()}
        return {canonical(name): value for name, value in values.items()}, shape


def default(name: str, given: Any, sets: Sequence[Set]) -> float | np.ndarray:
    """One number, or a read-only array with an axis for each set."""
    if not sets:
        if not is_number(given):
            hint = f'; a list needs its set, as in "{shortened(name)}[SET]"' * isinstance(given, list)
            raise ValueError(f"parameter {shortened(name)} must be one number, not {shortened(repr(given))}{hint}")
        return float(given)
    if is_traced(given):
        raise ValueError(f"the default of {shortened(name)} cannot be traced by JAX; pass that to model.problem")
    array = _real(name, _in_order(name, given, sets))
    _check_shape(name, array.shape, sets, batched=False)
    return np.broadcast_to(array, [*map(len, sets)])


def _positions(text: str, sets: Sequence[Set]) -> list[int]:
    """The positions of labels between commas. A label may hold a comma itself, or stand in quotes."""
    parts = text.split(",")
    positions = []
    if len(parts) < len(sets):
        raise ValueError(f"it needs a label for each of {', '.join(over.name for over in sets)}")
    for k, over in enumerate(sets):
        spare = len(parts) - (len(sets) - k)
        lengths = [spare + 1] if k == len(sets) - 1 else range(1, spare + 2)
        labels = [(length, ",".join(parts[:length]).strip()) for length in lengths]
        labels += [(length, label.strip("'\"")) for length, label in labels]
        length, label = next((each for each in labels if over.find(each[1]) != ABSENT), labels[0])
        parts = parts[length:]
        positions.append(over.position(label))
    return positions


def _in_order(name: str, value: Any, sets: Sequence[Set]) -> Any:
    """A dict by label, or a pandas object whose last axes have labels, in the sets' order."""
    if hasattr(value, "iloc"):
        for axis, over in zip(reversed(range(value.ndim)), reversed(sets)):
            labels = value.axes[axis]
            only_counts = labels.dtype.kind in "iu" and (over.numbers is None or [*labels] == [*range(len(labels))])
            value = value if only_counts else value.take(_order(name, [*labels], over), axis=axis)
        return value
    if not (sets and isinstance(value, Mapping)):
        return value
    inner = [*value.values()]
    return [_in_order(name, inner[k], sets[1:]) for k in _order(name, [*value], sets[0])]


def _order(name: str, labels: Sequence[Any], over: Set) -> list[int]:
    """Where each label of the set stands among these."""
    try:
        found = {over.position(str(label)): k for k, label in enumerate(labels)}
        if len(found) < len(labels):
            raise ValueError("a label is repeated")
        for missing in (label for position, label in enumerate(over) if position not in found):
            raise ValueError(f"it has nothing for {quoted(missing)}")
    except ValueError as error:
        raise ValueError(f"parameter {shortened(name)}: {error}") from None
    return [found[position] for position in range(len(found))]


def _real(name: str, value: Any) -> Coefficient:
    try:
        array = value if type(value) is np.ndarray else np.ma.asarray(value)
        if array.dtype.kind not in "biufO":
            raise TypeError(f"got {'text' if array.dtype.kind in 'SU' else array.dtype}")
        return np.ma.filled(array.astype(np.float64), np.nan)
    except (TypeError, ValueError, OverflowError) as error:
        if is_traced(value):
            return import_module("jax.numpy").asarray(value, float)
        raise ValueError(f"parameter {quoted(name)} must hold real numbers: {shortened(str(error), 200)}") from None


def _check_shape(name: str, shape: tuple[int, ...], sets: Sequence[Set], batched: bool) -> None:
    wanted = tuple(map(len, sets))
    if shape and (shape[max(len(shape) - len(sets), 0) :] if batched else shape) != wanted:
        each = " and ".join(f"{len(over):,} for {over.name}" for over in sets)
        axes = "its last axes need" if batched else "it needs one number, or"
        raise ValueError(f"parameter {shortened(name)} has shape {shape}, but {axes} {each}")

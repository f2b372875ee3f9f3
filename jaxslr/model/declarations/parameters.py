"""Parameters: their defaults, the values that a call gives them, and the names of single entries."""

import re
from collections.abc import Mapping, Sequence
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from jaxslr.io.spelling import canonical, quoted, shortened, unknown
from jaxslr.lazy_jax import is_traced
from jaxslr.model.coefficients import Coefficient, Places, is_fixed, joined, namespace, taken
from jaxslr.model.declarations.keys import is_real
from jaxslr.model.sets import ABSENT, Positions, Set, entries, entry_name, shape_of

_NAME_WITH_LABELS = re.compile(r"\s*(?P<name>[^\[]*?)\s*\[(?P<labels>.*)\]\s*", re.DOTALL)


class Declared(NamedTuple):
    """A parameter as the model or one of its tables gives it."""

    name: str
    sets: tuple[Set, ...]
    value: Any


class Values(NamedTuple):
    """A parameter's entries. Those that vary alone are kept apart, so that instances still share the others."""

    sets: tuple[Set, ...]
    whole: Coefficient  # (*batch, entries)
    places: Places = np.zeros(0, int)  # of the entries that are kept apart, ascending
    apart: Coefficient = None  # (*batch, places)

    def at(self, flat: Positions) -> Coefficient:
        """Return the values of these entries."""
        value = taken(self.whole, flat)
        if not len(self.places):
            return value
        slots = np.searchsorted(self.places, flat).clip(max=len(self.places) - 1)
        is_apart = self.places[slots] == flat
        if not is_apart.any():
            return value
        return namespace(value, self.apart).where(is_apart, taken(self.apart, slots), value)

    def with_entries(self, given: Mapping[int, Coefficient]) -> "Values":
        """Return the values with these entries replaced."""
        fixed = {place: value for place, value in given.items() if is_fixed(value) and is_fixed(self.whole)}
        whole = self.whole
        if fixed:
            whole = np.array(np.broadcast_to(whole, entries(self.sets)))
            for place, value in fixed.items():
                whole[place] = value
        places = sorted(given.keys() - fixed.keys())
        if not places:
            return Values(self.sets, whole)
        apart = joined([given[place] for place in places], [1] * len(places))
        return Values(self.sets, whole, np.array(places, int), apart)


class Reference(NamedTuple):
    """What a text such as `toll` or `price[tea]` names."""

    name: str
    entry: int | None  # None for the whole parameter


class Parameters(NamedTuple):
    """A model's parameters, by the names that it spells. The methods raise ValueError with the cause."""

    defaults: Mapping[str, Any]
    sets: Mapping[str, tuple[Set, ...]]  # of those that have any
    in_float32: Sequence[str]  # those that a table held in that precision

    def reference(self, text: str) -> Reference:
        """Return the parameter that the text names, and which entry, if one."""
        name, labels = split_name(text)
        if name not in self.defaults:
            raise ValueError(unknown("parameter", name, self.defaults))
        return Reference(name, None if labels is None else entry_of(text, self.sets.get(name, ())))

    def number(self, text: str) -> str:
        """Return the proper name of one number, which a column or a sweep can give."""
        name, entry = self.reference(text)
        if entry is not None:
            return entry_name(name, self.sets[name], entry)
        if name in self.sets:
            example = entry_name(name, self.sets[name], 0) if entries(self.sets[name]) else name
            raise ValueError(f"{shortened(name)} has several entries; name one, such as {shortened(example)}")
        return name

    def with_defaults(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """Return all the defaults, with those given values in their place that are known and the same for a batch."""
        shared = {text: value for text, value in given.items() if self._is_shared(text, value)}
        values, _ = self.values(shared)
        defaults = dict(self.defaults)
        for name in {self.reference(text).name for text in shared}:
            sets = self.sets.get(name, ())
            whole = np.broadcast_to(values[canonical(name)].whole, entries(sets))
            defaults[name] = checked_default(name, whole.reshape(shape_of(sets))[()], sets)
        return defaults

    def is_default(self, text: str, value: Any) -> bool:
        """Return whether giving this value to a parameter, or to an entry, changes nothing."""
        name = self.reference(text).name
        if not self._is_shared(text, value):
            return False
        return np.array_equal(self.with_defaults({text: value})[name], self.defaults[name], equal_nan=True)

    def _is_shared(self, text: str, value: Any) -> bool:
        return not is_traced(value) and not self.values({text: value})[1]

    def values(self, given: Mapping[str, Any]) -> tuple[dict[str, Values], tuple[int, ...]]:
        """Return every parameter's values by its canonical name, and the shape of the batch."""
        whole = {
            name: np.ravel(value) if name in self.sets else np.float64(value) for name, value in self.defaults.items()
        }
        single_entries: dict[str, dict[int, Coefficient]] = {}
        shapes = {}
        for text, value in given.items():
            name, entry = self.reference(text)
            sets = self.sets.get(name, ()) if entry is None else ()
            array = _checked_array(text, value, sets, batched=True)
            shapes[text] = array.shape[: array.ndim - len(sets)]
            flat = array.reshape(*shapes[text], entries(sets)) if array.ndim else array
            if entry is None:
                whole[name] = flat
                continue
            replaced = single_entries.setdefault(name, {})
            if entry in replaced:
                raise ValueError(f"parameter {shortened(text)} is given twice")
            replaced[entry] = flat
        shape = _batch_shape(shapes)
        values = {name: Values(self.sets.get(name, ()), value) for name, value in whole.items()}
        for name, replaced in single_entries.items():
            values[name] = values[name].with_entries(replaced)
        return {canonical(name): value for name, value in values.items()}, shape


def split_name(text: str) -> tuple[str, str | None]:
    """Return the name in a text such as `price[tea]`, and what stands in its brackets if it has any."""
    match = _NAME_WITH_LABELS.fullmatch(text)
    return (match["name"], match["labels"]) if match else (text, None)


def entry_of(text: str, sets: Sequence[Set]) -> int:
    """Return the entry over these sets that a text such as `ship[mill,north]` names. Raises ValueError."""
    name, labels = split_name(text)
    if not sets:
        raise ValueError(f"{shortened(text)}: {shortened(name)} has no sets, and so takes no index")
    try:
        positions = _positions(labels or "", sets)
    except ValueError as error:
        raise ValueError(f"{shortened(text)}: {error}") from None
    return int(np.ravel_multi_index(positions, shape_of(sets)))


def checked_default(name: str, given: Any, sets: Sequence[Set]) -> float | np.ndarray:
    """Return a parameter's default: one number, or a read-only array with an axis for each set."""
    if not sets:
        if is_real(given):
            return float(given)
        message = f"parameter {shortened(name)} must be one number, not {shortened(repr(given))}"
        if isinstance(given, list):
            message += f'; a list needs its set, as in "{shortened(name)}[SET]"'
        raise ValueError(message)
    if is_traced(given):
        raise ValueError(f"the default of {shortened(name)} cannot be traced by JAX; pass that to model.problem")
    array = _checked_array(name, given, sets, batched=False)
    return np.broadcast_to(array, shape_of(sets))


def _batch_shape(shapes: Mapping[str, tuple[int, ...]]) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*set(shapes.values()))
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise ValueError(f"the parameters' shapes do not broadcast: {shortened(listed, 300)}") from None


def _positions(text: str, sets: Sequence[Set]) -> list[int]:
    """Return the positions of labels between commas. A label may hold a comma itself, or stand in quotes."""
    parts = text.split(",")
    if len(parts) < len(sets):
        raise ValueError(f"it needs a label for each of {', '.join(over.name for over in sets)}")
    positions = []
    for axis, over in enumerate(sets):
        later_sets = len(sets) - axis - 1
        longest = len(parts) - later_sets
        shortest = 1 if later_sets else longest
        length, label = _leading_label(parts, range(shortest, longest + 1), over)
        positions.append(over.position(label))
        parts = parts[length:]
    return positions


def _leading_label(parts: list[str], lengths: range, over: Set) -> tuple[int, str]:
    """Return how many parts make up a label of the set, and that label. If none do, return the shortest reading."""
    as_written = [(length, ",".join(parts[:length]).strip()) for length in lengths]
    without_quotes = [(length, label.strip("'\"")) for length, label in as_written]
    for length, label in as_written + without_quotes:
        if over.find(label) != ABSENT:
            return length, label
    return as_written[0]


def _checked_array(name: str, value: Any, sets: Sequence[Set], batched: bool) -> Coefficient:
    """Return the value as one number, or as an array whose last axes are those of the sets."""
    array = _as_floats(name, _in_order(name, value, sets))
    own_axes = array.shape[max(array.ndim - len(sets), 0) :] if batched else array.shape
    if array.ndim and own_axes != shape_of(sets):
        lengths = " and ".join(f"{len(over):,} for {over.name}" for over in sets)
        needs = "its last axes need" if batched else "it needs one number, or"
        raise ValueError(f"parameter {shortened(name)} has shape {array.shape}, but {needs} {lengths}")
    return array


def _in_order(name: str, value: Any, sets: Sequence[Set]) -> Any:
    """Return a dict by label, or a pandas object whose last axes have labels, in the order of the sets."""
    if hasattr(value, "iloc"):
        for axis, over in zip(reversed(range(value.ndim)), reversed(sets)):
            labels = value.axes[axis]
            only_counts = labels.dtype.kind in "iu" and (over.numbers is None or [*labels] == [*range(len(labels))])
            if not only_counts:
                value = value.take(_order(name, list(labels), over), axis=axis)
        return value
    if not (sets and isinstance(value, Mapping)):
        return value
    first, *others = sets
    inner = list(value.values())
    return [_in_order(name, inner[k], others) for k in _order(name, list(value), first)]


def _order(name: str, labels: Sequence[Any], over: Set) -> list[int]:
    """Return where each label of the set stands among these labels."""
    try:
        places = {over.position(str(label)): k for k, label in enumerate(labels)}
        if len(places) < len(labels):
            raise ValueError("a label is repeated")
        for position, label in enumerate(over):
            if position not in places:
                raise ValueError(f"it has nothing for {quoted(label)}")
    except ValueError as error:
        raise ValueError(f"parameter {shortened(name)}: {error}") from None
    return [places[position] for position in range(len(places))]


def _as_floats(name: str, value: Any) -> Coefficient:
    try:
        array = value if type(value) is np.ndarray else np.ma.asarray(value)
        if array.dtype.kind not in "biufO":
            raise TypeError(f"got {'text' if array.dtype.kind in 'SU' else array.dtype}")
        return np.ma.filled(array.astype(np.float64), np.nan)
    except (TypeError, ValueError, OverflowError) as error:
        if is_traced(value):
            return import_module("jax.numpy").asarray(value, float)
        raise ValueError(f"parameter {quoted(name)} must hold real numbers: {shortened(str(error), 200)}") from None

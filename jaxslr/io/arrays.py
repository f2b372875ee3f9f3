"""A problem in a .json or .npz file, which has Problem's fields under their names."""

import json
import logging
import math
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.lib import format as npy

from jaxslr import fields
from jaxslr.io.files import parse_json, read_text, reading_as
from jaxslr.io.spelling import shortened, unknown

log = logging.getLogger(__name__)

# Problem's own defaults, repeated so that a bad file is refused without waiting for JAX to load.
_OPTIONAL = dict.fromkeys(["A_ub", "b_ub", "A_eq", "b_eq"])
_DEFAULTS = dict(weights=1, c=0, c0=0, lb=0, ub=math.inf) | _OPTIONAL
_DEFAULT_WORDS = {"sense": "min", "reduce": "sum"}
_SETTINGS = (*_DEFAULT_WORDS, "integrality")
# What null stands for inside a field. Elsewhere it is a missing value, which fails its instance.
_NULLS = {"lb": -math.inf, "ub": math.inf, "b_ub": math.inf}


class ProblemArrays(NamedTuple):
    """The arguments of Problem, checked."""

    arrays: dict[str, np.ndarray]  # the fields that may have batch axes
    settings: dict[str, Any]  # those that all instances share


def read_arrays(path: Path) -> ProblemArrays:
    """Read and check a problem file. Raise ValueError with its name and the cause."""
    try:
        given = _read_npz(path) if path.suffix.lower() == ".npz" else _read_json(path)
        settings = {name: _word(name, given.pop(name, default)) for name, default in _DEFAULT_WORDS.items()}
        settings["integrality"] = given.pop("integrality", 0)
        given = _DEFAULTS | given
        missing = [name for name in fields.CORE_AXES if name not in given]
        if missing:
            raise ValueError(f"{', '.join(missing)} must be given")
        arrays = fields.checked(given)
        fields.integer_variables(settings["integrality"], arrays["num"].shape[-1])
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    warning = fields.column_of_limits(given, arrays)
    if warning:
        log.warning(warning)
    return ProblemArrays(arrays, settings)


def _check_names(names: Iterable[str]) -> None:
    known = (*fields.CORE_AXES, *_SETTINGS)
    for name in names:
        if name not in known:
            raise ValueError(unknown("field", name, known))


def _word(name: str, value: Any) -> Any:
    """Return the checked word of a setting, which an archive holds as an array."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.astype(str).item()
    return fields.one_of(name, value)


def _read_npz(path: Path) -> dict[str, Any]:
    # Unlike np.load, NpzFile takes nothing but an archive.
    with path.open("rb") as file, reading_as(".npz archive"), np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
        _check_names(archive.files)
        return {name: _read_member(archive, name) for name in archive.files}


def _read_member(archive: Any, name: str) -> np.ndarray:
    try:
        return np.asarray(archive[name])
    except ValueError:
        is_pickled = _holds_objects(archive, name)
        cause = "holds pickled Python objects, which are never loaded" if is_pickled else "is damaged"
        raise ValueError(f"{name} {cause}; save it as an array of numbers") from None


def _holds_objects(archive: Any, name: str) -> bool:
    """Tell from its header whether a member of an archive is an array of Python objects."""
    with suppress(ValueError, KeyError), archive.zip.open(f"{name}.npy") as file:
        version = npy.read_magic(file)
        read_header = npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0
        _shape, _order, dtype = read_header(file)
        return dtype.hasobject
    return False


def _read_json(path: Path) -> dict[str, Any]:
    document = parse_json(read_text(path))
    if not isinstance(document, dict):
        raise ValueError("it must hold one object with Problem's field names, such as num and den")
    _check_names(document)
    given = {}
    try:
        for name, value in document.items():
            if name in _SETTINGS:
                given[name] = value
            elif value is not None or name not in _OPTIONAL:
                given[name] = _numbers(name, value)
    except RecursionError:
        raise ValueError("its brackets are nested too deeply") from None
    return given


def _numbers(name: str, value: Any) -> Any:
    """Return a field's nested lists with a number for each null. Raise ValueError for anything else in them."""
    if isinstance(value, list):
        return [entry if isinstance(entry, float) else _numbers(name, entry) for entry in value]
    if isinstance(value, float):
        return value
    if value is None:
        return _NULLS.get(name, math.nan)
    raise ValueError(f"{name} holds {shortened(json.dumps(value), 40)}, which is not a number")

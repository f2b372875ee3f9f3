"""Linear models that other tools wrote: MPS, LP, SBML and cobrapy's. Each reader fills a `Builder`."""

import logging
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from jaxslr.bases import cobrapy, lp, mps, sbml
from jaxslr.bases.base import Base, Builder
from jaxslr.io.files import check_size, no_such_file, plain_suffix, read_text

__all__ = ["Base", "base_of_cobra_model", "is_base", "read_base"]

log = logging.getLogger(__name__)

MOST_BYTES = 200_000_000  # after unzipping

_READERS: Mapping[str, Callable[[str], Builder]] = {
    ".mps": mps.read,
    ".lp": lp.read,
    ".xml": sbml.read,
    ".sbml": sbml.read,
    ".json": cobrapy.read,
}


def is_base(path: Path) -> bool:
    """Return whether the file is meant as a base. A plain .json is one only if it has reactions."""
    if path.suffix.lower() != ".json":
        return plain_suffix(path) in _READERS
    with path.open("rb") as file:
        content = file.read(MOST_BYTES)
    return b'"reactions"' in content.replace(b"\0", b"")  # UTF-16 has a zero beside each letter


def read_base(path: Path) -> Base:
    """Read a base's file, and log its notes. Raises ValueError with the file, the place and the cause."""
    try:
        reader = _READERS.get(plain_suffix(path))
        if not reader:
            raise ValueError(f"a base's name must end in one of {', '.join(_READERS)}, and then perhaps .gz")
        check_size(path, MOST_BYTES)
        return _finished(reader(read_text(path)), str(path))
    except FileNotFoundError:
        raise ValueError(no_such_file(path)) from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def base_of_cobra_model(model: Any) -> Base:
    """Return the base of a cobra.Model in memory. Raises ValueError with the cause."""
    try:
        return _finished(cobrapy.of_model(model), "base")
    except ValueError as error:
        raise ValueError(f"base: {error}") from None


def _finished(builder: Builder, source: str) -> Base:
    base = builder.base()
    for note in builder.notes():
        log.warning(f"{source}: {note}")
    return base

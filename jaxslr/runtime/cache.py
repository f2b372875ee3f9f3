"""Compiled programs on disk. The cache only ever saves time: whatever goes wrong with it is a miss.

An entry is a file named by the digest of its key, which holds the digest of its content and then the content.
"""

import hashlib
import logging
import os
import platform
import re
import stat
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax
import numpy as np
import platformdirs

from jaxslr.runtime import SOURCE

log = logging.getLogger(__name__)

MOST_BYTES = 2**29
_SUFFIX = ".jaxslr"  # of our own files, since the folder may hold others
_DIGEST_BYTES = 32

_OF_PROCESSOR = r"(?m)^(?:vendor_id|cpu|cpu family|model|model name|stepping|flags|Features|CPU \w+|isa)\s*:.*"


def load(key: str) -> bytes | None:
    """Return what was stored under this key, if it is whole and nobody else can have written it."""
    folder = _folder()
    if folder is None:
        return None
    path = folder / _name(key)
    try:
        if not _is_private(folder.stat()):
            return None
        with path.open("rb") as file:
            digest = file.read(_DIGEST_BYTES)
            content = file.read()
            private = _is_private(os.fstat(file.fileno()))
    except OSError:
        return None
    if not private or digest != _digest(key, content):
        return None
    with suppress(OSError):
        os.utime(path)  # entries are dropped in the order of their last use
    return content


def store(key: str, content: bytes) -> None:
    """Keep the content, and drop the entries that were used longest ago if there are too many bytes."""
    folder = _folder()
    if folder is None:
        return
    with suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not _is_private(folder.stat()):
            _warn_of(folder)
            return
        handle, draft = tempfile.mkstemp(_SUFFIX, dir=folder)  # if a kill leaves it behind, it ages out
        try:
            with os.fdopen(handle, "wb") as file:
                file.writelines([_digest(key, content), content])
            os.replace(draft, folder / _name(key))
        finally:
            Path(draft).unlink(missing_ok=True)
            _trim(folder)


def is_enabled() -> bool:
    """Return whether there is a folder to keep programs in."""
    return _folder() is not None


def _folder() -> Path | None:
    """Return the cache's folder, or None if the cache is off or has nowhere to go."""
    chosen = os.environ.get("JAXSLR_CACHE_DIR")
    if chosen is not None:
        return Path(os.path.expanduser(chosen)) if chosen else None
    # Whoever has moved JAX's cache wants programs there, and not in their home.
    of_jax = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    if of_jax and "://" not in of_jax:
        return Path(of_jax, "jaxslr")
    # For a user without a home, some versions of platformdirs raise, and others give a relative path.
    try:
        folder = platformdirs.user_cache_path("jaxslr", appauthor=False)
    except (RuntimeError, KeyError, OSError):
        return None
    return folder if folder.is_absolute() else None


def _is_private(status: os.stat_result) -> bool:
    """Return whether only this user can write to a file. That matters because loading a program runs its code."""
    if not hasattr(os, "geteuid"):  # Windows has no such bits, and keeps the user's cache private by itself
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


@cache
def _warn_of(folder: Path) -> None:
    """Say, once for each folder, that it is not private."""
    log.warning(f"others can write to {folder}, so no programs are kept there; chmod go-w it, or set JAXSLR_CACHE_DIR")


def _name(key: str) -> str:
    """Return the name of the key's file."""
    return hashlib.sha256(key.encode(errors="backslashreplace")).hexdigest() + _SUFFIX


def _digest(key: str, content: bytes) -> bytes:
    """Return a checksum that also ties the content to its key."""
    return hashlib.sha256(_name(key).encode() + content).digest()


def _trim(folder: Path) -> None:
    """Delete the entries that were used longest ago, until the others fit into MOST_BYTES."""
    entries = []
    for path in folder.glob(f"*{_SUFFIX}"):
        with suppress(FileNotFoundError):  # another process is trimming too
            status = path.stat()
            entries.append((status.st_mtime, status.st_size, path))
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        total += size
        if total > MOST_BYTES:
            path.unlink(missing_ok=True)


def cache_key(signature: Any, device: Any) -> str | None:
    """Return the text that names a program on disk, under the settings now in force; None if our source is unknown."""
    if SOURCE is None:
        return None
    versions = (SOURCE, platform.python_version(), np.__version__, jax.__version__, jax.lib.__version__)
    settings = (sorted(jax.config.values.items()), os.environ.get("XLA_FLAGS"))
    machine = (_processor(), device.client.platform_version, device.device_kind, device.id)
    parts = (signature.task.function, *signature.task.settings)
    task = [f"{part.__module__}.{part.__qualname__}" if callable(part) else part for part in parts]
    shapes = (signature.layout, signature.data, signature.lane)
    return repr((versions, settings, machine, task, shapes))


@cache
def _processor() -> list[str]:
    """Describe the processor's model and instructions. Where the system lists none, the machine's name stands in."""
    try:
        listing = Path("/proc/cpuinfo").read_text(errors="replace")
    except OSError:
        listing = ""
    details = sorted(set(re.findall(_OF_PROCESSOR, listing)))
    if not details:
        details = [platform.node(), platform.processor()]
    return [platform.system(), platform.machine(), *details]

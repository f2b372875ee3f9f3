"""Run a function of one lane over many lanes: compiled for a device, or on NumPy."""

import hashlib
from pathlib import Path


def _digest(package: Path) -> str | None:
    """Return a digest of the package's source, or None if there is none to read, as in a frozen program."""
    files = sorted(package.rglob("*.py"))
    try:
        sources = [path.read_bytes() for path in files]
    except OSError:
        return None
    return hashlib.sha256(b"\0".join(sources)).hexdigest() if sources else None


SOURCE = _digest(Path(__file__).parents[1])  # taken as the kernels are imported: an upgrade may change the files later

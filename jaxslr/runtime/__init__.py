"""Run a function of one lane over many lanes: compiled for a device, or on NumPy."""

import hashlib
from pathlib import Path


def _digest(package: Path) -> str | None:
    """That of the package's source; None if there is none to read, as in a frozen program."""
    files = sorted(package.rglob("*.py"))
    try:
        return hashlib.sha256(b"\0".join(path.read_bytes() for path in files)).hexdigest() if files else None
    except OSError:
        return None


SOURCE = _digest(Path(__file__).parents[1])  # taken as the kernels are imported: an upgrade may change the files later

"""Finished chunks, kept beside the output so that a run can be resumed.

    results.csv.partial/
        manifest.json         {"format": 1, "chunk_size": 16384, "fingerprint": {name: text}}
        chunk-000000.parquet  that chunk's rows of the output

Later releases must go on reading format 1. Each file appears by a rename, so it is whole or absent. A chunk's footer
holds the CRC-32 of the whole file, taken with zeros in its own place, or else each page has a checksum.
"""

import errno
import json
import logging
import re
import shutil
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
from filelock import FileLock, Timeout

from jaxslr.io.output import replacing
from jaxslr.io.spelling import shortened

log = logging.getLogger(__name__)


FORMAT = 1
_MARK = b"jaxslr-crc32:"
_BLANK = b"00000000"
_OWN_FILES = re.compile(r"manifest\.json|lock|chunk-\d+\.parquet|\w+\.tmp")


class Checkpoint:
    """A folder of finished chunks, by their number."""

    def __init__(self, folder: Path, chunk_size: int, out: Path) -> None:
        self.folder = folder
        self.chunk_size = chunk_size
        self._out = out

    def save(self, number: int, rows: pa.Table) -> None:
        # Plain, since packing costs more time than this short-lived file is worth.
        plain = dict(compression="none", use_dictionary=["status", "message"], write_statistics=False)
        with pq.ParquetWriter(stream := pa.BufferOutputStream(), rows.schema, **plain) as writer:
            writer.write_table(rows)
            writer.add_key_value_metadata({"checksum": _MARK + _BLANK})
        content = stream.getvalue().to_pybytes()
        before, _, after = content.rpartition(_MARK + _BLANK)
        with replacing(self._path(number), self.folder / "chunk.tmp", like=self._out) as file:
            file.writelines([before, _MARK, _checksum(content), after])

    def load(self, number: int) -> pa.Table:
        """The chunk's rows. Raises OSError or ArrowException if it is damaged."""
        content = self._path(number).read_bytes()
        before, mark, after = content.rpartition(_MARK)
        if mark and after[: len(_BLANK)] != _checksum(before + mark + _BLANK + after[len(_BLANK) :]):
            raise OSError(errno.EIO, "its checksum is wrong", str(self._path(number)))
        rows = pq.ParquetFile(pa.BufferReader(content), pre_buffer=False, page_checksum_verification=True).read(
            use_threads=False
        )
        rows.validate(full=True)
        return rows.replace_schema_metadata()

    def finished(self, numbers: range, expected: Callable[[int], pa.Table], by_inputs: bool) -> dict[int, int]:
        """The number of rows in each chunk that is sound, and has the expected columns and, if asked, inputs."""
        sizes = {}
        for number in (number for number in _numbers(self.folder) if number in numbers):
            like = expected(number)
            inputs = like.column_names[: like.column_names.index("status")] if by_inputs else []
            with suppress(pa.ArrowException, OSError, UnicodeError):
                rows = self.load(number)
                if (rows.schema, len(rows)) == (like.schema, len(like)) and all(rows[k] == like[k] for k in inputs):
                    sizes[number] = len(rows)
            if number not in sizes:
                log.warning(f"{self._path(number)} is damaged or holds other instances, and will be solved again")
        return sizes

    def _path(self, number: int) -> Path:
        return self.folder / f"chunk-{number:06}.parquet"


@contextmanager
def checkpointing(out: Path, fingerprint: dict[str, str], chunk_size: int, resume: bool) -> Iterator[Checkpoint]:
    """The checkpoint of a run that writes `out`. It is removed unless the run fails with chunks to keep."""
    out = out.resolve() if out.is_symlink() else out  # a rename cannot cross to another disk
    folder = out.with_name(out.name + ".partial")
    folder.mkdir(exist_ok=True)
    if strays := [path.name for path in folder.glob("[!.]*") if not _OWN_FILES.fullmatch(path.name)]:
        raise ValueError(f"{folder} is needed for unfinished work, but holds {strays[0]}; move that away")
    try:
        lock = FileLock(folder / "lock").acquire(blocking=False)
    except Timeout:
        raise ValueError(f"{out} is being written by another run") from None
    with lock:
        if _numbers(folder):
            chunk_size = _check_manifest(folder, fingerprint, resume)
        try:
            if not _numbers(folder):
                _write_manifest(folder, fingerprint, chunk_size, out)
            yield Checkpoint(folder, chunk_size, out)
        except BaseException as error:
            if _numbers(folder):
                error.add_note(f"finished chunks are kept in {folder}, and --resume goes on from them")
            else:
                shutil.rmtree(folder, ignore_errors=True)
            raise
    shutil.rmtree(folder, ignore_errors=True)


def _checksum(content: bytes) -> bytes:
    return b"%08x" % zlib.crc32(content)


def _numbers(folder: Path) -> list[int]:
    return [int(path.stem.removeprefix("chunk-")) for path in folder.glob("chunk-*.parquet")]


def _write_manifest(folder: Path, fingerprint: dict[str, str], chunk_size: int, out: Path) -> None:
    manifest = {"format": FORMAT, "chunk_size": chunk_size, "fingerprint": fingerprint}
    with replacing(folder / "manifest.json", folder / "manifest.tmp", like=out) as file:
        file.write(json.dumps(manifest, indent=2).encode())


def _check_manifest(folder: Path, fingerprint: dict[str, str], resume: bool) -> int:
    """The earlier run's chunk size, if this run may go on from it."""
    afresh = "delete that folder to start afresh"
    if not resume:
        raise ValueError(f"{folder} holds an unfinished run; pass --resume to go on with it, or {afresh}")
    try:
        manifest = json.loads((folder / "manifest.json").read_bytes())
        if (version := manifest["format"]) == FORMAT:
            earlier = dict(manifest["fingerprint"])
            chunk_size = max(int(manifest["chunk_size"]), 1)
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        raise ValueError(f"{folder} has no readable manifest.json; {afresh}") from None
    if version != FORMAT:
        raise ValueError(f"{folder} has format version {version}, from a newer jaxslr; upgrade, or {afresh}")
    # Only the earlier run's names are compared, so that a later release may add to the fingerprint. A parameter
    # that is gone from it now comes from the same table, and each chunk's inputs are checked for that.
    now = {name: text for name, text in earlier.items() if name.startswith("parameter ")} | fingerprint
    if changed := [name for name in earlier if now.get(name) != earlier[name]]:
        changes = ", ".join(_change(name, str(earlier[name]), now.get(name)) for name in changed[:5])
        raise ValueError(f"cannot resume {folder}: {changes}; restore that, or {afresh}")
    return chunk_size


def _change(name: str, before: str, now: str | None) -> str:
    if now is None or any(re.fullmatch("[0-9a-f]{64}", text) for text in (before, now)):  # digests say nothing
        return f"{name} changed"
    return f"{name} changed from {shortened(before, 60)} to {shortened(now, 60)}"

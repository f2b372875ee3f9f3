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
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
from filelock import FileLock, Timeout

from jaxslr.io.output import input_names, replacing
from jaxslr.io.spelling import shortened

log = logging.getLogger(__name__)


FORMAT = 1
_CHECKSUM_MARK = b"jaxslr-crc32:"
_BLANK_CHECKSUM = b"00000000"
_LATER_OPTIONS = ("--fix", "--plans", "--show")  # a run whose manifest lacks one did without it
_OWN_FILES = re.compile(r"manifest\.json|lock|chunk-\d+\.parquet|\w+\.tmp")
_DIGEST = re.compile("[0-9a-f]{64}")
_START_AFRESH = "delete that folder to start afresh"
# How network disks refuse any lock. Where flock is not implemented at all, filelock has a way of its own.
_NO_LOCKS = (errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP)


Selection = Callable[[pa.Table], pa.Table]


def _all_rows(rows: pa.Table) -> pa.Table:
    return rows


class Checkpoint:
    """A folder of finished chunks, by their number."""

    def __init__(self, folder: Path, chunk_size: int, out: Path) -> None:
        self.folder = folder
        self.chunk_size = chunk_size
        self._out = out

    def save(self, number: int, rows: pa.Table) -> None:
        """Write a chunk's rows, with their checksum."""
        stream = pa.BufferOutputStream()
        # Packing would cost more time than this short-lived file is worth.
        plain = dict(compression="none", use_dictionary=["status", "message"], write_statistics=False)
        with pq.ParquetWriter(stream, rows.schema, **plain) as writer:
            writer.write_table(rows)
            writer.add_key_value_metadata({"checksum": _CHECKSUM_MARK + _BLANK_CHECKSUM})
        content = stream.getvalue().to_pybytes()
        before, _, after = content.rpartition(_CHECKSUM_MARK + _BLANK_CHECKSUM)
        with replacing(self._path(number), self.folder / "chunk.tmp", like=self._out) as file:
            file.writelines([before, _CHECKSUM_MARK, _checksum(content), after])

    def load(self, number: int) -> pa.Table:
        """Read a chunk's rows. Raise OSError or ArrowException if it is damaged."""
        content = self._path(number).read_bytes()
        if _fails_checksum(content):
            raise OSError(errno.EIO, "its checksum is wrong", str(self._path(number)))
        file = pq.ParquetFile(pa.BufferReader(content), pre_buffer=False, page_checksum_verification=True)
        rows = file.read(use_threads=False)
        rows.validate(full=True)
        return rows.replace_schema_metadata()

    def finished(
        self, numbers: range, expected: Callable[[int], pa.Table], by_inputs: bool, instances: Selection = _all_rows
    ) -> dict[int, int]:
        """Return the number of instances in each stored chunk that can be used.

        It must be sound, and have the columns of the `expected` rows and, if `by_inputs`, their inputs too.
        `instances` picks one row for each.
        """
        sizes = {}
        for number in _stored_chunks(self.folder):
            if number not in numbers:
                continue
            like = expected(number)
            if self._matches(number, like, input_names(like) if by_inputs else [], instances):
                sizes[number] = len(like)
            else:
                log.warning(f"{self._path(number)} is damaged or holds other instances, and will be solved again")
        return sizes

    def _matches(self, number: int, like: pa.Table, compared: list[str], instances: Selection) -> bool:
        try:
            rows = self.load(number)
            if rows.schema != like.schema:
                return False
            rows = instances(rows)
            return len(rows) == len(like) and all(rows[name] == like[name] for name in compared)
        except (pa.ArrowException, OSError, UnicodeError):
            return False

    def _path(self, number: int) -> Path:
        return self.folder / f"chunk-{number:06}.parquet"


@contextmanager
def checkpointing(out: Path, fingerprint: dict[str, str], chunk_size: int, resume: bool) -> Iterator[Checkpoint]:
    """Open the checkpoint of a run that writes `out`. It is removed unless the run fails with chunks to keep."""
    if out.is_symlink():
        out = out.resolve()  # a rename cannot cross to another disk
    folder = out.with_name(out.name + ".partial")
    folder.mkdir(exist_ok=True)
    for path in folder.glob("[!.]*"):
        if not _OWN_FILES.fullmatch(path.name):
            raise ValueError(f"{folder} is needed for unfinished work, but holds {path.name}; move that away")
    with _lock(folder, out):
        is_begun = bool(_stored_chunks(folder))
        if is_begun:
            if not resume:
                raise ValueError(
                    f"{folder} holds an unfinished run; pass --resume to go on with it, or {_START_AFRESH}"
                )
            earlier_fingerprint, chunk_size = _read_manifest(folder)
            _check_unchanged(folder, earlier_fingerprint, fingerprint)
        try:
            if not is_begun:
                _write_manifest(folder, fingerprint, chunk_size, out)
            yield Checkpoint(folder, chunk_size, out)
        except BaseException as error:
            if _stored_chunks(folder):
                error.add_note(f"finished chunks are kept in {folder}, and --resume goes on from them")
            else:
                shutil.rmtree(folder, ignore_errors=True)
            raise
    shutil.rmtree(folder, ignore_errors=True)


def _lock(folder: Path, out: Path) -> AbstractContextManager[object]:
    """Keep other runs out of the folder, if its disk has locks. Raise ValueError if one is there already."""
    try:
        return FileLock(folder / "lock").acquire(blocking=False)
    except Timeout:
        raise ValueError(f"{out} is being written by another run") from None
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise
        log.warning(f"the disk of {out} gives no locks, so make sure that no other run writes that file")
        return nullcontext()


def _checksum(content: bytes) -> bytes:
    return b"%08x" % zlib.crc32(content)


def _fails_checksum(content: bytes) -> bool:
    """Tell whether a chunk has a checksum of the whole file, and differs from it."""
    before, mark, rest = content.rpartition(_CHECKSUM_MARK)
    if not mark:
        return False
    stored = rest[: len(_BLANK_CHECKSUM)]
    after = rest[len(_BLANK_CHECKSUM) :]
    return stored != _checksum(before + mark + _BLANK_CHECKSUM + after)


def _stored_chunks(folder: Path) -> list[int]:
    return [int(path.stem.removeprefix("chunk-")) for path in folder.glob("chunk-*.parquet")]


def _write_manifest(folder: Path, fingerprint: dict[str, str], chunk_size: int, out: Path) -> None:
    manifest = {"format": FORMAT, "chunk_size": chunk_size, "fingerprint": fingerprint}
    with replacing(folder / "manifest.json", folder / "manifest.tmp", like=out) as file:
        file.write(json.dumps(manifest, indent=2).encode())


def _read_manifest(folder: Path) -> tuple[dict[str, str], int]:
    """Return the earlier run's fingerprint and chunk size."""
    try:
        manifest = json.loads((folder / "manifest.json").read_bytes())
        version = manifest["format"]
        if version == FORMAT:
            return dict(manifest["fingerprint"]), max(int(manifest["chunk_size"]), 1)
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        raise ValueError(f"{folder} has no readable manifest.json; {_START_AFRESH}") from None
    raise ValueError(f"{folder} has format version {version}, from a newer jaxslr; upgrade, or {_START_AFRESH}")


def _check_unchanged(folder: Path, earlier: dict[str, str], now: dict[str, str]) -> None:
    """Raise ValueError if this run differs from the earlier one.

    Only the earlier run's names are compared, so that a later release may add to the fingerprint.
    """
    unused = {name: "None" for name in _LATER_OPTIONS if name in now}
    changes = []
    for name, before in (unused | earlier).items():
        if name not in now and name.startswith("parameter "):
            continue  # it now comes from the same table, and each chunk's inputs are checked for that
        if now.get(name) != before:
            changes.append(_describe_change(name, str(before), now.get(name)))
    if changes:
        raise ValueError(f"cannot resume {folder}: {', '.join(changes[:5])}; restore that, or {_START_AFRESH}")


def _describe_change(name: str, before: str, now: str | None) -> str:
    if now is None or _DIGEST.fullmatch(before) or _DIGEST.fullmatch(now):  # digests tell the user nothing
        return f"{name} changed"
    return f"{name} changed from {shortened(before, 60)} to {shortened(now, 60)}"

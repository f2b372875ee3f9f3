"""Writing rows as CSV, JSON or Parquet, one chunk at a time and with no Python loop over rows."""

import errno
import json
import os
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

# A spreadsheet runs text that starts like this, unless it is a plain number or a lone sign.
_FORMULA = r"^(\s*[-=+@]|[\t\r])"
_HARMLESS = r"^\s*[-+](\d*[.,]?\d+([eE][-+]?\d+)?)?\s*$"


@contextmanager
def replacing(path: Path, scratch: Path) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` once it is whole and on the disk. Until then it is `scratch`."""
    try:
        with scratch.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, scratch)
        scratch.replace(path)
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):  # a failed write does not say which file
            error.filename = error.filename or str(path)
        raise
    finally:
        scratch.unlink(missing_ok=True)


def write_csv(chunks: Iterable[pa.Table], file: IO[bytes]) -> None:
    for position, rows in enumerate(chunks):
        if position == 0:
            file.write(",".join(_csv_cells(pa.array(rows.column_names)).to_pylist()).encode() + b"\n")
        *cells, last = (_csv_cells(column.combine_chunks()) for column in rows.columns)
        file.write(_joined([*(part for cell in cells for part in (cell, ",")), last, "\n"]))
        file.flush()


def write_json(chunks: Iterable[pa.Table], file: IO[bytes]) -> None:
    """A list of objects, one to a line."""
    file.write(b"[")
    for position, rows in enumerate(chunks):
        keys = [f"{', ' if k else ''}{json.dumps(name)}: " for k, name in enumerate(rows.column_names)]
        cells = (_json_cells(column.combine_chunks()) for column in rows.columns)
        lines = _joined([",\n{", *chain.from_iterable(zip(keys, cells)), "}"])
        file.write(lines if position else lines[1:])
    file.write(b"\n]\n")


def write_parquet(chunks: Iterable[pa.Table], file: IO[bytes]) -> None:
    first = next(chunks := iter(chunks))
    texts = [field.name for field in first.schema if pa.types.is_string(field.type)]
    with pq.ParquetWriter(file, first.schema, use_dictionary=texts) as writer:
        for rows in chain([first], chunks):
            writer.write_table(rows)


WRITERS: dict[str, Callable[[Iterable[pa.Table], IO[bytes]], None]] = {
    ".csv": write_csv,
    ".json": write_json,
    ".parquet": write_parquet,
}


def _csv_cells(column: pa.Array) -> pa.Array:
    if not pa.types.is_string(column.type):
        return column.cast(pa.string()).fill_null("")
    encoded = column.dictionary_encode()  # statuses and messages repeat
    texts = encoded.dictionary
    runs = pc.and_not(pc.match_substring_regex(texts, _FORMULA), pc.match_substring_regex(texts, _HARMLESS))
    texts = pc.if_else(runs, pc.binary_join_element_wise("'", texts, ""), texts)
    quoted = pc.binary_join_element_wise('"', pc.replace_substring(texts, '"', '""'), '"', "")
    # Semicolons and tabs are quoted too, for spreadsheets that split on them.
    return pc.if_else(pc.match_substring_regex(texts, '[",;\t\r\n]'), quoted, texts).take(encoded.indices)


def _json_cells(column: pa.Array) -> pa.Array:
    if pa.types.is_string(column.type):
        encoded = column.dictionary_encode()
        return pa.array(map(json.dumps, encoded.dictionary.to_pylist()), pa.string()).take(encoded.indices)
    if pa.types.is_floating(column.type):
        column = pc.if_else(pc.is_finite(column), column, None)  # JSON has no infinity
    return column.cast(pa.string()).fill_null("null")


def _joined(parts: list[pa.Array | str]) -> memoryview:
    """The bytes of every row's parts, end to end."""
    lines = pc.binary_join_element_wise(*parts, "")
    _, offsets, data = lines.buffers()
    return memoryview(data)[: np.frombuffer(offsets, np.int32)[len(lines)]] if len(lines) else memoryview(b"")

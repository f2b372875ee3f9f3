"""Writing rows as a workbook, in which text stays text: no cell becomes a formula, a link or a number."""

import errno
import json
import logging
import math
import os
import re
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import chain
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

log = logging.getLogger(__name__)


# What a sheet can hold. Its first row is the header.
MOST_ROWS = 2**20 - 1
MOST_COLUMNS = 2**14
LONGEST_TEXT = 2**15 - 1


def check_sheet_size(rows: int, columns: int) -> None:
    """Raise ValueError for results that no sheet can hold."""
    for count, most, what in ((rows, MOST_ROWS, "rows"), (columns, MOST_COLUMNS, "columns")):
        if count > most:
            raise ValueError(
                f"the results would have {count:,} {what}, and an .xlsx sheet holds {most:,}; write .parquet or .csv"
            )


def write_xlsx(chunks: Iterable[pa.Table], file: IO[bytes]) -> None:
    from xlsxwriter import Workbook  # other formats do not need it
    from xlsxwriter.exceptions import FileCreateError

    with TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        book = Workbook(file, {"constant_memory": True, "tmpdir": folder, "use_zip64": True})
        sheet = book.add_worksheet("results")
        number = 0
        sheet.freeze_panes(1, 0)
        for position, rows in enumerate(chunks):
            header = [rows.column_names] if position == 0 else []
            for cells in (*header, *zip(*(column.to_pylist() for column in rows.columns))):
                for column, cell in enumerate(cells):
                    _write_cell(sheet, number, column, cell)
                number += 1
        try:
            book.close()
        except FileCreateError as error:
            raise error.args[0] from None


def _write_cell(sheet: Any, row: int, column: int, cell: str | float | None) -> None:
    if cell is None or cell == "":
        return
    if isinstance(cell, bool):
        sheet.write_boolean(row, column, cell)
    elif not isinstance(cell, str) and math.isfinite(cell):
        sheet.write_number(row, column, cell)
    else:  # a sheet has no infinity
        if len(text := str(cell)) > LONGEST_TEXT:
            log.warning(f"row {row + 1}, column {column + 1} is cut to the {LONGEST_TEXT:,} characters of a cell")
        text = text[:LONGEST_TEXT]
        if text.startswith("<r>") and text.endswith("</r>"):  # write_string would take it for XML of its own
            sheet.write_rich_string(row, column, "<", "r", text[2:])
        else:
            sheet.write_string(row, column, text)


# A spreadsheet runs a cell that starts with one of these, unless it is a plain number or a lone sign. One that splits
# on another delimiter than the comma ignores our quotes, so for it a cell also starts after each such delimiter.
_SIGNS = "-=+@＝＋－＠"
_BREAKS = ";\t\r\n"
_HARMLESS = rf" *[-+](\d*[.,]?\d+([eE][-+]?\d+)?)? *([{_BREAKS}]|\Z)"
_FORMULA = re.compile(rf'\A(?=[\t\r])|(?:\A|(?<=[{_BREAKS}]))(?!{_HARMLESS})(?=(?:[^\S\t\r\n]|")*+[{_SIGNS}])')


@contextmanager
def replacing(path: Path, scratch: Path, like: Path | None = None) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` once it is whole and on the disk. Until then it is `scratch`.

    From its first byte it has the permissions of `like`, or of `path`, if that exists.
    """
    try:
        with scratch.open("wb") as file:
            if (like or path).exists():
                shutil.copymode(like or path, scratch)
            yield file
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(path)
        _sync_folder(path.parent)
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):  # a failed write does not say which file
            error.filename = error.filename or str(path)
        raise
    finally:
        scratch.unlink(missing_ok=True)


def _sync_folder(folder: Path) -> None:
    """Make a rename survive a power cut, where the system lets a folder be opened and synced."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def write_csv(chunks: Iterable[pa.Table], file: IO[bytes]) -> None:
    for position, rows in enumerate(chunks):
        if position == 0:
            _write_all(file, ",".join(_csv_cells(pa.array(rows.column_names)).to_pylist()).encode() + b"\n")
        *cells, last = (_csv_cells(column.combine_chunks()) for column in rows.columns)
        _write_all(file, _joined([*(part for cell in cells for part in (cell, ",")), last, "\n"]))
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
    ".xlsx": write_xlsx,
}


def _write_all(file: IO[bytes], content: bytes | memoryview) -> None:
    """An unbuffered standard output may take only a part, and reports a full disk at the next write."""
    while len(content):
        content = content[file.write(content) or 0 :]


def _csv_cells(column: pa.Array) -> pa.Array:
    if not pa.types.is_string(column.type):
        return column.cast(pa.string()).fill_null("")
    encoded = column.dictionary_encode()  # statuses and messages repeat
    texts = encoded.dictionary
    risky = pc.match_substring_regex(texts, rf'^[\t\r]|(^|[{_BREAKS}])[\s\pZ"]*[{_SIGNS}]')
    defused = [_FORMULA.sub("'", text) for text in texts.filter(risky).to_pylist()]
    texts = pc.replace_with_mask(texts, risky, pa.array(defused, pa.string()))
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

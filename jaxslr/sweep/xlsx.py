"""Writing rows as a workbook, in which text stays text: no cell becomes a formula, a link or a number."""

import logging
import math
from collections.abc import Iterable
from tempfile import TemporaryDirectory
from typing import IO, Any

import pyarrow as pa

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

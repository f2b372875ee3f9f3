"""What calamine does not report of a zipped workbook, read from its XML.

That is formulas without a result, error values, leading zeros and, in .ods, merged cells. Reading it first also finds
a damaged archive, and a sheet so vast that calamine, which holds every cell, would exhaust the memory.
"""

import posixpath
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from xml.etree.ElementTree import Element, iterparse, parse
from zipfile import ZipFile

Cell = tuple[int, int]  # a row and a column, from 0


@dataclass
class Markup:
    """What the XML says of one sheet."""

    texts: dict[Cell, str] = field(default_factory=dict)  # to be read in place of the stored values
    digits: dict[Cell, int] = field(default_factory=dict)  # 3 where 7 is shown as 007
    merged: list[tuple[Cell, Cell]] = field(default_factory=list)  # the first and the last cell of each area
    height: int = 0
    width: int = 0

    def extend_to(self, row: int, column: int) -> None:
        """Make the sheet large enough to hold this cell."""
        self.height = max(self.height, row + 1)
        self.width = max(self.width, column + 1)


def read_markup(archive: ZipFile) -> dict[str, Markup]:
    """Return the markup of each sheet, by name. A binary workbook has none."""
    damaged = archive.testzip()
    if damaged:
        raise ValueError(f"{damaged} fails its checksum")
    if "content.xml" in archive.namelist():
        return _read_ods(archive)
    if "xl/workbook.xml" in archive.namelist():
        return _read_xlsx(archive)
    return {}


def _read_xlsx(archive: ZipFile) -> dict[str, Markup]:
    """Read Office Open XML. Namespaces are ignored, since they alone set a strict workbook apart."""
    book = _root(archive, "xl/workbook.xml")
    links = _root(archive, "xl/_rels/workbook.xml.rels")
    targets = {link.get("Id"): link.get("Target", "") for link in links}
    digits = _digits_by_style(_root(archive, "xl/styles.xml"))
    # XlsxWriter, and so pandas, stores 0 for each formula and asks the spreadsheet to calculate.
    uncalculated = any(setting.get("fullCalcOnLoad") in ("1", "true") for setting in book.iterfind("{*}calcPr"))
    markups = {}
    for sheet in book.iterfind("*/{*}sheet"):
        target = targets[_attributes(sheet)["id"]]
        path = posixpath.normpath(posixpath.join("xl", target).lstrip("/"))
        markups[sheet.get("name", "")] = _read_xlsx_sheet(archive, path, digits, uncalculated)
    return markups


def _digits_by_style(styles: Element) -> dict[str, int]:
    """Return the number of digits that each style with leading zeros shows."""
    codes = {form.get("numFmtId"): form.get("formatCode", "") for form in styles.iterfind("*/{*}numFmt")}
    digits = {}
    for number, style in enumerate(styles.iterfind("{*}cellXfs/*")):
        code = codes.get(style.get("numFmtId"), "")
        if set(code) == {"0"}:
            digits[str(number)] = len(code)
    return digits


def _read_xlsx_sheet(archive: ZipFile, path: str, digits: dict[str, int], uncalculated: bool) -> Markup:
    """Read one sheet. A row or a cell that does not say where it is follows the one before."""
    markup = Markup()
    row = -1
    for element in _elements(archive, path, "row"):
        row = int(element.get("r", row + 2)) - 1
        column = -1
        last_filled = None
        for cell in element:
            column = _column_of(cell.get("r", ""), default=column + 1)
            if not len(cell):
                continue
            last_filled = column
            style = cell.get("s", "")
            if style in digits:
                markup.digits[row, column] = digits[style]
            if cell.get("t") == "e":
                markup.texts[row, column] = cell.findtext("{*}v") or "#N/A"
            elif cell[0].tag.endswith("f") and _lacks_result(cell, uncalculated):
                markup.texts[row, column] = f"={cell.findtext('{*}f')}"
        if last_filled is not None:
            markup.extend_to(row, last_filled)
    return markup


def _lacks_result(formula_cell: Element, uncalculated: bool) -> bool:
    """Tell whether a formula was saved with a placeholder, or with no result. Empty text is a result."""
    result = formula_cell.findtext("{*}v")
    if result:
        return uncalculated and result == "0"
    return formula_cell.get("t") not in ("str", "inlineStr")


def _read_ods(archive: ZipFile) -> dict[str, Markup]:
    """Read OpenDocument, in which one element may stand for many equal rows or cells."""
    markups = {}
    markup = Markup()
    row = 0
    for element in _elements(archive, "content.xml", "table", "table-row"):
        if element.tag.endswith("}table"):  # the end of a sheet
            markups[_attributes(element)["name"]] = markup
            markup = Markup()
            row = 0
            continue
        rows = int(_attributes(element).get("number-rows-repeated", 1))
        column = 0
        for cell in element:
            attributes = _attributes(cell)
            columns = int(attributes.get("number-columns-repeated", 1))
            if len(cell) or "value-type" in attributes or "formula" in attributes:
                markup.extend_to(row + rows - 1, column + columns - 1)
                _read_ods_cell(markup, cell, attributes, row, column)
            column += columns
        row += rows
    return markups


def _read_ods_cell(markup: Markup, cell: Element, attributes: dict[str, str], row: int, column: int) -> None:
    last_row = row + int(attributes.get("number-rows-spanned", 1)) - 1
    last_column = column + int(attributes.get("number-columns-spanned", 1)) - 1
    if (last_row, last_column) != (row, column):
        markup.merged.append(((row, column), (last_row, last_column)))
    shown = "".join(text for line in cell.iterfind("{*}p") for text in line.itertext())
    has_value = len(cell) or "value-type" in attributes
    if attributes.get("value-type") == "error":
        markup.texts[row, column] = shown
    elif "formula" in attributes and not has_value:
        _, _, formula = attributes["formula"].partition("=")
        markup.texts[row, column] = f"={formula}"
    elif re.fullmatch(r"0\d+", shown):
        markup.digits[row, column] = len(shown)


def _root(archive: ZipFile, path: str) -> Element:
    """Parse a small part of the archive. A missing part is empty."""
    if path not in archive.namelist():
        return Element("")
    return parse(archive.open(path)).getroot()


def _elements(archive: ZipFile, path: str, *names: str) -> Iterator[Element]:
    """Yield a large part's elements with these names as they end, and empty each after use."""
    endings = tuple(f"}}{name}" for name in names)
    with archive.open(path) as file:
        for _, element in iterparse(file):
            if element.tag.endswith(endings):
                yield element
                element.clear()


def _attributes(element: Element) -> dict[str, str]:
    """Return an element's attributes, without their namespaces."""
    return {name.rpartition("}")[2]: value for name, value in element.items()}


def _column_of(reference: str, default: int) -> int:
    """Return the column of a reference, which is 2 for C7."""
    number = 0
    for letter in reference.rstrip("0123456789").upper():
        number = 26 * number + ord(letter) - ord("A") + 1
    return number - 1 if number else default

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
    """Of one sheet."""

    texts: dict[Cell, str] = field(default_factory=dict)  # to be read in place of the stored values
    digits: dict[Cell, int] = field(default_factory=dict)  # 3 where 7 is shown as 007
    merged: list[tuple[Cell, Cell]] = field(default_factory=list)
    height: int = 0
    width: int = 0

    def reach(self, row: int, column: int) -> None:
        self.height = max(self.height, row + 1)
        self.width = max(self.width, column + 1)


def read_markup(archive: ZipFile) -> dict[str, Markup]:
    """The markup of each sheet, by name. A binary workbook has none."""
    if damaged := archive.testzip():
        raise ValueError(f"{damaged} fails its checksum")
    if "content.xml" in archive.namelist():
        return _open_document(archive)
    return _office_open_xml(archive) if "xl/workbook.xml" in archive.namelist() else {}


def _office_open_xml(archive: ZipFile) -> dict[str, Markup]:
    """Namespaces are ignored, since they alone set a strict workbook apart."""

    def part(name: str) -> Element:
        return parse(archive.open(name)).getroot() if name in archive.namelist() else Element("")

    book = part("xl/workbook.xml")
    styles = part("xl/styles.xml")
    targets = {link.get("Id"): link.get("Target", "") for link in part("xl/_rels/workbook.xml.rels")}
    codes = {style.get("numFmtId"): style.get("formatCode", "") for style in styles.iterfind("*/{*}numFmt")}
    formats = [codes.get(style.get("numFmtId"), "") for style in styles.iterfind("{*}cellXfs/*")]
    digits = {str(k): len(code) for k, code in enumerate(formats) if set(code) == {"0"}}
    # XlsxWriter, and so pandas, stores 0 for each formula and asks the spreadsheet to calculate.
    uncalculated = any(each.get("fullCalcOnLoad") in ("1", "true") for each in book.iterfind("{*}calcPr"))
    paths = {
        sheet.get("name", ""): posixpath.join("xl", targets[_attributes(sheet)["id"]]).lstrip("/")
        for sheet in book.iterfind("*/{*}sheet")
    }
    return {name: _worksheet(archive, posixpath.normpath(path), digits, uncalculated) for name, path in paths.items()}


def _worksheet(archive: ZipFile, path: str, digits: dict[str, int], uncalculated: bool) -> Markup:
    markup = Markup()
    row = -1
    for element in _ends(archive, path, "row"):
        row = int(element.get("r", row + 2)) - 1
        column = -1
        last = None
        for cell in element:
            column = _column(cell.get("r", ""), column + 1)
            if not len(cell):
                continue
            last = column
            if cell.get("s") in digits:
                markup.digits[row, column] = digits[cell.get("s", "")]
            if cell.get("t") == "e" or cell[0].tag.endswith("f"):
                result = cell.findtext("{*}v")
                formula = cell.findtext("{*}f")
                if cell.get("t") == "e":
                    markup.texts[row, column] = result or "#N/A"
                elif (uncalculated and result == "0") or (not result and cell.get("t") not in ("str", "inlineStr")):
                    markup.texts[row, column] = f"={formula}"
        if last is not None:
            markup.reach(row, last)
    return markup


def _open_document(archive: ZipFile) -> dict[str, Markup]:
    sheets = {}
    markup = Markup()
    row = 0
    for element in _ends(archive, "content.xml", "table", "table-row"):
        if element.tag.endswith("}table"):
            sheets[_attributes(element)["name"]] = markup
            markup = Markup()
            row = 0
            continue
        rows = int(_attributes(element).get("number-rows-repeated", 1))
        column = 0
        for cell in element:
            about = _attributes(cell)
            columns = int(about.get("number-columns-repeated", 1))
            if len(cell) or "value-type" in about or "formula" in about:
                markup.reach(row + rows - 1, column + columns - 1)
                span = [int(about.get(f"number-{axis}-spanned", 1)) - 1 for axis in ("rows", "columns")]
                markup.merged += [((row, column), (row + span[0], column + span[1]))] * any(span)
                shown = "".join(text for line in cell.iterfind("{*}p") for text in line.itertext())
                if about.get("value-type") == "error":
                    markup.texts[row, column] = shown
                elif "formula" in about and not len(cell) and "value-type" not in about:
                    markup.texts[row, column] = "=" + about["formula"].partition("=")[2]
                elif re.fullmatch(r"0\d+", shown):
                    markup.digits[row, column] = len(shown)
            column += columns
        row += rows
    return sheets


def _ends(archive: ZipFile, path: str, *names: str) -> Iterator[Element]:
    """The elements with these names, each emptied after use."""
    endings = tuple(f"}}{name}" for name in names)
    with archive.open(path) as file:
        for _, element in iterparse(file):
            if element.tag.endswith(endings):
                yield element
                element.clear()


def _attributes(element: Element) -> dict[str, str]:
    return {name.rpartition("}")[2]: value for name, value in element.items()}


def _column(reference: str, default: int) -> int:
    """2 for C7."""
    number = 0
    for letter in reference.rstrip("0123456789").upper():
        number = 26 * number + ord(letter) - ord("A") + 1
    return number - 1 if number else default

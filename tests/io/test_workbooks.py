"""LibreOffice saved the one made-up sheet in saved/ in each format."""

import io
import os
import random
import re
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime
from pathlib import Path
from zipfile import ZipFile

import openpyxl
import pytest

from jaxslr.io.sheet import Names
from jaxslr.io.table import Reading, Table

EXPECTED = {"site": ["007", "Besançon"], "budget": [10, 1250.5], "unit_price": [2.5, -0.75]}
SAVED = sorted(Path(__file__).with_name("saved").iterdir())


def workbook(*rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    return book


def rewritten(book, *substitutions):
    """The workbook's bytes, with patterns replaced in its XML."""
    book.save(before := io.BytesIO())
    with ZipFile(before) as source, ZipFile(after := io.BytesIO(), "w") as target:
        for name in source.namelist():
            text = source.read(name).decode()
            for pattern, replacement in substitutions:
                text = re.sub(pattern, replacement, text)
            target.writestr(name, text)
    return after.getvalue()


def test_workbook_with_a_title_and_a_cover_sheet(read):
    book = workbook(["Plans"], [], ["site", "Budget", "unit price"], [7, 10, "2,5"], [], ["Besançon", 1250.5, -0.75])
    book.active["A4"].number_format = "000"
    book.create_sheet("Cover", 0).append(["Read me"])
    assert read(book) == EXPECTED
    with pytest.raises(ValueError, match="no column names a parameter"):
        read(book, sheet="Cover")


def test_workbook_cells_of_other_types(read):
    day = datetime(2024, 3, 1)
    table = read(workbook(["note", "budget"], ["=1+1", 1.125], [day, day], [True, True], [1.5, "=B2*2"]))
    assert table["note"] == ["=1+1", "2024-03-01", "TRUE", "1.5"]
    assert table["budget"][0] == 1.125
    assert table["faults"].keys() == {1, 2, 3}


@pytest.mark.parametrize("path", SAVED, ids=lambda path: path.suffix)
def test_merged_cells_units_formulas_and_a_total(read, path):
    table = read(path.read_bytes())
    assert list(table.pop("faults")) == [3]
    assert table.pop("unit_price")[:3] == [2.5, 0.2, 3]
    assert table == {
        "site": ["north", "north", "south", "east"],
        "remark": ["", "", "new", ""],
        "budget": [10, 10, 7.5, 1],
    }


def test_a_strict_workbook(read):
    strict = r"schemas.openxmlformats.org/(spreadsheetml|officeDocument)/2006", r"purl.oclc.org/ooxml/\1"
    assert read(rewritten(workbook(["budget"], [1.5]), strict)) == {"budget": [1.5]}


@pytest.mark.parametrize(("result", "recalculate", "value"), [(0, True, None), (3, True, 3), (0, False, 0)])
def test_a_placeholder_is_no_result_of_a_formula(read, result, recalculate, value):
    book = workbook(["budget"], ["=1+2"])
    book.calculation.fullCalcOnLoad = recalculate
    table = read(rewritten(book, (r"</f><v ?(/|></v)>", f"</f><v>{result}</v>")))
    assert "the formula '=1+2', with no result" in table["faults"][0] if value is None else table["budget"] == [value]


def test_a_stray_cell_far_out_is_refused_before_it_fills_the_memory(read):
    (book := workbook(["budget"], [1])).active["XFD1000000"] = 1
    with pytest.raises(ValueError, match="over the limit"):
        read(book)


@pytest.mark.parametrize("path", SAVED, ids=lambda path: path.suffix)
@pytest.mark.slow
def test_any_damage_gives_one_line_at_most(read, capfd, path):
    rng, refused = random.Random(0), 0
    for _ in range(150):
        content = bytearray(path.read_bytes())
        for _ in range(rng.choice([1, 8])):
            content[rng.randrange(4, len(content))] = rng.choice([0, 255, rng.randrange(256)])
        try:
            read(bytes(content))
        except ValueError as error:
            refused += 1
            assert "\n" not in str(error)
    assert refused > 20 and not capfd.readouterr().err


@pytest.mark.parametrize("rows_above", [1, 300])
@pytest.mark.parametrize(("value", "shown_as"), [(1e10, "[h]:mm:ss"), (-1e20, "h:mm"), (-1e20, "yyyy-mm-dd")])
def test_a_time_out_of_range_gets_one_line(read, capfd, value, shown_as, rows_above):
    book = workbook(["budget"], *[[1]] * (rows_above - 1), [value])
    book.active.cell(rows_above + 1, 1).number_format = shown_as
    with pytest.raises(ValueError, match=f"row {rows_above + 1} of sheet 'Sheet' .* format it as a number"):
        read(book)
    assert not capfd.readouterr().err


def test_threads_that_read_workbooks_lose_nothing_of_standard_error(capfd):
    def read_and_write(_):
        Table(SAVED[-1], Names(["budget"]), Reading())
        os.write(2, b".")

    before = os.fstat(2)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(read_and_write, range(40)))
    assert os.path.samestat(before, os.fstat(2))
    assert capfd.readouterr().err.count(".") == 40

import csv
import io
import json
import re

import pyarrow as pa
import pyarrow.parquet as pq

from jaxslr.io.output import write_csv, write_json, write_parquet

TEXTS = ["007", "=1+1", " @SUM(A1)", "-5", "-x", 'a "b", c\nd', "é", ""]
NUMBERS = [0.1, 1 / 3, 1e-300, -2.5e17, float("inf"), None, 0.0, 5.0]
ROWS = pa.table({"=text": TEXTS, "value": NUMBERS})


def written(writer):
    writer(iter([ROWS.slice(0, 3), ROWS.slice(3)]), file := io.BytesIO())
    return file.getvalue()


def test_csv_keeps_every_digit_and_defuses_formulas():
    header, *rows = csv.reader(io.StringIO(written(write_csv).decode()))
    assert header == ["'=text", "value"]
    assert [text for text, _ in rows] == ["007", "'=1+1", "' @SUM(A1)", "-5", "'-x", *TEXTS[5:]]
    assert [float(number) if number else None for _, number in rows] == NUMBERS


def test_no_formula_appears_where_a_spreadsheet_splits_on_other_delimiters():
    texts = ["x;=1+1;y", "x\t@a", "x\r\n+a\n -b", 'x;"=1";y', "a;-5;b-c"]
    write_csv([pa.table({"first": [1] * 5, "text": texts})], file := io.BytesIO())
    cells = [cell.lstrip(' "') for cell in re.split("[;\t\r\n]", file.getvalue().decode())]
    assert [cell for cell in cells if cell.startswith(tuple("=+-@"))] == ["-5"]
    _, *rows = csv.reader(io.StringIO(file.getvalue().decode(), newline=""))
    assert [text.replace("'", "") for _, text in rows] == texts


def test_a_stream_that_takes_a_few_bytes_at_a_time_gets_all():
    class Slow(io.BytesIO):
        def write(self, content):
            return super().write(content[:7])

    write_csv([ROWS], file := Slow())
    assert file.getvalue() == written(write_csv)


def test_json_is_strict():
    rows = json.loads(written(write_json))
    assert [row["=text"] for row in rows] == TEXTS
    assert [row["value"] for row in rows] == [*NUMBERS[:4], None, *NUMBERS[5:]]


def test_parquet_holds_the_rows_as_they_are():
    assert pq.read_table(io.BytesIO(written(write_parquet))) == ROWS

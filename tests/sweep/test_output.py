import csv
import io
import json

import pyarrow as pa
import pyarrow.parquet as pq

from jaxslr.sweep.output import write_csv, write_json, write_parquet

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


def test_json_is_strict():
    rows = json.loads(written(write_json))
    assert [row["=text"] for row in rows] == TEXTS
    assert [row["value"] for row in rows] == [*NUMBERS[:4], None, *NUMBERS[5:]]


def test_parquet_holds_the_rows_as_they_are():
    assert pq.read_table(io.BytesIO(written(write_parquet))) == ROWS

import csv
import pickle
import re
import subprocess
import sys
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from jaxslr.io.sheet import Names
from jaxslr.io.spelling import AmbiguousTable
from jaxslr.io.table import Reading, SheetScenarios, Table
from jaxslr.io.typed import Columns

CLEAN = "site,budget,unit_price\n007,10,2.5\nBesançon,1250.5,-0.75\n"
EXPECTED = {"site": ["007", "Besançon"], "budget": [10, 1250.5], "unit_price": [2.5, -0.75]}


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "cp1252")),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , "),
        CLEAN.replace("\n", ",,\n"),
        CLEAN.replace("\n", "\n\n,,\n"),
        CLEAN.replace("budget,unit_price", " BUDGET,Unit Price"),
        CLEAN.replace("1250.5", '"1,250.5"').replace("-", "\N{MINUS SIGN}"),
        CLEAN.replace(",", ";").replace(".", ","),
        "sep=;\n" + CLEAN.replace(",", ";").replace("1250.5", "1.250,5").replace("2.5", "2,5").replace("0.75", "0,75"),
        'Budget\n"Plans, as of May",,\n\n' + CLEAN,
        *(
            CLEAN.replace("unit_price", title)
            for title in (
                "Unit price (EUR/t)",
                "unit_price [$]",
                '"unit price, net"',
                "unit_price_eur",
                "unit price in €",
            )
        ),
        CLEAN.replace("unit_price", '"unit\nprice\nper tonne"'),
        CLEAN.replace("price\n", "price\n,EUR,EUR/t\n"),
        CLEAN.replace("price\n", "price\nunit,crates,-\n"),
        CLEAN.replace("price\n", "price\n,-,-\n"),
        CLEAN.replace("1250.5", "１２５０．５").replace("-0.75", "－０．７５"),
        CLEAN.replace("2.5", "２５０％").replace("-0.75", "-75%"),
        f"```csv\n{CLEAN}```\n",
        CLEAN.replace("1250.5", '"$1,250.50"').replace("-0.75", "(0.75 €)").replace("2.5", "€ 2.5"),
        CLEAN.replace("2.5", "250%").replace("-0.75", "-75 %"),
        CLEAN.replace("Besançon", "site,budget,unit_price\nBesançon"),
        CLEAN + "\nPrices are net of tax\nand as of May\n",
        CLEAN + "Source: made up,,\n",
        CLEAN + "Total,1260.5,1.75\n",
        CLEAN + "TOTAL:,1261,\nAverage,630.25,0.875\nMax,1250.5,2.5\n",
        CLEAN + ",1260.5,1.75\n",
        CLEAN.replace("007", "Gesamt,1260.5,0.875\n007"),
    ],
)
def test_text_as_people_save_it(read, content):
    assert read(content) == EXPECTED


@pytest.mark.parametrize(("name", "encoding"), [("Москва и область", "cp1251"), ("東京都の工場", "cp932")])
def test_a_code_page_is_guessed_aloud(read, caplog, name, encoding):
    assert read(f"site,budget\n{name},1\n".encode(encoding))["site"] == [name]
    assert encoding in caplog.text


@pytest.mark.parametrize(
    ("names", "encoding"),
    [
        ("Łódź Gdańsk Plzeň", "cp1250"),
        ("Plzeň", "cp1250"),
        ("Омск", "cp1251"),
        ("Muğla", "cp1254"),
        ("Köln", "mac-roman"),
    ],
)
def test_a_code_page_in_doubt_stops_the_run(read, names, encoding):
    with pytest.raises(ValueError, match="--encoding"):
        read(f"site,budget\n{names},1\n".encode(encoding))


@pytest.mark.parametrize("content", ["site,budget\na,-\nb,1", "budget,unit_price\n-,-\n1,2", "budget\n10²\n1"])
def test_a_scenario_with_a_dash_or_a_power_fails_alone(read, content):
    assert list(read(content)["faults"]) == [0]


def test_the_user_settles_what_the_file_leaves_open(read):
    assert read("site,budget\nPlzeň,1\n".encode("cp1250"), encoding="cp1250")["site"] == ["Plzeň"]
    assert read("site;budget\na;1.250\n", decimal=",")["budget"] == [1250]
    assert read("site;budget\na;1.250\n", decimal=".")["budget"] == [1.25]


@pytest.mark.parametrize(
    ("text", "budget"),
    [
        ("budget,x\n1.250,a", [1.25]),
        ("budget;x\n1,250;a", [1.25]),
        ("budget;x\n1.250;a\n2,5;b", [1250, 2.5]),
        ("budget;x\n1.250;a\n2.5;b", [1.25, 2.5]),
        ('budget,x\n"1,250",a\n2.5,b', [1250, 2.5]),
        ("budget\n7,5\n1 000\n1e3\ninf", [7.5, 1000, 1000, np.inf]),
    ],
)
def test_decimal_marks_are_settled_by_the_other_cells(read, text, budget):
    assert read(text)["budget"] == budget


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("budget;x\n1.250;a", "1.250 in column 'budget' is ambiguous"),
        ('budget,x\n"1,250",a', "1,250 in column 'budget' is ambiguous"),
        ('budget,x\n1.250,a\n"2,5",b', "ambiguous"),
        ("title\nbudget,x\n1,a\n1,5,b", "row 4: 3 cells under a header of 2"),
        ('budget,x\n1,"a\n2,b\n', "row 2: a quote is not closed"),
        ("budget,Budget\n1,2", "both name the parameter budget"),
        ("budgte,x\n1,2", "did you mean 'budget'"),
        ("budget,x\n", "no rows"),
        ("budget\tshare\n1.200\t0,25", "1.200 in column 'budget' is ambiguous"),
        ("budget;unit_price\n4,5;1.25\n9;1,125", "ambiguous"),
        ("budget (low),budget (high)\n1,2", "both name the parameter budget"),
        ("budget\n$4\n€5", "mixes $ and €"),
        ("budget\n20%\n30", "both 20% and 30"),
        ("budget\n２０％\n30", "both 20% and 30"),
        ("budget,4,9\nunit_price,2,5", "sideways"),
        ("name,low,high\nbudget,4,9", "sideways"),
        ("x,budget\na,4\n\nx,budget,unit_price\nc,1,8", "row 4 is a second header"),
        ("x,budget,unit_price\na,4,1\n\nx,unit_price,budget\nc,1,8", "row 4 is a second header"),
        ("x,budget\na,4\n\nx,weight\nc,1", "row 4 is a second header"),
        ("unit price,5\n\nx,budget\na,4", "row 1 has a value for unit_price above the header"),
        ("x,budget\na,4\nb,9\nTotal,11", "row 4 is labelled as a total"),
        ("", "empty"),
        (CLEAN.encode() + b"caf\xe9,1,2\n", "line 4 is not UTF-8"),
        (b"PK\x03\x04 cut short", "not a readable workbook"),
        (b"PAR1 cut short", "not a readable Parquet"),
        (b"\xd0\xcf\x11\xe0", "not a readable workbook"),
    ],
)
def test_what_cannot_be_read_for_certain_is_refused(read, content, cause):
    with pytest.raises(ValueError, match=re.escape(cause)):
        read(content)


def test_a_bad_cell_fails_only_its_row(read):
    table = read("Budget,unit_price\n1,2\n,2\n3,n/a\n4\nnan,1\n6,7\n")
    assert table["faults"].keys() == {1, 2, 3, 4}
    assert "'Budget' is empty" in table["faults"][1]
    assert "'unit_price' holds 'n/a'" in table["faults"][2]
    assert (table["budget"][5], table["unit_price"][5]) == (6, 7)


@pytest.mark.parametrize(
    ("rows", "budget"),
    [
        ("a,4\nTotal recall,1\nb,9", [4, 1, 9]),
        ("Shell,4\nTotal,4\nBP,9", [4, 4, 9]),
        ("low,2\naverage,5\nhigh,8", [2, 5, 8]),
        ("min,2\nmax,5", [2, 5]),
        ("a,1\nb,2\nc,3", [1, 2, 3]),
        ("budget,4\npremium,9", [4, 9]),
        ("a,1\nb,2\nNorth total,3\nc,4\nSouth total,4\nd,1\nSubtotal,1\nGrand Total,8", [1, 2, 4, 1]),
    ],
)
def test_a_total_takes_a_label_and_arithmetic(read, rows, budget):
    assert read(f"name,budget\n{rows}")["budget"] == budget


def test_a_title_with_a_unit_leaves_a_parameter_alone_that_is_spoken_for(read):
    text = "budget,budget (old),unit_price (EUR)\n1,2,3\n"
    assert read(text) == {"budget": [1], "budget (old)": ["2"], "unit_price": [3]}
    assert read(text, given={"unit_price"})["unit_price (EUR)"] == ["3"]
    assert read("budget,unit_price (source)\n1,survey\n")["unit_price (source)"] == ["survey"]


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ("budget (%)\n20", "20 is read as 20, not as 0.2"),
        ("x,budget\n,%\na,20", "20 is read as 20, not as 0.2"),
        ("budget\n20%", "20% is read as 0.2"),
        ("budget (k€)\n20", "column 'budget (k€)' gives budget"),
        ("Plans\n\nx,budget\na,1", "skipped row 1, above the header"),
        ("x,budget\n\n,EUR\na,1", "skipped row 3: units"),
        ("x,budget\na,1\nb,3\n\nTotal,4", "skipped row 5: a total"),
        ("budget,unit_price\n1,1\n2,5\n3,6", "row 4 is the sum of the other rows, but is solved"),
        ("budget,the unit_price we paid in May\n1,2", "did you mean 'unit_price'"),
    ],
)
def test_what_is_skipped_or_reinterpreted_gets_a_note(read, caplog, text, note):
    with caplog.at_level("INFO"):
        read(text)
    assert note in caplog.text


def test_rows_count_as_in_a_spreadsheet(read):
    table = read('sep=,\nPlans\nx,budget\n"two\nlines",1\n\nb,n/a\n')
    assert table["faults"] == {1: "In row 5, column 'budget' holds 'n/a', which is not a number. Put a number there."}


def test_rows_are_served_across_batches(tmp_path):
    lines = [f"a,{k}" + "\nSubtotal,1" * (k % 999 == 0) for k in range(20_000)]
    (path := tmp_path / "long.csv").write_text("\n".join(["name,budget", *lines]))
    rows = np.repeat(np.arange(8000, 17_000), 2)
    np.testing.assert_array_equal(Table(path, Names(["budget"]), Reading()).take(rows).values["budget"], rows)


def test_parquet_columns_of_other_types(read):
    columns = {"id": [7, None], "tags": [[1], [2]], "budget": [Decimal("1.250"), None]}
    table = read(pa.table(columns | {"unit_price": pa.array([0.1, 2], pa.float32())}))
    assert (table["id"], table["tags"], table["unit_price"]) == (["7", ""], ["[1]", "[2]"], [0.1, 2])
    assert table["budget"][0] == 1.25
    assert table["faults"].keys() == {1}


def test_a_cell_may_be_of_any_length_and_the_csv_module_keeps_its_limit(read):
    limit = csv.field_size_limit()
    long = "x" * (limit + 1)
    filler = "a,1\n" * 200
    notes = read(f'note,budget\n{long},2\n{filler}"{long}",3\n')["note"]
    assert notes[0] == notes[-1] == long and csv.field_size_limit() == limit


@pytest.mark.parametrize("rows_above", [0, 200])
@pytest.mark.parametrize("names", [['"Big" plant', "b"], ['"5 inch', "b"], ['"', '"'], ['"a', 'b"']])
def test_tsv_cells_may_begin_with_a_quote(read, names, rows_above):
    names = ["plain"] * rows_above + names
    table = read("name\tbudget\n" + "".join(f"{name}\t0\n" for name in names))
    assert table == {"name": names, "budget": [0] * len(names)}


def test_a_tsv_title_may_begin_with_a_quote(read):
    assert read('"size\tbudget\n5\t1\n') == {'"size': ["5"], "budget": [1]}


def test_tsv_cells_that_a_spreadsheet_has_quoted_lose_their_quotes(read):
    text = '"Plans" for May\nname\tbudget\n"""Big"" plant"\t1\n"two\nlines"\t"2"\n"a\tb"\t4\n'
    assert read(text) == {"name": ['"Big" plant', "two\nlines", "a\tb"], "budget": [1, 2, 4]}


@pytest.mark.parametrize("title", ["PAR1", "PAR1" + "0" * 5000], ids=["short", "long"])
def test_a_title_may_begin_like_a_parquet_file(read, title):
    assert read(f"{title},budget\nPAR1,2") == {title: ["PAR1"], "budget": [2]}


def test_an_ambiguous_table_says_which_option_would_settle_it():
    with pytest.raises(AmbiguousTable) as caught:
        SheetScenarios(Columns({"budget": ["1,250"]}).sheet(), Names(["budget"]), Reading())
    error = pickle.loads(pickle.dumps(caught.value))
    assert error.option == "decimal" and str(error) == f"{error.cause}; pass --decimal point or comma"


def test_a_range_that_pandas_keeps_in_the_metadata_is_a_column(read):
    frame = pd.DataFrame({"budget": np.zeros(9000)}, pd.RangeIndex(2020, 20_020, 2, name="year"))
    assert read(frame.to_parquet())["year"] == [str(year) for year in frame.index]
    assert list(read(frame.rename_axis(None).to_parquet())) == ["budget"]
    assert list(read(pa.table(frame).slice(5))) == ["budget"]


@pytest.mark.parametrize("frequency", ["Y", "Q", "Q-MAR", "M", "2M", "W", "W-WED", "D", "h", "min", "s", "ms"])
def test_periods_are_carried_as_pandas_shows_them(read, frequency):
    periods = pd.PeriodIndex(["1969-11-05", "2020-02-29 13:45:10"], freq=frequency)
    frame = pd.DataFrame({"when": periods, "budget": [1, 2]})
    assert read(frame.to_parquet())["when"] == [str(period) for period in periods]


def test_periods_are_known_without_pandas(tmp_path):
    pd.DataFrame({"when": pd.period_range("2020-01", periods=1, freq="M")}).to_parquet(tmp_path / "t.parquet")
    script = """
import sys
from jaxslr.io.typed import open_parquet
with open_parquet(sys.argv[1]) as sheet:
    assert sheet.top == [["when"], ["2020-01"]], sheet.top
"""
    subprocess.run([sys.executable, "-c", script, tmp_path / "t.parquet"], check=True)

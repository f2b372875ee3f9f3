"""Tables with stray columns, gaps and odd spellings, and tables of settings."""

import gzip
import logging
import re
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from jaxslr import Model

ROWS = np.array([[10, 20, 35], [1, 2, 7], [4, 0, 1]])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    caplog.set_level(logging.INFO, "jaxslr")


def demand(text, file="demand.csv", **more):
    Path(file).write_bytes(gzip.compress(text.encode()) if file.endswith(".gz") else text.encode())
    objective = "sum(demand[p, t] * x for p in products for t in months)"
    model = Model(maximize=objective, variables={"x": [0, 1]}, data={"demand[products, months]": file}, **more)
    return model.parameters["demand"].tolist()


def matrix(titles, values):
    return "\n".join([f"products,{titles}", *(",".join([name, *map(str, row)]) for name, row in zip("ABC", values))])


def with_column(place, column):
    return np.insert(ROWS, place, column, axis=1)


@pytest.mark.parametrize(
    ("titles", "values", "stray"),
    [
        ("unit price,1,2,3", with_column(0, 9), "'unit price' is unlike"),
        ("Jan,Feb,Mar,price", with_column(3, 9), "'price' is unlike"),
        ("Mai 25,Juni 25,Q2 25,Juli 25", with_column(2, 9), "'Q2 25' is unlike"),
        ("W1,stock,W2,W3", with_column(1, 9), "'stock' is unlike"),
        ("Price 2025,W1,W2,W3", with_column(0, 9), "'Price 2025' is unlike"),
        ("Stock 1 Jan,Jan,Feb,Mar", with_column(0, 9), "'Stock 1 Jan' is unlike"),
        ("north,south,Total,east", with_column(2, ROWS.sum(1)), "'Total' is the sum of the others"),
        ("north,south,east,2024", with_column(3, 9), "'2024' is unlike"),
        ("W1,W2,H1,W3", with_column(2, ROWS[:, :2].sum(1)), "'H1' is the sum of 'W1' to 'W2'"),
        ("whole,north,south,east", with_column(0, ROWS.sum(1)), "'whole' is the sum of 'north' to 'east'"),
        ("202401,202402,202403,2024", with_column(3, ROWS.sum(1)), "'2024' is the sum"),
        ("Period,Demand", ROWS[:, :2], "'Demand' has a title that belongs to the long form"),
    ],
)
def test_a_stray_column_stops_the_run_until_the_set_is_declared(titles, values, stray, caplog):
    with pytest.raises(ValueError, match=re.escape(stray) + r".*under \[sets\]: months = \["):
        demand(matrix(titles, values))
    labels = titles.split(",")
    assert demand(matrix(titles, values), sets={"months": labels}) == values.tolist()
    name = stray.split("'")[1]
    place = labels.index(name)
    labels.remove(name)
    assert demand(matrix(titles, values), sets={"months": labels}) == np.delete(values, place, axis=1).tolist()
    assert f"skipped column '{name}' of demand.csv" in caplog.text


@pytest.mark.parametrize(
    ("titles", "values"),
    [
        ("1,2,3", [[10, 20, 30], [1, 2, 3]]),
        ("Jan,Feb,Mar", [[10, 20, 30], [1, 2, 3]]),
        ("staff,space,CO2", ROWS.tolist()),
        ("Ann,May,Bob", ROWS.tolist()),
        ("A1,A2,B1", ROWS.tolist()),
        ("Plant1,Plant2,Plant3,Depot1,Depot2", [[3, 1, 7, 2, 17]]),
        ("Total,Shell,Eni", ROWS.tolist()),
        ("a,b,c", [[1, 0, 1], [0, 1, 1], [0, 0, 0]]),
    ],
)
def test_ordinary_headers_pass(titles, values):
    assert demand(matrix(titles, values)) == values


def test_a_declared_set_takes_its_columns_from_a_wide_zipped_table(caplog):
    text = "products;name;b;x;a;y\nA;first;2,5;?;1;7\nB;second;4;;3;8\n"
    assert demand(text, "demand.csv.gz", sets={"months": ["a", "b"]}) == [[1, 2.5], [3, 4]]
    assert "skipped 3 columns 'name', 'x', 'y'" in caplog.text
    with pytest.raises(ValueError, match="no column for 'quarter' of months"):
        demand(text, sets={"months": ["a", "quarter"]})


def test_a_missing_row_does_not_turn_a_matrix():
    with pytest.raises(ValueError, match="no row for '3'"):
        demand("products,1,2,3,4\n1,5,1,9,3\n2,4,7,1,1\n", sets={"products": [1, 2, 3]})


@pytest.mark.parametrize("header", ["Product,Month,Demand", "products,Month,Qty", "PRODUCT,months,value"])
def test_a_long_table_has_its_sets_in_the_singular_and_its_gaps_noted(header, caplog):
    assert demand(f"{header}\nA,1,10\nB,2,20\n") == [[10, 0], [0, 20]]
    assert "demand.csv has no row for 2 of 4 entries, which are taken as 0: demand[A,2], demand[B,1]" in caplog.text


@pytest.mark.parametrize(
    "text",
    [
        "month,A,B\nJan,1,2\nFeb,3,7\nMar,5,6\nQ1,9,15\nApr,1,1\n",
        "product,month,demand\nA,Jan,1\nA,Feb,3\nA,Mar,5\nA,Q1,9\n",
    ],
)
def test_a_subtotal_among_the_rows_is_noted(text, caplog):
    demand(text.replace(",9", ",8"), sets={"products": ["A", "B"]})
    assert "subtotal" not in caplog.text
    demand(text, sets={"products": ["A", "B"]})
    assert "'Q1' in demand.csv is taken as a label of months, but its demand is the sum of 'Jan' to" in caplog.text


@pytest.mark.parametrize(
    ("rows", "is_clear"),
    [
        ("A,Jan A,Feb B,Jan B,Feb B,Mar", True),
        ("A,Jan B,Jan B,Feb A,Mar", True),
        ("A,Jan A,Mar B,Jan B,Feb B,Mar", False),
        ("A,Jan A,Mar B,Feb B,Mar", False),
    ],
)
def test_prev_needs_an_order_that_the_long_table_shows(rows, is_clear):
    text = "product,month,demand\n" + "".join(f"{row},1\n" for row in rows.split())
    rising = ["x >= demand['A', prev(t)] for t in months if t != 'Jan'"]
    assert demand(text) and demand(text, subject_to=rising, sets={"months": ["Jan", "Feb", "Mar"]})
    if is_clear:
        assert demand(text, subject_to=rising) == demand(text, sets={"months": ["Jan", "Feb", "Mar"]})
    else:
        with pytest.raises(ValueError, match="does not show that 'Feb' follows 'Mar'; list it under"):
            demand(text, subject_to=rising)


def test_inf_is_reported_with_its_cell(caplog):
    assert demand("products,a,b\nA,1,inf\n") == [[1, np.inf]]
    assert "demand.csv has inf, which only a limit may be, in row 2, column 'b'" in caplog.text


def test_a_note_names_the_option_as_the_model_gives_it(caplog):
    demand("products,a,b\nA,1.200,5\n")
    assert 'decimal = "..."' in caplog.text and "--" not in caplog.text


@pytest.mark.parametrize(
    ("condition", "costs", "is_noted"),
    [
        ("kind[m] == 'open pit'", [1, 1, 1, 0], True),
        ("kind[m] != 'Open Pit'", [0, 0, 0, 1], True),
        ("kind[m] == kind['a']", [1, 1, 1, 0], True),
        ("kind[m] == 'open pit' and kind[m] != 'OPEN PIT'", [1, 0, 0, 0], False),
    ],
)
def test_no_word_escapes_a_condition_by_its_case_or_spaces(condition, costs, is_noted, caplog):
    Path("mines.csv").write_text("mines,kind\na,open pit\nb,OPEN PIT\nc,openpit\nd,shaft\n")
    objective = f"sum(x[m] for m in mines if {condition})"
    model = Model(maximize=objective, variables={"x[mines]": [0, 1]}, data={"mines": "mines.csv"})
    assert model.problem().c.tolist() == costs
    assert ("2 of the words for kind in mines.csv are respelt" in caplog.text) == is_noted


# Settings


def settings(content, **more):
    if isinstance(content, str):
        Path("settings.csv").write_text(content)
    given = dict(variables={"x": [0, "budget"]}, sets={"teas": ["chai"]}, parameters={"tax[teas]": 0, "share": 9})
    return Model(maximize="unit_price * share * x", **given | dict(settings="settings.csv") | more).parameters


@pytest.mark.parametrize(
    "text",
    [
        "unit_price,2.5\nbudget,1000\nshare,0.2\n",
        'Setting,Value,Remark\nunit price,2.5,list price\nbudget,"1,000",\nshare,0.2,\n',
        "Setting;Value;Remark\nUnit Price;2,5;list price\nbudget;1.000;\nshare;20%;\n",
        "Our plan\n\nNo.,Name,Unit,Value,Last year\n1,Unit price (EUR),EUR,€2.5,2\n2,share,,0.2,1\n3,budget,,1000,9\n",
        "Budget\nbudget\t1000\n\nPrices\nunit price\t2.5\tas of May\nshare\t.2\nunused\t4\n",
    ],
)
def test_settings_as_people_write_them(text):
    found = settings(text)
    assert (found["unit_price"], found["budget"], found["share"]) == (2.5, 1000, 0.2)


def test_settings_in_a_workbook_and_in_parquet():
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    sheet = book.create_sheet("Settings")
    for row in (["unit_price", 1.234], ["budget", "2,5", "typed as text"], ["tax[chai]", 3]):
        sheet.append(row)
    book.save("plan.xlsx")
    for given in ("plan.xlsx", {"file": "plan.xlsx", "sheet": "Settings"}):
        found = settings(None, settings=given)
        assert (found["unit_price"], found["budget"], found["tax"], found["share"]) == (1.234, 2.5, [3], 9)
    pd.DataFrame({"name": ["unit_price", "budget"], "value": [1.234, 2]}).to_parquet("plan.parquet")
    assert settings(None, settings="plan.parquet")["unit_price"] == 1.234


@pytest.mark.parametrize("value", ["3", "3 per tonne"])
def test_a_misspelt_setting_is_noted(value, caplog):
    assert settings(f"unit_price,1\nbudget,2\nshrae,{value}\n")["share"] == 9
    assert "did you mean 'share' for the setting 'shrae'?" in caplog.text


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("name,value\nunit_price,1\nbudget,\n", "for budget, row 3, column 'value' is empty"),
        ("unit_price,1\nbudget,2\nBudget,3\n", "rows 2 and 3 both name budget"),
        ("name,low,high\nunit_price,1,2\nbudget,2,3\n", "one column of numbers, or one called Value"),
        ("unit_price,budget\n1,2\n", "save it transposed"),
        ("name,value\nunit_price,1\nbudget,7,500\n", "row 3 has 500 after its value 7"),
        ("name,value,remark\nunit_price,1,net\nbudget,7,500\n", "row 3 has 500 after its value 7"),
        ("name,old,new\nunit_price,1,2 EUR/t\nbudget,3,=A9\n", "one column of numbers, or one called Value"),
        ("unit_price,1,,share,2\nbudget,2\n", "one column of numbers, or one called Value"),
        ("name,value\nunit_price,1,,share,2\nbudget,2\n", "row 2 has 'share' in column 4, apart from"),
        ("name,value,min\nunit_price,1,0\nname,min,value\nbudget,0,2\n", "row 3 is a second header"),
        ("a,1\n", "no row names a parameter"),
        ("unit_price,1\n", "unknown name 'budget'"),
        ("unit_price;1.200\nbudget;2\n", 'for settings, write { file = "settings.csv", decimal = "..." }'),
        ("", "it is empty"),
    ],
)
def test_bad_settings_are_named(text, cause):
    with pytest.raises(ValueError, match=re.escape(cause)):
        settings(text)

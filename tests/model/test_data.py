"""A model's tables, as people save them."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jaxslr import Model

TEAS = "teas,price,unit_cost\nblack,3.5,1\ngreen,4,2\nchai,5,3\n"
PULL = "days,black,green,chai\n0,1,2,3\n1,4,5,6.5\n"
ONLY_PULL = {"pull[days, teas]": "pull.csv"}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def model(teas=TEAS, pull=PULL, objective=None, **more):
    for name, content in (("teas.csv", teas), ("pull.csv", pull)):
        if content is not None:
            Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    objective = objective or "sum((price[j] - unit_cost[j]) * pull[d, j] * x[j] for j in teas for d in days)"
    data = {"teas": "teas.csv", "pull[days, teas]": "pull.csv"}
    return Model(maximize=objective, variables={"x[teas]": [0, 1]}, **dict(sets={"days": 2}, data=data) | more)


def assert_as_clean(found):
    assert list(found.sets["teas"]) == ["black", "green", "chai"]
    assert found.parameters["price"].tolist() == [3.5, 4, 5]
    assert found.parameters["pull"].tolist() == [[1, 2, 3], [4, 5, 6.5]]


@pytest.mark.parametrize(
    "teas",
    [
        "Our teas, spring\n\nTea;Price (EUR);Unit Cost;Notes\nblack;3,5;1;\ngreen ;4;2;new\nchai;5;3;\nTotal;12,5;6;\n",
        ",teas,price,unit_cost\n0,black,3.5,1\n1,green,4,2\n2,chai,5,3\n",
        ",,,\n,name,price,unit_cost\n,,EUR,EUR\n,black,€3.50,1\n,green,€4.00,2\n,chai,€5.00,3\n\nSource: the shop\n",
        TEAS.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    ],
)
def test_a_list_as_people_save_it(teas):
    assert_as_clean(model(teas=teas))


@pytest.mark.parametrize(
    "pull",
    [
        ",Chai,black,GREEN\n1.0,6.5,4,5\n0,3,1,2\n",
        "Pull by day\n;black;green;chai;Total\n0;1;2;3;6\n1;4;5;6,5;15,5\nTotal;5;7;9,5;21,5\n",
        "chai,black,green,days,Remarks\n3,1,2,0,wet\n6.5,4,5,1,\n",
        ",black,green,chai,Sum,Average\n0,1,2,3,6,2\n1,4,5,6.5,15.5,5.17\n",
        "Pull\n,0,1\nblack,1,4\ngreen,2,5\nchai,3,6.5\n",
        "days,teas,value\n1,chai,6.5\n0,black,1\n0,green,2\n0,chai,3\n1,black,4\n1,green,5\n",
        "Teas,Days,note,pull\nchai,1,,6.5\nblack,0,x,1\ngreen,0,,2\nchai,0,,3\nblack,1,,4\ngreen,1,,5\n",
    ],
)
def test_a_matrix_as_people_save_it(pull):
    assert_as_clean(model(pull=pull))


def test_workbooks_and_parquet():
    model()
    with pd.ExcelWriter("book.xlsx") as book:
        for name in ("pull", "teas"):
            pd.read_csv(f"{name}.csv").to_excel(book, sheet_name=f"the {name}", index=False)
            pd.read_csv(f"{name}.csv").to_parquet(f"{name}.parquet")
    assert_as_clean(model(data={"teas": "book.xlsx", "pull[days, teas]": {"file": "book.xlsx", "sheet": "the pull"}}))
    assert_as_clean(model(data={"teas": "teas.parquet", "pull[days, teas]": "pull.parquet"}))


def test_long_form_leaves_out_zeros_and_may_label_one_set_twice():
    data = {"pull[teas, teas]": "pull.csv"}
    found = model(pull="teas,teas,value\na,b,1\nb,c,2\n", objective="pull['a', 'b'] * x['c']", data=data)
    assert found.parameters["pull"].tolist() == [[0, 1, 0], [0, 0, 2], [0, 0, 0]]


@pytest.mark.parametrize(
    ("key", "text", "expected"),
    [
        ("pull[S, teas]", "size,chai,black\nM,1,2\nS,3,4\n", [[1, 2], [3, 4]]),
        ("pull[teas, N]", "tea,N,P\nchai,1,2\nblack,3,4\n", [[1, 2], [3, 4]]),
        ("pull[days, A, teas]", "A,days,chai\na,0,1\na,1,2\nb,0,3\nb,1,4\n", [[[1], [3]], [[2], [4]]]),
    ],
)
def test_the_names_of_sets_are_told_from_labels(key, text, expected):
    assert model(pull=text, objective="x['chai']", data={key: "pull.csv"}).parameters["pull"].tolist() == expected


def test_a_counted_set_keeps_a_data_frames_row_numbers():
    data = {"teas": "teas.csv", "days": "pull.csv"}
    assert model(pull=",kind,p\n0,low,1\n1,high,2\n", objective="p[1] * x['chai']", data=data).problem().c[2] == 2


def test_two_spellings_of_a_new_label_get_a_note(caplog):
    model(teas=TEAS + "Chai,1,1\n", objective="price['Chai'] * x['chai']", data={"teas": "teas.csv"})
    assert "'chai' and 'Chai' are taken as two labels" in caplog.text


def test_a_column_of_words_serves_conditions_and_indices():
    teas = "teas,kind,like\nblack,plain,chai\ngreen,plain,green\nchai,spiced,black\n"
    found = model(teas, objective="sum(pull[0, like[j]] * x[j] for j in teas if kind[j] == 'plain')")
    assert found.problem().c.tolist() == [3, 2, 0]


def test_a_label_of_the_set_is_no_total():
    teas = "teas,price\nblack,1\ngreen,2\nall,3\n"
    found = model(
        teas, objective="price['all'] * x['all']", sets={"teas": ["black", "green", "all"]}, data={"teas": "teas.csv"}
    )
    np.testing.assert_array_equal(found.problem().c, [0, 0, 3])


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        (dict(teas=TEAS.replace("4,", "four,")), "teas.csv: in row 3, column 'price' holds 'four', which is not a"),
        (dict(teas=TEAS + "green,1,1\n"), "teas.csv: 'green' is repeated, in rows 3 and 5"),
        (dict(teas=TEAS + ",1,1\n"), "teas.csv: row 5, column 1 has no label of teas"),
        (dict(teas=TEAS.replace("price", "prize")), "unknown name 'price'; did you mean 'prize'?"),
        (dict(teas=TEAS.replace("3.5", "3.500").replace(",", ";")), 'write { file = "teas.csv", decimal = "..." }'),
        (dict(pull="days;black;green;chai\n0;1.250;2;3\n1;4;5;6\n"), 'write { file = "pull.csv", decimal = "..." }'),
        (dict(teas="teas,price\nPlzeň,1\n".encode("cp1250")), 'write { file = "teas.csv", encoding = "..." }'),
        (dict(teas=None, data={"teas": "pul.csv"}), "pul.csv: there is no such file; did you mean 'pull.csv'?"),
        (dict(pull=PULL.replace("green", "gren")), "pull.csv: row 1, column 3: unknown label of teas 'gren'; did you"),
        (dict(pull=PULL.replace("green", "chai")), "pull.csv: 'chai' is repeated, in columns 3 and 4"),
        (dict(pull=PULL.replace("\n1,", "\n2,")), "pull.csv: row 3, column 1: 2 is outside days"),
        (dict(pull=PULL.replace(",5,", ",,")), "pull.csv: in row 3, column 'green' is empty"),
        (dict(pull="days,black,green,chai\n0,1,2,3\n"), "pull.csv: it has no row for '1' of days"),
        (dict(pull="days,black,green\n0,1,2\n1,4,5\n"), "pull.csv: it has no column for 'chai' of teas"),
        (dict(pull="days,teas,value\n0,chai,1\n0,chai,2\n"), "'0', 'chai' is repeated, in rows 2 and 3"),
        (dict(pull="when,what,pull_per_day\n0,chai,1\n0,black,2\n"), "its header must begin with days, teas"),
        (dict(pull="Seen,by,Ann,today\n,black,green,chai\n0,1,2,3\n", data=ONLY_PULL), "both look like a header"),
        (dict(pull="black,green\n0,1,2\n1,4,5\n", data=ONLY_PULL), "row 1 seems to be the header, but is short"),
        (dict(teas="black,3\ngreen,4\n", data={"price[teas]": "teas.csv"}), "numbers where a header should be"),
        (dict(data={"teas": "teas.csv", "price[teas]": "teas.csv"}), "it defines price, and so does teas.csv"),
        (dict(parameters={"price[teas]": 1}), "price is defined in [parameters], and by teas.csv too"),
        (dict(data={"teas": {"file": "teas.csv", "shet": "a"}}), "did you mean 'sheet'?"),
    ],
)
def test_an_error_names_the_file_the_cell_and_the_cause(more, cause):
    with pytest.raises(ValueError, match=re.escape(cause)):
        model(**more)

"""How a Result shows in a notebook."""

from dataclasses import replace
from importlib.metadata import version
from xml.etree import ElementTree

import numpy as np

import jaxslr


def solved(limit):
    return jaxslr.solve(jaxslr.Problem([[1]], 0, [[1]], 1, A_ub=[[1]], b_ub=np.array(limit)[..., None], sense="max"))


def cells(result):
    return [[cell.text for cell in row] for row in ElementTree.fromstring(result._repr_html_()).iter("tr")]


def test_one_instance_is_one_row_and_its_text_is_escaped():
    text = '<img src="x"> & </td>'
    row = dict(zip(*cells(replace(solved(3), message=np.array(text, object)))))
    assert (row["status"], row["value"], row["x"], row["message"]) == ("OPTIMAL", "0.75", "[3.]", text)


def test_a_batch_shows_its_first_instances():
    _, first, second, *rest = cells(result := solved(np.tile([-1, 3], (20, 1))))
    assert first[:3] == ["0, 0", "INFEASIBLE", None] and second[:3] == ["0, 1", "OPTIMAL", "0.75"] and len(rest) == 8
    assert "40 instances" in result._repr_html_() and len(cells(result[:0])) == 1


def test_the_package_knows_its_version():
    assert jaxslr.__version__ == version("jaxslr")

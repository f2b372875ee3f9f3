"""Data tables in Parquet, whose columns have types."""

import pandas as pd
import pytest

from jaxslr import Model


def pull_from(frame, path, **options):
    frame.to_parquet(path)
    data = {"pull[days, teas]": {"file": path, **options}}
    model = Model(maximize="x['chai']", variables={"x[teas]": [0, 1]}, data=data)
    return list(model.sets["days"]), model.parameters["pull"].tolist()


@pytest.mark.parametrize("index", [pd.Index(["Mon", "Tue"]), pd.RangeIndex(1, 3, name="day")])
def test_a_data_frames_index_gives_the_labels(tmp_path, index):
    frame = pd.DataFrame({"black": [5, 6], "chai": [7, 8]}, index)
    assert pull_from(frame, tmp_path / "t.parquet") == ([str(day) for day in index], [[5, 7], [6, 8]])


def test_the_decimal_mark_of_text_leaves_stored_numbers_alone(tmp_path):
    frame = pd.DataFrame({"days": ["Mon"], "black": [1.125], "chai": ["2,5"]})
    assert pull_from(frame, tmp_path / "t.parquet", decimal="comma") == (["Mon"], [[1.125, 2.5]])

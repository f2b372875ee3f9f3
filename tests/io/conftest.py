import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from jaxslr.io.sheet import Names
from jaxslr.io.table import Reading, Table


@pytest.fixture
def read(tmp_path):
    """The columns of a table with the parameters budget and unit_price, and its faults if it has any."""

    def read(content, **reading):
        path = tmp_path / "table"
        if isinstance(content, openpyxl.Workbook):
            content.save(path)
        elif isinstance(content, pa.Table):
            pq.write_table(content, path)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        table = Table(path, Names(["budget", "unit_price"]), Reading(**reading))
        values, carried, faults, *_ = table.take(np.arange(len(table)))
        columns = {name: cells.to_pylist() for name, cells in carried} | {k: v.tolist() for k, v in values.items()}
        return columns | ({"faults": faults} if faults else {})

    return read

"""Parquet files."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from jaxslr.io.damage import reading_as
from jaxslr.io.sheet import Sheet
from jaxslr.io.typed import typed_sheet


@contextmanager
def open_parquet(path: Path) -> Iterator[Sheet]:
    with pa.OSFile(str(path)) as source, reading_as("Parquet file"):
        file = pq.ParquetFile(source, pre_buffer=False, buffer_size=1 << 20, page_checksum_verification=True)
        yield typed_sheet(file.schema_arrow, partial(_batches, file), in_memory=False)


def _batches(file: pq.ParquetFile, rows: int) -> Iterator[pa.RecordBatch]:
    for batch in file.iter_batches(rows):
        batch.validate(full=True)  # the reader does not check that text is UTF-8
        if batch.num_rows:
            yield batch

"""Rows kept in a temporary file, so that memory stays flat."""

import tempfile
import weakref
from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa
from jaxtyping import Int

from jaxslr.io.sheet import Rows


class Spool:
    """Arrow never sees the file: it would read from threads of its own, which can abort Python as it exits."""

    def __init__(self, batches: Iterable[Rows]) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115  # it lives as long as the spool
        weakref.finalize(self, self._file.close)
        self._starts = [0]
        self._offsets = [0]
        for numbers, columns in (rows for rows in batches if len(rows.numbers)):
            batch = pa.record_batch([pa.array(numbers), *columns], [*map(str, range(len(columns) + 1))])
            self._schema = batch.schema
            self._starts.append(self._starts[-1] + len(numbers))
            self._offsets.append(self._offsets[-1] + self._file.write(batch.serialize()))

    def __len__(self) -> int:
        return self._starts[-1]

    def __iter__(self) -> Iterator[Rows]:
        return (_as_rows(self._batch(k)) for k in range(len(self._starts) - 1))

    def take(self, positions: Int[np.ndarray, " rows"]) -> Rows:
        """The rows at these positions, which may repeat."""
        first, last = np.searchsorted(self._starts, [positions.min(), positions.max()], side="right") - 1
        batches = pa.concat_batches([self._batch(k) for k in range(first, last + 1)])
        return _as_rows(batches.take(positions - self._starts[first]))

    def _batch(self, k: int) -> pa.RecordBatch:
        self._file.seek(self._offsets[k])
        return pa.ipc.read_record_batch(self._file.read(self._offsets[k + 1] - self._offsets[k]), self._schema)


def _as_rows(batch: pa.RecordBatch) -> Rows:
    return Rows(batch[0].to_numpy(), batch.columns[1:])

"""`--plot`, kept apart from the run: whatever goes wrong with the picture, the results are finished first."""

import os
from collections import Counter
from collections.abc import Iterator
from contextlib import chdir, contextmanager
from pathlib import Path

import pyarrow as pa

from jaxslr.io.spelling import shortened
from jaxslr.sweep.source import Source

_OWN_SETTINGS = {"MPLBACKEND": "agg", "MATPLOTLIBRC": os.devnull}


class Drawing:
    def __init__(self, source: Source, title: str, path: Path) -> None:
        self._path = path
        self._failure = ""
        with self._guarded():
            with _without_users_settings():
                from jaxslr.sweep.plots import Plot  # matplotlib is slow to import
            self._plot = Plot(source, title, path)

    def add(self, rows: pa.Table) -> None:
        if not self._failure:
            with self._guarded():
                self._plot.add(rows)

    def save(self, counts: Counter[str]) -> None:
        """Write the picture. Raises ValueError if any step of it has failed."""
        if not self._failure:
            with self._guarded():
                self._plot.save(counts)
        if self._failure:
            raise ValueError(f"the results are complete, but {self._path} could not be drawn: {self._failure}")

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self._failure = shortened(str(error) or type(error).__name__)


@contextmanager
def _without_users_settings() -> Iterator[None]:
    """On import, matplotlib reads the environment and the current folder, and a bad setting in either stops it."""
    earlier = {name: os.environ[name] for name in _OWN_SETTINGS if name in os.environ}
    os.environ.update(_OWN_SETTINGS)
    try:
        with chdir(Path(__file__).parent):
            yield
    finally:
        for name in _OWN_SETTINGS:
            del os.environ[name]
        os.environ.update(earlier)

"""The tests here solve one shape of problem, so that they share its compilation."""

import csv
import io
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import pytest

from jaxslr.cli import main
from jaxslr.runtime import on_numpy

PLANT = """
maximize = "(4*x + 3*y + 50) / (3*y + 50) + 2 * (x + price*y + 50) / (x + 5*y + shift) - 0.01*x"
subject_to = ["2*x + y <= budget", "x + 6*y <= 10", "x / (x + y + 1) >= 0.1"]

[variables]
x = [0, inf]
y = [0, 5]

[parameters]
budget = 10
price = 2
shift = 50
"""


class Outcome(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def rows(self):
        return list(csv.DictReader(io.StringIO(self.out)))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """Work beside plant.toml."""
    monkeypatch.chdir(tmp_path)
    Path("plant.toml").write_text(PLANT)


@pytest.fixture
def run(capsys):
    """Run a command line in this process, as if it were a new one."""

    def run(line):
        on_numpy._calls.clear()
        return Outcome(main(line.split()), *capsys.readouterr())

    return run


@pytest.fixture
def start():
    """Start a command line as a process, and return once it has saved a chunk of results.csv."""
    processes = []

    def start(line):
        command = [sys.executable, "-m", "jaxslr", *line.split()]
        processes.append(process := subprocess.Popen(command, stderr=subprocess.PIPE, text=True, process_group=0))
        while not list(Path().glob("results.csv.partial/chunk-*")):
            assert process.poll() is None, process.stderr.read()
            time.sleep(0.005)
        return process

    yield start
    for process in processes:
        process.kill()
        process.communicate()

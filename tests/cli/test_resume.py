import errno
import json
import os
import signal
import stat
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from filelock import FileLock

from jaxslr import solver
from jaxslr.cli.checkpoint import Checkpoint

SWEEP = "solve plant.toml --sweep budget=5:20:10 --chunk-size 3 --out results.csv"
PARTIAL = Path("results.csv.partial")


@pytest.fixture
def solved_sizes(monkeypatch):
    """The size of each batch that reaches the solver."""
    sizes, solve = [], solver.solve
    monkeypatch.setattr(solver, "solve", lambda p, **options: sizes.append(p.batch_shape[0]) or solve(p, **options))
    return sizes


@pytest.fixture
def disk_filled(run, monkeypatch):
    """A run that found the disk full at its third chunk, with an earlier output in place."""
    Path("results.csv").write_text("earlier")
    Path("results.csv").chmod(0o600)

    def fsync(descriptor):
        if len(list(PARTIAL.glob("chunk-*"))) == 2 and stat.S_ISREG(os.fstat(descriptor).st_mode):
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        return run(SWEEP)


def test_a_full_disk_loses_nothing(run, disk_filled, solved_sizes):
    assert disk_filled.code == 2 and "No space left" in disk_filled.err and "--resume" in disk_filled.err
    assert Path("results.csv").read_text() == "earlier"
    resumed = run(SWEEP.replace("--chunk-size 3", "--resume"))
    assert solved_sizes == [3, 1]
    assert "10 optimal" in resumed.out and not PARTIAL.exists()
    assert Path("results.csv").read_text() == run(SWEEP.replace("results.csv", "-")).out


def test_a_damaged_chunk_is_solved_again(run, disk_filled, solved_sizes):
    (PARTIAL / "chunk-000000.parquet").write_bytes(b"PAR1")
    assert run(f"{SWEEP} --resume").code == 0
    assert solved_sizes == [3, 3, 1]


def test_no_flipped_bit_changes_a_chunk_unnoticed(disk_filled):
    checkpoint, path = Checkpoint(PARTIAL, 3, Path("results.csv")), PARTIAL / "chunk-000000.parquet"
    sound, rows = path.read_bytes(), checkpoint.load(0)
    for place in range(len(sound)):
        path.write_bytes(sound[:place] + bytes([sound[place] ^ 1 << place % 8]) + sound[place + 1 :])
        assert not checkpoint.finished(range(1), lambda _: rows, False) or checkpoint.load(0) == rows


def test_a_chunk_without_a_checksum_must_still_have_the_right_columns(run, disk_filled, solved_sizes):
    path = PARTIAL / "chunk-000000.parquet"
    pq.write_table(pq.read_table(path).rename_columns({"value": "walue"}).replace_schema_metadata(), path)
    assert run(f"{SWEEP} --resume").code == 0 and solved_sizes == [3, 3, 1]


def test_chunks_of_a_table_that_was_read_otherwise_are_solved_again(run, monkeypatch, solved_sizes):
    Path("t.csv").write_text("name,budget\na,5\nb,6\nSubtotal,11\nc,7\nd,8\n")
    line = "solve plant.toml --table t.csv --chunk-size 2 --out results.csv --resume"
    with monkeypatch.context() as patch:
        patch.setattr("jaxslr.io.survey.find_totals", lambda *_: np.zeros(0, int))
        patch.setattr("shutil.rmtree", lambda *_, **__: None)
        run(line)
    assert run(line).code == 0 and solved_sizes == [2, 2, 1, 2]
    assert [row[0] for row in Path("results.csv").read_text().splitlines()[1:]] == list("abcd")


def test_chunks_are_as_private_as_the_output(disk_filled):
    stored = [*PARTIAL.glob("chunk-*"), PARTIAL / "manifest.json"]
    assert {stat.S_IMODE(path.stat().st_mode) for path in stored} == {0o600}


def test_the_folder_is_synced_before_the_chunks_go(run, monkeypatch):
    synced = []
    monkeypatch.setattr(os, "fsync", lambda file: synced.append((os.fstat(file).st_ino, sorted(os.listdir()))))
    run(SWEEP)
    assert synced[-1] == (Path().stat().st_ino, ["plant.toml", "results.csv", PARTIAL.name])


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (SWEEP, "pass --resume"),
        (f"{SWEEP} --resume --atol 1e-3", "--atol changed from 1e-06 to 0.001"),
        (f"{SWEEP} --resume --set price=3", "parameter price changed from 2.0 to 3.0"),
        (f"{SWEEP.replace(':10', ':11')} --resume", "--sweep changed"),
        (f"{SWEEP.replace('plant', 'other')} --resume", "the model changed"),
        (f"{SWEEP} --resume --table t.csv", "the table changed"),
    ],
)
def test_unfinished_work_is_neither_mixed_nor_discarded(run, disk_filled, line, cause):
    Path("other.toml").write_text(Path("plant.toml").read_text().replace("6*y", "7*y"))
    Path("t.csv").write_text("price\n2\n")
    code, _, err = run(line)
    assert code == 2 and cause in err
    assert len(list(PARTIAL.glob("chunk-*"))) == 2


def test_a_newer_format_is_refused(run, disk_filled):
    (PARTIAL / "manifest.json").write_text('{"format": 2}')
    assert "format version 2" in run(f"{SWEEP} --resume").err


def test_two_runs_cannot_share_an_output(run, disk_filled):
    with FileLock(PARTIAL / "lock"):
        assert "another run" in run(f"{SWEEP} --resume").err


def test_format_1_still_opens(run):
    """Written out here, so that a change to the stored form fails this test."""
    fingerprint = {
        "the model": "b8f23742faf705678f8831dfb5d1618acd1cf130a644fb1a86ad75f4825bfef3",
        "the table": "none",
        "--sweep": "budget=5.0:20.0:10",
        "parameter price": "2.0",
        "parameter shift": "50.0",
        **{"--atol": "1e-06", "--rtol": "1e-08", "--method": "auto", "--kernel": "auto", "--exact": "True"},
        **dict.fromkeys(["--time-limit", "--node-limit", "--sheet", "--encoding", "--decimal"], "None"),
    }
    row = dict(budget=5.0, price=2.0, shift=50.0, status="optimal", value=3.0, bound=3.0, gap=0.0, verified=True)
    PARTIAL.mkdir()
    (PARTIAL / "manifest.json").write_text(json.dumps({"format": 1, "chunk_size": 9, "fingerprint": fingerprint}))
    rows = pa.Table.from_pylist([row | dict(nodes=1, x=2.5, y=0.0, message="stored")] * 9)
    pq.write_table(rows, PARTIAL / "chunk-000000.parquet")
    assert run(f"{SWEEP} --resume").code == 0
    stored = [line.endswith("stored") for line in Path("results.csv").read_text().splitlines()[1:]]
    assert stored == [True] * 9 + [False]


@pytest.mark.parametrize(
    ("sent", "where", "code"), [(signal.SIGKILL, "", -signal.SIGKILL), (signal.SIGINT, "--workers 1", 130)]
)
def test_a_killed_process_is_resumed(run, start, sent, where, code):
    line = "solve plant.toml --sweep budget=5:20:1500 --chunk-size 50 --out results.csv"
    process = start(f"{line} {where}")
    os.killpg(process.pid, sent)  # to its workers too, as a terminal does
    assert process.wait(60) == code
    assert "Traceback" not in process.stderr.read() and not Path("results.csv").exists()
    assert "resuming with" in run(f"{line} --resume").err
    budgets = [float(row.split(",")[0]) for row in Path("results.csv").read_text().splitlines()[1:]]
    assert len(budgets) == 1500 and budgets == sorted(set(budgets))


def refusing(code):
    def refuse(*_, **__):
        raise OSError(code, os.strerror(code))

    return refuse


@pytest.mark.filterwarnings("ignore:flock not supported")
@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_disk_without_locks(run, monkeypatch, code):
    monkeypatch.setattr("fcntl.flock", refusing(code))
    assert run("solve plant.toml --out results.csv").code == 0
    assert "optimal" in Path("results.csv").read_text() and not PARTIAL.exists()


def test_a_disk_without_chmod_keeps_the_output_private(run, monkeypatch):
    Path("results.csv").touch(0o600)
    monkeypatch.setattr(os, "chmod", refusing(errno.EPERM))
    assert run("solve plant.toml --out results.csv").code == 0
    assert "optimal" in Path("results.csv").read_text()
    assert stat.S_IMODE(Path("results.csv").stat().st_mode) == 0o600

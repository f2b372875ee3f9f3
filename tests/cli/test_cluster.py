"""Real Dask clusters, on loopback."""

import socket
from pathlib import Path

import numpy as np
import pytest

from jaxslr import Model, solve

distributed = pytest.importorskip("distributed")
psutil = pytest.importorskip("psutil")

LOCAL = dict(host="127.0.0.1", dashboard_address="127.0.0.1:0")


@pytest.mark.slow
def test_local_workers_listen_on_loopback_and_survive_a_kill(start):
    process = start("solve plant.toml --sweep budget=5:20:1500 --chunk-size 50 --workers 2 --out results.csv")
    family = [parent := psutil.Process(process.pid), *parent.children(recursive=True)]
    listening = {member: {c.laddr.ip for c in member.net_connections() if c.status == "LISTEN"} for member in family}
    assert set().union(*listening.values()) == {"127.0.0.1"}
    next(member for member in family[1:] if listening[member]).kill()
    assert not Path("results.csv").exists()

    assert process.wait(300) == 0, process.stderr.read()
    budget, value = np.loadtxt("results.csv", delimiter=",", skiprows=1, usecols=(0, 4), unpack=True)
    np.testing.assert_array_equal(budget, np.linspace(5, 20, 1500))
    np.testing.assert_allclose(value, solve(Model.load("plant.toml").problem(budget=budget)).value, atol=1e-6)


@pytest.mark.direct
def test_an_existing_cluster_serves_the_command_and_the_library(run, monkeypatch):
    monkeypatch.setattr("jaxslr.runtime.on_numpy.STEPS", -1)  # workers always compile, and NumPy rounds otherwise
    with distributed.LocalCluster(1, 1, processes=True, **LOCAL) as cluster, distributed.Client(cluster) as client:
        line = "solve plant.toml --sweep budget=5:20:300 --out -"
        assert run(f"{line} --scheduler {cluster.scheduler_address}").out == run(line).out
        problem = Model.load("plant.toml").problem(price=np.linspace(1, 30, 300))
        np.testing.assert_array_equal(solve(problem, executor=client.get_executor()).value, solve(problem).value)
        assert all(client.run(lambda dask_worker: dask_worker.state.executed_count > 4).values())


@pytest.mark.parametrize("limit", ["", "--time-limit 0.5"])
def test_a_cluster_without_workers_is_not_waited_for_for_ever(run, monkeypatch, limit):
    monkeypatch.setattr("jaxslr.cli.sweep.WORKERLESS_SECONDS", 600 if limit else 0.5)
    with distributed.LocalCluster(n_workers=0, **LOCAL) as cluster:
        code, _, err = run(f"solve plant.toml --scheduler {cluster.scheduler_address} {limit}")
    assert code == 2 and "the scheduler has no workers; start some" in err


def test_a_worker_without_jaxslr_is_named(run):
    with distributed.LocalCluster(n_workers=1, **LOCAL) as cluster, distributed.Client(cluster) as client:
        client.run(exec, "import sys; sys.modules['jaxslr'] = None")
        code, _, err = run(f"solve plant.toml --scheduler {cluster.scheduler_address}")
    assert (code, len(err.splitlines())) == (2, 1) and "the worker at tcp" in err and "cannot import jaxslr" in err


def test_a_frozen_worker_is_not_waited_for_for_ever(run):
    with distributed.LocalCluster(n_workers=1, **LOCAL) as cluster:
        (worker := psutil.Process(cluster.workers[0].pid)).suspend()
        try:
            code, _, err = run(f"solve plant.toml --scheduler {cluster.scheduler_address} --time-limit 1")
        finally:
            worker.resume()
    assert (code, len(err.splitlines())) == (2, 1) and "a worker has not answered" in err


def test_an_unreachable_scheduler_gets_one_line(run):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        code, _, err = run(f"solve plant.toml --scheduler {address} --out results.csv")
    assert (code, len(err.splitlines())) == (2, 1)
    assert f"cannot reach a Dask scheduler at {address}" in err

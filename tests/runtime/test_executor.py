import itertools
import operator
import os
import pickle
import subprocess
import sys
import threading
import time
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from unittest.mock import Mock

import jax
import pytest

from jaxslr import Problem, Status, solve
from jaxslr.options import Deadline
from jaxslr.runtime import workers
from jaxslr.runtime.executor import borrowed_threads, completed


def test_every_task_comes_back_with_its_position():
    with ThreadPoolExecutor(3) as pool:
        assert sorted(completed(pool, pow, ((k, 2) for k in range(50)))) == [(k, k * k) for k in range(50)]


def test_threads_that_started_in_a_callback_flush_nobody_elses_subnormals():
    def doubled_on_a_thread():
        with borrowed_threads(97) as threads:  # a number that no solve has borrowed before
            return threads.submit(operator.mul, 5e-324, 2).result()

    def in_callback(x):
        doubled_on_a_thread()
        return x

    jax.jit(lambda x: jax.pure_callback(in_callback, x, x))(1.0).block_until_ready()
    assert doubled_on_a_thread() == 1e-323


def test_an_endless_stream_is_drawn_only_as_workers_come_free():
    drawn = itertools.count()
    with ThreadPoolExecutor(2) as pool:
        assert len(list(itertools.islice(completed(pool, abs, ((k,) for k in drawn)), 10))) == 10
    assert next(drawn) <= 10 + 2 * 2


def test_a_failure_is_raised_and_cancels_the_tasks_that_wait():
    started, release = [], threading.Event()

    def task(k):
        started.append(k)
        return release.wait() if k else 1 / 0

    with ThreadPoolExecutor(2) as pool:
        with pytest.raises(ZeroDivisionError):
            list(completed(pool, task, ((k,) for k in range(100))))
        release.set()
    assert set(started) <= {0, 1, 2}


def test_a_time_limit_ends_the_wait_for_an_executor_that_never_starts(monkeypatch):
    class Idle(Executor):
        def submit(self, *_):
            return Future()

    monkeypatch.setattr("jaxslr.runtime.executor.GRACE_SECONDS", 0)
    assert solve(Problem([[1]], 0, [[1]], 1), executor=Idle(), time_limit=0.1).status == Status.TIME_LIMIT


def test_a_deadline_travels_as_a_duration(monkeypatch):
    sent = pickle.dumps([Deadline(100), Deadline(None)])
    monkeypatch.setattr(time, "monotonic", lambda: -5e8)
    assert [deadline.time_limit for deadline in pickle.loads(sent)] == [pytest.approx(100, abs=10), None]


CLAIM = """
from jaxslr.runtime.workers import claimed_device
for _ in range(2):
    with claimed_device() as device:
        print(device.id, end="")
print(flush=True)
input()
"""


def test_workers_on_one_host_keep_different_devices(tmp_path):
    env, pipes = (
        os.environ | {"JAX_NUM_CPU_DEVICES": "2", "TMPDIR": str(tmp_path)},
        dict(stdin=-1, stdout=-1, text=True),
    )
    processes = [subprocess.Popen([sys.executable, "-c", CLAIM], env=env, **pipes) for _ in range(2)]
    claimed = sorted(worker.stdout.readline() for worker in processes)
    for worker in processes:
        worker.communicate("\n")
    assert claimed == ["00\n", "11\n"]


def test_a_worker_needs_neither_a_home_nor_a_disk_with_locks(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.setattr("pathlib.Path.home", Mock(side_effect=RuntimeError))
    monkeypatch.setattr(workers, "_locks", [])
    assert workers._lowest_free_rank() == 0
    monkeypatch.setattr("filelock.FileLock.acquire", Mock(side_effect=NotImplementedError))
    assert workers._lowest_free_rank() == os.getpid()


FORK = """
import multiprocessing, jax, numpy as np, pytest, jaxslr

def solve(variables):
    ones = np.ones((1, variables))
    problem = jaxslr.Problem(ones, 0, ones, 1, ub=np.ones((600, 1)), sense="max")
    assert np.allclose(jaxslr.solve(problem, devices=jax.devices()).value, variables / (variables + 1))

def in_child():
    solve(1)
    with pytest.raises(RuntimeError, match="spawn"):
        solve(2)

solve(1)
child = multiprocessing.get_context("fork").Process(target=in_child)
child.start()
child.join(120)
child.kill()
assert child.exitcode == 0
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_a_forked_child_runs_its_parents_programs_and_refuses_to_compile():
    done = subprocess.run([sys.executable, "-c", FORK], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr

"""Programs on disk: their keys, and a cache that costs only time when it fails."""

import errno
import gc
import os
import subprocess
import sys
import weakref
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
import numpy as np
import pytest

from jaxslr.runtime import cache, jax_engine
from jaxslr.runtime.engine import Layout, NumPyEngine, Task
from jaxslr.runtime.jax_engine import JaxEngine
from jaxslr.runtime.workers import WorkerPool

posix = pytest.mark.skipif(not hasattr(os, "geteuid"), reason="needs owners and permission bits")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXSLR_CACHE_DIR", str(tmp_path / "programs"))
    return tmp_path / "programs"


def product(data, factor):
    return data * factor


@pytest.fixture
def builds(monkeypatch):
    """A function that runs a program as a new process would, and says whether it had to be built."""
    built, build = [], jax_engine._built
    monkeypatch.setattr(jax_engine, "_built", lambda *arguments: built.append(1) or build(*arguments))

    def run(width=3):
        monkeypatch.setattr(jax_engine, "_programs", {})
        built.clear()
        engine = JaxEngine(jax.devices()[0], Layout(1, 2, False), WorkerPool(jax.devices()), grain=1)
        assert engine.bind(Task(product), np.ones((1, width)))(np.zeros(1, int), np.full(1, 7.0)).tolist() == [
            [7] * width
        ]
        return bool(built)

    return run


def test_a_program_is_built_once_for_each_shape(builds):
    assert [builds(), builds(), builds(4), builds(4), builds()] == [True, False, True, False, False]


def test_an_engine_counts_only_its_own_waits_for_programs(monkeypatch):
    monkeypatch.setattr(jax_engine, "_programs", {})
    compiled = partial(JaxEngine, jax.devices()[0], Layout(1, 2, False), WorkerPool(jax.devices()), grain=1)
    engines = [compiled(), compiled(), NumPyEngine(steps=0)]
    for engine in engines:
        engine.bind(Task(product), np.ones((1, 3)))(np.zeros(1, int), np.ones(1))
    assert [engine.compile_seconds > 0 for engine in engines] == [True, False, False]


def test_memory_keeps_the_programs_used_last_and_nothing_of_the_others(monkeypatch):
    monkeypatch.setattr(jax_engine, "_programs", {})
    monkeypatch.setattr(jax_engine, "MOST_PROGRAMS", 2)
    engine = JaxEngine(jax.devices()[0], Layout(1, 2, False), WorkerPool(jax.devices()), grain=1)

    def run(width):
        return engine.bind(Task(product), np.ones((1, width)))(np.zeros(1, int), np.full(1, 7.0)).sum()

    traces = []
    users = jax.jit(lambda x: traces.append(x.shape) or x)
    users.trace(1.0)
    run(1)
    functions = [weakref.ref(program.function) for program in jax_engine._programs.values()]
    assert [run(width) for width in (2, 3, 2, 4)] == [14, 21, 14, 28]
    assert [signature.data.width for signature, _ in jax_engine._programs] == [2, 4]
    gc.collect()
    assert [function() for function in functions] == [None]
    users.trace(1.0)
    assert len(traces) == 1

    widths = [1, 2, 3, 4] * 3
    with ThreadPoolExecutor(4) as threads:
        assert [*threads.map(run, widths)] == [7 * width for width in widths]
    assert len(jax_engine._programs) == 2 and not jax_engine._compiling


def test_it_is_built_again_when_anything_that_it_depends_on_changes(builds, monkeypatch):
    builds()
    for change in (
        lambda: monkeypatch.setattr(cache, "SOURCE", "another"),
        lambda: monkeypatch.setattr(cache, "_processor", lambda: ["another"]),
        lambda: monkeypatch.setattr(jax.lib, "__version__", "0.0"),
        lambda: monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=false"),
    ):
        change()
        assert builds() and not builds()
    with jax.default_prng_impl("rbg"):
        assert builds()


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:100], lambda b: b[:-9] + bytes([b[-9] ^ 1]) + b[-8:]])
def test_a_damaged_entry_is_mended_without_a_word(builds, folder, capfd, caplog, damage):
    builds()
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert builds() and not builds() and capfd.readouterr() == ("", "") and not caplog.records


def test_an_entry_under_another_name_is_not_loaded(folder):
    cache.store("one", b"1")
    (folder / cache._name("one")).rename(folder / cache._name("two"))
    assert cache.load("two") is None


def test_a_full_disk_or_a_folder_that_cannot_be_made_costs_only_time(builds, folder, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", full)
        assert builds() and builds() and not [*folder.iterdir()]
    (folder / "file").touch()
    monkeypatch.setenv("JAXSLR_CACHE_DIR", str(folder / "file" / "below"))
    assert builds() and builds()


@posix
def test_what_others_can_write_is_not_read(builds, folder, caplog, monkeypatch):
    builds()
    (entry,) = folder.iterdir()
    assert (folder.stat().st_mode & 0o777, entry.stat().st_mode & 0o777) == (0o700, 0o600)
    entry.chmod(0o606)
    assert builds() and not builds()
    folder.chmod(0o770)
    assert builds() and builds() and caplog.text.count("others can write") == 1
    folder.chmod(0o755)
    assert not builds()
    monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    assert builds()


def test_the_entries_used_longest_ago_are_dropped_and_other_files_kept(folder, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 3500)
    for age, key in enumerate("abc"):
        cache.store(key, bytes(1000))
        os.utime(folder / cache._name(key), (age, age))
    (folder / "notes.txt").write_bytes(bytes(5000))
    cache.load("a")
    cache.store("d", bytes(1000))
    assert [key for key in "abcd" if cache.load(key)] == ["a", "c", "d"] and (folder / "notes.txt").exists()


def test_readers_beside_writers_see_only_whole_entries():
    contents = [bytes([k]) * 300_000 for k in range(40)]
    with ThreadPoolExecutor(4) as threads:
        seen = [*threads.map(lambda content: cache.store("key", content) or cache.load("key"), contents)]
    assert set(seen) <= set(contents)


@posix
def test_a_user_without_a_home_has_no_cache(builds, monkeypatch):
    for name in ("HOME", "XDG_CACHE_HOME", "JAXSLR_CACHE_DIR", "JAX_COMPILATION_CACHE_DIR"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr("pwd.getpwuid", lambda uid: {}[uid])
    assert builds() and not cache.is_enabled()


@pytest.mark.skipif(sys.platform != "linux", reason="other systems have other cache folders")
def test_the_environment_moves_it_or_turns_it_off(tmp_path, monkeypatch):
    def written(**environment):
        for name, value in environment.items():
            monkeypatch.setenv(name, value and str(tmp_path / value))
        before = {*tmp_path.rglob("*.jaxslr")}
        cache.store("key", b"content")
        return [str(path.parent.relative_to(tmp_path)) for path in {*tmp_path.rglob("*.jaxslr")} - before]

    monkeypatch.delenv("JAXSLR_CACHE_DIR")
    assert written(XDG_CACHE_HOME="home", JAX_COMPILATION_CACHE_DIR="") == ["home/jaxslr"]
    assert written(JAX_COMPILATION_CACHE_DIR="jax") == ["jax/jaxslr"]
    assert written(JAXSLR_CACHE_DIR="own") == ["own"]
    assert written(JAXSLR_CACHE_DIR="", XDG_CACHE_HOME="new", JAX_COMPILATION_CACHE_DIR="new") == []


@pytest.mark.slow
def test_a_program_from_jaxs_own_cache_does_not_spoil_ours(tmp_path):
    script = """
import jax, jaxslr
assert jaxslr.solve(jaxslr.Problem([[1]], 0, [[1]], 1, ub=3, sense="max"), devices=jax.devices()).value == 0.75
"""
    environment = dict(JAX_COMPILATION_CACHE_DIR=str(tmp_path / "jax"), JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="0")
    for ours in ("", "programs", "programs"):
        done = subprocess.run(
            [sys.executable, "-c", script],
            env=os.environ | environment | {"JAXSLR_CACHE_DIR": ours},
            cwd=tmp_path,
            capture_output=True,
        )
        assert (done.returncode, done.stderr) == (0, b"") and any((tmp_path / "jax").iterdir())

import gc
import os
import signal

import pytest

from jaxslr import direct
from jaxslr.runtime import on_numpy

# A shell starts background jobs with Ctrl-C ignored, and the processes of our tests would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)

# Tracing makes many objects that stay, and collections would go through them again and again.
gc.set_threshold(100_000, 20, 100)

# Most of a run is compiling, and this saves half of that. An empty XLA_FLAGS optimises fully.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")


@pytest.fixture(scope="session", autouse=True)
def own_cache(tmp_path_factory):
    """All processes of a run share their programs, in a folder that is not the user's."""
    base = tmp_path_factory.getbasetemp()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv(
            "JAXSLR_CACHE_DIR", str((base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "programs")
        )
        yield


@pytest.fixture(autouse=True)
def first_calls():
    """Whether a solve runs on NumPy does not depend on the tests before it."""
    on_numpy._calls.clear()


@pytest.fixture(autouse=True)
def one_way_for_each_shape(request, monkeypatch):
    """Unless they are marked, tests leave ordinary instances to the host's search too, and so compile a shape once."""
    if not request.node.get_closest_marker("direct"):
        monkeypatch.setattr(direct, "prepare", lambda *_: None)


@pytest.fixture
def numpy_engine(monkeypatch):
    """All of a test's solves run on NumPy, and so compile nothing."""
    monkeypatch.setattr(on_numpy, "STEPS", float("inf"))
    monkeypatch.setattr(on_numpy, "_shape", lambda *_: object())  # every call is a first one


@pytest.fixture(params=["numpy", "jax"])
def either_engine(request, numpy_engine, monkeypatch):
    """Runs a test twice: with all its solves on NumPy, and with all compiled."""
    if request.param == "jax":
        monkeypatch.setattr(on_numpy, "STEPS", -1)

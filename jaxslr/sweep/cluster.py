"""Starting or joining a Dask cluster."""

import logging
import signal
from collections.abc import Iterator
from concurrent.futures import CancelledError, Executor
from contextlib import ExitStack, contextmanager
from typing import Any

log = logging.getLogger(__name__)

_CONNECT_SECONDS = 4
# Chunks are large on purpose.
_SETTINGS = {"distributed.admin.large-graph-warning-threshold": "64MB"}


@contextmanager
def dask_executor(workers: int | None, scheduler: str | None) -> Iterator[Executor]:
    """An executor on `workers` new local processes, or on the cluster at `scheduler`."""
    try:
        import dask.config
        import distributed
    except ImportError:
        raise ValueError("--workers and --scheduler need Dask: pip install 'dask[distributed]'") from None
    with dask.config.set(_SETTINGS), ExitStack() as stack:
        # Dask's own log would bury the one line that says what went wrong.
        stack.enter_context(distributed.utils.silence_logging_cmgr(logging.CRITICAL))
        cluster = scheduler or stack.enter_context(_local_cluster(distributed, workers))
        client = stack.enter_context(_connect(distributed, cluster))
        if not client.nthreads():
            log.warning(f"the scheduler at {scheduler} has no workers yet; waiting for them")
        try:
            # Not pure, or Dask would hash every chunk to look for duplicates.
            yield client.get_executor(pure=False)
        except distributed.KilledWorker:
            raise ConnectionError("one chunk killed several workers in turn; they may lack memory") from None
        except ModuleNotFoundError as error:
            raise ConnectionError(f"a worker cannot import {error.name}; install jaxslr on every worker") from None
        except (CancelledError, distributed.comm.CommClosedError, distributed.client.ClosedClientError):
            raise ConnectionError("the connection to the scheduler was lost") from None


def _local_cluster(distributed: Any, workers: int | None) -> Any:
    return distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        env={"PJRT_NPROC": "1"},  # the size of XLA's thread pools
        preload=[__name__],  # for dask_setup
        memory_limit=None,
        host="127.0.0.1",
        # Without an address the scheduler's status pages would listen on every interface.
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        silence_logs=logging.CRITICAL,
    )


def dask_setup(_worker: Any) -> None:
    """Ctrl-C reaches every process of the terminal. The command closes its workers, which spares their tracebacks."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _connect(distributed: Any, cluster: Any) -> Any:
    try:
        return distributed.Client(cluster, timeout=_CONNECT_SECONDS, set_as_default=False)
    except OSError:
        raise ConnectionError(f"cannot reach a Dask scheduler at {cluster} within {_CONNECT_SECONDS} s") from None
    except ValueError as error:
        raise ValueError(f"--scheduler {cluster} is not an address such as tcp://HOST:8786: {error}") from None

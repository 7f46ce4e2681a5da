"""The executors that `pimlab experiment` offers: a local process pool, and a Dask cluster."""

import multiprocessing
import signal
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import contextmanager
from typing import Any

from netns.errors import LabError

CONNECT_TIMEOUT = 10.0  # seconds


@contextmanager
def processes(jobs: int | None) -> Iterator[Executor]:
    """Open a pool of `jobs` processes, or of one for each CPU if `jobs` is None.

    It always uses the start method `spawn`. Its workers ignore Ctrl-C.
    """
    context = multiprocessing.get_context("spawn")
    pool = ProcessPoolExecutor(jobs, context, signal.signal, (signal.SIGINT, signal.SIG_IGN))
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def cluster(address: str, timeout: float = CONNECT_TIMEOUT) -> Iterator[Executor]:
    """Connect to a Dask cluster. Its workers need the same version of this package."""
    try:
        import distributed
    except ImportError:
        raise LabError("--scheduler needs Dask: pip install 'pimd[dask]'") from None
    connect: Any = distributed.Client
    try:
        client = connect(address, timeout=timeout, set_as_default=False)
    except (OSError, ValueError) as error:
        raise LabError(
            f"no Dask scheduler at {address} ({error}); "
            "give the address that `dask scheduler` prints, such as tcp://HOST:8786"
        ) from None
    with client:
        try:
            client.wait_for_workers(1, timeout=timeout)
        except TimeoutError:
            raise LabError(f"{address} has no workers; start some: dask worker {address}") from None
        yield client.get_executor(pure=False)

"""Hand runs to workers, and survive the loss of one."""

from __future__ import annotations

import logging
from collections import deque
from collections.abc import Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, as_completed, wait
from contextlib import contextmanager
from typing import Any

from pyomo_rto.errors import DataError, ModelError
from pyomo_rto.loop.studies.worker import Task, perform, release

logger = logging.getLogger(__name__)

Finished = Iterator[tuple[Any, dict[str, Any]]]
_CONNECT_SECONDS = 4


def serially(tasks: Mapping[Any, Task]) -> Finished:
    """Make the runs in this process."""
    try:
        for key, task in tasks.items():
            yield key, perform(task)
    finally:
        release()


def on_executor(tasks: Mapping[Any, Task], executor: Executor) -> Finished:
    """Make the runs on an executor that the caller owns."""
    futures: dict[Future[Any], Any] = {}
    try:
        for key, task in tasks.items():
            try:
                futures[executor.submit(perform, task)] = key
            except BrokenExecutor as error:
                yield key, _lost(error)
        for future in as_completed(futures):
            cause = None if future.cancelled() else future.exception()
            done = cause is None and not future.cancelled()
            yield futures[future], future.result() if done else _lost(cause)
    finally:
        for future in futures:
            future.cancel()


def on_processes(tasks: Mapping[Any, Task], workers: int) -> Finished:
    """Make the runs on local processes.

    The death of one ends the whole pool. The runs that were under way are then repeated one at a
    time in a new pool, so only a run that kills its worker again is reported as failed.
    """
    from loky import ProcessPoolExecutor

    waiting: deque[Any] = deque(tasks)
    suspects: deque[Any] = deque()
    while waiting or suspects:
        pool = ProcessPoolExecutor(workers)
        running: dict[Future[Any], Any] = {}
        alone = False
        try:
            while waiting or suspects or running:
                if not running:
                    alone = bool(suspects)
                queue = suspects if alone else waiting
                while queue and len(running) < (1 if alone else workers):
                    running[pool.submit(perform, tasks[queue[0]])] = queue[0]
                    queue.popleft()
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    outcome = future.result()
                    yield running.pop(future), outcome
        except BrokenExecutor as error:
            logger.warning("A worker died, so the runs that were under way are repeated.")
            for key in running.values():
                if alone:
                    yield key, _lost(error)
                else:
                    suspects.append(key)
        finally:
            pool.shutdown(kill_workers=bool(running))


def _lost(error: BaseException | None) -> dict[str, Any]:
    cause = "it was cancelled" if error is None else type(error).__name__
    return {"error": f"The run was lost with its worker ({cause})."}


@contextmanager
def dask_executor(address: str) -> Iterator[Executor]:
    """Connect to a Dask scheduler."""
    try:
        from distributed import Client
    except ImportError:
        raise ModelError(
            "A scheduler needs the extra 'dask'. Install it with: pip install distributed"
        ) from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise DataError(
            f"No Dask scheduler answers at '{address}' ({error}). Check the address, and that "
            "'dask scheduler' is running there."
        ) from None
    with client:
        if not (threads := client.nthreads()):
            logger.warning("The scheduler has no workers yet. The study waits for one.")
        elif (most := max(threads.values())) > 1:
            logger.warning(
                "A Dask worker has %d threads, but makes one run at a time, because Pyomo is not "
                "safe across threads. To use its cores, start it with: dask worker %s "
                "--nworkers %d --nthreads 1",
                most,
                address,
                most,
            )
        yield client.get_executor(pure=False)

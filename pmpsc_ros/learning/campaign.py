"""Independent simulations, on local cores or on a Dask cluster."""

from __future__ import annotations

import multiprocessing
import os
import signal
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from dataclasses import dataclass
from typing import Any

from threadpoolctl import threadpool_limits

from ..core.errors import PmpscError


def _single_threaded(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    # The number of threads changes the order of sums, and with it the last digits.
    with threadpool_limits(1):
        return function(*arguments)


@dataclass(frozen=True)
class Campaign:
    """Where tasks run: on the Dask `scheduler` if given, else in `workers` processes, by default one for each core.

    Each task seeds itself from its arguments, so its result does not depend on where it ran.
    """

    workers: int | None = None
    scheduler: str | None = None
    progress: Callable[[str], None] | None = None

    def run(
        self, label: str, function: Callable[..., Any], tasks: Sequence[tuple[Any, ...]]
    ) -> Iterator[tuple[int, Any]]:
        """Each task's index and result, as they finish."""
        began, runner = time.monotonic(), self._on_cluster if self.scheduler else self._locally
        for done, outcome in enumerate(runner(function, tasks) if tasks else (), start=1):
            if self.progress:
                left = (time.monotonic() - began) * (len(tasks) - done) / done
                self.progress(f"{label}: {done} of {len(tasks)}, about {left:.0f} s left")
            yield outcome

    def _locally(self, function: Callable[..., Any], tasks: Sequence[tuple[Any, ...]]) -> Iterator[tuple[int, Any]]:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        workers = min(self.workers or cores, len(tasks))
        if workers == 1:
            yield from enumerate(_single_threaded(function, task) for task in tasks)
            return
        # Ctrl-C is for the parent, which then cancels what has not started.
        pool = ProcessPoolExecutor(
            workers, multiprocessing.get_context("spawn"), signal.signal, (signal.SIGINT, signal.SIG_IGN)
        )
        try:
            indices = {pool.submit(_single_threaded, function, task): index for index, task in enumerate(tasks)}
            for future in as_completed(indices):
                yield indices[future], future.result()
        finally:
            pool.shutdown(cancel_futures=True)

    def _on_cluster(self, function: Callable[..., Any], tasks: Sequence[tuple[Any, ...]]) -> Iterator[tuple[int, Any]]:
        import distributed

        try:
            client = distributed.Client(self.scheduler, timeout=10, set_as_default=False)
        except (OSError, ValueError) as cause:
            raise PmpscError(f"cannot reach the Dask scheduler at {self.scheduler}: {cause}") from None
        with client:
            if self.progress:
                self.progress(f"waiting for the workers of {self.scheduler}")
            indices = {
                client.submit(_single_threaded, function, task, pure=False): index for index, task in enumerate(tasks)
            }
            for future in distributed.as_completed(indices, loop=client.loop):
                yield indices[future], future.result()

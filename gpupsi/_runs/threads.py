"""A pool of threads for this machine's cores or GPUs, and waiting in a way that answers Ctrl-C."""

import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

from gpupsi._backends.processors import Processor
from gpupsi._runs.job import Done, Job, Pool, Worker
from gpupsi._stop import Stop

Result = TypeVar("Result")


class Threads(Pool):
    """Even a single worker gets its own thread, which leaves the caller free to answer Ctrl-C."""

    def __init__(self, job: Job[Any], processors: list[Processor]) -> None:
        self._job, self._slots, self._stop = job, len(processors), Stop()
        self._executor = ThreadPoolExecutor(len(processors), "gpupsi")
        self._processors: queue.SimpleQueue[Processor] = queue.SimpleQueue()
        self._local = threading.local()
        for processor in processors:
            self._processors.put(processor)

    def slots(self) -> int:
        return self._slots

    def submit(self, first: int, count: int) -> Future[Done[Any]]:
        return self._executor.submit(self._run, first, count)

    def _run(self, first: int, count: int) -> Done[Any]:
        if not hasattr(self._local, "processor"):
            self._local.processor = self._processors.get()
        if not hasattr(self._local, "worker"):
            self._local.worker = self._job.worker(self._local.processor, self._stop)
        worker: Worker[Any] = self._local.worker
        return worker.run(first, count)

    def horizon(self) -> int:
        return self._stop.horizon

    def close(self) -> None:
        self._stop.set()
        self._executor.shutdown(wait=False, cancel_futures=True)


def wait(future: Any, tick: Callable[[], None] = lambda: None) -> Any:
    while True:
        try:
            return future.result(timeout=0.2)
        except TimeoutError:
            if future.done():
                return future.result()
            tick()


def interruptibly(
    work: Callable[[Stop], Result], stop: Stop | None = None, tick: Callable[[], None] = lambda: None
) -> Result:
    """Run long native code on another thread, so that Ctrl-C answers at once."""
    executor, stop = ThreadPoolExecutor(1, "gpupsi"), stop or Stop()

    def run() -> Result:
        with stop.as_current():
            return work(stop)

    try:
        result: Result = wait(executor.submit(run), tick)
        return result
    finally:
        stop.set()
        executor.shutdown(wait=False)

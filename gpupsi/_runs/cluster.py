"""A pool of a Dask cluster's workers. Each task takes one of a worker's threads, and no more."""

import itertools
import pickle
import threading
import time
import uuid
from typing import Any

from gpupsi import _version
from gpupsi._backends.processors import choose_processors
from gpupsi._errors import BackendError, import_extra, notice
from gpupsi._runs.job import Done, Job, Pool, Worker
from gpupsi._stop import Stop

_CONNECT_SECONDS = 10  # a scheduler that is up answers far sooner
_local = threading.local()
_jobs: dict[str, tuple[Job[Any], Stop]] = {}  # on a worker: the latest few, shared by its threads
_turns = itertools.count()  # a worker's threads take its cards in turn, and keep them
_jobs_lock = threading.Lock()


def _release() -> str:
    """Worded so that it also reads well where a worker takes it for a stream's version."""
    return f"{_version.STREAM_VERSION} of gpupsi {_version.__version__}"


def run_range(
    release: object, token: str, payload: list[bytes], backend: str, first: int, count: int
) -> Done[Any]:
    """The task. Its name and signature stay, so that workers of any release can refuse politely."""
    if release != _release():
        raise BackendError(
            f"a worker has event stream {_release()}, but this run uses stream {release}. "
            "Install one release of gpupsi everywhere."
        )
    with _jobs_lock:
        if token not in _jobs:
            _jobs[token] = pickle.loads(payload[0]), Stop()
            if len(_jobs) > 8:
                del _jobs[next(iter(_jobs))]
        job, stop = _jobs[token]
    if getattr(_local, "token", None) != token:
        if not hasattr(_local, "turn"):
            _local.turn = next(_turns)
        _local.worker = job.worker(choose_processors(backend, 1, None, job.cpu_only, _local.turn)[0], stop)
        _local.token = token
    worker: Worker[Any] = _local.worker
    return worker.run(first, count)


def abandon(token: str) -> None:
    with _jobs_lock:
        if token in _jobs:
            _jobs.pop(token)[1].set()


def connect(address: str) -> Any:
    """A Client. One that fails to start lingers and prints tracebacks, so the address is tried first."""
    import asyncio

    distributed = import_extra("distributed", "dask")

    async def knock() -> None:
        security = distributed.Security().get_connection_args("client")
        (await distributed.comm.connect(address, timeout=_CONNECT_SECONDS, **security)).abort()

    try:
        asyncio.run(knock())
        return distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise BackendError(
            f"no Dask scheduler answers at {address} ({error}). Give one like tcp://HOST:8786."
        ) from error


class Cluster(Pool):
    depth = 4  # tasks wait at one worker, so with fewer, others idle while the earliest is awaited
    least_seconds = 0.2  # the scheduler, the client and the worker spend some 15 ms on a task

    def __init__(self, job: Job[Any], client: Any, backend: str) -> None:
        self._client, self._backend, self._token = client, backend, uuid.uuid4().hex
        self._distributed = import_extra("distributed", "dask")
        # A task rather than scattered data: the scheduler can make it again if its worker dies.
        self._payload = client.submit(list, (pickle.dumps(job),), key=f"gpupsi-job-{self._token}")
        self._futures: list[Any] = []
        self._counted, self._slots = 0.0, 0
        if not client.nthreads():
            notice("the cluster has no workers yet; waiting for one.")

    def slots(self) -> int:
        if time.monotonic() > self._counted + 2:  # workers come and go
            self._counted, self._slots = time.monotonic(), sum(self._client.nthreads().values())
        return max(self._slots, 1)

    def submit(self, first: int, count: int) -> Any:
        arguments = _release(), self._token, self._payload, self._backend, first, count
        # Results are used in order, so the earliest range goes first, also when it has to be run again.
        future = self._client.submit(run_range, *arguments, pure=False, priority=-first)
        self._futures = [*(other for other in self._futures if not other.done()), future]
        return _Future(future, self._distributed)

    def close(self) -> None:
        running = [future for future in self._futures if not future.done()]
        if running and self._client.status == "running":
            self._client.cancel(running)
            self._client.run(abandon, self._token, on_error="ignore")


class _Future:
    """Turns a cluster's failures into errors with a cure."""

    def __init__(self, future: Any, distributed: Any) -> None:
        self._future, self.done = future, future.done
        self._finished = finished = threading.Event()
        future.add_done_callback(lambda _: finished.set())
        self._failures = distributed.KilledWorker, distributed.CancelledError, ImportError

    def result(self, timeout: float | None = None) -> Any:
        # Dask's own timeout can fail obscurely if it expires while the result is on its way.
        if not self.done() and not self._finished.wait(timeout):
            raise TimeoutError
        try:
            return self._future.result()
        except self._failures as error:
            raise BackendError(
                f"the cluster lost a task: {error!r}. Check that the scheduler is up, and that every worker "
                "has gpupsi and enough memory. With a checkpoint, the run can be resumed."
            ) from error

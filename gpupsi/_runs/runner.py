"""Cuts a range of indices into tasks, and yields their parts in order.

Order is what keeps an interrupted run unbiased: it ends with a gap-free run of indices, not with
whichever samples were quick.
"""

import math
from collections import deque
from collections.abc import Iterator
from typing import Any, Generic, Self

from gpupsi._backends.processors import choose_processors
from gpupsi._runs.job import Done, Job, Part, Pool
from gpupsi._runs.options import Options
from gpupsi._runs.progress import Progress
from gpupsi._runs.threads import Threads, wait

_TASK_SECONDS = 1.0  # long beside a task's overhead, and short enough for progress and checkpoints


class Runner(Generic[Part]):
    def __init__(self, job: Job[Part], options: Options) -> None:
        self._job, self._options = job, options
        self._pool: Pool
        if options.client is None:
            self._pool = Threads(
                job, choose_processors(options.backend, options.threads, options.device, job.cpu_only)
            )
        else:
            from gpupsi._runs.cluster import Cluster

            self._pool = Cluster(job, options.client, options.backend)
        self._size = self._granule = 0
        self._pace = 0.0  # indices a second, once a task has shown it
        self.backends: set[str] = set()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._pool.close()

    def parts(self, indices: range, label: str = "sampling", done: int = 0) -> Iterator[tuple[int, Part]]:
        """Each part with its number of indices, leaving out the first `done` indices."""
        first, flying = indices.start + done, deque[Any]()
        with Progress(self._options.progress, label, len(indices), done) as progress:

            def tick() -> None:
                progress.advance(horizon=self._pool.horizon())
                if self._options.time_limit:
                    self._options.time_limit.check()

            if not self._size and first < indices.stop:
                self._learn(wait(self._pool.submit(first, 0), tick))
            while first < indices.stop or flying:
                # Tasks are small until the pace is known, so few of those go out.
                depth = self._pool.depth if self._pace else Pool.depth
                while first < indices.stop and len(flying) < depth * self._pool.slots():
                    count = self._next_size(indices.stop - first, len(indices))
                    flying.append(self._pool.submit(first, count))
                    first += count
                result = wait(flying.popleft(), tick)
                self._learn(result)
                tick()
                for count, part in result.parts:
                    progress.advance(count)
                    yield count, part

    def _next_size(self, left: int, total: int) -> int:
        """Tasks shrink towards the end, so that all the workers finish together."""
        slots, most = self._pool.slots(), max(self._job.most, self._job.fewest_granules * self._granule)
        size = min(self._size, -(-total // slots), most)
        if slots > 1:
            least = math.ceil(self._pace * self._pool.least_seconds)
            size = min(size, max(left // (3 * slots), size // 16, least, min(8 * self._granule, size // 4)))
        granule = min(self._granule, -(-total // slots))  # or some workers would get nothing
        return min(max(-(-size // granule) * granule, 1), left, most)

    def _learn(self, result: Done[Part]) -> None:
        count = sum(count for count, _ in result.parts)
        self.backends.add(result.backend)
        self._granule = min(self._granule or result.granule, result.granule)
        self._pace = pace = count / max(result.seconds, 1e-6)
        # Small batches leave lanes idle in their late rounds, which is worth some longer tasks.
        wanted = max(pace * _TASK_SECONDS, min(64 * result.granule, 4 * pace * _TASK_SECONDS))
        self._size = max(int(min(wanted, 16 * max(count, self._size))), 1) if count else result.suggested

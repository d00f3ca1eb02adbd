"""The interface of a job, whose result for an index depends on that index alone, and of its workers."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

from gpupsi._backends.processors import Processor
from gpupsi._errors import BackendError
from gpupsi._stop import Stop

Part = TypeVar("Part")


def out_of_memory(error: MemoryError) -> BackendError:
    return BackendError(f"out of memory even for the smallest batch: {error}. Free some, or lower split.")


class Done(NamedTuple, Generic[Part]):
    parts: list[tuple[int, Part]]  # each with its number of indices
    seconds: float
    backend: str
    granule: int
    suggested: int


@dataclass
class Worker(Generic[Part]):
    """A job, made ready on one thread or device."""

    backend: str
    batch: Callable[[int, int], Part]  # given the first index and their number
    granule: int  # fewer indices than this take as long
    largest: int  # the most in a batch
    suggested: int  # a number of indices that takes well under a second

    def run(self, first: int, count: int) -> Done[Part]:
        started, end, parts = time.perf_counter(), first + count, []
        while first < end:
            size = min(self.largest, end - first)
            try:
                parts.append((size, self.batch(first, size)))
                first += size
            except MemoryError as error:  # CuPy's OutOfMemoryError is one
                if size == 1:
                    raise out_of_memory(error) from None
                self.largest = size // 2
        return Done(parts, time.perf_counter() - started, self.backend, self.granule, self.suggested)


class Job(ABC, Generic[Part]):
    """Picklable, so that it can travel to a cluster."""

    cpu_only = False
    most: int = 2**62  # indices whose parts may be held at once
    fewest_granules = 0  # that a task may have all the same, so that it fills a card

    @abstractmethod
    def worker(self, processor: Processor, stop: Stop) -> Worker[Part]: ...


class Pool(ABC):
    """Threads or a cluster, running one job."""

    depth = 2  # tasks in flight for each slot: one running and one ready
    least_seconds = 0.0  # of a task, below which its overhead costs more than workers that finish apart

    @abstractmethod
    def slots(self) -> int:
        """How many tasks can run at once."""

    @abstractmethod
    def submit(self, first: int, count: int) -> Any:
        """A future of the range's Done."""

    def horizon(self) -> int:
        """Of the latest round, where that can be seen."""
        return 0

    @abstractmethod
    def close(self) -> None:
        """Abandon whatever is still running."""

"""Stopwatches for a machine whose speed drifts."""

import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import Any, TypeVar

Key = TypeVar("Key", bound=Hashable)


def seconds(work: Callable[[], Any]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def turns(contestants: Mapping[Key, Callable[[], Any]], rounds: int) -> list[dict[Key, float]]:
    """The contestants take turns, so that all meet the same noise."""
    return [{key: seconds(work) for key, work in contestants.items()} for _ in range(rounds)]


def best_times(contestants: Mapping[Key, Callable[[], Any]], rounds: int) -> dict[Key, float]:
    """Noise only slows, so each keeps its best."""
    times = turns(contestants, rounds)
    return {key: min(each[key] for each in times) for key in contestants}


def best_time(work: Callable[[], Any], rounds: int) -> float:
    return min(seconds(work) for _ in range(rounds))


def size_for(work: Callable[[int], Any], wanted: float) -> int:
    """A size for which the work takes about the wanted seconds. The first call also compiles."""
    work(size := 32)
    while (taken := seconds(partial(work, size))) < wanted / 4:
        size *= 4
    return max(int(size * wanted / taken), 32)


def start(*arguments: Any, cache: str | None = None) -> subprocess.Popen[bytes]:
    """The gpupsi command, in a process of its own."""
    environment = os.environ | ({"GPUPSI_CACHE": cache} if cache else {})
    line = [sys.executable, "-m", "gpupsi", *map(str, arguments)]
    # A shell's background job ignores Ctrl-C, and its children would inherit that.
    hearing = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    return subprocess.Popen(
        line, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, preexec_fn=hearing
    )


def finish(process: subprocess.Popen[bytes], status: int = 0) -> None:
    _, errors = process.communicate()
    if process.returncode != status:
        raise RuntimeError(f"{process.args!r} ended with {process.returncode}: {errors.decode()}")

"""Stopping long work from another thread, which is how Ctrl-C and a limit on time are answered."""

import contextlib
import threading
from collections.abc import Iterator

import numpy as np

_local = threading.local()


class Cancelled(Exception):
    """The run was interrupted; the work in hand is void."""


class Stop:
    """A flag that long loops and kernels poll, and how far they have got, for the progress bar."""

    def __init__(self) -> None:
        self.flag = np.zeros(1, np.int32)
        self.horizon = 0  # of the latest round
        self.states = 0  # that a search has found

    def set(self) -> None:
        self.flag[0] = 1

    def check(self) -> None:
        if self.flag[0]:
            raise Cancelled

    @staticmethod
    def current() -> "Stop":
        """That of the work on this thread. Outside such work, one that is never set."""
        return getattr(_local, "stop", None) or Stop()

    @contextlib.contextmanager
    def as_current(self) -> Iterator[None]:
        _local.stop = self
        try:
            yield
        finally:
            _local.stop = None

"""A limit on the time of trial runs, whose results no sample depends on."""

import time

from gpupsi._backends.cpu import compiler


class OutOfTime(Exception):
    """The trials have had their time."""


class TimeLimit:
    def __init__(self, seconds: float) -> None:
        self._left, self._looked = seconds, time.monotonic()

    def spend(self) -> None:
        """Compiling does not count: it is done once, and cannot be cut short."""
        since, self._looked = self._looked, time.monotonic()
        if not compiler.compiling:
            self._left -= self._looked - since
        if self._left < 0:
            raise OutOfTime

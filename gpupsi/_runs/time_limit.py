"""A limit on the time of analysis and trial runs, whose results no sample depends on."""

import math

from gpupsi._clock import working_time


class OutOfTime(Exception):
    """The trials have had their time."""


class TimeLimit:
    def __init__(self, seconds: float) -> None:
        self._ends = working_time() + seconds

    def check(self) -> None:
        if working_time() > self._ends:
            raise OutOfTime

    def lift(self) -> None:
        """Once the number of samples is fixed: to cut them short would bias them."""
        self._ends = math.inf
